"""Numbers from another sweep or another release never pass for this one's in silence."""

import json
import pickle
import shutil

import numpy as np
import pytest
from sweep_support import DECAY

import ensemble as en
from ensemble._runner import cluster, store

pytestmark = pytest.mark.slow

SPACE = en.grid(k=[1.0, 2.0])


def test_a_lazy_result_reads_no_other_sweep(tmp_path):
    path = tmp_path / "s"
    first = en.simulate(DECAY, SPACE, t=1.0, store=path)
    shutil.rmtree(path)
    with pytest.raises(OSError, match=r"removed or replaced.*\.load\(\)"):
        first.x.load()
    en.simulate(DECAY, SPACE, t=2.0, store=path)
    with pytest.raises(OSError, match="removed or replaced"):
        first.x.load()
    shutil.rmtree(path)
    en.simulate(DECAY, SPACE, t=1.0, store=path)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(first)).x, np.exp([-1, -2]), rtol=1e-5)


def test_resuming_another_releases_store_is_announced(tmp_path, monkeypatch):
    en.simulate(DECAY, SPACE, t=1.0, store=tmp_path)
    monkeypatch.setattr(store, "VERSION", "99")
    with pytest.warns(en.EnsembleWarning, match="begun by release .* this is 99") as caught:
        result = en.simulate(DECAY, SPACE, t=1.0, store=tmp_path)
    assert caught[0].filename == __file__
    np.testing.assert_allclose(result.x, np.exp([-1, -2]), rtol=1e-5)


def test_a_worker_with_another_release_refuses_the_work(monkeypatch):
    payload = cluster._pickled(abs, by_value=[])
    monkeypatch.setattr(cluster, "VERSION", "99")
    with pytest.raises(en.InputError, match="A worker has release 99"):
        cluster._unpickled(payload)


def test_a_store_from_before_a_flag_is_announced(tmp_path):
    model = en.Model(lambda t, u, p: p.k - u.x, {"x": 1.0}, {"k": 1.0})
    en.elasticities(model, SPACE, store=tmp_path)
    header = json.loads((tmp_path / "zarr.json").read_text())
    for name in "stable", "multistable":
        del header["consolidated_metadata"]["metadata"][name]
    (tmp_path / "zarr.json").write_text(json.dumps(header))
    with pytest.warns(en.EnsembleWarning, match="begun by an earlier release"):
        np.testing.assert_allclose(en.elasticities(model, SPACE, store=tmp_path).elasticity, 1)
