"""Streaming a sweep's blocks to a store, and resuming it."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ensemble._core.errors import EnsembleWarning
from ensemble._core.hints import phrase
from ensemble._core.version import VERSION
from ensemble._runner import store_format
from ensemble._runner.blocks import Block, Job, Layout, Results, tally
from ensemble._runner.chunks import Chunks
from ensemble._runner.claim import Claim, claimed, explained
from ensemble._runner.labels import coordinates
from ensemble._runner.lazy import PinnedStore
from ensemble._runner.store_format import Header


class StoreSink:
    """Writes blocks as chunks. It is small, and is sent to workers that share the folder."""

    def __init__(self, claim: Claim, job: Job, header: Header) -> None:
        self._claim, self._task = claim, job.task
        self._coords = list(coordinates(job.task, job.space))
        self.layout = Layout(tuple(job.space.dims.values()), header.attrs["block_size"])
        # A store keeps the fields that it was made with, although a later release may have more.
        fields = {name: field for name, field in job.task.fields if name in header.arrays}
        self._ragged = [name for name, field in fields.items() if job.task.ragged in field.dims]
        self._chunks = {
            name: Chunks(name, header.arrays[name], fields[name].fill, name in self._ragged)
            # `status` goes last: once its chunk exists, the block is whole.
            for name in sorted(fields, key="status".__eq__)
        }
        #: The ragged dimension is at least this long, since it never shrinks.
        self._known_room = 1

    def _header(self) -> Header:
        with self._claim.guarded():
            return Header(self._claim.path)

    def _room(self) -> int:
        """The length that the ragged dimension has now."""
        if not self._ragged:
            return 1
        header = self._header()
        with self._claim.guarded():
            return header.arrays[self._ragged[0]]["shape"][len(self.layout.shape)]

    def _has_room(self, length: int) -> bool:
        """The header is read only if it must be, as on Windows a reader holds up its writer."""
        room = self._known_room
        if room < length:
            room = self._known_room = self._room()
        return room >= length

    def try_write(self, block: Block, results: Results) -> bool:
        """Write a block, unless the ragged dimension is too short; only `write` lengthens it."""
        if not self._has_room(self._task.ragged_length(results)):
            return False
        files: dict[str, bytes] = {}
        for name, chunks in self._chunks.items():
            files |= chunks.encode(block, results[name])
        self._claim.put(files)
        return True

    def write(self, block: Block, results: Results) -> None:
        """Write a block, lengthening the ragged dimension if need be. For the lock's holder."""
        while not self.try_write(block, results):
            header, length = self._header(), self._task.ragged_length(results)
            with self._claim.guarded():
                for name in self._ragged:
                    header.arrays[name]["shape"][len(block.box)] = length
            self._claim.put(header.files(self._ragged))

    def resume(self) -> dict[int, np.ndarray]:
        """The tally of each block that is whole, by index. What is left of the others goes."""
        finished, room = {}, self._room()
        for index in range(len(self.layout)):
            block = self.layout[index]
            if (results := self._verified(block, room)) is not None:
                finished[index] = tally(self._task, results)
            else:
                variables = reversed(self._chunks.values())
                self._claim.remove(key for x in variables for key in x.keys(block, room))
        return finished

    def _verified(self, block: Block, room: int) -> Results | None:
        """The fields that a tally needs, if every chunk of the block is there and sound."""
        path, task, length = self._claim.path, self._task, 1

        def read(name: str) -> list:
            chunks = self._chunks[name]
            return [chunks.read(path / key, block) for key in chunks.keys(block, length)]

        if self._ragged:
            (counts,) = read(task.ragged_count)
            if counts is None or counts.max() > room:
                return None
            length = max(1, int(counts.max()))
        results = {}
        for name in reversed(self._chunks):
            parts = read(name)
            if any(part is None for part in parts):
                return None
            if name == "status" or name in task.cautions:
                results[name] = np.concatenate(
                    [part.reshape(block.stop - block.start, -1) for part in parts], axis=1
                )
        return results

    def record(self, name: str, text: str) -> None:
        """Add an attribute. For the lock's holder."""
        header = self._header()
        header.attrs[name] = text
        self._claim.put(header.files([]))

    def dataset(self) -> xr.Dataset:
        """The store, opened lazily."""
        with self._claim.guarded():
            result = store_format.opened(PinnedStore(self._claim.path), self._coords)
        result.encoding["source"] = str(self._claim.path)
        self._claim.check()
        return result


def _other_release(path: Path, release: object) -> str:
    by = "an earlier release" if release == VERSION else f"release {release}, and this is {VERSION}"
    return (
        f"The store {path} was begun by {by}. Its finished "
        "members are kept, without any correction made since. To compute them again, "
        + phrase("new_store", "give store= a new path")
        + "."
    )


@contextlib.contextmanager
def open_store(path: Path, job: Job, block_size: int, attrs: dict[str, Any]) -> Iterator[StoreSink]:
    """Make or check the store, and be its one writer."""
    if store_format.is_vacant(path):
        with explained(path):
            store_format.create(path, job, block_size, attrs)
    store_format.checked_header(path, job)  # What is not ours gets no lock file.
    with claimed(path) as claim:
        header = store_format.checked_header(path, job)  # It may have changed during the wait.
        store_format.mend(claim, job, header)
        release = header.attrs.get("ensemble_version")
        # A store that lacks a flag was made before the fault that it flags was looked for.
        lacks_flag = any(x not in header.arrays for x, f in job.task.fields if f.dtype is np.bool_)
        if release != VERSION or lacks_flag:
            warnings.warn(_other_release(path, release), EnsembleWarning, stacklevel=6)
        yield StoreSink(claim, job, header)
