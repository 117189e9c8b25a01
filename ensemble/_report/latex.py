"""Any text as LaTeX that pdflatex prints, and never obeys."""

import re
import unicodedata

_LOWER = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega"
)
_UPPER = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"


def _letter(name: str) -> str:
    case = "SMALL" if name.islower() else "CAPITAL"
    return unicodedata.lookup(f"GREEK {case} LETTER {name.upper().replace('LAMBDA', 'LAMDA')}")


#: The Greek letters that LaTeX has, by name.
GREEK = {name: _letter(name) for name in f"{_LOWER} {_UPPER}".split()}

_MATH = {letter: name for name, letter in GREEK.items()} | {"±": "pm", "×": "times", "µ": "mu"}
_ESCAPES = {
    **{mark: f"\\{mark}" for mark in "#$%&_{}"},
    # After a line break, LaTeX would take these as its argument.
    **{mark: f"{{{mark}}}" for mark in "[]*"},
    **{letter: f"\\ensuremath{{\\{name}}}" for letter, name in _MATH.items()},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    '"': r"\textquotedbl{}",
    "−": r"\ensuremath{-}",
    "–": r"\textendash{}",
}
#: The Latin letters that the T1 encoding lacks.
_UNKNOWN = "ĦħĸĿŀŉŦŧſ"


def escape(text: object) -> str:
    """`text` for use outside formulas. A character that pdflatex lacks is given by its number."""
    escaped = "".join(map(_character, unicodedata.normalize("NFC", str(text))))
    return re.sub(r"([-,])(?=\1)", r"\1{}", escaped)  # A pair would be set as one sign.


def typewritten(text: str) -> str:
    """Lines of code. They are escaped, since `verbatim` ends wherever the text tells it to."""
    lines = [escape(line.rstrip()) for line in text.expandtabs().splitlines()]
    spaced = [re.sub(r"^ | (?= )", "~", line) for line in lines]
    return "\n".join(f"\\noindent\\mbox{{}}{line}\\par" for line in spaced)


def _character(c: str) -> str:
    if c in _ESCAPES:
        return _ESCAPES[c]
    if c.isspace():
        return " "
    is_known = " " <= c <= "~" or ("À" <= c <= "ſ" and c not in _UNKNOWN)
    return c if is_known else f"{{[}}U+{ord(c):04X}{{]}}"
