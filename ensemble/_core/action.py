"""What an event does, with its tests of time decided for the very instant of the event.

That instant is known only up to rounding, so `t <= 5` at 5 would otherwise be a matter of luck.
"""

import functools

import numpy as np

from ensemble._core.types import Array
from ensemble._tracing.derivatives import guarded
from ensemble._tracing.exposure import Exposure, Moves
from ensemble._tracing.frozen import Frozen, Value
from ensemble._tracing.host import on_host
from ensemble._tracing.rewrites import with_gaps_shown
from ensemble._tracing.switches import Switches


class Action:
    """A function of (t, y, p) that gives the states afterwards."""

    def __init__(self, function: Frozen) -> None:
        self._function = with_gaps_shown(function, is_time_checked=False)
        inputs = list(self._function.inputs)
        self._switches: Switches | None = None
        if any(inputs[0] in step.inputs for step in self._function.steps):
            exposure, results = _exposed(self._function)
            with on_host():
                self._switches = Switches(exposure, inputs, results)

    def __call__(self, t: Array, y: Array, p: Array, width: Array) -> Array:
        """A switch of time that is within `width` of t is taken to be exactly at t."""
        switches, now = self._switches, (t, y, p)
        if switches is None or not np.any(switches.is_timed):
            return guarded(self._function, *now)[0]
        modes = switches.modes_at_instant((t - width, y, p), (t + width, y, p))
        return switches.held([0], now, switches.decide(now, switches.is_timed, modes))[0]


@functools.lru_cache(maxsize=1024)
def action_of(function: Frozen) -> Action:
    """It is prepared once for an event."""
    return Action(function)


def exact_tests(function: Frozen) -> set[Value]:
    """An action's test for an exact time is decided rightly if its result is among these."""
    return _exposed(function)[0].linear_in_time


def _exposed(function: Frozen) -> tuple[Exposure, list[Value]]:
    t, y, _ = function.inputs
    exposure = Exposure({t: Moves.WITH_TIME, y: Moves.WITH_STATE | Moves.FLOWING}, {})
    every = {x for step in function.steps for x in step.outputs}
    with on_host():
        return exposure, exposure.splice(function, list(function.inputs), parts=every)
