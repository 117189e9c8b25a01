"""Writing out `x[1..n]` lines and `%[1..n]` blocks. As in XPPAUT, this replaces text."""

import itertools
import re
from collections.abc import Iterator

from ensemble._readers.xpp.directives import classify
from ensemble._readers.xpp.limits import MAX_LINES, MAX_SIZE
from ensemble._readers.xpp.lines import Line, OdeError

_RANGE = re.compile(r"\[\s*(-?[0-9]{1,9})\s*\.\.\s*(-?[0-9]{1,9})\s*\]")
_BRACKETS = re.compile(r"\[([^][]*)\]")
_INDEX = re.compile(r"j(?:([-+*])([0-9]{1,9}))?|([0-9]{1,9})")


def expand(lines: list[Line]) -> Iterator[tuple[Line, bool]]:
    """Each line without brackets, and whether it had a range of its own."""
    size = 0
    for count, (line, has_range) in enumerate(_expanded(lines), start=1):
        size += len(line.text)
        if count > MAX_LINES or size > MAX_SIZE:
            raise OdeError(
                f"With its arrays written out, the file passes the limit of {MAX_LINES:,} lines "
                f"or {MAX_SIZE:,} characters. Use smaller arrays.",
                line,
            )
        yield line, has_range


def _expanded(lines: list[Line]) -> Iterator[tuple[Line, bool]]:
    remaining = (line for line in lines if classify(line)[0] not in ("options", "ignored"))
    for line in remaining:
        match = _RANGE.search(line.text)
        if line.text == "%":
            continue
        if line.text.startswith("%"):
            if not match or not _RANGE.fullmatch(line.text[1:].strip()):
                raise OdeError("A block starts with two whole numbers, as in %[1..10].", line)
            block = list(itertools.takewhile(lambda inner: inner.text != "%", remaining))
            for j in _indices(match) if block else ():
                yield from ((_substituted(inner, j), False) for inner in block)
        elif match:
            pattern = line._replace(text=line.text.replace(match[0], "[j]"))
            yield from ((_substituted(pattern, j), True) for j in _indices(match))
        else:
            yield _substituted(line, None), False


def _indices(match: re.Match[str]) -> range:
    first, last = int(match[1]), int(match[2])
    return range(first, last + 1) if first <= last else range(first, last - 1, -1)


def _substituted(line: Line, j: int | None) -> Line:
    def value(brackets: re.Match[str]) -> str:
        index = _index(brackets[1], j, line)
        if index < 0 and re.match(r"\w", line.text[brackets.start() - 1]):
            raise OdeError(f"At j = {j}, the index {brackets[0]} is below 0.", line)
        return str(index)

    text = _BRACKETS.sub(value, line.text)
    if "[" in text or "]" in text:
        raise OdeError("The square brackets do not match.", line)
    return line._replace(text=text)


def _index(text: str, j: int | None, line: Line) -> int:
    match = _INDEX.fullmatch("".join(text.lower().split()))
    if not match:
        raise OdeError(
            f"Cannot read the index [{text}]. A line or block has one range of whole numbers, "
            "such as [1..10], and indices such as [j], [j+1], [j-1], [j*2] or [3].",
            line,
        )
    operator, operand, fixed = match.groups()
    if fixed:
        return int(fixed)
    if j is None:
        raise OdeError(f"[{text}] needs a range on its line, as in x[1..10]'=-x[j].", line)
    n = int(operand or 0)
    return {"-": j - n, "*": j * n}.get(operator, j + n)
