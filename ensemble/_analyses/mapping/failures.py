"""Which results of a user's function a failed solve has reached.

A failure is NaN, as is a time after a stop, and arithmetic passes that on. A comparison does not:
it would turn the NaN into a plain "no". A branch that is not taken, or a NaN that the user tests
for, spoils nothing.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ensemble._analyses.equilibria import is_search
from ensemble._analyses.solve import Solver
from ensemble._core.status import Status
from ensemble._core.types import Array
from ensemble._tracing.frozen import Frozen, Operation, Step

#: The cause for a solve that succeeded, but is NaN at the times after an event stopped it.
_STOPPED = -1.0


def _first(*inputs: Array, count: int) -> list[Array]:
    return list(inputs[:count])


#: Stands for a solve that has been done: passes on its first `count` inputs, the results.
SOLVED = Operation("solved", _first)


class _Marked(NamedTuple):
    value: Any
    cause: Any = None  # The status of a solve that it depends on; None if there is no such solve.
    is_spoilt: Any = False  # Whether it depends on a NaN that no longer shows.


def with_statuses(frozen: Frozen, *args: Array) -> tuple[list[Array], list[Array]]:
    """The function's results, and for each the status of the failed solve that it rests on."""
    results = frozen.run([_Marked(x) for x in args], _apply, lambda x: _Marked(x.constant))
    return [jnp.asarray(x.value) for x in results], [_status(x) for x in results]


def _status(result: _Marked) -> Array:
    if result.cause is None:
        return jnp.zeros(())
    failure = jnp.where(result.is_spoilt | _has_nan([result.value]), result.cause, 0.0)
    # A series that ends in NaN at a stop still shows what it has, and so is kept.
    stop = jnp.where(result.is_spoilt, float(Status.NOT_FINITE), 0.0)
    return jnp.where(result.cause == _STOPPED, stop, failure)


def _apply(step: Step, inputs: list[_Marked]) -> list[_Marked]:
    results, marked = step(*(x.value for x in inputs)), [x for x in inputs if x.cause is not None]
    if step.name == "select_n" and marked:
        which, *cases = inputs
        marked = [which] * (which.cause is not None) + [
            _Marked(x.value, jnp.where(is_taken, x.cause, 0.0), is_taken & x.is_spoilt)
            for i, x in enumerate(cases)
            if x.cause is not None
            for is_taken in [jnp.any(which.value == i)]
        ]
    causes = [x.cause for x in marked]
    is_spoilt: Any = functools.reduce(operator.or_, [x.is_spoilt for x in marked], False)
    if step.name in (SOLVED.name, "ensemble_float64"):
        causes.append(_own_cause(step, results))
    elif marked and _hides_nan(step):
        is_spoilt |= _has_nan([x.value for x in marked])
    if not causes:
        return [_Marked(x) for x in results]
    cause = functools.reduce(lambda a, b: jnp.where((a > 0) | (b == 0), a, b), causes)
    return [_Marked(x, cause, is_spoilt) for x in results]


def _own_cause(step: Step, results: list[Array]) -> Array:
    fn = step.params.get("fn")
    if step.name == SOLVED.name or isinstance(fn, Solver):
        return jnp.where((results[0] == 0) & _has_nan(results[1:]), _STOPPED, results[0])
    cause = Status.NONE_FOUND if is_search(fn) else Status.NOT_FINITE
    return jnp.where(_has_nan(results), float(cause), 0.0)


def _hides_nan(step: Step) -> bool:
    if step.name in ("eq", "ne"):  # Unless it is `isnan` or `isinf`.
        is_bound = any(x.constant is not None and np.isinf(x.constant).all() for x in step.inputs)
        return not (is_bound or len(set(step.inputs)) == 1)
    if step.name == "is_finite":
        return False
    return step.name in ("sort", "while", "scan") or not all(x.is_float for x in step.outputs)


def _has_nan(values: Sequence[Any]) -> Array:
    return functools.reduce(jnp.logical_or, [jnp.any(x != x) for x in values])
