"""Derivatives of powers, roots and logarithms that survive a state at exactly zero.

JAX differentiates x**0.5 as (0.5 / sqrt(x)) * dx, which is NaN at x = 0 even if dx is 0, as it is
for an absent species. Likewise (-2)**n has no derivative in n, even if n is not being varied.
Here an argument that does not change adds nothing.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from ensemble._core.types import Array

_STEEP = {"pow", "sqrt", "rsqrt", "cbrt", "log"}


def _guarded(operation: Callable[..., Array]) -> Callable[..., Array]:
    guarded = jax.custom_jvp(lambda *args: operation(*args))

    @guarded.defjvp
    def rule(args: tuple, changes: tuple) -> tuple[Array, Array]:
        result = guarded(*args)
        total = jnp.zeros_like(result)
        for i, (x, change) in enumerate(zip(args, changes)):
            if jnp.issubdtype(jnp.result_type(x), jnp.floating):
                alone = functools.partial(_with_argument, operation, args, i)
                slope = jax.jvp(alone, (x,), (jnp.ones_like(x),))[1]
                total += jnp.where((change == 0) & ~jnp.isfinite(slope), 0.0, slope) * change
        return result, total

    return guarded


def _with_argument(operation: Callable[..., Array], args: tuple, i: int, x: Array) -> Array:
    return operation(*args[:i], x, *args[i + 1 :])


def guard(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """The same program, with those operations guarded. It has forward derivatives only."""
    eqns = []
    for eqn in closed.jaxpr.eqns:
        if eqn.primitive.name in _STEEP:
            operation = _guarded(functools.partial(eqn.primitive.bind, **eqn.params))
            (call,) = jax.make_jaxpr(operation)(*(var.aval for var in eqn.invars)).eqns
            eqn = call.replace(invars=eqn.invars, outvars=eqn.outvars)
        elif eqn.primitive.name == "jit":
            eqn = eqn.replace(params={**eqn.params, "jaxpr": guard(eqn.params["jaxpr"])})
        eqns.append(eqn)
    jaxpr: Any = closed.jaxpr.replace(eqns=eqns)
    return core.ClosedJaxpr(jaxpr, closed.consts)
