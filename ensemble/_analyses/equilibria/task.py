"""What the sweeps for one equilibrium and for all of them share."""

import warnings
from collections.abc import Iterable

import numpy as np

from ensemble._backends.choice import check_backend
from ensemble._backends.protocol import Backend, Signature
from ensemble._core.errors import EnsembleWarning
from ensemble._core.loop import Members
from ensemble._core.model import Model, definition_of
from ensemble._core.spaces import Space
from ensemble._core.status import Status
from ensemble._methods.roots import stability
from ensemble._methods.roots.conservation import advice_on, totals_if
from ensemble._methods.roots.counters import without_counters
from ensemble._methods.roots.found import Finder, Roots, typical_sizes
from ensemble._methods.roots.search import Search
from ensemble._methods.roots.thresholds import ON_THRESHOLD, jumps_at_threshold
from ensemble._methods.roots.within import constrained
from ensemble._runner.task import STATUS, Field, Task


class RootTask(Task):
    """A task whose results describe roots."""

    remedied = ("continuum", "incomplete")

    def __init__(
        self,
        model: Model,
        backend: str,
        with_eigenvalues: bool,
        conserve: bool,
        varying: Iterable[str],
    ) -> None:
        self._varying = tuple(varying)
        self.definition = definition_of(without_counters(model, self.name, self._varying))
        self.equations = self.definition.equations
        self.equations.require_autonomous(self.name)
        self.requested, self._with_eigenvalues = check_backend(backend), bool(with_eigenvalues)
        self._typical = typical_sizes(self.definition.start)
        self.totals = totals_if(conserve, self.definition, self._varying)
        dims = (self.ragged,) if self.ragged else ()
        self._described = stability.fields(self.equations, dims, self._with_eigenvalues)
        self.fields = [*self._described, STATUS]
        self.fields += [(state, Field(dims)) for state in self.definition.counters]
        self.coords = stability.coordinates(
            self.equations, self._with_eigenvalues, len(self.totals or ())
        )
        self.settings = {"eigenvalues": int(self._with_eigenvalues)}
        self.settings |= {"conserved": str(self.totals)} if self.totals else {}

    def check(self, space: Space) -> None:
        if jumps_at_threshold(self.definition, space):
            warnings.warn(f"{self.name}: {ON_THRESHOLD}", EnsembleWarning, stacklevel=5)

    def signature(self, backend: Backend) -> Signature:
        equations = constrained(self.totals) if self.totals else self.equations
        return Signature.of(Search(equations), equations.size, self._typical)

    def remedy(self) -> str:
        return advice_on(self.definition, self._varying, self.totals)

    def finder(self, members: Members, backend: Backend) -> Finder:
        """The root finder for a block."""
        if self.totals:
            return Finder.within(self.totals, members, backend, self._typical)
        return Finder(self.equations, members, backend, self._typical)

    def place(
        self, finder: Finder, roots: Roots, where: tuple, shape: tuple
    ) -> dict[str, np.ndarray]:
        """`status`, and arrays of the given shape with each root's description at `where`."""
        described = stability.describe(finder, roots, self._with_eigenvalues)
        results = {}
        for name, field in self._described:
            results[name] = np.full((*shape, *described[name].shape[1:]), field.fill, field.dtype)
            results[name][where] = described[name]
        results |= {state: np.full(shape, np.nan) for state in self.definition.counters}
        status = np.zeros(shape[0], np.int8)
        is_finite = np.isfinite(described["jacobian"]).all(axis=(1, 2))
        status[roots.member[~is_finite]] = Status.JACOBIAN_NOT_FINITE
        return {**results, "status": status}
