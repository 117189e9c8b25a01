"""Frozen functions in the form that is integrated. Their digests are taken before this."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ensemble._tracing import tables
from ensemble._tracing.freeze import Freezer
from ensemble._tracing.frozen import Frozen, Step, Value
from ensemble._tracing.host import on_host
from ensemble._tracing.switch_rules import INEQUALITIES

#: A longer list of times keeps a search of its own.
_SHORT = 8
_SIGN_BIT = 63


def _rewritten(frozen: Frozen, rule: Callable[[Freezer, Step, list[Value]], list[Value]]) -> Frozen:
    """The function with each step replaced by what `rule(builder, step, arguments)` adds."""
    builder = Freezer()
    with on_host():
        outputs = frozen.run(frozen.inputs, functools.partial(rule, builder), lambda value: value)
    return Frozen(frozen.inputs, builder.steps, outputs)


def with_one_search(functions: Sequence[Frozen]) -> Sequence[Frozen]:
    """Short tables merged, so that a step watches only the next time of many events."""
    short = [step.params["table"] for x in functions for step in x.steps if _is_short(step)]
    if len(short) < 2:
        return functions
    merged = np.unique(np.concatenate(short))

    def rule(builder: Freezer, step: Step, args: list[Value]) -> list[Value]:
        if not _is_short(step):
            return builder.add(step.on(args))
        (result,) = step.outputs
        (place,) = builder.add(tables.step_for(merged, "right", args[0], result))
        ranks = np.searchsorted(merged, step.params["table"]).tolist()
        return builder.call(lambda i: sum((i > x).astype(result.dtype) for x in ranks), place)

    return [_rewritten(function, rule) for function in functions]


def _is_short(step: Step) -> bool:
    if step.name != "search" or step.inputs[0].shape:
        return False
    return step.params["side"] == "right" and len(step.params["table"]) <= _SHORT


def without_sign_bits(frozen: Frozen) -> Frozen:
    """With a comparison in place of each sign bit that is read, as by `copysign`."""
    if not any(step.name == "bitcast_convert_type" for step in frozen.steps):
        return frozen
    floats: dict[Value, Value] = {}

    def rule(builder: Freezer, step: Step, args: list[Value]) -> list[Value]:
        is_shift = step.name == "shift_right_arithmetic" and args[0] in floats
        if is_shift and np.all(args[1].constant == _SIGN_BIT):
            return builder.call(lambda x: -(x < 0).astype(np.int64), floats[args[0]])
        results = builder.add(step.on(args))
        if step.name == "bitcast_convert_type" and args[0].dtype == np.float64:
            floats[results[0]] = args[0]
        return results

    return _rewritten(frozen, rule)


def with_peaks_marked(frozen: Frozen) -> Frozen:
    """With a switch at the centre of each peak that meets a threshold, so that a step ends there.

    Such a peak, as 1 / (1 + (x - c)**2), looks flat from afar. Its square becomes abs(x - c)**2.
    """
    shifted = frozen.following(x.outputs[0] for x in frozen.steps if x.name in ("add", "sub"))
    centres = {x for x in _flattened(frozen) if x in shifted}

    def is_peak(step: Step) -> bool:
        is_even = step.name == "integer_pow" and step.params["y"] % 2 == 0
        is_even |= step.name == "pow" and bool(np.all(step.inputs[1].constant == 2))
        return (is_even or step.name in ("square", "cosh")) and step.inputs[0] in centres

    def rule(builder: Freezer, step: Step, args: list[Value]) -> list[Value]:
        if is_peak(step):
            args = [*builder.call(jnp.abs, args[0]), *args[1:]]
        return builder.add(step.on(args))

    return _rewritten(frozen, rule) if any(map(is_peak, frozen.steps)) else frozen


def _flattened(frozen: Frozen) -> set[Value]:
    """The values that reach a threshold through an exponential or a denominator.

    A plain multiple of an exponential is left out, as its exponent is compared in its place.
    """
    scaled, mixed, flattened = set[Value](), set[Value](), set[Value]()
    for step in reversed(frozen.steps):
        args, results = [x for x in step.inputs if x.is_float], step.outputs
        is_scaled, is_mixed = not scaled.isdisjoint(results), not mixed.isdisjoint(results)
        is_scaling = step.name in ("mul", "div")
        if step.name in INEQUALITIES or (is_scaled and is_scaling):
            scaled.update(args)
        if step.name in ("max", "min") or is_mixed or (is_scaled and not is_scaling):
            mixed.update(args)
        if not flattened.isdisjoint(results) or (is_mixed and step.name == "exp"):
            flattened.update(args)
        elif step.name == "div" and (is_scaled or is_mixed):
            flattened.update(args[1:])
    return flattened


@functools.lru_cache(maxsize=128)
def with_gaps_shown(frozen: Frozen, is_time_checked: bool = True) -> Frozen:
    """NaN where a result rests on a comparison with a forcing that is read beyond its times.

    If `is_time_checked`, a run is refused beforehand if t alone takes a forcing beyond them.
    """
    unchecked = frozen.following(frozen.inputs[is_time_checked:])
    reads = [x.outputs[0] for x in frozen.steps if x.name == "within" and x.inputs[0] in unchecked]
    forced = frozen.following(reads)

    def is_doubtful(step: Step) -> bool:
        return step.name in INEQUALITIES and step.outputs[0] in forced and not step.outputs[0].shape

    if not any(map(is_doubtful, frozen.steps)):
        return frozen
    # A boolean or a whole number has no NaN, so each carries a flag until it decides a float.
    gaps: dict[Value, Value] = {}
    false = Value.of(False)

    def rule(builder: Freezer, step: Step, args: list[Value]) -> list[Value]:
        results, flags = builder.add(step.on(args)), [gaps.get(x, false) for x in args]
        if is_doubtful(step) and args[0].is_float:
            (gap,) = builder.call(lambda a, b: (a != a) | (b != b), *args)
        elif gaps.keys().isdisjoint(args):
            return results
        elif step.name in ("and", "or") and args[0].dtype == bool:
            (gap,) = builder.call(functools.partial(_is_open, step.name == "and"), *args, *flags)
        else:
            (gap,) = builder.call(lambda *x: functools.reduce(jnp.logical_or, x), *flags)
        gaps.update({x: gap for x in results if not x.is_float})
        return [builder.call(_spoiled, gap, x)[0] if x.is_float else x for x in results]

    return _rewritten(frozen, rule)


def _is_open(neutral: bool, a: Any, b: Any, a_is_gap: Any, b_is_gap: Any) -> Any:
    """Whether `&` or `|` has no value. One side can settle it, as in `(t > lag) & ...`."""
    is_settled = (~a_is_gap & (a != neutral)) | (~b_is_gap & (b != neutral))
    return (a_is_gap | b_is_gap) & ~is_settled.all()


def _spoiled(is_gap: Any, x: Any) -> Any:
    return jnp.where(is_gap, jnp.nan, x)
