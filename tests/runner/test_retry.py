"""A store where, as on Windows, files that are open for a moment cannot be moved or removed."""

import errno
import itertools
import os

import numpy as np
import pytest
import xarray as xr
from sweep_support import DECAY, seven_equilibria

import ensemble as en
from ensemble._runner import retry
from ensemble._runner.claim import claimed


def refuse(monkeypatch, name, refusals):
    """Each call of this function of `os` is refused if the next of `refusals` is true."""
    real = getattr(os, name)

    def refusing(path, *rest, **options):
        if ".run-" in str(path) + str(rest) and next(refusals):
            raise PermissionError(errno.EACCES, "Access is denied")
        return real(path, *rest, **options)

    monkeypatch.setattr(os, name, refusing)


@pytest.fixture
def with_a_scanner(monkeypatch):
    """Every move or removal succeeds only at the third try."""
    monkeypatch.setattr(retry, "_PATIENCE", 60.0)
    monkeypatch.setattr(retry, "_PAUSE", 0.0)
    for name in "replace", "rename", "unlink":
        refuse(monkeypatch, name, itertools.cycle([True, True, False]))


@pytest.mark.slow
def test_a_store_grows_although_its_header_is_refused_at_first(with_a_scanner, tmp_path):
    found = seven_equilibria(store=tmp_path)
    np.testing.assert_allclose(found.x, np.outer(found.a, range(7)), atol=1e-9)


def test_files_are_removed_although_that_is_refused_at_first(with_a_scanner, tmp_path):
    with claimed(tmp_path) as claim:
        claim.put({"a": b"kept", "b": b"removed"})
        claim.remove(["b"])
    assert {path.name for path in tmp_path.iterdir()} - {".lock"} == {"a"}


@pytest.mark.slow
def test_a_lasting_refusal_is_an_error_and_marks_no_member_as_done(monkeypatch, tmp_path):
    monkeypatch.setattr(retry, "_PATIENCE", 0.05)
    refuse(monkeypatch, "replace", itertools.repeat(True))
    with pytest.raises(PermissionError, match="Access is denied. The finished blocks are safe"):
        en.simulate(DECAY, en.grid(k=[1.0, 2.0]), t=1.0, store=tmp_path)
    assert (xr.open_zarr(tmp_path).status == en.Status.UNFINISHED).all()


def test_a_header_that_stays_open_is_written_over(monkeypatch, tmp_path):
    with claimed(tmp_path) as claim:
        claim.put({"zarr.json": b"the longer, older one"})
        monkeypatch.setattr(retry, "_PATIENCE", 0.0)
        refuse(monkeypatch, "replace", itertools.repeat(True))
        claim.put({"zarr.json": b"the new one"})
    assert (tmp_path / "zarr.json").read_bytes() == b"the new one"
