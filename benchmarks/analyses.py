"""Equilibria, regimes and Sobol indices against what a user would otherwise write."""

import argparse
import warnings
from collections.abc import Callable, Iterator

import avx2
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import peers
from scipy.optimize import fsolve
from timing import best, once, table
from workloads import WORKLOADS

import ensemble as en

TOXICITY = WORKLOADS["toxicity"]
AXES = TOXICITY.axes(256)
Rows = Iterator[list[str]]


def row(case: str, ours: Callable, peer: str = "", theirs: float | None = None) -> list[str]:
    """Ours timed cold and warm, beside the peer's warm seconds."""
    first, warm = once(ours), best(ours, 4)
    against = [peer, f"{theirs:.2f}", f"{theirs / warm:.1f}"] if theirs else [""] * 3
    return [case, f"{first:.2f}", f"{warm:.2f}", *against]


def equilibria() -> Rows:
    def residual(y: np.ndarray, u: float, v: float) -> tuple:
        return TOXICITY.rhs(0.0, y.tolist(), u, v, None)

    def scipy_loop() -> None:
        for pair in peers.members(AXES).T.tolist():
            fsolve(residual, TOXICITY.start, args=tuple(pair))

    ours = lambda: en.equilibria(TOXICITY.model, en.grid(AXES))  # noqa: E731
    yield row(
        "all equilibria, with stability", ours, "`fsolve`: one root, no stability", once(scipy_loop)
    )


def interior() -> Rows:
    def field(y: jax.Array, p: jax.Array) -> jax.Array:
        return jnp.stack(TOXICITY.rhs(0.0, y, p[0], p[1], None))

    def one(p: jax.Array) -> tuple:
        solver = optimistix.Newton(rtol=1e-10, atol=1e-10)
        root = optimistix.root_find(
            field, solver, jnp.asarray(TOXICITY.start), p, max_steps=40, throw=False
        )
        return root.value, jnp.linalg.eigvals(jax.jacfwd(field)(root.value, p))

    with jax.enable_x64():
        batched, p = jax.jit(jax.vmap(one, 1)), peers.members(AXES)
        jax.block_until_ready(batched(p))
        theirs = best(lambda: jax.block_until_ready(batched(p)), 4)
    ours = lambda: en.interior_equilibrium(TOXICITY.model, en.grid(AXES))  # noqa: E731
    yield row("interior equilibrium", ours, "`vmap` of optimistix's Newton and `eigvals`", theirs)


def regimes() -> Rows:
    work = WORKLOADS["cycles"]
    yield row("regime map of `refuge`", lambda: en.regimes(work.model, en.grid(work.axes(256))))


def sobol() -> Rows:
    from SALib.analyze import sobol as analyze
    from SALib.sample import sobol as sample

    n, ranges, tolerance = (
        2**18,
        TOXICITY.ranges,
        5e-6,
    )  # The error at which the sweeps are compared.
    problem = {"num_vars": 2, "names": list(ranges), "bounds": list(ranges.values())}
    solve = peers.numba_solver(TOXICITY, "Tsit5")

    def salib() -> None:
        design = sample.sample(problem, n, calc_second_order=False, seed=0)
        for output in solve(tolerance, np.ascontiguousarray(design.T))[:, 0].T:
            analyze.analyze(problem, output, calc_second_order=False, seed=1)

    solve(tolerance, np.zeros((2, 1)))
    ours = lambda: en.sobol(TOXICITY.model, ranges, t=200.0, n=n, rtol=tolerance)  # noqa: E731
    yield row(f"Sobol indices from {4 * n:,} solves", ours, "SALib around numba", once(salib))


PARTS = {fn.__name__: fn for fn in (equilibria, interior, regimes, sobol)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parts = avx2.parse(parser).parts
    warnings.simplefilter("ignore")  # A quarter of the grid has no interior equilibrium.
    header = ["case", "first call (s)", "warm (s)", "peer", "peer, warm (s)", "ratio"]
    table(header, (cells for name in parts for cells in PARTS[name]()))


if __name__ == "__main__":
    main()
