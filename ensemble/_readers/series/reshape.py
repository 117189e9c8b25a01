"""Bringing a table to one row a time: several time columns, long form, and chosen rows."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ensemble._core.checks import fits_in_memory, unknown_name
from ensemble._core.errors import InputError
from ensemble._core.hints import keyword
from ensemble._core.types import Floats
from ensemble._readers import words
from ensemble._readers.series.cells import Reading, as_number, as_text
from ensemble._readers.series.columns import find, tidy

#: Times in a row count as one if they differ by at most this share of the sampling interval.
_CLOSE = 1 / 3


def join_times(
    table: pd.DataFrame, times: list[Floats], owners: dict[str, int], own: bool, reading: Reading
) -> pd.DataFrame:
    """The table indexed by time, where the series `name` was observed at `times[owners[name]]`."""
    stacked = np.array(times)
    mean = np.nanmean(stacked, axis=0)
    spread = np.nanmax(stacked, axis=0) - np.nanmin(stacked, axis=0)
    if not spread.any():
        return table.set_axis(np.nanmax(stacked, axis=0))
    if not own and _are_close(mean, spread):
        reading.attrs.update(time_rule="mean", time_spread=float(spread.max()))
        return table.set_axis(mean)
    reading.attrs["time_rule"] = "union"
    keys = table.drop(columns=list(owners))
    series = {
        name: (keys.set_axis(times[k])[known], table[name].to_numpy()[known])
        for name, k in owners.items()
        for known in [~np.isnan(times[k])]
    }
    return _side_by_side(series)[list(table.columns)]


def long_columns(table: pd.DataFrame) -> tuple[str, str] | None:
    """The columns of names and of values, if the table is plainly in long form."""
    numeric = [name for name in table if _is_numeric(table[name])]
    texts = [name for name in table if name not in numeric and table[name].nunique() > 1]
    keys = [name for name in texts if words.is_among(name, words.SPECIES)]
    if not keys and table.index.has_duplicates:
        keys = [n for n in texts if not words.is_label(n) and _differs_within(table, n, [])]
    values = [name for name in numeric if not words.is_label(name)]
    if len(values) > 1 and len(keys) == 1 and words.is_among(keys[0], words.SPECIES):
        # A temperature, say, is the same for every species at a time.
        groups = [name for name in table if words.is_label(name)]
        values = [name for name in values if _differs_within(table, name, groups)]
    return (keys[0], values[0]) if len(keys) == len(values) == 1 else None


def widen(table: pd.DataFrame, key: str, value: str) -> pd.DataFrame:
    """One column for each name under `key`. The other columns say which rows belong together."""
    if key == value or not _is_numeric(table[value]):
        raise InputError(
            f"long must name a column of names, then one of numbers, but got {(key, value)}."
        )
    if table[key].isna().any():
        raise InputError(
            f"Column {key!r} is blank at time {table.index[table[key].isna()][0]:g}, so the "
            "value there belongs to no series. Fill it in, or pass " + keyword("long", False) + "."
        )
    others = table.drop(columns=[key, value])
    series = {}
    for name, rows in table.groupby(key, sort=False).indices.items():
        series[as_text(name)] = (others.iloc[rows], table[value].to_numpy()[rows])
    for name in series.keys() & set(others.columns):
        raise InputError(
            f"{name!r} names both a column and a series. Rename it with "
            + keyword("names", ...)
            + "."
        )
    return _side_by_side(series)


def select(table: pd.DataFrame, where: Mapping[str, Any], reading: Reading) -> pd.DataFrame:
    """The rows that have, in each column of `where`, the value or one of the values given."""
    for given, wanted in where.items():
        name = table.columns[find(given, list(table.columns), "where")[0]]
        column = table[name]
        if column.isna().any():
            reading.warnings.append(
                f"where left out {column.isna().sum()} row(s) in which {name!r} is blank. "
                "If a label is meant for the rows below it too, repeat it in each."
            )
        choices = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
        if not choices:
            raise InputError(f"where gives no value for {given!r}. Give at least one.")
        table = table[column.isin([_present(choice, column) for choice in choices]).to_numpy()]
    return table


def check_summaries(table: pd.DataFrame, declared: list[str], reading: Reading) -> None:
    """Warn of rows with a label such as 'Total', which would pass for replicates or a series."""
    for name, column in table.items():
        if _is_numeric(column) or name in declared or words.is_note(str(name)):
            continue
        labels = column.dropna().unique().tolist()
        summaries = [label for label in labels if words.is_summary(label)]
        if others := summaries and [label for label in labels if label not in summaries]:
            reading.warnings.append(
                f"The rows with {summaries[0]!r} in {name!r} look like a summary of the others, "
                "but were read as data. Choose rows, as in "
                + keyword("where", {name: others[0]})
                + ", or pass "
                + keyword("text", [name])
                + " if this is meant."
            )


def _present(choice: object, column: pd.Series) -> object:
    cell = float(choice) if isinstance(choice, numbers.Real) else tidy(str(choice))
    value = as_number(cell, ".") if _is_numeric(column) else as_text(cell)
    if value is None or not (column == value).any():
        known = [as_text(other) for other in column.dropna().unique()[:30]]
        raise InputError(f"where: {unknown_name(choice, known, f'{column.name}')}")
    return value


def _is_numeric(column: pd.Series) -> bool:
    return column.dtype == np.float64


def _differs_within(table: pd.DataFrame, name: str, groups: list[str]) -> bool:
    keys = [table.index, *(table[group].to_numpy() for group in groups)]
    return bool((table[name].groupby(keys, dropna=False).nunique() > 1).any())


def _are_close(mean: Floats, spread: Floats) -> bool:
    distinct, places = np.unique(mean, return_inverse=True)
    gaps = np.diff(distinct)
    if not gaps.size or spread.max() > _CLOSE * np.median(gaps):
        return False
    # Where sampling is dense the nearest gap counts. A few rows may fail, as a mistyped time does.
    nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))[places]
    return bool(np.mean(spread > _CLOSE * nearest) <= 0.05)


def _side_by_side(series: dict[str, tuple[pd.DataFrame, Floats]]) -> pd.DataFrame:
    """Merge series on time and labels. The n-th replicates of each series share a row."""
    labels = pd.concat([keys for keys, _ in series.values()])
    source = np.repeat(np.arange(len(series)), [len(values) for _, values in series.values()])
    keys = labels.set_axis(range(labels.shape[1]), axis=1).reset_index(names="time")
    group = keys.groupby(list(keys.columns), dropna=False, sort=False).ngroup()
    replicate = group.groupby([group, source]).cumcount()
    row = group.groupby([group, replicate], sort=False).ngroup().to_numpy()
    firsts = np.unique(row, return_index=True)[1]
    fits_in_memory(
        8.0 * len(firsts) * len(series),
        "The table in wide form",
        "Pass " + keyword("long", False) + ".",
    )
    wide = np.full((len(firsts), len(series)), np.nan)
    wide[row, source] = np.concatenate([values for _, values in series.values()])
    parts = [pd.DataFrame(wide, columns=list(series)), labels.iloc[firsts].reset_index(drop=True)]
    return pd.concat(parts, axis=1).set_axis(labels.index[firsts])
