"""What `Fit.posterior` returns."""

import dataclasses
import textwrap
import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ensemble._analyses.fit.data import Experiment, stacked
from ensemble._analyses.fit.places import grid_for, places
from ensemble._analyses.fit.posterior.density import Density
from ensemble._core import checks
from ensemble._core.errors import EnsembleWarning, InputError
from ensemble._core.hints import keyword
from ensemble._core.model import definition_of
from ensemble._core.spaces import Space, points
from ensemble._core.types import Floats

#: The draws that bands are made from.
_CURVES = 2000


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Posterior:
    """Draws from the distribution of a fit's values, given the data and the priors."""

    _fit: Any  # That it came from.
    _density: Density
    _values: Floats  # (chain, draw, name)
    _summary: pd.DataFrame
    _thinning: int
    #: Every caution, and which priors were assumed.
    notes: tuple[str, ...]

    @property
    def draws(self) -> xr.Dataset:
        """A variable for each value, the noise's included, over `chain` and `draw`.

        A chain is one of the independent ensembles, with its walkers' paths laid end to end.
        ArviZ takes it as it is, as in `arviz.plot_trace(posterior.draws)`.
        """
        dims, columns = ("chain", "draw"), np.moveaxis(self._values, -1, 0)
        for name in set(dims) & set(self._summary.index):
            raise InputError(f"The name {name!r} clashes with a dimension of the draws. Rename it.")
        return xr.Dataset(
            {name: (dims, x.copy()) for name, x in zip(self._summary.index, columns)},
            coords={dim: np.arange(size) for dim, size in zip(dims, self._values.shape)},
            attrs={
                "model": self._fit.model.name,
                "thinning": self._thinning,
                "notes": " ".join(self.notes),
            },
        )

    @property
    def summary(self) -> pd.DataFrame:
        """By name: `mean`, `sd`, the central 95% from `low` to `high`, `median`, `r_hat`, `ess`."""
        return self._summary.copy()

    @property
    def priors(self) -> dict[str, Any]:
        """The distribution that each value had, whether given or assumed."""
        return {name: prior.distribution for name, prior in self._density.priors.items()}

    def space(self, n: int = 1000, *, experiment: Hashable | None = None) -> Space:
        """`n` draws of the parameters and start values, as a space for the fitted model.

        Args:
            n: How many, taken evenly from all chains.
            experiment: The label of the one whose own values to take; by default the first.
        """
        problem, labels = self._density.problem, list(self._fit.models)
        if experiment is not None and experiment not in labels:
            raise InputError(checks.unknown_name(experiment, map(repr, labels), "experiment"))
        index = 0 if experiment is None else labels.index(experiment)
        slots, values = problem.unknowns.of_member(index, self._some(checks.whole(n, "n")))
        names = definition_of(problem.experiments[index].model).names
        return points({names[slot]: x for slot, x in zip(slots, values.T)})

    def predict(self, t: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """Every state and output over the draws.

        Args:
            t: As for `Fit.predict`.
            level: The probability within each band.

        Returns:
            A table of `experiment`, `series`, `time`, the median `fitted`, the curve's band from
            `low` to `high`, and that of a new observation from `new_low` to `new_high`.
        """
        checks.level(level)
        problem, rng, tables = self._density.problem, np.random.default_rng(0), []
        values = self._some(min(_CURVES, self._values[..., 0].size))
        own, noise = np.split(values, [len(problem.unknowns)], axis=1)
        shares = (1 - level) / 2, 0.5, (1 + level) / 2
        for index, one in enumerate(problem.experiments):
            grid = grid_for(problem, one, t)
            mean, _, status = problem.at(budget=None).predict_one(
                index, grid, problem.unknowns.coordinates(own)
            )
            if status.any():
                message = f"{np.mean(status > 0):.1%} of the draws fail, and are left out."
                warnings.warn(message, EnsembleWarning, stacklevel=2)
            kept = (status == 0) | status.all()
            low, median, high = np.quantile(mean[kept], shares, axis=0)
            new = np.quantile(
                self._observations(grid, mean[kept], noise[kept], rng), shares[::2], axis=0
            )
            bands = {
                "fitted": median,
                "low": low,
                "high": high,
                "new_low": new[0],
                "new_high": new[1],
            }
            tables.append(places(problem, grid).assign(**bands))
        return pd.concat(tables, ignore_index=True)

    def _observations(
        self, grid: Experiment, mean: Floats, values: Floats, rng: np.random.Generator
    ) -> Floats:
        """With each series' noise at its usual weight; NaN for a series that was not observed."""
        problem, new = self._density.problem, np.full(mean.shape, np.nan)
        noise, series = problem.noise, stacked(problem.experiments, "series")
        for i in np.unique(series):
            own = values[:, noise.group[series == i][:1]] if noise.names else np.ones(1)
            weight = np.median(noise.weight[series == i], keepdims=True)
            new[:, grid.series == i] = noise.draw(mean[:, grid.series == i], own, weight, rng)
        return new

    def _some(self, count: int) -> Floats:
        chains, draws, _ = self._values.shape
        if count > chains * draws:
            raise InputError(
                f"There are {chains * draws:,} draws, and {count:,} were asked for. Raise "
                + keyword("draws")
                + "."
            )
        chosen = np.linspace(0, chains * draws, count, endpoint=False).astype(int)
        return self._values.reshape(chains * draws, -1)[chosen]

    def __repr__(self) -> str:
        chains, draws, _ = self._values.shape
        formats = {"r_hat": "{:.3f}".format, "ess": "{:.0f}".format}
        table = self._summary.rename_axis(None).to_string(
            formatters=formats, float_format="{:.4g}".format
        )
        notes = (textwrap.fill(f"* {note}", 100, subsequent_indent="  ") for note in self.notes)
        head = f"Posterior of {self._fit.model.name!r}: {chains} chains of {draws:,} draws"
        return "\n".join([head, table, *notes])
