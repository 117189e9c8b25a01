"""Running a program's kernel on devices, in launches that are short."""

import dataclasses
import functools
import queue
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyopencl as cl

from ensemble._backends.opencl import driver, source
from ensemble._backends.opencl.budget import Budget
from ensemble._backends.opencl.hardware import Device
from ensemble._backends.program import Program
from ensemble._core.errors import DeviceError, DeviceResetError
from ensemble._core.loop import Members
from ensemble._core.types import Floats

#: Queues on each device, so that one computes while the other's data travel.
STREAMS = 2
#: The threads of a work-group: whole warps on any GPU, and few enough for its registers.
GROUP = 64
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
        self.device, self._context = device, _context(device)
        self.commands = cl.CommandQueue(self._context, properties=timed)
        self.buffers: dict[str, Any] = {}
        # A driver may allocate a buffer only at its first use, and by then memory may be short.
        self._word = cl.Buffer(self._context, cl.mem_flags.READ_WRITE, 8)
        cl.enqueue_copy(self.commands, self._word, np.zeros(1))

    def is_lost(self) -> bool:
        """Whether its context has stopped working. The error's code does not tell.

        After a reset NVIDIA's driver gives the code that it also gives for a lack of memory.
        """
        try:
            cl.enqueue_copy(self.commands, np.zeros(1), self._word)
        except cl.Error:
            return True
        return False

    def room(self, role: str, words: int) -> Any:
        """A buffer with at least so many words."""
        if role not in self.buffers or self.buffers[role].size < 8 * words:
            self.buffers.pop(role, None)
            size = 8 * max(words, _FEWEST_WORDS)
            self.buffers[role] = cl.Buffer(self._context, cl.mem_flags.READ_WRITE, size)
        return self.buffers[role]

    def upload(self, role: str, array: np.ndarray) -> Any:
        """A buffer that begins with the array."""
        buffer = self.room(role, array.size)
        if array.size:
            cl.enqueue_copy(self.commands, buffer, np.ascontiguousarray(array))
        return buffer


#: Threads that opened a device at once would each get a context of their own.
_opening = threading.RLock()


@functools.cache
def _context(device: Device) -> Any:
    return cl.Context([device.handle])


@functools.cache
def _opened(devices: tuple[Device, ...]) -> tuple[list[Any], queue.SimpleQueue[_Stream]]:
    """The devices' contexts, and the streams in them that are free."""
    free: queue.SimpleQueue[_Stream] = queue.SimpleQueue()
    for device in devices * STREAMS:
        try:
            free.put(_Stream(device))
        except cl.Error as error:
            _forget_contexts()
            raise DeviceError(_fault(device, error)) from None
    return [_context(device) for device in devices], free


def _forget_contexts() -> None:
    """Drop the contexts and all that was made in them, so that the next call starts afresh."""
    with _opening:
        for cache in _context, _opened, _kernel_or_failure:
            cache.cache_clear()


def _fault(device: Device, error: Any) -> str:
    """A clause about a pyopencl error."""
    what = "ran out of memory" if driver.is_out_of_memory(error) else "failed"
    what = "could not build the kernel" if driver.is_failed_build(error) else what
    return f"the OpenCL device {device.name} {what} ({driver.cause_of(error)})"


def _reset(device: Device, error: Any) -> DeviceResetError:
    return DeviceResetError(
        f"the OpenCL device {device.name} stopped answering ({driver.cause_of(error)}). Its driver "
        "was probably reset by the display's watchdog, which ends any launch of over about two "
        "seconds. The next call opens the device afresh"
    )


class _Built:
    """A kernel on one device, and how fast it has been there."""

    def __init__(
        self, program: Program, code: source.KernelSource, device: Device, context: Any
    ) -> None:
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
        self._steps = Budget(program.step_work, device.width)
        self._marks = Budget(program.sample_work, device.width)

    def launch(self, kernel: Any, commands: Any, threads: int, *arguments: Any) -> Any:
        """Queue a kernel, in whole work-groups."""
        padded = -(-threads // self.group) * self.group
        return kernel(commands, (padded,), (self.group,), *arguments)

    def budget(self, threads: int) -> tuple[int, int]:
        """The steps that each thread may take in the next launch, and the marks it may save."""
        return self._steps.allowed(threads), self._marks.allowed(threads)

    def learn(self, threads: int, tally: np.ndarray, seconds: float) -> None:
        """Note what a launch did, and how long it took."""
        self._steps.learn(threads, int(tally[source.STEPS]), seconds)
        self._marks.learn(threads, int(tally[source.MARKS]), seconds)


def kernel_for(program: Program, devices: tuple[Device, ...]) -> "DeviceKernel":
    """The program's kernel, which is built only once for as long as its contexts last."""
    kernel = _kernel_or_failure(program, devices)
    if isinstance(kernel, str):
        raise DeviceError(kernel)
    return kernel


@functools.lru_cache(maxsize=128)
def _kernel_or_failure(program: Program, devices: tuple[Device, ...]) -> "DeviceKernel | str":
    """A failed build is remembered too, or every block would wait for it. Other faults may pass."""
    code, built = source.emit(program), {}
    with _opening:
        contexts, free = _opened(devices)
    for device, context in zip(devices, contexts):
        try:
            built[device] = _Built(program, code, device, context)
        except cl.Error as error:
            if driver.is_failed_build(error):
                return _fault(device, error)
            _forget_contexts()  # The driver may have been reset since the last call.
            raise DeviceError(_fault(device, error)) from None
    return DeviceKernel(program, code, built, free)


@dataclasses.dataclass(eq=False)
class DeviceKernel:
    """A program on some devices. Each call takes whichever stream is free next."""

    _program: Program
    _code: source.KernelSource
    _built: dict[Device, _Built]
    _free: queue.SimpleQueue[_Stream]

    def __call__(
        self, members: Members, settings: list[float], marks: Floats | None
    ) -> dict[str, np.ndarray]:
        marks = np.zeros(0) if marks is None else marks
        stream = self._free.get()
        try:
            parts = list(self._in_parts(stream, members, settings, marks))
        except cl.Error as error:
            if stream.is_lost():
                _forget_contexts()
                raise _reset(stream.device, error) from None
            raise DeviceError(_fault(stream.device, error)) from None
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
                if not driver.is_out_of_memory(error) or most == 1 or stream.is_lost():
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
            counters = stream.upload("tally", tally := np.zeros(len(source.TALLIES), np.int32))
            numbers = map(np.int32, (threads, is_resumed, *built.budget(threads)))
            arrays = *given, built.tables, *outputs, waiting, parked, counters
            event = built.launch(run, commands, threads, *numbers, *sizes, *arrays)
            cl.enqueue_copy(commands, tally, counters)
            seconds = 1e-9 * (event.profile.end - event.profile.start)
            built.learn(threads, tally, seconds)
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
