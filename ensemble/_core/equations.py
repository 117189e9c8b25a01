"""A user's right-hand side, traced once into functions of plain vectors."""

import copy
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ensemble._core.course import Course
from ensemble._core.errors import InputError
from ensemble._core.events import freeze_events
from ensemble._core.forcing import require_covered
from ensemble._core.functions import Scope, one_number, real_vector, trace
from ensemble._core.hints import Message, keyword
from ensemble._core.named import Named
from ensemble._core.table_ends import warn_of_held_ends
from ensemble._core.types import Array, Floats
from ensemble._tracing.derivatives import STEEP, guarded
from ensemble._tracing.frozen import Frozen
from ensemble._tracing.host import on_host
from ensemble._tracing.rewrites import with_gaps_shown
from ensemble._tracing.rounding import term_sizes
from ensemble._tracing.scalars.translate import dependencies

#: Sizes that stand for an absent population. Their squares are still floats.
_JUST_PRESENT = 1e-140, 1e-70
_ABRUPT = {"exp", "exp2", "tanh", "logistic", "erf", "erfc", "atan", "pow"}
_ABRUPT |= {"max", "min", "clamp", "abs", "select_n"}


class Equations:
    """The structure of a model without its values; the key of every compilation cache.

    Two instances are equal if their frozen functions and names are. Call the methods under
    `jax.enable_x64()`, with `y` of shape (states,) and `p` of shape (params,).
    """

    #: Whether the switches of the outputs are located too.
    is_watching = False

    def __init__(
        self,
        rhs: Callable,
        scope: Scope,
        nonnegative: bool,
        outputs: Mapping[str, Callable],
        events: Mapping[str, Any],
        starts: Mapping[str, Callable],
    ) -> None:
        self.states, self.params, self.nonnegative = *scope, nonnegative
        self.outputs = tuple(outputs)
        #: Kept to recognise the first release's stores. They do not travel to other processes.
        self.traces = [
            scope.trace(lambda *args: _derivatives(rhs(*args), self.states), "rhs"),
            scope.trace(lambda *args: _outputs(outputs, args), "An output"),
        ]
        #: Functions of (t, y, p).
        self.rates, self.observed = (x.frozen for x in self.traces)
        self.events = freeze_events(events, scope)
        #: For each state whose start is a function of the parameters, that function of p.
        self.starts = {name: _start(name, fn, self.params) for name, fn in starts.items()}

    def __call__(self, t: Any, y: Array, p: Array) -> Array:
        """The derivatives y', of shape (states,)."""
        return self._rhs(jnp.asarray(t, jnp.float64), y, p)[0]

    def guarded(self, t: Any, y: Array, p: Array) -> Array:
        """The same, for forward derivatives: a term like x**0.5 adds nothing if x stays 0."""
        return self._guarded(jnp.asarray(t, jnp.float64), y, p)[0]

    def observe(self, t: Any, y: Array, p: Array) -> Array:
        """The model's derived outputs, of shape (outputs,)."""
        return self._observe(jnp.asarray(t, jnp.float64), y, p)[0]

    def with_sign(self, nonnegative: bool) -> "Equations":
        """The same equations, for states that are or are not populations."""
        other = copy.copy(self)
        other.nonnegative, other.traces = nonnegative, self.traces
        return other

    @functools.cached_property
    def watching(self) -> "Equations":
        """The same equations, for a run that follows their outputs closely."""
        other = copy.copy(self)
        other.is_watching = bool(self.outputs)
        return other

    def split(self, values: Any) -> tuple[Any, Any]:
        """(p, y0) from a member's values, which hold the parameters and then the start."""
        return values[: len(self.params)], values[len(self.params) : self.size]

    @property
    def size(self) -> int:
        """The length of a member's vector. A loop may be given further values after it."""
        return len(self.params) + len(self.states)

    def tangent(self, t: Any, y: Array, p: Array, dy: Any, dp: Any = None) -> Array:
        """The derivative of y' along (dy, dp)."""
        t, y = jnp.asarray(t, jnp.float64), self._from_above(y)
        if dp is None:
            return jax.jvp(lambda y: self._guarded(t, y, p)[0], (y,), (dy,))[1]
        return jax.jvp(lambda y, p: self._guarded(t, y, p)[0], (y, p), (dy, dp))[1]

    def jacobian(self, y: Array, p: Array, t: Any = 0.0) -> Array:
        """The exact Jacobian, of shape (states, states)."""
        slopes = jax.jacfwd(lambda y: self.guarded(t, y, p))
        if not self._bends_at_states:
            return slopes(y)
        # An absent population can only grow, so max(x, 0) has slope 1 there, not JAX's 1/2. A
        # slope that still changes between two such small values has the limit 0, or none.
        near, far = (slopes(y + jnp.where(y == 0, size, 0.0)) for size in _JUST_PRESENT)
        is_soaring = jnp.abs(near) > 1.5 * jnp.abs(far) + _JUST_PRESENT[1]
        matrix = jnp.where(is_soaring, jnp.inf * near, near)
        is_fading = 1.5 * jnp.abs(near) < jnp.abs(far)
        return matrix - jax.lax.stop_gradient(jnp.where(is_fading, near, 0.0))

    def has_jacobian(self, y: Array, p: Array) -> Any:
        """False where the slopes depend on the proportions in which absent populations appear.

        They do so at a 0/0 that a `where` guards, as in S I / N at the origin.
        """
        if not self._bends_at_states or len(y) < 2:
            return True
        shares = _JUST_PRESENT[0] * 1.7 ** (np.arange(len(y)) % 16)
        a, b = (
            jax.jacfwd(lambda y: self.guarded(0.0, y, p))(y + jnp.where(y == 0, x, 0.0))
            for x in (shares, shares[::-1])
        )
        return ~(jnp.abs(a - b) > 1e-6 * jnp.max(jnp.abs(a) + jnp.abs(b))).any()

    def term_sizes(self, y: Array, p: Array) -> Array:
        """The size of the terms in each derivative of an autonomous model."""
        return term_sizes(self.rates.without_rules(), jnp.zeros(()), y, p)[0]

    def _from_above(self, y: Array) -> Array:
        if self._bends_at_states:
            return y + jnp.where(y == 0, _JUST_PRESENT[0], 0.0)
        return y

    def initial(self, values: Array) -> Array:
        """A member's start. Where its vector has NaN, the start follows from the parameters."""
        p, y = self.split(values)
        if not self.starts:
            return y
        derived = {name: guarded(start, p)[0] for name, start in self.starts.items()}
        pairs = zip(self.states, y)
        return jnp.stack(
            [jnp.where(x != x, derived[k], x) if k in derived else x for k, x in pairs]
        )

    @functools.cached_property
    def course(self) -> Course:
        """The derivatives and the events' triggers, with their switches."""
        return Course(
            self.rates, [event.trigger for event in self.events], [self.observed] * self.is_watching
        )

    @functools.cached_property
    def dependencies(self) -> np.ndarray:
        """Which entries of the Jacobian can differ from 0."""
        return dependencies(self.rates, 1)

    @property
    def may_be_steep(self) -> bool:
        """Whether the derivatives can be finite where their slope is not."""
        return any(step.name in STEEP for step in self.rates.steps)

    @functools.cached_property
    def may_be_abrupt(self) -> bool:
        """Whether the derivatives can climb over a narrow range of the states."""
        return any(
            step.name in _ABRUPT or (step.name == "integer_pow" and abs(step.params["y"]) > 4)
            for step in self.rates.steps
        )

    @property
    def is_differentiable(self) -> bool:
        """False if the derivatives come from Python code that has no derivative rule."""
        return not self.course.is_blind

    @functools.cached_property
    def _bends_at_states(self) -> bool:
        switches = self.course.switches
        return self.nonnegative and bool((switches.by_state & switches.is_acting).any())

    @functools.cached_property
    def _rhs(self) -> Callable:
        return jax.jit(self.rates.__call__)

    @functools.cached_property
    def _observe(self) -> Callable:
        return jax.jit(with_gaps_shown(self.observed).__call__)

    @functools.cached_property
    def _guarded(self) -> Callable:
        return jax.jit(functools.partial(guarded, self.rates))

    @functools.cached_property
    def is_autonomous(self) -> bool:
        """Whether the states alone decide what comes next: no use of t, and no events."""
        return not (self.events or self.rates.uses(0))

    def require_autonomous(self, analysis: str, takes_period: bool = False) -> None:
        """Refuse a model that has events, or depends on t."""
        advice = Message(" If it repeats in time, ", "" if takes_period else "use regimes and ")
        advice += "give " + keyword("forcing_period") + "."
        if self.events:
            names = ", ".join(repr(event.name) for event in self.events)
            raise InputError(
                f"{analysis} cannot take a model with events, and this one has {names}. Make the "
                "model without them, or use simulate." + advice
            )
        if not self.is_autonomous:
            raise InputError(
                f"{analysis} needs a model that does not depend on t, but this rhs uses t. "
                "Replace the time-dependent term by a parameter, or use simulate." + advice
            )

    def require_covered(self, times: Floats) -> None:
        """Refuse times at which a forcing has no data, if that does not depend on the member."""
        for frozen in self.rates, self.observed, *(event.trigger for event in self.events):
            warn_of_held_ends(frozen, times)
            others = [None] * (len(frozen.inputs) - 1)
            for step in (step for step in frozen.steps if step.name == "within"):
                read = Frozen(frozen.inputs, frozen.steps, step.inputs)
                if not any(map(read.uses, range(1, len(frozen.inputs)))):
                    with on_host(), jax.ensure_compile_time_eval():
                        needed = [read(t, *others)[0] for t in times] if read.steps else times
                    require_covered(np.array(needed), **step.params)

    @functools.cached_property
    def _key(self) -> tuple:
        names = self.states, self.params, self.outputs
        return (
            *names,
            self.nonnegative,
            self.is_watching,
            self.rates,
            self.observed,
            self.events,
            *self.starts.items(),
        )

    def __hash__(self) -> int:
        return hash(self.rates)

    def __repr__(self) -> str:
        """It is part of the digest of any frozen function that solves these equations."""
        functions = [self.rates, *self.starts.values()]
        functions += [x for event in self.events for x in (event.trigger, event.action)]
        flags = self.nonnegative, list(self.starts), [(x.is_timed, x.stops) for x in self.events]
        return f"Equations({[x.digest for x in functions]}, {flags})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Equations) and self._key == other._key

    def __getstate__(self) -> dict[str, Any]:
        cached = functools.cached_property
        kept = (x for x in vars(self).items() if not isinstance(vars(Equations).get(x[0]), cached))
        return {**dict(kept), "traces": []}


def _start(name: str, fn: Callable, params: tuple[str, ...]) -> Frozen:
    what = f"The start of {name!r}"

    def on_vector(p: Array) -> Array:
        return one_number(fn(Named("parameter", params, list(p))), what)

    return trace(on_vector, [(len(params),)], what, (), "p").frozen


def _derivatives(returned: Any, states: tuple[str, ...]) -> Array:
    if isinstance(returned, Mapping) and set(returned) == set(states):
        returned = [returned[name] for name in states]
    if returned is None or isinstance(returned, Mapping):
        raise InputError(f"rhs must return a derivative for each of {states}, but got {returned}.")
    parts = returned if isinstance(returned, list | tuple | Named) else [returned]
    vector = real_vector(parts, "rhs")
    if vector.size != len(states):
        raise InputError(
            f"rhs returned {vector.size} derivative(s), but the model has {len(states)} "
            f"state(s): {', '.join(states)}. Return one for each, in that order."
        )
    return vector


def _outputs(outputs: Mapping[str, Callable], args: tuple) -> Array:
    parts = [real_vector([fn(*args)], f"Output {name!r}") for name, fn in outputs.items()]
    for name, part in zip(outputs, parts):
        if part.size != 1:
            raise InputError(f"Output {name!r} must be one number, but gave {part.size}.")
    return real_vector(parts, "An output")
