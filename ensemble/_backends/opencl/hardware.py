"""Finding OpenCL devices, and choosing among them."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Iterable
from typing import Any

from ensemble._core.errors import DeviceError

#: Holds the numbers, as `ensemble devices` lists them, of the devices to use.
VARIABLE = "ENSEMBLE_OPENCL_DEVICES"
#: The most threads that a GPU's compute unit holds at once; and enough for a CPU's.
_THREADS_A_UNIT = {True: 2048, False: 128}
#: A driver that cannot build this cannot build any of our kernels.
_TRIAL_KERNEL = """\
#pragma OPENCL EXTENSION cl_khr_fp64 : enable
__kernel void halve(__global double *x) { x[get_global_id(0)] *= 0.5; }
"""
_DRIVER_ADVICE = (
    "install your GPU's driver, or for a CPU, PoCL from your system's packages or conda-forge"
)


@dataclasses.dataclass(frozen=True)
class Device:
    """What a driver says of one device."""

    number: int
    name: str
    platform: str
    driver: int  # The platform's place in the list, as two drivers may have the same name.
    is_gpu: bool
    has_float64: bool
    is_discrete: bool
    units: int
    memory: int
    largest_buffer: int
    handle: Any

    @property
    def width(self) -> int:
        """The threads that fill it."""
        return self.units * _THREADS_A_UNIT[self.is_gpu]


@functools.cache
def found() -> tuple[Device, ...]:
    """Every device of every driver.

    Raises:
        DeviceError: if there is none.
    """
    try:
        import pyopencl as cl
    except (ImportError, OSError) as error:
        raise DeviceError(
            f'pyopencl cannot be loaded ({error}); it comes with pip install ".[gpu]"'
        ) from None
    platforms, devices = [], list[Device]()
    with contextlib.suppress(cl.Error):
        platforms = cl.get_platforms()
    for driver, platform in enumerate(platforms):
        with contextlib.suppress(cl.Error):  # A driver without its card, or a broken one.
            for handle in platform.get_devices():
                devices.append(_described(cl, len(devices), driver, handle))
    if not devices:
        raise DeviceError(f"no OpenCL driver with a device was found; {_DRIVER_ADVICE}")
    return tuple(devices)


def listed() -> tuple[Device, ...]:
    """As `found`, but there may be none."""
    try:
        return found()
    except DeviceError:
        return ()


def _described(cl: Any, number: int, driver: int, handle: Any) -> Device:
    is_discrete = True
    with contextlib.suppress(cl.Error):  # OpenCL 2.0 deprecates the question.
        is_discrete = not handle.host_unified_memory
    return Device(
        number=number,
        name=handle.name.strip(),
        platform=handle.platform.name.strip(),
        driver=driver,
        # A simulator claims to be of every type.
        is_gpu=not handle.type & cl.device_type.CPU,
        has_float64="cl_khr_fp64" in handle.extensions.split(),
        is_discrete=is_discrete,
        units=handle.max_compute_units,
        memory=handle.global_mem_size,
        largest_buffer=handle.max_mem_alloc_size,
        handle=handle,
    )


def defect(device: Device) -> str | None:
    """Why the device cannot be used, as words that follow its name. None if it can."""
    if not device.has_float64:
        return "has no float64"
    import pyopencl as cl

    from ensemble._backends.opencl import driver

    try:
        return _failed_trial(device.handle)
    except cl.Error as error:  # This is not remembered, as the device may only be busy.
        return f"cannot be opened ({driver.cause_of(error)})"


@functools.cache
def _failed_trial(handle: Any) -> str | None:
    """Build a small kernel, since a driver may list a processor that its compiler does not know."""
    import pyopencl as cl

    from ensemble._backends.opencl import driver

    try:
        driver.build(cl.Context([handle]), _TRIAL_KERNEL)
    except cl.Error as error:
        if not driver.is_failed_build(error):
            raise
        return f"has a driver that cannot build kernels ({driver.cause_of(error)})"
    return None


def defects_of(devices: Iterable[Device]) -> str:
    """A clause about each of the devices that cannot be used. It is empty if all can."""
    clauses = (f"the OpenCL device {x.name} {fault}" for x in devices if (fault := defect(x)))
    return "; ".join(dict.fromkeys(clauses))


def chosen() -> tuple[Device, ...]:
    """The devices that share a sweep: those that the user names, or else the best driver's.

    Two drivers may offer the same card, and a slow device would hold up the end of a sweep.

    Raises:
        DeviceError: if no device can be used, or one that the user names cannot.
    """
    if named := _named(found(), os.environ.get(VARIABLE, "")):
        if defects := defects_of(named):
            raise DeviceError(defects)
        return named
    # The best come first, so that no other driver has to build anything if theirs works.
    ranked = sorted(found(), key=lambda x: (x.is_gpu, x.is_discrete, x.memory), reverse=True)
    best = next((x for x in ranked if not defect(x)), None)
    if best is None:
        raise DeviceError(f"{defects_of(ranked)}; {_DRIVER_ADVICE}")
    kind = best.driver, best.is_gpu, best.is_discrete
    alike = (x for x in found() if (x.driver, x.is_gpu, x.is_discrete) == kind)
    return tuple(x for x in alike if not defect(x))


def _named(devices: tuple[Device, ...], text: str) -> tuple[Device, ...]:
    numbered, words = {str(x.number): x for x in devices}, text.replace(",", " ").split()
    if not numbered.keys() >= set(words):
        raise DeviceError(
            f"{VARIABLE} is {text!r}, and the OpenCL devices have the numbers {', '.join(numbered)}"
        )
    return tuple(numbered[word] for word in dict.fromkeys(words))
