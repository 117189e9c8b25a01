"""A search for roots on a steep slope, such as a sigmoid's, over which Newton's method leaps."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ensemble._core.loop import Given
from ensemble._core.types import Array
from ensemble._methods.newton import newton_step
from ensemble._methods.roots.hurwitz import characteristic
from ensemble._methods.roots.search import Iterate, OnEquations, Search, relative_system

_MAX_STEPS = 200
#: What the longest step is multiplied by after a turn back, and otherwise.
_SHRINK, _GROW = 0.5, 1.2


class Bracketing(NamedTuple):
    """The state of `Bracket`."""

    iterate: Iterate
    step: Array  # The last one.
    reach: Array  # The longest that the next may be.


@dataclasses.dataclass(frozen=True)
class Bracket(OnEquations):
    """Gives what `Search` does. A member's values are followed by an index, 1 or -1.

    Newton's step is reversed where the determinant's sign is not that index, as in Branin's method,
    and is halved at each turn back. In one dimension that is bisection.
    """

    @property
    def _search(self) -> Search:
        return Search(self.equations, _MAX_STEPS)

    def start(self, given: Given) -> Bracketing:
        iterate = self._search.start(given)
        return Bracketing(iterate, jnp.zeros_like(iterate.x), jnp.ones(()))

    def is_running(self, given: Given, state: Bracketing) -> Array:
        return state.iterate.left > 0

    def step(self, given: Given, state: Bracketing) -> tuple[Bracketing, None]:
        p = self.equations.split(given.values)[0]
        f, matrix, error = relative_system(self.equations, state.iterate.x, p, given.settings)
        step = newton_step(f, matrix)
        step = jnp.where(self._determinant(matrix) * given.values[-1] < 0, -step, step)
        reach = jnp.where(
            jnp.sum(step * state.step) < 0,
            _SHRINK * jnp.max(jnp.abs(state.step)),
            _GROW * state.reach,
        )
        iterate = self._search.moved_within(
            reach, state.iterate, step, error, given.settings, False
        )
        taken = step * reach / jnp.maximum(reach, iterate.size)
        return Bracketing(iterate, taken, jnp.minimum(reach, 2.0)), None

    def _determinant(self, matrix: Array) -> Array:
        """It has the sign of that of minus the matrix, among the states that are present."""
        size = jnp.sum(jnp.abs(matrix), axis=1, keepdims=True)
        balanced = jnp.where(size > 0, matrix / size, -np.eye(len(matrix)))
        return jnp.linalg.slogdet(-balanced)[0] if self.is_large else characteristic(balanced)[-1]

    def finish(self, given: Given, state: Bracketing) -> dict[str, Array]:
        return {"x": state.iterate.x, "is_candidate": self._search.is_candidate(state.iterate)}
