"""Where a cycle crosses a switch of the equations, and what a jump there does to its neighbours.

A polynomial cannot follow an orbit round a corner, so the mesh is cut at each crossing. Where the
velocity jumps, a neighbouring orbit crosses a little earlier or later, and is displaced by the
difference of the two velocities. The saltation matrix of Aizerman and Gantmacher describes that.

A point of an orbit is its time, as a share of the period, and then its coordinates.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from ensemble._analyses.continuation.cycles import mesh
from ensemble._analyses.continuation.cycles.chart import Chart, in_chunks
from ensemble._analyses.continuation.family import Family, FreeEquations, compiled
from ensemble._core.course import Moment
from ensemble._core.types import Array, Floats
from ensemble._tracing.switches import Switches

#: The search starts from so many samples of each interval.
_SAMPLES = 6
#: In each of its rounds, a gap that may hold a crossing is cut into so many parts.
_ROUNDS, _PARTS = 6, 32
#: An orbit that seems to cross more often than this runs along a switch.
_MOST_CROSSINGS = 800
#: Each side of a cut is read this share of its interval away, as the equations may be 0/0 on it.
_INSIDE = 1e-7
#: A change by less than this share of a coordinate's greatest velocity is no jump.
_LEAST_JUMP = 1e-5
#: Switches that are crossed within this share of the period are crossed together.
_TOGETHER = 1e-7


def _moment(
    field: FreeEquations, chart: Chart, params: Array, tail: Array, point: Array
) -> tuple[Moment, Array]:
    states, stretch = chart.traced_states(point[1:])
    y, p = field.split(jnp.append(states, tail[1:]), params)
    return Moment.at(jnp.zeros(()), jnp.exp(tail[0]) * point[0], y, p), stretch


@compiled(0)
def _decided(
    field: FreeEquations, chart: Chart, params: Array, tail: Array, points: Array
) -> Array:
    def at(point: Array) -> Array:
        moment, course = _moment(field, chart, params, tail, point)[0], field.equations.course
        modes = course.switches.decide(moment)
        return jnp.append(modes, course.levels(moment, modes))

    return jax.vmap(at)(points)


@compiled(0)
def _held(field: FreeEquations, chart: Chart, params: Array, tail: Array, rows: Array) -> Array:
    """The velocity at each row, which holds a point and then modes."""

    def at(row: Array) -> Array:
        moment, stretch = _moment(field, chart, params, tail, row[: field.size + 1])
        rates = field.equations.course.rates(moment, row[field.size + 1 :])
        return jnp.exp(tail[0]) * rates / stretch

    return jax.vmap(at)(rows)


@compiled(0)
def _levels(
    field: FreeEquations, chart: Chart, params: Array, tail: Array, point: Array, modes: Array
) -> Array:
    """For each level: its value, and its derivatives in the point and the tail."""

    def levels(point: Array, tail: Array) -> Array:
        return field.equations.course.levels(_moment(field, chart, params, tail, point)[0], modes)

    return jnp.column_stack([levels(point, tail), *jax.jacfwd(levels, (0, 1))(point, tail)])


@dataclasses.dataclass(frozen=True)
class Corners:
    """The switches along one orbit."""

    family: Family
    chart: Chart
    widths: Floats
    z: Floats

    def times(self) -> Floats | None:
        """When the orbit crosses a switch, or None if it runs along one."""
        edges = mesh.edges(self.widths)
        gaps = np.column_stack([edges[:-1], edges[1:]])
        when = np.append(_inner_points(gaps, _SAMPLES), edges)
        seen = self._decide(when)
        for remaining in range(_ROUNDS, -1, -1):
            order = np.argsort(when)
            when, seen = when[order], seen[order]
            modes, levels = np.hsplit(seen, [self._switches.count])
            gaps = np.column_stack([when[:-1], when[1:]])
            crosses = self._differ(modes[:-1], modes[1:])
            is_open = crosses | _may_dip(when, levels)
            if is_open.sum() > _MOST_CROSSINGS:
                return None
            if not remaining or not is_open.any():
                break
            more = _inner_points(gaps[is_open], _PARTS)
            when, seen = np.append(when, more), np.vstack([seen, self._decide(more)])
        return gaps[crosses].mean(axis=1)

    def jumps(self, velocity: Floats) -> tuple[Floats, dict[int, Floats]]:
        """For a mesh that is cut: the velocities, with that at each cut taken from after it; and
        the saltation at the end of each interval where they jump.

        A saltation is what a displacement gains, as a matrix on that displacement, the change in
        the tail, and 1. That last column makes up for a cut that is not yet on its switch.
        """
        ends, following = mesh.edges(self.widths)[1:], np.roll(self.widths, -1)
        # Under forcing some modes count the periods, so the last interval looks into the next one.
        middles = np.append(ends - self.widths / 2, 1 + self.widths[0] / 2)
        modes = self._decide(middles)[:, : self._switches.count]
        cuts = np.flatnonzero(self._differ(modes[:-1], modes[1:]))
        if not cuts.size:
            return velocity, {}
        arrivals = self._points((ends - _INSIDE * self.widths)[cuts])
        departures = self._points((ends + _INSIDE * following)[cuts])
        before = self._velocities(arrivals, modes[cuts])
        after = self._velocities(departures, modes[cuts + 1])
        least = _LEAST_JUMP * np.abs(velocity[:, 1:]).max(axis=(0, 1))
        is_jump = (np.abs(after - before) > least).any(axis=1)
        velocity = velocity.copy()
        velocity[(cuts + 1) % len(ends), 0] = after
        return velocity, {
            int(cut): self._saltation(ends[cut], arrival, departure, modes[cut], modes[cut + 1])
            for cut, arrival, departure in zip(
                cuts[is_jump], arrivals[is_jump], departures[is_jump]
            )
        }

    def _saltation(
        self, time: float, arrival: Floats, departure: Floats, old: Floats, new: Floats
    ) -> Floats:
        """Switches that are crossed together, as by like patches in step, are flipped in turn."""
        n, owners = self.family.field.size, self._switches.owner
        table = np.asarray(_levels(*self._arguments, arrival, old))
        values, by_time, gradients = table[:, 0], table[:, 1], table[:, 2:]
        first = self._velocities(arrival[None], old[None])[0]
        rates = by_time + gradients[:, :n] @ first
        values = values + rates * (time - arrival[0])
        gradients, delays = np.column_stack([gradients, values]), np.abs(values / rates)
        delays = np.where((old != new)[owners] & np.isfinite(delays), delays, np.inf)
        crossed = np.flatnonzero(delays <= delays.min() + _TOGETHER)
        if len(crossed) > 1:
            # A guess may have a gap at the cut, which must not be charged to the first switch.
            beyond = self._velocities(departure[None], old[None])[0]
            first = np.where(np.isfinite(beyond), beyond, first)

        def in_order(levels: np.ndarray) -> Floats:
            total, modes, before = np.eye(gradients.shape[1]), old.copy(), first
            for level in levels:
                modes[owners[level]] = new[owners[level]]
                flipped = new if level == levels[-1] else modes
                after = self._velocities(departure[None], flipped[None])[0]
                lead = gradients[level] @ total / (by_time[level] + gradients[level, :n] @ before)
                total[:n] += np.outer(after - before, lead)
                before = after
            return (total - np.eye(len(total)))[:n]

        gain = in_order(crossed)
        # If the order matters, the flow has no derivative here.
        if len(crossed) > 1 and not np.allclose(gain, in_order(crossed[::-1]), 1e-5, 1e-6):
            return np.full_like(gain, np.nan)
        return gain

    @property
    def _switches(self) -> Switches:
        return self.family.field.equations.course.switches

    @functools.cached_property
    def _profile(self) -> Floats:
        return mesh.profile_in(self.z, self.widths, self.family.field.size)

    @property
    def _arguments(self) -> tuple[FreeEquations, Chart, Floats, Floats]:
        return self.family.field, self.chart, self.family.params, self.z[self._profile.size :]

    def _points(self, when: Floats) -> Floats:
        return np.column_stack([when, mesh.values_at(self._profile, self.widths, when)])

    def _decide(self, when: Floats) -> Floats:
        """The modes and then the levels at each time."""
        return in_chunks(functools.partial(_decided, *self._arguments), self._points(when))

    def _velocities(self, points: Floats, modes: Floats) -> Floats:
        held = functools.partial(_held, *self._arguments)
        return in_chunks(held, np.hstack([points, modes]), size=16)

    def _differ(self, modes: Floats, others: Floats) -> np.ndarray:
        """Only modes that have a level count. The rest follow from those, or last for no time."""
        owners = self._switches.owner
        return (modes != others)[:, owners].any(axis=1)


def _inner_points(gaps: Floats, parts: int) -> Floats:
    """The times that divide each gap into equal parts."""
    return (gaps[:, :1] + np.diff(gaps) * np.arange(1, parts) / parts).ravel()


def _may_dip(when: Floats, levels: Floats) -> np.ndarray:
    """The gaps beside each minimum of a level that could reach 0, if it is convex there."""
    gaps = np.diff(when)[:, None]
    with np.errstate(all="ignore"):
        slopes = np.diff(levels, axis=0) / gaps
        falling, longer = -np.roll(slopes, 1, axis=0), np.maximum(gaps, np.roll(gaps, 1))
        is_minimum = (falling > 0) & (slopes > 0)
        dips = (is_minimum & (levels[:-1] < np.maximum(falling, slopes) * longer)).any(axis=1)
    return dips | np.roll(dips, -1)
