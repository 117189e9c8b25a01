"""Type aliases shared by all floors."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np
import numpy.typing as npt

Array: TypeAlias = jax.Array
Floats: TypeAlias = npt.NDArray[np.float64]
PyTree: TypeAlias = Any

#: A vector field with its parameters bound: (t, y of shape (n,)) -> y' of shape (n,).
VectorField: TypeAlias = Callable[[Array, Array], Array]
