"""Tables with the times along a row, and one series in each row below."""

import re

import numpy as np

from ensemble._core.errors import InputError
from ensemble._core.hints import keyword
from ensemble._readers import words
from ensemble._readers.series import dates
from ensemble._readers.series.cells import ROWS, Cell, CellKind, Column, Reading, Row, as_text
from ensemble._readers.series.columns import check_spellings, tidy

# As R, FAO and the World Bank write a year in a header.
_YEAR = re.compile(r"(?:X|Y|YR)?\[?((?:1[5-9]|2[01])\d\d)\]?(?: \[YR\d{4}\])?")
_COUNT = re.compile(r"([^\W\d_]*)[ _]?(\d+(?:\.\d+)?) ?([^\W\d_]*)")


def find_across(rows: list[Row], time: str | bool | None, reading: Reading) -> list[Row]:
    """The rows of the table from the times on, or none if the times do not run along a row."""
    table = [row for row in rows if not row.is_comment]
    start = next((i for i, row in enumerate(table) if len(_places(row, reading)) > 1), len(table))
    above, table = table[:start], table[start:]
    while table and table[-1].num_filled() <= 2 and ":" in as_text(table[-1].cells[0]):
        table.pop()  # As 'End Time:' and 'Source: FAO' are.
    if len(table) > 1 and table[1].cells[0] == "" and not _places(table[1], reading):
        marks = {as_text(cell) for cell in table[1].cells} - {""}
        table = [table[0], *table[2:]] if all(map(words.is_unit, marks)) else table
    if len(table) < 2:
        return []
    head, places = table[0], _places(table[0], reading)
    titles = [as_text(cell) for cell in head.cells[: places[0]]]
    if not titles or any(
        row.num_filled() >= max(head.num_filled() - 1, 2) and not _places(row, reading)
        for row in above
    ):
        return []  # A header stands above, so this row is one of data.
    for row in table[1:]:
        kinds = [reading.kind(cell) for cell in row.cells] + [CellKind.MISSING] * len(head.cells)
        below = [as_text(row.cells[j]) for j in places if kinds[j] is CellKind.TEXT]
        is_header = CellKind.VALUE not in kinds[places[0] :] and words.words(" ".join(below))
        if is_header and not row.num_filled() > len(places) > 5:
            return []
        for title, cell, kind in zip(titles, row.cells, kinds):
            is_time = words.may_be_time(title) or title == time or dates.is_date(as_text(cell))
            if (is_time and kind is CellKind.VALUE) or (
                title and title == cell and row is table[1]
            ):
                return []
    is_text = [CellKind.TEXT in map(reading.kind, row.cells[: len(titles)]) for row in table[1:]]
    units = _units(head.cells[places[0] :])
    if len(units) > 1 and "" not in units and all(is_text):
        raise InputError(f"The times along line {head.line} differ in unit. Convert them to one.")
    if len(units) > 1:
        return []
    if len(titles) == 1 and all(is_text) and (_is_plain(titles[0]) or _time_row(table) is not None):
        return table
    is_named = all(words.is_label(title) or _is_plain(title) for title in titles)
    if (
        time is False
        or not any(map(words.words, titles))
        or not (is_named or np.mean(is_text) > 0.5)
    ):
        return []
    texts = [as_text(_bare(head.cells[j])) for j in places]
    if units or all(_YEAR.fullmatch(t) or dates.is_date(t) or dates.is_clock(t) for t in texts):
        return table
    if not is_named or re.search(r"\d", "".join(titles)):
        return []
    reading.warnings.append(
        f"The numbers along line {head.line}, from {texts[0]!r} on, were taken for the times. If "
        "they name series, name the column of times with " + keyword("time", ...) + "."
    )
    return table


def columns_from_rows(table: list[Row], reading: Reading) -> list[Column]:
    """A column for each row. Only the labels that tell the rows apart are kept, as names."""
    width = max(len(row.cells) for row in table)
    grid: list[list[Cell]] = [row.cells + [""] * (width - len(row.cells)) for row in table]
    first, time_row = _places(table[0], reading)[0], _time_row(table)
    # A run that was stopped has numbers for cycles without a time or a reading.
    places = [j for j in range(first, width) if any(c[j] != "" for c in grid[time_row or 0 :])]
    unit = max(_units(table[0].cells[first:]), default="")
    grid[0][first:] = [_bare(cell) for cell in grid[0][first:]]
    if notes := [j for j in places if reading.kind(grid[0][j]) is CellKind.TEXT]:
        reading.warnings.append(
            f"Line {table[0].line} holds {grid[0][notes[0]]!r} among the times. {len(notes)} such "
            "column(s) were left out. Correct them if they are times."
        )
    before = as_text(grid[0][first - 1])
    is_measured = all(reading.kind(cells[first - 1]) is CellKind.VALUE for cells in grid[1:])
    if unit and first > 1 and is_measured and not words.is_label(before):
        reading.warnings.append(
            f"Column {before!r} was taken for a label. If it holds readings, name it by its time."
        )
    names = [tidy(as_text(cells[0])) for cells in grid]
    if time_row is None or first > 1:
        titles = [as_text(cell) for cell in grid[0][:first]]
        reading.time_name = next(filter(words.is_time, titles), "time")
        names = [reading.time_name, *_names([cells[:first] for cells in grid[1:]], reading)]
        for title, *cells in list(zip(*grid))[:first]:
            check_spellings(Column(as_text(title), cells, []), reading, "Correct the file.")
    for row, cells in zip(table[1:], grid[1:]) if len(table) > 3 else ():
        if any(words.is_summary(as_text(cell)) for cell in cells[:first]):
            reading.warnings.append(
                f"Line {row.line}, {row.text()!r}, looks like a summary of other rows, but was "
                "read as one more series. If it is a summary, leave it out with " + ROWS + "."
            )
    places = [j for j in places if j not in notes]
    return [
        Column(
            name,
            [cells[j] for j in places],
            [row.line] * len(places),
            unit=unit * (row is table[0]),
        )
        for name, row, cells in zip(names, table, grid)
    ]


def _bare(cell: Cell) -> Cell:
    """A time in a header without what surrounds it, as in 'Y1990', 'X1.22.20' and 'Day 7'."""
    text = as_text(cell)
    if year := _YEAR.fullmatch(text):
        return year[1]
    if (count := _COUNT.fullmatch(text)) and _unit(text):
        return count[2]
    return text[1:] if text[:1] == "X" and dates.is_date(text[1:]) else cell


def _unit(text: str) -> str:
    count = _COUNT.fullmatch(text)
    # H1 and D2 are wells, and Y1990 has no unit but its own.
    is_named = count and len(count[1]) != 1 and not _YEAR.fullmatch(text)
    return words.time_unit(count[1] + count[3]) if count and is_named else ""


def _units(cells: list[Cell]) -> set[str]:
    """The units of the cells, with '' for those that have none; or nothing if none has one."""
    units = {_unit(as_text(cell)) for cell in cells if cell != ""}
    return units if any(units) else set()


def _places(row: Row, reading: Reading) -> list[int]:
    return [j for j, cell in enumerate(row.cells) if reading.kind(_bare(cell)) is CellKind.VALUE]


def _time_row(table: list[Row]) -> int | None:
    """The row that is named like a time: the first, or the second below a count of cycles."""
    top, second = (as_text(row.cells[0]) for row in table[:2])
    return 0 if words.is_time(top) else 1 if words.is_time(second) and not _is_plain(top) else None


def _is_plain(title: str) -> bool:
    return not title or words.is_among(title, words.SPECIES)


def _names(labels: list[list[Cell]], reading: Reading) -> list[str]:
    """Each row's name, from as few of the label columns as tell the rows apart. Text goes first."""
    columns = [[tidy(as_text(cell)) for cell in column] for column in zip(*labels)]
    columns = [column for column in columns if len(set(column)) > 1] or columns
    columns.sort(key=lambda column: CellKind.TEXT not in map(reading.kind, column))
    for count in range(1, len(columns) + 1):
        names = [", ".join(filter(None, row)) for row in zip(*columns[:count])]
        if all(names) and len(set(names)) == len(names):
            break
    return names
