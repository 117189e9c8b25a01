"""Where to start Newton's method so that it finds every root.

1. Each face (each set of present populations) gets one start, which also shows whether the
   absent populations stay absent there.
2. Each face on which they do gets a design of starts over many orders of magnitude.
3. Each new root gets further starts around it and just off its face, until no new root appears.
4. Equations that may have steep slopes get a search that brackets its roots.
5. A face whose roots' indices do not add up gets more starts of both kinds.
6. A face with several roots gets starts among them, until these find only roots that are known.
"""

import dataclasses
import itertools
from typing import Any

import numpy as np

from ensemble._core.types import Floats
from ensemble._methods.roots.found import Finder, Roots
from ensemble._methods.roots.indices import are_short, face_codes

#: Decades on either side of the start, taken in turn by the starts of a design.
_SPREADS = (1.0, 2.0, 4.0, 1.5, 3.0, 7.0)
#: Starts that move in the states' own coordinates: the centre, and far above it.
PLAIN_FACTORS = (1, 100)
#: Starts in a design for each state. Signed states have more orthants to cover.
_STARTS, _SIGNED_STARTS = 6, 24
#: How far, in e-folds or in sizes, the starts around a root lie, in turn.
_RADII = (3.0, 0.5, 8.0)
#: The same for the search on steep slopes.
_BESIDE = (0.01, 0.3, 2.0)
#: Invaders' shares of the largest resident when they come together, and of their start alone.
_SHARES_TOGETHER, _SHARE_ALONE = (1e-2, 1e-5), 1e-3
#: A search that still finds roots after this many rounds is called incomplete.
_MAX_ROUNDS = 6
#: How many times larger the design is for a face on which a root seems to be missing.
_INSISTENCE = 3
#: It also gets starts this far from its centre, as a far root may attract only from beyond.
_LADDER = 1e3, 1e6, 1e9, 1e12, 1e-4, 1e-8
#: Starts a root and a round among the roots of a face: if it has two, and if it has more.
_AMONG_TWO, _AMONG_MANY = 3, 24
#: A face with many roots is done after this many such rounds without a new one, out of so many.
_QUIET_ROUNDS, _MOST_AMONG = 2, 16
#: This bounds the memory of one call of the kernel.
_POINTS_A_CALL = 2**18


@dataclasses.dataclass(frozen=True)
class Strategy:
    """A caller's choices for the search."""

    effort: float = 1.0  # Multiplies the number of starts.
    guesses: Floats | None = None  # (states, guesses)
    bounds: Floats | None = None  # (2, states), infinite where none is given.

    def num_starts(self, dimension: int, is_signed: bool) -> int:
        """The size of the design for a face with this many states present."""
        return int(np.ceil(self.effort * (_SIGNED_STARTS if is_signed else _STARTS) * dimension))


def all_faces(n: int) -> np.ndarray:
    """Every choice of present states, of shape (states, faces)."""
    return np.array(list(itertools.product((False, True), repeat=n))).T


def _design(dimension: int, count: int, seed: int) -> Floats:
    """A Latin hypercube in (-1, 1), of shape (dimension, count)."""
    rng = np.random.default_rng(seed)
    ranks = rng.permuted(np.tile(np.arange(count), (dimension, 1)), axis=1)
    return 2 * (ranks + rng.uniform(size=ranks.shape)) / count - 1


def scatter_factors(n: int, count: int, seed: int, is_signed: bool) -> tuple[Floats, Floats]:
    """What to multiply a point by to scatter it, and for each start the power for `risen`.

    The factors, of shape (states, count), move all states together, and each by itself.
    """
    unit = _design(2 * n + 1, count, seed)
    spreads = np.resize(_SPREADS, count)
    factors = 10 ** (spreads * (unit[0] + np.minimum(1, 2 / spreads) * unit[1 : n + 1]))
    signs = np.sign(unit[n + 1 :]) if is_signed else 1
    return factors * signs, np.resize((1.0, 0.0, 0.5, 0.0), count)


def risen(x: Any, power: Any, xp: Any) -> Any:
    """`x` with its small states drawn towards the size of the largest; all the way at power 1.

    A start of one infective among millions says little of the infectives' equilibrium.
    """
    sizes = xp.abs(x)
    rise = sizes.max(axis=0) / xp.where(sizes > 0, sizes, xp.inf)
    return x * xp.where(power == 1, rise, xp.where(power == 0, 1.0, xp.sqrt(rise)))


def _parts(positions: np.ndarray, count: int) -> list[np.ndarray]:
    """In pieces that are small enough for `count` starts each."""
    pieces = np.array_split(positions, 1 + len(positions) * count // _POINTS_A_CALL)
    return [piece for piece in pieces if piece.size]


def _among(
    x: Floats,
    which: np.ndarray,
    first: np.ndarray,
    sizes: np.ndarray,
    count: int,
    seed: int,
    is_signed: bool,
) -> Floats:
    """Starts between and beyond roots. Those of one face are `sizes` in a row, from `first`."""
    n, first, sizes = len(x), first[which, None], sizes[which, None]
    rank = which[:, None] - first
    unit = (_design(2 * n, count, seed)[:, None] / 2 + rank * np.sqrt(2)) % 1
    # Every other start is on the line to one root. The rest mix the states of several.
    is_line = np.arange(count) % 2 == 0
    partner, share = (np.where(is_line, half[0], half) for half in (unit[:n], unit[n:]))
    partner = first + (rank + 1 + (partner * (sizes - 1)).astype(int)) % sizes
    own, other, share = x[:, which, None], x[np.arange(n)[:, None, None], partner], 2 * share - 1
    if is_signed:
        return (own + share * (other - own)).reshape(n, -1)
    return (own * (other / np.where(own > 0, own, 1.0) + (own == 0)) ** share).reshape(n, -1)


class Survey:
    """The search for one block of members."""

    def __init__(self, finder: Finder, strategy: Strategy) -> None:
        self._finder, self._strategy = finder, strategy
        self._n, self._is_signed = len(finder.equations.states), not finder.equations.nonnegative
        self.roots = finder.confirm(np.zeros(0, np.intp), np.zeros((self._n, 0)))
        self._grown = 0  # How many of the roots have been searched around.
        # A periodic model has roots without end, and every one of them leads to more.
        self._limit = strategy.effort * max(256, 3 ** min(self._n, 10))

    def run(self, faces: np.ndarray, among: np.ndarray) -> np.ndarray:
        """Search `faces` of the members `among`. Returns those that were still yielding roots."""
        member = np.repeat(among, faces.shape[1])
        x = self._finder.centres()[:, member] * np.tile(faces, len(among))
        *candidates, is_invariant = self._finder.search(member, x)
        self._keep(*candidates)
        if self._strategy.guesses is not None:
            guesses = self._strategy.guesses
            self._try(np.repeat(among, guesses.shape[1]), np.tile(guesses, len(among)))
        if self._is_signed:
            self._try(among, np.zeros((self._n, len(among))))
            x = self._sizes(x)
        else:
            member, x = member[is_invariant], x[:, is_invariant]
            present = np.count_nonzero(x, axis=0)
            plain = np.repeat(np.flatnonzero(present > 1), len(PLAIN_FACTORS))
            starts = x[:, plain] * np.resize(PLAIN_FACTORS, len(plain))
            self._keep(*self._finder.search(member[plain], starts, is_plain=True)[:2])
        self._cover(member, x, 1)
        with_invaders = not self._is_signed and faces.shape[1] > 1
        self._grow(with_invaders)
        self._bracket(member, x, 1)
        is_short = are_short(self._finder, self.roots, member, x)
        self._cover(member[is_short], x[:, is_short], _INSISTENCE)
        rungs = x[:, is_short, None] * _LADDER
        self._try(np.repeat(member[is_short], len(_LADDER)), rungs.reshape(self._n, -1))
        self._bracket(member[is_short], x[:, is_short], _INSISTENCE)
        self._grow(with_invaders)
        waiting = self._fill_in(with_invaders)
        crowded = np.flatnonzero(np.bincount(self.roots.member) > self._limit)
        return np.concatenate([waiting, self.roots.member[self._grown :], crowded])

    def _cover(self, member: np.ndarray, x: Floats, multiple: int) -> None:
        """A design around each point, on its face."""
        present = np.count_nonzero(x, axis=0)
        for dimension in np.unique(present[present > 0]):
            count = multiple * self._strategy.num_starts(dimension, self._is_signed)
            chosen = present == dimension
            self._scatter(member[chosen], x[:, chosen], count, seed=multiple - 1)

    def _bracket(self, member: np.ndarray, x: Floats, multiple: int) -> None:
        """From around each point, and from beside the roots of those members."""
        if not self._finder.equations.may_be_abrupt:
            return
        roots = self._uncrowded(self.roots.take(np.isin(self.roots.member, member)))
        member, x = np.append(member, roots.member), np.hstack([x, roots.x])
        count = int(np.ceil(multiple * self._strategy.effort * len(_BESIDE)))
        half = _design(self._n, count, multiple) * np.resize(_BESIDE, count)
        for part in _parts(np.arange(len(member)), 2 * count):
            starts = self._around(x[:, part], half)
            for index in 1, -1:
                self._keep(*self._finder.bracket(np.repeat(member[part], 2 * count), starts, index))

    def _uncrowded(self, roots: Roots) -> Roots:
        is_few = np.bincount(self.roots.member)[roots.member] <= self._limit
        return roots.take(is_few & ~roots.is_continuum & (roots.x.any(axis=0) | self._is_signed))

    def _grow(self, with_invaders: bool) -> None:
        """Search near each new root in turn."""
        for seed in range(1, _MAX_ROUNDS + 1):
            fresh = self._uncrowded(self.roots.take(np.arange(self._grown, len(self.roots.member))))
            self._grown = len(self.roots.member)
            if not fresh.member.size:
                break
            self._surround(fresh, seed)
            if with_invaders:
                self._invade(fresh)

    def _fill_in(self, with_invaders: bool) -> np.ndarray:
        """Search among the roots of each face. Returns the members that were still yielding."""
        quiet = np.zeros(len(self._finder.members), int)
        for seed in range(_MOST_AMONG):
            before = len(self.roots.member)
            roots = self._uncrowded(self.roots.take(quiet[self.roots.member] < _QUIET_ROUNDS))
            faces = face_codes(roots.x, self._is_signed) + 1
            groups = roots.member * (faces.max(initial=0) + 1) + faces
            order = np.argsort(groups, kind="stable")
            _, first, sizes = np.unique(groups[order], return_index=True, return_counts=True)
            roots, first, sizes = roots.take(order), first.repeat(sizes), sizes.repeat(sizes)
            for is_chosen, count in (
                ((sizes == 2) & (seed == 0), _AMONG_TWO),
                (sizes > 2, _AMONG_MANY),
            ):
                count, chosen = (
                    int(np.ceil(count * self._strategy.effort)),
                    np.flatnonzero(is_chosen),
                )
                for part in _parts(chosen, count):
                    starts = _among(roots.x, part, first, sizes, count, seed, self._is_signed)
                    self._try(np.repeat(roots.member[part], count), starts)
            self._grow(with_invaders)
            quiet += 1
            quiet[self.roots.member[before:]] = 0
            if before == len(self.roots.member) and not (sizes > 2).any():
                return np.zeros(0, int)
        return np.flatnonzero(quiet < _QUIET_ROUNDS)

    def _sizes(self, x: Floats) -> Floats:
        return np.where(x != 0, np.abs(x), np.array(self._finder.typical)[:, None])

    def _scatter(self, member: np.ndarray, x: Floats, count: int, seed: int) -> None:
        factors, powers = scatter_factors(self._n, count, seed, self._is_signed)
        for part in _parts(np.arange(len(member)), count):
            starts = risen(x[:, part, None], powers, np) * factors[:, None, :]
            if self._strategy.bounds is not None:
                low, high = self._strategy.bounds[:, :, None, None]
                with np.errstate(invalid="ignore"):
                    inside = low + (high - low) * (_design(self._n, count, seed)[:, None] + 1) / 2
                is_outside = (starts != 0) & ((starts < low) | (starts > high))
                starts = np.where(is_outside, inside, starts)
            self._try(np.repeat(member[part], count), starts.reshape(self._n, -1))

    def _surround(self, roots: Roots, seed: int) -> None:
        """Starts in opposite pairs, near and far: a root's twin from a fold is on one side."""
        count = self._strategy.num_starts(1, self._is_signed) // 2 + 1
        half = _design(self._n, count, seed) * np.resize(_RADII, count)
        self._try(np.repeat(roots.member, 2 * count), self._around(roots.x, half))

    def _around(self, x: Floats, half: Floats) -> Floats:
        """Each point moved by these offsets, and by their opposites."""
        offsets = np.hstack([half, -half])[:, None, :]
        if self._is_signed:
            return (x[..., None] + self._sizes(x)[..., None] * offsets).reshape(self._n, -1)
        return (x[..., None] * np.exp(offsets)).reshape(self._n, -1)

    def _invade(self, roots: Roots) -> None:
        """Starts with absent species made rare: a root that left a face lies close to it."""
        several = roots.take(((roots.x == 0).sum(axis=0) > 1) & roots.x.any(axis=0))
        for share in _SHARES_TOGETHER:  # The stages of an infection can only come together.
            self._try(
                several.member, np.where(several.x == 0, share * several.x.max(axis=0), several.x)
            )
        species, root = np.nonzero(roots.x == 0)
        x = roots.x[:, root]
        x[species, np.arange(len(root))] = (
            _SHARE_ALONE * self._finder.centres()[species, roots.member[root]]
        )
        self._try(roots.member[root], x)

    def _try(self, member: np.ndarray, x: Floats) -> None:
        self._keep(*self._finder.search(member, x)[:2])

    def _keep(self, member: np.ndarray, x: Floats) -> None:
        found = self._finder.confirm(member, x, self.roots)
        if self._strategy.bounds is not None:
            low, high = self._strategy.bounds[:, :, None]
            found = found.take(((found.x >= low) & (found.x <= high)).all(axis=0))
        if found.member.size:
            count, merged = len(self.roots.member), self.roots.joined(found)
            first = merged.distinct()
            self.roots = self.roots.joined(merged.take(first[first >= count]))
