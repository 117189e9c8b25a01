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
        self._whole, self._decide = whole, Frozen(inputs, whole.steps, modes)
        self._at_zero = Frozen(inputs, whole.steps, (x for x in modes if x in exposure.at_zero))
        self._held = Frozen([*inputs, *modes], smooth, outputs)
        self._quantities = Frozen(
            [*inputs, *modes],
            smooth,
            (x.inputs[0] if x.name in _SWITCHES else x.outputs[0] for x in self._steps),
        )

        def each_mode(flags: Any) -> np.ndarray:
            return np.repeat(np.array(list(flags), bool), np.diff(ends))

        moves = [exposure.of(*step.inputs) for step in self._steps]
        self._timed = {mode for mode, x in zip(modes, moves) if x == Moves.WITH_TIME}
        #: The number of modes.
        self.count = int(ends[-1])
        #: For each mode: whether states move it, whether its time is known in advance,
        self.by_state = each_mode(
            Moves.WITH_STATE in x and (x.drifts or bool(_sides(step)))
            for step, x in zip(self._steps, moves)
        )
        self.is_timed = each_mode(x == Moves.WITH_TIME for x in moves)
        #: whether it makes the results jump, and whether it acts on the first of them.
        self.is_jump = each_mode(mode in exposure.jumps for mode in modes)
        self.is_acting = self.deciding([0])
        #: Whether it is a comparison, and whether it can take a value at its boundary alone.
        self.is_comparison = each_mode(len(_sides(step)) == 1 for step in self._steps)
        self.is_closed = each_mode(x.params.get("kind") in ("reached", "ceil") for x in self._steps)
        #: Whether any comparison may be met by a population at 0.
        self.may_meet_zero = bool(self._at_zero.outputs)
        #: For each level, the position of its mode.
        owners = (np.r_[at] for x, at in zip(self._steps, self._places.values()) for _ in _sides(x))
        self.owner = np.concatenate([np.zeros(0, int), *owners])

    def deciding(self, positions: Sequence[int]) -> np.ndarray:
        """Which modes some of the function's results depend on."""
        flags = np.zeros(self.count, bool)
        for step in self._whole.only(*positions).steps:
            for result in self._places.keys() & step.outputs:
                flags[self._places[result]] = True
        return flags

    def decide(
        self, args: Sequence, kept: Any = None, modes: Any = None, lowered: Sequence | None = None
    ) -> jax.Array:
        """The modes at a point. Those that are marked `kept` stay as in `modes`.

        Comparisons that a population may meet at 0 are decided at the point `lowered`.
        """
        known: dict[Value, jax.Array] = {}

        def apply(step: Step, *inputs: Any) -> list:
            if not known.keys().isdisjoint(step.outputs):
                return [known[step.outputs[0]]]
            results, at = step(*inputs), self._places.get(step.outputs[0]) if step.outputs else None
            if kept is None or at is None:
                return results
            old = modes[at].astype(results[0].dtype)
            return [jnp.where(kept[at], old, results[0].ravel()).reshape(results[0].shape)]

        if lowered is not None:
            known.update(zip(self._at_zero.outputs, self._at_zero(*lowered, apply=apply)))
        return _joined(self._decide(*args, apply=apply))

    def at_instant(
        self, positions: Sequence[int], before: Sequence, after: Sequence, kept: Any, modes: Any
    ) -> list[jax.Array]:
        """Some results at the instant between two points that differ in time alone.

        A switch of time that flips between them is taken to be exactly on its boundary. Any other,
        and those that are marked `kept`, are as in `modes`.
        """
        return self._at_instant(self._whole.only(*positions), before, after, kept, modes)

    def modes_at_instant(self, before: Sequence, after: Sequence) -> jax.Array:
        """The modes at such an instant. Those that are not of time alone are as after it."""
        none = np.zeros(self.count, bool)
        return _joined(self._at_instant(self._decide, before, after, none, self.decide(after)))

    def _at_instant(
        self, function: Frozen, before: Sequence, after: Sequence, kept: Any, modes: Any
    ) -> list[jax.Array]:
        def apply(step: Step, pairs: list) -> list:
            early, late = (step(*(pair[i] for pair in pairs)) for i in (0, 1))
            if step.name not in _SWITCHES or step.outputs[0] not in self._places:
                return list(zip(early, late))
            (result,), at = step.outputs, self._places[step.outputs[0]]
            mode = modes[at].reshape(result.shape).astype(result.dtype)
            if result in self._timed:
                if _sides(step):
                    exact = switch_rules.on_boundary(step, early[0], late[0])
                else:
                    exact = jnp.sign(pairs[0][0]) * jnp.sign(pairs[0][1]) <= 0
                mode = jnp.where(kept[at].reshape(result.shape), mode, exact.astype(result.dtype))
            return [(mode, mode)]

        points = list(zip(before, after))
        results = function.without_rules().run(points, apply, lambda x: (x.constant, x.constant))
        return [late for _, late in results]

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
