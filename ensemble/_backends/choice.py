"""Choosing a back end, and running a `Loop` on it."""

import glob
import importlib.util
import sys
import threading
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ensemble._backends.opencl import OpenCl, hardware
from ensemble._backends.protocol import Backend, Signature
from ensemble._backends.simd import Simd
from ensemble._backends.xla import Xla
from ensemble._core import checks
from ensemble._core.errors import DeviceError, InputError
from ensemble._core.hints import keyword
from ensemble._core.loop import Loop, Members
from ensemble._core.types import Floats, PyTree

#: It takes any loop, so it also runs whichever of an analysis's loops the chosen one cannot.
GENERAL: Backend = Xla(is_on_host=True)
#: The one that "auto" starts from.
PREFERRED = Simd()
BACKENDS: dict[str, Backend] = {x.name: x for x in (PREFERRED, OpenCl(), Xla())}

# Threads that need the same code wait for one of them to make it; other code need not wait.
_locks: weakref.WeakValueDictionary[object, Any] = weakref.WeakValueDictionary()
_lookup = threading.Lock()


def _lock_for(code: object) -> Any:
    with _lookup:
        return _locks.setdefault(code, threading.RLock())


class Choice(NamedTuple):
    """A back end, and why "auto" took it."""

    backend: Backend
    reason: str | None = None
    #: What takes over if the back end's device fails. Without one, that is an error.
    spare: Backend | None = None

    def attributes(self) -> dict[str, str]:
        """What a result records."""
        reason = {"backend_reason": self.reason} if self.reason else {}
        return {"backend": self.backend.name, **reason}


def check_backend(name: str) -> Backend | None:
    """The back end that a caller asks for; None for "auto"."""
    return BACKENDS.get(checks.choice(name, ("auto", *BACKENDS), "backend"))


def choose_backend(
    requested: Backend | None, main: Callable[[Backend], Signature], is_remote: bool = False
) -> Choice:
    """The back end that was asked for, or else the best on the CPU.

    `main` gives the analysis's main loop as it would be on a back end. The devices of a sweep
    that `is_remote` are the workers', so none is needed here.
    """
    signature = main(requested or PREFERRED)
    with _lock_for(signature.loop):
        if requested is None:
            reason = PREFERRED.drawback(signature) or PREFERRED.refusal(signature)
            return Choice(GENERAL if reason else PREFERRED, reason)
        if reason := requested.refusal(signature):
            asked = keyword("backend", requested.name) + f" was asked for, but {reason}. "
            raise InputError(asked + "Use " + keyword("backend", "auto") + ".")
        if not is_remote and (reason := requested.absence()):
            raise DeviceError(reason)
    return Choice(requested)


def may_accelerate() -> bool:
    """Whether there can be a GPU to try. It is quick, as it loads no driver."""
    return jax.default_backend() != "cpu" or importlib.util.find_spec("pyopencl") is not None


def has_no_gpu() -> bool:
    """Whether that is sure without loading a driver: on Linux, every GPU has a device file."""
    if jax.default_backend() != "cpu" or sys.platform != "linux":
        return False
    return not any(glob.glob(f"/dev/{name}*") for name in ("nvidia", "dri/", "kfd", "dxg", "mali"))


def accelerators() -> list[tuple[Backend, str | None]]:
    """The back ends that may reach a GPU, the best first; each with why it does not, if so."""
    found = [] if jax.default_backend() == "cpu" else [(Xla(), Xla().absence())]
    return [(OpenCl(), _why_opencl_has_no_gpu()), *found]


def _why_opencl_has_no_gpu() -> str | None:
    try:
        gpus = [device for device in hardware.found() if device.is_gpu]
        if gpus and all(device.is_gpu for device in hardware.chosen()):
            return None
    except DeviceError as error:
        return error.reason
    return hardware.defects_of(gpus) or "OpenCL has no GPU"


def run_loop(
    loop: Loop, members: Members, settings: PyTree, backend: Backend, marks: Floats | None = None
) -> dict[str, np.ndarray]:
    """The results of `loop.finish`, each with members along a new last axis.

    With `marks` there is also `samples`, of shape (vector, member, mark); marks that a member
    never reached hold arbitrary numbers.
    """
    signature = Signature.of(loop, len(members.base), settings, marks)
    with _lock_for(loop):
        backend = GENERAL if backend.refusal(signature) else backend
    with _lock_for((loop, backend)):  # A GPU's slow build must not hold up the CPU.
        kernel = backend.kernel(signature)
    return kernel(members, jax.tree.leaves(settings), marks)
