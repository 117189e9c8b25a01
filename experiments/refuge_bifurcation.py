"""How much refuge calms the cycles, and how much starves the predator?

Redraws Figures 1 and 5 of Hanifah and Abadi (2024) with the limit cycles added, and maps the
regimes over (m, k2). The map comes from simulation and the curves on it from continuation, so
each checks the other.
"""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import CubicSpline

import ensemble as en

MODEL = en.load_model("refuge")
#: the paper's figure: k2
FIGURES = {1: 10, 5: 5}
RANGES = {"m": (0, 0.95), "k2": (8.5, 16)}


def attracting_plane(low: float, high: float) -> dict[str, tuple[float, float]]:
    """Bounds that keep k = k2 in [low, high], and leave out k = k1, from which orbits depart."""
    margin = min(abs(k2 - MODEL.params["k1"]) for k2 in (low, high)) / 2
    return {"k": (low - margin, high + margin)}


def diagrams(out: Path) -> None:
    """Save Figures 1 and 5, and their bifurcation points."""
    figure, rows = plt.subplots(2, 2, figsize=(10, 7), sharex=True, layout="constrained")
    points = {}
    for (number, k2), (above, below) in zip(FIGURES.items(), rows.T):
        model, bounds = MODEL.with_values(k2=k2), attracting_plane(k2, k2)
        diagram = en.bifurcations(model, "m", (0, 1), bounds=bounds, max_step=0.02)
        en.plot.bifurcation_diagram(diagram, "n", ax=above, legend=False)
        en.plot.bifurcation_diagram(diagram, "p", ax=below)
        above.set_title(f"Figure {number}: k1 = {model.params['k1']:g}, k = k2 = {k2}", loc="left")
        above.set(xlabel="", ylabel="prey n", ylim=(-0.05 * k2, 1.12 * k2))
        below.set(xlabel="protected share m", ylabel="predator p")
        points[k2] = diagram.points
        found = (f"{point.kind} at m = {point.m:.8f}" for point in diagram.points.itertuples())
        print(f"Figure {number}, k2 = {k2}: {', '.join(found)}.")
    figure.suptitle("Redrawn from the equations of Hanifah and Abadi (2024)", fontweight="bold")
    figure.savefig(out / "diagrams.png", dpi=200)
    pd.concat(points, names=["k2"]).droplevel(1).to_csv(out / "points.csv")


def threshold(curve: xr.Dataset, k2: xr.DataArray) -> xr.DataArray:
    """The m at which a curve passes each k2. Chords would misplace the members closest to it."""
    curve = curve.sortby("k2")
    return xr.DataArray(CubicSpline(curve.k2, curve.m)(k2), {"k2": k2})


def is_regime(result: xr.Dataset, name: str) -> xr.DataArray:
    """Which members have the named regime."""
    return result.regime == result.regime.flag_meanings.split().index(name)


def contradictions(result: xr.Dataset) -> xr.DataArray:
    """Decided members that do not cycle exactly below one curve and lose p beyond the other."""
    is_as_expected = xr.where(
        result.m < result.hopf, is_regime(result, "cycle"), is_regime(result, "equilibrium")
    )
    is_as_expected &= result.n_survives & (result.p_survives == (result.m < result.transcritical))
    return ~is_as_expected & ~is_regime(result, "undecided")


def regime_map(size: int, out: Path) -> None:
    """Save the map with its curves, and say how well the two agree."""
    space = en.grid({name: np.linspace(*limits, size) for name, limits in RANGES.items()})
    start = time.perf_counter()
    result = en.regimes(MODEL, space)
    seconds = time.perf_counter() - start
    curves = en.bifurcation_curves(MODEL, RANGES, slices=1, bounds=attracting_plane(*RANGES["k2"]))
    result = result.assign({curve.kind: threshold(curve, result.k2) for curve in curves})
    result["contradicts"] = contradictions(result)
    result.to_netcdf(out / "regimes.nc")

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.6), layout="constrained")
    en.plot.regime_map(result, ax=left)
    en.plot.heatmap(result.p_min, ax=right, label="lowest predator density", cmap="cividis")
    for ax in left, right:
        en.plot.bifurcation_curves(curves, ax=ax, legend=ax is left)
        ax.set(xlabel="protected share m", ylabel="final carrying capacity k2")
    figure.savefig(out / "regimes.png", dpi=200)

    undecided = is_regime(result, "undecided")
    print(f"{size} x {size} map in {seconds:.1f} s, with compilation ({result.backend} backend):")
    print(f"  undecided: {int(undecided.sum()):,} members ({float(undecided.mean()):.2%})")
    print(f"  contradict the continued curves: {int(result.contradicts.sum()):,} members")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=256, help="values along each axis of the map")
    parser.add_argument(
        "--out", type=Path, default=Path("results/refuge_bifurcation"), help="folder"
    )
    args = parser.parse_args()
    if args.size < 2:
        parser.error(f"--size must be at least 2, but got {args.size}")
    args.out.mkdir(parents=True, exist_ok=True)
    diagrams(args.out)
    regime_map(args.size, args.out)
    print(f"Data and figures: {args.out}")


if __name__ == "__main__":
    main()
