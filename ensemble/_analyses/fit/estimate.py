"""The entry point: checks, the search, and the verdict."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from ensemble._analyses.fit import curvature, diagnosis
from ensemble._analyses.fit.noise_choice import check_starts, read_noise
from ensemble._analyses.fit.problem import Objective, Predictor, Stage
from ensemble._analyses.fit.reading import read_experiments
from ensemble._analyses.fit.result import Fit
from ensemble._analyses.fit.roles import names_in, read_roles
from ensemble._analyses.fit.search import search
from ensemble._analyses.fit.steady import Equilibria
from ensemble._analyses.fit.trajectories import Trajectories
from ensemble._analyses.fit.uncertainty import assess
from ensemble._analyses.fit.unknowns import read_unknowns
from ensemble._backends.choice import check_backend
from ensemble._core import checks
from ensemble._core.errors import EnsembleWarning, InputError
from ensemble._core.hints import joined, keyword
from ensemble._core.model import Model, definition_of
from ensemble._methods.integration.plan import plan

#: Equilibria are found to rounding error, whatever `rtol` is.
_ROOT_RTOL = 1e-11


def fit(
    model: Model,
    data: Any,
    *,
    free: Iterable[str] | Mapping[str, tuple[float | None, float | None] | None],
    separate: Iterable[str] | None = None,
    columns: Mapping[str, Any] | None = None,
    increments: Iterable[str] | None = None,
    forcing: Mapping[str, Any] | None = None,
    forcing_kind: str = "linear",
    doses: Mapping[str, Any] | None = None,
    noise: str = "normal",
    variance: str = "shared",
    offset: float = 0.0,
    weights: Mapping[str, float | str] | None = None,
    errors: Mapping[str, float | str] | None = None,
    steady: bool = False,
    t0: float | None = None,
    starts: int = 48,
    seed: int = 0,
    rtol: float = 1e-8,
    atol: float | None = None,
    solver: str = "auto",
    dt: float | None = None,
    max_steps: int | None = None,
    backend: str = "auto",
    client: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Estimate parameters and start values by maximum likelihood, from many starts at once.

    Args:
        model: The equations. Its values are the guesses for what is free, and fix the rest.
        data: A DataFrame indexed by time, as `read_series` gives, or with a column `time`. NaN is
            a gap, and repeated times are replicates. For experiments that share parameters, a
            list or dict of DataFrames, or of pairs (DataFrame, dict of known values).
        free: The names to estimate: parameters, and `<state>_0`, of which each experiment has its
            own. A dict gives each name bounds `(low, high)`, either of which may be None. Without
            bounds, a value whose guess is positive stays positive.
        separate: Parameters of which each experiment has its own value, named as in `r[label]`.
        columns: The column for a state or output, or None to leave it out. The rest are matched
            by name, regardless of case, spaces and a unit in brackets.
        increments: States or outputs whose columns hold the increase since the previous time, as
            weekly cases do of a running total.
        forcing: For a parameter, the column that it follows in time. A known value may also be
            an `en.forcing`.
        forcing_kind: `"linear"` or `"step"`, as the `kind` of `en.forcing`; or `"step_back"` if a
            value holds since the row before, as the effort behind a catch does.
        doses: For a state, the column of amounts that are added to it.
        noise: `"normal"`, `"lognormal"`, `"poisson"` or `"negative_binomial"`.
        variance: `"shared"`, or `"each"` for a `sigma[<name>]`, or `dispersion[<name>]`, a series.
        offset: Lognormal noise is normal in log(y + offset), which admits zeros.
        weights: For a series, a number or column: 1/variance, up to a common factor.
        errors: For a series, a number or column of standard errors, in the data's units.
        steady: Whether the rows are equilibria. Columns named as parameters give their settings.
        t0: The time of the start values; by default each experiment's first.
        starts: How many starts to minimise from. The first is the model's own values.
        seed: For the others.
        rtol, atol, solver, dt, max_steps, backend: As for `simulate`, without `"rk4"`. The early
            search uses a looser `rtol`. Equilibria take no `atol`, `dt` or `max_steps`.
        client, progress: As for `simulate`. A cluster pays only if one solve is slow.

    Returns:
        A `Fit`, with `values` and `stderr` by name, `sse`, `aic`, `correlation`, `converged`,
        `unidentifiable`, `num_best`, `notes`, the fitted `model`, `intervals()` and `posterior()`.
        There is an `EnsembleWarning` if the estimates or their errors are in doubt.

    Example:
        >>> import pandas as pd, ensemble as en
        >>> decay = en.Model(lambda t, u, p: -p.k * u.x, {"x": 1.0}, {"k": 1.0})
        >>> data = pd.DataFrame({"time": [0, 1, 2, 3], "x": [80.5, 39.4, 20.3, 9.9]})
        >>> result = en.fit(decay, data, free=["k", "x_0"])
        >>> round(result.values["k"], 2), round(result.stderr["k"], 3)
        (0.7, 0.009)
    """
    equations = definition_of(model).equations
    starts, seed = checks.whole(starts, "starts"), checks.whole(seed, "seed", 0)
    t0, requested = None if t0 is None else checks.number(t0, "t0"), check_backend(backend)
    limits = {"atol": atol, "dt": dt, "max_steps": max_steps}
    options: dict[str, Any] = {name: x for name, x in limits.items() if x is not None}
    if steady and options:
        raise InputError(
            keyword(next(iter(options))) + " does not apply to a fit to equilibria. Leave it out."
        )
    unit_plan = plan(equations, 0.0, 1.0, solver=solver, rtol=rtol)
    if unit_plan.solver == "rk4":
        raise InputError(
            "fit needs error control, which "
            + keyword("solver", "rk4")
            + " lacks. Use "
            + keyword("solver", "auto")
            + "."
        )
    given = {"weights": weights, "errors": errors, "forcing": forcing, "doses": doses}
    roles = read_roles(model, bool(steady), increments, forcing_kind, columns=columns, **given)
    experiments = read_experiments(model, data, roles, t0, bool(steady))
    unknowns = read_unknowns(model, free, names_in(separate, "separate"), experiments)
    measure = read_noise(noise, offset, variance, roles, experiments)
    if len(measure.observed) < len(unknowns):
        raise InputError(
            f"{len(measure.observed)} observation(s) cannot determine {len(unknowns)} free values. "
            "Free fewer, or add data."
        )
    predictor: Predictor
    if not steady:
        check_starts(measure, experiments, unknowns)
        slots = unknowns.of_member(0, unknowns.guess)[0]
        options |= {"solver": solver, "rtol": rtol}
        predictor, accuracy = Trajectories(experiments, slots, options, requested), unit_plan.rtol
    elif t0 is not None or unknowns.slot.max() >= len(model.params):
        raise InputError("Equilibria do not depend on t0 or start values. Free only parameters.")
    else:
        predictor, accuracy = Equilibria(experiments, requested), _ROOT_RTOL
    problem = Objective(experiments, unknowns, measure, predictor, Stage(accuracy))
    with problem.staffed(client, progress, "fit") as working:
        found = search(working, starts, seed, bool(steady))
        best = assess(working, found.ends.x[found.winner])
        best, walked = curvature.checked(working.at(budget=found.budget), best)
    doubts, remarks = diagnosis.cautions(problem, found, best, t0)
    if doubts:
        warnings.warn(joined(" ", doubts), EnsembleWarning, stacklevel=2)
    notes = *doubts, *remarks
    return Fit(problem, found, best, notes, {(j, curvature.LEVEL): x for j, x in walked.items()})
