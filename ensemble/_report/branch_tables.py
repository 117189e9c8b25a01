"""Bifurcation diagrams and curves as tables. The command line shares these."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ensemble._analyses.continuation.reporting import kind_of, qualifier
from ensemble._report.frames import flattened

_CONNECTIONS = {
    "homoclinic": "a homoclinic orbit",
    "heteroclinic": "a heteroclinic orbit",
    "saddle_node": "a saddle-node on the circle",
}
_QUALIFIERS = {
    "multiple": "At a multiple point several modes cross at once, so no one normal form holds.",
    "degenerate": "At a degenerate point l1 is 0 within its error, or there is no normal form.",
}
_MOST_GAPS = 3


def table_of(found: Any, table: str) -> pd.DataFrame:
    """A table of a diagram, or of curves in two parameters, by its name in the command."""
    if table in ("points", "cycle-points", "gaps"):
        return getattr(found, table.replace("-", "_"))
    if table == "orbits":
        return _orbits(found)
    label = {"branches": "branch", "cycles": "cycle", "curves": "curve"}[table]
    parts = []
    for i, line in enumerate(found if table == "curves" else getattr(found, table)):
        along = [name for name, x in line.coords.items() if x.dims == ("point",)]
        line = line.reset_coords(along)[[*along, *line.data_vars]]
        frame = flattened(line, {"point": np.arange(line.sizes["point"])}).drop(columns="point")
        for name, value in {"kind": line.attrs.get("kind"), label: i}.items():
            if value is not None:
                frame.insert(0, f"{name}_" if name in frame else name, value)
        parts.append(frame)
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame({label: np.zeros(0, int)})


def _orbits(diagram: Any) -> pd.DataFrame:
    parts = []
    for i, branch in enumerate(diagram.cycles):
        for point in range(branch.sizes["point"]):
            orbit = diagram.orbit(i, point).to_dataframe().reset_index()
            frame = orbit[[diagram.parameter, "time", *diagram.model.states]]
            for name, value in ("point", point), ("cycle", i):
                frame.insert(0, f"{name}_" if name in frame else name, value)
            parts.append(frame)
    return (
        pd.concat(parts, ignore_index=True) if parts else pd.DataFrame({"cycle": np.zeros(0, int)})
    )


def point_summary(diagram: Any) -> pd.DataFrame:
    """The points of a diagram, as a paper would list them."""
    points = diagram.points
    names = ["kind", diagram.parameter, *diagram.model.states, "changes_stability"]
    names += ["frequency", "l1"] * bool((points["kind"] == "hopf").any())
    return _qualified(points, names)


def cycle_point_summary(diagram: Any) -> pd.DataFrame:
    """The bifurcations of its cycles, without their extremes."""
    points = diagram.cycle_points
    return _qualified(points, list(points.columns[[0, 1, 2, -4, -2]]))


def _qualified(points: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Some columns, with the kinds in words; and the multiplicity, if any point is multiple."""
    if (points.iloc[:, -1] > 1).any():
        names = [*names, points.columns[-1]]
    return points[names].assign(kind=[kind_of(point) for _, point in points.iterrows()])


def point_notes(points: pd.DataFrame) -> list[str]:
    """What is meant by those of the points that are multiple or degenerate."""
    qualifiers = {qualifier(point) for _, point in points.iterrows()}
    return [note for word, note in _QUALIFIERS.items() if word in qualifiers]


def cycle_summary(diagram: Any) -> pd.DataFrame:
    """Where and how each branch of cycles begins and ends."""
    name, rows = diagram.parameter, []
    for i, branch in enumerate(diagram.cycles):
        first = branch.attrs.get("start_connection", branch.attrs.get("start", "hopf"))
        last = branch.attrs.get("connection", branch.attrs["end"])
        ends = branch[name].values[[0, -1]]
        rows.append([i, ends[0], first, ends[1], last, _how_much(branch["stable"])])
    columns = ["cycle", f"from {name}", "start", f"to {name}", "end", "stable"]
    return pd.DataFrame(rows, columns=columns)


def cycle_notes(diagram: Any) -> list[str]:
    """Sentences on the connecting orbits, and on where no branch is stable."""
    name, notes = diagram.parameter, []
    for _, *ends, _ in cycle_summary(diagram).values:
        for value, end in zip(ends[::2], ends[1::2]):
            if end in _CONNECTIONS:
                notes.append(f"Cycles end in {_CONNECTIONS[end]} at {name} = {value:.6g}.")
    gaps = diagram.gaps.values
    for low, high, orbits in gaps[:_MOST_GAPS]:
        notes.append(f"No branch is stable from {name} = {low:.6g} to {high:.6g} ({orbits}).")
    more = len(gaps[_MOST_GAPS:])
    return [*dict.fromkeys(notes)] + [f"There are {more} more such gaps."] * bool(more)


def _how_much(flags: xr.DataArray) -> str:
    return {0.0: "no", 1.0: "yes"}.get(float(flags.mean()), "in part")


def curve_summary(curves: Any) -> pd.DataFrame:
    """Where each curve begins and ends."""
    names: Sequence[str] = list(curves.ranges)
    rows = [
        [
            i,
            curve.attrs["kind"],
            *(float(curve[name][end]) for end in (0, -1) for name in names),
            _how_much(curve["changes_stability"]),
        ]
        for i, curve in enumerate(curves)
    ]
    ends = [f"{end} {name}" for end in ("from", "to") for name in names]
    return pd.DataFrame(rows, columns=["curve", "kind", *ends, "changes_stability"])
