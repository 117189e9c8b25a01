"""The loop for members that each have their own stretch of time."""

import dataclasses

from ensemble._core.loop import Given
from ensemble._core.types import Array
from ensemble._methods.integration.progress import Progress, Segment
from ensemble._methods.integration.trajectory import Trajectory


@dataclasses.dataclass(frozen=True)
class Stretch(Trajectory):
    """A member's values end in the times at which it begins and ends, counted from t0.

    It adds `last`, the vector where the member ended, even if it failed there.
    """

    #: How many values the system reads after the model's own.
    num_extra: int = 0

    @property
    def size(self) -> int:
        return super().size + self.num_extra + 2

    def _own(self, given: Given) -> Given:
        return given._replace(settings=given.settings._replace(span=given.values[self.size - 1]))

    def begin(self, given: Given) -> Progress:
        return self.integrator.start(self._own(given), t=given.values[self.size - 2])

    def take_over(self, given: Given, state: Progress) -> Progress:
        return super().take_over(self._own(given), state)

    def is_running(self, given: Given, state: Progress) -> Array:
        return super().is_running(self._own(given), state)

    def step(self, given: Given, state: Progress) -> tuple[Progress, Segment]:
        return super().step(self._own(given), state)

    def review(self, given: Given, state: Progress) -> Progress:
        return super().review(self._own(given), state)

    def conclude(self, given: Given, state: Progress) -> dict[str, Array]:
        return super().conclude(given, state) | {"last": self.integrator.reported(state.y)}
