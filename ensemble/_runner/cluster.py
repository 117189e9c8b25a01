"""Running blocks on the workers of a `dask.distributed` client."""

import contextlib
import functools
import itertools
import queue
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ensemble._core.errors import InputError
from ensemble._core.hints import keyword
from ensemble._core.version import VERSION
from ensemble._runner.blocks import Outcome, Work
from ensemble._tracing.host import on_host

#: Blocks under way for each thread, so that none is idle while a result travels.
_BLOCKS_A_THREAD = 3
#: Seconds between looks for workers that have joined, and for blocks that were cancelled.
_POLL = 0.2
#: A job of up to this many bytes travels with each block, so that no block waits for a worker that
#: has died. A larger one is a task's result, which unlike scattered data can be made again.
_SMALL_JOB = 2**18


def check_client(client: Any) -> int:
    """The number of threads that the client's workers have now; at least 1."""
    if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        raise InputError(
            keyword("client") + f" must be a dask.distributed.Client, but got {client!r}. "
            "Make one with Client() or Client(scheduler_address)."
        )
    return max(1, sum(client.nthreads().values()))


def on_workers(client: Any, work: Work, indices: Sequence[int]) -> Iterator[Outcome]:
    """The outcome of each block, as they finish, with a bounded number under way.

    On an error or Ctrl-C, when the iterator is closed or if this process dies, the workers stop.
    """
    if not indices:
        return
    payload, token = shipped(client, work), f"ensemble-{uuid.uuid4().hex}"
    waiting, left, room, next_look = iter(indices), len(indices), 0, 0.0
    under_way: set[Any] = set()
    done: queue.SimpleQueue[Any] = queue.SimpleQueue()
    try:
        while left:
            if time.monotonic() >= next_look:  # Workers of a batch system come and go.
                room, next_look = _BLOCKS_A_THREAD * check_client(client), time.monotonic() + _POLL
            for index in itertools.islice(waiting, max(0, room - len(under_way))):
                future = client.submit(_run, payload, index, key=(token, index))
                under_way.add(future)
                future.add_done_callback(done.put)
            try:
                future = done.get(timeout=_POLL)
            except queue.Empty:
                continue
            under_way.remove(future)
            left -= 1
            yield future.result()
    finally:
        if client.status == "running":
            client.cancel([*under_way, *([] if isinstance(payload, bytes) else [payload])])


def gathered(client: Any, payload: Any, tasks: Sequence[tuple]) -> list:
    """What a shipped function gives for each task's arguments. On Ctrl-C the workers stop."""
    token = f"ensemble-{uuid.uuid4().hex}"
    under_way = [client.submit(_run, payload, *x, key=(token, i)) for i, x in enumerate(tasks)]
    try:
        return client.gather(under_way)
    except BaseException:
        if client.status == "running":
            client.cancel(under_way)
        raise


def shipped(client: Any, work: Callable) -> Any:
    """The work in a form that a worker has loaded. Modules that it lacks are sent along."""
    lacking: list[str] = []
    while True:
        payload = _pickled(work, lacking)
        if len(payload) > _SMALL_JOB:
            payload = client.submit(bytes, payload, key=f"job-{uuid.uuid4().hex}")
        name = client.submit(_lacking_module, payload, pure=False).result()
        if name not in sys.modules or name in lacking:
            return payload  # If it still cannot be loaded, the first block says why.
        lacking.append(name)


def _pickled(work: Callable, by_value: list[str]) -> bytes:
    import cloudpickle

    try:
        with contextlib.ExitStack() as stack:
            for name in set(by_value) - cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(sys.modules[name])
                stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
            return cloudpickle.dumps((VERSION, work))
    except Exception as error:
        advice = f" Or install {', '.join(by_value)} on the workers." if by_value else ""
        raise InputError(
            f"The model cannot be sent to the workers ({error}). Its callbacks may refer to "
            f"numbers, arrays and functions, but not to open files or connections.{advice}"
        ) from error


def _lacking_module(payload: bytes) -> str | None:
    try:
        _unpickled(bytes(payload))
    except InputError as error:
        if not isinstance(error.__cause__, ModuleNotFoundError):
            raise
        return error.__cause__.name
    return None


@functools.lru_cache(maxsize=4)
def _unpickled(payload: bytes) -> Callable:
    import cloudpickle

    try:
        with on_host():
            release, work = cloudpickle.loads(payload)
    except Exception as error:
        raise InputError(
            f"A worker cannot load the model ({type(error).__name__}: {error}). Give the workers "
            "the same versions of Ensemble and JAX, and whatever the model's callbacks import."
        ) from error
    if release != VERSION:  # Its answers could differ from those of the other workers.
        raise InputError(
            f"A worker has release {VERSION} of Ensemble, and your process has {release}. "
            "Install the same on both."
        )
    return work


def _run(payload: bytes, *arguments: Any) -> Any:
    import distributed

    worker, stop, ended = distributed.get_worker(), np.zeros(1, np.uint8), threading.Event()
    task = worker.state.tasks.get(worker.get_current_task())

    def watch() -> None:  # Dask marks a running task as cancelled, but lets it run on.
        while not ended.wait(_POLL):
            if task is None or task.state not in ("executing", "long-running"):
                stop[0] = 1

    threading.Thread(target=watch, name="ensemble-watch", daemon=True).start()
    try:
        work = _unpickled(bytes(payload))
        with on_host():
            return work(*arguments, stop)
    except InterruptedError:
        if stop[0]:
            raise distributed.Reschedule from None  # In case the scheduler wants it after all.
        raise
    finally:
        ended.set()
