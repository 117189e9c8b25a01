"""Whether the equations jump at a threshold on the states, where Newton's method finds no root."""

import functools

import jax
import numpy as np

from ensemble._core.course import Moment
from ensemble._core.definition import Definition
from ensemble._core.equations import Equations
from ensemble._core.spaces import Space
from ensemble._core.types import Array, Floats
from ensemble._methods.roots.found import typical_sizes
from ensemble._tracing.host import on_host

ON_THRESHOLD = (
    "The equations jump at a threshold on the states. An equilibrium that lies on it is not found; "
    "follow orbits with regimes, or smooth the jump with jax.nn.sigmoid."
)
#: The members that are tried, and the pairs of random states for each.
_MEMBERS, _PAIRS = 16, 64
#: How often the distance between a pair that lies across a threshold is halved.
_HALVINGS = 160
#: The two sides are compared at these shares of each state from the threshold. On the threshold
#: itself the equations may be 0/0.
_NEAR, _FAR = 1e-13, 1e-9
#: A change by less than this share of a derivative's terms is no jump.
_LEAST_JUMP = 1e-6


def jumps_at_threshold(definition: Definition, space: Space) -> bool:
    """Tried between random states, since many a `where` only joins two pieces that meet.

    Right beside the threshold, the two sides of a continuous function differ by less than they
    change a little further off. Those of a jump differ by more. That holds in any units.
    """
    equations = definition.equations
    if not _of_states(equations).any():
        return False
    p = np.tile(equations.split(definition.some_members(space, _MEMBERS))[0], _PAIRS).T
    a, b = _random_pairs(definition, len(p))
    away = np.sign(a - b)

    def look(y: Floats) -> list[np.ndarray]:
        return [np.asarray(x) for x in _look(equations, y, p)]

    def sides(share: float) -> tuple[Floats, Floats]:
        """The derivatives on both sides, or NaN if no threshold parts them; and their terms."""
        offset = away * (share * np.abs(a) + share / _NEAR * np.abs(a - b))
        (modes, here, sizes), (others, there, other_sizes) = look(a + offset), look(b - offset)
        is_across = (modes != others).any(axis=1, keepdims=True)
        return np.where(is_across, [here, there], np.nan), np.fmax(sizes, other_sizes)

    with on_host(), np.errstate(invalid="ignore"):
        modes, _, first_sizes = look(a)
        first_sizes = np.fmax(first_sizes, look(b)[2])
        for _ in range(_HALVINGS):
            middle = (a + b) / 2
            is_near = (look(middle)[0] == modes).all(axis=1, keepdims=True)
            a, b = np.where(is_near, middle, a), np.where(is_near, b, middle)
        (near, sizes), (far, _) = sides(_NEAR), sides(_FAR)
        gap, drift = np.abs(near[0] - near[1]), np.abs(far - near).sum(axis=0)
        # The terms of a 0/0, such as x / abs(x), seem vast beside the threshold.
        return bool(((gap > drift) & (gap > _LEAST_JUMP * np.fmin(sizes, first_sizes))).any())


def _random_pairs(definition: Definition, count: int) -> Floats:
    """States near the start and far from it, of shape (2, count, states)."""
    rng, start = np.random.default_rng(0), definition.start
    shape = 2, count, len(start)
    logs = rng.uniform(-1, 1, shape) * rng.choice([1.0, 4.0, 16.0], (count, 1))
    # A start of 0 says nothing about the units of its state.
    is_sizeless = (start == 0) & (rng.random((count, 1)) < 0.5)
    logs = np.where(is_sizeless, rng.uniform(-50, 50, shape), logs)
    signs = 1.0 if definition.equations.nonnegative else rng.choice([-1.0, 1.0], shape)
    return np.array(typical_sizes(start)) * np.exp(logs) * signs


def _of_states(equations: Equations) -> np.ndarray:
    """The modes that may make a jump. Even a corner can, as in x / abs(x)."""
    return equations.course.switches.by_state & equations.course.switches.is_acting


@functools.partial(jax.jit, static_argnums=0)
def _look(equations: Equations, y: Array, p: Array) -> tuple[Array, Array, Array]:
    def at(y: Array, p: Array) -> tuple[Array, Array, Array]:
        course, zero = equations.course, np.zeros(())
        modes = course.switches.decide(Moment.at(zero, zero, y, p))[_of_states(equations)]
        return modes, equations(0.0, y, p), equations.term_sizes(y, p)

    return jax.vmap(at)(y, p)
