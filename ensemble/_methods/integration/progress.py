"""The numbers that govern an integration, the state of one, and the limits of float64."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from ensemble._core.types import Array
from ensemble._methods.integration.steppers import Trial
from ensemble._methods.integration.stiffness import Watch

EPSILON = 2.0**-52
#: A state above this is unbounded; its square is still finite.
HUGE = 1e150
#: The absolute tolerance that is always allowed. Below it float64 is about to run out.
TINY = 1e-280
#: A population that fell below this is no longer known to relative accuracy.
LOST = 1e-274
#: Below this tolerance, rounding error starts to reject steps.
TIGHTEST = 1e-13
#: Steps between reviews.
CHECKPOINT = 512


class Settings(NamedTuple):
    """What all members share. Every time but `t0` is counted from `t0`."""

    t0: Array
    span: Array
    rtol: Array
    atol: Array
    dt: Array  # The step of a fixed-step method; else the longest step allowed.
    max_steps: Array
    patience: Array  # A stiff member changes method if it would need more steps than this.


class Progress(NamedTuple):
    """How far one member has come."""

    t: Array  # Since t0.
    h: Array  # The next step to try.
    y: Array
    slope: Array
    steps: Array  # Tried so far, the rejected ones included.
    limit: Array  # The step count of the next review; 0 once the member is done.
    status: Array
    watch: Watch | None
    peak: Array | None  # The largest size so far of each component.
    lost: Array | None  # Which populations have fallen below LOST.
    rtol: Array | None  # The member's own tolerance, if it may be tighter than the shared one.
    switching: Any = None


class Segment(NamedTuple):
    """One tried step, from (t0, y0) to t1."""

    t0: Array
    t1: Array
    y0: Array
    trial: Trial
    is_accepted: Array
    reached: Array  # Up to when it gives the solution. At a switch that is not quite t1.
    is_last: Array
    switching: Any = None  # As during the step.


def shortest_step(settings: Settings, t: Array) -> Array:
    """The step below which time cannot be resolved: some dozens of its last digit."""
    return 1e-14 * jnp.abs(t) + 1e-30 * settings.span


def since(t0: Any, times: Any, xp: Any) -> Any:
    """`times - t0`, rounded so that adding t0 never falls short, as of a knot of a table."""
    elapsed = times - t0
    return xp.where(t0 + elapsed < times, elapsed * (1 + EPSILON), elapsed)


def blur(t0: Any, t: Any) -> Any:
    """The rounding error of the time that the model sees, `t` after t0."""
    return 2 * EPSILON * (abs(t0) + t)
