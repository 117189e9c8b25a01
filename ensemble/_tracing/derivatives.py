"""Derivatives that differ from what JAX would take: users' own rules, and steep functions."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from ensemble._tracing.frozen import Frozen, Operation, Step, Value
from ensemble._tracing.overflow import without_overflow

STEEP = {"pow", "sqrt", "rsqrt", "cbrt", "log"}
_EXPONENTIAL = {"exp", "exp2", "expm1", "cosh", "sinh"}
_VAST = 1e250


def forward_rule(fn: Callable, varied: list[int], ruled: list[int], is_reverse: bool) -> Callable:
    """(*args, *changes of the `varied` ones) -> the changes of the `ruled` results of `fn`."""

    def rule(*values: jax.Array) -> list:
        args, changes = list(values[: -len(varied)]), values[-len(varied) :]

        def of_varied(*chosen: jax.Array) -> list:
            given = dict(zip(varied, chosen))
            results = fn(*(given.get(i, x) for i, x in enumerate(args)))
            return [results[i] for i in ruled]

        chosen = tuple(args[i] for i in varied)
        if not is_reverse:
            return jax.jvp(of_varied, chosen, changes)[1]
        # A backward rule is linear, and its transpose is the forward rule.
        results, backward = jax.vjp(of_varied, *chosen)
        return jax.vjp(backward, [jnp.zeros_like(x) for x in results])[1](changes)[0]

    return rule


def rule_step(
    results: list[Value],
    args: list[Value],
    changes: list[Value],
    steps: Sequence[Step],
    moved: list[Value],
) -> Step:
    """The step that passes `results` on, and gives them the changes `moved`.

    Only the part of the rule that is linear in `changes` goes inside it. Its coefficients stay
    ordinary values, so their switches are seen and they have derivatives of their own.
    """
    linear, inner = set(changes), []
    for step in steps:
        if not linear.isdisjoint(step.inputs):
            linear.update(step.outputs)
            inner.append(step)
    used = dict.fromkeys([*moved, *(x for step in inner for x in step.inputs)])
    coefficients = [x for x in used if x not in linear and x.constant is None]
    params = {"linear": Frozen([*changes, *coefficients], inner, moved), "num_args": len(args)}
    outputs = tuple(Value(x.shape, x.dtype) for x in results)
    return Step(Operation("rule", _apply_rule), params, (*results, *args, *coefficients), outputs)


def _apply_rule(*values: Any, linear: Frozen, num_args: int) -> list:
    n = len(linear.outputs)

    @jax.custom_jvp
    def ruled(*values: jax.Array) -> list:
        return list(values[:n])

    @ruled.defjvp
    def rule(values: tuple, changes: tuple) -> tuple[list, list]:
        changes = changes[n : n + num_args]
        is_still = functools.reduce(jnp.logical_and, [(x == 0).all() for x in changes])
        moved = linear(*changes, *values[n + num_args :])
        return ruled(*values), [jnp.where(is_still & jnp.isnan(x), 0.0, x) for x in moved]

    return ruled(*values)


def guarded(frozen: Frozen, *args: Any, ignores_stops: bool = False) -> list:
    """The function's results, with forward derivatives that are not NaN for want of a limit.

    One case is a steep function at zero. The other is 1 / (1 + exp(x)) where exp overflows: the
    value is 0, and JAX's slope is inf / inf.
    """
    grown = set[Value]()
    for step in frozen.steps:
        is_exponential = step.name == "pow" and step.inputs[1].constant is None
        if is_exponential or step.name in _EXPONENTIAL or not grown.isdisjoint(step.inputs):
            grown.update(step.outputs)

    def apply(step: Step, *inputs: Any) -> list:
        if ignores_stops and step.name == "stop_gradient":
            return list(inputs)
        at = {"div": 1, "pow": 0, "integer_pow": 0}.get(step.name)
        if at is not None and step.inputs[at] in grown and step.params.get("y", -1) < 0:
            x, power = inputs[at], inputs[1] if step.name == "pow" else -1
            held = jnp.where((jnp.abs(x) > _VAST) & (power < 0), jax.lax.stop_gradient(x), x)
            inputs = *inputs[:at], held, *inputs[at + 1 :]
        return _steep(step, *inputs) if step.name in STEEP else step(*inputs)

    return frozen(*args, apply=without_overflow(frozen, apply))


def _steep(step: Step, *args: Any) -> list:
    """A step whose forward derivative survives a state at exactly zero.

    JAX differentiates x**0.5 as (0.5 / sqrt(x)) * dx, which is NaN at x = 0 even if dx is 0, as it
    is for an absent species. Likewise (-2)**n has no derivative in n, even if n is not being
    varied. Here an argument that does not change adds nothing.
    """
    steep = jax.custom_jvp(lambda *args: step(*args)[0])

    @steep.defjvp
    def rule(args: tuple, changes: tuple) -> tuple[jax.Array, jax.Array]:
        result = steep(*args)
        total = jnp.zeros_like(result)
        for i, (x, change) in enumerate(zip(args, changes)):
            if jnp.issubdtype(jnp.result_type(x), jnp.floating):
                alone = functools.partial(_with_argument, step, args, i)
                slope = jax.jvp(alone, (x,), (jnp.ones_like(x),))[1]
                total += jnp.where((change == 0) & ~jnp.isfinite(slope), 0.0, slope) * change
        return result, total

    return [steep(*args)]


def _with_argument(step: Step, args: tuple, i: int, x: jax.Array) -> jax.Array:
    return step(*args[:i], x, *args[i + 1 :])[0]
