"""Stores: streaming, resuming and refusing."""

import json
import os
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr
from support import ROOT
from sweep_support import DECAY, MODEL, RATES, SMALL, assert_same_bits, before_each_block, contents

import ensemble as en
from ensemble import Status
from ensemble._analyses.simulate import Simulation
from ensemble._backends.simd import Simd
from ensemble._runner.blocks import Job, Layout
from ensemble._runner.task import Field


@pytest.mark.parametrize("seed", range(20))
def test_blocks_tile_any_shape(seed):
    rng = np.random.default_rng(seed)
    shape, limit = tuple(rng.integers(1, 9, rng.integers(0, 4))), int(rng.integers(1, 60))
    numbers, layout = np.arange(np.prod(shape, dtype=int)).reshape(shape), Layout(shape, limit)
    blocks = [layout[i] for i in range(len(layout))]
    assert [i for b in blocks for i in range(b.start, b.stop)] == numbers.ravel().tolist()
    for block in blocks:
        assert numbers[block.box].ravel().tolist() == list(range(block.start, block.stop))
        assert block.stop - block.start <= limit


@pytest.mark.parametrize(
    "analysis",
    [
        lambda **options: en.simulate(MODEL, SMALL, t=[1.0, 5.0], **options),
        lambda **options: en.simulate(MODEL, en.sample({"m": (0, 0.9)}, n=3000), t=5.0, **options),
        lambda **options: en.simulate(MODEL, t=5.0, **options),
        lambda **options: en.equilibria(MODEL, en.grid(m=np.linspace(0.95, 0, 700)), **options),
        lambda **options: en.regimes(MODEL, en.grid(m=np.linspace(0, 0.95, 100)), **options),
        lambda **options: en.elasticities(MODEL, en.grid(m=np.linspace(0.4, 0.7, 99)), **options),
    ],
    ids=["series", "sample", "one member", "growing dimension", "regimes", "elasticities"],
)
def test_a_store_holds_what_memory_would(analysis, tmp_path):
    stored, expected = analysis(store=tmp_path / "new" / "s.zarr"), analysis()
    assert not stored.status.variable._in_memory
    assert_same_bits(stored, expected)
    assert_same_bits(xr.open_zarr(tmp_path / "new" / "s.zarr"), expected)
    assert stored.status.attrs["flag_meanings"] == expected.status.attrs["flag_meanings"]
    assert expected.attrs.items() <= stored.attrs.items()


def test_resuming_does_only_what_is_missing_on_any_number_of_cores(tmp_path, monkeypatch):
    store = tmp_path / "s"
    whole = en.simulate(MODEL, SMALL, t=5.0, store=store).load()
    (store / "status" / "c" / "0" / "0").unlink()
    (store / "n" / "c" / "2" / "0").write_bytes(b"")  # As after a power failure.
    assert (xr.open_zarr(store).status[0] == Status.UNFINISHED).all()
    computed, compute = [], Job.compute
    monkeypatch.setattr(Job, "compute", lambda *args: computed.append(args[1]) or compute(*args))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(5), raising=False)
    assert_same_bits(en.simulate(MODEL, SMALL, t=5.0, store=store), whole)
    assert sorted(block.position for block in computed) == [(0, 0), (2, 0)]


def test_failures_in_a_finished_store_are_reported_again(tmp_path):
    model = en.Model(lambda t, u, p: p.a * u.x**2, {"x": 1.0}, {"a": 1.0})
    for _ in range(2):
        with pytest.warns(en.EnsembleWarning, match="1 of 2"):
            en.simulate(model, en.grid(a=[-1, 1]), t=2, store=tmp_path)


def test_another_sweep_is_refused_and_the_store_left_untouched(tmp_path):
    def nearly(t, u, p):
        n, predator, k = MODEL.rhs(t, u, p)
        return n + 1e-9 * (u.n > 1e6), predator, k

    call = {"model": MODEL, "space": SMALL, "t": [1.0, 5.0], "store": tmp_path}
    en.simulate(**call)
    before = contents(tmp_path)
    for part, change in [
        ("equations", {"model": en.Model(nearly, MODEL.states, MODEL.params)}),
        ("values", {"model": MODEL.with_values(n_0=5.000001)}),
        ("space", {"space": en.grid(m=np.linspace(0, 0.8, 50), k2=np.linspace(9, 16, 70))}),
        ("settings", {"rtol": 1e-7}),
        ("settings", {"t": [2.0, 5.0]}),
    ]:
        with pytest.raises(en.InputError, match=f"differs in its {part}"):
            en.simulate(**call | change)
    assert contents(tmp_path) == before


def test_what_is_not_our_store_is_left_untouched(tmp_path):
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes" / "thesis.tex").write_text("three years")
    xr.Dataset({"x": ("i", [1.0])}).to_zarr(tmp_path / "other", consolidated=False)
    en.simulate(MODEL, t=1.0, store=tmp_path / "later")
    header = json.loads((tmp_path / "later" / "zarr.json").read_text())
    header["attributes"]["ensemble_format"] = 99
    (tmp_path / "later" / "zarr.json").write_text(json.dumps(header))
    before = contents(tmp_path)
    for name in "notes", "notes/thesis.tex", "other", "later":
        with pytest.raises(en.InputError, match="left untouched"):
            en.simulate(MODEL, t=1.0, store=tmp_path / name)
    assert contents(tmp_path) == before


@pytest.mark.filterwarnings("ignore:The store .* was begun by release")
def test_a_store_of_format_1_opens_and_resumes(tmp_path):
    """The fixture was written by the first release and then lost a block. Never write it again."""
    store = shutil.copytree(ROOT / "tests" / "data" / "format_1.zarr", tmp_path / "s")
    model = en.Model(lambda t, u, p: -p.k * u.x, {"x": 1.0}, {"k": 1.0})
    before = xr.open_zarr(store).load()
    is_done = before.status == 0
    assert 0 < is_done.sum() < is_done.size and before.x.where(~is_done).isnull().all()
    result = en.simulate(model, en.grid(k=np.arange(1100) / 1024), t=2.0, store=store)
    np.testing.assert_allclose(result.x, np.exp(-2 * result.k), rtol=1e-5)
    assert (result.x.values[is_done] == before.x.values[is_done]).all()


def test_a_million_members_make_enough_blocks_for_ten_nodes(tmp_path, monkeypatch):
    before_each_block(monkeypatch, lambda: 1 / 0)
    space = en.grid(k=np.linspace(0, 1, 1000), x_0=np.linspace(1, 2, 1000))
    with pytest.raises(ZeroDivisionError):
        en.simulate(DECAY, space, t=1.0, store=tmp_path)
    assert zarr.open_array(tmp_path / "status").nchunks >= 10 * 32


@pytest.mark.parametrize("listed", [None, "x rate x_0"], ids=["new", "listed with its space"])
def test_a_name_with_a_space_keeps_its_coordinate(tmp_path, listed):
    model = en.Model(lambda t, u, p: -p[0] * u.x, {"x": 1.0}, {"x rate": 1.0})
    space = en.points({"x rate": [1.0, 2.0], "x_0": [3.0, 4.0]})
    if listed:
        en.simulate(model, space, t=1.0, store=tmp_path)
        for file in tmp_path.rglob("zarr.json"):
            text = file.read_text()
            file.write_text(text.replace('"coordinates": "x_0"', f'"coordinates": "{listed}"'))
        assert listed in (tmp_path / "zarr.json").read_text()
    stored = en.simulate(model, space, t=1.0, store=tmp_path)
    xr.testing.assert_equal(stored.load(), en.simulate(model, space, t=1.0))


def test_a_store_that_lacks_a_field_resumes_without_it(tmp_path, monkeypatch):
    whole = en.simulate(DECAY, RATES, t=1.0, store=tmp_path).load()
    (tmp_path / "status" / "c" / "1").unlink()
    make, run = Simulation.__init__, Simulation.run

    def with_a_new_field(self, *args, **options):
        make(self, *args, **options)
        self.fields.append(("late", Field.of_flags("late")))
        self.cautions = {"late": "are late."}

    monkeypatch.setattr(Simulation, "__init__", with_a_new_field)
    monkeypatch.setattr(Simulation, "run", lambda *a: run(*a) | {"late": np.zeros(len(a[1]), bool)})
    computed = before_each_block(monkeypatch)
    with pytest.warns(en.EnsembleWarning, match="begun by an earlier release"):
        assert_same_bits(en.simulate(DECAY, RATES, t=1.0, store=tmp_path), whole)
    assert computed == [(1,)] and not (tmp_path / "late").exists()


def test_a_store_keeps_its_backend_if_that_can_take_the_task(tmp_path, monkeypatch):
    whole = en.simulate(DECAY, RATES, t=1.0, store=tmp_path).load()
    (tmp_path / "status" / "c" / "1").unlink()
    monkeypatch.setattr(Simd, "drawback", lambda *_: "another is now preferred")
    assert_same_bits(en.simulate(DECAY, RATES, t=1.0, store=tmp_path), whole)
    with pytest.raises(en.InputError, match="differs in its settings"):
        en.simulate(DECAY, RATES, t=1.0, store=tmp_path, backend="diffrax")
    monkeypatch.setattr(Simd, "refusal", lambda *_: "it cannot")
    with pytest.raises(en.InputError, match="differs in its settings"):
        en.simulate(DECAY, RATES, t=1.0, store=tmp_path)
