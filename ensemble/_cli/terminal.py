"""Tables for a person. Names are never read as markup, and no number is cut short."""

import io
import shutil
from collections.abc import Iterator, Sequence
from typing import TextIO

import pandas as pd
from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ensemble._cli.messages import printable
from ensemble._report.frames import cell_text, is_numeric

_GAP, _UNLIMITED = 3, 10**6


def show(stdout: TextIO, above: Sequence[str], frame: pd.DataFrame, below: Sequence[str]) -> None:
    """Print a table between lines of text. On a terminal, a wide table is printed in parts."""
    columns = [
        [printable(name), *(printable(cell_text(cell)) for cell in column)]
        for name, column in frame.items()
    ]
    width = shutil.get_terminal_size().columns if stdout.isatty() else _UNLIMITED
    blocks = ["\n".join(map(printable, above))]
    for part in _parts(columns, width) if len(frame) else ():
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for i in part:
            is_right = is_numeric(frame.iloc[:, i])
            table.add_column(Text(columns[i][0]), justify="right" if is_right else "left")
        for row in zip(*(columns[i][1:] for i in part)):
            table.add_row(*map(Text, row))
        blocks.append(_rendered(table, stdout))
    blocks.append("\n".join(map(printable, below)))
    stdout.write("\n\n".join(filter(None, blocks)) + "\n")


def _rendered(table: Table, stdout: TextIO) -> str:
    # Not straight to stdout: rich would end the process, without a word, on a closed pipe.
    buffer = io.TextIOWrapper(io.BytesIO(), stdout.encoding or "utf-8", "backslashreplace")
    Console(file=buffer, width=_UNLIMITED, color_system=None).print(table)
    buffer.seek(0)
    return "\n".join(line.rstrip() for line in buffer)


def _parts(columns: list[list[str]], width: int) -> Iterator[list[int]]:
    """The columns of each part. The first column is in all of them."""
    widths = [max(map(cell_len, column)) + _GAP for column in columns]
    part = [0]
    for i in range(1, len(columns)):
        if len(part) > 1 and sum(widths[j] for j in [*part, i]) - _GAP > width:
            yield part
            part = [0]
        part.append(i)
    yield part
