"""`read_series`: its options, and the steps in order."""

import math
import numbers
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from ensemble._core import checks
from ensemble._core.errors import EnsembleWarning, InputError
from ensemble._core.hints import keyword, message_of
from ensemble._readers import encodings
from ensemble._readers.series import reshape
from ensemble._readers.series.cells import Cell, Reading, as_number
from ensemble._readers.series.columns import find
from ensemble._readers.series.layout import find_columns
from ensemble._readers.series.source import read_rows
from ensemble._readers.series.table import build_table

_MAX_WARNINGS = 5


def read_series(
    path: str | os.PathLike[str],
    *,
    where: Mapping[str, Any] | None = None,
    sheet: str | int | None = None,
    rows: tuple[int, int | None] | None = None,
    names: Sequence[str] | None = None,
    time: str | Literal[False] | None = None,
    own_times: bool = False,
    long: tuple[str, str] | Literal[False] | None = None,
    missing: Sequence[str | float] = (),
    text: Sequence[str] = (),
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read time series from a CSV, TSV, space-separated or .xlsx file of up to 20 MB.

    The layout is worked out from the file. Where that is open to doubt, an `InputError` names
    the line and the option that settles it, so start with none.

    Args:
        path: The file. A workbook may unzip to 50 MB.
        where: Keep the rows with these values, as in `{"Treatment": "Mixture"}` or
            `{"plot": [1, 2]}`.
        sheet: A sheet's name, or its position counted from 0.
        rows: The first and last line to read, header included, counted from 1 as an editor
            does. The last may be None.
        names: A name for each column, the time too. Without a header the names are `column1`,
            `column2` and so on.
        time: The column that holds the time. False reads a table that has none.
        own_times: Where each series has its own time column, keep those times even if they are
            close enough to be averaged.
        long: The column of names and the column of values of a table in long form. False
            leaves such a table as it is.
        missing: Further cells that mark a gap, as in `["<0.1", -999]`.
        text: Columns to keep as text although they hold numbers.
        separator: The character between cells; " " means any run of spaces and tabs.
        decimal: The decimal mark, "." or ",".
        dayfirst: Whether 01/02/2024 is the first of February.
        encoding: The encoding of a text file, such as "cp1250".

    Returns:
        A DataFrame with a sorted float64 index `time`, a float64 column for each series with
        NaN for gaps, and a text column for each label. Repeated times are kept. Dates, and weeks,
        months or quarters with their year, become days since the file's earliest,
        `attrs["time_origin"]`. `attrs["time_unit"]` is the unit, if the file gives it, and
        `attrs["skipped"]` holds the lines that were not read as header or data.

    Example:
        >>> import pathlib, tempfile
        >>> import ensemble as en
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "counts.csv")
        ...     _ = path.write_text("Day;Prey;Predator\\n0;12,5;3\\n2;20,1;NA\\n")
        ...     data = en.read_series(path)
        >>> data.Prey.to_dict()
        {0.0: 12.5, 2.0: 20.1}
    """
    _check(path, "path", str | os.PathLike, "a file's path")
    _check(where, "where", Mapping | None, "a dict such as {'Treatment': 'Mixture'}")
    _check(sheet, "sheet", str | int | None, "a sheet's name or position")
    _check(own_times, "own_times", bool, "True or False")
    _check(encoding, "encoding", str | None, "a name such as 'cp1252'")
    if time is not False:
        _check(time, "time", str | None, "a column's name or False")
    pair = None if long is None or long is False else _texts(long, "long")
    if pair is not None and len(pair) != 2:
        raise InputError(f"long must be like ('species', 'count'), or False, but got {long!r}.")
    if pair and time is False:
        raise InputError(
            "long needs a time to match rows by. Name its column with " + keyword("time", ...) + "."
        )
    _texts(list(where or ()), "where")
    reading = _reading(missing, separator, decimal, dayfirst)
    span, text = _span(rows), _texts(text, "text")
    names = None if names is None else _texts(names, "names")

    file = Path(os.path.expanduser(path))
    try:
        lines = read_rows(file, reading, sheet=sheet, encoding=encoding, span=span)
        columns = find_columns(lines, names, time, reading)
        time = reading.time_name if time is None else time
        table = build_table(columns, reading, time=time, text=text, own_times=own_times)
        if encoding is None and reading.attrs.get("encoding") == encodings.GUESS:
            encodings.check_guess(word for word in _words(table) if word not in (names or ()))
        key_value = None if long is False or time is False else _long_form(table, pair)
        table = reshape.select(table, where or {}, reading)
        reshape.check_summaries(table, text, reading)
        if key_value:
            table = reshape.widen(table, *key_value)
            reading.attrs["long"] = key_value
    except InputError as error:
        raise InputError(f"{file}: " + message_of(error)) from error.__cause__
    for message in list(dict.fromkeys(reading.warnings))[:_MAX_WARNINGS]:
        warnings.warn(f"{file}: " + message, EnsembleWarning, stacklevel=2)
    if time is not False:
        table = table.rename_axis("time").sort_index(kind="stable")
    table.attrs = {"source": str(file), **reading.attrs}
    return table


def _check(value: object, what: str, kind: Any, expected: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{what} must be {expected}, but got {value!r}.")


def _listed(values: Any) -> list[Any]:
    return list(values) if pd.api.types.is_list_like(values) else [values]


def _texts(values: object, what: str) -> list[str]:
    texts = _listed(values)
    if not all(isinstance(text, str) and text.strip() for text in texts):
        raise InputError(f"{what} must hold names of columns, but got {values!r}.")
    return [text.strip() for text in texts]


def _span(rows: object) -> tuple[int, float]:
    bounds = (1, None) if rows is None else _listed(rows)
    if len(bounds) != 2:
        raise InputError(f"rows must be (first, last), counted from 1, but got {rows!r}.")
    first = checks.whole(bounds[0], "The first of rows")
    last = math.inf if bounds[1] is None else checks.whole(bounds[1], "The last of rows", first)
    return first, last


def _reading(
    missing: object, separator: str | None, decimal: str | None, dayfirst: bool | None
) -> Reading:
    _check(dayfirst, "dayfirst", bool | None, "True or False")
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', but got {decimal!r}.")
    is_character = isinstance(separator, str) and len(separator) == 1 and separator not in '"\r\n'
    if separator is not None and not is_character:
        raise InputError(f"separator must be one character, such as ';', but got {separator!r}.")
    gaps: set[Cell] = set()
    for gap in _listed(missing):
        _check(gap, "Each entry of missing", str | numbers.Real, "text or a number")
        gaps.add(gap.strip().lower() if isinstance(gap, str) else float(gap))
        # A workbook stores "-999" as a number.
        if isinstance(gap, str) and (number := as_number(gap, decimal or ".")) is not None:
            gaps.add(number)
    return Reading(frozenset(gaps), decimal, dayfirst, separator)


def _words(table: pd.DataFrame) -> Iterable[str]:
    """The text from the file that the result shows."""
    for name, column in table.items():
        yield str(name)
        if not pd.api.types.is_float_dtype(column):
            yield from column.dropna().unique()


def _long_form(table: pd.DataFrame, pair: list[str] | None) -> tuple[str, str] | None:
    if pair is None:
        return reshape.long_columns(table)
    names = list(table.columns)
    key, value = (names[find(name, names, "long")[0]] for name in pair)
    return key, value
