"""Bifurcation diagrams, and bifurcation curves over a map of two parameters."""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from ensemble._core import checks
from ensemble._core.errors import InputError
from ensemble.plot import _labels, _strokes, _style
from ensemble.plot._strokes import Stroke

if TYPE_CHECKING:  # Other plots should not wait for SciPy's optimisers to load.
    from ensemble._analyses.continuation import Curves, Diagram


class Emblem(NamedTuple):
    """How a kind of point or curve is shown."""

    label: str  # MatCont's, where it has one.
    title: str
    marker: str
    colour: str


_BLACK = _style.colour(7)
#: The colours beyond the palette are from Paul Tol's muted scheme.
KINDS = {
    "fold": Emblem("LP", "fold", "s", _style.colour(3)),
    "hopf": Emblem("H", "Hopf", "o", _style.colour(1)),
    "subcritical": Emblem("H sub", "subcritical Hopf", "p", _style.colour(4)),
    "degenerate_hopf": Emblem("H deg", "Hopf, neither super- nor subcritical", "8", "#AA4499"),
    "transcritical": Emblem("BP", "transcritical", "D", _BLACK),
    "pitchfork": Emblem("PF", "pitchfork", "^", "#882255"),
    "cycle_fold": Emblem("LPC", "fold of cycles", "s", _style.colour(0)),
    "period_doubling": Emblem("PD", "period doubling", "v", "#117733"),
    "torus": Emblem("NS", "torus", "h", "#332288"),
    "cycle_branch": Emblem("BPC", "branch point of cycles", "d", "#999933"),
    "homoclinic": Emblem("Hom", "homoclinic orbit", "X", "#44AA99"),
    "heteroclinic": Emblem("Het", "heteroclinic orbit", "P", "#777777"),
    "saddle_node": Emblem("SNIC", "saddle-node on the circle", "*", _BLACK),
    "bogdanov_takens": Emblem("BT", "Bogdanov-Takens", "o", _BLACK),
    "cusp": Emblem("CP", "cusp", "^", _BLACK),
    "bautin": Emblem("GH", "Bautin", "s", _BLACK),
    "zero_hopf": Emblem("ZH", "zero-Hopf", "D", _BLACK),
    "double_hopf": Emblem("HH", "double Hopf", "p", _BLACK),
}
_EQUILIBRIA, _CYCLES = _style.colour(0), _style.colour(2)


class Mark(NamedTuple):
    """A point of a figure."""

    kind: Emblem
    x: float
    y: float
    is_filled: bool = True


def bifurcation_diagram(
    diagram: "Diagram",
    state: str | None = None,
    *,
    ax: Axes | None = None,
    cycles: bool = True,
    labels: bool = True,
    legend: bool = True,
) -> Axes:
    """Draw one state against the parameter: solid where stable, dashed where unstable.

    Args:
        diagram: From `bifurcations`.
        state: The state to draw; by default the first.
        ax: Where to draw; by default in a new figure.
        cycles: Whether to draw the least and greatest value on each limit cycle, and to shade
            the stretches where no branch is stable.
        labels: Whether to write beside each point its kind, such as H for a supercritical Hopf
            point and H sub for a subcritical one. A degenerate point has deg after its kind, and a
            double one ×2. A marker is filled if stability changes there.
        legend: Whether to add a legend.

    Returns:
        The axes.

    Example:
        >>> import ensemble as en
        >>> diagram = en.bifurcations(en.load_model("rosenzweig_macarthur"), "K", (0.01, 0.3))
        >>> en.plot.bifurcation_diagram(diagram, "C", cycles=False).get_xlabel()
        'K'
    """
    from ensemble._analyses.continuation import Diagram

    if not isinstance(diagram, Diagram):
        raise InputError(f"Expected the result of bifurcations, but got {type(diagram).__name__}.")
    name, states = diagram.parameter, list(diagram.model.states)
    state = states[0] if state is None else checks.choice(state, states, "state")
    envelopes, axes = diagram.cycles if cycles else (), _style.axes(ax)
    strokes = [x for branch in diagram.branches for x in _branch(branch, name, state)]
    for branch, side in itertools.product(envelopes, ("min", "max")):
        strokes += _branch(branch, name, f"{state}_{side}")
    strokes = _strokes.draw(axes, strokes)
    _draw_marks(axes, diagram_marks(diagram, state, cycles), labels)
    shades = _shade_gaps(axes, diagram) if cycles and diagram._tree else {}
    axes.set_xlim(diagram.range)
    _hide_infinity(axes, diagram, envelopes, state)
    axes.autoscale_view()
    _strokes.widen_hidden(axes, strokes)
    _style.label_axes(axes, name, state)
    if legend:
        _strokes.legend(axes, shades)
    return axes


def bifurcation_curves(
    curves: "Curves", *, ax: Axes | None = None, legend: bool = True, labels: bool = True
) -> Axes:
    """Draw bifurcation curves: solid where stability changes, and dashed elsewhere.

    Args:
        curves: From `bifurcation_curves`.
        ax: Where to draw; by default in a new figure. Axes that already hold a map keep their
            limits, and their labels decide which parameter goes along which.
        legend: Whether to name the curves in the legend.
        labels: Whether to write beside each point of codimension two its kind, such as BT.

    Returns:
        The axes.

    Example:
        >>> import ensemble as en
        >>> model = en.load_model("rosenzweig_macarthur")
        >>> curves = en.bifurcation_curves(model, {"K": (0.01, 0.3), "m": (0.02, 0.1)}, slices=1)
        >>> en.plot.bifurcation_curves(curves).get_ylabel()
        'm'
    """
    from ensemble._analyses.continuation import Curves

    if not isinstance(curves, Curves):
        raise InputError(
            f"Expected the result of bifurcation_curves, but got {type(curves).__name__}."
        )
    axes, (x, y) = _style.axes(ax), curves.ranges
    if axes.get_xlabel() == _style.text(y) or axes.get_ylabel() == _style.text(x):
        x, y = y, x
    limits = curves.ranges[x], curves.ranges[y]
    if is_over_map := axes.has_data():
        limits = axes.get_xlim(), axes.get_ylim()
    strokes = _strokes.draw(axes, [stroke for curve in curves for stroke in _curve(curve, x, y)])
    kinds, points = curves.points.iloc[:, 0], curves.points[[x, y]].values
    _draw_marks(axes, [Mark(KINDS[kind], *point) for kind, point in zip(kinds, points)], labels)
    axes.set(xlim=limits[0], ylim=limits[1])
    _strokes.widen_hidden(axes, strokes, halo=is_over_map)
    _style.label_axes(axes, axes.get_xlabel() or x, axes.get_ylabel() or y)
    if legend:
        _strokes.legend(axes, {}, is_full=is_over_map)
    return axes


def _either(flags: np.ndarray) -> np.ndarray:
    """For each step of a line. A bifurcation point has no flag, and ends a flagged stretch."""
    return flags[:-1] | flags[1:]


def _runs(line: xr.Dataset, x: str, y: str, *flags: np.ndarray) -> Iterator[tuple]:
    """The points of each stretch whose steps have the same flags, and those flags."""
    points, first = np.column_stack([line[x].values, line[y].values]), 0
    for same, run in itertools.groupby(zip(*flags)):
        last = first + len(list(run))
        yield points[first : last + 1], *same
        first = last


def _branch(branch: xr.Dataset, x: str, y: str) -> Iterator[Stroke]:
    stable, is_cycle = branch["stable"].values, "hopf" in branch.attrs
    what, colour = ("cycle", _CYCLES) if is_cycle else ("equilibrium", _EQUILIBRIA)
    unknown = np.isinf(branch["multiplier_error"].values) if is_cycle else stable & False
    for points, is_stable, is_unknown in _runs(branch, x, y, _either(stable), _either(unknown)):
        if is_unknown:
            yield Stroke(points, "cycle of unknown stability", _style.MISSING, ":")
        elif is_stable:
            yield Stroke(points, f"stable {what}", colour, "-")
        else:
            yield Stroke(points, f"unstable {what}", colour, _strokes.SHORT if is_cycle else "--")


def _curve(curve: xr.Dataset, x: str, y: str) -> Iterator[Stroke]:
    kind, changes = curve.attrs["kind"], _either(curve["changes_stability"].values)
    kinds = np.full(len(changes), kind)
    if kind == "hopf":
        # An l1 that is 0 or NaN at just one point, such as a Bautin point, decides no step.
        l1 = np.nan_to_num(curve["l1"].values)
        sums = np.where(changes, l1[:-1] + l1[1:], -1.0)
        kinds = np.select([sums < 0, sums > 0], ["hopf", "subcritical"], "degenerate_hopf")
    for points, is_solid, shown in _runs(curve, x, y, changes, kinds):
        _, title, _, colour = KINDS[shown]
        label = title + ("" if is_solid else ", unstable on both sides")
        yield Stroke(points, label, colour, "-" if is_solid else "--")


def diagram_marks(diagram: "Diagram", state: str, cycles: bool = True) -> list[Mark]:
    """The special points of a diagram. Those of cycles are at the state's greatest value."""
    name, top, marks = diagram.parameter, f"{state}_max", []
    for _, point in diagram.points.iterrows():
        kind = KINDS["subcritical" if point["l1"] > 0 else point["kind"]]
        marks.append(
            Mark(_qualified(kind, point), point[name], point[state], point["changes_stability"])
        )
    if not cycles or not diagram.cycles:
        return marks
    for branch, (end, key) in itertools.product(
        diagram.cycles, [(0, "start_connection"), (-1, "connection")]
    ):
        if key in branch.attrs:
            x, y, is_stable = (branch[column].values[end] for column in (name, top, "stable"))
            marks.append(Mark(KINDS[branch.attrs[key]], x, y, is_stable))
    for _, point in diagram.cycle_points.sort_values("period").iterrows():
        kind = KINDS.get(f"cycle_{point['kind']}") or KINDS[point["kind"]]
        marks.append(
            Mark(_qualified(kind, point), point[name], point[top], point["changes_stability"])
        )
    return marks


def _qualified(kind: Emblem, point: pd.Series) -> Emblem:
    """The emblem of a point, set apart if the point is multiple or degenerate."""
    from ensemble._analyses.continuation.reporting import qualifier

    if not (word := qualifier(point)):
        return kind
    suffix = f"×{point.iloc[-1]}" if word == "multiple" else "deg"
    look = KINDS["degenerate_hopf"] if point["kind"] == "hopf" else kind
    return look._replace(label=f"{kind.label} {suffix}", title=f"{word} {kind.title}")


def _draw_marks(axes: Axes, marks: list[Mark], labels: bool) -> None:
    for (_, _, marker, colour), x, y, is_filled in marks:
        face, height = (colour, 3.1) if is_filled else ("white", 3.0)
        axes.plot(x, y, marker, color=colour, markerfacecolor=face, markersize=5.5, zorder=height)
    if labels and marks:
        _labels.write(axes, [(mark.kind.label, (mark.x, mark.y)) for mark in marks])


def _shade_gaps(axes: Axes, diagram: "Diagram") -> dict[str, Artist]:
    """Shade where no branch is stable, and give the legend's entry for that."""
    gaps = diagram.gaps.values
    spans = [axes.axvspan(low, high, color="0.93", linewidth=0, zorder=0) for low, high, _ in gaps]
    regimes = sorted({name for *_, orbits in gaps for name in orbits.split(", ")} - {"undecided"})
    label = "no stable branch" + f"; orbits: {', '.join(regimes)}" * bool(regimes)
    return {label: spans[0]} if spans else {}


def _hide_infinity(axes: Axes, diagram: "Diagram", envelopes: tuple, state: str) -> None:
    """Keep branches that run off to infinity from flattening all the rest."""
    lines = [(branch, state) for branch in diagram.branches]
    lines += [(branch, f"{state}_{side}") for branch in envelopes for side in ("min", "max")]
    shown, is_cut = [diagram.points[state].to_numpy()], False
    for branch, variable in lines:
        values = branch[variable].values
        if "unbounded" in branch.attrs.values():
            # What is left out lies within a twentieth of the range from the asymptote.
            travel = np.append(0, np.cumsum(np.abs(np.diff(branch[diagram.parameter].values))))
            margin = 0.05 * (diagram.range[1] - diagram.range[0])
            is_kept = (travel >= margin) | (branch.attrs.get("start") != "unbounded")
            is_kept &= (travel <= travel[-1] - margin) | (branch.attrs["end"] != "unbounded")
            values, is_cut = values[is_kept], True
        shown.append(values)
    values = np.concatenate(shown)
    if is_cut and values.size:
        margin = 0.08 * (np.ptp(values) or abs(values[0]) or 1.0)
        axes.set_ylim(values.min() - margin, values.max() + margin)
