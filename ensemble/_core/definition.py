"""A model as the engine reads it."""

import dataclasses
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from ensemble._core import checks
from ensemble._core.equations import Equations
from ensemble._core.errors import InputError
from ensemble._core.hints import SIGNED
from ensemble._core.loop import Members
from ensemble._core.spaces import Space
from ensemble._core.types import Floats
from ensemble._tracing.host import on_host


@dataclasses.dataclass(frozen=True)
class Definition:
    """Frozen equations with their values. It holds none of the user's code, so it travels well.

    A member is one vector: the parameters, then the start values.
    """

    equations: Equations
    values: tuple[float, ...]  # The model's own member.
    derived: frozenset[str]  # The start values that follow from the parameters.
    name: str
    description: str
    span: tuple[float, float] | None
    #: States of the user's model that only count, and have been left out of this one.
    counters: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each entry of a member."""
        return (*self.equations.params, *(f"{state}_0" for state in self.equations.states))

    @property
    def vector(self) -> Floats:
        """The model's own member, with NaN for each derived start: see `Equations.initial`."""
        return np.where([name in self.derived for name in self.names], np.nan, self.values)

    @property
    def start(self) -> Floats:
        """The start value of each state."""
        return self.equations.split(np.array(self.values))[1]

    def index(self, name: str) -> int:
        """Where a parameter or start value sits in a member."""
        if name in self.names:
            return self.names.index(name)
        if name in self.equations.states:
            raise InputError(f"{name!r} is a state. Its start value is named '{name}_0'.")
        raise InputError(checks.unknown_name(name, self.names, "parameter or start value"))

    def free_name(self, name: str, taken: Collection[str] = ()) -> str:
        """A name for a field of results, which gives way to the model's own by underscores."""
        equations = self.equations
        while name in (*self.names, *equations.states, *equations.outputs, *taken):
            name += "_"
        return name

    def some_members(self, space: Space, count: int) -> Floats:
        """Whole vectors from all over a space, of shape (size, count)."""
        chosen = np.linspace(0, space.size - 1, count).astype(int).tolist()
        columns = np.hstack([space._columns(i, i + 1) for i in chosen])
        return Members(self.vector, tuple(map(self.index, space.names)), columns).dense()

    def checked(self, name: str, value: Any) -> float:
        """`value`, if it is one that `name` may take."""
        is_start = self.index(name) >= len(self.equations.params)
        result = checks.number(value, name)
        for event in self.equations.events:
            if event.period == name and result <= 0:
                raise InputError(
                    f"{name} is the period of the event {event.name!r}, so it must be above 0, "
                    f"but is {result:g}."
                )
        if is_start and self.equations.nonnegative and result < 0:
            raise InputError(
                f"{name} = {result:g} is a negative population. Give a value of at least 0, or "
                + SIGNED
                + " if the states are not populations."
            )
        return result

    def with_values(self, values: dict[str, Any]) -> "Definition":
        """A copy with some entries of its member replaced."""
        changed = list(self.values)
        for name, value in values.items():
            changed[self.index(name)] = self.checked(name, value)
        result = dataclasses.replace(
            self, values=tuple(changed), derived=self.derived - set(values)
        )
        if not result.derived:
            return result
        with on_host(), jax.ensure_compile_time_eval():
            starts = np.asarray(_initial(self.equations, result.vector))
        for name, start in zip(self.names[-len(starts) :], starts):
            changed[self.index(name)] = self.checked(name, start)
        return dataclasses.replace(result, values=tuple(changed))


_initial = jax.jit(Equations.initial, static_argnums=0)
