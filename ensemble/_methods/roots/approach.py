"""The loop that follows an orbit from its start, to see which equilibrium it comes to."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp

from ensemble._core.loop import Given
from ensemble._core.types import Array
from ensemble._methods.integration.progress import Progress, Segment
from ensemble._methods.integration.stretch import Stretch


class Goal(NamedTuple):
    """What follows a member's values: a root, and how the orbit is to be followed."""

    root: Any  # NaN if there is none to arrive at.
    radius: Any  # It has arrived within this share of every state.
    floor: Any  # It has left the interior if a population is below this share of its start.
    rtol: Any
    max_steps: Any
    begin: Any
    end: Any

    def rows(self, xp: Any) -> Any:
        """As values, with any members along the last axis."""
        return xp.concatenate([self.root, xp.stack(self[1:])])


@dataclasses.dataclass(frozen=True)
class Approach(Stretch):
    """It ends early on arrival, or on leaving the interior, and says so in `has_ended`."""

    @property
    def size(self) -> int:
        equations = self.integrator.system.equations
        return equations.size + len(equations.states) + len(Goal._fields) - 1

    def _goal(self, given: Given) -> Goal:
        equations = self.integrator.system.equations
        root, rest = jnp.split(given.values[equations.size : self.size], [len(equations.states)])
        return Goal(root, *rest)

    def _own(self, given: Given) -> Given:
        goal = self._goal(given)
        own = given.settings._replace(span=goal.end, rtol=goal.rtol, max_steps=goal.max_steps)
        return given._replace(settings=own)

    def _has_ended(self, given: Given, y: Array) -> Array:
        goal, equations = self._goal(given), self.integrator.system.equations
        has_ended = (jnp.abs(y - goal.root) <= goal.radius * jnp.abs(goal.root)).all()
        if equations.nonnegative:
            has_ended |= (y < goal.floor * equations.initial(given.values)).any()
        return has_ended

    def step(self, given: Given, state: Progress) -> tuple[Progress, Segment]:
        state, segment = super().step(given, state)
        return state._replace(
            limit=jnp.where(self._has_ended(given, state.y), 0.0, state.limit)
        ), segment

    def conclude(self, given: Given, state: Progress) -> dict[str, Array]:
        return super().conclude(given, state) | {"has_ended": self._has_ended(given, state.y)}
