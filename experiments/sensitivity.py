"""Which of the 17 parameters of mangrove_toxicity, our reconstructed model, govern the predator?

Locally: the elasticities of its equilibrium. Globally: Sobol indices of its density at t = 200,
with all parameters varied at once. Saves both as NetCDF, and one figure.
"""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import xarray as xr

import ensemble as en

MODEL = en.load_model("mangrove_toxicity")
PREDATOR = "z"
T = 200.0
LEADERS = 5


def draw_effects(ax: plt.Axes, names: list[str], run: xr.Dataset) -> None:
    """The mean predator along each parameter. A first-order index measures how much it varies."""
    members = run.to_dataframe()
    for name, marker in zip(names, "osD^v"):
        means = members.groupby(pd.cut(members[name], 16), observed=True).mean()
        change = 100 * (means[name] / MODEL.params[name] - 1)
        ax.plot(change, means[PREDATOR], marker=marker, markersize=4, label=name)
    ax.set(xlabel="change in the parameter (%)", ylabel=f"mean of {PREDATOR} at t = {T:g}")
    ax.legend(fontsize="small")


def leaders(values: pd.Series, style: str) -> str:
    """The largest values, as text."""
    return ", ".join(
        f"{name} {values[name]:{style}}" for name in abs(values).nlargest(LEADERS).index
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=2**16, help="rows of the design, 19 solves each")
    parser.add_argument("--spread", type=float, default=0.25, help="each range is 1 ± this")
    parser.add_argument("--out", type=Path, default=Path("results/sensitivity"), help="folder")
    args = parser.parse_args()
    if not 0 < args.spread < 1:
        parser.error(f"--spread must lie between 0 and 1, but got {args.spread}")

    low, high = 1 - args.spread, 1 + args.spread
    ranges = {name: (low * value, high * value) for name, value in MODEL.params.items()}
    start = time.perf_counter()
    try:
        indices = en.sobol(MODEL, ranges, t=T, n=args.n, output=PREDATOR)
    except en.InputError as error:
        parser.error(str(error))
    seconds = time.perf_counter() - start
    local = en.elasticities(MODEL)
    args.out.mkdir(parents=True, exist_ok=True)
    indices.to_netcdf(args.out / "sobol.nc")
    local.to_netcdf(args.out / "elasticities.nc")

    shares = indices.sel(output=PREDATOR)
    total, elasticity = shares.total.to_series(), local.elasticity.sel(output=PREDATOR).to_series()
    figure, panels = plt.subplots(1, 3, figsize=(12.5, 4.8), layout="constrained")
    en.plot.tornado(local, PREDATOR, ax=panels[0])
    en.plot.sensitivity(indices, PREDATOR, ax=panels[1])
    run = en.simulate(MODEL, en.sample(ranges, n=args.n), t=T)
    draw_effects(panels[2], list(total.nlargest(LEADERS).index), run)
    titles = (
        "Local: at the equilibrium",
        f"Global: all within ±{args.spread:.0%}",
        "Averaged over the others",
    )
    for ax, title in zip(panels, titles):
        ax.set_title(title, loc="left")
    figure.suptitle("What governs the predator (reconstructed mangrove model)", fontweight="bold")
    figure.savefig(args.out / "sensitivity.png", dpi=200)

    print(f"Local, elasticity of the equilibrium: {leaders(elasticity, '+.2f')}.")
    print(f"Global, total share of the variance:  {leaders(total, '.1%')}.")
    print(f"  Under 1% each: {', '.join(total.index[total < 0.01]) or 'none'}.")
    print(f"  Interactions account for {1 - float(shares['first'].sum()):.0%} of the variance.")
    print(
        f"  {indices.solves:,} solves, {int(shares.failed):,} failed, in {seconds:.1f} s with "
        f"compilation and intervals ({indices.backend} backend)"
    )
    print(f"Data and figure: {args.out}")


if __name__ == "__main__":
    main()
