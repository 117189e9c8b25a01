"""Whether the equations jump at a threshold on the states, where Newton's method finds no root."""

import functools

import jax
import numpy as np

from ensemble._core.course import Moment
from ensemble._core.definition import Definition
from ensemble._core.equations import Equations
from ensemble._core.spaces import Space
from ensemble._core.types import Array
from ensemble._methods.roots.found import typical_sizes
from ensemble._tracing.host import on_host

ON_THRESHOLD = (
    "The equations jump at a threshold on the states. An equilibrium that lies on it is not found; "
    "follow orbits with regimes, or smooth the jump with jax.nn.sigmoid."
)
_MEMBERS, _PAIRS, _HALVINGS = 16, 32, 90
#: A change of more than this share of the derivative's terms, over no distance, is a jump.
_JUMP = 1e-5


def jumps_at_threshold(definition: Definition, space: Space) -> bool:
    """Tried between random states, since many a `where` only joins two pieces that meet."""
    equations = definition.equations
    if not _of_states(equations).any():
        return False
    p = np.tile(equations.split(definition.some_members(space, _MEMBERS))[0], _PAIRS).T
    rng, shape = np.random.default_rng(0), (2, len(p), len(equations.states))
    logs = rng.uniform(-1, 1, shape) * rng.choice([1.0, 4.0, 16.0], (len(p), 1))
    signs = 1.0 if equations.nonnegative else rng.choice([-1.0, 1.0], shape)
    a, b = np.array(typical_sizes(definition.start)) * np.exp(logs) * signs

    def look(y: np.ndarray) -> list[np.ndarray]:
        return [np.asarray(x) for x in _look(equations, y, p)]

    with on_host():
        (modes, _, far_sizes), away = look(a), 1e-13 * np.sign(a - b)
        far_sizes = np.fmax(far_sizes, look(b)[2])
        for _ in range(_HALVINGS):
            middle = (a + b) / 2
            is_near = (look(middle)[0] == modes).all(axis=1, keepdims=True)
            a, b = np.where(is_near, middle, a), np.where(is_near, b, middle)
        # On the threshold itself the equations may be 0/0.
        (_, here, sizes), (others, there, _) = look(a + away * abs(a)), look(b - away * abs(b))
    with np.errstate(invalid="ignore"):
        differs = np.abs(here - there) > _JUMP * np.fmin(sizes, far_sizes) + 1e-7 * np.minimum(
            far_sizes, 1.0
        )
    return bool((differs.any(axis=1) & (modes != others).any(axis=1)).any())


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
