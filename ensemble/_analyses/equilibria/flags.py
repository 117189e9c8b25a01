"""What a result says of the interior equilibrium that was chosen."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from ensemble._core.definition import Definition
from ensemble._core.status import Status
from ensemble._runner.task import Field

NONE_STABLE = (
    "have no stable interior equilibrium, so orbits do not settle on any that is used; regimes "
    "tells what they do."
)
SEVERAL_STABLE = (
    "have several stable interior equilibria. The one that the start reaches is used, or the "
    "nearest if it reaches none; equilibria lists them all."
)


class ChoiceFlags(NamedTuple):
    """The names of two fields."""

    stable: str
    multistable: str

    @classmethod
    def for_model(cls, definition: Definition, taken: Collection[str] = ()) -> "ChoiceFlags":
        """With names that the model does not use, and that are not `taken`."""
        return cls(*(definition.free_name(name, taken) for name in cls._fields))

    @property
    def fields(self) -> list[tuple[str, Field]]:
        """As for a `Task`."""
        return [
            (self.stable, Field.of_flags("the equilibrium is asymptotically stable")),
            (self.multistable, Field.of_flags("there are several stable interior equilibria")),
        ]

    @property
    def cautions(self) -> dict[str, str]:
        """As for a `Task`."""
        return {self.stable: NONE_STABLE, self.multistable: SEVERAL_STABLE}

    def flagged(self, name: str, results: Mapping[str, np.ndarray]) -> np.ndarray:
        """As for a `Task`. A member that has failed, or has a continuum, is spoken of for that."""
        if name != self.stable:
            return results[name]
        is_isolated = ~np.ravel(results.get("continuum", False))
        return (
            ~np.ravel(results[name]) & (np.ravel(results["status"]) == Status.SUCCESS) & is_isolated
        )
