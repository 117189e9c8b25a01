"""Curves of bifurcations in two parameters."""

import collections
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ensemble._analyses.continuation import reporting, seeds
from ensemble._analyses.continuation.atlas import Atlas, TracedCurve
from ensemble._analyses.continuation.cycles.loci import CycleCurve
from ensemble._analyses.continuation.cycles.periodic import cycle_of
from ensemble._analyses.continuation.cycles.tables import extent_names
from ensemble._analyses.continuation.network import changes_stability
from ensemble._analyses.continuation.path import PathPoint, between
from ensemble._core import checks
from ensemble._core.errors import InputError
from ensemble._core.model import Model
from ensemble._core.types import Floats
from ensemble._methods.roots.counters import without_counters
from ensemble._tracing.host import on_host

_FIELDS = "point", "changes_stability", "frequency", "l1"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Curves(Sequence[xr.Dataset]):
    """The result of `bifurcation_curves`, which describes it."""

    model: Model
    ranges: Mapping[str, tuple[float, float]]
    problems: tuple[str, ...]
    _curves: tuple[xr.Dataset, ...]
    points: pd.DataFrame

    def __getitem__(self, index: Any) -> Any:
        return self._curves[index]

    def __len__(self) -> int:
        return len(self._curves)

    def __repr__(self) -> str:
        counts = collections.Counter(curve.attrs["kind"] for curve in self)
        kinds = ", ".join(f"{count} {kind}" for kind, count in counts.items()) or "none"
        note = f"\n  Incomplete: see the {len(self.problems)} note(s) in .problems"
        head = f"Bifurcation curves of {self.model.name!r} in ({', '.join(self.ranges)}): {kinds}"
        for kind, x, y in self.points.iloc[:, :3].values:
            head += f"\n  {kind} at ({x:.8g}, {y:.8g})"
        return head + (note if self.problems else "")


def bifurcation_curves(
    model: Model,
    ranges: Mapping[str, tuple[float, float]],
    *,
    slices: int = 5,
    max_step: float = 0.04,
    guesses: Sequence[Any] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    conserve: bool = False,
    cycles: bool = False,
) -> Curves:
    """Trace the curves of fold, Hopf, transcritical and pitchfork points in two parameters.

    Args:
        model: A model that does not depend on t.
        ranges: `(low, high)` for each of two parameters.
        slices: Curves are started from the bifurcations on this many lines across the rectangle in
            each direction, and on its four sides. Thousands more are searched for changes.
        max_step, guesses, bounds, conserve: As for `bifurcations`.
        cycles: Whether to add the curves of kind `cycle_fold`, `period_doubling`, `torus`,
            `cycle_branch` (an invasion), `homoclinic` and `heteroclinic`. They take far longer.

    Returns:
        A sequence with one dataset for each curve, along `point`: both parameters, the states and
        `changes_stability`; on Hopf curves also `frequency` and `l1`. A curve's attributes are its
        `kind`, and `start` and `end`, which say why it ends. The sequence also has `model`,
        `ranges` and `problems`, which lists what could not be done. The call warns of that too.
        Its `points` is a DataFrame with `kind` (`bogdanov_takens`, `cusp`, `bautin`, `zero_hopf`
        or `double_hopf`), both parameters, the states, and a `curve` that the point lies on.

    Example:
        >>> import ensemble as en
        >>> model = en.load_model("rosenzweig_macarthur")
        >>> en.bifurcation_curves(model, {"K": (0.01, 0.3), "m": (0.02, 0.1)}, slices=1)
        Bifurcation curves of 'rosenzweig_macarthur' in (K, m): 1 transcritical, 1 hopf
    """
    if not isinstance(ranges, Mapping) or len(ranges) != 2:
        raise InputError(
            "ranges must name two parameters, as in {'K': (1, 5), 'm': (0, 1)}, "
            f"but got {ranges!r}."
        )
    model = without_counters(model, "bifurcation_curves", map(str, ranges))
    request = seeds.check_request(
        "bifurcation_curves",
        model,
        ranges.items(),
        slices,
        max_step,
        conserve,
        guesses=guesses,
        bounds=bounds,
    )
    seeds.refuse_clashes("the result of bifurcation_curves", (*_FIELDS, *ranges, *model.states))
    with on_host():
        atlas = Atlas(request, checks.flag(cycles, "cycles"))
        datasets = [_dataset(request, curve) for curve in atlas.curves]
        datasets += [_cycle_dataset(request, curve) for curve in atlas.cycle_curves]
    reporting.warn(atlas.problems, stacklevel=2)
    points = _point_table(request, atlas)
    return Curves(model, request.ranges, tuple(atlas.problems), tuple(datasets), points)


def _marked(curve: TracedCurve) -> list[tuple[PathPoint, bool]]:
    """Each node with whether stability changes there, and more nodes where that answer changes."""
    locus, nodes = curve.locus, list(curve.path.nodes)
    for point in reversed(curve.degeneracies):
        nodes[point.step + 1 : point.step + 1] = [point.node] * (
            point.node is not nodes[point.step]
        )

    def mark(node: PathPoint) -> tuple[PathPoint, bool]:
        return node, changes_stability(locus.family, node.z, 1j * locus.frequency(node))

    def fill(a: tuple[PathPoint, bool], b: tuple[PathPoint, bool]) -> list[tuple[PathPoint, bool]]:
        is_wide = a[1] != b[1] and a[0].length(b[0].z - a[0].z) > 1e-3
        if is_wide and (node := between(locus, a[0], b[0], 0.5)):
            middle = mark(node)
            return fill(a, middle) + fill(middle, b)
        return [b]

    marks = list(map(mark, nodes))
    if len(marks) > 2:  # The ends may be singular, and take after their neighbours.
        marks[0], marks[-1] = (nodes[0], marks[1][1]), (nodes[-1], marks[-2][1])
    return marks[:1] + [new for a, b in zip(marks, marks[1:]) for new in fill(a, b)]


def _dataset(request: seeds.ContinuationRequest, curve: TracedCurve) -> xr.Dataset:
    nodes, changes = zip(*_marked(curve))
    z, locus = np.array([node.z for node in nodes]), curve.locus
    variables = {**dict(zip(request.model.states, z.T)), "changes_stability": np.array(changes)}
    if locus.kind == "hopf":
        variables["frequency"] = np.array([locus.frequency(node) for node in nodes])
        variables["l1"] = np.array([locus.first_lyapunov(node) for node in nodes])
    return _labelled(request, curve, z[:, -2:], variables)


def _cycle_dataset(request: seeds.ContinuationRequest, curve: CycleCurve) -> xr.Dataset:
    cycles, names = list(map(cycle_of, curve.path.nodes)), extent_names(list(request.model.states))
    seeds.refuse_clashes("the curves of cycles", ("period", *names, *request.ranges))
    variables = {
        "period": np.array([cycle.period for cycle in cycles]),
        **dict(zip(names, np.array([cycle.extent.ravel() for cycle in cycles]).T)),
        "changes_stability": np.array(
            [curve.locus.changes_stability(x.detail) for x in curve.path.nodes]
        ),
    }
    return _labelled(request, curve, np.array([cycle.z[-2:] for cycle in cycles]), variables)


def _point_table(request: seeds.ContinuationRequest, atlas: Atlas) -> pd.DataFrame:
    names = *request.ranges, *request.model.states
    types = {seeds.spare_name("kind", names): "str", **dict.fromkeys(names, "float64")}
    types[seeds.spare_name("curve", names)] = "int64"
    rows = [(x.kind, *x.node.z[-2:], *x.node.z[:-3], curve) for x, curve in atlas.points]
    return pd.DataFrame(sorted(rows, key=lambda row: row[1:3]), columns=list(types)).astype(types)


def _labelled(
    request: seeds.ContinuationRequest, curve: TracedCurve | CycleCurve, z: Floats, variables: dict
) -> xr.Dataset:
    return xr.Dataset(
        {name: ("point", values) for name, values in variables.items()},
        coords={name: ("point", values) for name, values in zip(request.ranges, z.T)},
        attrs={"kind": curve.locus.kind, **dict(zip(("start", "end"), curve.path.ends))},
    )
