"""A model as a function of z: its states, then the one or two parameters that are free."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ensemble._analyses.continuation.path import Wall
from ensemble._core.course import Moment
from ensemble._core.equations import Equations
from ensemble._core.types import Array, Floats
from ensemble._methods.newton import newton, newton_step
from ensemble._methods.roots.totals import Totals

#: A state this many times larger than at any seed has left for infinity.
_FAR = 1e8
#: A point this close to a switch lies on it.
_ON_A_SWITCH = 1e-7


def compiled(*static: int) -> Callable:
    """`jax.jit` with light optimisation: this code runs for less time than it takes to compile."""
    options = {"xla_backend_optimization_level": 0}
    return functools.partial(jax.jit, static_argnums=static, compiler_options=options)


@dataclasses.dataclass(frozen=True)
class FreeEquations:
    """The equations, and which parameters are free. It is the key of all compiled code here."""

    equations: Equations
    free: tuple[int, ...]

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.equations.states)

    @property
    def has_switches(self) -> bool:
        """Whether the equations have a corner or a jump, in the states or in time."""
        return bool(self.equations.course.switches.is_acting.any())

    def split(self, z: Array, params: Array) -> tuple[Array, Array]:
        """The states and all parameters."""
        for position, index in enumerate(self.free, start=-len(self.free)):
            params = jnp.where(np.arange(len(params)) == index, z[position], params)
        return z[: self.size], params

    def __call__(self, z: Array, params: Array) -> Array:
        """The derivatives of the states."""
        return self.equations(0.0, *self.split(z, params))

    def linearise(self, z: Array, params: Array, t: Any = 0.0) -> tuple[Array, Array]:
        """The derivatives, and their Jacobian in the states and the free parameters."""
        y, p = self.split(z, params)
        columns = [self.equations.jacobian(y, p, t)]
        for dp in np.eye(len(p))[list(self.free)]:
            columns.append(self.equations.tangent(t, y, p, jnp.zeros_like(y), jnp.asarray(dp)))
        return self.equations(t, y, p), jnp.column_stack(columns)


@compiled(0)
def _evaluate(field: FreeEquations, z: Array, params: Array) -> Array:
    equations, point = field.equations, field.split(z, params)
    jacobian = jnp.where(equations.has_jacobian(*point), equations.jacobian(*point), jnp.nan)
    return jnp.vstack([field(z, params), jacobian])


@compiled(0)
def _modes(field: FreeEquations, z: Array, params: Array) -> Array:
    switches, zero = field.equations.course.switches, jnp.zeros(())
    modes = switches.decide(Moment.at(zero, zero, *field.split(z, params)))
    return modes[switches.owner[switches.is_acting[switches.owner]]]


@dataclasses.dataclass(frozen=True)
class Family:
    """A field with its numbers: fixed parameters, ranges, and the sizes of the states."""

    field: FreeEquations
    params: Floats
    ranges: Floats  # (free, 2)
    bounds: Floats  # (states, 2), infinite where the caller gave none.
    small: Floats  # For each state, the size below which changes count as absolute.
    large: Floats  # And the largest size seen.
    max_step: float
    totals: Totals | None = None  # If given, the field is their relaxed one.
    #: The scale of each free parameter at either end of its range, if there is detail there.
    end_scales: Floats | float = np.inf
    window: Floats | None = None  # The part of the ranges to keep to.
    forcing_period: float | None = None

    @functools.cached_property
    def _parameter_scales(self) -> tuple[Floats, Floats]:
        """Each range's width; and its scale at 0, near which a range of decades has its detail."""
        low, high = self.ranges.T
        widths, gaps = high - low, np.maximum(low, -high)
        floors = np.where(gaps > 0, 100 * gaps, widths)
        return widths, np.clip(floors, 1e-9 * widths, 0.05 * widths)

    def scale(self, z: Floats) -> Floats:
        """What counts as a change of 1 in each state and free parameter."""
        widths, floors = self._parameter_scales
        free = z[-len(widths) :]
        at_ends = (np.abs(free[:, None] - self.ranges) + self.end_scales).min(axis=1)
        free = np.minimum(np.minimum(widths, np.abs(free) + floors), at_ends)
        return np.concatenate([np.hypot(z[: self.field.size], self.small), free])

    def range_walls(self) -> list[Wall]:
        """The ends of the ranges."""
        ranges = self.ranges if self.window is None else self.window
        return [
            Wall(position, bound, side, "range")
            for position, bounds in enumerate(ranges, start=-len(ranges))
            for bound, side in zip(bounds, (-1, 1))
        ]

    def walls(self) -> list[Wall]:
        """The ends of the ranges and of the bounds, and the edge of the nonnegative region."""
        walls = self.range_walls()
        for i, (low, high) in enumerate(self.bounds):
            is_edge = self.field.equations.nonnegative and low <= 0
            walls.append(Wall(i, 0.0, -1, "edge") if is_edge else Wall(i, low, -1, "range"))
            walls.append(Wall(i, high, 1, "range"))
        return [wall for wall in walls if np.isfinite(wall.value)]

    def sliced(self, axis: int, level: float, window: Any = None) -> "Family":
        """Of two free parameters, leave `axis` free and hold the other at `level`."""
        params = self.params.copy()
        params[self.field.free[1 - axis]] = level
        field = FreeEquations(self.field.equations, (self.field.free[axis],))
        window = None if window is None else np.array([window])
        changes: dict[str, Any] = {
            "params": params,
            "ranges": self.ranges[[axis]],
            "window": window,
        }
        return dataclasses.replace(self, field=field, **changes)

    def is_far(self, states: Floats) -> bool:
        """Whether any state has left for infinity."""
        return bool((np.abs(states) > _FAR * self.large).any())

    def is_on_corner(self, z: Floats) -> bool:
        """Whether the equations switch right beside an equilibrium."""
        if not self.field.has_switches:
            return False
        n, scale = self.field.size, self.scale(z)
        # An absent population has only one side, so max(x, 0) has no corner there.
        is_absent = np.append(z[:n] == 0, [False] * (len(z) - n)) & self.field.equations.nonnegative
        centre, steps = z + 1e-40 * scale * is_absent, np.diag(_ON_A_SWITCH * scale)[~is_absent]
        modes = [_modes(self.field, x, self.params) for x in (*centre + steps, *centre - steps)]
        return len(np.unique(modes, axis=0)) > 1

    def values(self, z: Floats) -> Floats:
        """All parameters."""
        values = self.params.copy()
        values[list(self.field.free)] = z[-len(self.field.free) :]
        return values

    def keeps_totals(self, z: Floats) -> bool:
        """Whether a root of the field is one of the model."""
        if not self.totals:
            return True
        values = self.values(z)
        start = np.asarray(self.totals.equations.initial(jnp.asarray(values)))
        return bool(self.totals.are_kept(values, start, z[: self.field.size]))

    def pull(self, z: Floats) -> Floats:
        """The matrix by which errors in the totals decay under the field."""
        assert self.totals
        weights = np.array(self.totals.weights(self.values(z)))
        return weights @ self.jacobian(z)[:, self.totals.pivots]

    def derivatives(self, z: Floats) -> Floats:
        """The derivatives of the states."""
        return np.asarray(_evaluate(self.field, z, self.params))[0]

    def jacobian(self, z: Floats) -> Floats:
        """The Jacobian in the states."""
        return np.asarray(_evaluate(self.field, z, self.params))[1:]

    def eigenvalues(self, z: Floats) -> np.ndarray:
        """The eigenvalues by falling real part; NaN where the equations have no derivative."""
        jacobian = self.jacobian(z)
        if self.totals:
            jacobian = self.totals.restricted(jacobian, self.values(z), np)
        if not np.isfinite(jacobian).all():
            return np.full(len(jacobian), complex(np.nan, np.nan))
        return np.sort_complex(np.linalg.eigvals(jacobian))[::-1]


def solve_on_plane(
    linearise: Callable[[Array], tuple[Array, Array]], plane: Array, num_states: int
) -> Array:
    """Correct a guess onto a curve. `plane` holds the guess, a direction and the scale.

    The result holds the point (NaN on failure), its tangent, and the sign of the bordered
    determinant, which changes where another curve crosses.
    """
    guess, direction, scale = plane
    normal = direction / scale

    def bordered(offset: Array) -> tuple[Array, Array]:
        z = guess + scale * offset
        residual, jacobian = linearise(z)
        residual = jnp.append(residual, normal @ offset)
        matrix = jnp.vstack([jacobian * scale, normal])
        is_held = _absent(z, residual, matrix, num_states)
        return residual, jnp.where(is_held | is_held[:, None], jnp.eye(len(z)), matrix)

    root = newton(bordered, jnp.zeros_like(guess), tolerance=1e-9, max_steps=10)
    matrix = bordered(root.x)[1]
    tangent = newton_step(-jnp.eye(len(guess))[-1], matrix, jnp.linalg.solve)
    z = jnp.where(root.is_converged, guess + scale * root.x, jnp.nan)
    return jnp.concatenate([z, scale * tangent, jnp.linalg.slogdet(matrix)[0][None]])


def _absent(z: Array, residual: Array, matrix: Array, num_states: int) -> Array:
    """The states at 0 that nothing moves from there.

    Holding them keeps them at exactly 0, and makes a point where they could invade a regular one.
    """

    def release(_: int, is_held: Array) -> Array:
        return is_held & jnp.all((jnp.abs(matrix) < 1e-100) | is_held, axis=1)

    candidates = (z == 0) & (residual == 0) & (np.arange(len(z)) < num_states)
    return jax.lax.fori_loop(0, num_states, release, candidates)
