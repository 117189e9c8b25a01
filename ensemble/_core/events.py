"""Events: what a user writes, and their frozen form."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ensemble._core import checks
from ensemble._core.errors import InputError
from ensemble._core.functions import Scope, one_number
from ensemble._core.types import Array
from ensemble._tracing import tables
from ensemble._tracing.frozen import Frozen


@dataclasses.dataclass(frozen=True, kw_only=True)
class Event:
    """Something that happens at an instant: a dose, a harvest, a reset, or the end of the run.

    Args:
        at: One or more times. Each may be the name of a parameter.
        every: A period, or a parameter's name. It is counted from each time in `at`, or else from
            `t0`, where the event then does not happen.
        when: In place of times, a condition `(t, u, p) -> bool`. The event happens each time that
            it turns true, and so not for being true at the start. A population is below 0 once
            it has run out, and `==` can test t, or a state that only events change.
        do: A function `(t, u, p) -> dict` of the states that change, with their new values.
        stop: Whether the member ends there.

    Example:
        >>> import ensemble as en
        >>> dose = en.Event(at=0, every=24, do=lambda t, u, p: {"drug": u.drug + 100})
        >>> model = en.Model(lambda t, u, p: -0.1 * u.drug, {"drug": 0.0}, events={"dose": dose})
        >>> result = en.simulate(model, t=48)
        >>> int(result.dose_count), round(float(result.drug), 2)
        (3, 109.89)
    """

    at: Any = None
    every: float | str | None = None
    when: Callable | None = None
    do: Callable | None = None
    stop: bool = False

    def __post_init__(self) -> None:
        if (self.when is None) == (self.at is None and self.every is None):
            raise InputError(
                "An Event needs either times (at=, every= or both) or a condition (when=), as in "
                "Event(every=365, do=...) or Event(when=lambda t, u, p: u.fish < 1, stop=True)."
            )
        for name, fn in ("when", self.when), ("do", self.do):
            if fn is not None and not callable(fn):
                raise InputError(f"{name} must be a function of (t, u, p), but got {fn!r}.")
        if self.every is not None and not isinstance(self.every, str):
            checks.positive(self.every, "every")
        if not isinstance(self.stop, bool | np.bool_):
            raise InputError(f"stop must be True or False, but got {self.stop!r}. Use when=.")
        if self.at is not None:
            times = np.array(self.at, dtype=object)
            if times.ndim > 1 or not times.size:
                raise InputError(f"at must be a time or a flat list of times, but got {self.at!r}.")
            checked = (x if isinstance(x, str) else checks.number(x, "at") for x in times.flat)
            object.__setattr__(self, "at", tuple(checked))


class FrozenEvent(NamedTuple):
    """An event as the engine reads it."""

    name: str
    trigger: Frozen  # Of a `Moment`: how often it has been due, or whether its condition holds.
    action: Frozen  # Of (t, y, p): the states afterwards.
    is_timed: bool
    stops: bool
    period: str | None  # The parameter that is its period.


def freeze_events(events: Mapping[str, Any], scope: Scope) -> tuple[FrozenEvent, ...]:
    """Check and trace each event."""
    for name, event in events.items():
        if not isinstance(event, Event):
            raise InputError(f"The event {name!r} must be an Event(...), but is {event!r}.")
    return tuple(_frozen(name, event, scope) for name, event in events.items())


def _frozen(name: str, event: Event, scope: Scope) -> FrozenEvent:
    def trigger(t: Array, u: Any, p: Any, elapsed: Array, t0: Array) -> Array:
        if event.when is None:
            return _times_due(event, elapsed, t0, p)
        holds = jnp.asarray(event.when(t, u, p))
        if holds.dtype != bool or holds.size != 1:
            raise InputError(
                f"The condition of the event {name!r} must be one comparison, such as u.x < 1, but "
                f"gave {holds.dtype} of shape {holds.shape}. Join several with & or |."
            )
        return holds.reshape(()).astype(jnp.float64)

    def action(t: Array, u: Any, p: Any) -> Array:
        changes = {} if event.do is None else event.do(t, u, p)
        if not isinstance(changes, Mapping):
            raise InputError(
                f"The event {name!r} must return a dict of the states that change, such as "
                f"{{{scope.states[0]!r}: 0.0}}, but returned a {type(changes).__name__}."
            )
        for state in changes:
            checks.choice(state, scope.states, f"state (in the event {name!r})")
        what = f"In the event {name!r}, the new"
        return jnp.stack([one_number(changes.get(x, u[x]), f"{what} {x}") for x in scope.states])

    what = f"The event {name!r}"
    triggered = scope.trace(trigger, what, with_clock=True).frozen
    period = event.every if isinstance(event.every, str) else None
    done = scope.trace(action, what).frozen
    return FrozenEvent(name, triggered, done, event.when is None, bool(event.stop), period)


def _times_due(event: Event, elapsed: Array, t0: Array, p: Any) -> Array:
    """How many of the event's times are no later than this one."""
    given = event.at or ()
    numbers = np.sort([x for x in given if not isinstance(x, str)])
    named = [p[x] for x in given if isinstance(x, str)]
    if event.every is None:
        count = sum(((elapsed >= x - t0) * 1.0 for x in named), jnp.zeros(()))
        return count + (tables.position(numbers, t0 + elapsed) * 1.0 if numbers.size else 0.0)
    period = p[event.every] if isinstance(event.every, str) else float(event.every)
    period = jnp.where(period > 0, period, jnp.nan)
    if not given:
        return jnp.maximum(jnp.floor(elapsed / period), 0)
    firsts = jnp.hstack([numbers, *named]) - t0
    return jnp.maximum(jnp.floor((elapsed - firsts) / period) + 1, 0).sum()
