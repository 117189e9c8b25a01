"""Cutting a space into blocks, and computing one."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ensemble._backends.protocol import Backend
from ensemble._core.errors import DeviceError, DeviceResetError
from ensemble._core.loop import Members
from ensemble._core.spaces import Space
from ensemble._core.status import count_statuses
from ensemble._runner.task import Task

Results = dict[str, np.ndarray]

#: A block's results should fit in a core's share of the cache.
_BLOCK_BYTES = 2**22
#: No block's results are larger, as several blocks a core are in memory at once.
_MOST_BLOCK_BYTES = 2**27


class Block(NamedTuple):
    """Members that are both a run in C order and a box, so that they can be a chunk on disk."""

    start: int
    stop: int
    position: tuple[int, ...]  # Among the blocks, along each dimension.
    box: tuple[slice, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The sides of its box."""
        return tuple(side.stop - side.start for side in self.box)


class Layout:
    """Blocks of at most `limit` members: whole in the last dimensions, single in the first."""

    def __init__(self, shape: tuple[int, ...], limit: int) -> None:
        chunks = []
        for length in reversed(shape):
            parts = math.ceil(length / max(1, limit))
            chunks.append(math.ceil(length / parts))
            limit = limit // length if parts == 1 else 1
        self.shape, self.chunks = shape, tuple(reversed(chunks))
        self._counts = tuple(math.ceil(n / chunk) for n, chunk in zip(shape, self.chunks))

    def __len__(self) -> int:
        return math.prod(self._counts)

    def __getitem__(self, index: int) -> Block:
        position = tuple(map(int, np.unravel_index(index, self._counts)))
        start, size, box = 0, 1, []
        for i, chunk, length in zip(position, self.chunks, self.shape):
            box.append(slice(i * chunk, min((i + 1) * chunk, length)))
            start, size = start * length + i * chunk, size * (box[-1].stop - box[-1].start)
        return Block(start, start + size, position, tuple(box))


@dataclasses.dataclass(frozen=True)
class Job:
    """A task over a space: all that a thread or a remote worker needs to compute any block."""

    task: Task
    space: Space
    backend: Backend
    #: What computes a block if the back end's device fails.
    spare: Backend | None = None
    #: The reason for each reset of the device. After the first, the spare does every block.
    _resets: list[str] = dataclasses.field(default_factory=list, init=False, compare=False)

    def run(self, columns: np.ndarray, stop: np.ndarray) -> Results:
        """The task's results for members with these values of the space's names."""
        definition = self.task.definition
        varying = tuple(map(definition.index, self.space.names))
        members = Members(definition.vector, varying, columns, stop)
        results = self.task.run(members, self.backend)
        members.check_stop()
        return results

    def compute(self, block: Block, stop: np.ndarray) -> tuple[Results, str]:
        """A block's results; and if the spare back end computed them, why."""
        columns = self.space._columns(block.start, block.stop)
        if self._resets:
            return self._on_spare(columns, stop), self._resets[0]
        try:
            return self.run(columns, stop), ""
        except DeviceError as error:
            if self.spare is None:
                raise
            if isinstance(error, DeviceResetError):
                self._resets.append(error.reason)
            return self._on_spare(columns, stop), error.reason

    def _on_spare(self, columns: np.ndarray, stop: np.ndarray) -> Results:
        assert self.spare is not None
        return Job(self.task, self.space, self.spare).run(columns, stop)


def block_size(job: Job, blocks: int, growth: int = 1) -> int:
    """The members in a block, to make about that many blocks if they are worth a call each.

    A block may be `growth` times larger than suits the cache, and larger still to fill a GPU.
    """
    task, size = job.task, sum(job.task.field_bytes())
    largest = max(1, min(task.block_size, max(64, _BLOCK_BYTES // size)))
    largest = min(largest * growth, max(1, _MOST_BLOCK_BYTES // size))
    filling = min(job.backend.fewest_members(), _MOST_BLOCK_BYTES // task.footprint())
    return max(filling, min(largest, max(job.space.size // blocks, task.block_size // 64, 1)))


class Outcome(NamedTuple):
    """A block that is done."""

    block: Block
    tally: np.ndarray
    unwritten: Results | None
    fault: str  # Why a spare back end computed it, if one did.


@dataclasses.dataclass(frozen=True)
class Work:
    """Computes a block where it runs, and writes it there if it can."""

    job: Job
    layout: Layout
    sink: Any

    def __call__(self, index: int, stop: np.ndarray) -> Outcome:
        return self.save(*self.compute(index, stop))

    def compute(self, index: int, stop: np.ndarray) -> tuple[Block, Results, str]:
        """The part that needs a core or a device."""
        block = self.layout[index]
        return block, *self.job.compute(block, stop)

    def save(self, block: Block, results: Results, fault: str) -> Outcome:
        """The part that may wait for a disk."""
        is_written = self.sink is not None and self.sink.try_write(block, results)
        return Outcome(block, tally(self.job.task, results), None if is_written else results, fault)


def tally(task: Task, results: Mapping[str, np.ndarray]) -> np.ndarray:
    """The number of members with each status, followed by the number under each caution."""
    status = np.ravel(results["status"])
    unset = np.zeros(status.size, bool)  # For a caution that a store lacks.
    flags = (task.flagged(name, results) if name in results else unset for name in task.cautions)
    flagged = [np.reshape(x, (status.size, -1)).any(axis=1) for x in flags]
    return np.array([*count_statuses(status), *map(np.count_nonzero, flagged)])
