"""A model's traced program as a graph of scalars in which `exp`, `max` and the like stay whole.

The lane compiler's graph and its rules for arrays do most of the work. Only its translation of
functions into arithmetic is held back.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from ensemble._core.model import Model
from ensemble._lanes import scalar_rules, translate
from ensemble._lanes.array_rules import constants, each
from ensemble._lanes.graph import PER_MEMBER, Graph, Node

#: What XPPAUT divides by in place of 0.
XPPAUT_ZERO = 2.23e-15
_FUNCTIONS = "exp log log2 sin cos tanh sign ceil pow lgamma digamma erf_inv"


def _function(name: str) -> Callable[..., Node]:
    return lambda x, *others: x.apply("libm", *others, value=name, kind=x.kind)


_RULES = {name: _function(name) for name in _FUNCTIONS.split()}
_RULES["square"] = lambda x: _RULES["pow"](x, 2)
_RULES["logistic"] = lambda x: 1.0 / (1.0 + _RULES["exp"](-x))


class _Readable(Graph):
    """Recognises the idioms that stand for one function."""

    def op(self, op: str, *operands: Any, kind: str | None = None, value: Any = None) -> Node:
        node = super().op(op, *operands, kind=kind, value=value)
        if node.op == "ne" and node.args[0].kind == "b" and node.args[1].is_constant(False):
            return node.args[0]
        if node.op != "select":
            return node
        test, a, b = node.args
        if test.op == "ne" and test.args == (a, a) and b.value in ("max", "min") and a in b.args:
            return b  # The extreme of NaN and anything is NaN.
        if test.op == "lt" and test.args in ((b, a), (a, b)):
            return _function("max" if test.args[0] is b else "min")(a, b)
        if (
            test.op == "lt"
            and test.args[1].is_constant(0)
            and a.is_constant(0)
            and b.is_constant(1)
        ):
            return _function("heav")(test.args[0])
        is_guard = test.op == "eq" and test.args[0] is b and test.args[1].is_constant(0)
        return b.apply("nonzero") if is_guard and a.is_constant(XPPAUT_ZERO) else node


def trace(model: Model) -> tuple[dict[Node, str], list[Node], list[Node]]:
    """The name of each variable, the derivatives and the outputs. May raise `UnsupportedError`."""
    graph, equations = _Readable(zero_absorbs=True), model._equations
    time = "time" if "t" in (*equations.states, *equations.params, *equations.outputs) else "t"
    inputs = [
        translate.Symbolic.unknown(graph, x, PER_MEMBER).nodes for x in equations.jaxpr.in_avals
    ]
    variables = [node for array in inputs for node in array.flat]
    with jax.enable_x64():
        rates, outputs = (
            list(_walk(graph, program, inputs)[0].flat)
            for program in (equations.jaxpr, equations.outputs_jaxpr)
        )
    return dict(zip(variables, (time, *equations.states, *equations.params))), rates, outputs


def _walk(graph: Graph, program: Any, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
    body = getattr(program, "jaxpr", program)
    fixed = [constants(graph, array) for array in getattr(program, "consts", ())]
    arrays = dict(zip((*body.constvars, *body.invars), (*fixed, *arguments)))

    def values(variables: Sequence[Any]) -> list[np.ndarray]:
        return [
            constants(graph, np.array(x.val, x.aval.dtype)) if hasattr(x, "val") else arrays[x]
            for x in variables
        ]

    for step in body.eqns:
        results = _apply(graph, step, values(step.invars))
        results = results if step.primitive.multiple_results else [results]
        arrays.update(zip(step.outvars, (np.asarray(x, dtype=object) for x in results)))
    return values(body.outvars)


def _apply(graph: Graph, step: core.JaxprEqn, arguments: list[np.ndarray]) -> Any:
    name, settings = step.primitive.name, step.params
    if name in _RULES:
        return each(_RULES[name], *arguments)
    if name == "integer_pow":
        return each(functools.partial(_whole_power, exponent=settings["y"]), *arguments)
    if name in translate._CALLS:
        return _walk(graph, settings.get("jaxpr", settings.get("call_jaxpr")), arguments)
    if name == "cond" and arguments[0].item().op != "constant":
        branches = [_walk(graph, branch, arguments[1:]) for branch in settings["branches"]]
        return [each(_choose, arguments[0], *cases) for cases in zip(*branches)]
    return translate._apply(graph, step, arguments)


def _whole_power(x: Node, exponent: int) -> Node:
    return x if exponent == 1 else _RULES["pow"](x, exponent)


def _choose(which: Node, *cases: Node) -> Node:
    is_flag = which.op == "select" and which.args[1].is_constant(1) and which.args[2].is_constant(0)
    return scalar_rules.RULES["select_n"](which.args[0] if is_flag else which, *cases)
