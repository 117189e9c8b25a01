"""A user's function as a task for the runner."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr

from ensemble._analyses.equilibria import ChoiceFlags, with_choices_shown
from ensemble._analyses.mapping.stages import Staged
from ensemble._backends.choice import check_backend
from ensemble._backends.protocol import Backend, Signature
from ensemble._core.definition import Definition
from ensemble._core.equations import Equations
from ensemble._core.errors import InputError
from ensemble._core.functions import Scope, trace
from ensemble._core.loop import Members
from ensemble._core.named import Named
from ensemble._core.spaces import Space
from ensemble._core.status import Status
from ensemble._core.types import Array
from ensemble._runner import sweep as runner
from ensemble._runner.task import STATUS, Field, Task
from ensemble._tracing.digests import value_digest

_FILLS = {"f": np.nan, "i": -1, "u": 0, "b": False}


def sweep(
    fn: Callable,
    space: Space,
    *,
    backend: str = "auto",
    store: runner.Store = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Compute your own JAX function for every member of a space.

    Args:
        fn: A pure function of `p`, which holds the space's names as in `p.r`. It returns a number,
            an array or a dict of those. It may call `solve` and `solve_equilibrium`, and take
            their gradients.
        space: From `grid`, `points` or `sample`. Its names may be any that `fn` reads.
        backend, store, client, progress: As for `simulate`.

    Returns:
        A dataset with a variable for each key, or else `value`; and `status`. The axes of an array
        `x` are `x_dim_0` and so on. A member has failed if a result is NaN, or rests on a
        solve that failed. A function that calls `solve_equilibrium` adds `stable` and
        `multistable`, as `interior_equilibrium` has them.

    Example:
        >>> import ensemble as en
        >>> decay = en.Model(lambda t, u, p: -p.k * u.x, {"x": 1.0}, {"k": 1.0})
        >>> def gone(p):
        ...     return 1 - en.solve(decay, {"k": p.k}, p.wait)[0]
        >>> en.sweep(gone, en.grid(k=[1, 2], wait=[1])).value.values.round(4).ravel()
        array([0.6321, 0.8647])
    """
    if not callable(fn) or not isinstance(space, Space):
        raise InputError(
            "sweep takes a function of p and a space, as in sweep(lambda p: 2 * p.r, "
            f"en.grid(r=[1, 2])), but got {fn!r} and {space!r}. For a model, use simulate."
        )
    return runner.sweep(_Mapping(fn, space.names, backend), space, store, client, progress)


class _Mapping(Task):
    name = "sweep"

    def __init__(self, fn: Callable, names: tuple[str, ...], backend: str) -> None:
        def on_vector(values: Array) -> dict[str, Array]:
            returned = fn(Named("name of the space", names, [values[i] for i in range(len(names))]))
            named = returned if isinstance(returned, Mapping) else {"value": returned}
            order.extend(named)
            return {name: _checked(name, value) for name, value in named.items()}

        order: list[str] = []
        traced = trace(on_vector, [(len(names),)], "The function", (), "p")
        for name in {"", "status", *names}.intersection(order):
            raise InputError(
                f"The key {name!r} clashes with 'status' or a name of the space, or is empty. "
                "Give that result another."
            )
        if not order:
            raise InputError("The function returned an empty dict. Give it a result.")
        frozen, self._names = traced.frozen.without_rules(), list(traced.results)
        shown = with_choices_shown(frozen)
        self._staged, self.requested = Staged(shown), check_backend(backend)
        # To the runner it is a model without states, whose parameters are the space's names.
        equations = Equations(lambda *_: (), Scope((), names), False, {}, {}, {})
        label = getattr(fn, "__name__", "function")
        self.definition = Definition(equations, (0.0,) * len(names), frozenset(), label, "", None)
        self.settings, self.coords, self.fields = {"function": value_digest(frozen)}, {}, []
        for name in order:
            result = traced.results[name]
            axes = {f"{name}_dim_{i}": np.arange(size) for i, size in enumerate(result.shape)}
            self.coords |= axes
            self.fields.append(
                (name, Field(tuple(axes), result.dtype, fill=_FILLS[result.dtype.kind]))
            )
        self._own, self._flags = list(self.fields), ChoiceFlags.for_model(self.definition, order)
        if len(shown.outputs) > len(frozen.outputs):  # It calls `solve_equilibrium`.
            self.fields, self.cautions = [*self._own, *self._flags.fields], self._flags.cautions
        self.fields.append(STATUS)
        self.settings["results"] = ", ".join(self._names)
        self.block_size = max(64, min(self.block_size, 2**21 // self._staged.size))

    def signature(self, backend: Backend) -> Signature:
        return self._staged.signature(backend)

    def flagged(self, name: str, results: Mapping[str, np.ndarray]) -> np.ndarray:
        return self._flags.flagged(name, results)

    def footprint(self) -> int:
        return super().footprint() + 16 * self._staged.size

    def run(self, members: Members, backend: Backend) -> dict[str, np.ndarray]:
        outputs, causes = self._staged.run(members, backend)
        found = dict(zip(self._names, zip(outputs, causes)))
        results, status = {}, np.zeros(len(members), np.int8)
        for name, field in self._own:
            output, cause = found[name]
            values = results[name] = np.moveaxis(output, -1, 0).astype(field.dtype)
            values[cause > 0] = field.fill
            is_lost = (values != values).reshape(len(values), -1).any(axis=1)
            status[is_lost & (status == Status.SUCCESS)] = Status.NOT_FINITE
            is_first = (cause > 0) & np.isin(status, (Status.SUCCESS, Status.NOT_FINITE))
            status[is_first] = cause[is_first]
        if flags := outputs[len(found) :]:
            results[self._flags.stable] = np.all(flags[0::2], axis=0)
            results[self._flags.multistable] = np.any(flags[1::2], axis=0)
        return results | {"status": status}


def _checked(name: Any, value: Any) -> Array:
    if not isinstance(name, str) or value is None or isinstance(value, Mapping):
        raise InputError(
            f"The function must return a number, an array, or a flat dict of those by name, but "
            f"has a {type(value).__name__} under {name!r}."
        )
    array = jnp.asarray(value)
    if array.dtype.kind not in _FILLS or not array.size:
        raise InputError(
            f"The result {name!r} must hold real numbers, but has the type {array.dtype} and the "
            f"shape {array.shape}. Return the parts of a complex number apart."
        )
    return array.astype(jnp.float64) if array.dtype.kind == "f" else array
