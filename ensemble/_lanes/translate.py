"""From a JAX function to a graph: every element of every array becomes one node."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from ensemble._core.types import PyTree
from ensemble._lanes import array_rules, elementary, scalar_rules
from ensemble._lanes.array_rules import Equation, constants, each, kind_of
from ensemble._lanes.graph import MAX_NODES, Graph, Node, UnsupportedError

_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"}
_IDENTITIES = {"copy", "stop_gradient", "optimization_barrier", "real"}


class Symbolic:
    """An array of nodes with the JAX type that it stands for; a leaf of a pytree."""

    def __init__(self, nodes: np.ndarray, aval: Any) -> None:
        self.nodes, self.aval = nodes, aval

    @classmethod
    def unknown(cls, graph: Graph, aval: Any, level: int) -> "Symbolic":
        """An array of new variables."""
        return cls(each(lambda _: graph.variable(kind_of(aval), level), np.empty(aval.shape)), aval)


def flat_nodes(tree: PyTree) -> list[Node]:
    """All the nodes of a pytree of `Symbolic`."""
    return [node for leaf in jax.tree.leaves(tree) for node in leaf.nodes.flat]


def call(graph: Graph, fn: Callable, *args: PyTree) -> PyTree:
    """Trace `fn`, and apply it to pytrees of `Symbolic`."""
    specs = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype), args)
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*specs)
    results = evaluate(graph, closed, [leaf.nodes for leaf in jax.tree.leaves(args)])
    avals, structure = jax.tree.flatten(shapes)
    return jax.tree.unflatten(structure, map(Symbolic, results, avals))


def evaluate(graph: Graph, jaxpr: Any, args: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The results of a jaxpr, for arguments that are arrays of nodes."""
    consts = getattr(jaxpr, "consts", ())
    jaxpr = jaxpr.jaxpr if isinstance(jaxpr, core.ClosedJaxpr) else jaxpr
    known = dict(zip(jaxpr.invars, args))
    known.update(zip(jaxpr.constvars, (constants(graph, const) for const in consts)))

    def read(var: Any) -> np.ndarray:
        if isinstance(var, core.Literal):
            return constants(graph, np.asarray(var.val, getattr(var.aval, "dtype", None)))
        return known[var]

    for eqn in jaxpr.eqns:
        if any(math.prod(getattr(var.aval, "shape", ())) > MAX_NODES for var in eqn.outvars):
            raise UnsupportedError(f"the operation {eqn.primitive.name!r} on a large array")
        results = _apply(graph, eqn, [read(var) for var in eqn.invars])
        for var, result in zip(
            eqn.outvars, results if eqn.primitive.multiple_results else [results]
        ):
            known[var] = _typed(graph, eqn, np.asarray(result, dtype=object), var.aval)
    return [read(var) for var in jaxpr.outvars]


def _typed(graph: Graph, eqn: Equation, nodes: np.ndarray, aval: Any) -> np.ndarray:
    if kind_of(aval) != "f" or aval.dtype == np.float64:
        return nodes
    # Arrays made while JAX was in its 32-bit mode are common, but only as constants.
    if any(node.op != "constant" for node in nodes.flat):
        raise UnsupportedError(f"the operation {eqn.primitive.name!r} in {aval.dtype}")
    return each(lambda node: graph.constant(aval.dtype.type(node.value), "f"), nodes)


def _apply(graph: Graph, eqn: Equation, args: list[np.ndarray]) -> Any:
    name, params = eqn.primitive.name, eqn.params
    if name in scalar_rules.RULES:
        return each(scalar_rules.RULES[name], *args)
    if name in array_rules.RULES:
        return array_rules.RULES[name](graph, eqn, *args)
    if name in _CALLS:
        return evaluate(graph, params["jaxpr" if "jaxpr" in params else "call_jaxpr"], args)
    if name in _IDENTITIES:
        return args if eqn.primitive.multiple_results else args[0]
    if name == "platform_index":  # As in jnp.diag, which has a branch for each kind of device.
        suits = [names is None or "cpu" in names for names in params["platforms"]]
        return graph.constant(suits.index(True), "i")
    if name == "integer_pow":
        return each(functools.partial(elementary.integer_power, n=params["y"]), *args)
    if name == "round":
        mode = "roundeven" if params["rounding_method"] else "round"
        return each(lambda x: x.apply(mode), *args)
    if name == "convert_element_type":
        kind = kind_of(eqn.outvars[0].aval)
        return each(functools.partial(scalar_rules.convert, kind=kind), *args)
    if name == "bitcast_convert_type":
        if all(var.aval.dtype.itemsize == 8 for var in (*eqn.invars, *eqn.outvars)):
            return each(lambda x: x.apply("bitcast", kind=kind_of(eqn.outvars[0].aval)), *args)
    elif name == "cond":  # Lanes may disagree, so every branch is computed.
        if args[0].item().op == "constant":
            return evaluate(graph, params["branches"][int(args[0].item().value)], args[1:])
        branches = [evaluate(graph, branch, args[1:]) for branch in params["branches"]]
        return [each(scalar_rules.RULES["select_n"], args[0], *cases) for cases in zip(*branches)]
    elif name == "scan":
        return _unroll(graph, eqn, args)
    raise UnsupportedError(f"the operation {name!r}")


def _unroll(graph: Graph, eqn: Equation, args: list[np.ndarray]) -> list[np.ndarray]:
    """A scan. Its parts are told apart by rank, as JAX releases name their counts differently."""
    body, length = eqn.params["jaxpr"], eqn.params["length"]
    if not 0 < length <= 1000:
        raise UnsupportedError(f"the operation 'scan' over {length} items")
    num_carried = sum(v.aval.ndim == a.ndim for v, a in zip(eqn.outvars, body.out_avals))
    num_whole = sum(arg.ndim == aval.ndim for arg, aval in zip(args, body.in_avals))
    fixed, carry = args[: num_whole - num_carried], args[num_whole - num_carried : num_whole]
    rows = {}
    for i in reversed(range(length)) if eqn.params["reverse"] else range(length):
        results = evaluate(graph, body, [*fixed, *carry, *(x[i, ...] for x in args[num_whole:])])
        carry, rows[i] = results[:num_carried], results[num_carried:]
    return [*carry, *(np.stack(column) for column in zip(*(rows[i] for i in range(length))))]
