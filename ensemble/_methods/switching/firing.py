"""Events: which is due, what it does, and the record of them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ensemble._core.action import action_of
from ensemble._core.course import Course, Moment
from ensemble._core.events import FrozenEvent
from ensemble._core.types import Array
from ensemble._methods.selects import larger, pick
from ensemble._methods.switching.holding import first_of

#: An event is piling up once its gaps have shrunk steadily by this factor. A bouncing ball's
#: height is by then 1e-10 of what it was, and rounding would soon let it through the floor.
_PILED_UP = 1e-5
#: However they shrank, gaps below this share of the time cannot be resolved for long.
_UNRESOLVED = 1e-12


class Rhythm(NamedTuple):
    """One entry for each event with a condition. Those at given times cannot pile up."""

    last: Array  # When it last fired.
    gap: Array  # Between its last two firings,
    ratio: Array  # its ratio to the gap before,
    widest: Array  # and the gap from which they have been shrinking at much that ratio.


class Record(NamedTuple):
    """One entry for each event."""

    seen: Array  # The last value of its trigger.
    owed: Array  # How often it is still to fire at this instant.
    firings: Array
    first: Array  # When it first fired, or NaN.
    rhythm: Rhythm


def open_record(events: tuple[FrozenEvent, ...], triggers: Array) -> Record:
    """The record at t0, where these values of the triggers belong to the past."""
    zero, never = jnp.zeros_like(triggers), jnp.zeros(len(_conditional(events)))
    return Record(triggers, zero, zero, zero + jnp.nan, Rhythm(never, never, never, never))


def _conditional(events: tuple[FrozenEvent, ...]) -> np.ndarray:
    return np.flatnonzero([not event.is_timed for event in events])


def watched(record: Record, triggers: Array) -> Record:
    """With the events that have fallen due. Each fires, even if an earlier one undoes its cause."""
    return record._replace(seen=triggers, owed=record.owed + larger(triggers - record.seen, 0.0))


def with_instants(
    course: Course, record: Record, triggers: Array, exact: list[Array], flipped: Array
) -> Record:
    """With the events whose conditions hold at this `exact` instant, but not before or after it.

    An instant may be passed several times, and counts when a condition's own switches flip.
    """
    owed = list(record.owed)
    for (i, clock), holds in zip(course.clocks.items(), exact):
        is_due = flipped[clock].any() & (holds > larger(record.seen[i], triggers[i]))
        owed[i] += jnp.where(is_due, 1.0, 0.0)
    return record._replace(owed=jnp.stack(owed))


def due(record: Record) -> Array:
    """Flags for the event that is next to fire now. Events at one instant keep their order."""
    return first_of(record.owed > 0)


def act(events: tuple[FrozenEvent, ...], fires: Array, point: Moment, width: Array) -> Array:
    """The states after the event that `fires`. Times within `width` belong to its instant."""
    y = point.y
    for event, is_firing in zip(events, fires):
        y = jnp.where(is_firing, action_of(event.action)(point.t, point.y, point.p, width), y)
    return y


def noted(
    events: tuple[FrozenEvent, ...], record: Record, fires: Array, t: Array
) -> tuple[Record, Array]:
    """The record after an instant, and whether an event is piling up."""
    fired = record._replace(
        owed=jnp.where(fires, record.owed - 1, record.owed),
        firings=jnp.where(fires, record.firings + 1, record.firings),
        first=jnp.where(fires & (record.firings == 0), t, record.first),
    )
    which, old = _conditional(events), record.rhythm
    if not which.size:
        return fired, jnp.asarray(False)
    gap = t - old.last
    ratio = gap / old.gap
    is_steady = (ratio < 1) & (ratio**2 < old.ratio) & (old.ratio**2 < ratio)
    new = Rhythm(jnp.full_like(gap, t), gap, ratio, jnp.where(is_steady, old.widest, old.gap))
    is_piling = is_steady & (gap < _PILED_UP * old.widest)
    is_piling |= (record.firings[which] > 1) & (gap < _UNRESOLVED * t)
    return fired._replace(rhythm=pick(fires[which], new, old)), (fires[which] & is_piling).any()
