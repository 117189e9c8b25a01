"""The one runner: a task over a space, to a labelled result."""

import contextlib
import os
import warnings
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from ensemble._backends.choice import BACKENDS, GENERAL, Choice, choose_backend
from ensemble._core.errors import EnsembleWarning, InputError
from ensemble._core.hints import joined, keyword
from ensemble._core.spaces import Grid, Space
from ensemble._core.status import Status, describe_failures
from ensemble._runner import cluster, labels, probe, threads
from ensemble._runner.blocks import Job, Layout, Work, block_size
from ensemble._runner.memory import MemorySink, check_size
from ensemble._runner.progress import progress_bar
from ensemble._runner.task import Task

Store: TypeAlias = str | os.PathLike[str] | None

#: Blocks for each thread, so that threads finish together although members differ in cost.
_BLOCKS_A_THREAD = 4
#: On XLA each block's stragglers cost a batch of their own, so there are fewer.
_BATCHED_BLOCKS_A_THREAD = 2
#: The blocks of a large sweep that a cluster may run, now or on resuming. Its workers may be yet
#: to join, so this is enough for ten nodes of 32 cores. More would cost a store more files.
_CLUSTER_BLOCKS = 400
#: How much larger than suits the cache a block may be, to make fewer messages or fewer files.
_REMOTE_GROWTH, _STORE_GROWTH = 4, 8
_FALL_BACK = "backend_fallback"


def sweep(
    task: Task,
    space: Space | None,
    store: Store = None,
    client: Any = None,
    progress: bool | None = None,
    *,
    warn: bool = True,
) -> xr.Dataset:
    """Run `task` for every member of `space`, and warn once about the members that failed."""
    space, path = _checked_space(task, space), _checked_path(store)
    remote_threads = None if client is None else cluster.check_client(client)
    if path is None:
        check_size(task, space, task.field_bytes())
    choice = _choice(task, space, path, client is not None)
    job = Job(task, space, choice.backend, choice.spare)
    attrs, devices = labels.attributes(task, space, choice), job.backend.devices()
    counts = np.zeros(len(Status) + len(task.cautions), np.int64)
    with contextlib.ExitStack() as stack:
        sink: Any
        if path is None:
            if remote_threads is None:
                each = _BLOCKS_A_THREAD if job.backend.is_fused else _BATCHED_BLOCKS_A_THREAD
                size = block_size(job, each * len(devices))
            else:
                blocks = max(_BLOCKS_A_THREAD * remote_threads, _CLUSTER_BLOCKS)
                size = block_size(job, blocks, _REMOTE_GROWTH)
            sink, finished = MemorySink(job, attrs), {}
            layout = Layout(tuple(space.dims.values()), size)
        else:
            from ensemble._runner.store import open_store

            # The number of workers must play no part here.
            size = block_size(job, _CLUSTER_BLOCKS, _STORE_GROWTH)
            sink = stack.enter_context(open_store(path, job, size, attrs))
            layout, finished = sink.layout, sink.resume()
        counts += sum(finished.values())
        missing = [index for index in range(len(layout)) if index not in finished]
        if client is None:
            outcomes = threads.in_threads(
                Work(job, layout, sink), missing, devices, path is not None
            )
        else:
            outcomes = cluster.on_workers(client, Work(job, layout, path and sink), missing)
        done = int(counts[: len(Status)].sum())
        bar = progress_bar(stack, progress, task.name, " members", total=space.size, initial=done)
        for block, counted, unwritten, fault in stack.enter_context(contextlib.closing(outcomes)):  # type: ignore[type-var]
            if unwritten is not None:
                sink.write(block, unwritten)
            counts += counted
            if fault and _FALL_BACK not in attrs:
                attrs[_FALL_BACK] = f"blocks were computed on the CPU, as {fault}"
                sink.record(_FALL_BACK, attrs[_FALL_BACK])
            if bar is not None:
                bar.update(block.stop - block.start)
        result = sink.dataset()
    if warn:
        _warn(task, counts)
    return result


def _checked_space(task: Task, space: Space | None) -> Space:
    space = Grid({}) if space is None else space
    if not isinstance(space, Space):
        raise InputError(
            f"space must come from grid(), points() or sample(), but got {space!r}. "
            "For example: en.grid(K=[1, 2, 3])."
        )
    for name, values in space._values.items():
        task.definition.checked(name, values.min())
    labels.check_names(task, space)
    task.check(space)
    return space


def _checked_path(store: Store) -> Path | None:
    if store is None:
        return None
    if not isinstance(store, str | os.PathLike) or "://" in str(store) or not str(store):
        raise InputError(
            keyword("store") + f" must be the path of a folder on disk, but got {store!r}."
        )
    return Path(store).expanduser().resolve()


def _choice(task: Task, space: Space, path: Path | None, is_remote: bool) -> Choice:
    """A store keeps its back end if it can, as what "auto" picks varies by release and machine."""
    choice, stored = choose_backend(task.requested, task.signature, is_remote), None
    if task.requested is not None:
        return choice
    if path is not None:
        from ensemble._runner.store_format import stored_backend

        stored = BACKENDS.get(stored_backend(path))
    if stored and stored.name != GENERAL.name:
        with contextlib.suppress(InputError):
            return choose_backend(stored, task.signature, True)._replace(spare=choice.backend)
    choice = Choice(GENERAL) if stored and stored.name == GENERAL.name else choice
    if is_remote:
        return choice
    return probe.accelerated(
        Job(task, space, choice.backend), choice, stored.name if stored else None
    )


def _warn(task: Task, counts: np.ndarray) -> None:
    notes = [describe_failures(counts[: len(Status)])]
    if notes[0]:
        notes.append("`status` gives each member's cause.")
    flagged = {name: count for name, count in zip(task.cautions, counts[len(Status) :]) if count}
    notes += [f"{count:,} member(s) " + task.cautions[name] for name, count in flagged.items()]
    needs_remedy = counts[[Status.SINGULAR_JACOBIAN, Status.MAX_STEPS]].any()
    if needs_remedy or not flagged.keys().isdisjoint(task.remedied):
        notes.append(task.remedy())
    if any(notes):
        warnings.warn(f"{task.name}: " + joined(" ", notes), EnsembleWarning, stacklevel=4)
