"""An experiment: a flat list of observations, with its known settings."""

import dataclasses
from collections.abc import Hashable, Mapping

import numpy as np

from ensemble._core.model import Model, definition_of
from ensemble._core.types import Floats


@dataclasses.dataclass(frozen=True)
class Experiment:
    """One trajectory, or one table of equilibria. Its *points* are times, or rows."""

    label: Hashable
    model: Model  # With the experiment's settings, forcing and doses.
    known: frozenset[str]  # The names that it sets, which are not estimated from it.
    axis: str  # What `positions` measures.
    positions: Floats  # Of each point. Times are sorted, and the first is the start.
    point: np.ndarray  # Of each observation,
    began: np.ndarray  # the point from which it is an increase, or -1,
    series: np.ndarray  # its position among the states and outputs,
    observed: Floats  # its value,
    weight: Floats  # its weight,
    error: Floats  # and its standard error, or NaN.
    by_point: Mapping[str, Floats] = dataclasses.field(default_factory=dict)  # Rows' settings.
    unused: tuple[Hashable, ...] = ()
    doubts: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()
    origin: float = 0.0  # The date of time 0, in days, if the times come from dates.
    has_blank_first_count: bool = False  # So that the time of the start is in doubt.

    @property
    def levels(self) -> np.ndarray:
        """The series that were observed themselves, and not by their increases."""
        return np.unique(self.series[self.began < 0])

    def means(self, series: int) -> tuple[Floats, Floats]:
        """The positions at which a series' level was observed, and the mean of its replicates."""
        is_chosen = (self.series == series) & (self.began < 0)
        points, which, counts = np.unique(
            self.point[is_chosen], return_inverse=True, return_counts=True
        )
        return self.positions[points], np.bincount(which, self.observed[is_chosen]) / counts

    def everywhere(self, t: Floats | None = None) -> "Experiment":
        """As if the level of every series had been observed at the times `t`, or at each point."""
        positions, points = self.positions, np.arange(len(self.positions))
        if t is not None:
            positions = np.unique(np.append(t, positions[:2]))
            points = np.searchsorted(positions, t).ravel()
        series, point = np.meshgrid(range(len(series_names(self.model))), points, indexing="ij")
        return self._seen_at(positions, series.ravel(), point.ravel(), np.full(point.size, -1))

    def curves(self, t: Floats, is_given: bool) -> "Experiment":
        """As `everywhere`, but counts stay counts: between the times `t` if the caller gave them,
        and else over their own intervals."""
        grid, is_count = self.everywhere(t), self.began >= 0
        if not is_count.any():
            return grid
        is_level = ~np.isin(grid.series, self.series[is_count])
        ends, starts = grid.positions[grid.point], np.full(len(is_level), np.nan)
        if is_given:
            previous = np.append(self.positions[0], t)[:-1]
            starts[~is_level] = np.resize(previous, np.count_nonzero(~is_level))
            rows = np.array([grid.series, ends, starts])
        else:
            own = [self.series, self.positions[self.point], self.positions[self.began]]
            counts = np.unique(np.array(own)[:, is_count], axis=1)
            rows = np.hstack([np.array([grid.series, ends, starts])[:, is_level], counts])
        series, ends, starts = rows[:, np.argsort(rows[0], kind="stable")]
        positions = np.unique(np.concatenate([grid.positions, ends, starts[starts == starts]]))
        began = np.where(np.isnan(starts), -1, np.searchsorted(positions, starts))
        return self._seen_at(positions, series.astype(int), np.searchsorted(positions, ends), began)

    def _seen_at(
        self, positions: Floats, series: np.ndarray, point: np.ndarray, began: np.ndarray
    ) -> "Experiment":
        return dataclasses.replace(
            self, positions=positions, series=series, point=point, began=began
        )


def series_names(model: Model) -> tuple[str, ...]:
    """Whatever can be observed."""
    equations = definition_of(model).equations
    return *equations.states, *equations.outputs


def stacked(experiments: list[Experiment], field: str) -> np.ndarray:
    """A field that has an entry for each observation, over all experiments."""
    return np.concatenate([getattr(one, field) for one in experiments])
