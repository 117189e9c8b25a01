"""The loop that integrates one member from t0 to the end of its span."""

import dataclasses

import jax.numpy as jnp

from ensemble._core.loop import Given
from ensemble._core.status import Status
from ensemble._core.types import Array
from ensemble._methods.integration.leg import Leg
from ensemble._methods.integration.progress import HUGE, Progress, Segment
from ensemble._methods.integration.review import review, with_fed_found


@dataclasses.dataclass(frozen=True)
class Trajectory(Leg):
    """Gives `final`, `status`, `steps`, `elapsed` and what its integrator adds.

    Its settings are `Settings`, and its marks the saved times, counted from t0.
    """

    #: Whether each sample is followed by the states' derivatives.
    with_slopes: bool = False

    def begin(self, given: Given) -> Progress:
        return self.integrator.start(given)

    def progress_of(self, state: Progress) -> Progress:
        return state

    def take_over(self, given: Given, state: Progress) -> Progress:
        return self.integrator.take_over(state, given.settings)

    def is_running(self, given: Given, state: Progress) -> Array:
        return self.integrator.is_running(state, given.settings)

    def until(self, given: Given, progress: Progress) -> Array:
        """The time at which the next step must end at the latest."""
        if not self.integrator.stepper.lands_on_marks or given.marks is None:
            return given.settings.span
        following = jnp.minimum(
            jnp.searchsorted(given.marks, progress.t, side="right"), len(given.marks) - 1
        )
        return jnp.minimum(given.marks[following], given.settings.span)

    def step(self, given: Given, state: Progress) -> tuple[Progress, Segment]:
        state, segment = self.integrator.advance(given, state, self.until(given, state))
        return state._replace(limit=jnp.where(segment.is_last, 0.0, state.limit)), segment

    def review(self, given: Given, state: Progress) -> Progress:
        return review(self.integrator, given, state)

    def conclude(self, given: Given, state: Progress) -> dict[str, Array]:
        # The last step is followed by no review, so what a review would catch is caught here.
        has_recovered = self.integrator.recovering(with_fed_found(self.integrator, None, state))
        late = jnp.where(has_recovered.any(), Status.UNDERFLOW, Status.SUCCESS)
        late = jnp.where((jnp.abs(state.y) < HUGE).all(), late, Status.UNBOUNDED)
        status = jnp.where(state.status == Status.SUCCESS, late.astype(jnp.int32), state.status)
        y = self.integrator.reported(state.y)
        outputs = self.integrator.outputs(given, state.t, y, state.switching)
        final = self.integrator.system.observe(outputs, y, given.values)
        return {
            "final": jnp.where(status == Status.SUCCESS, final, jnp.nan),
            "status": status.astype(jnp.int8),
            "steps": state.steps,
            "elapsed": state.t,
            **self.integrator.results(given, state),
        }

    def reached(self, segment: Segment) -> Array:
        return jnp.where(segment.is_accepted, segment.reached, -jnp.inf)

    def sample(self, given: Given, segment: Segment, mark: Array) -> Array:
        system, z = self.integrator.system, self.integrator.state_at(segment, mark)
        z = self.integrator.reported(z)
        outputs = self.integrator.outputs(given, mark, z, segment.switching)
        observed = system.observe(outputs, z, given.values)
        if not self.with_slopes:
            return observed
        flow, p = (
            self.integrator.flow(given, segment.switching),
            system.equations.split(given.values)[0],
        )
        return jnp.concatenate([observed, flow(mark, system.split(z)[0], p)])
