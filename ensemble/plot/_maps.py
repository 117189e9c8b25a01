"""Plots over a grid of two axes. The first axis runs across, the second up."""

from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from ensemble._analyses.regimes.verdict import Regime
from ensemble._core import checks
from ensemble._core.errors import InputError
from ensemble._core.status import Status
from ensemble.plot import _style
from ensemble.plot._results import require, state_names, with_dims

#: Light enough for black curves to show on top. The last four are from Paul Tol's light scheme.
_AREAS = (
    "#56B4E9",
    "#E69F00",
    "#CC79A7",
    "#F0E442",
    "#009E73",
    "#EE8866",
    "#AAAA00",
    "#FFAABB",
    "#99DDFF",
)


def _edges(values: np.ndarray) -> tuple[np.ndarray, str]:
    """The cells' borders along an axis, and its scale: log if the values rise geometrically."""
    if len(values) == 1:
        return values[0] + np.array([-0.5, 0.5]) * (abs(values[0]) or 1), "linear"
    is_log = len(values) > 2 and values[0] > 0 and values[-1] > 20 * values[0]
    is_log = is_log and np.allclose(values[1:] / values[:-1], values[1] / values[0])
    line = np.log(values) if is_log else values
    middles = (line[1:] + line[:-1]) / 2
    edges = np.concatenate([[2 * line[0] - middles[0]], middles, [2 * line[-1] - middles[-1]]])
    return (np.exp(edges), "log") if is_log else (edges, "linear")


def _mesh(ax: Axes, data: xr.DataArray, **style: Any) -> Any:
    data = data.assign_coords({dim: data[dim] for dim in data.dims}).sortby(list(data.dims))
    (x, xscale), (y, yscale) = (_edges(data[dim].values.astype(float)) for dim in data.dims)
    ax.set(xscale=xscale, yscale=yscale)
    _style.label_axes(ax, *data.dims)
    cells = np.ma.masked_invalid(data.values.T)
    if "log" in (xscale, yscale):
        return ax.pcolormesh(x, y, cells, rasterized=True, **style)
    return ax.pcolorfast(x, y, cells, **style)  # One image, which draws many times more quickly.


def _areas(ax: Axes | None, codes: xr.DataArray, labels: Sequence[str], unknown: str) -> Axes:
    """A map in which code i is labelled `labels[i]`, and -1 is `unknown`."""
    ax = _style.axes(ax)
    colours = [
        *_AREAS,
        *mpl.colormaps["viridis"](np.linspace(0, 1, max(0, len(labels) - len(_AREAS)))),
    ]
    colours = [_style.MISSING, *colours[: len(labels)]]
    _mesh(ax, codes, cmap=ListedColormap(colours), vmin=-1.5, vmax=len(labels) - 0.5)
    names = [unknown, *labels]
    shown = sorted(np.unique(codes.values) + 1, key=lambda i: (i == 0, i))
    patches = {_style.text(names[i]): Patch(fc=colours[i], ec="0.3", lw=0.5) for i in shown[:16]}
    _style.legend_above(ax, patches)
    return ax


def _numbered(keys: np.ndarray, is_known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's number among the distinct known rows of `keys` (-1 if unknown), and those rows."""
    rows = np.ascontiguousarray(keys[is_known], np.int32)
    whole = rows.view(f"V{4 * rows.shape[1]}").ravel()  # Far quicker than unique along an axis.
    _, first, inverse = np.unique(whole, return_index=True, return_inverse=True)
    codes = np.full(is_known.shape, -1)
    codes[is_known] = inverse
    return codes, rows[first]


def _company(names: Sequence[str], is_present: Sequence[bool]) -> str:
    absent = [name for name, present in zip(names, is_present) if not present]
    if len(absent) in (0, len(names)):
        return "all zero" if absent else "all present"
    return f"without {', '.join(absent)}"


def heatmap(
    data: xr.DataArray, *, label: str | None = None, ax: Axes | None = None, **style: Any
) -> Axes:
    """One variable over two axes, with failed members in grey.

    Codes such as `status` get a legend; numbers get a colour bar named `label`. `style` goes to
    matplotlib, as in `cmap="magma"` or `vmin=0`.
    """
    if not isinstance(data, xr.DataArray):
        raise InputError("heatmap needs one variable of a result, such as result.predator.")
    data = with_dims(data, 2)
    if "flag_meanings" in data.attrs:
        return _areas(ax, data, data.attrs["flag_meanings"].replace("_", "-").split(), "missing")
    ax, data = _style.axes(ax), data.astype(float).compute()
    colours = mpl.colormaps.get_cmap(style.pop("cmap", "viridis")).with_extremes(bad=_style.MISSING)
    mesh = _mesh(ax, data, cmap=colours, **style)
    ax.figure.colorbar(mesh, ax=ax, label=_style.text(data.name or "") if label is None else label)
    if data.isnull().any():
        ax.legend(
            handles=[Patch(color=_style.MISSING, label="missing")],
            fontsize="small",
            loc="upper right",
        )
    return ax


def stability_map(found: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Which equilibria are stable over two axes, from `equilibria`. Bistable areas stand apart."""
    status = with_dims(require(found, "count", "equilibria")["status"], 2)
    names = state_names(found)

    def per_root(name: str) -> np.ndarray:
        return found[name].values.reshape(*status.shape, -1)

    absences = sum((per_root(name) == 0) << i for i, name in enumerate(names))
    keys = np.sort(np.where(per_root("stable"), absences + 1, 0), axis=-1)
    is_partial = status.values == Status.JACOBIAN_NOT_FINITE
    keys = np.concatenate([keys, is_partial[..., None]], axis=-1)
    codes, rows = _numbered(keys, (status.values == 0) | is_partial)
    labels, places = ["stable: all present", "none stable"], []  # The same colours in every map.
    for *row, has_unknown in rows:
        stable = [
            _company(names, [not (face - 1) >> i & 1 for i in range(len(names))])
            for face in row
            if face
        ]
        heading = {0: "none stable", 1: "stable: ", 2: "bistable: "}.get(
            len(stable), "multistable: "
        )
        label = heading + " | ".join(stable) + "; some unknown" * int(has_unknown)
        labels += [] if label in labels else [label]
        places.append(labels.index(label))
    return _areas(ax, status.copy(data=np.array([*places, -1])[codes]), labels, "failed")


def regime_map(
    result: xr.Dataset, *, states: str | Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """The regime, and who survives in it, over two axes; over one, the attractor's mean and range.

    Args:
        result: From `regimes`.
        states: Over one axis, those to draw; by default all.
    """
    regime, names = require(result, "regime", "regimes")["regime"], state_names(result)
    if regime.ndim == 1:
        chosen = names if states is None else [states] if isinstance(states, str) else states
        return _attractors(result, [checks.choice(x, names, "state") for x in chosen], ax)
    regime = with_dims(regime, 2)
    survives = [result[f"{name}_survives"].values.reshape(regime.shape) for name in names]
    is_unbounded = regime.values == Regime.UNBOUNDED
    keys = np.stack([regime.values, *(~(x | is_unbounded) for x in survives)], axis=-1)
    codes, rows = _numbered(keys, regime.values != Regime.UNDECIDED)
    # A regime in which all survive has the same colour in every map.
    labels, places = [code.name.lower() for code in Regime if code != Regime.UNDECIDED], []
    for code, *absent in rows:
        places.append(len(labels) if any(absent) else code)
        if any(absent):
            labels.append(f"{labels[code]}, {_company(names, [not x for x in absent])}")
    return _areas(ax, regime.copy(data=np.array([*places, -1])[codes]), labels, "undecided")


def _attractors(result: xr.Dataset, names: list[str], ax: Axes | None) -> Axes:
    (dim,), ax = result["regime"].dims, _style.axes(ax)
    result = result.assign_coords({dim: result[dim]}).sortby(dim)
    # An undecided member's statistics are not those of an attractor.
    x, is_decided = result[dim], result["regime"] != Regime.UNDECIDED
    for i, name in enumerate(names):
        low, mean, high = (result[f"{name}_{k}"].where(is_decided) for k in ("min", "mean", "max"))
        ax.fill_between(x, low, high, color=_style.colour(i), alpha=0.25, linewidth=0)
        ax.plot(x, mean, ".-", markersize=3, color=_style.colour(i), label=_style.text(name))
    has_none = result[f"{names[0]}_mean"].where(is_decided).isnull()
    _style.mark_missing(ax, x.values[has_none], "unbounded or undecided")
    ax.set_xscale(_edges(x.values.astype(float))[1])
    ax.set_title("long-run mean and range", fontsize="medium")
    _style.label_axes(ax, dim, names[0] if len(names) == 1 else "state")
    if len(names) > 1 or has_none.any():
        ax.legend(fontsize="small")
    return ax


def basins(found: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The basins of attraction over two start values, with their shares, from `ensemble.basins`."""
    basin, labels = with_dims(require(found, "basin", "basins")["basin"], 2), []
    for i in range(found.sizes["attractor"]):
        attractor = found.isel(attractor=i)
        regime = Regime(int(attractor["regime"]))
        means = ", ".join(f"{float(attractor[f'{name}_mean']):.3g}" for name in state_names(found))
        where = {Regime.EQUILIBRIUM: f" at ({means})", Regime.UNBOUNDED: ""}.get(
            regime, f" about ({means})"
        )
        labels.append(f"{regime.name.lower()}{where}: {float(attractor['share']):.0%}")
    return _areas(ax, basin, labels, "undecided")
