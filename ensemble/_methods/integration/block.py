"""The one driver: integrating members, each with the methods and the care that it needs."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ensemble._backends.batched import run_alone
from ensemble._backends.choice import GENERAL, run_loop
from ensemble._backends.protocol import Backend, Signature
from ensemble._core.loop import Given, Members
from ensemble._core.status import Status
from ensemble._core.types import Array, Floats, PyTree
from ensemble._methods.integration.control import Integrator
from ensemble._methods.integration.leg import Leg
from ensemble._methods.integration.plan import Plan
from ensemble._methods.integration.progress import blur, since
from ensemble._methods.integration.systems import System
from ensemble._methods.integration.trajectory import Trajectory
from ensemble._methods.selects import pick
from ensemble._methods.switching.integrator import SwitchedIntegrator

Results = dict[str, np.ndarray]

#: A member that grazes a switching surface starts again with errors this many times smaller,
_GRAZING_GAIN = 1e5
#: for which it needs up to this many times the steps.
_GRAZING_COST = 10


@dataclasses.dataclass(frozen=True)
class Integration:
    """A system under a plan. The results of `make_leg`'s loop include `status` and `steps`."""

    system: System
    plan: Plan
    times: Floats | None = None  # Those to save.
    make_leg: Callable[[Integrator], Leg] = Trajectory
    #: Whether the results need the interpolant to be as exact as the steps.
    is_dense: bool = False

    # These cost more, so only the members that turn out to need one start again with it.
    is_careful: bool = False
    can_slide: bool = False
    needs_eigenvalues: bool = False

    def signature(self, backend: Backend) -> Signature:
        """Of the loop that every member starts in."""
        leg = self._leg(backend, is_stiff=False)
        return Signature.of(leg, leg.size, self.settings(backend, is_stiff=False), self.times)

    def settings(self, backend: Backend, is_stiff: bool) -> PyTree:
        """A leg's settings."""
        plan = self.plan
        if self.is_careful:
            steps = _GRAZING_COST * plan.max_steps
            plan = dataclasses.replace(plan.tightened(_GRAZING_GAIN), max_steps=steps)
        return plan.settings(self.system.equations, backend.is_fused)

    def run(self, members: Members, backend: Backend) -> Results:
        """As `run_loop`. Samples are NaN for a failed member, and after a member has stopped."""
        marks = None if self.times is None else since(self.plan.t0, self.times, np)
        results = self._follow(members, backend, marks)
        if marks is not None:
            void = np.flatnonzero(results["status"] | results.get("is_stopped", False))
            ends = {name: x[..., void, None] for name, x in results.items() if x.ndim == 1}
            member, mark = np.nonzero(self._is_beyond(ends, marks))
            results["samples"][:, void[member], mark] = np.nan
        return results

    def run_traced(self, values: Array, times: Array, dt: Array | float) -> dict[str, Array]:
        """The same for one member, as a function that JAX can trace.

        `times` and `dt` may be traced too, and take the place of the plan's end and its `dt`.
        `samples` has the shape (vector, time).
        """
        # Starting again with another loop would double the compiling, so this one can slide.
        first = dataclasses.replace(self, can_slide=True)
        legs = [first._leg(GENERAL, is_stiff=False)]
        legs += [first._leg(GENERAL, is_stiff=True)] * legs[0].integrator.hands_over
        marks = since(self.plan.t0, times, jnp)
        usual, careful = (
            x.settings(GENERAL, is_stiff=False)._replace(span=marks[-1], dt=dt)
            for x in (first, dataclasses.replace(first, is_careful=True))
        )
        results = _with_care_if_grazed(tuple(legs), values, (usual, careful), marks)
        is_void = self._is_beyond(results, marks)
        return results | {"samples": jnp.where(is_void[None], jnp.nan, results["samples"])}

    def _is_beyond(self, results: dict[str, Any], marks: Any) -> Any:
        """Which marks a member has no solution at: all if it failed, else those after its stop."""
        end = results["elapsed"]
        is_late = marks > end + 2 * blur(self.plan.t0, end)
        return (results["status"] != Status.SUCCESS) | (is_late & results.get("is_stopped", False))

    def _follow(self, members: Members, backend: Backend, marks: Floats | None) -> Results:
        results = self._relay(members, backend, marks)
        needs = {
            "can_slide": results["status"] == Status.CHATTERING,
            "needs_eigenvalues": results["status"] == Status.UNFINISHED,
            "is_careful": results.get("has_grazed", False),
        }
        is_waiting = np.ones(len(members), bool)
        for option, is_needed in needs.items():
            if (
                not getattr(self, option)
                and (chosen := np.flatnonzero(is_waiting & is_needed)).size
            ):
                again = dataclasses.replace(self, **{option: True})  # type: ignore[arg-type]
                _replace(results, chosen, again._follow(members.take(chosen), backend, marks))
                is_waiting[chosen] = False
        return results

    def _leg(self, backend: Backend, is_stiff: bool) -> Leg:
        system = self.system
        if self.can_slide and self.make_leg is Trajectory:  # Its outputs need both sides too.
            system = dataclasses.replace(system, equations=system.equations.watching)
        integrator = self.plan.integrator(
            system,
            is_fused=backend.is_fused,
            is_stiff=is_stiff,
            can_slide=self.can_slide,
            needs_eigenvalues=self.needs_eigenvalues,
            is_sampled=self.times is not None or self.make_leg is not Trajectory,
            unrolls=backend.unrolls,
            is_dense=self.is_dense,
        )
        return self.make_leg(integrator)

    def _relay(self, members: Members, backend: Backend, marks: Floats | None) -> Results:
        """The explicit and the implicit method in turn, each going on from where the other was."""

        def run(members: Members, is_stiff: bool) -> Results:
            leg = self._leg(backend, is_stiff)
            return run_loop(leg, members, self.settings(backend, is_stiff), backend, marks)

        results = latest = run(members, False)
        waiting = np.arange(len(members))
        for is_stiff in itertools.cycle((True, False)):
            handed = np.flatnonzero(latest["status"] == Status.STIFF)
            states = latest.pop("handover", None)
            if latest is not results:
                _replace(results, waiting, latest)
            if states is None or not handed.size:
                break
            waiting, columns = waiting[handed], enumerate(states[:, handed], len(members.base))
            latest = run(members.take(waiting).with_columns(dict(columns)), is_stiff)
            if marks is not None:
                began = results["elapsed"][waiting, None]
                is_earlier = marks < began - 8 * blur(self.plan.t0, began)
                np.copyto(latest["samples"], results["samples"][:, waiting], where=is_earlier)
        return results


@functools.partial(jax.jit, static_argnums=0)
def _with_care_if_grazed(
    legs: tuple[Leg, ...], values: Array, settings: tuple[PyTree, PyTree], marks: Array
) -> dict[str, Array]:
    """With the first settings, and if need be again with the second. The loop is compiled once."""

    @jax.jit
    def attempt(count: Array) -> tuple[Array, dict[str, Array]]:
        return count + 1, run_alone(legs, Given(values, pick(count == 0, *settings)), marks)

    def is_due(carry: tuple[Array, dict[str, Array]]) -> Array:
        count, results = carry
        return (count == 0) | ((count == 1) & results["has_grazed"])

    if not isinstance(legs[0].integrator, SwitchedIntegrator):
        return run_alone(legs, Given(values, settings[0]), marks)
    shapes = jax.eval_shape(attempt, jnp.zeros((), int))
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    return jax.lax.while_loop(is_due, lambda carry: attempt(carry[0]), blank)[1]


def _replace(results: Results, which: np.ndarray, later: Results) -> None:
    for name, values in later.items():
        where: Any = np.s_[:, which] if name == "samples" else np.s_[..., which]
        results[name][where] = values
