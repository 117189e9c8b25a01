"""Bifurcation diagrams, and bifurcation curves over a map of two parameters."""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ensemble._core import checks
from ensemble._core.errors import InputError
from ensemble.plot import _style

if TYPE_CHECKING:  # Other plots should not wait for SciPy's optimisers to load.
    from ensemble._analyses.continuation import Curves, Diagram

#: For each kind of point: its customary label, its marker and its colour.
_KINDS = {
    "fold": ("LP", "s", _style.colour(3)),
    "hopf": ("H", "o", _style.colour(1)),
    "transcritical": ("BP", "D", _style.colour(7)),
    "pitchfork": ("PF", "^", _style.colour(4)),
}
_EQUILIBRIA, _CYCLES = _style.colour(0), _style.colour(2)
_SOLID = {"linestyle": "-", "linewidth": 2.0, "zorder": 2.2}
_DASHED = {"linestyle": "--", "linewidth": 1.0, "zorder": 2.1}
_HALO = [patheffects.withStroke(linewidth=3.5, foreground="white")]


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
        cycles: Whether to draw the least and greatest value on each limit cycle.
        labels: Whether to write H, LP, BP or PF at each Hopf, fold, transcritical or pitchfork
            point. A point's marker is filled if stability changes there.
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
    for branch in diagram.branches:
        _draw_branch(axes, branch, name, state, "equilibrium", _EQUILIBRIA)
    for branch, side in itertools.product(envelopes, ("min", "max")):
        _draw_branch(axes, branch, name, f"{state}_{side}", "cycle", _CYCLES)
    _draw_points(axes, diagram, state, labels)
    axes.set_xlim(diagram.range)
    _hide_infinity(axes, diagram, envelopes, state)
    _style.label_axes(axes, name, state)
    if legend:
        _legend(axes)
    return axes


def bifurcation_curves(curves: "Curves", *, ax: Axes | None = None, legend: bool = True) -> Axes:
    """Draw bifurcation curves: solid where stability changes, dashed on unstable equilibria.

    Args:
        curves: From `bifurcation_curves`.
        ax: Where to draw; by default in a new figure. Axes that already hold a map keep their
            limits, and their labels decide which parameter goes along which.
        legend: Whether to name the curves in the legend.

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
    if axes.has_data():
        limits = axes.get_xlim(), axes.get_ylim()
    for curve in curves:
        kind = curve.attrs["kind"]
        for changes, part in _runs(curve["changes_stability"].values):
            axes.plot(
                curve[x].values[part],
                curve[y].values[part],
                color=_KINDS[kind][2],
                label=_title(kind) + ("" if changes else ", unstable on both sides"),
                path_effects=_HALO if changes else [],
                **(_SOLID if changes else _DASHED),
            )
    axes.set(xlim=limits[0], ylim=limits[1])
    _style.label_axes(axes, axes.get_xlabel() or x, axes.get_ylabel() or y)
    if legend:
        _legend(axes)
    return axes


def _title(kind: str) -> str:
    return "Hopf" if kind == "hopf" else kind


def _runs(flags: np.ndarray) -> Iterator[tuple[bool, slice]]:
    """Stretches of a line with one flag. A bifurcation point has none, and ends a flagged one."""
    first = 0
    for flag, run in itertools.groupby(flags[:-1] | flags[1:]):
        last = first + len(list(run))
        yield bool(flag), slice(first, last + 1)
        first = last


def _draw_branch(axes: Axes, branch: xr.Dataset, x: str, y: str, what: str, colour: str) -> None:
    for is_stable, part in _runs(branch["stable"].values):
        style: dict[str, Any] = _SOLID if is_stable else _DASHED
        label = f"{'stable' if is_stable else 'unstable'} {what}"
        axes.plot(branch[x].values[part], branch[y].values[part], c=colour, label=label, **style)


def _draw_points(axes: Axes, diagram: "Diagram", state: str, labels: bool) -> None:
    for _, point in diagram.points.iterrows():
        text, marker, colour = _KINDS[point["kind"]]
        where = point[diagram.parameter], point[state]
        face = colour if point["changes_stability"] else "white"
        axes.plot(*where, marker, color=colour, markerfacecolor=face, markersize=6, zorder=3)
        if labels:
            axes.annotate(text, where, (4, 5), textcoords="offset points")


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


def _legend(axes: Axes) -> None:
    """A legend with each label once, after the entries of any that is there already."""
    old = axes.get_legend()
    entries: dict[str, Any] = {}
    if old is not None:
        entries = dict(zip((text.get_text() for text in old.get_texts()), old.legend_handles))
    lines: dict[str, Line2D] = {str(line.get_label()): line for line in axes.lines}
    entries |= {label: lines[label] for label in sorted(lines) if not label.startswith("_")}
    if any(isinstance(x, Patch) for x in entries.values()):
        _style.legend_above(axes, entries)  # Where a map keeps it.
    elif entries:
        axes.legend(entries.values(), entries.keys(), fontsize="small")
