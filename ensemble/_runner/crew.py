"""Sharing out the many small batches of an iteration, among cores or a cluster's workers."""

import collections
import functools
import time
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from ensemble._backends.protocol import Backend
from ensemble._runner import cluster, threads

#: The seconds of work that are worth another thread, and a message to a worker.
_WORTH = {False: 1e-3, True: 2e-2}
#: Fewer members than this would leave a vector's lanes idle.
_FEWEST = 4
#: Work of fewer seconds than this may be mostly Python's, which threads only slow down.
_DOUBTFUL = 0.25

#: Called as `fn(key, rows, kind, stop)`. It gives arrays with an entry for each of the rows.
Batched = Callable[[Any, np.ndarray, Any, np.ndarray], Sequence[np.ndarray]]


class _Race:
    """Whether some batches are quicker on one thread or on several, found by trying both."""

    def __init__(self) -> None:
        self._turn, self._least = 0, {False: np.inf, True: np.inf}

    def should_share(self) -> bool:
        """The loser gets every turn that is a power of two, as it may have had to compile."""
        self._turn += 1
        return (self._least[True] < self._least[False]) != (self._turn.bit_count() == 1)

    def record(self, was_shared: bool, seconds: float) -> None:
        """Note the time that a row took."""
        self._least[was_shared] = min(self._least[was_shared], seconds)


class Crew:
    """It cuts batches by how long the last one of the same kind took, which changes no result."""

    def __init__(self, fn: Batched, backend: Backend, client: Any = None) -> None:
        self._fn, self._devices, self._client = fn, backend.devices(), client
        self._seconds: dict[Hashable, float] = {}  # A row, on one thread.
        self._races = collections.defaultdict[Hashable, _Race](_Race)
        self._hands = len(self._devices)
        if client is not None:
            self._hands, self._payload = cluster.check_client(client), cluster.shipped(client, fn)

    def run(self, batches: Sequence[np.ndarray], kind: Hashable, is_bounded: bool) -> list[list]:
        """The results for each batch, whose key is its place.

        Work that `is_bounded` cannot take far longer than before, so Ctrl-C can wait for it.
        """
        size = max(1, len(batches[0]))
        work = self._seconds.get(kind, 0.0) * size * len(batches)
        hands = int(np.clip(work / _WORTH[self._client is not None], 1, self._hands))
        race = self._races[kind, size.bit_length()]
        if hands > 1 and self._client is None and work < _DOUBTFUL and not race.should_share():
            hands = 1
        cuts = max(1, min(-(-hands // len(batches)), size // _FEWEST))
        tasks = [(i, x, kind) for i, rows in enumerate(batches) for x in np.array_split(rows, cuts)]
        stop, started = np.zeros(1, np.uint8), time.perf_counter()
        if self._client is not None:
            parts = cluster.gathered(self._client, self._payload, tasks)
        elif hands == 1 and is_bounded:
            parts = [self._fn(*task, stop) for task in tasks]
        else:
            calls = [functools.partial(self._fn, *task, stop) for task in tasks]
            parts = threads.shared(self._devices[:hands], calls, stop)
        seconds = (time.perf_counter() - started) / size / len(batches)
        race.record(hands > 1, seconds)
        self._seconds[kind] = seconds * min(hands, len(tasks)) ** 0.5
        pieces = (zip(*parts[first : first + cuts]) for first in range(0, len(parts), cuts))
        # The order of an array in memory decides how its sums are rounded.
        return [[np.ascontiguousarray(np.concatenate(x)) for x in piece] for piece in pieces]
