"""The equations between two switches: on one side of every surface, or sliding along one."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ensemble._core.course import Course, Moment
from ensemble._core.types import Array
from ensemble._methods.integration.progress import EPSILON, TINY, blur
from ensemble._methods.selects import larger, least, pick

#: Surfaces at a smaller angle than this are one.
_PARALLEL = 1e-9
#: A state at 0 is moved by this share of the largest, to see which surfaces it tilts.
_LEAST_SIZE = 1e-6
#: A sliding orbit may drift from its surface by so many tolerances.
_DRIFT = 300


class Slide(NamedTuple):
    """A surface that both of its sides point at."""

    other: Array  # The modes on the side that the orbit came from.
    normal: Array  # 1 or -1 for the surface's mode, whichever points away from that side; else 0.
    is_on: Array  # The modes that differ because of it, as x > 1 and 2 * x <= 2 both would.


class Held(NamedTuple):
    """What is fixed during a step."""

    modes: Array
    slide: Slide | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Sides:
    """Keeps an orbit on one side of each surface. One that is caught on a surface fails."""

    course: Course

    @property
    def owner(self) -> np.ndarray:
        """For each level, the position of its mode; -1 for a level of no switch."""
        return self.course.switches.owner

    def of_levels(self, flags: np.ndarray) -> np.ndarray:
        """Flags on the modes, as flags on the levels."""
        return np.append(flags, False)[self.owner]

    def of_modes(self, flags: Array) -> Array:
        """Which modes have a flagged level."""
        padded = jnp.append(flags, False)
        return padded[self._levels_of_modes].any(axis=1)

    @functools.cached_property
    def _levels_of_modes(self) -> np.ndarray:
        """A row of positions for each mode, filled up with the position after the last level."""
        rows = [np.flatnonzero(self.owner == i) for i in range(self.course.switches.count)]
        table = np.full((len(rows), max([1, *map(len, rows)])), len(self.owner))
        for filled, row in zip(table, rows):
            filled[: len(row)] = row
        return table

    def hold(self, modes: Array) -> Held:
        """These modes, and nothing more."""
        return Held(modes)

    def rates(self, point: Moment, held: Held) -> Array:
        """The states' derivatives."""
        return self.course.rates(point, held.modes)

    def outputs(self, point: Moment, held: Held) -> Array:
        """The model's outputs, if they are watched."""
        return self.course.watched(point, held.modes)

    def resumed(self, point: Moment, held: Held, since: Array, rtol: Array) -> Held:
        """What the outputs hold, so long after the last switch."""
        return held

    def levels(self, point: Moment, held: Held) -> Array:
        """Numbers that are positive for as long as `held` is right."""
        return self.course.levels(point, held.modes)

    def sizes(self, point: Moment, held: Held) -> Array:
        """What the rounding of each level is in proportion to."""
        return self.course.switches.sizes(point, held.modes)

    def is_broken(self, point: Moment, held: Held, rtol: Array) -> Array:
        """Whether `held` is wrong from the start."""
        return jnp.asarray(False)

    def after(self, point: Moment, old: Held, modes: Array, landed: Array) -> tuple[Held, Array]:
        """What to hold after the `landed` levels gave these modes, and whether it is caught."""
        if not self.course.can_slide.any():
            return Held(modes), jnp.asarray(False)
        return Held(modes), self._turned_back(point, old, modes, landed).any()

    def _speeds(self, point: Moment, modes: Array, slope: Array) -> Array:
        """How fast each mode's quantity changes."""
        return along(lambda at: self.course.quantities(at, modes), point, slope)[1]

    def aligned(self, point: Moment, modes: Array) -> Array:
        """The modes of a start that is on a surface and about to cross it, all of one side.

        There `x > 1` and `x >= 1` disagree, and an output would miss one side of a slide.
        """
        switches, slope = self.course.switches, self.course.rates(point, modes)
        quantities, speeds = along(lambda at: self.course.quantities(at, modes), point, slope)
        is_tied = switches.is_comparison & (quantities == 0) & (speeds != 0)
        behind = jnp.where(speeds < 0, 1.0, 0.0)
        is_crossing = (self.course.can_slide & is_tied & (modes == behind)).any()
        return jnp.where(is_crossing & is_tied & self.course.is_only_watched, behind, modes)

    def _turned_back(self, point: Moment, old: Held, modes: Array, landed: Array) -> Array:
        speeds = self._speeds(point, modes, self.course.rates(point, modes))
        return self.course.can_slide & self.of_modes(landed) & ((modes - old.modes) * speeds < 0)


@dataclasses.dataclass(frozen=True, eq=False)
class Sliding(Sides):
    """Follows one surface with the mixture of its two sides that stays on it (Filippov, 1988).

    Its levels are those of each side, and then how hard each side pushes at the surface. Any
    switch ends a slide. If both sides still push, the orbit is caught again at once.
    """

    @property
    def owner(self) -> np.ndarray:
        return np.concatenate([super().owner, super().owner, [-1, -1]])

    def hold(self, modes: Array) -> Held:
        return Held(modes, Slide(modes, jnp.zeros_like(modes), jnp.zeros(modes.shape, bool)))

    def _sides(self, point: Moment, held: Held) -> tuple[list[Array], list[Array]]:
        """The derivatives on each side, and their pushes."""
        assert held.slide is not None
        normal = held.slide.normal
        slopes = [self.course.rates(point, modes) for modes in (held.modes, held.slide.other)]
        speeds = (self._speeds(point, held.modes, slope) for slope in slopes)
        here, there = (jnp.where(normal != 0, normal * speed, 0.0).sum() for speed in speeds)
        return slopes, [-here, there]

    @functools.partial(jax.jit, static_argnums=0)
    def rates(self, point: Moment, held: Held) -> Array:
        (here, there), pushes = self._sides(point, held)
        share = pushes[0] / (pushes[0] + pushes[1])
        mixed = here + share * (there - here)
        # A state that the surface fixes must not drift by rounding, least of all below 0.
        is_noise = jnp.abs(mixed) < 8 * EPSILON * (jnp.abs(here) + jnp.abs(there))
        mixed -= jax.lax.stop_gradient(jnp.where(is_noise, mixed, 0.0))
        return jnp.where(is_sliding(held) & (pushes[0] + pushes[1] != 0), mixed, here)

    def outputs(self, point: Moment, held: Held) -> Array:
        """The same mixture of their two sides: the average over the switching to and fro."""
        assert held.slide is not None
        here, there = (self.course.watched(point, x) for x in (held.modes, held.slide.other))
        pushes = self._sides(point, held)[1]
        share = jnp.where(pushes[0] + pushes[1] != 0, pushes[0] / (pushes[0] + pushes[1]), 0.0)
        return jnp.where(is_sliding(held), here + share * (there - here), here)

    def resumed(self, point: Moment, held: Held, since: Array, rtol: Array) -> Held:
        """The slide, if that switch broke one off and the orbit is about to be caught again."""
        switches, slope = self.course.switches, self.course.rates(point, held.modes)
        level, rate = along(lambda at: self.levels(at, held), point, slope)
        sizes, instant = self.sizes(point, held), 100 * blur(point.t0, point.elapsed) + TINY
        margin = _DRIFT * rtol * sizes - rate * (instant + rtol / _DRIFT * point.elapsed)
        is_near = self.of_levels(self.course.can_slide) & (rate < 0)
        is_near &= level - rate * since <= margin
        delay = (2 * larger(level, 0.0) + 64 * EPSILON * sizes) / -rate + instant
        delay = jnp.where(is_near.any(), least(jnp.where(is_near, delay, jnp.inf)), 0.0)
        beyond = Moment.at(point.t0, point.elapsed + delay, point.y + delay * slope, point.p)
        modes = switches.decide(beyond, ~switches.by_state, held.modes)
        again = self.after(point, held, modes, is_near)[0]
        return pick(is_sliding(again), again, held)

    @functools.partial(jax.jit, static_argnums=0)
    def levels(self, point: Moment, held: Held) -> Array:
        assert held.slide is not None
        is_on = held.slide.is_on[self.course.switches.owner]
        here, there = (self.course.levels(point, modes) for modes in (held.modes, held.slide.other))
        there = jnp.concatenate(
            [jnp.where(is_on, jnp.inf, there), jnp.stack(self._sides(point, held)[1])]
        )
        return jnp.concatenate(
            [jnp.where(is_on, jnp.inf, here), jnp.where(is_sliding(held), there, jnp.inf)]
        )

    def sizes(self, point: Moment, held: Held) -> Array:
        sizes, pushes = super().sizes(point, held), jnp.abs(jnp.stack(self._sides(point, held)[1]))
        return jnp.concatenate([sizes, sizes, jnp.full(2, pushes.sum())])

    def is_broken(self, point: Moment, held: Held, rtol: Array) -> Array:
        """A side does not push, or what seemed one surface is two that the orbit met together."""
        assert held.slide is not None
        slopes, pushes = self._sides(point, held)
        drift, speed = (
            self._speeds(point, held.modes, x)
            for x in (self.rates(point, held), slopes[1] - slopes[0])
        )
        still = self._speeds(point, held.modes, 0 * slopes[0])
        is_drifting = held.slide.is_on & (jnp.abs(drift) > jnp.sqrt(rtol) * jnp.abs(speed - still))
        return is_sliding(held) & (is_drifting.any() | (pushes[0] < 0) | (pushes[1] < 0))

    def after(self, point: Moment, old: Held, modes: Array, landed: Array) -> tuple[Held, Array]:
        turned = self._turned_back(point, old, modes, landed) & ~is_sliding(old)
        normal = jnp.where(first_of(turned), jnp.sign(modes - old.modes), 0.0)
        is_on = self.course.switches.by_state & self.of_modes(landed) & (modes != old.modes)
        slide = Held(modes, Slide(old.modes, normal, is_on))
        is_cornered = (turned & self._are_askew(point, modes, normal)).any()
        return pick(turned.any(), slide, self.hold(modes)), is_cornered

    def _are_askew(self, point: Moment, modes: Array, normal: Array) -> Array:
        """Which surfaces lie at an angle to the one with `normal`, seen along two directions."""
        sizes = jnp.abs(point.y) + _LEAST_SIZE * jnp.where(
            point.y.any(), jnp.abs(point.y).max(), 1.0
        )

        def quantities(y: Array) -> Array:
            return self.course.quantities(point._replace(y=y), modes)

        directions = np.random.default_rng(0).normal(size=(2, len(point.y)))
        a, b = (jax.jvp(quantities, (point.y,), (sizes * x,))[1] for x in directions)
        own_a, own_b = (jnp.where(normal != 0, x, 0.0).sum() for x in (a, b))
        return jnp.abs(a * own_b - b * own_a) > _PARALLEL * (
            jnp.abs(a * own_b) + jnp.abs(b * own_a)
        )


def is_sliding(held: Held) -> Array:
    """Whether the orbit is on a surface."""
    return jnp.asarray(False) if held.slide is None else (held.slide.normal != 0).any()


def first_of(flags: Array) -> Array:
    """Only the first of the flags that are set."""
    return flags & (jnp.cumsum(flags) == 1)


def along(fn: object, point: Moment, slope: Array) -> tuple[Array, Array]:
    """A function of a `Moment`, and its rate of change while the states move with `slope`."""

    def of_time(t: Array, elapsed: Array, y: Array) -> Array:
        return fn(point._replace(t=t, elapsed=elapsed, y=y))  # type: ignore[operator]

    one = jnp.ones(())
    return jax.jvp(of_time, (point.t, point.elapsed, point.y), (one, one, slope))
