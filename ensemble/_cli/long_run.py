"""`ensemble equilibria` and `ensemble regimes`."""

import functools
from typing import TYPE_CHECKING, Annotated, Any

import ensemble as en
from ensemble._cli import inputs, options, values
from ensemble._cli.messages import UsageError
from ensemble._cli.options import option
from ensemble._cli.outputs import Outputs

if TYPE_CHECKING:
    import pandas as pd


def equilibria(
    model: options.ModelName,
    set_: options.Set = None,
    vary: options.Vary = None,
    populations: options.Populations = None,
    interior: Annotated[
        bool, option("--interior", None, "Find just one, with every state present. Far quicker.")
    ] = False,
    conserve: options.Conserve = True,
    bounds: options.Bounds = None,
    effort: Annotated[
        float | None, option("--effort", "FACTOR", "Search from this many times more starts.")
    ] = None,
    backend: options.Backend = "auto",
    scheduler: options.Scheduler = None,
    out: options.StreamedOut = None,
    plot: options.Plot = None,
    state: options.State = None,
    as_json: options.Json = False,
    force: options.Force = False,
) -> object:
    """Find all equilibria, with eigenvalues and stability.

    --plot draws a phase portrait, or with two --vary a map of what is stable. Files and --json
    also hold the Jacobians, characteristic polynomials and Hurwitz determinants.

    \b
    Examples:
      ensemble equilibria fishery --set beta=0.9 --plot phase.pdf
      ensemble equilibria my_model.ode --populations --json
      ensemble equilibria fishery --vary beta=0:2:100 --vary epsilon=0:1:100 --plot stable.png
    """
    outputs, axes = Outputs(out, plot, as_json, force, streams=True), values.axes(vary)
    search = values.given(bounds=values.bounds(bounds), effort=effort)
    if interior and search:
        raise UsageError("--bounds and --effort steer the full search. Leave out --interior.")
    if plot and len(axes) not in ((1, 2) if interior else (0, 2)):
        raise UsageError(
            "--plot needs no --vary or two; with --interior, one or two. For the branches over "
            "one parameter, use `ensemble bifurcations`."
        )
    loaded = inputs.load(model, set_, populations, list(axes))
    loaded = inputs.steady(loaded, "equilibria", list(axes))
    names = inputs.drawn(state, list(loaded.states), list(loaded.states)[: 12 if interior else 3])
    if plot and not axes and len(names) not in (2, 3):
        raise UsageError("--plot draws a phase portrait here, which needs two or three states.")
    outputs.check_names(loaded)
    analysis: Any = en.interior_equilibrium if interior else en.equilibria
    run = functools.partial(
        analysis, loaded, inputs.space(axes), conserve=conserve, backend=backend, **search
    )
    result = outputs.sweep(run, scheduler)

    from ensemble._cli import answer
    from ensemble._cli.rows import Gridded

    def draw(figure: Any) -> None:
        from ensemble._cli import plots
        from ensemble._report.figures import portrait

        if interior:
            plots.over_grid(figure, result, axes, names)
        elif axes:
            en.plot.stability_map(result, ax=figure.add_subplot())
        else:
            portrait(figure, loaded, names, limits=_among(search.get("bounds", {}), names))

    def brief(frame: "pd.DataFrame") -> "pd.DataFrame":
        if not axes and not interior:
            return en.equilibrium_table(result).reset_index(names="", allow_duplicates=True)
        return answer.essentials(frame[[*axes, *loaded.states, "stable", "kind", "status"]])

    is_empty = not axes and not interior and not result["count"].values
    return answer.Answer(
        outputs,
        Gridded(result, list(axes)),
        [f"Equilibria of {loaded.name}", *answer.described(result, list(axes))],
        ["None was found."] if is_empty else [],
        most=21 if interior else 5,
        brief=brief,
        draw=draw,
        failure=answer.failure(result),
    )


def _among(by_name: dict[str, Any], names: list[str]) -> dict[str, Any]:
    return {name: by_name[name] for name in names if name in by_name}


def regimes(
    model: options.ModelName,
    set_: options.Set = None,
    vary: options.Vary = None,
    populations: options.Populations = None,
    forcing_period: options.ForcingPeriod = None,
    max_steps: options.MaxSteps = None,
    backend: options.Backend = "auto",
    scheduler: options.Scheduler = None,
    out: options.StreamedOut = None,
    plot: options.Plot = None,
    state: options.State = None,
    as_json: options.Json = False,
    force: options.Force = False,
) -> object:
    """Tell equilibrium from cycle, chaos and unbounded growth.

    With one --vary, --plot draws each state's long-run range. With two it draws the regime map,
    or the basins of attraction if both are start values.

    \b
    Examples:
      ensemble regimes hastings_powell
      ensemble regimes refuge --vary m=0:0.95:200 --vary k2=9:14:200 --plot map.png --out map.nc
    """
    outputs, axes = Outputs(out, plot, as_json, force, streams=True), values.axes(vary)
    if plot and len(axes) not in (1, 2):
        raise UsageError("--plot draws over one or two --vary, as in --vary m=0:0.95:200.")
    loaded = inputs.load(model, set_, populations, list(axes))
    names = inputs.drawn(state, list(loaded.states), list(loaded.states)[:8])
    outputs.check_names(loaded)
    period = inputs.forcing_period(loaded, forcing_period)
    settings = values.given(forcing_period=period, max_steps=max_steps, backend=backend)
    run = functools.partial(en.regimes, loaded, inputs.space(axes), **settings)
    result = outputs.sweep(run, scheduler)

    from ensemble._cli import answer
    from ensemble._cli.rows import Gridded

    def draw(figure: Any) -> None:
        from ensemble._report.figures import long_run_map

        if len(axes) == 1:
            ax = en.plot.regime_map(result, states=names, ax=figure.add_subplot())
            ax.set_xscale("log" if next(iter(axes.values())).is_log else "linear")
        else:
            long_run_map(figure.add_subplot(), loaded, result)

    ranges = [f"{name}_{end}" for name in loaded.states for end in ("min", "max")]
    shown = [*axes, "regime", *ranges, "period", "lyapunov", "status"]
    counts = ", ".join(f"{n:,} {regime}" for regime, n in answer.tally(result["regime"]).items())
    return answer.Answer(
        outputs,
        Gridded(result, list(axes)),
        [f"Regimes of {loaded.name}", *answer.described(result, list(axes))],
        [f"In all: {counts}."] if axes else [],
        brief=lambda frame: answer.essentials(frame[shown]),
        draw=draw,
        failure=answer.failure(result),
    )
