"""Making and saving figures without a screen. The command line shares these."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ensemble import plot
from ensemble._analyses.regimes import basins
from ensemble._core.model import Model

#: Without dates, the same command gives the same bytes.
_METADATA: dict[str, dict] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}, "png": {}}
_CONTROLS = bytes(code for code in range(32) if code not in b"\t\n\r")


def new_figure(inches: tuple[float, float]) -> Figure:
    """A figure that pyplot does not know of, so that no window system is needed."""
    return Figure(inches, layout="constrained")


def save(figure: Figure, kind: str) -> bytes:
    """The figure as a PNG, PDF or SVG file."""
    buffer = io.BytesIO()
    # Journals refuse the Type 3 fonts that are the default.
    with mpl.rc_context({"pdf.fonttype": 42, "svg.hashsalt": "ensemble"}):
        figure.savefig(buffer, format=kind, dpi=200, metadata=_METADATA[kind])
    # An SVG quotes each label in a comment, where a control character would make it invalid.
    return buffer.getvalue().translate(None, _CONTROLS if kind == "svg" else b"")


def lift_legend(ax: Axes, columns: int) -> None:
    """Move the legend above the axes, where it can hide no point or curve."""
    if (legend := ax.get_legend()) is not None:
        entries: Any = legend.legend_handles, [text.get_text() for text in legend.get_texts()]
        legend.remove()
        style: dict[str, Any] = {"fontsize": "small", "frameon": False, "ncols": columns}
        ax.figure.legend(*entries, loc="outside upper center", **style)


def portrait(figure: Figure, model: Model, names: Sequence[str], **settings: Any) -> None:
    """A phase portrait in two or three states."""
    ax = figure.add_subplot(projection="3d" if len(names) == 3 else None)
    with warnings.catch_warnings():  # The caller's own search for equilibria has given these.
        warnings.filterwarnings("ignore", "equilibria:")
        lift_legend(plot.phase_portrait(model, names, ax=ax, **settings), 4)


def long_run_map(ax: Axes, model: Model, result: xr.Dataset) -> None:
    """The regimes over two axes; or the basins of attraction, if both are start values."""
    if model.params.keys() & result["regime"].dims:
        plot.regime_map(result, ax=ax)
    else:
        plot.basins(basins(result), ax=ax)
