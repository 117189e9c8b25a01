"""Running independent ensembles of emcee's walkers, as one batch.

The walkers of one ensemble depend on each other, so only whole ensembles count as chains.
"""

from typing import Any

import emcee
import numpy as np

from ensemble._analyses.fit.posterior.density import Density
from ensemble._analyses.fit.posterior.mixing import as_chains, is_mixed
from ensemble._analyses.fit.posterior.moves import StudentProposal, WithinEnsembles
from ensemble._core.errors import InputError
from ensemble._core.types import Floats

ENSEMBLES = 4
#: The rounds of warming up, after each of which walkers that have been left behind start again.
_ROUNDS = 4
#: Chains that have not mixed run on, to at most so many steps for each draw that is kept.
MOST_THINNING = 8


def first_points(
    density: Density, centres: Floats, root: Floats, rng: np.random.Generator
) -> Floats:
    """A point near each centre, twice as widely spread as the errors, that the priors allow."""
    points, size = np.full(centres.shape, np.nan), centres.shape[1]
    for attempt in range(12):
        waiting = np.flatnonzero(np.isnan(points[:, 0]))
        if not waiting.size:
            return points
        tried = (
            centres[waiting]
            + 2 * 0.6**attempt * rng.normal(size=(len(waiting), root.shape[1])) @ root.T
        )
        drawn = [
            x.distribution.ppf(rng.uniform(0.05, 0.95, len(waiting)))
            for x in density.priors.values()
        ]
        with np.errstate(all="ignore"):
            is_barred = np.isinf(density.log_priors(tried)) | (attempt > 7)
        tried = np.where(is_barred, density.points(np.column_stack(drawn)), tried)
        is_possible = np.isfinite(density(tried))
        points[waiting[is_possible]] = tried[is_possible]
    good = points[~np.isnan(points[:, 0])]
    if len(good) <= size:
        raise InputError(
            "No values were found that the priors, the bounds of the fit and the model all allow. "
            "Check that each prior has weight within its value's bounds, and in the right units."
        )
    return np.resize(good, points.shape)


def run(density: Density, points: Floats, draws: int, seed: int, bar: Any) -> tuple[Floats, int]:
    """The draws, of shape (ensemble, draw, coordinate); and the steps that were taken for each.

    `points` has the shape (ensemble, walker, coordinate). Each walker gives `draws` draws.
    """
    random, size = np.random.RandomState(np.random.MT19937(seed)), points.shape[-1]
    state = emcee.State(points.reshape(-1, size), random_state=random.get_state())
    fresh, success = WithinEnsembles([StudentProposal(own) for own in points]), 0.15

    def advance(steps: int, thinning: int = 1) -> Floats:
        """The paths, of shape (ensemble, walker, step, coordinate)."""
        nonlocal state
        sampler = _sampler(density, points.shape, fresh, success)
        kept, options = [], {"store": False, "skip_initial_state_check": True}
        for latest in sampler.sample(state, iterations=steps, thin_by=thinning, **options):
            state = latest
            kept.append(state.coords.reshape(points.shape).copy())
            if bar is not None:
                bar.update(thinning)
        return np.stack(kept, axis=2)

    for _ in range(_ROUNDS):
        paths = advance(warm_up(draws) // _ROUNDS)
        is_kept = _recall(state, len(points), random)
        success = float(np.mean(fresh.acceptance or success))
        visited = (own[kept].reshape(-1, size) for own, kept in zip(paths, is_kept))
        fresh = WithinEnsembles([StudentProposal(own) for own in visited])
    paths, thinning = advance(draws), 1
    while thinning < MOST_THINNING and not is_mixed(paths):
        if bar is not None:
            bar.total += draws * thinning
        paths = np.concatenate([paths, advance(draws, thinning)], axis=2)[:, :, 1::2]
        thinning *= 2
    return as_chains(paths), thinning


def _sampler(
    density: Density, shape: tuple[int, ...], fresh: WithinEnsembles, success: float
) -> Any:
    """With each move's share of the steps. The unit step of the last one leaps between modes."""
    ensembles, walkers, size = shape
    share, local = np.clip(3 * success, 0.1, 0.85), emcee.moves
    others = (local.DEMove(), 0.65), (local.StretchMove(), 0.25), (local.DEMove(gamma0=1.0), 0.1)
    moves = [(fresh, share)]
    moves += [(WithinEnsembles([move] * ensembles), (1 - share) * part) for move, part in others]
    sampler = emcee.EnsembleSampler(ensembles * walkers, size, density, moves=moves, vectorize=True)
    sampler.log_prob_fn = density  # emcee's own wrapper prints every point on Ctrl-C.
    return sampler


def warm_up(draws: int) -> int:
    """The steps before the first that is kept."""
    return _ROUNDS * max(50, draws // 10)


def _recall(state: Any, ensembles: int, random: np.random.RandomState) -> np.ndarray:
    """Put walkers whose density is negligible where others of their ensemble are.

    Returns which were left in place, by ensemble and walker.
    """
    coords, logs = state.coords, state.log_prob
    places = np.arange(len(logs)).reshape(ensembles, -1)
    least = np.quantile(logs[places], 0.9, axis=1, keepdims=True) - 12 - 1.5 * coords.shape[1]
    is_kept = logs[places] >= least
    for own, kept in zip(places, is_kept):
        lost = own[~kept]
        others = random.choice(own[kept], len(lost))
        coords[lost], logs[lost] = coords[others], logs[others]
    return is_kept
