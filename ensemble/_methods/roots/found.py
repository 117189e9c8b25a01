"""Roots of a block of members, as flat arrays: finding candidates, confirming and merging them."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ensemble._backends.choice import run_loop
from ensemble._backends.protocol import Backend
from ensemble._core.equations import Equations
from ensemble._core.loop import Members
from ensemble._core.types import Floats
from ensemble._methods.roots.bracketing import Bracket
from ensemble._methods.roots.polish import Polish
from ensemble._methods.roots.search import OnEquations, Search
from ensemble._methods.roots.totals import Totals
from ensemble._methods.roots.within import Leaks, constrained
from ensemble._methods.starts import starts_of

#: Roots closer than this, relatively, are one root. Degenerate ones scatter more widely.
_SAME, _SAME_IF_DEGENERATE = 1e-7, 1e-3
#: How far to look for a neighbour on a line of equilibria: well beyond that scatter.
_ALONG = 0.02
#: Rounding places a triple root to about a tenth of this share of a typical size.
_SMEAR = 1e-4


class Roots(NamedTuple):
    """Confirmed roots. Every array has them along its last axis."""

    member: np.ndarray
    x: Floats  # (states, roots)
    is_degenerate: np.ndarray
    is_continuum: np.ndarray
    tolerance: Floats

    def take(self, which: Any) -> "Roots":
        """Some of the roots."""
        which = np.flatnonzero(which) if which.dtype == bool else which
        return Roots(*(array.take(which, axis=-1) for array in self))

    def joined(self, other: "Roots") -> "Roots":
        """These roots, then the others."""
        return Roots(*(np.concatenate(pair, axis=-1) for pair in zip(self, other)))

    def distinct(self) -> np.ndarray:
        """The positions of the first of each set of equal roots, in order.

        All the non-isolated roots on one face of one member count as equal.
        """
        if not self.member.size:
            return np.zeros(0, np.intp)
        x = np.ascontiguousarray(np.where(self.is_continuum, np.pi * (self.x != 0), self.x))
        # A float's bits rise with its logarithm. Sorted by a mix of them, equal roots are adjacent.
        weights = np.random.default_rng(0).uniform(0.5, 1, (len(x), 1))
        order = np.lexsort(((weights * x.view(np.int64)).sum(axis=0), self.member))
        x, tolerance = x.take(order, axis=1), self.tolerance[order]
        allowed = np.maximum(tolerance[1:], tolerance[:-1]) * np.abs(x[:, 1:])
        is_new = (np.diff(self.member[order]) != 0) | (np.abs(np.diff(x)) > allowed).any(axis=0)
        return np.sort(np.minimum.reduceat(order, np.flatnonzero(np.append(True, is_new))))


def _cells(member: np.ndarray, x: Floats) -> np.ndarray:
    """A hash of each point's member and first seven digits, to drop most repeats without sorting.

    Equal points on either side of a rounding edge differ here, and are merged after polishing.
    """
    cells = member.astype(np.int64)
    for row in np.ascontiguousarray(x).view(np.int64):
        cells = cells * 0x2545F4914F6CDD1D + ((row + 2**28) >> 29)
    return cells


@dataclasses.dataclass(frozen=True)
class Finder:
    """Runs the root-finding loops for one block of members."""

    equations: Equations
    members: Members
    backend: Backend
    typical: tuple[float, ...]  # The size of each state, from the model's own start.
    totals: Totals | None = None  # If given, `equations` are `constrained` by them.

    @classmethod
    def within(cls, totals: Totals, members: Members, backend: Backend, typical: tuple) -> "Finder":
        """For the roots that have the totals of each member's start."""
        starts = starts_of(totals.equations, members, backend)
        members = members.with_columns(dict(enumerate(starts, totals.equations.size)))
        return cls(constrained(totals), members, backend, typical, totals)

    def run(
        self, loop: OnEquations | Leaks, member: np.ndarray, x: Floats
    ) -> dict[str, np.ndarray]:
        """The loop's results from points x, of shape (states, points), of the given members."""
        if not member.size:  # One point is computed for the shapes of the results.
            results = self.run(loop, np.zeros(1, np.intp), np.ones((len(x), 1)))
            return {name: values[..., :0] for name, values in results.items()}
        members = self.members.take(member).with_columns(
            dict(enumerate(x, len(loop.equations.params)))
        )
        return run_loop(loop, members, self.typical, self.backend)

    def leaks(self, member: np.ndarray, x: Floats) -> np.ndarray:
        """At which points the totals are not conserved after all."""
        assert self.totals
        return self.run(Leaks(self.totals), member, x)["leaks"]

    def centres(self) -> Floats:
        """The point around which each member is searched, of shape (states, members)."""
        starts = starts_of(self.equations, self.members, self.backend)
        return centres(self.equations, starts, np.array(self.typical)[:, None], np)

    def search(
        self, member: np.ndarray, x: Floats, is_plain: bool = False
    ) -> tuple[np.ndarray, Floats, np.ndarray]:
        """(member, x) of the candidates that the starts lead to, and their `is_invariant`."""
        results = self.run(Search(self.equations, is_plain=is_plain), member, x)
        chosen = np.flatnonzero(results["is_candidate"])
        return member[chosen], results["x"].take(chosen, axis=1), results["is_invariant"]

    def bracket(self, member: np.ndarray, x: Floats, index: int) -> tuple[np.ndarray, Floats]:
        """The same for roots of this index on steep slopes, if the equations may have any."""
        if not (member.size and self.equations.may_be_abrupt):
            return member[:0], x[:, :0]
        results = self.run(
            Bracket(self.equations), member, np.vstack([x, np.full(len(member), index)])
        )
        return member[results["is_candidate"]], results["x"][:, results["is_candidate"]]

    def confirm(self, member: np.ndarray, x: Floats, known: Roots | None = None) -> Roots:
        """The distinct true roots among some candidates, less those that are plainly `known`."""
        seen = np.zeros(0, np.int64) if known is None else _cells(known.member, known.x)
        is_repeat = pd.Index(np.append(seen, _cells(member, x))).duplicated()
        first = np.flatnonzero(~is_repeat[len(seen) :])
        results = self._polished(member[first], x[:, first])
        kept = np.flatnonzero(results["is_root"])
        if self.totals:
            p, start = self.equations.split(self.members.take(member[first[kept]]).dense())
            kept = kept[self.totals.are_kept(p, start, results["x"][:, kept])]
            kept = kept[~self.leaks(member[first[kept]], results["x"][:, kept])]
        member, x = member[first[kept]], results["x"][:, kept] + 0.0  # No negative zeros.
        is_degenerate, blur = results["is_degenerate"][kept], results["blur"][:, kept]
        is_continuum = np.zeros_like(is_degenerate)
        if is_degenerate.any():
            units = results["units"][:, kept]
            suspects = (values[..., is_degenerate] for values in (member, x, blur, units))
            is_continuum[is_degenerate] = self._has_neighbours(*suspects)
        tolerance = np.clip(
            100 * np.abs(np.nan_to_num(blur)).max(axis=0), _SAME, _SAME_IF_DEGENERATE
        )
        tolerance[is_degenerate] = _SAME_IF_DEGENERATE
        roots = Roots(member, x, is_degenerate, is_continuum, tolerance)
        return roots.take(roots.distinct())

    def _polished(self, member: np.ndarray, x: Floats) -> dict[str, np.ndarray]:
        """Rounding smears a multiple root at 0 into tiny roots, which are put back at 0."""
        results = self.run(Polish(self.equations), member, x)
        x = results["x"]
        is_tiny = (x != 0) & (np.abs(x) < _SMEAR * np.array(self.typical)[:, None])
        smeared = np.flatnonzero(
            results["is_root"] & results["is_degenerate"] & is_tiny.any(axis=0)
        )
        if smeared.size and not self.equations.nonnegative:
            at_zero = np.where(is_tiny, 0.0, x)[:, smeared]
            again = self.run(Polish(self.equations), member[smeared], at_zero)
            is_same = again["is_root"] & again["is_degenerate"]
            for name, values in results.items():
                values[..., smeared[is_same]] = again[name][..., is_same]
        return results

    def _has_neighbours(
        self, member: np.ndarray, x: Floats, blur: Floats, units: Floats
    ) -> np.ndarray:
        """Whether there is another singular root a short way along the singular direction."""
        has_neighbours = np.zeros(len(member), bool)
        with np.errstate(all="ignore"):
            for distance in _ALONG, -_ALONG:
                shifted = x + distance * units * blur / np.abs(blur).max(axis=0)
                results = self.run(Polish(self.equations), member, shifted)
                is_apart = (np.abs(results["x"] - x) > _ALONG / 5 * units).any(axis=0)
                is_apart &= ((results["units"] != 0) == (units != 0)).all(axis=0)
                has_neighbours |= results["is_root"] & results["is_degenerate"] & is_apart
        return has_neighbours


def centres(equations: Equations, starts: Any, typical: Any, xp: Any) -> Any:
    """Start values, with populations that start at 0 given a typical size."""
    return xp.where(starts > 0, starts, typical) if equations.nonnegative else starts


def typical_sizes(start: Floats) -> tuple[float, ...]:
    """The size of each state's start; where that is 0, the others' geometric mean, or else 1."""
    sizes = np.abs(start)
    usual = np.exp(np.log(sizes[sizes > 0]).mean()) if sizes.any() else 1.0
    return tuple(map(float, np.where(sizes > 0, sizes, usual)))
