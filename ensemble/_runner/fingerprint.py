"""Digests that tell whether a store belongs to a sweep."""

import hashlib
import json
from typing import Any

import jax
import numpy as np
from jax.extend import core

from ensemble._lanes.graph import PER_MEMBER, Graph, Node, UnsupportedError, ancestors
from ensemble._lanes.translate import Symbolic, evaluate
from ensemble._runner.blocks import Job
from ensemble._runner.labels import coordinates, fixed_values


def _digest(*parts: Any) -> str:
    digest = hashlib.sha256()
    for part in parts:
        is_numeric = isinstance(part, np.ndarray) and part.dtype.kind == "f"
        data = np.ascontiguousarray(part, "<f8").data if is_numeric else json.dumps(part).encode()
        digest.update(hashlib.sha256(data).digest())
    return digest.hexdigest()


def program_digest(jaxpr: core.ClosedJaxpr) -> str | None:
    """A digest of the arithmetic itself, which outlives changes in how JAX prints a program."""
    graph = Graph()
    inputs = [Symbolic.unknown(graph, aval, PER_MEMBER).nodes for aval in jaxpr.in_avals]
    try:
        with jax.enable_x64():
            roots = [node for array in evaluate(graph, jaxpr, inputs) for node in array.flat]
    except UnsupportedError:
        return None
    digests: dict[Node, Any] = {n: i for i, n in enumerate(n for x in inputs for n in x.flat)}
    for node in ancestors(roots):
        if node not in digests:
            value = node.value.item() if node.op == "constant" else node.value
            digests[node] = _digest([node.op, value, *(digests[arg] for arg in node.args)])
    return _digest([digests[root] for root in roots])


def fingerprint(job: Job) -> dict[str, str]:
    """One digest for each thing that the results depend on."""
    task, space, equations = job.task, job.space, job.task.model._equations
    programs = [
        program_digest(j) or equations.digest for j in (equations.jaxpr, equations.outputs_jaxpr)
    ]
    labels = [np.asarray(values) for _, values in coordinates(task, space).values()]
    labels = [x if x.dtype.kind == "f" else x.tolist() for x in labels]
    count = len(space._coords())
    return {
        "equations": _digest(programs, task.model._names, equations.outputs, equations.nonnegative),
        "values": _digest(fixed_values(task, space)),
        "space": _digest(
            list(space.dims.items()), space.names, *space._values.values(), *labels[:count]
        ),
        "settings": _digest(task.name, sorted(task.settings.items()), job.backend, *labels[count:]),
    }
