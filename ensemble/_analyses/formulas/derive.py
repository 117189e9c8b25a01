"""Equilibria and their stability in symbols: the entry, and the time that each face gets."""

import contextlib
import itertools
import warnings

import sympy as sp

from ensemble._analyses.formulas.conserved import NamedTotals
from ensemble._analyses.formulas.expressions import SymbolicModel, system_of
from ensemble._analyses.formulas.faces import Face, solve
from ensemble._analyses.formulas.operations import operations_of
from ensemble._analyses.formulas.result import Equilibrium, Formulas, UnsolvedFace, place
from ensemble._analyses.formulas.statement import plain
from ensemble._analyses.formulas.trials import Trials
from ensemble._analyses.formulas.verification import FaceOutcome
from ensemble._analyses.formulas.worker import Worker
from ensemble._core import checks
from ensemble._core.errors import EnsembleWarning, InputError
from ensemble._core.hints import joined
from ensemble._core.model import Model, definition_of
from ensemble._methods.roots.conservation import advice_on, totals_if
from ensemble._methods.roots.counters import without_counters
from ensemble._tracing.scalars.graph import UnsupportedError

#: The numerical search cannot be cut short, and with more states it would take minutes.
_MOST_STATES = 10
#: A face may take this share of the time that is left, so that a hard one does not stop the rest.
_SHARE = 1 / 3
#: In seconds: less is not worth the start of another worker, should this one be ended.
_LEAST_TIME = 0.5
#: In seconds: there is no result without the equations, so they get this long under any limit.
_FOR_THE_EQUATIONS = 10.0
#: The system's timers overflow beyond some weeks.
_LONGEST_LIMIT = 1e6
_OUT_OF_TIME = "the time ran out; raise time_limit"


def formulas(model: Model, *, time_limit: float = 60.0, conserve: bool = False) -> Formulas:
    """Derive a model's equilibria, and when each exists and is stable, as SymPy expressions.

    Each formula is checked by substitution, and against `equilibria` at random parameters. They
    hold for parameters in general: not where a coincidence among them makes a denominator or
    both sides of a condition vanish. A parameter is taken as positive if its default is.

    Args:
        model: A model that does not depend on t.
        time_limit: Seconds, after which the faces that are left are reported as unsolved.
            Starting the Python process that does the algebra does not count.
        conserve: As for `equilibria`. The formulas then hold start values, such as `S_0`.

    Returns:
        An object with `symbols`, `equations`, `jacobian`, `equilibria`, `unsolved` and `latex()`.
        Each equilibrium has `state`, `polynomial`, `exists` and `stable`. A warning says if a
        face is unsolved, or if the stability of an equilibrium is not known.

    Example:
        >>> import ensemble as en
        >>> harvested = en.Model(lambda t, u, p: p.r * u.n * (1 - u.n / p.K) - p.h * u.n,
        ...                      states={"n": 1.0}, params={"r": 0.5, "K": 10.0, "h": 0.1})
        >>> stock = en.formulas(harvested).equilibria[1]
        >>> stock.state, stock.stable
        ({'n': K*(-h + r)/r}, r > h)
    """
    worker = Worker()
    deadline = worker.clock() + min(checks.positive(time_limit, "time_limit"), _LONGEST_LIMIT)
    model = without_counters(model, "formulas", definition_of(model).equations.params)
    definition_of(model).equations.require_autonomous("formulas")
    faces = _faces(model)
    positive = [name for name, value in model.params.items() if value > 0]
    positive += model.states if model.nonnegative else []
    used = totals_if(conserve, definition_of(model), model.params)
    totals = NamedTotals(used)
    positive += totals.positive(positive)

    outcomes: dict[tuple[str, ...], FaceOutcome] = {}
    with contextlib.closing(worker):
        system = _system(worker, model, max(deadline - worker.clock(), _FOR_THE_EQUATIONS))
        trials = Trials(model, len(faces), totals)
        for i, absent in enumerate(faces):
            seconds = (deadline - worker.clock()) * max(_SHARE, 1 / (len(faces) - i))
            face = Face(system, positive, absent, trials.on(absent), totals.conditions())
            outcomes[absent] = _attempt(worker, face, seconds)

    equations = {name: plain(rate) for name, rate in zip(model.states, system.rates)}
    found = tuple(totals.in_starts(x) for outcome in outcomes.values() for x in outcome.equilibria)
    unsolved = tuple(UnsolvedFace(x, y.reason, equations) for x, y in outcomes.items() if y.reason)
    cautions = _cautions(outcomes, found, unsolved)
    if unsolved and (advice := advice_on(definition_of(model), model.params, used)):
        cautions.append(advice)
    if cautions:
        warnings.warn(joined(" ", cautions), EnsembleWarning, stacklevel=2)
    names = definition_of(model).names if totals.conditions() else model.params
    symbols = {name: sp.Symbol(name) for name in (*model.states, *names)}
    remarks = [" ".join([*totals.remark(), *_remarks(model, outcomes, len(trials) - 1)]), *cautions]
    title = f"Formulas for {model.name}"
    return Formulas(symbols, equations, plain(system.jacobian), found, unsolved, title, remarks)


def _faces(model: Model) -> list[tuple[str, ...]]:
    """Each choice of absent states, with the most absent first."""
    names = list(model.states)
    if len(names) > _MOST_STATES:
        raise InputError(
            f"formulas takes at most {_MOST_STATES} states, but this model has {len(names)}. "
            "Use equilibria or interior_equilibrium."
        )
    if not model.nonnegative:
        return [()]
    sizes = range(len(names), -1, -1)
    return [x for size in sizes for x in reversed(list(itertools.combinations(names, size)))]


def _system(worker: Worker, model: Model, seconds: float) -> SymbolicModel:
    try:
        operations = operations_of(definition_of(model).equations)
        (system,) = worker.run(seconds, system_of, *operations, list(model.states))
        return system
    except UnsupportedError as error:
        reason = f"it has {error}"
    except (TimeoutError, ChildProcessError) as error:
        reason = str(error) or _OUT_OF_TIME
    raise InputError(f"formulas cannot write this model in symbols: {reason}.")


def _attempt(worker: Worker, face: Face, seconds: float) -> FaceOutcome:
    """The last outcome that the worker gives in time."""
    outcomes, reason = [], _OUT_OF_TIME
    try:
        for outcome in worker.run(seconds, solve, face) if seconds > _LEAST_TIME else ():
            outcomes.append(outcome)
    except TimeoutError:
        pass
    except ChildProcessError as error:
        reason = f"the algebra failed ({error})"
    return outcomes[-1] if outcomes else FaceOutcome([], reason)


def _remarks(
    model: Model, outcomes: dict[tuple[str, ...], FaceOutcome], num_sets: int
) -> list[str]:
    """What is assumed, and what was checked."""
    positive = [name for name, value in model.params.items() if value > 0]
    others = [name for name in model.params if name not in positive]
    remarks = [f"Taken as positive: {', '.join(positive)}."] if positive else []
    remarks += [f"Of either sign: {', '.join(others)}."] if others else []
    remarks += ["Coincidences among the parameters are left out."] if model.params else []
    sets = f" at {num_sets} random parameter sets" if num_sets > 1 else ""
    remarks.append(f"Checked by substitution, and against the numerical search{sets}.")
    undefined = [set(absent) for absent, outcome in outcomes.items() if outcome.is_undefined]
    for absent in outcomes:
        if set(absent) in undefined and not any(x < set(absent) for x in undefined):
            remarks.append(f"The equations have no value {place(absent)}.")
    return remarks


def _cautions(
    outcomes: dict[tuple[str, ...], FaceOutcome],
    found: tuple[Equilibrium, ...],
    unsolved: tuple[UnsolvedFace, ...],
) -> list[str]:
    cautions = []
    if unsolved:
        cautions.append(
            f"There may be more equilibria, as {len(unsolved):,} of {len(outcomes):,} faces are "
            f"unsolved. The first is {place(unsolved[0].absent)}: {unsolved[0].reason}."
        )
    if unknown := sum(x.stable is None for x in found):
        cautions.append(f"Stability is not known for {unknown} of {len(found)} equilibria.")
    if special := [absent for absent, outcome in outcomes.items() if outcome.is_special]:
        cautions.append(
            "The model's own parameter values are a special case, such as a 0 or a threshold, in "
            f"which the formulas do not hold {place(special[0])}. Use equilibria for those values."
        )
    return cautions
