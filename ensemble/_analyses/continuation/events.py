"""Finding where eigenvalues cross the imaginary axis along a branch.

The test functions are the real parts of the eigenvalues, in sorted order. Unlike determinants
they ignore neutral saddles, and see two eigenvalues that cross together.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ensemble._analyses.continuation.family import Family
from ensemble._analyses.continuation.path import Path, PathPoint, between, interpolate
from ensemble._analyses.continuation.steady import Steady
from ensemble._core.types import Floats

#: A real part below this share of the largest eigenvalue may be rounding error.
NEUTRAL = 1e-12
#: The length of, and angle across, a crossing's bracket. A cubic is then exact to rounding.
_BRACKET, _BRACKET_TURN = 1e-4, 3e-3
#: Where branches meet, rounding error grows as a node comes closer, so the bracket stays wider.
_JUNCTION_BRACKET = 3e-3
#: Crossings that undo each other are told apart down to this distance.
_FINEST = 1e-7
#: Eigenvalues that cross within this distance of each other cross at once.
TOGETHER = 1e-7


class Probe(NamedTuple):
    """A node with its eigenvalues, and how fast their real parts change along the branch."""

    node: PathPoint
    eigenvalues: np.ndarray
    slopes: Floats


class Crossing(NamedTuple):
    """A point at which an eigenvalue has no real part."""

    node: PathPoint
    eigenvalue: complex  # Exactly 0 unless it is a Hopf point.
    mode: int  # Its place among the sorted eigenvalues.
    is_turning: bool  # Whether the parameter turns back here.
    is_sharp: bool  # Whether the bracket could be narrowed in full.


def scan(problem: Steady, path: Path) -> tuple[list[Probe], list[Crossing]]:
    """The nodes of a branch, with more added around and at each crossing; and the crossings."""
    # An end on a wall may be singular, so it is left out, and takes after its neighbour.
    first, last = (int(end in ("range", "edge")) for end in path.ends)
    coarse = [_probe(problem, node) for node in _clear(path.nodes[first : len(path.nodes) - last])]
    rates = np.array([np.abs(probe.eigenvalues).max() for probe in coarse])
    rate = float(np.median(np.nan_to_num(rates)))
    probes = coarse[:1]
    for probe in coarse[1:]:
        probes += _refine(problem, probes[-1], probe, rate)
    found = [*_crossings(problem, probes, rate)]
    found = sorted([*found, *_companions(problem, probes, found)], key=lambda item: item[0])
    for place, crossing in reversed(found):
        if crossing.eigenvalue.imag >= 0:
            probes.insert(int(place) + 1, _at_crossing(problem, crossing))
    head = [probes[0]._replace(node=path.nodes[0])] * first
    tail = [probes[-1]._replace(node=path.nodes[-1])] * last
    return head + probes + tail, [item for _, item in found if item.eigenvalue.imag >= 0]


def multiplicity(family: Family, node: PathPoint) -> int:
    """How many real eigenvalues and complex pairs cross the imaginary axis at a bifurcation."""
    values = family.eigenvalues(node.z)
    sides = (family.eigenvalues(node.z + step * node.tangent) for step in (-_BRACKET, _BRACKET))
    before, after = (x[np.abs(x - values[:, None]).argmin(axis=1)].real for x in sides)
    reach = TOGETHER * np.abs(after - before) / (2 * _BRACKET)
    crosses = (before * after < 0) & (np.abs(values.real) <= reach)
    crosses &= np.abs(after - before) > NEUTRAL * np.abs(values).max()
    # Of a pair, only the upper one is counted. Rounding error may make a pair of a double 0.
    return max(1, int(np.sum(crosses & (values.imag >= -reach))))


def leaps(probes: list[Probe]) -> list[Floats]:
    """The points at which stability changes, though no eigenvalue passes through the axis."""
    # At a crossing, a real part has been set to exactly 0.
    signs = [_signs(x, rate=0.0)[0] if x.eigenvalues.real.all() else 0.0 for x in probes]
    steps = zip(itertools.pairwise(signs), probes[1:])
    return [probe.node.z for (before, after), probe in steps if before * after < 0]


def _clear(nodes: list[PathPoint]) -> list[PathPoint]:
    """The nodes, less those so near another branch that rounding error rules their eigenvalues."""
    crowded = set()
    for i, (a, b) in enumerate(itertools.pairwise(nodes)):
        if a.signature != b.signature:
            near = range(max(1, i - 3), min(len(nodes) - 1, i + 5))
            crowded |= {j for j in near if a.length(nodes[j].z - (a.z + b.z) / 2) < 2 * _BRACKET}
    return [node for i, node in enumerate(nodes) if i not in crowded]


def _probe(problem: Steady, node: PathPoint) -> Probe:
    here = problem.family.eigenvalues(node.z)
    ahead = problem.family.eigenvalues(node.z + _FINEST * node.tangent)
    return Probe(node, here, (ahead.real - here.real) / _FINEST)


def _at_crossing(problem: Steady, crossing: Crossing) -> Probe:
    probe = _probe(problem, crossing.node)
    real = probe.eigenvalues.real
    real[real == real[crossing.mode]] = 0.0
    return probe


def _signs(probe: Probe, rate: float) -> Floats:
    real = probe.eigenvalues.real
    noise = NEUTRAL * max(rate, np.abs(probe.eigenvalues).max())
    return np.where(np.abs(real) > noise, np.sign(real), 0.0)


def _refine(problem: Steady, a: Probe, b: Probe, rate: float) -> list[Probe]:
    """The probes after `a` up to `b`, so close that no crossing hides between two of them."""
    width = a.node.length(b.node.z - a.node.z)
    left, right = a.eigenvalues.real, b.eigenvalues.real
    is_definite = (_signs(a, rate) != 0) | (_signs(b, rate) != 0)
    crosses = np.sign(left) != np.sign(right)
    # A real part that heads for 0 from either end may cross it and come back.
    dips = np.sign(left + 1.1 * width * a.slopes) == -np.sign(left)
    dips |= np.sign(right - 1.1 * width * b.slopes) == -np.sign(right)
    is_junction = a.node.signature != b.node.signature
    dips &= not is_junction  # On a pitchfork's prongs an eigenvalue just touches 0.
    is_wide = width > (_JUNCTION_BRACKET if is_junction else _BRACKET)
    is_wide |= a.node.cosine(b.node.tangent) < math.cos(_BRACKET_TURN)
    if width > _FINEST and (np.where(crosses, is_wide, dips) & is_definite).any():
        for fraction in 0.5, 0.3:  # The middle may happen to be a singular point.
            if node := between(problem, a.node, b.node, fraction):
                middle = _probe(problem, node)
                return _refine(problem, a, middle, rate) + _refine(problem, middle, b, rate)
    return [b]


def _crossings(
    problem: Steady, probes: list[Probe], rate: float
) -> Iterator[tuple[float, Crossing]]:
    """Each crossing, after its place in `probes` as a fractional index."""
    signs = np.array([_signs(probe, rate) for probe in probes])
    real = np.array([probe.eigenvalues.real for probe in probes])
    for mode in range(signs.shape[1]):
        definite = np.flatnonzero(signs[:, mode])
        for k in np.flatnonzero(np.diff(signs[definite, mode])):
            before, after = definite[k], definite[k + 1]
            i = before + int(np.argmax(real[before + 1 :, mode] * signs[before, mode] <= 0))
            turns = probes[before].node.tangent[-1] * probes[after].node.tangent[-1] < 0
            if located := _locate(problem, probes[i], probes[i + 1], mode, bool(turns)):
                yield i + min(located[0], 0.999), located[1]


def _companions(
    problem: Steady, probes: list[Probe], found: list[tuple[float, Crossing]]
) -> Iterator[tuple[float, Crossing]]:
    """Eigenvalues that cross one way just as others cross back, which the sorted order hides."""
    for place, crossing in found:
        values, ends = (
            problem.family.eigenvalues(crossing.node.z),
            probes[int(place) : int(place) + 2],
        )
        near = [x.eigenvalue for at, x in found if abs(at - place) < 2]
        for mode, value in enumerate(values):
            before, after = (
                x.eigenvalues[np.abs(x.eigenvalues - value).argmin()].real for x in ends
            )
            change = abs(after - before)
            is_hidden = before * after < 0 and abs(value.real) < 1e-3 * change and value.imag >= 0
            if is_hidden and all(abs(value - x) > 100 * change for x in near):
                yield place, crossing._replace(eigenvalue=1j * value.imag, mode=mode)


def _locate(
    problem: Steady, a: Probe, b: Probe, mode: int, is_turning: bool
) -> tuple[float, Crossing] | None:
    ends = {0.0: a.eigenvalues[mode], 1.0: b.eigenvalues[mode]}

    def eigenvalue(fraction: float) -> complex:
        if fraction in ends:
            return ends[fraction]
        return problem.family.eigenvalues(interpolate(a.node, b.node, fraction))[mode]

    fraction = brentq(lambda s: np.nan_to_num(eigenvalue(s).real), 0.0, 1.0, xtol=1e-11, disp=False)
    value, change = eigenvalue(fraction), abs(ends[1.0].real - ends[0.0].real)
    slope = np.fmin(abs(a.slopes[mode]), abs(b.slopes[mode]))
    if not abs(value.real) <= 1e-3 * min(change, slope):
        return None  # The sign changed by a jump or through a pole.
    tangent = (1 - fraction) * a.node.tangent + fraction * b.node.tangent
    node = dataclasses.replace(a.node, z=interpolate(a.node, b.node, fraction)).heading(tangent)
    frequency = value.imag if abs(value.imag) > 1e-3 * change else 0.0
    is_sharp = a.node.length(b.node.z - a.node.z) <= _JUNCTION_BRACKET
    return fraction, Crossing(node, 1j * frequency, mode, is_turning, is_sharp)
