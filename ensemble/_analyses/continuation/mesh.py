"""Piecewise polynomials over one period, and the meshes that suit them.

A profile has shape (intervals, DEGREE + 1, states). A mesh is given by its intervals' widths.
"""

import numpy as np
from numpy.polynomial import legendre

from ensemble._core.types import Floats

DEGREE = 6

_GAUSS, _WEIGHTS = legendre.leggauss(DEGREE)
#: Where in an interval, from 0 to 1, a profile has its values; and their weights in an integral.
POINTS = np.append(0.0, (_GAUSS + 1) / 2)
WEIGHTS = np.append(0.0, _WEIGHTS / 2)
_TO_SERIES = np.linalg.inv(legendre.legvander(2 * POINTS - 1, DEGREE))


def _basis(fractions: Floats) -> Floats:
    """The matrix from an interval's values to those at other places in it."""
    return legendre.legvander(2 * fractions - 1, DEGREE) @ _TO_SERIES


#: From an interval's values to its slopes at the same points, and to its last value.
DERIVATIVE = 2 * legendre.legvander(2 * POINTS - 1, DEGREE - 1) @ legendre.legder(_TO_SERIES)
END = _basis(np.ones(1))[0]
_DENSE = _basis(np.linspace(0, 1, 257))


def times(widths: Floats) -> Floats:
    """The time of each value of a profile."""
    return (np.cumsum(widths) - widths)[:, None] + widths[:, None] * POINTS


def mean(profile: Floats, widths: Floats) -> Floats:
    """The average of each state over the period."""
    return widths @ (WEIGHTS @ profile)


def extent(profile: Floats) -> tuple[Floats, Floats]:
    """The least and the greatest value of each state."""
    dense = _DENSE @ profile
    return dense.min(axis=(0, 1)), dense.max(axis=(0, 1))


def resample(profile: Floats, widths: Floats, new_widths: Floats) -> Floats:
    """The same function on another mesh."""
    starts, wanted = times(widths)[:, 0], times(new_widths)
    owners = np.searchsorted(starts, wanted, side="right") - 1
    basis = _basis((wanted - starts[owners]) / widths[owners])
    return np.einsum("jkl,jkli->jki", basis, profile[owners])


def errors(profile: Floats) -> Floats:
    """The size of each interval's last Legendre term, a cautious estimate of its error."""
    return np.linalg.norm(_TO_SERIES[-1] @ profile, axis=1)


def adapted(profile: Floats, widths: Floats, count: int) -> Floats:
    """A mesh of `count` intervals over which the error is spread evenly."""
    shares = errors(profile) ** (1 / DEGREE) + 1e-12
    # The last term passes through 0 here and there, though the error does not.
    shares = (np.roll(shares, 1) + 2 * shares + np.roll(shares, -1)) / 4
    shares += shares.sum() * (0.1 * widths + 0.1 / len(widths))
    levels, edges = np.append(0.0, np.cumsum(shares)), np.append(0.0, np.cumsum(widths))
    return np.diff(np.interp(np.linspace(0, levels[-1], count + 1), levels, edges))
