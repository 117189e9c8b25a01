"""From a rough guess to a candidate root: descent with optax, and damped Newton steps.

The loops here read a member's start values as the first guess. Populations that start at 0
stay at 0, so a guess also chooses a boundary face. Their one setting is a tuple of the states'
typical sizes, which only models with signed states use.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ensemble._core.equations import Equations
from ensemble._core.loop import Given, Loop
from ensemble._core.types import Array
from ensemble._methods.linear import MAX_UNROLLED
from ensemble._methods.newton import newton_step

#: XLA's widest batch has about this many numbers in its Jacobians.
_ENTRIES_A_BATCH = 2**16
#: In e-folds of a population, or in multiples of a signed state's size.
_LONGEST_STEP = 2.0
#: A plain step keeps this share of a population, so that it stays positive.
_LEAST_KEPT = 0.1
#: A population this factor away from its start is heading for a boundary, or for infinity.
_ASTRAY = 1e14
#: After a relative step this small, `Polish` needs only one or two more.
_CONVERGED = 1e-5
#: A relative residual that is worth polishing. Near a multiple root it falls only slowly.
_PROMISING = 1e-4
#: A relative residual that is rounding error.
EXACT = 1e-15


@dataclasses.dataclass(frozen=True)
class OnEquations(Loop):
    """A loop that works with a model's Jacobian."""

    equations: Equations

    @property
    def zero_absorbs(self) -> bool:
        return True

    @property
    def is_large(self) -> bool:
        """Whether the Jacobian is for the linear algebra library."""
        return len(self.equations.states) > MAX_UNROLLED

    @property
    def obstacle(self) -> str | None:
        reason = f"equilibria of over {MAX_UNROLLED} states need the linear algebra library"
        return reason if self.is_large else None

    @property
    def batch_width(self) -> int:
        return max(1, min(512, _ENTRIES_A_BATCH // len(self.equations.states) ** 2))


class Iterate(NamedTuple):
    """A point on the way to a root."""

    x: Array
    size: Array  # Of the step that led here, relative to the states.
    error: Array  # The residual before that step, relative to the terms of the equations.
    first: Array  # Where the iteration began.
    left: Array  # Steps still allowed; 0 when done.


def state_units(equations: Equations, x: Array, typical: Any) -> Array:
    """What a change in each state is relative to."""
    return x if equations.nonnegative else jnp.abs(x) + jnp.stack(typical)


def relative_step(
    equations: Equations, x: Array, p: Array, typical: Any, is_plain: Any = False
) -> tuple[Array, Array]:
    """Newton's step as a fraction of each state, and the relative residual."""
    f, matrix, error = relative_system(equations, x, p, typical, is_plain)
    return newton_step(f, matrix), error


def relative_system(
    equations: Equations, x: Array, p: Array, typical: Any, is_plain: Any = False
) -> tuple[Array, Array, Array]:
    """The derivatives, their slopes in fractions of each state, and the relative residual.

    Unless `is_plain`, the equations of populations are their per-capita rates, so that
    extinction is not a root and cannot attract the iteration.
    """
    f, units = equations(0.0, x, p), state_units(equations, x, typical)
    is_present = units > 0
    matrix = jnp.where(is_present & is_present[:, None], equations.jacobian(x, p) * units, 0.0)
    f = jnp.where(is_present, f, 0.0)
    error = jnp.max(jnp.abs(f) / (jnp.sum(jnp.abs(matrix), axis=1) + 1e-300))
    if equations.nonnegative:
        matrix -= jnp.where(np.eye(len(x), dtype=bool), jnp.where(is_plain, 0.0, f), 0.0)
    return f, matrix, error


@dataclasses.dataclass(frozen=True)
class Search(OnEquations):
    """Damped Newton steps from a rough guess. Gives `x`, `is_candidate` and `is_invariant`.

    Populations move in logarithmic coordinates. With `is_plain` they move in their own, which
    keeps linear structure, such as a fast exchange between patches, exactly linear.
    """

    max_steps: int = 40
    is_plain: bool = False

    def first(self, x: Array) -> Iterate:
        """The iteration at its start."""
        one = jnp.ones(())
        return Iterate(x, one, one, x, self.max_steps * one)

    def start(self, given: Given) -> Iterate:
        return self.first(self.equations.split(given.values)[1])

    def is_running(self, given: Given, state: Iterate) -> Array:
        return state.left > 0

    def step(self, given: Given, state: Iterate) -> tuple[Iterate, None]:
        p = self.equations.split(given.values)[0]
        step = relative_step(self.equations, state.x, p, given.settings, self.is_plain)
        return self.moved(state, *step, given.settings, self.is_plain), None

    def moved(
        self, state: Iterate, step: Array, error: Array, typical: Any, is_plain: Any = False
    ) -> Iterate:
        """The next point, given the results of `relative_step`."""
        return self.moved_within(_LONGEST_STEP, state, step, error, typical, is_plain)

    def moved_within(
        self, reach: Any, state: Iterate, step: Array, error: Array, typical: Any, is_plain: Any
    ) -> Iterate:
        """The same, by a step no longer than `reach`."""
        size = jnp.max(jnp.abs(step))
        # The whole step is shortened. Clipping each state apart would leave the narrow valleys,
        # such as y ~ x^2, that lead to roots many orders of magnitude away.
        step *= reach / jnp.maximum(reach, size)
        if self.equations.nonnegative:
            x = state.x * jnp.where(is_plain, jnp.maximum(1 + step, _LEAST_KEPT), jnp.exp(step))
            is_lost = ((x < (1 / _ASTRAY) * state.first) | (x > _ASTRAY * state.first)).any()
        else:
            x = state.x + step * state_units(self.equations, state.x, typical)
            is_lost = jnp.asarray(False)
        is_exact = error < EXACT  # On a line of equilibria the step is rounding error over itself.
        goes_on = (size > _CONVERGED) & ~is_lost & ~is_exact
        left = jnp.where(goes_on, state.left - 1, 0.0)
        return Iterate(jnp.where(is_exact, state.x, x), size, error, state.first, left)

    def is_candidate(self, state: Iterate) -> Array:
        """Whether the search ended near enough to a root."""
        return (state.error < _PROMISING) & jnp.isfinite(state.x).all()

    def finish(self, given: Given, state: Iterate) -> dict[str, Array]:
        p, first = self.equations.split(given.values)
        slopes = self.equations(0.0, first, p)
        return {
            "x": state.x,
            "is_candidate": self.is_candidate(state),
            "is_invariant": ((first != 0) | (slopes == 0)).all() & ~jnp.isinf(slopes).any(),
        }


@dataclasses.dataclass(frozen=True)
class Descent(OnEquations):
    """Adam on the squared per-capita rates, in logarithmic coordinates. Gives the best `x` seen.

    Adam (Kingma and Ba, 2015) moves each state by about its rate a step, whatever the gradient's
    size, so a dozen steps cover three e-folds. Its memory is short because the run is.
    """

    num_steps: int = 12

    @property
    def _optimiser(self) -> Any:
        import optax

        return optax.adam(0.25, b1=0.5, b2=0.9, eps=1e-150)

    def _position(self, given: Given, shift: Array) -> Array:
        first = self.equations.split(given.values)[1]
        if self.equations.nonnegative:
            return first * jnp.exp(shift)
        return first + shift * state_units(self.equations, first, given.settings)

    def start(self, given: Given) -> tuple:
        shift = jnp.zeros(len(self.equations.states))
        return shift, self._optimiser.init(shift), shift, jnp.asarray(jnp.inf), jnp.zeros(())

    def is_running(self, given: Given, state: tuple) -> Array:
        return state[-1] < self.num_steps

    def step(self, given: Given, state: tuple) -> tuple[tuple, None]:
        shift, moments, best, lowest, steps = state

        def loss(shift: Array) -> tuple[Array, Array]:
            x = self._position(given, shift)
            f = self.equations(0.0, x, self.equations.split(given.values)[0])
            value = jnp.sum((f / state_units(self.equations, x, given.settings)) ** 2)
            return value, value

        gradient, value = jax.jacfwd(loss, has_aux=True)(shift)
        change, moments = self._optimiser.update(gradient, moments)
        best, lowest = (
            jnp.where(value < lowest, shift, best),
            jnp.where(value < lowest, value, lowest),
        )
        return (shift + change, moments, best, lowest, steps + 1), None

    def finish(self, given: Given, state: tuple) -> dict[str, Array]:
        return {"x": self._position(given, state[2])}
