"""Sensitivity measures from a design's outputs, with bootstrap intervals.

Every measure is a function of the means of a few terms a row, so a resample is one weighted
mean, and all resamples together are one matrix product.
"""

from collections.abc import Callable

import numpy as np

from ensemble._core.types import Floats

Measures = dict[str, Floats]

#: With fewer complete rows than this, no estimate is given.
MIN_ROWS = 8
_RESAMPLES = 400
_ROWS_AT_ONCE = 4096


class Estimator:
    """Terms for each row of one output, and the measures that follow from their means."""

    def __init__(self, terms: Floats, measures: Callable[[Floats], Measures]) -> None:
        self.terms, self.measures = terms, measures


def sobol_terms(f: Floats, d: int) -> Estimator:
    """For outputs f of shape (rows, [A, B, each AB_j, and perhaps each BA_j]).

    First-order indices follow Saltelli et al. (2010), total ones Jansen (1999), and second-order
    ones Saltelli (2002). The mean is removed first, so that an offset changes nothing.
    """
    f = f - f[:, :2].mean()
    a, b, ab, ba = f[:, :1], f[:, 1:2], f[:, 2 : 2 + d], f[:, 2 + d :]
    j, k = np.triu_indices(d if ba.size else 0, 1)
    closed = (ba[:, j] * ab[:, k] + ba[:, k] * ab[:, j]) / 2 - a * b
    terms = np.hstack([(a + b) / 2, (a**2 + b**2) / 2, b * (ab - a), (ab - a) ** 2 / 2, closed])

    def measures(means: Floats) -> Measures:
        shares = means[:, 2:] / (means[:, 1:2] - means[:, :1] ** 2)
        first, total = shares[:, :d], shares[:, d : 2 * d]
        if not ba.size:
            return {"first": first, "total": total}
        second = np.full((len(means), d, d), np.nan)
        pairs = shares[:, 2 * d :] - first[:, j] - first[:, k]
        second[:, j, k] = second[:, k, j] = np.where(total[:, j] * total[:, k] == 0, 0.0, pairs)
        return {"first": first, "total": total, "second": second}

    return Estimator(terms, measures)


def morris_terms(effects: Floats) -> Estimator:
    """For elementary effects of shape (rows, parameters)."""
    rows, centre = len(effects), effects.mean(axis=0)

    def measures(means: Floats) -> Measures:
        mu_star, shift, square = np.split(means, 3, axis=1)
        sigma = np.sqrt(np.maximum(square - shift**2, 0) * rows / max(rows - 1, 1))
        return {"mu_star": mu_star, "mu": centre + shift, "sigma": sigma}

    return Estimator(
        np.hstack([np.abs(effects), effects - centre, (effects - centre) ** 2]), measures
    )


def with_intervals(
    estimators: list[Estimator], rows: list[np.ndarray], n: int, seed: int
) -> list[Measures]:
    """Each estimator's measures, with `_low` and `_high` bounds at 95%.

    `rows[i]` are the positions, among the design's n rows, of the terms of `estimators[i]`.
    """
    rng = np.random.default_rng(seed)
    sums = [np.zeros((_RESAMPLES, 1 + estimator.terms.shape[1])) for estimator in estimators]
    for start in range(0, n, _ROWS_AT_ONCE):
        # Weights of 0 or 2 have the mean and variance of resampling, and cost one random bit.
        bits = rng.integers(256, size=(_RESAMPLES, _ROWS_AT_ONCE // 8), dtype=np.uint8)
        weights = np.unpackbits(bits, axis=1).astype(np.float64)
        for total, estimator, used in zip(sums, estimators, rows):
            part = slice(*np.searchsorted(used, [start, start + _ROWS_AT_ONCE]))
            chosen = used[part] - start
            picked = weights if len(chosen) == _ROWS_AT_ONCE else weights[:, chosen]
            total += picked @ np.hstack([np.ones((len(chosen), 1)), estimator.terms[part]])
    results = []
    with np.errstate(all="ignore"):
        for total, estimator in zip(sums, estimators):
            result = {
                k: v[0] for k, v in estimator.measures(estimator.terms.mean(axis=0)[None]).items()
            }
            total = total[total[:, 0] > 1]
            for name, values in estimator.measures(total[:, 1:] / total[:, :1]).items():
                result[f"{name}_low"], result[f"{name}_high"] = np.quantile(
                    values, [0.025, 0.975], axis=0
                )
            results.append(result)
    return results


def _with_ties(y: Floats, rtol: float, error: float) -> Floats:
    """`y`, in which a crowd of values are equal if they differ by no more than noise.

    Members at a cap or a shared equilibrium would otherwise be ranked by the solver's error.
    """
    order, crowd = np.argsort(y), max(MIN_ROWS - 1, len(y) // 200)
    ordered = y[order]
    if len(y) <= crowd:
        return y
    noise = np.minimum(10 * rtol * np.abs(ordered), min(30 * error, 0.005 * np.ptp(y)))
    is_crowded = ordered[crowd:] - ordered[:-crowd] <= noise[crowd:]
    so_far = np.cumsum(np.pad(is_crowded, (crowd, crowd - 1)))
    is_joined = so_far[crowd:] > so_far[:-crowd]  # For each gap, whether a crowd spans it.
    starts = np.flatnonzero(np.append(True, ~is_joined))
    lengths = np.diff(starts, append=len(y))
    low, high = (np.repeat(ordered[x], lengths) for x in (starts, starts + lengths - 1))
    # A long chain of small gaps is a real, narrow spread.
    return np.where(high - low <= 10 * np.repeat(noise[starts], lengths), low, ordered)[
        np.argsort(order)
    ]


def rank_correlations(
    values: Floats, outputs: list[Floats], rows: list[np.ndarray], errors: Floats, rtol: float
) -> list[Measures]:
    """For each output at its rows of `values` (row, parameter). The bounds are by Fisher's z.

    `errors` are the outputs' typical ones, and `rtol` what a solve aims at.
    """
    from scipy import special, stats

    def ranked(x: Floats) -> Floats:
        ranks = stats.rankdata(x, axis=0)
        return ranks - ranks.mean(axis=0)

    whole, d, found = ranked(values), values.shape[1], []
    for output, used, error in zip(outputs, rows, errors):
        x = whole if len(used) == len(values) else ranked(values[used])
        y = ranked(_with_ties(output[:, 0], rtol, error))
        inverse = np.linalg.pinv(x.T @ x)
        slopes, dof = inverse @ (x.T @ y), len(used) - d - 1
        # What a parameter explains beyond the others, as a share of what they leave.
        own, left = slopes**2 / (np.diag(inverse) + 1e-300), float(np.sum((y - x @ slopes) ** 2))
        # If one parameter explains all, the others' shares are rounding over rounding.
        rounding = 1e-22 * float(y @ y)
        own, left = np.where(own > rounding, own, 0.0), max(left, rounding)
        with np.errstate(all="ignore"):
            r = np.sign(slopes) * np.sqrt(own / (own + left)) + (0 if dof > 1 else np.nan)
            # Ranks spread more than normal numbers do (Bonett and Wright, 2000).
            half = special.ndtri(0.975) * np.sqrt((1 + r**2 / 2) / (dof - 1))
            low, high = np.tanh(np.arctanh(r) + [-half, half])
            p = 2 * special.stdtr(dof, -np.sqrt(dof * own / left))
        found.append({"prcc": r, "prcc_low": low, "prcc_high": high, "p_value": p + 0 * r})
    return found
