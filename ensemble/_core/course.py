"""A model's derivatives and the triggers of its events, with their switches in one place."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ensemble._core.types import Array
from ensemble._tracing.exposure import Exposure, Moves
from ensemble._tracing.frozen import Frozen, Value
from ensemble._tracing.host import on_host
from ensemble._tracing.instants import parts_of
from ensemble._tracing.rewrites import (
    with_gaps_shown,
    with_one_search,
    with_peaks_marked,
    without_sign_bits,
)
from ensemble._tracing.scalars.translate import always_zero
from ensemble._tracing.switches import Switches


class Moment(NamedTuple):
    """Where a member is. Time is counted from t0, so that a large t0 costs no accuracy."""

    t: Array
    elapsed: Array
    t0: Array
    y: Array
    p: Array

    @classmethod
    def at(cls, t0: Any, elapsed: Any, y: Array, p: Array) -> "Moment":
        """The point `elapsed` after t0."""
        return cls(t0 + elapsed, elapsed, t0, y, p)


def exposure_for(point: list[Value], is_still: np.ndarray) -> Exposure:
    """The start of a function of a `Moment`. Only events change the states that are still."""
    t, elapsed, _, y, _ = point
    with_states = Moves.WITH_STATE | Moves.CURVED | (Moves.NOT if is_still.all() else Moves.FLOWING)
    return Exposure({t: Moves.WITH_TIME, elapsed: Moves.WITH_TIME, y: with_states}, {y: is_still})


@functools.lru_cache(maxsize=128)
def still_states(rates: Frozen) -> np.ndarray:
    """Which states have a derivative that is identically 0, as a flag or a counter has."""
    return always_zero(rates.without_rules())


def _prepared(function: Frozen) -> Frozen:
    return with_peaks_marked(without_sign_bits(with_gaps_shown(function)))


class Course:
    """`rates` is a function of (t, y, p), and each trigger one of a `Moment`.

    A trigger is a whole number that rises when its event is due. The switches of a `watched`
    function of (t, y, p) are located too, though they do not act on the states.
    """

    def __init__(
        self, rates: Frozen, triggers: Sequence[Frozen], watched: Sequence[Frozen] = ()
    ) -> None:
        t, y, p = rates.inputs
        elapsed, t0 = (Value((), np.dtype(np.float64)) for _ in range(2))
        point = [t, elapsed, t0, y, p]
        #: Which states only events change.
        self.is_still = still_states(rates) if triggers else np.zeros(y.shape, bool)
        #: Whether a trigger can be NaN, for want of a forcing's data.
        self.may_lack_data = any(with_gaps_shown(x) != x for x in triggers)
        triggers = with_one_search(list(map(_prepared, triggers)))
        exposure = exposure_for(point, self.is_still)
        with on_host():
            # The events' switches come first, so that they are handled in the order given.
            counts = [exposure.splice(x, point, parts_of(x))[0] for x in triggers]
            (slopes,) = exposure.splice(_prepared(rates), [t, y, p])
            others = [exposure.splice(_prepared(x), [t, y, p])[0] for x in watched]
            self.switches = Switches(exposure, point, [slopes, *counts, *others])
        #: Whether anything depends on time in a way that could hide a narrow, smooth pulse.
        self.is_sharp = Moves.SHARPLY in exposure.of(*exposure.moves)
        #: Whether the derivatives come from Python code whose slope is unknown.
        self.is_blind = Moves.BLINDLY in exposure.of(slopes)
        #: The operations whose switches cannot be located.
        self.unseen = sorted(exposure.unseen)
        self._num_events = len(triggers)
        #: For each event whose condition may hold for an instant alone, its switches of time.
        self.clocks = self._clocks(triggers)
        # Each is traced once, however many stages of a step use it.
        self.rates, self.levels = jax.jit(self._rates), jax.jit(self.switches.levels)
        self.quantities, self.triggers = jax.jit(self.switches.quantities), jax.jit(self._triggers)

    @property
    def can_slide(self) -> np.ndarray:
        """For each mode, whether an orbit could be caught on its surface."""
        return self.switches.by_state & self.switches.is_jump & self.switches.is_acting

    @property
    def is_only_watched(self) -> np.ndarray:
        """For each mode, whether neither the derivatives nor an event depend on it."""
        return ~self.switches.deciding(range(1 + self._num_events))

    @property
    def is_watched(self) -> np.ndarray:
        """For each mode, whether the first watched function depends on it."""
        return self.switches.deciding([1 + self._num_events])

    def _clocks(self, triggers: Sequence[Frozen]) -> dict[int, np.ndarray]:
        """It takes two switches to open and close a window, and a closed boundary or a negation."""
        switches, clocks = self.switches, {}
        for i, trigger in enumerate(triggers):
            if len(parts_of(trigger)) == 1:  # It counts times, and has no condition.
                continue
            own = np.flatnonzero(switches.deciding([1 + i]) & switches.is_timed)
            is_negated = any(step.name == "not" for step in trigger.steps)
            if len(own) > 1 and (is_negated or switches.is_closed[own].any()):
                clocks[i] = own
        return clocks

    def at_instant(self, point: Moment, width: Array, kept: Array, modes: Array) -> list[Array]:
        """The triggers of `clocks`, with their switches within `width` of now exactly at now."""
        sides = [point._replace(t=point.t + x, elapsed=point.elapsed + x) for x in (-width, width)]
        return self.switches.at_instant(
            [1 + i for i in self.clocks], sides[0], sides[1], kept, modes
        )

    def _rates(self, point: Moment, modes: Array) -> Array:
        return self.switches.held([0], point, modes)[0]

    def _triggers(self, point: Moment, modes: Array) -> Array:
        counts = self.switches.held(range(1, 1 + self._num_events), point, modes)
        return jnp.stack(counts) if counts else jnp.zeros(0)

    def watched(self, point: Moment, modes: Array) -> Array:
        """The first of those functions."""
        return self.switches.held([1 + self._num_events], point, modes)[0]
