"""Timing and checking a GPU against the CPU, on a few of a sweep's own members."""

import concurrent.futures as futures
import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ensemble._backends.choice import Choice, accelerators, has_no_gpu, may_accelerate
from ensemble._backends.protocol import Backend
from ensemble._core.errors import DeviceError
from ensemble._runner import threads
from ensemble._runner.blocks import Job, Results, block_size

T = TypeVar("T")

#: The seconds that a sweep must need on the CPU, for a GPU's start and build to be worth trying,
_LONG = 20.0
#: and the share of that time after which the try is given up.
_PATIENCE = 0.1
#: A GPU must be this many times as fast, as the timing is rough.
_MARGIN = 1.25
#: The share of a sweep that times the CPU; and the fewest members a thread that can do so.
_PILOT, _FEWEST = 1 / 256, 16
#: Members are taken in this many runs, as neighbours in a warp must be neighbours in the space.
_RUNS = 16
#: Answers agree if they are within so many times `rtol`, and never more closely than the second.
_SLACK, _CLOSEST = 100, 1e-5
#: A member whose answer moves as much with this relative change in its values is not compared.
_NUDGE = 1e-8


class Timing(NamedTuple):
    """A back end's answers for some members, from each of its threads, and its speed."""

    answers: list[Results]
    rate: float  # Members a second.


def accelerated(job: Job, on_cpu: Choice, only: str | None = None) -> Choice:
    """A GPU, if one is right and quicker for this job; else `on_cpu`, with the reason.

    With `only`, no back end of another name is tried.
    """
    if not may_accelerate():
        return on_cpu

    def staying(*reasons: str) -> Choice:
        return on_cpu._replace(reason="; ".join(filter(None, [on_cpu.reason, *reasons])))

    if has_no_gpu():
        return staying("this machine has no GPU")
    size, stop = job.space.size, np.zeros(1, np.uint8)
    count = min(int(_PILOT * size / len(job.backend.devices())), block_size(job, 1))
    if count < _FEWEST:
        return staying("the sweep is too small to try a GPU")
    columns = spread(job, count)
    measure(job, columns, stop)  # This compiles what the sweep would have to.
    reference = measure(job, columns, stop)
    if size / reference.rate < _LONG:
        return staying("the sweep is too short to try a GPU")
    deadline, reasons = time.monotonic() + _PATIENCE * size / reference.rate, list[str]()
    try:
        candidates = _before(deadline, accelerators)  # Each driver has to build a small kernel.
    except TimeoutError:
        return staying("the GPU's driver took too long to start")
    for backend, reason in candidates:
        if only not in (None, backend.name):
            continue
        reason = reason or backend.refusal(job.task.signature(backend))
        if reason is None:
            is_better, reason = _tried(job, backend, columns, reference, deadline)
            if is_better:
                return Choice(backend, reason, spare=job.backend)
        reasons += [reason] * (reason != on_cpu.reason)
    return staying(*reasons)


def _tried(
    job: Job, backend: Backend, columns: np.ndarray, reference: Timing, deadline: float
) -> tuple[bool, str]:
    """Whether the back end is the better, and why."""
    on_gpu, stop = dataclasses.replace(job, backend=backend), np.zeros(1, np.uint8)

    def attempt() -> tuple[bool, str]:
        answers = measure(on_gpu, columns, stop).answers
        if fault := disagreement(job, columns, reference.answers[0], answers):
            return False, f"{backend.name} on the GPU {fault}"
        # So few that a GPU which is worth having finishes them in time.
        share = int(_PATIENCE / 2 * job.space.size) // len(backend.devices())
        filling = spread(job, min(block_size(on_gpu, job.space.size), max(1, share)))
        gain = measure(on_gpu, filling, stop).rate / reference.rate
        return gain > _MARGIN, f"{backend.name} on the GPU was {gain:.2g} times as fast as the CPU"

    try:
        return _before(deadline, attempt)
    except DeviceError as error:
        return False, error.reason
    except TimeoutError:
        return False, f"{backend.name} on the GPU took too long to start"
    finally:
        stop[0] = 1


def _before(deadline: float, fn: Callable[[], T]) -> T:
    """A driver's build cannot be interrupted, but it need not be waited for."""
    future = threads.detached(fn)
    while not future.done() and time.monotonic() < deadline:
        futures.wait([future], min(threads.POLL, deadline - time.monotonic()))
    return future.result(timeout=0)


def spread(job: Job, count: int) -> np.ndarray:
    """The columns of `count` members, from all over the space."""
    lengths = np.diff(np.linspace(0, count, min(_RUNS, count) + 1).astype(int))
    # Evenly spaced runs could all fall on the same side of a grid.
    order = np.arange(len(lengths))
    fractions = (order + (order + 1) * 0.618034 % 1) / len(lengths)
    firsts = (fractions * (job.space.size - lengths)).astype(int).tolist()
    parts = [job.space._columns(first, first + int(n)) for first, n in zip(firsts, lengths)]
    return np.concatenate(parts, axis=1)


def measure(job: Job, columns: np.ndarray, stop: np.ndarray) -> Timing:
    """Run the same members on every thread of the job's back end at once."""
    start, devices = time.perf_counter(), job.backend.devices()
    answers = threads.on_each(devices, lambda: job.run(columns, stop), stop)
    return Timing(answers, len(devices) * columns.shape[1] / (time.perf_counter() - start))


def disagreement(job: Job, columns: np.ndarray, right: Results, answers: list[Results]) -> str:
    """How the answers differ from those of the job's own back end; empty if they do not."""
    tolerance = max(_CLOSEST, _SLACK * job.task.settings.get("rtol", 0.0))
    names = [name for name, _ in job.task.fields if name != "steps"]
    starts = np.abs(job.task.definition.start)
    noise = 1e-12 * starts[starts > 0].min(initial=1.0)

    def differ(a: Results, b: Results, tolerance: float) -> Any:
        return np.any([_differs(a[x], b[x], tolerance, noise) for x in names], axis=0)

    def nudged(share: float) -> Results:
        stop, moved = np.zeros(1, np.uint8), columns * (1 + share)
        return threads.on_each(job.backend.devices()[:1], lambda: job.run(moved, stop), stop)[0]

    is_wrong = np.any([differ(right, answer, tolerance) for answer in answers], axis=0)
    if not is_wrong.any():
        return ""
    # A chaotic member, or one on the edge of a basin, has no one right answer. Both runs are
    # nudged, or a flag such as `p.n == 1` would make its members seem so.
    is_sensitive = differ(nudged(_NUDGE), nudged(2 * _NUDGE), tolerance / 10)
    if is_sensitive.mean() > 0.75:
        return "could not be checked, as most members are sensitive to rounding"
    wrong = np.count_nonzero(is_wrong & ~is_sensitive)
    return f"disagreed with the CPU on {wrong:,} of {len(is_wrong):,} members" if wrong else ""


def _differs(a: np.ndarray, b: np.ndarray, tolerance: float, noise: float) -> Any:
    """For each member. Along a ragged dimension it is the count that tells of a longer one."""
    tolerance *= a.dtype.kind == "f"
    common = tuple(map(slice, np.minimum(a.shape, b.shape)))
    a, b = (np.asarray(x[common], float).reshape(len(x), -1) for x in (a, b))
    finite = np.abs(a[np.isfinite(a)])
    # A value near 0 may be what is left of terms as large as the others, or as the states.
    floor = max(np.median(finite) * tolerance, noise) if finite.size else 0.0
    return ~np.isclose(b, a, rtol=tolerance, atol=floor, equal_nan=True).all(axis=1)
