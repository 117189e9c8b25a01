"""`ensemble sensitivity`."""

import functools
from typing import Annotated, Any

import ensemble as en
from ensemble._cli import inputs, options, priors, values
from ensemble._cli.messages import UsageError
from ensemble._cli.options import Many, option
from ensemble._cli.outputs import Outputs

#: The columns that a person is shown, for each method.
_SHOWN = {
    "elasticities": ("value", "derivative", "elasticity"),
    "sobol": ("first", "first_low", "first_high", "total", "total_low", "total_high"),
    "morris": ("mu_star", "mu_star_low", "mu_star_high", "mu", "sigma"),
    "prcc": ("prcc", "prcc_low", "prcc_high", "p_value"),
}


def sensitivity(
    model: options.ModelName,
    set_: options.Set = None,
    vary: Annotated[
        Many, option("--vary", "NAME=LOW:HIGH", "An uncertain value; add :log for log-uniform.")
    ] = None,
    method: Annotated[
        str | None,
        option("--method", "NAME", "elasticities; with --vary, sobol (default), morris or prcc."),
    ] = None,
    t: Annotated[
        str | None, option("--t", "TIMES", "Take the states at these times, not at equilibrium.")
    ] = None,
    t0: options.Start = None,
    after: options.After = None,
    distribution: Annotated[
        Many, option("--distribution", "NAME=FAMILY:A:B", "A range, written as --prior of fit is.")
    ] = None,
    of: Annotated[
        str | None,
        option("--of", "NAME", "equilibrium, eigenvalue (elasticities) or regime (the others)."),
    ] = None,
    output: Annotated[
        Many, option("--output", "NAME", "A quantity, such as a state or x_min. Repeatable.")
    ] = None,
    n: Annotated[int | None, option("--n", "N", "Rows of the design.")] = None,
    seed: options.Seed = 0,
    populations: options.Populations = None,
    conserve: options.Conserve = True,
    forcing_period: options.ForcingPeriod = None,
    rtol: Annotated[
        float | None, option("--rtol", "NUMBER", "The relative error allowed in a step.")
    ] = None,
    atol: options.Atol = None,
    solver: options.Solver = "auto",
    dt: options.Step = None,
    max_steps: options.MaxSteps = None,
    backend: options.Backend = "auto",
    scheduler: options.Scheduler = None,
    out: options.Out = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
    force: options.Force = False,
) -> object:
    """Rank the parameters by their effect.

    Without --vary it gives the elasticities of the interior equilibrium. With --vary it shares
    out the variance of each state among the given ranges.

    \b
    Examples:
      ensemble sensitivity mangrove --plot elasticities.pdf
      ensemble sensitivity fishery --vary beta=0.2:0.6 --vary mu=0.1:0.3 --t 50
      ensemble sensitivity refuge --method prcc --vary m=0:0.5 --vary k2=9:14 --t 50 --output p_max
    """
    outputs, axes = Outputs(out, plot, as_json, force), values.axes(vary)
    ranges = priors.parsed(distribution, "--distribution")
    for name in ranges.keys() & axes.keys():
        raise UsageError(f"{name} has both --vary and --distribution. Keep one.")
    ranges |= {
        name: (*ends, "log" if axes[name].is_log else "uniform")
        for name, ends in values.ranges(axes).items()
    }
    method = method or ("sobol" if ranges else "elasticities")
    _check(method, axes, bool(ranges), n)
    if t is None and (t0 is not None or of == "trajectory"):
        raise UsageError("--t0 and --of trajectory need a time, as in --t 50.")
    if t is None and rtol is not None:
        raise UsageError("--rtol applies only to a trajectory. Leave it out, or give --t.")
    if t is not None and of not in (None, "trajectory"):
        raise UsageError(f"--of {of} has no time. Leave out --t or --of.")
    if forcing_period is not None and not ranges:
        raise UsageError("--forcing-period needs ranges, as in --vary r=0.5:1.")
    loaded = inputs.load(model, set_, populations, list(ranges))
    start = inputs.start_time(loaded, t0)
    times = None if t is None else inputs.times(loaded, t, start)
    if plot and not isinstance(times, float | None):
        raise UsageError("--plot draws one time. Give --t a single number.")
    settings: dict[str, Any] = {"t": times, "t0": start, "of": of, "backend": backend}
    settings["conserve"] = conserve
    settings |= values.given(
        rtol=rtol, atol=atol, solver=solver, dt=dt, max_steps=max_steps, after=after
    )

    from ensemble._cli import answer
    from ensemble._cli.rows import Gridded
    from ensemble._core.checks import choice

    if method == "elasticities" and t is not None and set(output or ()) - loaded.states.keys():
        result = outputs.sweep(
            functools.partial(en.elasticities, loaded, output=output, **settings), scheduler
        )
    elif method == "elasticities":
        loaded = loaded if t is not None else inputs.steady(loaded, method, list(loaded.params))
        known = ["eigenvalue_real", "eigenvalue_imag"] if of == "eigenvalue" else [*loaded.states]
        chosen = [choice(name, known, "output") for name in dict.fromkeys(output or known)]
        run = functools.partial(en.elasticities, loaded, **settings)
        result = outputs.sweep(run, scheduler).sel(output=chosen)
    else:
        period = inputs.forcing_period(loaded, forcing_period)
        settings |= values.given(output=output or None, n=n, seed=seed, forcing_period=period)
        run = functools.partial(getattr(en, method), loaded, ranges, **settings)
        result = outputs.sweep(run, scheduler)

    def draw(figure: Any) -> None:
        from ensemble._cli.plots import panels

        names = [str(name) for name in result["output"].values[:12]]
        for ax, name in zip(panels(figure, len(names)), names):
            (en.plot.sensitivity if ranges else en.plot.tornado)(result, name, ax=ax)

    dims = [dim for dim in ("output", "parameter", "time") if dim in result.dims]
    subject = f"t = {t}" if t else result.attrs["of"]
    is_blank = result[_SHOWN[method][0]].isnull().all()
    return answer.Answer(
        outputs,
        Gridded(result, dims),
        [f"{method.capitalize()} of {loaded.name}, for {subject}", *answer.described(result, [])],
        most=200,
        brief=lambda frame: frame[[*dims, *_SHOWN[method]]],
        draw=draw,
        failure="There is no result; the warning says why." if is_blank else "",
    )


def _check(method: str, axes: dict[str, values.Values], has_ranges: bool, n: int | None) -> None:
    if method not in _SHOWN:
        raise UsageError(f"--method {method}: choose from {', '.join(_SHOWN)}.")
    if method == "elasticities" and (has_ranges or n is not None):
        raise UsageError("--vary and --n belong to the other methods. For elasticities, use --set.")
    if method != "elasticities" and not has_ranges:
        raise UsageError(f"--method {method} needs ranges, as in --vary r=0.5:1.")
    if any(axis.count_given for axis in axes.values()):
        raise UsageError("Here --vary takes NAME=LOW:HIGH. Set the number of samples with --n.")
