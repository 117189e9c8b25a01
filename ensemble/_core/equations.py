"""A user's right-hand side, traced once into functions of plain vectors."""

import functools
import hashlib
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from ensemble._core import steep
from ensemble._core.errors import InputError
from ensemble._core.named import Named
from ensemble._core.switches import STATE, Switches
from ensemble._core.types import Array


class Equations:
    """The structure of a model without its values; the key of every compilation cache.

    Tracing at construction freezes the equations: a global variable that changes later does
    not change them. Two instances are equal if they traced to the same program. Call the
    methods under `jax.enable_x64()`, with `y` of shape (states,) and `p` of shape (params,).
    """

    def __init__(
        self,
        rhs: Callable,
        states: tuple[str, ...],
        params: tuple[str, ...],
        nonnegative: bool,
        outputs: Mapping[str, Callable],
    ) -> None:
        self._arguments = rhs, states, params, nonnegative, dict(outputs)
        self.states, self.params, self.nonnegative = states, params, nonnegative
        self.outputs = tuple(outputs)
        self.jaxpr = self._trace(lambda *args: _derivatives(rhs(*args), states), "rhs")
        self.outputs_jaxpr = self._trace(lambda *args: _outputs(outputs, args), "An output")
        self._rhs = jax.jit(core.jaxpr_as_fun(self.jaxpr))
        self._observe = jax.jit(core.jaxpr_as_fun(self.outputs_jaxpr))
        self.switches = Switches(self.jaxpr)
        self.digest = _digest((states, params, nonnegative, self.outputs), self)

    def __call__(self, t: Any, y: Array, p: Array) -> Array:
        """The derivatives y', of shape (states,)."""
        return self._rhs(jnp.asarray(t, jnp.float64), y, p)[0]

    def observe(self, t: Any, y: Array, p: Array) -> Array:
        """The model's derived outputs, of shape (outputs,)."""
        return self._observe(jnp.asarray(t, jnp.float64), y, p)[0]

    def split(self, values: Any) -> tuple[Any, Any]:
        """(p, y0) from a member's values, which hold the parameters and then the start."""
        return values[: len(self.params)], values[len(self.params) :]

    def tangent(self, t: Any, y: Array, p: Array, dy: Any, dp: Any = None) -> Array:
        """The derivative of y' along (dy, dp). A term like x**0.5 adds nothing if x stays 0."""
        t, y = jnp.asarray(t, jnp.float64), self._from_above(y)
        if dp is None:
            return jax.jvp(lambda y: self._guarded(t, y, p)[0], (y,), (dy,))[1]
        return jax.jvp(lambda y, p: self._guarded(t, y, p)[0], (y, p), (dy, dp))[1]

    def jacobian(self, y: Array, p: Array) -> Array:
        """The exact Jacobian of an autonomous model, of shape (states, states)."""
        matrix = jax.jacfwd(lambda y: self._guarded(jnp.zeros(()), y, p)[0])(self._from_above(y))
        if self.nonnegative and self.switches.by_state:
            matrix -= jax.lax.stop_gradient(jnp.where(jnp.abs(matrix) < 1e-150, matrix, 0.0))
        return matrix

    def _from_above(self, y: Array) -> Array:
        """An absent population can only grow, so max(x, 0) has slope 1 there, not JAX's 1/2."""
        if self.nonnegative and self.switches.by_state:
            return y + jnp.where(y == 0, 1e-200, 0.0)
        return y

    def doubt_about_derivatives(self, wrt: Iterable[int]) -> str:
        """Why a trajectory's derivatives for these entries of a member may be wrong; or ""."""
        if self.switches.movers.isdisjoint({STATE, *wrt}):
            return ""
        return (
            "The equations have a switch (a comparison, sign, floor or %) that depends on a state "
            "or on a varied parameter. Derivatives leave out how the moment of switching moves, "
            "so they are wrong after any switch at which the equations jump. Smooth it, for "
            "example with jax.nn.sigmoid; a switch without a jump is best written with jnp.maximum."
        )

    @functools.cached_property
    def _guarded(self) -> Callable:
        return jax.jit(core.jaxpr_as_fun(steep.guard(self.jaxpr)))

    @functools.cached_property
    def is_autonomous(self) -> bool:
        """Whether the derivatives are free of t."""
        jaxpr = self.jaxpr.jaxpr
        timed = {id(jaxpr.invars[0])}
        for eqn in jaxpr.eqns:
            if any(id(var) in timed for var in eqn.invars):
                timed.update(map(id, eqn.outvars))
        return id(jaxpr.outvars[0]) not in timed

    def require_autonomous(self, analysis: str) -> None:
        """Refuse a model that depends on t."""
        if not self.is_autonomous:
            raise InputError(
                f"{analysis} needs a model that does not depend on t, but this rhs uses t. "
                "Replace the time-dependent term by a parameter, or use simulate."
            )

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Equations) and self.digest == other.digest

    def __reduce__(self) -> tuple:
        return _retrace, (self._arguments, self.digest)

    def _trace(self, fn: Callable, what: str) -> core.ClosedJaxpr:
        def on_vectors(t: Array, y: Array, p: Array) -> Array:
            u = Named("state", self.states, [y[i] for i in range(len(self.states))])
            named = Named("parameter", self.params, [p[i] for i in range(len(self.params))])
            return fn(t, u, named)

        shapes = (), (len(self.states),), (len(self.params),)
        try:
            with jax.enable_x64():
                specs = [jax.ShapeDtypeStruct(shape, jnp.float64) for shape in shapes]
                return jax.make_jaxpr(on_vectors)(*specs)
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{what} {explain(error, self.states)}") from error


def _retrace(arguments: tuple, digest: str) -> Equations:
    equations = Equations(*arguments)
    if equations.digest != digest:
        raise InputError(
            "The model's equations changed on the way to another process. Either rhs reads a "
            "variable that changed after Model() was called (build the model again), or the "
            "processes have different versions of JAX."
        )
    return equations


def explain(error: Exception, states: tuple[str, ...], arguments: str = "t, u, p") -> str:
    """What went wrong in tracing a user's function, and the fix."""
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return (
            "uses a Python `if`, `and`, `or`, `min` or `max` on a state, a parameter or t. Use "
            "jnp.where(condition, a, b), jnp.minimum or jnp.maximum (import jax.numpy as jnp)."
        )
    conversions = jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError
    causes = error, error.__cause__
    if any(isinstance(cause, conversions) for cause in causes) or "ufuncs" in str(error):
        return (
            "passes a state, a parameter or t to `math`, `numpy` or float(). Use jax.numpy "
            "instead: jnp.exp(x), not math.exp(x) or np.exp(x) (import jax.numpy as jnp)."
        )
    return (
        f"raised {type(error).__name__}: {error}. It must be a jax.numpy function of "
        f"({arguments}), where u holds {', '.join(states)}."
    )


def _derivatives(returned: Any, states: tuple[str, ...]) -> Array:
    if isinstance(returned, Mapping) and set(returned) == set(states):
        returned = [returned[name] for name in states]
    if returned is None or isinstance(returned, Mapping):
        raise InputError(f"rhs must return a derivative for each of {states}, but got {returned}.")
    parts = returned if isinstance(returned, list | tuple | Named) else [returned]
    vector = _real_vector(parts, "rhs")
    if vector.size != len(states):
        raise InputError(
            f"rhs returned {vector.size} derivative(s), but the model has {len(states)} "
            f"state(s): {', '.join(states)}. Return one for each, in that order."
        )
    return vector


def _outputs(outputs: Mapping[str, Callable], args: tuple) -> Array:
    parts = [_real_vector([fn(*args)], f"Output {name!r}") for name, fn in outputs.items()]
    for name, part in zip(outputs, parts):
        if part.size != 1:
            raise InputError(f"Output {name!r} must be one number, but gave {part.size}.")
    return _real_vector(parts, "An output")


def _real_vector(parts: Any, what: str) -> Array:
    arrays = [jnp.asarray(part) for part in parts]
    if any(jnp.iscomplexobj(array) for array in arrays):
        raise InputError(f"{what} returned a complex number. Use two real states instead.")
    vectors = [array.astype(jnp.float64).reshape(-1) for array in arrays]
    return jnp.concatenate(vectors) if vectors else jnp.zeros(0)


def _nested(eqn: core.JaxprEqn) -> Iterator[Any]:
    for value in eqn.params.values():
        for item in value if isinstance(value, tuple | list) else (value,):
            if isinstance(item, core.ClosedJaxpr | core.Jaxpr):
                yield item


def _walk(jaxpr: Any) -> Iterator[core.JaxprEqn]:
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in _nested(eqn):
            yield from _walk(inner)


def _digest(labels: tuple, equations: Equations) -> str:
    digest = hashlib.sha256(repr(labels).encode())
    for closed in equations.jaxpr, equations.outputs_jaxpr:
        digest.update(re.sub(r" at 0x[0-9a-f]+", "", str(closed)).encode())
        # The printed program leaves out the contents of arrays.
        arrays = list(closed.consts)
        for eqn in _walk(closed.jaxpr):
            arrays += [var.val for var in eqn.invars if isinstance(var, core.Literal)]
            arrays += [const for inner in _nested(eqn) for const in getattr(inner, "consts", ())]
            if "callback" in eqn.params:  # Python code, of which only the identity is known.
                digest.update(str(id(eqn.params["callback"])).encode())
        for array in arrays:
            digest.update(np.asarray(array).tobytes())
    return digest.hexdigest()
