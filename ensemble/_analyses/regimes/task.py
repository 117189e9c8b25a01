"""The sweep for long-run regimes."""

import dataclasses
import functools
from typing import Any

import numpy as np
import xarray as xr

from ensemble._analyses.regimes.settle import Disturbed, Settle
from ensemble._analyses.regimes.strobe import Strobed, require_periodic
from ensemble._analyses.regimes.verdict import STILL, Regime
from ensemble._backends.choice import check_backend, choose_backend
from ensemble._backends.protocol import Backend, Signature
from ensemble._core import checks
from ensemble._core.loop import Members
from ensemble._core.model import Model, definition_of
from ensemble._core.spaces import Space
from ensemble._core.status import Status
from ensemble._core.types import PyTree
from ensemble._methods.integration.block import Integration
from ensemble._methods.integration.plan import plan
from ensemble._methods.roots.found import Finder, typical_sizes
from ensemble._methods.roots.polish import Polish
from ensemble._methods.roots.stability import NEUTRAL, Linearise, eigenvalues_of
from ensemble._methods.starts import starts_of
from ensemble._runner.sweep import Store, sweep
from ensemble._runner.task import STATUS, Field, Task

_RTOL = 1e-7
_STATISTICS = ("min", "max", "mean")
DEFAULT_MAX_STEPS = 1_000_000


def regimes(
    model: Model,
    space: Space | None = None,
    *,
    forcing_period: float | str | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    backend: str = "auto",
    store: Store = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Follow each member from its start until it is clear what it settles on.

    Args:
        model: A model that does not depend on t, or that repeats in t.
        space: From `grid`, `points` or `sample`. Sweep start values to map `basins`.
        forcing_period: The period with which the equations and events repeat, or the name of the
            parameter that holds it. A cycle's `period` is then a multiple of it.
        max_steps: The steps after which a member is left `undecided`.
        backend, store, client, progress: As for `simulate`.

    Returns:
        A dataset with `regime` (`equilibrium`, `cycle`, `chaos`, `unbounded` or `undecided`, as
        flags), each state's `<state>_min`, `_max`, `_mean` and `_survives` on the attractor,
        `period` (of a cycle), the largest Lyapunov exponent `lyapunov`, `status` and `steps`.
        An undecided member's statistics describe its last stretch.

    Example:
        >>> import ensemble as en
        >>> result = en.regimes(en.load_model("refuge"), en.grid(m=[0.1, 0.5, 0.9]))
        >>> result.regime.values, result.p_survives.values
        (array([1, 0, 0], dtype=int8), array([ True,  True, False]))
    """
    task = Regimes(model, backend, max_steps, forcing_period)
    return sweep(task, space, store, client, progress)


def settled(
    model: Model, space: Space, max_steps: int, forcing_period: float | None
) -> dict[str, np.ndarray]:
    """For other analyses: `regime`, `period`, `min`, `max`, `mean`, and a last point `y` at `t`."""
    task = Regimes(model, "auto", max_steps, forcing_period)
    backend, definition = choose_backend(None, task.signature).backend, task.definition
    varying = tuple(map(definition.index, space.names))
    members = Members(definition.vector, varying, space._columns(0, space.size))
    found = task.follow(members, backend)
    results = {
        name: np.where(found["is_dying"], 0.0, found[name]).T for name in (*_STATISTICS, "y")
    }
    regime = np.where(found["status"] == Status.UNBOUNDED, Regime.UNBOUNDED, found["regime"])
    return results | {"regime": regime, "period": found["period"], "t": found["elapsed"]}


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


class Regimes(Task):
    """The task behind `regimes`."""

    name = "regimes"
    block_size = 4096

    def __init__(
        self,
        model: Model,
        backend: str,
        max_steps: int = DEFAULT_MAX_STEPS,
        forcing_period: Any = None,
    ) -> None:
        self.definition, self.requested = definition_of(model), check_backend(backend)
        equations = self.definition.equations
        chosen = plan(equations, 0.0, 1.0, rtol=_RTOL, max_steps=max_steps)
        self._settling = _Settling(Disturbed(equations), chosen, None, Settle)
        self._typical = typical_sizes(self.definition.start)
        self.settings, self.coords = {"max_steps": chosen.max_steps}, {}
        if forcing_period is None:
            equations.require_autonomous(self.name, takes_period=True)
        else:
            self._force(model, forcing_period)
        self.fields = [("regime", Field.of_codes(Regime, Regime.UNDECIDED))]
        for state in equations.states:
            self.fields += [(f"{state}_{statistic}", Field()) for statistic in _STATISTICS]
            self.fields.append((f"{state}_survives", Field.of_flags("does not tend to zero")))
        self.fields += [("period", Field()), ("lyapunov", Field()), STATUS]
        self.fields.append(("steps", Field.of_counts("steps tried")))

    def _force(self, model: Model, period: Any) -> None:
        if isinstance(period, str):
            place = self.definition.index(checks.choice(period, model.params, "parameter"))
        else:
            place, period = None, checks.positive(period, "forcing_period")
        self.settings["forcing_period"], leg = period, functools.partial(Strobed, period_at=place)
        number = period if place is None else 0.0
        self._settling = dataclasses.replace(self._settling, make_leg=leg, period=number)

    def check(self, space: Space) -> None:
        if "forcing_period" in self.settings:
            require_periodic(self.definition, space, self.settings["forcing_period"])

    def signature(self, backend: Backend) -> Signature:
        return self._settling.signature(backend)

    def run(self, members: Members, backend: Backend) -> dict[str, np.ndarray]:
        return self._labelled(self.follow(members, backend))

    def follow(self, members: Members, backend: Backend) -> dict[str, np.ndarray]:
        """The loop's results, with the equilibria confirmed."""
        finder = Finder(self.definition.equations, members, backend, self._typical)
        results = self._settling.run(members, backend)
        if self._settling.period is not None:
            return results
        doubtful, earliest = _confirm(finder, results, np.arange(len(members))), 512
        # An orbit that was only slow, near a saddle or the ghost of a fold, is followed for longer.
        while doubtful.size and earliest < self.settings["max_steps"]:
            earliest *= 8
            settling = dataclasses.replace(self._settling, earliest=earliest)
            for name, values in settling.run(members.take(doubtful), backend).items():
                results[name][..., doubtful] = values
            doubtful = _confirm(finder, results, doubtful)
        results["regime"][doubtful] = Regime.UNDECIDED
        results["is_dying"][:, doubtful] = results["peak"][:, doubtful] == 0
        return results

    def _labelled(self, results: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        is_unbounded, has_failed = results["status"] == Status.UNBOUNDED, results["status"] != 0
        is_unknown = has_failed | (results["regime"] == Regime.UNDECIDED)
        is_dying = np.where(is_unknown, results["peak"] == 0, results["is_dying"])
        fields = {
            "regime": np.where(is_unbounded, Regime.UNBOUNDED, results["regime"]),
            "status": np.where(is_unbounded, Status.SUCCESS, results["status"]),
            "steps": results["steps"],
            "period": results["period"],
            "lyapunov": np.where(has_failed, np.nan, results["lyapunov"]),
        }
        for i, state in enumerate(self.definition.equations.states):
            fields[f"{state}_survives"] = ~is_dying[i]
            for statistic in _STATISTICS:
                values = np.where(is_dying[i], 0.0, results[statistic][i])
                values = np.maximum(values, 0) if self.definition.equations.nonnegative else values
                fields[f"{state}_{statistic}"] = np.where(has_failed, np.nan, values)
        return fields


def _confirm(finder: Finder, results: dict[str, np.ndarray], among: np.ndarray) -> np.ndarray:
    """Replace suspected equilibria by exact ones. Returns the members for which none attracts."""
    equations = finder.equations
    member = among[results["regime"][among] == Regime.EQUILIBRIUM]
    y = np.where(results["is_dying"], 0.0, results["y"])[:, member]
    root = finder.run(Polish(equations), member, y)
    size = np.abs(y) if equations.nonnegative else np.abs(y) + 1e-3 * results["peak"][:, member]
    is_near = root["is_root"] & (np.abs(root["x"] - y) <= 3 * STILL * size).all(axis=0)

    linear = finder.run(Linearise(equations), member, root["x"])
    # A state that has never moved, or is exactly 0, will not start to by itself.
    start = starts_of(equations, finder.members, finder.backend)[:, member]
    is_idle = (results["is_fixed"][:, member] & ((y == start) | (results["y"][:, member] == 0))).T
    jacobian, rate = np.moveaxis(linear["jacobian"], -1, 0), np.nan_to_num(linear["rate"], posinf=0)
    is_at_rest = is_idle.all(axis=1)
    is_left_out = (is_idle & ~is_at_rest[:, None])[:, :, None]
    damping = -2 * len(y) * rate[:, None, None] * np.eye(len(y))
    jacobian = np.where(is_left_out | is_left_out.transpose(0, 2, 1), damping, jacobian)
    leading = eigenvalues_of(jacobian)[:, 0].real
    # Without a Jacobian, as where a population reaches 0 in finite time, stillness has to do.
    is_confirmed = is_at_rest | (is_near & ~(leading > NEUTRAL * rate))
    if "is_sliding" in results:  # Nor is there one on a surface that holds the orbit.
        is_held = results["is_sliding"][member]
        is_confirmed, is_near = is_confirmed | is_held, is_near & ~is_held
        leading = np.where(is_held, np.nan, leading)

    confirmed, x = member[is_confirmed], np.where(is_near, root["x"], y)[:, is_confirmed]
    for statistic in _STATISTICS:
        results[statistic][:, confirmed] = x
    results["is_dying"][:, confirmed] = x == 0
    results["lyapunov"][confirmed] = leading[is_confirmed]
    return member[~is_confirmed]
