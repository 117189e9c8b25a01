"""Finding where multipliers cross the unit circle along a branch of cycles."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ensemble._analyses.continuation.cycles.floquet import ON_CIRCLE, Spectrum
from ensemble._analyses.continuation.cycles.periodic import Periodic, on_mesh
from ensemble._analyses.continuation.path import PathPoint, between, root_between
from ensemble._core.types import Floats

#: Crossings are told apart down to this distance, with at most so many more nodes in a branch.
_FINEST, _MOST_ADDED = 1e-6, 300
#: A parameter that changes more slowly than this along the branch has no sure direction.
_LEVEL = 1e-7
#: An exponent that comes no closer than this to the imaginary axis has leapt over it.
_LEAP = 1e-3


class CycleCrossing(NamedTuple):
    """A bifurcation of a cycle; or a `leap` of a multiplier, where two jumps change order."""

    kind: str
    node: PathPoint
    changes_stability: bool
    multiplicity: int  # How many real multipliers and complex pairs cross there.


class _Passage(NamedTuple):
    """A multiplier, by its rank, and two nodes at which it is on different sides of the circle."""

    mode: int
    before: int
    after: int


def _spectrum(node: PathPoint) -> Spectrum:
    return node.detail.spectrum


def _heights(node: PathPoint) -> Floats:
    """How far each multiplier is outside the circle, from -1 to 1."""
    return np.tanh(_spectrum(node).exponents.real / 2)


def _lean(node: PathPoint) -> float:
    """How fast the parameter changes."""
    return float(node.tangent[-1] / node.scale[-1])


def _outside(node: PathPoint) -> np.ndarray:
    """How many multipliers are outside the circle: above 1, below -1, and in all."""
    exponents = _spectrum(node).exponents
    angles = np.abs(exponents.imag[exponents.real > 0])
    return np.array([np.sum(angles == 0), np.sum(angles == np.pi), len(angles)])


def _is_puzzling(a: PathPoint, b: PathPoint) -> bool:
    """Whether more has happened between two nodes than one crossing would explain."""
    if not all(_spectrum(x).signs.all() and _spectrum(x).error < 0.1 for x in (a, b)):
        return False
    above, below, total = _outside(b) - _outside(a)
    has_turned = _lean(a) * _lean(b) < 0 and min(abs(_lean(a)), abs(_lean(b))) > 1e3 * _LEVEL
    reals = above % 2 + below % 2
    is_simple = (abs(total), reals) in ((0, 0), (1, 1)) or (abs(total), above, below) == (2, 0, 0)
    return bool(not is_simple or (has_turned and not above % 2))


def _dips(nodes: list[PathPoint]) -> set[int]:
    """The steps on either side of each node at which a multiplier heads for the circle and back."""
    heights = np.array([_heights(node) * (_spectrum(node).signs != 0) for node in nodes])
    before, here, after = heights[:-2], heights[1:-1], heights[2:]
    rises = np.abs(before) - np.abs(here), np.abs(after) - np.abs(here)
    is_dip = (before * here > 0) & (after * here > 0) & (np.minimum(*rises) > 0)
    is_dip &= np.maximum(*rises) > np.abs(here)
    return {int(i) + side for i in np.flatnonzero(is_dip.any(axis=1)) for side in (0, 1)}


def _refined(problem: Periodic, nodes: list[PathPoint]) -> list[PathPoint]:
    """With so many nodes that no two crossings share a step."""
    nodes, most, barren = list(nodes), len(nodes) + _MOST_ADDED, set()
    while len(nodes) < most:
        steps = {i for i, pair in enumerate(itertools.pairwise(nodes)) if _is_puzzling(*pair)}
        steps = {i for i in steps | _dips(nodes) if (id(nodes[i]), id(nodes[i + 1])) not in barren}
        if not steps:
            break
        for i in sorted(steps, reverse=True):
            a, b = on_mesh(nodes[i], nodes[i + 1].detail.widths), nodes[i + 1]
            middle = between(problem, a, b, 0.5) if a.length(b.z - a.z) > _FINEST else None
            if middle is None:
                barren.add((id(nodes[i]), id(b)))
            else:
                nodes.insert(i + 1, middle)
    return nodes


def scan(problem: Periodic, nodes: list[PathPoint]) -> tuple[list[PathPoint], list[CycleCrossing]]:
    """The nodes of a branch, with more added around and at each crossing; and the crossings."""
    if len(nodes) < 2:
        return nodes, []
    nodes = _refined(problem, nodes)
    signs = np.array([_spectrum(node).signs for node in nodes])
    heights, found = np.array(list(map(_heights, nodes))), list[tuple[int, CycleCrossing]]()
    waiting = list(_passages(nodes, signs))
    while waiting:
        mode, before, after = waiting[0]
        i = before + int(np.argmax(heights[before + 1 :, mode] * signs[before, mode] <= 0))
        node = _locate(problem, nodes[i], nodes[i + 1], mode)
        # Its conjugate crosses with it, and in a symmetric model so may others.
        exponents, error = _spectrum(node)
        is_level = np.abs(exponents.real - exponents[mode].real) <= ON_CIRCLE + 3 * min(error, 1e-3)
        together = [
            x for x in waiting if is_level[x.mode] and x.before < after and before < x.after
        ]
        waiting = [x for x in waiting if x not in together]
        angles = np.abs(exponents[[x.mode for x in together]].imag)
        count = np.sum(np.where((angles == 0) | (angles == np.pi), 1.0, 0.5))
        leans = _lean(nodes[before]), _lean(nodes[after])
        has_leapt = node.detail.jumps and abs(exponents[mode].real) > _LEAP + 3 * error
        for kind in ["leap"] if has_leapt else dict.fromkeys(_kind(x, leans) for x in angles):
            found.append((i, CycleCrossing(kind, node, mode == 0, math.ceil(count))))
    found.sort(key=lambda item: item[0])
    for i, crossing in reversed(found):
        nodes.insert(i + 1, crossing.node)
    return nodes, [crossing for _, crossing in found]


def _passages(nodes: list[PathPoint], signs: Floats) -> Iterator[_Passage]:
    for mode in range(signs.shape[1]):
        for before, after in itertools.pairwise(np.flatnonzero(signs[:, mode]).tolist()):
            crosses = signs[before, mode] != signs[after, mode]
            if crosses and all(_spectrum(x).is_resolved for x in nodes[before:after]):
                yield _Passage(mode, before, after)


def _locate(problem: Periodic, a: PathPoint, b: PathPoint, mode: int) -> PathPoint:
    a_there = on_mesh(a, b.detail.widths)

    def height(node: PathPoint) -> float:
        return float(_heights(a if node is a_there else node)[mode])

    node = root_between(problem, a_there, b, height)
    return a if node.detail is a_there.detail else node


def _kind(angle: float, leans: tuple[float, float]) -> str:
    """From the angle at which a multiplier crosses, and how the parameter changes on each side."""
    if angle:
        return "period_doubling" if angle == np.pi else "torus"
    is_turning = leans[0] * leans[1] < 0 or max(map(abs, leans)) < _LEVEL
    return "fold" if is_turning else "branch"
