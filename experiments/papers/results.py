"""Our results in the form that the papers print them."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import xarray as xr

import ensemble as en


class Point(NamedTuple):
    """One equilibrium. A complex pair of `eigenvalues` is given as its real and imaginary parts."""

    state: np.ndarray
    jacobian: np.ndarray
    eigenvalues: np.ndarray
    characteristic: np.ndarray
    hurwitz: np.ndarray
    stability: str
    type: str


def equilibria(model: en.Model) -> list[Point]:
    """Every equilibrium, sorted by state."""
    found = en.equilibria(model)
    table = en.equilibrium_table(found)
    real, imag = found.eigenvalue_real.values, found.eigenvalue_imag.values
    columns = (
        table[list(model.states)].values,
        found.jacobian.values,
        np.where(imag < 0, -imag, real),
        found.characteristic.values,
        found.hurwitz.values,
        ["stable" if stable else "unstable" for stable in found.stable.values],
        table["type"],
    )
    return [Point(*point) for point in zip(*columns)]


def nearest(points: Sequence[Point], state: Sequence[float]) -> Point:
    """The equilibrium that a paper means by `state`."""
    return min(points, key=lambda point: np.linalg.norm(point.state - state))


def nearest_root(coefficients: Sequence[float], value: float) -> float:
    """The real root of a printed polynomial that comes closest to ours."""
    roots = np.roots(coefficients)
    return min(roots[roots.imag == 0].real, key=lambda root: abs(root - value))


def parameters(model: en.Model) -> SimpleNamespace:
    """The model's parameters as attributes, for writing out printed formulas."""
    return SimpleNamespace(**model.params)


def signed(model: en.Model) -> en.Model:
    """The same equations with negative states allowed, as in the papers' algebra."""
    return en.Model(model.rhs, model.states, model.params, nonnegative=False)


def orbits(model: en.Model, starts: Sequence[Sequence[float]], t: float | np.ndarray) -> xr.Dataset:
    """One member for each start."""
    space = en.points({f"{name}_0": column for name, column in zip(model.states, zip(*starts))})
    return en.simulate(model, space, t=t, rtol=1e-8)


def ends(model: en.Model, starts: Sequence[Sequence[float]], t: float) -> np.ndarray:
    """The states at `t`, of shape (starts, states)."""
    return orbits(model, starts, t)[list(model.states)].to_dataarray().values.T
