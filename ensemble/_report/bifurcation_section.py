"""The section for `--vary`: a bifurcation diagram, or a regime map with bifurcation curves."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ensemble import plot
from ensemble._analyses.continuation import bifurcation_curves, bifurcations
from ensemble._analyses.continuation.reporting import kind_of
from ensemble._analyses.regimes import regimes
from ensemble._core.model import definition_of
from ensemble._core.spaces import grid
from ensemble._methods.roots.conservation import find_totals
from ensemble._report import branch_tables, equilibria_section, figures, frames
from ensemble._report.document import Block, Data, ReportRequest, TableBlock, Text, drawn, file_name
from ensemble.plot._bifurcation import KINDS, Emblem, diagram_marks

_MOST_FIGURES = 4
_MOST_ROWS = 25


def _ranges(request: ReportRequest) -> dict[str, tuple[float, float]]:
    return {name: (float(x[0]), float(x[-1])) for name, x in request.axes.items()}


def _obstacle(request: ReportRequest) -> str:
    for name in request.axes:
        if name not in request.model.params and not find_totals(
            definition_of(request.model), request.axes
        ):
            return f"{name} is a start value, on which equilibria do not depend."
    if not request.forcing_period and not equilibria_section.is_searched_fully(request):
        return (
            f"A report follows the equilibria of at most {equilibria_section.MOST_POPULATIONS} "
            "populations. `ensemble bifurcations` goes further."
        )
    return ""


def diagram(request: ReportRequest) -> Iterator[Block]:
    """Every branch over one parameter, with its points."""
    if reason := _obstacle(request):
        yield Text(reason, "skipped")
        return
    model, ((name, (low, high)),) = request.model, _ranges(request).items()
    settings: dict[str, Any] = {"cycles": request.cycles, "forcing_period": request.forcing_period}
    found = bifurcations(model, name, (low, high), bounds=request.bounds, conserve=True, **settings)
    where = f"for {name} from {low:g} to {high:g}"
    if not found.branches and not found.cycles:
        yield Text(
            f"No {'cycle' if request.forcing_period else 'equilibrium'} was found {where}.",
            "skipped",
        )
        return
    if found.branches:
        yield Text(f"The equilibria were followed {where}. {_findings(found)}")
    if request.cycles and (notes := branch_tables.cycle_notes(found)):
        yield Text(" ".join(notes))

    def draw(state: str, figure: Any) -> None:
        ax = figure.add_subplot(xscale="log" if request.log_axes else "linear")
        figures.lift_legend(plot.bifurcation_diagram(found, state, ax=ax), 2)

    for state in list(model.states)[:_MOST_FIGURES]:
        caption = f"{state} against {name}." + _key(x.kind for x in diagram_marks(found, state))
        yield drawn(
            file_name("bifurcations", model, state), caption, functools.partial(draw, state), 4.0
        )
    if len(found.points):
        yield from _points(found)
    if found.branches:
        branches = branch_tables.table_of(found, "branches")
        yield Data("branches", "The branches of equilibria", branches)
    if found.cycles:
        yield from _cycles(found)


def _key(kinds: Iterable[Emblem]) -> str:
    """What the labels of a figure stand for."""
    key = ", ".join(f"{kind.label}: {kind.title}" for kind in dict.fromkeys(kinds))
    return f" {key}." if key else ""


def _cycles(found: Any) -> Iterator[Block]:
    ends = branch_tables.cycle_summary(found)
    yield TableBlock("cycle-ends", "The ends of each branch of cycles.", ends)
    if count := len(found.cycle_points):
        shortest = found.cycle_points["period"].nsmallest(_MOST_ROWS).index.sort_values()
        caption = " ".join(
            ["Bifurcations of cycles.", *branch_tables.point_notes(found.cycle_points)]
        )
        if count > _MOST_ROWS:
            caption += f" These have the shortest periods; the CSV file has all {count}."
        shown = branch_tables.cycle_point_summary(found).loc[shortest]
        yield TableBlock("cycle-points", caption, shown, found.cycle_points)
    yield Data("cycles", "The branches of cycles", branch_tables.table_of(found, "cycles"))


def _title(kind: str) -> str:
    return kind.replace("hopf", "Hopf")


def _findings(found: Any) -> str:
    changes = []
    for _, point in found.points[found.points["changes_stability"]].iterrows():
        changes.append(
            f"{found.parameter} = {point[found.parameter]:.6g} ({_title(kind_of(point))})"
        )
    if changes:
        return f"Stability changes at {', '.join(changes)}."
    return f"No bifurcation {'that changes stability ' * bool(len(found.points))}was found."


def _points(found: Any) -> Iterator[Block]:
    points, shown = found.points, branch_tables.point_summary(found)
    caption = "Bifurcation points."
    if "l1" in shown:
        caption += (
            " At a Hopf point, frequency is angular, and l1 is the first Lyapunov coefficient: "
            "negative if the point is supercritical, and positive if it is subcritical."
        )
    caption = " ".join([caption, *branch_tables.point_notes(points)])
    yield TableBlock("bifurcation-points", caption, shown, points)
    names = ["kind", found.parameter, "sotomayor_1", "sotomayor_2", "sotomayor_3"]
    if len(others := points.loc[points["kind"] != "hopf", names]):
        yield TableBlock(
            "sotomayor",
            "Sotomayor's quantities: v f_p, v Df_p u and v D2f(u, u), for the right and left null "
            "vectors u and v with largest entry +1.",
            others,
        )


def regime_map(request: ReportRequest) -> Iterator[Block]:
    """The long-run regime over two axes, under the curves that part the regimes."""
    model, (x, y) = request.model, request.axes
    result = regimes(model, grid(request.axes), forcing_period=request.forcing_period)
    reason = "The model is forced." if request.forcing_period else _obstacle(request)
    settings: dict[str, Any] = {"bounds": request.bounds, "cycles": request.cycle_curves}
    curves = (
        None if reason else bifurcation_curves(model, _ranges(request), conserve=True, **settings)
    )

    def draw(figure: Any) -> None:
        ax = figure.add_subplot()
        figures.long_run_map(ax, model, result)
        if curves:
            figures.lift_legend(plot.bifurcation_curves(curves, ax=ax), 2)

    shape = result["regime"].shape
    yield Text(
        f"The orbit was followed until it settled, at each of {shape[0]:,} values of {x} and "
        f"{shape[1]:,} of {y}. Where attractors coexist, the map shows the one that it reached."
    )
    caption = f"The long run over {x} and {y}{', with bifurcation curves' * bool(curves)}."
    caption += _key(map(KINDS.__getitem__, curves.points.iloc[:, 0])) if curves else ""
    yield drawn("regime-map", caption, draw, height=4.8)
    if curves:
        summary = branch_tables.curve_summary(curves)
        yield TableBlock("curve-ends", "The ends of each bifurcation curve.", summary)
        if len(curves.points):
            yield TableBlock("curve-points", "Points of codimension two.", curves.points)
        yield Data("curves", "The points of the curves", branch_tables.table_of(curves, "curves"))
    else:
        yield Text(f"There are no bifurcation curves. {reason or 'None was found.'}", "skipped")
    index = dict(zip((x, y), np.indices(shape).reshape(2, -1)))
    yield Data("regimes", "The regime at each point", frames.flattened(result, index))
