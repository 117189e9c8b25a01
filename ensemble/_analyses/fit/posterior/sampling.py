"""From a fit to its posterior: the checks, the run, and the verdict."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ensemble._analyses.fit.curvature import is_apart
from ensemble._analyses.fit.posterior import chains as sampler
from ensemble._analyses.fit.posterior import mixing
from ensemble._analyses.fit.posterior.density import Density
from ensemble._analyses.fit.posterior.priors import Prior, read_priors
from ensemble._analyses.fit.posterior.result import Posterior
from ensemble._analyses.fit.problem import Objective
from ensemble._analyses.fit.search import Multistart
from ensemble._analyses.fit.uncertainty import Uncertainty
from ensemble._core import checks
from ensemble._core.errors import EnsembleWarning
from ensemble._core.hints import joined, keyword
from ensemble._core.types import Floats
from ensemble._runner.progress import progress_bar

#: The default number of walkers, in all ensembles together.
_WALKERS = 128
#: The integration's tolerance is this share of the noise, and at most the second.
_ACCURACY, _LOOSEST = 1e-4, 1e-6
#: Optima within this of the best one's log-likelihood get walkers of their own.
_RIVAL = 6.0
#: A prior with less than this share beyond the posterior's median conflicts with the data.
_TAIL = 1e-3


def sample(
    fit: Any,
    problem: Objective,
    best: Uncertainty,
    found: Multistart,
    given: Any,
    chains: Any,
    draws: Any,
    seed: Any,
    client: Any,
    progress: bool | None,
) -> Posterior:
    """The work of `Fit.posterior`."""
    priors = read_priors(given, problem, best)
    fewest = 2 * len(priors) + 4
    chains = _WALKERS if chains is None else checks.whole(chains, "chains", fewest)
    walkers = max(fewest, 2 * math.ceil(chains / (2 * sampler.ENSEMBLES)))  # In each ensemble.
    chains = sampler.ENSEMBLES * walkers
    draws, seed = checks.whole(draws, "draws", 20), checks.whole(seed, "seed", 0)
    checks.fits_in_memory(
        40 * chains * draws * len(priors), "The posterior", "Lower " + keyword("draws") + "."
    )
    rtol = np.nan_to_num(_ACCURACY * np.sqrt(best.variance) / (problem.noise.size() + 1e-290))
    rtol = max(problem.stage.rtol, min(float(rtol), _LOOSEST))
    problem = problem.at(rtol=rtol, budget=found.budget, has_slopes=False)
    with contextlib.ExitStack() as stack:
        density = Density(stack.enter_context(problem.staffed(client, False)), priors)
        bar = progress_bar(
            stack, progress, "posterior", " steps", total=sampler.warm_up(draws) + draws
        )
        centres, root = _optima(problem, best, found, walkers)
        first = sampler.first_points(density, centres, root, np.random.default_rng(seed))
        first = first.reshape(sampler.ENSEMBLES, walkers, -1)
        points, thinning = sampler.run(density, first, draws, seed, bar)
    values = density.values(points)
    summary = _summary(values, list(priors))
    doubts = list(_doubts(density, values, summary, mixing.fewest_effective(chains, draws)))
    if doubts:
        warnings.warn(joined(" ", doubts), EnsembleWarning, stacklevel=3)
    notes = (*doubts, *_assumptions(priors))
    density = dataclasses.replace(density, problem=problem)
    return Posterior(fit, density, values, summary, thinning, notes)


def _centres(best: Uncertainty, found: Multistart, walkers: int) -> Floats:
    """The optimum that each walker begins round, ensemble by ensemble.

    Every ensemble has walkers at each optimum, but half of them at one that it favours. So the
    ensembles come to agree only if walkers pass between the optima.
    """
    ends = found.ends
    is_rival = ends.is_converged & (
        ends.cost <= best.cost + 2 * _RIVAL * np.nan_to_num(best.variance)
    )
    optima, distinct = np.vstack([best.x, ends.x[is_rival & ~found.is_aliased]]), [best]
    for x in optima:
        if all(is_apart(x, other).any() for other in distinct):
            distinct.append(dataclasses.replace(best, x=x))
    shape = walkers // 2, len(best.x)
    shared = np.resize(np.vstack([*(other.x for other in distinct), optima]), shape)
    favoured = (distinct[i % len(distinct)].x for i in range(sampler.ENSEMBLES))
    return np.vstack([part for x in favoured for part in (shared, np.broadcast_to(x, shape))])


def _optima(
    problem: Objective, best: Uncertainty, found: Multistart, walkers: int
) -> tuple[Floats, Floats]:
    """The points that walkers begin round, and a root of the covariance with which they spread."""
    centres, noise = _centres(best, found, walkers), problem.noise
    own = np.log(noise.values(best.mean) + 1e-300) if noise.names else np.zeros(0)
    centres = np.hstack([centres, np.tile(own, (len(centres), 1))])
    root, reach = np.nan_to_num(best.root), problem.unknowns.reach(best.x) / 4
    root = root / np.maximum(1, np.linalg.norm(root, axis=1) / reach)[:, None]
    # Every direction needs some spread, those that the data leave open included.
    jitter = np.where(best.is_open, 1e-2, 0.1 * np.linalg.norm(root, axis=1) + 1e-12)
    root = np.vstack([root, np.zeros((len(own), root.shape[1]))])
    return centres, np.hstack([root, np.diag(np.append(jitter, 0.2 + 0 * own))])


def _summary(values: Floats, names: list[str]) -> pd.DataFrame:
    rows = [
        [
            x.mean(),
            x.std(ddof=1),
            *np.quantile(x, [0.025, 0.5, 0.975]),
            mixing.r_hat(x),
            mixing.effective_size(x),
        ]
        for x in np.moveaxis(values, -1, 0)
    ]
    columns = ["mean", "sd", "low", "median", "high", "r_hat", "ess"]
    return pd.DataFrame(rows, pd.Index(names, name="name"), columns)


def _doubts(
    density: Density, values: Floats, summary: pd.DataFrame, fewest: float
) -> Iterator[str]:
    is_poor = ~(summary["r_hat"] <= mixing.MOST_R_HAT) | (summary["ess"] < fewest)
    if is_poor.any():
        yield (
            f"The chains have not mixed for {', '.join(summary.index[is_poor])}: R-hat is up to "
            f"{summary['r_hat'].max():.3f} (at most {mixing.MOST_R_HAT} is good), and the "
            f"effective sample size down to {summary['ess'].min():.0f} (at least "
            f"{fewest:.0f}). Raise "
            + keyword("draws")
            + ", give firmer priors, fix what is not identifiable, or choose one optimum by bounds."
        )
    unknowns, edged = density.problem.unknowns, []
    bounds = np.full((len(summary), 2), np.nan)
    bounds[: len(unknowns)] = np.column_stack([unknowns.low, unknowns.high])
    for (name, prior), x, own in zip(density.priors.items(), np.moveaxis(values, -1, 0), bounds):
        if prior.assumed:
            shares, ends = prior.distribution.cdf(x), np.array(prior.distribution.support())
            is_near = np.array([np.mean(shares < 0.05), np.mean(shares > 0.95)]) > 0.01
            edged += [name] * bool(
                (is_near & np.isfinite(ends) & (ends != 0) & ~np.isclose(ends, own, 1e-9, 0)).any()
            )
    if edged:
        yield (
            f"The draws of {', '.join(edged)} reach the end of the prior that was assumed, so they "
            "depend on it. Give " + keyword("priors") + " of your own."
        )
    for name, median in summary["median"].items():
        share = density.priors[name].distribution.cdf(median)
        if not density.priors[name].assumed and min(share, 1 - share) < _TAIL:
            yield (
                f"The data pull {name} to {median:.4g}, far into the tail of its prior, so the "
                "posterior is a compromise that neither supports. Check the prior and its units."
            )
    if density.failed > 0.02 * density.tried:
        yield (
            f"The model failed at {density.failed / density.tried:.0%} of the values that were "
            "tried, which were taken to be impossible."
        )


def _assumptions(priors: dict[str, Prior]) -> Iterator[str]:
    if assumed := [f"{name} {prior.assumed}" for name, prior in priors.items() if prior.assumed]:
        yield f"These priors were assumed: {'; '.join(assumed)}."
