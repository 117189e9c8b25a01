"""Sweeps against SciPy, plain diffrax, numba and heyoka, at equal accuracy.

Each variant of each contender gets the loosest tolerance that keeps its error on a 16 x 16 sample
under 1e-5, and the contender's quickest variant is shown. The error is the largest difference
from a tight SciPy solution, over the largest state.
"""

import argparse
import functools
from collections.abc import Callable, Iterator

import numpy as np
import peers
from timing import best, once, table
from workloads import WORKLOADS, Workload

import ensemble as en

TARGET = 1e-5
TOLERANCES = 10 ** -np.arange(2, 11, 0.25)
SAMPLE = 16


def ours(work: Workload, backend: str, is_tuned: bool = True) -> dict[str, Callable]:
    """The public `simulate`, which returns a labelled result."""

    def run(solver: str, has_atol: bool, tolerance: float, axes: dict) -> object:
        settings = {"solver": solver, "rtol": tolerance, "atol": tolerance if has_atol else None}
        return en.simulate(work.model, en.grid(axes), t=work.t, backend=backend, **settings)

    if not is_tuned:
        return {"defaults": lambda _, axes: en.simulate(work.model, en.grid(axes), t=work.t)}
    return {solver: functools.partial(run, solver, True) for solver in ("tsit5", "dopri8")}


CONTENDERS = {
    "fused": lambda work: ours(work, "fused"),
    "defaults": lambda work: ours(work, "auto", is_tuned=False),
    "diffrax": lambda work: ours(work, "diffrax"),
    "heyoka": peers.heyoka_batch,
    "numba": peers.numba_prange,
    "vmap": peers.plain_vmap,
    "SciPy": peers.scipy_loop,
}


def error(work: Workload, result: object, exact: np.ndarray) -> float:
    """Of a peer's array or of our dataset."""
    if not isinstance(result, np.ndarray):
        result = np.stack([result[name] for name in work.model.states], axis=-1).reshape(
            exact.shape
        )
    return np.abs(result - exact).max() / np.abs(exact).max()


def measure(work: Workload, name: str, size: int, exact: np.ndarray) -> tuple[float, list[str]]:
    """Microseconds a member for the contender's best variant, and the cells that describe it."""
    size = SAMPLE if name == "SciPy" else size  # Its time for a member does not depend on the size.
    sample, axes, outcomes = work.axes(SAMPLE), work.axes(size), []
    for variant, run in CONTENDERS[name](work).items():
        first = functools.partial(run, 1e-6, sample)
        compiling = max(0.0, once(first) - once(first))
        for tolerance in [1e-6] if name == "defaults" else TOLERANCES[TOLERANCES < 2e-3]:
            missed_by = error(work, run(tolerance, sample), exact)
            if missed_by < TARGET:
                break
        whole = functools.partial(run, tolerance, axes)
        if name == "vmap":
            whole()  # It compiles again for each size.
        cells = [variant, f"{tolerance:.1e}", f"{missed_by:.1e}", f"{compiling:.2f}"]
        outcomes.append((best(whole) / size**2 * 1e6, cells))
    return min(outcomes)


def rows(names: list[str], contenders: list[str], size: int) -> Iterator[list[str]]:
    """The table's rows."""
    for name in names:
        work, first = WORKLOADS[name], None
        exact = peers.scipy_loop(work)["DOP853"](1e-12, work.axes(SAMPLE))
        for contender in contenders:
            microseconds, cells = measure(work, contender, size, exact)
            first = first or microseconds
            yield [name, contender, f"{microseconds:.3g}", f"{microseconds / first:.1f}", *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--contenders", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument("--size", type=int, choices=[64, 128, 256, 512], default=256)
    args = parser.parse_args()
    header = "workload, contender, µs a member, ratio, variant, tolerance, error, compile (s)"
    table(header.split(", "), rows(args.workloads, args.contenders, args.size))


if __name__ == "__main__":
    main()
