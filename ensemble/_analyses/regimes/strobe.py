"""Settling under periodic forcing, where the section is a phase of the forcing."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ensemble._analyses.regimes.settle import Orbit, Settle
from ensemble._analyses.regimes.window import Lap, crossed, widened
from ensemble._core.course import Moment
from ensemble._core.definition import Definition
from ensemble._core.equations import Equations
from ensemble._core.errors import InputError
from ensemble._core.hints import keyword
from ensemble._core.loop import Given
from ensemble._core.spaces import Space
from ensemble._core.types import Array
from ensemble._methods.selects import pick, smaller
from ensemble._tracing.host import on_host

#: The phase at which the orbit is looked at. It is irrational, so that no pulse falls on it.
_PHASE = 0.5 * (3 - 5**0.5)
#: The fewest steps in a period under smooth forcing. Its own time scale may call for more.
_FEWEST_STEPS = 64
#: The members, and the times for each, at which a model is checked to repeat.
_MEMBERS_TRIED, _TIMES_TRIED = 8, 512


class Flash(NamedTuple):
    """Where an orbit is among the periods of the forcing."""

    turns: Array  # How often it has been looked at.
    is_now: Array


@dataclasses.dataclass(frozen=True)
class Strobed(Settle):
    """Its third setting is the period, unless that is the member's value at `period_at`."""

    period_at: int | None = None
    is_forced = True

    def _period(self, given: Given) -> Array:
        return given.settings[2] if self.period_at is None else given.values[self.period_at]

    def _bounded(self, given: Given) -> Given:
        settings, *others = given.settings
        steps = _FEWEST_STEPS if self.integrator.system.equations.course.is_sharp else 1
        settings = settings._replace(span=self._period(given), dt=self._period(given) / steps)
        return given._replace(settings=(settings, *others))

    def inner(self, given: Given, orbit: Orbit) -> Given:
        inner = super().inner(given, orbit)
        return inner._replace(
            settings=inner.settings._replace(dt=self._bounded(given).settings[0].dt)
        )

    def begin(self, given: Given) -> Orbit:
        return (
            super()
            .begin(self._bounded(given))
            ._replace(strobe=Flash(jnp.zeros(()), jnp.asarray(False)))
        )

    def step(self, given: Given, state: Orbit) -> tuple[Orbit, None]:
        period, section = self._period(given), state.section
        due = (state.strobe.turns + _PHASE) * period
        progress, segment = self.integrator.advance(self.inner(given, state), state.progress, due)
        window = widened(state.window, segment, self.integrator.stepper)
        is_now = segment.is_accepted & (progress.t >= due)
        y, length = progress.y[: len(window.low)], (window.crossings + 1) * period
        window = crossed(
            window, section, is_now & (section.t > 0), Lap(length, due, y, window.area)
        )
        state = state._replace(
            progress=progress,
            window=pick(segment.is_accepted, window, state.window),
            strobe=Flash(state.strobe.turns + is_now, is_now),
        )
        pause = jnp.where(self.is_window_over(state), progress.steps, jnp.inf)
        return state._replace(
            progress=progress._replace(limit=smaller(pause, progress.limit))
        ), None

    def is_window_over(self, state: Orbit) -> Array:
        return state.strobe.is_now & super().is_window_over(state)

    def review(self, given: Given, state: Orbit) -> Orbit:
        state = super().review(given, state)
        return state._replace(strobe=state.strobe._replace(is_now=jnp.asarray(False)))


def require_periodic(definition: Definition, space: Space, period: float | str) -> None:
    """Refuse a model that does not repeat with this period, for some members of a space."""
    equations, rng = definition.equations, np.random.default_rng(0)
    for event in equations.events:
        if event.stops:
            raise InputError(f"The event {event.name!r} ends the run, so there is no long run.")
    values = np.tile(definition.some_members(space, _MEMBERS_TRIED), _TIMES_TRIED)
    periods = (
        values[definition.index(period)] if isinstance(period, str) else period + 0 * values[0]
    )
    if (periods <= 0).any():
        raise InputError(
            f"The forcing's period {period} must be above 0, but is {periods.min():g}."
        )
    t = periods * np.expm1(rng.uniform(0, 1, len(periods)) ** 2 * np.log(3000))
    # Both the next period, and one much later, in case the model changes for good at some time.
    laps = np.ceil(1e4 ** rng.uniform(-1, 1, len(t)))
    sizes = np.abs(definition.start)[:, None]
    y = np.where(sizes > 0, sizes, 1.0) * np.exp(rng.uniform(-2, 2, (len(sizes), len(t))))
    with on_host():
        now, later = (
            _behaviour(equations, x, y.T, equations.split(values)[0].T)
            for x in (t, t + laps * periods)
        )
    names = ["rhs", *(f"the event {event.name!r}" for event in equations.events for _ in range(2))]
    is_counted = [False, *(flag for event in equations.events for flag in (event.is_timed, False))]
    for name, counts, a, b in zip(names, is_counted, map(np.asarray, now), map(np.asarray, later)):
        if counts:  # Each period must add as many firings.
            added = ((b - a) / laps).reshape(_TIMES_TRIED, -1)
            is_same = ((added == added[0]) & (added > 0)).ravel()
        else:
            floor = 1e-6 * np.median(np.abs(np.nan_to_num(a)), axis=0)
            is_same = np.isclose(a, b, 1e-6, floor, equal_nan=True).reshape(len(t), -1).all(axis=1)
        if not is_same.all():
            i = np.flatnonzero(~is_same)[(t + laps * periods)[~is_same].argmin()]
            raise InputError(
                f"The model does not repeat every {periods[i]:.10g}: {name} differs between "
                f"t = {t[i]:.6g} and {t[i] + laps[i] * periods[i]:.6g}. Give "
                + keyword("forcing_period")
                + " in full, as a period of all the forcing from t = 0 on, or as the name of the "
                "parameter that holds it. A table needs period= in forcing()."
            )


@functools.partial(jax.jit, static_argnums=0)
def _behaviour(equations: Equations, t: Array, y: Array, p: Array) -> list[Array]:
    """The rates, then each event's trigger and action, at each point."""

    def at(t: Array, y: Array, p: Array) -> list[Array]:
        point = Moment.at(jnp.zeros(()), t, y, p)
        parts = ((event.trigger(*point)[0], event.action(t, y, p)[0]) for event in equations.events)
        return [equations(t, y, p), *(x for pair in parts for x in pair)]

    return jax.vmap(at)(t, y, p)
