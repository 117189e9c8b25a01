"""The sections on time series, phase portraits and elasticities."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ensemble import plot
from ensemble._analyses.regimes import regimes
from ensemble._analyses.regimes.verdict import Regime
from ensemble._analyses.sensitivity import elasticities
from ensemble._analyses.simulate import simulate
from ensemble._core.model import Model, definition_of, redefined
from ensemble._methods.roots.conservation import find_totals
from ensemble._report import equilibria_section, figures, frames
from ensemble._report.document import Block, Data, ReportRequest, TableBlock, Text, drawn, file_name

_TIMES, _MOST_LINES, _MOST_FIGURES, _MOST_BARS, _MOST_COLUMNS = 2001, 12, 4, 20, 8
_ENDINGS = {
    Regime.EQUILIBRIUM: "settles on an equilibrium",
    Regime.CYCLE: "settles on a cycle of period {period:.6g}",
    Regime.CHAOS: "is chaotic, with a largest Lyapunov exponent of about {lyapunov:.2g}",
    Regime.UNBOUNDED: "grows without bound",
    Regime.UNDECIDED: "could not be classified",
}


def time_series(request: ReportRequest) -> Iterator[Block]:
    """The orbit from the model's start, and where it leads."""
    model, (start, end) = request.model, request.span
    result = simulate(model, t=np.linspace(start, end, _TIMES), t0=start, progress=False)
    if result["status"] != 0:
        yield Text(f"The orbit could not be followed as far as t = {end:g}.", "skipped")
        return
    equations = definition_of(model).equations
    for event in equations.events:
        count, first = int(result[f"{event.name}_count"]), float(result[f"{event.name}_time"])
        if not count:
            yield Text(f"The event {event.name} does not happen.")
        elif event.stops:
            end = first
            yield Text(f"The event {event.name} stops the orbit at t = {first:g}.")
        else:
            how_often = "once," if count == 1 else f"{count:,} times, first"
            yield Text(f"The event {event.name} happens {how_often} at t = {first:g}.")
    for name, what, series in (
        ("time-series", "states", list(model.states)),
        ("outputs", "derived outputs", list(equations.outputs)),
    ):
        if series:
            part = f"first {_MOST_LINES} " * (len(series) > _MOST_LINES)
            draw = functools.partial(_draw, plot.time_series, result, series[:_MOST_LINES])
            yield drawn(name, f"The {part}{what} from t = {start:g} to {end:g}.", draw)
    columns = [*model.states, *equations.outputs]
    frame = frames.flattened(result[columns], {"time": np.arange(_TIMES)})
    yield Data("time-series", "The values", frame)
    if not equilibria_section.obstacle(request):
        fate = regimes(model, progress=False)
        ending = _ENDINGS[Regime(int(fate["regime"]))]
        numbers = {name: float(fate[name]) for name in ("period", "lyapunov")}
        yield Text(f"In the long run this orbit {ending.format(**numbers)}.")


def _draw(function: Any, result: xr.Dataset, what: Any, figure: Any) -> None:
    function(result, what, ax=figure.add_subplot())


def phase_portraits(request: ReportRequest) -> Iterator[Block]:
    """The first three states together, and in pairs."""
    model, names = redefined(request.model, span=request.span), list(request.model.states)[:3]
    if len(names) == 1:
        yield Text("A phase portrait needs two states, and the model has one.", "skipped")
        return
    # Under a conserved total each orbit has equilibria of its own.
    is_marked = equilibria_section.is_searched_fully(request) and not find_totals(
        definition_of(model)
    )
    if len(model.states) > 3:
        yield Text(f"The first three of the {len(model.states)} states are shown.")
    for shown in [names, *(itertools.combinations(names, 2) if len(names) == 3 else ())]:
        if len(model.states) > len(shown):
            caption = f"The orbit, projected on ({', '.join(shown)})."
        elif len(shown) == 2 and not definition_of(model).equations.rates.uses(0):
            caption = "The orbit, with the flow and the nullclines."
        else:
            caption = f"The orbit in ({', '.join(shown)})."
        limits = {name: ends for name, ends in (request.bounds or {}).items() if name in shown}
        draw = functools.partial(
            figures.portrait, model=model, names=shown, equilibria=is_marked, limits=limits
        )
        yield drawn(file_name("phase", model, *shown), caption, draw, height=4.0)


def sensitivity(request: ReportRequest, found: xr.Dataset) -> Iterator[Block]:
    """The elasticities of an interior equilibrium; of a stable one, if there is one."""
    model, states = request.model, list(request.model.states)
    is_inside = found["interior"].values | (not model.nonnegative)
    is_usable = is_inside & ~found["continuum"].values
    if not model.params or not is_usable.any():
        yield Text(_why_not(model, is_inside.any()), "skipped")
        return
    points = np.array([found[name].values for name in states]).T
    index = int(np.argmax(is_usable * (1 + found["stable"].values)))
    # The start decides among several. But the full search may have found one that it cannot.
    at_point = model.with_values({f"{name}_0": x for name, x in zip(states, points[index])})
    for start in (model,) if "conserved" in found.attrs else (model, at_point):
        result = elasticities(start, conserve=True, progress=False)
        noise = 1e-9 * np.abs(points).max(axis=1, keepdims=True)
        is_same = np.isclose(result["value"].values, points, rtol=1e-6, atol=noise).all(axis=1)
        if is_same.any():
            break
    else:
        yield Text(f"E{index} does not move smoothly with the parameters.", "skipped")
        return
    index = int(np.argmax(is_same))
    point = points[index]
    caveat = "" if found["stable"][index] else ", which is not asymptotically stable"
    yield Text(
        f"These are exact derivatives of the equilibrium E{index}{caveat}. An elasticity of 0.5 "
        "means that 1% more of the parameter gives 0.5% more of the state. A state of 0 has none."
    )
    data = pd.DataFrame(result["elasticity"].values.T, columns=states)
    shown = data.iloc[:, :_MOST_COLUMNS].round(10)
    for frame in data, shown:
        frame.insert(0, "parameter", list(model.params), allow_duplicates=True)
    part = f" (the first {_MOST_COLUMNS} states)" * (len(states) > _MOST_COLUMNS)
    yield TableBlock("elasticities", f"Elasticities of E{index}{part}.", shown, data, digits=4)
    for name in [name for name, x in zip(states, point) if x][:_MOST_FIGURES]:
        order = np.argsort(-np.abs(result["elasticity"].sel(output=name).values), kind="stable")
        largest = result.isel(parameter=np.sort(order[:_MOST_BARS]))
        caption = f"{'The largest e' if len(order) > _MOST_BARS else 'E'}lasticities of {name}."
        draw = functools.partial(_draw, plot.tornado, largest, name)
        height = 1.2 + 0.17 * largest.sizes["parameter"]
        yield drawn(file_name("elasticities", model, name), caption, draw, height)


def _why_not(model: Model, has_interior: bool) -> str:
    if not model.params:
        return "The model has no parameters."
    if has_interior:
        cause = "The equilibria form a continuum, so the parameters do not single one out."
    else:
        cause = f"There is no {'interior ' * model.nonnegative}equilibrium at these values."
    return f"{cause} `ensemble sensitivity --t` gives the elasticities of the states at a time."
