"""Parameter spaces: which members a sweep has, and how they are labelled."""

import abc
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ensemble._core import checks
from ensemble._core.errors import InputError
from ensemble._core.hints import keyword, phrase
from ensemble._core.types import Floats


class Space(abc.ABC):
    """Members numbered in C order over `dims`. Made by `grid`, `points` or `sample`."""

    def __init__(self, values: dict[str, Floats]) -> None:
        #: For each name that varies, all the values that it takes.
        self._values = values
        for array in values.values():
            array.flags.writeable = False

    @property
    @abc.abstractmethod
    def dims(self) -> dict[str, int]:
        """The name and length of each dimension of a result."""

    @abc.abstractmethod
    def _columns(self, start: int, stop: int) -> Floats:
        """The values of members start to stop, of shape (names, members)."""

    @abc.abstractmethod
    def _coords(self) -> dict[str, tuple[str, Any]]:
        """The labels of a result, as name: (dimension, values)."""

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters and start values that vary."""
        return tuple(self._values)

    @property
    def size(self) -> int:
        """The number of members."""
        return math.prod(self.dims.values())

    def __repr__(self) -> str:
        ranges = (f"{name} in [{v.min():g}, {v.max():g}]" for name, v in self._values.items())
        shape = " x ".join(f"{length:,}" for length in self.dims.values())
        return f"{type(self).__name__} of {shape or 1} members: {', '.join(ranges)}"


class Grid(Space):
    """Every combination of the axes' values. With no axes it has one member."""

    @property
    def dims(self) -> dict[str, int]:
        return {name: len(axis) for name, axis in self._values.items()}

    def _columns(self, start: int, stop: int) -> Floats:
        columns = np.empty((len(self._values), stop - start))
        stride = self.size
        for column, axis in zip(columns, self._values.values()):
            stride //= len(axis)
            first, last = start // stride, (stop - 1) // stride
            runs = _cycled(axis, first, last + 1 - first)
            if stride == 1:
                column[:] = runs
            else:  # Repeating runs is several times quicker than dividing every index.
                lengths = np.full(len(runs), stride)
                lengths[0] -= start - first * stride
                lengths[-1] -= (last + 1) * stride - stop
                column[:] = np.repeat(runs, lengths)
        return columns

    def _coords(self) -> dict[str, tuple[str, Any]]:
        return {name: (name, axis) for name, axis in self._values.items()}


def _cycled(axis: Floats, first: int, count: int) -> Floats:
    head = axis[first % len(axis) :][:count]
    repeats, rest = divmod(count - len(head), len(axis))
    return np.concatenate([head, np.tile(axis, repeats), axis[:rest]])


class Points(Space):
    """Paired values along the dimension `member`."""

    @property
    def dims(self) -> dict[str, int]:
        return {"member": len(next(iter(self._values.values())))}

    def _columns(self, start: int, stop: int) -> Floats:
        return np.stack([column[start:stop] for column in self._values.values()])

    def _coords(self) -> dict[str, tuple[str, Any]]:
        return {name: ("member", column) for name, column in self._values.items()}


def grid(axes: Mapping[str, Any] | None = None, /, **named: Any) -> Space:
    """Every combination of the given values, with one dimension a name.

    Names are parameters, or start values as `<state>_0`. The product is never held in memory.

    Example:
        >>> import ensemble as en
        >>> en.grid(K=[1, 2, 3], prey_0=[0.5, 1.0])
        Grid of 3 x 2 members: K in [1, 3], prey_0 in [0.5, 1]
    """
    space = Grid(_vectors(axes, named, "axis"))
    if space.size >= 2**62:
        raise InputError(
            f"A grid of {space.size:.3g} members is too large. " + phrase("sample", "Use sample().")
        )
    return space


def points(columns: Mapping[str, Any] | None = None, /, **named: Any) -> Space:
    """Paired values: member i takes entry i of every column. A DataFrame serves as `columns`.

    Example:
        >>> import ensemble as en
        >>> en.points(K=[1, 2, 3], m=[0.1, 0.2, 0.4])
        Points of 3 members: K in [1, 3], m in [0.1, 0.4]
    """
    vectors = _vectors(columns, named, "column")
    if len({len(vector) for vector in vectors.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(vector)}" for name, vector in vectors.items())
        raise InputError(
            f"Paired columns must have equal lengths, but {lengths}. "
            "For every combination, use grid()."
        )
    return Points(vectors)


def sample(
    ranges: Mapping[str, Any], n: int = 1024, seed: int = 0, *, method: str = "sobol"
) -> Space:
    """A design of `n` members that fills the ranges evenly.

    Args:
        ranges: For each name `(low, high)`, or `(low, high, "log")` for log-uniform values, or
            a frozen SciPy distribution.
        n: The number of members. A Sobol design is most even at a power of two.
        seed: The same seed gives the same design.
        method: `"sobol"` (scrambled) or `"latin"` (a Latin hypercube).

    Example:
        >>> import ensemble as en
        >>> en.sample({"r": (0.1, 10, "log"), "K": (1, 5)}, n=256, seed=1).size
        256
    """
    parsed = parse_ranges(ranges)
    unit = unit_design(len(parsed), n, seed, checks.choice(method, ("sobol", "latin"), "method"))
    return Points({name: bounds.at(u) for (name, bounds), u in zip(parsed.items(), unit.T)})


class Range(NamedTuple):
    """A uniform or log-uniform range."""

    low: float
    high: float
    is_log: bool

    def at(self, fraction: Floats) -> Floats:
        """The values that lie the given fractions of the way through the range."""
        if self.is_log:
            return self.low * (self.high / self.low) ** fraction
        return self.low + (self.high - self.low) * fraction


class Distributed(NamedTuple):
    """A range that follows a SciPy distribution."""

    distribution: Any

    def at(self, fraction: Floats) -> Floats:
        """Its quantiles."""
        return np.asarray(self.distribution.ppf(np.clip(fraction, 1e-12, 1 - 1e-12)), float)


def parse_ranges(ranges: Mapping[str, Any]) -> dict[str, Range | Distributed]:
    """Checked ranges, from `(low, high)`, `(low, high, "log")` or a distribution for each name."""
    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError(f"ranges must be a dict such as {{'r': (0.5, 2)}}, but got {ranges!r}.")
    parsed: dict[str, Range | Distributed] = {}
    for name, given in ranges.items():
        if hasattr(given, "ppf") or hasattr(given, "icdf"):
            parsed[name] = Distributed(checks.distribution(given, f"The range of {name}", True))
            continue
        scale = "uniform"
        if isinstance(given, tuple | list) and len(given) == 3:
            given, scale = given[:-1], checks.choice(given[-1], ("uniform", "log"), "scale")
        low, high = checks.interval(given, f"The range of {name}")
        if scale == "log" and low <= 0:
            raise InputError(f"The log range of {name} must lie above 0, but starts at {low:g}.")
        parsed[name] = Range(low, high, scale == "log")
    return parsed


def unit_design(dimension: int, n: int, seed: int, method: str = "sobol") -> Floats:
    """`n` scrambled points in the unit cube, of shape (n, dimension)."""
    from scipy.stats import qmc

    n, seed = checks.whole(n, "n"), checks.whole(seed, "seed", 0)
    checks.fits_in_memory(
        24 * n * dimension, f"A design of {n:,} members", "Lower " + keyword("n") + "."
    )
    if method == "latin":
        return qmc.LatinHypercube(dimension, rng=seed).random(n)
    return qmc.Sobol(dimension, rng=seed).random_base2((n - 1).bit_length())[:n]


def _vectors(given: Any, named: dict[str, Any], what: str) -> dict[str, Floats]:
    if given is not None and not hasattr(given, "items"):
        raise InputError(f"Each {what} needs a name, as in K=[1, 2] or {{'K': [1, 2]}}.")
    vectors: dict[str, Floats] = {}
    for name, values in [*(() if given is None else given.items()), *named.items()]:
        if name in vectors:
            raise InputError(f"The {what} {name!r} is given twice. Keep one.")
        vector = np.atleast_1d(checks.finite_array(values, f"The {what} {name!r}"))
        if vector.ndim > 1:
            raise InputError(f"The {what} {name!r} must be flat, but has shape {vector.shape}.")
        if vector.size == 0:
            raise InputError(f"The {what} {name!r} is empty. Give it at least one value.")
        vectors[name] = vector
    if not vectors:
        raise InputError(f"Give at least one {what}, as in K=[1, 2].")
    return vectors


def varied(space: object) -> tuple[str, ...]:
    """The names that a space sweeps. The runner refuses anything that is not one."""
    return tuple(space.names) if isinstance(space, Space) else ()
