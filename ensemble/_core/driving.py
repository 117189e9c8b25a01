"""A model with data put into it: parameters that follow a series, and doses."""

import copy
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from ensemble._core.events import Event, freeze_events
from ensemble._core.forcing import Forcing
from ensemble._core.functions import Scope
from ensemble._core.model import Model, definition_of, redefined
from ensemble._core.types import Array, Floats
from ensemble._tracing import tables
from ensemble._tracing.frozen import Frozen, Value


def driven(
    model: Model, series: Mapping[str, Forcing], doses: Mapping[str, tuple[Floats, Floats]]
) -> Model:
    """With a function of time for some parameters; and amounts added to states at set times."""
    if not series and not doses:
        return model
    equations = copy.copy(definition_of(model).equations)
    scope = Scope(equations.states, equations.params)
    for name, forcing in series.items():
        index = scope.params.index(name)

        def values(t: Array, u: Any, p: Any, index: int = index, forcing: Any = forcing) -> list:
            return [jnp.asarray(p).at[index].set(now := forcing(t)), now[None]]

        source = scope.trace(values, f"The forcing of {name}").frozen
        equations.rates = _reading(equations.rates, source, index)
        equations.observed = _reading(equations.observed, source, index)
        equations.events = tuple(
            event._replace(
                trigger=_reading(event.trigger, source, index),
                action=_reading(event.action, source, index),
            )
            for event in equations.events
        )
    events = {f"dose[{state}]": _dose(state, *given) for state, given in doses.items()}
    equations.events += freeze_events(events, scope)
    return redefined(model, equations=equations)


def _dose(state: str, times: Floats, amounts: Floats) -> Event:
    def do(t: Array, u: Any, p: Any) -> dict[str, Array]:
        nearest = tables.position((times[1:] + times[:-1]) / 2, t)
        return {state: u[state] + tables.look_up(amounts, nearest)}

    return Event(at=times, do=do)


def _reading(frozen: Frozen, source: Frozen, index: int) -> Frozen:
    """A function of (t, ..., y, p) that takes one parameter from `source`.

    Where it reads another parameter alone it is left as it is, so that that stays constant.
    """
    t, *_, y, p = frozen.inputs
    same: dict[Value, Value] = dict(zip(source.inputs, (t, y, p)))
    steps = []
    for step in source.steps:
        steps.append(step.on(same.get(x, x) for x in step.inputs))
        same.update(zip(step.outputs, steps[-1].outputs))
    whole, one = (same[x] for x in source.outputs)
    same = {p: whole}
    for step in frozen.steps:
        if step.name != "slice" or step.inputs[0] is not p or step.outputs[0].size != 1:
            steps.append(step._replace(inputs=tuple(same.get(x, x) for x in step.inputs)))
        elif np.array_equal(step.params["start_indices"], [index]):
            same[step.outputs[0]] = one
        else:
            steps.append(step)
    return Frozen(frozen.inputs, steps, (same.get(x, x) for x in frozen.outputs))
