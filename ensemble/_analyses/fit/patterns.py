"""Patterns in the data and the residuals which show that the noise is not as it was taken to be."""

import re
from collections.abc import Iterator

import numpy as np
from scipy import special

from ensemble._analyses.fit.data import Experiment, series_names
from ensemble._analyses.fit.problem import Objective
from ensemble._analyses.fit.uncertainty import Uncertainty
from ensemble._core.hints import keyword
from ensemble._core.types import Floats

_CUMULATIVE = re.compile(r"(^|[\W_])(cum|kum)|[ck]umul", re.IGNORECASE)
#: A series that never falls is a running total, if independent errors would give so many falls.
_FALLS = 4.0


def _runs(problem: Objective) -> Iterator[tuple[str, Experiment, np.ndarray]]:
    """Each series of each experiment, with the places of its observations in order of time."""
    first = 0
    for one in problem.experiments:
        for i in np.unique(one.series):
            own = np.flatnonzero(one.series == i)
            yield (
                series_names(one.model)[i],
                one,
                first + own[np.argsort(one.point[own], kind="stable")],
            )
        first += len(one.series)


def running_totals(problem: Objective, best: Uncertainty) -> Iterator[tuple[bool, str]]:
    """The series that look cumulative, each with whether that is sure enough for a warning."""
    noise, sure = problem.noise, dict[tuple[str, bool], bool]()
    counts = np.concatenate([one.began >= 0 for one in problem.experiments])
    for name, _, places in _runs(problem):
        y, fitted = noise.observed[places], best.mean[places]
        steps = np.diff(y)
        # A running total is sometimes corrected downwards, by a little.
        is_rising = np.sum(steps < 0) <= 0.06 * len(y) and steps.min(initial=0) >= -0.01 * np.ptp(y)
        if len(y) < 5 or not is_rising or y[-1] <= y[0]:
            continue
        spread = np.sqrt(best.variance) / (noise.misfit(best.mean).slope + 0 * best.mean)[places]
        falls = special.ndtr(-np.diff(fitted) / np.hypot(spread[1:], spread[:-1])).sum()
        residuals, excess = (y - fitted) / spread, falls - 3 * np.sum(steps < 0)
        is_sure = bool(_CUMULATIVE.search(name) or excess > _FALLS)
        is_carried = residuals[1:] @ residuals[:-1] > 0.25 * residuals @ residuals
        is_increment = bool(counts[places].any())
        is_counted = (y == y.round()).all() and steps.min() >= 0 and not is_increment
        if is_sure or is_carried or is_counted:
            sure[name, is_increment] = sure.get((name, is_increment), False) or is_sure
    for (name, is_increment), is_sure in sure.items():
        advice = (
            "it was mistaken for the counts in each interval. Give its differences instead."
            if is_increment
            else "each error is carried into all later values, and the intervals are far too "
            "narrow. Give the counts for each interval instead, and pass "
            + keyword("increments", [name])
            + "."
        )
        yield is_sure, f"{name} hardly ever falls. If it is a cumulative count, " + advice


def overdispersion(problem: Objective, best: Uncertainty) -> Iterator[str]:
    """Where the spread is not fitted, whether the data keep to it."""
    noise, dof = problem.noise, len(problem.noise.observed) - best.rank
    if noise.names or not dof:
        return
    # Pearson's statistic is inflated by one rare count, and the deviance by many small ones.
    statistic = min(np.sum(noise.misfit(best.mean).residual ** 2), best.cost)
    if statistic > 1.5 * dof and special.chdtrc(dof, statistic) < 1e-3:
        what, told, fix = "data", "their standard errors say", keyword("variance", "each")
        if noise.is_count:
            what, told, fix = "counts", "Poisson noise would", keyword("noise", "negative_binomial")
        yield (
            f"The {what} vary {statistic / dof:.3g} times as much as {told}, so the errors are "
            f"about {np.sqrt(statistic / dof):.2g} times too small. Use "
            + fix
            + ", or a better model."
        )


def autocorrelation(problem: Objective, best: Uncertainty) -> Iterator[str]:
    """Whether residuals come in runs."""
    residuals: Floats = problem.noise.misfit(best.mean).residual
    names = {}
    for name, _, places in _runs(problem):
        r = residuals[places]
        if r[1:] @ r[:-1] > max(0.4, 2.5 / np.sqrt(len(r))) * (r @ r):
            names[name] = True
    if names:
        yield (
            f"Successive residuals of {', '.join(names)} are correlated: the model misses part of "
            "the pattern, and the errors are too small."
        )
