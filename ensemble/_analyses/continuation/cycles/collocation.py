"""Periodic orbits by orthogonal collocation: the corrector.

Time runs from 0 to 1 over a mesh. On each interval the orbit is a polynomial, held as its values
at the start and at the Gauss points. Each Newton step eliminates those inner values interval by
interval, which leaves a sparse system in the starts and the tail: the log period and the free
parameters. Only the model is compiled, so a mesh may have any size.

If the equations have switches, each Newton step starts by cutting the mesh where the orbit crosses
them, so a solution need not be on the mesh of its guess.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ensemble._analyses.continuation.cycles import mesh
from ensemble._analyses.continuation.cycles.chart import Chart, in_chunks
from ensemble._analyses.continuation.cycles.corners import Corners
from ensemble._analyses.continuation.cycles.mesh import DEGREE, DERIVATIVE, END
from ensemble._analyses.continuation.family import Family, FreeEquations, compiled
from ensemble._core.types import Array, Floats

#: Up to so many unknowns, a dense factorisation is the quicker.
_DENSE = 160


class Motion(NamedTuple):
    """The velocity per period at each point of a profile, and its derivatives."""

    velocity: Floats
    by_y: Floats
    by_tail: Floats
    #: The saltation at the end of each interval where the velocity jumps: see `Corners.jumps`.
    jumps: dict[int, Floats]


class Solution(NamedTuple):
    """An orbit, with its linearisation."""

    widths: Floats
    z: Floats  # The profile (intervals, DEGREE + 1, states), flat; then the tail.
    #: For each free parameter, the direction in which only its own condition changes, by 1.
    tangents: Floats
    motion: Motion


@compiled(0)
def _motions(
    field: FreeEquations, chart: Chart, params: Array, tail: Array, points: Array
) -> Array:
    def motion(point: Array) -> Array:
        period, y = jnp.exp(tail[0]), point[1:]
        x, stretch = chart.traced_states(y)
        f, jacobian = field.linearise(jnp.append(x, tail[1:]), params, period * point[0])
        rate, n = f / stretch, len(y)
        by_y = jacobian[:, :n] * stretch / stretch[:, None] - jnp.diag(rate * chart.is_log)
        return period * jnp.column_stack([by_y, rate, jacobian[:, n:] / stretch[:, None]])

    return jax.vmap(motion)(points)


def motion_of(family: Family, chart: Chart, widths: Floats, z: Floats) -> Motion:
    """The linearised flow along the orbit `z`."""
    n, size = family.field.size, widths.size * (DEGREE + 1)
    points = np.column_stack([mesh.times(widths).ravel(), z[: size * n].reshape(size, n)])
    motions = functools.partial(_motions, family.field, chart, family.params, z[size * n :])
    packed = in_chunks(motions, points).reshape(len(widths), DEGREE + 1, n, -1)
    velocity, jumps = packed[..., n], dict[int, Floats]()
    if family.field.has_switches:
        with np.errstate(all="ignore"):
            velocity, jumps = Corners(family, chart, widths, z).jumps(velocity)
    return Motion(velocity, packed[..., :n], packed[..., n:], jumps)


def crossing_times(family: Family, chart: Chart, widths: Floats, z: Floats) -> Floats | None:
    """When the orbit `z` crosses a switch, or None if it runs along one."""
    return Corners(family, chart, widths, z).times() if family.field.has_switches else np.empty(0)


def coupled(operator: Floats, blocks: Floats) -> Floats:
    """For each interval, `operator` over its Gauss points less a Jacobian at each of them."""
    count, _, n, _ = blocks.shape
    matrix = np.tile(np.kron(operator, np.eye(n)), (count, 1, 1))
    np.einsum("jkikl->jkil", matrix.reshape(count, DEGREE, n, DEGREE, n))[...] -= blocks
    return matrix


def _responses(profile: Floats, widths: Floats, motion: Motion) -> Floats:
    """How an interval's values change with its start, with the tail, and to meet the equations."""
    (count, _, n), h = profile.shape, widths[:, None, None, None]
    defect = h[..., 0] * motion.velocity[:, 1:] - DERIVATIVE[1:] @ (profile - profile[:, :1])
    by_start = np.broadcast_to(-DERIVATIVE[1:, 0, None, None] * np.eye(n), (count, DEGREE, n, n))
    forcing = np.concatenate([by_start, h * motion.by_tail[:, 1:], defect[..., None]], axis=3)
    matrix = coupled(DERIVATIVE[1:, 1:], h * motion.by_y[:, 1:])
    inner = np.linalg.solve(matrix, forcing.reshape(count, DEGREE * n, -1)).reshape(forcing.shape)
    first = np.broadcast_to(np.eye(n, forcing.shape[3]), (count, 1, *forcing.shape[2:]))
    return np.concatenate([first, inner], axis=1)


@functools.lru_cache(maxsize=16)
def _pattern(count: int, n: int, border: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the entries that `solve_cyclic` lists."""
    starts, size = np.arange(count * n).reshape(count, n), count * n + border
    tail = np.arange(count * n, size)
    own = np.hstack([starts, np.tile(tail, (count, 1))])
    pairs = [
        (starts[:, :, None], own[:, None]),
        (starts, np.roll(starts, -1, axis=0)),
        (tail[:, None], np.arange(size)),
    ]
    rows, columns = zip(*(np.broadcast_arrays(*pair) for pair in pairs))
    return np.concatenate(rows, axis=None), np.concatenate(columns, axis=None)


def solve_cyclic(ends: Floats, conditions: Floats, sides: Floats) -> Floats:
    """Solve for the starts w and a tail, where each `ends[j] @ (w[j], tail) - w[j + 1]` is given,
    and so is `conditions @ (w, tail)`.

    Raises:
        LinAlgError: if the system is singular.
    """
    (count, n, _), size = ends.shape, len(sides)
    places = _pattern(count, n, len(conditions))
    entries = np.concatenate([ends, -np.ones(count * n), conditions], axis=None)
    if size <= _DENSE:
        matrix = np.zeros((size, size))
        matrix[places] = entries
        return np.asarray(np.linalg.solve(matrix, sides), float)
    try:
        return splu(sparse.csc_array((entries, places), (size, size))).solve(sides)
    except RuntimeError as error:
        raise np.linalg.LinAlgError from error


def improved(
    family: Family, chart: Chart, widths: Floats, normals: Floats, misses: Floats, z: Floats
) -> Solution:
    """One Newton step after `z`, which is off the plane of each normal by its entry of `misses`."""
    count, n, border = len(widths), family.field.size, len(normals)
    profile = z[:-border].reshape(count, DEGREE + 1, n)
    motion = motion_of(family, chart, widths, z)
    responses = _responses(profile, widths, motion)
    responses[:, :, chart.is_absent] = 0.0  # Held at 0, so that their invasion is no singularity.
    ends, flat = np.tensordot(END, responses, (0, 1)), responses.reshape(count, -1, n + border + 1)
    for interval, gain in motion.jumps.items():
        ends[interval] += gain[:, :n] @ ends[interval]
        ends[interval, :, n:] += gain[:, n:]
    rows = (normals[:, :-border].reshape(border, count, 1, -1) @ flat)[:, :, 0]
    by_tail = rows[..., n:-1].sum(axis=1) + normals[:, -border:]
    gaps = END @ profile - np.roll(profile[:, 0], -1, axis=0) + ends[..., -1]
    # A tangent meets the same equations, with 1 for its own condition and no defect.
    sides = np.zeros((count * n + border, border))
    sides[-border:] = np.eye(border)
    sides[:, 0] = -np.append(gaps, rows[..., -1].sum(axis=1) + misses)
    conditions = np.hstack([rows[..., :n].reshape(border, -1), by_tail])
    solved = solve_cyclic(ends[..., :-1], conditions, sides)
    tails = np.vstack([solved[-border:], np.eye(1, border)])
    changes = flat[..., :n] @ solved[:-border].reshape(count, n, border) + flat[..., n:] @ tails
    step, *tangents = np.vstack([changes.reshape(-1, border), solved[-border:]]).T
    return Solution(widths, z + step, np.array(tangents), motion)


def correct(
    family: Family, chart: Chart, widths: Floats, guess: Floats, normals: Floats
) -> Solution | None:
    """The orbit whose difference from `guess` is normal to all `normals`, if one is near.

    The first normal fixes the phase, and there is one more for each free parameter.
    """
    n, current, z, previous = family.field.size, widths, guess, 2.0
    for _ in range(9):
        if (when := crossing_times(family, chart, current, z)) is None:
            return None
        cut = mesh.cut(widths, when)
        z, current = mesh.moved(z, n, current, cut), cut
        # The conditions are always read on the first mesh, so that cutting does not change them.
        misses = normals @ (mesh.moved(z, n, cut, widths) - guess)
        moved = np.array([mesh.moved_normal(normal, n, widths, cut) for normal in normals])
        try:
            with np.errstate(all="ignore"):
                solution = improved(family, chart, cut, moved, misses, z)
        except np.linalg.LinAlgError:
            return None
        size = np.max(np.abs(solution.z - z) / (1 + np.abs(z)))
        if not size < 2 * previous:
            return None
        if size < 1e-8:
            return solution if np.isfinite(solution.tangents).all() else None
        z, previous = solution.z, size
    return None
