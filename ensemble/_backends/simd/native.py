"""Machine code for a program, and the call into it."""

import ctypes
import functools
import weakref
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numpy as np

from ensemble._backends.program import Program
from ensemble._backends.simd import schedule
from ensemble._backends.simd.rows import RowBuilder
from ensemble._backends.simd.vectors import I64
from ensemble._core.loop import Members
from ensemble._core.types import Floats
from ensemble._tracing.scalars.graph import PER_STEP, Node, ancestors

#: The cycles that an operation adds to a chain of them; 1 for the rest. A product and a sum fuse.
_LATENCY = {"mul": 2, "add": 2, "sub": 2, "fma": 4, "div": 13, "sqrt": 15, "look_up": 25}
#: A step whose longest chain has fewer cycles an operation than the first keeps the processor
#: busy with one register a value. Above the second it needs four, unless it has so many
#: operations that they would spill.
_BUSY, _IDLE, _SPILLING = 0.2, 0.45, 700
#: With half as many registers, values spill much sooner, and four a value never pay.
_BUSY_AVX2 = 0.37
#: The bytes of the widest vector. LLVM takes one in memory to be aligned to its size.
_ALIGNMENT = 256
_SIGNATURE = ctypes.CFUNCTYPE(  # ctypes releases the GIL for the call.
    None, *(ctypes.c_int64 if t == I64 else ctypes.c_void_p for t in schedule.ARGUMENTS.values())
)


class Target(NamedTuple):
    """A processor to compile for."""

    triple: str
    cpu: str
    features: str

    @property
    def lanes(self) -> int:
        """The floats in a register. NEON has half as many as AVX2, in twice the registers."""
        return 8 if "+avx512f" in self.features.split(",") else 4

    @property
    def sums(self) -> int:
        """How many vectors of two registers can be summed at once, with some left for the terms."""
        return 13 if self.lanes == 8 else 6

    def machine(self) -> llvm.TargetMachine:
        """LLVM's description of it."""
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        target = llvm.Target.from_triple(self.triple)
        features = [self.features]
        if self.triple.startswith("x86"):
            features.append("+prefer-no-gather")  # Tables are read faster one lane at a time.
        return target.create_target_machine(
            self.cpu, ",".join(filter(None, features)), opt=2, jit=True
        )


@functools.cache
def host() -> Target:
    """This processor."""
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # Some systems do not tell; the CPU's name then implies its features.
        features = ""
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def _registers(program: Program, target: Target) -> int:
    """How many registers make a vector, so that one's latency hides behind another's work."""
    chains: dict[Node, int] = {}
    for node in ancestors(program.step):
        if node.length:
            return 2
        if node.level == PER_STEP:
            longest = max((chains.get(arg, 0) for arg in node.args), default=0)
            chains[node] = longest + _LATENCY.get(node.op, 1)
    if program.is_running.op == "constant":  # There are no steps.
        return 2
    ratio = max(chains.values()) / len(chains)
    if target.lanes < 8:
        return 1 if ratio < _BUSY_AVX2 else 2
    # So many lanes idle at a refill that four registers pay only while waiting for tables.
    if ratio > _IDLE and len(chains) < _SPILLING and any(node.op == "look_up" for node in chains):
        return 4
    return 1 if ratio < _BUSY else 2


def write(program: Program, target: Target) -> RowBuilder:
    """The program's function, in the builder that wrote it."""
    builder = schedule.build(program, _registers(program, target) * target.lanes, target.sums)
    builder.module.triple = target.triple
    return builder


def assemble(builder: RowBuilder, context: Any = None) -> llvm.ModuleRef:
    """Its LLVM module. The graph is already simplified, so no pass is run on it."""
    return llvm.parse_assembly(str(builder.module), context or llvm.create_context())


def _close(engine: llvm.ExecutionEngine, context: Any) -> None:
    engine.close()
    context.close()


class NativeKernel:
    """A compiled program. Any number of threads may call it at once."""

    def __init__(self, program: Program, target: Target) -> None:
        context, builder = llvm.create_context(), write(program, target)
        engine = llvm.create_mcjit_compiler(assemble(builder, context), target.machine())
        # The garbage collector frees the parts of a cycle in any order, and an engine that
        # outlives its context crashes. The finalizer holds both, and closes them in turn. It
        # does not run at exit, when an abandoned thread may still be in the code.
        weakref.finalize(self, _close, engine, context).atexit = False
        engine.finalize_object()
        self._function = _SIGNATURE(engine.get_function_address("kernel"))
        self._program, self._arrays = program, builder.arrays  # The code holds their addresses.
        self._scratch = builder.taken * builder.width
        self._num_results, self._num_samples = len(program.results), len(program.samples)

    def __call__(
        self, members: Members, settings: list[float], marks: Floats | None
    ) -> dict[str, np.ndarray]:
        count, num_marks = len(members), 0 if marks is None else len(marks)
        results = np.empty((self._num_results, count))
        samples = np.empty((self._num_samples, count, num_marks))
        handover = np.empty((len(self._program.handover), count))
        scratch = np.zeros(self._scratch + _ALIGNMENT // 8)
        arguments = (
            count,
            np.concatenate([members.base, settings]),
            len(members.varying),
            np.array(members.varying, dtype=np.int64),
            np.ascontiguousarray(members.columns, dtype=np.float64),
            results,
            num_marks,
            np.append(() if marks is None else marks, np.nan),
            samples,
            handover,
            scratch[-scratch.ctypes.data % _ALIGNMENT // 8 :],
            members.stop,
        )
        self._function(*(x if isinstance(x, int) else x.ctypes.data for x in arguments))
        members.check_stop()
        return self._program.named(results, samples, handover)
