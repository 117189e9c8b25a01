"""Matching the attractors that different starts reach."""

import json

import numpy as np
import xarray as xr

from ensemble._analyses.regimes.verdict import Regime
from ensemble._core import checks
from ensemble._core.errors import InputError

_MAX_ATTRACTORS = 200
#: A chaotic attractor's extremes are only sampled, so they vary from start to start.
_CHAOS_TOLERANCE = 0.2


def basins(result: xr.Dataset, *, tolerance: float = 1e-3) -> xr.Dataset:
    """Group the members of a `regimes` sweep over start values by the attractor that they reach.

    Args:
        result: From `regimes`, with only start values (`<state>_0`) varying.
        tolerance: Equilibria or cycles whose minima, maxima and means agree this closely,
            relative to each state's size, are one attractor.

    Returns:
        A dataset with `basin`, each member's attractor (-1 if undecided or failed), and along
        `attractor`, commonest first: its `share` of all members, `regime`, `period`, and each
        state's `_min`, `_max` and `_mean`. All unbounded orbits count as one attractor.

    Example:
        >>> import ensemble as en
        >>> allee = en.Model(lambda t, u, p: u.n * (u.n - 1) * (4 - u.n), {"n": 2.0})
        >>> found = en.basins(en.regimes(allee, en.grid(n_0=[0.5, 1.5, 2.5, 3.5])))
        >>> found.n_mean.values, found.share.values
        (array([4., 0.]), array([0.75, 0.25]))
    """
    if not isinstance(result, xr.Dataset) or "regime" not in result:
        raise InputError("basins needs a result of regimes().")
    tolerance, states = checks.positive(tolerance, "tolerance"), json.loads(result.attrs["states"])
    for name, values in result.coords.items():
        if str(name).removesuffix("_0") not in states and np.unique(values).size > 1:
            raise InputError(
                f"Attractors change with the parameter {name}, so basins needs one value of it. "
                f"Pick one, as in result.isel({values.dims[0]}=0)."
            )
    described = [f"{state}_{part}" for state in states for part in ("min", "max", "mean")]
    regime = result["regime"].values.ravel()
    features = np.stack([result[name].values.ravel() for name in described], axis=1)
    labels, leaders = _group(regime, features.reshape(len(regime), len(states), 3), tolerance)
    counts = np.bincount(labels[labels >= 0], minlength=len(leaders))
    order = np.argsort(-counts, kind="stable")
    basin = np.append(np.argsort(order), -1)[labels].reshape(result["regime"].shape)
    variables = {
        name: ("attractor", result[name].values.ravel()[leaders[order]], result[name].attrs)
        for name in ("regime", "period", *described)
    }
    return xr.Dataset(
        {
            "basin": (result["regime"].dims, basin),
            "share": ("attractor", counts[order] / basin.size),
            **variables,
        },
        {**result.coords, "attractor": np.arange(len(order))},
        {**result.attrs, "analysis": "basins"},
    )


def _group(
    regime: np.ndarray, features: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each member's group, and each group's first member."""
    labels = np.full(len(regime), -1)
    leaders: list[int] = []
    waiting = np.flatnonzero(regime != Regime.UNDECIDED)
    # A state that tends to 0 with changing sign has no size of its own.
    floor = 1e-9 * np.abs(np.nan_to_num(features)).max(axis=(0, 2))
    while waiting.size:
        if len(leaders) == _MAX_ATTRACTORS:
            raise InputError(
                f"There are over {_MAX_ATTRACTORS} attractors. The model may have a continuum of "
                "them, as Lotka-Volterra has, and then no basins. Otherwise raise tolerance."
            )
        first = waiting[0]
        share = _CHAOS_TOLERANCE if regime[first] == Regime.CHAOS else tolerance
        allowed = share * np.abs(features[first]).max(axis=1) + floor
        is_apart = (np.abs(features[waiting] - features[first]) > allowed[:, None]).any(axis=(1, 2))
        is_same = (regime[waiting] == regime[first]) & ~is_apart
        labels[waiting[is_same]] = len(leaders)
        leaders.append(first)
        waiting = waiting[~is_same]
    return labels, np.array(leaders, dtype=np.intp)
