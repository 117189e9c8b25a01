"""One cycle, and how to tell whether two are the same."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

from ensemble._analyses.continuation.cycles import floquet, mesh
from ensemble._analyses.continuation.cycles.chart import Chart
from ensemble._analyses.continuation.cycles.collocation import Motion, crossing_times, motion_of
from ensemble._analyses.continuation.family import Family
from ensemble._core.types import Floats

#: The error that a new mesh aims at, in coordinates that are about 1.
WANTED_ERROR = 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class Cycle:
    """A periodic orbit on a mesh. `z` holds its profile, its log period and the free parameters."""

    family: Family
    chart: Chart
    widths: Floats
    z: Floats
    motion: Motion | None = None  # A guess has none.

    @classmethod
    def through(
        cls, family: Family, chart: Chart, curve: Callable[[Floats], Floats], tail: Sequence[float]
    ) -> "Cycle":
        """A guess, on a mesh that suits `curve`: the coordinates, at times from 0 to 1."""
        widths = np.full(2 * mesh.COARSEST, 0.5 / mesh.COARSEST)
        for _ in range(10):
            cycle = cls(family, chart, widths, np.append(curve(mesh.times(widths)), tail))
            if cycle.errors.max() < 3 * WANTED_ERROR:
                break
            widths = cycle.better_mesh()
        return cycle

    def linearised(self) -> "Cycle":
        """The same, with its motion, on a mesh that is cut at its corners."""
        widths = self._cut(self.widths)
        z = self.moved(self.z, widths)
        motion = motion_of(self.family, self.chart, widths, z)
        return Cycle(self.family, self.chart, widths, z, motion)

    def _cut(self, widths: Floats) -> Floats:
        when = crossing_times(self.family, self.chart, self.widths, self.z)
        return widths if when is None else mesh.cut(widths, when)

    def shaped(self, vector: Floats) -> Floats:
        """The part of `z`, or of a tangent, that is a function of time."""
        return mesh.profile_in(vector, self.widths, self.family.field.size)

    @functools.cached_property
    def profile(self) -> Floats:
        """The orbit's coordinates."""
        return self.shaped(self.z)

    @property
    def tail(self) -> Floats:
        """The log period, and the free parameters."""
        return self.z[self.profile.size :]

    @property
    def period(self) -> float:
        """In the model's time."""
        return float(np.exp(self.tail[0]))

    @property
    def jumps(self) -> dict[int, Floats]:
        """Those of its motion. A guess has none."""
        return {} if self.motion is None else self.motion.jumps

    @property
    def jump_times(self) -> Floats:
        """When its velocity jumps, as shares of the period."""
        return np.cumsum(self.widths)[list(self.jumps)]

    def at(self, when: Floats) -> Floats:
        """The coordinates at these shares of the period."""
        return mesh.values_at(self.profile, self.widths, when)

    def moved(self, vector: Floats, widths: Floats) -> Floats:
        """`z`, or a tangent, on another mesh."""
        return mesh.moved(vector, self.family.field.size, self.widths, widths)

    @functools.cached_property
    def _sizes(self) -> Floats:
        return np.maximum(1.0, np.abs(self.profile).max(axis=(0, 1)))

    @functools.cached_property
    def scale(self) -> Floats:
        """The scale under which the length of a profile is its root mean square."""
        weights = self.widths[:, None, None] * np.maximum(mesh.WEIGHTS, 1e-30)[:, None]
        return np.concatenate([self._sizes / np.sqrt(weights), 1.0, self.free_scale], axis=None)

    @property
    def free_scale(self) -> Floats:
        """The scale of the free parameters."""
        return self.family.scale(np.append(self.chart.unit, self.tail[1:]))[len(self.chart.unit) :]

    @functools.cached_property
    def _relative(self) -> Floats:
        return self.profile / np.where(self.chart.is_log, 1.0, self._sizes)

    @functools.cached_property
    def errors(self) -> Floats:
        """Of each interval."""
        return mesh.errors(self._relative)

    def better_mesh(self) -> Floats:
        """One with as many intervals as the orbit needs, and its error spread evenly."""
        return self._cut(mesh.adapted(self._relative, self.widths, WANTED_ERROR))

    @functools.cached_property
    def extent(self) -> Floats:
        """The least and the greatest value of each state."""
        return self.chart.states(np.array(mesh.extent(self.profile)))

    @functools.cached_property
    def portrait(self) -> Floats:
        """What tells it from other cycles, whatever its phase, chart or mesh."""
        mean = mesh.mean(self.chart.states(self.profile), self.widths)
        low, high = self.extent
        return portrait_of(self.family, low, high, mean, self.tail)

    @functools.cached_property
    def spectrum(self) -> floquet.Spectrum:
        """Its multipliers."""
        assert self.motion is not None
        family, known = self.family, None
        if family.totals:
            middles = self.chart.states(self.profile.mean(axis=1))
            pulls = np.array([family.pull(np.append(x, self.tail[1:])) for x in middles])
            known = self.period * self.widths[:, None, None] * pulls
        is_smooth = not family.field.has_switches
        has_trivial = family.forcing_period is None
        return floquet.spectrum(self.motion, self.widths, has_trivial, is_smooth, known)

    def motion_among(self, is_kept: np.ndarray) -> Motion:
        """The motion of some states, which the others do not drive."""
        assert self.motion is not None
        velocity, by_y, by_tail = (x[:, :, is_kept] for x in self.motion[:3])
        columns = np.append(is_kept, np.ones(len(self.tail) + 1, bool))
        jumps = {i: gain[np.ix_(is_kept, columns)] for i, gain in self.jumps.items()}
        return Motion(velocity, by_y[..., is_kept], by_tail, jumps)


def portrait_of(family: Family, low: Floats, high: Floats, mean: Floats, tail: Floats) -> Floats:
    """The portrait of a cycle with these statistics. It ends in the tail."""
    return np.append(np.arcsinh(np.array([low, high, mean]) / family.small) / 3, tail)


def is_on(family: Family, portraits: Floats, portrait: Floats) -> bool:
    """Whether a cycle lies on the branch that has these portraits, in order."""
    free, scale = len(family.field.free), np.ones(len(portrait))
    scale[-free:] = family.scale(np.append(family.small, portrait[-free:]))[-free:]
    offsets = (portrait - portraits) / scale
    chords = np.diff(portraits, axis=0, append=portraits[-1:]) / scale
    lengths = np.linalg.norm(chords, axis=1) + 1e-100
    fractions = np.clip(np.sum(offsets * chords, axis=1) / lengths**2, 0, 1)
    gaps = np.linalg.norm(offsets - fractions[:, None] * chords, axis=1)
    return bool((gaps < 0.1 * lengths + 2e-4).any())
