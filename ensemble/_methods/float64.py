"""Keeping a function in float64 inside a caller's 32-bit `jit` or `vmap`.

JAX batches and lowers a traced program later, outside any `enable_x64` block that was open
while it was traced, and then mixes in 32-bit types. Wrapped as one primitive, the function
reopens that block whenever JAX looks inside. Its `repr` must tell what it computes, as a frozen
function's digest reads it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from ensemble._core.types import Array

_primitive = core.Primitive("ensemble_float64")
_primitive.multiple_results = True


def in_float64(fn: Callable[..., list[Array]], *args: Any) -> list[Array]:
    """`fn(*args)` in 64-bit mode. It supports `jit`, `vmap` and forward derivatives."""
    with jax.enable_x64():
        return _primitive.bind(*args, fn=fn)


@_primitive.def_impl
def _evaluate(*args: Any, fn: Callable) -> list[Array]:
    with jax.enable_x64():
        return fn(*args)


@_primitive.def_abstract_eval
def _types(*avals: Any, fn: Callable) -> list[Any]:
    with jax.enable_x64():
        shapes = jax.eval_shape(fn, *(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals))
        return [jax.core.ShapedArray(shape.shape, shape.dtype) for shape in shapes]


def _lower(context: Any, *args: Any, fn: Callable) -> Any:
    with jax.enable_x64():
        return mlir.lower_fun(fn, multiple_results=True)(context, *args)


def _batch(axis_data: Any, args: Any, axes: Any, *, fn: Callable) -> tuple[list[Array], list[Any]]:
    if all(axis is None for axis in axes):  # JAX asks even if no argument is mapped.
        results = in_float64(fn, *args)
        return results, [None] * len(results)
    results = in_float64(functools.partial(_mapped, fn, tuple(axes)), *args)
    return results, [0] * len(results)


def _mapped(fn: Callable, axes: tuple, *args: Array) -> list[Array]:
    return jax.vmap(fn, in_axes=axes)(*args)


def _forward(fn: Callable, *args: Array) -> list[Array]:
    return jax.jvp(fn, args[: len(args) // 2], args[len(args) // 2 :])[1]


def _differentiate(primals: Any, tangents: Any, *, fn: Callable) -> tuple[list[Array], list[Array]]:
    with jax.enable_x64():
        filled = [jnp.zeros_like(x) if type(t) is ad.Zero else t for x, t in zip(primals, tangents)]
    # Apart, so that batching the tangents does not batch the results.
    return in_float64(fn, *primals), in_float64(functools.partial(_forward, fn), *primals, *filled)


mlir.register_lowering(_primitive, _lower)
batching.fancy_primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _differentiate
