"""From a caller's tables to experiments."""

import dataclasses
import os
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ensemble._analyses.fit import columns as named
from ensemble._analyses.fit import increments
from ensemble._analyses.fit.columns import listed
from ensemble._analyses.fit.data import Experiment, series_names
from ensemble._analyses.fit.roles import Roles, doubts_on, sizes, with_inputs
from ensemble._core import checks
from ensemble._core.errors import InputError
from ensemble._core.forcing import Forcing
from ensemble._core.hints import keyword, message_of, phrase
from ensemble._core.model import Model
from ensemble._core.types import Floats


def read_experiments(
    model: Model, data: Any, roles: Roles, t0: float | None, is_steady: bool
) -> list[Experiment]:
    """Check and convert the `data` of `fit`."""
    experiments, items = [], _labelled(data)
    for label, item in items.items():
        try:
            table, settings = _table_and_settings(item)
            series = {name: x for name, x in settings.items() if isinstance(x, Forcing)}
            for name in series:
                checks.choice(name, () if is_steady else model.params, "parameter to force")
            fixed = model.with_values({k: x for k, x in settings.items() if k not in series})
            source = _Source(label, fixed, settings, series, roles)
            experiments.append(source.equilibria(table) if is_steady else source.series(table, t0))
        except InputError as error:
            if len(items) == 1:
                raise
            raise InputError(f"Experiment {label!r}: " + message_of(error)) from None
    units = {_table_and_settings(x)[0].attrs.get("time_unit") for x in items.values()} - {None}
    if len(units) > 1:
        doubt = f"The experiments' times are in {listed(sorted(units))}. Convert them to one unit."
        experiments[0] = dataclasses.replace(experiments[0], doubts=(*experiments[0].doubts, doubt))
    for name in roles.increments:
        if not any(series_names(model).index(name) in one.series for one in experiments):
            fix = keyword("columns", {name: "COLUMN"}, text=f"columns={{{name!r}: column}}")
            raise InputError(
                f"{name} is among the increments, but has no counts. Pass " + fix + "."
            )
    return experiments


def _labelled(data: Any) -> dict[Hashable, Any]:
    if isinstance(data, Mapping | list | tuple) and not data:
        raise InputError("data is empty. Pass a DataFrame, or a list of them.")
    if isinstance(data, Mapping) and all(map(_is_experiment, data.values())):
        return dict(data)
    if isinstance(data, list | tuple) and not _is_experiment(data):
        return dict(enumerate(data))
    return {0: data}


def _is_experiment(item: Any) -> bool:
    is_pair = isinstance(item, tuple | list) and len(item) == 2 and isinstance(item[1], Mapping)
    return isinstance(item[0] if is_pair else item, pd.DataFrame)


def _table_and_settings(item: Any) -> tuple[pd.DataFrame, Mapping[str, Any]]:
    if isinstance(item, str | os.PathLike):
        raise InputError(
            f"fit takes a DataFrame, not a path. Pass read_series({os.fspath(item)!r})."
        )
    if isinstance(item, pd.Series):
        item = item.to_frame()
    if not _is_experiment(item):
        raise InputError(
            "data must be a DataFrame, a pair (DataFrame, dict of known values), or a list or "
            f"dict of those, but got a {type(item).__name__}. Use read_series or pd.DataFrame."
        )
    table, settings = (item, {}) if isinstance(item, pd.DataFrame) else item
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()]
        raise InputError(f"Several columns are named {listed(twice)}. Rename or drop them.")
    if table.empty:
        raise InputError("The data have no rows or no columns. Check how they were selected.")
    return table, settings


@dataclasses.dataclass(frozen=True)
class _Source:
    """What is known of an experiment, apart from its table."""

    label: Hashable
    model: Model
    settings: Mapping[str, Any]
    forced: Mapping[str, Forcing]  # Those of the settings that are series.
    roles: Roles

    def series(self, table: pd.DataFrame, t0: float | None) -> Experiment:
        found = self._match(table)
        origin = named.time_origin(table)
        times, table = named.split_time(table, [*found.values(), *self.roles.taken(table)])
        counted = {
            x: table[found[x]].notna().to_numpy() for x in self.roles.increments if x in found
        }
        has_data = table[[*found.values(), *self.roles.taken(table)]].notna().any(axis=1).to_numpy()
        own = (self.model.span or (0.0,))[0] if origin is None else None
        start, is_in_doubt = (
            increments.default_start(times, counted.values(), has_data, own)
            if t0 is None
            else (t0, False)
        )
        if times.min() < start:
            raise InputError(
                f"The data begin at {times.min():g}, before the start at {start:g}. Lower "
                + keyword("t0")
                + ", or leave out the earlier rows."
            )
        positions, point = np.unique(np.append(times, start), return_inverse=True)
        if len(positions) < 2:
            raise InputError(
                f"All rows have the time {start:g}. Give later times too, or pass "
                + keyword("steady", True)
                + " if the rows are equilibria."
            )
        doubts = list(self._misuses(self._spare(table, found), times))
        remarks: list[str] = []
        if t0 is None and start < times.min():
            remarks.append(
                f"The start values hold at {start:g}, where the first interval of counting "
                "begins. To choose, pass " + keyword("t0") + "."
            )
        is_idle, began = ~np.isin(np.arange(len(positions)), point[:-1][has_data]), {}
        for name, is_seen in counted.items():
            intervals = increments.Counted(positions, point[:-1][is_seen], is_idle)
            began[name], counts = intervals.beginnings(), table[found[name]].to_numpy()[is_seen]
            for is_doubt, text in intervals.cautions(name, counts, t0 is not None):
                (doubts if is_doubt else remarks).append(text)
        doubts += doubts_on(self.roles, table, times, list(counted.values()))
        one = self._experiment(table, found, "time", positions, point[:-1], {}, doubts, began)
        model = with_inputs(self.model, self.roles, table, times, start, self.forced)
        known = one.known | set(self.roles.forcing)
        return dataclasses.replace(
            one,
            model=model,
            known=known,
            remarks=tuple(remarks),
            origin=origin or 0.0,
            has_blank_first_count=is_in_doubt,
        )

    def _misuses(self, spare: pd.DataFrame, times: Floats) -> Iterator[str]:
        for column in named.treatments(spare, times)[:1]:
            yield (
                f"Rows that differ in {column!r} were fitted as replicates of one trajectory. "
                + phrase("select", "Select one kind")
                + ", fit them as experiments with "
                + keyword("by", column, text=f"dict(list(data.groupby({column!r})))")
                + ", or drop the column if they are replicates."
            )
        for name, value in self.model.params.items():
            if name in spare.columns and not (spare[name].dropna() == value).all():
                yield (
                    f"The column {name!r} was not used, and the parameter {name} is {value:g}. To "
                    "set it, pass "
                    + keyword("by", name, text=f"(data, {{{name!r}: value}}) for each experiment")
                    + "; if it changes with time, "
                    + keyword("forcing", {name: name})
                    + "; else drop the column."
                )

    def _spare(self, table: pd.DataFrame, found: Mapping[str, Hashable]) -> pd.DataFrame:
        return table.drop(columns=list({*found.values(), *self.roles.taken(table)}))

    def equilibria(self, table: pd.DataFrame) -> Experiment:
        if any(name is not None and name not in table.columns for name in table.index.names):
            table = table.reset_index()
        found = self._match(table)
        spare = self._spare(table, found)
        given = named.match(spare, self.model.params, self.roles.columns)
        by_point = {
            name: checks.finite_array(named.numbers(spare[column], repr(column)), repr(column))
            for name, column in given.items()
        }
        for name in by_point.keys() & self.settings.keys():
            raise InputError(f"{name} is both a column and a known value. Give only one of them.")
        spare = spare.drop(columns=list(set(given.values())))
        doubts: list[str] = [
            (
                f"The column {column!r} matches no state or parameter and was not used. If it is "
                "a setting, pass "
                + keyword(
                    "columns", {"PARAMETER": column}, text=f"columns={{parameter: {column!r}}}"
                )
                + "; else drop it."
            )
            for column in named.measurements(spare)
        ]
        varying = [name for name, values in by_point.items() if np.ptp(values) > 0]
        rows = np.arange(len(table))
        axis, positions = (varying[0], by_point[varying[0]]) if len(varying) == 1 else ("row", rows)
        table = table.drop(columns=list(set(given.values())))
        return self._experiment(
            table, found, axis, np.array(positions, float), rows, by_point, doubts, {}
        )

    def _match(self, table: pd.DataFrame) -> dict[str, Hashable]:
        names, chosen = series_names(self.model), self.roles.columns
        taken = [x for x in self.roles.taken(table) if x not in list(chosen.values())]
        found = named.match(table.drop(columns=taken), names, chosen, self.model.params)
        if not found:
            raise InputError(
                f"None of the columns {listed(table.columns)} matches a state "
                f"({', '.join(names)}). Say which is which, as in "
                + keyword("columns", {names[0]: table.columns[-1]})
                + "."
            )
        return found

    def _experiment(
        self,
        table: pd.DataFrame,
        found: dict[str, Hashable],
        axis: str,
        positions: Floats,
        point: np.ndarray,
        by_point: dict[str, Floats],
        doubts: list[str],
        beginnings: Mapping[str, np.ndarray],
    ) -> Experiment:
        values = np.array([named.numbers(table[c], f"The column {c!r}") for c in found.values()])
        began = np.full(values.shape, -1)
        weights, errors = np.ones(values.shape), np.full(values.shape, np.nan)
        for i, (name, is_seen) in enumerate(zip(found, ~np.isnan(values))):
            if name in self.roles.weights:
                weights[i] = sizes(
                    table, self.roles.weights[name], is_seen, f"The weight of {name}"
                )
            if name in self.roles.errors:
                errors[i] = sizes(table, self.roles.errors[name], is_seen, f"The error of {name}")
            if name in self.roles.increments:
                began[i, is_seen] = beginnings[name]
                values[i, began[i] < 0] = np.nan
        which, rows = np.nonzero(~np.isnan(values) & (weights > 0))
        if not rows.size:
            raise InputError(f"The columns {listed(found.values())} hold only missing values.")
        series = np.array([series_names(self.model).index(name) for name in found])
        unused = named.measurements(self._spare(table, found))
        unseen = [name for name in self.model.states if name not in (*found, *self.roles.columns)]
        if unused and unseen and not (self.roles.columns or doubts):
            doubts = [
                (
                    f"No column matches {listed(unseen)}, while {listed(unused)} went unused. "
                    "Pass "
                    + keyword("columns", {unseen[0]: unused[0]})
                    + ", or "
                    + keyword("columns", {unseen[0]: None})
                    + " if it was not observed."
                )
            ]
        return Experiment(
            label=self.label,
            model=self.model,
            known=frozenset((*self.settings, *by_point)),
            axis=axis,
            positions=positions,
            point=point[rows],
            began=began[which, rows],
            series=series[which],
            observed=values[which, rows],
            weight=weights[which, rows],
            error=errors[which, rows],
            by_point=by_point,
            unused=tuple(unused),
            doubts=tuple(doubts),
        )
