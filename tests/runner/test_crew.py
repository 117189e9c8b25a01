"""Small batches go to several threads only where that has proved quicker."""

import types

import numpy as np
import pytest

from ensemble._runner import crew


@pytest.mark.parametrize(
    ("alone", "shared", "least", "most"),
    [(0.007, 0.014, 1, 10), (0.007, 0.004, 90, 98), (1.0, 0.5, 99, 99)],
    ids=["threads slow it", "threads help", "too long to try alone"],
)
def test_threads_are_used_where_they_pay(monkeypatch, alone, shared, least, most):
    now, turns_shared = [0.0], []

    def double(_, rows, kind, stop):
        now[0] += 5.0 * (now[0] == 0) + alone * (len(rows) == 32)  # The first call compiles.
        return [2 * rows]

    def share(devices, calls, stop):
        turns_shared.append(len(devices))
        now[0] += shared
        return [call() for call in calls]

    monkeypatch.setattr(crew, "time", types.SimpleNamespace(perf_counter=lambda: now[0]))
    monkeypatch.setattr(crew.threads, "shared", share)
    team, rows = crew.Crew(double, types.SimpleNamespace(devices=lambda: [0, 1])), np.arange(32.0)
    for _ in range(100):
        [[result]] = team.run([rows], "kind", is_bounded=True)
        np.testing.assert_array_equal(result, 2 * rows)
    assert least <= len(turns_shared) <= most
