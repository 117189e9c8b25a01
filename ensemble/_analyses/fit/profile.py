"""Profile likelihoods: hold one value ever further from its estimate, and fit the rest again."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ensemble._analyses.fit.optimise import minimise
from ensemble._analyses.fit.problem import Objective
from ensemble._analyses.fit.uncertainty import Uncertainty
from ensemble._core.types import Floats

#: A profile that stays low over this change in a logarithm has no end.
_FAR = 14.0
_MAX_ROUNDS = 80


class Profile(NamedTuple):
    """Of one unknown. An end is its bound if the data set none, and NaN if the fits failed."""

    values: Floats
    costs: Floats
    rises: Floats  # Twice the fall in log-likelihood, at the estimated variance.
    interval: tuple[float, float]

    def trouble(self, blur: float) -> str:
        """The end of a sentence on what is wrong with it, or ""."""
        lowest = self.rises.argmin()
        if (
            self.rises[lowest] < -0.01
            and self.costs[self.rises == 0][0] > self.costs[lowest] + blur
        ):
            return (
                f"finds a better fit (sse {self.costs[lowest]:.7g}) at {self.values[lowest]:.6g}. "
                "Fit again with that guess, or with more starts."
            )
        return (
            "could not be followed to its end, which is NaN." * np.isnan(self.interval).any().item()
        )


@dataclasses.dataclass
class _Walk:
    """One side of one profile. Its height, the root of the rise, is nearly linear in the value."""

    index: int
    side: int
    bound: float
    far: float
    target: float
    step: float
    inside: Floats  # The furthest optimum below the target height,
    height: float  # its height,
    drift: Floats  # and how the optimum moves with the held coordinate.
    outside: tuple[float, float] | None = None  # The nearest coordinate and height above it.
    end: float | None = None
    retreats: int = 0
    path: list[tuple[float, float]] = dataclasses.field(default_factory=list)
    #: The coordinate and height of each optimum that was the furthest below the target.
    trail: list[tuple[float, float]] = dataclasses.field(default_factory=list)

    @property
    def here(self) -> float:
        return self.inside[self.index]

    def propose(self) -> Floats:
        """Where the next fit starts."""
        if self.outside is None:
            move = self.side * min(self.step, abs(self.bound - self.here))
        else:
            share = (self.target - self.height) / (self.outside[1] - self.height)
            move = np.clip(share, 0.02, 0.98) * (self.outside[0] - self.here)
        return self.inside + move * self.drift

    def record(self, x: Floats, cost: float, height: float) -> None:
        """Take in the result of that fit."""
        position, climb = x[self.index], height - self.height
        move = position - self.here
        # A leap may mean that the fit has left the valley, so it is believed only for a short step.
        if self.outside is None and climb > 0.5 * self.target and self.retreats < 8:
            self.step, self.retreats = abs(move) / 3, self.retreats + 1
            return
        if not np.isfinite(cost):
            self.end = np.nan
            return
        self.path.append((position, cost))
        if abs(height - self.target) < 1e-3:
            self.end = position
        elif height > self.target:
            self.outside = position, height
        else:
            self.drift = (x - self.inside) / move if move else self.drift
            self.trail.append((self.here, self.height))
            self.inside, self.height = x, height
            self.step = abs(move) * min(2.0, 0.17 * self.target / max(climb, 1e-9))
            if np.isclose(position, self.bound, 1e-12, 0) or self.side * (position - self.far) > 0:
                self.end = self.bound
        if self.outside and abs(self.outside[0] - self.here) < 1e-4 * self.step:
            self.end = self.here

    def last_coordinate(self, is_log: bool) -> float:
        """The coordinate at which the interval ends, or NaN.

        A model often turns stiff or overflows as a value runs off. If the profile had levelled off
        by then, too far to reach the target, the data set no end.
        """
        if self.end is not None and not np.isnan(self.end):
            return self.end
        scale = float if is_log else np.arcsinh
        for position, height in reversed(self.trail if self.outside is None else []):
            distance = abs(scale(self.here) - scale(position))
            if distance > np.log(2):
                reached = self.height + _FAR * (self.height - height) / distance
                return self.bound if reached < self.target else np.nan
        return np.nan


def profiles(
    problem: Objective, best: Uncertainty, which: list[int], level: float
) -> list[Profile]:
    """The profiles of some unknowns, walked as one batch."""
    target, variance = best.quantile(level), best.variance
    walks = [_begin(problem, best, j, side, target) for j in which for side in (-1, 1)]
    for _ in range(_MAX_ROUNDS if np.isfinite(variance) else 0):
        active = [walk for walk in walks if walk.end is None]
        if not active:
            break
        held = np.eye(len(best.x), dtype=bool)[[walk.index for walk in active]]
        starts = np.clip([walk.propose() for walk in active], *problem.unknowns.box)
        ends = minimise(problem, starts, 60, 1e-8, is_near=True, held=held)
        for walk, x, cost in zip(active, ends.x, ends.cost):
            walk.record(x, cost, np.sqrt(max(cost - best.cost, 0.0) / variance))
    return [_join(problem, best, *pair) for pair in zip(walks[::2], walks[1::2])]


def _begin(problem: Objective, best: Uncertainty, j: int, side: int, target: float) -> _Walk:
    unknowns, x = problem.unknowns, best.x
    bound = unknowns.box[side > 0][j]
    if unknowns.is_log[j]:  # A value that has run off must be followed back past its guess too.
        far = side * (max(side * x[j], 0.0) + _FAR)
    else:
        far = side * np.exp(_FAR) * (1 + abs(x[j]))
    step = np.clip(0.17 * target * best.errors[j], 1e-12, 0.2 * unknowns.reach(x)[j])
    end = bound if x[j] == bound else None
    return _Walk(j, side, bound, far, target, step, x, 0.0, np.eye(len(x))[j], end=end)


def _join(problem: Objective, best: Uncertainty, down: _Walk, up: _Walk) -> Profile:
    j = down.index

    def values(positions: Floats) -> Floats:
        return problem.unknowns.values(np.repeat(positions[:, None], len(best.x), axis=1))[:, j]

    positions, costs = np.array(sorted([*down.path, (best.x[j], best.cost), *up.path])).T
    ends = np.array([walk.last_coordinate(problem.unknowns.is_log[j]) for walk in (down, up)])
    low, high = values(ends).tolist()
    return Profile(values(positions), costs, (costs - best.cost) / best.variance, (low, high))
