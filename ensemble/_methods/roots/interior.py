"""The search for one equilibrium with every population present, in sweeps and under `jit`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ensemble._core.equations import Equations
from ensemble._core.loop import Given
from ensemble._core.types import Array, Floats
from ensemble._methods.newton import newton_step
from ensemble._methods.roots.found import Finder, Roots, centres
from ensemble._methods.roots.polish import Polish
from ensemble._methods.roots.search import Descent, Iterate, OnEquations, Search, relative_step
from ensemble._methods.roots.survey import PLAIN_FACTORS, Strategy, risen, scatter_factors
from ensemble._methods.selects import pick
from ensemble._tracing.tables import look_up

#: A step costs the cube of the number of states. With more than this, the design has fewer starts.
_THOROUGH = 24


class Hunt(NamedTuple):
    """The state of `Interior`."""

    attempt: Array  # 0 for the start that the descent gave, then each row of the design.
    iterate: Iterate
    is_polishing: Array
    best: Array  # The root nearest to the member's start; NaN until there is one.
    distance: Array


@dataclasses.dataclass(frozen=True)
class Interior(OnEquations):
    """`Search` and then `Polish` from a good start. Gives `x`, which is NaN if there is no root.

    If that start leads nowhere, it tries the design that `Survey` has for the interior, and keeps
    the nearest root. A member's values are followed by the good start.
    """

    @property
    def _design(self) -> tuple[Floats, Floats]:
        """For each attempt: factors on the states, and the power for `risen`."""
        n, is_signed = len(self.equations.states), not self.equations.nonnegative
        count = Strategy(effort=min(1, (_THOROUGH / n) ** 3)).num_starts(n, is_signed)
        factors, powers = scatter_factors(n, count, 0, is_signed)
        first = np.array([1, 1, 0] if is_signed else [1, 1, *PLAIN_FACTORS])
        return np.hstack([np.tile(first, (n, 1)), factors]), np.append(0 * first, powers)

    def _centre(self, given: Given) -> Array:
        start = self.equations.split(given.values)[1]
        return centres(self.equations, start, jnp.stack(given.settings), jnp)

    def start(self, given: Given) -> Hunt:
        near = given.values[-len(self.equations.states) :]
        iterate = Search(self.equations).first(near)
        nothing, infinity = jnp.full_like(near, jnp.nan), jnp.asarray(jnp.inf)
        return Hunt(jnp.asarray(0), iterate, jnp.asarray(False), nothing, infinity)

    def is_running(self, given: Given, state: Hunt) -> Array:
        return state.iterate.left > 0

    def step(self, given: Given, state: Hunt) -> tuple[Hunt, None]:
        search, polish = Search(self.equations), Polish(self.equations)
        p, typical = self.equations.split(given.values)[0], given.settings
        is_plain = (state.attempt >= 2) & (state.attempt < 2 + len(PLAIN_FACTORS))
        is_plain &= ~state.is_polishing
        step = relative_step(self.equations, state.iterate.x, p, typical, is_plain)
        searched = search.moved(state.iterate, *step, typical, is_plain)
        is_found = ~state.is_polishing & (searched.left == 0) & search.is_candidate(searched)
        searched = pick(is_found, polish.first(searched.x), searched)
        iterate = pick(state.is_polishing, polish.moved(state.iterate, *step, typical), searched)
        return state._replace(iterate=iterate, is_polishing=state.is_polishing | is_found), None

    def is_paused(self, given: Given, state: Hunt) -> Array:
        return state.attempt < self._design[0].shape[1]

    def review(self, given: Given, state: Hunt) -> Hunt:
        equations, centre, (factors, powers) = self.equations, self._centre(given), self._design
        p, typical = equations.split(given.values)[0], jnp.stack(given.settings)
        x, is_root = Polish(equations).cleaned(state.iterate.x, p, typical)
        distance = jnp.abs(jnp.log(x / centre) if equations.nonnegative else x - centre).sum()
        is_better = state.is_polishing & is_root & (distance < state.distance)
        attempt = jnp.where(is_better & (state.attempt == 0), len(powers), state.attempt + 1)
        sizes = jnp.where(centre != 0, jnp.abs(centre), typical)
        start = risen(sizes, look_up(powers, attempt), jnp) * look_up(factors.T, attempt)
        iterate = Search(equations).first(jnp.where(attempt == 1, centre, start))
        iterate = iterate._replace(left=jnp.where(attempt < len(powers), iterate.left, 0.0))
        best = pick(is_better, (x, distance), (state.best, state.distance))
        return Hunt(attempt, iterate, jnp.asarray(False), *best)

    def finish(self, given: Given, state: Hunt) -> dict[str, Array]:
        return {"x": state.best}


def interior_point(equations: Equations, run: Callable, centre: Any, xp: Any) -> Any:
    """The root, or NaN. `run(loop, x)` gives a loop's results for members that start from x."""
    near = run(Descent(equations), centre)["x"]
    return run(Interior(equations), xp.concatenate([centre, near]))["x"]


def find_interior(finder: Finder) -> Roots:
    """At most one interior root for each member of a block."""
    everyone = np.arange(len(finder.members))
    x = interior_point(
        finder.equations, lambda loop, x: finder.run(loop, everyone, x), finder.centres(), np
    )
    for index in (1, -1) if finder.equations.may_be_abrupt else ():
        lost = np.flatnonzero(np.isnan(x[0]))
        member, near = finder.bracket(lost, finder.centres()[:, lost], index)
        if member.size:
            starts = np.vstack([finder.centres()[:, member], near])
            x = x.copy()
            x[:, member] = finder.run(Interior(finder.equations), member, starts)["x"]
    found = np.flatnonzero(~np.isnan(x[0]))
    return finder.confirm(found, x[:, found])


def state_derivatives(equations: Equations, x: Array, p: Array) -> Array:
    """dx/dp at an equilibrium x, of shape (params, states), by the implicit function theorem."""
    jacobian = equations.jacobian(x, p)
    units = jnp.where(x != 0, jnp.abs(x), 1.0)

    def along(dp: Any) -> Array:
        pushed = equations.tangent(0.0, x, p, np.zeros(len(x)), dp)
        return units * newton_step(pushed, jacobian * units)

    return jax.vmap(along)(np.eye(len(p)))
