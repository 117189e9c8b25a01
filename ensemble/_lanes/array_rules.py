"""JAX's array primitives, on NumPy arrays of nodes. They cost nothing when the kernel runs."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np

from ensemble._lanes.graph import Graph, Node, UnsupportedError
from ensemble._lanes.scalar_rules import convert, maximum, minimum

#: An equation of a jaxpr. JAX's own type for it does not admit that values have shapes.
Equation: TypeAlias = Any

_REDUCERS: dict[str, tuple[Callable, float]] = {
    "sum": (operator.add, 0),
    "prod": (operator.mul, 1),
    "max": (maximum, -np.inf),
    "min": (minimum, np.inf),
    "and": (operator.and_, True),
    "or": (operator.or_, False),
}


def kind_of(aval: Any) -> str:
    """The kind of node that holds elements of this JAX type."""
    kind = getattr(aval.dtype, "kind", "?")
    if kind not in "fib":
        raise UnsupportedError(f"values of type {aval.dtype}")
    return kind


def each(fn: Callable[..., Any], *arrays: Any) -> np.ndarray:
    """`fn` on every element, with broadcasting."""
    with np.errstate(all="ignore"):
        return np.asarray(np.frompyfunc(fn, len(arrays), 1)(*arrays), dtype=object)


def constants(graph: Graph, values: Any) -> np.ndarray:
    """An array of numbers as an array of nodes."""
    values = np.asarray(values)
    return each(functools.partial(graph.constant, kind=kind_of(values)), values)


def _known(eqn: Equation, nodes: np.ndarray) -> np.ndarray:
    if any(node.op != "constant" for node in nodes.flat):
        raise UnsupportedError(f"the operation {eqn.primitive.name!r} with a computed index")
    return np.array([node.value for node in nodes.flat], np.int64).reshape(nodes.shape)


def _broadcast(graph: Graph, eqn: Equation, x: np.ndarray) -> np.ndarray:
    shape = [1] * len(eqn.params["shape"])
    for axis, length in zip(eqn.params["broadcast_dimensions"], x.shape):
        shape[axis] = length
    return np.broadcast_to(x.reshape(shape), eqn.params["shape"])


def _reshape(graph: Graph, eqn: Equation, x: np.ndarray) -> np.ndarray:
    order = eqn.params["dimensions"] if eqn.primitive.name == "reshape" else None
    return (x if order is None else x.transpose(order)).reshape(eqn.outvars[0].aval.shape)


def _slice(graph: Graph, eqn: Equation, x: np.ndarray) -> np.ndarray:
    strides = eqn.params["strides"] or [1] * x.ndim
    return x[tuple(map(slice, eqn.params["start_indices"], eqn.params["limit_indices"], strides))]


def _window(eqn: Equation, shape: tuple, sizes: tuple, starts: tuple) -> tuple:
    firsts = [np.clip(_known(eqn, s), 0, n - size) for s, n, size in zip(starts, shape, sizes)]
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes))


def _dynamic_slice(graph: Graph, eqn: Equation, x: np.ndarray, *starts: Any) -> np.ndarray:
    return x[_window(eqn, x.shape, eqn.params["slice_sizes"], starts)]


def _update_slice(graph: Graph, eqn: Equation, x: Any, update: Any, *starts: Any) -> Any:
    x = x.copy()
    x[_window(eqn, x.shape, update.shape, starts)] = update
    return x


def _pad(graph: Graph, eqn: Equation, x: np.ndarray, fill: np.ndarray) -> np.ndarray:
    for axis, (low, _, gap) in enumerate(eqn.params["padding_config"]):
        length = x.shape[axis]
        source, offset = np.divmod(np.arange(eqn.outvars[0].aval.shape[axis]) - low, gap + 1)
        is_inside = (offset == 0) & (source >= 0) & (source < length)
        border = np.broadcast_to(fill, (*x.shape[:axis], 1, *x.shape[axis + 1 :]))
        x = np.concatenate([x, border], axis).take(np.where(is_inside, source, length), axis)
    return x


def _gather(graph: Graph, eqn: Equation, x: np.ndarray, indices: np.ndarray) -> np.ndarray:
    # JAX itself says where each element goes, by gathering the elements' positions.
    positions = np.arange(x.size).reshape(x.shape)
    params = {**eqn.params, "fill_value": -1}
    with jax.ensure_compile_time_eval():
        chosen = np.asarray(eqn.primitive.bind(positions, _known(eqn, indices), **params))
    if (chosen < 0).any():
        raise UnsupportedError("the operation 'gather' with an index out of bounds")
    return x.ravel()[chosen]


def _scatter(combine: Callable[[Node, Node], Node]) -> Callable:
    def rule(graph: Graph, eqn: Equation, x: Any, indices: Any, updates: Any) -> np.ndarray:
        def add(values: Any) -> jax.Array:
            numbers, mode = eqn.params["dimension_numbers"], eqn.params["mode"]
            where = _known(eqn, indices)
            return jax.lax.scatter_add(np.zeros(x.shape), where, values, numbers, mode=mode)

        # The transpose of a scatter reads back each update's target; 0 means it was dropped.
        with jax.ensure_compile_time_eval():
            transposed = jax.vjp(add, np.zeros(updates.shape))[1]
            (targets,) = transposed(np.arange(1.0, x.size + 1).reshape(x.shape))
        flat = x.flatten()
        for target, update in zip(np.asarray(targets, int).flat, updates.flat):
            if target:
                flat[target - 1] = combine(flat[target - 1], update)
        return flat.reshape(x.shape)

    return rule


def _fold(graph: Graph, eqn: Equation, name: str, x: np.ndarray, keep: int) -> np.ndarray:
    """Reduce all but the first `keep` axes."""
    combine, identity = _REDUCERS[name]
    result = np.empty(x.shape[:keep], dtype=object)
    for index in np.ndindex(result.shape):
        items = list(x[(*index, ...)].flat)
        items = items or [graph.constant(identity, kind_of(eqn.outvars[0].aval))]
        result[index] = functools.reduce(combine, items)
    return result


def _reduce(graph: Graph, eqn: Equation, x: np.ndarray) -> np.ndarray:
    axes = list(eqn.params["axes"])
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    name = eqn.primitive.name.removeprefix("reduce_")
    return _fold(graph, eqn, name, x.transpose(kept + axes), len(kept))


def _cumulative(graph: Graph, eqn: Equation, x: np.ndarray) -> np.ndarray:
    combine = _REDUCERS[eqn.primitive.name.removeprefix("cum")][0]
    axis = eqn.params["axis"]
    flips = (axis,) if eqn.params["reverse"] else ()
    return np.flip(np.frompyfunc(combine, 2, 1).accumulate(np.flip(x, flips), axis), flips)


def _dot(graph: Graph, eqn: Equation, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    (a_summed, b_summed), (a_batch, b_batch) = eqn.params["dimension_numbers"]
    to_kind = functools.partial(convert, kind=kind_of(eqn.outvars[0].aval))

    def arranged(x: np.ndarray, batch: Any, summed: Any) -> tuple[np.ndarray, int]:
        free = [axis for axis in range(x.ndim) if axis not in (*batch, *summed)]
        return each(to_kind, x).transpose([*batch, *free, *summed]), len(free)

    (a, a_free), (b, b_free) = arranged(a, a_batch, a_summed), arranged(b, b_batch, b_summed)
    middle = len(a_batch) + a_free
    a = np.expand_dims(a, tuple(range(middle, middle + b_free)))
    b = np.expand_dims(b, tuple(range(len(a_batch), middle)))
    return _fold(graph, eqn, "sum", each(operator.mul, a, b), middle + b_free)


def _iota(graph: Graph, eqn: Equation) -> np.ndarray:
    counts = np.indices(eqn.params["shape"])[eqn.params["dimension"]]
    return constants(graph, counts.astype(eqn.params["dtype"]))


RULES: dict[str, Callable[..., Any]] = {
    **{f"reduce_{name}": _reduce for name in _REDUCERS},
    **{f"cum{name}": _cumulative for name in ("sum", "prod", "max", "min")},
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _reshape,
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _update_slice,
    "pad": _pad,
    "gather": _gather,
    "scatter": _scatter(lambda old, new: new),
    "scatter-add": _scatter(operator.add),
    "scatter-sub": _scatter(operator.sub),
    "scatter-mul": _scatter(operator.mul),
    "dot_general": _dot,
    "iota": _iota,
    "transpose": lambda graph, eqn, x: x.transpose(eqn.params["permutation"]),
    "rev": lambda graph, eqn, x: np.flip(x, eqn.params["dimensions"]),
    "tile": lambda graph, eqn, x: np.tile(x, eqn.params["reps"]),
    "concatenate": lambda graph, eqn, *xs: np.concatenate(xs, eqn.params["dimension"]),
    "stack": lambda graph, eqn, *xs: np.stack(xs, eqn.params["axis"]),
    "unstack": lambda graph, eqn, x: list(np.moveaxis(x, eqn.params["axis"], 0)),
    "split": lambda graph, eqn, x: np.split(
        x, np.cumsum(eqn.params["sizes"])[:-1], eqn.params["axis"]
    ),
}
