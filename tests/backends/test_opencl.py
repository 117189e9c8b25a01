"""The OpenCL back end's host side, on whatever device there is. In CI that is PoCL."""

import dataclasses
import json
import re
import shutil
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from cli_support import rows
from support import ON_OPENCL, run_python

import ensemble as en
from ensemble._analyses.simulate import Simulation
from ensemble._backends import opencl
from ensemble._backends.opencl import OpenCl, hardware, source
from ensemble._backends.program import program_for

pytestmark = ON_OPENCL
cl = pytest.importorskip("pyopencl")
launch = pytest.importorskip("ensemble._backends.opencl.launch")

LOGISTIC = en.Model(lambda t, u, p: p.r * u.n * (1 - u.n), {"n": 0.1}, {"r": 1.0})
TIMES = np.linspace(0, 8, 9)
#: A fast variable, a table, a timed event and one on a condition.
BUSY = """
import numpy as np, ensemble as en
rain = en.forcing(np.arange(7.0), [1, 2, 0.5, 1, 3, 1, 2])
events = {"cull": en.Event(every=1.0, do=lambda t, u, p: {"x": 0.7 * u.x}),
          "full": en.Event(when=lambda t, u, p: u.x > 0.9, stop=True)}
model = en.Model(lambda t, u, p: (p.r * rain(t) * u.x * (1 - u.y), p.k * (u.x - u.y)),
                 {"x": 0.3, "y": 0.3}, {"r": 1.0, "k": 1.0}, events=events)
def sweep(backend, count=35):
    space = en.grid(r=np.linspace(0.1, 2, count), k=[5.0, 1e6])
    return en.simulate(model, space, t=np.linspace(0, 5.5, 12), backend=backend)
"""


def busy(backend):
    namespace = {}
    exec(BUSY, namespace)
    return namespace["sweep"](backend)


def logistic(count, **options):
    r = np.linspace(0.1, 2, count)
    result = en.simulate(LOGISTIC, en.grid(r=r), t=TIMES, **{"backend": "opencl", **options})
    np.testing.assert_allclose(result.n, 1 / (1 + 9 * np.exp(-np.outer(r, TIMES))), rtol=1e-5)
    return result


def launches(monkeypatch):
    """Gathers the threads of each launch that steps."""
    seen, real = [], launch._Built.launch

    def watched(built, kernel, commands, threads, *arguments):
        seen.extend([threads] * (kernel.function_name == "run"))
        return real(built, kernel, commands, threads, *arguments)

    monkeypatch.setattr(launch._Built, "launch", watched)
    return seen


def pretend(monkeypatch, **changes):
    """The device says something else of itself."""
    device = dataclasses.replace(hardware.chosen()[0], **changes)
    monkeypatch.setattr(hardware, "found", lambda: (device,))


@pytest.mark.parametrize("count", [1, 63, 64, 65, 129, 1000])
def test_counts_beside_the_size_of_a_group(count):
    assert logistic(count).attrs["backend"] == "opencl"


@pytest.mark.parametrize("budget", [1, 7])
def test_launches_that_are_cut_short_change_no_bit(budget, monkeypatch):
    whole, seen = busy("opencl"), launches(monkeypatch)
    monkeypatch.setattr(launch._Built, "budget", lambda *_: budget)
    xr.testing.assert_identical(busy("opencl"), whole)
    assert len(seen) > 100 / budget and len(set(seen)) > 5  # Fewer and fewer members go on.
    xr.testing.assert_allclose(
        whole.drop_vars("steps"), busy("fused").drop_vars("steps"), rtol=1e-4
    )


def test_a_large_community_is_parked_with_its_rows(monkeypatch):
    matrix = np.eye(30) + np.random.default_rng(0).uniform(0, 0.05, (30, 30))
    model = en.Model(
        lambda t, u, p: u * (p.r - matrix @ u), {f"n{i}": 0.1 for i in range(30)}, {"r": 1.0}
    )
    monkeypatch.setattr(launch._Built, "budget", lambda *_: 3)
    result = en.simulate(model, en.grid(r=[1.0, 2.0]), t=[1.0, 80.0], backend="opencl")
    settled = np.linalg.solve(matrix, np.ones(30))
    np.testing.assert_allclose(result.n7[:, 1], settled[7] * result.r, rtol=1e-5)


def test_the_budget_follows_the_time_that_steps_took():
    device = hardware.chosen()[0]
    task = Simulation(LOGISTIC, 1.0, 0.0, "opencl")
    built = launch._Built(source.emit(program_for(task.signature(OpenCl()))), 10**6, device)
    threads = 61 * 2**8
    for _ in range(9):  # Each step of all threads takes a millisecond.
        budget = built.budget(threads)
        built.learn(threads, budget * 2**8, budget * 1e-3)
    assert built.budget(threads) == pytest.approx(95, abs=5)
    built.learn(threads, 2 * 2**8, 1e-9)  # Members that end at once prove no speed.
    assert built.budget(threads) == pytest.approx(95, abs=5)
    for _ in range(9):  # Nor does a lone straggler, for a launch that is full.
        built.learn(1, built.budget(1), built.budget(1) * 1e-6)
    assert built.budget(1) == pytest.approx(1e5, abs=1) and built.budget(threads) <= 100
    built.learn(threads, 100 * 2**8, 1.0)
    assert built.budget(threads) == pytest.approx(10, abs=1)


@pytest.mark.parametrize("backend", ["opencl", "fused"])
def test_a_long_shift_leaves_no_bit(backend):
    def rhs(t, u, p):
        day = jnp.floor(t).astype(int)
        return (0b1101 >> day) & 1, (1 << day) == 1, (-8 >> (day - 1)) + 1

    model = en.Model(rhs, dict.fromkeys("xyz", 0.0), {}, nonnegative=False)
    result = en.simulate(model, t=200.0, backend=backend)
    np.testing.assert_allclose([result.x, result.y, result.z], [3, 1, -7 - 3 - 1], rtol=1e-9)


def test_no_name_of_the_users_reaches_the_source():
    names = ["wolf*/", "hare;"]
    model = en.Model(
        lambda t, u, p: jnp.arctan(p[0] * u),
        dict.fromkeys(names, 1.0),
        {'rate"': 1.0},
        name="taiga",
        events={"hunt": en.Event(every=1.0, do=lambda t, u, p: {names[0]: 1.0})},
    )
    text = source.emit(
        program_for(Simulation(model, TIMES, 0.0, "opencl").signature(OpenCl()))
    ).text
    assert not re.search("wolf|hare|rate|taiga|hunt", text)


def test_a_block_is_cut_to_fit_the_memory(monkeypatch):
    pretend(monkeypatch, memory=100_000)
    seen = launches(monkeypatch)
    logistic(500)
    assert max(seen) < 100
    pretend(monkeypatch, memory=100)
    with pytest.raises(en.InputError, match="too much for the memory"):
        logistic(5)


def test_a_block_is_halved_when_memory_runs_out(monkeypatch):
    real, most = cl.Buffer, 3000

    def scarce(context, flags, size=0, **options):  # The driver's own error, for a size of 0.
        return real(context, flags, size if size <= most else 0, **options)

    monkeypatch.setattr(cl, "Buffer", scarce)
    monkeypatch.setattr(launch, "_FEWEST_WORDS", 1)
    pretend(monkeypatch, name="Crowded")  # It has no buffers yet.
    logistic(500)
    most = 1
    pretend(monkeypatch, name="Full")
    with pytest.raises(en.InputError, match="ran out of memory.*backend='auto'"):
        logistic(5)


def test_a_failed_build_is_explained(monkeypatch):
    monkeypatch.setattr(source, "_OPENING", "no such thing\n" + source._OPENING)
    opencl._built.cache_clear()
    with pytest.raises(en.InputError, match="could not build the kernel.*error:.*backend='auto'"):
        logistic(5)
    opencl._built.cache_clear()


def test_a_driver_that_fails_its_trial_is_refused_before_a_store_is_made(monkeypatch, tmp_path):
    monkeypatch.setattr(hardware, "_TRIAL_KERNEL", "no such thing")
    monkeypatch.setattr(hardware, "_failed_trial", hardware._failed_trial.__wrapped__)
    with pytest.raises(en.InputError, match="cannot build kernels.*error:.*install your GPU's"):
        logistic(5, store=tmp_path / "s")
    assert not list(tmp_path.iterdir())


def test_a_device_without_float64_is_refused_before_a_store_is_made(monkeypatch, tmp_path):
    pretend(monkeypatch, has_float64=False, name="Thin GPU")
    with pytest.raises(en.InputError, match="Thin GPU has no float64"):
        logistic(5, store=tmp_path / "s")
    assert not list(tmp_path.iterdir())


def test_a_wrong_device_number_is_named(monkeypatch):
    monkeypatch.setenv(hardware.VARIABLE, "0,99")
    with pytest.raises(en.InputError, match="is '0,99', and the OpenCL devices have the numbers 0"):
        logistic(5)


@pytest.mark.parametrize(
    ("spoil", "advice"),
    [
        ("sys.modules['pyopencl'] = None", 'pip install ".[gpu]"'),
        ("import pyopencl; pyopencl.get_platforms = list", "install your GPU's driver"),
    ],
)
def test_what_is_missing_is_named(spoil, advice):
    assert advice in run_python(f"""
        import sys; {spoil}
        import ensemble as en
        assert en.simulate(en.load_model("fishery"), t=1.0).backend == "fused"
        try:
            en.simulate(en.load_model("fishery"), t=1.0, backend="opencl")
        except en.InputError as error:
            print(error)
    """)


def test_several_devices_share_a_sweep():
    code = """
        import json, numpy as np, ensemble as en
        from ensemble._backends.opencl import launch
        used, real = set(), launch._Built.learn
        launch._Built.learn = lambda x, *rest: used.add(x._device.number) or real(x, *rest)
        model = en.Model(lambda t, u, p: -p.k * u.x, {"x": 1.0}, {"k": 1.0})
        result = en.simulate(model, en.grid(k=np.linspace(0, 1, 9000)), t=1.0, backend="opencl")
        print(json.dumps([len(used), float(abs(result.x - np.exp(-result.k)).max())]))
    """
    if "Portable" not in hardware.chosen()[0].platform:
        pytest.skip("only PoCL can make two devices of one")
    used, error = json.loads(run_python(code, POCL_DEVICES="pthread pthread"))
    assert used == 2 and error < 1e-6


def test_a_store_keeps_its_back_end_and_is_finished_without_the_device(monkeypatch, tmp_path):
    logistic(3000, store=tmp_path)
    with pytest.raises(en.InputError, match="begun with backend='opencl'"):
        logistic(3000, store=tmp_path, backend="fused")
    (tmp_path / "status" / "c" / "1").unlink()
    seen = launches(monkeypatch)
    resumed = logistic(3000, store=tmp_path, backend="auto")
    assert seen and resumed.backend == "opencl" and "backend_fallback" not in resumed.attrs
    (tmp_path / "status" / "c" / "1").unlink()
    pretend(monkeypatch, has_float64=False)
    logistic(3000, store=tmp_path, backend="auto")
    assert "on the CPU, as the OpenCL device" in xr.open_zarr(tmp_path).backend_fallback


def test_dask_workers_use_their_own_devices(monkeypatch):
    from dask.distributed import Client

    alone = logistic(3000)
    pretend(monkeypatch, has_float64=False)  # This process needs none.
    with Client(n_workers=1, host="127.0.0.1", dashboard_address=None) as client:
        xr.testing.assert_identical(logistic(3000, client=client), alone)


def test_the_command_lists_and_times_each_back_end():
    assert set(rows("devices").backend) == {"fused", "opencl", "diffrax"}
    timed = rows("devices --benchmark")
    assert timed.check.str.startswith("right").all() and (timed.members_a_second > 0).all()


@pytest.mark.skipif(not shutil.which("oclgrind"), reason="needs oclgrind")
def test_oclgrind_finds_no_fault(tmp_path):
    code = f"""{BUSY}
from ensemble._backends.opencl import hardware, launch
assert "Oclgrind" in hardware.chosen()[0].name
launch._Built.budget = lambda *_: 40
# Each buffer is new and has no word to spare, so that nothing hides a fault. None is freed, as
# oclgrind takes a buffer at a freed one's address for uninitialised.
made, room, launch._FEWEST_WORDS = [], launch._Stream.room, 1
launch._Stream.room = lambda x, *rest: x.buffers.clear() or made.append(room(x, *rest)) or made[-1]
np.testing.assert_allclose(sweep("opencl", 3).x, sweep("fused", 3).x, rtol=1e-4)
"""
    checks = "--data-races", "--uninitialized", "--log", tmp_path / "log"
    subprocess.run(["oclgrind", *checks, sys.executable, "-c", code], check=True)
    assert (tmp_path / "log").read_text() == ""
