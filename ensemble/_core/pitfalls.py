"""Comparisons that cannot act as their writer meant, found when a model is made."""

import functools
from collections.abc import Container, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ensemble._core.action import exact_tests
from ensemble._core.course import exposure_for, still_states
from ensemble._core.definition import Definition
from ensemble._core.errors import InputError
from ensemble._core.events import FrozenEvent
from ensemble._core.types import Array
from ensemble._tracing import instants
from ensemble._tracing.exposure import Moves
from ensemble._tracing.frozen import Frozen, Step, Value
from ensemble._tracing.host import on_host

_STEPWISE = {"floor", "ceil", "round", "sign"}
#: The points from which an instant is sought, and the steps of Newton's method from each.
_DRAWS, _NEWTON_STEPS = 256, 100
#: How far beside an instant to look, as a share of its time. In the equations that is beyond the
#: window of `isclose`. An action can use such a window, as it is read only at the event.
_BESIDE_IN_RATES, _BESIDE_IN_ACTION = 3e-5, 1e-13
#: A result that changes by more than this share at an instant has a pulse there.
_PULSE = 1e-3


def doubts_about(definition: Definition) -> Iterator[str]:
    """A warning for each pitfall. A condition that could never be seen true is refused."""
    equations = definition.equations
    if _has_pulse(equations.rates, definition, _BESIDE_IN_RATES):
        yield (
            "rhs has a term that acts only at an instant of t, as with t == 5, t % 1 == 0 or "
            "isclose(t, 5), and so adds nothing or next to nothing. For a pulse, give Model "
            "events={'dose': Event(at=5, do=lambda t, u, p: {'x': u.x + 1})}, or every=1. For a "
            "rate that lasts a while, write (t >= 5) & (t < 6)."
        )
    for event in equations.events:
        if not event.is_timed and _can_be_missed(event, definition):
            yield (
                f"The condition of the event {event.name!r} holds only for an instant, as "
                "cos(t) >= 1 or u.x % 1 <= 0 does, and can be missed. Write one that stays true "
                "for a while, such as u.x >= 5 or u.x % 1 < 0.5; or for times, use at= or every=."
            )
        located = exact_tests(event.action) if any(instants.momentary(event.action)) else ()
        if _has_pulse(event.action, definition, _BESIDE_IN_ACTION, located):
            yield (
                f"The action of the event {event.name!r} tests a nonlinear function of t for an "
                "exact value, but an event's time is known only up to rounding. Use jnp.isclose, "
                "or one Event for each time."
            )


def _can_be_missed(event: FrozenEvent, definition: Definition) -> bool:
    """Whether a condition holds at instants that are not located. With `==`, that is refused."""
    trigger, parts = event.trigger, instants.parts_of(event.trigger)
    found = list(instants.momentary(trigger))
    steps = [step for step, holds in found if holds in parts and step.name != "ne"]
    if steps:
        sides = Frozen(trigger.inputs, trigger.steps, (x for step in steps for x in step.inputs))
        exposure = exposure_for(list(trigger.inputs), still_states(definition.equations.rates))
        with on_host():
            exposed = exposure.splice(sides, list(trigger.inputs))
        moves = map(exposure.of, exposed[::2], exposed[1::2])
        unseen = {x.name for x, how in zip(steps, moves) if how.drifts and how != Moves.WITH_TIME}
        if "eq" in unseen:
            raise InputError(
                f"The condition of the event {event.name!r} uses == on a state that moves, or on t "
                "with a state or a nonlinear function, which holds for an instant at most. Use >= "
                "or <=; or for times, at= or every=."
            )
        if unseen:
            return True
    # An equality deeper in the condition, as in `where(t == 5, 1, 0) > 0`, is not located either.
    t, _, _, y, p = trigger.inputs
    located = parts | {holds for step, holds in found if step.name in ("le", "ge")}
    condition = Frozen([t, y, p], trigger.steps, trigger.outputs)
    return _has_pulse(condition, definition, _BESIDE_IN_ACTION, located)


def _has_pulse(
    function: Frozen, definition: Definition, beside: float, located: Container[Value] = ()
) -> bool:
    """Whether a function of (t, y, p) differs at some instant from its limits on both sides.

    A guard, as in `where(t == 0, 1, sin(t) / t)`, stands where the other branch has no value.
    The comparisons whose results are `located` are left out.
    """
    found = [
        holds
        for step, holds in instants.momentary(function)
        if holds not in located and step.outputs[0] not in located
    ]
    if not found or any("callback" in step.params for step in function.steps):
        return False
    function = function.without_rules()
    timed, by_state = (_moved_by(function, x) for x in function.inputs[:2])
    tests = [
        (step, holds)
        for step, holds in instants.momentary(function)
        if holds in found
        and not timed.isdisjoint(step.inputs)
        and by_state.isdisjoint(step.inputs)
        and not _is_plain_guard(function, step)
    ]
    if not tests:
        return False
    rng = np.random.default_rng(0)
    p, start = definition.equations.split(np.array(definition.values))
    starts = 10 ** rng.uniform(-1, 4, _DRAWS)
    y = np.where(start == 0, 1.0, start) * 10 ** rng.uniform(-3, 3, (_DRAWS, len(start)))
    p = np.where(p == 0, 0.7, p)

    def is_pulse(step: Step, holds: Value, start: Array, y: Array) -> Array:
        t = _root(Frozen(function.inputs, function.steps, step.inputs), start, y, p)
        (now,), gap = function(t, y, p), beside * (jnp.abs(t) + 0.1)
        limits = jnp.stack([_as_if(function, holds, t + x, t, y, p) for x in (-gap, gap)])
        # Neither infinity nor NaN passes this test.
        return (jnp.abs(now - limits) > _PULSE * jnp.abs(limits)).all(axis=0).any()

    with on_host(), jax.ensure_compile_time_eval():
        searches = (jax.jit(jax.vmap(functools.partial(is_pulse, *test))) for test in tests)
        return any(np.asarray(search(starts, y)).any() for search in searches)


def _is_plain_guard(function: Frozen, test: Step) -> bool:
    """Whether it tests for infinity, or tests a divisor for 0. That needs nothing compiled."""
    value, bound = test.inputs[0], test.inputs[1].constant
    if bound is None or bound.any():
        return bound is not None and bool(np.isinf(bound).all())
    choices = (x for x in function.steps if x.name == "select_n" and value in x.inputs)
    same = {value, *(x.outputs[0] for x in choices)}
    return any(x.name in ("div", "log") and x.inputs[-1] in same for x in function.steps)


def _moved_by(function: Frozen, source: Value) -> set[Value]:
    """The values that change continuously with one input."""
    moved = {source}
    for step in function.steps:
        if step.name not in _STEPWISE and not moved.isdisjoint(step.inputs):
            moved.update(x for x in step.outputs if x.is_float)
    return moved


def _root(sides: Frozen, start: Array, y: Array, p: Any) -> Array:
    """A time at which the two sides of a comparison meet, in their nearest pair of elements."""

    def distance(t: Array) -> Array:
        differences = jnp.subtract(*sides(t, y, p)).ravel()
        return differences[jnp.abs(differences).argmin()]

    def improved(_: Any, t: Array) -> Array:
        value, slope = jax.jvp(distance, (t,), (jnp.ones(()),))
        return jnp.where(value == 0, t, t - value / slope)

    return jax.lax.fori_loop(0, _NEWTON_STEPS, improved, start)


def _as_if(function: Frozen, holds: Value, other: Array, t: Array, y: Array, p: Any) -> Array:
    """The function at `t`, with `holds` and the conditions made of it as at the `other` time."""
    flags = [holds]
    for step in function.steps:
        if step.name in ("and", "or", "not") and any(x in flags for x in step.inputs):
            flags += step.outputs
    rest = [step for step in function.steps if not any(x in flags for x in step.outputs)]
    values = Frozen(function.inputs, function.steps, flags)(other, y, p)
    return Frozen([*function.inputs, *flags], rest, function.outputs)(t, y, p, *values)[0]
