"""Phase portraits."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes

from ensemble._analyses.equilibria import equilibria as find_equilibria
from ensemble._analyses.equilibria.every import MAX_POPULATIONS
from ensemble._analyses.simulate import simulate
from ensemble._core import checks
from ensemble._core.errors import InputError
from ensemble._core.model import Model, definition_of
from ensemble._core.spaces import points
from ensemble._core.types import Floats
from ensemble._tracing.host import on_host
from ensemble.plot import _style

_CELLS = 160


def phase_portrait(
    model: Model,
    states: Sequence[str] | None = None,
    *,
    starts: Sequence[Sequence[float]] | None = None,
    t: float | None = None,
    limits: Mapping[str, tuple[float, float]] | None = None,
    equilibria: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Orbits and equilibria in two or three states; for a two-state model, nullclines and flow too.

    A model with events has no equilibria marked, and an event's jump is drawn as a straight line.

    Args:
        model: The model, at the values to show.
        states: Two or three states; by default the first three. Any others are projected away.
        starts: One value of every state for each orbit; by default the model's start.
        t: When the orbits end; by default the end of the model's `span`, or 100.
        limits: `(low, high)` for some of the states. By default all orbits and equilibria show.
        equilibria: Whether to mark them: filled if stable, open if not.
        ax: For three states, axes made with `projection="3d"`.
    """
    known = list(model.states)
    names = [checks.choice(name, known, "state") for name in states or known[:3]]
    if len(set(names)) != len(names) or len(names) not in (2, 3):
        raise InputError(f"A phase portrait needs two or three different states, but got {names}.")
    if ax is not None and (ax.name == "3d") != (len(names) == 3):
        raise InputError(
            "Three states need axes with projection='3d', and two need plain axes. For plain "
            f"axes, choose two, as in states={names[:2]}."
        )
    shown = [known.index(name) for name in names]
    orbits = _orbits(model, starts, t)[shown]
    equations = definition_of(model).equations
    roots, is_stable = np.zeros((len(names), 0)), np.zeros(0, bool)
    if equilibria and equations.is_autonomous and len(known) <= MAX_POPULATIONS:
        found = find_equilibria(model, progress=False)
        roots, is_stable = np.array([found[name].values for name in names]), found["stable"].values
    box = dict(
        zip(names, _box(np.hstack([orbits.reshape(len(names), -1), roots]), model.nonnegative))
    )
    for name, bounds in (limits or {}).items():
        box[checks.choice(name, names, "state")] = checks.interval(bounds, f"The limits of {name}")

    ax = _style.axes(ax, **({"projection": "3d"} if len(names) == 3 else {}))
    if len(known) == 2 and not equations.rates.uses(0):  # The flow holds between events too.
        _flow(ax, model, box, shown)
    for i in range(orbits.shape[1]):
        ax.plot(*orbits[:, i], color="0.15", linewidth=1.1, label="orbit" if i == 0 else None)
    ax.plot(*orbits[:, :, 0], "s", color="0.15", markersize=3.5, label="start")
    lasts = np.isfinite(orbits[0]).sum(axis=1) - 1
    if (stopped := np.flatnonzero((lasts > 0) & (lasts < orbits.shape[2] - 1))).size:
        ax.plot(*orbits[:, stopped, lasts[stopped]], "x", color="0.15", label="stopped")
    for chosen, face, label in (
        (is_stable, _style.colour(2), "stable"),
        (~is_stable, "white", "not stable"),
    ):
        if np.isfinite(roots[:, chosen]).any():
            ax.plot(
                *roots[:, chosen],
                "o",
                color="black",
                markerfacecolor=face,
                markersize=7,
                label=label,
                zorder=5,
            )
    ax.set(**{f"{axis}lim": bounds for axis, bounds in zip("xyz", box.values())})
    _style.label_axes(ax, *names)
    if len(names) == 3:
        ax.set_box_aspect(None, zoom=0.88)  # Otherwise the z label falls outside the figure.
    ax.legend(fontsize="small", loc="upper left" if len(names) == 3 else "upper right")
    return ax


def _orbits(model: Model, starts: Any, t: float | None) -> Floats:
    """Of shape (states, orbits, times)."""
    names = list(model.states)
    first = np.atleast_2d(
        checks.finite_array([*model.states.values()] if starts is None else starts, "starts")
    )
    if first.ndim != 2 or first.shape[1] != len(names):
        raise InputError(f"Each start needs one value for each of {names}, but got {starts!r}.")
    t0, t1 = model.span or (0.0, 100.0)
    t1 = t1 if t is None else checks.number(t, "t")
    times = t0 + (t1 - t0) * np.linspace(0, 1, 8000) ** 1.5  # Transients are the fastest part.
    given = {f"{name}_0": column for name, column in zip(names, first.T)}
    run = functools.partial(simulate, model, t0=t0, progress=False)
    result = run(points(given), t=times)
    orbits = np.array([result[name].values for name in names])
    orbits[:, :, 0] = first.T
    stopped = np.flatnonzero(np.isnan(orbits[0, :, -1]) & (result["status"].values == 0))
    if stopped.size:  # They end between two of the times, perhaps with a jump.
        final = run(points({name: column[stopped] for name, column in given.items()}), t=t1)
        ends = np.minimum(np.isnan(orbits[0, stopped]).argmax(axis=1), len(times) - 2)
        orbits[:, stopped, ends] = [final[name].values for name in names]
    return orbits


def _box(values: Floats, is_nonnegative: bool) -> list[tuple[float, float]]:
    box = []
    for row in values:
        low, high = 0.0 if is_nonnegative else np.nanmin(row), np.nanmax(row)
        width = (high - low) or abs(high) or 1.0
        box.append((low - 0.04 * width, high + 0.1 * width))
    return box


def _flow(ax: Axes, model: Model, box: dict[str, tuple[float, float]], shown: list[int]) -> None:
    floor = 0.0 if model.nonnegative else -np.inf
    # Just off the axes, which are nullclines that a contour would only half draw.
    x, y = (np.linspace(max(low, floor + 1e-9 * high), high, _CELLS) for low, high in box.values())
    mesh = np.stack(np.meshgrid(x, y))[shown].reshape(2, -1)
    definition = definition_of(model)
    equations = definition.equations
    with on_host():
        p = equations.split(definition.vector)[0]
        slopes = np.asarray(jax.vmap(equations, (None, 1, None), 1)(0.0, jnp.asarray(mesh), p))
    slopes = np.ma.masked_invalid(slopes[shown].reshape(2, _CELLS, _CELLS))
    ax.streamplot(
        x,
        y,
        slopes[0],
        slopes[1],
        color="0.78",
        linewidth=0.6,
        arrowsize=0.8,
        density=0.9,
        zorder=0,
    )
    for i, (name, slope) in enumerate(zip(box, slopes)):
        if model.nonnegative:  # Per capita, or the contour bends along the axis where it is also 0.
            slope = slope / np.meshgrid(x, y)[i]
        if slope.min() < 0 < slope.max():
            style = {"color": _style.colour(i), "linestyle": ("--", "-.")[i]}
            ax.contour(x, y, slope, [0], colors=style["color"], linestyles=style["linestyle"])
            ax.plot([], [], label=_style.text(f"{name}′ = 0"), **style)  # type: ignore[arg-type]
