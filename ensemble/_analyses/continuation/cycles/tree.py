"""Following every branch of cycles from its seeds, and the branches that leave those."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from ensemble._analyses.continuation.cycles import attractors, births, connections
from ensemble._analyses.continuation.cycles.crossings import scan
from ensemble._analyses.continuation.cycles.cycle import Cycle, is_on
from ensemble._analyses.continuation.cycles.periodic import Periodic, cycle_of
from ensemble._analyses.continuation.family import Family
from ensemble._analyses.continuation.network import Point
from ensemble._analyses.continuation.path import Path, PathPoint, follow, trace
from ensemble._core.model import Model
from ensemble._core.types import Floats

#: Near some homoclinic orbits, and in chaos, there are branches without end. So many are switched
#: onto for each level of depth, and so many are started from attractors.
_SWITCHES, _FROM_ATTRACTORS = 4, 6
_JUNCTIONS = "period_doubling", "branch"


@dataclasses.dataclass(eq=False)
class CycleBranch:
    """A branch of cycles."""

    nodes: list[PathPoint]
    ends: tuple[str, str]
    level: int  # How many switches from other cycles led to it.
    #: The rows of the Hopf points at its start and its end, or None.
    hopfs: tuple[int | None, int | None] = (None, None)
    #: The bifurcation of another cycle at which it starts.
    parent: "CyclePoint | None" = None

    @functools.cached_property
    def cycles(self) -> list[Cycle]:
        """Those at its nodes."""
        return list(map(cycle_of, self.nodes))

    @functools.cached_property
    def portraits(self) -> Floats:
        """Those of its cycles."""
        return np.array([cycle.portrait for cycle in self.cycles])

    def connection(self, end: int) -> str | None:
        """What the cycles become at the start (0) or the end (1), if their period has no bound."""
        if self.ends[end] != "infinite_period":
            return None
        return connections.connection(self.cycles[:: 1 if end else -1])


class CyclePoint(NamedTuple):
    """A bifurcation of cycles."""

    kind: str
    node: PathPoint
    branch: CycleBranch
    changes_stability: bool
    multiplicity: int


@dataclasses.dataclass
class Tree:
    """All cycles of a family that have been followed, and what could not be."""

    family: Family
    hopfs: dict[int, Point]
    depth: int
    branches: list[CycleBranch] = dataclasses.field(default_factory=list)
    points: list[CyclePoint] = dataclasses.field(default_factory=list)
    #: For each branch that could not be started: what it was to start from, and the parameter.
    lost: list[tuple[str, float]] = dataclasses.field(default_factory=list)
    #: Parameter values at which the orbits are closed curves of a continuous family.
    neutral: list[float] = dataclasses.field(default_factory=list)
    #: Those at which a multiplier leaps over the unit circle, so that there is no bifurcation.
    leaps: list[float] = dataclasses.field(default_factory=list)
    #: The cycles that were not followed, as there were too many branches: each one's portrait, and
    #: any branch that it leaves.
    skipped: list[tuple[Floats, CycleBranch | None]] = dataclasses.field(default_factory=list)
    #: The bifurcations that have yet to be switched at.
    _unswitched: list[CyclePoint] = dataclasses.field(default_factory=list)

    def grow(self, model: Model | None = None, values: Floats | None = None) -> "Tree":
        """From the Hopf points; then from what the model's orbits settle on at these values."""
        for row in self.hopfs:
            self._from_hopf(row)
        self._switch()
        if model is not None and values is not None:
            found, most = attractors.attractors(model, self.family, values), _FROM_ATTRACTORS
            # The shortest first, as the longer ones may branch off them.
            for attractor in sorted(found, key=lambda x: x.portrait[-2]):
                known = len(self.branches)
                if most > 0 or self._shortest_at(attractor.portrait[-1]) == np.inf:
                    self._from_attractor(model, attractor)
                else:
                    self.skipped.append((attractor.portrait, None))
                most -= len(self.branches) > known
                self._switch()
        return self

    def _switch(self) -> None:
        def period(point: CyclePoint) -> float:
            return point.node.detail.period * (1 + (point.kind == "period_doubling"))

        while self._unswitched:
            point = self._unswitched.pop(int(np.argmin(list(map(period, self._unswitched)))))
            if sum(x.parent is not None for x in self.branches) < _SWITCHES * self.depth:
                self._from_point(point)
            else:
                self.skipped.append((_offspring(point).portrait, point.branch))

    def left_out(self) -> list[float]:
        """The parameter at each skipped cycle that no later branch has reached."""
        return sorted(x[-1] for x, parent in self.skipped if not self.covers(x, besides=parent))

    def covers(self, portrait: Floats, besides: CycleBranch | None = None) -> bool:
        """Whether a cycle is on a known branch."""
        others = (x for x in self.branches if x is not besides and x.nodes)
        return any(is_on(self.family, branch.portraits, portrait) for branch in others)

    def joining(self, point: CyclePoint) -> int | None:
        """The place of another branch that starts or ends at a bifurcation."""
        if point.kind not in _JUNCTIONS:
            return None
        portrait, gaps = _offspring(point).portrait, {}
        scale = np.append(np.ones(len(portrait) - 1), point.node.detail.free_scale)
        for i, branch in enumerate(self.branches):
            if branch.parent is point:
                return i
            if branch is not point.branch and branch.nodes:
                ends = branch.portraits[[0, -1] if branch.parent is None else [-1]]
                gaps[i] = np.abs((ends - portrait) / scale).max(axis=1).min()
        return min((i for i in gaps if gaps[i] < 5e-3), key=gaps.__getitem__, default=None)

    def _from_hopf(self, row: int) -> None:
        if any(row in branch.hopfs for branch in self.branches):
            return
        hopf = self.hopfs[row]
        origin = births.at_hopf(self.family, hopf)
        problem = Periodic(self.family, origin.detail.period)
        # On a corner the parameter moves in proportion to the amplitude, and not to its square.
        least_cosine = 0.05 if self.family.is_on_corner(hopf.node.z) else 0.9
        start = births.stepped_off(problem, origin, least_cosine)
        if start is None and hopf.multiplicity > 1:
            return  # Its mode is an arbitrary mixture, along which no cycle need leave.
        nodes, end = ([], "stalled") if start is None else follow(problem, start)
        self._add(problem, Path(nodes, ("hopf", end)), 0, hopf=row)

    def _from_attractor(self, model: Model, attractor: attractors.Attractor) -> None:
        if self.neutral or self.covers(attractor.portrait):
            return
        # A cycle of a window in chaos is shown without its offspring, and a long one not at all.
        laps = np.exp(attractor.portrait[-2] - self._shortest_at(attractor.portrait[-1]))
        if laps < 1.5 * 2**self.depth:
            guess = attractors.guess_at(model, self.family, attractor)
            self._from_guess(guess, self.depth if laps > 1.5 else 0, "an orbit")

    def _shortest_at(self, value: float) -> float:
        """About the least log period of the known cycles at a value of the parameter."""
        tails = (branch.portraits[:, -2:].T for branch in self.branches if branch.nodes)
        passing = (period[1:][np.diff(where < value)] for period, where in tails)
        return min((x.min(initial=np.inf) for x in passing), default=np.inf)

    def _from_guess(self, guess: Cycle, level: int, source: str) -> None:
        problem = Periodic(self.family, guess.period)
        start = births.at_its_parameter(problem, guess)
        if start is not None and self.covers(start.detail.portrait):
            return
        if source == "an orbit" and _is_neutral(guess, start):
            self.neutral.append(guess.z[-1])
        elif start is None:
            self.lost.append((source, guess.z[-1]))
        else:
            self._add(problem, trace(problem, start), level)

    def _from_point(self, point: CyclePoint) -> None:
        cycle = cycle_of(point.node)
        is_doubling = point.kind == "period_doubling"
        if self.covers(_offspring(point).portrait, point.branch):
            return
        problem = Periodic(self.family, cycle.period * (1 + is_doubling))
        if is_doubling:
            starts = [births.stepped_off(problem, births.doubled(point.node))]
        elif (origin := births.invaded(point.node)) is not None:
            starts = [problem.correct(origin.z, origin)]
        else:
            starts = [births.stepped_off(problem, x, 0.05) for x in births.sideways(point.node)]
        if not any(starts):
            self.lost.append((f"the {point.kind.replace('_', ' ')} point", cycle.z[-1]))
        for start in filter(None, starts):
            nodes, end = follow(problem, start)
            self._add(problem, Path(nodes, (point.kind, end)), point.branch.level + 1, parent=point)
            if end == "closed":  # It has come back along the other side.
                return

    def _add(
        self,
        problem: Periodic,
        path: Path,
        level: int,
        hopf: int | None = None,
        parent: CyclePoint | None = None,
    ) -> None:
        samples = path.nodes[len(path.nodes) // 3 :: max(1, len(path.nodes) // 5)]
        if hopf is None and all(self.covers(cycle_of(node).portrait) for node in samples):
            return
        nodes, crossings = scan(problem, path.nodes)
        last = [cycle_of(nodes[i]) for i in (0, -1) if nodes]
        reached = [self._hopf_near(x) if end == "hopf" else None for x, end in zip(last, path.ends)]
        first, second = reached or (None, None)
        branch = CycleBranch(
            nodes, path.ends, level, (first if hopf is None else hopf, second), parent
        )
        self.branches.append(branch)
        for kind, node, changes, multiplicity in crossings:
            if kind == "leap":
                self.leaps.append(node.z[-1])
                continue
            self.points.append(point := CyclePoint(kind, node, branch, changes, multiplicity))
            if kind in _JUNCTIONS and level < self.depth:
                self._unswitched.append(point)
        # A branch may end on a simpler cycle that no other seed leads to.
        for cycle, end in list(zip(last, path.ends))[parent is not None :]:
            simpler = {"period_doubling": births.halved, "edge": births.on_its_face}.get(end)
            if simpler and (guess := simpler(cycle)):
                self._from_guess(guess, level, "the end of a branch")

    def _hopf_near(self, cycle: Cycle) -> int | None:
        """The row of the Hopf point to which a small cycle is shrinking."""
        centre = np.append(cycle.extent.mean(axis=0), cycle.z[-1])
        distances = {
            row: hopf.node.length(centre - hopf.node.z)
            + abs(np.log(cycle.period * hopf.mode.value.imag / (2 * np.pi)))
            for row, hopf in self.hopfs.items()
        }
        nearest = min(distances, key=distances.__getitem__, default=None)
        return nearest if nearest is not None and distances[nearest] < 0.03 else None


def _offspring(point: CyclePoint) -> Cycle:
    """The cycle at a junction, as one of the other branch."""
    cycle = cycle_of(point.node)
    return births.twice(cycle) if point.kind == "period_doubling" else cycle


def _is_neutral(guess: Cycle, start: PathPoint | None) -> bool:
    """Whether an orbit is closed without attracting its neighbours, as in Lotka-Volterra."""
    cycle = guess.linearised() if start is None else start.detail
    exponents, error = cycle.spectrum
    return bool(np.abs(exponents).min() < 1e-5 and np.isfinite(error))
