"""Checking a request, and finding the equilibria that continuation starts from."""

import dataclasses
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ensemble._analyses.continuation.family import Family, FreeEquations
from ensemble._analyses.equilibria import equilibria
from ensemble._analyses.regimes import require_periodic
from ensemble._core import checks
from ensemble._core.errors import EnsembleWarning, InputError
from ensemble._core.hints import keyword, phrase
from ensemble._core.model import Model, definition_of
from ensemble._core.spaces import points
from ensemble._core.types import Floats
from ensemble._methods.roots.conservation import advice_on, totals_if
from ensemble._methods.roots.thresholds import ON_THRESHOLD, jumps_at_threshold
from ensemble._methods.roots.totals import Totals
from ensemble._methods.roots.within import relaxed

#: Slices are shifted by this irrational share, to miss round values, where models are singular.
SHIFT = 0.5 * (3 - 5**0.5)


class ContinuationRequest(NamedTuple):
    """The checked arguments of an analysis."""

    model: Model
    ranges: dict[str, tuple[float, float]]
    slices: int
    max_step: float
    totals: Totals | None
    forcing_period: float | None
    guesses: Any
    bounds: Any


def check_request(
    analysis: str,
    model: Model,
    ranges: Iterable[tuple],
    slices: int,
    max_step: float,
    conserve: bool,
    forcing_period: Any = None,
    **search: Any,
) -> ContinuationRequest:
    """Check what `bifurcations` and `bifurcation_curves` share. `equilibria` checks `search`."""
    ranges, checked = list(ranges), {}
    if forcing_period is None:
        definition_of(model).equations.require_autonomous(analysis, takes_period=len(ranges) == 1)
    else:
        if isinstance(forcing_period, str):
            fixed = [name for name in model.params if name != ranges[0][0]]
            forcing_period = model.params[checks.choice(forcing_period, fixed, "fixed parameter")]
        forcing_period = checks.positive(forcing_period, "forcing_period")
        if definition_of(model).equations.events:
            raise InputError(
                f"{analysis} cannot take a model with events. "
                + phrase("regimes", "regimes takes them")
                + "."
            )
        conserve = False
    totals = totals_if(conserve, definition_of(model), (str(name) for name, _ in ranges))
    known = definition_of(model).names if totals else tuple(model.params)
    for name, given in ranges:
        if isinstance(name, str) and name not in known and name.removesuffix("_0") in model.states:
            raise InputError(
                f"{name!r} is a state or a start value, on which equilibria do not depend. "
                f"Choose a parameter: {', '.join(model.params) or '(the model has none)'}."
            )
        checks.choice(name, known, "parameter")
        low, high = checked[name] = checks.interval(given, f"The range of {name}")
        if high - low < 1e-6 * max(abs(low), abs(high)):
            raise InputError(f"The range of {name}, {given!r}, is too narrow to step in. Widen it.")
    if not 1e-3 <= checks.number(max_step, "max_step") <= 0.2:
        raise InputError(f"max_step must lie between 0.001 and 0.2, but got {max_step!r}.")
    if forcing_period:
        space = points({name: slice_values(*given, 4) for name, given in checked.items()})
        require_periodic(definition_of(model), space, forcing_period)
    numbers = checks.whole(slices, "slices"), float(max_step)
    return ContinuationRequest(model, checked, *numbers, totals, forcing_period, **search)


def refuse_clashes(result: str, names: Iterable[str]) -> None:
    """Refuse a name that occurs twice among those of a result."""
    seen = set()
    for name in names:
        if name in seen:
            raise InputError(
                f"The name {name!r} clashes with a field in {result}. "
                "Rename that state or parameter in the model."
            )
        seen.add(name)


def spare_name(name: str, taken: Iterable[str]) -> str:
    """`name`, with underscores added until no state or parameter has it."""
    taken = set(taken)
    while name in taken:
        name += "_"
    return name


def slice_values(low: float, high: float, count: int) -> Floats:
    """Values spread over a range: evenly, just inside each end, and by decades if it has many."""
    fractions = np.append((np.arange(count) + SHIFT) / count, (1e-3 * SHIFT, 1 - 1e-3 * SHIFT))
    values = low + (high - low) * fractions
    if low > 0 and high > 50 * low:
        values = np.append(values, low * (high / low) ** fractions[:count:2])
    return np.sort(values)


class Seeds(NamedTuple):
    """Equilibria at some values of the free parameters."""

    family: Family
    z: Floats  # (seeds, states + free)
    problems: list[str]


def search(request: ContinuationRequest, values: Floats) -> xr.Dataset:
    """`equilibria` at each row of `values`."""
    with warnings.catch_warnings():
        # Its warnings speak of members. `find_seeds` says what matters of them.
        warnings.simplefilter("ignore", EnsembleWarning)
        return equilibria(
            request.model,
            points(dict(zip(request.ranges, values.T))),
            guesses=request.guesses,
            bounds=request.bounds,
            conserve=bool(request.totals),
            progress=False,
        )


def find_seeds(request: ContinuationRequest, values: Floats) -> Seeds:
    """Every isolated equilibrium at each row of `values`."""
    model = request.model
    if request.forcing_period:
        none = np.empty((0, len(model.states) + 1))
        return Seeds(_family(request, none), none, [])
    found = search(request, values)
    states = np.stack([found[name].values for name in model.states], axis=-1)
    member, slot = np.nonzero(np.isfinite(states).all(axis=-1) & ~found["continuum"].values)
    z = np.hstack([states[member, slot], values[member]])
    tried = points(dict(zip(request.ranges, values.T)))
    problems = [ON_THRESHOLD] if jumps_at_threshold(definition_of(model), tried) else []
    if found["continuum"].any():
        problems.append("Some equilibria form a line or surface, and are left out.")
        problems += filter(None, [advice_on(definition_of(model), request.ranges, request.totals)])
    if found["incomplete"].any():
        doubt = "The search for equilibria was still finding new ones, so branches may be missing"
        problems.append(f"{doubt}; give " + keyword("bounds") + ".")
    if not len(z):
        fix = phrase("guesses", "; if there is one, give it in guesses")
        problems.append("No equilibrium was found to start from" + fix + ".")
    return Seeds(_family(request, z), z, problems)


def _family(request: ContinuationRequest, z: Floats) -> Family:
    model = request.model
    definition = definition_of(model)
    equations = relaxed(request.totals) if request.totals else definition.equations
    field = FreeEquations(equations, tuple(map(definition.index, request.ranges)))
    params, start = definition.vector[: len(equations.params)], definition.start
    small, large = np.array([_sizes(model, *pair) for pair in zip(z.T, np.abs(start))]).T
    limits: Mapping[str, Any] = request.bounds or {}
    bounds = np.array([limits.get(name, (-np.inf, np.inf)) for name in model.states], float)
    ranges = np.array(list(request.ranges.values()))
    family = Family(field, params, ranges, bounds, small, large, request.max_step, request.totals)
    family = dataclasses.replace(family, forcing_period=request.forcing_period)
    if small.all():
        return family
    small = _borrow_sizes(small, family.jacobian(z[0])) if len(z) else small + (small == 0)
    return dataclasses.replace(family, small=small, large=np.maximum(large, small))


def _sizes(model: Model, seeds: Floats, start: float) -> tuple[float, float]:
    """A small and a large size for one state, or 0 if nothing tells."""
    sizes = np.abs(seeds)
    large = max(sizes.max(initial=0.0), start)
    # Only a population's zeros are exact.
    sizes = sizes[sizes > (1e-100 if model.nonnegative else 1e-9) * large]
    return float(np.quantile(sizes, 0.2)) if sizes.size else start, large


def _borrow_sizes(sizes: Floats, jacobian: Floats) -> Floats:
    """Sizes for the states that are 0 in every seed, such as velocities, from what drives them."""
    jacobian = np.where(np.isfinite(jacobian), jacobian, 0.0)
    rate = np.abs(np.linalg.eigvals(jacobian)).max() or 1.0
    for _ in sizes:
        sizes = np.where(sizes > 0, sizes, np.abs(jacobian) @ sizes / rate)
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)
