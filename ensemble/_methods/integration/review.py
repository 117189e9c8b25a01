"""What to do with a member that has stopped short: go on, or fail with the cause."""

import jax.numpy as jnp

from ensemble._core.loop import Given
from ensemble._core.status import Status
from ensemble._core.types import Array, VectorField
from ensemble._methods.integration import stiffness
from ensemble._methods.integration.control import Integrator
from ensemble._methods.integration.progress import (
    CHECKPOINT,
    HUGE,
    LOST,
    Progress,
    Settings,
    shortest_step,
)
from ensemble._methods.selects import larger, pick, smaller

#: No step multiplies a lost population by enough to pass this, so one that did was fed.
_LEAPT = 1e30 * LOST
#: A product of two populations below this can underflow.
_MINUTE = 1e-150
#: A population that will be gone within this many shortest steps is put at zero.
_LAST_STEPS = 64
#: A cautious bound on growth is given this many steps, times the square of the number of states,
#: before it may be given up. A step with eigenvalues costs hundreds of those.
_TRIAL = 50
#: A share of a state that is a few times its rounding.
_LAST_DIGITS = 4e-15


def review(integrator: Integrator, given: Given, progress: Progress) -> Progress:
    """The member running again, or done with a status that names the cause."""
    f, settings = integrator.field(given, progress.switching), given.settings
    is_stuck = ~(progress.h > shortest_step(settings, progress.t))
    is_spent = progress.steps >= settings.max_steps
    progress = with_fed_found(integrator, f, progress)
    causes = [
        (Status.UNBOUNDED, (jnp.abs(progress.y) >= HUGE).any()),
        (Status.UNDERFLOW, integrator.recovering(progress).any()),
        (Status.NOT_FINITE, ~jnp.isfinite(progress.slope).all()),
    ]
    if integrator.stepper.is_fixed:
        causes += [(Status.NEGATIVE, progress.h < 0), (Status.NOT_FINITE, is_stuck)]
        following = progress
    else:
        freed, obstacles = _last_step(integrator, f, progress, settings)
        following = pick(is_stuck, freed, progress)
        causes += [(status, is_stuck & applies) for status, applies in obstacles]
        is_limited = jnp.asarray(False)  # By a growing mode.
        if (modes := integrator.modes) is not None:
            n = len(integrator.system.equations.states)
            is_limited = modes.unresolved(f, progress.t, 2 * progress.h, progress.y, n) > 1
            unsettled = _unsettled(integrator, given, following)
            following = pick(is_limited & ~is_stuck, unsettled, following)
            if modes.is_cautious:  # The driver starts it again, with exact eigenvalues.
                left = (settings.max_steps - progress.steps) * progress.h
                is_hopeless = (progress.steps > _TRIAL * n**2) & (progress.t + left < settings.span)
                causes.append((Status.UNFINISHED, is_limited & (is_spent | is_hopeless)))
        if integrator.hands_over or not integrator.stepper.is_implicit:
            following, is_misplaced = _suitability(
                integrator, f, following, settings, progress, is_limited
            )
            causes.append((Status.STIFF, ~is_stuck & is_misplaced))
    if progress.rtol is not None:  # It is loosened as the member gathers speed.
        own = integrator.own_tolerance(progress.y, progress.slope, settings)
        following = following._replace(rtol=larger(own, progress.rtol))
    # The steps then drown in the noise of the product.
    is_minute = integrator.system.populations & (progress.y > LOST) & (progress.y < _MINUTE)
    causes.append((Status.UNDERFLOW, is_spent & is_minute.any()))
    causes.append((Status.MAX_STEPS, is_spent))
    status = progress.status
    for code, applies in reversed(causes):
        status = jnp.where(applies, jnp.asarray(code, status.dtype), status)
    limit = smaller(progress.steps + CHECKPOINT, settings.max_steps)
    return following._replace(status=status, limit=jnp.where(status == Status.SUCCESS, limit, 0.0))


def _suitability(
    integrator: Integrator,
    f: VectorField,
    following: Progress,
    settings: Settings,
    now: Progress,
    is_limited: Array,
) -> tuple[Progress, Array]:
    """Whether to hand the member over; or if that is ruled out, whether stiffness has spent it."""
    scale = integrator.allowed(now._replace(rtol=None), now.y, settings) / settings.rtol
    n, is_spent = len(integrator.system.equations.states), now.steps >= settings.max_steps
    found = stiffness.measure(f, now.t, now.h, now.y, now.slope, scale, n)
    if now.watch is None:
        return following, is_spent & found.is_stiff
    is_due = now.watch.is_due(now.steps, now.h)
    watch, should_change = stiffness.checked(
        integrator.stepper.is_implicit, now.watch, now.steps, now.h, found, is_limited
    )
    # A run with no end has its span at its own time, and is judged by its steps so far.
    is_long = (settings.span <= now.t) & (now.steps > settings.patience)
    is_long |= integrator.has_far_to_go(now, settings)
    following = following._replace(watch=pick(is_due, watch, now.watch))
    return following, is_due & should_change & is_long & ~is_spent


def _unsettled(integrator: Integrator, given: Given, progress: Progress) -> Progress:
    """The member moved back towards its start by a few of its last digits.

    No orbit ever arrives at an equilibrium, but rounding can put it there. It would then stay
    after the equilibrium has turned unstable.
    """
    system = integrator.system
    (y, tangents), start = system.split(progress.y), system.equations.initial(given.values)
    shift = jnp.sign(start - y) * _LAST_DIGITS * jnp.abs(y)
    y = jnp.where(system.equations.course.is_still, y, y + shift)
    return progress._replace(y=jnp.concatenate([y, tangents.ravel()]))


def with_fed_found(integrator: Integrator, f: VectorField | None, progress: Progress) -> Progress:
    """A population that comes back from outside is no longer lost: its past does not matter."""
    if progress.lost is None:
        return progress
    is_fed = jnp.abs(progress.y) > _LEAPT
    if f is not None:
        inflow = f(progress.t, jnp.where(progress.lost, 0.0, progress.y))
        is_fed |= integrator.recovering(progress) & (2 * jnp.abs(inflow) > jnp.abs(progress.slope))
    return progress._replace(lost=progress.lost & ~is_fed)


def _last_step(
    integrator: Integrator, f: VectorField, progress: Progress, settings: Settings
) -> tuple[Progress, list[tuple[Status, Array]]]:
    """The step that takes a population to zero in finite time, and the reasons not to take it.

    Relative accuracy cannot be had for that population, but the time of its end is known to the
    resolution of time. The step is Euler's, and its error in all other states is checked.
    """
    t, y, slope = progress.t, progress.y, progress.slope
    h = _LAST_STEPS * shortest_step(settings, t)
    is_vanishing = integrator.system.populations & (y + h * slope <= 0) & (slope < 0)
    ahead = jnp.where(is_vanishing, 0.0, y + h * slope)
    slope_ahead = f(t + h, ahead)
    if integrator.system.equations.is_absorbing:
        # A predator whose losses grow without bound as its prey vanishes goes with the prey.
        is_vanishing |= integrator.system.populations & (slope_ahead == -jnp.inf)
        ahead = jnp.where(is_vanishing, 0.0, ahead)
        slope_ahead = f(t + h, ahead)
    error = jnp.where(is_vanishing, 0.0, 0.5 * h * jnp.abs(slope_ahead - slope))
    is_accurate = error <= integrator.allowed(progress, ahead, settings)
    is_passable = is_vanishing.any() & is_accurate[: len(integrator.system.equations.states)].all()
    is_exploding = (y * slope > 0) & (jnp.abs(y) < 1e3 * h * jnp.abs(slope))
    freed = progress._replace(
        t=smaller(t + h, settings.span), h=h, y=ahead, slope=slope_ahead, steps=progress.steps + 1
    )
    is_overdrawn = integrator.system.populations & (ahead < LOST) & (slope_ahead < -LOST)
    return freed, [
        (Status.NEGATIVE, is_overdrawn.any()),
        (Status.UNBOUNDED, ~is_passable & is_exploding.any()),
        (Status.NOT_FINITE, ~jnp.isfinite(slope_ahead).all()),
        (Status.STEP_TOO_SMALL, ~is_passable),
    ]
