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
from cli_support import rows, run
from support import ON_OPENCL, run_python

import ensemble as en
from ensemble._analyses.simulate import Simulation
from ensemble._backends.opencl import OpenCl, hardware, source
from ensemble._backends.opencl.budget import Budget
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
    monkeypatch.setattr(launch._Built, "budget", lambda *_: (budget, budget))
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
    monkeypatch.setattr(launch._Built, "budget", lambda *_: (3, 1))
    result = en.simulate(model, en.grid(r=[1.0, 2.0]), t=[1.0, 80.0], backend="opencl")
    settled = np.linalg.solve(matrix, np.ones(30))
    np.testing.assert_allclose(result.n7[:, 1], settled[7] * result.r, rtol=1e-5)


def test_the_budget_follows_the_time_that_steps_took():
    steps = Budget(instructions=10**6, width=256)
    threads = 61 * 2**8
    for _ in range(9):  # Each step of all threads takes a millisecond.
        allowed = steps.allowed(threads)
        steps.learn(threads, allowed * 2**8, allowed * 1e-3)
    assert steps.allowed(threads) == pytest.approx(95, abs=5)
    steps.learn(threads, 2 * 2**8, 1e-9)  # Members that end at once prove no speed.
    assert steps.allowed(threads) == pytest.approx(95, abs=5)
    for _ in range(9):  # Nor does a lone straggler, for a launch that is full.
        steps.learn(1, steps.allowed(1), steps.allowed(1) * 1e-6)
    assert steps.allowed(1) == pytest.approx(1e5, abs=1) and steps.allowed(threads) <= 100
    steps.learn(threads, 100 * 2**8, 1.0)
    assert steps.allowed(threads) == pytest.approx(10, abs=1)


@pytest.mark.parametrize("calls", [[slice(None)], [slice(-1), slice(-1, None)]], ids=["one", "two"])
def test_quick_saved_times_do_not_lengthen_later_launches(calls, monkeypatch):
    """On a pretended clock a step takes a millisecond, and saving a time a thousandth of that."""
    lengths, learn = [], launch._Built.learn

    def timed(built, threads, tally, _):
        lengths.append(1e-3 * tally[source.STEPS] + 1e-6 * tally[source.MARKS])
        learn(built, threads, tally, lengths[-1])

    monkeypatch.setattr(launch._Built, "learn", timed)
    pretend(monkeypatch, name=f"Slow in {len(calls)} calls", units=10**5)
    spring = en.Model(lambda t, u, p: (u.v, -u.x), {"x": 1.0, "v": 0.0}, nonnegative=False)
    times = np.append(np.linspace(0, 0.5, 8000), 1000.0)
    for part in calls:
        result = en.simulate(spring, t=times[part], rtol=1e-9, backend="opencl")
        np.testing.assert_allclose(result.x, np.cos(times[part]), atol=1e-5)
    assert sum(lengths) > 2 and 0.09 < max(lengths) < 0.11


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
    launch._kernel_or_failure.cache_clear()
    with pytest.raises(en.InputError, match="could not build the kernel.*error:.*backend='auto'"):
        logistic(5)
    launch._kernel_or_failure.cache_clear()


def reset_driver(monkeypatch):
    """The context that is in use answers from now on as NVIDIA's does after a reset."""
    lost, copy, tries = launch._context(hardware.chosen()[0]), cl.enqueue_copy, []

    def failing(commands, *arguments):
        if commands.context != lost:
            return copy(commands, *arguments)
        tries.append(arguments)
        code = cl.status_code.OUT_OF_RESOURCES
        raise cl.RuntimeError(cl._cl._ErrorRecord(msg="", code=code, routine="clEnqueueReadBuffer"))

    monkeypatch.setattr(cl, "enqueue_copy", failing)
    return tries


def test_a_reset_is_named_and_the_next_call_recovers(monkeypatch):
    logistic(100)
    tries = reset_driver(monkeypatch)
    with pytest.raises(en.InputError, match="stopped answering.*watchdog") as caught:
        logistic(100)
    assert "memory" not in str(caught.value) and len(tries) <= 3  # No block was halved.
    logistic(100)


def test_the_command_reports_a_devices_fault_as_a_failure_and_no_mistake(monkeypatch):
    pretend(monkeypatch, memory=100)
    status, _, message = run("simulate fishery --t 1 --backend opencl")
    assert status == 1 and "The device could not do the work" in message
    assert "--backend auto" in message


def test_a_kernel_builds_although_pyopencls_cache_cannot_be_made(tmp_path):
    (tmp_path / "file").touch()
    code = f"""
        import pyopencl, pyopencl.characterize
        from ensemble._backends.opencl import driver, hardware
        context = pyopencl.Context([hardware.chosen()[0].handle])
        pyopencl.characterize.has_src_build_cache = lambda _: False  # As for AMD's driver.
        pyopencl.Context.cache_dir = {str(tmp_path / "file" / "cache")!r}
        print(driver.build(context, hardware._TRIAL_KERNEL).kernel_names)
    """
    assert run_python(code) == "halve\n"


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
launch._Built.budget = lambda *_: (40, 3)
# Each buffer is new and has no word to spare, so that nothing hides a fault. None is freed, as
# oclgrind takes a buffer at a freed one's address for uninitialised.
made, room, launch._FEWEST_WORDS = [], launch._Stream.room, 1
launch._Stream.room = lambda x, *rest: x.buffers.clear() or made.append(room(x, *rest)) or made[-1]
np.testing.assert_allclose(sweep("opencl", 3).x, sweep("fused", 3).x, rtol=1e-4)
"""
    checks = "--data-races", "--uninitialized", "--log", tmp_path / "log"
    subprocess.run(["oclgrind", *checks, sys.executable, "-c", code], check=True)
    assert (tmp_path / "log").read_text() == ""
