"""Predicting equilibria, with derivatives from the implicit function theorem."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ensemble._analyses.fit.data import Experiment
from ensemble._analyses.fit.problem import Prediction, Stage
from ensemble._backends.choice import choose_backend
from ensemble._backends.protocol import Backend, Signature
from ensemble._core.loop import Given, Members
from ensemble._core.model import definition_of
from ensemble._core.status import Status
from ensemble._core.types import Array, Floats
from ensemble._methods.roots.choice import find_interior
from ensemble._methods.roots.counters import without_counters
from ensemble._methods.roots.found import Finder, Roots, typical_sizes
from ensemble._methods.roots.interior import state_derivatives
from ensemble._methods.roots.search import OnEquations, Search


@dataclasses.dataclass(frozen=True)
class _Observe(OnEquations):
    """At a root: the states and outputs, their derivatives (params, series), and the Jacobian."""

    def finish(self, given: Given, state: Any) -> dict[str, Array]:
        def observe(x: Array, p: Array) -> Array:
            return jnp.concatenate([x, self.equations.observe(0.0, x, p)])

        p, x = self.equations.split(given.values)
        mean, along = jax.linearize(observe, x, p)
        slopes = jax.vmap(along)(state_derivatives(self.equations, x, p), np.eye(len(p)))
        return {"mean": mean, "slopes": slopes, "jacobian": self.equations.jacobian(x, p)}


class Equilibria:
    """The predictor for steady states: the stable interior equilibrium.

    Of several it is the one that the observed states lead to. Where there is none, a row with a
    population at 0 gets the equilibrium without it.
    """

    def __init__(self, experiments: list[Experiment], requested: Backend | None) -> None:
        model = experiments[0].model
        definition = definition_of(without_counters(model, "fit", model.params))
        self._equations = definition.equations
        self._equations.require_autonomous("A fit to equilibria")
        is_kept = np.isin(list(model.states), self._equations.states)
        #: Where each of the states that only count would be among those that are kept.
        self._gaps = np.cumsum(is_kept)[~is_kept]
        self._observed = {one.label: _observed_states(one)[is_kept] for one in experiments}
        self._typical = typical_sizes(np.abs(np.hstack([*self._observed.values()])).mean(axis=1))
        signature = Signature.of(Search(self._equations), len(definition.values), self._typical)
        self.backend = choose_backend(requested, lambda _: signature).backend

    def __call__(self, experiment: Experiment, members: Members, stage: Stage) -> Prediction:
        roots, results, _ = self._solve(experiment, members)
        shape, slots = (len(members), len(experiment.positions)), members.varying
        found = np.vstack([results["mean"][None], results["slopes"][list(slots)]]).T
        found = np.insert(found, self._gaps, np.nan, axis=1)
        rows = np.full((np.prod(shape), *found.shape[1:]), np.nan)
        rows[roots.member] = np.where(roots.is_continuum[:, None, None], np.nan, found)
        status = np.full(len(rows), Status.NONE_FOUND)
        status[roots.member] = np.where(roots.is_continuum, Status.SINGULAR_JACOBIAN, 0)
        chosen = rows.reshape(*shape, *rows.shape[1:])[:, experiment.point, experiment.series]
        worst = status.reshape(shape)[:, experiment.point].max(axis=1)
        return Prediction(chosen[..., 0], chosen[..., 1:], worst)

    def count_doubtful(
        self, experiment: Experiment, slots: tuple[int, ...], values: Floats
    ) -> tuple[int, int]:
        """How many rows have an unstable equilibrium at these values, and how many a choice."""
        members = Members(definition_of(experiment.model).vector, slots, values.T)
        _, results, is_multistable = self._solve(experiment, members)
        jacobians = np.moveaxis(results["jacobian"], -1, 0)
        rates = np.linalg.eigvals(jacobians[np.isfinite(jacobians).all(axis=(1, 2))])
        is_unstable = rates.real.max(axis=1) > 1e-8 * np.abs(rates).max(axis=1)
        return int(is_unstable.sum()), int(is_multistable.sum())

    def _solve(
        self, experiment: Experiment, members: Members
    ) -> tuple[Roots, dict[str, np.ndarray], np.ndarray]:
        """One member for each row of each of `members`; and which have several stable roots."""
        model, count = experiment.model, len(members)
        starts = np.tile(self._observed[experiment.label], count)
        definition = definition_of(model)
        columns = {
            definition.index(name): np.tile(v, count) for name, v in experiment.by_point.items()
        }
        columns |= dict(enumerate(starts, len(model.params)))
        members = members.take(np.repeat(np.arange(count), len(experiment.positions)))
        members = members.with_columns(columns)
        members = dataclasses.replace(members, base=members.base[: self._equations.size])
        finder = Finder(self._equations, members, self.backend, self._typical)
        roots, is_multistable = find_interior(finder)
        extinct = np.setdiff1d(np.flatnonzero(~starts.all(axis=0)), roots.member)
        if extinct.size:
            roots = roots.joined(finder.confirm(*finder.search(extinct, starts[:, extinct])[:2]))
        return roots, finder.run(_Observe(self._equations), roots.member, roots.x), is_multistable


def _observed_states(experiment: Experiment) -> Floats:
    """Of shape (state, row), with the model's start where a state was not observed."""
    start = np.array(list(experiment.model.states.values()))
    sizes = typical_sizes(start) if experiment.model.nonnegative else start
    states = np.repeat(np.array(sizes)[:, None], len(experiment.positions), axis=1)
    is_state = experiment.series < len(start)
    states[experiment.series[is_state], experiment.point[is_state]] = experiment.observed[is_state]
    return np.maximum(states, 0.0) if experiment.model.nonnegative else states
