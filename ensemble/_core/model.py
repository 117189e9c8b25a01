"""The model: equations, with default values for their parameters and start."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ensemble._core import checks
from ensemble._core.equations import Equations
from ensemble._core.errors import InputError
from ensemble._core.types import Floats

#: Names in nearly every result. Clashes with the rest are found by the analysis that has them.
RESERVED = ("status", "steps", "time", "member")


class Model:
    """An immutable system of ordinary differential equations, u' = rhs(t, u, p).

    Args:
        rhs: A pure JAX function of `(t, u, p)` that returns one derivative a state. States read
            as `u.prey`, `u["prey"]`, `prey, predator = u` or as a vector (`A @ u`); parameters
            as `p.r` or `p["lambda"]`.
        states: The start value of each state, in the order of the derivatives.
        params: The default value of each parameter.
        nonnegative: Whether the states are populations, which cannot be negative.
        outputs: Functions of `(t, u, p)` that `simulate` reports beside the states.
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
    nonnegative: bool
    name: str
    description: str
    span: tuple[float, float] | None
    # The engine's view. A member is one vector: the parameters, then the start values.
    _equations: Equations
    _names: tuple[str, ...]
    _values: tuple[float, ...]

    def __init__(
        self,
        rhs: Callable,
        states: Mapping[str, float],
        params: Mapping[str, float] | None = None,
        nonnegative: bool = True,
        *,
        outputs: Mapping[str, Callable] | None = None,
        name: str = "model",
        description: str = "",
        span: tuple[float, float] | None = None,
    ) -> None:
        params = {} if params is None else params
        outputs = {} if outputs is None else outputs
        if not callable(rhs):
            raise InputError(f"rhs must be a function of (t, u, p), but got {rhs!r}.")
        _check_names(states, params, outputs)
        names = (*params, *(f"{state}_0" for state in states))
        vars(self).update(
            rhs=rhs,
            nonnegative=bool(nonnegative),
            name=str(name),
            description=str(description),
            span=None if span is None else checks.interval(span, "span"),
            _equations=Equations(rhs, tuple(states), tuple(params), bool(nonnegative), outputs),
            _names=names,
        )
        given = zip(names, (*params.values(), *states.values()))
        vars(self)["_values"] = tuple(self._checked(name, value) for name, value in given)

    @property
    def states(self) -> dict[str, float]:
        """The start value of each state."""
        return dict(zip(self._equations.states, self._equations.split(self._values)[1]))

    @property
    def params(self) -> dict[str, float]:
        """The value of each parameter."""
        return dict(zip(self._equations.params, self._values))

    def with_values(self, values: Mapping[str, float] | None = None, /, **named: float) -> "Model":
        """A copy with other parameter values, or start values (named `<state>_0`)."""
        changed = list(self._values)
        for name, value in {**(values or {}), **named}.items():
            changed[self._index(name)] = self._checked(name, value)
        model = copy.copy(self)
        vars(model)["_values"] = tuple(changed)
        return model

    def _vector(self) -> Floats:
        """The model's own member."""
        return np.array(self._values, dtype=np.float64)

    def _index(self, name: str) -> int:
        """Where a parameter or start value sits in a member's vector."""
        if name in self._names:
            return self._names.index(name)
        if name in self._equations.states:
            raise InputError(f"{name!r} is a state. Its start value is named '{name}_0'.")
        raise InputError(checks.unknown_name(name, self._names, "parameter or start value"))

    def _checked(self, name: str, value: Any) -> float:
        """`value`, if it is one that `name` may take."""
        is_start = self._index(name) >= len(self._equations.params)
        result = checks.number(value, name)
        if is_start and self.nonnegative and result < 0:
            raise InputError(
                f"{name} = {result:g} is a negative population. Give a value of at least 0, or "
                "pass nonnegative=False to Model if the states are not populations."
            )
        return result

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Model is immutable. Use model.with_values(...) for a changed copy.")

    def __repr__(self) -> str:
        def listed(values: dict[str, float]) -> str:
            return ", ".join(f"{name}={value:g}" for name, value in values.items()) or "none"

        states, params = listed(self.states), listed(self.params)
        return f"Model {self.name!r}: states {states}; parameters {params}"


def require_model(model: object) -> None:
    """Refuse anything but a `Model`."""
    if not isinstance(model, Model):
        hint = f"load_model({model!r})" if isinstance(model, str) else "Model(rhs, states, params)"
        raise InputError(f"Expected a Model, but got {model!r}. Make one with {hint}.")


def _check_names(states: Any, params: Any, outputs: Any) -> None:
    for what, given in ("states", states), ("params", params), ("outputs", outputs):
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
    ):
        for name in names:
            if name in roles:
                raise InputError(
                    f"The name {name!r} clashes: it is {roles[name]} and {role}. Rename it."
                )
            roles[name] = role
