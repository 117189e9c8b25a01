"""The cycles of a diagram as a user sees them."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ensemble._analyses.continuation import reporting
from ensemble._analyses.continuation.cycles import births, mesh
from ensemble._analyses.continuation.cycles.cycle import Cycle
from ensemble._analyses.continuation.cycles.floquet import ON_CIRCLE, Spectrum
from ensemble._analyses.continuation.cycles.periodic import cycle_of
from ensemble._analyses.continuation.cycles.tree import CycleBranch, CyclePoint, Tree
from ensemble._analyses.continuation.network import Point
from ensemble._analyses.continuation.path import PathPoint
from ensemble._analyses.continuation.seeds import refuse_clashes, spare_name
from ensemble._core.hints import keyword
from ensemble._core.types import Floats

_FIELDS = "point", "mode", "period", "stable"
_MULTIPLIERS = "multiplier_real", "multiplier_imag", "multiplier_error"


class Entry(NamedTuple):
    """One point of a branch of cycles."""

    cycle: Cycle
    spectrum: Spectrum


def extent_names(states: Sequence[str]) -> list[str]:
    """The variables for the least and then the greatest value of each state."""
    return [f"{state}_{side}" for side in ("min", "max") for state in states]


def check_names(states: Sequence[str], name: str) -> None:
    """Refuse a parameter whose name the cycles need."""
    refuse_clashes("the cycles", [*_FIELDS, *_MULTIPLIERS, *extent_names(states), name])


def entries(tree: Tree, branch: CycleBranch) -> list[Entry]:
    """Its cycles, between the Hopf points or other cycles at which it is born and dies."""
    head, tail = ([] if row is None else [_at_hopf(tree, row)] for row in branch.hopfs)
    if branch.parent is not None:
        born = cycle_of(branch.parent.node)
        if branch.parent.kind == "period_doubling":
            born = births.twice(born).linearised()
        head = [Entry(born, born.spectrum)]
    return [*head, *map(_at_node, branch.cycles, branch.nodes), *tail]


def _at_node(cycle: Cycle, node: PathPoint) -> Entry:
    """A cycle that was extrapolated has its own multipliers, unless the model is singular there."""
    if cycle is not node.detail:
        own = cycle.linearised()
        if own.motion and np.isfinite(own.motion.by_y).all() and own.spectrum.is_accurate:
            return Entry(cycle, own.spectrum)
    return Entry(cycle, node.detail.spectrum)


def _at_hopf(tree: Tree, row: int) -> Entry:
    cycle = births.at_hopf(tree.family, tree.hopfs[row]).detail
    exponents = cycle.period * tree.family.eigenvalues(tree.hopfs[row].node.z)
    exponents = np.delete(exponents, np.argmin(np.abs(exponents - 2j * np.pi)))
    exponents[np.argmin(np.abs(exponents + 2j * np.pi))] = 0
    return Entry(cycle, Spectrum(exponents[np.argsort(-exponents.real)], 0.0))


def dataset(tree: Tree, branch: CycleBranch, rows: list[Entry], name: str) -> xr.Dataset:
    """One branch."""
    cycles, spectra = zip(*rows)
    extents = np.array([cycle.extent.ravel() for cycle in cycles])
    multipliers = np.array(
        [x.multipliers if x.is_accurate else np.nan * x.exponents for x in spectra]
    )
    if tree.family.forcing_period is None:
        multipliers = np.column_stack([np.ones(len(rows)), multipliers])
    variables = {
        "period": [cycle.period for cycle in cycles],
        **dict(zip(extent_names(tree.family.field.equations.states), extents.T)),
        "stable": _stability(spectra),
        "multiplier_real": multipliers.real,
        "multiplier_imag": multipliers.imag,
        "multiplier_error": [max(x.error, ON_CIRCLE) if x.is_resolved else np.inf for x in spectra],
    }
    is_from_hopf = branch.ends[0] == "hopf" and branch.hopfs[0] is not None
    attrs = {
        "hopf": next((row for row in branch.hopfs if row is not None), -1),
        "start": None if is_from_hopf else branch.ends[0],
        "start_connection": branch.connection(0),
        "end": branch.ends[1],
        "connection": branch.connection(1),
    }
    return xr.Dataset(
        {key: (("point", "mode")[: np.ndim(values)], values) for key, values in variables.items()},
        coords={name: ("point", [cycle.z[-1] for cycle in cycles])},
        attrs={key: value for key, value in attrs.items() if value is not None},
    )


def _stability(spectra: Sequence[Spectrum]) -> np.ndarray:
    """Whether each cycle attracts. Those at the ends may be too close to neutral, and follow."""
    signs = np.array([spectrum.signs[0] for spectrum in spectra])
    clear = np.flatnonzero(signs)
    if not clear.size:
        return np.zeros(len(signs), bool)
    is_resolved = np.array([spectrum.is_resolved for spectrum in spectra])
    return (signs[np.clip(np.arange(len(signs)), clear[0], clear[-1])] < 0) & is_resolved


def point_table(tree: Tree | None, states: Sequence[str], name: str) -> pd.DataFrame:
    """The bifurcations of cycles, sorted by the parameter."""
    numbers = dict.fromkeys([name, "period", *extent_names(states)], "float64")
    types = {"kind": "str", **numbers, spare_name("cycle", [name]): "int64", "other_cycle": "Int64"}
    types |= {"changes_stability": "bool", spare_name("multiplicity", [name]): "int64"}
    rows = []
    for point in tree.points if tree else ():
        assert tree
        cycle = cycle_of(point.node)
        places = tree.branches.index(point.branch), tree.joining(point)
        row = point.kind, cycle.z[-1], cycle.period, *cycle.extent.ravel(), *places
        rows.append((*row, point.changes_stability, point.multiplicity))
    rows.sort(key=lambda row: row[1:3])
    return pd.DataFrame(rows, columns=list(types)).astype(types)


def orbit(cycle: Cycle, name: str) -> xr.Dataset:
    """The states against time, densest where they change fast."""
    edges = mesh.edges(cycle.widths)
    when = np.interp(
        np.arange(2 * mesh.DEGREE * len(cycle.widths) + 1) / (2 * mesh.DEGREE),
        np.arange(len(edges)),
        edges,
    )
    states, names = cycle.chart.states(cycle.at(when)), cycle.family.field.equations.states
    return xr.Dataset(
        {state: ("time", values) for state, values in zip(names, states.T)},
        coords={"time": cycle.period * when, name: cycle.z[-1]},
        attrs={"period": cycle.period},
    )


def problems(tree: Tree, name: str) -> list[str]:
    """A sentence for each part of the cycles that is missing or uncertain."""
    found = []
    for i, branch in enumerate(tree.branches):
        rows = entries(tree, branch)
        what = f"Branch {i} of cycles, from {reporting.place([name], rows[0].cycle.z)},"
        found += reporting.early_ends(
            what, [name], zip(branch.ends, (rows[0].cycle.z, rows[-1].cycle.z))
        )
        if doubtful := [x.cycle.z[-1] for x in rows if not x.spectrum.is_resolved]:
            found.append(
                f"{what} has multipliers that could not be resolved for {name} in "
                f"[{min(doubtful):.8g}, {max(doubtful):.8g}]. They are NaN, and `stable` is false."
            )
    for source, group in itertools.groupby(sorted(tree.lost), lambda x: x[0]):
        values = [value for _, value in group]
        more = f", nor at {len(values) - 1} other value(s)" * (len(values) > 1)
        found.append(f"No cycle could be followed from {source} at {name} = {values[0]:.8g}{more}.")
    found += [
        f"A multiplier leaps over the unit circle at {name} = {value:.8g}, where the orbit meets "
        "two switches at once. No point is listed there."
        for value in tree.leaps
    ]
    if tree.lost and tree.family.field.equations.course.can_slide.any():
        found.append("Cycles that slide along a threshold are not followed; regimes finds them.")
    return found + _omissions(tree, name)


def _omissions(tree: Tree, name: str) -> list[str]:
    """A sentence for each kind of branch that was not looked for."""
    found = []
    points: list[Point | CyclePoint] = [*tree.hopfs.values(), *tree.points]
    if multiple := sorted({f"{x.node.z[-1]:.8g}" for x in points if x.multiplicity > 1}, key=float):
        found.append(
            f"Several branches of cycles may leave the multiple crossing at {name} = "
            f"{', '.join(multiple)}, and some of them may be missing."
        )
    if values := tree.left_out():
        found.append(
            f"There are too many branches of cycles: some for {name} in [{values[0]:.8g}, "
            f"{values[-1]:.8g}] were not followed. Narrow the range, or raise "
            + keyword("depth")
            + "."
        )
    return found


def unsettled(lines: Sequence[xr.Dataset], name: str, low: float, high: float) -> list[Floats]:
    """The stretches of the range over which no branch is stable."""
    covered = [(high, high)]
    for line in lines:
        values, stable = line[name].values, line["stable"].values
        steps = np.sort(np.column_stack([values[:-1], values[1:]])[stable[:-1] | stable[1:]])
        covered += map(tuple, steps)
    gaps, reached = [], low
    for first, last in sorted(covered):
        least = 1e-3 * min(high - low, abs(first) + abs(reached)) + 1e-9 * (high - low)
        if first - reached > least:
            gaps.append(np.array([reached, first]))
        reached = max(reached, last)
    return gaps
