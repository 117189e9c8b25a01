"""Noticing that a member would do better with the other kind of method.

A check costs about a step, so it is made only for a member with many steps ahead of it: at
growing intervals, and at once if its step collapses.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ensemble._core.types import Array, VectorField
from ensemble._methods.selects import larger, most, smaller

#: The steps before a first check, and the most between two.
_SOONEST, _LATEST = 16.0, 512.0
#: A step that has shrunk by this factor since the last check calls for another.
_COLLAPSE = 32
#: A member is stiff if its step times the Jacobian's spectral radius exceeds the first number,
#: and yet no state moves by more than the second share of that.
_STIFF, _SLOW = 1.0, 0.1
#: Below this product an explicit method is stable with the same step, at a third of the cost.
_MILD = 3.0
#: A mode is faint if the states move by less than this share of it.
_FAINT = 1e-2
#: The implicit method checks this often, and hands back after so many mild findings in a row. The
#: fast phase of a relaxation oscillation is shorter.
_IMPLICIT_INTERVAL, _MILD_STREAK = 64.0, 3
#: A member that is handed back stays for half of its steps so far, within these bounds.
_SHORTEST_STAY, _LONGEST_STAY = 64.0, 1024.0
#: A relative change that is small, and yet far above rounding error.
_NUDGE = 1e-7


class Stiffness(NamedTuple):
    """How a step compares with the fastest mode, and with the states' own motion."""

    radius: Array  # The step times the Jacobian's spectral radius.
    motion: Array  # The largest relative change of a state in it.

    @property
    def is_stiff(self) -> Array:
        """Whether stability limits an explicit step, and not accuracy."""
        return (self.radius > _STIFF) & (self.motion < _SLOW * self.radius)


class Watch(NamedTuple):
    """When to look again."""

    due: Array  # The step count,
    alarm: Array  # or a step below this.
    tally: Array  # The last interval; under the implicit method, the mild findings in a row.

    def is_due(self, steps: Array, h: Array) -> Array:
        """Whether it is time for a check."""
        return (steps >= self.due) | (h < self.alarm)


def first_watch(is_implicit: bool, steps: Array, h: Array) -> Watch:
    """For a member that begins with a method after so many steps."""
    zero = jnp.zeros(())
    if is_implicit:
        return Watch(steps + _IMPLICIT_INTERVAL, zero, zero)
    stay = jnp.where(steps > 0, smaller(larger(steps / 2, _SHORTEST_STAY), _LONGEST_STAY), _SOONEST)
    return Watch(steps + stay, jnp.where(steps > 0, h / _COLLAPSE, 0.0), zero + _SOONEST)


def checked(
    is_implicit: bool, watch: Watch, steps: Array, h: Array, found: Stiffness, is_limited: Array
) -> tuple[Watch, Array]:
    """The watch after a check, and whether to change method.

    An implicit step `is_limited` if a growing mode holds it back.
    """
    if is_implicit:
        # While that mode is faint, an explicit method's errors would outweigh it, and then grow.
        is_faint = is_limited & (found.motion < _FAINT * found.radius)
        tally = jnp.where((found.radius < _MILD) & ~is_faint, watch.tally + 1, 0.0)
        return Watch(steps + _IMPLICIT_INTERVAL, watch.alarm, tally), tally >= _MILD_STREAK
    interval = jnp.where(h < watch.alarm, _SOONEST, smaller(1.5 * watch.tally, _LATEST))
    return Watch(steps + interval, h / _COLLAPSE, interval), found.is_stiff


def measure(
    f: VectorField, t: Array, h: Array, z: Array, slope: Array, scale: Array, n: int
) -> Stiffness:
    """By power iteration."""
    is_state = np.arange(len(z)) < n
    nudge = jnp.where(is_state, _NUDGE * (jnp.abs(z) + h * jnp.abs(slope)), 0.0)

    def power_iteration(direction: Array, _: None) -> tuple[Array, Array]:
        change = h * (f(t, z + nudge * direction) - slope)
        image = jnp.where(nudge > 0, change / nudge, 0.0)
        growth = jnp.sqrt(jnp.sum(image**2))
        return jnp.where(growth > 0, image / growth, 0.0), growth

    first = jnp.asarray([0.6 * (-0.7) ** (i % 3) for i in range(len(z))])
    growths = jax.lax.scan(power_iteration, first, length=3)[1]
    radius = jnp.sqrt(growths[1] * growths[2])
    motion = most(jnp.where(is_state, h * jnp.abs(slope) / scale, 0.0))
    return Stiffness(radius, motion)
