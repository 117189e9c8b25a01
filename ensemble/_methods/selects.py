"""Choices without branches, as members that step together need them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from ensemble._core.types import Array, PyTree

#: A longer vector is reduced as an array, which a back end can make a loop of.
_SHORT = 20
#: The upper half of the bits of 1.0.
_ONE = 1023 << 20


def larger(a: Array | float, b: Array | float) -> Array:
    """`a` if it is larger, else `b`: one instruction, where `jnp.maximum` also handles NaN."""
    return jnp.where(a > b, a, b)


def smaller(a: Array | float, b: Array | float) -> Array:
    """`a` if it is smaller, else `b`."""
    return jnp.where(a < b, a, b)


def least(values: Array) -> Array:
    """The smallest entry of a vector; infinity if it has none."""
    if not 0 < len(values) <= _SHORT:
        return jnp.min(values, initial=jnp.inf)
    return functools.reduce(smaller, list(values))


def most(values: Array) -> Array:
    """The largest entry of a vector that is not negative; 0 if it has none."""
    if not 0 < len(values) <= _SHORT:
        return jnp.max(values, initial=0.0)
    return functools.reduce(larger, list(values))


def rough_root(x: Array, degree: int) -> Array:
    """x^(1/degree) within 7%, from the bits of x, which are nearly its logarithm."""
    logarithm = (jax.lax.bitcast_convert_type(x, jnp.int64) >> 32) - _ONE
    scaled = (logarithm * round(1024 / degree)) >> 10
    return jax.lax.bitcast_convert_type((scaled + _ONE) << 32, jnp.float64)


def pick(condition: Array | np.ndarray, new: PyTree, old: PyTree) -> PyTree:
    """Every leaf of `new` if the condition holds, else of `old`."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)
