"""Finding the column that holds the time, and reading it as numbers."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from ensemble._core.errors import InputError
from ensemble._core.hints import keyword
from ensemble._core.types import Floats
from ensemble._readers import words
from ensemble._readers.series import dates
from ensemble._readers.series.cells import ROWS, CellKind, Column, Reading, is_number
from ensemble._readers.series.columns import find, numbers
from ensemble._readers.series.formats import NAME_FORMAT, read_parts

_BACKWARDS = re.compile(r"(?i)(?<![a-z])(k?y?r?bp|b\.p|bce?|ago|before|ka|kya|mya)(?![a-z])")
_DECIMALS = re.compile(r"\d+[.,](\d\d?)")
_SERIAL_ORIGIN = datetime(1899, 12, 30)
_SERIAL_RANGE = (20_000, 60_000)  # A spreadsheet's day numbers from 1954 to 2064.
#: What the last digits of a packed time can hold, and where they start again. Days come first.
_CARRIES = (1000, 365), (1000, 366), (100, 60), (100, 52), (100, 31), (100, 30), (100, 12), (10, 4)
_CHOOSE = (
    "Pass "
    + keyword("time", "name")
    + ", or "
    + keyword("time", False)
    + " to read the table without a time."
)


def time_places(
    columns: list[Column], time: str | None, labels: set[int], reading: Reading, marks: set[str]
) -> list[int]:
    """The place of the time column, or the places of several that each serve their own series."""
    names = [column.name for column in columns]
    if time is not None:
        return find(time, names, "time")
    usable = [j for j, c in enumerate(columns) if j not in labels and _holds_values(c, reading)]
    hinted = [j for j in usable if words.may_be_time(names[j])]
    if _is_one_a_series(hinted, names):
        return hinted
    dated = [j for j in usable if reading.mostly(columns[j], dates.is_date)]
    joined = [j for j in usable if columns[j].parts is not None]
    places = [j for j in usable if words.is_time(names[j])] or dated or hinted
    if joined:
        # A month beside a year and a week adds nothing.
        spare = ("year", "month", "week", "doy")
        places = sorted({*dated, *(j for j in places if words.time_part(names[j]) not in spare)})
    if not places:
        return [_first_column(columns, usable, reading, marks)]
    places = [j for j in places if len(set(columns[j].cells)) > 1] or places
    if len(places) > 1 and not _agree([columns[j] for j in places], reading, marks):
        listed = ", ".join(repr(names[j]) for j in places)
        raise InputError(f"Several columns may hold the time: {listed}. " + _CHOOSE)
    # The author's own count of days comes first.
    return [min(places, key=lambda j: 2 if j in dated else j in joined)]


def read_times(columns: list[Column], reading: Reading, marks: set[str]) -> list[Floats]:
    """Each column as numbers, with NaN for gaps. Dates become days since the earliest of all."""
    found, units = zip(*(_read(column, reading, marks) for column in columns))
    is_dated = [unit == "dates" for unit in units]
    if any(is_dated) and not all(is_dated):
        raise InputError("Some time columns hold dates and some numbers. Write them all one way.")
    if len(set(units) - {""}) > 1:
        names = [column.title for column in columns]
        raise InputError(f"The time columns {names} differ in unit. Convert them to one.")
    if all(is_dated):
        origin = min(moment for times in found for moment in times.values())
        reading.attrs.update(time_unit="days", time_origin=origin.isoformat())
        found = tuple({i: (t - origin) / timedelta(1) for i, t in ts.items()} for ts in found)
    elif any(units):
        reading.attrs["time_unit"] = max(units)
    return [
        np.array([times.get(i, np.nan) for i in range(len(column.cells))])
        for column, times in zip(columns, found)
    ]


def _holds_values(column: Column, reading: Reading) -> bool:
    if column.parts is not None or (words.time_format(column.title) and reading.sample(column)):
        return True
    return any(reading.kind(cell) is CellKind.VALUE for cell in column.cells)


def _is_one_a_series(places: list[int], names: list[str]) -> bool:
    """Whether the names go like time, prey, time, predator; or t1, prey, t2, predator."""
    if len(places) < 2 or min(np.diff(places)) < 2:
        return False
    stems = {re.sub(r"[\W\d_]+$", "", words.without_unit(names[j])) for j in places}
    # Or like 'time prey', 'prey', 'time predator', 'predator'.
    return len(stems) == 1 or all(
        j + 1 < len(names) and set(words.words(names[j + 1])) < set(words.words(names[j]))
        for j in places
    )


def _first_column(
    columns: list[Column], usable: list[int], reading: Reading, marks: set[str]
) -> int:
    """With no name to go by, the first column of numbers, if it mostly rises."""
    names = ", ".join(repr(column.name) for column in columns)
    for column in columns:
        if words.is_time(column.name) or words.time_part(column.name) in ("season", "quarter"):
            raise InputError(
                f"{column.at(0)}, which is no number or known form of date. Write times as "
                "numbers or like 2024-01-31. " + _CHOOSE
            )
    for j in usable:
        column = columns[j]
        if words.is_label(column.name) or words.is_among(column.name, words.ROW_NUMBER):
            continue
        trial = _aside(reading)
        steps = np.diff(read_times([column], trial, marks)[0])
        if "time_origin" in trial.attrs:
            return j
        if (steps > 0).sum() < 2 * (steps < 0).sum() or (len(steps) and not (steps > 0).any()):
            break
        is_count = column.text(0) in ("0", "1") and (steps == 1).all()
        if column.is_named or (is_count and any(other.is_named for other in columns)):
            reading.warnings.append(
                f"No column is named like a time, so {column.name!r} was taken for it. " + _CHOOSE
            )
        return j
    raise InputError(f"No column is named like a time or rises like one: {names}. " + _CHOOSE)


def _aside(reading: Reading) -> Reading:
    """A reading for a trial, whose remarks are thrown away."""
    return Reading(reading.missing, reading.decimal, reading.dayfirst, reading.separator)


def _agree(columns: list[Column], reading: Reading, marks: set[str]) -> bool:
    """Whether the columns are one clock in different units, as a date and a day number are."""
    try:
        first, *others = (read_times([column], _aside(reading), marks)[0] for column in columns)
    except InputError:
        return False
    first = first - first.min()
    return all(
        np.allclose(first * np.ptp(other), (other - other.min()) * first.max()) for other in others
    )


def _read(column: Column, reading: Reading, marks: set[str]) -> tuple[dict[int, Any], str]:
    """The column's times by row, and their unit: '' if unknown, and 'dates' for datetimes."""
    found, unit = read_parts(column, reading), words.time_unit(column.title)
    if not found:
        return _plain_times(column, unit, reading, marks)
    rows, fields = list(found), list(found.values())
    if all("season" in parts for parts in fields):
        return {i: float(parts["year"]) for i, parts in found.items()}, "years"
    if "year" in fields[0]:
        moments = dates.read_dates(
            fields, reading.dayfirst, lambda k: column.at(rows[k]), column.title, reading.warnings
        )
        return dict(zip(rows, moments)), "dates"
    hours = {i: dates.hours(parts) for i, parts in found.items()}
    if column.parts is not None:
        return {
            i: float(p.get("day") or p["doy"]) + hours[i] / 24 for i, p in found.items()
        }, "days"
    if words.time_format(column.title).startswith("m") and "hour" not in fields[0]:
        return {i: round(60 * value, 12) for i, value in hours.items()}, "minutes"
    if unit not in ("", "hours") or words.time_format(column.title).startswith("m"):
        reading.warnings.append(
            f"{column.at(rows[-1])}, which was read as {hours[rows[-1]]:g} hours, though the "
            "header gives another unit. " + NAME_FORMAT
        )
    return hours, "hours"


def _plain_times(
    column: Column, unit: str, reading: Reading, marks: set[str]
) -> tuple[dict[int, Any], str]:
    rows = [i for i, cell in enumerate(column.cells) if not reading.is_missing(cell)]
    if column.parts is not None or not rows:
        return {}, ""
    for i in rows:
        if not is_number(column.cells[i]):
            raise InputError(
                f"{column.at(i)}, which is no time like the others. Correct it, or choose the "
                "table's lines with " + ROWS + "."
            )
    values = numbers(column, reading, marks)[rows]
    is_date = words.is_date(column.name) and not unit
    is_serial = is_date and _SERIAL_RANGE[0] < values.min() and values.max() < _SERIAL_RANGE[1]
    is_year = 1500 < values.min() <= values.max() < 2200
    is_large = (is_date and not is_serial) or unit == "seasons"
    is_large = is_large and not is_year and 366 < values.max() < 1e8
    is_large |= unit in ("weeks", "months", "quarters") and values.min() > 1500
    is_packed = _carries(values, _CARRIES[:2] if unit == "days" else _CARRIES)
    is_packed |= is_year and _counts_after_point([column.text(i) for i in rows], values)
    is_packed |= unit in ("", "days") and _has_days_of_years(values)
    if is_large or (is_packed and unit not in ("minutes", "seconds")):
        reading.warnings.append(
            f"{column.at(rows[-1])}, which was read as one number, but its digits may be the parts "
            "of a date or a clock time. " + NAME_FORMAT
        )
    if _BACKWARDS.search(column.title) and values.max() > 0:
        reading.warnings.append(
            f"Column {column.title!r} seems to count backwards, so the earliest row now comes "
            "last. Write the times as negative numbers."
        )
    if is_serial:
        return {i: _SERIAL_ORIGIN + timedelta(days=day) for i, day in zip(rows, values)}, "dates"
    return dict(zip(rows, values)), unit


def _counts_after_point(texts: list[str], years: Floats) -> bool:
    """Whether the decimals may count quarters, months or weeks, as in 2019.9 and 2019.10."""
    if any(re.search(r"[.,]\d{3}", text) for text in texts):
        return False
    counts = np.unique([int(match[1]) if match else 0 for match in map(_DECIMALS.fullmatch, texts)])
    steps = np.diff(np.unique(years))
    if counts[0] == 0:  # Only quarters are ever counted from 0.
        return counts.tolist() == [0, 1, 2, 3] and bool(steps.max() > 0.5)
    # True decimals mark the middle of each year, or go on evenly into the next.
    is_decimal = counts.tolist() == [5] or (len(counts) > 4 and np.allclose(steps, steps[:1]))
    is_consecutive = counts[-1] <= 53 and (np.diff(counts) == 1).any()
    return bool(is_consecutive or (counts[-1] <= 12 and not is_decimal))


def _has_days_of_years(values: Floats) -> bool:
    """Whether the numbers may be YYDDD: they pass a thousand, but never end in 367 to 999."""
    years, days = np.divmod(np.unique(values), 1000)
    is_possible = len(days) > 2 and np.isin(days, range(1, 367)).all()
    return bool(is_possible and 0 <= years[0] < years[-1] and 10 <= years[-1] < 100)


def _carries(values: Floats, kinds: Sequence[tuple[int, int]]) -> bool:
    """Whether the steps become even if the last digits count minutes, weeks, days or the like,
    as in 830, 845, 900 and in 2019.11, 2019.12, 2020.01."""
    for base, period in kinds:
        for scaled in np.outer([1, base, 1 / base], np.unique(values)):
            if len(scaled) < 4 or np.abs(scaled - scaled.round()).max() > 1e-6:
                continue
            high, low = np.divmod(scaled.round(), base)
            steps, is_carry = np.diff(high * period + low), np.diff(high) > 0
            is_possible = (
                low.max() < 60 if period == 60 else 0 < low.min() <= low.max() <= period + 1
            )
            if not is_possible or is_carry.all() or not is_carry.any():
                continue
            usual = np.median(steps[~is_carry])
            if np.median(steps[is_carry]) == usual and np.mean(steps == usual) > 0.6:
                return True
    return False
