"""Models that run, but not as their writers meant. Any warning that is not expected fails."""

import random

import jax.numpy as jnp
import numpy as np
import pytest

import ensemble as en
from ensemble._core.model import definition_of

RNG, TABLE = np.random.default_rng(0), np.arange(10.0)


def model_with(term, **options):
    return en.Model(lambda t, u, p: term(t) - u.x / (1 + t), {"x": 1.0}, **options)


PULSES = {
    "equality": lambda t: jnp.where(t == 5, 1.0, 0.0),
    "remainder": lambda t: (t % 1 == 0) & (t > 20),
    "list": lambda t: jnp.isin(t, np.array([3.0, 7.0])),
    "isclose": lambda t: jnp.isclose(t, 5),
    "bound": lambda t: t % 7 <= 0,
    "two bounds": lambda t: (t >= 5) & (t <= 5),
}
HARMLESS = {
    "guard": lambda t: jnp.where(t == 0, 1, jnp.sin(t) / t),
    "shifted guard": lambda t: jnp.where(t == 5, 1, jnp.sin(t - 5) / (t - 5)),
    "whole days": lambda t: jnp.floor(t) % 7 == 0,
    "window": lambda t: jnp.isclose(t, 5, atol=0.5),
    "boundary": lambda t: (t > 5) | (t == 5),
    "seeded": lambda t: np.random.default_rng(0).normal(size=(2, 2)).sum(),
}
DRAWS = {
    "numpy": lambda t: np.random.randn(),
    "random": lambda t: random.random(),
    "generator": lambda t: RNG.poisson(1e-9),
    "unseeded": lambda t: np.random.default_rng().normal(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PULSES)
def test_a_pulse_at_an_instant_is_warned_of(name):
    with pytest.warns(en.EnsembleWarning, match=r"only at an instant.*Event\(at=5"):
        model_with(PULSES[name])


@pytest.mark.slow
@pytest.mark.parametrize("name", HARMLESS)
def test_no_false_alarm(name, recwarn):
    model_with(HARMLESS[name])
    assert not recwarn.list


def test_an_action_that_tests_the_time_is_warned_of():
    dose = en.Event(at=[1, 5], do=lambda t, u, p: {"x": u.x + jnp.where(t * t == 25, 1, 2)})
    with pytest.warns(en.EnsembleWarning, match="'dose' tests a nonlinear function of t"):
        model_with(jnp.sin, events={"dose": dose})


@pytest.mark.parametrize(
    "when",
    [
        lambda t, u, p: jnp.cos(t) >= 1,
        lambda t, u, p: (t - 5) ** 2 <= 0,
        lambda t, u, p: u.x % 1 <= 0,
        lambda t, u, p: jnp.where(t % 1 == 0, 1.0, 0.0) > 0,
        lambda t, u, p: (u.x >= 2) & (u.x <= 2),
    ],
)
def test_a_condition_that_can_be_missed_is_warned_of(when):
    with pytest.warns(en.EnsembleWarning, match="'dose' holds only for an instant"):
        model_with(jnp.sin, events={"dose": en.Event(when=when)})


@pytest.mark.parametrize("name", DRAWS)
def test_a_random_draw_is_warned_of(name):
    draw = DRAWS[name]
    kick = en.Event(at=1, do=lambda t, u, p: {"x": draw(t)})
    places = {"outputs": {"noise": lambda t, u, p: draw(t)}}, {"events": {"kick": kick}}
    for term, options in (draw, {}), *((jnp.sin, x) for x in places):
        with pytest.warns(en.EnsembleWarning, match="draws a random number.*forcing"):
            model_with(term, **options)


def test_a_generator_is_left_as_after_one_draw():
    rng = np.random.default_rng(1)
    with pytest.warns(en.EnsembleWarning):
        model_with(lambda t: rng.random())
    assert rng.random() == np.random.default_rng(1).random(2)[1]


@pytest.mark.parametrize(
    ("term", "is_held"),
    [
        (lambda t: jnp.interp(t, TABLE, TABLE), True),
        (lambda t: jnp.asarray(TABLE)[t.astype(int)], True),
        (lambda t: jnp.interp(t, TABLE, TABLE, right=9.0), False),
        (lambda t: jnp.asarray(TABLE)[(t / 1.2).astype(int)], False),
        (lambda t: jnp.where(t < 10, jnp.asarray(TABLE)[t.astype(int)], 0), False),
    ],
)
def test_a_table_that_ends_before_the_run_is_warned_of(term, is_held, recwarn):
    definition_of(model_with(term)).equations.require_covered(np.array([0.0, 12.0]))
    assert ["beyond its end" in str(x.message) for x in recwarn] == [True] * is_held


def test_an_action_may_test_for_a_plain_time_in_each_of_two_like_models(recwarn):
    for _ in range(2):
        dose = en.Event(at=[1, 5], do=lambda t, u, p: {"x": u.x + jnp.where(t == 5, 1, 2)})
        model_with(jnp.sin, events={"dose": dose})
    assert not recwarn.list
