"""Members whose values may be traced by a caller's `jit`, `vmap` or `grad`."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from ensemble._core.errors import InputError
from ensemble._core.model import Model, definition_of
from ensemble._core.named import Named
from ensemble._core.types import Array
from ensemble._tracing.host import on_host


def is_traced(value: Any) -> bool:
    """Whether any part of `value` is being traced, and so cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def member_values(model: Model, values: Mapping[str, Any] | None) -> tuple[Array, ...]:
    """A member as separate float64 scalars, so that JAX can tell which ones are differentiated."""
    definition = definition_of(model)
    if values is not None and not isinstance(values, Mapping):
        got = "all of p. Name each, as in {'r': p.r}" if isinstance(values, Named) else repr(values)
        raise InputError(f"values must be a dict such as {{'r': 0.5}}, but got {got}.")
    member: list[Any] = definition.vector.tolist()
    for name, value in (values or {}).items():
        if is_traced(value) and jnp.ndim(value):
            raise InputError(
                f"{name} must be one number, but has shape {jnp.shape(value)}. Use jax.vmap."
            )
        member[definition.index(name)] = (
            value if is_traced(value) else definition.checked(name, value)
        )
    with on_host():
        return tuple(jnp.asarray(value, jnp.float64) for value in member)
