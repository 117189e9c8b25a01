"""The sweep for long-run regimes."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from ensemble._analyses.regimes.laps import Laps
from ensemble._analyses.regimes.orbits import STATISTICS, Orbits, repeating
from ensemble._analyses.regimes.strobe import require_periodic
from ensemble._analyses.regimes.verdict import Regime
from ensemble._backends.choice import check_backend, choose_backend
from ensemble._backends.protocol import Backend, Signature
from ensemble._core import checks
from ensemble._core.definition import Definition
from ensemble._core.hints import SIGNED
from ensemble._core.loop import Members
from ensemble._core.model import Model, definition_of
from ensemble._core.spaces import Space, varied
from ensemble._core.status import Status
from ensemble._methods.integration.block import Results
from ensemble._methods.roots.counters import find_counters, left_out, reduced_model
from ensemble._runner.sweep import Store, sweep
from ensemble._runner.task import STATUS, Field, Task

DEFAULT_MAX_STEPS = 1_000_000
_EXHAUSTED: str = (
    "had a population run out, as under a constant harvest. It was held at 0, where the equations "
    "would take it lower. If the states are not populations, " + SIGNED + "."
)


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
        An undecided member's statistics describe its last stretch, and nothing of a failed one
        survives. `exhausted` marks those in which a population ran out in finite time.

    Example:
        >>> import ensemble as en
        >>> result = en.regimes(en.load_model("refuge"), en.grid(m=[0.1, 0.5, 0.9]))
        >>> result.regime.values, result.p_survives.values
        (array([1, 0, 0], dtype=int8), array([ True,  True, False]))
    """
    task = Regimes(model, backend, max_steps, forcing_period, varied(space))
    return sweep(task, space, store, client, progress)


def settled(
    model: Model, space: Space, max_steps: int, forcing_period: float | None
) -> dict[str, np.ndarray]:
    """For other analyses: `regime`, `period`, `min`, `max`, `mean`, and a last point `y` at `t`."""
    definition = definition_of(model)
    orbits = Orbits(definition, max_steps, forcing_period)
    backend = choose_backend(None, orbits.signature).backend
    varying = tuple(map(definition.index, space.names))
    members = Members(definition.vector, varying, space._columns(0, space.size))
    found = orbits.follow(members, backend)
    results = {name: np.where(found["is_dying"], 0.0, found[name]).T for name in (*STATISTICS, "y")}
    regime = np.where(found["status"] == Status.UNBOUNDED, Regime.UNBOUNDED, found["regime"])
    # An orbit that is held at 0 does not solve the equations, and so starts no branch.
    regime = np.where(found["is_exhausted"] & (regime == Regime.CYCLE), Regime.UNDECIDED, regime)
    return results | {"regime": regime, "period": found["period"], "t": found["elapsed"]}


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
        varying: Iterable[str] = (),
    ) -> None:
        self.definition, self.requested = definition_of(model), check_backend(backend)
        if isinstance(forcing_period, str):
            checks.choice(forcing_period, model.params, "parameter")
        elif forcing_period is not None:
            forcing_period = checks.positive(forcing_period, "forcing_period")
        self._counters = find_counters(self.definition, set(varying) & set(model.params))
        #: The model that is judged, which lacks the states that only count.
        self._judged = definition_of(reduced_model(model, self._counters))
        if forcing_period is None:
            self._judged.equations.require_autonomous(self.name, takes_period=True)
        self._orbits = self._whole = Orbits(self._judged, max_steps, forcing_period)
        if self._counters:
            self._whole = Orbits(self.definition, max_steps, forcing_period)
        self.settings, self.coords = {"max_steps": self._orbits.plan.max_steps}, {}
        self.settings |= {} if forcing_period is None else {"forcing_period": forcing_period}
        self.fields = [("regime", Field.of_codes(Regime, Regime.UNDECIDED))]
        for state in self.definition.equations.states:
            self.fields += [(f"{state}_{statistic}", Field()) for statistic in STATISTICS]
            self.fields.append((f"{state}_survives", Field.of_flags("does not tend to zero")))
        self.fields += [("period", Field()), ("lyapunov", Field()), STATUS]
        self.fields.append(("steps", Field.of_counts("steps tried")))
        self._exhausted, self._counting = map(self.definition.free_name, ("exhausted", "counting"))
        self.fields.append((self._exhausted, Field.of_flags("a population ran out")))
        self.cautions = {self._exhausted: _EXHAUSTED}
        if self._counters:
            self.fields.append((self._counting, Field.of_flags("a state that counts was left out")))
            self.cautions[self._counting] = "never stop counting. " + left_out(self._counters)

    def check(self, space: Space) -> None:
        if "forcing_period" in self.settings:
            require_periodic(self.definition, space, self.settings["forcing_period"])

    def signature(self, backend: Backend) -> Signature:
        return self._orbits.signature(backend)

    def run(self, members: Members, backend: Backend) -> Results:
        if not self._counters:
            return self._labelled(self._orbits.follow(members, backend), self.definition)
        rows = members.dense()[list(map(self.definition.index, self._judged.names))]
        judged = Members(self._judged.vector, tuple(range(len(rows))), rows, members.stop)
        results = self._orbits.follow(judged, backend)
        fields = self._labelled(results, self._judged)
        fields[self._counting] = fields["status"] == Status.SUCCESS
        for state in self._counters:
            fields |= {f"{state}_{x}": np.full(len(members), np.nan) for x in STATISTICS}
            fields[f"{state}_survives"] = fields[self._counting].copy()
        # Where the counting ends, as it does after an epidemic, its total is part of the answer.
        if (ended := self._without_drift(members, backend, results)).size:
            whole = self._labelled(
                self._whole.follow(members.take(ended), backend), self.definition
            )
            agrees = whole["regime"] == fields["regime"][ended]
            fields[self._counting][ended[agrees]] = False
            for state, part in itertools.product(self._counters, (*STATISTICS, "survives")):
                fields[f"{state}_{part}"][ended[agrees]] = whole[f"{state}_{part}"][agrees]
        return fields

    def _without_drift(self, members: Members, backend: Backend, results: Results) -> np.ndarray:
        """The members on whose attractors the counters come to rest."""
        equations, member = self.definition.equations, repeating(results)
        if not member.size or not ("forcing_period" in self.settings or equations.is_autonomous):
            return member[:0]
        is_counter = np.isin(equations.states, self._counters)
        y = np.zeros((len(is_counter), len(member)))
        y[~is_counter] = np.where(results["is_dying"], 0.0, results["y"])[:, member]
        elapsed, lap = results["elapsed"][member], results["lap"][member]
        length = np.where(lap > 0, lap, 1e-3 * elapsed)
        laps = Laps(equations, members.take(member), backend, y, elapsed, length)
        return member[laps.have_no_drift(is_counter)]

    def _labelled(self, results: Results, definition: Definition) -> Results:
        is_unbounded, has_ended = results["status"] == Status.UNBOUNDED, results["status"] != 0
        is_unknown = has_ended | (results["regime"] == Regime.UNDECIDED)
        is_dying = np.where(is_unknown, results["peak"] == 0, results["is_dying"])
        fields = {
            "regime": np.where(is_unbounded, Regime.UNBOUNDED, results["regime"]),
            "status": np.where(is_unbounded, Status.SUCCESS, results["status"]),
            "steps": results["steps"],
            "period": results["period"],
            "lyapunov": np.where(has_ended, np.nan, results["lyapunov"]),
            self._exhausted: results["is_exhausted"],
        }
        for i, state in enumerate(definition.equations.states):
            fields[f"{state}_survives"] = ~is_dying[i] & (fields["status"] == Status.SUCCESS)
            for statistic in STATISTICS:
                values = np.where(is_dying[i], 0.0, results[statistic][i])
                values = np.maximum(values, 0) if definition.equations.nonnegative else values
                fields[f"{state}_{statistic}"] = np.where(has_ended, np.nan, values)
        return fields
