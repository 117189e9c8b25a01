"""What second and third derivatives say of a bifurcation point."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from ensemble._analyses.continuation.family import Family, FreeEquations, compiled
from ensemble._analyses.continuation.path import PathPoint
from ensemble._core.types import Array, Floats

#: Every choice of the real (0) or imaginary (1) part of three vectors.
_PARTS = np.array(list(itertools.product((0, 1), repeat=3)))
#: Eigenvalues that differ by less than this share of their size are the same.
_SAME = 1e-7
#: A Hopf point may be off by this much along its branch.
_MISPLACED = 1e-9


class Mode(NamedTuple):
    """An eigenvalue with its vectors: J right = value right, and left J = value left."""

    value: complex
    right: np.ndarray
    left: np.ndarray


def modes(family: Family, z: Floats) -> list[Mode]:
    """The modes at a point, by falling real part. Entries that are rounding error are 0."""
    scale = family.scale(z)[: family.field.size]
    jacobian = family.jacobian(z) * scale / scale[:, None]
    # LAPACK's own scaling of very small or large matrices is not to be relied on.
    size = np.abs(jacobian).max() or 1.0
    values, left, right = scipy.linalg.eig(jacobian / size, left=True)
    left, right = (np.where(np.abs(v) < 1e-11, 0.0, v) for v in (left.conj(), right))
    order = np.argsort(values)[::-1]
    return [Mode(size * values[i], right[:, i] * scale, left[:, i] / scale) for i in order]


def nearest_mode(family: Family, z: Floats, value: complex) -> Mode:
    """The mode whose eigenvalue is nearest to `value`."""
    return min(modes(family, z), key=lambda mode: abs(mode.value - value))


@compiled(0)
def _real_forms(field: FreeEquations, z: Array, params: Array, triples: Array) -> Array:
    def along(fn: Callable, direction: Array) -> Callable:
        return lambda z: jax.jvp(fn, (z,), (direction,))[1]

    def forms(triple: Array) -> Array:
        first = along(lambda z: field(z, params), triple[0])
        both = jax.jvp(lambda z: jax.jvp(first, (z,), (triple[1],)), (z,), (triple[2],))
        return jnp.stack([*both[0], both[1][1]])

    return jax.vmap(forms)(triples)


def _forms(family: Family, z: Floats, *vectors: np.ndarray) -> list[np.ndarray]:
    """Df(a), D2f(a, b) and D3f(a, b, c) for complex vectors. Missing entries are 0."""
    padded = np.zeros((3, len(z)), complex)
    for row, vector in zip(padded, vectors):
        row[: len(vector)] = vector
    triples = np.array([padded.real, padded.imag])[_PARTS, np.arange(3)]
    real = np.asarray(_real_forms(family.field, z, family.params, triples))
    # A power of an absent species gives 0 times infinity, and max(x, 0) half its slope.
    if not np.isfinite(real).all() or family.field.has_switches:
        nudged = np.where(z == 0, 1e-40 * family.scale(z), z)
        real = np.asarray(_real_forms(family.field, nudged, family.params, triples))
    # A form of lower order appears once for each choice of parts of the vectors that it lacks.
    return [1j ** _PARTS[:, : k + 1].sum(axis=1) @ real[:, k] / 2 ** (2 - k) for k in range(3)]


def first_lyapunov(family: Family, z: Floats, mode: Mode) -> float:
    """The first Lyapunov coefficient at a Hopf point, for |q| = 1 and not divided by the frequency.

    It is 0 if rounding error could account for it. It is NaN where there is none: on a corner,
    and beside a zero, equal or resonant eigenvalue.
    """
    gaps = np.sort(np.abs(family.eigenvalues(z) - mode.value))
    if gaps[1] < _SAME * abs(mode.value) or family.is_on_corner(z):
        return np.nan
    scale = family.scale(z)[: family.field.size]
    jacobian = family.jacobian(z) * scale / scale[:, None]
    q = mode.right / np.linalg.norm(mode.right)

    def response(shift: complex, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        forcing = _forms(family, z, a, b)[1] / scale
        return scale * np.linalg.solve(shift * np.eye(len(q)) - jacobian, forcing)

    try:
        mean, double = response(0, q, q.conj()), response(2j * mode.value.imag, q, q)
    except np.linalg.LinAlgError:
        return np.nan
    terms = [
        _forms(family, z, q, q, q.conj())[2],
        2 * _forms(family, z, q, mean)[1],
        _forms(family, z, q.conj(), double)[1],
    ]
    shares = np.array(terms) * mode.left / (mode.left @ q) / 2
    value = float(shares.sum().real)
    return 0.0 if abs(value) <= 1e-11 * np.abs(shares).sum() else value


def located_lyapunov(family: Family, node: PathPoint, mode: Mode) -> float:
    """The same, but 0 also if the error in the point's place on its branch could account for it."""
    value = first_lyapunov(family, node.z, mode)
    if not abs(value) > 0:
        return value
    beside = node.z + _MISPLACED * node.tangent
    other = first_lyapunov(family, beside, nearest_mode(family, beside, mode.value))
    return 0.0 if abs(value) <= 3 * abs(other - value) else value


def sotomayor(family: Family, z: Floats, mode: Mode) -> tuple[float, float, float]:
    """v f_p, v Df_p u and v D2f(u, u), where the largest entry of each null vector is +1."""
    u, v = _peak_at_one(mode.right.real), _peak_at_one(mode.left.real)
    by_parameter, mixed, _ = _forms(family, z, np.eye(len(z))[-1], u)
    curvature = _forms(family, z, u, u)[1]
    return float(v @ by_parameter.real), float(v @ mixed.real), float(v @ curvature.real)


def _peak_at_one(vector: Floats) -> Floats:
    # Of entries that tie, the first is taken, whatever rounding error says.
    return vector / vector[np.argmax(np.abs(vector) >= (1 - 1e-7) * np.abs(vector).max())]


def tilt(family: Family, z: Floats, mode: Mode, tangent: Floats) -> float:
    """How fast the parameter changes along the branch that crosses one with this tangent."""
    scale = family.scale(z)
    u = np.append(mode.right.real, 0.0)
    curvature, mixed = (mode.left.real @ _forms(family, z, u, w)[1].real for w in (u, tangent))
    # The other root of the algebraic branching equation.
    other = (curvature * tangent - 2 * mixed * u) / scale
    return float(abs(other[-1]) / (np.linalg.norm(other) or 1.0))
