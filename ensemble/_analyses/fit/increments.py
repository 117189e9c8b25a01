"""Counts per interval: when each one's interval began."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ensemble._core.hints import keyword
from ensemble._core.types import Floats

#: Intervals that differ by less than this share have the same length, as months do.
_SAME = 0.15
#: An interval that is this many times as long as another may hide a missing row.
_DOUBLE = 1.75


def _usual(lengths: Floats) -> float:
    """The length that most are close to. Missing counts only lengthen some."""
    is_close = np.isclose(lengths[:, None], lengths[:200], rtol=_SAME, atol=0)
    return float(lengths[is_close.sum(axis=0).argmax()])


def _spacing(times: Floats) -> float | None:
    """The step of the even grid on which the times lie, with gaps or without; or else None."""
    lengths = np.diff(times)
    if not lengths.size:
        return None
    shortest = float(np.median(lengths[lengths < (1 + _SAME) * lengths.min()]))
    steps = np.rint(lengths / shortest)
    is_on_grid = np.allclose(lengths, steps * shortest, rtol=0, atol=_SAME * shortest)
    is_common = np.sum(steps == 1) >= max(2, 0.1 * len(steps))
    is_planned = (np.diff(steps) >= 0).all() and steps[-1] > 3  # They grow, as after a dose.
    if is_on_grid and is_common and not is_planned:
        return shortest
    usual = _usual(lengths)
    return usual if np.isclose(lengths, usual, rtol=_SAME, atol=0).mean() > 0.6 else None


def default_start(
    times: Floats, counted: Iterable[np.ndarray], has_data: np.ndarray, own: float | None
) -> tuple[float, bool]:
    """The time of the start values, and whether a blank first count leaves it in doubt.

    `counted` marks the rows of each series of counts, and `has_data` those that hold anything.
    """
    rows, row = np.unique(times, return_inverse=True)
    is_idle = ~np.isin(np.arange(len(rows)), row[has_data])
    starts = [Counted(rows, row[x], is_idle).start(own) for x in counted if x.any()]
    start, is_in_doubt = min(starts, default=(rows[0], False))
    return min(start, rows[0]), is_in_doubt


class Counted(NamedTuple):
    """The points of one series of counts."""

    positions: Floats
    points: np.ndarray  # Of each count.
    is_idle: np.ndarray  # For each position, whether it has no data of any kind.

    def _ends(self) -> np.ndarray:
        """The points that surely end an interval: the counts, and blank rows between them.

        Among rows of other data, a blank row may just as well be a gap in those.
        """
        everywhere = np.arange(len(self.positions))
        is_count = np.isin(everywhere, self.points)
        stretch = np.cumsum(is_count)
        has_other_data = ~is_count & ~self.is_idle
        has_other_data[0] = False  # The first row often holds the start values.
        return everywhere[is_count | self.is_idle & ~np.isin(stretch, stretch[has_other_data])]

    def start(self, own: float | None) -> tuple[float, bool]:
        """When the first interval began; and whether that is in doubt, for a blank first count.

        The positions are the times of the rows. `own` is the model's own start, if that is on the
        data's clock. The first interval does not begin before it.
        """
        ends, first_row = self.positions[self._ends()], self.positions[0]
        if len(ends) < 2:
            return float(first_row), False
        usual = _spacing(ends) or _usual(np.diff(ends))
        # The first interval is the earliest to end within the table, with a count or without.
        slack = min(_SAME * usual, (self.positions[1] - first_row) / 2)
        end = ends[0] - usual * np.floor((ends[0] - first_row + slack) / usual)
        is_first_row = end < first_row + slack
        end = first_row if is_first_row else end
        if own is not None and end - (1 + _SAME) * usual <= own <= end:
            return float(own), False
        is_blank = bool(is_first_row and 0 not in self.points)
        is_baseline = is_blank and not self.is_idle[0]
        return float(first_row if is_baseline else end - usual), is_blank

    def _bounds(self) -> tuple[np.ndarray, float | None]:
        """The points at which an interval surely begins; and their spacing, if it is even."""
        ends = self._ends()
        bounds = np.union1d(0, ends)
        return bounds, _spacing(self.positions[bounds]) or _spacing(self.positions[ends])

    def beginnings(self) -> np.ndarray:
        """For each count, the point at which its interval began; -1 if it has none.

        That is the row before. But rows of other data, such as daily weather, do not cut short
        the intervals of counts that are evenly spaced.
        """
        (bounds, usual), times = self._bounds(), self.positions[self.points]
        if usual is None:
            return self.points - 1
        earlier = bounds[np.maximum(np.searchsorted(bounds, self.points) - 1, 0)]
        nearest = np.rint(np.interp(times - usual, self.positions, np.arange(len(self.positions))))
        is_whole = times - self.positions[earlier] < 1.5 * usual
        began = np.where(is_whole, earlier, np.maximum(nearest.astype(int), earlier))
        return np.minimum(began, self.points - 1)

    def cautions(self, name: str, counts: Floats, has_t0: bool) -> Iterator[tuple[bool, str]]:
        """What was assumed of the intervals, each with whether it is cause for a warning."""
        began, (bounds, usual) = self.beginnings(), self._bounds()
        if (began < 0).any():
            yield (
                bool(counts[began < 0].any()) and not has_t0,
                (
                    f"The count of {name} at the start, {self.positions[0]:g}, covers no time and "
                    "was left out. To use it, give an earlier " + keyword("t0") + "."
                ),
            )
        points, began = self.points[began >= 0], began[began >= 0]
        if not points.size:
            return
        ends = self.positions[points]
        lengths = ends - self.positions[began]
        follows_blank, is_sure = ~np.isin(began, [0, *self.points]), np.isin(began, bounds)
        is_odd = follows_blank & ((~is_sure & (usual is None)) | (follows_blank.mean() > 0.65))
        for i in np.flatnonzero(is_odd)[:1]:
            yield (
                True,
                (
                    f"The count of {name} at {ends[i]:g} is taken to cover only the time since the "
                    f"row at {self.positions[began[i]]:g}, which has no count. If it covers more, "
                    "drop such rows."
                ),
            )
        if usual is None:
            if lengths.max() > _DOUBLE * lengths.min():
                yield (
                    False,
                    (
                        f"The counts of {name} cover uneven times, from {lengths.min():g} to "
                        f"{lengths.max():g}, so a missing row would not be noticed."
                    ),
                )
            return
        # Where a count passes over other rows, only even spacing says when its interval began.
        passes_rows = began < points - 1
        is_even = np.allclose(lengths[began > 0], usual, rtol=1e-3, atol=0)
        is_guess = passes_rows & ~is_sure & (not is_even)
        for i in np.flatnonzero(is_guess | (lengths > _DOUBLE * usual))[:1]:
            yield (
                True,
                (
                    f"The count of {name} at {ends[i]:g} is taken to cover a time of "
                    f"{lengths[i]:g}, where the usual interval is {usual:g}. If it does not, add "
                    "the missing row before it, with a blank count."
                ),
            )
        if passes_rows.any():
            # Blanks in about every other row may as well be missing counts.
            is_in_doubt = np.median(points - began) > 1 and np.max(points - began) == 2
            yield (
                bool(is_in_doubt),
                (
                    f"{name} has rows of other data between its counts, which cover {usual:g} "
                    "each. If those rows are missing counts, move the other data to an experiment "
                    "of their own."
                ),
            )
