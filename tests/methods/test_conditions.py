"""Conditions as people write them: on running out, on flags, at instants, and by the hundred."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import ensemble as en
from ensemble import Event, Status
from ensemble._core.course import Moment
from ensemble._core.model import definition_of

pytestmark = pytest.mark.slow


def stock(rhs, when, do=None, **options):
    events = {"gone": Event(when=when, do=do, stop=do is None)}
    return en.Model(rhs, {"x": 1.0}, {"h": 0.3, "limit": 0.0}, events=events, **options)


def harvested(t, u, p):
    return u.x * (1 - u.x) - p.h


def test_a_population_that_runs_out_is_below_zero_and_no_lower():
    model = stock(harvested, lambda t, u, p: u.x < p.limit)
    space = en.points(limit=[0, 0, 0, -1e-9, -0.1], h=[0.3, 0.3, 0, 0.3, 0.3], x_0=[1, 0, 0, 1, 1])
    with pytest.warns(en.EnsembleWarning, match="2 negative"):
        result = en.simulate(model, space, t=50.0)
    end = quad(lambda x: 1 / (0.3 - x * (1 - x)), 0, 1)[0]
    np.testing.assert_allclose(result.gone_time, [end, 0, *[np.nan] * 3], rtol=1e-5, atol=1e-12)
    assert result.status.values.tolist() == [0, 0, 0, Status.NEGATIVE, Status.NEGATIVE]
    assert result.steps.max() < 500


def test_a_population_that_decays_never_runs_out():
    result = en.simulate(stock(lambda t, u, p: -500 * u.x, lambda t, u, p: u.x < 0), t=10.0)
    assert (int(result.gone_count), float(result.time_reached)) == (0, 10)


def test_restocking_and_its_derivative():
    model = stock(lambda t, u, p: -p.h, lambda t, u, p: -u.x > 0, lambda t, u, p: {"x": u.x + 1})
    result = en.elasticities(model, t=9.0)  # x = 3 - 9 h, after two restockings.
    np.testing.assert_allclose(
        result.elasticity.sel(parameter="h"), -9 * 0.3 / (3 - 9 * 0.3), rtol=1e-6
    )


def test_equations_and_outputs_see_a_population_that_has_run_out():
    def catch(t, u, p):
        return jnp.where(u.x < 0, 0.0, p.h)

    def rhs(t, u, p):  # The root has no value below 0, and the season brings further switches.
        return -catch(t, u, p), (t % 2 < 1) * jnp.minimum(jnp.sqrt(u.x), 2.0) * (t > 5)

    events = {"gone": Event(when=lambda t, u, p: u.x < 0)}
    model = en.Model(rhs, {"x": 1, "y": 0}, {"h": 0.3}, outputs={"catch": catch}, events=events)
    result = en.simulate(model, t=[2.0, 10.0])
    np.testing.assert_allclose([result.x, result.y, result["catch"]], [[0.4, 0], [0, 0], [0.3, 0]])
    assert (int(result.gone_count), float(result.gone_time)) == (1, pytest.approx(10 / 3))


def test_a_quota_that_takes_the_last_of_a_stock_stops_it():
    events = {
        "quota": Event(every=1, do=lambda t, u, p: {"x": u.x - 0.3}),
        "gone": Event(when=lambda t, u, p: u.x < 0, stop=True),
    }
    result = en.simulate(en.Model(lambda t, u, p: 0.0, {"x": 1.0}, events=events), t=9.0)
    assert (float(result.gone_time), float(result.x)) == (4, 0)


@pytest.mark.parametrize("solver", ["tsit5", "rodas5p"])
def test_equality_on_a_counter(solver):
    def rhs(t, u, p):  # The counter drives a fast state, which a stiff step solves for with it.
        return 1e3 * (1e3 * u.n - u.fast), jnp.where(u.n != 3, 0.0, 1.0), 0 * u.n

    events = {
        "tick": Event(every=1, do=lambda t, u, p: {"n": u.n + 1}),
        "even": Event(when=lambda t, u, p: (u.n % 2 == 0) & (u.x > 0.5)),
        "last": Event(when=lambda t, u, p: u.n == 7, stop=True),
    }
    model = en.Model(rhs, {"fast": 0, "x": 0, "n": 0}, events=events)
    result = en.simulate(model, t=20.0, solver=solver)
    found = [result.x, result.even_time, result.even_count, result.last_time]
    np.testing.assert_allclose(found, [1, 4, 2, 7], rtol=1e-9)


#: Each with the times from 0 to 10 at which it turns true.
INSTANTS = {
    "remainder": (lambda t, u, p: t % 1 <= 0, np.arange(1, 11)),
    "equality": (lambda t, u, p: (t + 1990) % p.T == 0, np.arange(1, 101) / 10),
    "two bounds": (lambda t, u, p: (t >= 5) & (t <= 5), [5]),
    "floor": (lambda t, u, p: t - jnp.floor(t) <= 0, np.arange(1, 11)),
    "countdown": (lambda t, u, p: (5 - t) % 3 == 0, [2, 5, 8]),
    "list": (lambda t, u, p: jnp.isin(t, np.array([2, 3.3])), [2, 3.3]),
    "allowance": (lambda t, u, p: t % 4 < 1e-15, [4, 8]),
    "with a state": (lambda t, u, p: (t % 1 == 0) & (u.x < 4), [1, 2, 3]),
    "true from the start": (lambda t, u, p: (t <= 5) & (t >= -1), []),
}


@pytest.mark.parametrize("name", INSTANTS)
def test_a_condition_that_holds_for_an_instant_fires_once_there(name):
    when, times = INSTANTS[name]
    events = {
        "note": Event(when=when, do=lambda t, u, p: {"x": u.x + t}),
        "twin": Event(when=when),
        "other": Event(every=0.5),
    }
    model = en.Model(lambda t, u, p: 0.0, {"x": 0.0}, {"T": 0.1}, events=events)
    result = en.simulate(model, t=10.0)
    assert int(result.note_count) == int(result.twin_count) == len(times)
    assert float(result.x) == pytest.approx(sum(times), rel=1e-9)


def test_the_derivative_in_the_period_of_an_instant():
    dose = Event(when=lambda t, u, p: t % p.T == 0, do=lambda t, u, p: {"x": u.x + 1})
    model = en.Model(lambda t, u, p: -u.x, {"x": 0.0}, {"T": 0.7}, events={"dose": dose})
    times = 0.7 * np.arange(1, 5)
    left = np.exp(times - 3)
    found = en.elasticities(model, t=3.0).elasticity.sel(parameter="T")
    np.testing.assert_allclose(found, times @ left / left.sum(), rtol=1e-5)


def doses(count):
    def dose(size):
        return Event(at=size, do=lambda t, u, p: {"x": u.x + size})

    events = {f"dose{i}": dose(i) for i in range(1, count + 1)}
    return en.Model(lambda t, u, p: -u.x, {"x": 0.0}, events=events)


def test_a_hundred_doses_of_different_sizes():
    result, sizes = en.simulate(doses(100), t=101.0), np.arange(1, 101)
    assert float(result.x) == pytest.approx(sizes @ np.exp(sizes - 101), rel=1e-5)
    assert [float(result[f"dose{i}_time"]) for i in sizes] == sizes.tolist()


def test_the_code_for_triggers_grows_linearly():
    def size(count):
        events = {f"e{i}": Event(when=lambda t, u, p, i=i: u.x > i) for i in range(count)}
        model = en.Model(lambda t, u, p: 1.0, {"x": 0.0}, events=events)
        course, point = (
            definition_of(model).equations.course,
            Moment.at(0.0, 0.0, np.ones(1), np.ones(0)),
        )
        with jax.enable_x64():
            return len(str(jax.make_jaxpr(course.triggers)(point, np.zeros(count))).splitlines())

    assert size(40) < 4.5 * size(10)
    few, many = (definition_of(doses(n)).equations.course.switches.count for n in (4, 40))
    assert many == few


def test_a_root_of_an_absolute_value_passes_zero():
    def rhs(t, u, p):
        return -jnp.sign(u.x) * jnp.sqrt(jnp.abs(u.x))

    model = en.Model(rhs, {"x": 1.0}, nonnegative=False)
    result = en.simulate(model, en.grid(x_0=[1, -1]), t=[1.0, 3.0])  # |x| = (1 - t / 2)^2.
    np.testing.assert_allclose(result.x, [[0.25, 0], [-0.25, 0]], atol=1e-6)


def test_pulses_from_copysign_and_from_thresholds_on_peaks():
    def rhs(t, u, p):
        z = (u.clock - 613) / 0.01
        pulse = jnp.copysign(1.0, u.clock - 3) - jnp.copysign(1.0, u.clock - 3.001)
        others = 1 + jnp.exp(-((z + 9e3) ** 2)) > 1.5, 1 / jnp.cosh((z - 100) / 2) > 0.5
        return 1.0, pulse, 1 / (1 + z**2) > 0.5, *others

    result = en.simulate(en.Model(rhs, dict.fromkeys(["clock", *"abcd"], 0.0)), t=615.0)
    widths = [0.002, 0.02, 0.02 * np.sqrt(np.log(2)), 0.04 * np.arccosh(2)]
    np.testing.assert_allclose([result[name] for name in "abcd"], widths, rtol=1e-6)


def test_an_output_is_mixed_on_a_slide_that_starts_on_its_threshold():
    outputs = {"catch": lambda t, u, p: jnp.where(u.x >= 20, 40.0, 0.0)}
    model = en.Model(lambda t, u, p: 16 - jnp.where(u.x > 20, 40, 0), {"x": 20}, outputs=outputs)
    np.testing.assert_allclose(en.simulate(model, t=[1.0, 2.0])["catch"], 16)


def test_the_pole_of_a_logarithm_has_an_integral_but_no_extreme():
    outputs = {
        "pole": lambda t, u, p: jnp.log((u.x - p.c) ** 2),
        "cusp": lambda t, u, p: jnp.sqrt(jnp.abs(u.x - p.c)),
    }
    model, c = (
        en.Model(lambda t, u, p: 1.0, {"x": 0}, {"c": 1}, outputs=outputs),
        np.pi * np.linspace(0.1, 3, 200),
    )
    result = en.simulate(model, en.grid(c=c), t=10.0, summaries=["min", "integral"])
    assert not np.isfinite(result.pole_min).any()
    exact = 2 * (c * np.log(c) + (10 - c) * np.log(10 - c) - 10)
    np.testing.assert_allclose(result.pole_integral, exact, rtol=1e-5)
    np.testing.assert_allclose(result.cusp_min, 0, atol=1e-5)


def test_a_comparison_does_not_hide_a_forcing_that_has_ended():
    rain = en.forcing([0, 9], [1, 1])

    def rhs(t, u, p):
        return jnp.where((t < p.end) & (rain(t - p.lag) > 0), 1.0, 0.0)

    flood = Event(when=lambda t, u, p: rain(t - p.delay) > 5, stop=True)
    model = en.Model(rhs, {"x": 0}, {"lag": 0, "end": 0, "delay": 0}, events={"flood": flood})
    space = en.points(lag=[-5, -5, 0], end=[3, 9, 9], delay=[0, 0, -4])
    with pytest.warns(en.EnsembleWarning, match="2 not_finite .* beyond its times"):
        result = en.simulate(model, space, t=6.0)
    np.testing.assert_allclose([result.x, result.time_reached], [[3, np.nan, np.nan], [6, 4, 5]])


#: Tests of the day, which NumPy decides exactly for whole numbers.
DAYS = {
    "up to": lambda t, xp: t <= 5,
    "after": lambda t, xp: t > 5,
    "on": lambda t, xp: t == 5,
    "weekdays": lambda t, xp: t % 7 <= 4,
    "Sundays": lambda t, xp: t % 7 <= 0,
    "but Sundays": lambda t, xp: t % 7 != 0,
    "but holidays": lambda t, xp: ~xp.isin(t, xp.array([3.0, 4.0])),
    "ceiling": lambda t, xp: xp.ceil(t) >= 5,
    "table": lambda t, xp: xp.searchsorted(xp.array([1.0, 2.0, 3.0]), t) == 1,
}


@pytest.mark.parametrize("name", DAYS)
def test_a_test_of_time_is_decided_for_the_instant_of_the_event(name):
    def holds(t):
        return DAYS[name](t, jnp)

    events = {
        "daily": Event(every=1, do=lambda t, u, p: {"n": u.n + p.dose * holds(t)}),
        "chosen": Event(when=lambda t, u, p: (t % 1 == 0) & holds(t)),
    }
    model = en.Model(lambda t, u, p: 0.0, {"n": 0.0}, {"dose": 1.0}, events=events)
    result, expected = en.simulate(model, t=14.5), DAYS[name](np.arange(1.0, 15), np).sum()
    assert (result.n, result.chosen_count) == (expected, expected)


def test_a_dose_that_is_looked_up_by_its_time_has_a_derivative():
    times, doses = jnp.array([1.0, 2.0, 3.0]), jnp.array([100.0, 10.0, 1.0])

    def give(t, u, p):
        return {"x": u.x + p.share * doses[jnp.searchsorted(times, t)]}

    events = {"dose": Event(at=[1, 2, 3], do=give)}
    model = en.Model(lambda t, u, p: -u.x, {"x": 0.0}, {"share": 0.5}, events=events)
    found = en.elasticities(model, t=4.0).derivative.sel(parameter="share")
    assert found.item() == pytest.approx(float(doses @ jnp.exp(times - 4)), rel=1e-5)
