"""R-hat and effective sample sizes, by ranks and on split chains.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Burkner (2021). A chain is a
whole ensemble of walkers, as these statistics need chains that are independent.
"""

import numpy as np
from scipy import fft, special, stats

from ensemble._core.types import Floats

#: The limits that those authors advise.
MOST_R_HAT, FEWEST_EFFECTIVE = 1.01, 400
#: emcee's manual asks that each walker run for so many autocorrelation times.
_EFFECTIVE_PER_WALKER = 50


def as_chains(paths: Floats) -> Floats:
    """From (ensemble, walker, step, value) to (chain, draw, value), with a chain an ensemble.

    The first halves of the walkers' paths are laid end to end, and then their second halves. So
    neighbouring draws show a walker's autocorrelation, and a split chain is split in time.
    """
    halves = np.array_split(paths, 2, axis=2)
    return np.hstack([half.reshape(len(paths), -1, paths.shape[-1]) for half in halves])


def fewest_effective(walkers: int, draws: int) -> float:
    """The effective size to ask of so many walkers in all, each of which keeps `draws`.

    Walkers that hardly move count for about one each, so a fixed number would not do.
    """
    return max(FEWEST_EFFECTIVE, walkers * min(_EFFECTIVE_PER_WALKER, draws / 4))


def _split(draws: Floats) -> Floats:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normalised(draws: Floats) -> Floats:
    ranks = stats.rankdata(draws).reshape(draws.shape)
    return special.ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))


def _variances(draws: Floats) -> tuple[float, float]:
    """Within the chains, and of all together."""
    within, length = draws.var(axis=1, ddof=1).mean(), draws.shape[1]
    return within, within * (length - 1) / length + draws.mean(axis=1).var(ddof=1)


def r_hat(draws: Floats) -> float:
    """Of one value's draws, (chain, draw). It is near 1 if the chains agree in place and spread."""
    halves = _split(draws)
    pairs = (_variances(_normalised(x)) for x in (halves, np.abs(halves - np.median(halves))))
    return max(float(np.sqrt(total / within)) if within else np.inf for within, total in pairs)


def effective_size(draws: Floats) -> float:
    """How many independent draws they are worth, in the bulk."""
    halves = _normalised(_split(draws))
    (within, total), length = _variances(halves), halves.shape[1]
    if not within:
        return 0.0
    power = np.abs(fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * length)) ** 2
    covariance = fft.irfft(power.mean(axis=0))[: length // 2 * 2] / length
    correlation = np.append(1.0, 1 - (within - covariance[1:]) / total)
    # Geyer's rule: sums of pairs are positive and fall, until noise takes over.
    pairs = np.minimum.accumulate(correlation.reshape(-1, 2).sum(axis=1))
    return float(halves.size / max(2 * pairs[pairs > 0].sum() - 1, 1 / np.log10(halves.size)))


def is_mixed(paths: Floats) -> bool:
    """Whether every value of (ensemble, walker, step, value) keeps within both limits."""
    ensembles, walkers, steps, _ = paths.shape
    values, fewest = (
        np.moveaxis(as_chains(paths), -1, 0),
        fewest_effective(ensembles * walkers, steps),
    )
    return all(r_hat(x) <= MOST_R_HAT and effective_size(x) >= fewest for x in values)
