"""Collecting what a file declares. Names are the same regardless of case."""

import dataclasses
import math
import re
from typing import NamedTuple

from ensemble._readers.xpp import arrays
from ensemble._readers.xpp.directives import classify
from ensemble._readers.xpp.limits import MAX_FLAGS, MAX_NAMES, MAX_SIZE, MAX_TABLES
from ensemble._readers.xpp.lines import Line, OdeError
from ensemble._readers.xpp.syntax import Syntax, parse

_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)(e[-+]?[0-9]+)?", re.IGNORECASE)
_INFINITY = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)
#: What C's `atof`, and so XPPAUT, reads of a text.
_LEADING = re.compile(rf"[-+]?(0x[0-9a-f]+|inf|nan)|{_NUMBER.pattern}", re.IGNORECASE)
_NAME = re.compile(r"[^\W\d][\w.]*")
_RESERVED = ("t", "pi", "if", "then", "else", "not", "sum", "of", "shift")


class Declared(NamedTuple):
    """A name as its declaration spells it, with its value or formula."""

    kind: str
    name: str
    line: Line
    formula: Syntax
    arguments: tuple[str, ...] = ()


@dataclasses.dataclass
class Declarations:
    """A file's contents, in the file's order. `names` is keyed in lower case."""

    names: dict[str, Declared] = dataclasses.field(default_factory=dict)
    outputs: list[Declared] = dataclasses.field(default_factory=list)
    starts: list[Declared] = dataclasses.field(default_factory=list)
    flags: list[Declared] = dataclasses.field(default_factory=list)

    def of_kind(self, *kinds: str) -> list[Declared]:
        """The states, parameters, numbers, derived or fixed quantities, functions or tables."""
        return [item for item in self.names.values() if item.kind in kinds]

    def changing_parameters(self) -> list[Declared]:
        """The parameters that a flag sets. Each has a state, after the file's own, to hold it."""
        targets = {x.parts[0].lower() for flag in self.flags for x in flag.formula.parts[2:]}
        return [item for item in self.of_kind("parameter") if item.name.lower() in targets]


def collect(lines: list[Line], notes: list[str]) -> Declarations:
    """The declarations in `lines`, with each name checked to have one meaning."""
    found = Declarations()
    for line, has_range in arrays.expand(lines):
        for item in _declared(line, has_range):
            if item.kind == "parameter" and math.isinf(item.formula.parts[0]):
                item = item._replace(kind="number")
                notes.append(
                    f"{item.name!r} on line {line.number} is infinite, so it is a constant here. "
                    "To set or sweep it, give it a finite value in the file."
                )
            if item.kind == "aux":
                found.outputs.append(item)
            elif item.kind == "global":
                found.flags.append(item)
            elif item.kind in ("start", "array start"):
                found.starts.append(item)
            else:
                _check_is_free(item, found)
                found.names[item.name.lower()] = item
    # XPPAUT applies x[1..n](0)= last, wherever it stands.
    found.starts.sort(key=lambda item: item.kind == "array start")
    states = found.of_kind("state")
    if not states:
        raise OdeError("There is no differential equation. Write one as x'=... or dx/dt=...")
    for items, most, what in (
        (states, MAX_NAMES, "state names"),
        (found.of_kind("parameter"), MAX_NAMES, "parameter names"),
        (found.outputs, MAX_NAMES, "aux names"),
        (found.flags, MAX_FLAGS, "globals"),
        (found.of_kind("table"), MAX_TABLES, "tables"),
    ):
        if len(items) > most:
            raise OdeError(f"The file passes the limit of {most:,} {what}.", items[most].line)
    return found


def plain_number(text: str, name: str, line: Line) -> float:
    """`text` as a number. XPPAUT drops all after the leading digits, so that 1/2 is 1."""
    if not _NUMBER.fullmatch(text):
        leading = _LEADING.match(text)
        raise OdeError(
            f"{name} must be a plain number, such as 0.5 or 1e-3, but is {text!r}, which XPPAUT "
            f"would take for {leading[0] if leading else 0}. Write out the value.",
            line,
        )
    if not math.isfinite(float(text)):
        raise OdeError(f"{name} = {text} is too large a number.", line)
    return float(text)


def _declared(line: Line, has_range: bool) -> list[Declared]:
    kind, text = classify(line)
    if kind == "definition":
        return [_definition(parse(text, "definition", line), line, has_range)]
    if kind == "aux":
        label, formula = parse(text, "aux", line).parts
        return [Declared("aux", label, line, formula)]
    if kind in ("flag", "table"):
        return [_flag(text, line) if kind == "flag" else _table(text, line)]
    # A percent sign has no other meaning in a list, and people use it for remarks.
    values = parse(re.split(r"\s%", text)[0], "values", line).parts
    return [
        _literal(kind.removesuffix("s"), name, value or "0", line)
        for name, value in (item.parts for item in values)
    ]


def _literal(kind: str, name: str, text: str, line: Line) -> Declared:
    is_infinite = kind != "start" and _INFINITY.fullmatch(text)
    value = float(text) if is_infinite else plain_number(text, name, line)
    return Declared(kind, name, line, Syntax("number", (value,)))


def _flag(text: str, line: Line) -> Declared:
    match = re.fullmatch(r"([-+]?[01])\s+(.*)", text)
    if not match:
        raise OdeError(
            f"A global starts with the sign 1, -1 or 0 and a space, as in global 1 x-1 {{x=0}}, "
            f"but this one with {text.split()[0]!r}.",
            line,
        )
    parts = int(match[1]), *parse(match[2], "flag", line).parts
    return Declared("global", "", line, Syntax("flag", parts))


def _table(text: str, line: Line) -> Declared:
    match = re.fullmatch(rf"({_NAME.pattern})\s+(?:%\s*(\S+)\s+(\S+)\s+(\S+)\s+)?([^%\s].*)", text)
    if not match:
        raise OdeError("Write a table as table w % 11 0 1 t^2, or as table w values.tab.", line)
    name, *sizes, rest = match.groups()
    if sizes[0] is None:
        return Declared("table", name, line, Syntax("file", (rest.strip('"'),)), ("t",))
    parts = *table_range(sizes, line), parse(rest, "formula", line)
    return Declared("table", name, line, Syntax("tabulated", parts), ("t",))


def table_range(texts: list[str], line: Line) -> tuple[int, float, float]:
    """A table's number of points, and its first and last argument."""
    whats = "number of points", "lower end", "upper end"
    count, low, high = (plain_number(x, f"A table's {y}", line) for x, y in zip(texts, whats))
    if not (count.is_integer() and 2 <= count <= MAX_SIZE and 0 < (high - low) / count < math.inf):
        raise OdeError(
            f"A table needs 2 to {MAX_SIZE:,} points, a lower end and a higher one, in that "
            f"order, but has {count:g}, {low:g} and {high:g}.",
            line,
        )
    return int(count), low, high


def _definition(node: Syntax, line: Line, has_range: bool) -> Declared:
    name, *_, formula = node.parts
    if node.rule == "leibniz_rate":
        if name[0] not in "dD" or not _NAME.fullmatch(name[1:]):
            raise OdeError(f"Expected a derivative such as dx/dt, but got {name}/dt.", line)
        return Declared("state", name[1:], line, formula)
    if node.rule != "function":
        return Declared("state" if node.rule == "rate" else node.rule, name, line, formula)
    arguments = node.parts[1].parts
    if len(arguments) == 1 and arguments[0].rule == "number" and not float(arguments[0].parts[0]):
        if has_range:  # The one kind of start value that XPPAUT reads as a formula.
            return Declared("array start", name, line, formula)
        return _literal("start", name, line.text.partition("=")[2].strip(), line)
    names = tuple(item.parts[0].lower() for item in arguments if item.rule == "name")
    if len(set(names)) < len(arguments):
        raise OdeError(
            f"Expected a start value, as in {name}(0)=1, or a function whose arguments are "
            f"different names, as in {name}(a,b)=a*b.",
            line,
        )
    return Declared("function", name, line, formula, names)


def _check_is_free(item: Declared, found: Declarations) -> None:
    key = item.name.lower()
    if key in _RESERVED:
        raise OdeError(f"{item.name!r} has a fixed meaning in .ode files. Rename it.", item.line)
    if earlier := found.names.get(key):
        case = "" if earlier.name == item.name else f" as {earlier.name!r} (case does not count)"
        raise OdeError(
            f"{item.name!r} is already declared on line {earlier.line.number}{case}. "
            "Rename or remove one of them.",
            item.line,
        )
