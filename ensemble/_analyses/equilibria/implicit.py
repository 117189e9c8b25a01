"""The interior equilibrium as a differentiable function of the parameters."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ensemble._analyses.equilibria.found import typical_sizes
from ensemble._analyses.equilibria.polish import Polish
from ensemble._analyses.equilibria.roots import Descent, Search
from ensemble._analyses.equilibria.search import Strategy, scatter_factors
from ensemble._analyses.float64 import in_float64
from ensemble._analyses.newton import newton_step
from ensemble._analyses.traced import member_values
from ensemble._core.equations import Equations
from ensemble._core.loop import Given, Loop
from ensemble._core.model import Model
from ensemble._core.types import Array
from ensemble._runner.batched import run_alone


def solve_equilibrium(model: Model, values: Mapping[str, Any] | None = None) -> Array:
    """The interior equilibrium of one member, for use inside `jit`, `vmap` and `grad`.

    It is found as `interior_equilibrium` finds it. Derivatives come from the implicit function
    theorem, dx/dp = -J^-1 df/dp, and not from the iterations.

    Args:
        model: A model that does not depend on t.
        values: Parameters and start values (`<state>_0`) by name. They may be traced.

    Returns:
        A float64 array of shape (state,); NaN if no interior equilibrium is found.

    Example:
        >>> import jax, ensemble as en
        >>> model = en.load_model("reserve")  # x = beta0/beta2 at the equilibrium
        >>> float(jax.grad(lambda b: en.solve_equilibrium(model, {"beta2": b})[0])(1.0))
        -3.0
    """
    member = member_values(model, values)
    model._equations.require_autonomous("solve_equilibrium")
    typical = typical_sizes(model._equations.split(model._vector())[1])
    with jax.enable_x64():
        return _equilibrium(model._equations, typical, member)


def state_derivatives(equations: Equations, x: Array, p: Array) -> Array:
    """dx/dp at an equilibrium x, of shape (params, states)."""
    jacobian = equations.jacobian(x, p)
    units = jnp.where(x != 0, jnp.abs(x), 1.0)

    def along(dp: Any) -> Array:
        pushed = equations.tangent(0.0, x, p, np.zeros(len(x)), dp)
        return units * newton_step(pushed, jacobian * units)

    return jax.vmap(along)(np.eye(len(p)))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _find(equations: Equations, typical: tuple, *member: Array) -> list[Array]:
    p, start = equations.split(jnp.stack(member))
    is_signed, n = not equations.nonnegative, len(start)

    def run(loop: Loop, x: Array) -> dict[str, Array]:
        return run_alone(loop, Given(jnp.concatenate([p, x]), tuple(map(jnp.asarray, typical))))

    def root_from(x: Array) -> Array:
        root = run(Polish(equations), run(Search(equations), x)["x"])
        return jnp.where(root["is_root"] & (is_signed | root["x"].all()), root["x"], jnp.nan)

    sizes = jnp.where(start != 0, jnp.abs(start), jnp.asarray(typical))
    factors = scatter_factors(n, Strategy().num_starts(n, is_signed), 0, is_signed)
    near = run(Descent(equations), start if is_signed else sizes)["x"]
    starts = jnp.vstack([near, sizes, sizes * factors.T])

    def is_missing(carry: tuple[Array, Array]) -> Array:
        return jnp.isnan(carry[1][0]) & (carry[0] < len(starts))

    carry = jnp.asarray(0), jnp.full(n, jnp.nan)
    return [jax.lax.while_loop(is_missing, lambda c: (c[0] + 1, root_from(starts[c[0]])), carry)[1]]


@functools.partial(jax.jit, static_argnums=0)
def _slopes(equations: Equations, x: Array, *params: Array) -> list[Array]:
    return list(state_derivatives(equations, x, jnp.stack(params)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _equilibrium(equations: Equations, typical: tuple, member: tuple) -> Array:
    return in_float64(functools.partial(_find, equations, typical), *member)[0]


@_equilibrium.defjvp
def _equilibrium_jvp(
    equations: Equations, typical: tuple, primals: tuple, tangents: tuple
) -> tuple:
    with jax.enable_x64():
        x, params = _equilibrium(equations, typical, *primals), equations.split(primals[0])[0]
        slopes = in_float64(functools.partial(_slopes, equations), x, *params) if params else []
        return x, sum(map(jnp.multiply, slopes, tangents[0]), jnp.zeros_like(x))
