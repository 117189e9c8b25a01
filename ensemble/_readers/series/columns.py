"""Reading columns as numbers or as labels."""

import re
import unicodedata

import numpy as np

from ensemble._core.checks import unknown_name
from ensemble._core.errors import InputError
from ensemble._core.hints import keyword
from ensemble._core.types import Floats
from ensemble._readers import words
from ensemble._readers.series.cells import ROWS, Column, Reading, as_number, as_text, is_number

# Cells that stand for a number without being one: limits, percentages, errors and formulas.
_FAILED_NUMBER = re.compile(r"[<>≤≥]=?\s*[-\d.,eE]+|[-\d.,]+\s*%|#[A-Z/0]+[!?]|=.+|[+-]?[Ii]nf")
_WITH_UNIT = re.compile(r"-?\d[\d.,]* ?[^\d\s.,:/-][^\s]*")
_NINES = re.compile(r"-?9+(\.9+)?")


def find(name: str, names: list[str], option: str) -> list[int]:
    """The places of the columns that `name` means: exactly, or else but for case and unit."""

    def loosely(text: str) -> str:
        return "".join(words.without_unit(tidy(text)).lower().split()) or text

    places = [j for j, other in enumerate(names) if other == name]
    places = places or [j for j, other in enumerate(names) if loosely(other) == loosely(name)]
    if not places:
        raise InputError(f"{option}: {unknown_name(name, names, 'column')}")
    return places


def holds_numbers(column: Column, reading: Reading) -> bool:
    """Whether the column is meant to hold numbers. One number among text is enough, so that a
    series with many bad cells is refused and does not pass for labels."""
    filled = (cell for cell in column.cells if not reading.is_missing(cell))
    if words.is_label(column.name):
        cells = list(filled)
        return bool(cells) and all(map(is_number, cells))
    is_empty = True
    for cell in filled:
        if is_number(cell) or _FAILED_NUMBER.fullmatch(str(cell)):
            return True
        is_empty = False
    return is_empty


def labels(column: Column) -> list[str | None]:
    """The cells as written: 'NA' may be a site's name."""
    return [tidy(as_text(cell)) or None for cell in column.cells]


def tidy(text: str) -> str:
    """The text without differences that nobody can see: kinds of space, and of accent."""
    return unicodedata.normalize("NFC", " ".join(text.split()))


def check_labels(column: Column, reading: Reading) -> None:
    """Warn of text that may be a series, and of one label spelt in two ways."""
    texts = [t for t in dict.fromkeys(labels(column)) if t and not reading.is_missing(t)]
    fix = "Correct the file, or pass " + keyword("text", [column.name]) + " if this is meant."
    if texts and not words.is_label(column.name) and all(map(_WITH_UNIT.fullmatch, texts)):
        reading.warnings.append(
            f"Column {column.name!r} was kept as text, as its cells hold units: {texts[0]!r}. "
            + fix
        )
    check_spellings(column, reading, fix)


def check_spellings(column: Column, reading: Reading, fix: str) -> None:
    """Warn of one label spelt in two ways."""
    seen: dict[str, str] = {}
    for text in (t for t in dict.fromkeys(labels(column)) if t and not reading.is_missing(t)):
        key = unicodedata.normalize("NFKC", text).casefold().rstrip(".")
        # Short codes, such as the genotypes Aa and aa, differ by case on purpose.
        if len(key) > 3 and seen.setdefault(key, text) != text:
            reading.warnings.append(
                f"Column {column.name!r} has both {seen[key]!r} and {text!r}, which count as "
                "different labels. " + fix
            )
            return


def marks_shown(columns: list[Column], reading: Reading) -> set[str]:
    """The decimal marks that some cell proves, as '0.5' and '1.234,5' do and '1,234' does not."""
    shown = set()
    for column in columns:
        for cell in column.cells:
            if isinstance(cell, str) and not cell.isdigit() and not reading.is_missing(cell):
                valid = [mark for mark in ".," if as_number(cell, mark) is not None]
                if len(valid) == 1:
                    shown.add(valid[0])
                    break
    return shown


def numbers(column: Column, reading: Reading, file_marks: set[str]) -> Floats:
    """The column's numbers, with NaN where one is missing."""
    mark = reading.decimal or _decimal_mark(column, reading, file_marks)
    values = np.full(len(column.cells), np.nan)
    for i, cell in enumerate(column.cells):
        if not reading.is_missing(cell):
            value = as_number(cell, mark)
            if value is None or abs(value) == np.inf:
                raise InputError(_not_a_number(column, i, mark))
            values[i] = value
    if codes := _gap_codes(values):
        texts = [as_text(code) for code in codes]
        reading.warnings.append(
            f"{column.at(int(np.argmax(values == codes[0])))}, which was read as a number. If it "
            "marks a gap, pass "
            + keyword("missing", texts, text=f"missing=[{', '.join(texts)}]")
            + "."
        )
    return values


def _gap_codes(values: Floats) -> list[float]:
    """The values at either end of the range that look like codes: nines, or repeated outliers."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    ends = {k for k in (0, 1, len(distinct) - 2, len(distinct) - 1) if 0 <= k < len(distinct)}
    texts = {k: as_text(float(distinct[k])) for k in ends}
    nines = {k: text.count("9") for k, text in texts.items() if _NINES.fullmatch(text)}
    codes = []
    for k in sorted(ends):
        value, digits, is_repeated = float(distinct[k]), nines.get(k, 0), counts[k] > 1
        rest = np.delete(distinct, [k, *(j for j in nines if nines[j] > 1)])
        low, high = (rest[0], rest[-1]) if rest.size else (0.0, 0.0)
        distance, is_lone_negative = max(low - value, value - high), value < 0 <= low
        if digits > 1 and abs(value) > 9 and distance > 0:
            is_far = distance > max(high - low, abs(value) / 2 * (value > 0))
            is_code = is_lone_negative or (is_repeated and digits > 3 - (value < 0))
            is_code |= is_far and (is_repeated or value < 0 or digits > 2)
        else:
            is_far = distance > 50 * max(abs(low), abs(high)) or (
                is_lone_negative and value % 1 == 0
            )
            is_extreme = abs(value) in (32767, 32768) or abs(value) >= 1e20
            is_code = (is_repeated or is_extreme) and is_far and rest.size > 2
        codes += [value] * bool(is_code)
    return codes


def _decimal_mark(column: Column, reading: Reading, file_marks: set[str]) -> str:
    marks = marks_shown([column], reading) or file_marks
    if len(marks) == 1:
        return next(iter(marks))
    for i, cell in enumerate(column.cells):
        point, comma = as_number(cell, "."), as_number(cell, ",")
        if point is None or comma is None or point == comma or reading.is_missing(cell):
            continue
        if marks or "," in str(cell) or _point_may_group(column, reading):
            raise InputError(
                f"{column.at(i)}, which is {point:.15g} with a decimal point and {comma:.15g} "
                "with a decimal comma. Pass "
                + keyword("decimal", ".")
                + " or "
                + keyword("decimal", ",")
                + "."
            )
        break
    return "."


def _point_may_group(column: Column, reading: Reading) -> bool:
    """Whether there is cause to doubt that 1.234 has a decimal point."""
    if reading.separator in (",", ";"):
        return reading.separator == ";"
    # No one number format writes both 850 and 1.200, unless the point groups thousands.
    texts = [cell for cell in column.cells if isinstance(cell, str)]
    return any(text.isdigit() and text != "0" for text in texts) and any(
        "." in text and text.endswith("0") for text in texts
    )


def _not_a_number(column: Column, i: int, mark: str) -> str:
    cell = as_text(column.cells[i])
    if cell.startswith("="):
        return (
            f"{column.at(i)}, a formula with no saved result. "
            "Open the workbook in a spreadsheet program and save it again."
        )
    if is_number(cell) and as_number(cell, mark) is None:
        return (
            f"{column.at(i)}, which is no number with "
            + keyword("decimal", mark)
            + ". Use one decimal mark throughout, and check "
            + keyword("decimal", ...)
            + "."
        )
    if cell == column.name or words.is_time(cell):
        return f"{column.at(i)}, as if a second table began. Pick one table with " + ROWS + "."
    return (
        f"{column.at(i)}, which is no finite number. Correct it, or pass "
        + keyword("missing", [cell])
        + " to read it as a gap, "
        + keyword("text", [column.name])
        + " to keep the column as text, or "
        + ROWS
        + " to leave the line out."
    )
