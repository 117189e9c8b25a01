"""Running a program's kernel on devices, in launches that are short."""

import contextlib
import functools
import math
import queue
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyopencl as cl

from ensemble._backends.opencl import driver, source
from ensemble._backends.opencl.hardware import Device
from ensemble._backends.program import Program
from ensemble._core.errors import DeviceError
from ensemble._core.loop import Members
from ensemble._core.types import Floats

#: Queues on each device, so that one computes while the other's data travel.
STREAMS = 2
#: The threads of a work-group: whole warps on any GPU, and few enough for its registers.
GROUP = 64
#: The length of a launch. A display's watchdog allows two seconds.
_SECONDS = 0.1
#: The seconds an instruction until a launch has been timed: those of a very slow device.
_SLOWEST = 2e-10
#: A launch may do this many times the work of the one that was timed.
_GROWTH = 8
#: The sizes of launch for which a budget is kept.
_THREADS = 2.0 ** np.arange(32)
#: Starting and finishing are outside the budget, so a launch has at most so many such instructions.
_MOST_UNBUDGETED = 2**33
#: The share of a device's memory that its streams take together.
_MEMORY_SHARE = 0.5
#: Small buffers are all this long, so that they need not be made again.
_FEWEST_WORDS = 2**13


class _Stream:
    """A queue on a device. It keeps its buffers, as freeing one makes the whole device wait."""

    def __init__(self, device: Device) -> None:
        timed = cl.command_queue_properties.PROFILING_ENABLE
        self.device, self.commands = device, cl.CommandQueue(_context(device), properties=timed)
        self.buffers: dict[str, Any] = {}

    def room(self, role: str, words: int) -> Any:
        """A buffer with at least so many words."""
        if role not in self.buffers or self.buffers[role].size < 8 * words:
            self.buffers.pop(role, None)
            size = 8 * max(words, _FEWEST_WORDS)
            self.buffers[role] = cl.Buffer(_context(self.device), cl.mem_flags.READ_WRITE, size)
        return self.buffers[role]

    def upload(self, role: str, array: np.ndarray) -> Any:
        """A buffer that begins with the array."""
        buffer = self.room(role, array.size)
        if array.size:
            cl.enqueue_copy(self.commands, buffer, np.ascontiguousarray(array))
        return buffer


#: Threads that opened a device at once would each get a context of their own.
_opening = threading.Lock()


@functools.cache
def _context(device: Device) -> Any:
    return cl.Context([device.handle])


@functools.cache
def _free_streams(devices: tuple[Device, ...]) -> queue.SimpleQueue[_Stream]:
    free: queue.SimpleQueue[_Stream] = queue.SimpleQueue()
    for device in devices * STREAMS:
        with _explained(device):
            free.put(_Stream(device))
    return free


@contextlib.contextmanager
def _explained(device: Device) -> Iterator[None]:
    try:
        yield
    except cl.Error as error:
        what = "ran out of memory" if driver.is_out_of_memory(error) else "failed"
        what = "could not build the kernel" if driver.is_failed_build(error) else what
        cause = driver.cause_of(error)
        raise DeviceError(f"the OpenCL device {device.name} {what} ({cause})") from error


class _Built:
    """A kernel on one device, and how fast it has been there."""

    def __init__(self, code: source.KernelSource, step_work: int, device: Device) -> None:
        context = _context(device)
        self._program = driver.build(context, code.text)
        flags = cl.mem_flags.READ_ONLY | cl.mem_flags.COPY_HOST_PTR
        self.tables, self._device = cl.Buffer(context, flags, hostbuf=code.tables), device
        #: A kernel object holds its arguments, so each stream has its own.
        self.kernels = functools.cache(
            lambda _: [cl.Kernel(self._program, name) for name in ("run", "turn")]
        )
        limit = cl.kernel_work_group_info.WORK_GROUP_SIZE
        allowed: list[Any] = [x.get_work_group_info(limit, device.handle) for x in self.kernels(0)]
        self.group: int = min(GROUP, *allowed)
        #: The steps that each thread of a launch may take, for each of `_THREADS`.
        work = max(step_work, 1) * np.maximum(_THREADS, device.width)
        self._steps = _SECONDS / (_SLOWEST * work)

    def launch(self, kernel: Any, commands: Any, threads: int, *arguments: Any) -> Any:
        """Queue a kernel, in whole work-groups."""
        padded = -(-threads // self.group) * self.group
        return kernel(commands, (padded,), (self.group,), *arguments)

    def budget(self, threads: int) -> int:
        """The steps of each thread in the next launch."""
        most = 2**30 // math.ceil(threads / source.SAMPLED)  # The tally has 32 bits.
        return int(np.clip(self._steps[(threads - 1).bit_length()], 1, most))

    def learn(self, threads: int, spent: int, seconds: float) -> None:
        """Note a launch. Fewer threads take no longer, and more take at worst in proportion.

        Steps that were allowed but not taken are no evidence of speed.
        """
        taken = spent / math.ceil(threads / source.SAMPLED)
        fitting, shares = taken * _SECONDS / max(seconds, 1e-9), threads / _THREADS
        if seconds > _SECONDS:
            self._steps = np.minimum(self._steps, fitting * np.maximum(shares, 1))
        else:
            sure = min(fitting, _GROWTH * taken) * np.minimum(shares, 1)
            self._steps = np.maximum(self._steps, sure)


class DeviceKernel:
    """A program on some devices. Each call takes whichever stream is free next."""

    def __init__(self, program: Program, devices: tuple[Device, ...]) -> None:
        self._program, self._code = program, source.emit(program)
        with _opening:
            self._free, self._built = _free_streams(devices), dict[Device, _Built]()
        for device in devices:
            with _explained(device):
                self._built[device] = _Built(self._code, program.step_work, device)

    def __call__(
        self, members: Members, settings: list[float], marks: Floats | None
    ) -> dict[str, np.ndarray]:
        marks = np.zeros(0) if marks is None else marks
        stream = self._free.get()
        try:
            with _explained(stream.device):
                parts = list(self._in_parts(stream, members, settings, marks))
        finally:
            self._free.put(stream)
        joined = (x[0] if len(x) == 1 else np.concatenate(x, axis=1) for x in zip(*parts))
        return self._program.named(*joined)

    def _rows(self, num_marks: int) -> dict[str, int]:
        """The words a member of each array that the kernel writes, in its order."""
        program, code = self._program, self._code
        return {
            "scratch": code.scratch_rows,
            "results": len(program.results),
            "samples": len(program.samples) * num_marks,
            "handover": len(program.handover),
            "waiting": code.parked_rows,
            "parked": code.parked_rows,
        }

    def _in_parts(
        self, stream: _Stream, members: Members, settings: list[float], marks: Floats
    ) -> Iterator[list[np.ndarray]]:
        device, written = stream.device, self._rows(len(marks))
        rows = [*written.values(), written["samples"], len(members.varying)]
        fitting = min(
            int(_MEMORY_SHARE * device.memory) // (8 * STREAMS * sum(rows)),
            device.largest_buffer // (8 * max(rows)),
        )
        if not fitting:
            raise DeviceError(
                f"one member needs {8 * sum(rows) / 1e6:,.3g} MB, which is too much for the "
                f"memory of the OpenCL device {device.name}"
            )
        first, most = 0, min(fitting, _MOST_UNBUDGETED // self._program.size, len(members))
        while first < len(members):
            try:
                columns = members.columns[:, first : first + most]
                yield self._run(stream, members, columns, settings, marks)
                first += most
            except cl.Error as error:  # Other programs may hold much of the memory.
                if not driver.is_out_of_memory(error) or most == 1:
                    raise
                stream.buffers.clear()
                most //= 2

    def _run(
        self,
        stream: _Stream,
        members: Members,
        columns: Floats,
        settings: list[float],
        marks: Floats,
    ) -> list[np.ndarray]:
        commands, count, program = stream.commands, columns.shape[1], self._program
        built, sizes = self._built[stream.device], (np.int64(count), np.int64(len(marks)))
        run, turn = built.kernels(stream)
        common = np.concatenate([members.base, settings])
        places = np.full(len(common), -1, np.int32)
        places[list(members.varying)] = range(len(members.varying))
        read = {"common": common, "places": places, "columns": columns}
        given = [stream.upload(*x) for x in (read | {"marks": np.append(marks, np.nan)}).items()]
        rows = self._rows(len(marks)).items()
        *outputs, waiting, parked = (stream.room(role, words * count) for role, words in rows)
        _, results, samples, handover = outputs

        threads, is_resumed, handed = count, False, 0
        while threads:
            members.check_stop()
            counters = stream.upload("tally", tally := np.zeros(3, np.int32))
            numbers = map(np.int32, (threads, is_resumed, built.budget(threads)))
            arrays = *given, built.tables, *outputs, waiting, parked, counters
            event = built.launch(run, commands, threads, *numbers, *sizes, *arrays)
            cl.enqueue_copy(commands, tally, counters)
            seconds = 1e-9 * (event.profile.end - event.profile.start)
            built.learn(threads, int(tally[source.SPENT]), seconds)
            threads, handed = int(tally[source.PARKED]), handed + tally[source.HANDED]
            waiting, parked, is_resumed = parked, waiting, True

        shapes = (len(program.results), count), (len(program.samples), count, len(marks))
        fetched = [np.empty(shape) for shape in (*shapes, (len(program.handover), count))]
        if size := fetched[1].size:
            written, samples, length = samples, stream.room("turned", size), np.int64(shapes[1][0])
            built.launch(turn, commands, count * built.group, length, *sizes, written, samples)
        for array, buffer in zip(fetched, (results, samples, handover)):
            if array.size and (handed or buffer is not handover):
                cl.enqueue_copy(commands, array, buffer)
        return fetched
