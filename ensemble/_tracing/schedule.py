"""Many short lists of times as one schedule, so that a step watches only the next time of all."""

from collections.abc import Sequence

import numpy as np

from ensemble._tracing import tables
from ensemble._tracing.freeze import Freezer
from ensemble._tracing.frozen import Frozen, Step, Value

#: A longer list of times keeps a search of its own.
_SHORT = 8


def with_one_search(functions: Sequence[Frozen], inputs: list[Value]) -> Sequence[Frozen]:
    """The same functions of `inputs`. Those that search short tables share one search of all."""
    short = [step.params["table"] for x in functions for step in x.steps if _is_short(step)]
    if len(short) < 2:
        return functions
    merged = np.unique(np.concatenate(short))
    return [_searching(merged, function, inputs) for function in functions]


def _is_short(step: Step) -> bool:
    if step.name != "search" or step.inputs[0].shape:
        return False
    return step.params["side"] == "right" and len(step.params["table"]) <= _SHORT


def _searching(merged: np.ndarray, function: Frozen, inputs: list[Value]) -> Frozen:
    builder = Freezer()

    def apply(step: Step, args: list[Value]) -> list[Value]:
        if not _is_short(step):
            return builder.add(step.on(args))
        (result,) = step.outputs
        (place,) = builder.add(tables.step_for(merged, "right", args[0], result))
        ranks = np.searchsorted(merged, step.params["table"]).tolist()
        return builder.call(lambda i: sum((i > x).astype(result.dtype) for x in ranks), place)

    outputs = function.run(inputs, apply, lambda value: value)
    return Frozen(inputs, builder.steps, outputs)
