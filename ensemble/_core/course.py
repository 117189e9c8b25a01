"""A model's derivatives and the triggers of its events, with their switches in one place."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ensemble._core.types import Array
from ensemble._tracing.exposure import Exposure, Moves
from ensemble._tracing.frozen import Frozen, Value
from ensemble._tracing.host import on_host
from ensemble._tracing.schedule import with_one_search
from ensemble._tracing.switches import Switches

_FLAT_TAILED = {"exp", "exp2", "expm1", "tanh", "logistic", "erf", "erfc", "cosh", "sinh"}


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


def exposure_for(t: Value, elapsed: Value, t0: Value, y: Value, p: Value) -> Exposure:
    """The start of a function of a `Moment`."""
    return Exposure(
        {t: Moves.WITH_TIME, elapsed: Moves.WITH_TIME, y: Moves.WITH_STATE | Moves.CURVED}
    )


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
        exposure = exposure_for(*point)
        with on_host():
            triggers = with_one_search(triggers, point)
            # The events' switches come first, so that they are handled in the order given.
            counts = [x for trigger in triggers for x in exposure.splice(trigger, point)]
            (slopes,) = exposure.splice(rates, [t, y, p])
            others = [x for function in watched for x in exposure.splice(function, [t, y, p])]
            self.switches = Switches(exposure, point, [slopes, *counts, *others])
        #: Whether anything depends on time in a way that could hide a narrow, smooth pulse.
        self.is_sharp = Moves.SHARPLY in exposure.of(*exposure.moves)
        #: Whether something watched may be flat but for a narrow hump.
        self.may_hide_humps = any(
            step.name in _FLAT_TAILED and exposure.of(*step.inputs)
            for step in Frozen(point, exposure.steps, others).steps
        )
        #: Whether the derivatives come from Python code whose slope is unknown.
        self.is_blind = Moves.BLINDLY in exposure.of(slopes)
        #: The operations whose switches cannot be located.
        self.unseen = sorted(exposure.unseen)
        self._num_events = len(triggers)
        # Each is traced once, however many stages of a step use it.
        self.rates, self.levels = jax.jit(self._rates), jax.jit(self.switches.levels)
        self.quantities, self.triggers = jax.jit(self.switches.quantities), jax.jit(self._triggers)

    @property
    def can_slide(self) -> np.ndarray:
        """For each mode, whether an orbit could be caught on its surface."""
        return self.switches.by_state & self.switches.is_jump & self.switches.is_acting

    def _rates(self, point: Moment, modes: Array) -> Array:
        return self.switches.held([0], point, modes)[0]

    def _triggers(self, point: Moment, modes: Array) -> Array:
        counts = self.switches.held(range(1, 1 + self._num_events), point, modes)
        return jnp.stack(counts) if counts else jnp.zeros(0)

    def watched(self, point: Moment, modes: Array) -> Array:
        """The first of those functions."""
        return self.switches.held([1 + self._num_events], point, modes)[0]
