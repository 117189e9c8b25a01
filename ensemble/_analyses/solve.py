"""One member as a plain array, for use inside a caller's `jit`, `vmap` and `grad`."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from ensemble._core import checks
from ensemble._core.equations import Equations
from ensemble._core.errors import EnsembleWarning, InputError
from ensemble._core.model import Model, definition_of
from ensemble._core.status import Status, count_statuses, describe_failures
from ensemble._core.traced import is_traced, member_values
from ensemble._core.types import Array, Floats
from ensemble._methods.float64 import in_float64
from ensemble._methods.integration.block import Integration
from ensemble._methods.integration.plan import DEFAULT_MAX_STEPS, Plan, plan
from ensemble._methods.integration.systems import Sensitivities, System
from ensemble._methods.integration.trajectory import Trajectory


def solve(
    model: Model,
    values: Mapping[str, Any] | None,
    t: Any,
    *,
    t0: float = 0.0,
    rtol: float = 1e-6,
    atol: float | None = None,
    solver: str = "auto",
    dt: float | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
) -> Array:
    """Integrate one member as `simulate` does, as a JAX function that can be differentiated.

    Derivatives come from the sensitivity equations, solved to the same tolerance as the states.
    Both forward and reverse mode work, at a cost that grows with the number of values that
    are differentiated.

    Args:
        model: The equations, and the values that `values` does not replace.
        values: Parameters and start values (`<state>_0`) by name. They may be traced.
        t: One time or increasing times. They may be traced.
        t0, rtol, atol, solver, dt, max_steps: As for `simulate`.

    Returns:
        A float64 array of shape (time, state), or (state,) for one time; NaN if the member fails.

    Example:
        >>> import jax, ensemble as en
        >>> decay = en.Model(lambda t, u, p: -p.k * u.x, {"x": 1.0}, {"k": 1.0})
        >>> slope = jax.grad(lambda k: en.solve(decay, {"k": k}, 2.0)[0])(0.5)
        >>> round(float(slope), 4)  # -t exp(-k t)
        -0.7358
    """
    equations = definition_of(model).equations
    if is_traced(t0):
        raise InputError("t0 cannot be traced. Shift the model's time by a parameter instead.")
    member, t0 = member_values(model, values), checks.number(t0, "t0")
    if is_traced(t):
        if jnp.ndim(t) > 1 or (solver == "rk4" and dt is None):
            raise InputError("A traced t must be one time or a flat array, and rk4 then needs dt.")
        times, t1 = t, t0
    else:
        times = checks.times(t, t0)
        t1 = float(times.max())
        equations.require_covered(np.array([t0, t1]))
    options: dict[str, Any] = {"solver": solver, "rtol": rtol, "atol": atol, "dt": dt}
    chosen = plan(equations, t0, t1, max_steps=max_steps, **options)
    is_scaled = dt is None and is_traced(t)
    with jax.enable_x64():
        solver_fn = Solver(equations, chosen, is_scaled)
        states, status = _solve(solver_fn, member, jnp.asarray(times, jnp.float64))
    if not is_traced(status) and int(status) != Status.SUCCESS:
        message = describe_failures(count_statuses(np.array([int(status)])))
        warnings.warn("solve: " + message, EnsembleWarning, stacklevel=2)
    return states


@dataclasses.dataclass(frozen=True)
class Solver:
    """(times, *member) -> [status, states, their derivative for each of `wrt`, then for time]."""

    equations: Equations
    plan: Plan
    is_scaled: bool  # Whether the plan assumed a time span of 1, for want of the traced one.
    wrt: tuple[int, ...] = ()
    with_time: bool = False

    @property
    def system(self) -> System:
        """What is integrated."""
        return Sensitivities(self.equations, self.wrt) if self.wrt else System(self.equations)

    def integration(self, times: Floats) -> Integration:
        """The same work for a block of members, at times that they share."""
        return Integration(
            self.system,
            dataclasses.replace(self.plan, t1=float(times.max())),
            times if times.ndim else None,
        )

    def __call__(self, times: Array, *member: Array) -> list[Array]:
        return _solved(self, times, jnp.stack(member))


@functools.partial(jax.jit, static_argnums=0)
def _solved(solver: Solver, times: Array, values: Array) -> list[Array]:
    plan, marks, n = solver.plan, jnp.atleast_1d(times), len(solver.equations.states)
    dt = plan.dt * jnp.maximum(marks[-1] - plan.t0, 1e-200) if solver.is_scaled else plan.dt
    leg = functools.partial(Trajectory, with_slopes=solver.with_time)
    results = Integration(solver.system, plan, make_leg=leg).run_traced(values, marks, dt)
    rows = results["samples"].T
    if "is_stopped" in results and not times.ndim:  # Its last state is its final one.
        last = jnp.zeros(rows.shape[1]).at[: len(results["final"])].set(results["final"])
        rows = jnp.where(results["is_stopped"], last[None], rows)
    rows = jnp.where((marks[0] >= plan.t0) & (jnp.diff(marks) >= 0).all(), rows, jnp.nan)
    parts = [rows[:, i * n : (i + 1) * n] for i in range(1 + len(solver.wrt))]
    parts += [rows[:, -n:]] if solver.with_time else []
    return [results["status"].astype(float), *(x.reshape(*times.shape, n) for x in parts)]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(solver: Solver, member: tuple, times: Array) -> tuple[Array, Array]:
    status, states = in_float64(solver, times, *member)
    return states, status


@functools.partial(_solve.defjvp, symbolic_zeros=True)
def _solve_jvp(solver: Solver, primals: tuple, tangents: tuple) -> tuple:
    (member, times), (changes, shift) = primals, tangents
    wrt = tuple(i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero))
    if wrt:
        solver.plan.check_derivatives(solver.equations)
    solver = dataclasses.replace(solver, wrt=wrt, with_time=not isinstance(shift, SymbolicZero))
    status, states, *slopes = in_float64(solver, times, *member)
    with jax.enable_x64():
        factors = [changes[i] for i in wrt] + ([shift[..., None]] if solver.with_time else [])
        change = sum(map(jnp.multiply, slopes, factors), jnp.zeros_like(states))
        return (states, status), (change, jnp.zeros_like(status))
