"""One more lap of an attractor, for what the loop that settles does not measure exactly."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np

from ensemble._backends.protocol import Backend
from ensemble._core.equations import Equations
from ensemble._core.loop import Members
from ensemble._core.status import Status
from ensemble._core.types import Array, Floats
from ensemble._methods.integration.block import Integration
from ensemble._methods.integration.plan import plan
from ensemble._methods.integration.stretch import Stretch
from ensemble._methods.integration.systems import System
from ensemble._methods.roots.stability import eigenvalues_of
from ensemble._methods.selects import most

_RTOL = 1e-9
#: A population that is dying out is put no lower than this, so that it has room to fall.
_RAREST = 1e-100
#: A disturbance of one state is followed down to this share of the largest relative one.
_FAINTEST = 1e-3
#: A counter does not drift if a lap adds less than this share of what a part of the lap adds.
_NO_DRIFT, _PART = 1e-5, 0.382


@dataclasses.dataclass(frozen=True)
class _Variation(System):
    """The states and a disturbance of them, whose start follows the member's values.

    However far the disturbance decays, it keeps its relative accuracy.
    """

    @property
    def num_tangents(self) -> int:
        return 1

    @property
    def relative(self) -> np.ndarray:
        return super().relative | (np.arange(self.size) >= len(self.equations.states))

    def initial(self, values: Array) -> Array:
        y, first = super().initial(values), self.equations.size
        return jnp.concatenate([y, values[first : first + len(y)]])

    def magnitudes(self, sizes: Array, rtol: Array) -> Array:
        y, (tangent,) = self.split(sizes)
        largest = most(jnp.where(y > 0, tangent / y, 0.0))
        return jnp.concatenate([y, tangent + _FAINTEST * largest * y])

    def observe(self, outputs: object, y: Array, values: Array) -> Array:
        return y


@dataclasses.dataclass(frozen=True)
class Laps:
    """For some members, each from the point `y` at the time `begin`."""

    equations: Equations
    members: Members
    backend: Backend
    y: Floats  # (states, members)
    begin: Floats
    length: Floats

    def exponents(self, is_disturbed: np.ndarray) -> Floats:
        """The leading Floquet exponent among the states that are disturbed, from the monodromy."""
        y = self.y
        if self.equations.nonnegative:
            y = np.where(is_disturbed, np.maximum(y, _RAREST), y)
        sizes = np.where(y != 0, np.maximum(np.abs(y), _RAREST), 1.0)
        state, member = np.nonzero(is_disturbed)
        if not member.size:
            return np.full(y.shape[1], np.nan)
        seeds = np.where(np.arange(len(y))[:, None] == state, sizes[:, member], 0.0)
        ends = self._run(_Variation(self.equations), member, np.vstack([y[:, member], seeds]), 1.0)
        monodromy = np.zeros((y.shape[1], len(y), len(y)))
        monodromy[member, :, state] = (ends[len(y) :] / sizes[:, member]).T
        monodromy[~is_disturbed.T] = 0.0
        with np.errstate(divide="ignore"):
            return np.log(np.abs(eigenvalues_of(monodromy)).max(axis=1)) / self.length

    def have_no_drift(self, is_counter: np.ndarray) -> np.ndarray:
        """For which members the states that only count return to where they were."""
        # Counted from 0, the least change shows, and may have either sign.
        system, everyone = System(self.equations.with_sign(False)), np.arange(len(self.members))
        start = np.where(is_counter[:, None], 0.0, self.y)
        part, whole = (self._run(system, everyone, start, x)[: len(start)] for x in (_PART, 1.0))
        return (np.abs(whole) <= _NO_DRIFT * np.abs(part))[is_counter].all(axis=0)

    def _run(self, system: System, member: np.ndarray, start: Floats, share: float) -> Floats:
        """The system's vector after a share of the lap; NaN for a member that fails."""
        times = self.begin[member], (self.begin + share * self.length)[member]
        columns = dict(enumerate([*start, *times], len(self.equations.params)))
        leg = functools.partial(Stretch, num_extra=system.size - len(self.y))
        chosen = plan(self.equations, 0.0, 1.0, solver="auto", rtol=_RTOL, dt=1e300)
        results = Integration(system, chosen, make_leg=leg, is_dense=True).run(
            self.members.take(member).with_columns(columns), self.backend
        )
        return np.where(results["status"] == Status.SUCCESS, results["last"], np.nan)
