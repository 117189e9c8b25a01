"""The roles that the caller gives to columns: weights, standard errors, forcing and doses."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ensemble._analyses.fit import columns as named
from ensemble._analyses.fit.data import series_names
from ensemble._core import checks
from ensemble._core.driving import driven
from ensemble._core.errors import InputError
from ensemble._core.forcing import Forcing, forcing
from ensemble._core.hints import keyword
from ensemble._core.model import Model
from ensemble._core.types import Floats


class Roles(NamedTuple):
    """The arguments of `fit` that say what the data are, by the model's names."""

    columns: Mapping[str, Any]
    weights: Mapping[str, Any]
    errors: Mapping[str, Any]
    forcing: Mapping[str, Any]
    doses: Mapping[str, Any]
    increments: tuple[str, ...]
    forcing_kind: str

    def taken(self, table: pd.DataFrame) -> list[Hashable]:
        """The table's columns that have one of these roles."""
        wanted = [x for x in (*self.weights.values(), *self.errors.values()) if isinstance(x, str)]
        wanted += [*self.forcing.values(), *self.doses.values()]
        loose = {named.folded(x) for x in wanted if x not in list(table.columns)}
        return [x for x in table.columns if x in wanted or named.folded(x) in loose]


def read_roles(model: Model, is_steady: bool, increments: Any, kind: str, **given: Any) -> Roles:
    """Check them against the model."""
    series = series_names(model)
    allowed = dict.fromkeys(("weights", "errors"), (series, "state"))
    allowed["columns"] = (*series, *(model.params if is_steady else ())), "state"
    allowed |= {
        "forcing": (tuple(model.params), "parameter"),
        "doses": (tuple(model.states), "state"),
    }
    for role, (names, what) in allowed.items():
        if not isinstance(given[role], Mapping | None):
            raise InputError(f"{role} must be a dict by {what}, but got {given[role]!r}.")
        given[role] = dict(given[role] or {})
        for name in (name for name in given[role] if name not in names):
            message = checks.unknown_name(name, names, what)
            raise InputError(message + f" The keys of {role} are the model's names.")
    counted = tuple(checks.choice(x, series, "state") for x in names_in(increments, "increments"))
    for role, value in {
        "increments": counted,
        "forcing": given["forcing"],
        "doses": given["doses"],
    }.items():
        if is_steady and value:
            raise InputError(
                keyword(role) + " does not apply to a fit to equilibria. Leave it out."
            )
    for role in "weights", "errors":
        for name, size in given[role].items():
            if not isinstance(size, str):
                checks.positive(size, f"The {role[:-1]} of {name}")
    for name in given["weights"].keys() & given["errors"].keys():
        raise InputError(f"{name} has both weights and standard errors. Keep one of them.")
    kind = checks.choice(kind, ("linear", "step", "step_back"), "forcing_kind")
    return Roles(increments=counted, forcing_kind=kind, **given)


def names_in(given: Any, what: str) -> list[str]:
    """One name, or several."""
    names = [given] if isinstance(given, str) else () if given is None else given
    if not isinstance(names, Iterable) or isinstance(names, Mapping):
        raise InputError(f"{what} must be a list of names, but got {given!r}.")
    return list(names)


def sizes(table: pd.DataFrame, given: Any, is_seen: np.ndarray, what: str) -> Floats:
    """A weight or standard error for each row, from a number or from a column's name."""
    if not isinstance(given, str):
        return np.full(len(table), float(given))
    column = named.chosen_column(table, what, given)
    values = named.numbers(table[column], f"The column {column!r}")
    may_vanish = "weight" in what
    for i in np.flatnonzero(is_seen & ~((values > 0) | (may_vanish & (values == 0))))[:1]:
        raise InputError(
            f"{what} must be above 0 for every observation, but the column {column!r} has "
            f"{values[i]:g} in the row {table.index[i]}. Fill it in, or blank the observation."
        )
    return values


def with_inputs(
    model: Model, roles: Roles, table: pd.DataFrame, times: Floats, start: float, given: Mapping
) -> Model:
    """The model under one experiment's forcing and doses. `given` has forcing from elsewhere."""
    series: dict[str, Forcing] = dict(given)
    for name, column in roles.forcing.items():
        if name not in given:
            knots, values = _by_time(table, times, column, f"The forcing of {name}")
            if roles.forcing_kind == "step_back" and knots.size:
                values, knots = values[knots > start], knots[knots > start]
                values, knots = (
                    np.append(values, values[-1:]),
                    np.append(start, knots)[: 2 * len(knots)],
                )
            values = pd.Series(values, knots, name=column)
            series[name] = forcing(values, kind=roles.forcing_kind.removesuffix("_back"))
    doses, starts = {}, {name: float(fn(start)) for name, fn in series.items()}
    for state, column in roles.doses.items():
        knots, amounts = _by_time(table, times, column, f"The doses of {state}")
        if amounts.any():
            doses[state] = knots[amounts != 0], amounts[amounts != 0]
    # A start value that follows from a forced parameter takes it at the start.
    return driven(model.with_values(starts), series, doses)


def doubts_on(
    roles: Roles, table: pd.DataFrame, times: Floats, counted: list[np.ndarray]
) -> Iterator[str]:
    """Uses of forcing and doses that are seldom meant. `counted` marks each series' rows."""
    for name, wanted in roles.forcing.items() if roles.forcing_kind == "step" else ():
        for column in (x for x in roles.taken(table) if named.folded(x) == named.folded(wanted)):
            is_set, varies = table[column].notna().to_numpy(), table[column].nunique() > 1
            if varies and any(np.sum(is_set != is_seen) <= 1 for is_seen in counted):
                yield (
                    f"A count covers the time before its row, but {name} holds for the time after "
                    "it. If they belong together, pass "
                    + keyword("forcing_kind", "step_back")
                    + "."
                )
    for name, wanted in roles.forcing.items() if roles.forcing_kind == "step_back" else ():
        for column in (x for x in roles.taken(table) if named.folded(x) == named.folded(wanted)):
            is_set = np.isin(times, times[table[column].notna().to_numpy()])
            for is_seen in (x for x in counted if x.any() and is_set[x].mean() > 0.5):
                for time in times[is_seen & ~is_set][:1]:
                    yield (
                        f"{column!r} is blank beside the count at {time:g}, so {name} took the "
                        "next value for that interval. Fill it in, or blank the count too."
                    )
    for state, wanted in roles.doses.items():
        column = table[named.chosen_column(table, f"The doses of {state}", wanted)]
        if len(column) > 2 and column.notna().all() and column.nunique() == 1 and column.any():
            yield (
                f"{wanted!r} has the same dose in every row, and it was given at each of those "
                "times. If there was one dose, leave the other rows blank."
            )


def _by_time(table: pd.DataFrame, times: Floats, wanted: Any, what: str) -> tuple[Floats, Floats]:
    """A column's one value at each time that has any."""
    column = named.chosen_column(table, what, wanted)
    values = pd.Series(named.numbers(table[column], f"The column {column!r}"), times).dropna()
    ends = values.groupby(level=0).agg(["min", "max"])
    for time, (low, high) in ends[ends["min"] != ends["max"]].head(1).iterrows():
        raise InputError(
            f"{what} must have one value at each time, but {column!r} has {low:g} and {high:g} at "
            f"{time:g}. Leave all but one blank, or fit the rows as separate experiments."
        )
    return ends.index.to_numpy(float), ends["min"].to_numpy(float)
