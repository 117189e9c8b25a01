"""Global sensitivity: Sobol indices, Morris screening and partial rank correlations."""

import functools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ensemble._analyses.sensitivity import estimators
from ensemble._analyses.sensitivity.design import Mixtures
from ensemble._analyses.sensitivity.notes import notes_on
from ensemble._analyses.sensitivity.quantity import Quantity
from ensemble._backends.choice import BACKENDS, GENERAL, PREFERRED
from ensemble._core import checks
from ensemble._core.errors import EnsembleWarning
from ensemble._core.hints import joined, keyword
from ensemble._core.loop import Members
from ensemble._core.model import Model
from ensemble._core.spaces import parse_ranges, unit_design
from ensemble._core.types import Floats
from ensemble._runner.sweep import Store, sweep

#: An interval wider than this cannot rank parameters.
_WIDE = 0.2


def sobol(
    model: Model,
    ranges: Mapping[str, Any],
    *,
    t: Any = None,
    n: int = 4096,
    seed: int = 0,
    of: str | None = None,
    output: str | Sequence[str] | Callable | None = None,
    second_order: bool = False,
    conserve: bool = False,
    forcing_period: float | str | None = None,
    t0: float = 0.0,
    after: float | None = None,
    rtol: float = 1e-6,
    atol: float | None = None,
    solver: str = "auto",
    dt: float | None = None,
    max_steps: int | None = None,
    backend: str = "auto",
    store: Store = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The share of each output's variance that each parameter explains.

    `first` is the share due to a parameter alone; `total` adds all its interactions.

    Args:
        model: The equations, and the values of whatever `ranges` does not vary.
        ranges: For each parameter or start value, `(low, high)`, `(low, high, "log")` or a frozen
            SciPy distribution.
        t: The time, or times, at which the states are the outputs.
        n: Rows of the design. With d ranges it takes n (d + 2) solves. A power of two is best.
        seed: The same seed gives the same result.
        of: `"trajectory"` (the default if `t` is given), `"equilibrium"` (that of
            `interior_equilibrium`; the default otherwise) or `"regime"`.
        output: Names in that analysis's result, such as `"eigenvalue_real"` or `"prey_min"`; by
            default the states, or their means. A trajectory also has `simulate`'s summaries, and
            its events' counts and times. Or a JAX function `(u, p)` that returns a number or a dict
            of numbers, where `u` has all those names. With neither `t` nor `of`, nothing is
            solved, and `u` is the start.
        second_order: Whether to add `second`, the share of each pair. It takes n (2d + 2) solves.
        conserve: For an equilibrium, as for `equilibria`.
        forcing_period: For a regime, as for `regimes`.
        t0, after, rtol, atol, solver, dt: For a trajectory, as for `simulate`.
        max_steps: As for `simulate`, or for `regimes`.
        backend, store, client, progress: As for `simulate`. A store holds the outputs.

    Returns:
        A dataset with `first` and `total` along `output` and `parameter`, their 95% bounds
        (`first_low`, `first_high`, ...), and for each output its `average`, `variance`, whether it
        is `constant`, the number of `failed` solves, and the `rows` that had none. For an
        equilibrium it counts the solves that were `unstable`, and those that were `multistable`.

    Example:
        >>> import ensemble as en
        >>> ranges = {"beta": (0.2, 0.6), "mu": (0.1, 0.3)}
        >>> result = en.sobol(en.load_model("fishery"), ranges, t=50)
        >>> result.total.sel(output="q").values.round(2)
        array([0.99, 0.01])
    """
    options = {"atol": atol, "solver": solver, "dt": dt, "max_steps": max_steps, "after": after}
    options["forcing_period"] = forcing_period
    parsed = parse_ranges(ranges)
    task = Quantity("sobol", model, of, output, t, t0, rtol, backend, conserve, ranges, **options)
    d, n = len(parsed), checks.whole(n, "n", estimators.MIN_ROWS)
    unit, one = unit_design(2 * d, n, seed), np.eye(d, dtype=bool)
    from_b = np.vstack(
        [np.zeros(d, bool), np.ones(d, bool), one, *([~one] if second_order else [])]
    )
    design = Mixtures(parsed, unit[:, :d], unit[:, d:], from_b)
    solved = sweep(task, design, store, client, progress, warn=False)
    result, notes = _analyse(
        task, design, solved, _resampled(lambda f, _: estimators.sobol_terms(f, d), n, seed), seed
    )
    widths = [
        result[f"{name}_high"].values - result[f"{name}_low"].values for name in ("first", "total")
    ]
    widest = np.nan_to_num(widths).max()
    if widest > _WIDE:
        larger = 2 ** math.ceil(math.log2(n * (2 * min(widest, 2) / _WIDE) ** 2))
        notes.append(
            f"An interval is {widest:.2f} wide, too wide to rank by. Try "
            + keyword("n", larger)
            + "."
        )
    return _with_notes(result, notes)


def morris(
    model: Model,
    ranges: Mapping[str, Any],
    *,
    t: Any = None,
    n: int = 64,
    seed: int = 0,
    of: str | None = None,
    output: str | Sequence[str] | Callable | None = None,
    conserve: bool = False,
    forcing_period: float | str | None = None,
    t0: float = 0.0,
    after: float | None = None,
    rtol: float = 1e-6,
    atol: float | None = None,
    solver: str = "auto",
    dt: float | None = None,
    max_steps: int | None = None,
    backend: str = "auto",
    store: Store = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Screen parameters by their elementary effects, with n (d + 1) solves.

    From each of `n` points, each parameter in turn moves by half its range. An effect is the
    change in the output per whole range. The arguments are those of `sobol`.

    Returns:
        As `sobol`, with `mu_star` (the mean size of the effects, which ranks the parameters), `mu`
        (their mean) and `sigma` (their spread, a sign of interaction or curvature).

    Example:
        >>> import ensemble as en
        >>> result = en.morris(en.load_model("reserve"), {"beta0": (2, 4), "K": (30, 50)})
        >>> result.mu_star.sel(output="x").values.round(9)  # x = beta0 at the equilibrium
        array([2., 0.])
    """
    options = {"atol": atol, "solver": solver, "dt": dt, "max_steps": max_steps, "after": after}
    options["forcing_period"] = forcing_period
    parsed = parse_ranges(ranges)
    task = Quantity("morris", model, of, output, t, t0, rtol, backend, conserve, ranges, **options)
    a = unit_design(len(parsed), checks.whole(n, "n", estimators.MIN_ROWS), seed)
    moves = np.where(a < 0.5, 0.5, -0.5)
    design = Mixtures(parsed, a, a + moves, np.eye(len(parsed) + 1, len(parsed), -1, dtype=bool))
    solved = sweep(task, design, store, client, progress, warn=False)

    def terms(f: Floats, rows: np.ndarray) -> estimators.Estimator:
        return estimators.morris_terms((f[:, 1:] - f[:, :1]) / moves[rows])

    return _with_notes(*_analyse(task, design, solved, _resampled(terms, len(a), seed), seed))


def prcc(
    model: Model,
    ranges: Mapping[str, Any],
    *,
    t: Any = None,
    n: int = 4096,
    seed: int = 0,
    of: str | None = None,
    output: str | Sequence[str] | Callable | None = None,
    conserve: bool = False,
    forcing_period: float | str | None = None,
    t0: float = 0.0,
    after: float | None = None,
    rtol: float = 1e-6,
    atol: float | None = None,
    solver: str = "auto",
    dt: float | None = None,
    max_steps: int | None = None,
    backend: str = "auto",
    store: Store = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Partial rank correlation coefficients, with n solves.

    Each is the correlation between the ranks of an output and of one parameter, once the other
    parameters' are regressed out. It misses an effect that is not monotonic. The arguments are
    those of `sobol`, and the members those of `sample(ranges, n, seed)`.

    Returns:
        As `sobol`, with `prcc`, its 95% bounds `prcc_low` and `prcc_high`, and its `p_value`.

    Example:
        >>> import ensemble as en
        >>> ranges = {"beta": (0.2, 0.6), "mu": (0.1, 0.3)}
        >>> result = en.prcc(en.load_model("fishery"), ranges, t=50)
        >>> round(float(result.prcc.sel(output="q", parameter="beta")), 2)
        -1.0
    """
    options = {"atol": atol, "solver": solver, "dt": dt, "max_steps": max_steps, "after": after}
    options["forcing_period"] = forcing_period
    parsed = parse_ranges(ranges)
    task = Quantity("prcc", model, of, output, t, t0, rtol, backend, conserve, ranges, **options)
    unit = unit_design(len(parsed), checks.whole(n, "n", len(parsed) + estimators.MIN_ROWS), seed)
    design = Mixtures(parsed, unit, unit, np.zeros((1, len(parsed)), bool))
    solved = sweep(task, design, store, client, progress, warn=False)
    values = design._columns(0, design.size).T
    tolerance = task.settings.get("rtol", task.accuracy)
    measure = functools.partial(estimators.rank_correlations, values, rtol=tolerance)
    return _with_notes(*_analyse(task, design, solved, measure, seed))


def _resampled(terms: Callable, n: int, seed: int) -> Callable:
    return lambda outputs, rows, _: estimators.with_intervals(
        list(map(terms, outputs, rows)), rows, n, seed
    )


def _analyse(
    task: Quantity, design: Mixtures, solved: xr.Dataset, measure: Callable, seed: int
) -> tuple[xr.Dataset, list[str]]:
    """The labelled measures, and what the user should be told of them."""
    (n, width), shape = design.dims.values(), solved["value"].shape[2:]
    checks.fits_in_memory(
        4 * solved["value"].nbytes, "Analysing the outputs", "Lower " + keyword("n") + "."
    )
    outputs = list(np.moveaxis(solved["value"].values.reshape(n, width, -1), -1, 0))
    is_finite = [np.isfinite(f) for f in outputs]
    rows = [np.flatnonzero(finite.all(axis=1)) for finite in is_finite]
    # An output with too few rows is analysed as a constant would be, and its measures dropped.
    is_scarce = np.array([len(used) < estimators.MIN_ROWS for used in rows])
    kept = [
        np.zeros((2, width)) if scarce else f[used]
        for f, used, scarce in zip(outputs, rows, is_scarce)
    ]
    analysed = [np.arange(2) if scarce else used for used, scarce in zip(rows, is_scarce)]

    mean, variance = (np.array([fn(f) for f in kept]) for fn in (np.mean, np.var))
    varying = tuple(map(task.definition.index, design.names))
    probe = Members(task.definition.vector, varying, design._columns(0, min(n, 64) * width))
    # So few members belong on the CPU. Both kinds of fused kernel take the same steps.
    backend = PREFERRED if BACKENDS[solved.attrs["backend"]].is_fused else GENERAL
    noise = np.ravel(task.solver_error(probe, backend)) + task.accuracy * np.abs(mean)
    is_constant = ~is_scarce & (np.sqrt(variance) <= 4 * noise)
    measures = measure(kept, analysed, noise)

    dims, variables = tuple(task.coords), {}
    for name in measures[0]:
        values = np.stack([one[name] for one in measures])
        values[is_constant | is_scarce] = np.nan
        inner = ("parameter", "other")[: values.ndim - 1]
        variables[name] = (*dims, *inner), values.reshape(*shape, *values.shape[1:])
    summary = {
        "average": np.where(is_scarce, np.nan, mean),
        "variance": np.where(is_scarce, np.nan, variance),
        "constant": is_constant,
        "failed": np.array([finite.size - np.count_nonzero(finite) for finite in is_finite]),
        "rows": np.array([len(used) for used in rows]),
    }
    notes = []
    for flag, count, caution in task.cautions_in(solved):
        summary["unstable" if flag == "stable" else flag] = np.full(len(outputs), count)
        notes += [f"{count:,} of {design.size:,} members " + caution] if count else []
    variables |= {name: (dims, values.reshape(shape)) for name, values in summary.items()}
    labels = {**task.coords, "parameter": list(design.names)}
    if "second" in variables:
        labels["other"] = labels["parameter"]
    result = xr.Dataset(
        variables, labels, {**solved.attrs, "n": n, "seed": seed, "solves": design.size}
    )
    return result, notes + notes_on(result, solved["status"].values.ravel(), task.remedy)


def _with_notes(result: xr.Dataset, notes: list[str]) -> xr.Dataset:
    if notes:
        message = joined(" ", notes)
        result.attrs["notes"] = str(message)  # Files take only plain text.
        warnings.warn(f"{result.attrs['analysis']}: " + message, EnsembleWarning, stacklevel=3)
    return result
