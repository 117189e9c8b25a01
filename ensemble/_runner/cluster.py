"""Running blocks on the workers of a `dask.distributed` client."""

import functools
import itertools
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from ensemble._core.errors import InputError


def check_client(client: Any) -> int:
    """The number of threads that the client's workers have now; at least 1."""
    if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        raise InputError(
            f"client must be a dask.distributed.Client, but got {client!r}. "
            "Make one with Client() or Client(scheduler_address)."
        )
    return max(1, sum(client.nthreads().values()))


def on_workers(client: Any, work: Callable[[Any, np.ndarray], Any], items: Iterable) -> Iterator:
    """`work(item, stop)` for each item, as they finish, with a bounded number under way."""
    import cloudpickle
    import distributed

    try:
        pickled = cloudpickle.dumps(work)
    except Exception as error:
        raise InputError(
            f"The model cannot be sent to the workers ({error}). Its rhs may refer to numbers, "
            "arrays and functions, but not to open files or connections."
        ) from error
    token = f"ensemble-{uuid.uuid4().hex}"
    # A small job travels with each block, so that no block waits for a worker that has died. A
    # large one is a task's result, which unlike scattered data can be made again.
    shared = [client.submit(bytes, pickled, key=f"{token}-job")] if len(pickled) > 2**18 else []
    payload = shared[0] if shared else pickled
    waiting, running, count = iter(items), distributed.as_completed(loop=client.loop), 0
    under_way: set[Any] = set()
    room = 3 * check_client(client)
    try:
        while True:
            for item in itertools.islice(waiting, max(0, room - len(under_way))):
                count += 1
                future = client.submit(_run, payload, item, key=(token, count))
                under_way.add(future)
                running.add(future)
                if count % 32 == 0:  # Workers of a batch system come and go.
                    room = 3 * check_client(client)
            if not under_way:
                return
            future = next(running)
            under_way.remove(future)
            yield future.result()
    finally:
        if client.status == "running":
            client.cancel([*under_way, *shared])


@functools.lru_cache(maxsize=4)
def _unpickled(payload: bytes) -> Any:
    import cloudpickle

    with jax.enable_x64():
        return cloudpickle.loads(payload)


def _run(payload: bytes, item: Any) -> Any:
    work = _unpickled(bytes(payload))
    with jax.enable_x64():
        return work(item, np.zeros(1, np.uint8))
