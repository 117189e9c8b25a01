"""Integrating a block of members, each with the methods that it needs."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from ensemble._backends.choice import run_loop
from ensemble._backends.protocol import Backend, Signature
from ensemble._core.loop import Members
from ensemble._core.status import Status
from ensemble._core.types import Floats, PyTree
from ensemble._methods.integration.control import Integrator
from ensemble._methods.integration.leg import Leg
from ensemble._methods.integration.plan import Plan
from ensemble._methods.integration.progress import blur, since
from ensemble._methods.integration.systems import System
from ensemble._methods.integration.trajectory import Trajectory

Results = dict[str, np.ndarray]

#: A member that grazes a switching surface starts again with errors this many times smaller.
_GRAZING_GAIN = 1e5


@dataclasses.dataclass(frozen=True)
class Integration:
    """A system under a plan. The results of `make_leg`'s loop include `status` and `steps`."""

    system: System
    plan: Plan
    times: Floats | None = None  # Those to save.
    make_leg: Callable[[Integrator], Leg] = Trajectory
    #: Whether the results need the interpolant to be as exact as the steps.
    is_dense: bool = False

    def signature(self, backend: Backend) -> Signature:
        """Of the loop that every member starts in."""
        leg = self._leg(backend, False, False)
        return Signature.of(leg, leg.size, self.settings(backend, False), self.times)

    def settings(self, backend: Backend, is_stiff: bool) -> PyTree:
        """A leg's settings."""
        return self.plan.settings(self.system.equations, backend.is_fused)

    def run(self, members: Members, backend: Backend) -> Results:
        """As `run_loop`. Samples are NaN for a failed member, and after a member has stopped."""
        marks = None if self.times is None else since(self.plan.t0, self.times, np)
        results = self._follow(members, backend, marks)
        grazed = np.flatnonzero(results.get("has_grazed", ()))
        if grazed.size:
            careful = dataclasses.replace(self, plan=self.plan.tightened(_GRAZING_GAIN))
            _replace(results, grazed, careful._follow(members.take(grazed), backend, marks))
        if marks is not None:
            results["samples"][:, np.flatnonzero(results["status"])] = np.nan
            stopped = np.flatnonzero(results.get("is_stopped", ()))
            end = results["elapsed"][stopped, None]
            member, mark = np.nonzero(marks > end + 2 * blur(self.plan.t0, end))
            results["samples"][:, stopped[member], mark] = np.nan
        return results

    def _follow(self, members: Members, backend: Backend, marks: Floats | None) -> Results:
        """Those that are caught on a surface start again, in a kernel that can slide."""
        results = self._relay(members, backend, marks, can_slide=False)
        caught = np.flatnonzero(results["status"] == Status.CHATTERING)
        if caught.size:
            _replace(results, caught, self._relay(members.take(caught), backend, marks, True))
        return results

    def _leg(self, backend: Backend, is_stiff: bool, can_slide: bool) -> Leg:
        is_sampled = self.times is not None or self.make_leg is not Trajectory
        options = backend.is_fused, is_stiff, can_slide, is_sampled, backend.unrolls
        system = self.system
        if can_slide and self.make_leg is Trajectory:  # Its outputs need both sides too.
            system = dataclasses.replace(system, equations=system.equations.watching)
        return self.make_leg(self.plan.integrator(system, *options, self.is_dense))

    def _relay(
        self, members: Members, backend: Backend, marks: Floats | None, can_slide: bool
    ) -> Results:
        """The explicit and the implicit method in turn, each going on from where the other was."""

        def run(members: Members, is_stiff: bool) -> Results:
            leg = self._leg(backend, is_stiff, can_slide)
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


def _replace(results: Results, which: np.ndarray, later: Results) -> None:
    for name, values in later.items():
        where: Any = np.s_[:, which] if name == "samples" else np.s_[..., which]
        results[name][where] = values
