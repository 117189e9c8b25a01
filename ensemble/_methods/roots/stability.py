"""Linear stability: the Jacobian, Routh-Hurwitz, eigenvalues, and the kind of equilibrium."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from ensemble._core.equations import Equations
from ensemble._core.loop import Given
from ensemble._core.status import Code
from ensemble._core.types import Array, Floats
from ensemble._methods.roots.found import Finder, Roots
from ensemble._methods.roots.hurwitz import (
    characteristic,
    from_eigenvalues,
    hurwitz_determinants,
    passes_routh,
)
from ensemble._methods.roots.search import OnEquations
from ensemble._methods.roots.totals import Totals
from ensemble._runner.task import Field

#: A real part below this share of the fastest rate cannot be told from 0.
NEUTRAL = 1e-12
#: A repeated real eigenvalue splits into a pair by the square root of rounding error.
_TURNING = 1e-6


class Kind(Code):
    """The shape of the flow near an equilibrium; `stable` tells its direction."""

    NONE = 0
    NODE = 1
    FOCUS = 2
    SADDLE = 3
    SADDLE_FOCUS = 4
    NON_HYPERBOLIC = 5


@dataclasses.dataclass(frozen=True)
class Linearise(OnEquations):
    """The Jacobian at a member's start; and unless it is large, the verdict of Routh-Hurwitz."""

    totals: Totals | None = None  # The verdict is then on the `restricted` Jacobian.
    is_bare: bool = False  # Whether to give nothing but the Jacobian.

    def finish(self, given: Given, state: tuple) -> dict[str, Array]:
        p, x = self.equations.split(given.values)
        jacobian = self.equations.jacobian(x, p)
        if self.is_bare:
            return {"jacobian": jacobian}
        jacobian = jnp.where(self.equations.has_jacobian(x, p), jacobian, jnp.nan)
        results = {"jacobian": jacobian}
        if self.totals:
            results["restricted"] = jacobian = self.totals.restricted(jacobian, p)
        rate = fastest_rate(jacobian)
        unit = jnp.where(rate > 0, rate, 1.0)
        shifted = jacobian / unit + NEUTRAL * np.eye(len(jacobian))
        results |= {"residual": jnp.max(jnp.abs(self.equations(0.0, x, p))), "rate": rate}
        if not self.is_large:
            results["characteristic"] = jnp.stack(characteristic(jacobian))
            results["stable"] = passes_routh(characteristic(shifted))
        return results


def fastest_rate(jacobian: Array) -> Array:
    """The size of a Jacobian, free of the states' units."""
    return jnp.sqrt(jnp.max(jnp.abs(jacobian * jacobian.T)))


def eigenvalues_of(jacobians: Floats) -> np.ndarray:
    """Each matrix's eigenvalues, by falling real and then imaginary part; NaN if it has NaN."""
    is_finite = np.isfinite(jacobians).all(axis=(1, 2))
    values = np.full(jacobians.shape[:2], complex(np.nan, np.nan))
    values[is_finite] = np.linalg.eigvals(jacobians[is_finite])
    return np.sort(values, axis=1)[:, ::-1]


def classify(
    eigenvalues: np.ndarray, rate: Floats, is_degenerate: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The `Kind` of each row of sorted eigenvalues, and whether it is stable."""
    size, real = np.abs(eigenvalues), eigenvalues.real
    margin = NEUTRAL * np.maximum(rate, size.max(axis=1))
    is_neutral = is_degenerate | (np.abs(real).min(axis=1) <= margin)
    turns = (np.abs(eigenvalues.imag) > _TURNING * size).any(axis=1)
    is_saddle = (real[:, 0] > 0) & (real[:, -1] < 0)
    kind = np.where(is_saddle, Kind.SADDLE, Kind.NODE) + turns
    kind = np.where(
        np.isnan(real[:, 0]), Kind.NONE, np.where(is_neutral, Kind.NON_HYPERBOLIC, kind)
    )
    return kind, (real[:, 0] < 0) & ~is_neutral


def fields(
    equations: Equations, dims: tuple[str, ...], with_eigenvalues: bool
) -> list[tuple[str, Field]]:
    """What `describe` gives for each equilibrium."""
    spectral = [
        ("kind", Field.of_codes(Kind, Kind.NONE, dims)),
        ("eigenvalue_real", Field((*dims, "mode"))),
        ("eigenvalue_imag", Field((*dims, "mode"))),
    ]
    return [
        *((name, Field(dims)) for name in equations.states),
        ("stable", Field.of_flags("asymptotically stable", dims)),
        ("interior", Field.of_flags("no state is zero", dims)),
        ("continuum", Field.of_flags("stands for a line or surface of equilibria", dims)),
        ("residual", Field(dims)),
        *(spectral if with_eigenvalues else ()),
        ("jacobian", Field((*dims, "row", "column"))),
        ("characteristic", Field((*dims, "order"))),
        ("hurwitz", Field((*dims, "order"))),
    ]


def coordinates(
    equations: Equations, with_eigenvalues: bool, num_totals: int
) -> dict[str, np.ndarray]:
    """The labels of the dimensions in `fields`."""
    names, numbers = np.array(equations.states), np.arange(len(equations.states) - num_totals)
    labels = {"row": names, "column": names, "order": numbers + 1}
    return {"mode": numbers, **labels} if with_eigenvalues else labels


def describe(finder: Finder, roots: Roots, with_eigenvalues: bool) -> dict[str, np.ndarray]:
    """Each of `fields`, with roots along the first axis."""
    equations = finder.totals.equations if finder.totals else finder.equations
    linear = finder.run(Linearise(equations, finder.totals), roots.member, roots.x)
    results = {name: np.moveaxis(values, -1, 0) for name, values in linear.items()}
    rate, matrices = results.pop("rate"), results.pop("restricted", results["jacobian"])
    is_large = "characteristic" not in results
    if with_eigenvalues or is_large:  # They overrule Routh's table, which is less accurate.
        eigenvalues = eigenvalues_of(matrices)
        results["kind"], results["stable"] = classify(eigenvalues, rate, roots.is_degenerate)
        results["eigenvalue_real"], results["eigenvalue_imag"] = eigenvalues.real, eigenvalues.imag
    results["stable"] = results["stable"] & ~roots.is_degenerate
    if is_large:
        results["characteristic"], results["hurwitz"] = from_eigenvalues(eigenvalues)
    else:
        results["hurwitz"] = hurwitz_determinants(results["characteristic"])
    return {
        **results,
        **dict(zip(finder.equations.states, roots.x)),
        "interior": roots.x.all(axis=0),
        "continuum": roots.is_continuum,
    }
