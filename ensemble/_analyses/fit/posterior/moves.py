"""Moves for several ensembles of walkers that step together, yet know nothing of each other."""

from collections.abc import Sequence
from typing import Any

import emcee
import numpy as np

from ensemble._core.types import Floats

#: The degrees of freedom of the proposals' Student's t.
_TAILS = 5


class StudentProposal:
    """Proposes from a Student's t that is fitted to some points, wherever the walker is.

    It forgets the past in one step if the posterior is nearly normal. The other moves take over
    where it is not.
    """

    def __init__(self, points: Floats) -> None:
        self._centre, spread = points.mean(axis=0), points.std(axis=0) + 1e-300
        scaled = (points - self._centre) / spread
        root = np.linalg.cholesky(scaled.T @ scaled / len(points) + 1e-12 * np.eye(len(spread)))
        self._root, self._inverse = spread[:, None] * root, np.linalg.inv(root) / spread

    def setup(self, coords: Floats) -> None:
        """There is nothing to prepare, as the proposal ignores the other walkers."""

    def get_proposal(self, sample: Floats, complement: list, random: Any) -> tuple[Floats, Floats]:
        """New points, and the logarithm of the Hastings ratio of each."""
        count, size = sample.shape
        scale = np.sqrt(random.chisquare(_TAILS, (count, 1)) / _TAILS)
        new = random.standard_normal((count, size)) / scale
        old = (sample - self._centre) @ self._inverse.T
        logs = [-(_TAILS + size) / 2 * np.log1p((z**2).sum(axis=1) / _TAILS) for z in (old, new)]
        return self._centre + new @ self._root.T, logs[0] - logs[1]


class WithinEnsembles(emcee.moves.RedBlueMove):
    """Makes one move in each ensemble, from its own walkers alone, with one batch for all.

    The walkers are listed ensemble by ensemble, and each ensemble has the same even number. So the
    odd and the even walkers, which emcee moves in turn, hold half of every ensemble.
    """

    def __init__(self, moves: Sequence[Any]) -> None:
        super().__init__(randomize_split=False)
        self._moves = moves
        #: For each step, the share of the proposals that were accepted.
        self.acceptance: list[float] = []

    def setup(self, coords: Floats) -> None:
        for move in self._moves:
            move.setup(coords)

    def propose(self, model: Any, state: Any) -> tuple[Any, np.ndarray]:
        state, accepted = super().propose(model, state)
        self.acceptance.append(accepted.mean())
        return state, accepted

    def get_proposal(self, sample: Floats, complement: list, random: Any) -> tuple[Floats, Floats]:
        shape = len(self._moves), -1, sample.shape[1]
        parts = zip(self._moves, sample.reshape(shape), complement[0].reshape(shape))
        points, ratios = zip(*(move.get_proposal(own, [rest], random) for move, own, rest in parts))
        return np.concatenate(points), np.concatenate(ratios)
