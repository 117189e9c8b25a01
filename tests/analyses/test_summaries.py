"""Extremes, their times and integrals, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ensemble as en

pytestmark = pytest.mark.also_opencl

ALL = ["min", "max", "mean", "integral", "time_of_min", "time_of_max"]
SIR = en.Model(
    lambda t, u, p: (-p.b * u.S * u.I, p.b * u.S * u.I - p.g * u.I),
    {"S": 0.999, "I": 0.001},
    {"b": 2.0, "g": 1.0},
)
BODY = en.Model(
    lambda t, u, p: (-p.a * u.gut, p.a * u.gut - p.e * u.blood),
    {"gut": 1.0, "blood": 0.0},
    {"a": 1.0, "e": 0.1},
)
SLOW = pytest.mark.slow
SETTINGS = [
    {"rtol": 1e-6},
    *(pytest.param({"rtol": x}, marks=SLOW) for x in (1e-4, 1e-10)),
    *(pytest.param({"rtol": 1e-6, "solver": x}, marks=SLOW) for x in ("rodas5p", "dopri8")),
]


@pytest.mark.parametrize("options", SETTINGS, ids=str)
def test_the_peak_of_an_epidemic(backend, options):
    b = np.linspace(1.3, 8, 40)
    result = en.simulate(
        SIR, en.grid(b=b), t=80, summaries=["max", "mean"], backend=backend, **options
    )
    assert_allclose(result.I_max, 1 - (1 + np.log(0.999 * b)) / b, rtol=10 * options["rtol"])
    assert_allclose(80 * result.I_mean, 1 - result.S - result.I, rtol=10 * options["rtol"])


@pytest.mark.parametrize("options", SETTINGS, ids=str)
def test_the_time_of_a_drugs_peak(backend, options):
    a = np.geomspace(0.2, 3e3, 40)  # The last are stiff.
    result = en.simulate(BODY, en.grid(a=a), t=50, summaries=ALL, backend=backend, **options)
    when, tolerance = np.log(a / 0.1) / (a - 0.1), 10 * options["rtol"]
    assert_allclose(result.blood_time_of_max, when, rtol=tolerance)
    assert_allclose(result.blood_max, np.exp(-0.1 * when), rtol=tolerance)
    assert_allclose(result.gut_integral, -np.expm1(-50 * a) / a, rtol=tolerance)
    assert (result.gut_time_of_max == 0).all() and (result.blood_min == 0).all()


@pytest.mark.parametrize("after", [None, 24.0, 30.0])
def test_doses(backend, after):
    dose = en.Event(at=0, every=24, do=lambda t, u, p: {"x": u.x + 100})
    model = en.Model(lambda t, u, p: -0.1 * u.x, {"x": 0.0}, events={"dose": dose})
    result = en.simulate(model, t=72, summaries=ALL, after=after, backend=backend)
    first, given = after or 0, np.arange(0, 73, 24)
    left = np.exp(-0.1 * np.maximum(first - given, 0)) - np.exp(-0.1 * (72 - given))
    assert_allclose([result.x_integral, (72 - first) * result.x_mean], 1000 * left.sum(), rtol=1e-5)
    trough = 100 * np.exp(-2.4) * (1 + np.exp(-2.4) * bool(after))
    assert_allclose([result.x_max, result.x_min], [result.x, trough], rtol=1e-5)
    assert_allclose([result.x_time_of_max, result.x_time_of_min], [72, 48 if after else 24])


def test_a_threshold_harvest_and_a_stop(backend):
    events = {
        "cull": en.Event(when=lambda t, u, p: u.x > 2, do=lambda t, u, p: {"x": 1.0}),
        "end": en.Event(at="T", stop=True),
    }
    model = en.Model(lambda t, u, p: u.x, {"x": 1.0}, {"T": 1.0}, events=events)
    space = en.grid(T=[0.1, 5 * np.log(2) + np.log(1.5)])
    result = en.simulate(model, space, t=9, summaries=ALL, after=np.log(2.2), backend=backend)
    assert np.isnan(result.x_max[0]) and np.isnan(result.x_integral[0])
    assert_allclose(
        [result.x_max[1], result.x_min[1], result.x_integral[1]], [2, 1, 4.4], rtol=1e-5
    )
    assert_allclose(result.x_mean[1], 4.4 / (result["T"][1] - np.log(2.2)), rtol=1e-5)


def test_outputs_that_switch_or_change_faster_than_the_states(backend):
    outputs = {
        "high": lambda t, u, p: u.x > 0.999,
        "wave": lambda t, u, p: jnp.sin(40 * t) * u.x**2 - 3,
        "noise": lambda t, u, p: (u.x + 1) - 1 - u.x,
    }
    model = en.Model(lambda t, u, p: 2 - 2 * t, {"x": 0.0}, nonnegative=False, outputs=outputs)
    result = en.simulate(model, t=2, summaries=ALL, backend=backend)
    t = np.linspace(0, 2, 2_000_001)
    wave = np.sin(40 * t) * (t * (2 - t)) ** 2 - 3
    assert_allclose(result.high_integral, 2 * np.sqrt(0.001), rtol=1e-5)
    assert_allclose(result.high_time_of_max, 1 - np.sqrt(0.001), rtol=1e-5)
    found = result.wave_max, result.wave_min, result.wave_time_of_max, result.wave_integral
    assert_allclose(
        found, [wave.max(), wave.min(), t[wave.argmax()], np.trapezoid(wave, t)], rtol=1e-5
    )


@pytest.mark.parametrize("solver", ["auto", "rk4"])
def test_polynomials_turn_many_times_within_what_could_be_one_step(solver):
    def rhs(t, u, p):
        return (u.s - p.a) * (u.s - p.b) * (u.s - p.c), 1.0

    model = en.Model(rhs, {"x": 0.0, "s": 0.0}, dict.fromkeys("abc", 0.0), nonnegative=False)
    roots = np.random.default_rng(0).uniform(0, 1, (3, 200))
    space = en.points(dict(zip("abc", roots)))
    result = en.simulate(model, space, t=1, summaries=["min", "max"], after=0.30005, solver=solver)
    for i, own in enumerate(roots.T):
        values = np.polyval(np.polyint(np.poly(own)), [0.30005, 1, *own[own > 0.30005]])
        assert_allclose([result.x_min[i], result.x_max[i]], [min(values), max(values)], 1e-5, 1e-8)


def test_a_plateau_has_its_extreme_at_the_end_and_a_failure_has_none():
    model = en.Model(lambda t, u, p: u.x * (1 - p.c * u.x), {"x": 0.1}, {"c": 1.0})
    with pytest.warns(en.EnsembleWarning):
        result = en.simulate(model, en.grid(c=[1, -1]), t=[5, 200], summaries=ALL)
    assert_allclose(result.x_time_of_max, [200, np.nan])
    assert_allclose(result.x_max, [1, np.nan], rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"summaries": ["peak"]}, "Unknown summary 'peak'"),
        ({"after": 1}, "none is asked for"),
        ({"summaries": "max", "after": 5}, "would begin at 5"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(en.InputError, match=message):
        en.simulate(SIR, t=5, **options)


def _fished(season):
    def taken(t, u, p):
        return jnp.where(u.fish > p.limit, jnp.where(t % 1 < season, 40.0, 60.0), 0.0)

    return en.Model(
        lambda t, u, p: u.fish * (1 - u.fish / 100) - taken(t, u, p),
        {"fish": 50.0},
        {"limit": 20.0},
        outputs={"catch": taken},
    )


@SLOW
@pytest.mark.parametrize("season", [1.0, 0.5])
def test_an_output_while_sliding_is_the_mixture_of_its_sides(backend, season):
    model, space, growth = _fished(season), en.grid(limit=[20, 30]), np.array([16, 21])
    result = en.simulate(model, space, t=30, summaries=ALL, after=20, backend=backend)
    for name in "catch", "catch_min", "catch_max", "catch_mean":
        assert_allclose(result[name], growth, rtol=1e-5, err_msg=name)
    series = en.simulate(model, space, t=np.arange(20, 22, 0.25), backend=backend)
    assert_allclose(series["catch"], np.repeat(growth[:, None], 8, axis=1), rtol=1e-5)


@SLOW
def test_a_fit_through_an_output_while_sliding():
    data = pd.DataFrame({"catch": 21.0}, index=pd.Index(np.arange(10.0, 16), name="t"))
    data["catch"] += [0.1, -0.1] * 3
    fit = en.fit(_fished(1.0), data, free={"limit": (10, 45)})
    assert_allclose(fit.values["limit"], 30, rtol=1e-4)


@SLOW
def test_a_narrow_hump_and_a_pole_in_outputs(backend):
    outputs = {"hump": lambda t, u, p: jnp.exp(-(((u.x - 61.3) / 0.2) ** 2))}
    ramp = en.Model(lambda t, u, p: 1.0, {"x": 0.0}, outputs=outputs)
    result = en.simulate(ramp, t=100, summaries=ALL, backend=backend)
    found = [result.hump_max, result.hump_time_of_max, result.hump_integral]
    assert_allclose(found, [1, 61.3, 0.2 * np.sqrt(np.pi)], rtol=1e-5)
    outputs = {"pole": lambda t, u, p: 1 / (u.x - np.pi) ** 2}
    ramp = en.Model(lambda t, u, p: 1.0, {"x": 0.0}, outputs=outputs)
    result = en.simulate(ramp, t=5, summaries=["max", "integral"], backend=backend)
    assert result.pole_max.isnull() and result.pole_integral.isnull()
    assert_allclose(result.x_integral, 12.5)


@SLOW
def test_a_peak_just_before_the_end_keeps_its_time(backend):
    when = np.log(10) / 0.9
    result = en.simulate(BODY, t=when + 0.01, summaries=["time_of_max"], backend=backend)
    assert_allclose(result.blood_time_of_max, when, rtol=1e-5)


@SLOW
def test_a_start_on_a_threshold_and_the_time_of_reaching_it(backend):
    capped = en.Model(lambda t, u, p: p.r - jnp.where(u.x > 1, 5.0, 0.0), {"x": 0.0}, {"r": 1.0})
    space = en.grid(r=np.linspace(0.6, 3, 40), x_0=[0, 0.3, 1])
    result = en.simulate(capped, space, t=2, summaries=ALL, backend=backend)
    arrival = ((1 - result.x_0) / result.r).T
    assert_allclose(result.x_max, 1)
    assert_allclose(result.x_integral, 2 - arrival * (1 - result.x_0) / 2)
    assert_allclose(result.x_time_of_max[:, :2], arrival[:, :2])
