"""Whether a level stays positive during a step, and if not, where it first reaches zero.

Within a step the level is taken for a quartic through its values and rates at the ends and two
values between. A polynomial lies within its Bernstein coefficients (Farouki, 2012), so if those
are positive, no window can have opened and closed unseen.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ensemble._core.types import Array
from ensemble._methods.integration.progress import TINY
from ensemble._methods.selects import larger, smaller

#: Where in a step the levels are also read. No multiple of a period fits both.
FRACTIONS = 0.31, 0.72
#: A step resolves a level if a cubic through its ends misses it by less than this share of it.
_RESOLVED = 0.05
#: The quartic term is taken to be wrong by this multiple of itself.
_DOUBT = 1.5
#: Newton steps for the crossing. Each attempt checks the result, so it need not be exact.
_NEWTON_STEPS = 2


class Levels(NamedTuple):
    """Levels at an instant."""

    level: Array
    rate: Array
    slack: Array  # How far below 0 rounding error could take each.


class Crossings(NamedTuple):
    """What a step shows of each level."""

    error: Array  # The square of how badly it is resolved; at most 1 if it is.
    is_landing: Array  # It reaches 0 at the step's end, within the reach of a straight line,
    delay: Array  # by this much later.
    is_passed: Array  # It may have reached 0 before that,
    fraction: Array  # and a step this much shorter should be tried.


def none_among(count: int) -> Crossings:
    """What a step shows of so many levels that it need not examine."""
    zeros, false = jnp.zeros(count), jnp.zeros(count, bool)
    return Crossings(zeros, is_landing=false, delay=zeros, is_passed=false, fraction=zeros + 1)


def examine(
    first: Levels, between: list[Array], last: Levels, h: Array, stride: Array, reach: Array
) -> Crossings:
    """Judge a step of length `h`, where steps would be `stride` long but for switches."""
    # A level may start below 0 by the error of an earlier landing. Only a further fall counts.
    shift = jnp.where(jnp.isfinite(first.level), larger(-first.level, 0.0), 0.0)
    g0, g1, inner = first.level + shift, last.level + shift, [g + shift for g in between]
    v0, v1, slack = h * first.rate, h * last.rate, larger(first.slack, last.slack) + TINY
    misses = [
        (g - _cubic(g0, v0, g1, v1, s)) * (1 / (4 * s * (1 - s)) ** 2)
        for g, s in zip(inner, FRACTIONS)
    ]
    miss = larger(jnp.abs(misses[0]), jnp.abs(misses[1]))
    middle = 0.5 * (g0 + g1) + (v0 - v1) * (1 / 6) + (misses[0] + misses[1]) * (4 / 3)
    coefficients = [g0, g0 + 0.25 * v0, middle, g1 - 0.25 * v1, g1]
    miss = larger(miss - slack, 0.0)
    lowest = smaller(smaller(coefficients[1], coefficients[3]), middle - _DOUBT * 8 / 3 * miss)
    # A level that is infinite, or infinitely steep, can only be bracketed.
    is_smooth = jnp.isfinite(middle)
    lowest = jnp.where(is_smooth, lowest, smaller(inner[0], inner[1]))
    is_clear = ~(lowest < -slack) & ~(g1 < -slack)

    is_leaving = (stride * last.rate < -slack) | ((last.rate < 0) & (g1 < -slack))
    is_near = jnp.abs(g1) <= 3 * slack - reach * last.rate
    is_landing = is_smooth & is_leaving & is_near & ~(lowest < -3 * slack + reach * last.rate)
    size = larger(larger(jnp.abs(g0), jnp.abs(g1)), larger(jnp.abs(inner[0]), jnp.abs(inner[1])))
    return Crossings(
        error=jnp.where(is_smooth, jnp.square(miss / (_RESOLVED * size + slack)), 0.0),
        is_landing=is_landing,
        delay=jnp.where(jnp.abs(g1) > 3 * slack, -g1 / last.rate, 0.0),
        is_passed=~is_clear & ~is_landing,
        fraction=_first_root([b + 1.5 * slack for b in coefficients]),
    )


def _cubic(g0: Array, v0: Array, g1: Array, v1: Array, s: float) -> Array:
    rise = s * s * (3 - 2 * s)
    return (1 - rise) * g0 + rise * g1 + s * (1 - s) ** 2 * v0 - s * s * (1 - s) * v1


def _first_root(b: list[Array]) -> Array:
    """Where a quartic falls through 0, from its Bernstein coefficients; a half if in doubt."""
    differences, powers = b, [b[0]]
    for binomial in 4, 6, 4, 1:
        differences = [y - x for x, y in zip(differences, differences[1:])]
        powers.append(binomial * differences[0])
    # The first guess is the root of the parabola with the same ends and the same first slope.
    curvature = b[4] - b[0] - powers[1]
    spread = jnp.sqrt(powers[1] ** 2 - 4 * curvature * b[0]) + jnp.abs(powers[1])
    is_falling = powers[1] < 0
    s = jnp.where(is_falling, 2 * b[0], spread) / jnp.where(is_falling, spread, -2 * curvature)
    for _ in range(_NEWTON_STEPS):
        value, slope = powers[4] * s + powers[3], powers[4]
        for power in powers[2::-1]:
            value, slope = value * s + power, slope * s + value
        s -= value / slope
    return jnp.where((b[4] < 0) & (slope < 0) & (s > 0) & (s < 1), s, 0.5)
