"""Fits to counts per interval, to series with their own noise, and under forcing and doses."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import ensemble as en

#: Its states are straight lines, so that regressions give the answers.
LINES = en.Model(
    lambda t, u, p: (p.a, p.b), {"x": 1.0, "y": 1.0}, {"a": 1.0, "b": 1.0}, nonnegative=False
)
DECAY = en.Model(
    lambda t, u, p: -p.k * u.x,
    {"x": 1000.0},
    {"k": 0.3},
    outputs={"deaths": lambda t, u, p: -u.x},
)
T = np.arange(1.0, 21.0)


def _deaths(k, start, ends=T, begins=T - 1):
    return start * (np.exp(-k * begins) - np.exp(-k * ends))


def test_negative_binomial_increments_match_scipy():
    mean = _deaths(0.2, 3000)
    counts = np.random.default_rng(0).negative_binomial(5, 5 / (5 + mean))
    data = pd.DataFrame({"time": T, "deaths": counts})
    result = en.fit(
        DECAY, data, free=["k", "x_0"], increments=["deaths"], noise="negative_binomial"
    )

    def cost(logs):
        k, start, size = np.exp(logs)
        return -stats.nbinom.logpmf(counts, size, size / (size + _deaths(k, start))).sum()

    best = optimize.minimize(cost, np.log([0.2, 3000, 5]), method="Nelder-Mead", tol=1e-10)
    assert list(result.values) == ["k", "x_0", "dispersion"]
    assert_allclose(list(result.values.values()), np.exp(best.x), rtol=1e-4)
    assert result.aic == pytest.approx(2 * best.fun + 6)
    low, high = result.intervals()["dispersion"]
    assert low < 5 < high and result.model.span == (0, 20)
    curve = result.predict().query("series == 'deaths'")
    assert_allclose(curve["fitted"], _deaths(*np.exp(best.x[:2])), rtol=1e-3)
    later = result.predict([5, 30]).query("series == 'deaths'")["fitted"]
    assert_allclose(later, _deaths(*np.exp(best.x[:2]), np.array([5, 30]), np.array([0, 5])), 1e-3)


@pytest.mark.parametrize("layout", ["gaps", "daily rows", "count at the start", "dates"])
def test_each_count_covers_its_own_interval(layout):
    data = pd.DataFrame({"deaths": _deaths(0.2, 3000)}, pd.Index(T, name="time"))
    data.loc[[2.0, 5.0, 7.0, 10.0, 12.0, 15.0] if layout == "gaps" else [7.0]] = np.nan
    if layout == "count at the start":
        data.loc[0.0] = 0.0
    if layout == "daily rows":
        data = data.reindex(pd.Index(np.arange(0, 20.1, 0.25), name="time"))
        data["x"] = 3000 * np.exp(-0.2 * data.index)
    if layout == "dates":
        data.index = pd.date_range("2020-03-01", periods=20)
    result = en.fit(DECAY, data, free=["k", "x_0"], increments="deaths", starts=8)
    assert_allclose(list(result.values.values()), [0.2, 3000], rtol=1e-6)
    assert layout != "count at the start" or "was left out" in " ".join(result.notes)


def test_uneven_collections_with_one_lost():
    ends = np.array([2.0, 4, 8, 12, 24, 36, 48])
    lost = np.where(ends == 4, np.nan, _deaths(0.1, 1000, ends, np.append(0, ends[:-1])))
    data = pd.DataFrame({"time": ends, "deaths": lost})
    result = en.fit(DECAY, data, free=["k"], increments="deaths", t0=0, starts=8)
    assert result.values["k"] == pytest.approx(0.1)


@pytest.mark.slow
def test_effort_belongs_with_the_catch_in_its_row():
    model = en.Model(lambda t, u, p: p.q * p.effort, {"catch": 0.0}, {"q": 1.0, "effort": 1.0})
    effort = np.random.default_rng(0).uniform(1, 9, 12)
    data = pd.DataFrame({"year": np.arange(1990, 2002), "catch": 0.3 * effort, "effort": effort})
    options = {"free": ["q"], "increments": "catch", "forcing": {"effort": "effort"}}
    assert en.fit(model, data, forcing_kind="step_back", **options).values["q"] == pytest.approx(
        0.3
    )
    with pytest.warns(en.EnsembleWarning, match="step_back"):
        en.fit(model, data, forcing_kind="step", t0=1990, **options)


def test_a_missing_row_of_counts_warns():
    data = pd.DataFrame({"time": T, "deaths": _deaths(0.2, 3000)}).drop(index=6)
    with pytest.warns(en.EnsembleWarning, match="at 8 is taken to cover a time of 2"):
        en.fit(DECAY, data, free=["k", "x_0"], increments=["deaths"], starts=8)


def test_running_totals_are_recognised():
    left = np.cumsum(np.random.default_rng(1).poisson(_deaths(0.5, 300)))
    model = en.Model(lambda t, u, p: p.k * (p.n - u.x), {"x": 0.0}, {"k": 1.0, "n": 100.0})
    data = pd.DataFrame({"time": T, "x": left})
    with pytest.warns(en.EnsembleWarning, match=r"ever falls.*increments=\['x'\]"):
        en.fit(model, data, free=["k", "n"], t0=0)


@pytest.mark.slow
def test_running_totals_given_as_increments_are_recognised():
    total = np.cumsum(np.random.default_rng(1).poisson(_deaths(0.5, 300)))
    data = pd.DataFrame({"time": T, "deaths": total})
    with pytest.warns(en.EnsembleWarning, match="ever falls.*its differences"):
        en.fit(DECAY, data, free=["x_0"], increments="deaths", starts=8)


@pytest.fixture(scope="module")
def lines():
    rng = np.random.default_rng(2)
    noise = rng.normal(0, [0.1, 30], (20, 2))
    return pd.DataFrame({"time": T - 1, "x": 2 * T + noise[:, 0], "y": 5 * T + noise[:, 1]})


def test_each_series_has_its_own_variance(lines):
    result = en.fit(LINES, lines, free=["a", "b", "x_0", "y_0"], variance="each")
    likelihood = 0
    for name, slope in ("x", "a"), ("y", "b"):
        line = stats.linregress(lines["time"], lines[name])
        residuals = lines[name] - line.intercept - line.slope * lines["time"]
        assert_allclose(
            [result.values[slope], result.stderr[slope]], [line.slope, line.stderr], 1e-6
        )
        assert result.values[f"sigma[{name}]"] == pytest.approx(np.std(residuals))
        limits = np.sqrt(np.sum(residuals**2) / stats.chi2.ppf([0.975, 0.025], 18))
        assert_allclose(result.intervals()[f"sigma[{name}]"], limits, rtol=1e-6)
        likelihood += stats.norm.logpdf(residuals, 0, np.std(residuals)).sum()
    assert result.aic == pytest.approx(12 - 2 * likelihood)


@pytest.mark.parametrize("role", ["weights", "errors"])
def test_a_weight_or_error_for_each_observation(lines, role):
    error = np.linspace(0.1, 0.5, 20)
    data = lines[["time", "x"]].assign(size=error if role == "errors" else 7 / error**2)
    result = en.fit(LINES, data, free=["a", "x_0"], columns={"y": None}, **{role: {"x": "size"}})
    line, cov = np.polyfit(T - 1, data["x"], 1, w=1 / error, cov=role == "weights" or "unscaled")
    assert_allclose(list(result.values.values()), line, rtol=1e-6)
    assert_allclose(list(result.stderr.values()), np.sqrt(np.diag(cov)), rtol=1e-6)
    assert not any("size" in note for note in result.notes)


def test_errors_that_are_too_small_warn(lines):
    with pytest.warns(en.EnsembleWarning, match="as their standard errors say"):
        en.fit(LINES, lines, free=["a", "b", "x_0", "y_0"], errors={"x": 0.1, "y": 3})


def test_parameters_that_differ_by_experiment_and_derived_starts():
    model = en.Model(lambda t, u, p: -p.k * u.x, {"x": lambda p: 2 * p.c}, {"k": 1.0, "c": 1.0})
    rates = {"cold": 0.1, "warm": 0.3}
    data = {
        x: pd.DataFrame({"time": T - 1, "x": 8 * np.exp(-k * (T - 1))}) for x, k in rates.items()
    }
    result = en.fit(model, data, free=["c", "k"], separate=["k"])
    assert result.values == pytest.approx({"c": 4, "k[cold]": 0.1, "k[warm]": 0.3})
    assert result.models["warm"].params["k"] == pytest.approx(0.3) and not result.notes


@pytest.mark.parametrize("kind", ["step", "linear"])
@pytest.mark.slow
def test_a_column_as_forcing_for_each_experiment(kind):
    def rhs(t, u, p):
        return p.r * u.B * (1 - u.B / p.K) - p.catch

    years, data = np.arange(1990.0, 2010.0), {}
    for seed in 0, 1:
        catch, stock = np.random.default_rng(seed).uniform(50, 400, 20), [4000.0]
        for first, last in zip(catch, catch[1:]):
            slope = (last - first) * (kind == "linear")
            year = solve_ivp(
                lambda t, x, a=first, b=slope: 0.3 * x * (1 - x / 5000) - a - b * t,
                (0, 1),
                stock[-1:],
                rtol=1e-11,
            )
            stock.append(year.y[0, -1])
        data[seed] = pd.DataFrame({"year": years, "B": stock, "Catch (t)": catch})
    model = en.Model(rhs, {"B": 4000.0}, {"r": 0.5, "K": 6000.0, "catch": 0.0})
    result = en.fit(model, data, free=["r", "K"], forcing={"catch": "catch"}, forcing_kind=kind)
    assert result.values == pytest.approx({"r": 0.3, "K": 5000}, rel=1e-6)
    again = en.simulate(result.models[1], t=years, t0=1990, rtol=1e-9)
    assert_allclose(again.B, data[1]["B"], rtol=1e-6)


@pytest.mark.slow
def test_a_column_of_doses():
    doses = {0: 10.0, 6: 4.0, 13: 7.0}
    t = np.arange(20.0)
    level = sum(x * np.exp(-0.25 * (t - when)) * (t >= when) for when, x in doses.items())
    data = pd.DataFrame({"time": t, "x": level, "dose": map(doses.get, t)})
    result = en.fit(
        DECAY.with_values(x_0=0), data, free=["k"], doses={"x": "dose"}, noise="lognormal", starts=8
    )
    assert result.values["k"] == pytest.approx(0.25) and not result.notes


def test_a_fixed_start_that_is_moved_warns():
    model = en.Model(lambda t, u, p: -p.k * u.x, {"x": 10.0}, {"k": 1.0}, span=(0, 24))
    data = pd.DataFrame({"time": T, "x": 10 * np.exp(-0.1 * T)})
    with pytest.warns(en.EnsembleWarning, match="own t0 is 0.*hold at 1,.*t0=0"):
        en.fit(model, data, free=["k"], starts=8)
    assert en.fit(model, data, free=["k"], t0=0, starts=8).values["k"] == pytest.approx(0.1)


@pytest.mark.slow
def test_a_curved_ridge_widens_the_interval():
    rng, t = np.random.default_rng(1), np.arange(40.0)
    prey = np.round(1000 - 350 * np.cos(0.28 * t) + rng.normal(0, 250, 40))
    data = pd.DataFrame({"time": t, "prey": prey, "predator": np.round(20 + rng.normal(0, 5, 40))})
    free = ["alpha", "beta", "gamma", "delta", "prey_0", "predator_0"]
    with pytest.warns(en.EnsembleWarning, match="gamma.* runs along a curved ridge"):
        result = en.fit(en.load_model("lotka_volterra"), data, free=free)
    # With gamma held at 0.02, chi-square is only 0.17 above its least.
    assert result.intervals()["gamma"][1] > 0.02


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"increments": ["z"]}, "Unknown state 'z'"),
        ({"increments": ["y"], "columns": {"y": None}}, "has no counts"),
        ({"errors": {"x": 1}}, "y has no standard errors"),
        ({"errors": {"x": 1}, "weights": {"x": 1}}, "both weights and"),
        ({"errors": {"x": "time2", "y": 1}}, "'time2' has 0 in the row 0"),
        ({"weights": {"x": "nothing"}}, "Unknown column"),
        ({"forcing": {"x": "time2"}}, "Unknown parameter 'x'"),
        ({"forcing": {"a": "time2"}}, "a is free, but"),
        ({"doses": {"a": "time2"}}, "Unknown state 'a'"),
        ({"variance": "own"}, "Unknown variance"),
        ({"noise": "poisson", "variance": "each"}, "no variance to fit"),
        ({"noise": "negative_binomial"}, "whole counts"),
        ({"steady": True, "increments": ["x"]}, "does not apply"),
    ],
)
def test_mistakes(lines, options, message):
    with pytest.raises(en.InputError, match=message):
        en.fit(LINES, lines.assign(time2=T - 1), free=["a"], **options)


def test_the_intervals_take_in_a_second_optimum(lines):
    model = en.Model(lambda t, u, p: p.a**2, {"x": 2.0}, {"a": 1.0})
    with pytest.warns(en.EnsembleWarning, match="Another optimum"):
        result = en.fit(model, lines[["time", "x"]], free={"a": (None, None)})
    low, high = result.intervals()["a"]
    assert low == pytest.approx(-high) and high > 2**0.5 - 0.01
