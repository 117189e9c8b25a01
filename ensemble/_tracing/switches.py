"""A function with its switches held, so that it is smooth; and how near each is to flipping.

All the modes are one vector of floats. Each switch has one or two *levels*: smooth numbers that
are positive while its mode is the right one. What a mode picks from a constant table is held among
the modes too, so that it is read once and not in every step.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ensemble._tracing import switch_rules
from ensemble._tracing.derivatives import guarded
from ensemble._tracing.exposure import Exposure, Moves
from ensemble._tracing.frozen import Frozen, Step, Value
from ensemble._tracing.rounding import term_sizes

_SWITCHES = "switch", "search"


class Switches:
    """The switches of the function that `exposure` has built. `args` are its arguments."""

    def __init__(
        self, exposure: Exposure, inputs: Sequence[Value], outputs: Sequence[Value]
    ) -> None:
        used = (x for step in Frozen(inputs, exposure.steps, outputs).steps for x in step.outputs)
        self._edges = {x: exposure.edges[x] for x in used if x in exposure.edges}
        whole = Frozen(inputs, exposure.steps, [*outputs, *itertools.chain(*self._edges.values())])
        self._steps = _held_steps(whole, exposure)
        modes = [step.outputs[0] for step in self._steps]
        ends = np.cumsum([0, *(mode.size for mode in modes)])
        self._places = dict(zip(modes, map(slice, ends, ends[1:])))
        smooth = [step for step in whole.steps if self._places.keys().isdisjoint(step.outputs)]
        self._decide = Frozen(inputs, whole.steps, modes)
        self._held = Frozen([*inputs, *modes], smooth, outputs)
        self._quantities = Frozen(
            [*inputs, *modes],
            smooth,
            (x.inputs[0] if x.name in _SWITCHES else x.outputs[0] for x in self._steps),
        )

        def each_mode(flags: Any) -> np.ndarray:
            return np.repeat(np.array(list(flags), bool), np.diff(ends))

        moves = [exposure.of(*step.inputs) for step in self._steps]
        acting = {x for step in whole.only(0).steps for x in step.outputs}
        #: The number of modes.
        self.count = int(ends[-1])
        #: For each mode: whether states move it, whether its time is known in advance,
        self.by_state = each_mode(Moves.WITH_STATE in x for x in moves)
        self.is_timed = each_mode(x == Moves.WITH_TIME for x in moves)
        #: whether it makes the results jump, and whether it acts on the first of them.
        self.is_jump = each_mode(mode in exposure.jumps for mode in modes)
        self.is_acting = each_mode(mode in acting for mode in modes)
        #: For each level, the position of its mode.
        owners = (np.r_[at] for x, at in zip(self._steps, self._places.values()) for _ in _sides(x))
        self.owner = np.concatenate([np.zeros(0, int), *owners])

    def decide(self, args: Sequence, kept: Any = None, modes: Any = None) -> jax.Array:
        """The modes at a point. Those that are marked `kept` stay as in `modes`."""

        def apply(step: Step, *inputs: Any) -> list:
            results, at = step(*inputs), self._places.get(step.outputs[0]) if step.outputs else None
            if kept is None or at is None:
                return results
            old = modes[at].astype(results[0].dtype)
            return [jnp.where(kept[at], old, results[0].ravel()).reshape(results[0].shape)]

        return _joined(self._decide(*args, apply=apply))

    def held(self, positions: Sequence[int], args: Sequence, modes: jax.Array) -> list[jax.Array]:
        """Some of the function's results, for the given modes."""
        chosen = self._held.only(*positions)
        return guarded(chosen, *args, *self._apart(modes, chosen))

    def quantities(self, args: Sequence, modes: jax.Array) -> jax.Array:
        """What each mode depends on. A mode rises with its quantity."""
        # It moves even where the user has stopped its gradient.
        apart = self._apart(modes, self._quantities)
        return _joined(guarded(self._quantities, *args, *apart, ignores_stops=True))

    def levels(self, args: Sequence, modes: jax.Array) -> jax.Array:
        """Every level."""
        quantities, levels = self.quantities(args, modes), []
        # Neighbouring comparisons are taken as one vector, which XLA compiles far more quickly.
        for is_comparison, run in itertools.groupby(self._steps, lambda x: len(_sides(x)) == 1):
            steps = list(run)
            if is_comparison:
                first, last = (self._places[steps[i].outputs[0]] for i in (0, -1))
                q, mode = quantities[first.start : last.stop], modes[first.start : last.stop]
                q = jnp.where(q != q, -jnp.inf, q)  # A comparison with NaN is false.
                levels.append(jnp.where(mode > 0, q, -q))
                continue
            for step in filter(_sides, steps):
                q = quantities[self._places[step.outputs[0]]]
                low, high = self._bounds(step, modes)
                levels += [q - low, high - q]
        return _joined(levels)

    def _bounds(self, step: Step, modes: jax.Array) -> Sequence[jax.Array]:
        """The quantities between which the mode of a switch with two levels holds."""
        (mode,) = step.outputs
        if step.name == "search":
            return [modes[self._places[x]] for x in self._edges[mode]]
        return switch_rules.KINDS[step.params["kind"]][1](modes[self._places[mode]])  # type: ignore[misc]

    def sizes(self, args: Sequence, modes: jax.Array) -> jax.Array:
        """For each level, the size of the terms that cancel in it, and so of its rounding."""
        apart = self._apart(modes, self._quantities)
        sizes = _joined(term_sizes(self._quantities, *args, *apart))[self.owner]
        return jnp.where(jnp.isfinite(sizes), sizes, 0.0)

    def _apart(self, modes: jax.Array, reader: Frozen) -> list[Any]:
        """Each switch's mode as an array of its own; zeros for those that `reader` ignores."""
        read = {*reader.outputs, *(x for step in reader.steps for x in step.inputs)}
        return [
            modes[at].reshape(x.shape).astype(x.dtype) if x in read else np.zeros(x.shape, x.dtype)
            for x, at in self._places.items()
        ]


def _held_steps(whole: Frozen, exposure: Exposure) -> list[Step]:
    """The switches, and the reads from constant tables that they alone decide."""
    held, decided = [], set[Value]()
    edges = set(itertools.chain(*exposure.edges.values()))
    for step in whole.steps:
        is_switch = step.name in _SWITCHES and exposure.of(*step.inputs)
        is_decided = not decided.isdisjoint(step.inputs) and not exposure.of(*step.inputs)
        is_read = step.name in ("gather", "dynamic_slice") and step.inputs[0].constant is not None
        decided.update(step.outputs if is_switch or is_decided else ())
        is_edge = not edges.isdisjoint(step.outputs)
        if is_switch or is_edge or (is_decided and is_read and step.outputs[0].size == 1):
            held.append(step)
    return held


def _sides(step: Step) -> range:
    kind = step.params.get("kind") if step.name in _SWITCHES else "tie"
    return range(0 if kind == "tie" else 1 if kind in ("above", "reached") else 2)


def _joined(arrays: Sequence[jax.Array]) -> jax.Array:
    return jnp.concatenate([np.zeros(0), *(x.astype(jnp.float64).ravel() for x in arrays)])
