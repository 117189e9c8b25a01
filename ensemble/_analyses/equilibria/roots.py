"""From one start to one root: descent, Newton's method, and the checks that it is a root.

The loops here read a member's start values as the first guess. Populations that start at 0
stay at 0, so a guess also chooses a boundary face. Their one setting is a tuple of the states'
typical sizes, which only models with signed states use.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ensemble._analyses.newton import eliminate, newton_step
from ensemble._core.equations import Equations
from ensemble._core.loop import Given, Loop
from ensemble._core.types import Array

#: A point is a root if each derivative is this small beside the terms that make it up.
_BACKWARD_ERROR = 1e-13
#: A state with less effect than this on every equation cannot be told from 0.
_NEGLIGIBLE = 1e-11
#: In e-folds of a population, or in multiples of a signed state's size.
_LONGEST_STEP = 2.0


@dataclasses.dataclass(frozen=True)
class OnEquations(Loop):
    """A loop that works with a model's Jacobian."""

    equations: Equations

    @property
    def zero_absorbs(self) -> bool:
        return True


class Iterate(NamedTuple):
    """A point on the way to a root."""

    x: Array
    size: Array  # Of the step that led here, relative to the states.
    error: Array  # The residual before that step, relative to the terms of the equations.
    steps: Array
    left: Array  # Steps still allowed; 0 when done.


def _units(equations: Equations, x: Array, typical: Any) -> Array:
    return x if equations.nonnegative else jnp.abs(x) + jnp.stack(typical)


def relative_step(
    equations: Equations, x: Array, p: Array, typical: Any, is_plain: bool = False
) -> tuple[Array, Array]:
    """Newton's step as a fraction of each state, and the relative residual.

    Unless `is_plain`, the equations of populations are their per-capita rates, so that
    extinction is not a root and cannot attract the iteration.
    """
    f, units = equations(0.0, x, p), _units(equations, x, typical)
    is_present = units > 0
    matrix = jnp.where(is_present & is_present[:, None], equations.jacobian(x, p) * units, 0.0)
    f = jnp.where(is_present, f, 0.0)
    error = jnp.max(jnp.abs(f) / (jnp.sum(jnp.abs(matrix), axis=1) + 1e-300))
    if equations.nonnegative and not is_plain:
        matrix -= jnp.where(np.eye(len(x), dtype=bool), f, 0.0)
    return newton_step(f, matrix), error


@dataclasses.dataclass(frozen=True)
class Search(OnEquations):
    """Damped Newton steps from a rough guess. Gives `x`, `is_candidate` and `is_invariant`.

    Populations move in logarithmic coordinates. With `is_plain` they move in their own, which
    keeps linear structure, such as a fast exchange between patches, exactly linear.
    """

    max_steps: int = 40
    is_plain: bool = False

    def start(self, given: Given) -> Iterate:
        one = jnp.ones(())
        return Iterate(
            self.equations.split(given.values)[1], one, one, 0 * one, self.max_steps * one
        )

    def is_running(self, given: Given, state: Iterate) -> Array:
        return state.left > 0

    def step(self, given: Given, state: Iterate) -> tuple[Iterate, None]:
        p, first = self.equations.split(given.values)
        step, error = relative_step(self.equations, state.x, p, given.settings, self.is_plain)
        size = jnp.max(jnp.abs(step))
        # The whole step is shortened. Clipping each state apart would leave the narrow valleys,
        # such as y ~ x^2, that lead to roots many orders of magnitude away.
        step /= jnp.maximum(1, size / _LONGEST_STEP)
        if self.equations.nonnegative:
            x = state.x * (jnp.maximum(1 + step, 0.1) if self.is_plain else jnp.exp(step))
            is_lost = ((x < 1e-18 * first) | (x > 1e18 * first)).any()
        else:
            x = state.x + step * _units(self.equations, state.x, given.settings)
            is_lost = jnp.asarray(False)
        is_exact = error < 1e-15  # On a line of equilibria the step is rounding error over itself.
        goes_on = (size > 1e-7) & ~is_lost & ~is_exact
        left = jnp.where(goes_on, state.left - 1, 0.0)
        return Iterate(jnp.where(is_exact, state.x, x), size, error, state.steps + 1, left), None

    def finish(self, given: Given, state: Iterate) -> dict[str, Array]:
        p, first = self.equations.split(given.values)
        slopes = self.equations(0.0, first, p)
        return {
            "x": state.x,
            "is_candidate": (state.error < 1e-6) & jnp.isfinite(state.x).all(),
            "is_invariant": ((first != 0) | (slopes == 0)).all() & ~jnp.isinf(slopes).any(),
        }


@dataclasses.dataclass(frozen=True)
class Descent(OnEquations):
    """Adam on the squared per-capita rates, in logarithmic coordinates. Gives the best `x` seen."""

    num_steps: int = 12

    @property
    def _optimiser(self) -> Any:
        import optax

        return optax.adam(0.25, b1=0.5, b2=0.9, eps=1e-150)

    def _position(self, given: Given, shift: Array) -> Array:
        first = self.equations.split(given.values)[1]
        if self.equations.nonnegative:
            return first * jnp.exp(shift)
        return first + shift * _units(self.equations, first, given.settings)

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
            value = jnp.sum((f / _units(self.equations, x, given.settings)) ** 2)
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


@dataclasses.dataclass(frozen=True)
class Polish(Search):
    """Newton's method from a candidate until rounding error stops it, and then the verdict.

    Gives `x`, `is_root`, `is_degenerate` (the Jacobian is singular within the root's accuracy)
    and `blur`, the relative change in each state that rounding error could cause.
    """

    max_steps: int = 80  # A multiple root converges only linearly.

    def step(self, given: Given, state: Iterate) -> tuple[Iterate, None]:
        p = self.equations.split(given.values)[0]
        step, error = relative_step(self.equations, state.x, p, given.settings)
        size = jnp.max(jnp.abs(step))
        is_better = (size < state.size) & (size < 0.9) & ((error > 1e-15) | (size < 1e-4))
        x = state.x + jnp.where(
            is_better, step * _units(self.equations, state.x, given.settings), 0.0
        )
        if not self.equations.nonnegative:  # A tiny state that will not settle is 0.
            is_fading = (jnp.abs(x - state.x) > 0.1 * jnp.abs(x)) & (
                jnp.abs(x) < 1e-12 * jnp.stack(given.settings)
            )
            x = jnp.where(is_fading, 0.0, x)
        left = jnp.where(is_better & (size > 1e-14), state.left - 1, 0.0)
        return Iterate(x, size, error, state.steps + 1, left), None

    def finish(self, given: Given, state: Iterate) -> dict[str, Array]:
        p = self.equations.split(given.values)[0]
        x = jnp.where(self._is_negligible(state.x, p), 0.0, state.x)
        weight, effects = self._effects(x, p)
        f = self.equations(0.0, x, p)
        blur = _blur(effects, x)
        # Only at a multiple root does the Jacobian change within the blur.
        nearby = _blur(self._effects(x * (1 + jnp.clip(32 * blur, -0.1, 0.1)), p)[1], x)
        size = jnp.max(jnp.abs(blur))
        return {
            "x": x,
            "is_root": ((f == 0) | (jnp.abs(f) * weight <= _BACKWARD_ERROR)).all(),
            "is_degenerate": (size > 1e-3) | (jnp.max(jnp.abs(nearby - blur)) > 0.25 * size),
            "blur": blur,
        }

    def _is_negligible(self, x: Array, p: Array) -> Array:
        """Which states could be halved without any equation noticing, though they are in one."""
        weight, effects = self._effects(x, p)
        halved = jax.vmap(lambda y: self.equations(0.0, y, p))(x * (1 - 0.5 * np.eye(len(x))))
        is_unnoticed = ((halved == 0) | (jnp.abs(halved) * weight < _NEGLIGIBLE)).all(axis=1)
        return is_unnoticed & (effects != 0).any(axis=0)

    def _effects(self, x: Array, p: Array) -> tuple[Array, Array]:
        """1/(the size of each equation's terms), and that times its change with each log state."""
        by_state = jnp.where(x != 0, self.equations.jacobian(x, p) * x, 0.0)
        terms = jnp.sum(jnp.abs(by_state), axis=1)
        if len(p):
            seeds = jnp.where(np.eye(len(p), dtype=bool), p, 0.0)
            by_param = jax.vmap(lambda dp: self.equations.tangent(0.0, x, p, np.zeros(len(x)), dp))(
                seeds
            )
            terms += jnp.sum(jnp.where(jnp.isfinite(by_param), jnp.abs(by_param), 0.0), axis=0)
        weight = jnp.where(terms > 0, 1 / terms, 1e300)
        return weight, by_state * weight[:, None]


def _blur(effects: Array, x: Array) -> Array:
    """How a root moves, relatively, under a disturbance of the size of rounding error."""
    n = len(x)
    disturbance = np.random.default_rng(0).uniform(0.5, 1, n) * (-1.0) ** np.arange(n)
    # A state at 0 has no relative error. Its own equation is kept, in case it constrains others.
    padding = jnp.where(np.eye(n, dtype=bool), jnp.where(x == 0, 1.0, 1e-15 * disturbance), 0.0)
    blur = eliminate(effects + padding, jnp.asarray(2e-16 * disturbance), 0.0)
    return jnp.where(x == 0, 0.0, blur)
