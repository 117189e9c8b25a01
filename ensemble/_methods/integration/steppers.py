"""What takes one step; and the Runge-Kutta methods, from diffrax or written out."""

import abc
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
import optimistix

from ensemble._core.types import Array, VectorField

#: With more states than this, XLA does better with one array than with a tuple of scalars.
_MAX_SCALARS = 8


class Trial(NamedTuple):
    """A step that has yet to be judged."""

    y: Array
    slope: Array  # y' at the end.
    error: Array
    stages: Array  # For the interpolant, of shape (stages, states). The first is h y' at the start.
    unresolved: Array | None = None  # How many times too long it is for the growing modes.


class Stepper(abc.ABC):
    """A method. A subclass is a frozen dataclass, as it is part of the key of compiled code."""

    #: Whether it suits stiff equations, and so differentiates them.
    is_implicit: ClassVar[bool] = False
    #: Whether its interpolant is too poor for saved times, so that it must step onto each.
    lands_on_marks: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def order(self) -> int:
        """The power of the step size with which the error estimate falls."""

    @property
    def is_fixed(self) -> bool:
        """Whether it lacks an error estimate."""
        return False

    @property
    def obstacle(self) -> str | None:
        """As for `Loop`."""
        return None

    @abc.abstractmethod
    def step(
        self, f: VectorField, t: Array, h: Array, y: Array, slope: Array, rtol: Array
    ) -> Trial:
        """A step of size `h` from (t, y), where y' is `slope`."""

    @abc.abstractmethod
    def interpolate(self, y: Array, trial: Trial, fraction: Array) -> Array:
        """The state a fraction of the way through a step from `y`."""


class _RK4(diffrax.AbstractERK):
    """The classical method. Its fifth stage is the next step's first, so it costs nothing."""

    tableau: ClassVar[diffrax.ButcherTableau] = diffrax.ButcherTableau(
        a_lower=tuple(map(np.array, ([0.5], [0, 0.5], [0, 0, 1.0], [1 / 6, 1 / 3, 1 / 3, 1 / 6]))),
        b_sol=np.array([1 / 6, 1 / 3, 1 / 3, 1 / 6, 0]),
        b_error=np.zeros(5),
        c=np.array([0.5, 0.5, 1.0, 1.0]),
    )
    interpolation_cls: ClassVar[Any] = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def order(self, terms: Any) -> int:
        return 4


#: Tsitouras (2011), Prince and Dormand (1981), and Kutta (1901).
EXPLICIT: dict[str, Any] = {"tsit5": diffrax.Tsit5, "dopri8": diffrax.Dopri8, "rk4": _RK4}
METHODS = (*EXPLICIT, "rodas5p", "kvaerno5")


@dataclasses.dataclass(frozen=True)
class Explicit(Stepper):
    """One of diffrax's explicit methods. A fused kernel or a GPU takes its tableau, written out."""

    solver: Any
    is_unrolled: bool

    @property
    def order(self) -> int:
        return self.solver.order(None, None)

    @property
    def is_fixed(self) -> bool:
        return not self.solver.tableau.b_error.any()

    def step(
        self, f: VectorField, t: Array, h: Array, y: Array, slope: Array, rtol: Array
    ) -> Trial:
        if not self.is_unrolled:
            return _diffrax_step(self.solver(scan_kind="lax"), f, t, h, y, slope)
        # In each of these tableaus the last stage is taken at the solution.
        tableau, slopes, stage = self.solver.tableau, [slope], y
        for weights, fraction in zip(tableau.a_lower, tableau.c):
            stage = y + h * combination(weights, slopes)
            slopes.append(f(t + float(fraction) * h, stage))
        error = h * combination(tableau.b_error, slopes)
        return Trial(stage, slopes[-1], error, h * jnp.stack(slopes))

    def interpolate(self, y: Array, trial: Trial, fraction: Array) -> Array:
        return _interpolated(self.solver, y, trial, fraction)


class _PatientChord(diffrax.VeryChord):
    """Iterates for as long as it converges. Its parent gives up after two, and rejects the step."""

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        rate = state.diffsize / state.diffsize_prev
        is_converged = state.diffsize < self.kappa
        is_diverging = (state.step >= 2) & ~(rate < 0.9) & ~is_converged
        results = optimistix.RESULTS
        outcome = results.where(is_diverging, results.nonlinear_divergence, results.successful)
        return is_converged | is_diverging, outcome


@dataclasses.dataclass(frozen=True)
class Kvaerno(Stepper):
    """diffrax's implicit method of order 5 (Kværnø, 2004)."""

    is_implicit = lands_on_marks = True

    @property
    def order(self) -> int:
        return 5

    @property
    def obstacle(self) -> str:
        return "the implicit method kvaerno5 runs on diffrax alone"

    def step(
        self, f: VectorField, t: Array, h: Array, y: Array, slope: Array, rtol: Array
    ) -> Trial:
        # The step is taken in its own units of time and state, so that the tolerance of the inner
        # Newton iteration is relative, even for a population of 1e-50.
        size = jnp.where(y != 0, jnp.abs(y), jnp.abs(h * f(t + h, y)))
        size = jnp.where((size > 0) & jnp.isfinite(size), size, 1.0)
        newton = _PatientChord(rtol=rtol, atol=rtol)  # type: ignore[arg-type]
        solver = diffrax.Kvaerno5(root_finder=newton, scan_kind="lax")

        def scaled(fraction: Array, z: Array) -> Array:
            return h * f(t + fraction * h, z * size) / size

        zero, one = jnp.zeros(()), jnp.ones(())
        trial = _diffrax_step(solver, scaled, zero, one, y / size, h * slope / size)
        end = trial.y * size
        # Pivoting mixes rounding error into states that the equations keep at zero.
        is_absent = (y == 0) & (slope == 0)
        is_absent &= f(t + h, jnp.where(is_absent, 0.0, end)) == 0
        is_absent &= jnp.abs(trial.y) < 1e-10
        end_slope = jnp.where(h > 0, trial.slope * size / h, slope)
        cleaned = (jnp.where(is_absent, 0.0, x) for x in (end, end_slope, trial.error * size))
        return Trial(*cleaned, trial.stages * size[None])  # type: ignore[call-arg]

    def interpolate(self, y: Array, trial: Trial, fraction: Array) -> Array:
        return _interpolated(diffrax.Kvaerno5, y, trial, fraction)


def combination(weights: Sequence[float], vectors: list[Array]) -> Array:
    """A weighted sum, without the terms whose weight is 0."""
    terms = [float(weight) * vector for weight, vector in zip(weights, vectors) if weight]
    return functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(vectors[0])


def _interpolated(solver: Any, y: Array, trial: Trial, fraction: Array) -> Array:
    curve = solver.interpolation_cls(t0=0.0, t1=1.0, y0=y, y1=trial.y, k=trial.stages)
    return curve.evaluate(fraction)


def _diffrax_step(solver: Any, f: VectorField, t: Any, h: Any, y: Array, slope: Array) -> Trial:
    is_split = len(y) <= _MAX_SCALARS and not isinstance(solver, diffrax.AbstractImplicitSolver)

    def split(vector: Array) -> Any:
        return tuple(vector[i] for i in range(len(vector))) if is_split else vector

    def join(parts: Any) -> Array:
        return jnp.stack(parts, axis=-1) if is_split else parts

    def field(t: Any, parts: Any, _: None) -> Any:
        return split(f(t, join(parts)))

    term: Any = diffrax.ODETerm(field)
    known_slope = jnp.asarray(False), split(slope)  # (is this the first step?, y' at its start)
    end, error, dense, (_, end_slope), outcome = solver.step(
        term, t, t + h, split(y), None, known_slope, False
    )
    error = jnp.where(outcome == diffrax.RESULTS.successful, join(error), jnp.inf)
    return Trial(join(end), join(end_slope), error, join(dense["k"]))
