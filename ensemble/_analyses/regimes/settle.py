"""The loop that follows one orbit, in ever longer windows, until it has settled."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from ensemble._analyses.regimes import verdict
from ensemble._analyses.regimes.verdict import History, Regime, Verdict
from ensemble._analyses.regimes.window import Section, Window, extend, open_window
from ensemble._core.loop import Given
from ensemble._core.status import Status
from ensemble._core.types import Array
from ensemble._methods.integration.leg import Leg
from ensemble._methods.integration.progress import Progress
from ensemble._methods.integration.review import review
from ensemble._methods.integration.systems import System
from ensemble._methods.selects import pick, smaller

#: The tolerance with which a cycle is confirmed and measured.
_TIGHT = 1e-11
#: Far beyond any bounded orbit, and short of where the Jacobian's terms overflow.
_UNBOUNDED = 1e50
#: The steps in the first window, and between rescalings of the disturbance.
_STRIDE = 128
#: At an equilibrium, implicit steps would grow past the range of floats. Each is at most this
#: share of the time so far.
_LONGEST_SHARE = 0.05
#: Time then grows geometrically, and a window ends once it has grown by this factor.
_AGES = 1e3
#: Populations that have fallen together to this share of their peaks, and still fall, are lost.
_COLLAPSED = 1e-40


@dataclasses.dataclass(frozen=True)
class Disturbed(System):
    """The states, followed by a small disturbance whose growth gives the Lyapunov exponent."""

    @property
    def num_tangents(self) -> int:
        return 1

    @property
    def num_controlled(self) -> int:
        return len(self.equations.states)

    def initial(self, values: Array) -> Array:
        y = super().initial(values)  # An absent species is not disturbed, so it cannot invade.
        return jnp.concatenate([y, y * np.random.default_rng(0).uniform(-1, 1, len(y))])


class Orbit(NamedTuple):
    """The state of `Settle`."""

    progress: Progress
    window: Window
    section: Section
    history: History
    verdict: Verdict
    growth: Array  # E-folds of the disturbance in this window.
    length: Array  # The steps in this window,
    end: Array  # and the count at which it ends.
    rtol: Array
    strobe: Any = None


@dataclasses.dataclass(frozen=True)
class Settle(Leg):
    """Its settings are `Settings`, and the steps before which no equilibrium may be suspected."""

    is_forced: ClassVar[bool] = False

    @property
    def batch_width(self) -> int:
        return min(128, super().batch_width)

    @property
    def _n(self) -> int:
        return self.integrator.system.num_controlled

    @property
    def _relative(self) -> np.ndarray:
        return self.integrator.system.relative[: self._n]

    def inner(self, given: Given, orbit: Orbit) -> Given:
        """For the integrator. There is no end time, so nothing lies ahead to be projected."""
        settings = given.settings[0]._replace(rtol=orbit.rtol, span=orbit.progress.t)
        if self.integrator.stepper.is_implicit:
            settings = settings._replace(dt=_LONGEST_SHARE * orbit.progress.t)
        return given._replace(settings=settings)

    def begin(self, given: Given) -> Orbit:
        settings = given.settings[0]
        progress = self.integrator.start(given._replace(settings=settings))
        y, zero, stride = progress.y[: self._n], jnp.zeros(()), jnp.asarray(float(_STRIDE))
        undecided = jnp.asarray(Regime.UNDECIDED, jnp.int32)
        return Orbit(
            # With no span to judge its motion by, it has the tolerance that its window calls for.
            progress=progress._replace(limit=smaller(stride, progress.limit), rtol=None),
            window=open_window(y),
            section=Section(progress.t, y, 0 * y, 0 * y, jnp.zeros(self._n, bool)),
            history=History(jnp.abs(y), jnp.abs(y), zero, zero, zero),
            verdict=Verdict(undecided, y == 0, zero, jnp.asarray(False)),
            growth=zero,
            length=stride,
            end=stride,
            rtol=settings.rtol,
        )

    def is_running(self, given: Given, state: Orbit) -> Array:
        return self.integrator.is_running(state.progress, self.inner(given, state).settings)

    def progress_of(self, state: Orbit) -> Progress:
        return state.progress

    def take_over(self, given: Given, state: Orbit) -> Orbit:
        progress = self.integrator.take_over(state.progress, given.settings[0])
        limit = smaller(progress.steps + _STRIDE, progress.limit)
        return state._replace(progress=progress._replace(limit=limit))

    def step(self, given: Given, state: Orbit) -> tuple[Orbit, None]:
        given, forever = self.inner(given, state), jnp.asarray(jnp.inf)
        progress, segment = self.integrator.advance(given, state.progress, forever)
        window = extend(state.window, state.section, segment, self.integrator.stepper)
        return state._replace(
            progress=progress, window=pick(segment.is_accepted, window, state.window)
        ), None

    def review(self, given: Given, state: Orbit) -> Orbit:
        state = self._rescaled(state)
        progress = review(self.integrator, self.inner(given, state), state.progress)
        is_last = progress.status == Status.MAX_STEPS
        state = state._replace(progress=progress)
        state = pick(
            self.is_window_over(state) | is_last, self._judged(given, state, is_last), state
        )
        is_settled = state.verdict.regime != Regime.UNDECIDED
        limit = smaller(progress.steps + _STRIDE, progress.limit)
        status = jnp.where(is_last | is_settled, jnp.zeros_like(progress.status), progress.status)
        is_unbounded = (self._peak(state) > _UNBOUNDED).any()
        status = jnp.where(is_unbounded, jnp.asarray(Status.UNBOUNDED, status.dtype), status)
        limit = jnp.where(is_settled | is_unbounded, 0.0, limit)
        return state._replace(progress=state.progress._replace(limit=limit, status=status))

    def is_window_over(self, state: Orbit) -> Array:
        """Whether to judge it at this review."""
        is_closed = self.is_tight(state) & (state.window.lap.drift < verdict.CLOSED)
        return (state.progress.steps >= state.end) | is_closed | self._has_aged(state)

    def is_tight(self, state: Orbit) -> Array:
        """Whether it is followed closely enough to be called a cycle."""
        return state.rtol <= _TIGHT

    def _has_aged(self, state: Orbit) -> Array:
        may_age = self.integrator.stepper.is_implicit and not self.is_forced
        return (state.progress.t > _AGES * state.section.t) & may_age

    def _rescaled(self, state: Orbit) -> Orbit:
        """With the disturbance back at size 1, and its growth on record."""
        progress, peak = state.progress, self._peak(state)
        norm = jnp.max(jnp.where(peak > 0, jnp.abs(progress.y[self._n :]) / peak, 0.0))
        norm = jnp.where(norm > 1e-290, norm, 1.0)
        # Where the equations have no derivative the disturbance is dropped, and the orbit goes on.
        is_finite = jnp.isfinite(progress.y[self._n :] + progress.slope[self._n :]).all()
        norm = jnp.where(is_finite, norm, 1.0)

        def rescale(z: Array) -> Array:
            return jnp.concatenate([z[: self._n], jnp.where(is_finite, z[self._n :] / norm, 0.0)])

        progress = progress._replace(y=rescale(progress.y), slope=rescale(progress.slope))
        return state._replace(progress=progress, growth=state.growth + jnp.log(norm))

    def _peak(self, state: Orbit) -> Array:
        window = state.window
        return jnp.maximum(
            state.history.peak, jnp.maximum(jnp.abs(window.low), jnp.abs(window.high))
        )

    def _judged(self, given: Given, state: Orbit, is_last: Array) -> Orbit:
        """With a verdict on the window; and with a new window, unless that was the last."""
        (settings, earliest, *_), progress, window = given.settings, state.progress, state.window
        y, peak = progress.y[: self._n], self._peak(state)
        size, duration = verdict.sizes(window, peak, self._relative), progress.t - state.section.t
        now = History(peak, size, window.lap.drift, state.growth, duration)
        is_tight = self.is_tight(state)
        known = self._relative, is_tight, is_last, self.is_forced
        answer = verdict.judge(y, window, state.section, state.history, now, *known)
        is_early = (answer.regime == Regime.EQUILIBRIUM) & (progress.steps < earliest) & ~is_last
        is_early &= ~self._has_aged(state)
        is_early |= self._is_still_collapsing(given, progress, answer, peak)
        answer = pick(is_early, state.verdict, answer)
        # Tight steps are about six times shorter, and a window must still hold a whole lap.
        laps = jnp.where(answer.is_promising & ~is_tight, duration / window.lap.period, jnp.inf)
        length = state.length * jnp.maximum(1.5, 8 / laps)
        # A stump of a window at the very end could decide nothing.
        is_final = progress.steps + 2 * length > settings.max_steps
        # Errors must be small beside the motion, or the steps would sustain a dying spiral.
        loose = settings.rtol * jnp.minimum(1, 3 * jnp.max(verdict.motion(window, size)))
        following = state._replace(
            window=open_window(y),
            section=verdict.lay_section(
                progress.t, y, progress.slope[: self._n], window, peak, self._relative
            ),
            history=now,
            growth=jnp.zeros(()),
            length=length,
            end=jnp.where(is_final, settings.max_steps, progress.steps + length),
            rtol=jnp.where(answer.is_promising, _TIGHT, jnp.maximum(loose, 2 * _TIGHT)),
        )
        is_over = is_last | (answer.regime != Regime.UNDECIDED)
        return pick(is_over, state, following)._replace(verdict=answer)

    def _is_still_collapsing(
        self, given: Given, progress: Progress, answer: Verdict, peak: Array
    ) -> Array:
        """Whether populations fall towards a point where the equations are 0/0, and may yet turn.

        No Jacobian can show that such a point attracts, so only the depth of the fall does.
        """
        equations, y = self.integrator.system.equations, progress.y[: self._n]
        p, limit = equations.split(given.values)[0], jnp.where(answer.is_dying, 0.0, y)
        is_singular = ~jnp.isfinite(equations(progress.t, limit, p)).all()
        is_shallow = (answer.is_dying & (jnp.abs(y) > _COLLAPSED * peak)).any()
        return (answer.regime == Regime.EQUILIBRIUM) & is_singular & is_shallow

    def conclude(self, given: Given, state: Orbit) -> dict[str, Array]:
        window, answer, progress = state.window, state.verdict, state.progress
        is_cycle = answer.regime == Regime.CYCLE
        mean = window.area / (progress.t - state.section.t)
        return {
            **self.integrator.results(given._replace(settings=given.settings[0]), progress),
            "regime": answer.regime,
            "status": progress.status,
            "steps": progress.steps,
            "elapsed": progress.t,
            "y": progress.y[: self._n],
            "peak": self._peak(state),
            "is_dying": answer.is_dying,
            "is_fixed": (window.low == window.high) & (progress.slope[: self._n] == 0),
            "min": window.low,
            "max": window.high,
            "mean": jnp.where(is_cycle, window.lap.area / window.lap.period, mean),
            "period": jnp.where(is_cycle, window.lap.period, jnp.nan),
            "lap": window.lap.period,
            "lyapunov": jnp.where(is_cycle & (not self.is_forced), 0.0, answer.lyapunov),
        }
