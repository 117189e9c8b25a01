"""Newton's method and its linear algebra, for every analysis that needs a root."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ensemble._core.types import Array

#: Larger systems go to the linear algebra library, which the fused kernel cannot call.
_MAX_UNROLLED = 12


def eliminate(matrix: Array, vector: Array, negligible: float = 1e-15) -> Array:
    """Solve a small linear system with partial pivoting, in a form that vectorises over members.

    A negligible pivot leaves its unknown at 0, so that a consistent singular system, as on a
    line of equilibria, still has a solution.
    """
    n = len(vector)
    if n > _MAX_UNROLLED:
        is_empty = (matrix == 0).all(axis=1)
        return jnp.linalg.solve(matrix + jnp.diag(is_empty.astype(matrix.dtype)), vector)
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


def newton_step(residual: Array, jacobian: Array, solve: Callable = eliminate) -> Array:
    """The step to the root of the linearisation. Rows are balanced, so their units cancel."""
    size = jnp.sum(jnp.abs(jacobian), axis=1)
    weight = jnp.where(size > 0, 1 / size, 1.0)
    return solve(jacobian * weight[:, None], -residual * weight)


class Root(NamedTuple):
    """Where Newton's method ended."""

    x: Array
    is_converged: Array
    steps: Array


def newton(
    linearise: Callable[[Array], tuple[Array, Array]],
    x: Array,
    scale: Array | float = 1.0,
    tolerance: Array | float = 1e-10,
    max_steps: Array | int = 12,
) -> Root:
    """Newton's method from a good guess, for one system of any size, as a traceable function.

    `linearise(x)` gives the residual and its Jacobian. It has converged once no entry of a step
    exceeds `tolerance * scale`; that step is still taken.
    """

    def iterate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, _, steps = carry
        step = newton_step(*linearise(x), jnp.linalg.solve)
        return x + step, jnp.max(jnp.abs(step) / scale), steps + 1

    def is_unfinished(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[1] > tolerance) & (carry[2] < max_steps)

    x, size, steps = jax.lax.while_loop(
        is_unfinished, iterate, (x, jnp.asarray(jnp.inf), jnp.asarray(0))
    )
    return Root(x, (size <= tolerance) & jnp.isfinite(x).all(), steps)
