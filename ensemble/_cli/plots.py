"""The figure that `--plot` gives for each kind of sweep."""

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
    if len(axes) == 2:
        for ax, name in zip(panels(figure, len(names)), names):
            plot.heatmap(result[name], ax=ax)
        return
    ax, result = _along(figure, axes), result.sortby(list(axes))
    x = result[next(iter(axes))]
    for i, name in enumerate(names):
        style = ".-" if len(x) <= 30 else "-"
        ax.plot(x, result[name], style, color=_style.colour(i), label=_style.text(name))
    _finish(ax, axes, names)


def attractors(
    figure: Figure, result: xr.Dataset, axes: dict[str, Values], names: Sequence[str]
) -> None:
    """Each state's mean and range on the attractor, over one axis."""
    result = result.sortby(list(axes))
    # An undecided member's statistics are not those of an attractor.
    undecided = result["regime"].attrs["flag_meanings"].split().index("undecided")
    result = result.where(result["regime"] != undecided)
    ax, x = _along(figure, axes), result[next(iter(axes))]
    for i, name in enumerate(names):
        low, mean, high = (result[f"{name}_{part}"] for part in ("min", "mean", "max"))
        ax.fill_between(x, low, high, color=_style.colour(i), alpha=0.25, linewidth=0)
        ax.plot(x, mean, ".-", markersize=3, color=_style.colour(i), label=_style.text(name))
    ax.set_title("long-run mean and range", fontsize="medium")
    _finish(ax, axes, names)


def _along(figure: Figure, axes: dict[str, Values]) -> Axes:
    return figure.add_subplot(xscale="log" if next(iter(axes.values())).is_log else "linear")


def _finish(ax: Axes, axes: dict[str, Values], names: Sequence[str]) -> None:
    _style.label_axes(ax, *axes, names[0] if len(names) == 1 else "state")
    if len(names) > 1:
        ax.legend(fontsize="small")
