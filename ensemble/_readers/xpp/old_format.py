"""XPPAUT's old format, rewritten as statements of the present one.

Such a file starts with the number of states and aux quantities. Only the first letter of a
line's first word counts. Names are listed apart from their formulas, which follow in order: those
of the states, of the fixed quantities, and of the aux quantities.
"""

import re

from ensemble._readers.xpp.limits import MAX_NAMES
from ensemble._readers.xpp.lines import Line, OdeError

_COUNT = re.compile(r"([1-9][0-9]{0,8})(\s[^=]*)?")
_COMMAND = re.compile(r"([^\s,]*)[\s,]*(.*)")
_FUNCTION = re.compile(r"(\S+)\s+([1-9])\s+(.*)")
#: The commands that the present format has too, with their keywords there.
_KEYWORDS = {
    "v": "init", "p": "par", "n": "number", "g": "global", "t": "table", "b": "bdry", "x": "set",
    "w": "wiener", "m": "markov", "r": "markov", "i": "volterra", "k": "volterra", "c": "options",
}  # fmt: skip
_WHY = "The file starts with a number, so it is read in XPPAUT's old format."


def modernised(lines: list[Line]) -> list[Line]:
    """The statements in the present format. Those that are in it already are left as they are."""
    if not lines or not (count := _COUNT.fullmatch(lines[0].text)):
        return lines
    statements, formulas = [], []
    names: dict[str, list[str]] = {"v": [], "f": [], "a": []}
    for line in lines[1:]:
        word, rest = _COMMAND.findall(line.text)[0]
        letter = word[:1].lower()
        if letter == "d":
            break
        if letter in names:
            names[letter] += re.findall(r"([^\s,=]+)(?:\s*=\s*[^\s,]+)?", rest)
        if letter in ("o", "i"):
            formulas.append(line._replace(text=rest))
        if letter in _KEYWORDS:
            statements.append(line._replace(text=f"{_KEYWORDS[letter]} {rest}"))
        elif letter == "u":
            statements.append(_function(line._replace(text=rest)))
        elif letter == "@":
            statements.append(line)
        elif letter not in ("o", "f", "a", "%"):
            raise OdeError(f"{_WHY} That has no command {word!r}. Start a comment with #.", line)
    sides = _left_sides(names, int(count[1]), len(formulas), lines[0])
    return statements + [x._replace(text=f"{side}={x.text}") for side, x in zip(sides, formulas)]


def _function(line: Line) -> Line:
    if not (match := _FUNCTION.fullmatch(line.text)):
        raise OdeError(f"{_WHY} Write a function there as in: user f 2 arg1*arg2.", line)
    name, count, formula = match.groups()
    arguments = ",".join(f"arg{i + 1}" for i in range(int(count)))
    return line._replace(text=f"{name}({arguments})={formula}")


def _left_sides(
    names: dict[str, list[str]], count: int, num_formulas: int, first: Line
) -> list[str]:
    """What each formula defines. XPPAUT numbers the aux quantities that have no name."""
    states, fixed, named = names["v"], names["f"], names["a"]
    if not len(states) <= count <= 2 * MAX_NAMES or num_formulas != count + len(fixed):
        raise OdeError(
            f"{_WHY} It announces {count} states and aux quantities, and names {len(states)} "
            f"state(s) and {len(fixed)} fixed quantities, but has {num_formulas} formula(s). Give "
            "each a line that starts with ode, or correct the number.",
            first,
        )
    outputs = [named[i] if i < len(named) else f"aux{i + 1}" for i in range(count - len(states))]
    return [*(f"{name}'" for name in states), *fixed, *(f"aux {name}" for name in outputs)]
