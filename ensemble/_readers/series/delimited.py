"""Splitting text into rows of cells."""

import csv
import re
from collections.abc import Iterator

from ensemble._core.errors import InputError
from ensemble._readers.series.cells import Cell, Row, comment_text, is_value

SPACES = " "
_DELIMITERS = "\t;|,"
_SAMPLE_LINES = 300
_DECLARED = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
# A word or a quoted phrase, with any unit in brackets that follows it.
_FIELD = re.compile(r'"([^"]*)"|(\([^()]*\)|[^ \t]+(?: [(\[][^()\[\]]*[)\]])?)')
_END_COMMENT = re.compile(r'(?<=\d)[ \t]+# [^,;\t|"]*$')

_Lines = list[tuple[int, str]]


def split_text(text: str, separator: str | None, span: tuple[int, float]) -> tuple[list[Row], str]:
    """The rows within the lines `span`, and their separator."""
    lines = list(enumerate(re.split(r"\r\r\n|\r\n|\r|\n", text), start=1))
    if declared := _DECLARED.fullmatch(lines[0][1]):
        separator, lines = separator or declared[1], lines[1:]
    lines = [(n, line) for n, line in lines if span[0] <= n <= span[1]]
    separator = separator or _detect(lines)
    return list(_rows(lines, separator)), separator


def split_line(line: str, separator: str) -> list[Cell]:
    if separator == SPACES:
        return [(quoted or bare).strip() for quoted, bare in _FIELD.findall(line)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"A line cannot be split ({error}). Check its quotes.") from None
    return [" ".join(cell.split("\n")).strip() for cell in cells]


def _rows(lines: _Lines, separator: str) -> Iterator[Row]:
    mark = re.escape(separator)
    open_quote = re.compile(
        rf'(?: *"(?:[^"]|"")*+" *{mark}|(?! *")[^{mark}]*{mark})*+ *"(?:[^"]|"")*+'
    )
    remaining = iter(lines)
    for number, line in remaining:
        comment = comment_text(line.lstrip())
        if comment is not None:
            yield Row(number, split_line(comment, separator), is_comment=True, source=comment)
            continue
        while '"' in line and separator != SPACES and open_quote.fullmatch(line):
            # A cell may hold line breaks, but a stray quote must not swallow rows of data.
            _, more = next(remaining, (0, None))
            if more is None or _is_data(more.partition('"')[0], separator):
                raise InputError(f"Line {number} opens a quote and does not close it. Correct it.")
            line += "\n" + more
        cells = split_line(_END_COMMENT.sub("", line) if "#" in line else line, separator)
        yield Row(number, cells, source=line)


def _is_data(line: str, separator: str) -> bool:
    return separator in line and any(map(is_value, split_line(line, separator)))


def _detect(lines: _Lines) -> str:
    """The separator that turns the most digits into whole numbers and dates."""
    sample = [
        line for _, line in lines if re.search(r"\d", line) and comment_text(line.lstrip()) is None
    ][-_SAMPLE_LINES:]
    digits = {
        separator: [_digits_read(split_line(line, separator)) for line in sample]
        for separator in _DELIMITERS + SPACES
    }
    best = max(_DELIMITERS, key=lambda separator: sum(digits[separator]))
    # Spaces also occur inside labels and dates, so they win only where the best delimiter
    # fails: it splits few lines, or it leaves several numbers in one cell.
    failures = sum(
        by_spaces > 0 and (by_best == 0 or any(map(_is_several_values, split_line(line, best))))
        for line, by_best, by_spaces in zip(sample, digits[best], digits[SPACES])
    )
    num_split = sum(any(counts) for counts in zip(digits[best], digits[SPACES]))
    return SPACES if 2 * failures > num_split else best


def _digits_read(cells: list[Cell]) -> int:
    if len(cells) < 2:
        return 0
    return sum(char.isdigit() for cell in cells if is_value(cell) for char in str(cell))


def _is_several_values(cell: Cell) -> bool:
    parts = str(cell).split()
    return len(parts) > 1 and not is_value(cell) and all(map(is_value, parts))
