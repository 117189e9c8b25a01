"""Cutting the table out of a file's rows, with an account of every row that is left out."""

import re
from collections import Counter

from ensemble._core.errors import InputError
from ensemble._core.hints import keyword
from ensemble._readers import words
from ensemble._readers.series.across import columns_from_rows, find_across
from ensemble._readers.series.cells import ROWS, CellKind, Column, Reading, Row, as_text
from ensemble._readers.series.header import split_at_header

_RULE = re.compile(r"[\s|+:,;]*[-=_]{3}[-=_\s|+:,;]*")


def find_columns(
    rows: list[Row], names: list[str] | None, time: str | bool | None, reading: Reading
) -> list[Column]:
    """The table's columns, without those that have neither a name nor a cell."""
    rows = [row for row in rows if not _is_empty(row, reading)]
    if table := find_across(rows, time, reading):
        _list_skipped(rows, table, reading)
        if reading.separator is not None:
            _check_widths(table, [], reading)
        columns = _renamed(columns_from_rows(table, reading), names)
        reading.time_name = reading.time_name and columns[0].name
        return columns
    header, body = split_at_header(rows, reading)
    data = _data_rows(body, reading)
    if not header and len(data) == 1 and reading.kind(data[0].cells[0]) is CellKind.TEXT:
        reading.warnings.append(
            f"Line {data[0].line} is the only row, and was read as data. If it is a header, the "
            "file has no data."
        )
    above = rows[: len(rows) - len(body)]
    _check_above(above, header, reading)
    _list_skipped(rows, [*data, header] if header else data, reading)

    heads = [as_text(cell) for cell in header.cells] if header else []
    if header and names is None and _has_row_names(heads, data, reading):
        heads.insert(0, "")
    if reading.separator is not None:
        _check_widths(data, heads if names is None else [], reading)
    width = max(len(heads), *(len(row.cells) for row in data))
    heads += [""] * (width - len(heads))
    lines = [row.line for row in data]
    beside = [row for row in above if header and abs(row.line - header.line) == 1]
    beside = [row for row in beside if len(row.cells) >= width and row.num_filled() > 1]
    columns = []
    for j, head in enumerate(heads):
        cells = [row.cells[j] if j < len(row.cells) else "" for row in data]
        if head or any(cell != "" for cell in cells):
            name = head or f"column{len(columns) + 1}"
            unit = next(filter(_is_time_unit, (as_text(row.cells[j]) for row in beside)), "")
            columns.append(Column(name, cells, lines, is_named=bool(head), unit=unit))
    return _renamed(columns, names)


def _is_time_unit(text: str) -> bool:
    return bool(words.time_format(text)) or (text.count(" ") < 2 and bool(words.time_unit(text)))


def _list_skipped(rows: list[Row], used: list[Row], reading: Reading) -> None:
    lines = {row.line for row in used}
    reading.attrs["skipped"] = {row.line: row.text() for row in rows if row.line not in lines}


def _is_empty(row: Row, reading: Reading) -> bool:
    return all(map(reading.is_missing, row.cells)) or _RULE.fullmatch(row.source) is not None


def _renamed(columns: list[Column], names: list[str] | None) -> list[Column]:
    if names is None:
        return columns
    if len(names) != len(columns):
        raise InputError(
            f"names has {len(names)} entries, but the table has {len(columns)} columns: "
            f"{', '.join(column.name for column in columns)}. Name each, the time too."
        )
    return [
        column._replace(name=name, is_named=True, unit="") for column, name in zip(columns, names)
    ]


def _check_above(rows: list[Row], header: Row | None, reading: Reading) -> None:
    """Warn of lines above the table that look more like data than like a title."""
    for row in rows:
        if row.is_comment or (header and row.line == header.line):
            continue
        is_value = [reading.kind(cell) is CellKind.VALUE for cell in row.cells if cell != ""]
        has_several = sum(is_value) > 1 and reading.separator != " "
        if has_several or (is_value[0] and len(is_value) > 1):
            reading.warnings.append(
                f"Line {row.line}, {row.text()!r}, holds numbers but was skipped, as it lies "
                "above the table. Choose the table's lines with " + ROWS + "."
            )
            return


def _data_rows(body: list[Row], reading: Reading) -> list[Row]:
    """The rows of data, without comments and without notes below them."""
    data = [row for row in body if not row.is_comment]
    for row in body:
        if row.is_comment and _is_like(row, data[0], reading):
            reading.warnings.append(
                f"Line {row.line} looks like data, but was skipped as a comment. Remove its "
                "first character to read it, or the line to silence this."
            )
    notes = []
    while len(data) > 1 and _is_note(data[-1], reading):
        notes.append(data.pop())
    if notes:
        reading.warnings.append(
            f"The text below the table, from line {notes[-1].line} ({notes[-1].text()!r}), was "
            "skipped. Pass "
            + keyword("rows", (1, data[-1].line))
            + " to say that the table ends there."
        )
    while len(data) > 1 and _is_unread(data[-1], len(data), reading):
        data.pop()
    for i, row in enumerate(data):
        first = as_text(next(cell for cell in row.cells if cell != ""))
        # A label such as 'Total' that comes at every time is a series.
        is_total = i and i >= len(data) - 3 and words.is_summary(first)
        if is_total and sum(first in other.cells for other in data) == 1:
            raise InputError(
                f"Line {row.line}, {row.text()!r}, looks like a summary of the data. Leave it "
                "out with " + keyword("rows", (1, data[i - 1].line)) + "."
            )
    return data


def _is_unread(row: Row, count: int, reading: Reading) -> bool:
    """Whether the row is a plate reader's read number `count`, left empty by a stopped run."""
    cells = row.cells[as_text(row.cells[0]) == str(count) :]
    filled = [as_text(cell) for cell in cells if not reading.is_missing(cell)]
    is_zero = all(re.fullmatch(r"[0:.,]+", text) for text in filled)
    return is_zero and "".join(filled).count(":") > 0 and len(filled) < max(len(cells), 2)


def _is_like(row: Row, other: Row, reading: Reading) -> bool:
    num_values = sum(reading.kind(cell) is CellKind.VALUE for cell in row.cells)
    return len(row.cells) == len(other.cells) and num_values >= 2


def _is_note(row: Row, reading: Reading) -> bool:
    if reading.separator == " ":  # A sentence falls into words, and one may be a year.
        kinds = [reading.kind(cell) for cell in row.cells]
        return CellKind.VALUE not in kinds or str(row.cells[0]).endswith(":")
    return all(reading.kind(cell) is not CellKind.VALUE for cell in row.cells)


def _has_row_names(heads: list[str], data: list[Row], reading: Reading) -> bool:
    """Whether the header lacks a cell over the row names, as R's write.table leaves it."""
    if reading.separator is None or any(len(row.cells) != len(heads) + 1 for row in data):
        return False
    firsts = [row.cells[0] for row in data]
    if all(row.cells[-1] == "" for row in data) or len(set(firsts)) < len(firsts):
        return False
    if all(row.source.startswith('"') and not row.source.endswith('"') for row in data):
        return True
    is_count = any(firsts == [str(i + base) for i in range(len(data))] for base in (0, 1))
    # In a file of commas, a decimal comma gives the same picture.
    if is_count and (reading.separator != "," or data[0].source.startswith('"')):
        reading.warnings.append(
            "Each row has one cell more than the header, so the first was taken for a row "
            "number. If it is not one, name every column with " + keyword("names", ...) + "."
        )
        return True
    return all(reading.kind(cell) is CellKind.TEXT for cell in firsts)


def _check_widths(data: list[Row], heads: list[str], reading: Reading) -> None:
    """Refuse rows in which a cell may have slipped into another column."""
    width = len(heads) or Counter(len(row.cells) for row in data).most_common(1)[0][0]
    needed = width
    while heads and needed and (not heads[needed - 1] or words.is_label(heads[needed - 1])):
        needed -= 1  # Notes at the end of a row are often left off.
    for row in data:
        if len(row.cells) < needed or any(cell != "" for cell in row.cells[width:]):
            raise InputError(
                f"Line {row.line}, {row.text()!r}, has {len(row.cells)} cell(s) when split at "
                f"{reading.separator!r}, but the table has {width} columns. Write NA for a "
                "missing value, and quote a cell that holds the separator. Or choose the lines "
                "with "
                + keyword("rows", ...)
                + ", the separator with "
                + keyword("separator", ...)
                + ", or the columns' names with "
                + keyword("names", ...)
                + "."
            )
