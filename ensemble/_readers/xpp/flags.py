"""`global` statements, which XPPAUT calls flags, as events."""

import dataclasses
from typing import Any

from ensemble._core.events import Event
from ensemble._readers.xpp.declarations import Declarations, Declared
from ensemble._readers.xpp.formulas import FormulaReader
from ensemble._readers.xpp.graph import StepGraph
from ensemble._readers.xpp.lines import Line, OdeError
from ensemble._readers.xpp.operations import StepFunction


@dataclasses.dataclass
class Flag:
    """The statements with one sign and condition, as steps of the graph."""

    line: Line
    sign: int
    condition: int
    #: The new value of each state or parameter that changes, by its name in lower case.
    assigned: dict[str, int] = dataclasses.field(default_factory=dict)
    stops: bool = False


@dataclasses.dataclass(frozen=True)
class _Crossing:
    program: StepFunction
    sign: int

    def __call__(self, t: Any, u: Any, p: Any) -> Any:
        # With 0 on the far side, a run that starts on 0 does not fire, as in XPPAUT.
        (value,) = self.program(t, u, p)
        return value >= 0 if self.sign > 0 else value <= 0


@dataclasses.dataclass(frozen=True)
class _Assignments:
    program: StepFunction
    states: tuple[str, ...]

    def __call__(self, t: Any, u: Any, p: Any) -> dict[str, Any]:
        return dict(zip(self.states, self.program(t, u, p)))


def read_flags(found: Declarations, formulas: FormulaReader, graph: StepGraph) -> list[Flag]:
    """The file's flags, in its order.

    Statements with the same sign and condition are joined, as they always happen together.
    """
    flags: dict[tuple[int, int], Flag] = {}
    for item in found.flags:
        sign, condition, *assignments = item.formula.parts
        key = sign, formulas.step(item._replace(formula=condition))
        if graph.is_one_or_zero(key[1]):
            raise OdeError(
                "The condition of a global is a quantity that passes through 0, not a comparison. "
                "For x>1, write global 1 x-1 {...}.",
                item.line,
            )
        flag = flags.setdefault(key, Flag(item.line, *key))
        for name, formula in (assignment.parts for assignment in assignments):
            # XPPAUT changes a state at once, but a parameter only after the last assignment.
            seen = {k: x for k, x in flag.assigned.items() if found.names[k].kind == "state"}
            value = formulas.step(item._replace(formula=formula), seen)
            target = found.names.get(name.lower())
            if target and target.kind in ("state", "parameter"):
                flag.assigned[name.lower()] = value
            elif not target and name.lower() == "arret" and graph.constant(value) is not None:
                flag.stops |= (graph.constant(value) or 0) > 0
            elif target or name.lower() != "out_put":  # That only adds a row to XPPAUT's output.
                raise OdeError(_cannot_assign(name, target), item.line)
    return list(flags.values())


def _cannot_assign(name: str, target: Declared | None) -> str:
    if target and target.kind == "number":
        return f"A global cannot set the constant {name!r}. Declare it with par and a finite value."
    if not target and name.lower() == "arret":
        return "Ensemble does not support events that stop by a formula. Write arret=1."
    if not target and name.lower() == "no_interp":
        return "Ensemble does not support events at the end of a step (no_interp). Remove it."
    return (
        f"A global can set only states and parameters, and {name!r} is neither. Declare it with "
        "par, or remove it."
    )


def jumps_from_zero(flag: Flag, graph: StepGraph, rates: list[int], values: list[float]) -> bool:
    """Whether only events change the condition, and it is a bare switch or starts on exactly 0.

    XPPAUT fires when another event moves it away from 0. `values` are the steps' at the start.
    """
    inputs = graph.inputs(flag.condition)
    is_held = all(kind == "state" and graph.constant(rates[i]) == 0 for kind, i in inputs)
    meets_zero = values[flag.condition] == 0 or graph[flag.condition] in inputs
    return bool(flag.sign and inputs and is_held and meets_zero)


def as_event(
    flag: Flag, graph: StepGraph, states: dict[str, str], params: list[str], notes: list[str]
) -> Event:
    """The event, in the model's names. `states` has them by the file's, in lower case."""
    changed = tuple(states[key] for key in flag.assigned)
    do = _Assignments(graph.program(list(flag.assigned.values())), changed)
    if flag.sign:
        when = _Crossing(graph.program([flag.condition]), flag.sign)
        return Event(when=when, do=do, stop=flag.stops)
    times = _times(flag, graph, params)
    if times != {"at": 0.0} or any(map(graph.inputs, flag.assigned.values())):
        notes.append(
            f"the global on line {flag.line.number} happens once each time that its condition is "
            "0. With sign 0, XPPAUT misses such a time or repeats it, depending on its step."
        )
    return Event(**times, do=do, stop=flag.stops)


def _times(flag: Flag, graph: StepGraph, params: list[str]) -> dict[str, Any]:
    """When a condition of sign 0 is 0. XPPAUT does not look for crossings with that sign."""
    time = graph.leaf("time")
    if flag.condition == time:
        return {"at": 0.0}
    operation, operands = graph[flag.condition]
    if operation in ("-", "mod") and operands[0] == time:
        kind, value = graph[operands[1]]
        if kind == "parameter" or (kind == "constant" and (operation == "-" or value > 0)):
            value = params[value] if kind == "parameter" else value
            return {"at": value} if operation == "-" else {"at": 0.0, "every": value}
    raise OdeError(
        "Ensemble does not support events of sign 0 other than at t, t-a and mod(t,a), where a is "
        "a number, or a parameter that no global sets. XPPAUT misses them unless a step ends on "
        "exactly 0. Use sign 1 for a condition that rises through 0, or -1 for one that falls.",
        flag.line,
    )
