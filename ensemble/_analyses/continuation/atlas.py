"""Finding every curve of bifurcations in a rectangle of two parameters.

Curves start from the diagrams on some slices, from wherever neighbours in a fine grid differ with
no known curve between them, and from small boxes round the points of codimension two.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_dilation

from ensemble._analyses.continuation import changes, reporting, seeds
from ensemble._analyses.continuation.codimension import Degeneracy, degeneracies
from ensemble._analyses.continuation.cycles import loci as cycle_loci
from ensemble._analyses.continuation.cycles.loci import CycleCurve, CycleLocus
from ensemble._analyses.continuation.cycles.periodic import node_of
from ensemble._analyses.continuation.cycles.tree import Tree
from ensemble._analyses.continuation.loci import Locus
from ensemble._analyses.continuation.network import Network, Point, explore
from ensemble._analyses.continuation.path import Path, PathPoint, lies_on, trace
from ensemble._core.types import Floats

#: At how many values along each slice all equilibria are searched for.
_SEEDS_A_SLICE = 8
#: The grid comes within this share of the range of each side.
_NEAREST = 3e-4
#: How many short slices are tried for each kind of change in the grid, and for all together.
_TRIES, _MOST_TRIES = 2, 30
#: Half the side of a box, and the most boxes.
_BOX, _MOST_BOXES = 0.01, 24


class TracedCurve(NamedTuple):
    """A curve of bifurcations of equilibria."""

    locus: Locus
    path: Path
    degeneracies: list[Degeneracy]

    def passes(self, point: Point, z: Floats) -> bool:
        """Whether a bifurcation on a slice lies on it."""
        if point.kind != self.locus.kind and "hopf" in (point.kind, self.locus.kind):
            return False
        z = self.locus.point_at(z, point.mode.value.imag)
        return lies_on(self.locus, self.path.nodes, z, 1e-6)


class _Slice(NamedTuple):
    axis: int  # The parameter that is free.
    level: float  # The other's value.
    along: Floats  # Where seeds are looked for.
    window: Floats | None = None

    def grid(self) -> Floats:
        return np.insert(self.along[:, None], 1 - self.axis, self.level, axis=1)


class Atlas:
    """All that is found for a request."""

    def __init__(self, request: seeds.ContinuationRequest, with_cycles: bool) -> None:
        self.request, self.names = request, list(request.ranges)
        self.curves: list[TracedCurve] = []
        self.cycle_curves: list[CycleCurve] = []
        #: The points of codimension two, each with the first curve that it was found on.
        self.points: list[tuple[Degeneracy, int]] = []
        slices = list(self._main_slices())
        grids = np.vstack([piece.grid() for piece in slices])
        self.family, found, self.problems = seeds.find_seeds(request, grids)
        networks = [(piece, self._visit(piece, found)) for piece in slices]
        for piece, network in networks:
            where = f"On the slice {self.names[1 - piece.axis]} = {piece.level:.8g}: "
            self.problems += [
                where + x for x in reporting.network_problems(network, self.names[piece.axis])
            ]
        networks += self._search_grid()
        for i, (point, _) in enumerate(self.points):  # The list grows meanwhile.
            is_fertile = point.kind != "cusp" and (with_cycles or point.kind != "bautin")
            networks += self._box(point.node) if is_fertile and i < _MOST_BOXES else []
        for piece, network in networks if with_cycles else ():
            self._visit_cycles(piece, network)

    def _main_slices(self) -> Iterator[_Slice]:
        ranges = list(self.request.ranges.values())
        for axis in 0, 1:
            along = seeds.slice_values(*ranges[axis], _SEEDS_A_SLICE)
            # The middle ones come first: a curve is best started far from the sides.
            levels = seeds.slice_values(*ranges[1 - axis], self.request.slices)
            for level in sorted(levels, key=lambda level: abs(level - np.mean(ranges[1 - axis]))):
                yield _Slice(axis, level, along)

    def _visit(self, piece: _Slice, found: Floats) -> Network:
        """Trace the curves through the bifurcations on a slice. Some of `found` may be on it."""
        axis, level, _, window = piece
        on_slice = np.delete(found[found[:, -1 - axis] == level], -1 - axis, axis=1)
        network = explore(self.family.sliced(axis, level, window), on_slice)
        for point in network.points:
            z = np.insert(point.node.z, len(point.node.z) - axis, level)
            if not any(curve.passes(point, z) for curve in self.curves):
                locus = Locus(self.family, point, axis)
                if path := self._traced(locus, locus.start(z[-2:]), z):
                    self._add(TracedCurve(locus, path, degeneracies(locus, path)))
                    if point.multiplicity > 1:
                        self.problems.append(reporting.multiple_curve(point.kind, self.names, z))
        return network

    def _traced(self, locus: Locus | CycleLocus, start: PathPoint | None, z: Floats) -> Path | None:
        path = None if start is None else trace(locus, start)
        if path and isinstance(locus, CycleLocus):
            path = locus.explained(path)
        ends = zip(path.ends, (path.nodes[0].z, path.nodes[-1].z)) if path else [("stalled", z)]
        what = f"A {locus.kind.replace('_', ' ')} curve"
        self.problems += reporting.early_ends(what, self.names, ends)
        return path

    def _add(self, curve: TracedCurve) -> None:
        def is_new(point: Degeneracy) -> bool:
            alike = (other.node for other, _ in self.points if other.kind == point.kind)
            return all(_distance(point.node, node) > 1e-4 for node in alike)

        for point in filter(is_new, curve.degeneracies):
            self.points.append((point, len(self.curves)))
        self.curves.append(curve)

    def _search_grid(self) -> Iterator[tuple[_Slice, Network]]:
        side = round(2 * changes.affordable(self.request) ** 0.5)
        axes = [changes.dense_values(*x, side, _NEAREST) for x in self.request.ranges.values()]
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        codes = changes.signatures(self.request, grid.reshape(-1, 2)).reshape(grid.shape[:2])
        # Each edge of the grid whose ends differ: its axis, its first end, and the two codes.
        edges = []
        for axis, step in enumerate(np.eye(2, dtype=int)):
            cells = np.argwhere(np.diff(codes, axis=axis))
            pairs = np.sort([codes[tuple(cells.T)], codes[tuple((cells + step).T)]], axis=0).T
            edges.append(np.column_stack([np.full(len(cells), axis), cells, pairs]))
        waiting, tried = np.vstack(edges), list[tuple]()
        waiting = waiting[waiting[:, 3] != changes.UNSURE]
        while len(tried) < _MOST_TRIES:
            waiting = waiting[~self._crossed(axes)[waiting[:, 1], waiting[:, 2]]]
            if not len(waiting):
                return
            alike = np.flatnonzero((waiting[:, 3:] == waiting[0, 3:]).all(axis=1))
            tried.append(tuple(waiting[0, 3:]))
            turn = tried.count(tried[-1])
            axis, *cell = waiting[alike[turn * len(alike) // (_TRIES + 1)], :3].tolist()
            # A branch that leaves for infinity, or the bounds, makes a change with no curve.
            waiting = np.delete(waiting, alike, axis=0) if turn == _TRIES else waiting
            values, i = axes[axis], cell[axis]
            window = values[np.clip([i - 1, i + 2], 0, len(values) - 1)] + 0.0
            window = np.where(window == values[i : i + 2], self.family.ranges[axis], window)
            piece = _Slice(axis, axes[1 - axis][cell[1 - axis]], values[i : i + 2], window)
            yield piece, self._visit(piece, seeds.find_seeds(self.request, piece.grid()).z)

    def _crossed(self, axes: list[Floats]) -> np.ndarray:
        """The points of the grid that a known curve passes close to."""
        is_crossed = np.zeros(tuple(map(len, axes)), bool)
        for curve in self.curves:
            corners = np.array([node.z[-2:] for node in curve.path.nodes]).T
            fine = np.arange(32 * (corners.shape[1] - 1) + 1) / 32
            places = (np.interp(fine, np.arange(len(x)), x) for x in corners)
            cells = (np.interp(x, axis, np.arange(len(axis))) for x, axis in zip(places, axes))
            is_crossed[tuple(x.round().astype(int) for x in cells)] = True
        return binary_dilation(is_crossed, np.ones((3, 3)))

    def _box(self, centre: PathPoint) -> Iterator[tuple[_Slice, Network]]:
        low, high = self.family.ranges.T
        reach, margin = _BOX * centre.scale[-2:], 1e-3 * centre.scale[-2:]
        # The sides differ in length, so that no curve is likely to leave by a corner.
        box = np.clip(
            centre.z[-2:] + np.outer([-1, 0.87], reach * [1, 1.07]), low + margin, high - margin
        ).T
        shares = np.array([0.03, 0.5 + seeds.SHIFT / 9, 0.97])
        sides = [
            _Slice(axis, level, box[axis, 0] + np.ptp(box[axis]) * shares, box[axis])
            for axis in (0, 1)
            for level in box[1 - axis]
        ]
        found = seeds.find_seeds(self.request, np.vstack([side.grid() for side in sides])).z
        is_near = np.abs((found[:, :-2] - centre.z[:-3]) / centre.scale[:-3]).max(axis=1) < 1
        return ((side, self._visit(side, found[is_near])) for side in sides)

    def _visit_cycles(self, piece: _Slice, network: Network) -> None:
        tree = Tree(network.problem.family, network.hopfs, depth=0)
        tree.grow(self.request.model, piece.along if piece.window is None else None)
        for kind, cycle in cycle_loci.starts(tree, self.family, piece.axis, piece.level):
            if not any(curve.passes(kind, cycle) for curve in self.cycle_curves):
                locus = CycleLocus(self.family, kind, cycle)
                held = np.eye(1, len(cycle.z), len(cycle.z) - 1 - piece.axis)[0]
                start = locus.correct(cycle.z, node_of(cycle, held))
                if path := self._traced(locus, start, cycle.z):
                    self.cycle_curves.append(CycleCurve(locus, path))


def _distance(a: PathPoint, b: PathPoint) -> float:
    """Between nodes of different curves, whose spare unknowns have nothing in common."""
    return float(np.linalg.norm(np.delete((a.z - b.z) / a.scale, -3)))
