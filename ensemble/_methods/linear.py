"""Linear systems, solved in a form that vectorises over members."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ensemble._core.types import Array

#: Larger systems go to the linear algebra library, which the fused kernel cannot call.
MAX_UNROLLED = 12
#: Rows are balanced to a sum of 1, so a pivot this small is rounding error.
_NEGLIGIBLE = 1e-15
#: A pivot of I - hJ below this could cost the solution more than five digits.
_SMALL_PIVOT = 1e-5
#: The unit of a state that is at 0, as a share of the largest.
_LEAST_UNIT = 1e-20


def _in_turn(fn: Callable) -> Callable:
    """A call of the linear algebra library that takes a batch one matrix at a time, on a CPU.

    Given a batch, jaxlib waits for other threads of its pool. Two blocks at once can then wait for
    each other for ever.
    """
    if jax.default_backend() != "cpu":
        return fn
    return jax.custom_batching.sequential_vmap(lambda *args: fn(*args))  # It would trace defaults.


def eigenvalues(matrix: Array) -> Array:
    """By the linear algebra library; NaN for a matrix that is not finite."""
    is_finite = jnp.isfinite(matrix).all()
    values = _in_turn(jnp.linalg.eigvals)(jnp.where(is_finite, matrix, 0.0))
    return jnp.where(is_finite, values, jnp.nan)


def eliminate(matrix: Array, vector: Array, negligible: float = _NEGLIGIBLE) -> Array:
    """Solve a small linear system by Gaussian elimination with partial pivoting.

    A negligible pivot leaves its unknown at 0, so that a consistent singular system, as on a
    line of equilibria, still has a solution.
    """
    n = len(vector)
    if n > MAX_UNROLLED:
        is_empty = (matrix == 0).all(axis=1)
        return _in_turn(jnp.linalg.solve)(matrix + jnp.diag(is_empty.astype(matrix.dtype)), vector)
    rows = list(jnp.concatenate([matrix, vector[:, None]], axis=1))
    for i in range(n):
        for j in range(i + 1, n):
            is_larger = jnp.abs(rows[j][0]) > jnp.abs(rows[i][0])
            rows[i], rows[j] = (
                jnp.where(is_larger, rows[j], rows[i]),
                jnp.where(is_larger, rows[i], rows[j]),
            )
        pivot = rows[i][0]
        rows[i] = rows[i][1:] * jnp.where(jnp.abs(pivot) <= negligible, 0.0, 1 / pivot)
        for j in range(i + 1, n):
            rows[j] = rows[j][1:] - rows[j][0] * rows[i]
    solution: list[Array] = []
    for row in reversed(rows):
        solution.insert(0, row[-1] - sum(row[k] * x for k, x in enumerate(solution)))
    return jnp.stack(solution)


class Elimination(NamedTuple):
    """A plan for sparse matrices of the form I - hJ: their pivots in order, with no exchanges.

    Such a matrix tends to I as h shrinks. So where a pivot is unsafe, a shorter step serves in
    place of a row exchange, which would fill the matrix and disturb states that are exactly 0.
    """

    #: Each pivot, with the later rows that have an entry in its column, and the later columns
    #: that have one in its row.
    pivots: tuple[tuple[int, tuple[int, ...], tuple[int, ...]], ...]

    @classmethod
    def for_pattern(cls, pattern: np.ndarray) -> "Elimination":
        """Next is always the pivot that can fill the fewest entries (Markowitz, 1957)."""
        left, pivots = pattern | np.eye(len(pattern), dtype=bool), []
        for _ in pattern:
            fill = (left.sum(axis=0) - 1) * (left.sum(axis=1) - 1)
            k = int(np.argmin(np.where(left.diagonal(), fill, np.inf)))
            left[k, k] = False
            rows, columns = np.flatnonzero(left[:, k]), np.flatnonzero(left[k])
            left[np.ix_(rows, columns)], left[k], left[:, k] = True, False, False
            pivots.append((k, tuple(rows.tolist()), tuple(columns.tolist())))
        return cls(tuple(pivots))

    def cost(self, solves: int) -> int:
        """The multiplications in one factorisation and so many solves."""
        sizes = ((len(rows), len(columns)) for _, rows, columns in self.pivots)
        return sum(a * (b + 1) + solves * (a + b + 1) for a, b in sizes)

    def factor(self, matrix: Array, y: Array) -> tuple[Callable[[Array], Array], Array]:
        """A solver for the matrix of a step from `y`, and whether the step may be taken."""
        rows_of = [jnp.unstack(row) for row in jnp.unstack(matrix)]
        a = {(i, j): x for i, row in enumerate(rows_of) for j, x in enumerate(row)}
        is_safe, is_flipped = jnp.asarray(True), jnp.asarray(False)
        for k, rows, columns in self.pivots:
            is_safe &= jnp.abs(a[k, k]) > _SMALL_PIVOT
            is_flipped ^= (a[k, k] < 0) & (y[k] != 0)
            a[k, k] = 1 / a[k, k]
            for i in rows:
                a[i, k] = a[i, k] * a[k, k]
                a.update({(i, j): a[i, j] - a[i, k] * a[k, j] for j in columns})

        def solve(vector: Array) -> Array:
            x = list(jnp.unstack(vector))
            for k, rows, _ in self.pivots:
                for i in rows:
                    x[i] = x[i] - a[i, k] * x[k]
            for k, _, columns in reversed(self.pivots):
                x[k] = functools.reduce(lambda v, j: v - a[k, j] * x[j], columns, x[k]) * a[k, k]
            return jnp.stack(x)

        # A negative determinant means a growth too fast for the step, which would damp it.
        return solve, is_safe & ~is_flipped


def factor_densely(matrix: Array, y: Array) -> tuple[Callable[[Array], Array], Array]:
    """As `Elimination.factor`, by the linear algebra library."""
    # Row exchanges must not mix rounding error into a small state, so each has its own unit; and
    # the equation of an absent one, which involves no other, is left out of them.
    units = jnp.where(y != 0, jnp.abs(y), _LEAST_UNIT * jnp.max(jnp.abs(y)))
    units = jnp.maximum(units, 1e-290)
    is_diagonal = np.eye(len(y), dtype=bool)
    is_alone = ((matrix == 0) | is_diagonal).all(axis=1)
    own = jnp.where(is_alone, matrix.diagonal(), 1.0)
    coupled = jnp.where(is_alone[:, None] | is_alone[None], is_diagonal, matrix)
    lu, exchanges = _in_turn(jax.scipy.linalg.lu_factor)(coupled * units[None] / units[:, None])

    def solve(vector: Array) -> Array:
        alone = jnp.where(is_alone, vector / own, 0.0)
        rest = jnp.where(is_alone, 0.0, vector - matrix @ alone)
        return alone + units * _in_turn(jax.scipy.linalg.lu_solve)((lu, exchanges), rest / units)

    flips = (lu.diagonal() < 0) ^ (exchanges != np.arange(len(y))) ^ ((own < 0) & (y != 0))
    return solve, flips.sum() % 2 == 0
