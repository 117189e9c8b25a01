"""Following every branch from the seeds, and the branches that cross those."""

import collections
import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ensemble._analyses.continuation import normal_forms
from ensemble._analyses.continuation.events import (
    NEUTRAL,
    TOGETHER,
    Crossing,
    Probe,
    multiplicity,
    scan,
)
from ensemble._analyses.continuation.family import Family
from ensemble._analyses.continuation.path import PathPoint, lies_on, trace
from ensemble._analyses.continuation.steady import Steady
from ensemble._core.types import Floats

#: How far from a branch point the other branch is looked for. It may be a short one.
_OFFSETS = 1e-3, 3e-5
#: Periodic equations have branches without end.
MAX_BRANCHES = 500


class Branch(NamedTuple):
    """A branch of equilibria."""

    probes: list[Probe]
    ends: tuple[str, str]

    @property
    def nodes(self) -> list[PathPoint]:
        """Its points, in order."""
        return [probe.node for probe in self.probes]

    @property
    def has_derivatives(self) -> bool:
        """Whether the equations can be linearised, isolated points aside."""
        return sum(np.isnan(probe.eigenvalues).any() for probe in self.probes) <= 2


class Point(NamedTuple):
    """A bifurcation."""

    kind: str
    node: PathPoint
    branch: int
    mode: normal_forms.Mode
    is_sharp: bool
    multiplicity: int  # How many real eigenvalues and complex pairs cross there.


@dataclasses.dataclass
class Network:
    """All branches and bifurcations of a family, and the seeds that led nowhere."""

    problem: Steady
    branches: list[Branch] = dataclasses.field(default_factory=list)
    points: list[Point] = dataclasses.field(default_factory=list)
    lost: list[Floats] = dataclasses.field(default_factory=list)

    @property
    def hopfs(self) -> dict[int, Point]:
        """The Hopf points, by their place among all points."""
        return {row: point for row, point in enumerate(self.points) if point.kind == "hopf"}

    def branches_through(self, z: Floats, tolerance: float = 1e-7) -> Iterator[int]:
        """The branches that pass through `z`."""
        for index, branch in enumerate(self.branches):
            if lies_on(self.problem, branch.nodes, z, tolerance):
                yield index

    def covers(self, z: Floats) -> bool:
        """Whether `z` is on a known branch."""
        return next(self.branches_through(z), None) is not None


def explore(family: Family, seeds: Floats) -> Network:
    """The network through `seeds`, each of which holds the states and then the parameter."""
    network = Network(Steady(family))
    # Where branches cross, the point goes to the first: the one with fewer species.
    for seed in sorted(seeds, key=np.count_nonzero):
        if network.covers(seed):
            continue
        start = network.problem.node_near(seed)
        if start is None or not _is_isolated(family, start):
            network.lost.append(seed)
            continue
        waiting = collections.deque([start])
        while waiting:
            node = waiting.popleft()
            if not network.problem.contains(node.z) or network.covers(node.z):
                continue
            if len(network.branches) < MAX_BRANCHES:
                waiting += _add_branch(network, node)
            else:
                network.lost.append(node.z)
    network.points = sorted(_distinct(network.points), key=lambda point: tuple(point.node.z[::-1]))
    return network


def _is_isolated(family: Family, node: PathPoint) -> bool:
    """Whether the Jacobian is regular: as a whole, or once absent species are left out."""
    jacobian, present = family.jacobian(node.z) * node.scale[:-1], np.flatnonzero(node.z[:-1])
    return _is_regular(jacobian[np.ix_(present, present)]) or _is_regular(jacobian)


def _is_regular(matrix: Floats) -> bool:
    sizes = np.abs(matrix).sum(axis=1, keepdims=True)
    if not np.isfinite(sizes).all() or not sizes.all():
        return False
    return not matrix.size or bool(np.linalg.cond(matrix / sizes) < 1e13)


def _add_branch(network: Network, start: PathPoint) -> list[PathPoint]:
    """Follow the branch through `start`, and return nodes of those that meet it."""
    problem = network.problem
    path = trace(problem, start)
    probes, crossings = scan(problem, path)
    leads = []
    for crossing in crossings:
        kind, mode, others = _classify(problem, crossing)
        node, count = crossing.node, multiplicity(problem.family, crossing.node)
        point = Point(kind, node, len(network.branches), mode, crossing.is_sharp, count)
        network.points.append(point)
        leads += others
    network.branches.append(Branch(probes, path.ends))
    # No eigenvalue crosses where a branch ends on another, or is the prongs of a pitchfork.
    junctions = [path.nodes[i] for i, end in zip((0, -1), path.ends) if end == "edge"]
    junctions += [a for a, b in zip(path.nodes, path.nodes[1:]) if a.signature != b.signature]
    for node in junctions:
        leads += _neighbours(problem, node, np.eye(len(node.z))[-1])
    return leads


def _classify(
    problem: Steady, crossing: Crossing
) -> tuple[str, normal_forms.Mode, list[PathPoint]]:
    """The kind of a crossing, its mode, and nodes of any other branch through it."""
    family, node = problem.family, crossing.node
    if crossing.eigenvalue:
        return "hopf", normal_forms.nearest_mode(family, node.z, crossing.eigenvalue), []
    mode = normal_forms.modes(family, node.z)[crossing.mode]
    if mode.value.imag:  # A pair is on the axis too, and rounding error has decided their order.
        mode = normal_forms.nearest_mode(family, node.z, 0j)
    if crossing.is_turning:
        return "fold", mode, []
    null = np.append(mode.right.real, 0.0)
    across = null - node.length(null) * node.cosine(null) * node.tangent
    others = _neighbours(problem, node, across)
    # A pitchfork's prongs start upright and then lean. A line of equilibria never leans.
    lean = max((abs(other.tangent[-1] / other.scale[-1]) for other in others), default=1e-4)
    tilt = normal_forms.tilt(family, node.z, mode, node.tangent)
    is_pitchfork = lean > 1e-11 and tilt < min(1e-4, 0.05 * lean)
    return "pitchfork" if is_pitchfork else "transcritical", mode, others


def _neighbours(problem: Steady, node: PathPoint, direction: Floats) -> list[PathPoint]:
    """The equilibria that are found a little way from `node`, on either side."""
    unit = direction / node.length(direction)
    guesses = [node.z + sign * offset * unit for offset in _OFFSETS for sign in (1, -1)]
    found = (problem.node_near(guess, unit) for guess in guesses)
    return [new for new in found if new is not None and node.length(new.z - node.z) < 1]


def _distinct(points: list[Point]) -> list[Point]:
    kept: list[Point] = []
    for point in sorted(points, key=lambda point: point.kind != "pitchfork"):
        if not any(_is_same(point, other) for other in kept):
            kept.append(point)
    return kept


def _is_same(point: Point, other: Point) -> bool:
    distance = other.node.length(point.node.z - other.node.z)
    reach = TOGETHER if other.multiplicity > 1 else 1e-9
    if "hopf" in (point.kind, other.kind):
        gap = abs(point.mode.value - other.mode.value)
        return distance < reach and gap <= 100 * reach * abs(other.mode.value)
    if point.branch == other.branch:
        return distance < reach
    # On a pitchfork's prongs an eigenvalue touches 0, and rounding error may take it across.
    return distance < (1e-4 if other.kind == "pitchfork" else 1e-7)


def is_stable(eigenvalues: np.ndarray) -> np.ndarray:
    """Whether all eigenvalues along the last axis have a real part that is surely negative."""
    noise = NEUTRAL * np.abs(eigenvalues).max(axis=-1, keepdims=True, initial=0.0)
    return (eigenvalues.real < -noise).all(axis=-1)


def changes_stability(family: Family, z: Floats, critical: complex) -> bool:
    """Whether every eigenvalue decays, apart from `critical` and those that cross with it."""
    values = family.eigenvalues(z)
    nearest = values[np.argmin(np.abs(values - critical))]
    crosses = np.abs(values.real - nearest.real) <= NEUTRAL * np.abs(values).max()
    return bool((crosses | (values.real < 0)).all())
