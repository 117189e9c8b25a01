"""The values of options: assignments, numbers, ranges and lists."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

from ensemble._cli.messages import UsageError

if TYPE_CHECKING:
    from ensemble._core.types import Floats

_FORMS = "Write LOW:HIGH:COUNT, LOW:HIGH:COUNT:log or a list A,B,C."


class Values(NamedTuple):
    """A range, whose `count` may be left open, or a list."""

    low: float
    high: float
    count_given: int | None = None
    is_log: bool = False
    listed: tuple[float, ...] = ()

    def array(self, default_count: int) -> "Floats":
        """Every value, both ends included."""
        import numpy as np

        from ensemble._core.checks import fits_in_memory

        if self.listed:
            return np.array(self.listed)
        count = self.count_given or default_count
        fits_in_memory(32 * count, f"A range of {count:,} values", "Give fewer.")
        return (np.geomspace if self.is_log else np.linspace)(self.low, self.high, count)


def number(text: str, where: str) -> float:
    """One finite number. `where` is the option as it was typed."""
    try:
        value = float(text)
    except ValueError:
        hint = " The decimal mark is a point." if "," in text else ""
        raise UsageError(f"{where}: {text!r} is not a number.{hint}") from None
    if not math.isfinite(value):
        raise UsageError(f"{where}: {text!r} is not a finite number.")
    return value


def values(text: str, where: str) -> Values:
    """From `LOW:HIGH`, with `:COUNT` and `:log` if wanted, or from `A,B,C`."""
    if ":" not in text:
        listed = tuple(number(item, where) for item in text.split(","))
        if len(set(listed)) < len(listed):
            raise UsageError(f"{where}: a value is listed twice. The decimal mark is a point.")
        return Values(min(listed), max(listed), listed=listed)
    parts = text.removesuffix(":log").split(":")
    if len(parts) not in (2, 3):
        raise UsageError(f"{where}: this is not a range. {_FORMS}")
    low, high, *counts = (number(part, where) for part in parts)
    if counts and (counts[0] < 2 or not counts[0].is_integer()):
        raise UsageError(
            f"{where}: the third number counts the values, so it must be a whole number of at "
            f"least 2. (This is not MATLAB's START:STEP:END.) {_FORMS}"
        )
    if not 0 < high - low < math.inf:
        raise UsageError(f"{where}: LOW must lie below HIGH, by a finite amount. {_FORMS}")
    if text.endswith(":log") and low <= 0:
        raise UsageError(f"{where}: a log range must lie above 0.")
    return Values(low, high, int(counts[0]) if counts else None, text.endswith(":log"))


def pairs(texts: Iterable[str] | None, flag: str, example: str) -> list[tuple[str, str]]:
    """The two sides of each `NAME=TEXT`."""
    found = []
    for text in texts or ():
        name, equals, value = text.partition("=")
        if not (name.strip() and equals):
            raise UsageError(f"{flag} {text}: give a name and a value, as in {flag} {example}.")
        found.append((name.strip(), value.strip()))
    return found


def assignments(texts: Iterable[str] | None, flag: str, example: str) -> dict[str, str]:
    """The text given for each name, which may occur once."""
    found: dict[str, str] = {}
    for name, value in pairs(texts, flag, example):
        if name in found:
            raise UsageError(f"{flag} gives {name!r} twice. Keep one.")
        found[name] = value
    return found


def _parsed(texts: Iterable[str] | None, flag: str, example: str, parse: Any) -> dict[str, Any]:
    found = {}
    for name, text in assignments(texts, flag, example).items():
        if "=" in text:
            raise UsageError(f"{flag} {name}={text}: repeat {flag} for each name.")
        found[name] = parse(text, f"{flag} {name}={text}")
    return found


def numbers(texts: Iterable[str] | None, flag: str) -> dict[str, float]:
    """From options such as `--set r=0.8`."""
    return _parsed(texts, flag, "r=0.8", number)


def axes(texts: Iterable[str] | None) -> dict[str, Values]:
    """From `--vary`."""
    return _parsed(texts, "--vary", "m=0:0.95:200", values)


def ranges(given: dict[str, Values], flag: str = "--vary") -> dict[str, tuple[float, float]]:
    """The ends of each range, where a list would make no sense."""
    for name, axis in given.items():
        if axis.listed:
            raise UsageError(f"Here {flag} needs a range, as in {flag} {name}=LOW:HIGH.")
    return {name: (axis.low, axis.high) for name, axis in given.items()}


def bounds(texts: Iterable[str] | None) -> dict[str, tuple[float, float]] | None:
    """From `--bounds`."""
    return ranges(_parsed(texts, "--bounds", "x=0:10", values), "--bounds") or None


def given(**settings: Any) -> dict[str, Any]:
    """The settings that were given. The engine has its own defaults for the others."""
    return {name: value for name, value in settings.items() if value is not None}
