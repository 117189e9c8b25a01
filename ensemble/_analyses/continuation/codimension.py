"""The points of codimension two along a curve of bifurcations of equilibria."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ensemble._analyses.continuation.loci import Locus
from ensemble._analyses.continuation.path import Path, PathPoint, root_between
from ensemble._core.types import Floats

#: A real part below this share of the largest eigenvalue has no sure sign on a curve.
_NOISE = 1e-8


class Degeneracy(NamedTuple):
    """A point of a curve, and the step of the curve in which it lies."""

    kind: str
    node: PathPoint
    step: int


def _others(locus: Locus, node: PathPoint) -> np.ndarray:
    """The eigenvalues but the critical ones, by falling real part."""
    values, frequency = locus.family.eigenvalues(node.z), locus.frequency(node)
    if locus.kind == "hopf":
        for sign in 1, -1:
            values = np.delete(values, np.abs(values - sign * 1j * frequency).argmin())
        return values
    critical, *rest = np.argsort(np.abs(values))
    if rest and not (values[rest[0]] + values[critical]).imag:
        values[rest[0]] += values[critical]  # Near a double 0, only their sum is accurate.
    return np.sort_complex(np.delete(values, critical))[::-1]


def _is_takens(locus: Locus, node: PathPoint) -> bool:
    """Whether a double 0 has only one eigenvector."""
    n = locus.family.field.size
    jacobian = locus.family.jacobian(node.z) * node.scale[:n] / node.scale[:n, None]
    left, values, right = np.linalg.svd(jacobian)
    return bool(values[-2] > 1e-7 * values[0] and abs(left[:, -1] @ right[-1]) < 1e-4)


def _sign_changes(values: Floats, noise: float | Floats = 0.0) -> Iterator[int]:
    """The step of each change from one sure sign to the other."""
    signs = np.where(np.abs(values) > noise, np.sign(values), 0)
    for before, after in itertools.pairwise(np.flatnonzero(signs).tolist()):
        if signs[before] != signs[after] and np.isfinite(values[before:after]).all():
            yield before + int(np.argmax(values[before + 1 :] * signs[before] <= 0))


def _root(locus: Locus, a: PathPoint, b: PathPoint, test: Callable) -> PathPoint | None:
    """Where `test` passes through 0, and not through a pole or by a jump."""
    if not test(a) * test(b) <= 0:
        return None
    node = root_between(locus, a, b, test)
    usual = max(min(abs(test(a)), abs(test(b))), 1e-3 * abs(test(a) - test(b)))
    return node if abs(test(node)) <= 1e-3 * usual else None


def degeneracies(locus: Locus, path: Path) -> list[Degeneracy]:
    """Those of one curve, in order."""
    first, last = (int(end != "closed") for end in path.ends)  # An end may be singular.
    nodes = path.nodes[first : len(path.nodes) - last]
    found = [*_second_crossings(locus, nodes)] if len(nodes) > 1 else []
    if locus.kind == "fold":
        found += _cusps(locus, nodes)
    if locus.kind == "hopf":
        found += _bautins(locus, nodes, [x for x in found if x.kind == "zero_hopf"])
    found = [x._replace(step=x.step + first) for x in found]
    ends = zip(path.ends, (0, len(path.nodes) - 1))
    found += [Degeneracy(end, path.nodes[i], i) for end, i in ends if end == "bogdanov_takens"]
    return sorted(found, key=lambda x: (x.step, x.node.length(x.node.z - path.nodes[x.step].z)))


def _second_crossings(locus: Locus, nodes: list[PathPoint]) -> Iterator[Degeneracy]:
    spectra = np.array([_others(locus, node) for node in nodes])
    noise = _NOISE * np.median(np.nan_to_num(np.abs(spectra)).max(axis=1, initial=0.0))
    for mode, values in enumerate(spectra.T):
        for i in _sign_changes(values.real, noise):
            node = _root(locus, nodes[i], nodes[i + 1], lambda x, k=mode: _others(locus, x)[k].real)
            if node is None:
                continue
            frequency = _others(locus, node)[mode].imag
            is_pair = abs(frequency) > 1e-3 * abs(values[i + 1].real - values[i].real)
            if is_pair and frequency > 0:
                yield Degeneracy("double_hopf" if locus.kind == "hopf" else "zero_hopf", node, i)
            elif not is_pair and locus.kind == "hopf":
                yield Degeneracy("zero_hopf", node, i)
            elif not is_pair and _is_takens(locus, node):
                yield Degeneracy("bogdanov_takens", node, i)


def _cusps(locus: Locus, nodes: list[PathPoint]) -> Iterator[Degeneracy]:
    """There the curve stops in the plane of the parameters, and turns back."""

    def velocity(node: PathPoint) -> Floats:
        return (node.tangent / node.scale)[-2:]

    def along(a: PathPoint, b: PathPoint) -> float:
        return float(velocity(a) @ velocity(b))

    for i, (a, b) in enumerate(itertools.pairwise(nodes)):
        if along(a, b) < 0:
            node = root_between(locus, a, b, functools.partial(along, a))
            if np.linalg.norm(velocity(node)) < 1e-3 * np.linalg.norm(velocity(a) - velocity(b)):
                yield Degeneracy("cusp", node, i)


def _bautins(locus: Locus, nodes: list[PathPoint], poles: list[Degeneracy]) -> Iterator[Degeneracy]:
    """l1 may also change sign through a pole, at a zero-Hopf point."""
    l1 = locus.first_lyapunov
    changes, with_pole = set(_sign_changes(np.array(list(map(l1, nodes))))), {x.step for x in poles}
    for i in sorted(changes | with_pole):

        def regular(node: PathPoint) -> float:
            return l1(node) * np.prod(_others(locus, node)).real

        node = _root(locus, nodes[i], nodes[i + 1], l1 if i in changes else regular)
        least = min(abs(l1(nodes[i])), abs(l1(nodes[i + 1])))
        if node is not None and (i not in with_pole or abs(l1(node)) < 1e-4 * least):
            yield Degeneracy("bautin", node, i)
