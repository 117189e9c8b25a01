"""The start of the process that does the algebra is not charged to a time limit."""

import pytest

from ensemble._analyses.formulas.worker import Worker

#: Importing it takes longer than the limit below, as importing SymPy does on a slow machine.
SLOW_MODULE = """
import sys, time
if sys.argv[0] == "-c":
    time.sleep(1.5)

def answer():
    yield 42
"""


@pytest.mark.slow
def test_a_slow_import_leaves_all_the_time_for_the_work(tmp_path, monkeypatch):
    (tmp_path / "slow_to_import.py").write_text(SLOW_MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    worker, answer = Worker(), pytest.importorskip("slow_to_import").answer
    try:
        deadline = worker.clock() + 1
        assert list(worker.run(1, answer)) == [42]
        assert worker.clock() < deadline
    finally:
        worker.close()
