"""A caller's choice of method and tolerances."""

import dataclasses
import functools
import math
import warnings
from typing import Any

import numpy as np

from ensemble._core import checks
from ensemble._core.equations import Equations
from ensemble._core.errors import EnsembleWarning, InputError
from ensemble._core.hints import Message, keyword
from ensemble._methods.integration.control import Integrator
from ensemble._methods.integration.growth import ByComparison, ByEigenvalues, ByRouth, Modes
from ensemble._methods.integration.progress import TIGHTEST, Settings, since
from ensemble._methods.integration.rosenbrock import Rosenbrock
from ensemble._methods.integration.steppers import EXPLICIT, METHODS, Explicit, Kvaerno, Stepper
from ensemble._methods.integration.systems import System
from ensemble._methods.integration.timescales import timescales_of
from ensemble._methods.linear import Elimination
from ensemble._methods.switching.integrator import SwitchedIntegrator

DEFAULT_MAX_STEPS = 500_000
#: The fewest steps in a span under smooth forcing. Its own time scale may call for more.
FORCED_STEPS = 256

#: Below 1e-8 the eighth-order method is the quicker.
_TIGHT = 0.99e-8
#: The most multiplications of a stiff step's linear algebra to write out: in a fused kernel, and
#: on XLA, which compiles far more slowly.
_MOST_WRITTEN = {True: 8000, False: 700}
#: The explicit steps that are worth a change of method, with its compiling. They are more on XLA,
#: and for each state more still if the member must leave a fused kernel for it.
_PATIENCE, _PATIENCE_A_STATE = {True: 1000, False: 4000}, 500
#: The most multiplications to write out for a characteristic polynomial, in the same two places.
_MOST_EXPANDED = {True: 4000, False: 250}
_AUTO = keyword("solver", "auto")


@dataclasses.dataclass(frozen=True)
class Plan:
    """Checked integration settings. Make one with `plan`."""

    solver: str
    t0: float
    t1: float
    rtol: float
    atol: float | None
    dt: float
    max_steps: int

    def integrator(
        self,
        system: System,
        *,
        is_fused: bool,
        is_stiff: bool = False,
        can_slide: bool = False,
        needs_eigenvalues: bool = False,
        is_sampled: bool = True,
        unrolls: bool = False,
        is_dense: bool = False,
    ) -> Integrator:
        """The method that members start with; or under "auto", the one for stiff stretches.

        If `is_dense`, "auto" shuns Dopri8, whose interpolant is far less exact than its steps.
        With `needs_eigenvalues`, an implicit method leaves the fused kernel to have them.
        """
        equations, method = system.equations, self.solver
        if method == "auto":
            is_tight = self.rtol < _TIGHT and not is_dense
            method = "rodas5p" if is_stiff else "dopri8" if is_tight else "tsit5"
        is_switched = bool(equations.course.switches.count or equations.events)
        can_slide = can_slide and bool(equations.course.can_slide.any())
        stepper: Stepper
        modes = None
        if method in EXPLICIT:
            stepper = Explicit(EXPLICIT[method], is_fused or unrolls)
        elif method == "kvaerno5":
            stepper, modes = Kvaerno(), _modes(equations, False, can_slide)
        else:
            is_fused = is_fused and not needs_eigenvalues
            elimination = _elimination(equations, is_fused, can_slide)
            modes = _modes(equations, is_fused and elimination is not None, can_slide)
            n, is_read = len(equations.states), is_sampled or is_switched
            stepper = Rosenbrock(n, elimination, is_read, equations.may_be_steep)
        options: dict[str, Any] = {
            "has_atol": self.atol is not None,
            "hands_over": self.solver == "auto" and equations.is_differentiable,
            "modes": modes,
        }
        if is_switched and not stepper.is_fixed:
            return SwitchedIntegrator(system, stepper, can_slide=can_slide, **options)
        return Integrator(system, stepper, **options)

    def settings(self, equations: Equations, is_fused: bool) -> Settings:
        """The numbers for `integrator`."""
        patience, n = _PATIENCE[is_fused], len(equations.states)
        if is_fused and not _elimination(equations, True, False):
            patience = _PATIENCE_A_STATE * n
        span, patience = since(self.t0, self.t1, np), min(patience, self.max_steps // 4)
        numbers = self.t0, span, self.rtol, self.atol or 0.0, self.dt, self.max_steps, patience
        return Settings(*map(np.float64, numbers))  # type: ignore[arg-type]

    def tightened(self, gain: float) -> "Plan":
        """With tolerances so many times smaller, as far as floats allow."""
        rtol = max(self.rtol / gain, min(self.rtol, TIGHTEST))
        return dataclasses.replace(self, rtol=rtol, atol=self.atol and self.atol * rtol / self.rtol)

    def check_derivatives(self, equations: Equations) -> None:
        """Warn if derivatives by this method would miss the jumps at switches."""
        if self.solver == "rk4" and equations.course.switches.is_jump.any():
            text = "rk4 does not locate switches, so its derivatives leave out how they move. Use "
            warnings.warn(text + _AUTO + ".", EnsembleWarning, stacklevel=3)

    def attributes(self) -> dict[str, Any]:
        """What a result records."""
        fields = dataclasses.asdict(self)
        fields["t"] = fields.pop("t1")
        return {name: value for name, value in fields.items() if value not in (None, math.inf)}


@functools.lru_cache(maxsize=128)
def _elimination(equations: Equations, is_fused: bool, can_slide: bool) -> Elimination | None:
    """How to write a stiff step's linear algebra out, unless it is too large."""
    pattern = equations.dependencies | can_slide  # Sliding couples the states.
    if 9 * pattern.sum() > _MOST_WRITTEN[is_fused]:
        return None
    elimination = Elimination.for_pattern(pattern)
    return elimination if elimination.cost(solves=9) <= _MOST_WRITTEN[is_fused] else None


@functools.lru_cache(maxsize=128)
def _modes(equations: Equations, is_fused: bool, can_slide: bool) -> Modes:
    """The best way to find growing modes that the back end has."""
    pattern = equations.dependencies | can_slide
    if by_routh := ByRouth.for_pattern(pattern, most_work=_MOST_EXPANDED[is_fused]):
        return by_routh
    elimination = _elimination(equations, is_fused, can_slide) if is_fused else None
    return ByComparison(elimination) if elimination else ByEigenvalues()


def plan(
    equations: Equations,
    t0: float,
    t1: float,
    *,
    solver: str = "auto",
    rtol: float = 1e-6,
    atol: float | None = None,
    dt: float | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
) -> Plan:
    """Check the settings that `simulate` documents, and fill in the defaults."""
    solver = solver.lower() if isinstance(solver, str) else solver
    checks.choice(solver, ("auto", *METHODS), "solver")
    rtol, max_steps = checks.positive(rtol, "rtol"), checks.whole(max_steps, "max_steps")
    if not 1e-14 <= rtol <= 0.1:
        raise InputError(f"rtol must lie between 1e-14 and 0.1, but got {rtol:g}.")
    if atol is not None and checks.number(atol, "atol") < 0:
        raise InputError(f"atol must be at least 0, but got {atol!r}.")
    if solver == "rk4" and equations.events:
        raise InputError(
            "Events are located under error control, which rk4 lacks. Use " + _AUTO + "."
        )
    span, is_forced = (t1 - t0) or 1.0, equations.course.is_sharp
    if dt is not None:
        dt = checks.positive(dt, "dt")
    else:
        _warn_of_unseen(equations, solver)
        dt = span / 10_000 if solver == "rk4" else span / FORCED_STEPS if is_forced else math.inf
    if (t1 - t0) / dt > max_steps:
        raise InputError(
            f"Steps of dt = {dt:g} reach t = {t1:g} in {math.ceil(span / dt):,} steps, but "
            f"max_steps is {max_steps:,}. "
            + Message("Raise ", keyword("dt"), " or ", keyword("max_steps"), ".")
        )
    return Plan(solver, t0, t1, rtol, float(atol) if atol else None, dt, max_steps)


def _warn_of_unseen(equations: Equations, solver: str) -> None:
    """Say what steps of any length could pass over."""
    if unseen := equations.course.unseen:
        text = (
            f"The model has switches that cannot be located, in or after {', '.join(unseen)}. A "
            "brief one may be stepped over. Write them with jnp.where, outside any loop of unknown "
            "length, or limit the steps with "
        )
    elif (unseen := sorted(timescales_of(equations).unseen)) and solver != "rk4":
        text = (
            f"The model depends on t through {', '.join(unseen)}, so the time scale of its forcing "
            f"is unknown, and a pulse shorter than 1/{FORCED_STEPS} of the span may be stepped "
            "over. Write that part with jax.numpy or forcing(), or give the longest safe step as "
        )
    else:
        return
    warnings.warn(text + keyword("dt") + ".", EnsembleWarning, stacklevel=5)
