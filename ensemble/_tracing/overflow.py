"""Ratios and logarithms of exponentials and high powers, computed without overflow.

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
_EXPONENTIALS = {"exp", "exp2", "sinh", "cosh"}
#: From this argument on, sinh and cosh are exponentials to the last digit, with 88 to spare.
_HYPERBOLIC = 130.0
#: A power below this overflows only for a base that no model has.
_HIGH_POWER = 8
#: The operations that a power of two passes through.
_SCALABLE = {"add", "sub", "neg", "mul", "div", "integer_pow", "square", "convert_element_type"}
_SCALABLE |= {"broadcast_in_dim", "reshape", "squeeze", "slice", "reduce_sum"}


class Scaled(NamedTuple):
    """The number `mantissa` times 2 to the `power`."""

    mantissa: Any
    power: Any

    def over(self, power: Any = 0.0) -> jax.Array:
        """The number divided by 2 to this power. A mantissa of 0 stays 0, and keeps its slope."""
        shift = self.power - power
        return self.mantissa * _two_to(
            jnp.where((self.mantissa == 0) & (shift > 1023), 1023, shift)
        )


def without_overflow(frozen: Frozen, apply: Callable[..., list] = Step.__call__) -> Callable:
    """An `apply` for `Frozen.__call__`. It leaves all other steps to the given one."""
    scaled, ends = _paths(frozen)
    if not ends:
        return apply

    def protected(step: Step, *inputs: Any) -> list:
        if scaled.isdisjoint(step.outputs) and ends.isdisjoint(step.outputs):
            return apply(step, *map(_plain, inputs))
        args = [x if isinstance(x, Scaled) else Scaled(x, np.zeros(jnp.shape(x))) for x in inputs]
        if step.name == "log":
            return [jnp.log(args[0].mantissa) + math.log(2) * args[0].power]
        if step.name in _EXPONENTIALS:
            result = _exponential(step, *map(_plain, inputs))
        elif _is_source(step):
            result = _power(
                functools.partial(apply, step), step.params.get("y"), *map(_plain, inputs)
            )
        else:
            result = _scaled_step(step, *args)
        return [result if step.outputs[0] in scaled else result.over()]

    return protected


def _plain(x: Any) -> Any:
    return x.over() if isinstance(x, Scaled) else x


def _is_source(step: Step) -> bool:
    """Whether the step can take an ordinary number beyond the range of floats."""
    if step.name == "pow":
        exponent = step.inputs[1].constant
        return exponent is None or bool((np.abs(exponent) >= _HIGH_POWER).any())
    return step.name in _EXPONENTIALS or (
        step.name == "integer_pow" and abs(step.params["y"]) >= _HIGH_POWER
    )


def _paths(frozen: Frozen) -> tuple[set[Value], set[Value]]:
    """The values that carry a power; and the ratios and logarithms at which their paths end."""
    grown, ends = set[Value](), set[Value]()
    for step in frozen.steps:
        if not all(x.dtype == np.float64 for x in (*step.inputs, *step.outputs)):
            continue
        is_grown = [x in grown for x in step.inputs]
        if step.name in ("div", "log") and all(is_grown):
            ends.update(step.outputs)
        elif _is_source(step) or (step.name in _SCALABLE and any(is_grown)):
            grown.update(step.outputs)
    scaled, grown = set[Value](), grown - set(frozen.outputs)
    for step in reversed(frozen.steps):
        if not _is_source(step) and any(x in ends or x in scaled for x in step.outputs):
            scaled.update(grown.intersection(step.inputs))
    return scaled, ends


def _exponential(step: Step, z: Any) -> Scaled:
    per_bit = 1.0 if step.name == "exp2" else math.log(2)
    if step.name in ("exp", "exp2"):
        power = _split_at(z * (1 / per_bit))
        return Scaled(step(z - per_bit * power)[0], power)
    power = _split_at(jnp.abs(z) * (1 / per_bit))
    shift = jnp.where(power > 0, jnp.sign(z) * (per_bit * power - _HYPERBOLIC), 0.0)
    return Scaled(step(z - shift)[0] * jnp.where(power > 0, math.exp(-_HYPERBOLIC), 1.0), power)


def _power(raised: Callable[..., list], whole: int | None, base: Any, *exponent: Any) -> Scaled:
    """By `raised(base, *exponent)`. An exponent that is `whole` is part of that function."""
    (n,) = exponent or (whole,)
    # The bits of a float, read as an integer, are its logarithm to within a tenth.
    bits = jax.lax.bitcast_convert_type(jnp.abs(jax.lax.stop_gradient(base)), jnp.int64)
    power = _split_at(jnp.where(base == 0, 0.0, n * ((bits >> 32) * 2.0**-20 - 1023)))
    shrunk = base * jnp.exp(-math.log(2) * power / jnp.where(power == 0, 1.0, n))
    return Scaled(raised(shrunk, *exponent)[0], power)


def _split_at(logarithm: Any) -> jax.Array:
    """The power of two to take out of a number with about this logarithm to the base 2."""
    power = _BITS * jnp.floor(jax.lax.stop_gradient(logarithm) * (1 / _BITS) + 0.5)
    return jnp.where(jnp.abs(power) < 1e15, power, 0.0)  # Beyond that, it has no fraction left.


def _scaled_step(step: Step, *args: Scaled) -> Scaled:
    mantissas, powers = zip(*args)
    if step.name in ("add", "sub"):
        # A term that is 0, as for an absent population, must not set the scale for the other.
        a, b = args
        power = jnp.maximum(
            jnp.where((a.mantissa == 0) & (b.mantissa != 0), b.power, a.power),
            jnp.where((b.mantissa == 0) & (a.mantissa != 0), a.power, b.power),
        )
        mantissas = a.over(power), b.over(power)
    elif step.name == "reduce_sum":
        axes = step.params["axes"]
        highest = jnp.max(powers[0], axis=axes, keepdims=True)
        power, mantissas = (
            jnp.squeeze(highest, axes),
            (args[0].over(highest),),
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
