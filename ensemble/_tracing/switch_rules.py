"""Each of JAX's abrupt primitives, written around one operation: the switch.

A switch turns a smooth *quantity* into a whole number, its *mode*. With the modes held, every
rule here is smooth in its arguments.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ensemble._tracing.frozen import Step

#: Sorting more than this takes too many comparisons to watch.
_MOST_SORTED = 32
#: The name by which a switch is known in a program, followed by its kind.
MARK = "ensemble_switch_"

#: For each kind of switch: its mode, and the quantities between which a mode holds. A
#: comparison has one boundary, at 0. A tie has none, and is decided whenever another switch is.
KINDS: dict[str, tuple[Callable, Callable | None]] = {
    "above": (lambda q: q > 0, None),
    "reached": (lambda q: q >= 0, None),
    "tie": (lambda q: q == 0, None),
    "floor": (jnp.floor, lambda k: (k, k + 1)),
    "ceil": (jnp.ceil, lambda k: (k - 1, k)),
    "round": (jax.lax.round, lambda k: (k - 0.5, k + 0.5)),
    "even": (jnp.rint, lambda k: (k - 0.5, k + 0.5)),
    "trunc": (jnp.trunc, lambda k: (jnp.where(k > 0, k, k - 1), jnp.where(k < 0, k, k + 1))),
}
INEQUALITIES = {"gt", "ge", "lt", "le"}


def on_boundary(step: Step, first: jax.Array, second: jax.Array) -> jax.Array:
    """The mode of a switch or search at the very point between two neighbouring modes."""
    kind = step.params.get("kind") or step.params["side"]
    if kind in ("above", "ceil", "left"):
        return jnp.minimum(first, second)
    if kind in ("reached", "floor", "right"):
        return jnp.maximum(first, second)
    is_first = jnp.floor(first / 2) == first / 2 if kind == "even" else abs(first) > abs(second)
    return jnp.where(is_first, first, second)


@functools.cache
def _marked(kind: str) -> Callable:
    def mark(q: jax.Array) -> jax.Array:
        return -q  # It only stands in for the step, which `Switches` puts in its place.

    mark.__name__ = MARK + kind
    return jax.jit(mark)


def switch(kind: str, q: Any) -> jax.Array:
    """The mode of a quantity, as a float."""
    return _marked(kind)(jnp.asarray(q, jnp.float64))


def _above(a: Any, b: Any) -> jax.Array:
    return switch("above", a - b) > 0


def _reached(a: Any, b: Any) -> jax.Array:
    return switch("reached", a - b) > 0


def logarithms(bound: Any, exponent: Any, *factors: Any) -> list:
    """Two numbers in the same order as exp(exponent) times the factors, and the bound."""
    factor = functools.reduce(jnp.multiply, factors, jnp.ones_like(bound))
    can_meet = jnp.sign(factor) * jnp.sign(bound) > 0
    level = jnp.log(jnp.where(can_meet, bound, 1.0) / jnp.where(can_meet, factor, 1.0))
    sides = (exponent, factor), (level, bound)
    return [jnp.where(can_meet, jnp.sign(factor) * x, otherwise) for x, otherwise in sides]


def _maximum(a: Any, b: Any) -> jax.Array:
    return jnp.where(a != a, a, jnp.where(_above(a, b) & (b == b), a, b))


def _minimum(a: Any, b: Any) -> jax.Array:
    return jnp.where(a != a, a, jnp.where(_above(b, a) & (b == b), a, b))


def _remainder(a: Any, b: Any) -> jax.Array:
    count = switch("trunc", a / b).astype(a.dtype)
    return a - jnp.where(count == 0, 0, count * b)  # b may be infinite.


def _knock_out(x: Any, axes: tuple, play: Callable, *carried: Any) -> list:
    """Reduce some axes by rounds of neighbours against each other. `play` gives the winners."""
    last = tuple(range(-len(axes), 0))
    arrays = [jnp.moveaxis(a, axes, last) for a in (x, *carried)]
    arrays = [a.reshape(*a.shape[: a.ndim - len(axes)], -1) for a in arrays]
    while (n := arrays[0].shape[-1]) > 1:
        winners = play(*(a[..., i : n - n % 2 : 2] for a in arrays for i in (0, 1)))
        arrays = [jnp.concatenate([w, a[..., n - n % 2 :]], -1) for w, a in zip(winners, arrays)]
    return [a[..., 0] for a in arrays]


def _extreme(better: Callable) -> Callable:
    return lambda x, axes, **_: _knock_out(x, axes, lambda a, b: [better(a, b)])


def _running(better: Callable) -> Callable:
    return lambda x, axis, reverse: jax.lax.associative_scan(better, x, reverse, axis)


def _position(sign: int) -> Callable:
    def play(a: Any, b: Any, i: Any, j: Any) -> list:
        is_beaten = _above(b, a)
        return [jnp.where(is_beaten, b, a), jnp.where(is_beaten, j, i)]

    def rule(x: Any, axes: tuple, index_dtype: Any) -> jax.Array:
        places = jax.lax.broadcasted_iota(index_dtype, x.shape, axes[0])
        return _knock_out(sign * x, axes, play, places)[1]

    return rule


def _sort(*arrays: Any, dimension: int, **_: Any) -> list:
    """Odd-even transposition (Habermann, 1972), which is stable."""
    rows = list(zip(*(jnp.moveaxis(x, dimension, 0) for x in arrays)))
    for turn in range(len(rows)):
        for i in range(turn % 2, len(rows) - 1, 2):
            swap = functools.partial(jnp.where, _above(rows[i][0], rows[i + 1][0]))
            a, b = rows[i : i + 2]
            rows[i : i + 2] = tuple(map(swap, b, a)), tuple(map(swap, a, b))
    return [jnp.stack(column, dimension) for column in zip(*rows)]


def _whole(kind: str) -> Callable:
    return lambda x: switch(kind, x).astype(x.dtype)


#: Primitives whose results are continuous, and so cause no jump in the derivatives.
KINKS: dict[str, Callable] = {
    "max": _maximum,
    "min": _minimum,
    "abs": lambda x: jnp.where(_reached(x, 0), x, -x),
    "clamp": lambda low, x, high: _minimum(_maximum(x, low), high),
    "reduce_max": _extreme(_maximum),
    "reduce_min": _extreme(_minimum),
    "cummax": _running(_maximum),
    "cummin": _running(_minimum),
}
JUMPS: dict[str, Callable] = {
    "gt": _above,
    "ge": _reached,
    **dict.fromkeys(["lt", "lt_to"], lambda a, b: _above(b, a)),
    **dict.fromkeys(["le", "le_to"], lambda a, b: _reached(b, a)),
    "sign": lambda x: jnp.where(x != x, x, _above(x, 0).astype(x.dtype) - _above(0, x)),
    "floor": _whole("floor"),
    "ceil": _whole("ceil"),
    "round": lambda x, rounding_method: _whole("even" if rounding_method else "round")(x),
    "rem": _remainder,
    "argmax": _position(1),
    "argmin": _position(-1),
    "sort": _sort,
}
#: `%` and `//` compare a remainder with 0, which it is exactly where a step ends.
TIES: dict[str, Callable] = {
    "eq": lambda a, b: switch("tie", a - b) > 0,
    "ne": lambda a, b: ~(switch("tie", a - b) > 0),
}
#: In a condition on time, these are written around comparisons that include their boundary.
CLOSED: dict[str, Callable] = {
    "eq": lambda a, b: _reached(a, b) & _reached(b, a),
    "ne": lambda a, b: ~(_reached(a, b) & _reached(b, a)),
    "gt": JUMPS["ge"],
    "lt": JUMPS["le"],
}
#: Abrupt primitives that have no rule.
UNSEEN = {"top_k", "scatter-max", "scatter-min", "reduce_window_max", "reduce_window_min", "sort"}


def rule_for(step: Step) -> Callable | None:
    """The step as a function of its inputs that is written around switches, if it is abrupt."""
    if any(x.dtype.kind == "c" for x in step.inputs if x.is_float):
        return None
    if step.name == "convert_element_type" and step.outputs[0].dtype.kind in "iu":
        return lambda x: switch("trunc", x).astype(step.outputs[0].dtype)
    if step.name == "sort":
        keys = step.inputs[0]
        is_long = keys.shape[step.params["dimension"]] > _MOST_SORTED
        if is_long or step.params["num_keys"] > 1 or not keys.is_float:
            return None
    rule = KINKS.get(step.name) or JUMPS.get(step.name)
    return rule and functools.partial(rule, **step.params)
