"""The instant of a switch: new modes, the events that are due, and a fresh slope."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ensemble._core.course import Moment
from ensemble._core.loop import Given
from ensemble._core.status import Status
from ensemble._core.types import Array
from ensemble._methods.integration.control import failed
from ensemble._methods.integration.progress import LOST, TINY, Progress, blur
from ensemble._methods.selects import larger
from ensemble._methods.switching import firing, tangents
from ensemble._methods.switching.holding import Held, is_sliding

#: After a landing that flipped nothing, the next looks this many times further.
_WIDER = 16
#: This many switches in a row, each within this share of a step of the last, are chattering.
_MOST_HASTY, _HASTY = 200, 1e-5
#: An event may leave a population below 0 by this share of what it was, as rounding error.
_OVERDRAFT = 1e-12
#: A population that has run out compares as minus this. One that merely decays falls more slowly
#: than this when it leaves the range of floats.
_DEFICIT = 1e-150
#: Switches of time within so many of its rounding errors belong to one instant.
_INSTANT = 16


class Switching(NamedTuple):
    """What a member with switches carries from step to step."""

    held: Held
    aim: Array  # The longest next step, while it is homing in on a surface.
    is_pending: Array  # More is due at this instant, so the next step has length 0.
    misses: Array  # How much further than usual to look, as rounding is worse than was thought.
    last: Array  # When it last switched,
    hasty: Array  # and how often in a row that came too soon.
    lag: Array  # How the instant of that switch moves with each tangent.
    record: firing.Record
    is_stopped: Array
    has_grazed: Array  # Whether it has met a jump at so small an angle that errors were magnified.
    decided: Array | None  # The time for which the modes were decided, just after that switch.
    has_run_out: Array | None  # Which populations were drained to 0, and have stayed there.


class Landing(NamedTuple):
    """Where a step ends."""

    t: Array
    z: Array
    levels: Array  # Those that reach 0 there.
    margin: Array  # How much later their modes are sure to have changed.


def pass_switch(integrator: Any, given: Given, progress: Progress, landing: Landing) -> Progress:
    """The member on the other side. `progress` is at the landing."""
    system, sides, now = integrator.system, integrator.sides, progress.switching
    course, events, t = sides.course, system.equations.events, landing.t
    point, (y, changed) = integrator.point(given, t, progress.y), system.split(progress.y)
    margin = (landing.margin + blur(given.settings.t0, t) + TINY) * (1 + now.misses)
    if now.decided is not None:  # A second event at one instant must not go back on a switch.
        margin = larger(now.decided - t, margin)
        now = now._replace(decided=t + margin)
    probe = point._replace(t=point.t + margin, elapsed=t + margin)
    changes, kept, landed = system.changes(given.values), None, landing.levels
    if system.num_tangents:
        earlier = jnp.where(now.is_pending, now.lag, 0.0)
        arrival = tangents.arrive(
            sides, now.held, point, changed, changes, landed, earlier, progress.h
        )
        kept, landed = sides.of_modes(arrival.is_waiting), landed & ~arrival.is_waiting
    has_run_out = now.has_run_out
    is_empty = system.populations[: len(y)] & (y < LOST)
    is_draining = is_empty & (progress.slope[: len(y)] < -_DEFICIT)
    if has_run_out is not None:
        has_run_out = (has_run_out & is_empty) | is_draining
    modes = course.switches.decide(probe, kept, now.held.modes, lowered(probe, has_run_out))
    has_missed = landed.any() & (modes == now.held.modes).all()
    if course.switches.by_state.any():  # Its surface may lie below 0, where it cannot follow.
        is_short = has_missed & is_draining.any() & ~is_sliding(now.held)
        progress = failed(progress, Status.NEGATIVE, is_short)
    is_pending = jnp.asarray(False) if kept is None else kept.any()

    record, fires, is_stopped = now.record, jnp.zeros(0, bool), now.is_stopped
    is_piling = jnp.asarray(False)
    width = margin + _INSTANT * blur(given.settings.t0, t)
    if events:
        triggers = course.triggers(probe, modes)
        if course.may_lack_data:
            progress = failed(progress, Status.NOT_FINITE, jnp.isnan(triggers).any())
        if course.clocks:
            waiting = np.zeros(modes.shape, bool) if kept is None else kept
            exact = course.at_instant(point, width, waiting, modes)
            flipped = (modes != now.held.modes) & (t > width)  # The start sets no event off.
            record = firing.with_instants(course, record, triggers, exact, flipped)
        record = firing.watched(record, triggers)
        fires = firing.due(record)
        record, is_piling = firing.noted(events, record, fires, t)
        stops = np.array([event.stops for event in events])
        is_stopped = (fires & stops).any()
        # An action that reads a table finds the entry for its own time, and not the one before.
        point = point._replace(t=probe.t)
        after = firing.act(events, fires, point, width)
        y, is_overdrawn, progress = _changed(integrator, progress, after)
        probe = probe._replace(y=y)
        if has_run_out is not None:
            has_run_out = (has_run_out & (y < LOST)) | is_overdrawn
        modes = course.switches.decide(probe, kept, now.held.modes, lowered(probe, has_run_out))
        owed, record = record.owed, firing.watched(record, course.triggers(probe, modes))
        # Taking more than there is counts as running out, if that stops the member.
        is_ending = (stops & (record.owed > owed)).any()
        if not system.equations.is_absorbing:
            progress = failed(progress, Status.NEGATIVE, is_overdrawn.any() & ~is_ending)
        is_pending |= (record.owed > 0).any()

    held, is_caught = sides.after(probe, now.held, modes, landed)
    is_caught &= ~is_stopped
    lag, z = now.lag, y
    if system.num_tangents:
        act = functools.partial(firing.act, events, fires, width=width)
        lag, changed = arrival.lag, tangents.through(act, point, arrival, changes)
        leaving = jnp.where(is_stopped | (lag[:, None] == 0), 0.0, sides.rates(probe, held))
        z = jnp.concatenate([y, (changed - lag[:, None] * leaving).ravel()])
    is_hasty = t - now.last < _HASTY * progress.h
    is_foreseen = (landed & sides.of_levels(course.switches.is_timed)).any()
    hasty = jnp.where(is_hasty, now.hasty + jnp.where(is_foreseen, 0.0, 1.0), 0.0)
    misses = jnp.where(has_missed, _WIDER * (1 + now.misses), 0.0)
    now = now._replace(held=held, is_pending=is_pending, misses=misses, last=t, hasty=hasty)
    now = now._replace(lag=lag, record=record, is_stopped=is_stopped, has_run_out=has_run_out)
    slope = integrator.field(given, now)(t + margin, z)
    progress = progress._replace(y=z, slope=slope, switching=now)
    is_endless = hasty > _MOST_HASTY
    progress = failed(progress, Status.CHATTERING, is_caught | is_endless)
    return failed(progress, Status.EVENTS_PILE_UP, is_piling | (is_endless & fires.any()))


def lowered(point: Moment, has_run_out: Array | None) -> Moment | None:
    """The point at which the populations that have run out are just below 0."""
    if has_run_out is None:
        return None
    return point._replace(y=jnp.where(has_run_out, -_DEFICIT, point.y))


def _changed(integrator: Any, progress: Progress, y: Array) -> tuple[Array, Array, Progress]:
    """The states after an event, which of them it overdrew, and the member with what follows."""
    system, n = integrator.system, len(y)
    before, populations = system.split(progress.y)[0], system.populations[:n]
    is_overdrawn = populations & (y < -_OVERDRAFT * before)
    progress = failed(progress, Status.NOT_FINITE, ~jnp.isfinite(y).all())
    y = jnp.where(populations, larger(y, 0.0), y)
    z = jnp.concatenate([y, progress.y[n:]])
    if progress.lost is not None:
        progress = progress._replace(lost=progress.lost & (z != 0))
    if progress.peak is not None:
        progress = progress._replace(peak=larger(jnp.abs(z), progress.peak))
    return y, is_overdrawn, progress
