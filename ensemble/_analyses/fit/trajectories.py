"""Predicting a time series and its derivatives: in one go, or in segments tied to the data."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from ensemble._analyses.fit.data import Experiment
from ensemble._analyses.fit.problem import Prediction, Stage, last_point
from ensemble._backends.choice import choose_backend
from ensemble._backends.protocol import Backend
from ensemble._core.loop import Members
from ensemble._core.model import definition_of
from ensemble._core.types import Array, Floats
from ensemble._methods.integration.block import Integration
from ensemble._methods.integration.plan import Plan, plan
from ensemble._methods.integration.systems import Outputs, Sensitivities, System, along_each

_MIN_SEGMENTS, _MAX_SEGMENTS = 12, 120


@dataclasses.dataclass(frozen=True)
class _WithOutputs(Sensitivities):
    """Each reported row holds the model's outputs after its states."""

    def observe(self, outputs: Outputs, y: Array, values: Array) -> Array:
        states, tangents = self.split(super().observe(outputs, y, values))
        p = self.equations.split(values)[0]
        changes = np.eye(len(values))[list(self.wrt), : len(p)]
        seen, slopes = along_each(outputs, (states, p), (tangents, changes))
        return jnp.vstack([jnp.append(states, seen), jnp.hstack([tangents, slopes])]).ravel()


class Trajectories:
    """The predictor for time series. `options` are those of `plan`."""

    def __init__(
        self,
        experiments: list[Experiment],
        slots: tuple[int, ...],
        options: dict[str, Any],
        requested: Backend | None,
    ) -> None:
        equations = definition_of(experiments[0].model).equations
        has_outputs = any(e.series.max() >= len(equations.states) for e in experiments)
        self._system, self._options = _WithOutputs if has_outputs else Sensitivities, options
        for one in experiments:
            definition_of(one.model).equations.require_covered(one.positions[[0, -1]])
        self._num_marks = max(len(one.positions) for one in experiments)
        self._joints = {one.label: _joints(one) for one in experiments}
        system = self._system(equations, slots or (0,))
        sample = Integration(system, self._plan(experiments[0]), np.zeros(1))
        self.backend = choose_backend(requested, sample.signature).backend

    def __call__(self, experiment: Experiment, members: Members, stage: Stage) -> Prediction:
        slots = members.varying
        if stage.pull:
            rows, status = self._in_segments(experiment, members, stage)
        else:
            wrt, last = (slots or (0,)) * stage.has_slopes, last_point(experiment, stage)
            rows, status = self._run(experiment, members, wrt, stage, 0, last)
        chosen = rows[:, np.minimum(experiment.point, rows.shape[1] - 1), experiment.series]
        if (counts := np.flatnonzero(experiment.began >= 0)).size:
            began = np.minimum(experiment.began[counts], rows.shape[1] - 1)
            chosen[:, counts] = _increase(
                rows[:, began, experiment.series[counts]], chosen[:, counts], stage.rtol
            )
        return Prediction(chosen[..., 0], chosen[..., 1 : 1 + len(slots)], status)

    def _plan(self, experiment: Experiment) -> Plan:
        first, last = experiment.positions[[0, -1]].tolist()
        return plan(definition_of(experiment.model).equations, first, last, **self._options)

    def _run(
        self,
        experiment: Experiment,
        members: Members,
        wrt: tuple[int, ...],
        stage: Stage,
        first: int,
        last: int,
    ) -> tuple[Floats, np.ndarray]:
        """Samples from point `first` to `last`, of shape (member, time, series, 1 + wrt)."""
        times, span = experiment.positions[first : last + 1], np.ptp(experiment.positions)
        chosen = self._plan(experiment)
        chosen = dataclasses.replace(chosen, t0=times[0], t1=times[-1], rtol=stage.rtol)
        if stage.budget is not None:
            solver = "tsit5" if chosen.solver == "auto" else chosen.solver
            steps = int(stage.budget * max(0.1, np.ptp(times) / span))
            if "dt" in self._options:  # The steps that it forces are no sign of stiffness.
                steps += int(np.ptp(times) / chosen.dt)
            steps = min(steps, chosen.max_steps)
            chosen = dataclasses.replace(chosen, solver=solver, max_steps=steps)
        # A back end may compile again for each number of marks. None at infinity is reached.
        padding = max(0, self._num_marks - len(times))
        marks = np.concatenate([times, np.full(padding, np.inf)])
        equations = definition_of(experiment.model).equations
        if self._system is Sensitivities and experiment.series.max() >= len(equations.states):
            system: System = _WithOutputs(equations, wrt)
        else:
            system = self._system(equations, wrt)
        results = Integration(system if wrt else System(equations), chosen, marks).run(
            members, self.backend
        )
        samples = results["samples"][..., : len(times)]
        rows = samples.reshape(1 + len(wrt), -1, len(members), len(times))
        return rows.transpose(2, 3, 1, 0), results["status"]

    def _in_segments(
        self, experiment: Experiment, members: Members, stage: Stage
    ) -> tuple[Floats, np.ndarray]:
        """Multiple shooting. Unobserved states run on from one segment into the next."""
        n, num_params = len(experiment.model.states), len(experiment.model.params)
        slots, starts = members.varying, tuple(range(num_params, num_params + n))
        k = sum(slot < num_params for slot in slots)
        wrt = slots[:k] + starts
        # The derivatives of a segment's parameters and start with respect to the unknowns.
        chain = np.tile(np.equal.outer(wrt, slots) * 1.0, (len(members), 1, 1))
        points, targets = self._joints[experiment.label]
        pieces, status = [], np.zeros(len(members), np.int8)
        for first, last, target in zip(points, points[1:], targets[1:]):
            rows, outcome = self._run(experiment, members, wrt, stage, first, last)
            piece = np.concatenate([rows[..., :1], rows[..., 1:] @ chain[:, None]], axis=-1)
            pieces.append(piece[:, 1:] if first else piece)
            status = np.where(status, status, outcome)
            kept = np.where(np.isnan(target), 1.0, 1 - stage.pull)
            state = kept * piece[:, -1, :n, 0] + (1 - kept) * np.nan_to_num(target)
            chain[:, k:] = kept[:, None] * piece[:, -1, :n, 1:]
            members = members.with_columns(dict(zip(starts, state.T)))
        return np.concatenate(pieces, axis=1), status


def _increase(before: Floats, after: Floats, rtol: float) -> Floats:
    """Of a value and its slopes. A total that has levelled off must not fall by rounding error."""
    change, size = after - before, np.abs(after[..., :1])
    is_level = (change[..., :1] <= 0) & (change[..., :1] >= -30 * rtol * size)
    return np.where(is_level, 1e-16 * size * np.eye(1, change.shape[-1])[0], change)


def _joints(experiment: Experiment) -> tuple[np.ndarray, Floats]:
    """The points at which segments meet, and the data there: (joint, state), NaN if unknown."""
    means = {i: experiment.means(i) for i in experiment.levels}
    # Eight segments a cycle are short enough for a wrong period not to matter.
    crossings = max((np.count_nonzero(np.diff(y > y.mean())) for _, y in means.values()), default=0)
    count = np.clip(4 * crossings, _MIN_SEGMENTS, _MAX_SEGMENTS)
    points = np.unique(np.linspace(0, len(experiment.positions) - 1, count + 1).round().astype(int))
    times = experiment.positions[points]
    targets = np.full((len(points), len(experiment.model.states)), np.nan)
    for i in means.keys() & range(targets.shape[1]):
        t, y = means[i]
        if experiment.model.nonnegative:  # A population restarted from 0 could never recover.
            y = np.maximum(y, y[y > 0].min() / 2 if (y > 0).any() else 0.0)
        is_near = np.abs(t - times[:, None]).min(axis=1) <= np.median(np.diff(times)) / 2
        targets[is_near, i] = np.interp(times[is_near], t, y)
    return points, targets
