"""The interior equilibrium as a differentiable function of the parameters."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from ensemble._backends.batched import run_alone
from ensemble._core.equations import Equations
from ensemble._core.loop import Given, Loop
from ensemble._core.model import Model, definition_of
from ensemble._core.traced import member_values
from ensemble._core.types import Array
from ensemble._methods.float64 import in_float64
from ensemble._methods.roots.conservation import totals_if
from ensemble._methods.roots.found import centres, typical_sizes
from ensemble._methods.roots.interior import interior_point, state_derivatives
from ensemble._methods.roots.within import constrained


def solve_equilibrium(
    model: Model, values: Mapping[str, Any] | None = None, *, conserve: bool = False
) -> Array:
    """The interior equilibrium of one member, for use inside `jit`, `vmap` and `grad`.

    It is found as `interior_equilibrium` finds it. Derivatives come from the implicit function
    theorem, dx/dp = -J^-1 df/dp, and not from the iterations.

    Args:
        model: A model that does not depend on t.
        values: Parameters and start values (`<state>_0`) by name. They may be traced.
        conserve: As for `equilibria`. The result then depends on the start values too.

    Returns:
        A float64 array of shape (state,); NaN if no interior equilibrium is found.

    Example:
        >>> import jax, ensemble as en
        >>> model = en.load_model("reserve")  # x = beta0/beta2 at the equilibrium
        >>> float(jax.grad(lambda b: en.solve_equilibrium(model, {"beta2": b})[0])(1.0))
        -3.0
    """
    member = member_values(model, values)
    definition = definition_of(model)
    definition.equations.require_autonomous("solve_equilibrium")
    equations = definition.equations
    with jax.enable_x64():
        if totals := totals_if(conserve, definition, values or ()):
            equations, member = constrained(totals), (*member, *jnp.asarray(definition.start))
        return _equilibrium(equations, typical_sizes(definition.start), member)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _find(equations: Equations, typical: tuple, *member: Array) -> list[Array]:
    p, start = equations.split(jnp.stack(member))[0], equations.initial(jnp.stack(member))

    def run(loop: Loop, x: Array) -> dict[str, Array]:
        return run_alone([loop], Given(jnp.concatenate([p, x]), tuple(map(jnp.asarray, typical))))

    centre = centres(equations, start, jnp.asarray(typical), jnp)
    return [interior_point(equations, run, centre, jnp)]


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


def is_search(fn: Any) -> bool:
    """Whether this argument of `in_float64` is the search for an equilibrium."""
    return getattr(fn, "func", None) is _find
