"""One interior equilibrium a member."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ensemble._analyses.equilibria.flags import ChoiceFlags
from ensemble._analyses.equilibria.task import RootTask
from ensemble._backends.protocol import Backend
from ensemble._core.loop import Members
from ensemble._core.model import Model
from ensemble._core.spaces import Space, varied
from ensemble._core.status import Status
from ensemble._methods.roots.choice import find_interior
from ensemble._runner.sweep import Store, sweep


def interior_equilibrium(
    model: Model,
    space: Space | None = None,
    *,
    eigenvalues: bool = True,
    conserve: bool = False,
    backend: str = "auto",
    store: Store = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Find the equilibrium at which every population is present, quickly.

    Of several it takes the stable one, and of several stable ones that which the member's start
    reaches. A warning counts the members that had such a choice, and those that have only unstable
    ones. `equilibria` gives them all. With `nonnegative=False` any equilibrium counts.

    Args:
        model, space, eigenvalues, conserve, backend, store, client, progress: As for `equilibria`.

    Returns:
        A dataset with the variables that `equilibria` has along `equilibrium`, such as `stable`;
        `multistable`, for the members that had a choice; and `status`. A member without such an
        equilibrium gets NaN and the status `none_found`.

    Example:
        >>> import ensemble as en
        >>> point = en.interior_equilibrium(en.load_model("mangrove"))
        >>> round(float(point.x), 5), bool(point.stable)
        (2.16425, True)
    """
    task = InteriorEquilibrium(model, backend, eigenvalues, conserve, varied(space))
    return sweep(task, space, store, client, progress)


class InteriorEquilibrium(RootTask):
    """The task behind `interior_equilibrium`. Other analyses call its `run` on their own blocks."""

    name = "interior_equilibrium"

    def __init__(
        self,
        model: Model,
        backend: str,
        with_eigenvalues: bool,
        conserve: bool,
        varying: Iterable[str],
    ) -> None:
        super().__init__(model, backend, with_eigenvalues, conserve, varying)
        self.block_size = min(8192, max(4, 2**20 // len(self.equations.states) ** 2))
        self.flags = ChoiceFlags.for_model(self.definition)._replace(stable="stable")
        self.fields.insert(-1, self.flags.fields[1])
        self.cautions = {
            "continuum": "have a line or surface of equilibria, of which this is one point.",
            **self.flags.cautions,
        }

    def flagged(self, name: str, results: Mapping[str, np.ndarray]) -> np.ndarray:
        return self.flags.flagged(name, results)

    def run(self, members: Members, backend: Backend) -> dict[str, np.ndarray]:
        finder = self.finder(members, backend)
        roots, is_multistable = find_interior(finder)
        results = self.place(finder, roots, (roots.member,), (len(members),))
        results["status"][np.isnan(results["residual"])] = Status.NONE_FOUND
        return results | {self.flags.multistable: is_multistable}
