"""A `Loop` as one graph of scalars."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from ensemble._backends.protocol import Signature
from ensemble._core.loop import Given, Loop
from ensemble._core.types import Floats
from ensemble._tracing.host import on_host
from ensemble._tracing.scalars.bundles import bundled
from ensemble._tracing.scalars.graph import (
    PER_MEMBER,
    PER_STEP,
    Graph,
    Node,
    UnsupportedError,
    ancestors,
    select,
)
from ensemble._tracing.scalars.scalar_rules import convert
from ensemble._tracing.scalars.translate import Symbolic, call, flat_nodes


@dataclasses.dataclass(eq=False)
class Program:
    """Variables, and expressions of them for each part of a loop."""

    inputs: list[Node]  # Variables: the member's values, then the settings.
    state: list[Node]  # Variables, of which some may be bundles.
    active: Node  # A variable: whether this lane takes part in a start, step or review.
    mark: Node  # A variable.
    start: list[Node]
    is_running: Node
    step: list[Node]
    is_paused: Node
    review: list[Node]
    results: list[Node]  # As floats.
    result_types: dict[str, Any]
    is_handed_over: Node
    handover: list[Node]
    reached: Node | None
    samples: list[Node]

    @property
    def size(self) -> int:
        """The number of operations, on which compile time depends."""
        return len(self.active.graph.nodes)

    @property
    def step_work(self) -> int:
        """About how many instructions a step takes."""
        return work(x for x in ancestors(self.step) if x.level == PER_STEP)

    @property
    def sample_work(self) -> int:
        """About how many instructions the samples at one mark take, with their writing."""
        stepped = dict.fromkeys(ancestors(self.step))
        return work(ancestors(self.samples, known=stepped)) + len(self.samples)

    def fixed_in_steps(self) -> list[Node]:
        """All that a step needs but does not change."""
        hot = ancestors([*self.step, self.is_running, *self.samples])
        fixed = (arg for node in hot if node.level == PER_STEP for arg in node.args)
        return [x for x in fixed if x.level < PER_STEP and x.op != "column"]

    def shared_by_samples(self) -> list[Node]:
        """All that the samples within a step need, and that is the same for each of them."""
        marked, needed = {self.mark}, ancestors(self.samples)
        marked.update(node for node in needed if not marked.isdisjoint(node.args))
        shared = (arg for node in needed if node in marked for arg in node.args)
        return [x for x in shared if x not in marked and x.op != "column"]

    def named(self, results: Floats, samples: Floats, handover: Floats) -> dict[str, np.ndarray]:
        """What a `Kernel` returns, from arrays with a row for each node."""
        named: dict[str, np.ndarray] = {} if self.reached is None else {"samples": samples}
        named |= {"handover": handover} if self.handover else {}
        row = 0
        for name, aval in self.result_types.items():
            rows = results[row : row + math.prod(aval.shape)]
            named[name] = rows.reshape(*aval.shape, rows.shape[1]).astype(aval.dtype, copy=False)
            row += len(rows)
        return named


def work(nodes: Iterable[Node]) -> int:
    """About how many instructions the nodes take."""
    return sum((x.length or 1) * (x.args[0].length if x.op == "product" else 1) for x in nodes)


def refusal(signature: Signature) -> str | None:
    """Why the loop has no program, if it has none."""
    program = program_for(signature)
    return program if isinstance(program, str) else None


def program_for(signature: Signature) -> Program | str:
    """The loop's program, which is made only once; or why it has none."""
    loop, size, settings, num_marks = signature
    return loop.obstacle or _program(loop, size, settings, num_marks > 0)


@functools.lru_cache(maxsize=128)
def _program(loop: Loop, size: int, settings: Any, is_sampled: bool) -> Program | str:
    try:
        return trace(loop, size, settings, is_sampled)
    except UnsupportedError as error:
        return f"the fused kernel cannot compile {error}"


def trace(loop: Loop, size: int, settings: Any, is_sampled: bool) -> Program:
    """Translate `loop` for members of `size` values and settings of the given tree structure.

    Raises:
        UnsupportedError: naming the operation that has no translation.
    """
    graph = Graph(loop.zero_absorbs, has_loops=True)

    def floats(shape: tuple, level: int) -> Symbolic:
        return Symbolic.unknown(graph, jax.ShapeDtypeStruct(shape, np.float64), level)

    def parts(tree: Any) -> list[Node]:
        leaves = ((x.nodes, x.aval.shape == (loop.looped_length,)) for x in jax.tree.leaves(tree))
        return [node for x, is_long in leaves for node in ([bundled(x)] if is_long else x.flat)]

    def masked(changed: Any) -> list[Node]:
        pairs = zip(parts(changed), parts(state), strict=True)
        return [select(active, new, old) for new, old in pairs]

    with on_host():
        leaves = [floats((), PER_MEMBER) for _ in range(settings.num_leaves)]
        given = Given(floats((size,), PER_MEMBER), settings.unflatten(leaves))  # type: ignore[arg-type]
        start = call(graph, loop.start, given)
        state = jax.tree.map(
            lambda x: Symbolic.unknown(graph, x.aval, PER_STEP, loop.looped_length), start
        )
        active, mark = graph.variable("b", PER_STEP), floats((), PER_STEP)
        stepped, segment = call(graph, loop.step, given, state)
        results = call(graph, loop.finish, given, state)
        handover = results.pop("handover", None)
        return Program(
            inputs=flat_nodes(given),
            state=parts(state),
            active=active,
            mark=mark.nodes.item(),
            start=masked(start),
            is_running=call(graph, loop.is_running, given, state).nodes.item(),
            step=masked(stepped),
            is_paused=call(graph, loop.is_paused, given, state).nodes.item(),
            review=masked(call(graph, loop.review, given, state)),
            results=[convert(node, "f") for node in flat_nodes(results)],
            result_types={name: results[name].aval for name in sorted(results)},
            is_handed_over=call(graph, loop.is_handed_over, given, state).nodes.item(),
            handover=[convert(node, "f") for node in flat_nodes(handover)],
            reached=call(graph, loop.reached, segment).nodes.item() if is_sampled else None,
            samples=flat_nodes(call(graph, loop.sample, given, segment, mark))
            if is_sampled
            else [],
        )
