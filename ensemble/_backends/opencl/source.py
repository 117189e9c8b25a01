"""The kernel's control flow. A thread takes one member as far as the launch's budgets allow.

    start the member, or pick up its state from where the last launch parked it
    repeat, within the budgets: take a step and its samples, or a review
    write its results if it is done; else park it, next to the others that are not

Every array has members along its last axis, so that neighbouring threads touch neighbouring words.
"""

import collections
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ensemble._backends.opencl.statements import TYPES, Values, Writer, as_word, from_word
from ensemble._backends.program import Program
from ensemble._tracing.scalars.bundles import whole
from ensemble._tracing.scalars.graph import Node, ancestors

#: What `tally` counts: the members parked, those handed over, and the steps and the marks that
#: one thread in `SAMPLED` spent of its budgets. A review counts as a step.
TALLIES = PARKED, HANDED, STEPS, MARKS = range(4)
SAMPLED = 61
#: A parked member's state follows its number and its next mark.
_HEADER = 2

_OPENING = """\
#pragma OPENCL EXTENSION cl_khr_fp64 : enable
#pragma OPENCL FP_CONTRACT OFF
#define SCRATCH(row) scratch[(row) * count + thread]

// From (vector, mark, member), as threads write them, to (vector, member, mark). A group a member.
__kernel void turn(
    const long length, const long count, const long num_marks,
    __global const double *restrict from, __global double *restrict to) {
  const long member = get_group_id(0);
  for (long k = 0; k < length; ++k)
    for (long mark = get_local_id(0); mark < num_marks; mark += get_local_size(0))
      to[(k * count + member) * num_marks + mark] = from[(k * num_marks + mark) * count + member];
}

__kernel void run(
    const int threads, const int is_resumed, const int step_budget, const int mark_budget,
    const long count, const long num_marks,
    __global const double *restrict common,   // (inputs,)
    __global const int *restrict places,      // (inputs,) each one's row in columns, or -1
    __global const double *restrict columns,  // (varying, count)
    __global const double *restrict marks,    // (num_marks + 1,), ending in NaN
    __global const long *restrict tables,
    __global long *restrict scratch,
    __global double *restrict results,
    __global double *restrict samples,
    __global double *restrict handover,
    __global const long *restrict waiting,
    __global long *restrict parked,
    __global int *restrict tally) {
  const long thread = get_global_id(0);
  if (thread >= threads) return;
  const int member = is_resumed ? (int)waiting[thread] : (int)thread;
  int next = is_resumed ? (int)waiting[count + thread] : 0;
  int steps = 0, marks_saved = 0;
  bool is_done = false;
"""


class KernelSource(NamedTuple):
    """OpenCL C for a program, with what its arrays need."""

    text: str
    tables: np.ndarray
    scratch_rows: int
    parked_rows: int


def emit(program: Program) -> KernelSource:
    """The program as two kernels, `run` and `turn`."""
    writer = Writer(fusions(program))
    _Flow(program, writer).write()
    text = _OPENING + "\n".join(writer.lines) + "\n}\n"
    rows = _HEADER + sum(node.length or 1 for node in program.state)
    return KernelSource(text, writer.tables(), writer.taken, rows)


def fusions(program: Program) -> dict[Node, int]:
    """The sums that take in a product that nothing else uses, and which argument that is.

    Deciding it here, and not leaving it to a driver, gives every device the same last bits.
    """
    flags = program.is_running, program.is_paused, program.is_handed_over, program.reached
    parts = program.start, program.step, program.review, program.results, program.handover
    roots = [*(x for part in parts for x in part), *program.samples, *filter(None, flags)]
    nodes = ancestors(roots)
    uses = collections.Counter([*roots, *(arg for node in nodes for arg in node.args)])
    return {
        node: i
        for node in nodes
        if node.kind == "f" and node.op in ("add", "sub") and not node.length
        for i, arg in enumerate(node.args)
        if arg.op == "mul" and uses[arg] == 1 and arg.level == node.level
    }


class _Flow:
    def __init__(self, program: Program, writer: Writer) -> None:
        self.program, self.w = program, writer
        self.inputs = {node: i for i, node in enumerate(program.inputs)}

    def write(self) -> None:
        w, program = self.w, self.program
        scope = {program.active: "true"}
        for node in program.state:
            scope[node] = w.buffer(node.length) if node.length else f"v{node.number}"
            if not node.length:
                w.line(f"{TYPES[node.kind]} {scope[node]} = 0;")
        with w.block("if (is_resumed)"):
            self._unpark(scope)
        with w.block("else"):
            self._keep(self._compute(program.start, dict(scope)), scope)
        hot = dict(scope)
        self._compute(program.fixed_in_steps(), hot)
        self._loop(hot)
        with w.block(f"if (thread % {SAMPLED} == 0)"):
            w.line(f"atomic_add(tally + {STEPS}, steps);")
            w.line(f"atomic_add(tally + {MARKS}, marks_saved);")
        with w.block("if (is_done)"):
            self._finish(dict(scope))
        with w.block("else"):
            self._park(scope)

    def _compute(self, roots: Iterable[Node], scope: Values) -> list[str]:
        """As the writer's. Inputs are read where they are needed, so as not to hold registers."""
        roots = list(roots)
        for node in ancestors(roots, known=scope):
            if (i := self.inputs.get(node)) is not None:
                scope[node] = f"v{node.number}"
                own = f"columns[places[{i}] * count + member]"
                self.w.line(f"const double {scope[node]} = places[{i}] < 0 ? common[{i}] : {own};")
        return self.w.compute(roots, scope)

    def _keep(self, values: list[str], scope: Values) -> None:
        """Make these the state. Each is the one before, or a value of its own."""
        for node, value in zip(self.program.state, values):
            if value == scope[node]:
                continue
            if node.length:
                with self.w.each(node.length):
                    self.w.line(f"SCRATCH({scope[node]} + k) = SCRATCH({value} + k);")
            else:
                self.w.line(f"{scope[node]} = {value};")

    def _loop(self, outside: Values) -> None:
        # One loop for steps and reviews, or a paused thread would wait for its whole warp to stop.
        w, program, scope = self.w, self.program, dict(outside)
        with w.block("for (; steps < step_budget; ++steps)"):
            with w.block(f"if ({self._compute([program.is_running], scope)[0]})"):
                inner = dict(scope)
                stepped = self._compute(program.step, inner)
                if program.reached is not None:
                    self._sample(program.reached, inner)
                self._keep(stepped, scope)
            with w.block("else"):
                w.line(f"is_done = !{self._compute([program.is_paused], scope)[0]};")
                w.line("if (is_done) break;")
                self._keep(self._compute(program.review, scope), scope)

    def _sample(self, reached: Node, scope: Values) -> None:
        w, program = self.w, self.program
        is_due = f"marks[next] <= {self._compute([reached], scope)[0]}"
        with w.block(f"if ({is_due})"):
            scope = {**scope, program.mark: "marks[next]"}
            self._compute(program.shared_by_samples(), scope)
            with w.block(f"for (; {is_due} && marks_saved < mark_budget; ++next, ++marks_saved)"):
                place = "samples[(({}) * num_marks + next) * count + member]"
                self._deliver(program.samples, place, dict(scope))
            w.line(f"if ({is_due}) break;  // The next launch takes this step again.")

    def _deliver(self, nodes: list[Node], place: str, scope: Values) -> None:
        """Write each node to `place`, formatted with its position."""
        parts, i = [], 0
        while i < len(nodes):
            length = nodes[i].args[0].length if nodes[i].op == "element" else 0
            parts.append((i, whole(nodes[i : i + length]) or nodes[i]))
            i += parts[-1][1].length or 1
        for (i, node), value in zip(parts, self._compute((x for _, x in parts), scope)):
            if node.length:
                with self.w.each(node.length):
                    self.w.line(f"{place.format(f'{i} + k')} = {self.w.item(node, value)};")
            else:
                self.w.line(f"{place.format(i)} = {value};")

    def _finish(self, scope: Values) -> None:
        w, program = self.w, self.program
        self._deliver(program.results, "results[({}) * count + member]", scope)
        if program.samples:  # All of the array is read, although a member may stop early.
            with w.block("for (; next < num_marks; ++next)"), w.each(len(program.samples)):
                w.line("samples[(k * num_marks + next) * count + member] = 0;")
        if program.handover:
            with w.block(f"if ({self._compute([program.is_handed_over], scope)[0]})"):
                w.line(f"atomic_add(tally + {HANDED}, 1);")
                self._deliver(program.handover, "handover[({}) * count + member]", scope)

    def _rows(self) -> Iterable[tuple[Node, int]]:
        sizes = [node.length or 1 for node in self.program.state]
        return zip(self.program.state, np.cumsum([_HEADER, *sizes]).tolist())

    def _park(self, scope: Values) -> None:
        w = self.w
        w.line(f"const long slot = atomic_add(tally + {PARKED}, 1);")
        w.line("parked[slot] = member;")
        w.line("parked[count + slot] = next;")
        for node, row in self._rows():
            if node.length:
                with w.each(node.length):
                    w.line(f"parked[({row} + k) * count + slot] = SCRATCH({scope[node]} + k);")
            else:
                w.line(f"parked[{row} * count + slot] = {as_word(scope[node], node.kind)};")

    def _unpark(self, scope: Values) -> None:
        w = self.w
        for node, row in self._rows():
            if node.length:
                with w.each(node.length):
                    w.line(f"SCRATCH({scope[node]} + k) = waiting[({row} + k) * count + thread];")
            else:
                word = f"waiting[{row} * count + thread]"
                w.line(f"{scope[node]} = {from_word(word, node.kind)};")
