"""States that only count, such as cumulative cases, and a model without them.

Nothing depends on such a state, and it need never come to rest. Left in, it would take away every
equilibrium at which it still counts.
"""

import copy
import functools
import warnings
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from ensemble._core.definition import Definition
from ensemble._core.equations import Equations
from ensemble._core.errors import EnsembleWarning
from ensemble._core.model import Model, definition_of, redefined
from ensemble._methods.roots.conservation import find_totals
from ensemble._tracing.frozen import Frozen, Value
from ensemble._tracing.host import on_host
from ensemble._tracing.inline import Inliner
from ensemble._tracing.scalars.translate import dependencies


def without_counters(model: Model, analysis: str, varying: Iterable[str] = ()) -> Model:
    """The model for an analysis of the long run, with a warning if a state was left out."""
    if counters := find_counters(definition_of(model), varying):
        warnings.warn(f"{analysis}: {left_out(counters)}", EnsembleWarning, stacklevel=3)
    return reduced_model(model, counters)


def left_out(counters: tuple[str, ...]) -> str:
    """What to tell a user."""
    if len(counters) == 1:
        return f"{counters[0]} only counts, as no equation reads it, so it is left out."
    return f"{', '.join(counters)} only count, as no equation reads them, so they are left out."


def find_counters(definition: Definition, varying: Iterable[str] = ()) -> tuple[str, ...]:
    """The states to leave out. One whose start is among the `varying` names stays.

    So does one that a conserved total holds within bounds, as the recovered of a closed population.
    """
    equations, varying = definition.equations, tuple(varying)
    is_kept = np.array([f"{state}_0" in varying for state in equations.states])
    if _unread(equations, tuple(is_kept)).any() and (totals := find_totals(definition, varying)):
        weights = np.array(totals.numbers)
        is_bounding = (weights >= 0).all(axis=1) | (not equations.nonnegative)
        is_kept |= weights[is_bounding].any(axis=0)
    is_counter = _unread(equations, tuple(is_kept))
    return () if is_counter.all() else tuple(np.array(equations.states)[is_counter].tolist())


def reduced_model(model: Model, counters: tuple[str, ...]) -> Model:
    """The model without these states."""
    if not counters:
        return model
    definition, gone = definition_of(model), {f"{state}_0" for state in counters}
    return redefined(
        model,
        equations=_reduced(definition.equations, counters),
        values=tuple(x for name, x in zip(definition.names, definition.values) if name not in gone),
        derived=definition.derived - gone,
        counters=(*definition.counters, *counters),
    )


@functools.lru_cache(maxsize=128)
def _unread(equations: Equations, is_kept: tuple[bool, ...]) -> np.ndarray:
    """Which states are read by no derivative or event, unless it is that of another such state."""
    reads, is_free = equations.dependencies.copy(), ~np.array(is_kept)
    if reads.any(axis=0).all():  # As in most models.
        return np.zeros(len(reads), bool)
    for event in equations.events:
        is_free &= ~dependencies(event.trigger, 3)[0] & _are_added_to(event.action)
        reads |= dependencies(event.action, 1) & ~np.eye(len(reads), dtype=bool)
    is_unread = np.zeros(len(reads), bool)
    for _ in reads:
        is_unread = is_free & ~reads[~is_unread].any(axis=0)
    return is_unread


def _are_added_to(action: Frozen) -> np.ndarray:
    """Which states an event leaves alone or adds to, as opposed to those that it resets."""
    random = np.random.default_rng(0)
    t, y, p = (random.uniform(0.1, 0.9, x.shape) for x in action.inputs)
    with on_host(), jax.ensure_compile_time_eval():
        return np.diagonal(jax.jacfwd(lambda y: action(t, y, p)[0])(y)) == 1


@functools.lru_cache(maxsize=128)
def _reduced(equations: Equations, counters: tuple[str, ...]) -> Equations:
    kept = [i for i, state in enumerate(equations.states) if state not in counters]

    def of_states(function: Frozen) -> Frozen:
        return _giving(_taking(function, kept, others=1.0), kept)

    other = copy.copy(equations)
    other.states = tuple(equations.states[i] for i in kept)
    other.rates = of_states(equations.rates)
    other.observed = _taking(equations.observed, kept, others=np.nan)
    other.starts = {name: x for name, x in equations.starts.items() if name not in counters}
    other.events = tuple(
        x._replace(trigger=_taking(x.trigger, kept, others=1.0), action=of_states(x.action))
        for x in equations.events
    )
    return other


def _taking(function: Frozen, kept: list[int], others: float) -> Frozen:
    """A function of (..., y, p), for a `y` that has only the kept states."""
    *clock, y, p = function.inputs
    builder, short = Inliner(), Value((len(kept),), y.dtype)

    def widened(short: jax.Array) -> tuple[list[jax.Array], jax.Array]:
        entries = {i: short[k : k + 1] for k, i in enumerate(kept)}
        pieces = [entries.get(i, jnp.full(1, others)) for i in range(y.size)]
        return pieces, jnp.concatenate(pieces)

    with on_host():
        *pieces, whole = builder.call(widened, short)
    same = {y: whole}
    for step in function.steps:
        # A state that is read alone stays so, which tells what depends on it.
        if step.name == "slice" and step.inputs[0] is y and step.outputs[0].size == 1:
            same[step.outputs[0]] = pieces[step.params["start_indices"][0]]
        else:
            builder.add(step._replace(inputs=tuple(same.get(x, x) for x in step.inputs)))
    return Frozen([*clock, short, p], builder.steps, (same.get(x, x) for x in function.outputs))


def _giving(function: Frozen, kept: list[int]) -> Frozen:
    """A function that gives a vector, with only the kept entries."""
    builder, (vector,) = Inliner(), function.outputs
    maker = next((step for step in function.steps if vector in step.outputs), None)
    with on_host():
        if maker and maker.name == "concatenate" and len(maker.inputs) == vector.size:
            # The others are then not even computed, and may use t.
            result = builder.call(lambda *x: jnp.concatenate(x), *(maker.inputs[i] for i in kept))
        else:
            result = builder.call(lambda x: jnp.stack([x[i] for i in kept]), vector)
    return Frozen(function.inputs, [*function.steps, *builder.steps], result)
