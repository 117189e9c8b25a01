"""Telling the caller what could not be done."""

import warnings
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from ensemble._analyses.continuation.events import leaps
from ensemble._analyses.continuation.network import Network
from ensemble._analyses.continuation.path import FAILURES
from ensemble._core.errors import EnsembleWarning
from ensemble._core.hints import joined
from ensemble._core.types import Floats

_MOST_SHOWN = 4


def place(names: Sequence[str], z: Floats) -> str:
    """The free parameters at `z`, as text."""
    return ", ".join(f"{name} = {value:.8g}" for name, value in zip(names, z[-len(names) :]))


def qualifier(point: pd.Series) -> str:
    """For a row of `points` or `cycle_points`: `multiple`, `degenerate`, or "" if it is neither."""
    if point.iloc[-1] > 1:  # The multiplicity, whose name may have given way to a state's.
        return "multiple"
    if point["kind"] == "hopf":
        return "" if abs(point["l1"]) > 0 else "degenerate"
    return "degenerate" if np.isnan(point.get("sotomayor_1", 0.0)) else ""


def kind_of(point: pd.Series) -> str:
    """The kind of such a row in words, as in `multiple hopf`."""
    return f"{qualifier(point)} {point['kind']}".lstrip()


def early_ends(what: str, names: Sequence[str], ends: Iterable[tuple[str, Floats]]) -> list[str]:
    """A sentence for each end, given by its reason and its z, that is a failure."""
    return [
        (f"{what} could not be followed beyond {place(names, z)}: " + FAILURES[reason] + ".")
        for reason, z in ends
        if reason in FAILURES
    ]


def multiple_curve(kind: str, names: Sequence[str], z: Floats) -> str:
    """The equations of a curve are singular if several modes cross along it."""
    return (
        f"Several modes cross at once at the {kind} point at {place(names, z)}, so its curve may "
        "have gaps or double back. Make the like parts of the model a little unlike."
    )


def network_problems(network: Network, name: str) -> list[str]:
    """A sentence for each part of a diagram that is missing or uncertain."""
    problems, family = [], network.problem.family
    for index, branch in enumerate(network.branches):
        ends = zip(branch.ends, (branch.nodes[0].z, branch.nodes[-1].z))
        problems += early_ends(f"Branch {index}", [name], ends)
        if not branch.has_derivatives:
            problems.append(
                f"The equations have no derivative on branch {index}, so it counts as unstable."
            )
        problems += [
            f"Stability changes on branch {index} near {place([name], z)}, at a corner or a "
            "singularity of the equations. No point is listed there."
            for z in leaps(branch.probes)
        ]
    problems += [
        f"The {point.kind} point at {place([name], point.node.z)} lies on a corner of the "
        "equations. It has no normal form, and its place and kind may hold for one side only."
        for point in network.points
        if family.is_on_corner(point.node.z)
    ]
    problems += [
        f"The {point.kind} point near {place([name], point.node.z)} could not be located precisely."
        for point in network.points
        if not point.is_sharp
    ]
    lost = [z for z in network.lost if not network.covers(z)]
    if lost:
        problems.append(
            f"No branch was followed from {len(lost)} of the equilibria, the first at "
            f"{place([name], lost[0])}: they are degenerate, or there are too many branches."
        )
    return problems


def warn(problems: Sequence[str], stacklevel: int) -> None:
    """One warning for all the problems of a call."""
    if problems:
        rest = len(problems) - _MOST_SHOWN
        text = joined(" ", problems[:_MOST_SHOWN]) + (f" And {rest} more." if rest > 0 else "")
        warnings.warn(text, EnsembleWarning, stacklevel=stacklevel + 1)
