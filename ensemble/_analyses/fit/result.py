"""What `fit` returns."""

import dataclasses
import textwrap
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ensemble._analyses.fit import curvature
from ensemble._analyses.fit.data import Experiment
from ensemble._analyses.fit.places import grid_for, places
from ensemble._analyses.fit.problem import Objective
from ensemble._analyses.fit.profile import Profile, profiles
from ensemble._analyses.fit.roles import names_in
from ensemble._analyses.fit.search import Multistart
from ensemble._analyses.fit.steady import Equilibria
from ensemble._analyses.fit.uncertainty import Uncertainty
from ensemble._core import checks
from ensemble._core.errors import EnsembleWarning
from ensemble._core.model import Model, definition_of, redefined
from ensemble._core.types import Floats

if TYPE_CHECKING:
    from ensemble._analyses.fit.posterior.result import Posterior

#: The confidence of one standard error either way.
_ONE_ERROR = 0.6827


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """Estimates with their uncertainty. It is immutable: each dict or table is a new copy."""

    _problem: Objective
    _search: Multistart
    _best: Uncertainty
    #: Every caution about this fit, as sentences.
    notes: tuple[str, ...]
    _profiles: dict[tuple[int, float], Profile] = dataclasses.field(default_factory=dict)

    @property
    def values(self) -> dict[str, float]:
        """The estimates. An experiment's own value is named as in `prey_0[label]`.

        A variance for each series, or a dispersion, follows the model's values.
        """
        return self._named(self._problem.unknowns.values(self._best.x)) | self._of_noise(
            lambda: self._problem.noise.values(self._best.mean)
        )

    @property
    def stderr(self) -> dict[str, float]:
        """Their standard errors; infinite for those in `unidentifiable`."""
        best = self._best
        errors = best.errors * self._problem.unknowns.stretch(best.x)
        errors = np.where(best.is_open, np.inf, errors)
        errors[list(best.widened)] = list(best.widened.values())
        return self._named(errors) | self._of_noise(
            lambda: np.ptp(self._noise_limits(_ONE_ERROR), axis=0) / 2
        )

    @property
    def correlation(self) -> pd.DataFrame:
        """The correlations between the estimates; NaN for those in `unidentifiable`."""
        names = list(self._problem.unknowns.names)
        with np.errstate(invalid="ignore"):
            unit = self._best.root / self._best.errors[:, None]
        unit[self._best.is_open] = np.nan
        return pd.DataFrame(np.clip(unit @ unit.T, -1, 1), names, names)

    @property
    def sse(self) -> float:
        """The sum of squares: of logarithms under lognormal noise, a deviance for counts."""
        return self._best.cost

    @property
    def aic(self) -> float:
        """Akaike's criterion. It counts the free values, and those of the noise."""
        noise = self._problem.noise
        return 2 * (len(self._best.x) + len(noise.names)) - 2 * noise.log_likelihood(self.sse)

    @property
    def noise(self) -> str:
        """The kind of noise that was assumed."""
        return self._problem.noise.name

    @property
    def converged(self) -> bool:
        """Whether the estimates are at an optimum."""
        return bool(self._search.ends.is_converged[self._search.winner])

    @property
    def unidentifiable(self) -> tuple[str, ...]:
        """The names whose values the data do not determine."""
        errors = self.stderr
        return tuple(name for name in self._problem.unknowns.names if np.isinf(errors[name]))

    @property
    def num_best(self) -> int:
        """How many of the starts reached the best optimum."""
        return int(self._search.is_best.sum())

    @property
    def starts(self) -> pd.DataFrame:
        """One row a start: the values that it began from, and the `sse` that it ended at."""
        unknowns = self._problem.unknowns
        table = np.column_stack([unknowns.values(self._search.starts), self._search.ends.cost])
        return pd.DataFrame(table, columns=[*unknowns.names, "sse"]).rename_axis("start")

    @property
    def models(self) -> dict[Hashable, Model]:
        """The fitted model of each experiment. Its start values hold at `span[0]`."""
        return {one.label: self._model(i, one) for i, one in enumerate(self._problem.experiments)}

    @property
    def model(self) -> Model:
        """The fitted model; with several experiments, that of the first."""
        return self._model(0, self._problem.experiments[0])

    @property
    def residuals(self) -> pd.DataFrame:
        """One row an observation: `experiment`, `series`, `time`, `observed`, `fitted`, `residual`.

        The residual is observed less fitted, on the noise's scale. Their squares sum to `sse`,
        but under negative binomial noise. For equilibria, `time` gives way to the one setting that
        varies, or else to `row`.
        """
        problem = self._problem
        table = pd.concat((places(problem, one) for one in problem.experiments), ignore_index=True)
        fitted = self._best.mean
        residual = problem.noise.residuals(fitted)
        return table.assign(observed=problem.noise.observed, fitted=fitted, residual=residual)

    def predict(self, t: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """Every state and output of the fitted model, with a confidence band for the curve.

        Args:
            t: Increasing times. By default a fine grid, or the rows of equilibria. Increments are
                those since the previous of these times, or by default as in the data.
            level: The band's confidence at each time, from the linearised model.

        Returns:
            A table of `experiment`, `series`, `time`, `fitted`, `low` and `high`.
        """
        quantile, tables = self._best.quantile(level), []
        for index, one in enumerate(self._problem.experiments):
            grid = grid_for(self._problem, one, t)
            mean, slopes, status = self._problem.predict_one(index, grid, self._best.x[None])
            if status.any():
                message = "The fitted model fails at some of these points, so there are NaNs."
                warnings.warn(message, EnsembleWarning, stacklevel=2)
            fitted, half = mean[0], quantile * self._best.spread(slopes[0])
            is_population = (grid.series < len(one.model.states)) & one.model.nonnegative
            low = np.where(is_population, np.maximum(fitted - half, 0.0), fitted - half)
            tables.append(
                places(self._problem, grid).assign(fitted=fitted, low=low, high=fitted + half)
            )
        return pd.concat(tables, ignore_index=True)

    def intervals(
        self,
        names: Iterable[str] | None = None,
        *,
        level: float = 0.95,
        method: str = "wald",
        client: Any = None,
        progress: bool | None = None,
    ) -> dict[str, tuple[float, float]]:
        """Confidence intervals, as (low, high) by name.

        Args:
            names: Of the free values; by default all.
            level: The confidence.
            method: `"wald"` uses the standard errors, on the log scale for positive values.
                `"profile"` follows the likelihood, and holds also where it is skewed or flat.
                The first is widened to the second where `fit` found it far too narrow. Both take in
                any other optimum that the data allow.
            client, progress: As for `fit`.

        Returns:
            An end that the data do not set is the bound, such as 0 or infinity.
        """
        unknowns, best, wanted = (
            self._problem.unknowns,
            self._best,
            _chosen(names, list(self.values)),
        )
        which = [unknowns.names.index(name) for name in wanted if name in unknowns.names]
        is_profiled = checks.choice(method, ("wald", "profile"), "method") == "profile"
        half = np.outer([-1, 1], best.quantile(level) * best.errors)
        # Next to 0 the log scale is of no use: any error is an infinite factor.
        plain = unknowns.values(best.x) + half * unknowns.stretch(best.x)
        plain = np.clip(plain, unknowns.low, unknowns.high)
        ends = np.where(best.is_at_bound, plain, unknowns.values(best.x + half)).T
        walked = [j for j in which if is_profiled or j in best.curved]
        for j, profile in zip(walked, self._walk(walked, level, client, progress)):
            low, high = profile.interval
            ends[j] = (
                (low, high)
                if is_profiled
                else (np.minimum(low, ends[j, 0]), np.maximum(high, ends[j, 1]))
            )
        for rival in curvature.rivals(self._problem, self._search, best, level):
            lows, highs = unknowns.values(curvature.reach(rival, best, level))
            ends = np.column_stack([np.minimum(ends[:, 0], lows), np.maximum(ends[:, 1], highs)])
        found = self._named(ends) | self._of_noise(lambda: self._noise_limits(level).T)
        return {name: (found[name][0], found[name][1]) for name in wanted}

    def profiles(
        self,
        names: Iterable[str] | None = None,
        *,
        level: float = 0.95,
        client: Any = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The profile likelihoods, as far as the ends of the intervals at `level`.

        Returns:
            A table of `name`, `value`, the least `sse` with that value held, and `rise`: the
            increase in `sse` over the noise's variance. `attrs["threshold"]` is the rise at
            which an interval ends.
        """
        known = self._problem.unknowns.names
        which = list(map(known.index, _chosen(names, known)))
        tables = [
            pd.DataFrame({"name": known[j], "value": p.values, "sse": p.costs, "rise": p.rises})
            for j, p in zip(which, self._walk(which, level, client, progress))
        ]
        table = pd.concat(tables, ignore_index=True)
        table.attrs["threshold"] = self._best.quantile(level) ** 2
        return table

    def posterior(
        self,
        priors: Mapping[str, Any] | None = None,
        seed: int = 0,
        *,
        chains: int | None = None,
        draws: int = 1000,
        client: Any = None,
        progress: bool | None = None,
    ) -> "Posterior":
        """Sample the values' distribution, given the data and some priors.

        Args:
            priors: Frozen SciPy distributions by name, the noise's `sigma` or `dispersion`
                included. `x` stands for every `x[...]`. Each is cut off at the fit's bounds. A
                value without one gets a wide prior, which the result's `notes` name.
            seed: The same seed gives the same draws.
            chains: The number of walkers, by default 128. They form four independent ensembles,
                which are the result's chains. Each gets at least four, and two for each value.
            draws: How many each walker keeps. Chains that have not mixed run on, and are thinned.
            client, progress: As for `fit`.

        Returns:
            An object with `draws`, `summary`, `priors`, `notes`, `predict()` and `space(n)`. There
            is an `EnsembleWarning` if R-hat or the effective sample size is poor.
        """
        from ensemble._analyses.fit.posterior.sampling import sample  # SciPy's stats load slowly.

        return sample(
            self,
            self._problem,
            self._best,
            self._search,
            priors,
            chains,
            draws,
            seed,
            client,
            progress,
        )

    def __repr__(self) -> str:
        count, width = len(self._problem.noise.observed), max(map(len, self.values))
        lines = [
            f"Fit of {self.model.name!r} to {count} observations, {self.noise} noise: "
            + ("converged" if self.converged else "NOT CONVERGED"),
            f"sse {self.sse:.7g}, AIC {self.aic:.2f}; {self.num_best} of "
            f"{len(self._search.starts)} starts reached this optimum",
        ]
        for (name, value), error in zip(self.values.items(), self.stderr.values()):
            is_open = name in self.unidentifiable
            shown = "not identifiable" if is_open else f"{value:<11.6g} +- {error:.3g}"
            lines.append(f"  {name:<{width}}  {shown}")
        notes = (textwrap.fill(f"* {note}", 100, subsequent_indent="  ") for note in self.notes)
        return "\n".join([*lines, *notes])

    def _named(self, array: Floats) -> dict[str, Any]:
        return dict(zip(self._problem.unknowns.names, array.tolist()))

    def _of_noise(self, compute: Callable[[], Floats]) -> dict[str, Any]:
        noise = self._problem.noise
        return dict(zip(noise.names, compute().tolist())) if noise.is_listed else {}

    def _noise_limits(self, level: float) -> Floats:
        return self._problem.noise.limits(self._best.mean, np.maximum(self._best.dofs, 1e-9), level)

    def _model(self, index: int, experiment: Experiment) -> Model:
        unknowns, names = self._problem.unknowns, definition_of(experiment.model).names
        slots, values = unknowns.of_member(index, unknowns.values(self._best.x))
        fitted = {names[slot]: value for slot, value in zip(slots, values)}
        model = experiment.model.with_values(fitted)
        if not isinstance(self._problem.predictor, Equilibria):
            model = redefined(model, span=tuple(experiment.positions[[0, -1]].tolist()))
        return model

    def _walk(
        self, which: list[int], level: float, client: Any, progress: bool | None
    ) -> list[Profile]:
        self._best.quantile(level)
        missing = [j for j in which if (j, level) not in self._profiles]
        problem = self._problem.at(budget=self._search.budget)
        if missing:
            with problem.staffed(client, progress, "profiles") as working:
                walked = profiles(working, self._best, missing, level)
            self._profiles.update({(j, level): x for j, x in zip(missing, walked)})
        found = [self._profiles[j, level] for j in which]
        for j, profile in zip(which, found):
            if trouble := profile.trouble(float(self._problem.blur(self.sse))):
                message = f"The profile of {self._problem.unknowns.names[j]} {trouble}"
                warnings.warn(message, EnsembleWarning, stacklevel=3)
        return found


def _chosen(names: Iterable[str] | None, known: Sequence[str]) -> list[str]:
    return [checks.choice(name, known, "free value") for name in names_in(names, "names") or known]
