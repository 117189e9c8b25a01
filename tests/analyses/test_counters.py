"""A state that only counts is left out of the long run, and the user is told."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import ensemble as en

slow = pytest.mark.slow


def epidemic(t, u, p):
    cases = p.beta * u.S * u.I
    return p.mu * (1 - u.S) - cases, cases, cases - (1 + p.mu) * u.I


MODEL = en.Model(epidemic, {"S": 0.9, "cases": 0.0, "I": 0.1}, {"beta": 2.0, "mu": 0.1})
ENDEMIC = [0.55, 0.045 / 1.1]


def is_told():
    return pytest.warns(en.EnsembleWarning, match="cases only counts.* left out")


def test_equilibria_and_their_sensitivities():
    with is_told():
        found = en.equilibria(MODEL, guesses=[(1, 5, 1)], bounds={"cases": (0, 1)})
    np.testing.assert_allclose([found.S, found.I], np.transpose([ENDEMIC, [1, 0]]))
    assert found.stable.values.tolist() == [True, False] and found.cases.isnull().all()
    with is_told():
        local = en.elasticities(MODEL)
    assert local.elasticity.sel(output="S", parameter="beta") == pytest.approx(-1)


def test_regimes_keep_a_count_that_ends():
    with is_told():
        result = en.regimes(MODEL, en.points(mu=[0.1, 0.0], beta=[2.0, 2.0]))
    final = brentq(lambda x: 0.9 * (1 - np.exp(-2 * (x + 0.1))) - x, 0.1, 1)
    assert (result.regime == en.Regime.EQUILIBRIUM).all()
    np.testing.assert_allclose(result.I_mean, [ENDEMIC[1], 0])
    np.testing.assert_allclose(result.cases_mean, [np.nan, final], rtol=1e-4)


def test_a_state_that_a_total_bounds_is_no_counter():
    def closed(t, u, p):
        return -2 * u.S * u.I, 2 * u.S * u.I - u.I, u.I

    result = en.regimes(en.Model(closed, {"S": 0.9, "I": 0.1, "R": 0.0}))
    assert result.S_mean + result.R_mean == pytest.approx(1, rel=1e-4)


@slow
def test_a_discounted_count_leaves_the_model_autonomous():
    def rhs(t, u, p):
        return u.x * (0.5 - u.x), jnp.exp(-0.05 * t) * u.x

    with is_told():
        assert en.interior_equilibrium(en.Model(rhs, {"x": 1.0, "cases": 0.0})).x == 0.5


@slow
def test_a_count_that_events_add_to_and_one_that_they_reset():
    def cull(t, u, p):
        return {"x": 0.7 * u.x, "cases": u.cases + 0.3 * u.x, "this_year": 0.0}

    states, events = (
        {"x": 1.0, "cases": 0.0, "this_year": 0.0},
        {"cull": en.Event(every=1, do=cull)},
    )
    model = en.Model(lambda t, u, p: (u.x * (1 - u.x), 0.0, u.x), states, events=events)
    with is_told():
        result = en.regimes(model, forcing_period=1)
    assert result.regime == en.Regime.CYCLE and result.cases_max.isnull()
    assert float(result.this_year_max) == pytest.approx(1 + np.log(0.7), rel=1e-6)


@slow
def test_the_other_analyses():
    with is_told():
        assert en.bifurcations(MODEL, "beta", (0.5, 3)).points.beta.item() == pytest.approx(1.1)
    with is_told():
        np.testing.assert_allclose(en.solve_equilibrium(MODEL), [0.55, np.nan, ENDEMIC[1]])
    with is_told():
        assert str(en.formulas(MODEL).equilibria[1].state["S"]) == "(mu + 1)/beta"
    mu = np.linspace(0.05, 0.3, 5)
    data = pd.DataFrame({"mu": mu, "I": mu / (1 + mu) - mu / 3})
    with is_told():
        assert en.fit(MODEL, data, free=["beta"], steady=True).values["beta"] == pytest.approx(3)
