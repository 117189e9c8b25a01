"""Fixed start values that bend a fit: taken at another time, at odds with the data, or at rest."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ensemble._analyses.fit.data import Experiment, series_names
from ensemble._analyses.fit.problem import Objective
from ensemble._analyses.fit.starts import candidates
from ensemble._core.hints import keyword
from ensemble._core.model import definition_of
from ensemble._core.types import Floats
from ensemble._methods.roots.counters import find_counters

#: A curve is flat if it changes by less than this share of its size, in units of `rtol`.
_FLAT = 100
#: A start is at rest if the curves stay flat at so many sets of the free values.
_TRIALS = 16
_TRIAL_RTOL = 1e-9


class Rest(NamedTuple):
    """Observed curves that never leave their start."""

    advice: str
    is_complete: bool  # Whether no observed curve moves at all.


def _fixed(problem: Objective, index: int) -> dict[int, str]:
    """The names of one experiment's start values that are not free, by the place of the state."""
    model = problem.experiments[index].model
    return {
        i: f"{state}_0"
        for i, state in enumerate(model.states)
        if problem.unknowns.is_fixed(index, len(model.params) + i)
    }


def _is_first_row(one: Experiment, fixed: dict[int, str]) -> bool:
    """Whether the fixed start values were copied from the first row, and so hold at its time."""
    starts, is_copied = list(one.model.states.values()), []
    for i in fixed:
        t, y = one.means(i)
        if one.positions[0] in t:
            is_copied.append(np.isclose(y[0], starts[i], rtol=1e-3, atol=0))
    return bool(is_copied) and all(is_copied)


def moved(problem: Objective) -> Iterator[tuple[bool, str]]:
    """Fixed starts that may hold at another time, each with whether that deserves a warning."""
    earliest = min(one.origin + one.positions[0] for one in problem.experiments)
    for index, one in enumerate(problem.experiments):
        fixed, (first, last) = _fixed(problem, index), one.positions[[0, -1]].tolist()
        if not fixed or (one.model.span is None and _is_first_row(one, fixed)):
            continue
        names = ", ".join(fixed.values())
        which = f" in the experiment {one.label!r}" if len(problem.experiments) > 1 else ""
        # Without a span, data that begin soon after 0 suggest that the model starts then.
        own, end = one.model.span or ((0.0, last) if 0 < first <= last / 2 else (first, last))
        delay = one.origin + first - earliest
        if one.has_blank_first_count and not own < first <= end:
            yield (
                True,
                (
                    f"The first row{which} has no count, so it may mark the start or be a missing "
                    f"count. The fixed {names} was taken to hold at {first:g}. Pass "
                    + keyword("t0")
                    + " to say when the start values hold."
                ),
            )
        elif first != own:
            yield (
                own < first <= end,
                (
                    f"The model's own t0 is {own:g}, but its fixed {names} was taken to hold at "
                    f"{first:g}, where the data begin{which}. Pass "
                    + keyword("t0", own if own < first <= end else first)
                    + " to say when the start values hold, and give any missing first rows as "
                    "blanks."
                ),
            )
        elif 0 < delay <= (last - first) / 2 and not one.known >= {*fixed.values()}:
            yield (
                True,
                (
                    f"The fixed {names} was taken to hold {delay:g} later{which} than in another. "
                    "If its first rows are missing, add them with blanks. Otherwise pass "
                    + keyword("t0")
                    + ", or give the experiment its own start values."
                ),
            )


def contradicted(problem: Objective, mean: Floats) -> Iterator[str]:
    """A start that was left at the model's value by oversight bends every estimate."""
    for index, one in enumerate(problem.experiments):
        before = sum(len(other.series) for other in problem.experiments[:index])
        for i, name in _fixed(problem, index).items():
            t, y = one.means(i)
            if name in one.known or one.positions[0] not in t:
                continue
            # It may follow from fitted parameters, or have had a dose.
            start = mean[before + np.argmax((one.series == i) & (one.point == 0))]
            if abs(y[0] - start) > 0.25 * max(abs(start), np.abs(y).mean()):
                yield f"{name} is held at {start:g}, but the data start at {y[0]:g}. Free it?"


def at_rest(problem: Objective, mean: Floats) -> Rest | None:
    """The observed curves that stay at their start, whatever the free values are.

    `mean` is the best fit. A curve that moves there needs no trial.
    """
    sizes = [len(one.series) for one in problem.experiments]
    fitted = np.split(mean, np.cumsum(sizes)[:-1])
    resting = [
        _resting(problem, index) if _has_flat_series(one, own, problem.stage.rtol) else set()
        for index, (one, own) in enumerate(zip(problem.experiments, fitted))
    ]
    is_complete = all(still >= {*one.series} for one, still in zip(problem.experiments, resting))
    for index, (one, still) in enumerate(zip(problem.experiments, resting)):
        # Beside curves that move, one that rests as its data do is a control.
        seen = [
            i
            for i in sorted(still & {*one.series})
            if is_complete or np.ptp(one.observed[one.series == i]) > 0
        ]
        if seen:
            return Rest(_advice(problem, index, seen, still), is_complete)
    return None


def _has_flat_series(one: Experiment, fitted: Floats, rtol: float) -> bool:
    return any(
        np.ptp(fitted[is_own])
        <= _FLAT * rtol * np.abs([fitted[is_own], one.observed[is_own]]).max()
        for is_own in (one.series == i for i in np.unique(one.series))
    )


def _resting(problem: Objective, index: int) -> set[int]:
    """The states and outputs of an experiment that are flat in every trial."""
    one = problem.experiments[index]
    problem = problem.at(rtol=_TRIAL_RTOL, has_slopes=False, budget=2000 + 10 * len(one.positions))
    trials = candidates(problem, _TRIALS, np.random.default_rng(0))
    curves, _, status = problem.predict_one(index, one.everywhere(), trials)
    if np.mean(status == 0) < 0.5:
        return set()
    curves = curves.reshape(_TRIALS, -1, len(one.positions))[status == 0]
    is_flat = np.ptp(curves, axis=-1) <= _FLAT * _TRIAL_RTOL * np.abs(curves).max(axis=-1)
    return set(np.flatnonzero(is_flat.all(axis=0)).tolist())


def _advice(problem: Objective, index: int, seen: list[int], still: set[int]) -> str:
    one = problem.experiments[index]
    values = dict(zip(definition_of(one.model).names, definition_of(one.model).values))
    counters = {f"{name}_0" for name in find_counters(definition_of(one.model))}
    fixed = (name for i, name in _fixed(problem, index).items() if i in still)
    held = {name: values[name] for name in fixed if name not in counters}
    # An absent population is the usual cause, as when there are no infectives.
    suspects = {name: value for name, value in held.items() if value == 0} or held
    curves = ", ".join(series_names(one.model)[i] for i in seen)
    which = f" in the experiment {one.label!r}" if len(problem.experiments) > 1 else ""
    text = f"The curve of {curves} never leaves its start{which}, whatever the free values are"
    if not suspects:
        return f"{text}. Check its equation, and any dose or forcing that should set it going."
    listed = ", ".join(f"{name} = {value:g}" for name, value in suspects.items())
    return (
        f"{text}: it is at rest with {listed}. Free {' or '.join(suspects)}, start a little away "
        "from rest, or add the dose or forcing that sets it going."
    )
