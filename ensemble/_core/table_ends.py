"""Tables that a run reads beyond their ends, where JAX repeats the nearest value."""

import functools
import warnings
from collections.abc import Iterator

import jax
import numpy as np

from ensemble._core.errors import EnsembleWarning
from ensemble._core.types import Floats
from ensemble._tracing.frozen import Frozen, Step, Value
from ensemble._tracing.host import on_host

_HELD_AT_END = (
    "A table is read beyond its end, by jnp.interp or an index that follows t, and JAX repeats its "
    "nearest value there. Give it more data, or repeat it with forcing(times, values, period=...). "
    "If that value is meant, pass left= or right= to jnp.interp, or clip the time or index."
)
#: A run's ends are moved inwards by this share of it, as a table may end where the run does.
_INSET = 1e-9
_REARRANGING = {"squeeze", "reshape", "broadcast_in_dim", "convert_element_type"}


def warn_of_held_ends(function: Frozen, times: Floats) -> None:
    """Warn if the first or last time is beyond a table, in a way that no member changes."""
    has_tables = any(step.name in ("gather", "dynamic_slice") for step in function.steps)
    if has_tables and _is_read_beyond(function, float(times[0]), float(times[-1])):
        warnings.warn(_HELD_AT_END, EnsembleWarning, stacklevel=5)


@functools.lru_cache(maxsize=128)
def _is_read_beyond(function: Frozen, start: float, end: float) -> bool:
    function, inset = function.without_rules(), _INSET * ((end - start) or abs(end))
    reads, ends = _Reads(function), np.array([min(start + inset, end - inset), end - inset])
    limits = {step.outputs[0]: x for step in function.steps for x in reads.limits(step)}
    if not limits:
        return False
    choices = [x.inputs[0] for x in function.steps if x.name == "select_n"]
    watched = [*(x for x, _ in limits.values()), *(x for x in choices if x in reads.timed)]
    with on_host(), jax.ensure_compile_time_eval():
        values = jax.jit(jax.vmap(Frozen(function.inputs[:1], function.steps, watched).__call__))(
            ends
        )
    for at_end in zip(*map(np.asarray, values)):
        known = dict(zip(watched, at_end))
        used = _used(function, known)
        if any(read in used and (known[x] > most).any() for read, (x, most) in limits.items()):
            return True
    return False


def _used(function: Frozen, known: dict[Value, np.ndarray]) -> set[Value]:
    """The values that matter, where each `where` with a known condition takes just one side."""
    used = set(function.outputs)
    for step in reversed(function.steps):
        if used.isdisjoint(step.outputs):
            continue
        if step.name == "select_n" and step.inputs[0] in known:
            used.update(step.inputs[1 + int(i)] for i in np.unique(known[step.inputs[0]]))
        else:
            used.update(step.inputs)
    return used


class _Reads:
    """How a function reads its tables."""

    def __init__(self, function: Frozen) -> None:
        self._makers = {x: step for step in function.steps for x in step.outputs}
        t, *others = function.inputs
        #: The values that depend on t alone.
        self.timed = function.following([t]) - function.following(others)
        self._searched = function.following(
            step.outputs[0] for step in function.steps if step.name == "search"
        )

    def limits(self, step: Step) -> Iterator[tuple[Value, int]]:
        """Values that depend on t alone, each with the most that it is within the step's table."""
        if step.name == "select_n" and step.inputs[0] in self.timed:
            # `interp` compares t with the end of one array, and then takes the end of another.
            test = self._makers[step.inputs[0]]
            is_interp = test.name in ("gt", "lt") and step.inputs[1] in self._searched
            if is_interp and self._is_entry(test.inputs[1]) and self._is_entry(step.inputs[2]):
                yield step.inputs[0], 0
        elif step.name == "dynamic_slice":
            sizes = zip(step.inputs[1:], step.inputs[0].shape, step.params["slice_sizes"])
            yield from ((index, n - size) for index, n, size in sizes if self._is_index(index))
        elif step.name == "gather" and self._is_index(step.inputs[1]):
            axes = step.params["dimension_numbers"].start_index_map
            if len(axes) == 1 and step.params["mode"] != jax.lax.GatherScatterMode.CLIP:
                yield step.inputs[1], step.inputs[0].shape[axes[0]] - 1

    def _is_index(self, value: Value) -> bool:
        return value in self.timed and value not in self._searched

    def _is_entry(self, value: Value) -> bool:
        step = self._makers.get(value)
        if step and step.name in _REARRANGING:
            return self._is_entry(step.inputs[0])
        return step is not None and step.name in ("slice", "dynamic_slice")
