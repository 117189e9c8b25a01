"""From a fit to its posterior: the checks, the run, and the verdict."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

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

#: The integration's tolerance is this share of the noise, and at most the second.
_ACCURACY, _LOOSEST = 1e-4, 1e-6
#: Optima within this of the best one's log-likelihood get chains of their own.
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
    chains = max(128, 8 * len(priors)) if chains is None else chains
    chains = checks.whole(chains, "chains", 2 * len(priors) + 4)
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
        first = sampler.first_points(
            density, *_optima(problem, best, found), chains, np.random.default_rng(seed)
        )
        points, thinning = sampler.run(density, first, draws, seed, bar)
    values = density.values(points)
    summary = _summary(values, list(priors))
    doubts = list(_doubts(density, values, summary))
    if doubts:
        warnings.warn(joined(" ", doubts), EnsembleWarning, stacklevel=3)
    notes = (*doubts, *_assumptions(priors))
    density = dataclasses.replace(density, problem=problem)
    return Posterior(fit, density, values, summary, thinning, notes)


def _optima(problem: Objective, best: Uncertainty, found: Multistart) -> tuple[Floats, Floats]:
    """The points that chains begin round, and a root of the covariance with which they spread."""
    ends, noise = found.ends, problem.noise
    is_rival = ends.is_converged & (
        ends.cost <= best.cost + 2 * _RIVAL * np.nan_to_num(best.variance)
    )
    centres = np.vstack([best.x, ends.x[is_rival & ~found.is_aliased]])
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


def _doubts(density: Density, values: Floats, summary: pd.DataFrame) -> Iterator[str]:
    is_poor = ~(summary["r_hat"] <= mixing.MOST_R_HAT) | (summary["ess"] < mixing.FEWEST_EFFECTIVE)
    if is_poor.any():
        yield (
            f"The chains have not mixed for {', '.join(summary.index[is_poor])}: R-hat is up to "
            f"{summary['r_hat'].max():.3f} (at most {mixing.MOST_R_HAT} is good), and the "
            f"effective sample size down to {summary['ess'].min():.0f} (at least "
            f"{mixing.FEWEST_EFFECTIVE}). Raise "
            + keyword("draws")
            + ", give firmer priors, or fix what is not identifiable."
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
