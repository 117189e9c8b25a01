"""The model: equations, with default values for their parameters and start."""

import copy
import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from ensemble._core import checks
from ensemble._core.definition import Definition
from ensemble._core.draws import DRAWN_ONCE, traced_with_draws
from ensemble._core.equations import Equations
from ensemble._core.errors import EnsembleWarning, InputError
from ensemble._core.events import Event
from ensemble._core.functions import Scope
from ensemble._core.pitfalls import doubts_about

#: Names in nearly every result. Clashes with the rest are found by the analysis that has them.
RESERVED = ("status", "steps", "time", "member")


class Model:
    """An immutable system of ordinary differential equations, u' = rhs(t, u, p).

    Args:
        rhs: A pure JAX function of `(t, u, p)` that returns one derivative a state. States read
            as `u.prey`, `u["prey"]`, `prey, predator = u` or as a vector (`A @ u`); parameters
            as `p.r` or `p["lambda"]`.
        states: The start value of each state, in the order of the derivatives. One may be a
            function of `p`, as in `lambda p: 0.5 * p.K`.
        params: The default value of each parameter.
        nonnegative: Whether the states are populations, which cannot be negative.
        outputs: Functions of `(t, u, p)` that `simulate` reports beside the states.
        events: An `Event` for each name, such as a dose or a harvest.
        name: Shown in results and reports.
        description: Free text, shown in reports.
        span: `(start, end)` times for commands that are given none.

    Example:
        >>> import ensemble as en
        >>> logistic = en.Model(lambda t, u, p: p.r * u.n * (1 - u.n / p.K),
        ...                     states={"n": 1.0}, params={"r": 0.5, "K": 10.0})
        >>> logistic.with_values(K=20, n_0=2)
        Model 'model': states n=2; parameters r=0.5, K=20
    """

    rhs: Callable
    _definition: Definition

    def __init__(
        self,
        rhs: Callable,
        states: Mapping[str, float | Callable],
        params: Mapping[str, float] | None = None,
        nonnegative: bool = True,
        *,
        outputs: Mapping[str, Callable] | None = None,
        events: Mapping[str, Event] | None = None,
        name: str = "model",
        description: str = "",
        span: tuple[float, float] | None = None,
    ) -> None:
        params = {} if params is None else params
        outputs = {} if outputs is None else outputs
        if not callable(rhs):
            raise InputError(f"rhs must be a function of (t, u, p), but got {rhs!r}.")
        events = {} if events is None else events
        _check_names(states, params, outputs, events)
        span = None if span is None else checks.interval(span, "span")
        scope = Scope(tuple(states), tuple(params))
        starts = {state: start for state, start in states.items() if callable(start)}
        build = functools.partial(Equations, rhs, scope, bool(nonnegative), outputs, events, starts)
        functions: list[Any] = [rhs, *outputs.values(), *starts.values()]
        functions += [getattr(x, name, None) for x in events.values() for name in ("when", "do")]
        equations, draws = traced_with_draws(build, functions)
        zeros, derived = (0.0,) * (len(params) + len(states)), frozenset(f"{x}_0" for x in starts)
        blank = Definition(equations, zeros, derived, str(name), str(description), span)
        given = zip(blank.names, (*params.values(), *states.values()))
        _fill(self, rhs, blank.with_values({k: x for k, x in given if k not in derived}))
        for doubt in [DRAWN_ONCE] * draws + list(doubts_about(self._definition)):
            warnings.warn(doubt, EnsembleWarning, stacklevel=2)

    @property
    def states(self) -> dict[str, float]:
        """The start value of each state."""
        return dict(zip(self._definition.equations.states, self._definition.start.tolist()))

    @property
    def params(self) -> dict[str, float]:
        """The value of each parameter."""
        return dict(zip(self._definition.equations.params, self._definition.values))

    @property
    def nonnegative(self) -> bool:
        """Whether the states are populations."""
        return self._definition.equations.nonnegative

    @property
    def name(self) -> str:
        """What results and reports call the model."""
        return self._definition.name

    @property
    def description(self) -> str:
        """Free text."""
        return self._definition.description

    @property
    def span(self) -> tuple[float, float] | None:
        """The start and end times for commands that are given none."""
        return self._definition.span

    def with_values(self, values: Mapping[str, float] | None = None, /, **named: float) -> "Model":
        """A copy with other parameter values, or start values (named `<state>_0`)."""
        changed = self._definition.with_values({**(values or {}), **named})
        return _fill(copy.copy(self), self.rhs, changed)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Model is immutable. Use model.with_values(...) for a changed copy.")

    def __repr__(self) -> str:
        def listed(values: dict[str, float]) -> str:
            return ", ".join(f"{name}={value:g}" for name, value in values.items()) or "none"

        states, params = listed(self.states), listed(self.params)
        events = ", ".join(event.name for event in self._definition.equations.events)
        tail = f"; events {events}" if events else ""
        return f"Model {self.name!r}: states {states}; parameters {params}{tail}"


def _fill(model: Model, rhs: Callable, definition: Definition) -> Model:
    object.__setattr__(model, "rhs", rhs)
    object.__setattr__(model, "_definition", definition)
    return model


def definition_of(model: object) -> Definition:
    """What the engine reads of a model. Anything but a `Model` is refused."""
    if not isinstance(model, Model):
        hint = f"load_model({model!r})" if isinstance(model, str) else "Model(rhs, states, params)"
        raise InputError(f"Expected a Model, but got {model!r}. Make one with {hint}.")
    return model._definition


def redefined(model: Model, **changes: Any) -> Model:
    """A copy with some fields of its `Definition` replaced."""
    return _fill(copy.copy(model), model.rhs, dataclasses.replace(model._definition, **changes))


def bare(model: Model) -> Model:
    """A copy without the user's own function, which another process may be unable to load."""
    return _fill(copy.copy(model), model._definition.equations, model._definition)


def _check_names(states: Any, params: Any, outputs: Any, events: Any) -> None:
    named = {"states": states, "params": params, "outputs": outputs, "events": events}
    for what, given in named.items():
        if not isinstance(given, Mapping):
            raise InputError(f"{what} must be a dict keyed by name, but got {given!r}.")
        for name in given:
            if not isinstance(name, str) or not name.strip():
                raise InputError(f"The names in {what} must be text, but got {name!r}.")
    if not states:
        raise InputError("A model needs at least one state, as in states={'n': 1.0}.")
    roles: dict[str, str] = {}
    for role, names in (
        ("a field of results", RESERVED),
        ("a state", states),
        ("a state's start value", [f"{state}_0" for state in states]),
        ("a parameter", params),
        ("an output", outputs),
        ("a result of an event", [f"{event}_{x}" for event in events for x in ("count", "time")]),
    ):
        for name in names:
            if name in roles:
                raise InputError(
                    f"The name {name!r} clashes: it is {roles[name]} and {role}. Rename it."
                )
            roles[name] = role
