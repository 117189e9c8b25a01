"""Trajectories and final states over a space."""

import copy
import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ensemble._backends.choice import check_backend
from ensemble._backends.protocol import Backend, Signature
from ensemble._core import checks
from ensemble._core.errors import InputError
from ensemble._core.hints import keyword
from ensemble._core.loop import Members
from ensemble._core.model import Model, definition_of
from ensemble._core.spaces import Space
from ensemble._methods.integration.block import Integration
from ensemble._methods.integration.plan import DEFAULT_MAX_STEPS, FORCED_STEPS, plan
from ensemble._methods.integration.progress import since
from ensemble._methods.integration.summaries import KINDS, Summarising, counted_from
from ensemble._methods.integration.systems import System
from ensemble._runner.sweep import Store, sweep
from ensemble._runner.task import STATUS, Field, Task

_REACHED = "time_reached"
#: The time of an extreme rests on the interpolant's slope, which needs steps this much more exact.
_TIMING_GAIN = 30.0
#: So does any summary from Dopri8, whose interpolant has a lower order than its steps.
_DOPRI_GAIN = 1e4


def simulate(
    model: Model,
    space: Space | None = None,
    *,
    t: Any,
    t0: float = 0.0,
    summaries: Sequence[str] | None = None,
    after: float | None = None,
    rtol: float = 1e-6,
    atol: float | None = None,
    solver: str = "auto",
    dt: float | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    backend: str = "auto",
    store: Store = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Integrate every member of a space.

    Args:
        model: The equations, and the values of whatever `space` does not vary.
        space: From `grid`, `points` or `sample`; without one, the model's own values.
        t: One time, for the state then; or increasing times, which add the dimension `time`.
        t0: The time of the start values.
        summaries: Any of `"min"`, `"max"`, `"mean"`, `"integral"`, `"time_of_min"` and
            `"time_of_max"`. Each adds `<name>_max` and so on for every state and output. They are
            of the whole solution, between the saved times too.
        after: The time from which the summaries count; by default `t0`.
        rtol: The error allowed in each step, relative to each state.
        atol: An absolute error that is allowed too. Without it a population keeps its relative
            accuracy however low it falls, and results do not depend on units.
        solver: `"auto"` takes `"tsit5"`, or `"dopri8"` for `rtol` below 1e-8, and the implicit
            `"rodas5p"` while a member is stiff. `"kvaerno5"` is implicit too, and `"rk4"` has no
            error control.
        dt: The step of `"rk4"` (by default 1/10,000 of the time span). For the other solvers, the
            longest step. Smooth forcing limits the steps by its own time scale in any case.
        max_steps: The steps after which a member fails.
        backend: `"fused"` (one kernel for CPUs), `"opencl"` (one kernel for GPUs), `"diffrax"` (any
            JAX code, on JAX's devices), or `"auto"`, which takes the fused kernel where it can,
            and for a long sweep a GPU that proves quicker.
        store: A folder to stream the result to. The same call again resumes it.
        client: A `dask.distributed.Client` whose workers do the work.
        progress: Whether to show a bar; by default, on a terminal or in a notebook.

    Returns:
        A dataset over the space's dimensions, with one variable for each state and output,
        `status` (0 for success), `steps` and `time_reached`. A failed member's states are NaN at
        every time. Each event adds `<name>_count`, and `<name>_time` of its first firing.

    Example:
        >>> import ensemble as en
        >>> result = en.simulate(en.load_model("fishery"), en.grid(beta=[0.41, 0.7]), t=200)
        >>> result.q.values.round(4)
        array([0.3348, 0.1574])
    """
    options: dict[str, Any] = {"solver": solver, "rtol": rtol, "atol": atol, "dt": dt}
    task = Simulation(model, t, t0, backend, summaries, after, max_steps=max_steps, **options)
    return sweep(task, space, store, client, progress)


class Simulation(Task):
    """The task behind `simulate`; `options` are those of `plan`."""

    name = "simulate"

    def __init__(
        self,
        model: Model,
        t: Any,
        t0: float,
        backend: str,
        summaries: Any = None,
        after: Any = None,
        **options: Any,
    ) -> None:
        self.definition = definition_of(model)
        equations, t0 = self.definition.equations, checks.number(t0, "t0")
        times = checks.times(t, t0)
        end = float(times.max())
        equations.require_covered(np.array([t0, end]))
        self._kinds, self._after = _checked_summaries(summaries, after, t0, end)
        followed = equations.watching if self._kinds else equations
        chosen = plan(followed, t0, end, **options)
        self.requested, self.settings = check_backend(backend), chosen.attributes()
        self.integration = Integration(System(followed), chosen, times if times.ndim else None)
        if self._kinds:
            self.settings |= {"summaries": " ".join(self._kinds), "after": self._after}
            gain = _DOPRI_GAIN if chosen.solver == "dopri8" else 1.0
            gain *= _TIMING_GAIN if any(kind.startswith("time") for kind in self._kinds) else 1.0
            self.integration = dataclasses.replace(
                self.integration,
                plan=chosen.tightened(gain),
                is_dense=True,
                make_leg=functools.partial(Summarising, kinds=self._kinds),
            )
        self.coords = {"time": times} if times.ndim else {}
        self._names = (*equations.states, *equations.outputs)
        self.fields = [(name, Field(tuple(self.coords))) for name in self._names]
        self.fields += [(f"{name}_{kind}", Field()) for name in self._names for kind in self._kinds]
        self.fields += [STATUS, ("steps", Field.of_counts("steps tried"))]
        for event in equations.events:
            self.fields.append((f"{event.name}_count", Field.of_counts("times that it happened")))
            self.fields.append((f"{event.name}_time", Field(attrs={"long_name": "the first"})))
        # A model may use this name, and then keeps it.
        if _REACHED not in (*self._names, *equations.params):
            self.fields.append((_REACHED, Field(attrs={"long_name": "where the member ended"})))
        if not equations.is_autonomous and options.get("dt") is None:
            self.formerly = [{"dt": ((chosen.t1 - t0) or 1.0) / FORCED_STEPS}]

    def tightened(self) -> "Simulation":
        """A copy with a hundredth of the error, against which to measure this one's error."""
        chosen, tight = self.integration.plan, copy.copy(self)
        chosen = dataclasses.replace(
            chosen,
            rtol=max(chosen.rtol / 100, 1e-14),
            atol=chosen.atol and chosen.atol / 100,
            dt=chosen.dt / 3 if chosen.solver == "rk4" else chosen.dt,
            max_steps=4 * chosen.max_steps,  # It takes about three times the steps.
        )
        tight.integration = dataclasses.replace(self.integration, plan=chosen)
        return tight

    def signature(self, backend: Backend) -> Signature:
        return self.integration.signature(backend)

    def remedy(self) -> str:
        if not self.definition.equations.course.can_slide.any():
            return ""
        return (
            "A threshold on a state that only follows what it switches may be crossed ever faster; "
            "if so, smooth it with jax.nn.sigmoid."
        )

    def run(self, members: Members, backend: Backend) -> dict[str, np.ndarray]:
        if self._kinds:
            members = counted_from(members, since(self.integration.plan.t0, self._after, np))
        results = self.integration.run(members, backend)
        fields = {
            "status": results["status"],
            "steps": results["steps"],
            _REACHED: self.integration.plan.t0 + results["elapsed"],
        }
        for kind in self._kinds:
            fields |= {f"{name}_{kind}": x for name, x in zip(self._names, results[kind])}
        for i, event in enumerate(self.definition.equations.events):
            fields[f"{event.name}_count"] = results["counts"][i]
            fields[f"{event.name}_time"] = results["firsts"][i]
        return fields | dict(zip(self._names, results.get("samples", results["final"])))


def _checked_summaries(
    summaries: Any, after: Any, t0: float, end: float
) -> tuple[tuple[str, ...], float]:
    names = [summaries] if isinstance(summaries, str) else () if summaries is None else summaries
    if not isinstance(names, Iterable):
        raise InputError(f"summaries must be a list such as ['max', 'mean'], but got {names!r}.")
    chosen = {checks.choice(name, KINDS, "summary") for name in names}
    if after is not None and not chosen:
        raise InputError(keyword("after") + " is where summaries begin, and none is asked for.")
    after = t0 if after is None else checks.number(after, "after")
    if chosen and not t0 <= after < end:
        raise InputError(
            f"Summaries need some time between t0 = {t0:g} and the end at {end:g}, but would "
            f"begin at {after:g}. Change " + keyword("after") + " or " + keyword("t") + "."
        )
    return tuple(kind for kind in KINDS if kind in chosen), after
