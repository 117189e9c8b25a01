"""Exact derivatives and elasticities."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

from ensemble._analyses.equilibria import ChoiceFlags, InteriorEquilibrium
from ensemble._analyses.sensitivity import differences
from ensemble._analyses.sensitivity.quantity import Quantity
from ensemble._analyses.sensitivity.subject import check_steady, check_time, given_options
from ensemble._analyses.simulate import Simulation
from ensemble._backends.protocol import Backend, Signature
from ensemble._core import checks
from ensemble._core.errors import InputError
from ensemble._core.hints import keyword
from ensemble._core.loop import Given, Members
from ensemble._core.model import Model, definition_of
from ensemble._core.spaces import Space, varied
from ensemble._core.status import Status
from ensemble._core.types import Array, Floats
from ensemble._methods.integration.systems import Sensitivities
from ensemble._methods.roots.choice import find_interior
from ensemble._methods.roots.counters import without_counters
from ensemble._methods.roots.interior import dynamic_jacobian, state_derivatives
from ensemble._methods.roots.search import OnEquations
from ensemble._methods.roots.stability import describe
from ensemble._methods.roots.totals import Totals
from ensemble._methods.starts import starts_of
from ensemble._runner.sweep import Store, sweep
from ensemble._runner.task import STATUS, Field, Task


def elasticities(
    model: Model,
    space: Space | None = None,
    *,
    of: str | None = None,
    t: Any = None,
    output: str | Sequence[str] | None = None,
    parameters: Sequence[str] | None = None,
    conserve: bool = False,
    t0: float = 0.0,
    after: float | None = None,
    rtol: float = 1e-8,
    atol: float | None = None,
    solver: str = "auto",
    dt: float | None = None,
    max_steps: int | None = None,
    backend: str = "auto",
    store: Store = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Exact derivatives dy/dp, and elasticities (p/y) dy/dp, for all parameters at once.

    An elasticity of 0.5 means that 1% more of the parameter gives 0.5% more of the output.

    Args:
        model, space: As for `simulate`.
        of: `"equilibrium"` (that of `interior_equilibrium`; the default), `"eigenvalue"` (its
            leading eigenvalue), or `"trajectory"` (the states at `t`; the default if `t` is given).
        output: For a trajectory, names in place of the states: the model's outputs, summaries such
            as `"I_max"`, and events' counts and times. Their derivatives are by differences, to
            about six digits, and are NaN at a jump or a corner.
        t, t0, after, rtol, atol, solver, dt, max_steps: For a trajectory, as for `simulate`.
        parameters: The names to differentiate by; by default every parameter. For a trajectory,
            and under conserved totals they may include start values.
        conserve: As for `equilibria`.
        backend, store, client, progress: As for `simulate`.

    Returns:
        A dataset with `value` along `output`, `derivative` and `elasticity` along `output` and
        `parameter`, and `status`. Several times add `time`. An output of 0 has no elasticity.
        An equilibrium adds `stable` and `multistable`.

    Example:
        >>> import ensemble as en
        >>> result = en.elasticities(en.load_model("reserve"))  # x = beta0/beta2
        >>> result.elasticity.sel(output="x", parameter=["beta0", "beta2"]).values.round(12)
        array([ 1., -1.])
    """
    params = definition_of(model).equations.params
    of = checks.choice(of or ("equilibrium" if t is None else "trajectory"), _KINDS, "quantity")
    check_time(of, t)
    options = given_options(of, atol=atol, solver=solver, dt=dt, max_steps=max_steps, after=after)
    names = [parameters] if isinstance(parameters, str) else parameters
    names = list(dict.fromkeys(params if names is None else names))
    if not names:
        raise InputError(
            "There is no parameter to differentiate by. Name some in "
            + keyword("parameters", ...)
            + "."
        )
    task: Task
    if output is not None:
        if of != "trajectory" or np.ndim(t) or callable(output):
            raise InputError(
                keyword("output") + " takes names, and needs one time " + keyword("t") + "."
            )
        tight = min(checks.positive(rtol, "rtol"), differences.RTOL)
        chosen = Quantity(
            "elasticities", model, of, output, t, t0, tight, backend, False, (), **options
        )
        task = _ByDifferences(chosen, names)
    elif of == "trajectory":
        task = _OfTrajectory(Simulation(model, t, t0, backend, rtol=rtol, **options), names)
    else:
        varying = (*names, *varied(space))
        model = without_counters(model, "elasticities", varying)
        check_steady("elasticities", definition_of(model).equations)
        inner = InteriorEquilibrium(model, backend, False, conserve, varying)
        task = _OfEquilibrium(inner, names, of)
    return sweep(task, space, store, client, progress)


_KINDS = ("equilibrium", "eigenvalue", "trajectory")


class _Elasticities(Task):
    name = "elasticities"
    block_size = 4096

    def __init__(self, inner: Task, names: list[str], of: str, outputs: Sequence[str]) -> None:
        self.definition, self.requested, self._inner = inner.definition, inner.requested, inner
        self._wrt = [inner.definition.index(name) for name in names]
        time = {"time": inner.coords["time"]} if "time" in inner.coords else {}
        self.coords = {"output": np.array(outputs), "parameter": np.array(names), **time}
        self.settings = {**(inner.settings if of == "trajectory" else {}), "of": of}
        self.formerly = inner.formerly
        by_parameter = Field(("output", "parameter", *time))
        self.fields = [("elasticity", by_parameter), ("derivative", by_parameter)]
        self.fields += [("value", Field(("output", *time))), STATUS]

    def check(self, space: Space) -> None:
        self._inner.check(space)

    def footprint(self) -> int:
        return super().footprint() + self._inner.footprint()

    def signature(self, backend: Backend) -> Signature:
        return self._inner.signature(backend)

    def remedy(self) -> str:
        return self._inner.remedy()

    def _results(self, p: Floats, value: Floats, derivative: Floats, status: np.ndarray) -> dict:
        """From `value` (member, output, ...) and `derivative` (member, output, parameter, ...)."""
        p = p[self._wrt].T[:, None]
        p = p.reshape(p.shape + (1,) * (value.ndim - 2))
        with np.errstate(all="ignore"):
            elasticity = derivative * p / np.where(value == 0, np.nan, value)[:, :, None]
        return {
            "elasticity": elasticity,
            "derivative": derivative,
            "value": value,
            "status": status,
        }


class _ByDifferences(_Elasticities):
    cautions = {
        "rough": "lie at a jump or a corner of an output, or lack it, so have NaN derivatives."
    }

    def __init__(self, inner: Quantity, names: list[str]) -> None:
        super().__init__(inner, names, "trajectory", list(inner.coords["output"]))
        self.fields.append(("rough", Field.of_flags("whether some derivative does not exist")))

    def run(self, members: Members, backend: Backend) -> dict[str, np.ndarray]:
        equations, status = self.definition.equations, self._inner.run(members, backend)["status"]
        p = np.vstack([equations.split(members.dense())[0], starts_of(equations, members, backend)])
        value, slopes = differences.differentiated(
            lambda moved: self._inner.run(moved, backend)["value"], members, p, self._wrt
        )
        is_rough = np.isnan(slopes).any(axis=(1, 2)) & (status == Status.SUCCESS)
        return self._results(p, value, slopes, status) | {"rough": is_rough}


class _OfTrajectory(_Elasticities):
    _inner: Simulation

    def __init__(self, inner: Simulation, names: list[str]) -> None:
        super().__init__(inner, names, "trajectory", list(inner.definition.equations.states))
        system = Sensitivities(inner.definition.equations, tuple(self._wrt))
        inner.integration.plan.check_derivatives(inner.definition.equations)
        inner.integration = dataclasses.replace(inner.integration, system=system)

    def run(self, members: Members, backend: Backend) -> dict[str, np.ndarray]:
        results = self._inner.integration.run(members, backend)
        rows = results.get("samples", results["final"])
        rows = rows.reshape(
            1 + len(self._wrt), len(self.definition.equations.states), *rows.shape[1:]
        )
        rows = np.swapaxes(rows, 0, 2)  # (member, state, row, ...)
        equations = self.definition.equations
        p = np.vstack([equations.split(members.dense())[0], starts_of(equations, members, backend)])
        return self._results(p, rows[:, :, 0], rows[:, :, 1:], results["status"])


@dataclasses.dataclass(frozen=True)
class _Shifts(OnEquations):
    """How an equilibrium, and on request its Jacobian, move with each parameter."""

    with_jacobian: bool
    totals: Totals | None

    def finish(self, given: Given, state: tuple) -> dict[str, Array]:
        p, x = self.equations.split(given.values)
        dx = state_derivatives(self.equations, x, p)
        if not self.with_jacobian:
            return {"dx": dx}

        def linearised(x: Array, p: Array) -> Array:
            return dynamic_jacobian(self.equations, self.totals, x, p)

        def along(dx: Array, dp: Any) -> tuple[Array, Array]:
            return jax.jvp(linearised, (x, p), (dx, dp))

        jacobian, change = jax.vmap(along, out_axes=(None, 0))(dx, np.eye(len(p)))
        return {"jacobian": jacobian, "change": change}


class _OfEquilibrium(_Elasticities):
    _inner: InteriorEquilibrium

    def __init__(self, inner: InteriorEquilibrium, names: list[str], of: str) -> None:
        for name in names:
            is_start = inner.definition.index(name) >= len(inner.definition.equations.params)
            if is_start and (not inner.totals or name in inner.definition.derived):
                raise InputError(
                    f"An equilibrium does not depend on {name}. Give "
                    + keyword("t")
                    + " for a trajectory."
                )
        self._is_spectral = of == "eigenvalue"
        outputs = (
            ["eigenvalue_real", "eigenvalue_imag"]
            if self._is_spectral
            else [*inner.definition.equations.states]
        )
        super().__init__(inner, names, of, outputs)
        self.settings |= {"conserved": str(inner.totals)} if inner.totals else {}
        self._flags = ChoiceFlags.for_model(inner.definition)
        self.fields += self._flags.fields
        self.cautions = self._flags.cautions

    def flagged(self, name: str, results: Mapping[str, np.ndarray]) -> np.ndarray:
        return self._flags.flagged(name, results)

    def run(self, members: Members, backend: Backend) -> dict[str, np.ndarray]:
        finder = self._inner.finder(members, backend)
        roots, is_multistable = find_interior(finder)
        loop = _Shifts(finder.equations, self._is_spectral, finder.totals)
        shifts = finder.run(loop, roots.member, roots.x)
        if self._is_spectral:
            found, slopes = _leading_eigenvalue(shifts["jacobian"], shifts["change"][self._wrt])
        else:
            found, slopes = roots.x.T, shifts["dx"][self._wrt].T
        is_smooth = ~roots.is_degenerate & np.isfinite(slopes).all(axis=(1, 2))
        status = np.full(len(members), Status.NONE_FOUND, np.int8)
        status[roots.member] = np.where(is_smooth, Status.SUCCESS, Status.SINGULAR_JACOBIAN)
        value, derivative = (np.full((len(members), *x.shape[1:]), np.nan) for x in (found, slopes))
        kept = roots.member[is_smooth]
        value[kept], derivative[kept] = found[is_smooth], slopes[is_smooth]
        is_stable = np.zeros(len(members), bool)
        is_stable[roots.member] = describe(finder, roots, with_eigenvalues=True)["stable"]
        flags = dict(zip(self._flags, (is_stable, is_multistable)))
        return self._results(members.dense(), value, derivative, status) | flags


def _leading_eigenvalue(jacobian: Floats, change: Floats) -> tuple[Floats, Floats]:
    """Its real and imaginary parts, and their derivatives w dJ v; NaN where it is repeated."""
    jacobian = np.moveaxis(jacobian, -1, 0)
    is_finite = np.asarray(np.isfinite(jacobian).all(axis=(1, 2)))
    jacobian = np.where(is_finite[:, None, None], jacobian, 0.0)
    values, vectors = np.linalg.eig(jacobian)
    rows, leading = np.arange(len(values)), np.argsort(values, axis=1)[:, -1]
    value = values[rows, leading]
    twins = np.abs(values - value[:, None]) <= 1e-6 * np.abs(value)[:, None]
    is_simple = is_finite & (twins.sum(axis=1) == 1)
    # The left eigenvector comes from the transpose: `vectors` is singular if a later one repeats.
    left_values, left = np.linalg.eig(jacobian.swapaxes(1, 2))
    w, v = (
        left[rows, :, np.abs(left_values - value[:, None]).argmin(axis=1)],
        vectors[rows, :, leading],
    )
    with np.errstate(all="ignore"):
        slopes = np.einsum("mi,pijm,mj->mp", w, change, v) / np.sum(w * v, axis=1)[:, None]
    slopes[~is_simple] = np.nan
    return np.stack([value.real, value.imag], axis=1), np.stack([slopes.real, slopes.imag], axis=1)
