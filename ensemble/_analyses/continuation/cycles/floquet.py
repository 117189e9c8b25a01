"""Floquet multipliers, with an estimate of their error.

Gauss collocation does not damp a fast mode, so its own linearisation will not do. The variational
equations are solved again by the discontinuous Galerkin method, which is L-stable and of order 11,
and needs the Jacobian at the same points. Multipliers are held as logarithms, called exponents.
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import expm, lapack

from ensemble._analyses.continuation.cycles.collocation import Motion, coupled
from ensemble._analyses.continuation.cycles.mesh import DEGREE, POINTS, WEIGHTS
from ensemble._core.types import Floats

#: An exponent this close to the imaginary axis may be on either side of it.
ON_CIRCLE = 1e-7
#: A piece of an interval resolves eigenvalues up to this, times its length. It damps any faster
#: decay by at least the second number of e-folds.
_RESOLVED, _DAMPED = 2.5, 3.0
_MOST_PIECES = 3000
#: With an error below this, no other way of removing the trivial multiplier is tried.
_GOOD = 1e-6
#: Rounding error may part a double real multiplier into a pair at up to this angle.
_REAL = 1e-6
#: Multipliers with a greater relative error are not given.
_ROUGH = 1e-2

_TO_SERIES = np.linalg.inv(legendre.legvander(2 * POINTS[1:] - 1, DEGREE - 1))


def _basis(fractions: Floats) -> Floats:
    return legendre.legvander(2 * fractions - 1, DEGREE - 1) @ _TO_SERIES


_FIRST, _LAST = _basis(np.array([0.0, 1.0]))
_INFLOW = _FIRST / WEIGHTS[1:]
_SLOPES = 2 * legendre.legvander(2 * POINTS[1:] - 1, DEGREE - 2) @ legendre.legder(_TO_SERIES)
_GALERKIN = _SLOPES + np.outer(_INFLOW, _FIRST)


class Spectrum(NamedTuple):
    """The nontrivial exponents by falling real part, and how far off they may be."""

    exponents: np.ndarray
    error: float

    @property
    def signs(self) -> Floats:
        """For each multiplier: 1 outside the unit circle, -1 inside, and 0 if that is in doubt."""
        real = self.exponents.real
        return np.where(np.abs(real) > ON_CIRCLE + 3 * self.error, np.sign(real), 0.0)

    @property
    def is_accurate(self) -> bool:
        """Whether the multipliers are worth giving."""
        return self.error < _ROUGH

    @property
    def is_resolved(self) -> bool:
        """Whether the stability is sure, or else the cycle is surely close to neutral."""
        return bool(self.is_accurate or self.signs[0])

    @property
    def multipliers(self) -> np.ndarray:
        """Those that are real have no imaginary part at all."""
        sizes, angles = np.exp(np.minimum(self.exponents.real, 700.0)), self.exponents.imag
        return sizes * (np.cos(angles) + 1j * np.where(np.abs(angles) == np.pi, 0, np.sin(angles)))


def spectrum(
    motion: Motion, widths: Floats, has_trivial: bool, is_smooth: bool, known: Floats | None
) -> Spectrum:
    """The spectrum of an orbit. `known` generates, on each interval, multipliers to leave out."""
    jacobians = widths[:, None, None, None] * motion.by_y[:, 1:]
    divergence = float(np.einsum("k,jkii->", WEIGHTS[1:], jacobians))
    n = jacobians.shape[2]
    for gain in motion.jumps.values():
        if not np.isfinite(gain).all():
            return Spectrum(np.zeros(n - has_trivial, complex), np.inf)
        divergence += float(np.linalg.slogdet(np.eye(n) + gain[:, :n])[1])
    if n - has_trivial == 1 and is_smooth and known is None and not motion.jumps:
        return Spectrum(np.array([complex(divergence)]), 0.0)  # Liouville's formula.
    pieces, is_enough = _pieces(jacobians)
    flows = _flows(jacobians, pieces, motion.jumps)
    if not has_trivial:
        exponents = _exponents(flows)
        error = _gap(exponents, _exponents(_flows(jacobians, 2 * pieces, motion.jumps)))
    else:
        exponents, error = _across(flows, pieces, motion.velocity[:, 0])
        if not error < _GOOD:
            others = _without_trivial(_exponents(flows))
            exponents, error = others if not error < others[1] else (exponents, error)
    exponents = _with_determinant(exponents, divergence)
    if known is not None:
        for exponent in _exponents(expm(known)):
            exponents = np.delete(exponents, np.abs(exponents - exponent).argmin())
    is_sound = is_enough and np.isfinite(exponents).all() and np.isfinite(error)
    return Spectrum(_made_real(np.nan_to_num(exponents)), error if is_sound else np.inf)


def transitions(motion: Motion, widths: Floats) -> Floats:
    """The linearised flow over each interval."""
    jacobians = widths[:, None, None, None] * motion.by_y[:, 1:]
    pieces = _pieces(jacobians)[0]
    parts = np.split(_flows(jacobians, pieces, motion.jumps), np.cumsum(pieces)[:-1])
    return np.array([np.linalg.multi_dot(x[::-1]) if len(x) > 1 else x[0] for x in parts])


def _pieces(jacobians: Floats) -> tuple[np.ndarray, bool]:
    """Into how many pieces to cut each interval, and whether that is enough."""
    if np.abs(jacobians).sum(axis=3).max() <= _RESOLVED:
        return np.ones(len(jacobians), int), True
    rates = np.linalg.eigvals(jacobians[:, [1, -2]]).reshape(len(jacobians), -1)
    every = np.ceil(np.abs(rates).max(axis=1) / _RESOLVED + 1e-9)
    growth = np.maximum(rates.real.max(axis=1), 0).sum()
    lasting = np.where(rates.real > -_DAMPED, np.abs(rates), 0.0)
    needed = np.ceil(lasting.max(axis=1) / _RESOLVED + 1e-9)
    # A fast decay need not be resolved, unless growth elsewhere could undo its damping.
    is_harmless = growth - _DAMPED * needed[every > needed].sum() < -20
    if every.sum() <= (4 * len(every) if is_harmless else _MOST_PIECES):
        return every.astype(int), True
    if needed.sum() <= _MOST_PIECES:
        return needed.astype(int), bool(is_harmless)
    return np.ones(len(jacobians), int), False


def _flows(jacobians: Floats, pieces: np.ndarray, jumps: dict[int, Floats]) -> Floats:
    """The linearised flow over each piece, with any jump at its end."""
    if pieces.max() > 1:
        owner = np.repeat(np.arange(len(pieces)), pieces)
        place = np.arange(len(owner)) - (np.cumsum(pieces) - pieces)[owner]
        share = 1 / pieces[owner, None]
        basis = _basis((place[:, None] + POINTS[1:]) * share) * share[..., None]
        jacobians = np.einsum("pkl,plab->pkab", basis, jacobians[owner])
    count, _, n, _ = jacobians.shape
    inflow = np.kron(_INFLOW[:, None], np.eye(n))[None]
    inner = np.linalg.solve(coupled(_GALERKIN, jacobians), inflow)
    flows = np.tensordot(_LAST, inner.reshape(count, DEGREE, n, n), (0, 1))
    for interval, gain in jumps.items():
        last = pieces[: interval + 1].sum() - 1
        flows[last] += gain[:, :n] @ flows[last]
    return flows


def _across(flows: Floats, pieces: np.ndarray, velocities: Floats) -> tuple[np.ndarray, float]:
    """From the flow between planes across the orbit; and how badly it carries the velocity.

    This holds however unstable the cycle is, but a stiff model's velocities are too rough for it.
    """
    firsts, along = np.cumsum(pieces) - pieces, np.repeat(velocities, pieces, axis=0)
    with np.errstate(all="ignore"):
        for k in range(1, pieces.max()):
            i = firsts[pieces > k] + k
            along[i] = (flows[i - 1] @ along[i - 1, :, None])[..., 0]
        following = np.roll(along, -1, axis=0)
        misses = (flows @ along[..., None])[..., 0] - following
        error = np.log1p(np.linalg.norm(misses, axis=1) / np.linalg.norm(following, axis=1)).sum()
    planes = np.linalg.qr(np.nan_to_num(along)[:, :, None], mode="complete").Q[:, :, 1:]
    return _exponents(np.roll(planes, -1, axis=0).mT @ flows @ planes), float(error)


def _without_trivial(exponents: np.ndarray) -> tuple[np.ndarray, float]:
    """The rest of all n exponents, and how far the trivial one is from 0."""
    trivial, partner = np.argsort(np.abs(exponents))[:2]
    error, exponents = abs(exponents[trivial]), exponents.copy()
    if abs(exponents[partner]) < 0.3 and not (exponents[trivial] + exponents[partner]).imag:
        # Near a fold the two part as the root of any error, but their sum is right.
        error *= abs(exponents[partner])
        exponents[partner] += exponents[trivial]
    return _sorted(np.delete(exponents, trivial)), float(error)


def _gap(exponents: np.ndarray, others: np.ndarray) -> float:
    """How far apart two estimates are, in the multipliers that are not negligible."""
    return float(np.abs(exponents - others)[exponents.real > -10].max(initial=0.0))


def _with_determinant(exponents: np.ndarray, divergence: float) -> np.ndarray:
    """Liouville's formula gives the product exactly, and so the most damped of the multipliers."""
    is_least = exponents.real == exponents.real[-1]
    if exponents.real[-1] > -10:
        return exponents
    shift = min((divergence - exponents.real.sum()) / is_least.sum(), 1.0)
    return _sorted(exponents + shift * is_least)


def _made_real(exponents: np.ndarray) -> np.ndarray:
    """With each multiplier that is nearly real put on the real axis."""
    axis = np.pi * np.round(exponents.imag / np.pi)
    return np.where(np.abs(exponents.imag - axis) < _REAL, exponents.real + 1j * axis, exponents)


def _sorted(exponents: np.ndarray) -> np.ndarray:
    return np.sort_complex(exponents)[::-1]


def _exponents(blocks: Floats) -> np.ndarray:
    """The logarithms of the eigenvalues of a product, whose first factor acts first.

    In a plain product the largest would drown the small ones, so two rounds of QR first split it
    into groups of similar size.
    """
    size = blocks.shape[1]
    # A basis in general position, so that the groups come out in order of size.
    first, _ = _round(blocks, np.linalg.qr(np.random.default_rng(0).normal(size=(size, size))).Q)
    last, triangles = _round(blocks, first)
    closure = first.T @ last
    cuts = [0, *(k for k in range(1, size) if np.abs(closure[k:, :k]).max() < 1e-8), size]
    factors = np.concatenate([triangles, closure[None]])
    groups = (_of_product(factors[:, a:b, a:b]) for a, b in itertools.pairwise(cuts))
    return _sorted(np.concatenate(list(groups)))


def _round(blocks: Floats, basis: Floats) -> tuple[Floats, Floats]:
    """Carry an orthonormal basis once round the orbit; also gives the triangular factors."""
    factors = np.empty_like(blocks)
    for factor, block in zip(factors, blocks):
        # NumPy's own qr spends ten times as long on checks.
        factor[:], reflectors, *_ = lapack.dgeqrf(block @ basis)
        basis = lapack.dorgqr(factor, reflectors)[0]
    return basis, np.triu(factors)


def _of_product(factors: Floats) -> np.ndarray:
    """The same for a product that may overflow, multiplied in pairs."""
    exponent = 0.0
    while len(factors) > 1:
        sizes = np.abs(factors).max(axis=(1, 2), keepdims=True) + 1e-300
        factors, exponent, even = factors / sizes, exponent + np.log(sizes).sum(), len(factors) & ~1
        factors = np.concatenate([factors[1:even:2] @ factors[:even:2], factors[even:]])
    values = np.linalg.eigvals(np.nan_to_num(factors[0]))
    return np.log(np.abs(values) + 1e-300) + exponent + 1j * np.angle(values + 0j)
