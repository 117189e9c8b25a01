"""The figure that `--plot` gives for each kind of sweep."""

import json
import math
from collections.abc import Sequence

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ensemble import plot
from ensemble._cli.values import Values
from ensemble.plot import _style

_MOST_LINES = 8


def panels(figure: Figure, count: int) -> list[Axes]:
    """Axes for `count` plots, on a figure that grows to hold them."""
    across = math.ceil(math.sqrt(count))
    down = math.ceil(count / across)
    if count > 1:
        figure.set_size_inches(4.6 * across, 3.6 * down)
    return [figure.add_subplot(down, across, i + 1) for i in range(count)]


def trajectories(figure: Figure, result: xr.Dataset, names: Sequence[str]) -> None:
    """One member's states together; or a panel for each state, as lines or as bands."""
    members = result["status"].size
    if members == 1:
        plot.time_series(result.squeeze(result["status"].dims), names, ax=figure.add_subplot())
        return
    for ax, name in zip(panels(figure, len(names)), names):
        (plot.time_series if members <= _MOST_LINES else plot.bands)(result, name, ax=ax)


def over_grid(
    figure: Figure, result: xr.Dataset, axes: dict[str, Values], names: Sequence[str]
) -> None:
    """Variables as lines over one axis, or as maps over two."""
    has_failed = result["status"] != 0
    # Whole numbers and flags have no NaN, and their fill would be drawn as a result.
    result = result.assign(
        {x: result[x].where(~has_failed) for x in names if result[x].dtype.kind != "f"}
    )
    if len(axes) == 2:
        for ax, name in zip(panels(figure, len(names)), names):
            plot.heatmap(result[name], ax=ax)
        return
    result, (name, axis) = result.sortby(list(axes)), next(iter(axes.items()))
    # States share axes. Times, counts and the like each have a scale of their own.
    are_states = set(names) <= set(json.loads(result.attrs["states"]))
    groups = [names] if are_states else [[x] for x in names]
    for ax, group in zip(panels(figure, len(groups)), groups):
        for i, shown in enumerate(group):
            style = ".-" if result.sizes[name] <= 30 else "-"
            label = _style.text(shown)
            ax.plot(result[name], result[shown], style, color=_style.colour(i), label=label)
        missing = result[name].values[result[group[0]].isnull()]
        _style.mark_missing(ax, missing, "missing")
        ax.set_xscale("log" if axis.is_log else "linear")
        _style.label_axes(ax, name, group[0] if len(group) == 1 else "state")
        if len(group) > 1 or missing.size:
            ax.legend(fontsize="small")
