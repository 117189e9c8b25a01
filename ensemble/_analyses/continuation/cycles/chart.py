"""The coordinates of a cycle, and evaluating the model at many of its points."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ensemble._core.types import Array, Floats

#: The points at which the model is evaluated in one call.
_CHUNK = 448


class Chart(NamedTuple):
    """Coordinates for the states. Populations go by their logarithm, to follow deep troughs."""

    unit: Floats
    is_log: np.ndarray
    is_absent: np.ndarray

    def states(self, y: Floats) -> Floats:
        """The states at coordinates `y`."""
        return self.unit * np.where(self.is_log, np.exp(np.where(self.is_log, y, 0.0)), y)

    def coordinates(self, states: Floats) -> Floats:
        """The inverse of `states`."""
        y = np.where(self.is_absent, 0.0, states / self.unit)
        return np.where(self.is_log, np.log(np.maximum(y, 1e-300)), y)

    def traced_states(self, y: Array) -> tuple[Array, Array]:
        """For compiled code: the states, and their derivatives in their own coordinates."""
        stretch = jnp.where(self.is_log, jnp.exp(y), 1.0) * self.unit
        return jnp.where(self.is_absent, 0.0, jnp.where(self.is_log, stretch, stretch * y)), stretch


def in_chunks(fn: Callable[[Floats], Array], rows: Floats, size: int = _CHUNK) -> Floats:
    """Apply a compiled function to any number of rows, without compiling it again."""
    chunks = np.resize(rows, (-(-len(rows) // size), size, rows.shape[1]))
    return np.concatenate([fn(chunk) for chunk in chunks])[: len(rows)]
