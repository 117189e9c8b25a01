"""A model's arithmetic as one list of steps, in which equal terms are computed once."""

from collections.abc import Callable, Sequence

from ensemble._readers.xpp.operations import CONDITIONS, Step, StepFunction, calculate

#: Higher whole powers are left to `pow`.
_MAX_WHOLE_POWER = 1024
_LEAVES = ("constant", "time", "state", "parameter")


class StepGraph:
    """Steps that are known by their position. Work on constants is done at once."""

    def __init__(self) -> None:
        self._steps: list[Step] = []
        self._positions: dict[Step, int] = {}
        self._is_dynamic: list[bool] = []

    def __getitem__(self, position: int) -> Step:
        return self._steps[position]

    def leaf(self, kind: str, value: float = 0) -> int:
        """A constant, the time, or the state or parameter at a position."""
        # Adding 0 turns -0.0 into 0.0. They are one key, so either could stand for the other.
        return self._add((kind, value + 0), kind in ("time", "state"))

    def changing_parameter(self, position: int) -> int:
        """The state at a position, where it holds a parameter and so does not count as dynamic."""
        return self._add(("state", position), is_dynamic=False)

    def look_up(self, table: Callable, argument: int) -> int:
        """The value of a table file's function."""
        return self.apply("call", self._add(("constant", table), False), argument)

    def apply(self, operation: str, *operands: int) -> int:
        """The result of an operation, on operands that are numbers or conditions."""
        num_conditions = {"&": 2, "|": 2, "not": 1, "if": 1}.get(operation, 0)
        values = [value for value in map(self.constant, operands) if value is not None]
        if len(values) == len(operands):
            return self.leaf("constant", calculate(operation, values))
        operands = (
            *map(self._as_condition, operands[:num_conditions]),
            *map(self.as_number, operands[num_conditions:]),
        )
        if operation == "^" and (power := self.constant(operands[1])) is not None:
            is_whole = power.is_integer() and abs(power) <= _MAX_WHOLE_POWER
            operation = "whole ^" if is_whole else "^"
        return self._add((operation, operands), any(map(self.is_dynamic, operands)))

    def as_number(self, position: int) -> int:
        """A condition as 1 or 0."""
        if self._steps[position][0] not in CONDITIONS:
            return position
        return self.apply("if", position, self.leaf("constant", 1.0), self.leaf("constant", 0.0))

    def constant(self, position: int) -> float | None:
        """The step's value, if it depends on nothing."""
        operation, value = self._steps[position]
        return value if operation == "constant" else None

    def is_one_or_zero(self, position: int) -> bool:
        """Whether the step is a condition as a number."""
        operation, operands = self._steps[position]
        return operation == "if" and [*map(self.constant, operands[1:])] == [1, 0]

    def is_dynamic(self, position: int) -> bool:
        """Whether the step depends on a state or on time."""
        return self._is_dynamic[position]

    def inputs(self, position: int) -> set[Step]:
        """The time and the states that a step depends on."""
        steps = self.program([position]).steps.values()
        return {step for step in steps if step[0] in ("time", "state")}

    def evaluate(self, t: float, states: Sequence[float], params: Sequence[float]) -> list[float]:
        """The value of every step at one point."""
        inputs = {"time": (t,), "state": states, "parameter": params}
        values: list[float] = []
        for operation, operands in self._steps:
            if operation in _LEAVES:
                values.append(operands if operation == "constant" else inputs[operation][operands])
            else:
                values.append(calculate(operation, [values[i] for i in operands]))
        return values

    def guard_divisions(self, values: Sequence[float]) -> None:
        """Give XPPAUT's finite x/0 to the divisions by zero among `values`.

        Files rely on it to leave a start such as x/(x+y) at the origin. Guarding all divisions
        would slow every model, and hide the failure of members that run into a pole.
        """
        for position, (operation, operands) in enumerate(self._steps):
            if operation == "/" and values[operands[1]] == 0:
                self._steps[position] = "guarded /", operands

    def program(self, results: Sequence[int]) -> StepFunction:
        """The steps that `results` need."""
        needed, pending = set(), list(results)
        while pending:
            position = pending.pop()
            operation, operands = self._steps[position]
            if position not in needed and operation not in _LEAVES:
                pending += operands
            needed.add(position)
        return StepFunction({i: self._steps[i] for i in sorted(needed)}, tuple(results))

    def _as_condition(self, position: int) -> int:
        if self._steps[position][0] in CONDITIONS:
            return position
        return self.apply("!=", position, self.leaf("constant", 0.0))

    def _add(self, step: Step, is_dynamic: bool) -> int:
        if step not in self._positions:
            self._positions[step] = len(self._steps)
            self._steps.append(step)
            self._is_dynamic.append(is_dynamic)
        return self._positions[step]
