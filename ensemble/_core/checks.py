"""Checks of callers' input, made before anything is compiled."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from ensemble._core import machine
from ensemble._core.errors import InputError
from ensemble._core.hints import phrase
from ensemble._core.types import Floats


def unknown_name(name: object, known: Iterable[str], what: str) -> str:
    """The message for a name that is not among `known`, with the nearest one suggested."""
    known = list(known)
    text = str(name)
    near = [other for other in known if other.lower() == text.lower()]
    near = near or difflib.get_close_matches(text, known, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    return f"Unknown {what} {name!r}.{hint} Choose from: {', '.join(known) or '(none)'}."


def choice(value: object, options: Iterable[str], what: str) -> str:
    """`value`, which must be one of `options`."""
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise InputError(unknown_name(value, options, what))
    return value


def finite_array(values: Any, what: str) -> Floats:
    """A float64 copy of `values`, which must all be finite real numbers."""
    try:
        array = np.ma.filled(values, np.nan) if np.ma.is_masked(values) else np.asarray(values)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a number or a flat list of numbers.") from None
    if array.dtype.kind not in "biuf":
        for item in np.asarray(values, dtype=object).ravel():
            if not isinstance(item, numbers.Real):
                raise InputError(f"{what} must hold real numbers, but got {item!r}.")
    array = np.array(array, dtype=np.float64)
    is_finite = np.isfinite(array)
    if not is_finite.all():
        first = int(np.argmin(is_finite))
        where = f" at position {first}" if array.ndim else ""
        raise InputError(
            f"{what} must be finite, but got {array.flat[first]}{where}. Replace or remove it."
        )
    return array


def number(value: Any, what: str) -> float:
    """`value` as one finite float."""
    array = finite_array(value, what)
    if array.ndim:
        raise InputError(
            f"{what} must be one number, but got an array of shape {array.shape}. "
            "To try several values, sweep them with grid() or points()."
        )
    return float(array)


def positive(value: Any, what: str) -> float:
    """`value` as one float above zero."""
    result = number(value, what)
    if result <= 0:
        raise InputError(f"{what} must be above 0, but got {value!r}.")
    return result


def whole(value: Any, what: str, minimum: int = 1) -> int:
    """`value` as an integer of at least `minimum`; 1e6 counts as one."""
    result = number(value, what)
    if result != int(result) or result < minimum:
        raise InputError(f"{what} must be a whole number of at least {minimum}, but got {value!r}.")
    return int(value)


def interval(bounds: Any, what: str) -> tuple[float, float]:
    """`bounds` as (low, high) with low < high."""
    array = finite_array(bounds, what)
    if array.shape != (2,) or array[0] >= array[1]:
        raise InputError(f"{what} must be (low, high) with low < high, but got {bounds!r}.")
    return float(array[0]), float(array[1])


def times(t: Any, t0: float) -> Floats:
    """`t` as one time, or a list of increasing times, none before `t0`."""
    array = finite_array(t, "t")
    if array.ndim > 1 or array.size == 0:
        raise InputError(f"t must be a time or a flat list of times, but has shape {array.shape}.")
    flat = array.ravel()
    backwards = np.flatnonzero(np.diff(flat) <= 0)
    if backwards.size:
        i = backwards[0]
        raise InputError(
            f"t must be sorted and increasing, but t[{i + 1}] = {flat[i + 1]:g} follows "
            f"{flat[i]:g}." + phrase("unique", " Use np.unique(t).")
        )
    if flat[0] < t0:
        raise InputError(
            f"t = {flat[0]:g} lies before the start, t0 = {t0:g}, and backward integration is not "
            "supported. Give later times, or reverse time in the model by negating its derivatives."
        )
    return array


#: Bytes that are little beside what importing JAX takes.
_TOO_SMALL_TO_CHECK = 2**26
#: Of the free memory; the rest is for the work itself.
_USABLE_SHARE = 0.8


def fits_in_memory(size: float, what: str, fix: str, held: float = 0) -> None:
    """Refuse to make something of `size` bytes, `held` of them taken already, that cannot fit."""
    if size < _TOO_SMALL_TO_CHECK:
        return
    available = machine.free_memory() + held
    if size > _USABLE_SHARE * available:
        raise InputError(
            f"{what} needs {size / 1e9:,.1f} GB of memory, but {available / 1e9:,.1f} GB is "
            "free. " + fix
        )


def flag(value: Any, name: str) -> bool:
    """`value`, if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, but got {value!r}.")
    return bool(value)


def distribution(value: Any, name: str, may_be_discrete: bool = False) -> Any:
    """`value`, if it is a frozen SciPy distribution of one number, with valid arguments."""
    from scipy import stats

    is_frozen = isinstance(
        getattr(value, "dist", None), (stats.rv_continuous, *[stats.rv_discrete] * may_be_discrete)
    )
    if not is_frozen or np.shape(median := value.median()) or not np.isfinite(median):
        got = (
            f"{value.dist.name} with {(*value.args, *value.kwds.values())}"
            if hasattr(value, "dist")
            else repr(value)
        )
        got += ". Call it, to freeze it" if isinstance(value, stats.rv_continuous) else ""
        raise InputError(
            f"{name} must be a {'continuous ' * (not may_be_discrete)}distribution with valid "
            "arguments, such as "
            f"scipy.stats.norm(1, 0.5), but got {got}."
        )
    return value


def level(value: Any) -> float:
    """`value`, if it is a level of confidence."""
    if not 0 < number(value, "level") < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, but got {value!r}.")
    return float(value)
