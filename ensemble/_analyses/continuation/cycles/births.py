"""The first cycle of a branch: at a Hopf point, off another cycle, or from a settled orbit."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np
from scipy.interpolate import CubicSpline

from ensemble._analyses.continuation.cycles import floquet, mesh
from ensemble._analyses.continuation.cycles.chart import Chart
from ensemble._analyses.continuation.cycles.collocation import solve_cyclic
from ensemble._analyses.continuation.cycles.cycle import Cycle
from ensemble._analyses.continuation.cycles.periodic import GONE, SMALL, Periodic, cycle_of, node_of
from ensemble._analyses.continuation.family import Family
from ensemble._analyses.continuation.network import Point
from ensemble._analyses.continuation.path import PathPoint
from ensemble._core.types import Floats


def at_hopf(family: Family, hopf: Point) -> PathPoint:
    """The Hopf point as a cycle of no size, heading into its linear oscillation."""
    x, is_population = hopf.node.z[:-1], family.field.equations.nonnegative
    is_log = (x > 0) & is_population
    is_absent = (x == 0) & (hopf.mode.right == 0) & is_population
    chart = Chart(np.where(is_log, x, hopf.node.scale[:-1]), is_log, is_absent)
    widths, tail = (
        np.full(mesh.COARSEST, 1 / mesh.COARSEST),
        (np.log(2 * np.pi / hopf.mode.value.imag), hopf.node.z[-1]),
    )
    wave = (np.exp(2j * np.pi * mesh.times(widths))[..., None] * hopf.mode.right / chart.unit).real
    z = np.append(chart.coordinates(x) + 0 * wave, tail)
    return node_of(Cycle(family, chart, widths, z), np.append(wave, (0, 0)))


def stepped_off(
    problem: Periodic, origin: PathPoint, least_cosine: float = 0.5
) -> PathPoint | None:
    """The first cycle in the direction of a point at which a branch is born."""
    for amplitude in SMALL * np.array([1, 0.1, 0.01, 0.001, 5]):
        node = problem.correct(origin.z + amplitude * origin.tangent, origin)
        if node is None or not problem.contains(node.z):
            continue
        if problem.aligned(node, origin).cosine(origin.tangent) > least_cosine:
            return node
    return None


def at_its_parameter(problem: Periodic, guess: Cycle) -> PathPoint | None:
    """The cycle near a guess, with the same parameter."""
    return problem.correct(guess.z, node_of(guess, np.eye(1, len(guess.z), len(guess.z) - 1)[0]))


def _curve(widths: Floats, starts: Floats) -> Callable[[Floats], Floats]:
    """A periodic function with the given values at the start of each interval."""
    knots, values = mesh.edges(widths), np.concatenate([starts, starts[:1]])
    return CubicSpline(knots, values, bc_type="periodic")


def twice(cycle: Cycle) -> Cycle:
    """The same orbit, gone round twice."""
    tail = cycle.tail + np.log(2) * np.eye(len(cycle.tail))[0]
    z = np.concatenate([cycle.profile, cycle.profile, tail], axis=None)
    return Cycle(cycle.family, cycle.chart, np.tile(cycle.widths, 2) / 2, z)


def halved(cycle: Cycle) -> Cycle:
    """A guess at the orbit that a doubled one has nearly become."""
    tail = np.log(cycle.period / 2), *cycle.tail[1:]

    def curve(when: Floats) -> Floats:
        return (cycle.at(when / 2) + cycle.at(when / 2 + 0.5)) / 2

    return Cycle.through(cycle.family, cycle.chart, curve, tail)


def on_its_face(cycle: Cycle) -> Cycle | None:
    """A guess at the orbit without the populations that are nearly gone, if some are."""
    unit, is_log, is_absent = cycle.chart
    is_gone = is_log & (cycle.extent[1] < 10 * GONE * unit)
    if not is_gone.any():
        return None
    chart = Chart(unit, is_log & ~is_gone, is_absent | is_gone)
    z = np.append(np.where(is_gone, 0.0, cycle.profile), cycle.tail)
    return Cycle(cycle.family, chart, cycle.widths, z)


def _null_function(cycle: Cycle, flows: Floats, is_neutral: bool) -> tuple[Floats, float]:
    """A periodic solution of the nearly singular flows, and the change of log period with it.

    If a shift in time `is_neutral`, it is left out, and the period is free.
    """
    assert cycle.motion is not None
    count, n, _ = flows.shape
    velocities = cycle.motion.velocity[:, 0] * is_neutral
    by_period = cycle.widths[:, None] * np.roll(velocities, -1, axis=0)
    ends = np.concatenate([flows, by_period[..., None]], axis=2) * ~cycle.chart.is_absent[:, None]
    condition = np.append(cycle.widths[:, None] * velocities, float(not is_neutral))
    vector = np.random.default_rng(0).normal(size=count * n + 1)
    # The small shift keeps the system regular, and one solve is then an inverse iteration.
    solved = solve_cyclic(ends * (1 + 1e-10), condition[None], vector)
    return solved[:-1].reshape(count, n), float(solved[-1])


def doubled(node: PathPoint) -> PathPoint:
    """At a period doubling: the cycle taken twice, heading into the doubled ones."""
    cycle = cycle_of(node)
    assert cycle.motion is not None
    flows = floquet.transitions(cycle.motion, cycle.widths)
    flows[-1] *= -1
    starts, longer = _null_function(cycle, flows, False)[0], twice(cycle)
    wave = _curve(longer.widths, np.concatenate([starts, -starts]))(mesh.times(longer.widths))
    return node_of(longer, np.append(wave * ~cycle.chart.is_absent, (0, 0)))


def sideways(node: PathPoint) -> Iterator[PathPoint]:
    """At a branch point: the cycle, heading each way along the other branch."""
    cycle = cycle_of(node)
    assert cycle.motion is not None
    flows = floquet.transitions(cycle.motion, cycle.widths)
    starts, by_period = _null_function(cycle, flows, cycle.family.forcing_period is None)
    wave = _curve(cycle.widths, starts)(mesh.times(cycle.widths)) * ~cycle.chart.is_absent
    direction = np.append(wave, (by_period, 0))
    # At fixed parameter, which is where the prongs of a pitchfork start, and is across any branch.
    yield from (node_of(cycle, sign * direction) for sign in (1, -1))


def invaded(node: PathPoint) -> PathPoint | None:
    """At a branch point: a guess with a trace of the invaders, if absent species are the cause."""
    cycle, chart = cycle_of(node), node.detail.chart
    if not chart.is_absent.any():
        return None
    absent = np.flatnonzero(chart.is_absent)
    flows = floquet.transitions(cycle.motion_among(chart.is_absent), cycle.widths)
    with np.errstate(all="ignore"):
        values, vectors = np.linalg.eig(np.nan_to_num(np.linalg.multi_dot(flows[::-1])))
    critical = np.abs(values - 1).argmin()
    shape = [np.abs(vectors[:, critical])]
    if abs(values[critical] - 1) > 1e-3:
        return None
    shape[0] *= shape[0] > 1e-12
    for flow in flows[:-1]:
        shape.append(np.abs(flow @ shape[-1]))
    is_coming = shape[0] > 0
    logs = np.log(np.array(shape)[:, is_coming] + 1e-300)
    invaders, profile = absent[is_coming], cycle.profile.copy()
    trace = _curve(cycle.widths, logs - logs.max(axis=0).min())(mesh.times(cycle.widths))
    profile[..., invaders] = trace + np.log(30 * GONE)
    is_invader = np.isin(np.arange(len(chart.unit)), invaders)
    chart = Chart(chart.unit, chart.is_log | is_invader, chart.is_absent & ~is_invader)
    guess = dataclasses.replace(cycle, chart=chart, z=np.append(profile, cycle.tail), motion=None)
    return node_of(guess, np.append(is_invader + 0 * profile, (0, 0)))
