"""What a reader of a fit must be told."""

from collections.abc import Iterator

import numpy as np

from ensemble._analyses.fit import curvature, patterns, start_values
from ensemble._analyses.fit.columns import listed
from ensemble._analyses.fit.counts import NegativeBinomial
from ensemble._analyses.fit.problem import Objective
from ensemble._analyses.fit.search import Multistart
from ensemble._analyses.fit.steady import Equilibria
from ensemble._analyses.fit.uncertainty import Uncertainty
from ensemble._core.hints import keyword, phrase
from ensemble._core.types import Floats

_PROFILE = phrase("profile", "Use intervals(method='profile')")


def cautions(
    problem: Objective, found: Multistart, best: Uncertainty, t0: float | None
) -> tuple[list[str], list[str]]:
    """The doubts, of which the caller is warned; and the remarks, which are only notes."""
    doubts = list(dict.fromkeys(doubt for one in problem.experiments for doubt in one.doubts))
    is_steady = isinstance(problem.predictor, Equilibria)
    rest = None if is_steady else start_values.at_rest(problem, best.mean)
    remarks = list(_remarks(problem, found, best, t0))
    if rest is None:
        return [*doubts, *_doubts(problem, found, best, t0, best.groups)], remarks
    idle = [problem.unknowns.names[group[0]] for group in best.groups if len(group) == 1]
    if not idle:  # Nothing that is free needs the curve to move, so it may be meant to rest.
        return [*doubts, *_doubts(problem, found, best, t0, best.groups)], [rest.advice, *remarks]
    doubts.append(f"{rest.advice} Until then, {', '.join(idle)} cannot be estimated.")
    if rest.is_complete:  # All else that is amiss follows from this.
        return doubts, []
    others = [group for group in best.groups if len(group) > 1]
    return [*doubts, *_doubts(problem, found, best, t0, others)], remarks


def _doubts(
    problem: Objective,
    found: Multistart,
    best: Uncertainty,
    t0: float | None,
    groups: list[np.ndarray],
) -> Iterator[str]:
    """Reasons not to trust the estimates or their errors. `groups` are not identifiable."""
    names = np.array(problem.unknowns.names)
    if not found.ends.is_converged[found.winner]:
        yield (
            "The fit did not converge: the cost was still falling, or the model fails just beyond "
            "these values. Try better guesses, bounds, or fewer free values."
        )
    elif found.is_best.sum() == 1 and len(found.starts) >= 16:
        yield (
            "Only one start reached this optimum, so there may be a better one. Raise "
            + keyword("starts")
            + "."
        )
    for group in groups:
        if len(group) == 1:
            yield f"Not identifiable: the data do not determine {names[group[0]]}. Fix its value."
        else:
            yield (
                f"Not identifiable: the data cannot tell {', '.join(names[group])} apart, so their "
                "values are one choice of many. Fix one, or observe more."
            )
    for j in np.flatnonzero(best.is_at_bound & ~best.is_open).tolist():
        yield _at_bound(problem, best.x, j)
    if not best.dof:
        yield "There are no more observations than unknowns, so the errors cannot be estimated."
    yield from _rival(problem, found, best)
    if isinstance(problem.predictor, Equilibria):
        yield from _instability(problem, problem.predictor, best.x)
    if best.widened:
        yield (
            f"The likelihood of {', '.join(names[list(best.widened)])} runs along a curved ridge, "
            "far beyond what its shape at the optimum suggests. The errors and intervals were "
            "widened to the profile's, but the correlations and the bands were not."
        )
    for name, dof in zip(problem.noise.names, best.dofs):
        if len(problem.noise.names) > 1 and dof < 2:
            yield (
                f"Too few observations are left to estimate {name}, so the fit may have run "
                "through them. Use "
                + keyword("variance", "shared")
                + ", with "
                + keyword("weights")
                + "."
            )
    yield from patterns.overdispersion(problem, best)
    yield from (text for is_sure, text in _of_series(problem, best, t0) if is_sure)


def _remarks(
    problem: Objective, found: Multistart, best: Uncertainty, t0: float | None
) -> Iterator[str]:
    """What is worth knowing, but may well be intended."""
    if found.is_aliased[found.winner]:
        yield "The fitted curve oscillates faster than the data were sampled. Bound the rates?"
    is_vague = problem.unknowns.is_log & (best.errors > 1) & ~best.is_open & ~best.is_at_bound
    if is_vague.any():
        names = ", ".join(np.array(problem.unknowns.names)[is_vague])
        yield (f"The error of {names} exceeds the estimate. " + _PROFILE + ".")
    if unused := dict.fromkeys(name for one in problem.experiments for name in one.unused):
        yield f"Columns not used: {listed(unused)}."
    if not isinstance(problem.predictor, Equilibria):
        yield from start_values.contradicted(problem, best.mean)
        if best.cost > problem.blur(best.cost):
            yield from patterns.autocorrelation(problem, best)
    yield from dict.fromkeys(remark for one in problem.experiments for remark in one.remarks)
    yield from (text for is_sure, text in _of_series(problem, best, t0) if not is_sure)
    if curved := [problem.unknowns.names[j] for j in best.curved if j not in best.widened]:
        yield f"The likelihood of {', '.join(curved)} is skewed, so its interval was widened."
    if isinstance(noise := problem.noise, NegativeBinomial):
        for name in np.array(noise.names)[noise.values(best.mean) >= noise.most]:
            yield f"{name} has no upper limit: those counts vary no more than Poisson noise would."


def _of_series(
    problem: Objective, best: Uncertainty, t0: float | None
) -> Iterator[tuple[bool, str]]:
    """Cautions on time series, each with whether it is sure enough for a warning."""
    if isinstance(problem.predictor, Equilibria):
        return
    if best.cost > problem.blur(best.cost):
        yield from patterns.running_totals(problem, best)
    if t0 is None:
        moved = sorted(start_values.moved(problem), key=lambda caution: not caution[0])
        yield from moved[:1]


def _at_bound(problem: Objective, x: Floats, j: int) -> str:
    unknowns = problem.unknowns
    bound = unknowns.high[j] if x[j] >= unknowns.box[1][j] else unknowns.low[j]
    may_be_negative = unknowns.slot[j] < len(problem.experiments[0].model.params) and bound == 0
    unbounded = keyword("free", {unknowns.names[j]: ":"}, text="the bounds (None, None)")
    fix = " or allow it any sign with " + unbounded if may_be_negative else ""
    return (
        f"{unknowns.names[j]} ended at its bound, {bound:g}, where standard errors do not hold. "
        + _PROFILE
        + (fix if unknowns.is_log[j] else "")
        + "."
    )


def _rival(problem: Objective, found: Multistart, best: Uncertainty) -> Iterator[str]:
    """Another optimum that the data allow, far outside the errors of this one."""
    unknowns = problem.unknowns
    for rival in curvature.rivals(problem, found, best, curvature.LEVEL)[:1]:
        is_far = curvature.is_apart(rival.x, best)
        pairs = zip(np.array(unknowns.names)[is_far], unknowns.values(rival.x)[is_far])
        yield (
            f"Another optimum fits about as well (sse {rival.cost:.6g}), with "
            f"{', '.join(f'{name} = {value:.4g}' for name, value in pairs)}. The intervals take it "
            "in, but the standard errors do not. Give bounds to choose."
        )


def _instability(problem: Objective, predictor: Equilibria, x: Floats) -> Iterator[str]:
    values = problem.unknowns.values(x[None])
    counts = [
        predictor.count_doubtful(experiment, *problem.unknowns.of_member(index, values))
        for index, experiment in enumerate(problem.experiments)
    ]
    unstable, multistable = np.sum(counts, axis=0)
    if unstable:
        yield f"The fitted equilibrium is unstable in {unstable} row(s), so it would not be seen."
    if multistable:
        yield (
            f"There are several stable equilibria in {multistable} row(s). Each of those is "
            "compared with the one that its observed states lead to."
        )
