"""The bifurcation diagram in one parameter."""

import collections
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ensemble._analyses.continuation import normal_forms, reporting, seeds
from ensemble._analyses.continuation.changes import survey_range
from ensemble._analyses.continuation.cycles import tables
from ensemble._analyses.continuation.cycles.attractors import regimes_at
from ensemble._analyses.continuation.cycles.tree import Tree
from ensemble._analyses.continuation.family import Family
from ensemble._analyses.continuation.network import (
    Branch,
    Network,
    Point,
    changes_stability,
    explore,
    is_stable,
)
from ensemble._core import checks
from ensemble._core.errors import InputError
from ensemble._core.model import Model
from ensemble._core.types import Floats
from ensemble._methods.roots.counters import without_counters
from ensemble._tracing.host import on_host

#: The columns of `points` that follow the kind, the parameter and the states.
_COLUMNS = {
    "branch": "int64",
    "other_branch": "Int64",
    "changes_stability": "bool",
    **dict.fromkeys(("frequency", "l1", "sotomayor_1", "sotomayor_2", "sotomayor_3"), "float64"),
}
_BRANCH_FIELDS = "point", "mode", "stable", "eigenvalue_real", "eigenvalue_imag"
_MOST_SHOWN = 8
#: The values in a gap at which orbits are followed.
_TRIED = 15


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagram:
    """The result of `bifurcations`, which describes its attributes."""

    model: Model
    parameter: str
    range: tuple[float, float]
    branches: tuple[xr.Dataset, ...]
    points: pd.DataFrame
    problems: tuple[str, ...]
    _tree: Tree | None  # Kept, and yet to grow, only if cycles are wanted.
    _values: Floats  # At which orbits are followed until they settle.
    _family: Family

    @functools.cached_property
    def _entries(self) -> list[list[tables.Entry]]:
        if self._tree is None:
            return []
        with on_host():
            tree = self._tree.grow(self.model, self._values)
            if tree.branches:
                tables.check_names(list(self.model.states), self.parameter)
            found = [tables.entries(tree, branch) for branch in tree.branches]
            problems = tables.problems(tree, self.parameter)
        reporting.warn(problems, stacklevel=5)
        return found

    @functools.cached_property
    def cycles(self) -> tuple[xr.Dataset, ...]:
        """The branches of limit cycles. They are computed when first asked for."""
        rows, tree = self._entries, self._tree
        if tree is None:
            return ()
        with on_host():
            pairs = zip(tree.branches, rows)
            return tuple(tables.dataset(tree, *pair, self.parameter) for pair in pairs)

    @functools.cached_property
    def cycle_points(self) -> pd.DataFrame:
        """The bifurcations of the cycles."""
        tree = self._tree if self._entries else None
        return tables.point_table(tree, list(self.model.states), self.parameter)

    @functools.cached_property
    def gaps(self) -> pd.DataFrame:
        """The stretches of the range with no stable branch, and what the orbits do there."""
        rows, lines = [], (*self.branches, *self.cycles)
        for low, high in tables.unsettled(lines, self.parameter, *self.range):
            with on_host():
                values = low + (high - low) * (np.arange(_TRIED) + 0.5) / _TRIED
                found = collections.Counter(regimes_at(self.model, self._family, values))
            if self._tree and self._tree.neutral and "cycle" in found:
                found["neutral cycles"] = found.pop("cycle")
            rows.append((low, high, ", ".join(name for name, _ in found.most_common())))
        return pd.DataFrame(rows, columns=["low", "high", "orbits"])

    def orbit(self, cycle: int, point: int) -> xr.Dataset:
        """The states along `time`, over one period of `cycles[cycle].isel(point=point)`."""
        found: Any = self._entries
        for what, index in ("cycle", cycle), ("point", point):
            if not isinstance(index, int | np.integer) or not -len(found) <= index < len(found):
                raise InputError(
                    f"{what} must be the position of one of the {len(found)} {what}(s), counted "
                    f"from 0, but got {index!r}."
                )
            found = found[index]
        seeds.refuse_clashes("an orbit", ["time", self.parameter, *self.model.states])
        return tables.orbit(found.cycle, self.parameter)

    def __repr__(self) -> str:
        low, high = self.range
        lines = [
            f"Bifurcations of {self.model.name!r} for {self.parameter} in [{low:g}, {high:g}]: "
            f"{len(self.branches)} branch(es), {len(self.points)} point(s)"
        ]
        for _, point in self.points.head(_MOST_SHOWN).iterrows():
            line = (
                f"  {reporting.kind_of(point)} at {self.parameter} = {point[self.parameter]:.10g}"
            )
            note = ", where stability changes" if point["changes_stability"] else ""
            lines.append(f"{line} on branch {point['branch']}{note}")
        if len(self.points) > _MOST_SHOWN:
            lines.append("  ... see .points")
        if "cycles" in vars(self) or "cycle_points" in vars(self):
            lines.append(f"  {len(self.cycles)} branch(es) of cycles")
            for _, point in self.cycle_points.head(_MOST_SHOWN).iterrows():
                cycle = point[seeds.spare_name("cycle", [self.parameter])]
                where = f"{self.parameter} = {point[self.parameter]:.10g}"
                lines.append(f"  {reporting.kind_of(point)} of cycle {cycle} at {where}")
            lines += ["  ... see .cycle_points"] * (len(self.cycle_points) > _MOST_SHOWN)
            for first, last, orbits in self.gaps.values:
                lines.append(
                    f"  No branch is stable from {first:.6g} to {last:.6g}; orbits: {orbits}"
                )
        elif self._tree is not None and self._family.forcing_period:
            lines.append("  A forced model has only cycles: read .cycles, or plot it, to find them")
        if self.problems:
            lines.append(f"  Incomplete: see the {len(self.problems)} note(s) in .problems")
        return "\n".join(lines)


def bifurcations(
    model: Model,
    name: str,
    range: tuple[float, float],
    *,
    cycles: bool = True,
    slices: int = 24,
    max_step: float = 0.04,
    guesses: Sequence[Any] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    conserve: bool = False,
    depth: int = 2,
    forcing_period: float | str | None = None,
) -> Diagram:
    """Follow every branch of equilibria over a range of one parameter, and locate its bifurcations.

    Args:
        model: A model that does not depend on t, unless `forcing_period` is given.
        name: The parameter.
        range: Its `(low, high)`. The model may be singular at either end.
        cycles: Whether to follow limit cycles, from the Hopf points and from the attractors on the
            slices. That work is done when they are first read; if false, there are none.
        slices: At how many values all equilibria, and the attractors, are started from. Thousands
            more are searched for a change in the equilibria.
        max_step: The longest step, as a share of the range and of each state's size. Lower it
            for smoother curves, or if the equations have a feature narrower than that.
        guesses, bounds: As for `equilibria`. Branches of equilibria also stop at the bounds.
        conserve: As for `equilibria`. `name` may then be a start value, which moves its total.
        depth: How many times in a row to switch onto a doubled, asymmetric or invading cycle.
        forcing_period: For a model that repeats in t and has no events. It then has no equilibria,
            and its cycles have a multiple of this period, which may be a fixed parameter's name.

    Returns:
        An object with these attributes, as well as `model`, `parameter` and `range`.

        - `points`: a DataFrame sorted by the parameter, with `kind` (`fold`, `hopf`,
          `transcritical` or `pitchfork`), the parameter, the states, `branch`, the `other_branch`
          that crosses there, and `changes_stability`. Hopf points have an angular `frequency` and
          `l1`, which is negative if they are supercritical. The others have `sotomayor_1` to `_3`:
          v f_p, v Df_p u and v D2f(u, u), for right and left null vectors with largest entry +1.
          `multiplicity` counts the real eigenvalues and pairs that cross at once. Where it is above
          1, or the point lies on a corner, `l1` and `sotomayor_1` to `_3` are NaN. An `l1` that
          is within its error of 0 is exactly 0.
        - `branches`: a dataset for each, along `point`, with the parameter, the states, `stable`,
          `eigenvalue_real` and `eigenvalue_imag`. Its attributes `start` and `end` say why it ends.
        - `cycles`: a dataset for each branch of cycles, with the parameter, `period`,
          `<state>_min`, `<state>_max`, `stable`, `multiplier_real` and `multiplier_imag` (the
          trivial one first) and `multiplier_error`. Its attribute `hopf` is a row of `points`, or
          -1; `end` says why it ends, and `connection` what an orbit of infinite period is.
        - `cycle_points`: as `points`, with `kind` (`fold`, `period_doubling`, `torus` or `branch`),
          the parameter, `period`, the extremes, `cycle`, `other_cycle`, `changes_stability` and
          `multiplicity`.
        - `orbit(cycle, point)`: one cycle's states against time.
        - `gaps`: a DataFrame of where no branch is stable (`low`, `high`), and what `orbits` do.
        - `problems`: what could not be done for the equilibria. The call also warns of it.

    Example:
        >>> import ensemble as en
        >>> diagram = en.bifurcations(en.load_model("rosenzweig_macarthur"), "K", (0.01, 0.3))
        >>> diagram.points[["kind", "K"]].round(6)
                    kind         K
        0  transcritical  0.028571
        1           hopf  0.123810
    """
    model = without_counters(model, "bifurcations", [str(name)])
    request = seeds.check_request(
        "bifurcations",
        model,
        [(name, range)],
        slices,
        max_step,
        conserve,
        forcing_period,
        guesses=guesses,
        bounds=bounds,
    )
    cycles = checks.flag(cycles, "cycles")
    names = "kind", *_COLUMNS, *_BRANCH_FIELDS, name, *model.states
    seeds.refuse_clashes("the result of bifurcations", names)
    depth = checks.whole(depth, "depth", 0)
    values = seeds.slice_values(*request.ranges[name], request.slices)
    with on_host():
        found = survey_range(request, values)
        network = explore(found.family, found.z)
        problems = (*found.problems, *reporting.network_problems(network, name))
        rows = [_row(network, point) for point in network.points]
    reporting.warn(problems, stacklevel=2)
    types = {"kind": "str", **dict.fromkeys((name, *model.states), "float64"), **_COLUMNS}
    types[seeds.spare_name("multiplicity", types)] = "int64"
    points = pd.DataFrame(rows, columns=list(types)).astype(types)
    branches = tuple(_dataset(model, name, branch) for branch in network.branches)
    tree = Tree(found.family, network.hopfs, depth) if cycles else None
    described = model, name, request.ranges[name], branches, points, problems
    return Diagram(*described, tree, values, found.family)


def _row(network: Network, point: Point) -> tuple:
    family, z, other = network.problem.family, point.node.z, None
    frequency, l1, sotomayor = np.nan, np.nan, (np.nan, np.nan, np.nan)
    has_normal_form = point.multiplicity == 1 and not family.is_on_corner(z)
    if point.kind == "hopf":
        frequency = point.mode.value.imag
        l1 = (
            normal_forms.located_lyapunov(family, point.node, point.mode) if has_normal_form else l1
        )
    elif has_normal_form:
        sotomayor = normal_forms.sotomayor(family, z, point.mode)
    if point.kind in ("transcritical", "pitchfork"):
        other = next((i for i in network.branches_through(z, 1e-6) if i != point.branch), None)
    changes = changes_stability(family, z, point.mode.value)
    numbers = frequency, l1, *sotomayor, point.multiplicity
    return point.kind, z[-1], *z[:-1], point.branch, other, changes, *numbers


def _dataset(model: Model, name: str, branch: Branch) -> xr.Dataset:
    z = np.array([node.z for node in branch.nodes])
    eigenvalues = np.array([probe.eigenvalues for probe in branch.probes])
    return xr.Dataset(
        {
            **{state: ("point", column) for state, column in zip(model.states, z.T)},
            "stable": ("point", is_stable(eigenvalues)),
            "eigenvalue_real": (("point", "mode"), eigenvalues.real),
            "eigenvalue_imag": (("point", "mode"), eigenvalues.imag),
        },
        coords={name: ("point", z[:, -1])},
        attrs=dict(zip(("start", "end"), branch.ends)),
    )
