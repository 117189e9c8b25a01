"""What all plots share: colours, axes and labels."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

#: Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#F0E442", "#000000")
#: For members that failed or are undecided.
MISSING = "#BBBBBB"


def colour(index: int) -> str:
    """The colour of series `index`."""
    return PALETTE[index % len(PALETTE)]


def axes(ax: Axes | None, **subplot: Any) -> Any:
    """`ax`, or the axes of a new figure."""
    return plt.figure(layout="constrained").add_subplot(**subplot) if ax is None else ax


def text(name: object) -> str:
    """A user's name as a label, in which `$` starts no formula and `_` hides no legend entry."""
    label = str(name).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label


def label_axes(ax: Any, *names: object) -> None:
    """Name the x, y and (in three dimensions) z axes."""
    ax.set(**{f"{axis}label": text(name) for axis, name in zip("xyz", names)})


def legend_above(ax: Axes, entries: dict[str, Any]) -> None:
    """A legend of handles by label, clear of a plot that fills its axes."""
    place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "frameon": False}
    ax.legend(
        entries.values(), entries.keys(), fontsize="small", ncols=1 + (len(entries) > 2), **place
    )


def mark_missing(ax: Axes, x: Any, label: str) -> None:
    """Crosses along the bottom, where a line has no values."""
    if len(x):
        place: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.plot(x, [0] * len(x), "x", color="0.45", label=label, **place)
