"""From an `.ode` file to a Model."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ensemble._core.errors import EnsembleWarning, InputError
from ensemble._core.model import RESERVED, Model
from ensemble._readers.xpp import directives, lines
from ensemble._readers.xpp.declarations import Declarations, Declared, collect, plain_number
from ensemble._readers.xpp.flags import as_event, jumps_from_zero, read_flags
from ensemble._readers.xpp.formulas import FormulaReader
from ensemble._readers.xpp.graph import StepGraph
from ensemble._readers.xpp.lines import Line, OdeError
from ensemble._readers.xpp.old_format import modernised

#: XPPAUT's own values for these options.
_DEFAULTS = {"t0": 0.0, "total": 20.0, "dt": 0.05}


@dataclasses.dataclass(frozen=True)
class _Parameter:
    """A start value that is a parameter's value. Unlike a lambda, it can be pickled."""

    name: str

    def __call__(self, p: Any) -> Any:
        return p[self.name]


def read_ode(path: Path) -> Model:
    """The model in an XPPAUT file, which is parsed and never run.

    Raises `InputError`, with the line, for a mistake or for a feature beyond ordinary
    differential equations. Warns where the model's names or times differ from the file's.
    """
    path = Path(path)
    notes: list[str] = []
    try:
        model = _model(lines.read_text(path, notes), path, notes)
    except OdeError as error:
        raise InputError(_located(error, path)) from None
    except InputError as error:  # From the Model's own checks, as of an event's period.
        raise InputError(f"{path}: {error}") from None
    if notes:
        more = [f"and {len(notes) - 5} more."] if len(notes) > 5 else []
        warnings.warn("\n".join([f"In {path}:", *notes[:5], *more]), EnsembleWarning, stacklevel=3)
    return model


def _located(error: OdeError, path: Path) -> str:
    message = _printable(str(error), 600)
    if error.line is None:
        return f"{path}: {message}"
    return f"{path}, line {error.line.number}: {message}\n    {_printable(error.line.text, 100)}"


def _printable(text: str, width: int) -> str:
    shown = "".join(c if c.isprintable() else " " for c in text[:width])
    return shown if len(text) <= width else f"{shown}..."


def _model(text: str, path: Path, notes: list[str]) -> Model:
    statements = modernised(list(lines.statements(text, notes)))
    directives.refuse_unsupported(statements)
    found = collect(statements, notes)
    states, params = found.of_kind("state"), found.of_kind("parameter")
    changing = found.changing_parameters()
    t0, span = _times(statements, notes)
    if folded := directives.options(statements).get("fold"):
        notes.append(
            f"fold={folded[0]} on line {folded[1].number} is ignored, so the state does not wrap "
            "round. Use mod in the formulas where that matters."
        )

    graph = StepGraph()
    formulas = FormulaReader(found, graph, path.parent)
    for item in found.of_kind("derived", "fixed"):  # Also the unused ones, to find their faults.
        formulas.step(item)
    rates = [formulas.step(item) for item in states]
    rates += [graph.leaf("constant", 0.0) for _ in changing]
    results = [formulas.step(item) for item in found.outputs]
    flags = {f"global{i}": x for i, x in enumerate(read_flags(found, formulas, graph), start=1)}
    defaults = [item.formula.parts[0] for item in params]
    start = _start(found, formulas, graph, defaults)
    values = graph.evaluate(t0, start, defaults)
    graph.guard_divisions(values)
    notes += [
        f"the global on line {flag.line.number} does not happen when another moves its condition "
        "away from exactly 0, as it does in XPPAUT. Put the threshold between the values, as in "
        "a-0.5."
        for flag in flags.values()
        if jumps_from_zero(flag, graph, rates, values)
    ]
    outputs = []
    for item, result in zip(found.outputs, results):
        outputs.append(graph.program([result]))
        formulas.spend(len(outputs[-1].steps), item.line)  # Each output is traced by itself.
    for flag in flags.values():  # And so is each event.
        steps = graph.program([flag.condition, *flag.assigned.values()]).steps
        formulas.spend(len(steps) + len(rates) + len(params), flag.line)

    fields = [f"{event}_{field}" for event in flags for field in ("count", "time")]
    holders = [item._replace(kind="state", name=f"{item.name}_now") for item in changing]
    names = iter(_free_names([*states, *params, *found.outputs, *holders], fields, notes))
    state_names = {item.name.lower(): next(names) for item in states}
    param_names = [next(names) for _ in params]
    named_outputs = {next(names): program for program in outputs}
    starts: dict[str, Any] = dict(zip(state_names.values(), start))
    for item, name in zip(changing, names):
        state_names[item.name.lower()] = name
        starts[name] = _Parameter(param_names[params.index(item)])
    return Model(
        graph.program(rates),
        starts,
        dict(zip(param_names, defaults)),
        nonnegative=False,
        outputs=named_outputs,
        events={k: as_event(x, graph, state_names, param_names, notes) for k, x in flags.items()},
        name=path.stem,
        description=lines.leading_comments(text),
        span=span,
    )


def _times(statements: list[Line], notes: list[str]) -> tuple[float, tuple[float, float] | None]:
    """The start time, and the span if the file runs forwards."""
    given = directives.options(statements)
    t0, total, dt = (
        plain_number(given[name][0], name, given[name][1]) if name in given else default
        for name, default in _DEFAULTS.items()
    )
    if dt >= 0 and t0 < t0 + total < math.inf:
        return t0, (t0, t0 + total)
    notes.append(
        f"t0={t0:g}, total={total:g} and dt={dt:g} give no span forwards in time, so the model "
        "has none. Give the times when you run it."
    )
    return t0, None


def _start(
    found: Declarations, formulas: FormulaReader, graph: StepGraph, defaults: Sequence[float]
) -> list[float]:
    """Each state's last start value, or else 0; and then the value of each changing parameter."""
    start = {item.name.lower(): 0.0 for item in found.of_kind("state")}
    held = [item.formula.parts[0] for item in found.changing_parameters()]
    steps = [formulas.step(item) for item in found.starts]
    values = graph.evaluate(0.0, [*start.values(), *held], defaults)
    for item, step in zip(found.starts, steps):
        if item.name.lower() not in start:
            raise OdeError(
                f"{item.name!r} has a start value but no equation. Add {item.name}'=..., or "
                "remove the value.",
                item.line,
            )
        if graph.is_dynamic(step) or not math.isfinite(values[step]):
            raise OdeError(
                f"The start value of {item.name!r} must be finite, and cannot depend on a state "
                "or on t.",
                item.line,
            )
        start[item.name.lower()] = values[step]
    return [*start.values(), *held]


def _free_names(items: list[Declared], fields: list[str], notes: list[str]) -> list[str]:
    """The file's names, with underscores after those that a Model cannot have."""
    declared = {item.name for item in items}
    taken = {*RESERVED, *fields, *(f"{item.name}_0" for item in items if item.kind == "state")}
    names = []
    for item in items:
        name = item.name.replace("/", "_")  # In NetCDF and Zarr a slash starts a group.
        while name in taken or (name != item.name and {name, f"{name}_0"} & declared):
            name += "_"
        taken.update([name, f"{name}_0"] if item.kind == "state" else [name])
        names.append(name)
        if name != item.name:
            notes.append(
                f"the {item.kind} {item.name!r} on line {item.line.number} is called {name!r} "
                "here, because results cannot hold it under its own name."
            )
    return names
