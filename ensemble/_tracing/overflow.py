"""Ratios and logarithms of exponentials, computed without overflow.

As written, exp(z) / (1 + exp(z)) is NaN from z = 710 on, and its derivative is wrong from half of
that. Here each value between the exponentials and the ratio carries its own power of two.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ensemble._tracing.frozen import Frozen, Step, Value

#: Exponents are split at multiples of this many powers of two. Within half of it, which is
#: exp(±88), the arithmetic is the plain one, and a few such numbers can be multiplied.
_BITS = 256
#: The operations that a power of two passes through.
_SCALABLE = {"add", "sub", "neg", "mul", "div", "integer_pow", "square", "convert_element_type"}
_SCALABLE |= {"broadcast_in_dim", "reshape", "squeeze", "slice", "reduce_sum"}


class Scaled(NamedTuple):
    """The number `mantissa` times 2 to the `power`."""

    mantissa: Any
    power: Any

    def plain(self) -> jax.Array:
        """The number itself."""
        return self.mantissa * _two_to(self.power)


def without_overflow(frozen: Frozen, apply: Callable[..., list] = Step.__call__) -> Callable:
    """An `apply` for `Frozen.__call__`. It leaves all other steps to the given one."""
    scaled, ends = _paths(frozen)
    if not ends:
        return apply

    def protected(step: Step, *inputs: Any) -> list:
        if scaled.isdisjoint(step.outputs) and ends.isdisjoint(step.outputs):
            return apply(step, *(x.plain() if isinstance(x, Scaled) else x for x in inputs))
        args = [x if isinstance(x, Scaled) else Scaled(x, np.zeros(jnp.shape(x))) for x in inputs]
        if step.name == "log":
            return [jnp.log(args[0].mantissa) + math.log(2) * args[0].power]
        result = _exp(args[0].plain()) if step.name == "exp" else _scaled_step(step, *args)
        return [result if step.outputs[0] in scaled else result.plain()]

    return protected


def _paths(frozen: Frozen) -> tuple[set[Value], set[Value]]:
    """The values that carry a power; and the ratios and logarithms at which their paths end."""
    grown, ends = set[Value](), set[Value]()
    for step in frozen.steps:
        if not all(x.dtype == np.float64 for x in (*step.inputs, *step.outputs)):
            continue
        is_grown = [x in grown for x in step.inputs]
        if step.name in ("div", "log") and all(is_grown):
            ends.update(step.outputs)
        elif step.name == "exp" or (step.name in _SCALABLE and any(is_grown)):
            grown.update(step.outputs)
    scaled, grown = set[Value](), grown - set(frozen.outputs)
    for step in reversed(frozen.steps):
        if step.name != "exp" and any(x in ends or x in scaled for x in step.outputs):
            scaled.update(grown.intersection(step.inputs))
    return scaled, ends


def _exp(z: Any) -> Scaled:
    power = _BITS * jnp.floor(jax.lax.stop_gradient(z) * (1 / (_BITS * math.log(2))) + 0.5)
    power = jnp.where(jnp.abs(power) < 1e15, power, 0.0)  # Beyond that, z has no fraction left.
    return Scaled(jnp.exp(z - math.log(2) * power), power)


def _scaled_step(step: Step, *args: Scaled) -> Scaled:
    mantissas, powers = zip(*args)
    if step.name in ("add", "sub"):
        # A term that is 0, as for an absent population, must not set the scale.
        own = (jnp.where(x.mantissa == 0, -1e16, x.power) for x in args)
        power = functools.reduce(jnp.maximum, own)
        mantissas = tuple(x.mantissa * _two_to(jnp.minimum(x.power - power, 0.0)) for x in args)
    elif step.name == "reduce_sum":
        axes = step.params["axes"]
        highest = jnp.max(powers[0], axis=axes, keepdims=True)
        power, mantissas = (
            jnp.squeeze(highest, axes),
            (mantissas[0] * _two_to(powers[0] - highest),),
        )
    elif step.name in ("mul", "div"):
        power = powers[0] + powers[1] if step.name == "mul" else powers[0] - powers[1]
    elif step.name in ("integer_pow", "square"):
        power = powers[0] * step.params.get("y", 2)
    else:
        power = powers[0] if step.name == "neg" else step(powers[0])[0]
    return Scaled(step(*mantissas)[0], power)


def _two_to(power: Any) -> jax.Array:
    """From its bits. It is 0 or infinite beyond the range of floats."""
    biased = (jnp.clip(power, -1023, 1024) + 1023).astype(jnp.int64)
    return jax.lax.bitcast_convert_type(biased << 52, jnp.float64)
