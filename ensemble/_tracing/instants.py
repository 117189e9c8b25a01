"""Comparisons that hold for an instant at most, if their sides move."""

import math
from collections.abc import Iterator

from ensemble._tracing.frozen import Frozen, Step, Value

#: The steps by which comparisons are joined into a condition.
_LOGIC = {"and", "or", "not", "reduce_and", "reduce_or", "select_n"}
_LOGIC |= {"convert_element_type", "reshape", "squeeze"}
_ANY, _POSITIVE = (-math.inf, math.inf), (0.0, math.inf)

Range = tuple[float, float]


def parts_of(condition: Frozen) -> set[Value]:
    """The results of the comparisons that a condition joins, and of the steps that join them."""
    parts = set(condition.outputs)
    for step in reversed(condition.steps):
        if step.name in _LOGIC and step.outputs[0] in parts:
            parts.update(step.inputs[1:] if step.name == "select_n" else step.inputs)
    return parts


def momentary(frozen: Frozen) -> Iterator[tuple[Step, Value]]:
    """Each such comparison, with the boolean that is true only at its instants.

    They are equalities, bounds that are only touched as in `cos(t) >= 1`, and two bounds that meet.
    """
    ranges = _Ranges(frozen)
    bounds: dict[Value, set[tuple]] = {}  # What a boolean implies, as (smaller, larger).
    for step in frozen.steps:
        if step.name in ("eq", "ne", "le", "ge") and step.inputs[0].is_float:
            low, high = step.inputs[::-1] if step.name == "ge" else step.inputs
            if step.name in ("le", "ge"):
                bounds[step.outputs[0]] = {(_identity(low), _identity(high), step.outputs[0])}
                is_momentary = ranges.of(low)[0] == ranges.of(high)[1] or ranges.is_floor(high, low)
            else:  # JAX's own `%` compares its remainder with 0, and `isnan` a number with itself.
                is_momentary = low is not high and not (step.name == "ne" and ranges.is_rem(low))
            if is_momentary:
                yield step, step.outputs[0]
        elif step.name == "and":
            left, right = (bounds.get(x, set()) for x in step.inputs)
            bounds[step.outputs[0]] = left | right
            for low, high, result in left:
                if any(other[:2] == (high, low) for other in right):
                    yield ranges.makers[result], step.outputs[0]


def _identity(value: Value) -> Value | float:
    return value if value.constant is None or value.size != 1 else float(value.constant.item())


class _Ranges:
    """Interval arithmetic, for the few steps from which people build a clock."""

    def __init__(self, frozen: Frozen) -> None:
        self.makers = {x: step for step in frozen.steps for x in step.outputs}
        self._known: dict[Value, Range] = {}
        for step in frozen.steps:
            self._known.update(dict.fromkeys(step.outputs, self._after(step)))

    def of(self, value: Value) -> Range:
        number = _identity(value)
        return (number, number) if isinstance(number, float) else self._known.get(value, _ANY)

    def is_rem(self, value: Value) -> bool:
        return self._is(value, "rem")

    def is_floor(self, whole: Value, x: Value) -> bool:
        return self._is(whole, "floor") and self.makers[whole].inputs[0] is x

    def _is(self, value: Value, name: str) -> bool:
        return value in self.makers and self.makers[value].name == name

    def _after(self, step: Step) -> Range:
        name, args = step.name, step.inputs
        if name in ("sin", "cos"):
            return -1.0, 1.0
        if name in ("abs", "square", "rem") or (name == "mul" and args[0] is args[1]):
            return _POSITIVE
        if name == "integer_pow" and step.params["y"] % 2 == 0:
            return _POSITIVE
        if name == "select_n" and self.is_rem(args[1]):  # As `%` is written.
            return _POSITIVE
        if name == "sub" and self.is_floor(args[1], args[0]):
            return _POSITIVE
        if name not in ("add", "sub", "mul"):
            return _ANY
        (a, b), (c, d) = map(self.of, args)
        if name == "mul":
            corners = [x * y if x and y else 0.0 for x in (a, b) for y in (c, d)]
            return min(corners), max(corners)
        return (a + c, b + d) if name == "add" else (a - d, b - c)
