"""Branches of limit cycles as a continuation problem."""

import dataclasses

import numpy as np

from ensemble._analyses.continuation.cycles import collocation, connections, mesh
from ensemble._analyses.continuation.cycles.cycle import WANTED_ERROR, Cycle, is_on
from ensemble._analyses.continuation.family import Family
from ensemble._analyses.continuation.path import PathEquations, PathPoint
from ensemble._core.types import Floats

#: How far from where it is born a branch begins; and how near it comes to where it dies.
SMALL = 2e-3
#: Above these errors the mesh is renewed, a step is taken back, and the branch is given up.
_WORN_ERROR, _STEP_ERROR, _WORST_ERROR = 4 * WANTED_ERROR, 1e-4, 1e-3
#: A population below this share of its unit is gone.
GONE = 1e-6
#: Near a connecting orbit the period grows by this factor, while the extremes keep to this share.
_GROWTH, _SAME_SHAPE = 1.3, 2e-3
#: A trough that still sinks must get below this share of the swing, or it may yet turn back.
_ON_AN_AXIS = 1e-200
#: A branch that stalls this close to a change in its jumps has stalled because of it.
_BESIDE_A_GRAZE = 1e-4, 1e-3
#: So has one that crosses a threshold this many times faster on one side than on the other.
_SLANTING = 100.0


def node_of(cycle: Cycle, direction: Floats) -> PathPoint:
    """The cycle as a point of a path, whose `detail` it is."""
    return PathPoint(cycle.z, direction, cycle.scale, detail=cycle).heading(direction)


def cycle_of(node: PathPoint) -> Cycle:
    """The cycle at a node. One that was extrapolated keeps the linearisation of its neighbour."""
    return node.detail if node.detail.z is node.z else dataclasses.replace(node.detail, z=node.z)


def on_mesh(node: PathPoint, widths: Floats) -> PathPoint:
    """The same node on another mesh, not corrected."""
    cycle = cycle_of(node)
    if widths is cycle.widths:
        return node
    moved = Cycle(cycle.family, cycle.chart, widths, cycle.moved(node.z, widths))
    return node_of(moved, cycle.moved(node.tangent, widths))


class Periodic(PathEquations):
    """Cycles in one parameter."""

    min_step = 1e-6
    #: A shrinking cycle is followed down to this size.
    smallest = SMALL
    #: The most that the parameters move, while a period that has no bound grows by `_GROWTH`.
    settled = 1e-6

    def __init__(self, family: Family, first_period: float) -> None:
        self.family, self.first_period = family, first_period
        self.walls, self.max_step = family.range_walls(), 2.5 * family.max_step
        self._lingering: list[Cycle] = []  # The latest ones, while they all slow down somewhere.

    def normals(self, guess: Floats, origin: PathPoint, *others: Floats) -> Floats:
        """Of the conditions that fix the phase, the distance from `origin`, and any others."""
        near, phase = origin.detail, np.zeros(len(guess))
        if self.family.forcing_period is None:
            slopes = mesh.DERIVATIVE @ near.shaped(guess)
            near.shaped(phase)[:] = slopes / near.widths[:, None, None]
        else:  # The forcing sets the phase, and it is the period that is held.
            phase[near.profile.size] = 1.0
        return np.array([phase, origin.tangent, *others]) / origin.scale**2

    def solve(
        self, guess: Floats, origin: PathPoint, *others: Floats
    ) -> tuple[Cycle, Floats] | None:
        """The cycle, and its tangents, that differs from `guess` along no given direction."""
        near: Cycle = origin.detail
        normals, widths = self.normals(guess, origin, *others), near.widths
        solved = collocation.correct(self.family, near.chart, widths, guess, normals)
        if solved is None:
            return None
        cycle = Cycle(self.family, near.chart, solved.widths, solved.z, solved.motion)
        # Where a jump comes or goes, the multipliers leap, and may pass the circle without a point.
        if near.motion is not None and len(near.jumps) != len(cycle.jumps):
            return None
        # A front that moves out of the fine part of the mesh needs a shorter step.
        is_resolved = cycle.errors.max() < max(_STEP_ERROR, 3 * near.errors.max())
        return (cycle, solved.tangents) if is_resolved else None

    def correct(self, guess: Floats, origin: PathPoint) -> PathPoint | None:
        solved = self.solve(guess, origin)
        return None if solved is None else node_of(solved[0], solved[1][0])

    def renew(self, node: PathPoint) -> PathPoint:
        for attempt in range(3):
            cycle: Cycle = node.detail
            if cycle.errors.max() < _WORN_ERROR and (attempt or not self._is_cluttered(cycle)):
                break
            moved = on_mesh(node, cycle.better_mesh())
            node = self.correct(moved.z, moved) or node
        return node

    def aligned(self, node: PathPoint, other: PathPoint) -> PathPoint:
        return on_mesh(node, other.detail.widths)

    def gauge(self, node: PathPoint, new: PathPoint) -> PathPoint:
        # The tangent leaps at the times that a jump has passed over, however straight the branch.
        old, scale = node.detail.jump_times, node.scale.copy()
        if not old.size or not new.detail.jumps:
            return node
        shifts = (new.detail.jump_times - old[:, None] + 0.5) % 1 - 0.5
        shifts = shifts[np.arange(len(old)), np.abs(shifts).argmin(axis=1)]
        offsets = (mesh.times(node.detail.widths)[..., None] - old + 0.5) % 1 - 0.5
        node.detail.shaped(scale)[(offsets * (offsets - shifts) < 0).any(axis=2)] = np.inf
        return dataclasses.replace(node, scale=scale).heading(node.tangent)

    def obstacle(self, node: PathPoint) -> str:
        if not self.family.field.has_switches:
            return "stalled"
        cycle, n = node.detail, self.family.field.size
        guesses = (node.z + step * node.tangent for step in _BESIDE_A_GRAZE)
        counts = {len(dataclasses.replace(cycle, z=z).linearised().jumps) for z in guesses}
        # The determinant of a saltation matrix is the ratio of the speeds across the threshold.
        ratios = (np.linalg.det(np.eye(n) + gain[:, :n]) for gain in cycle.jumps.values())
        is_slanting = any(not 1 / _SLANTING < ratio < _SLANTING for ratio in ratios)
        return "grazing" if is_slanting or counts != {len(cycle.jumps)} else "stalled"

    def step_limit(self, node: PathPoint) -> float:
        # A step through 0 would come back along the same cycles, half a period later.
        difference, growth = self._halves(node)
        return min(self.max_step, 0.7 * difference / -growth) if growth < 0 else self.max_step

    def verdict(self, node: PathPoint) -> str | None:
        cycle: Cycle = node.detail
        (low, high), (unit, is_log, _) = cycle.extent, cycle.chart
        difference, growth = self._halves(node)
        if difference < self.smallest and growth < 0:
            swing = self._length(cycle, cycle.profile - mesh.mean(cycle.profile, cycle.widths))
            is_point = swing < 3 * self.smallest and self.family.forcing_period is None
            return "hopf" if is_point else "period_doubling"
        reasons = {
            "edge": (high < GONE * unit)[is_log].any() or self._touches_zero(cycle),
            "unbounded": self.family.is_far(np.maximum(high, -low)),
            "infinite_period": self.is_stuck(node),
            "underflow": (low[is_log] < 1e-280).any(),
            "unresolved": cycle.errors.max() > _WORST_ERROR,
        }
        return next((reason for reason, applies in reasons.items() if applies), None)

    def detour(self, node: PathPoint) -> PathPoint | None:
        return None

    def closes(self, start: PathPoint, last: PathPoint, new: PathPoint) -> bool:
        step = np.array([last.detail.portrait, new.detail.portrait])
        first, ahead = (
            start.detail,
            dataclasses.replace(start.detail, z=start.z + 1e-3 * start.tangent),
        )
        if not is_on(self.family, step, first.portrait):
            return False
        # It must have been passed in this step, and in the direction in which it was left.
        n = len(first.tail) - 1
        scale = np.append(np.ones(step.shape[1] - n), first.free_scale)
        heading = (ahead.portrait - first.portrait) / scale**2
        before, after = (step - first.portrait) @ heading
        return bool(before < 0 <= after)

    def is_stuck(self, node: PathPoint) -> bool:
        """Whether the orbit lingers at an equilibrium, and only the period still changes."""
        if self.family.forcing_period is not None:
            return False
        cycle: Cycle = node.detail
        if connections.speeds(cycle).min() >= 1e-2:
            self._lingering.clear()
            return False
        # The parameter also stands still in a canard explosion, but there the shape changes.
        self._lingering.append(cycle)
        for earlier in reversed(self._lingering):
            moved = np.abs(cycle.tail[1:] - earlier.tail[1:]) / cycle.free_scale
            changed = np.abs(cycle.extent - earlier.extent) / connections.spans(cycle)
            if moved.max() > self.settled or changed.max() > _SAME_SHAPE:
                break
            if cycle.period > _GROWTH * earlier.period:
                # A canard may also creep up to the axes, and turn back when it is very near.
                low, shallow = cycle.extent[0], _ON_AN_AXIS * connections.spans(cycle)
                is_sinking = cycle.chart.is_log & (low < earlier.extent[0] / 2) & (low > shallow)
                return not is_sinking.any()
        return cycle.period > 1e4 * self.first_period

    def _is_cluttered(self, cycle: Cycle) -> bool:
        """Whether moving cuts have left the mesh with far more intervals than it needs."""
        return self.family.field.has_switches and len(cycle.widths) > 1.5 * len(cycle.better_mesh())

    def _length(self, cycle: Cycle, profile: Floats) -> float:
        return float(np.linalg.norm(profile / cycle.shaped(cycle.scale)))

    def _halves(self, node: PathPoint) -> tuple[float, float]:
        """How much the two halves of the orbit differ, and its derivative along the branch.

        That vanishes where the cycle shrinks to a point, and where it is one gone round twice.
        """
        cycle: Cycle = node.detail
        if self.family.forcing_period and round(cycle.period / self.family.forcing_period) % 2:
            return np.inf, 0.0
        odd = (cycle.profile - cycle.at(mesh.times(cycle.widths) + 0.5)) / 2
        difference = self._length(cycle, odd)
        return difference, node.cosine(np.append(odd, 0 * cycle.tail)) if difference else 0.0

    def _touches_zero(self, cycle: Cycle) -> bool:
        """Whether a population nears 0 while it has losses even there, such as a fixed harvest."""
        if not self.family.field.equations.nonnegative:
            return False
        states = cycle.chart.states(cycle.profile).reshape(-1, self.family.field.size)
        for i in np.flatnonzero(
            ~cycle.chart.is_absent & (cycle.extent[0] < 1e-4 * cycle.chart.unit)
        ):
            emptied = np.append(states[states[:, i].argmin()], cycle.tail[1:])
            lowest, emptied[i] = emptied[i], 0.0
            if lowest < 0 or self.family.derivatives(emptied)[i] < 0:
                return True
        return False
