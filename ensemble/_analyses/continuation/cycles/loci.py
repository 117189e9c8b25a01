"""Curves of bifurcations of cycles in two parameters.

The cycles form a surface, and a curve is where a test function vanishes on it. Each step finds
that zero by Newton's method across the curve, with the function's slopes by finite differences.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ensemble._analyses.continuation.cycles import collocation, connections, floquet
from ensemble._analyses.continuation.cycles.cycle import Cycle, is_on
from ensemble._analyses.continuation.cycles.periodic import Periodic, cycle_of, node_of
from ensemble._analyses.continuation.cycles.tree import Tree
from ensemble._analyses.continuation.family import Family
from ensemble._analyses.continuation.path import Path, PathPoint
from ensemble._core.types import Floats

CONNECTIONS = "homoclinic", "heteroclinic"
_NUDGE, _CONVERGED = 1e-4, 1e-6
#: A pair of multipliers this close in angle to the real axis is about to become real.
_RESONANT = 0.1
#: A branch that spirals in to a homoclinic orbit has bifurcations without end. Curves are started
#: from so many of each kind, those of the shortest periods.
_EACH_KIND = 3
#: Where the cycles of a curve shrink to nothing.
_SHRUNK = {"cycle_fold": "bautin", "homoclinic": "bogdanov_takens"}


def _nearest(spectrum: floquet.Spectrum, target: float) -> float:
    """A smooth function that changes sign as a real multiplier passes `target`."""
    multipliers = spectrum.multipliers
    return float(np.prod((multipliers - target) / (1 + np.abs(multipliers))).real)


def _part(cycle: Cycle, is_kept: np.ndarray, has_trivial: bool) -> floquet.Spectrum:
    if is_kept.all() or cycle.family.totals:
        return cycle.spectrum
    return floquet.spectrum(cycle.motion_among(is_kept), cycle.widths, has_trivial, True, None)


def _pair(cycle: Cycle) -> complex:
    """The exponent of the complex multiplier nearest the circle."""
    exponents = cycle.spectrum.exponents
    exponents = exponents[(exponents.imag > 0) & (exponents.imag < np.pi)]
    return min(exponents, key=lambda x: abs(x.real), default=complex(np.nan))


def _lingering(cycle: Cycle) -> float:
    """The log of the period, in units of the time scales of the saddles that the orbit passes."""
    times = [np.sum(1 / rates) for _, rates in connections.saddles(cycle)]
    return float(np.log(cycle.period / sum(times))) if times else np.nan


_TESTS = {
    "cycle_fold": lambda cycle: _nearest(_part(cycle, ~cycle.chart.is_absent, True), 1),
    "cycle_branch": lambda cycle: _nearest(_part(cycle, cycle.chart.is_absent, False), 1),
    "period_doubling": lambda cycle: _nearest(cycle.spectrum, -1),
    "torus": lambda cycle: _pair(cycle).real,
    # A connecting orbit is stood in for by cycles that linger equally long at its saddles.
    **dict.fromkeys(CONNECTIONS, _lingering),
}


class CycleLocus(Periodic):
    """The curve through a cycle of the given kind."""

    settled = 3e-5

    def __init__(self, family: Family, kind: str, cycle: Cycle) -> None:
        super().__init__(family, cycle.period)
        self.kind, self._test = kind, _TESTS[kind]
        self._level = self._test(cycle) if kind in CONNECTIONS else 0.0
        if kind == "cycle_fold":  # Its test vanishes as the fourth power of the amplitude.
            self.smallest *= 10

    def correct(self, guess: Floats, origin: PathPoint) -> PathPoint | None:
        # Whatever the last condition is, its tangent is the one across the curve.
        anything = np.random.default_rng(0).normal(size=len(guess)) * origin.scale
        near, normals = origin.detail, self.normals(guess, origin, anything)
        try:
            with np.errstate(all="ignore"):
                first = collocation.improved(
                    self.family, near.chart, near.widths, normals, np.zeros(len(normals)), guess
                )
        except np.linalg.LinAlgError:
            return None
        across, longest = origin.heading(first.tangents[1]).tangent, self.max_step
        for _ in range(7):
            if (solved := self.solve(guess, origin, across)) is None:
                return None
            cycle, (along, sideways) = solved
            value, slope = self._test(cycle), self._slope(cycle, sideways)
            step = (self._level - value) / slope if slope else np.nan
            if not abs(step) < longest:
                return None
            if abs(step) < _CONVERGED:
                return node_of(cycle, along - self._slope(cycle, along) / slope * sideways)
            guess, longest = cycle.moved(cycle.z + step * sideways, near.widths), 1.5 * abs(step)
        return None

    def _slope(self, cycle: Cycle, direction: Floats) -> float:
        behind, ahead = (
            self._test(dataclasses.replace(cycle, z=cycle.z + nudge * direction).linearised())
            for nudge in (-_NUDGE, _NUDGE)
        )
        return (ahead - behind) / (2 * _NUDGE)

    def verdict(self, node: PathPoint) -> str | None:
        if self.kind == "torus" and abs(np.sin(_pair(node.detail).imag)) < _RESONANT:
            return "resonance"
        reason = super().verdict(node)
        return _SHRUNK.get(self.kind, reason) if reason == "hopf" else reason

    def explained(self, path: Path) -> Path:
        """A connection whose saddle meets a fold stalls with its period still growing."""

        def reason(end: str, nodes: list[PathPoint]) -> str:
            if end != "stalled" or self.kind not in CONNECTIONS:
                return end
            last, period = nodes[0], nodes[0].detail.period
            earlier = next((x for x in nodes if x.detail.period < 0.8 * period), None)
            moved = (last.z[-2:] - earlier.z[-2:]) / last.scale[-2:] if earlier else np.inf
            return "infinite_period" if np.abs(moved).max() < 1e-3 else end

        first, last = map(reason, path.ends, (path.nodes, path.nodes[::-1]))
        return Path(path.nodes, (first, last))

    def changes_stability(self, cycle: Cycle) -> bool:
        """Whether the cycles on one side of the curve attract."""
        leading = cycle.spectrum.exponents[0].real
        return bool(leading < (0 if self.kind in CONNECTIONS else 1e-3))


class CycleCurve(NamedTuple):
    """A traced curve."""

    locus: CycleLocus
    path: Path

    def passes(self, kind: str, cycle: Cycle) -> bool:
        """Whether a cycle of this kind lies on it."""
        if kind != self.locus.kind:
            return False
        portraits = np.array(
            [cycle_of(x).portrait for x in (*self.path.nodes, node_of(cycle, cycle.scale))]
        )
        if kind in CONNECTIONS:  # The means and the period depend on how long it lingers.
            portraits[:, 2 * cycle.family.field.size : -2] = 0.0
        return is_on(self.locus.family, portraits[:-1], portraits[-1])


def starts(tree: Tree, family: Family, axis: int, level: float) -> Iterator[tuple[str, Cycle]]:
    """The kinds and cycles to trace from, of a slice on which the parameter `axis` is free."""

    def lifted(cycle: Cycle) -> Cycle:
        z = np.insert(cycle.z, len(cycle.z) - axis, level)
        return Cycle(family, cycle.chart, cycle.widths, z).linearised()

    for branch in tree.branches:
        for end in 0, 1:
            if (kind := branch.connection(end)) in CONNECTIONS:
                yield kind, lifted(branch.cycles[-end])
        for kind in "fold", "branch", "period_doubling", "torus":
            cycles = [cycle_of(x.node) for x in tree.points if (x.branch, x.kind) == (branch, kind)]
            name = kind if kind in _TESTS else f"cycle_{kind}"
            for cycle in sorted(cycles, key=lambda x: x.period)[:_EACH_KIND]:
                # At any other branch point the corrector is singular, all along the curve.
                if kind != "branch" or (
                    cycle.chart.is_absent.any() and abs(_TESTS[name](cycle)) < 1e-4
                ):
                    yield name, lifted(cycle)
