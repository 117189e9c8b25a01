"""Which column of a table is the time, which are observations, and which are left over."""

import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ensemble._core import checks
from ensemble._core.errors import InputError
from ensemble._core.hints import keyword
from ensemble._core.types import Floats

_TIME = re.compile(r"(time|day|year|month|week|hour|minute|second|date)s?|waktu|hari|tahun|bulan")
_REPLICATE = re.compile(r"(replicate|rep|ulangan|trial|run|flask|tank|plot|sample)?(id|no|nr)?")
_TREATMENT = re.compile(r"treatment|perlakuan|experiment|condition|site|lokasi|species")
_UNIT = re.compile(r"(\(.*\)|\[.*\])\s*$")


def folded(name: object) -> str:
    """A name without case, spaces, underscores or a trailing unit in brackets."""
    return re.sub(r"[\s_]+", "", _UNIT.sub("", str(name))).casefold()


def listed(names: Iterable[object]) -> str:
    """Names in quotes, for a message."""
    return ", ".join(repr(str(name)) for name in names)


def match(
    table: pd.DataFrame, names: Iterable[str], chosen: Mapping[str, Any], rivals: Iterable[str] = ()
) -> dict[str, Hashable]:
    """The column for each of `names` that has one: as `chosen` says, or else by its name.

    A column that is spelt exactly as one of `rivals` is matched only if it is chosen.
    """
    names = list(names)
    found = {
        name: chosen_column(table, f"columns[{name!r}]", chosen[name])
        for name in names
        if chosen.get(name) is not None
    }
    spare = [column for column in table.columns if column not in found.values()]
    found |= {name: name for name in names if name not in chosen and name in spare}
    spare = [column for column in spare if column not in (*names, *rivals)]
    waiting = [name for name in names if name not in chosen and name not in found]
    for name in waiting:
        near = [column for column in spare if folded(column) == folded(name)]
        twins = [other for other in waiting if folded(other) == folded(name)]
        if near and len(near) + len(twins) > 2:
            raise InputError(
                f"Cannot tell which of the columns {listed(near)} goes with {listed(twins)}. Say "
                "so, as in " + keyword("columns", {name: near[0]}) + "."
            )
        if near:
            found[name] = near[0]
    return {name: found[name] for name in names if name in found}


def chosen_column(table: pd.DataFrame, what: str, wanted: Any) -> Hashable:
    """The column that the caller means."""
    if not isinstance(wanted, Hashable):
        raise InputError(
            f"{what} must be one column, but got {wanted!r}. Give replicates as rows "
            "with the same time."
        )
    if wanted in table.columns:
        return wanted
    near = [column for column in table.columns if folded(column) == folded(wanted)]
    if len(near) != 1:
        raise InputError(checks.unknown_name(wanted, map(str, table.columns), "column"))
    return near[0]


def numbers(column: pd.Series | pd.Index, what: str) -> Floats:
    """A column as float64, with NaN for its gaps."""
    cells = pd.Series(column).reset_index(drop=True)
    converted = pd.to_numeric(cells, errors="coerce")
    if cells.dtype.kind in "cmM":
        raise InputError(f"{what} must hold real numbers, but has the type {cells.dtype}.")
    values = converted.to_numpy(np.float64, na_value=np.nan)
    is_wrong = cells.notna().to_numpy() & ~np.isfinite(values)
    if is_wrong.any():
        raise InputError(
            f"{what} must hold finite numbers, but has {cells[is_wrong].tolist()[0]!r}. Mark a "
            "gap with NaN, or read the file with read_series."
        )
    return values


def split_time(table: pd.DataFrame, used: Iterable[Hashable]) -> tuple[Floats, pd.DataFrame]:
    """The time of each row, and the table without a column of times."""
    spare = table.drop(columns=list(set(used)))
    index, clocks = table.index, [column for column in spare.columns if _is_time(column)]
    if isinstance(index, pd.MultiIndex):
        return split_time(table.reset_index(), used)
    if _is_time(index.name) or index.dtype.kind in "mM":
        return _times(index), table
    if len(clocks) > 1:
        raise InputError(
            f"Any of the columns {listed(clocks)} could be the time. Choose with "
            + keyword("time", clocks[0], text=f"data.set_index({clocks[0]!r})")
            + "."
        )
    if clocks:
        return _times(table[clocks[0]]), table.drop(columns=clocks)
    if index.name is None and _counts_rows(index, spare):
        raise InputError(
            f"The data have no time: the columns are {listed(table.columns)}, and the index only "
            "counts rows. Name the time column 'time', or use "
            + keyword("time", text="data.set_index(column)")
            + ". If the rows are equilibria, pass "
            + keyword("steady", True)
            + "."
        )
    return _times(index), table


def time_origin(table: pd.DataFrame) -> float | None:
    """The date of time 0, in days since 1970, if the table has dates."""
    columns = [table.index.get_level_values(i) for i in range(table.index.nlevels)]
    dated = [x for x in (*columns, *(x for _, x in table.items())) if x.dtype.kind == "M"]
    origin = table.attrs.get("time_origin", dated[0].min() if dated else None)
    return None if pd.isna(origin) else pd.Timestamp(origin).timestamp() / 86_400


def _is_time(name: object) -> bool:
    return _UNIT.sub("", str(name)).strip() == "t" or bool(_TIME.fullmatch(folded(name)))


def _counts_rows(index: pd.Index, spare: pd.DataFrame) -> bool:
    if isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1):
        return True
    # Selecting rows leaves their old numbers as the index, beside the real time.
    rising = (
        column.is_monotonic_increasing and column.nunique() > 1 for _, column in spare.items()
    )
    return index.dtype.kind in "iu" and any(rising)


def _times(column: pd.Series | pd.Index) -> Floats:
    if column.dtype.kind == "M":
        column = column - column.min()
    if column.dtype.kind == "m":
        column = column / pd.Timedelta(days=1)
    return checks.finite_array(numbers(column, "The time"), "The time")


def measurements(spare: pd.DataFrame) -> list[Hashable]:
    """The left-over columns that could be observations."""
    return [
        name
        for name, column in spare.items()
        if column.dtype.kind in "fiu"
        and column.nunique() > 1
        and not (_is_time(name) or _REPLICATE.fullmatch(folded(name)))
    ]


def treatments(spare: pd.DataFrame, times: Floats) -> list[Hashable]:
    """The left-over columns that sort the rows into several series, yet do not name replicates."""

    def is_treatment(name: Hashable, column: pd.Series) -> bool:
        groups = pd.Series(times).groupby(pd.factorize(column.astype(str))[0]).nunique()
        at_once = column.groupby(times).nunique().max()
        if _TREATMENT.fullmatch(folded(name)):
            return column.nunique() > 1
        return bool(1 < at_once == len(groups) and groups.min() > 1)

    return [
        name
        for name, column in spare.items()
        if not _REPLICATE.fullmatch(folded(name)) and is_treatment(name, column)
    ]
