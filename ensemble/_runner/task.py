"""What an analysis hands to the runner."""

import abc
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ensemble._backends.protocol import Backend, Signature
from ensemble._core.definition import Definition
from ensemble._core.loop import Members
from ensemble._core.spaces import Space
from ensemble._core.status import Code, Status

#: Of a ragged dimension, until the results tell: two species usually have four equilibria.
_TYPICAL_LENGTH = 4


class Field(NamedTuple):
    """One variable of a result. `dims` are those that follow the space's own."""

    dims: tuple[str, ...] = ()
    dtype: Any = np.float64
    attrs: Mapping[str, Any] = {}
    fill: Any = np.nan  # For padding, and for members that a store does not have yet.

    @classmethod
    def of_codes(cls, codes: type[Code], fill: int, dims: tuple[str, ...] = ()) -> "Field":
        """Small integers that carry their meanings."""
        return cls(dims, np.int8, codes.flags(), int(fill))

    @classmethod
    def of_counts(cls, description: str) -> "Field":
        """One whole number a member."""
        return cls((), np.int32, {"long_name": description}, -1)

    @classmethod
    def of_flags(cls, description: str, dims: tuple[str, ...] = ()) -> "Field":
        """Booleans."""
        return cls(dims, np.bool_, {"long_name": description}, False)


STATUS = ("status", Field.of_codes(Status, Status.UNFINISHED))


class Task(abc.ABC):
    """An analysis of one model with fixed settings. It is pickled to reach a cluster's workers."""

    #: The public function's name.
    name: str
    definition: Definition
    #: The back end that the caller asked for; None leaves the choice open.
    requested: Backend | None
    #: Names with their fields, one of them `STATUS`. The runner refuses a name that repeats.
    fields: list[tuple[str, Field]]
    #: The labels along each of the fields' dimensions.
    coords: dict[str, Any]
    #: Whatever else the numbers depend on, as text and numbers. A store must match them.
    settings: dict[str, Any]
    #: Changes to `settings` under which an earlier release may have stored the same sweep.
    formerly: Sequence[Mapping[str, Any]] = ()
    #: The most members worth computing in one call.
    block_size: int = 65536
    #: A dimension whose length varies from block to block; it must be first in a field's dims.
    ragged: str | None = None
    #: The field that says how much of the ragged dimension each member fills.
    ragged_count: str = "count"
    #: Fields of flags, and what to say of the members that have one set.
    cautions: Mapping[str, str] = {}
    #: Those of them that `remedy` speaks to.
    remedied: Collection[str] = ()

    @abc.abstractmethod
    def signature(self, backend: Backend) -> Signature:
        """The main loop, as it would be on `backend`. It decides which back end does the work."""

    @abc.abstractmethod
    def run(self, members: Members, backend: Backend) -> dict[str, np.ndarray]:
        """Each field for a block, with members along the first axis. Threads call it at once."""

    def check(self, space: Space) -> None:  # noqa: B027
        """Refuse, or warn of, a space for which the results would mislead."""

    def flagged(self, name: str, results: Mapping[str, np.ndarray]) -> np.ndarray:
        """Where one of the `cautions` applies, from that field and `status`."""
        return results[name]

    def remedy(self) -> str:
        """What to add to a warning about members that are singular, flagged or out of steps."""
        return ""

    def shape(self, field: Field, ragged_length: int) -> tuple[int, ...]:
        """The shape of one member's part of a field."""
        return tuple(ragged_length if d == self.ragged else len(self.coords[d]) for d in field.dims)

    def field_bytes(self, ragged_length: int = _TYPICAL_LENGTH) -> list[int]:
        """The size of one member's part of each field."""
        return [
            math.prod(self.shape(field, ragged_length)) * np.dtype(field.dtype).itemsize
            for _, field in self.fields
        ]

    def footprint(self) -> int:
        """About the bytes that a member takes on the host while it is computed."""
        return sum(self.field_bytes())

    def ragged_length(self, results: Mapping[str, np.ndarray]) -> int:
        """The length of the ragged dimension in a block's results; at least 1."""
        lengths = (results[name].shape[1] for name, f in self.fields if self.ragged in f.dims)
        return max([1, *lengths])
