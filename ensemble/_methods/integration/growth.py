"""How fast the growing modes of a Jacobian change, which an implicit step must resolve.

An implicit method damps every mode that is too fast for its step, even one that should grow. While
that mode is smaller than the tolerance, the error estimate does not notice, and the orbit would
stay on an unstable equilibrium for ever.
"""

import abc
import dataclasses
import functools
import itertools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import csgraph

from ensemble._core.types import Array, VectorField
from ensemble._methods.linear import Elimination, eigenvalues
from ensemble._methods.minors import Expansion
from ensemble._methods.selects import larger, most, rough_root, smaller

#: A step resolves a mode if its length times the eigenvalue's modulus is at most this.
_RESOLVED = 0.5
#: A mode counts as growing if it would gain this many e-folds in the time so far,
_SLOWEST_GROWTH = 1e-3
#: and its rate is above this share of the fastest rates, which is their rounding error.
_ROUNDING = 1e-14
#: Routh's table loses its accuracy with more states than this.
_MOST_STATES = 12
#: About the operations that each state adds to that table.
_WORK_A_STATE = 10


class Modes(abc.ABC):
    """A way to find the growing modes. A subclass is a frozen dataclass, as a `Stepper` is."""

    #: Whether it gives only an upper bound, which may hold steps back for no reason.
    is_cautious: ClassVar[bool] = False

    def unresolved(self, f: VectorField, t: Array, h: Array, z: Array, n: int) -> Array:
        """How many times too long a step of `h` is, that ends at time t with the vector `z`.

        The first `n` components are the states.
        """
        t, h, z = jax.lax.stop_gradient((t, h, z))

        def of_states(y: Array) -> tuple[Array, Array]:
            slope = f(t, jnp.concatenate([y, z[n:]]))[:n]
            return slope, slope

        jacobian, slope = jax.jacfwd(of_states, has_aux=True)(z[:n])
        # An absent population stays absent, however well it could invade.
        is_present = (z[:n] != 0) | (slope != 0)
        jacobian = jax.lax.stop_gradient(jnp.where(is_present, jacobian, 0.0))
        least_rate = _SLOWEST_GROWTH / t + _ROUNDING * jnp.abs(jacobian.diagonal()).sum()
        modulus = self.fastest(jacobian, least_rate, h, z[:n])
        # An infinite slope, as of a root at 0, is left to the error estimate.
        return jnp.where(modulus < jnp.inf, h * modulus * (1 / _RESOLVED), 0.0)

    @abc.abstractmethod
    def fastest(self, jacobian: Array, least_rate: Array, h: Array, y: Array) -> Array:
        """About the largest modulus among the eigenvalues with a real part above `least_rate`."""


@dataclasses.dataclass(frozen=True)
class ByEigenvalues(Modes):
    """From the linear algebra library, which a fused kernel cannot call."""

    def fastest(self, jacobian: Array, least_rate: Array, h: Array, y: Array) -> Array:
        values = eigenvalues(jacobian)
        return most(jnp.where(values.real > least_rate, jnp.abs(values), 0.0))


@dataclasses.dataclass(frozen=True)
class ByRouth(Modes):
    """From the characteristic polynomial of each group of states that act on one another."""

    groups: tuple[tuple[tuple[int, ...], Expansion], ...]

    @classmethod
    def for_pattern(cls, pattern: np.ndarray, most_work: int) -> "ByRouth | None":
        """None if it would take more than about `most_work` multiplications."""
        pattern, groups, work = pattern | np.eye(len(pattern), dtype=bool), [], 0
        count, labels = csgraph.connected_components(pattern, connection="strong")
        for label in range(count):
            states = np.flatnonzero(labels == label)
            if len(states) > _MOST_STATES:
                return None
            expansion = Expansion.for_pattern(pattern[np.ix_(states, states)])
            work += _WORK_A_STATE * len(states) + expansion.work
            groups.append((tuple(states.tolist()), expansion))
        return cls(tuple(groups)) if work <= most_work else None

    def fastest(self, jacobian: Array, least_rate: Array, h: Array, y: Array) -> Array:
        rows = [jnp.unstack(row) for row in jnp.unstack(jacobian)]
        moduli = []
        for states, expansion in self.groups:
            matrix = [[rows[i][j] for j in states] for i in states]
            coefficients = expansion.polynomial(matrix, shift=least_rate)
            moduli.append(_growing_root(coefficients))
            # That estimate is too low where a fast real root nearly cancels the stable ones.
            value = functools.reduce(lambda total, x: total * (1 / h) + x, coefficients)
            moduli.append(jnp.where(value < 0, 1 / h, 0.0))
        return functools.reduce(larger, moduli)


@dataclasses.dataclass(frozen=True)
class ByComparison(Modes):
    """An upper bound, from the matrix in which the states' effects on each other are all positive.

    It grows at least as fast as the Jacobian, and its leading eigenvalue is real (Perron and
    Frobenius). The bound is exact for exchange between compartments, and is too cautious for
    predators and prey.
    """

    elimination: Elimination

    is_cautious = True

    def fastest(self, jacobian: Array, least_rate: Array, h: Array, y: Array) -> Array:
        is_diagonal, length = np.eye(len(y), dtype=bool), h / (2 * _RESOLVED)
        comparison = jnp.where(is_diagonal, jacobian, jnp.abs(jacobian))
        solve, _ = self.elimination.factor(jnp.subtract(is_diagonal * 1.0, length * comparison), y)
        # Two inverse iterations, and then the bound of Collatz and Wielandt.
        first = solve(jnp.abs(y) + 1e-200)
        second = solve(first)
        bound = (1 - jnp.min(first / second)) / length
        # A negative entry shows that the eigenvalue is above 1 / length.
        return jnp.where(((first < 0) | (second < 0)).any(), 1 / length, larger(bound, 0.0))


def _growing_root(coefficients: list[Any]) -> Array:
    """About the largest modulus among a polynomial's roots with a positive real part; else 0.

    Each row of Routh's table takes away the fastest stable root, and leaves a polynomial whose
    other roots are about where they were. So those that grow are sized by the polynomial that is
    left when the first column turns negative.
    """
    upper, lower = coefficients[0::2], coefficients[1::2]
    sixth_power: Any = jnp.inf  # Of the modulus, so that only one root has to be taken.
    inverse: Any = 1.0  # Of the leading coefficient.
    is_found = jnp.asarray(False)
    while lower:
        leading = [x * inverse for x in (lower[0], *upper[1:2], *lower[1:2])]
        size = functools.reduce(larger, (jnp.abs(x**k) for x, k in zip(leading, (6, 3, 2))))
        sixth_power = jnp.where(is_found, sixth_power, smaller(size, sixth_power))
        is_found |= leading[0] < 0
        inverse = 1 / lower[0]
        ratio = upper[0] * inverse
        pairs = itertools.zip_longest(upper[1:], lower[1:], fillvalue=0.0)
        upper, lower = lower, [a - ratio * b for a, b in pairs]
    return jnp.where(is_found, rough_root(sixth_power, 6), 0.0)
