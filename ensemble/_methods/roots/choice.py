"""The interior equilibrium that a user means: the stable one, or the one that the start reaches.

Of several stable ones that the start does not reach, it is the nearest. If none is stable, one
that is no saddle comes first, so that a branch is kept beyond its Hopf point.
"""

import abc
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ensemble._backends.batched import run_alone
from ensemble._core.equations import Equations
from ensemble._core.loop import Given
from ensemble._core.types import Array
from ensemble._methods.integration.block import Integration
from ensemble._methods.integration.plan import plan
from ensemble._methods.integration.systems import System
from ensemble._methods.roots.approach import Approach, Goal
from ensemble._methods.roots.bracketing import Bracket
from ensemble._methods.roots.found import Finder, Roots, centres
from ensemble._methods.roots.interior import Candidate, Interior, are_same, has_one_root
from ensemble._methods.roots.search import Descent, OnEquations
from ensemble._methods.roots.totals import Totals

#: An orbit is followed for this many times the slowest time scale that is known. At rest its
#: steps grow so quickly that this costs little.
_HORIZON = 1e6
#: How closely and for how many steps. Beside a second root, that may decide which is reached.
#: Otherwise it only has to show whether the search has missed a stable root. A looser
#: tolerance loses those that lie on a steep threshold.
_CLOSELY = {"radius": 1e-4, "floor": 0.0, "rtol": 1e-6, "max_steps": 20_000.0}
_ROUGHLY = {"radius": 3e-2, "floor": 1e-9, "rtol": 1e-4, "max_steps": 400.0}
#: It has reached a root if it ended within this `Candidate.distance` of it.
_REACHED = 2.0


class Chosen(NamedTuple):
    """A root or NaN, with members along the last axis if there are several."""

    root: Candidate
    has_others: Any
    is_multistable: Any


class Chooser(abc.ABC):
    """The choice, whether for a block of members or for one that JAX traces."""

    xp: Any

    def __init__(self, equations: Equations, totals: Totals | None, typical: Any) -> None:
        """If there are `totals`, the `equations` are `constrained` by them."""
        self.equations, self.totals, self.typical = equations, totals, typical
        self.model = totals.equations if totals else equations

    @abc.abstractmethod
    def run(self, loop: OnEquations, x: Any, is_needed: Any) -> dict[str, Any]:
        """The loop's results from the points x. Where they are not needed they mean nothing."""

    @abc.abstractmethod
    def follow(self, goal: Goal) -> dict[str, Any]:
        """The results of `Approach`, from the member's own start."""

    def may_need(self, is_needed: Any) -> bool:
        """Whether a step of the choice has to be taken at all."""
        return True

    def choose(self, centre: Any) -> Chosen:
        """For members whose search is around `centre`."""
        everyone = self.xp.ones(centre.shape[1:], bool)
        near = self.run(Descent(self.equations), centre, everyone)["x"]
        chosen = self._hunt(centre, near, everyone)
        for index in (1, -1) if self.equations.may_be_abrupt else ():
            chosen = self._with_steep_roots(chosen, centre, index)
        if has_one_root(self.equations):
            return chosen
        # Newton's method may have missed a stable root, and the flow finds the one that matters.
        orbit = self.follow(self._goal(chosen))
        end, is_open = orbit["last"], ~orbit["has_ended"]
        is_open &= (end > 0).all(axis=0) if self.equations.nonnegative else True
        if not self.may_need(is_open):
            return chosen
        reached = self._hunt(end, end, is_open)
        is_reached = (reached.root.distance < _REACHED) | (chosen.root.rank > 0)
        return self._merged(chosen, reached, is_open, is_reached & (reached.root.rank == 0))

    def _goal(self, chosen: Chosen) -> Goal:
        xp, is_stable = self.xp, chosen.root.rank == 0
        is_close = is_stable & chosen.has_others
        care = {name: xp.where(is_close, x, _ROUGHLY[name]) for name, x in _CLOSELY.items()}
        end = _HORIZON * chosen.root.slowest
        end = xp.where((end > 0) & (end < xp.inf), end, _HORIZON)
        return Goal(xp.where(is_stable, chosen.root.x, xp.nan), **care, begin=0 * end, end=end)

    def _hunt(self, centre: Any, near: Any, is_needed: Any) -> Chosen:
        loop = Interior(self.equations, self.totals)
        results = self.run(loop, self.xp.concatenate([centre, near]), is_needed)
        root = Candidate(*(results[name] for name in Candidate._fields))
        return Chosen(root, results["has_others"], results["is_multistable"])

    def _with_steep_roots(self, chosen: Chosen, centre: Any, index: int) -> Chosen:
        """Newton's method leaps over a root on a steep slope, which may be the stable one."""
        is_needed = chosen.root.rank > 0
        if not self.may_need(is_needed):
            return chosen
        start = self.xp.concatenate([centre, self.xp.full_like(centre[:1], index)])
        found = self.run(Bracket(self.equations), start, is_needed)
        is_needed &= found["is_candidate"] & ~self._are_same(found["x"], chosen.root.x)
        steep = self._hunt(centre, found["x"], is_needed)
        return self._merged(chosen, steep, is_needed, steep.root.is_better_than(chosen.root))

    def _are_same(self, x: Any, other: Any) -> Any:
        typical = np.reshape(self.typical, (-1, *[1] * (x.ndim - 1)))
        return are_same(self.equations, x, other, typical)

    def _merged(self, old: Chosen, new: Chosen, is_known: Any, is_preferred: Any) -> Chosen:
        """What two searches have found together. The second is known only for some members."""
        worst = self.xp.maximum(old.root.rank, new.root.rank)
        is_other = (worst < 3) & ~self._are_same(old.root.x, new.root.x)
        parts = (self.xp.where(is_known & is_preferred, *x) for x in zip(new.root, old.root))
        return Chosen(
            Candidate(*parts),
            old.has_others | (is_known & (new.has_others | is_other)),
            old.is_multistable | (is_known & (new.is_multistable | (is_other & (worst == 0)))),
        )


class _ForBlock(Chooser):
    xp = np

    def __init__(self, finder: Finder) -> None:
        super().__init__(finder.equations, finder.totals, finder.typical)
        self._finder = finder

    def may_need(self, is_needed: np.ndarray) -> bool:
        return bool(is_needed.any())

    def run(self, loop: OnEquations, x: np.ndarray, is_needed: np.ndarray) -> dict[str, Any]:
        member = np.flatnonzero(is_needed)
        results = self._finder.run(loop, member, x[:, member])
        return {name: _spread(values, is_needed) for name, values in results.items()}

    def follow(self, goal: Goal) -> dict[str, Any]:
        members, size = self._finder.members, self.model.size
        # The goal takes the place of any totals, which follow the model's own values.
        members = members.with_columns(dict(enumerate(goal.rows(np), size)))
        return _approach(self.model, "auto").run(members, self._finder.backend)


class _ForTraced(Chooser):
    xp = jnp

    def __init__(self, equations: Equations, totals: Totals | None, typical: tuple, values: Array):
        super().__init__(equations, totals, typical)
        self._values = values

    def run(self, loop: OnEquations, x: Array, is_needed: Array) -> dict[str, Any]:
        p, settings = self.equations.split(self._values)[0], tuple(map(jnp.asarray, self.typical))
        x = jnp.where(is_needed, x, jnp.nan)  # From NaN every search ends at once.
        return run_alone([loop], Given(jnp.concatenate([p, x]), settings))

    def follow(self, goal: Goal) -> dict[str, Any]:
        # One method for all members takes half the compiling of two.
        integration = _approach(self.model, "rodas5p")
        values = jnp.concatenate([self._values[: self.model.size], goal.rows(jnp)])
        return integration.run_traced(values, goal.end[None], integration.plan.dt)


def find_interior(finder: Finder) -> tuple[Roots, np.ndarray]:
    """At most one root for each member of a block; and which members have several stable ones."""
    chosen = _ForBlock(finder).choose(finder.centres())
    x = np.asarray(chosen.root.x)
    found = np.flatnonzero(~np.isnan(x[0]))
    return finder.confirm(found, x[:, found]), chosen.is_multistable


def trace_interior(
    equations: Equations, totals: Totals | None, typical: tuple, values: Array
) -> Chosen:
    """The same choice for one member's vector, as a function that JAX can trace."""
    start = totals.equations.initial(values) if totals else equations.initial(values)
    centre = centres(equations, start, jnp.asarray(typical), jnp)
    return _ForTraced(equations, totals, typical, values).choose(centre)


@functools.lru_cache(maxsize=128)
def _approach(equations: Equations, solver: str) -> Integration:
    chosen = plan(equations, 0.0, 1.0, solver=solver, dt=1e300)
    return Integration(System(equations), chosen, make_leg=Approach)


def _spread(values: np.ndarray, is_given: np.ndarray) -> np.ndarray:
    """Values for some members along the last axis, with zeros for the others."""
    if is_given.all():
        return values
    whole = np.zeros((*values.shape[:-1], len(is_given)), values.dtype)
    whole[..., is_given] = values
    return whole
