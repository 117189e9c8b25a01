"""Collapse is an answer, and the exponent under forcing is Floquet's."""

import jax.numpy as jnp
import numpy as np
import pytest

import ensemble as en

slow = pytest.mark.slow
RAN_OUT = "had a population run out"


def test_leslie_and_gowers_pair_collapses_towards_a_singular_origin():
    def rhs(t, u, p):
        x, y = u
        return x * (1 / (1 + 0.5 * y) - x - 0.5 * y - 0.15 / (0.1 + x)), 0.1 * y * (1 - y / x)

    result = en.regimes(en.Model(rhs, {"x": 0.05, "y": 0.3}), en.grid(x_0=[0.05, 0.6]))
    assert (result.regime == en.Regime.EQUILIBRIUM).all() and not result.status.any()
    assert result.x_survives.values.tolist() == result.y_survives.values.tolist() == [False, True]


def test_a_constant_harvest_beyond_the_largest_yield(backend):
    def rhs(t, u, p):  # The equilibria solve x - 1.5 x^2 = h.
        return u.x * (1 - u.x - 0.5 * u.y) - p.h, 0.3 * u.y * (1 - u.y / u.x), u.z * (2 - u.z - u.x)

    model = en.Model(rhs, {"x": 1.0, "y": 0.3, "z": 1.0}, {"h": 0.1})
    with pytest.warns(en.EnsembleWarning, match=f"1 member.s. {RAN_OUT}"):
        result = en.regimes(model, en.grid(h=[0.1, 0.2]), backend=backend)
    stock = np.array([(1 + np.sqrt(0.4)) / 3, 0])
    np.testing.assert_allclose(
        [result.x_mean, result.y_mean, result.z_mean], [stock, stock, 2 - stock]
    )
    assert result.exhausted.values.tolist() == (~result.x_survives).values.tolist() == [False, True]
    assert not result.status.any() and result.z_survives.all()


@slow
def test_a_quota_that_takes_more_than_there_is():
    quota = en.Event(every=1, do=lambda t, u, p: {"x": u.x - p.h})
    model = en.Model(lambda t, u, p: u.x * (1 - u.x), {"x": 1.0}, {"h": 0.1}, events={"q": quota})
    with pytest.warns(en.EnsembleWarning, match=RAN_OUT):  # The most that a year adds is 0.245.
        result = en.regimes(model, en.grid(h=[0.24, 0.25]), forcing_period=1)
    assert result.x_survives.values.tolist() == [True, False] and not result.status.any()


def test_nothing_of_a_failed_member_survives():
    model = en.Model(lambda t, u, p: jnp.sqrt(p.a) - u.x, {"x": 1.0}, {"a": 1.0})
    with pytest.warns(en.EnsembleWarning, match="1 not_finite"):
        result = en.regimes(model, en.grid(a=[-1, 4]))
    assert result.x_survives.mean() == 0.5


def test_the_exponent_of_a_yearly_map_at_a_focus():
    def year(t, u, p):
        return {"x": p.a * u.x * (1 - u.x) - u.x * u.y, "y": 3.5 * u.x * u.y}

    events, a = {"year": en.Event(every=1, do=year)}, np.array([1.95, 2.1, 2.25])
    model = en.Model(lambda t, u, p: (0.0, 0.0), {"x": 0.3, "y": 0.2}, {"a": 2.0}, events=events)
    result = en.regimes(model, en.grid(a=a), forcing_period=1)
    np.testing.assert_allclose(result.lyapunov, 0.5 * np.log(a * 3 / 7), rtol=1e-6)


@slow
def test_the_exponent_of_a_seasonal_logistic_is_its_mean_rate():
    def rhs(t, u, p):
        return u.x * (p.r + jnp.sin(2 * np.pi * t / p.year) - u.x)

    space = en.grid(r=[-0.3, 0.2, 80.0], year=[1.0, 3.0])
    result = en.regimes(
        en.Model(rhs, {"x": 0.5}, {"r": 1.0, "year": 1.0}), space, forcing_period="year"
    )
    np.testing.assert_allclose(result.lyapunov / np.abs(result.r), -1, rtol=1e-5)


@slow
def test_a_multiplier_below_the_range_of_floats_has_an_exponent():
    def rhs(t, u, p):
        return 1000 * u.x * (1 - u.x / (1 + 0.3 * jnp.sin(2 * np.pi * t)))

    result = en.regimes(en.Model(rhs, {"x": 0.5}), forcing_period=1.0)
    assert result.lyapunov.item() == pytest.approx(-1000, rel=0.02)
