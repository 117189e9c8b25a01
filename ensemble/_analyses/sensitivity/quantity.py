"""The outputs whose sensitivity is wanted, as one array a member."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from ensemble._analyses.equilibria import InteriorEquilibrium
from ensemble._analyses.regimes import Regime, Regimes
from ensemble._analyses.sensitivity import named
from ensemble._analyses.sensitivity.function import OutputFunction, former_digests, trace_output
from ensemble._analyses.sensitivity.subject import check_steady, check_time, given_options
from ensemble._analyses.simulate import Simulation
from ensemble._backends.choice import check_backend, run_loop
from ensemble._backends.protocol import Backend, Signature
from ensemble._core import checks
from ensemble._core.equations import Equations
from ensemble._core.errors import InputError
from ensemble._core.hints import keyword
from ensemble._core.loop import Members
from ensemble._core.model import Model, definition_of
from ensemble._core.named import UnknownNameError
from ensemble._core.spaces import Space
from ensemble._core.status import Status
from ensemble._core.types import Floats
from ensemble._methods.roots.counters import without_counters
from ensemble._methods.starts import starts_of
from ensemble._runner.task import STATUS, Field, Task
from ensemble._tracing.digests import value_digest

#: The relative error of each kind of result that has no tolerance to tighten.
_ACCURACY = {"equilibrium": 1e-12, "regime": 1e-5}


class Quantity(Task):
    """Runs another analysis, and gives the chosen parts of its result as `value`."""

    def __init__(
        self,
        name: str,
        model: Model,
        of: str | None,
        output: Any,
        t: Any,
        t0: float,
        rtol: float,
        backend: str,
        conserve: bool,
        varying: Iterable[str],
        **options: Any,
    ) -> None:
        self.name, self.requested = name, check_backend(backend)
        if of is None and t is None and options.get("forcing_period") is not None:
            of = "regime"
        if of is None and (t is not None or not callable(output)):
            of = "equilibrium" if t is None else "trajectory"
        if of is not None:
            checks.choice(of, ("trajectory", "equilibrium", "regime"), "quantity")
        check_time(of, t)
        options = given_options(of, **options)
        if of == "equilibrium":
            model = without_counters(model, name, varying)
            check_steady(name, definition_of(model).equations)
            options = {"conserve": conserve, "varying": varying}
        elif of == "regime":
            options["varying"] = varying
        self.definition = definition_of(model)
        extra = _records_in(output, self.definition.equations, t) if of == "trajectory" else []
        if extra:
            options["summaries"] = named.kinds_for(self.definition.equations, extra)
        self._inner, usual, self._available = _source(model, of, t, t0, rtol, backend, options)
        self._available += tuple(extra)
        self.accuracy = _ACCURACY.get(of or "", 1e-14)
        self.settings = {**(self._inner.settings if self._inner else {}), "of": of or "start"}
        self.formerly = self._inner.formerly if self._inner else []
        self.block_size = self._inner.block_size if self._inner else self.block_size
        time = {"time": self._inner.coords["time"]} if of == "trajectory" and np.ndim(t) else {}  # type: ignore[union-attr]
        self._function = None
        if callable(output):
            shape = tuple(map(len, time.values()))
            traced = trace_output(output, self.definition.equations, self._available, shape)
            self._outputs = list(traced.results)
            self._function = OutputFunction(traced.frozen, tuple(self._outputs))
            self.settings["function"] = value_digest(traced.frozen)
            pairs = itertools.product([{}, *self.formerly], former_digests(traced))
            self.formerly = [{**other, "function": digest} for other, digest in pairs]
            time = {}
        else:
            chosen = usual if output is None else [output] if isinstance(output, str) else output
            others = named.records(self.definition.equations) if of == "trajectory" else ()
            known = dict.fromkeys([*self._available, *others])
            self._outputs = [checks.choice(x, known, "output") for x in dict.fromkeys(chosen)]
        if not self._outputs:
            raise InputError(f"output is empty. Choose from: {', '.join(self._available)}.")
        self.coords = {"output": np.array(self._outputs), **time}
        self.fields = [("value", Field(tuple(self.coords))), STATUS]
        #: The inner analysis's flags, under names that the space does not use.
        self._flags = {
            self.definition.free_name(name): name
            for name in (self._inner.cautions if self._inner else ())
            if name != "continuum"
        }
        self.fields += [(x, dict(self._inner.fields)[y]) for x, y in self._flags.items()]  # type: ignore[union-attr]

    def check(self, space: Space) -> None:
        if self._inner is not None:
            self._inner.check(space)

    def footprint(self) -> int:
        return super().footprint() + (self._inner.footprint() if self._inner else 0)

    def signature(self, backend: Backend) -> Signature:
        if self._inner is not None:
            return self._inner.signature(backend)
        assert self._function is not None
        return Signature.of(self._function, self._function.frozen.inputs[0].size)

    def run(self, members: Members, backend: Backend) -> dict[str, np.ndarray]:
        return self._run(self._inner, members, backend)

    def remedy(self) -> str:
        return self._inner.remedy() if self._inner else ""

    def cautions_in(self, solved: xr.Dataset) -> Iterator[tuple[str, int, str]]:
        """Each caution of the inner analysis: its flag, how many solves it is for, and its text."""
        for ours, theirs in self._flags.items():
            if self._inner and ours in solved:  # An earlier release's store lacks it.
                results = {theirs: solved[ours].values, "status": solved["status"].values}
                count = np.count_nonzero(self._inner.flagged(theirs, results))
                yield theirs, int(count), self._inner.cautions[theirs]

    def solver_error(self, members: Members, backend: Backend) -> Floats | float:
        """The typical error of each output, measured by solving again more tightly."""
        if not isinstance(self._inner, Simulation):
            return 0.0
        loose, tight = (
            self._run(x, members, backend)["value"] for x in (self._inner, self._inner.tightened())
        )
        squares = (loose - tight) ** 2
        return np.sqrt(np.nansum(squares, axis=0) / np.maximum(1, np.isfinite(squares).sum(axis=0)))

    def _run(self, inner: Task | None, members: Members, backend: Backend) -> dict[str, np.ndarray]:
        if inner is None:
            results = dict(
                zip(self._available, starts_of(self.definition.equations, members, backend))
            )
            results["status"] = np.zeros(len(members), np.int8)
        else:
            results = inner.run(members, backend)
        if "eigenvalue_real" in results:
            results["status"][results["continuum"]] = Status.SINGULAR_JACOBIAN
            results |= {
                name: results[name][:, 0] for name in ("eigenvalue_real", "eigenvalue_imag")
            }
        if self._function is not None:
            u = np.stack([results[name] for name in self._available], axis=1, dtype=float)
            u = u.reshape(len(members), -1)
            extended = members.with_columns(dict(enumerate(u.T, len(members.base))))
            values = run_loop(self._function, extended, (), backend)
        else:
            values = results
        value = np.stack([values[name] for name in self._outputs], axis=1, dtype=np.float64)
        has_failed = results["status"] != Status.SUCCESS
        if "regime" in results:  # An undecided orbit's statistics are not yet an attractor's.
            is_open = ~has_failed & (results["regime"] == Regime.UNDECIDED)
            results["status"][is_open] = Status.MAX_STEPS
        value[results["status"] != Status.SUCCESS] = np.nan
        flags = {ours: results[theirs] for ours, theirs in self._flags.items()}
        return {"value": value, "status": results["status"], **flags}


def _records_in(output: Any, equations: Equations, t: Any) -> list[str]:
    """The summaries and events' results that a list names, or that a function reads."""
    known, found = named.records(equations), list[str]()
    if not callable(output):
        found = [x for x in ([output] if isinstance(output, str) else output or ()) if x in known]
    while callable(output):
        try:
            names = *equations.states, *equations.outputs, *found
            trace_output(output, equations, names, np.shape(t))
            break
        except UnknownNameError as error:
            if error.name not in known or error.name in found:
                raise
            found.append(str(error.name))
    if found and np.ndim(t):
        raise InputError(
            f"{found[0]} is of the whole run, so " + keyword("t") + " must be one time."
        )
    return found


def _source(
    model: Model, of: str | None, t: Any, t0: float, rtol: float, backend: str, options: dict
) -> tuple[Task | None, tuple[str, ...], tuple[str, ...]]:
    """The analysis to run, its usual outputs, and all that it has."""
    states = tuple(model.states)
    if of == "trajectory":
        names = (*states, *definition_of(model).equations.outputs)
        return Simulation(model, t, t0, backend, rtol=rtol, **options), names, names
    if of == "equilibrium":
        others = ("eigenvalue_real", "eigenvalue_imag", "stable")
        return InteriorEquilibrium(model, backend, True, **options), states, (*states, *others)
    if of == "regime":
        task = Regimes(model, backend, **options)
        names = tuple(name for name, _ in task.fields if name not in ("regime", "status", "steps"))
        return task, tuple(f"{state}_mean" for state in states), names
    return None, states, states
