"""How derivatives jump at a switch or an event (the saltation matrix of Aizerman and Gantmacher).

A change in a value moves the instant of the switch by a *lag*, and for that long the changed
orbit is on the other side.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from ensemble._core.course import Moment
from ensemble._core.types import Array
from ensemble._methods.integration.systems import along_each
from ensemble._methods.switching.holding import Held, Sides, along, first_of

#: Levels whose lags agree this closely, or within this share of a step, are one surface.
_SAME, _NO_LAG = 1e-6, 1e-10


class Arrival(NamedTuple):
    """The tangents on reaching a switch."""

    lag: Array  # (tangents,)
    moved: Array  # (tangents, states): the change in the point at which it is reached.
    is_waiting: Array  # Levels that also reach 0 now, but with another lag. They go next.


def arrive(
    sides: Sides,
    held: Held,
    point: Moment,
    tangents: Array,
    changes: Array,
    landed: Array,
    earlier_lag: Array,
    stride: Array,
) -> Arrival:
    """At the `landed` levels; if there are none, still at the instant with `earlier_lag`."""
    slope = sides.rates(point, held)
    rates = along(lambda at: sides.levels(at, held), point, slope)[1]
    pushed = along_each(
        lambda y, p: sides.levels(point._replace(y=y, p=p), held),
        (point.y, point.p),
        (tangents, changes),
    )[1]
    lags = jnp.where((rates < 0) & jnp.isfinite(rates), -pushed / rates, 0.0)
    jumps = landed & sides.of_levels(sides.course.switches.is_jump)
    lag = jnp.where(jumps.any(), jnp.where(first_of(jumps), lags, 0.0).sum(axis=1), earlier_lag)
    is_apart = jnp.abs(lags - lag[:, None]) > _SAME * jnp.abs(lags) + _NO_LAG * stride
    return Arrival(lag, tangents + lag[:, None] * slope, jumps & is_apart.any(axis=0))


def through(
    act: Callable[[Moment], Array], point: Moment, arrival: Arrival, changes: Array
) -> Array:
    """The change in the point at which the switch is left, after any event has acted."""
    return along_each(
        lambda t, y, p: act(point._replace(t=t, y=y, p=p)),
        (point.t, point.y, point.p),
        (arrival.lag, arrival.moved, changes),
    )[1]
