"""What orbits settle on at some values of the parameter: cycles to start from, or no cycle."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ensemble._analyses.continuation.cycles.chart import Chart
from ensemble._analyses.continuation.cycles.cycle import Cycle, portrait_of
from ensemble._analyses.continuation.family import Family
from ensemble._analyses.regimes import Regime, settled
from ensemble._analyses.simulate import Simulation
from ensemble._core.model import Model, definition_of
from ensemble._core.spaces import Space, points
from ensemble._core.types import Floats
from ensemble._runner.sweep import sweep

#: The starts at each value: the model's own, and others from a twentieth to thrice the usual size.
_STARTS = 4
#: The steps for the model's own start, or under forcing; and for the others.
_AMPLE, _FEW = 300_000, 30_000


class Attractor(NamedTuple):
    """A cycle that an orbit settled on."""

    portrait: Floats
    point: Floats
    high: Floats
    time: float  # At which it was at that point.


def _space(model: Model, family: Family, free: Floats, starts: Floats | None) -> Space:
    """Members with these values of the free parameters. The others are the family's."""
    definition, fixed = definition_of(model), np.array([family.values(x) for x in free])
    is_own = (fixed == definition.vector[: fixed.shape[1]]).all(axis=0) | np.isnan(fixed[0])
    is_own[list(family.field.free)] = False
    columns = {definition.names[i]: fixed[:, i] for i in np.flatnonzero(~is_own)}
    if starts is not None:
        columns |= {f"{name}_0": x for name, x in zip(model.states, starts.T)}
    return points(columns)


def _settled(model: Model, family: Family, free: Floats, starts: Floats | None) -> dict:
    period = family.forcing_period
    steps = _AMPLE if period or starts is None else _FEW
    return settled(model, _space(model, family, free, starts), steps, period)


def regimes_at(model: Model, family: Family, values: Floats) -> list[str]:
    """The regime that the model's start leads to, at each value."""
    return [
        Regime(x).name.lower() for x in _settled(model, family, values[:, None], None)["regime"]
    ]


def attractors(model: Model, family: Family, values: Floats) -> list[Attractor]:
    """The cycles that some starts lead to at each value; under forcing, the equilibria too."""
    runs = [(values[:, None], None)]
    if not family.totals:  # Other starts would have other totals.
        rng, shape = np.random.default_rng(0), ((_STARTS - 1) * len(values), family.field.size)
        starts = np.sqrt(family.small * family.large) * np.exp(rng.uniform(-3, 1.1, shape))
        signs = 1 if model.nonnegative else rng.choice([-1, 1], shape)
        runs.append((np.tile(values, _STARTS - 1)[:, None], starts * signs))  # type: ignore[arg-type]
    return [x for run in runs for x in _cycles(family, run[0], _settled(model, family, *run))]


def _cycles(family: Family, free: Floats, found: dict) -> Iterator[Attractor]:
    is_wanted = found["regime"] == Regime.CYCLE
    if family.forcing_period:
        is_wanted |= found["regime"] == Regime.EQUILIBRIUM
    for i in np.flatnonzero(is_wanted):
        low, high, mean = (found[name][i] for name in ("min", "max", "mean"))
        period: Any = found["period"][i] if found["period"][i] > 0 else family.forcing_period
        if (low >= family.bounds[:, 0]).all() and (high <= family.bounds[:, 1]).all():
            portrait = portrait_of(family, low, high, mean, np.append(np.log(period), free[i]))
            yield Attractor(portrait, found["y"][i], np.maximum(high, -low), found["t"][i])


def guess_at(model: Model, family: Family, attractor: Attractor) -> Cycle:
    """The attractor on a mesh, by integrating once round it."""
    tail, is_population = attractor.portrait[-2:], family.field.equations.nonnegative
    period, is_absent = float(np.exp(tail[0])), (attractor.high == 0) & is_population
    is_log = ~is_absent & is_population
    unit = np.where(is_log, attractor.high, np.hypot(attractor.high, family.small))
    chart = Chart(unit, is_log, is_absent)
    space = _space(model, family, tail[None, 1:], attractor.point[None])
    # Under forcing, the orbit's time is counted from a whole number of periods.
    t0 = attractor.time % period - period if family.forcing_period else 0.0

    def curve(when: Floats) -> Floats:
        task = Simulation(model, period * when.ravel(), t0, "auto", rtol=1e-8)
        result = sweep(task, space, progress=False, warn=False)
        states = np.stack([result[name].values[0] for name in model.states], axis=-1)
        return chart.coordinates(np.nan_to_num(states).reshape(*when.shape, -1))

    return Cycle.through(family, chart, curve, tail.tolist())
