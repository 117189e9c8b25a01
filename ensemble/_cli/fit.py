"""`ensemble fit`."""

import contextlib
from collections.abc import Sequence
from typing import Annotated, Any

import typer

import ensemble as en
from ensemble._cli import data as data_options
from ensemble._cli import inputs, options, priors, values
from ensemble._cli.messages import UsageError
from ensemble._cli.options import Many, option
from ensemble._cli.outputs import Outputs, connected

_TABLES = "estimates", "residuals", "curves", "draws"


def fit(
    model: options.ModelName,
    data: Annotated[
        list[str],
        typer.Argument(metavar="DATA...", help="CSV, text or .xlsx files, each an experiment."),
    ],
    free: Annotated[
        Many,
        option("--free", "NAMES", "What to estimate: r,K,x_0, or r=LOW:HIGH. Repeatable."),
    ] = None,
    separate: Annotated[
        Many, option("--separate", "NAMES", "Parameters that differ by experiment. Repeatable.")
    ] = None,
    set_: options.Set = None,
    column: Annotated[
        Many, option("--column", "STATE=COLUMN", "Match a column; STATE= for none. Repeatable.")
    ] = None,
    increments: Annotated[
        Many, option("--increments", "NAMES", "These series are counts per interval. Repeatable.")
    ] = None,
    forcing: Annotated[
        Many, option("--forcing", "PARAMETER=COLUMN", "It follows this column. Repeatable.")
    ] = None,
    forcing_kind: Annotated[
        str, option("--forcing-kind", "NAME", "linear, step or step_back.")
    ] = "linear",
    dose: Annotated[
        Many, option("--dose", "STATE=COLUMN", "These amounts are added to it. Repeatable.")
    ] = None,
    noise: Annotated[
        str, option("--noise", "NAME", "normal, lognormal, poisson or negative_binomial.")
    ] = "normal",
    variance: Annotated[
        str, option("--variance", "NAME", "shared, or each for one a series.")
    ] = "shared",
    offset: Annotated[float, option("--offset", "NUMBER", "Lognormal fits log(y + offset).")] = 0.0,
    weight: Annotated[
        Many, option("--weight", "STATE=NUMBER", "1/variance, or its column. Repeatable.")
    ] = None,
    error: Annotated[
        Many, option("--error", "STATE=COLUMN", "Standard errors, or one number. Repeatable.")
    ] = None,
    steady: Annotated[bool, option("--steady", None, "The rows are equilibria.")] = False,
    t0: Annotated[
        float | None, option("--t0", "TIME", "The time of the start; by default the data's first.")
    ] = None,
    starts: Annotated[
        int | None, option("--starts", "N", "Minimise from this many starts.")
    ] = None,
    seed: options.Seed = 0,
    profile: Annotated[
        bool, option("--profile", None, "Take intervals from the profile likelihood.")
    ] = False,
    posterior: Annotated[
        bool, option("--posterior", None, "Sample the posterior, and report that.")
    ] = False,
    prior: Annotated[
        Many, option("--prior", "NAME=FAMILY:A:B", f"One of {priors.USAGE}. Repeatable.")
    ] = None,
    draws: Annotated[int | None, option("--draws", "N", "How many each walker keeps.")] = None,
    pairs: Annotated[bool, option("--pairs", None, "--plot shows the draws in pairs.")] = False,
    populations: options.Populations = None,
    rtol: options.Rtol = 1e-8,
    atol: options.Atol = None,
    solver: Annotated[
        str, option("--solver", "NAME", "auto, tsit5, dopri8, rodas5p or kvaerno5.")
    ] = "auto",
    dt: Annotated[float | None, option("--dt", "NUMBER", "The longest step.")] = None,
    max_steps: options.MaxSteps = None,
    backend: options.Backend = "auto",
    scheduler: options.Scheduler = None,
    where: data_options.Where = None,
    by: data_options.By = None,
    sheet: data_options.Sheet = None,
    rows: data_options.Lines = None,
    names: data_options.Names = None,
    time: data_options.Time = None,
    own_times: data_options.OwnTimes = False,
    long: data_options.Long = None,
    wide: data_options.Wide = False,
    missing: data_options.Missing = None,
    text: data_options.Text = None,
    separator: data_options.Separator = None,
    decimal: data_options.Decimal = None,
    dayfirst: data_options.DayFirst = None,
    encoding: data_options.Encoding = None,
    table: Annotated[
        str, option("--table", "NAME", "estimates, residuals, (fitted) curves or draws.")
    ] = "estimates",
    out: options.Out = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
    force: options.Force = False,
) -> object:
    """Estimate parameters and start values from data.

    The layout of a file is worked out. Where it is open to doubt, the message names the option
    that settles it, so start with none of those marked "Data".

    \b
    Examples:
      ensemble fit lotka_volterra counts.csv --free alpha,beta,prey_0 --plot fit.png
      ensemble fit my_model.ode pond.xlsx --free r=0:5 --column x=Daphnia --where Tank=2
      ensemble fit sir.py cases.csv --free beta --increments cases --noise negative_binomial
      ensemble fit lotka_volterra counts.csv --free alpha --posterior --prior alpha=normal:1:0.5
    """
    outputs = Outputs(out, plot, as_json, force, sources=data)
    if table not in _TABLES:
        raise UsageError(f"--table {table}: choose from {', '.join(_TABLES)}.")
    reading = data_options.layout(where, rows, names, long, wide, separator) | values.given(
        sheet=sheet, missing=missing, text=text, decimal=decimal, encoding=encoding
    )
    reading |= {"time": False if steady else time, "own_times": own_times, "dayfirst": dayfirst}
    if steady and time is not None:
        raise UsageError("Equilibria have no time. Leave out --time or --steady.")
    columns = values.assignments(column, "--column", "prey=Hare")
    settings = values.given(
        columns={name: chosen or None for name, chosen in columns.items()} or None,
        weights=_sizes(weight, "--weight"),
        errors=_sizes(error, "--error"),
        forcing=values.assignments(forcing, "--forcing", "rain=Rain"),
        doses=values.assignments(dose, "--dose", "gut=Dose"),
        starts=starts,
        atol=atol,
        dt=dt,
        max_steps=max_steps,
    )
    settings |= {"noise": noise, "offset": offset, "steady": steady, "t0": t0, "seed": seed}
    settings |= {"variance": variance, "forcing_kind": forcing_kind, "rtol": rtol}
    chosen = priors.parsed(prior)
    is_sampled = posterior or bool(chosen) or pairs or draws is not None or table == "draws"
    if is_sampled and profile:
        raise UsageError("A posterior has its own intervals. Leave out --profile.")
    loaded = inputs.load(model, set_, populations)
    unknowns = _unknowns(free or (), loaded)
    settings |= {"separate": _names(separate, loaded), "increments": _names(increments, loaded)}
    experiments = data_options.experiments(data, reading, by, loaded)

    from ensemble._cli.fit_answer import FitView

    with connected(scheduler) as client:
        result = en.fit(
            loaded,
            experiments,
            free=unknowns,
            solver=solver,
            backend=backend,
            client=client,
            **settings,
        )
        view = FitView(result, table, outputs, fit.__annotations__)
        if not is_sampled:
            return view.of_estimates("profile" if profile else "wald", client)
        sampled = result.posterior(chosen, seed, client=client, **values.given(draws=draws))
        return view.of_posterior(sampled, pairs)


def _sizes(texts: Many, flag: str) -> dict[str, float | str]:
    """A number, or else a column's name, for each series."""
    found: dict[str, Any] = values.assignments(texts, flag, "prey=2")
    for name, text in found.items():
        with contextlib.suppress(ValueError):
            found[name] = float(text)
    return found


def _names(texts: Many, model: "en.Model") -> list[str]:
    """From a repeated option, each of which may list several."""
    from ensemble._core.model import definition_of

    definition = definition_of(model)
    known = *definition.names, *model.states, *definition.equations.outputs
    return [
        x.strip() for text in texts or () for x in ([text] if text in known else text.split(","))
    ]


def _unknowns(texts: Sequence[str], model: "en.Model") -> dict[str, Any]:
    """Each free name, with its bounds if it has any."""
    from ensemble._core.model import definition_of

    known = definition_of(model).names
    items = _names(list(texts), model)
    if not items:
        raise UsageError(f"Say what to estimate with --free, from: {','.join(known)}")
    found: dict[str, Any] = {}
    for item in items:
        name, equals, ends = (part.strip() for part in item.partition("="))
        if name in found:
            raise UsageError(f"--free gives {name!r} twice. Keep one.")
        if equals and ends.count(":") != 1:
            raise UsageError(
                f"--free {item}: bounds are LOW:HIGH, and either may be left out. "
                "Give a guess with --set."
            )
        bounds = [values.number(end, f"--free {item}") if end else None for end in ends.split(":")]
        found[name] = tuple(bounds) if equals else None
    return found
