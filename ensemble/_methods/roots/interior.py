"""The loop that looks for equilibria with every population present, and keeps the likeliest."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ensemble._core.equations import Equations
from ensemble._core.loop import Given
from ensemble._core.types import Array, Floats
from ensemble._methods.linear import MAX_UNROLLED, eigenvalues
from ensemble._methods.newton import newton_step
from ensemble._methods.roots.found import centres
from ensemble._methods.roots.hurwitz import characteristic, passes_routh
from ensemble._methods.roots.polish import Polish
from ensemble._methods.roots.search import Iterate, OnEquations, Search, relative_step, state_units
from ensemble._methods.roots.stability import NEUTRAL, fastest_rate
from ensemble._methods.roots.survey import PLAIN_FACTORS, Strategy, risen, scatter_factors
from ensemble._methods.roots.totals import Totals
from ensemble._methods.selects import pick
from ensemble._tracing.host import on_host
from ensemble._tracing.tables import look_up

#: A step costs the cube of the number of states. With more than this, the design has fewer starts.
_THOROUGH = 24
#: The starts that look for a second root lie this factor above or below the member's own.
_FAR = 30.0
#: With so few states every start is cheap, so all are tried, and these distant ones too.
_PLANE = 2
_RUNGS = 3.0, 1 / 3, 10.0, 1e3, 1e6, 1e-6
#: Roots that differ by less than this share in every state are one.
_SAME = 1e-4


class Candidate(NamedTuple):
    """A root, with what it is chosen by."""

    x: Array
    #: 0 if it is stable; 1 if an even number of modes grow, as after a Hopf point; 2 for a saddle;
    #: 3 if there is no root.
    rank: Array
    distance: Array  # From the member's start.
    slowest: Array  # About the time scale of its slowest mode.

    def is_better_than(self, other: "Candidate") -> Any:
        """By rank, and then by distance."""
        is_nearer = (self.rank == other.rank) & (self.distance < other.distance)
        return (self.rank < other.rank) | is_nearer


class Hunt(NamedTuple):
    """The state of `Interior`."""

    attempt: Array  # 0 for the start that the descent gave, then each row of the design.
    iterate: Iterate
    is_polishing: Array
    best: Candidate
    has_others: Array  # Whether another root has been met,
    is_multistable: Array  # and whether two of them were stable.


@dataclasses.dataclass(frozen=True)
class Interior(OnEquations):
    """`Search` and then `Polish` from many starts. Gives the fields of `Hunt` and its `Candidate`.

    The first is a good start, which follows the member's values. A few on all sides come next.
    Unless those find just one root, and it is stable, it goes on with the design of `Survey`.
    """

    totals: Totals | None = None  # If given, `equations` are `constrained` by them.

    @property
    def _design(self) -> tuple[Floats, Floats, int]:
        """For each attempt, factors on the states and the power for `risen`; and the few."""
        n, is_signed = len(self.equations.states), not self.equations.nonnegative
        ones, zigzag = np.ones(n), (-1.0) ** np.arange(n)
        if is_signed:
            few = [
                ones,
                ones,
                0 * ones,
                *(3 * sign * x for x in (ones, zigzag) for sign in (1, -1)),
            ]
        else:
            few = [ones, ones, *(x * ones for x in PLAIN_FACTORS), ones / _FAR**2]
            few += [_FAR**zigzag, _FAR**-zigzag] if n > 1 else [ones / _FAR, ones * _FAR]
        count = Strategy(effort=min(1, (_THOROUGH / n) ** 3)).num_starts(n, is_signed)
        factors, powers = scatter_factors(n, count, 0, is_signed)
        first = (
            np.transpose([*few, *(x * ones for x in _RUNGS)]) if n <= _PLANE else np.transpose(few)
        )
        factors, powers = np.hstack([first, factors]), np.append(0 * first[0], powers)
        return factors, powers, len(powers) if n <= _PLANE else len(few)

    def _centre(self, given: Given) -> Array:
        start = self.equations.split(given.values)[1]
        return centres(self.equations, start, jnp.stack(given.settings), jnp)

    def start(self, given: Given) -> Hunt:
        near, no = given.values[-len(self.equations.states) :], jnp.asarray(False)
        p, centre = self.equations.split(given.values)[0], self._centre(given)
        # Until there is a root, only the start tells of the model's time scales.
        slowest = 1 / fastest_rate(dynamic_jacobian(self.equations, self.totals, centre, p))
        nothing = Candidate(
            jnp.full_like(near, jnp.nan), *map(jnp.asarray, (3.0, jnp.inf, slowest))
        )
        return Hunt(jnp.asarray(0), Search(self.equations).first(near), no, nothing, no, no)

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
        is_found &= ~are_same(self.equations, searched.x, state.best.x, typical)
        searched = pick(is_found, polish.first(searched.x), searched)
        iterate = pick(state.is_polishing, polish.moved(state.iterate, *step, typical), searched)
        return state._replace(iterate=iterate, is_polishing=state.is_polishing | is_found), None

    def is_paused(self, given: Given, state: Hunt) -> Array:
        return state.attempt < self._design[0].shape[1]

    def review(self, given: Given, state: Hunt) -> Hunt:
        equations, centre, (factors, powers, few) = (
            self.equations,
            self._centre(given),
            self._design,
        )
        p, typical = equations.split(given.values)[0], jnp.stack(given.settings)
        x, is_root = Polish(equations).cleaned(state.iterate.x, p, typical)
        units = state_units(equations, centre, given.settings)
        distance = jnp.abs(jnp.log(x / centre) if equations.nonnegative else (x - centre) / units)
        rank, slowest = self._stability(x, p)
        found, best = Candidate(x, rank, distance.sum(), slowest), state.best
        is_root &= state.is_polishing & (found.distance < jnp.inf)
        is_other = is_root & (best.rank < 3) & ~are_same(equations, x, best.x, given.settings)
        has_others = state.has_others | is_other
        is_multistable = state.is_multistable | (is_other & (rank == 0) & (best.rank == 0))
        best = pick(is_root & found.is_better_than(best), found, best)

        is_done = (state.attempt + 1 == few) & (best.rank == 0) & ~has_others
        if has_one_root(equations):
            is_done = best.rank < 3
        attempt = jnp.where(is_done, len(powers), state.attempt + 1)
        sizes = jnp.where(centre != 0, jnp.abs(centre), typical)
        start = risen(sizes, look_up(powers, attempt), jnp) * look_up(factors.T, attempt)
        iterate = Search(equations).first(jnp.where(attempt == 1, centre, start))
        iterate = iterate._replace(left=jnp.where(attempt < len(powers), iterate.left, 0.0))
        return Hunt(attempt, iterate, jnp.asarray(False), best, has_others, is_multistable)

    def _stability(self, x: Array, p: Array) -> tuple[Array, Array]:
        """A root's `rank` and `slowest`."""
        jacobian = dynamic_jacobian(self.equations, self.totals, x, p)
        rate = fastest_rate(jacobian)
        shifted = jacobian / rate + NEUTRAL * np.eye(len(jacobian))
        if self.is_large:
            values = eigenvalues(shifted)
            is_stable, is_saddle = (values.real < 0).all(), (values.real > 0).sum() % 2 == 1
            slowest = jnp.max(1 / jnp.abs(values))
        else:
            coefficients = characteristic(shifted)
            is_stable, is_saddle = passes_routh(coefficients), coefficients[-1] < 0
            slowest = jnp.abs([jnp.ones(()), *coefficients][-2] / coefficients[-1])
        return jnp.where(is_stable, 0.0, jnp.where(is_saddle, 2.0, 1.0)), slowest / rate

    def finish(self, given: Given, state: Hunt) -> dict[str, Array]:
        flags = {"has_others": state.has_others, "is_multistable": state.is_multistable}
        return state.best._asdict() | flags


def are_same(equations: Equations, x: Any, other: Any, typical: Any) -> Any:
    """Whether two roots are one. The states are along the first axis."""
    sizes = abs(x)
    if not equations.nonnegative:
        sizes = sizes + (jnp.stack(typical) if isinstance(typical, tuple) else typical)
    return (abs(x - other) <= _SAME * sizes).all(axis=0)


def dynamic_jacobian(equations: Equations, totals: Totals | None, x: Array, p: Array) -> Array:
    """The Jacobian that decides a root's stability, for equations that `totals` may constrain."""
    if not totals:
        return equations.jacobian(x, p)
    p = totals.equations.split(p)[0]
    return totals.restricted(totals.equations.jacobian(x, p), p)


@functools.lru_cache(maxsize=128)
def has_one_root(equations: Equations) -> bool:
    """Whether a large model's rates, or its per-capita rates, are linear in the states.

    A Lotka-Volterra community has such rates, and to look further would be costly for nothing.
    For a small model it would cost less than this test.
    """
    if len(equations.states) <= MAX_UNROLLED:
        return False
    random, shape = np.random.default_rng(0), (16, len(equations.states))
    a, b = 10 ** (random.uniform(-6, 6, (2, shape[0], 1)) + random.uniform(-1, 1, (2, *shape)))
    y, p = np.stack([a, (a + b) / 2, b]), random.uniform(0.1, 0.9, len(equations.params))
    with on_host(), jax.ensure_compile_time_eval():
        f = np.asarray(jax.jit(jax.vmap(jax.vmap(lambda y: equations(0.0, y, jnp.asarray(p)))))(y))
    return any(
        (np.abs(x[0] - 2 * x[1] + x[2]) <= 1e-12 * np.abs(x).sum(axis=0)).all() for x in (f, f / y)
    )


def state_derivatives(equations: Equations, x: Array, p: Array) -> Array:
    """dx/dp at an equilibrium x, of shape (params, states), by the implicit function theorem."""
    jacobian = equations.jacobian(x, p)
    units = jnp.where(x != 0, jnp.abs(x), 1.0)

    def along(dp: Any) -> Array:
        pushed = equations.tangent(0.0, x, p, np.zeros(len(x)), dp)
        return units * newton_step(pushed, jacobian * units)

    return jax.vmap(along)(np.eye(len(p)))
