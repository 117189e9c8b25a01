"""Bar charts of sensitivities."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ensemble._core import checks
from ensemble.plot import _style
from ensemble.plot._results import require, with_dims

#: By the measure that ranks the parameters: the bars' labels, and that of the axis.
_MEASURES = {
    "total": ({"total": "total", "first": "first order"}, "share of the variance of"),
    "mu_star": ({"mu_star": "mean size (μ*)", "sigma": "spread (σ)"}, "elementary effect on"),
    "prcc": ({"prcc": "PRCC"}, "partial rank correlation with"),
}


def _of_output(result: xr.Dataset, output: str | None) -> tuple[xr.Dataset, str]:
    known = [str(name) for name in result["output"].values.ravel()]
    output = known[0] if output is None else checks.choice(output, known, "output")
    return (result.sel(output=output) if "output" in result.dims else result), output


def _ranked(ax: Axes, values: xr.DataArray) -> np.ndarray:
    """The order that puts the largest bar on top, with the axis labelled to match."""
    order = np.argsort(np.nan_to_num(np.abs(values.values)), kind="stable")
    ax.set_yticks(
        range(len(order)), [_style.text(name) for name in values["parameter"].values[order]]
    )
    ax.set_ylim(-0.7, len(order) - 0.3)
    ax.axvline(0, color="black", linewidth=0.8)
    if values.isnull().all():
        ax.text(0.5, 0.5, "undefined", transform=ax.transAxes, ha="center", backgroundcolor="white")
    else:  # No bar would read as no effect.
        for y in np.flatnonzero(values.isnull().values[order]).tolist():
            ax.text(0, y, " undefined", va="center", fontsize="small")
    return order


def sensitivity(result: xr.Dataset, output: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Ranked bars with 95% intervals, for one output of `sobol`, `morris` or `prcc`.

    Args:
        result: Of one time; select it with `.sel(time=...)` if there are several.
        output: By default the first.
    """
    kind = next((x for x in _MEASURES if x in getattr(result, "variables", ())), "total")
    (measures, what), source = _MEASURES[kind], "sobol or morris, or of prcc"
    result, output = _of_output(require(result, kind, source), output)

    def column(name: str) -> xr.DataArray:
        return with_dims(result[name], 0, ["parameter"])

    ranking = column(next(iter(measures)))
    ax = _style.axes(ax)
    order = _ranked(ax, ranking)
    for i, (name, label) in enumerate(measures.items()):
        height = 0.8 / len(measures)
        y = np.arange(len(order)) + 0.4 - height * (i + 0.5)
        ax.barh(y, column(name)[order], height, color=_style.colour(4 * i), label=label)
        ax.hlines(
            y, column(f"{name}_low")[order], column(f"{name}_high")[order], "black", linewidth=1
        )
    _style.label_axes(ax, f"{what} {output}")
    if kind == "prcc":
        ax.set_xlim(-1.05, 1.05)
    else:
        ax.legend(fontsize="small", loc="lower right")
    return ax


def tornado(result: xr.Dataset, output: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Ranked, signed elasticities of one output of one member, from `elasticities`.

    Args:
        result: Of one member and time; select them with `.sel` if there are several.
        output: By default the first.
    """
    result, output = _of_output(require(result, "elasticity", "elasticities"), output)
    values = with_dims(result["elasticity"], 0, ["parameter"])
    ax = _style.axes(ax)
    ranked = values.values[_ranked(ax, values)]
    ax.barh(range(len(ranked)), ranked, 0.7, color=[_style.colour(int(x < 0)) for x in ranked])
    _style.label_axes(ax, f"elasticity of {output}")
    return ax
