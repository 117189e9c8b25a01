"""Names and attributes of a result."""

import json
from typing import Any

import jax

from ensemble._backends.choice import Choice
from ensemble._core.errors import InputError
from ensemble._core.spaces import Space
from ensemble._core.version import VERSION
from ensemble._runner.task import Task


def check_names(task: Task, space: Space) -> None:
    """Refuse a state or axis whose name the result needs for something else."""
    others = [*space._coords(), *(dim for dim in space.dims if dim not in space._coords())]
    names = [
        *(name for name, _ in task.fields),
        *task.coords,
        *filter(None, [task.ragged]),
        *others,
    ]
    for i, name in enumerate(names):
        if name in names[:i]:
            raise InputError(
                f"The name {name!r} clashes with a field in the result of {task.name}. "
                "Rename that state or parameter in the model."
            )


def coordinates(task: Task, space: Space) -> dict[str, tuple[str, Any]]:
    """Every label, as name: (dimension, values)."""
    return {**space._coords(), **{dim: (dim, labels) for dim, labels in task.coords.items()}}


def fixed_values(task: Task, space: Space) -> dict[str, float]:
    """The parameters and start values that all members share."""
    pairs = zip(task.definition.names, task.definition.values)
    varying = {*space.names, *task.definition.derived}
    return {name: value for name, value in pairs if name not in varying}


def attributes(task: Task, space: Space, choice: Choice) -> dict[str, Any]:
    """What was computed and how. Only text and numbers, so that any file format can hold it."""
    return {
        "analysis": task.name,
        "model": task.definition.name,
        "states": json.dumps(list(task.definition.equations.states)),
        "values": json.dumps(fixed_values(task, space)),
        **({"counters": " ".join(task.definition.counters)} if task.definition.counters else {}),
        **task.settings,
        **choice.attributes(),
        "ensemble_version": VERSION,
        "jax_version": jax.__version__,
    }
