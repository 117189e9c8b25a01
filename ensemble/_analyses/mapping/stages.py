"""A frozen function cut at its calls of `solve`, so that those can run on the fused kernel."""

import dataclasses
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ensemble._analyses.mapping.failures import SOLVED, with_statuses
from ensemble._analyses.solve import Solver
from ensemble._backends.choice import GENERAL, run_loop
from ensemble._backends.protocol import Backend, Signature
from ensemble._core.loop import Given, Loop, Members
from ensemble._core.types import Array, Floats
from ensemble._methods.integration.block import Integration
from ensemble._tracing.frozen import Frozen, Step, Value
from ensemble._tracing.host import on_host

#: A stage that reads more numbers than this is not worth writing out as scalars.
_MOST_SCALARS = 256


@dataclasses.dataclass(frozen=True)
class Arithmetic(Loop):
    """Arithmetic on a member's vector, which holds the function's inputs one after another."""

    frozen: Frozen
    adds_statuses: bool = False

    def finish(self, given: Given, state: tuple) -> dict[str, Array]:
        parts = jnp.split(given.values, np.cumsum([x.size for x in self.frozen.inputs])[:-1])
        inputs = (part.reshape(x.shape) for part, x in zip(parts, self.frozen.inputs))
        if self.adds_statuses:
            results = list(itertools.chain(*with_statuses(self.frozen, *inputs)))
        else:
            results = self.frozen(*inputs)
        return {str(i): x for i, x in enumerate(results)}

    def run(self, members: Members, rows: Floats, backend: Backend) -> list[np.ndarray]:
        """Each output, with members along its last axis."""
        given = Members(np.zeros(len(rows)), tuple(range(len(rows))), rows, members.stop)
        results = run_loop(self, given, (), backend if len(rows) <= _MOST_SCALARS else GENERAL)
        return [results[str(i)] for i in range(len(results))]


class _Solve(NamedTuple):
    """One call: what gives its member, and how that is integrated."""

    member: Arithmetic
    integration: Integration
    num_parts: int  # The states, and each of their derivatives.


class Staged:
    """Of a function of one vector. Each stage takes that, and the results of the solves before it.

    A solve within a loop or a `vmap`, or whose times vary, stays where it is and runs on XLA.
    """

    def __init__(self, frozen: Frozen) -> None:
        inputs, steps = list(frozen.inputs), list[Step]()
        self._solves: list[_Solve] = []
        for step in frozen.steps:
            solver = step.params.get("fn")
            times = (
                _constant(Frozen(inputs, steps, step.inputs[:1]))
                if isinstance(solver, Solver)
                else None
            )
            if times is None or solver is None or solver.with_time or solver.is_scaled:
                steps.append(step)
                continue
            member = Arithmetic(Frozen(inputs, steps, step.inputs[1:]))
            self._solves.append(_Solve(member, solver.integration(times), len(step.outputs) - 1))
            done = [Value(x.shape, x.dtype) for x in step.outputs]
            inputs += done
            # Its arguments stay, as they may rest on a failure.
            steps.append(Step(SOLVED, {"count": len(done)}, (*done, *step.inputs), step.outputs))
        self._last = Arithmetic(Frozen(inputs, steps, frozen.outputs), adds_statuses=True)

    def signature(self, backend: Backend) -> Signature:
        """Of the first solve, or else of the function itself."""
        if self._solves:
            return self._solves[0].integration.signature(backend)
        return Signature.of(self._last, self._last.frozen.inputs[0].size)

    @property
    def size(self) -> int:
        """The numbers that a member holds between the stages."""
        return sum(x.size for x in self._last.frozen.inputs)

    def run(self, members: Members, backend: Backend) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The outputs; and for each, the status of the failed solve that it rests on."""
        rows = members.dense()
        for solve in self._solves:
            values = np.array(solve.member.run(members, rows, backend), float)
            given = Members(np.zeros(len(values)), tuple(range(len(values))), values, members.stop)
            results, n = (
                solve.integration.run(given, backend),
                len(solve.integration.system.equations.states),
            )
            found = results.get("samples", results["final"])[: solve.num_parts * n]
            # To (part, time, state, member), which is the order of the call's results.
            found = found.reshape(solve.num_parts, n, len(members), -1).transpose(0, 3, 1, 2)
            rows = np.vstack([rows, results["status"], found.reshape(-1, len(members))])
        last = self._last.run(members, rows, backend)
        return last[: len(last) // 2], last[len(last) // 2 :]


def _constant(frozen: Frozen) -> Floats | None:
    """The function's one output, if it is the same for every member."""
    if any(map(frozen.uses, range(len(frozen.inputs)))):
        return None
    with on_host():
        return np.asarray(frozen(*[None] * len(frozen.inputs))[0])
