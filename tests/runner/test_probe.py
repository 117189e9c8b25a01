"""How "auto" tries a GPU. The GPU is the CPU's kernel, made quicker, slower or wrong."""

import dataclasses
import pickle
import threading
import types

import jax
import numpy as np
import pytest
import xarray as xr
from cli_support import rows

import ensemble as en
from ensemble._backends import choice
from ensemble._backends.opencl import OpenCl, hardware
from ensemble._backends.simd import Simd
from ensemble._core import machine
from ensemble._core.errors import DeviceError, DeviceResetError
from ensemble._runner import probe

DECAY = en.Model(lambda t, u, p: -p.k * u.x, {"x": 1.0}, {"k": 1.0})
MANY = en.grid(k=np.linspace(0, 2, 20_000))


@dataclasses.dataclass(frozen=True)
class Card(Simd):
    name: str = "opencl"
    spoil: object = None

    def fewest_members(self):
        return 5000

    def kernel(self, signature):
        kernel = super().kernel(signature)

        def call(members, *rest):
            results = kernel(members, *rest)
            return self.spoil(members, results) or results if self.spoil else results

        return call


@pytest.fixture
def with_card(monkeypatch):
    """The CPU seems to need 100 s for a sweep, and the card `gain` times less."""
    monkeypatch.setattr(machine, "cores", lambda: 2)

    def install(gain=10, spoil=None, seconds=100):
        measure = probe.measure

        def timed(job, columns, stop):
            rate = job.space.size / seconds * (gain if isinstance(job.backend, Card) else 1)
            return measure(job, columns, stop)._replace(rate=rate)

        monkeypatch.setattr(probe, "measure", timed)
        monkeypatch.setattr(probe, "may_accelerate", lambda: True)
        monkeypatch.setattr(probe, "has_no_gpu", lambda: False)
        monkeypatch.setattr(probe, "accelerators", lambda: [(Card(spoil=spoil), None)])

    return install


def decay(space=MANY, **options):
    result = en.simulate(DECAY, space, t=1.0, **options)
    np.testing.assert_allclose(result.x, np.exp(-result.k), rtol=1e-5)
    return result


def test_a_quicker_card_is_taken_in_blocks_that_fill_it(with_card):
    sizes = []
    with_card(spoil=lambda members, _: sizes.append(len(members)))
    result = decay()
    assert result.backend == "opencl" and "10 times as fast" in result.backend_reason
    assert sizes[-4:] == [5000] * 4


def test_a_result_too_large_for_memory_is_refused_before_the_try(with_card):
    with_card(spoil=lambda *_: pytest.fail("it was tried"))
    with pytest.raises(en.InputError, match="GB of memory"):
        decay(en.grid(k=np.ones(10**6), x_0=np.ones(10**6)))


def test_a_slower_card_is_left(with_card):
    with_card(gain=0.5)
    result = decay()
    assert result.backend == "fused" and "0.5 times as fast" in result.backend_reason


def test_small_and_short_sweeps_do_not_touch_the_card(with_card):
    with_card(spoil=lambda *_: pytest.fail("it was tried"), seconds=1)
    assert "too small" in decay(en.grid(k=[1.0, 2.0])).backend_reason
    assert "too short" in decay().backend_reason


def test_a_card_that_is_wrong_for_a_few_members_is_left(with_card):
    def spoil(members, results):
        results["final"][:, members.columns[0] > 1.8] *= 1.001

    with_card(spoil=spoil)
    result = decay()
    assert result.backend == "fused" and "disagreed with the CPU" in result.backend_reason


@pytest.mark.parametrize("start", [1.0, 5e-13])
def test_neither_a_flag_nor_small_units_excuse_a_card(with_card, start):
    def rhs(t, u, p):
        return -p.k * u.x * (1 + (p.n == 1))

    def spoil(members, results):
        results["final"][:, members.columns[0] == 1] *= 2

    with_card(spoil=spoil)
    model = en.Model(rhs, {"x": start}, {"k": 1, "n": 1})
    result = en.simulate(model, en.grid(n=[1, 2], k=np.linspace(0.1, 2, 9000)), t=1.0)
    assert "disagreed with the CPU" in result.backend_reason


def test_the_try_takes_a_small_share_of_the_members(with_card):
    sizes = []
    with_card(gain=0.5, spoil=lambda members, _: sizes.append(len(members)))
    decay()
    assert 0 < sum(sizes) < 0.06 * MANY.size


def test_chaotic_members_need_not_agree(with_card):
    def lorenz(t, u, p):
        return 10 * (u.y - u.x), u.x * (p.rho - u.z) - u.y, u.x * u.y - 8 / 3 * u.z

    def spoil(members, results):
        results["final"][:, members.columns[0] > 27] *= -1

    with_card(spoil=spoil)
    model = en.Model(lorenz, {"x": 1, "y": 0, "z": 0}, {"rho": 28}, nonnegative=False)
    rho = np.append(np.linspace(2, 12, 6000), np.linspace(28, 40, 3000))
    assert en.simulate(model, en.grid(rho=rho), t=50.0).backend == "opencl"


def test_equilibria_are_compared_too(with_card):
    with_card()
    space = en.grid(beta=np.linspace(0, 1.2, 9000))
    assert en.equilibria(en.load_model("fishery"), space).backend == "opencl"


def test_a_card_that_fails_in_the_probe_is_left(with_card):
    def spoil(*_):
        raise DeviceError("the card is on fire")

    with_card(spoil=spoil)
    result = decay()
    assert (result.backend, result.backend_reason) == ("fused", "the card is on fire")


def test_a_card_that_hangs_is_not_waited_for(with_card, monkeypatch):
    released = threading.Event()
    daemons = []  # Python does not wait for these at its exit.

    def hang(*_):
        daemons.append(threading.current_thread().daemon)
        released.wait()

    with_card(spoil=hang)
    monkeypatch.setattr(probe, "_PATIENCE", 1e-3)
    try:
        assert "too long to start" in decay().backend_reason and all(daemons)
    finally:
        released.set()


@pytest.mark.parametrize("is_stored", [False, True])
def test_a_card_that_fails_later_hands_its_blocks_to_the_cpu(with_card, is_stored, tmp_path):
    def spoil(members, _):
        if members.columns[0, 0] > 1.4:
            raise DeviceError("the card ran out of memory")

    with_card(spoil=spoil)
    result = decay(store=tmp_path if is_stored else None)
    recorded = xr.open_zarr(tmp_path) if is_stored else result
    assert recorded.backend == "opencl" and "ran out of memory" in recorded.backend_fallback


def test_a_card_that_was_reset_gets_no_more_of_the_sweep(with_card):
    blocks = []

    def spoil(members, _):
        if len(members) == 5000:  # The probe's are smaller.
            blocks.append(members)
            raise DeviceResetError("the card was reset")

    with_card(spoil=spoil)
    assert "the card was reset" in decay().backend_fallback
    assert len(blocks) <= 2  # Of the four, one for each thread may have been under way.


def test_a_devices_fault_comes_back_from_a_worker_as_it_was():
    error = pickle.loads(pickle.dumps(DeviceError("the card is on fire")))
    assert error.reason == "the card is on fire" and str(error).count("could not do the work") == 1


def test_a_resumed_store_does_not_move_to_the_card(with_card, tmp_path):
    decay(store=tmp_path, backend="fused")
    (tmp_path / "status" / "c" / "1").unlink()
    with_card(spoil=lambda *_: pytest.fail("it was tried"))
    assert decay(store=tmp_path).backend == "fused"


CANNOT_BUILD = "has a driver that cannot build kernels"


def device(number, name, driver=0, is_gpu=True, has_float64=True, is_discrete=True, builds=True):
    """All drivers have the same name. A device's handle is the outcome of its trial build."""
    kind = is_gpu, has_float64, is_discrete
    handle = None if builds else CANNOT_BUILD
    return hardware.Device(number, name, "Vendor", driver, *kind, 8, 2**30, 2**28, handle)


@pytest.fixture
def with_devices(monkeypatch):
    monkeypatch.setattr(hardware, "_failed_trial", lambda handle: handle)
    return lambda *devices: monkeypatch.setattr(hardware, "found", lambda: devices)


def test_the_best_drivers_cards_share_a_sweep(with_devices, monkeypatch):
    with_devices(
        device(0, "processor", is_gpu=False),
        device(1, "integrated", is_discrete=False),
        device(2, "card"),
        device(3, "twin"),
        device(4, "card", driver=1),
        device(5, "thin", has_float64=False),
        device(6, "too new", builds=False),
    )
    assert [x.number for x in hardware.chosen()] == [2, 3]
    monkeypatch.setenv(hardware.VARIABLE, "4, 1")
    assert [x.number for x in hardware.chosen()] == [4, 1]


def test_a_driver_that_cannot_build_is_never_shown_as_usable(with_devices, monkeypatch):
    def notes():
        return list(rows("devices").query("backend == 'opencl' and number != ''").note)

    broken = device(0, "processor", is_gpu=False, builds=False)
    with_devices(broken)
    assert CANNOT_BUILD in OpenCl().absence()
    with_devices(broken, device(1, "processor", driver=1, is_gpu=False))
    assert [x.number for x in hardware.chosen()] == [1] and OpenCl().absence() is None
    assert f"unusable, as it {CANNOT_BUILD}" in notes()[0] and "; in use" in notes()[1]
    monkeypatch.setenv(hardware.VARIABLE, "0,1")
    assert CANNOT_BUILD in OpenCl().absence()


@pytest.mark.parametrize(
    ("others", "reason"),
    [
        ((), "no GPU"),
        ((device(1, "Thin", has_float64=False),), "Thin has no float64"),
        ((device(1, "New", builds=False),), f"New {CANNOT_BUILD}"),
    ],
)
def test_auto_never_takes_opencl_on_a_cpu(others, reason, with_card, with_devices, monkeypatch):
    with_card()
    monkeypatch.setattr(probe, "accelerators", choice.accelerators)
    with_devices(device(0, "PoCL", is_gpu=False), *others)
    result = decay()
    assert result.backend == "fused" and reason in result.backend_reason


def seeing(monkeypatch, platform):
    local_devices, gpu = jax.local_devices, types.SimpleNamespace(platform=platform)
    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    monkeypatch.setattr(
        jax,
        "local_devices",
        lambda backend=None: local_devices(backend="cpu") if backend else [gpu],
    )


def test_a_small_job_keeps_to_the_cpu_and_all_its_threads_beside_a_gpu(monkeypatch):
    seeing(monkeypatch, "gpu")
    result = decay(en.grid(k=[1.0]))
    assert result.backend == "fused" and "too small" in result.backend_reason
    for backend in choice.PREFERRED, choice.GENERAL:
        assert [x.platform for x in backend.devices()] == ["cpu"] * machine.cores()


def test_metal_has_no_float64(with_card, monkeypatch):
    with_card()
    monkeypatch.setattr(probe, "accelerators", choice.accelerators)
    seeing(monkeypatch, "METAL")
    assert "Metal device has no float64" in decay().backend_reason
    with pytest.raises(en.InputError, match="Metal device has no float64.*backend='auto'"):
        decay(backend="diffrax")
