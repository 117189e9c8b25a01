"""Steps that hold every switch fixed, and end where the first one flips."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ensemble._core.course import Moment
from ensemble._core.loop import Given
from ensemble._core.status import Status
from ensemble._core.types import Array
from ensemble._methods.integration.control import Integrator, failed
from ensemble._methods.integration.progress import (
    EPSILON,
    LOST,
    TINY,
    Progress,
    Segment,
    blur,
    shortest_step,
)
from ensemble._methods.integration.systems import Flow, Outputs
from ensemble._methods.selects import larger, least, most, pick, smaller
from ensemble._methods.switching import crossings, firing
from ensemble._methods.switching.crossings import Crossings, Levels
from ensemble._methods.switching.holding import Held, Sides, Sliding, along, is_sliding
from ensemble._methods.switching.passage import Landing, Switching, lowered, pass_switch

#: The last stretch to a surface is a straight line, of at most this times sqrt(rtol) of the step.
#: Its error goes with its square, and so is a hundredth of the tolerance.
_REACH = 0.1
#: In shortest steps: the least that is aimed at, and what a straight line may always cover.
_BRIEFEST, _LEAST_REACH = 16, 64
#: A surface that lies within this share of a step is aimed at from the level's rate alone.
_IMMINENT = 0.05
#: Levels may change faster than the states. Steps grow to their scale from this share of the span.
_FIRST_SHARE = 1e-5
#: A crossing grazes if a relative error in the states changes its window this many times more.
_GRAZING = 300


@dataclasses.dataclass(frozen=True)
class SwitchedIntegrator(Integrator):
    """For a model with switches or events. Sliding triples the cost, so it is optional."""

    can_slide: bool = False

    @functools.cached_property
    def sides(self) -> Sides:
        """The equations between switches."""
        return (Sliding if self.can_slide else Sides)(self.system.equations.course)

    @functools.cached_property
    def _is_timed(self) -> np.ndarray:
        return self.sides.of_levels(self.sides.course.switches.is_timed)

    @functools.cached_property
    def _can_run_out(self) -> bool:
        """Whether anything tells a population that has run out from one that is at 0."""
        equations = self.system.equations
        return equations.nonnegative and equations.watching.course.switches.may_meet_zero

    def _pinned(self, z: Array, start: Array) -> Array:
        """With no rounding error in the states that only events change, which `==` may test."""
        is_still = self.sides.course.is_still
        if not is_still.any():
            return z
        return jnp.where(np.pad(is_still, (0, len(z) - len(is_still))), start, z)

    @property
    def takes_derivatives(self) -> bool:
        return True

    def point(self, given: Given, t: Array, z: Array) -> Moment:
        """Where the member is, for a whole vector `z`."""
        p = self.system.equations.split(given.values)[0]
        return Moment.at(given.settings.t0, t, self.system.split(z)[0], p)

    def flow(self, given: Given, switching: Any) -> Flow:
        def rates(t: Array, y: Array, p: Array) -> Array:
            slope = self.sides.rates(Moment.at(given.settings.t0, t, y, p), switching.held)
            return self.system.equations.absorbed(y, slope)

        return rates

    def held_by_outputs(self, given: Given, t: Array, z: Array, now: Switching) -> Held:
        """What is held at this point, but for the instant's break in a slide at another switch."""
        point = self.point(given, t, z)
        return self.sides.resumed(point, now.held, t - now.last, given.settings.rtol)

    def outputs(self, given: Given, t: Array, z: Array, switching: Any) -> Outputs:
        plain = self._unmixed_outputs(given, t, z, switching)
        if not (self.can_slide and self.system.equations.is_watching):
            return plain
        held, t0 = self.held_by_outputs(given, t, z, switching), given.settings.t0
        return lambda y, p: jnp.where(
            is_sliding(held), self.sides.outputs(Moment.at(t0, t, y, p), held), plain(y, p)
        )

    def _unmixed_outputs(self, given: Given, t: Array, z: Array, now: Switching) -> Outputs:
        """They see a population that has run out as the equations do."""
        plain, equations = super().outputs(given, t, z, now), self.system.equations
        if now.has_run_out is None or not equations.outputs:
            return plain
        course = equations.watching.course
        if not (course.switches.may_meet_zero and course.is_watched.any()):
            return plain
        point = self.point(given, t, z)
        has_run_out = now.has_run_out & (point.y < LOST)
        modes = course.switches.decide(point, lowered=lowered(point, has_run_out))
        return lambda y, p: jnp.where(
            has_run_out.any(), course.watched(point._replace(y=y, p=p), modes), plain(y, p)
        )

    def start(self, given: Given, t: Array | float = 0.0) -> Progress:
        z, zero, course = self.system.initial(given.values), jnp.zeros(()), self.sides.course
        # To its events it is an instant earlier, so that one at the very start is still to come.
        t = jnp.asarray(t, float)
        point = self.point(given, t, z)._replace(elapsed=t - blur(given.settings.t0, t) - TINY)
        modes = course.switches.decide(point)
        if self.can_slide:
            modes = self.sides.aligned(point, modes)
        triggers = course.triggers(point, modes)
        switching = Switching(
            held=self.sides.hold(modes),
            aim=zero + jnp.inf,
            is_pending=jnp.asarray(False),
            misses=zero,
            last=t,
            hasty=zero,
            lag=jnp.zeros(self.system.num_tangents),
            record=firing.open_record(self.system.equations.events, triggers),
            is_stopped=jnp.asarray(False),
            has_grazed=jnp.asarray(False),
            decided=t if len(triggers) and self._is_timed.any() else None,
            has_run_out=jnp.zeros(point.y.shape, bool) if self._can_run_out else None,
        )
        progress = self._first(given, t, z, switching)
        if not self._is_timed.all():
            first = _FIRST_SHARE * given.settings.span + 1e3 * TINY
            progress = progress._replace(h=smaller(first, progress.h))
        return failed(progress, Status.NOT_FINITE, jnp.isnan(triggers).any())

    def _read(self, given: Given, held: Held, t: Array, z: Array, slope: Array) -> Levels:
        point, speed = self.point(given, t, z), self.system.split(slope)[0]
        level, rate = along(lambda at: self.sides.levels(at, held), point, speed)
        timing = jnp.where(jnp.isfinite(rate), jnp.abs(rate), 0.0) * blur(given.settings.t0, t)
        return Levels(level, rate, 4 * EPSILON * self.sides.sizes(point, held) + 0.5 * timing)

    def step(self, given: Given, progress: Progress, until: Array) -> tuple[Progress, Segment]:
        settings, t, z, now = given.settings, progress.t, progress.y, progress.switching
        stride, briefest = progress.h, _BRIEFEST * shortest_step(settings, t) + TINY
        first = self._read(given, now.held, t, z, progress.slope)
        is_falling = stride * first.rate < jnp.where(self._is_timed, 0.0, -first.slack)
        wait = jnp.where(is_falling, larger(first.level, 0.0) / -first.rate, jnp.inf)
        imminent = least(jnp.where(~self._is_timed & (wait < _IMMINENT * stride), wait, jnp.inf))
        aim = larger(smaller(now.aim, imminent), briefest)
        is_broken = self.sides.is_broken(self.point(given, t, z), now.held, settings.rtol)
        is_pending = now.is_pending | is_broken
        latest = smaller(t + least(jnp.where(self._is_timed, wait, jnp.inf)), until)
        end = jnp.where(is_pending | now.is_stopped, t, smaller(t + smaller(stride, aim), latest))

        h, f = end - t, self.field(given, now)
        trial = self._tried(f, progress, h, settings)
        trial = trial._replace(y=jnp.where(h > 0, self._pinned(trial.y, z), z))
        segment = Segment(t, end, z, trial, h > 0, end, h > 0, now)
        reach = _REACH * jnp.sqrt(settings.rtol) * h + _LEAST_REACH / _BRIEFEST * briefest
        seen, last = self._examine(given, segment, first, stride, reach)
        # Time cannot be resolved any better, so whatever was passed is at the end of this step.
        is_brief = h <= 2 * briefest
        is_crossed = seen.is_landing | (is_brief & seen.is_passed)
        is_passed = seen.is_passed.any() & ~is_brief
        landing = self._land(given, segment, seen, last, is_crossed, latest, stride)
        timing = first.slack / -first.rate
        is_due = self._is_timed & is_falling & (t + wait <= landing.t + 4 * timing)
        margin = most(jnp.where(is_due, 8 * timing, 0.0))
        landing = landing._replace(levels=landing.levels | is_due, margin=margin)

        spare = jnp.where(is_crossed.any(), reach * jnp.abs(trial.slope), 0.0)
        error = self._squared_error(progress, trial, settings, h, landing.z + spare)
        error = jnp.where(h > 0, larger(jnp.where(is_brief, 0.0, most(seen.error)), error), 0.0)
        is_accepted = (error <= 1) & ~is_passed
        is_switching = is_accepted & (landing.levels.any() | is_pending) & ~now.is_stopped

        fraction = least(jnp.where(seen.is_passed, seen.fraction, 1.0))
        aim = jnp.where(is_passed, fraction * h, jnp.where(is_switching, jnp.inf, 2 * now.aim))
        # A population that lands on 0 is known to be there, unlike one that sinks out of range.
        is_emptied = self.system.populations & is_crossed.any() & (landing.z <= 0)
        moved = self._moved(progress._replace(y=jnp.where(is_emptied, 0.0, z)), landing.z)
        moved = moved._replace(t=landing.t, slope=trial.slope)
        now = now._replace(
            has_grazed=now.has_grazed | self._grazes(given, segment, first, last, landing)
        )
        moved = moved._replace(switching=now._replace(misses=jnp.zeros(())))
        switched = pass_switch(self, given, moved._replace(switching=now), landing)
        following = pick(is_accepted, pick(is_switching, switched, moved), progress)
        length = self._next_length(progress, settings, h, error, end < t + stride)
        following = following._replace(
            h=jnp.where(is_passed, smaller(length, stride), length),
            steps=progress.steps + 1,
            switching=following.switching._replace(aim=aim),
        )
        # What is saved at a switch comes from the next step, and so shows the state after it.
        ahead = 4 * blur(settings.t0, landing.t) + TINY
        reached = landing.t + jnp.where(is_switching, -ahead, jnp.where(now.is_stopped, ahead, 0))
        is_last = is_accepted & ~is_switching & (now.is_stopped | (end >= settings.span))
        return following, segment._replace(
            is_accepted=is_accepted, reached=reached, is_last=is_last
        )

    def _grazes(
        self, given: Given, segment: Segment, first: Levels, last: Levels, landing: Landing
    ) -> Array:
        """A level with this rate and curvature stays below 0 for 2 rate / curvature."""
        switches, h = self.sides.course.switches, segment.t1 - segment.t0
        is_jump = self.sides.of_levels(switches.by_state & switches.is_jump)
        size = self.sides.sizes(
            self.point(given, segment.t1, segment.trial.y), segment.switching.held
        )
        is_flat = size * jnp.abs(last.rate - first.rate) > _GRAZING * h * last.rate**2
        return (is_jump & landing.levels & is_flat).any()

    def _examine(
        self, given: Given, segment: Segment, first: Levels, stride: Array, reach: Array
    ) -> tuple[Crossings, Levels]:
        """The levels whose times are not known in advance."""
        held, trial, h = segment.switching.held, segment.trial, segment.t1 - segment.t0
        last = self._read(given, held, segment.t1, trial.y, trial.slope)
        nothing = crossings.none_among(len(self._is_timed))
        if self._is_timed.all():
            return nothing, last
        between = []
        for fraction in crossings.FRACTIONS:
            z = self.stepper.interpolate(segment.y0, trial, jnp.asarray(fraction))
            between.append(self.sides.levels(self.point(given, segment.t0 + fraction * h, z), held))
        if not self._is_timed.any():
            return crossings.examine(first, between, last, h, stride, reach), last
        untimed = np.flatnonzero(~self._is_timed)
        readings = jax.tree.map(lambda x: x[untimed], (first, between, last))
        seen = crossings.examine(*readings, h=h, stride=stride, reach=reach)  # type: ignore[misc]
        places = np.maximum(np.cumsum(~self._is_timed) - 1, 0)
        return pick(self._is_timed, nothing, jax.tree.map(lambda x: x[places], seen)), last

    def _land(
        self,
        given: Given,
        segment: Segment,
        seen: Crossings,
        last: Levels,
        is_crossed: Array,
        latest: Array,
        stride: Array,
    ) -> Landing:
        """The point just beyond the first surface that is crossed at the step's end."""
        end, trial, now = segment.t1, segment.trial, segment.switching
        if self._is_timed.all():
            return Landing(end, trial.y, jnp.zeros_like(is_crossed), jnp.zeros(()))
        # Newton's method along the straight line, twice, and then past what error remains.
        delay = least(jnp.where(seen.is_landing, seen.delay, jnp.inf))
        delay = jnp.where(seen.is_landing.any(), delay, 0.0)
        point = self.point(given, end + delay, trial.y + delay * trial.slope)
        rest = self.sides.levels(point, now.held) / -last.rate
        beyond = 2 * last.slack / -last.rate * (1 + now.misses) + 1e-2 * jnp.abs(rest)
        longest = _REACH * jnp.sqrt(given.settings.rtol) * stride
        rest = jnp.where(
            seen.is_landing, larger(smaller(rest + beyond, longest), -longest), jnp.inf
        )
        delay += jnp.where(seen.is_landing.any(), least(rest), 0.0)
        is_late = (delay > latest - end) | (rest > least(rest) + 4 * beyond)
        levels = is_crossed & ~(seen.is_landing & is_late)
        delay = jnp.where(delay > latest - end, 0.0, larger(delay, segment.t0 - end))
        z = jnp.where(delay != 0, trial.y + delay * trial.slope, trial.y)
        return Landing(end + delay, z, levels, jnp.zeros(()))

    def state_at(self, segment: Segment, t: Array) -> Array:
        later = segment.trial.y + (t - segment.t1) * segment.trial.slope
        y = jnp.where(t > segment.t1, later, super().state_at(segment, t))
        y = self._pinned(y, segment.y0)
        return jnp.where((t <= segment.t0) | (segment.t1 <= segment.t0), segment.y0, y)

    def results(self, given: Given, progress: Progress) -> dict[str, Array]:
        now = progress.switching
        return {
            "counts": now.record.firings,
            "firsts": given.settings.t0 + now.record.first,
            "is_stopped": now.is_stopped,
            "has_grazed": now.has_grazed,
            "is_sliding": is_sliding(now.held),
        }
