"""What counts as agreement between a paper and us. Every verdict is computed here."""

from decimal import Decimal
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

VERDICTS = ("agrees", "last digit", "differs")
PREFACE = """The papers beside our results

A printed number *agrees* if ours rounds to it, and is marked *last digit* if the two are then one
apart in that digit. A number with a single digit is taken as exact. A printed formula is evaluated
at the paper's values, and must agree to 1e-7. A dagger marks each of our entries that does not
agree. Matrices are listed row by row, eigenvalues by falling real part, and a complex pair as its
real and imaginary parts.
"""


class Row(NamedTuple):
    """One item of a paper."""

    item: str
    kind: str
    printed: str
    ours: str
    verdict: str


def number(item: str, printed: str, ours: ArrayLike) -> Row:
    """Numbers against ours. They are given as text, such as "2.20, 7.4", to keep their digits."""
    theirs, ours = [Decimal(text) for text in printed.split(",")], np.ravel(ours)
    grades = [_grade(*pair) for pair in zip(theirs, ours, strict=True)]
    digits = max(6, *(len(value.as_tuple().digits) + 1 for value in theirs))
    return Row(item, "number", printed, _listed(ours, grades, digits), VERDICTS[max(grades)])


def formula(item: str, value: ArrayLike, ours: ArrayLike) -> Row:
    """The value of a printed formula against ours."""
    theirs, ours = np.ravel(value), np.ravel(ours)
    grades = [_grade_exactly(*pair) for pair in zip(theirs, ours, strict=True)]
    printed = _listed(theirs, [0] * len(theirs))
    return Row(item, "formula", printed, _listed(ours, grades), VERDICTS[max(grades)])


def claim(item: str, printed: object, ours: object) -> Row:
    """A statement in words, or a count, against ours."""
    printed, ours = str(printed), str(ours)
    return Row(item, "claim", printed, ours, VERDICTS[0 if printed == ours else 2])


def _grade(printed: Decimal, ours: float) -> int:
    _, digits, exponent = printed.as_tuple()
    if len(digits) == 1 or not np.isfinite(ours):  # Else anything below 0.5 would agree with "0".
        return _grade_exactly(float(printed), ours)
    return min(2, round(abs(printed - Decimal(float(ours))).scaleb(-int(exponent))))


def _grade_exactly(theirs: float, ours: float) -> int:
    return 0 if np.isclose(theirs, ours, rtol=1e-7, atol=1e-10) else 2


def _listed(values: np.ndarray, grades: list[int], digits: int = 6) -> str:
    values = np.where(np.abs(values) < 1e-12, 0.0, values)
    return ", ".join(f"{x:.{digits}g}{'†' if grade else ''}" for x, grade in zip(values, grades))
