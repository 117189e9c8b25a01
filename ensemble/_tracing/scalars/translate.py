"""From a frozen function to a graph: every element of every array becomes one node.

A constant array stays an array of numbers until a rule needs its nodes, so a long table that is
only looked into costs nothing.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ensemble._tracing.frozen import Frozen, Operation, Step, Value
from ensemble._tracing.host import on_host
from ensemble._tracing.inline import Inliner
from ensemble._tracing.scalars import array_rules, bundles, elementary, indexing, scalar_rules
from ensemble._tracing.scalars.array_rules import as_nodes, each, elementwise, kind_of
from ensemble._tracing.scalars.graph import (
    MAX_NODES,
    PER_MEMBER,
    Graph,
    Node,
    UnsupportedError,
    ancestors,
)

_IDENTITIES = {"copy", "stop_gradient", "optimization_barrier", "real", "name", "rule", "within"}
#: These rearrange one array, whatever it holds.
_REARRANGEMENTS = {"slice", "squeeze", "reshape", "transpose", "rev"}


class Symbolic:
    """An array of nodes with the JAX type that it stands for; a leaf of a pytree."""

    def __init__(self, nodes: np.ndarray, aval: Any) -> None:
        self.nodes, self.aval = nodes, aval

    @classmethod
    def unknown(cls, graph: Graph, aval: Any, level: int, looped: int | None = None) -> "Symbolic":
        """An array of new variables. A vector of the `looped` length is one bundle."""
        if aval.shape == (looped,):
            bundle = graph.variable(kind_of(aval), level, aval.shape[0])
            return cls(np.array(bundles.elements(bundle, bundle.length)), aval)
        return cls(each(lambda _: graph.variable(kind_of(aval), level), np.empty(aval.shape)), aval)


def flat_nodes(tree: Any) -> list[Node]:
    """All the nodes of a pytree of `Symbolic`."""
    return [node for leaf in jax.tree.leaves(tree) for node in leaf.nodes.flat]


def call(graph: Graph, fn: Callable, *args: Any) -> Any:
    """Trace one of the package's own functions, and apply it to pytrees of `Symbolic`."""
    specs = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype), args)
    jaxpr, shapes = jax.make_jaxpr(fn, return_shape=True)(*specs)
    results = evaluate(graph, Inliner().flatten(jaxpr), [x.nodes for x in jax.tree.leaves(args)])
    avals, structure = jax.tree.flatten(shapes)
    return jax.tree.unflatten(structure, map(Symbolic, results, avals))


def evaluate(
    graph: Graph, frozen: Frozen, args: Sequence[np.ndarray], rules: Mapping[str, Callable] = {}
) -> list[np.ndarray]:
    """The results for arguments that are arrays of nodes.

    Each of `rules`, a function of (graph, step, *arguments) to a list, replaces the usual one.
    """

    def apply(step: Step, args: list[np.ndarray]) -> list[np.ndarray]:
        if step.name in rules:
            results = rules[step.name](graph, step, *(as_nodes(graph, x) for x in args))
        else:
            results = _apply(graph, step, args)
            results = results if step.primitive.multiple_results else [results]
        return [
            _typed(graph, step, np.asarray(x), value) for x, value in zip(results, step.outputs)
        ]

    return [as_nodes(graph, x) for x in frozen.run(args, apply)]


def dependencies(frozen: Frozen, position: int) -> np.ndarray:
    """Whether each element of the first output may depend on each element of one input."""
    graph, width = Graph(has_loops=True), frozen.inputs[position].size
    inputs = [Symbolic.unknown(graph, x, PER_MEMBER).nodes for x in frozen.inputs]
    try:
        with on_host():
            outputs = list(evaluate(graph, frozen, inputs)[0].flat)
    except UnsupportedError:
        return np.ones((frozen.outputs[0].size, width), bool)
    masks = {node: 1 << i for i, node in enumerate(inputs[position].flat)}
    for node in ancestors(outputs, known=masks):
        masks[node] = functools.reduce(int.__or__, (masks[arg] for arg in node.args), 0)
    return np.array([[masks[node] >> i & 1 for i in range(width)] for node in outputs], bool)


def always_zero(frozen: Frozen) -> np.ndarray:
    """Which elements of the first output are known to be 0 whatever the inputs."""
    graph = Graph(zero_absorbs=True, has_loops=True)

    def apply(step: Step, args: list[np.ndarray]) -> list[np.ndarray]:
        try:
            results = _apply(graph, step, args)
        except UnsupportedError:
            return [Symbolic.unknown(graph, x, PER_MEMBER).nodes for x in step.outputs]
        return list(map(np.asarray, results if step.primitive.multiple_results else [results]))

    inputs = [Symbolic.unknown(graph, x, PER_MEMBER).nodes for x in frozen.inputs]
    try:
        with on_host():
            nodes = as_nodes(graph, frozen.run(inputs, apply)[0])
    except UnsupportedError:
        return np.zeros(frozen.outputs[0].size, bool)
    return np.array([node.is_constant(0) for node in nodes.flat])


def _large_product(graph: Graph, step: Step, a: np.ndarray, b: np.ndarray) -> np.ndarray | None:
    """A product with a large constant matrix; None for any other."""
    (a_summed, b_summed), (batch, _) = step.params["dimension_numbers"]
    if batch or len(a_summed) != 1 or step.outputs[0].dtype != np.float64:
        return None
    for matrix, other, axis, other_axis in (
        (a, b, *a_summed, *b_summed),
        (b, a, *b_summed, *a_summed),
    ):
        if bundles.is_large(matrix) and other.dtype == object and other.flat[0].kind == "f":
            rows = np.moveaxis(matrix, axis, -1), np.moveaxis(other, other_axis, -1)
            result = bundles.product(graph, *rows)
            return np.moveaxis(result, -1, 0) if matrix is a else result
    return None


def _typed(graph: Graph, step: Step, nodes: np.ndarray, value: Value) -> np.ndarray:
    kind = kind_of(value)
    if nodes.dtype != object or value.dtype == np.float64:
        return nodes
    if value.dtype.kind == "u":
        return each(lambda node: node & np.iinfo(value.dtype).max, nodes)
    if kind != "f":
        return nodes
    # Arrays made while JAX was in its 32-bit mode are common, but only as constants.
    if step.name in indexing.RULES and step.inputs[0].constant is not None:
        return nodes
    if step.name in _REARRANGEMENTS:
        return nodes
    if any(node.op != "constant" for node in nodes.flat):
        raise UnsupportedError(f"the operation {step.name!r} in {value.dtype}")
    return each(lambda node: graph.constant(value.dtype.type(node.value), "f"), nodes)


def _apply(graph: Graph, step: Step, args: list[np.ndarray]) -> Any:
    name, params = step.name, step.params
    if name in _IDENTITIES:
        return args if step.primitive.multiple_results else args[0]
    if name in _REARRANGEMENTS:
        return array_rules.RULES[name](graph, step, *args)
    if name == "convert_element_type" and args[0].dtype.kind == "f" == step.outputs[0].dtype.kind:
        return args[0].astype(step.outputs[0].dtype)
    if any(value.size > MAX_NODES for value in step.outputs):
        raise UnsupportedError(f"the operation {name!r} on a large array")
    if name in indexing.RULES:
        return indexing.RULES[name](graph, step, args[0], *(as_nodes(graph, x) for x in args[1:]))
    is_product = name == "dot_general" and graph.has_loops
    if is_product and (result := _large_product(graph, step, *args)) is not None:
        return result
    args = [as_nodes(graph, x) for x in args]
    if name in scalar_rules.RULES:
        return elementwise(scalar_rules.RULES[name], *args)
    if name in array_rules.RULES:
        return array_rules.RULES[name](graph, step, *args)
    if isinstance(step.primitive, Operation) and "callback" not in params:
        return [x.nodes for x in call(graph, step.__call__, *map(Symbolic, args, step.inputs))]
    if name == "integer_pow":
        return elementwise(functools.partial(elementary.integer_power, n=params["y"]), *args)
    if name == "round":
        mode = "roundeven" if params["rounding_method"] else "round"
        return elementwise(lambda x: x.apply(mode), *args)
    kind = kind_of(step.outputs[0]) if step.outputs else ""
    if name == "convert_element_type":
        return elementwise(functools.partial(scalar_rules.convert, kind=kind), *args)
    values = *step.inputs, *step.outputs
    if name == "bitcast_convert_type" and all(value.dtype.itemsize == 8 for value in values):
        return elementwise(lambda x: x.apply("bitcast", kind=kind), *args)
    raise UnsupportedError(f"the operation {name!r}")
