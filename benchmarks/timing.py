"""Timing and tables for all the benchmarks."""

import time
from collections.abc import Callable, Iterable, Sequence


def once(fn: Callable[[], object]) -> float:
    """The seconds that one call takes."""
    start = time.perf_counter()
    fn()
    return time.perf_counter() - start


def best(fn: Callable[[], object], budget: float = 1.5) -> float:
    """The quickest of as many calls as fit in `budget` seconds."""
    times = [once(fn)]
    while sum(times) < budget and len(times) < 100:
        times.append(once(fn))
    return min(times)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is ready."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
