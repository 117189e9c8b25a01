"""Pseudo-arclength continuation of any curve: equilibria, cycles or bifurcation points.

Every length is measured with each coordinate divided by its `scale`, so none has units.
"""

import abc
import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from ensemble._core.hints import keyword
from ensemble._core.types import Floats

#: Why a path may end before its curve does, and what helps.
FAILURES = {
    "stalled": "no step succeeds, as at a jump or a singularity of the equations",
    "too_long": (
        "it used up its steps; narrow the range, or give " + keyword("bounds") + " if it has no end"
    ),
    "grazing": (
        "the orbit begins to touch, or to slide along, a threshold at which the equations jump; "
        "follow orbits with regimes, or smooth the jump with jax.nn.sigmoid"
    ),
    "unresolved": "the orbit is too sharp for the finest mesh",
    "underflow": "a population falls below 1e-280",
}

#: The angle, in radians, by which a step may turn.
_MAX_TURN = 0.2
#: How closely a special point is located.
_LOCATED = 1e-9
#: The last stretch to a wall is extrapolated, as the equations may be singular on it.
_LANDING = 1e-5
#: So is a stretch this long, if rounding error lets no step come closer.
_FORCED_LANDING = 1e-3


@dataclasses.dataclass(frozen=True)
class PathPoint:
    """A point of a curve."""

    z: Floats
    tangent: Floats  # Of length 1.
    scale: Floats
    #: Something that stays the same along a curve, except at special points.
    signature: float = 0.0
    #: Whatever else the problem knows of the point.
    detail: Any = None

    def length(self, vector: Floats) -> float:
        """The length of a vector here."""
        scaled = vector / self.scale
        return math.sqrt(scaled @ scaled)

    def cosine(self, vector: Floats) -> float:
        """The cosine of the angle between a vector and the tangent."""
        return float((vector / self.scale) @ (self.tangent / self.scale)) / self.length(vector)

    def heading(self, direction: Floats) -> "PathPoint":
        """The same point with another tangent."""
        return dataclasses.replace(self, tangent=direction / self.length(direction))

    def reversed(self) -> "PathPoint":
        """The same point, facing back."""
        return dataclasses.replace(self, tangent=-self.tangent, signature=-self.signature)


class Wall(NamedTuple):
    """A value that one coordinate cannot pass."""

    coordinate: int
    value: float
    side: int  # 1 for an upper bound, -1 for a lower one.
    reason: str


class Path(NamedTuple):
    """A stretch of a curve, and why it ends at its first and at its last node."""

    nodes: list[PathPoint]
    ends: tuple[str, str]


class PathEquations(abc.ABC):
    """Equations with one unknown to spare."""

    walls: Sequence[Wall]
    max_step: float
    min_step = 1e-8
    #: The longest step across a change of signature. A longer one may have left for another curve.
    crossing_step = 2e-4
    #: How many of the longest steps a path may be worth.
    max_length = 200.0

    @abc.abstractmethod
    def correct(self, guess: Floats, origin: PathPoint) -> PathPoint | None:
        """The solution on the plane through `guess` that is normal to the tangent of `origin`."""

    @abc.abstractmethod
    def verdict(self, node: PathPoint) -> str | None:
        """A reason to stop here, other than a wall."""

    def renew(self, node: PathPoint) -> PathPoint:
        """`node`, made ready to step from."""
        return node

    def aligned(self, node: PathPoint, other: PathPoint) -> PathPoint:
        """`node` in the coordinates of `other`, so that the two can be compared."""
        return node

    def gauge(self, node: PathPoint, new: PathPoint) -> PathPoint:
        """`node`, with the scale by which to measure how the curve bends on its way to `new`."""
        return node

    def obstacle(self, node: PathPoint) -> str:
        """Why no step from `node` succeeds."""
        return "stalled"

    def step_limit(self, node: PathPoint) -> float:
        """The longest step from `node`."""
        return self.max_step

    def detour(self, node: PathPoint) -> PathPoint | None:
        """The node after a corner, as where a `minimum` in the equations changes sides."""
        for axis, sign in itertools.product(np.diag(node.scale)[::-1], (1, -1)):
            new = self.correct(node.z + 1e-6 * sign * axis, node.heading(sign * axis))
            if new is None or not self.contains(new.z) or node.length(new.z - node.z) > 1e-4:
                continue
            if node.cosine(new.tangent) > -0.999 and new.cosine(new.z - node.z) > 0.9:
                return new
        return None

    def closes(self, start: PathPoint, last: PathPoint, new: PathPoint) -> bool:
        """Whether the step from `last` to `new` has passed `start` again."""
        is_near = last.length(start.z - last.z) < 2 * self.max_step
        return is_near and start.cosine(new.tangent) > 0.5 and lies_on(self, [last, new], start.z)

    def contains(self, z: Floats) -> bool:
        """Whether `z` is within the walls."""
        return all((z[wall.coordinate] - wall.value) * wall.side <= 0 for wall in self.walls)


def follow(problem: PathEquations, start: PathPoint) -> tuple[list[PathPoint], str]:
    """The nodes from `start` onwards, and why there are no more."""
    nodes, step = [start], problem.max_step / 8
    while len(nodes) * problem.max_step < problem.max_length:
        node = problem.renew(nodes[-1])
        distances = _distances(problem, node)
        room = min(distances.values(), default=np.inf)
        new = None
        if room >= _LANDING:
            new, step = _advance(problem, node, min(step, 0.9 * room, problem.step_limit(node)))
        if new is None and room < _FORCED_LANDING:
            last, wall = _land(node, distances)
            return [*nodes, last], wall.reason
        if new is None:
            new, step = problem.detour(node), 100 * problem.min_step
        if new is None:
            return nodes, problem.obstacle(node)
        if len(nodes) > 3 and problem.closes(start, node, new):
            return [*nodes, start], "closed"
        nodes.append(new)
        if reason := problem.verdict(new):
            return nodes, reason
    return nodes, "too_long"


def trace(problem: PathEquations, start: PathPoint) -> Path:
    """The whole curve through `start`, turned so that its last coordinate rises overall."""
    ahead, last = follow(problem, start)
    if last == "closed":
        return Path(ahead, (last, last))
    behind, first = follow(problem, start.reversed())
    nodes = [node.reversed() for node in behind[:0:-1]] + ahead
    if nodes[0].z[-1] > nodes[-1].z[-1]:
        return Path([node.reversed() for node in reversed(nodes)], (last, first))
    return Path(nodes, (first, last))


def _advance(
    problem: PathEquations, node: PathPoint, step: float
) -> tuple[PathPoint | None, float]:
    """The next node, at most `step` away, and the step to try after it."""
    while step >= problem.min_step:
        guess = node.z + step * node.tangent
        new = problem.correct(guess, node)
        if new is not None and problem.contains(new.z):
            seen, gauge = problem.aligned(new, node), problem.gauge(node, new)
            turn = np.arccos(min(1.0, gauge.cosine(seen.tangent)))
            turn = max(turn, 2 * gauge.length(seen.z - guess) / step)
            is_safe = new.signature == node.signature or step <= problem.crossing_step
            if turn <= _MAX_TURN and is_safe:
                return new, step * min(2.0, 0.6 * _MAX_TURN / max(turn, 1e-3))
        step /= 2
    return None, step


def _distances(problem: PathEquations, node: PathPoint) -> dict[Wall, float]:
    """How far along the tangent each wall ahead is."""
    return {
        wall: (wall.value - node.z[wall.coordinate]) / node.tangent[wall.coordinate]
        for wall in problem.walls
        if node.tangent[wall.coordinate] * wall.side > 1e-100 * node.scale[wall.coordinate]
    }


def _land(node: PathPoint, distances: dict[Wall, float]) -> tuple[PathPoint, Wall]:
    """The end of a path, exactly on every wall that it meets there; and the first of those."""
    room = min(distances.values())
    z = node.z + room * node.tangent
    met = [wall for wall, distance in distances.items() if distance <= room + 1e-3 * abs(room)]
    for wall in met:
        z[wall.coordinate] = wall.value
    return dataclasses.replace(node, z=z), met[0]


def interpolate(a: PathPoint, b: PathPoint, fraction: float) -> Floats:
    """A point of the cubic that joins two nodes along their tangents."""
    chord = b.z - a.z
    bend_a, bend_b = a.length(chord) * a.tangent - chord, b.length(chord) * b.tangent - chord
    bend = (1 - fraction) * bend_a - fraction * bend_b
    return a.z + fraction * (chord + (1 - fraction) * bend)


def between(
    problem: PathEquations, a: PathPoint, b: PathPoint, fraction: float
) -> PathPoint | None:
    """The node that lies a fraction of the way from `a` to `b`."""
    guess = interpolate(a, b, fraction)
    new = problem.correct(guess, a.heading(b.z - a.z))
    if new is None:
        return None
    seen = problem.aligned(new, a)
    is_near = a.length(seen.z - guess) <= 0.1 * a.length(b.z - a.z)
    return new if is_near and seen.cosine(b.z - a.z) > 0.9 else None


def lies_on(
    problem: PathEquations, nodes: Sequence[PathPoint], z: Floats, tolerance: float = 1e-7
) -> bool:
    """Whether the curve through `nodes` passes through `z`."""
    corners, scales = np.array([node.z for node in nodes]), np.array([node.scale for node in nodes])
    offsets, chords = (z - corners) / scales, np.diff(corners, axis=0) / scales[:-1]
    if np.linalg.norm(offsets, axis=1).min() <= tolerance:
        return True
    lengths = np.linalg.norm(chords, axis=1) + 1e-100
    fractions = np.clip(np.sum(offsets[:-1] * chords, axis=1) / lengths**2, 0, 1)
    gaps = np.linalg.norm(offsets[:-1] - fractions[:, None] * chords, axis=1)
    for i in np.flatnonzero(gaps <= 0.1 * lengths + tolerance).tolist():
        if gaps[i] <= tolerance:
            return True
        # Another curve may run close by, so only the solution in the plane of z can tell.
        a, b = nodes[i], nodes[i + 1]
        origin, guess = a.heading(b.z - a.z), interpolate(a, b, fractions[i])
        along = ((z - guess) / a.scale) @ (origin.tangent / a.scale)
        found = problem.correct(guess + along * origin.tangent, origin)
        if found is not None and a.length(found.z - z) <= tolerance:
            return True
    return False


def root_between(
    problem: PathEquations, a: PathPoint, b: PathPoint, test: Callable[[PathPoint], float]
) -> PathPoint:
    """The node at which `test` vanishes, given that it has opposite signs at `a` and `b`.

    Where the curve is singular at that point, it is interpolated from the nearest nodes.
    """
    known = {0.0: (a, test(a)), 1.0: (b, test(b))}

    def value(fraction: float) -> float:
        if fraction not in known:
            node = between(problem, a, b, fraction)
            if node is None or not math.isfinite(result := test(node)):
                raise FloatingPointError
            known[fraction] = node, result
        return known[fraction][1]

    try:
        return known[brentq(value, 0.0, 1.0, xtol=_LOCATED / a.length(b.z - a.z), disp=False)][0]
    except FloatingPointError:
        pairs = itertools.pairwise(known[fraction] for fraction in sorted(known))
        (a, before), (b, after) = next(pair for pair in pairs if pair[0][1] * pair[1][1] <= 0)
        nearer = a if abs(before) < abs(after) else b
        a, b = problem.aligned(a, nearer), problem.aligned(b, nearer)
        return dataclasses.replace(nearer, z=interpolate(a, b, before / (before - after)))
