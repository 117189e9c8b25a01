"""The interior equilibrium as a differentiable function of the parameters."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ensemble._analyses.equilibria.flags import NONE_STABLE, SEVERAL_STABLE
from ensemble._core.equations import Equations
from ensemble._core.errors import EnsembleWarning
from ensemble._core.model import Model, definition_of
from ensemble._core.status import ADVICE, Status
from ensemble._core.traced import is_traced, member_values
from ensemble._core.types import Array
from ensemble._methods.float64 import in_float64
from ensemble._methods.roots.choice import trace_interior
from ensemble._methods.roots.conservation import totals_if
from ensemble._methods.roots.counters import without_counters
from ensemble._methods.roots.found import typical_sizes
from ensemble._methods.roots.interior import state_derivatives
from ensemble._methods.roots.totals import Totals
from ensemble._methods.roots.within import constrained
from ensemble._tracing.frozen import Frozen, Value


def solve_equilibrium(
    model: Model, values: Mapping[str, Any] | None = None, *, conserve: bool = False
) -> Array:
    """The interior equilibrium of one member, for use inside `jit`, `vmap` and `grad`.

    It is chosen as `interior_equilibrium` chooses it, with the same warnings; but `jit` and `vmap`
    allow none. Derivatives come from the implicit function theorem, dx/dp = -J^-1 df/dp, and not
    from the iterations.

    Args:
        model: A model that does not depend on t.
        values: Parameters and start values (`<state>_0`) by name. They may be traced.
        conserve: As for `equilibria`. The result then depends on the start values too.

    Returns:
        A float64 array of shape (state,); NaN if no interior equilibrium is found, and for a
        state that only counts.

    Example:
        >>> import jax, ensemble as en
        >>> model = en.load_model("reserve")  # x = beta0/beta2 at the equilibrium
        >>> float(jax.grad(lambda b: en.solve_equilibrium(model, {"beta2": b})[0])(1.0))
        -3.0
    """
    given = dict(zip(definition_of(model).names, member_values(model, values)))
    definition = definition_of(without_counters(model, "solve_equilibrium", values or ()))
    definition.equations.require_autonomous("solve_equilibrium")
    member = tuple(given[name] for name in definition.names)
    with jax.enable_x64():
        if totals := totals_if(conserve, definition, values or ()):
            member = (*member, *jnp.asarray(definition.start))
        problem = _Problem(definition.equations, totals, typical_sizes(definition.start))
        x = _equilibrium(problem, member)
        if not definition.counters:
            return x
        found = dict(zip(definition.equations.states, x))
        return jnp.stack([found.get(state, jnp.float64(jnp.nan)) for state in model.states])


@dataclasses.dataclass(frozen=True)
class _Problem:
    """(*member) -> [x]; and if asked, whether x is stable, and whether it was one of several."""

    model: Equations
    totals: Totals | None
    typical: tuple[float, ...]
    with_flags: bool = False

    @property
    def equations(self) -> Equations:
        """Those whose root is sought."""
        return constrained(self.totals) if self.totals else self.model

    def __call__(self, *member: Array) -> list[Array]:
        results = _find(dataclasses.replace(self, with_flags=False), *member)
        return results if self.with_flags else results[:1]

    def __repr__(self) -> str:
        """The stores of `sweep` know the search by this text, so it cannot change."""
        function = "<PjitFunction of <function _find>>"
        return f"functools.partial({function}, {self.equations}, {self.typical})"


@functools.partial(jax.jit, static_argnums=0)
def _find(problem: _Problem, *member: Array) -> list[Array]:
    chosen = trace_interior(problem.equations, problem.totals, problem.typical, jnp.stack(member))
    return [chosen.root.x, (chosen.root.rank == 0) * 1.0, chosen.is_multistable * 1.0]


@functools.partial(jax.jit, static_argnums=0)
def _slopes(equations: Equations, x: Array, *params: Array) -> list[Array]:
    return list(state_derivatives(equations, x, jnp.stack(params)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _equilibrium(problem: _Problem, member: tuple) -> Array:
    if is_traced(member):
        return in_float64(problem, *member)[0]
    x, *flags = in_float64(dataclasses.replace(problem, with_flags=True), *member)
    if not is_traced(x) and (not flags[0] or flags[1]):
        text = "These values " + (SEVERAL_STABLE if flags[0] else NONE_STABLE)
        text = ADVICE[Status.NONE_FOUND] + "." if jnp.isnan(x[0]) else text
        warnings.warn("solve_equilibrium: " + text, EnsembleWarning, stacklevel=2)
    return x


@_equilibrium.defjvp
def _equilibrium_jvp(problem: _Problem, primals: tuple, tangents: tuple) -> tuple:
    with jax.enable_x64():
        x, params = _equilibrium(problem, *primals), problem.equations.split(primals[0])[0]
        slopes = functools.partial(_slopes, problem.equations)
        by_param = in_float64(slopes, x, *params) if params else []
        return x, sum(map(jnp.multiply, by_param, tangents[0]), jnp.zeros_like(x))


def is_search(fn: Any) -> bool:
    """Whether this argument of `in_float64` is the search for an equilibrium."""
    return isinstance(fn, _Problem)


def with_choices_shown(frozen: Frozen) -> Frozen:
    """A function with two more results for each search in it: its root's `ChoiceFlags`."""
    steps, flags = [], list[Value]()
    for step in frozen.steps:
        if isinstance(search := step.params.get("fn"), _Problem):
            flags += [Value((), np.dtype(np.float64)) for _ in range(2)]
            params = {"fn": dataclasses.replace(search, with_flags=True)}
            step = step._replace(params=params, outputs=(step.outputs[0], *flags[-2:]))
        steps.append(step)
    return Frozen(frozen.inputs, steps, [*frozen.outputs, *flags])
