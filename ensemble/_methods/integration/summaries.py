"""The loop that also gathers each state's and output's extremes and integral, step by step."""

import dataclasses
import operator
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from ensemble._core.course import Moment
from ensemble._core.loop import Given, Members
from ensemble._core.status import Status
from ensemble._core.types import Array, Floats
from ensemble._methods.integration import arcs
from ensemble._methods.integration.arcs import Arc
from ensemble._methods.integration.progress import TINY, Progress, Segment, blur, shortest_step
from ensemble._methods.integration.timescales import FINEST_FOR_OUTPUTS
from ensemble._methods.integration.trajectory import Trajectory
from ensemble._methods.selects import larger, pick, smaller
from ensemble._methods.switching.integrator import SwitchedIntegrator
from ensemble._tracing.rounding import term_sizes

KINDS = "min", "max", "mean", "integral", "time_of_min", "time_of_max"
_BEYOND = {"min": operator.lt, "max": operator.gt}
_OUTPUT_DEGREE = 6
#: An output has a pole if even the finest steps leave this share of its integral in doubt.
_UNRESOLVED = 1e-5
#: A logarithm's pole has an integral. It shows as an extreme that is in doubt by this share.
_SPIKE = 2e-5
_LOGARITHMS = {"log", "log1p", "log2", "atanh", "lgamma"}
#: An extreme is no ripple if its step's slope changes by so many tolerances.
_SHARP = 30.0
#: A rise of so many tolerances in a step may be one.
_RIPPLE = 2.0


class Tally(NamedTuple):
    """A member's progress, and what has been gathered of each quantity, by kind."""

    progress: Progress
    found: dict[str, Array]


@dataclasses.dataclass(frozen=True)
class Summarising(Trajectory):
    """Adds a result for each of `kinds`. The time since t0 from which they count follows the
    member's values: see `counted_from`.

    A step in which a quantity turns twice, or that is too long for an output, is taken again.
    """

    kinds: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return super().size + 1

    @property
    def _has_outputs(self) -> bool:
        return self.integrator.system.equations.is_watching

    @property
    def _gathered(self) -> list[str]:
        kinds = {"integral" if x == "mean" else x for x in self.kinds}
        kinds |= {x.removeprefix("time_of_") for x in kinds}
        kinds |= {x.replace("time", "sharpness") for x in kinds}
        steps = self.integrator.system.equations.observed.steps
        if self._has_outputs and any(step.name in _LOGARITHMS for step in steps):
            kinds |= {f"doubt_of_{x}" for x in kinds & _BEYOND.keys()}
        # An output that is not a number somewhere spoils its integral, and so is noticed.
        return sorted(kinds | {"integral", "doubt"} if self._has_outputs else kinds)

    def _after(self, given: Given) -> Array:
        return given.values[self.integrator.system.equations.size]

    def begin(self, given: Given) -> Any:
        equations = self.integrator.system.equations
        zeros = jnp.zeros(len(equations.states) + len(equations.outputs) * self._has_outputs)
        found = {x: zeros + {"min": jnp.inf, "max": -jnp.inf}.get(x, 0.0) for x in self._gathered}
        return Tally(super().begin(given), found)

    def progress_of(self, state: Any) -> Progress:
        return state.progress

    def take_over(self, given: Given, state: Any) -> Any:
        return state._replace(progress=super().take_over(given, state.progress))

    def is_running(self, given: Given, state: Any) -> Array:
        return super().is_running(given, state.progress)

    def review(self, given: Given, state: Any) -> Any:
        return state._replace(progress=super().review(given, state.progress))

    def until(self, given: Given, progress: Progress) -> Array:
        after, end = self._after(given), super().until(given, progress)
        if self.integrator.stepper.is_fixed:
            return end
        return jnp.where(progress.t < after, smaller(after, end), end)

    def step(self, given: Given, state: Any) -> tuple[Any, Segment]:
        settings, stepper = given.settings, self.integrator.stepper
        progress, segment = super().step(given, state.progress)
        h, after = segment.t1 - segment.t0, self._after(given)
        start: Any = 0.0
        end: Any = 1.0
        counts = segment.is_accepted & (segment.t1 > after)
        if segment.switching is not None:
            # A step ends a little before or after its switch. What comes before an event at the
            # very start is left out, as a saved time would leave it out.
            end = jnp.where(h > 0, (progress.t - segment.t0) / h, 0.0)
            slack = 100 * shortest_step(settings, after) + 8 * blur(settings.t0, after) + 100 * TINY
            counts = segment.is_accepted & (
                (progress.t > after + slack) | segment.is_last & (progress.t >= after)
            )
        elif stepper.is_fixed:  # It cannot land on the time from which to count.
            start = larger((after - segment.t0) / h, 0.0)
        stride = state.progress.h
        parts = [self._gather(segment, *x, start, end, stride) for x in self._arcs(given, segment)]
        seen, is_rough = jax.tree.map(lambda *x: jnp.concatenate(x), *parts)
        if not stepper.is_fixed:
            is_kept = ~(counts & is_rough.any() & (h > FINEST_FOR_OUTPUTS * settings.span))
            again = state.progress._replace(h=0.4 * h, steps=progress.steps)
            progress, counts = pick(is_kept, progress, again), counts & is_kept
            segment = segment._replace(is_accepted=segment.is_accepted & is_kept)
        found = dict(state.found)
        for kind in sorted(found.keys() & _BEYOND.keys()):
            is_record = counts & _BEYOND[kind](seen[kind], found[kind])
            found[kind] = jnp.where(is_record, seen[kind], found[kind])
            if (doubt := f"doubt_of_{kind}") in found:
                found[doubt] = jnp.where(is_record, seen[doubt], found[doubt])
            time, sharpness = f"time_of_{kind}", f"sharpness_of_{kind}"
            if time not in found:
                continue
            if segment.switching is not None:
                # An extreme that a switch cuts off keeps its time against the ripples after it.
                gain = jnp.abs(seen[kind] - state.found[kind]) / seen["allowed"]
                is_cut = (progress.switching.last >= segment.t0) & (segment.t1 > 0)
                is_cut &= larger(gain, seen["pace"]) > 100 * _SHARP
                seen[sharpness] = jnp.where(is_cut, jnp.inf, seen[sharpness])
                is_record &= (found[sharpness] < jnp.inf) | (gain > _RIPPLE)
            for name in time, sharpness:
                found[name] = jnp.where(is_record, seen[name], found[name])
        for kind in sorted(found.keys() & {"integral", "doubt"}):
            found[kind] = jnp.where(counts, found[kind] + seen[kind], found[kind])
        return Tally(progress, found), segment

    def _arcs(self, given: Given, segment: Segment) -> list[tuple[Arc, Array, Any]]:
        """Each with the error that it may have, and the error that it has, if that is known."""
        settings, stepper = given.settings, self.integrator.stepper
        equations, h = self.integrator.system.equations, segment.t1 - segment.t0
        if segment.switching is not None:  # A step of no length has no slopes.
            segment = segment._replace(
                trial=segment.trial._replace(
                    stages=jnp.where(h > 0, segment.trial.stages, 0.0),
                    slope=jnp.where(h > 0, segment.trial.slope, 0.0),
                )
            )
        states = arcs.of_states(segment, stepper, len(equations.states), is_exact=True)
        sizes = self.integrator.sizes(states.last)
        found = [(states, 2 * settings.rtol * sizes + (settings.atol + TINY), None)]
        if not self._has_outputs:
            return found
        p, integrator = equations.split(given.values)[0], cast(SwitchedIntegrator, self.integrator)
        if segment.switching is not None:
            held = integrator.held_by_outputs(given, segment.t0, segment.y0, segment.switching)

        def observe(s: Any) -> Array:
            y = self.integrator.reported(states.at(s))
            point = Moment.at(settings.t0, segment.t0 + s * h, y, p)
            if segment.switching is None:
                return equations.observe(point.t, y, p)
            return integrator.sides.outputs(point, held)

        outputs, error = arcs.of_function(observe, _OUTPUT_DEGREE)
        t, plain = settings.t0 + segment.t1, equations.observed.without_rules()
        change = jnp.abs(outputs.slopes[0]) + jnp.abs(outputs.slopes[1])
        allowed = settings.rtol * (jnp.abs(outputs.first) + jnp.abs(outputs.last)) + TINY
        allowed += 1e-12 * jnp.nan_to_num(term_sizes(plain, t, states.last, p)[0], posinf=0.0)
        allowed += 1e4 * blur(settings.t0, segment.t1) * change / (h + TINY)
        return [*found, (outputs, allowed, None if stepper.is_fixed else error)]

    def _gather(
        self,
        segment: Segment,
        arc: Arc,
        allowed: Array,
        error: Array | None,
        start: Any,
        end: Any,
        stride: Array,
    ) -> tuple[dict[str, Array], Array]:
        """Each kind over the part of this step between two shares; and which are in doubt."""
        h, kinds = segment.t1 - segment.t0, self._gathered
        is_whole = isinstance(start, float), isinstance(end, float)
        seen = {"doubt": jnp.zeros_like(arc.first)}
        is_rough, excess = jnp.zeros(len(arc.first), bool), jnp.zeros_like(arc.first)
        if error is not None:
            is_rough = error > allowed
            excess = jnp.where(is_rough, error, 0.0)
            seen["doubt"] = h * (excess - _UNRESOLVED * jnp.abs(arc.mean))
        # A step of almost no length may be carried far past its end, to where its terms are noise.
        beyond, end = (0.0, end) if is_whole[1] else (larger(end - 2.0, 0.0), smaller(end, 2.0))
        if "integral" in kinds:
            area = arc.mean if all(is_whole) else arc.area(end) - arc.area(start)
            seen["integral"] = h * (area if is_whole[1] else area + beyond * arc.last)
        if _BEYOND.keys().isdisjoint(kinds):
            return seen, is_rough
        is_timed = any(kind.startswith("time") for kind in kinds)
        turn = arc.turn(3 if is_timed or len(arc.terms) > 4 else 1)
        is_rough |= arc.wavers(turn.exists, allowed)
        exists = (
            turn.exists
            if all(is_whole)
            else turn.exists & (turn.share > start) & (turn.share < end)
        )
        first = arc.first if is_whole[0] else arc.at(start)
        last = arc.last if is_whole[1] else arc.at(end)
        # As it would be in a step that was not cut short.
        sharpness = jnp.abs(arc.slopes[0] - arc.slopes[1]) / allowed * (stride / h) ** 2
        for kind in (kind for kind in kinds if kind in _BEYOND):
            best, share = first, start + jnp.zeros_like(first)
            for value, place, is_there in (turn.value, turn.share, exists), (last, end, True):
                is_better = is_there & _BEYOND[kind](value, best)
                best, share = jnp.where(is_better, value, best), jnp.where(is_better, place, share)
            seen |= {kind: best, f"time_of_{kind}": segment.t0 + share * h}
            seen[f"sharpness_of_{kind}"] = sharpness
            seen[f"doubt_of_{kind}"] = jnp.where(best == first, 0.0, excess)
        pace = jnp.abs(arc.slopes[1]) / allowed * (stride / h)
        return seen | {"allowed": allowed, "pace": pace}, is_rough

    def conclude(self, given: Given, state: Any) -> dict[str, Array]:
        progress, found, settings = state.progress, dict(state.found), given.settings
        results, n = super().conclude(given, progress), len(progress.y)
        duration, final = progress.t - self._after(given), results["final"]
        is_known = (results["status"] == Status.SUCCESS) & (duration >= 0)
        if "integral" in found:
            found["mean"] = found["integral"] / duration
            is_known &= ~jnp.isnan(found["integral"]) & ~(found.get("doubt", 0.0) > jnp.zeros(()))
        for kind in sorted(found.keys() & _BEYOND.keys()):
            best, name = found[kind], f"time_of_{kind}"
            best = found[kind] = jnp.concatenate([self.integrator.reported(best[:n]), best[n:]])
            if name in found:
                # What levels off is at its extreme at the end, not where rounding has it.
                is_level = jnp.abs(best - final[: len(best)]) <= 10 * settings.rtol * jnp.abs(best)
                is_level &= ~(found[f"sharpness_of_{kind}"] > _SHARP) | (best == 0)
                is_level &= (found[name] < progress.t - 0.02 * progress.h) & (
                    found[name] > self._after(given)
                )
                is_level &= best != final[: len(best)] if progress.switching is not None else True
                found[name] = settings.t0 + jnp.where(is_level, progress.t, found[name])
            if (doubt := found.get(f"doubt_of_{kind}")) is not None:
                is_pole = doubt > _SPIKE * larger(jnp.abs(best), jnp.abs(found["mean"]))
                found |= {
                    x: jnp.where(is_pole, jnp.nan, found[x]) for x in {kind, name} & set(found)
                }
        return results | {x: jnp.where(is_known, found[x], jnp.nan) for x in self.kinds}


def counted_from(members: Members, after: Floats | float) -> Members:
    """The members as `Summarising` takes them."""
    return dataclasses.replace(members, base=np.append(members.base, after))
