"""Where a model's equations change abruptly: comparisons, `floor`, `%`, `max` and the like."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from ensemble._core.types import Array

TIME, STATE = "t", "state"

_JUMPS = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem"}
_KINKS = {"max", "min", "abs", "clamp"}

#: What a value depends on: TIME, STATE, and the positions of parameters.
Sources = frozenset[str | int]


def _traced(
    jaxpr: Any, sources: Sequence[Sources], p: Any = None
) -> Iterator[tuple[Any, list[Sources]]]:
    """Each equation, with the sources of each of its arguments. `p` is the parameters' variable."""
    known = {id(var): source for var, source in zip(jaxpr.invars, sources)}
    for eqn in jaxpr.eqns:
        given = [known.get(id(var), frozenset()) for var in eqn.invars]
        if eqn.primitive.name == "slice" and eqn.invars[0] is p:
            given = [
                frozenset(range(eqn.params["start_indices"][0], eqn.params["limit_indices"][0]))
            ]
        known.update((id(var), frozenset().union(*given)) for var in eqn.outvars)
        yield eqn, given


def _found(jaxpr: Any, sources: Sequence[Sources], p: Any = None) -> Iterator[tuple[str, Sources]]:
    for eqn, given in _traced(jaxpr, sources, p):
        if eqn.primitive.name == "jit":
            yield from _found(eqn.params["jaxpr"].jaxpr, given)
        elif eqn.primitive.name in _JUMPS | _KINKS:
            yield eqn.primitive.name, frozenset().union(*given)


def _is_timed(source: Sources) -> bool:
    return TIME in source and STATE not in source


class Switches:
    """The switches in a traced function of (t, y, p)."""

    def __init__(self, closed: Any) -> None:
        self._closed, p = closed, closed.jaxpr.invars[2]
        self._sources: list[Sources] = [
            frozenset({TIME}),
            frozenset({STATE}),
            frozenset(range(p.aval.size)),
        ]
        found = list(_found(closed.jaxpr, self._sources, p))
        #: Whether the derivatives may have no slope at some state.
        self.by_state = any(STATE in source for _, source in found)
        #: Whether some switch follows the clock, whatever the states do.
        self.by_time = any(_is_timed(source) for _, source in found)
        #: All that decides when the derivatives jump.
        jumps = (source for name, source in found if name in _JUMPS and source & {TIME, STATE})
        self.movers: Sources = frozenset().union(*jumps)

    def phase(self, t: Array, p: Array) -> Array:
        """A vector that changes whenever a timed switch flips, or turns towards flipping."""
        y = jnp.zeros(self._closed.in_avals[1].shape)
        readings = functools.partial(_readings, self._closed, self._sources)
        (levels, counts), (slopes, _) = jax.jvp(
            lambda t: readings([t, y, p]), (t,), (jnp.ones_like(t),)
        )
        parts = [*(x > 0 for x in (*levels, *slopes)), *counts]
        return jnp.concatenate([part.astype(jnp.float64).ravel() for part in parts])


def _readings(closed: Any, sources: Sequence[Sources], args: Sequence) -> tuple[list, list]:
    """Levels whose signs, and whole numbers whose values, give the timed switches' positions."""
    chosen = [
        (eqn, given)
        for eqn, given in _traced(closed.jaxpr, sources)
        if any(map(_is_timed, given)) and eqn.primitive.name in _JUMPS | _KINKS | {"jit"}
    ]
    wanted = [var for eqn, _ in chosen for var in eqn.invars]
    unnamed = closed.jaxpr.debug_info.with_unknown_names()
    probe = core.ClosedJaxpr(
        closed.jaxpr.replace(outvars=wanted, debug_info=unnamed), closed.consts
    )
    values, levels, counts = iter(core.jaxpr_as_fun(probe)(*args)), [], []
    for eqn, given in chosen:
        name, operands = eqn.primitive.name, [next(values) for _ in eqn.invars]
        if name == "jit":
            inner_levels, inner_counts = _readings(eqn.params["jaxpr"], given, operands)
            levels += inner_levels
            counts += inner_counts
        elif STATE not in frozenset().union(*given):
            x = [jnp.asarray(operand, jnp.float64) for operand in operands]
            if name in ("floor", "ceil", "round"):
                counts.append(eqn.primitive.bind(x[0], **eqn.params))
            elif name == "rem":
                counts.append(jnp.floor(x[0] / x[1]))
            else:
                levels += [a - b for a, b in zip(x, x[1:])] or x
    return levels, counts
