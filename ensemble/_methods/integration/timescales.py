"""The longest step that cannot pass over a smooth pulse of forcing.

Error control sees the equations only at a few times in a step, and between pulses they look flat.
But a pulse is made by a few kinds of function, such as `exp` or a high power, and their arguments
do not look flat. So each step goes only part of the way to where such an argument makes its
function change quickly.
"""

import enum
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import csgraph

from ensemble._core.course import Moment
from ensemble._core.equations import Equations
from ensemble._core.types import Array
from ensemble._methods.selects import larger, least, smaller
from ensemble._tracing.derivatives import guarded
from ensemble._tracing.frozen import Frozen, Step, Value

_PERIODIC = {"sin", "cos", "tan"}
_EXPONENTIAL = {"exp", "exp2", "expm1", "sinh", "cosh"}
_SIGMOID = {"tanh", "logistic", "erf", "erfc", "atan", "igamma", "igammac"}
#: A power from this one up can make a narrow peak of a broad one.
_HIGH_POWER = 4
#: The most that a phase may advance in a step, in radians.
_PHASE_A_STEP = 1.0
#: An exponential or a sigmoid does its changing while its argument is within this of 0.
_CORE = 2.0
#: No step is cut below this share of the span for an output's sake. What is narrower is a pole.
FINEST_FOR_OUTPUTS = 1e-8


class Source(enum.Flag):
    """What moves a value."""

    NONE = 0
    #: Time, or a state that only keeps time.
    TIME = enum.auto()
    #: A state that drives others and feels nothing of them, such as a temperature.
    DRIVER = enum.auto()
    #: Any other state.
    STATE = enum.auto()
    #: It has passed through a periodic function, which makes a season of any state,
    PHASE = enum.auto()
    #: through an exponential,
    EXPONENTIAL = enum.auto()
    #: or through code that cannot be looked into.
    OPAQUE = enum.auto()


class Argument(NamedTuple):
    """The argument of a function, with its first two derivatives in time."""

    value: Array
    speed: Array
    acceleration: Array

    def time_to_move(self, distance: Any) -> Array:
        """The least time in which it could move so far."""
        gain = 2 * distance * jnp.abs(self.acceleration)
        return 2 * distance / (jnp.abs(self.speed) + jnp.sqrt(self.speed**2 + gain))

    def time_towards_peak(self, sharpness: Any) -> Array:
        """Half of the time to its maximum, and the width of the peak of exp(sharpness * value)."""
        is_ahead = (sharpness * self.speed >= 0) & (sharpness * self.acceleration < 0)
        width = 1 / jnp.sqrt(-sharpness * self.acceleration)
        return jnp.where(is_ahead, 0.5 * jnp.abs(self.speed / self.acceleration) + width, jnp.inf)


def _for_periodic(phase: Argument) -> Array:
    return phase.time_to_move(_PHASE_A_STEP)


def _for_sigmoid(argument: Argument) -> Array:
    return argument.time_to_move(_CORE + 0.5 * jnp.abs(argument.value))


def _for_exponential(exponent: Argument) -> Array:
    return smaller(exponent.time_towards_peak(1.0), _for_sigmoid(exponent))


def _for_denominator(denominator: Argument) -> Array:
    is_shrinking = denominator.value * denominator.speed < 0
    return jnp.where(is_shrinking, -0.5 * denominator.value / denominator.speed, jnp.inf)


def _for_power(base: Argument, power: Argument) -> Array:
    """It is the exponential of power * log(base), whose logarithm would be too steep near 0."""
    positive = base.time_towards_peak(power.value / base.value)
    negative = _for_denominator(base) / jnp.sqrt(1 + jnp.abs(power.value))
    return jnp.where(power.value < 0, negative, positive)


def _for_moving_power(base: Argument, power: Argument) -> Array:
    return _for_exponential(Argument(*(x * jnp.log(base.value) for x in power)))


class Feature(NamedTuple):
    """A place in a function where a pulse could be made."""

    limit: Callable[..., Array]  # Of an `Argument` for each of the values.
    values: tuple[Value, ...]


class Timescales:
    """For the derivatives, the events' conditions, and any outputs that are watched."""

    def __init__(self, equations: Equations) -> None:
        states = _sources_of_states(equations.dependencies)
        triggers = [event.trigger for event in equations.events if not event.is_timed]
        functions = [(function, states, 0.0) for function in (equations.rates, *triggers)]
        if equations.is_watching:  # To an output, every state is a driver.
            drivers = [x | Source.DRIVER for x in states]
            functions.append((equations.observed, drivers, FINEST_FOR_OUTPUTS))
        #: The operations within which a pulse cannot be foreseen.
        self.unseen: set[str] = set()
        self._parts: list[tuple[Frozen, list[Feature], float]] = []
        for function, sources, finest in functions:
            plain = function.without_rules()
            if features := list(self._features(plain, sources)):
                # A sine hides nothing by itself, so only those within a pulse are followed.
                within = Frozen(plain.inputs, plain.steps, _values_of(features)).steps
                moving = plain.following(plain.inputs[:-1])
                sines = (x for x in within if x.name in _PERIODIC and x.inputs[0] in moving)
                features += [Feature(_for_periodic, step.inputs) for step in sines]
                values = _values_of(features)
                self._parts.append((Frozen(plain.inputs, plain.steps, values), features, finest))

    def __bool__(self) -> bool:
        """Whether there is anything that could limit a step."""
        return bool(self._parts)

    def longest_step(self, point: Moment, slope: Array, span: Array) -> Array:
        """From a point at which the states have this slope."""

        def arguments(frozen: Frozen, later: Array) -> list[Array]:
            ahead = Moment.at(point.t0, point.elapsed + later, point.y + later * slope, point.p)
            takes_clock = len(frozen.inputs) == len(ahead)
            given = ahead if takes_clock else (ahead.t, ahead.y, ahead.p)
            return [x.astype(float) for x in guarded(frozen, *given, ignores_stops=True)]

        limits = []
        for frozen, features, finest in self._parts:
            found = map(Argument, *_with_two_derivatives(functools.partial(arguments, frozen)))
            each = jnp.hstack([x.limit(*(next(found) for _ in x.values)).ravel() for x in features])
            shortest = least(jnp.where(each > 0, each, jnp.inf))  # An argument may have overflowed.
            limits.append(larger(shortest, finest * span) if finest else shortest)
        return functools.reduce(smaller, limits)

    def _features(self, frozen: Frozen, states: Sequence[Source]) -> Iterator[Feature]:
        """In a function of (t, y, p), or of a `Moment`."""
        *clock, y, _ = frozen.inputs
        sources = dict.fromkeys(clock[:2], Source.TIME) | {y: _union(states)}
        for step in frozen.steps:
            given = [sources.get(x, Source.NONE) for x in step.inputs]
            source = _union(given)
            if step.name == "slice" and step.inputs[0] is y:
                start, stop = step.params["start_indices"][0], step.params["limit_indices"][0]
                source = _union(states[start:stop])
            elif step.name in ("while", "scan") or "callback" in step.params:
                if Source.TIME in source and any(x.is_float for x in step.outputs):
                    self.unseen.add(step.name)
                source |= Source.OPAQUE
            elif step.name in (*_PERIODIC, "rem") and source:
                source |= Source.PHASE
            elif Source.OPAQUE not in source and (feature := _feature_of(step, given)):
                yield feature
                is_exponential = feature.limit in (_for_exponential, _for_moving_power)
                source |= Source.EXPONENTIAL if is_exponential else Source.NONE
            for x in step.outputs:  # A whole number or a comparison changes only at a switch.
                sources[x] = source if x.is_float else source & Source.OPAQUE


@functools.lru_cache(maxsize=128)
def timescales_of(equations: Equations) -> Timescales:
    """They are found once for a model."""
    return Timescales(equations)


def _values_of(features: list[Feature]) -> list[Value]:
    return [x for feature in features for x in feature.values]


def _feature_of(step: Step, sources: list[Source]) -> Feature | None:
    is_moving = [bool(x & (Source.TIME | Source.DRIVER | Source.PHASE)) for x in sources]
    if not any(is_moving) or any(x.dtype.kind == "c" for x in step.inputs if x.is_float):
        return None
    for names, limit in (_EXPONENTIAL, _for_exponential), (_SIGMOID, _for_sigmoid):
        if step.name in names:
            return Feature(limit, step.inputs[-1:])
    if step.name == "div":
        return Feature(_for_denominator, step.inputs[1:]) if _may_dip(sources[1]) else None
    if step.name == "pow" and is_moving[1]:
        return Feature(_for_moving_power, step.inputs)
    if step.name not in ("pow", "integer_pow", "rsqrt"):
        return None
    power = step.inputs[1] if step.name == "pow" else Value.of(step.params.get("y", -0.5), float)
    is_known = power.constant is not None
    is_high = not is_known or (power.constant >= _HIGH_POWER).any()
    if is_high or ((power.constant < 0).any() and _may_dip(sources[0])):
        return Feature(_for_power, (step.inputs[0], power))
    return None


def _may_dip(denominator: Source) -> bool:
    """Whether it needs watching. An exponential in it is watched already, and far more cheaply."""
    return (
        bool(denominator & (Source.TIME | Source.PHASE)) and Source.EXPONENTIAL not in denominator
    )


def _sources_of_states(dependencies: np.ndarray) -> list[Source]:
    labels = csgraph.connected_components(dependencies, connection="strong")[1]
    acts_on_others = (dependencies & (labels[:, None] != labels)).any(axis=0)
    is_driver = np.isin(labels, labels[acts_on_others])
    return [
        Source.TIME if is_clock else Source.DRIVER if drives else Source.STATE
        for is_clock, drives in zip(dependencies.sum(axis=1) == 0, is_driver)
    ]


def _union(sources: Sequence[Source]) -> Source:
    return functools.reduce(Source.__or__, sources, Source.NONE)


def _with_two_derivatives(fn: Callable[[Array], list[Array]]) -> tuple[list[Array], ...]:
    """A function of one number at 0, with its first and second derivatives there."""
    zero, one = jnp.zeros(()), jnp.ones(())
    (value, first), (_, second) = jax.jvp(lambda x: jax.jvp(fn, (x,), (one,)), (zero,), (one,))
    return value, first, second
