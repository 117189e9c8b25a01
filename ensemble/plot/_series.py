"""Plots of trajectories against time, and of their peaks against a parameter."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ensemble._core.errors import InputError
from ensemble.plot import _style
from ensemble.plot._results import chosen_series, has_events, require, with_dims

_SOURCE = "simulate with several times in t"
_MAX_LINES = 200


def _by_member(result: xr.Dataset, name: str) -> np.ndarray:
    return result[name].transpose(..., "time").values.reshape(-1, result.sizes["time"])


def _finish(ax: Axes, result: xr.Dataset, names: list[str]) -> Axes:
    _style.label_axes(ax, "time", names[0] if len(names) == 1 else "state")
    gaps = np.isnan(_by_member(result, names[0]))
    is_missing = gaps.all(axis=1)
    counts = {"missing": is_missing.sum(), "end early": (gaps[:, -1] & ~is_missing).sum()}
    note = "\n".join(f"{n:,} of {len(gaps):,} members {how}" for how, n in counts.items() if n)
    if len(gaps) == 1 and counts["end early"]:
        note = "ends early"
    if note or len(ax.get_legend_handles_labels()[1]) > 1:
        ax.legend(title=note or None, fontsize="small", ncols=1 + len(names) // 8)
    ax.margins(x=0.01)
    return ax


def time_series(
    result: xr.Dataset, states: str | Sequence[str] | None = None, *, ax: Axes | None = None
) -> Axes:
    """Each state against time, with one line a member.

    One state along a short axis gets a colour for each value. For many members, use `bands`.

    Args:
        result: From `simulate`, with several times.
        states: Names of states or outputs; by default the states.
    """
    names = chosen_series(require(result, "time", _SOURCE), states)
    swept = [dim for dim in result[names[0]].dims if dim != "time"]
    count = result[names[0]].size // result.sizes["time"]
    if count > _MAX_LINES:
        raise InputError(
            f"{count:,} members are too many for lines. Use plot.bands, or select some."
        )
    ax = _style.axes(ax)
    for i, name in enumerate(names):
        lines = _by_member(result, name)
        if len(names) == len(swept) == 1 and count <= len(_style.PALETTE):
            for j, (value, line) in enumerate(zip(result[swept[0]].values, lines)):
                label = _style.text(f"{swept[0]} = {value:g}")
                ax.plot(result["time"], line, color=_style.colour(j), label=label)
        else:
            dashes = ("-", "--", ":")[i // len(_style.PALETTE) % 3]
            width = 1.5 if count < 5 else 0.7
            drawn = ax.plot(
                result["time"], lines.T, dashes, color=_style.colour(i), linewidth=width
            )
            drawn[0].set_label(_style.text(name))
    return _finish(ax, result, names)


def bands(
    result: xr.Dataset, states: str | Sequence[str] | None = None, *, ax: Axes | None = None
) -> Axes:
    """The median of each state over all members, within its 50% and 90% bands.

    A member that an event stops counts until then.

    Args:
        result: From `simulate`, with a space and several times.
        states: Names of states or outputs; by default the states.
    """
    names, ax = chosen_series(require(result, "time", _SOURCE), states), _style.axes(ax)
    for i, name in enumerate(names):
        lines = _by_member(result, name)
        levels, has_any = [0.05, 0.25, 0.5, 0.75, 0.95], ~np.isnan(lines).all(axis=0)
        quantiles = np.full((5, lines.shape[1]), np.nan)
        if has_any.any():
            quantiles[:, has_any] = np.nanquantile(lines[:, has_any], levels, axis=0)
        for low, high in quantiles[[0, 4]], quantiles[[1, 3]]:
            ax.fill_between(
                result["time"], low, high, color=_style.colour(i), alpha=0.2, linewidth=0
            )
        ax.plot(result["time"], quantiles[2], color=_style.colour(i), label=_style.text(name))
    gaps = np.isnan(_by_member(result, names[0]))
    whom = "those running" if (gaps[:, -1] & ~gaps[:, 0]).any() else "members"
    ax.set_title(f"median, with 50% and 90% of {whom}", fontsize="medium")
    return _finish(ax, result, names)


def orbit_diagram(result: xr.Dataset, state: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The peaks of one state against the swept parameter: one for a cycle, a smear for chaos.

    Simulate with evenly spaced times that begin after the transient, with twenty or more to an
    oscillation. A member without peaks shows its last value.

    Args:
        result: From `simulate`, over one axis.
        state: By default the first.
    """
    name = chosen_series(require(result, "time", _SOURCE), state)[0]
    data = with_dims(result[name], 1, ["time"]).transpose(..., "time")
    y, x = data.values, data[data.dims[0]].values
    before, middle, after = y[:, :-2], y[:, 1:-1], y[:, 2:]
    member, when = np.nonzero((middle > before) & (middle >= after))
    a, b, c = before[member, when], middle[member, when], after[member, when]
    peaks = b - (c - a) ** 2 / (
        8 * (a - 2 * b + c)
    )  # The top of the parabola through three points.
    if has_events(result):
        peaks = b  # Across an event's jump, the parabola would overshoot.
    level = np.setdiff1d(np.arange(len(x)), member)
    ax = _style.axes(ax)
    points = np.append(x[member], x[level]), np.append(peaks, y[level, -1])
    ax.plot(*points, ".", color="black", markersize=1, markeredgewidth=0, rasterized=True)
    _style.label_axes(ax, data.dims[0], f"peaks of {name}")
    return ax
