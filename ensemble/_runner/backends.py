"""Running a `Loop` for a block of members, with code that is compiled once."""

import functools
import threading
import weakref
from typing import Any

import jax
import numpy as np

from ensemble._core import checks
from ensemble._core.errors import InputError
from ensemble._core.loop import Loop, Members
from ensemble._core.types import Floats, PyTree
from ensemble._lanes import program
from ensemble._lanes.graph import UnsupportedError
from ensemble._runner.batched import BatchedKernel

FUSED, XLA = "fused", "diffrax"

#: LLVM needs about ten seconds for this many operations.
_QUICK_TO_COMPILE = 40_000

# Threads that need the same code wait for one of them to make it; other code need not wait.
_locks: weakref.WeakValueDictionary[Loop, Any] = weakref.WeakValueDictionary()
_lookup = threading.Lock()


def _lock_for(loop: Loop) -> Any:
    with _lookup:
        return _locks.setdefault(loop, threading.RLock())


@functools.lru_cache(maxsize=128)
def _traced(loop: Loop, size: int, settings: Any, is_sampled: bool) -> program.Program | str:
    try:
        return program.trace(loop, size, settings, is_sampled)
    except UnsupportedError as error:
        return f"the fused kernel cannot compile {error}"


@functools.lru_cache(maxsize=128)
def _fused_kernel(loop: Loop, size: int, settings: Any, is_sampled: bool) -> Any:
    from ensemble._lanes import kernel

    traced = _traced(loop, size, settings, is_sampled)
    return None if isinstance(traced, str) else kernel.Kernel(traced, kernel.host())


_batched_kernel = functools.lru_cache(maxsize=128)(BatchedKernel)


def check_backend(backend: str) -> str:
    """`backend`, if it is one that a caller may ask for."""
    return checks.choice(backend, ("auto", FUSED, XLA), "backend")


def choose_backend(
    requested: str, loop: Loop, size: int, settings: PyTree = (), is_sampled: bool = False
) -> dict[str, str]:
    """The attributes `backend` and, if "auto" could not take the fused kernel, `backend_reason`."""
    if requested == XLA:
        return {"backend": XLA}
    if requested == "auto" and jax.default_backend() != "cpu":
        return fall_back(requested, f"JAX sees a {jax.default_backend()} device")
    with _lock_for(loop):
        traced = _traced(loop, size, jax.tree.structure(settings), is_sampled)
    if isinstance(traced, str):
        return fall_back(requested, traced)
    if requested == "auto" and traced.size > _QUICK_TO_COMPILE:
        return fall_back(
            requested, f"the fused kernel is slow to compile {traced.size:,} operations"
        )
    return {"backend": FUSED}


def fall_back(requested: str, reason: str) -> dict[str, str]:
    """The attributes for work that the fused kernel cannot do; an error if it was forced."""
    if requested == FUSED:
        raise InputError(f"backend='fused' was asked for, but {reason}. Use backend='auto'.")
    return {"backend": XLA, "backend_reason": reason}


def run_loop(
    loop: Loop, members: Members, settings: PyTree, backend: str, marks: Floats | None = None
) -> dict[str, np.ndarray]:
    """The results of `loop.finish`, each with members along a new last axis.

    With `marks` there is also `samples`, of shape (vector, member, mark); marks that a member
    never reached hold arbitrary numbers. XLA runs a loop that the fused kernel cannot take.
    """
    leaves, structure = jax.tree.flatten(settings)
    size = len(members.base)
    with _lock_for(loop):
        kernel = (
            _fused_kernel(loop, size, structure, marks is not None) if backend == FUSED else None
        )
        if kernel is None:
            device = jax.config.jax_default_device  # type: ignore[attr-defined]
            device = device if isinstance(device, jax.Device) else jax.local_devices()[0]
            kernel = _batched_kernel(
                loop, size, structure, 0 if marks is None else len(marks), device
            )
    return kernel(members, leaves, marks)
