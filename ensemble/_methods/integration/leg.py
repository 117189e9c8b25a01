"""A loop that integrates, and may hand a member over to its twin with the other kind of method."""

import abc
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ensemble._core.loop import Given, Loop
from ensemble._core.status import Status
from ensemble._core.types import Array, PyTree
from ensemble._methods.integration.control import Integrator
from ensemble._methods.integration.growth import ByEigenvalues
from ensemble._methods.integration.progress import Progress

#: XLA's widest batch has about this many numbers in its states, or in its dense matrices.
_STATES_A_BATCH, _ENTRIES_A_BATCH = 2**13, 2**15
#: With this many states, a fused kernel does better to loop over them than to write them out.
_LONG = 24


@dataclasses.dataclass(frozen=True)
class Leg(Loop):
    """A member's values may be followed by the `handover` of an earlier leg, and it goes on."""

    integrator: Integrator

    @property
    def size(self) -> int:
        """How many values a member has, before any handover."""
        return self.integrator.system.equations.size

    @property
    def zero_absorbs(self) -> bool:
        return self.integrator.takes_derivatives

    @property
    def obstacle(self) -> str | None:
        if isinstance(self.integrator.modes, ByEigenvalues):
            return self.integrator.stepper.obstacle or "the stiff method needs eigenvalues"
        return self.integrator.stepper.obstacle

    @property
    def batch_width(self) -> int:
        system = self.integrator.system
        width = _STATES_A_BATCH // system.size
        if self.integrator.stepper.is_implicit:
            width = min(width, _ENTRIES_A_BATCH // (system.size * len(system.equations.states)))
        return min(2048, width // 16 * 16 or max(1, width))

    @property
    def looped_length(self) -> int | None:
        system = self.integrator.system
        return system.size if len(system.equations.states) >= _LONG else None

    @abc.abstractmethod
    def begin(self, given: Given) -> PyTree:
        """The state at t0."""

    @abc.abstractmethod
    def progress_of(self, state: Any) -> Progress:
        """The integrator's part of the state."""

    @abc.abstractmethod
    def conclude(self, given: Given, state: Any) -> dict[str, Array]:
        """The member's results."""

    def start(self, given: Given) -> PyTree:
        size = self.size
        if len(given.values) == size:
            return self.begin(given)
        leaves, structure = jax.tree.flatten(jax.eval_shape(self.begin, given))
        parts = jnp.split(given.values[size:], np.cumsum([x.size for x in leaves])[:-1])
        typed = (x.reshape(leaf.shape).astype(leaf.dtype) for x, leaf in zip(parts, leaves))
        return self.take_over(given, jax.tree.unflatten(structure, typed))

    def is_paused(self, given: Given, state: Any) -> Array:
        return self.progress_of(state).limit > 0

    def is_handed_over(self, given: Given, state: Any) -> Array:
        return (self.progress_of(state).status == Status.STIFF) & self.integrator.hands_over

    def finish(self, given: Given, state: Any) -> dict[str, Array]:
        results = self.conclude(given, state)
        if self.integrator.hands_over:
            leaves = jax.tree.leaves(state)
            results["handover"] = jnp.concatenate([x.astype(float).ravel() for x in leaves])
        return results
