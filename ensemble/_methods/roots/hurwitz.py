"""The characteristic polynomial, and the test of Routh and Hurwitz."""

import jax.numpy as jnp
import numpy as np

from ensemble._core.types import Array, Floats
from ensemble._methods.minors import Expansion

#: A number is left out if this much relative noise in the eigenvalues, and in the coefficients,
#: moves it by more than the second share.
_NOISE, _TRUSTED = 1e-14, 1e-4
#: The minors of a matrix double with each further state.
_MOST_EXPANDED = 5


def characteristic(matrix: Array) -> list[Array]:
    """a1 to an of det(sI - matrix) = s^n + a1 s^(n-1) + ... + an.

    A small matrix is expanded in minors, and a larger one as in Berkowitz (1984).
    """
    if len(matrix) <= _MOST_EXPANDED:
        expansion = Expansion.for_pattern(np.ones(matrix.shape, bool))
        return expansion.polynomial([jnp.unstack(row) for row in jnp.unstack(matrix)])[1:]
    coefficients = jnp.stack([1.0, -matrix[0, 0]])
    for k in range(1, len(matrix)):
        column, factors = matrix[:k, k], [-matrix[k, k]]
        for _ in range(k):
            factors.append(-jnp.sum(matrix[k, :k] * column))
            column = jnp.sum(matrix[:k, :k] * column, axis=1)
        longer = jnp.append(coefficients, 0.0)
        coefficients = longer + sum(
            factor * jnp.concatenate([jnp.zeros(i), longer[:-i]])
            for i, factor in enumerate(factors, 1)
        )
    return list(coefficients[1:])


def passes_routh(coefficients: list[Array]) -> Array:
    """Whether every root of the polynomial has a negative real part, by Routh's (1877) table."""
    upper, lower = [jnp.ones(()), *coefficients[1::2]], coefficients[0::2]
    is_stable = jnp.asarray(True)
    while lower:
        is_stable &= lower[0] > 0
        ratio = upper[0] / lower[0]
        upper, lower = (
            lower,
            [a - ratio * b for a, b in zip(upper[1:], [*lower[1:], jnp.zeros(())])],
        )
    return is_stable


def hurwitz_determinants(coefficients: Floats) -> Floats:
    """The leading minors of the Hurwitz matrix, for coefficients of shape (polynomials, n)."""
    count, n = coefficients.shape
    padded = np.hstack(
        [np.zeros((count, n)), np.ones((count, 1)), coefficients, np.zeros((count, n))]
    )
    matrix = padded[:, n + 2 * np.arange(n) + 1 - np.arange(n)[:, None]]
    minors = [np.ones(count), matrix[:, 0, 0]]
    with np.errstate(all="ignore"):
        if n > 2:  # The commonest, and far quicker by hand.
            minors.append(matrix[:, 0, 0] * matrix[:, 1, 1] - matrix[:, 0, 1] * matrix[:, 1, 0])
        minors += [np.linalg.det(matrix[:, :k, :k]) for k in range(3, n)]
        return np.stack([*minors[1:n], minors[n - 1] * coefficients[:, -1]], axis=1)


def from_eigenvalues(eigenvalues: np.ndarray) -> tuple[Floats, Floats]:
    """The coefficients and Hurwitz determinants of large matrices, one a row.

    Both soon outgrow the accuracy and the range of floats, and are NaN where they have.
    """
    noise = 1 + _NOISE * np.random.default_rng(0).normal(size=(2, eigenvalues.shape[1]))
    with np.errstate(all="ignore"):
        first, second = _expanded(eigenvalues), _expanded(eigenvalues * noise[0]) * noise[1]
        minors = _minors(first), _minors(second)
        is_sure = np.abs(minors[0] - minors[1]) < _TRUSTED * np.abs(minors[0])
        coefficients = np.where(np.abs(first - second) <= _TRUSTED * np.abs(first), first, np.nan)
    return coefficients, np.where(np.logical_and.accumulate(is_sure, axis=1), minors[0], np.nan)


def _expanded(roots: np.ndarray) -> Floats:
    coefficients = np.zeros((len(roots), roots.shape[1] + 1), complex)
    coefficients[:, 0] = 1
    for root in roots.T:
        coefficients[:, 1:] -= root[:, None] * coefficients[:, :-1]
    return coefficients[:, 1:].real


def _minors(coefficients: Floats) -> Floats:
    """Each is the one before times the next entry in the first column of Routh's table."""
    count, n = coefficients.shape
    padded = np.hstack([np.ones((count, 1)), coefficients, np.zeros((count, 1 + n % 2 + 1))])
    upper, lower, column = padded[:, 0:-1:2], padded[:, 1::2], []
    for _ in range(n):
        column.append(lower[:, 0])
        following = upper - upper[:, :1] / lower[:, :1] * lower
        upper, lower = lower, np.pad(following[:, 1:], ((0, 0), (0, 1)))
    return np.cumprod(np.stack(column, axis=1), axis=1)
