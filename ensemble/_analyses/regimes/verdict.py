"""Judging a window: has the orbit settled, and on what? docs/regimes.md gives the reasoning."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ensemble._analyses.regimes.window import Section, Window
from ensemble._core.status import Code
from ensemble._core.types import Array
from ensemble._methods.integration.progress import LOST

#: A state that stays below this share of its peak, and falls, may be dying out.
FADED = 1e-5
#: An orbit that moves less than this, relatively, may be at an equilibrium.
STILL = 1e-4
#: A return this exact is a cycle, even a neutral one. It is the accuracy of the tight steps.
CLOSED = 1e-8
#: Under forcing, a closed orbit that moves less than this is at an equilibrium.
_FLAT = 1e-6


class Regime(Code):
    """What an orbit settles on. The numbers are stored in users' files and never change."""

    EQUILIBRIUM = 0
    CYCLE = 1
    CHAOS = 2
    UNBOUNDED = 3
    UNDECIDED = 4


class History(NamedTuple):
    """What is remembered of earlier windows."""

    peak: Array  # Each state's greatest size ever.
    size: Array  # Its greatest size in the last window.
    drift: Array  # The last window's.
    growth: Array  # The e-folds by which a disturbance grew in it,
    duration: Array  # and how long it was.


class Verdict(NamedTuple):
    """The answer so far."""

    regime: Array
    is_dying: Array  # For each state.
    lyapunov: Array
    is_promising: Array  # Whether a cycle is so likely that tight steps are worth their cost.


def sizes(window: Window, peak: Array, relative: np.ndarray) -> Array:
    """Each state's size in the window. One that may change sign is never taken for very small."""
    size = jnp.maximum(jnp.abs(window.low), jnp.abs(window.high))
    return jnp.where(relative, size, jnp.maximum(size, 1e-3 * peak))


def motion(window: Window, size: Array) -> Array:
    """How far each state ranged in the window, relative to its size."""
    return jnp.where(size > 0, (window.high - window.low) / size, 0.0)


def lay_section(
    t: Array, y: Array, slope: Array, window: Window, peak: Array, relative: np.ndarray
) -> Section:
    """The section through `y`, scaled by the window that has just ended."""
    size = sizes(window, peak, relative)
    scale = jnp.maximum(window.high - window.low, 1e-2 * size)
    scale = jnp.where(relative, jnp.minimum(scale, jnp.abs(y)), scale)  # Troughs must recur too.
    weight = jnp.where(scale > 0, 1 / scale, 0.0)
    is_faded = relative & (size <= FADED * peak)
    direction = jnp.where(is_faded, 0.0, slope * weight)
    normal = direction / jnp.maximum(jnp.max(jnp.abs(direction)), 1e-300) * weight
    return Section(t, y, normal, weight, is_faded)


def judge(
    y: Array,
    window: Window,
    section: Section,
    before: History,
    now: History,
    relative: np.ndarray,
    is_tight: Array,
    is_last: Array,
    is_forced: bool,
) -> Verdict:
    """The verdict on a window. Without forcing, `EQUILIBRIUM` is for Newton's method to confirm."""
    is_faded = relative & (now.size <= FADED * now.peak)
    is_gone = relative & (now.size < LOST)
    moves = motion(window, now.size)

    is_sinking = is_gone | (is_faded & (jnp.abs(y) < 0.99 * jnp.abs(section.anchor)))
    is_still = (is_sinking | (moves < STILL)).all()

    # The drift over the whole window bounds what is left of it, if it halves from window to window.
    lap = window.lap
    total_drift = lap.drift * jnp.maximum(now.duration, before.duration) / lap.period
    is_closing = (total_drift < 1e-5) & (lap.drift < 0.5 * before.drift)
    is_wide = ((~is_faded & (moves > 10 * STILL)).any() | is_forced) & (lap.period > 0)
    is_cycle = is_tight & is_wide & ((lap.drift < CLOSED) | is_closing)
    is_thinning = is_gone | (is_faded & (jnp.abs(lap.point) < (1 - 1e-5) * jnp.abs(section.anchor)))
    if is_forced:  # An equilibrium is then a cycle on which nothing moves.
        is_still, is_sinking = is_cycle & (is_thinning | (moves < _FLAT)).all(), is_thinning

    rate, earlier_rate = now.growth / now.duration, before.growth / before.duration
    is_collapsing = is_gone | (is_faded & (now.size < 1e-3 * before.size))
    is_steady = is_collapsing | (jnp.abs(now.size - before.size) < 0.5 * now.size)
    is_chaos = (now.growth > jnp.where(is_last, 30.0, 400.0)) & (window.crossings >= 20)
    is_chaos &= is_steady.all() & (jnp.abs(rate - earlier_rate) < 0.3 * rate)

    regime, is_dying = jnp.asarray(Regime.UNDECIDED, jnp.int32), now.peak == 0
    for code, applies, dying in (
        (Regime.CHAOS, is_chaos, is_collapsing),
        (Regime.CYCLE, is_cycle, is_thinning),
        (Regime.EQUILIBRIUM, is_still, is_sinking),
    ):
        regime = jnp.where(applies, jnp.asarray(code, jnp.int32), regime)
        is_dying = jnp.where(applies, dying, is_dying)
    lyapunov = (now.growth + before.growth) / (now.duration + before.duration)
    if is_forced:  # The window before a cycle may still have been chaotic.
        lyapunov = jnp.where(is_cycle, rate, lyapunov)
    return Verdict(
        regime, is_dying, lyapunov, is_wide & ((total_drift < 1e-3) | (lap.drift < 3e-6))
    )
