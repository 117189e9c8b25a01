"""Step-size control and the population guarantees, shared by every method and back end.

The controller is the elementary one of Hairer, Nørsett and Wanner (1993, section II.4).
"""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np

from ensemble._core.course import Moment
from ensemble._core.loop import Given
from ensemble._core.status import Status
from ensemble._core.types import Array, VectorField
from ensemble._methods.integration.growth import Modes
from ensemble._methods.integration.progress import (
    CHECKPOINT,
    HUGE,
    LOST,
    TIGHTEST,
    TINY,
    Progress,
    Segment,
    Settings,
    blur,
    shortest_step,
)
from ensemble._methods.integration.steppers import Stepper, Trial
from ensemble._methods.integration.stiffness import first_watch
from ensemble._methods.integration.systems import Flow, Outputs, System
from ensemble._methods.integration.timescales import timescales_of
from ensemble._methods.selects import larger, most, pick, rough_root, smaller

#: A step aims at this share of the length that its error would allow,
_SAFETY = 0.85
#: and is between these multiples of the one before.
_FACTOR_MIN, _FACTOR_MAX = 0.2, 8.0
#: The squared error that is charged for a negative population. It about halves the step.
_NEGATIVE = 1e3
#: A falling population is held here, not at zero, so that a recovery can be seen and reported.
_FLOOR = 1e-290
#: A lost population above this is coming back.
_RECOVERING = 1e10 * LOST
#: A signed state's error is relative to at least this share of its peak.
_PEAK_SHARE = 1e-3
#: The relative rounding error of a sum of a few terms.
_ROUNDING = 1e-15
#: In shortest steps: a step in which a state may be born, and the least that a first step is.
_BIRTH, _FIRST = 100, 1000
#: No pulse of forcing is looked for that is narrower than this share of the span.
_NARROWEST = 1e-11


@dataclasses.dataclass(frozen=True)
class Integrator:
    """Steps a smooth system, keeping its error within bounds that do not depend on its units.

    Without an `atol`, a population's error is relative to the population itself, and any other
    state's is relative to its size or a thousandth of its peak, whichever is larger. In each
    method, `given.settings` is a `Settings`.
    """

    system: System
    stepper: Stepper
    has_atol: bool = False
    #: Whether a member that would do better with the other kind of method stops as `STIFF`.
    hands_over: bool = False
    #: For an implicit method, what finds the growing modes that its steps must resolve.
    modes: Modes | None = None

    @functools.cached_property
    def _floored(self) -> np.ndarray:
        return self.system.relative & (not self.has_atol)

    @property
    def takes_derivatives(self) -> bool:
        """Whether its steps differentiate the equations."""
        return self.system.num_tangents > 0 or self.stepper.is_implicit

    def flow(self, given: Given, switching: object) -> Flow:
        """The states' derivatives during a step."""
        equations = self.system.equations
        rates = equations.guarded if self.takes_derivatives else equations
        return lambda t, y, p: rates(given.settings.t0 + t, y, p)

    def field(self, given: Given, switching: object) -> VectorField:
        """The derivatives of the whole vector during a step."""
        return self.system.field(given.values, self.flow(given, switching))

    def outputs(self, given: Given, t: Array, z: Array, switching: object) -> Outputs:
        """The model's outputs where the member is."""
        return functools.partial(self.system.equations.observe, given.settings.t0 + t)

    def start(self, given: Given, t: Array | float = 0.0) -> Progress:
        """A member at its start values, `t` after t0."""
        return self._first(given, jnp.asarray(t, float), self.system.initial(given.values), None)

    def _first(self, given: Given, t: Array, y: Array, switching: object) -> Progress:
        settings, steps = given.settings, jnp.zeros(())
        slope, h = self.field(given, switching)(t, y), settings.dt
        if not self.stepper.is_fixed:
            rate = _fastest_rate(y, slope, self.system.num_controlled)
            first = smaller(rough_root(settings.rtol, self.stepper.order) / rate, settings.span / 8)
            h = smaller(larger(first, _FIRST * shortest_step(settings, t) + TINY), h)
        is_relative = self.system.relative[: self.system.num_controlled].all()
        has_peak = not (self.has_atol or self.stepper.is_fixed or is_relative)
        may_tighten = self.system.equations.is_autonomous and not self.stepper.is_fixed
        progress = Progress(
            t=t,
            h=jnp.where(jnp.isfinite(slope).all(), h, 0.0),
            y=y,
            slope=slope,
            steps=steps,
            limit=smaller(settings.max_steps, float(CHECKPOINT)),
            status=jnp.asarray(Status.SUCCESS, jnp.int32),
            watch=first_watch(self.stepper.is_implicit, steps, h) if self.hands_over else None,
            peak=jnp.abs(y) if has_peak else None,
            lost=jnp.zeros(y.shape, bool) if self._floored.any() else None,
            rtol=self.own_tolerance(y, slope, settings) if may_tighten else None,
            switching=switching,
        )
        progress = self._within_timescales(given, progress)
        if not self.system.equations.starts:  # Given starts have been checked.
            return progress
        return failed(progress, Status.NEGATIVE, (self.system.populations & (y < 0)).any())

    def own_tolerance(self, y: Array, slope: Array, settings: Settings) -> Array:
        """The tolerance for a member that may be beside an unstable equilibrium.

        When and where it leaves depends on its small distance from there. So if its present rates
        would hardly change it in the whole span, its errors are relative to that change.
        """
        change = _fastest_rate(y, slope, len(self.system.equations.states)) * settings.span
        tight = smaller(larger(settings.rtol * change, TIGHTEST), settings.rtol)
        return jnp.where(change > 0, tight, settings.rtol)

    def _within_timescales(self, given: Given, progress: Progress) -> Progress:
        """The member with a next step that cannot pass over a pulse of forcing."""
        equations, settings = self.system.equations, given.settings
        timescales = timescales_of(equations)
        if self.stepper.is_fixed or not timescales:
            return progress
        # It looks an instant ahead, and so at the piece that follows a switch.
        instant = _NARROWEST * (settings.span + progress.t) + 8 * blur(settings.t0, progress.t)
        y, slope = (self.system.split(z)[0] for z in (progress.y, progress.slope))
        point = Moment.at(settings.t0, progress.t + instant, y, equations.split(given.values)[0])
        longest = larger(timescales.longest_step(point, slope, settings.span), instant)
        return progress._replace(h=smaller(longest, progress.h))

    def is_running(self, progress: Progress, settings: Settings) -> Array:
        """False at the end, and whenever `review` has to look at the member."""
        is_running = progress.steps < progress.limit
        is_running &= progress.h > shortest_step(settings, progress.t)
        is_running &= most(self.sizes(progress.y)) < HUGE
        if progress.watch is not None:
            is_due = progress.watch.is_due(progress.steps, progress.h)
            is_running &= ~(is_due & self.has_far_to_go(progress, settings))
        return is_running & ~self.recovering(progress).any()

    def has_far_to_go(self, progress: Progress, settings: Settings) -> Array:
        """Whether so many steps are left that a change of method could pay."""
        return progress.h * settings.patience < settings.span - progress.t

    def take_over(self, progress: Progress, settings: Settings) -> Progress:
        """A member that the other kind of method has handed over, running again."""
        return progress._replace(
            limit=smaller(progress.steps + CHECKPOINT, settings.max_steps),
            status=jnp.zeros_like(progress.status),
            watch=first_watch(self.stepper.is_implicit, progress.steps, progress.h),
        )

    def recovering(self, progress: Progress) -> Array:
        """Which lost populations are coming back."""
        if progress.lost is None:
            return jnp.zeros(progress.y.shape, bool)
        return progress.lost & (self.sizes(progress.y) > _RECOVERING)

    def advance(self, given: Given, progress: Progress, until: Array) -> tuple[Progress, Segment]:
        """Try one step, which ends at `until` at the latest."""
        following, segment = self.step(given, progress, until)
        return self._within_timescales(given, following), segment

    def step(self, given: Given, progress: Progress, until: Array) -> tuple[Progress, Segment]:
        """The same, with a next step that is sized by this one's error alone."""
        t, y, settings = progress.t, progress.y, given.settings
        if self.stepper.is_fixed:
            end = (progress.steps + 1) * settings.dt
            end = jnp.where(end > until - 1e-6 * settings.dt, until, end)
        else:
            end = smaller(t + progress.h, until)
        f = self.field(given, None)
        trial = self._tried(f, progress, end - t, settings)
        if self.stepper.is_fixed:
            is_negative = (self.system.populations & (trial.y < -TINY)).any()
            is_accepted = ~is_negative & ~jnp.isnan(trial.y).any()
            h = jnp.where(is_accepted, settings.dt, jnp.where(is_negative, -1.0, 0.0))
        else:
            error = self._squared_error(progress, trial, settings, end - t, trial.y)
            is_accepted = error <= 1
            h = self._next_length(progress, settings, end - t, error, end >= until)
        moved = self._moved(progress, trial.y)._replace(t=end, slope=trial.slope)
        following = pick(is_accepted, moved, progress)._replace(h=h, steps=progress.steps + 1)
        is_last = is_accepted & (end >= settings.span)
        return following, Segment(t, end, y, trial, is_accepted, end, is_last)

    def _tried(self, f: VectorField, progress: Progress, h: Array, settings: Settings) -> Trial:
        trial = self.stepper.step(f, progress.t, h, progress.y, progress.slope, settings.rtol)
        if self.modes is None:
            return trial
        # A mode that began to grow during the step shows only at its end.
        n = len(self.system.equations.states)
        return trial._replace(unresolved=self.modes.unresolved(f, progress.t + h, h, trial.y, n))

    def state_at(self, segment: Segment, t: Array) -> Array:
        """The solution at a time that a step has reached."""
        fraction = (t - segment.t0) * (1 / (segment.t1 - segment.t0))
        y = self.stepper.interpolate(segment.y0, segment.trial, fraction)
        return jnp.where(t >= segment.t1, segment.trial.y, y)

    def reported(self, y: Array) -> Array:
        """`y` as a user should see it: no population negative, and the lost ones at zero."""
        y = jnp.where(self._floored & (self.sizes(y) < LOST), 0.0, y)
        return jnp.where(self.system.populations & (y < 0), 0.0, y)

    def results(self, given: Given, progress: Progress) -> dict[str, Array]:
        """What it has to tell besides the state."""
        return {}

    def sizes(self, y: Array) -> Array:
        """Absolute values, which for populations cost nothing."""
        return jnp.where(self.system.populations, y, jnp.abs(y))

    def allowed(self, progress: Progress, y: Array, settings: Settings) -> Array:
        """The error that each component may have after a step to `y`."""
        sizes = larger(self.sizes(progress.y), self.sizes(y))
        rtol = settings.rtol if progress.rtol is None else progress.rtol
        if progress.peak is not None:
            floor = larger(_PEAK_SHARE, _ROUNDING / rtol) * progress.peak
            sizes = jnp.where(self.system.relative, sizes, larger(floor, sizes))
        magnitudes = self.system.magnitudes(sizes, rtol)
        return rtol * magnitudes + (settings.atol + TINY)

    def _squared_error(
        self, progress: Progress, trial: Trial, settings: Settings, h: Array, lowest: Array
    ) -> Array:
        """The mean square of the errors over what is allowed; large if `lowest` is negative."""
        allowed, is_negative = self.allowed(progress, trial.y, settings), lowest < -TINY
        if not self.has_atol:
            # No step gives relative accuracy to a state that grows from nothing as a high power
            # of time. So each may be early or late by the rounding of time, and one that doubles
            # within a step at the resolution of time by that step.
            is_brief = h < _BIRTH * shortest_step(settings, progress.t)
            is_born = is_brief & (jnp.abs(trial.y) >= 2 * self.sizes(progress.y))
            late = jnp.where(is_born, 10 * h, _ROUNDING * progress.t)
            allowed += late * jnp.abs(trial.slope)
            is_negative &= ~is_brief | (progress.slope < 0)
        error = jnp.mean(jnp.square(trial.error / allowed)[: self.system.num_controlled])
        if trial.unresolved is not None:  # As the error of a step that many times too long.
            error = larger(trial.unresolved ** (2 * self.stepper.order), error)
        is_negative = (self.system.populations & is_negative).any()
        return jnp.where(is_negative, larger(_NEGATIVE, error), error)

    def _next_length(
        self, progress: Progress, settings: Settings, h: Array, error: Array, is_cut: Array
    ) -> Array:
        following = h * _step_factor(error, self.stepper.order)
        # A step that was cut short to land somewhere says little about the next.
        following = jnp.where(is_cut & (error <= 1), larger(following, progress.h), following)
        return smaller(following, settings.dt)

    def _moved(self, progress: Progress, y: Array) -> Progress:
        peak, lost = progress.peak, progress.lost
        y = jnp.where(self.system.populations, larger(0.0, y), y)
        if lost is not None:
            is_sinking = (self.sizes(y) < LOST) & (self.sizes(y) < self.sizes(progress.y))
            lost = lost | (self._floored & is_sinking)
            floor = jnp.where(self.system.populations, _FLOOR, jnp.sign(progress.y) * _FLOOR)
            y = jnp.where(lost & (self.sizes(y) < _FLOOR), floor, y)
        if peak is not None:
            peak = larger(jnp.abs(y), peak)
        return progress._replace(y=y, peak=peak, lost=lost)


def failed(progress: Progress, status: Status, applies: Array) -> Progress:
    """The member done, with this status, if `applies`."""
    return progress._replace(
        status=jnp.where(applies, jnp.asarray(status, progress.status.dtype), progress.status),
        limit=jnp.where(applies, 0.0, progress.limit),
    )


def _fastest_rate(z: Array, slope: Array, count: int) -> Array:
    """The largest relative rate of change among the first `count` components."""
    return most(jnp.where(z != 0, jnp.abs(slope / z), 0.0)[:count])


def _step_factor(squared_error: Array, order: int) -> Array:
    """About _SAFETY error^(-1/order), within its bounds. A NaN error gives the least."""
    most, least = ((_SAFETY / factor) ** (2 * order) for factor in (_FACTOR_MIN, _FACTOR_MAX))
    return _SAFETY * rough_root(larger(smaller(squared_error, most), least), -2 * order)
