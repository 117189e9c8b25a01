"""Digests that tell whether a store belongs to a sweep."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ensemble._core.definition import Definition
from ensemble._runner.blocks import Job
from ensemble._runner.labels import coordinates, fixed_values
from ensemble._tracing.digests import (
    digest_of,
    printed_digest,
    rules_digest,
    unfolded_digest,
    value_digest,
)


def fingerprint(job: Job) -> dict[str, str]:
    """One digest for each thing that the results depend on."""
    task, space, equations = job.task, job.space, job.task.definition.equations
    functions = [equations.rates, equations.observed, *equations.starts.values()]
    functions += [x for event in equations.events for x in (event.trigger, event.action)]
    programs: list = [*map(value_digest, functions), *equations.starts]
    programs += [(event.name, event.is_timed, event.stops) for event in equations.events]
    return {
        "equations": _equations(task.definition, programs),
        "derivative rules": digest_of(*map(rules_digest, functions)),
        "values": digest_of(fixed_values(task, space)),
        "space": digest_of(
            list(space.dims.items()), space.names, *space._values.values(), *_labels(job)[0]
        ),
        "settings": _settings(job, task.settings),
    }


def differences(job: Job, stored: Mapping[str, str]) -> list[str]:
    """The parts of a store's fingerprint that are not this job's."""
    different = [part for part, digest in fingerprint(job).items() if stored.get(part) != digest]
    if "derivative rules" in stored:
        return different
    # The first release did not record the rules, and took some digests in another way.
    former: dict[str, Callable[[], list]] = {
        "derivative rules": lambda: [None],
        "equations": lambda: _former_equations(job.task.definition),
        "settings": lambda: [_settings(job, {**job.task.settings, **x}) for x in job.task.formerly],
    }
    return [part for part in different if stored.get(part) not in former.get(part, list)()]


def _equations(definition: Definition, programs: list) -> str:
    equations = definition.equations
    return digest_of(programs, definition.names, equations.outputs, equations.nonnegative)


def _former_equations(definition: Definition) -> list[str]:
    equations, traces = definition.equations, definition.equations.traces
    if (
        equations.events
        or equations.starts
        or not traces
        or not all(trace.is_intact() for trace in traces)
    ):
        return []
    labels = equations.states, equations.params, equations.nonnegative, equations.outputs
    printed = printed_digest(labels, traces)
    rates, observed = ([unfolded_digest(trace) or printed, printed] for trace in traces)
    return [_equations(definition, [a, b]) for a in rates for b in observed]


def _labels(job: Job) -> tuple[list, list]:
    """Those of the space, and those of the task."""
    arrays = [np.asarray(values) for _, values in coordinates(job.task, job.space).values()]
    labels = [x if x.dtype.kind == "f" else x.tolist() for x in arrays]
    count = len(job.space._coords())
    return labels[:count], labels[count:]


def _settings(job: Job, settings: dict[str, Any]) -> str:
    return digest_of(job.task.name, sorted(settings.items()), job.backend.name, *_labels(job)[1])
