"""From the bytes of an `.ode` file to its logical lines, without comments."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ensemble._core.errors import InputError
from ensemble._readers import encodings
from ensemble._readers.xpp.limits import MAX_SIZE

# What word processors and PDFs make of the keyboard's characters, and what they add unseen.
_TYPESET = str.maketrans(
    "\u2212\u2013\u2018\u2019\u2032\u201c\u201d\u00d7\u00b7\u00a0\u202f\u2009",
    "--'''\"\"**   ",
    "\u200b\x1a",
)
_CODE_PAGES = ["cp1251", "cp1253", "cp932", "gbk", "cp949"]
_BLOCK_START = re.compile(r"%\s*\[")
_DONE = re.compile(r"(d|do|don|done(\W[^=]*)?)", re.IGNORECASE)
_INCLUDE = re.compile(r"#include\s+\S+", re.IGNORECASE)


class Line(NamedTuple):
    """A statement, and the number of the file's line on which it starts."""

    number: int
    text: str


class OdeError(Exception):
    """A fault in the file. `read_ode` adds the file's name and shows the line."""

    def __init__(self, message: str, line: Line | None = None) -> None:
        super().__init__(message)
        self.line = line


def read_text(path: Path, notes: list[str]) -> str:
    """The file's text, with every line ending as a newline."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_SIZE + 1)
    except OSError as error:
        raise OdeError(f"The file cannot be read: {error.strerror}.") from None
    if len(data) > MAX_SIZE:
        raise OdeError(f"The file is larger than the limit of {MAX_SIZE:,} bytes.")
    return re.sub(r"\r\r\n|\r\n?", "\n", _decode(data, notes).translate(_TYPESET))


def _decode(data: bytes, notes: list[str]) -> str:
    try:
        text, encoding = encodings.decode(data, None)
    except InputError:
        raise OdeError("This is not a text file. Save it as plain text in UTF-8.") from None
    if encoding != encodings.GUESS:
        return text
    # Numbers and operators are the same in all code pages, so a wrong guess is no reason to
    # stop: it garbles only the spelling of comments, and of names outside ASCII.
    patched = data.decode("utf-8", errors="replace")
    if len(re.findall(r"[^\0-\x7f]", patched)) > 4 * patched.count("\ufffd"):
        return patched  # UTF-8 with a few stray bytes.
    if re.search(rb"[\x80-\xff]{4}", data):  # Whole words of another alphabet.
        from charset_normalizer import from_bytes

        best = from_bytes(data, cp_isolation=_CODE_PAGES).best()
        text, encoding = (str(best), best.encoding) if best else (text, encoding)
        notes.append(f"the text was read as {encoding}. If it looks wrong, save it as UTF-8.")
    return text


def leading_comments(text: str) -> str:
    """The comments above the first statement, which by custom describe the model."""
    comments = []
    for line in map(str.strip, text.split("\n")):
        if line and not _is_comment(line):
            break
        comments.append(line.lstrip('#"%').rstrip("#").strip())
    return "\n".join(comments).strip()


def statements(text: str, notes: list[str]) -> Iterator[Line]:
    """The statements above `done`. A comment that starts with `%` is given as just `%`."""
    for first, *others in _continued(text):
        if _INCLUDE.fullmatch(first.text.strip()):
            yield first._replace(text="#include")
        elif _is_comment(first.text.strip()):
            notes += [
                f"line {line.number} is skipped, as in XPPAUT, because the comment above it ends "
                "with a backslash."
                for line in others
                if line.text.strip() and not _is_comment(line.text.strip())
            ]
            if first.text.lstrip().startswith("%"):  # It also closes a block of array lines.
                yield first._replace(text="%")
        else:
            joined = "".join(_code(line.text) for line in (first, *others)).strip().rstrip("; \t")
            if _DONE.fullmatch(joined):
                return
            if joined:
                yield first._replace(text=joined)


def _continued(text: str) -> Iterator[list[Line]]:
    group = []
    for number, line in enumerate(text.split("\n"), start=1):
        group.append(Line(number, line))
        code = "" if _is_comment(line.strip()) else line.partition("#")[0]
        if not line.rstrip().endswith("\\") and not code.rstrip().endswith("\\"):
            yield group
            group = []
    if group:
        yield group


def _code(line: str) -> str:
    code = line.partition("#")[0]
    return code.rstrip()[:-1] if code.rstrip().endswith("\\") else code


def _is_comment(line: str) -> bool:
    return line.startswith(("#", '"', "%")) and not _BLOCK_START.match(line)
