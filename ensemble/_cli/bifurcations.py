"""`ensemble bifurcations`."""

import json
from typing import TYPE_CHECKING, Annotated, Any

import ensemble as en
from ensemble._cli import inputs, options, values
from ensemble._cli.messages import UsageError
from ensemble._cli.options import Many, option
from ensemble._cli.outputs import Outputs

if TYPE_CHECKING:
    import pandas as pd

#: The tables for one parameter and for two. The first is the default.
_TABLES = {
    1: ("points", "branches", "cycles", "cycle-points", "orbits", "gaps"),
    2: ("curves", "points"),
}
_OF_CYCLES = _TABLES[1][2:]
_MOST_LISTED = 12


def bifurcations(
    model: options.ModelName,
    set_: options.Set = None,
    vary: Annotated[
        Many, option("--vary", "NAME=LOW:HIGH", "The parameter. Give two for curves.")
    ] = None,
    populations: options.Populations = None,
    table: Annotated[
        str | None,
        option("--table", "NAME", "points, branches, cycles, cycle-points, orbits or gaps."),
    ] = None,
    cycles: Annotated[
        bool, option("--cycles/--no-cycles", None, "Whether --plot shows limit cycles.")
    ] = True,
    depth: Annotated[
        int | None, option("--depth", "N", "Switch onto doubled or invading cycles this often.")
    ] = None,
    cycle_curves: options.CycleCurves = False,
    forcing_period: options.ForcingPeriod = None,
    conserve: options.Conserve = True,
    bounds: options.Bounds = None,
    slices: Annotated[
        int | None, option("--slices", "N", "Look for branches at this many values.")
    ] = None,
    max_step: Annotated[
        float | None, option("--max-step", "SHARE", "The longest step, as a share of the range.")
    ] = None,
    out: options.Out = None,
    plot: options.Plot = None,
    state: options.State = None,
    as_json: options.Json = False,
    force: options.Force = False,
) -> object:
    """Locate the bifurcations of equilibria and cycles.

    \b
    Examples:
      ensemble bifurcations refuge --vary m=0:0.95 --plot diagram.pdf
      ensemble bifurcations refuge --vary m=0:0.95 --table branches --out branches.csv
      ensemble bifurcations cannibalism --vary xi=2:2.6 --table cycle-points
      ensemble bifurcations refuge --vary m=0:0.95 --vary k2=9:14 --plot curves.png
    """
    outputs, axes = Outputs(out, plot, as_json, force), values.axes(vary)
    if len(axes) not in _TABLES:
        raise UsageError("Give one parameter or two, as in --vary m=0:0.95.")
    ranges, tables = values.ranges(axes), _TABLES[len(axes)]
    if table not in (None, *tables):
        raise UsageError(f"--table {table}: with {len(axes)} --vary, use {', '.join(tables)}.")
    if len(axes) == 1 and cycle_curves:
        raise UsageError("--cycle-curves needs two --vary.")
    if len(axes) == 2 and (depth is not None or forcing_period is not None):
        raise UsageError("--depth and --forcing-period need just one --vary.")
    loaded = inputs.load(model, set_, populations, list(axes))
    loaded = inputs.steady(loaded, "bifurcations", list(axes))
    table = table or ("cycle-points" if forcing_period else tables[0])
    settings = values.given(bounds=values.bounds(bounds), slices=slices, max_step=max_step)
    settings |= values.given(
        depth=depth, forcing_period=inputs.forcing_period(loaded, forcing_period)
    )
    names = inputs.drawn(state, list(loaded.states), list(loaded.states)[:4])
    outputs.check_names(loaded)

    from ensemble._cli.answer import Answer, attributes, within
    from ensemble._cli.rows import Listed
    from ensemble._core.model import definition_of
    from ensemble._methods.roots.conservation import totals_if
    from ensemble._report import branch_tables

    found: Any
    if len(axes) == 1:
        found = en.bifurcations(loaded, *next(iter(ranges.items())), conserve=conserve, **settings)
    else:
        found = en.bifurcation_curves(
            loaded, ranges, conserve=conserve, cycles=cycle_curves, **settings
        )
    frame = branch_tables.table_of(found, table)
    footing = [] if len(frame) else [f"No {table} were found."]
    if len(axes) == 1 and table in ("points", "cycle-points"):
        footing += branch_tables.point_notes(frame)
    if len(axes) == 2 and table == "curves":
        footing += _listed(found.points, 2)
    elif len(axes) == 1 and (table in _OF_CYCLES or (plot and cycles)):
        if table != "cycle-points":
            footing += _listed(branch_tables.cycle_point_summary(found), 1, " of cycles")
        footing += branch_tables.cycle_notes(found)
    elif len(axes) == 1 and (found.points["kind"] == "hopf").any():
        footing.append("--table cycle-points lists the bifurcations of cycles.")

    def draw(figure: Any) -> None:
        from ensemble._cli.plots import panels
        from ensemble._report.figures import lift_legend

        shown = panels(figure, len(names) if len(axes) == 1 else 1)
        for i, (ax, name) in enumerate(zip(shown, names)):
            ax.set(**{f"{x}scale": "log" for x, axis in zip("xy", axes.values()) if axis.is_log})
            if len(axes) == 1:
                en.plot.bifurcation_diagram(found, name, ax=ax, cycles=cycles, legend=i == 0)
            else:
                en.plot.bifurcation_curves(found, ax=ax)
        lift_legend(shown[0], 4 if len(axes) == 1 else 2)

    def brief(rows: "pd.DataFrame") -> "pd.DataFrame":
        if table == "curves":
            return branch_tables.curve_summary(found)
        if table == "points" and len(axes) == 1:
            return branch_tables.point_summary(found)
        if table == "cycle-points":
            return branch_tables.cycle_point_summary(found)
        return rows.loc[:, ~rows.columns.str.match(r"(eigenvalue|multiplier)_(real|imag)_\d+$")]

    where = " and ".join(f"{name} in [{low:g}, {high:g}]" for name, (low, high) in ranges.items())
    attrs = attributes("bifurcations", loaded, list(axes))
    if totals := totals_if(conserve and not forcing_period, definition_of(loaded), ranges):
        attrs["conserved"] = str(totals)
    return Answer(
        outputs,
        Listed(frame, attrs | {"table": table, "ranges": json.dumps(ranges)}),
        [f"Bifurcations of {loaded.name} for {where}", *within(totals)],
        footing,
        most=21 if table in ("branches", "cycles", "orbits") else len(frame),
        brief=brief,
        draw=draw,
    )


def _listed(points: "pd.DataFrame", free: int, suffix: str = "") -> list[str]:
    """A line for each of the first points, whose columns begin with the kind and the parameters."""
    lines = []
    for kind, *place in points.iloc[:_MOST_LISTED, : 1 + free].values:
        where = ", ".join(f"{name} = {x:.8g}" for name, x in zip(points.columns[1:], place))
        lines.append(f"{kind}{suffix} at {where}")
    more, table = len(points) - len(lines), "points" if free == 2 else "cycle-points"
    return lines + [f"... and {more} more, in --table {table}."] * bool(more)
