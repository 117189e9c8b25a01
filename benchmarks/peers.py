"""Other ways to run a sweep, each as fast as we know how to make it.

A contender takes a workload and gives its variants by name. A variant is a function of
(tolerance, axes) that returns the states, of shape (members, times, states).
"""

import copy
import functools
import itertools
import math
import os
import textwrap
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from workloads import Workload

CORES = os.cpu_count() or 1


def members(axes: dict) -> np.ndarray:
    """A grid's members, of shape (2, members)."""
    return np.array([mesh.ravel() for mesh in np.meshgrid(*axes.values(), indexing="ij")])


def scipy_loop(work: Workload) -> dict[str, Callable]:
    """`solve_ivp`, once a member, on one core."""
    times = np.atleast_1d(work.t)

    def run(method: str, tolerance: float, axes: dict) -> np.ndarray:
        options = {"method": method, "t_eval": times, "rtol": tolerance, "atol": tolerance}

        def rhs(t: float, y: np.ndarray, a: float, b: float) -> tuple:
            try:
                return work.rhs(t, y.tolist(), a, b, math.exp)
            except OverflowError:  # In a trial step that was far too long, and is then refused.
                return (math.inf,) * len(y)

        pairs = members(axes).T.tolist()
        return np.array(
            [solve_ivp(rhs, (0, times[-1]), work.start, args=p, **options).y.T for p in pairs]
        )

    return {method: functools.partial(run, method) for method in ("DOP853", "LSODA")}


def plain_vmap(work: Workload) -> dict[str, Callable]:
    """`jit(vmap(diffeqsolve))` over the whole grid, as diffrax's manual suggests."""
    term = diffrax.ODETerm(lambda t, y, p: jnp.stack(work.rhs(t, y, p[0], p[1], jnp.exp)))
    saveat = diffrax.SaveAt(ts=work.t) if np.ndim(work.t) else diffrax.SaveAt(t1=True)

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(None, 1))
    def solve(tolerance: float, p: jax.Array) -> jax.Array:
        control = diffrax.PIDController(tolerance, tolerance)
        problem = term, diffrax.Tsit5(), 0.0, np.max(work.t), None, jnp.asarray(work.start), p
        return diffrax.diffeqsolve(
            *problem, saveat=saveat, stepsize_controller=control, throw=False
        ).ys

    def run(tolerance: float, axes: dict) -> np.ndarray:
        with jax.enable_x64():
            return np.asarray(solve(tolerance, members(axes)))

    return {"Tsit5": run}


_NUMBA_SOURCE = """
def solve(tolerance, p, start, times, out):
    for member in prange(p.shape[1]):
        a, b, t, h, row = p[0, member], p[1, member], 0.0, 1e-3 * times[-1], 0
        pulse = {period}
        y = {start}
        k0 = rhs(t, y, a, b, exp)
        for _ in range(100_000):
            if row == len(times):
                break
            step = min(h, {stop} - t)
{stages}
            error = ({error}) / {n}
            if error <= 1:
{events}
                is_landing = step >= times[row] - t
                t, y, k0 = t + step, z, k{last}
                if is_landing:
                    for i in range({n}):
                        out[member, row, i] = y[i]
                    row += 1
                    continue
            h = step * min(8.0, max(0.2, 0.85 * (error + 1e-30) ** {power}))
"""


def mixed(weights: np.ndarray, i: int) -> str:
    """The source of state i's change for those weights on the stages."""
    return f"step * ({' + '.join(f'{w} * k{j}[{i}]' for j, w in enumerate(weights) if w)})"


def numba_solver(work: Workload, method: str, events: str = "", period: float = 0.0) -> Callable:
    """A function of (tolerance, members): Runge-Kutta written out on scalars, on all cores.

    `events` is source to run on each accepted step. With a `period`, no step passes `pulse`.
    """
    import numba

    solver, n, times = getattr(diffrax, method)(), len(work.start), np.atleast_1d(work.t)
    tableau, lines = solver.tableau, []

    def vector(element: Callable[[int], str]) -> str:
        return f"({', '.join(map(element, range(n)))},)"

    for stage, (weights, c) in enumerate(zip(tableau.a_lower, tableau.c), 1):
        lines.append("z = " + vector(lambda i, weights=weights: f"y[{i}] + {mixed(weights, i)}"))
        lines.append(f"k{stage} = rhs(t + {c} * step, z, a, b, exp)")
    scales = (f"(tolerance * (1 + max(abs(y[{i}]), abs(z[{i}]))))" for i in range(n))
    source = _NUMBA_SOURCE.format(
        start=vector("start[{}]".format),
        stages="\n".join(" " * 12 + line for line in lines),
        error=" + ".join(f"({mixed(tableau.b_error, i)} / {s}) ** 2" for i, s in enumerate(scales)),
        events=textwrap.indent(events, " " * 16),
        period=period,
        stop="min(times[row], pulse)" if period else "times[row]",
        n=n,
        last=len(tableau.c),
        power=-0.5 / solver.order(None),
    )
    jit = functools.partial(numba.njit, fastmath=True, error_model="numpy")
    namespace = {"prange": numba.prange, "rhs": jit(work.rhs, forceinline=True), "exp": math.exp}
    exec(source, namespace)
    solve = jit(namespace["solve"], parallel=True)

    def run(tolerance: float, p: np.ndarray) -> np.ndarray:
        out = np.zeros((p.shape[1], len(times), n))
        with numba.parallel_chunksize(256):  # Members differ in cost, so threads share as they go.
            solve(tolerance, p, work.start, times, out)
        return out

    return run


def numba_prange(work: Workload, solver: Callable = numba_solver) -> dict[str, Callable]:
    """numba's `prange` over the members, with methods of orders 5 and 8."""
    solvers = {method: solver(work, method) for method in ("Tsit5", "Dopri8")}
    return {
        name: lambda tol, axes, run=run: run(tol, members(axes)) for name, run in solvers.items()
    }


def heyoka_batch(work: Workload) -> dict[str, Callable]:
    """heyoka's Taylor method in batch mode, with one integrator a core."""
    import heyoka as hy

    variables = hy.make_vars(*(f"s{i}" for i in range(len(work.start))))
    system = list(zip(variables, work.rhs(hy.time, variables, hy.par[0], hy.par[1], hy.exp)))

    @functools.cache
    def integrators(tolerance: float, width: int) -> list:
        start = np.repeat(work.start[:, None], width, axis=1)
        first = hy.taylor_adaptive_batch(system, start, tol=tolerance, fast_math=True)
        return [copy.deepcopy(first) for _ in range(CORES)]

    def run(width: int, tolerance: float, axes: dict) -> np.ndarray:
        p, firsts = members(axes), itertools.count(0, width)
        out = np.empty((p.shape[1], np.size(work.t), len(work.start)))
        grid = np.repeat(np.atleast_1d(work.t)[:, None], width, axis=1)

        def worker(integrator: object) -> None:
            state, pars, start = integrator.state, integrator.pars, work.start[:, None]
            while (first := next(firsts)) < p.shape[1]:
                state[:], pars[:] = start, p[:, first : first + width]
                integrator.set_time(0.0)
                if np.ndim(work.t):
                    out[first : first + width] = integrator.propagate_grid(grid)[1].transpose(
                        2, 0, 1
                    )
                else:
                    integrator.propagate_until(work.t)
                    out[first : first + width, 0] = state.T

        with ThreadPoolExecutor(CORES) as pool:
            list(pool.map(worker, integrators(tolerance, width)))
        return out

    return {f"batch {width}": functools.partial(run, width) for width in (16, 32, 64)}
