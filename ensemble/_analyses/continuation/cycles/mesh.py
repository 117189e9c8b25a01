"""Piecewise polynomials over one period, and the meshes that suit them.

A profile has shape (intervals, DEGREE + 1, states). A mesh is given by its intervals' widths.
"""

import numpy as np
from numpy.polynomial import legendre

from ensemble._core.types import Floats

DEGREE = 6
#: The fewest and the most intervals; and the share by which one may be wider than its neighbour.
COARSEST, _FINEST, _GRADING = 32, 800, 0.3
#: Cuts that are closer than this share of the period count as one.
_NARROWEST = 1e-10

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
_DENSE, _FINE = (_basis(np.linspace(0, 1, count)) for count in (17, 513))


def profile_in(vector: Floats, widths: Floats, num_states: int) -> Floats:
    """The part of an orbit's unknowns, or of a tangent, that is a function of time."""
    shape = len(widths), DEGREE + 1, num_states
    return vector[: len(widths) * (DEGREE + 1) * num_states].reshape(shape)


def edges(widths: Floats) -> Floats:
    """The times at which intervals start, and the end of the last."""
    return np.append(0.0, np.cumsum(widths))


def times(widths: Floats) -> Floats:
    """The time of each value of a profile."""
    return (np.cumsum(widths) - widths)[:, None] + widths[:, None] * POINTS


def mean(profile: Floats, widths: Floats) -> Floats:
    """The average of each state over the period."""
    return widths @ (WEIGHTS @ profile)


def extent(profile: Floats) -> tuple[Floats, Floats]:
    """The least and the greatest value of each state."""
    coarse, states = _DENSE @ profile, np.arange(profile.shape[2])
    # An extreme lies in the interval with the best sample, or in a neighbour.
    best = np.array([coarse.min(axis=1).argmin(axis=0), coarse.max(axis=1).argmax(axis=0)])
    near = (best[..., None] + np.arange(-1, 2)) % len(profile)
    low, high = profile[near, :, states[:, None]] @ _FINE.T
    return low.min(axis=(1, 2)), high.max(axis=(1, 2))


def _located(widths: Floats, when: Floats) -> tuple[np.ndarray, Floats]:
    """The interval of each time, and the weights of that interval's values there."""
    starts, when = times(widths)[:, 0], when % 1
    owners = np.searchsorted(starts, when, side="right") - 1
    return owners, _basis((when - starts[owners]) / widths[owners])


def values_at(profile: Floats, widths: Floats, when: Floats) -> Floats:
    """The function at times of any shape, which wrap round."""
    owners, basis = _located(widths, when)
    return np.einsum("...l,...li->...i", basis, profile[owners])


def moved(vector: Floats, num_states: int, old: Floats, new: Floats) -> Floats:
    """An orbit's unknowns, or a tangent, on another mesh."""
    if new is old:
        return vector
    profile = profile_in(vector, old, num_states)
    return np.append(values_at(profile, old, times(new)), vector[profile.size :])


def moved_normal(normal: Floats, num_states: int, old: Floats, new: Floats) -> Floats:
    """The vector whose product with unknowns on the new mesh is `normal`'s with them on the old."""
    if new is old:
        return normal
    weights, (owners, basis) = profile_in(normal, old, num_states), _located(new, times(old))
    gathered = np.zeros((len(new), DEGREE + 1, num_states))
    np.add.at(gathered, owners, basis[..., None] * weights[..., None, :])
    return np.append(gathered, normal[weights.size :])


def cut(widths: Floats, when: Floats) -> Floats:
    """The mesh with an edge at each of these rising times. An edge that is near one gives way."""
    when = when[(np.diff(when, prepend=0.0) > _NARROWEST) & (when < 1 - _NARROWEST)]
    if not when.size:
        return widths
    inner = edges(widths)[1:-1]
    nearest = np.abs(inner - when[:, None]).argmin(axis=1)
    is_near = np.abs(inner[nearest] - when) < np.maximum(widths[:-1], widths[1:])[nearest] / 4
    kept = np.delete(inner, nearest[is_near])
    return np.diff(np.union1d(kept, when), prepend=0.0, append=1.0)


def errors(profile: Floats) -> Floats:
    """The size of each interval's last Legendre term, a cautious estimate of its error."""
    return np.linalg.norm(_TO_SERIES[-1] @ profile, axis=1)


def adapted(profile: Floats, widths: Floats, error: float) -> Floats:
    """A mesh on each of whose intervals the function should have about this error."""
    factors = np.clip((error / (errors(profile) + 1e-300)) ** (1 / DEGREE), 0.2, 2.0)
    # A sliver that a cut has left says nothing about the width that is needed there.
    is_sliver = widths < np.maximum(np.roll(widths, 1), np.roll(widths, -1)) / 3
    wanted = np.where(is_sliver & (factors > 1), np.inf, widths * factors)
    wanted, pieces = np.repeat([np.minimum(wanted, 1 / COARSEST), widths / 4], 4, axis=1)
    # Widths change gradually, round the whole period, so that a front has room to move.
    ramp = _GRADING * np.cumsum(np.tile(pieces, 3))
    rising = np.minimum.accumulate(np.tile(wanted, 3) - ramp) + ramp
    falling = np.minimum.accumulate((np.tile(wanted, 3) + ramp)[::-1])[::-1] - ramp
    wanted = np.minimum(rising, falling)[len(pieces) : 2 * len(pieces)]
    levels = edges(pieces / wanted)
    count = min(round(levels[-1]), _FINEST)
    return np.diff(np.interp(np.linspace(0, levels[-1], count + 1), levels, edges(pieces)))
