"""What is integrated: a model's states, alone or with their derivatives."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from ensemble._core.equations import Equations
from ensemble._core.types import Array, VectorField
from ensemble._tracing.host import on_host

#: The states' derivatives, as a function of (time since t0, y, p).
Flow: TypeAlias = Callable[[Array, Array, Array], Array]
#: The model's outputs at one time, as a function of (y, p).
Outputs: TypeAlias = Callable[[Array, Array], Array]

#: A derivative that should be 0 is the rounding error of terms as large as its state.
_ROUNDING = 1e-14


@dataclasses.dataclass(frozen=True)
class System:
    """A model's states. A subclass follows them with *tangents*: small changes in the states."""

    equations: Equations

    @property
    def num_tangents(self) -> int:
        """How many tangents there are."""
        return 0

    @property
    def size(self) -> int:
        """The length of the integrated vector."""
        return len(self.equations.states) * (1 + self.num_tangents)

    @property
    def num_controlled(self) -> int:
        """How many of the components, from the first, are under error control."""
        return self.size

    @property
    def populations(self) -> np.ndarray:
        """Which components cannot be negative."""
        return (np.arange(self.size) < len(self.equations.states)) & self.equations.nonnegative

    @property
    def relative(self) -> np.ndarray:
        """Which components are followed to relative accuracy, however small they get."""
        mask = self.populations
        if not self.equations.nonnegative:
            mask[: len(self.equations.states)] = _keeps_zero(self.equations)
        return mask

    def split(self, z: Array) -> tuple[Array, Array]:
        """The states, and the tangents of shape (tangents, states)."""
        n = len(self.equations.states)
        return z[:n], z[n:].reshape(self.num_tangents, n)

    def changes(self, values: Array) -> Array:
        """The change in the parameters that each tangent answers to, as (tangents, params)."""
        return np.zeros((self.num_tangents, len(self.equations.params)))  # type: ignore[return-value]

    def field(self, values: Array, flow: Flow) -> VectorField:
        """The vector field of one member."""
        p, changes = self.equations.split(values)[0], self.changes(values)
        if not self.num_tangents:
            return lambda t, y: flow(t, y, p)

        @jax.jit
        def f(t: Array, z: Array) -> Array:
            y, tangents = self.split(z)
            slope, slopes = along_each(functools.partial(flow, t), (y, p), (tangents, changes))
            return jnp.concatenate([slope, slopes.ravel()])

        return f

    def initial(self, values: Array) -> Array:
        """The start of one member."""
        return self.equations.initial(values)

    def magnitudes(self, sizes: Array, rtol: Array) -> Array:
        """What each component's error is relative to, given the components' own sizes."""
        return sizes

    def observe(self, outputs: Outputs, y: Array, values: Array) -> Array:
        """What is reported at a saved time: the states, then the model's outputs."""
        return jnp.concatenate([y, outputs(y, self.equations.split(values)[0])])


def along_each(fn: Callable, args: tuple, changes: tuple) -> tuple[Array, Array]:
    """`fn(*args)`, and its derivative for each row of `changes`."""
    return jax.vmap(lambda *row: jax.jvp(fn, args, row), out_axes=(None, 0))(*changes)


@dataclasses.dataclass(frozen=True)
class Sensitivities(System):
    """The states, and their derivatives with respect to some of the member's values.

    The derivatives are under error control too. Differentiating the steps alone would go wrong
    wherever the states need no small steps, as at an equilibrium. What is reported has shape
    (1 + len(wrt), states), flattened: the states, then their derivative for each of `wrt`.
    """

    wrt: tuple[int, ...]

    @property
    def num_tangents(self) -> int:
        return len(self.wrt)

    def _units(self, values: Array) -> Array:
        # Derivatives are carried per relative change, which gives them the states' units.
        chosen = jnp.stack([values[i] for i in self.wrt])
        return jnp.where(jnp.abs(chosen) > 0, jnp.abs(chosen), 1.0)[:, None]

    def _seeds(self, values: Array) -> tuple[Array, Array]:
        is_chosen = np.eye(self.equations.size, dtype=bool)[list(self.wrt)]
        seeds = jnp.where(is_chosen, self._units(values), 0.0)
        return seeds[:, : len(self.equations.params)], seeds[:, len(self.equations.params) :]

    def changes(self, values: Array) -> Array:
        return self._seeds(values)[0]

    def initial(self, values: Array) -> Array:
        (p, given), (changes, tangents) = self.equations.split(values), self._seeds(values)
        y, derived = along_each(
            lambda p: self.equations.initial(jnp.concatenate([p, given])), (p,), (changes,)
        )
        return jnp.concatenate([y, (tangents + derived).ravel()])

    def magnitudes(self, sizes: Array, rtol: Array) -> Array:
        y, tangents = self.split(sizes)
        return jnp.concatenate([y, (tangents + _ROUNDING / rtol * y[None]).ravel()])

    def observe(self, outputs: Outputs, y: Array, values: Array) -> Array:
        states, tangents = self.split(y)
        return jnp.concatenate([states, (tangents / self._units(values)).ravel()])


@functools.lru_cache(maxsize=128)
def _keeps_zero(equations: Equations) -> np.ndarray:
    """Which states have a zero derivative at zero, judged at a few random points.

    Such a state behaves as a population does, whatever its sign. For any other, a value near
    zero may be the rounding error of larger terms, and relative accuracy cannot be had.
    """
    rng = np.random.default_rng(0)
    n, draws = len(equations.states), 4
    y = rng.uniform(0.1, 0.9, (draws, 1, n)) * (1 - np.eye(n))
    p, t = rng.uniform(0.1, 0.9, (draws, len(equations.params))), rng.uniform(0, 9, draws)
    with on_host(), jax.ensure_compile_time_eval():
        slopes = jax.jit(jax.vmap(jax.vmap(equations, (None, 0, None))))(t, y, p)
    return (np.diagonal(np.asarray(slopes), axis1=1, axis2=2) == 0).all(axis=0)
