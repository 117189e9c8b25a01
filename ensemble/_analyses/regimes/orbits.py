"""Following a block of members to their attractors, and confirming what they are."""

import dataclasses
import functools
from typing import Any

import numpy as np

from ensemble._analyses.regimes.laps import Laps
from ensemble._analyses.regimes.settle import Disturbed, Settle
from ensemble._analyses.regimes.strobe import Strobed
from ensemble._analyses.regimes.verdict import STILL, Regime
from ensemble._backends.protocol import Backend, Signature
from ensemble._core.definition import Definition
from ensemble._core.equations import Equations
from ensemble._core.loop import Members
from ensemble._core.status import Status
from ensemble._core.types import PyTree
from ensemble._methods.integration.block import Integration, Results
from ensemble._methods.integration.plan import plan
from ensemble._methods.roots.found import Finder, typical_sizes
from ensemble._methods.roots.polish import Polish
from ensemble._methods.roots.stability import NEUTRAL, Linearise, eigenvalues_of
from ensemble._methods.starts import starts_of

STATISTICS = ("min", "max", "mean")
_RTOL = 1e-7
#: A decay by this many e-folds a lap nears the end of floats. Any one disturbance shows it well.
_STEEP = 350.0


@dataclasses.dataclass(frozen=True)
class _Settling(Integration):
    earliest: float = 0.0
    period: float | None = None

    def settings(self, backend: Backend, is_stiff: bool) -> PyTree:
        settings = super().settings(backend, is_stiff)
        # A member's time span is unknown, and its steps find their own scale from any first guess.
        # Every orbit that comes to rest ends stiff, so only one that takes long changes method.
        settings = settings._replace(span=1e-3, dt=1e200, patience=4 * settings.patience)
        period = () if self.period is None else (self.period,)
        return settings, 0.0 if is_stiff else self.earliest, *period


class Orbits:
    """For one model, and the period of its forcing: a number, a parameter's name, or None."""

    def __init__(self, definition: Definition, max_steps: Any, period: float | str | None) -> None:
        self.equations, self._typical = definition.equations, typical_sizes(definition.start)
        self.plan = plan(self.equations, 0.0, 1.0, rtol=_RTOL, max_steps=max_steps)
        self._settling = _Settling(Disturbed(self.equations), self.plan, None, Settle)
        if period is not None:
            place, number = (
                (definition.index(period), 0.0) if isinstance(period, str) else (None, period)
            )
            leg = functools.partial(Strobed, period_at=place)
            self._settling = dataclasses.replace(self._settling, make_leg=leg, period=number)

    def signature(self, backend: Backend) -> Signature:
        """As for a `Task`."""
        return self._settling.signature(backend)

    def follow(self, members: Members, backend: Backend) -> Results:
        """The loop's results, confirmed; and `is_exhausted`, where a population was held at 0."""
        results = self._follow(self.equations, members, backend)
        results["is_exhausted"] = np.zeros(len(members), bool)
        # A population that runs out in finite time may take a ratio to infinity with it.
        has_run_out = (results["status"] == Status.NOT_FINITE) & (results["elapsed"] > 0)
        failed = np.flatnonzero(has_run_out | (results["status"] == Status.NEGATIVE))
        if failed.size and self.equations.nonnegative:
            again = self._follow(self.equations.absorbing, members.take(failed), backend)
            # No disturbance outlasts a collapse of all in finite time, so there is no exponent.
            again["lyapunov"][again["is_dying"].all(axis=0)] = np.nan
            is_answer = np.isin(again["status"], (Status.SUCCESS, Status.UNBOUNDED))
            for name, values in (again | {"is_exhausted": is_answer}).items():
                results[name][..., failed[is_answer]] = values[..., is_answer]
        return results

    def _follow(self, equations: Equations, members: Members, backend: Backend) -> Results:
        finder = Finder(equations, members, backend, self._typical)
        settling = dataclasses.replace(self._settling, system=Disturbed(equations))
        results = settling.run(members, backend)
        if settling.period is not None:
            _measure_exponents(finder, results)
            return results
        doubtful, earliest = _confirm(finder, results, np.arange(len(members))), 512
        # An orbit that was only slow, near a saddle or the ghost of a fold, is followed for longer.
        while doubtful.size and earliest < self.plan.max_steps:
            earliest *= 8
            patient = dataclasses.replace(settling, earliest=earliest)
            for name, values in patient.run(members.take(doubtful), backend).items():
                results[name][..., doubtful] = values
            doubtful = _confirm(finder, results, doubtful)
        results["regime"][doubtful] = Regime.UNDECIDED
        results["is_dying"][:, doubtful] = results["peak"][:, doubtful] == 0
        return results


def repeating(results: Results) -> np.ndarray:
    """The members that have settled on an equilibrium or a cycle."""
    is_repeating = np.isin(results["regime"], (Regime.EQUILIBRIUM, Regime.CYCLE))
    return np.flatnonzero(is_repeating & (results["status"] == Status.SUCCESS))


def _idle(finder: Finder, results: Results) -> np.ndarray:
    """The states that have never moved, or are exactly 0. They will not start to by themselves."""
    start, y = starts_of(finder.equations, finder.members, finder.backend), results["y"]
    return results["is_fixed"] & ((y == start) | (y == 0))


def _measure_exponents(finder: Finder, results: Results) -> None:
    """Under forcing, replace the growth of one disturbance by the leading Floquet exponent."""
    if not (member := repeating(results)).size:
        return
    is_idle = _idle(finder, results)[:, member]
    is_disturbed = ~is_idle | is_idle.all(axis=0)
    if finder.equations.is_absorbing:
        is_disturbed &= results["y"][:, member] != 0
    where = (results[name][..., member] for name in ("y", "elapsed", "lap"))
    laps = Laps(finder.equations, finder.members.take(member), finder.backend, *where)
    exact, measured = laps.exponents(is_disturbed), results["lyapunov"][member]
    is_steep = ~(exact * laps.length > -_STEEP) & (measured * laps.length < -_STEEP / 2)
    results["lyapunov"][member] = np.where(is_steep, measured, exact)


def _confirm(finder: Finder, results: Results, among: np.ndarray) -> np.ndarray:
    """Replace suspected equilibria by exact ones. Returns the members for which none attracts."""
    equations = finder.equations
    member = among[results["regime"][among] == Regime.EQUILIBRIUM]
    y = np.where(results["is_dying"], 0.0, results["y"])[:, member]
    root = finder.run(Polish(equations), member, y)
    size = np.abs(y) if equations.nonnegative else np.abs(y) + 1e-3 * results["peak"][:, member]
    is_near = root["is_root"] & (np.abs(root["x"] - y) <= 3 * STILL * size).all(axis=0)

    linear = finder.run(Linearise(equations), member, root["x"])
    is_idle = _idle(finder, results)[:, member].T
    jacobian, rate = np.moveaxis(linear["jacobian"], -1, 0), np.nan_to_num(linear["rate"], posinf=0)
    is_at_rest = np.asarray(is_idle.all(axis=1))
    is_left_out = (is_idle & ~is_at_rest[:, None])[:, :, None]
    damping = -2 * len(y) * rate[:, None, None] * np.eye(len(y))
    jacobian = np.where(is_left_out | is_left_out.transpose(0, 2, 1), damping, jacobian)
    leading = eigenvalues_of(jacobian)[:, 0].real
    # Without a Jacobian, as where a population reaches 0 in finite time, stillness has to do.
    is_confirmed = is_at_rest | (is_near & ~(leading > NEUTRAL * rate))
    # Where the equations are 0/0, the loop has followed the collapse far enough to be sure of it.
    is_confirmed |= results["is_dying"][:, member].any(axis=0) & ~np.isfinite(linear["residual"])
    if "is_sliding" in results:  # Nor is there one on a surface that holds the orbit.
        is_held = results["is_sliding"][member]
        is_confirmed, is_near = is_confirmed | is_held, is_near & ~is_held
        leading = np.where(is_held, np.nan, leading)

    confirmed, x = member[is_confirmed], np.where(is_near, root["x"], y)[:, is_confirmed]
    for statistic in STATISTICS:
        results[statistic][:, confirmed] = x
    results["is_dying"][:, confirmed] = x == 0
    results["lyapunov"][confirmed] = leading[is_confirmed]
    return member[~is_confirmed]
