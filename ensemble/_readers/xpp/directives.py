"""What kind of statement a line is, and the kinds that are not plain differential equations."""

import re
from collections.abc import Iterable

from ensemble._readers.xpp.lines import Line, OdeError

# A first word is a keyword unless the line defines it: `p a=1` lists parameters, but `p = 1`,
# `p '=1` and `p (x)=1` are about a quantity called p.
_KEYWORD = re.compile(r"([a-z]+)\s+(?![\s='/]|\([^=]*\)\s*=)", re.IGNORECASE)

# XPPAUT reads only a keyword's first letter or two, so people spell them in many ways.
_SPELLINGS = {
    "parameters": r"p|pa\w*",
    "numbers": r"n|nu\w*",
    "starts": r"i|ic|in\w*",
    "aux": r"au\w*",
    "flag": r"g|glo\w*",
    "table": r"t|tab\w*",
    # Boundary conditions, named sets and output columns do not change the equations.
    "ignored": r"b|bdr?y|bnd\w*|bound\w*|set|only",
}
_UNSUPPORTED_KEYWORDS = {
    "noise (wiener)": r"w|wie\w*",
    "noise (markov)": r"m|mar\w*",
    "integral equations (volterra)": r"v|volt\w*",
    "algebraic equations (solve)": r"solv\w*",
    "networks (special)": r"spec(ial)?",
    "compiled libraries (export)": r"export",
    "option files (options)": r"opt\w*",
    "pH tools (mksol)": r"mksol",
}
_UNSUPPORTED_FORMS = {
    "delays": r"\b(delay|del_shft)\s*\(",
    "noise (ran, normal, poisson)": r"\b(ran|normal|poisson)\s*\(",
    "maps (x(t+1)=)": r"^[^=(]*\(\s*t\s*\+\s*1\s*\)\s*=",
    "integral equations (int)": r"\bint\s*(\{|\[[^][]*\]\s*\{)",
    "algebraic equations (0=)": r"^0\s*=",
    "Bessel functions": r"\bbessel[ijy]\s*\(",
    "included files (#include)": r"^#include",
}


def classify(line: Line) -> tuple[str, str]:
    """The kind of a statement, and its text without the keyword."""
    if line.text.startswith("@"):
        return "options", line.text[1:]
    if line.text.lower() == "end":
        return "ignored", ""
    if match := _KEYWORD.match(line.text):
        for kind, spelling in (_SPELLINGS | _UNSUPPORTED_KEYWORDS).items():
            if re.fullmatch(spelling, match[1].lower()):
                return kind, line.text[match.end() :]
    return "definition", line.text


def options(lines: Iterable[Line]) -> dict[str, tuple[str, Line]]:
    """The last value and line of each `@` option that bears on the model."""
    found = {}
    for line in lines:
        if classify(line)[0] == "options":
            for name, value in re.findall(r"\b(\w+)\s*=\s*([^\s,;]+)", line.text.lower()):
                if match := re.match(r"meth|total|t0|dt$|fold$", name):
                    found[match[0]] = value, line
    return found


def refuse_unsupported(lines: list[Line]) -> None:
    """Name every feature of the file that takes it beyond ordinary differential equations."""
    found: dict[str, Line] = {}
    for line in lines:
        for feature in _features(line):
            found.setdefault(feature, line)
    if method := options(lines).get("meth"):
        value, line = method
        # Only the first character counts, and XPPAUT iterates a map if it names no integrator.
        if value[0] not in "emragvbqsc582y":
            found.setdefault(f"maps (meth={value})", line)
    if found:
        (first, line), *others = sorted(found.items(), key=lambda item: item[1].number)
        also = "".join(f", nor {feature} on line {at.number}" for feature, at in others)
        raise OdeError(
            f"Ensemble does not support {first}{also}. It solves ordinary differential equations.",
            line,
        )


def _features(line: Line) -> list[str]:
    kind, text = classify(line)
    if kind in _UNSUPPORTED_KEYWORDS:
        return [kind]
    if kind == "table" and re.match(r"\S+\s+@", text):
        return ["tables of two variables (@)"]
    if kind not in ("definition", "aux", "flag", "table"):
        return []
    return [name for name, form in _UNSUPPORTED_FORMS.items() if re.search(form, text.lower())]
