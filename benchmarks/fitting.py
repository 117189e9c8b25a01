"""How fast and how reliable `fit` is, and whether its intervals are honest.

    python benchmarks/fitting.py [pelts.csv] [--parts cold guesses scipy coverage]

The file has the columns `hare` and `lynx`: the Hudson's Bay pelts of 1900-1920, which the project
does not redistribute. Without it, a simulated series of the same size stands in.
"""

import argparse
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import ensemble as en

MODEL = en.load_model("lotka_volterra")
TRUTH = {**MODEL.params, "prey_0": 30.0, "predator_0": 4.0}
NAMES, YEARS = list(TRUTH), np.arange(1900.0, 1921.0)
COLUMNS = {"prey": "hare", "predator": "lynx"}
#: SciPy has no limit on steps. Without one, a wild start can take minutes.
MAX_EVALUATIONS = 20_000


def orbit(values, times, rtol):
    """SciPy's solution, of shape (time, state); None if it fails."""
    alpha, beta, gamma, delta, *start = values
    budget = iter(range(MAX_EVALUATIONS))

    def rhs(_, y):
        next(budget)
        return y[0] * (alpha - beta * y[1]), y[1] * (delta * y[0] - gamma)

    try:
        run = solve_ivp(rhs, times[[0, -1]], start, "LSODA", times, rtol=rtol, atol=1e-10)
    except (StopIteration, ValueError):
        return None
    return run.y.T if run.success and np.isfinite(run.y).all() else None


def simulated(noise, seed):
    exact, rng = orbit(TRUTH.values(), YEARS, 1e-11), np.random.default_rng(seed)
    noisy = {
        "normal": rng.normal(exact, 3.0),
        "lognormal": rng.lognormal(np.log(exact), 0.2),
        "poisson": rng.poisson(exact),
    }
    return pd.DataFrame(noisy[noise], pd.Index(YEARS, name="time"), list(COLUMNS.values()))


def fit(data, noise="normal", around=TRUTH, seed=None):
    """From `around`, or with a seed from a guess within a factor of 5 of it."""
    factors = 5 ** np.random.default_rng(seed).uniform(-1, 1, len(NAMES))
    guess = around if seed is None else {n: around[n] * f for n, f in zip(NAMES, factors)}
    return en.fit(MODEL.with_values(guess), data, free=NAMES, columns=COLUMNS, noise=noise)


def timed(work, *args, **kwargs):
    began = time.perf_counter()
    return work(*args, **kwargs), time.perf_counter() - began


def cold(options, _):
    command = [sys.executable, __file__, *filter(None, [options.file]), "--parts", "once"]
    _, seconds = timed(subprocess.run, command, check=True)
    print(f"cold start, with imports and compilation: {seconds:.1f} s")


def once(_, data):
    fit(data, seed=0)


def guesses(_, data):
    for noise in "normal", "lognormal":
        best = fit(data, noise)
        runs = [timed(fit, data, noise, best.values, seed) for seed in range(20)]
        reached = sum(np.isclose(result.sse, best.sse, 1e-6, 0) for result, _ in runs)
        print(
            f"{noise}: sse {best.sse:.7g} from {reached} of 20 guesses within a factor of 5; "
            f"median {np.median([seconds for _, seconds in runs]):.2f} s"
        )


def scipy_sse(start, times, observed):
    """Where `least_squares` ends, in log coordinates and at the tolerance of `fit`."""

    def residuals(x):
        y = orbit(np.exp(x), times, 1e-8)
        return np.full(observed.size, 1e3 * observed.max()) if y is None else (y - observed).ravel()

    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        return 2 * least_squares(residuals, np.log(start), diff_step=1e-5, max_nfev=100).cost


def scipy(options, data):
    best = fit(data)
    observed = best.residuals.pivot(index="time", columns="series", values="observed")
    times, observed = observed.index.to_numpy(), observed[list(COLUMNS)].to_numpy()
    for seed in range(options.repeats):
        ours, seconds = timed(fit, data, "normal", best.values, seed)
        starts = ours.starts[NAMES].to_numpy()
        ends, theirs = timed(list, (scipy_sse(start, times, observed) for start in starts))
        reached = [np.isclose(sse, best.sse, 1e-4, 0).sum() for sse in (ours.starts.sse, ends)]
        print(
            f"guess {seed}, the same {len(starts)} starts: fit {seconds:.2f} s, {reached[0]} reach "
            f"the optimum; SciPy {theirs:.1f} s, {reached[1]} do; {theirs / seconds:.0f}x"
        )


def coverage(options, _):
    rows = {}
    for noise in "normal", "lognormal", "poisson":
        fits = [fit(simulated(noise, seed), noise) for seed in range(options.sets)]
        for method in "wald", "profile":
            intervals = np.array([list(one.intervals(method=method).values()) for one in fits])
            truth = list(TRUTH.values())
            is_covered = (intervals[..., 0] <= truth) & (truth <= intervals[..., 1])
            rows[f"{noise}, {method}"] = 100 * is_covered.mean(axis=0)
    print(f"percent of {options.sets} simulated data sets whose 95% interval holds the truth:")
    print(pd.DataFrame(rows, NAMES).T.round(1).to_string())


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cold, guesses, scipy, coverage, once)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", nargs="?")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts)[:-1])
    parser.add_argument("--repeats", type=int, default=3, help="guesses to give SciPy")
    parser.add_argument("--sets", type=int, default=200, help="data sets for the coverage")
    options = parser.parse_args()
    series = en.read_series(options.file) if options.file else simulated("lognormal", 0)
    if options.parts != ["once"]:
        print(f"data: {options.file or 'simulated'}")
    for name in options.parts:
        parts[name](options, series)
