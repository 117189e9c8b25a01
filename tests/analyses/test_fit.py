"""Fits against reference optima, closed forms and SciPy."""

import tomllib

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.integrate import solve_ivp
from support import REFERENCE, ROOT

import ensemble as en
from ensemble.plot import _fit as plots

CYCLE = en.load_model("lotka_volterra")
EVERYTHING = [*CYCLE.params, "prey_0", "predator_0"]
TRUTH = dict(zip(EVERYTHING, [*CYCLE.params.values(), *CYCLE.states.values()]))
PELTS = {"prey": "hare", "predator": "lynx"}
DECAY = en.Model(lambda t, u, p: -p.k * u.x, {"x": 10.0}, {"k": 1.0})
LOGISTIC = en.Model(
    lambda t, u, p: p.a * p.b * u.n - p.c * u.n**2, {"n": 1.0}, {"a": 1.0, "b": 1.0, "c": 0.1}
)
TIMES = np.linspace(0, 6, 13)
OBSERVED = tomllib.loads((ROOT / "tests" / "data" / "observed.toml").read_text())


def table(t, **series):
    return pd.DataFrame(series, pd.Index(t, name="time"))


def scatter(size, sd, seed=0):
    return np.exp(np.random.default_rng(seed).normal(0, sd, size))


def logistic(t, r, c, start):
    return r / (c + (r / start - c) * np.exp(-r * t))


def orbit(t, alpha, beta, gamma, delta, prey_0, predator_0):
    def rhs(_, y):
        return y[0] * (alpha - beta * y[1]), y[1] * (delta * y[0] - gamma)

    y = solve_ivp(rhs, t[[0, -1]], [prey_0, predator_0], "DOP853", t, rtol=1e-11, atol=1e-12).y
    return table(t, prey=y[0], predator=y[1])


def far_guess(values, seed):
    factors = 5 ** np.random.default_rng(seed).uniform(-1, 1, len(values))
    return CYCLE.with_values(dict(zip(values, factors * list(values.values()))))


@pytest.fixture(scope="module")
def decay():
    y = 50 * np.exp(-0.4 * TIMES) * scatter(13, 0.1)
    result = en.fit(DECAY, table(TIMES, x=y), free=["k", "x_0"], noise="lognormal")
    return result, y, stats.linregress(TIMES, np.log(y))


@pytest.mark.parametrize("noise", ["normal", "lognormal"])
def test_lynx_and_hare_from_far_guesses(noise):
    data, expected = table(**OBSERVED["pelts"]), REFERENCE["lynx_hare"][noise]
    for seed in range(5):
        guess = far_guess(expected["values"], seed)
        result = en.fit(guess, data, free=EVERYTHING, columns=PELTS, noise=noise)
        assert result.converged and result.num_best > 10
        assert result.sse == pytest.approx(expected["sse"], rel=2e-7)
        assert result.values == pytest.approx(expected["values"], rel=1e-5)
        assert result.stderr == pytest.approx(expected["stderr"], rel=1e-4)
    assert result.model.span == (1900, 1920)


def test_units_a_thousand_times_smaller():
    expected = REFERENCE["lynx_hare"]["normal"]
    data = 1000 * table(**OBSERVED["pelts"]).assign(carrot=40 * scatter(21, 0.1))
    result = en.fit(far_guess(expected["values"], 9), data, free=EVERYTHING, columns=PELTS)
    factors = np.array([1, 1e-3, 1, 1e-3, 1e3, 1e3])
    assert result.sse == pytest.approx(1e6 * expected["sse"], rel=2e-7)
    for field in "values", "stderr":
        found = list(getattr(result, field).values())
        assert found == pytest.approx(factors * list(expected[field].values()), rel=1e-4)
    assert "'carrot'" in repr(result)


@pytest.mark.slow
def test_gause():
    data, model = table(**OBSERVED["gause"]), en.load_model("competition")
    columns = {"n1": "caudatum", "n2": "aurelia"}
    result = en.fit(model, data, free=[*model.params, "n1_0", "n2_0"], columns=columns)
    assert 3874 < result.sse <= 3874.24
    assert result.values["r1"] == pytest.approx(1.734873, rel=1e-3)


@pytest.mark.slow
def test_a_real_cycle_beats_the_flat_line():
    data, model = table(**OBSERVED["veilleux"]), en.load_model("rosenzweig_macarthur")
    columns = dict(zip(model.states, data.columns))
    result = en.fit(model, data, free=[*model.params, "R_0", "C_0"], columns=columns, starts=24)
    assert result.sse < 0.5 * ((data - data.mean()) ** 2).sum().sum()


@pytest.mark.parametrize("seed", range(3))
def test_gaps_replicates_uneven_times_and_other_units(seed):
    rng = np.random.default_rng(seed)
    size, rate = 10 ** rng.uniform(-3, 3), 10 ** rng.uniform(-1, 1)
    factors = [rate, rate / size, rate, rate / size, size, size]
    truth = {name: value * factor for (name, value), factor in zip(TRUTH.items(), factors)}
    data = orbit(1990 + np.sort(rng.uniform(0, 40, 40)) / rate, **truth)
    data = pd.concat([data, data]).mask(rng.random((80, 2)) < 0.3).sample(frac=1, random_state=0)
    result = en.fit(far_guess(TRUTH, seed), data, free=EVERYTHING)
    assert result.converged and result.values == pytest.approx(truth, rel=1e-5)
    assert len(result.residuals) == data.count().sum()
    again = en.simulate(result.model, t=data.index.max(), t0=result.model.span[0], rtol=1e-8)
    last = result.predict(data.index.max()).set_index("series").fitted
    assert float(again.prey) == pytest.approx(last["prey"], rel=1e-6)


def test_an_unobserved_state_has_no_scale():
    data = orbit(np.arange(30.0), **TRUTH)[["prey"]] * scatter((30, 1), 0.02)
    with pytest.warns(en.EnsembleWarning, match="cannot tell beta, predator_0 apart"):
        result = en.fit(far_guess(TRUTH, 0), data, free=EVERYTHING)
    assert result.unidentifiable == ("beta", "predator_0")
    assert abs(result.values["alpha"] - 0.55) < 3 * result.stderr["alpha"] < 0.1
    widths = result.predict([5.0]).set_index("series").eval("high - low")
    assert widths["prey"] < 5 and widths["predator"] == np.inf


@pytest.mark.slow
def test_an_alias_of_the_cycle_is_not_reported():
    data = orbit(np.arange(21.0), **TRUTH)
    peaks = optimize.minimize_scalar(
        lambda t: np.sum((orbit(np.array([0, t]), **TRUTH).to_numpy()[1] - [30, 4]) ** 2),
        bounds=(9, 12),
    )
    # Going round once more between samples, the orbit passes through the same points.
    alias = CYCLE.with_values({name: TRUTH[name] * (1 + peaks.x) for name in CYCLE.params})
    result = en.fit(alias, data * scatter(data.shape, 0.01), free=EVERYTHING)
    assert result.starts.sse[0] == pytest.approx(result.sse, rel=1e-3)
    assert result.values == pytest.approx(TRUTH, rel=0.05)


@pytest.mark.slow
def test_lognormal_decay_is_a_regression(decay):
    result, y, line = decay
    start, half = np.exp(line.intercept), stats.t.ppf(0.975, 11)
    assert result.values == pytest.approx({"k": -line.slope, "x_0": start}, rel=1e-6)
    errors = {"k": line.stderr, "x_0": start * line.intercept_stderr}
    assert result.stderr == pytest.approx(errors, rel=1e-6)
    assert result.correlation.loc["k", "x_0"] == pytest.approx(3 / np.sqrt(np.mean(TIMES**2)))
    mean = np.exp(line.intercept + line.slope * TIMES)
    assert result.residuals.residual.to_numpy() == pytest.approx(np.log(y / mean), abs=1e-6)
    density = stats.lognorm.logpdf(y, np.sqrt(result.sse / 13), scale=mean)
    assert result.aic == pytest.approx(6 - 2 * density.sum())
    exact = start * np.exp(np.array([-half, half]) * line.intercept_stderr)
    assert result.intervals()["x_0"] == pytest.approx(exact, rel=1e-6)
    profile = result.intervals(method="profile")
    assert profile["x_0"] == pytest.approx(exact, rel=1e-4)
    assert profile["k"] == pytest.approx(
        np.array([-half, half]) * line.stderr - line.slope, rel=1e-4
    )
    band = result.predict(0.0).iloc[0]
    assert band.high - band.fitted == pytest.approx(half * errors["x_0"], rel=1e-6)


def test_poisson_decay_is_a_glm():
    y = np.random.default_rng(1).poisson(20 * np.exp(-0.8 * TIMES))
    assert 0 in y
    result = en.fit(DECAY, table(TIMES, x=y), free=["k", "x_0"], noise="poisson")
    design = np.column_stack([-TIMES, np.ones(13)])
    b = optimize.fsolve(lambda b: design.T @ (y - np.exp(design @ b)), [1, 3], xtol=1e-12)
    mean = np.exp(design @ b)
    errors = np.sqrt(np.diag(np.linalg.inv(design.T * mean @ design))) * [1, mean[0]]
    assert list(result.values.values()) == pytest.approx([b[0], mean[0]], rel=1e-5)
    assert list(result.stderr.values()) == pytest.approx(errors, rel=1e-4)
    assert result.aic == pytest.approx(4 - 2 * stats.poisson.logpmf(y, mean).sum())
    for k in result.intervals("k", method="profile")["k"]:
        held = np.exp(-k * TIMES) * y.sum() / np.exp(-k * TIMES).sum()
        fall = np.sum(stats.poisson.logpmf(y, mean) - stats.poisson.logpmf(y, held))
        assert 2 * fall == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.01)


def test_overdispersed_counts_warn():
    y = (900 * np.exp(-0.3 * TIMES) * scatter(13, 0.4)).round()
    with pytest.warns(en.EnsembleWarning, match="as much as Poisson"):
        en.fit(DECAY, table(TIMES, x=y), free=["k", "x_0"], noise="poisson")


def test_offset_admits_zeros():
    y = np.floor(30 * np.exp(-0.8 * TIMES))
    result = en.fit(DECAY, table(TIMES, x=y), free=["k", "x_0"], noise="lognormal", offset=0.5)
    expected, _ = optimize.curve_fit(
        lambda t, k, a: np.log(a * np.exp(-k * t) + 0.5), TIMES, np.log(y + 0.5), [1, 30]
    )
    assert list(result.values.values()) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_outputs_and_weights():
    outputs = {"signal": lambda t, u, p: p.gain * u.x**2}
    model = en.Model(DECAY.rhs, {"x": 1.0}, {"k": 1.0, "gain": 1.0}, outputs=outputs)

    def both(_, k, gain, start):
        x = start * np.exp(-k * TIMES)
        return np.concatenate([x, gain * x**2])

    y = both(None, 0.3, 7.0, 5.0) * scatter(26, 0.03)
    data = table(TIMES, x=y[:13], signal=y[13:])
    result = en.fit(model, data, free=["k", "gain", "x_0"], weights={"signal": 1 / 400})
    values, covariance = optimize.curve_fit(both, None, y, [0.3, 7, 5], np.repeat([1, 20], 13))
    assert list(result.values.values()) == pytest.approx(values, rel=1e-5)
    assert list(result.stderr.values()) == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-4)


@pytest.mark.slow
def test_experiments_share_parameters():
    def run(b, start):
        return table(TIMES, n=logistic(TIMES, 0.7 * b, 0.02, start))

    data = {"warm": (run(2, 3), {"b": 2}), "cold": run(1, 8), "sown": (run(1, 5), {"n_0": 5})}
    result = en.fit(LOGISTIC, data, free=["a", "c", "n_0"])
    expected = {"a": 0.7, "c": 0.02, "n_0[warm]": 3, "n_0[cold]": 8}
    assert result.values == pytest.approx(expected, rel=1e-6)
    assert [model.states["n"] for model in result.models.values()] == pytest.approx([3, 8, 5])
    assert result.model.params["b"] == 2
    assert len(plots.fitted(result).collections) == 3
    assert len(plots.fitted(result, experiment="cold").collections) == 1


def test_forcing_sees_calendar_time_and_signs_may_change():
    model = en.Model(lambda t, u, p: p.a * jnp.cos(t), {"x": 1.0}, {"a": 0.0}, nonnegative=False)
    t = 2001 + TIMES
    data = table(t, x=-2 - 3 * (np.sin(t) - np.sin(2000)))
    result = en.fit(model, data, free=["a", "x_0"], t0=2000)
    assert result.values == pytest.approx({"a": -3, "x_0": -2}, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("n", [0.6, 2.5])
def test_hill_exponent_with_a_state_at_zero(n):
    def rhs(t, u, p):
        x, y = u
        return 1 - 0.3 * x, x ** p["n"] / (p["k"] ** p["n"] + x ** p["n"]) - 0.3 * y

    p = {"n": n, "k": 1.5}
    y = solve_ivp(rhs, (0, 6), [0, 0], t_eval=TIMES, args=(p,), rtol=1e-11, atol=1e-13).y
    model = en.Model(rhs, {"x": 0.0, "y": 0.0}, {"n": 1.0, "k": 1.0})
    result = en.fit(model, table(TIMES, x=y[0], y=y[1]), free=["n", "k"])
    assert result.converged and result.values == pytest.approx(p, rel=1e-5)


def test_a_product_is_not_identifiable():
    y = logistic(TIMES, 1.3, 0.05, 1.0) * scatter(13, 0.03)
    with pytest.warns(en.EnsembleWarning, match="cannot tell a, b apart"):
        result = en.fit(LOGISTIC, table(TIMES, n=y), free=["a", "b", "c"])
    (r, c), covariance = optimize.curve_fit(
        lambda t, r, c: logistic(t, r, c, 1), TIMES, y, [1, 0.1]
    )
    assert result.unidentifiable == ("a", "b") and result.stderr["a"] == np.inf
    assert result.values["a"] * result.values["b"] == pytest.approx(r, rel=1e-5)
    assert result.values["c"] == pytest.approx(c, rel=1e-5)
    assert result.stderr["c"] == pytest.approx(np.sqrt(covariance[1, 1]), rel=1e-4)
    assert result.intervals("a", method="profile") == {"a": (0, np.inf)}
    assert result.correlation.a.isna().all() and "a  not identifiable" in repr(result)


def test_bounds():
    data = table(TIMES, x=50 * np.exp(-0.4 * TIMES))
    with pytest.warns(en.EnsembleWarning, match="k ended at its bound, 0.3"):
        result = en.fit(DECAY, data, free={"k": (0.1, 0.3), "x_0": None})
    shape = np.exp(-0.3 * TIMES)
    assert result.converged and result.values["k"] == 0.3
    assert result.values["x_0"] == pytest.approx(data.x @ shape / (shape @ shape), rel=1e-6)
    assert result.starts.k.between(0.1, 0.3).all()
    assert result.intervals(method="profile")["k"][1] == 0.3


def test_a_value_that_wants_to_be_negative():
    y = logistic(TIMES, 0.5, -0.0026, 1.0) * scatter(13, 0.02)
    data, free = table(TIMES, n=y), {"a": None, "c": None}
    with pytest.warns(en.EnsembleWarning, match="c ended at its bound, 0"):
        result = en.fit(LOGISTIC, data, free=free)
    # Along the profile of a, c has to come back from 0.
    high = result.intervals("a", method="profile")["a"][1]
    held = optimize.least_squares(lambda c: logistic(TIMES, high, c, 1) - y, 1e-3, bounds=(0, 1))
    rise = (2 * held.cost / result.sse - 1) * 11
    assert held.x > 1e-4 and rise == pytest.approx(stats.f.ppf(0.95, 1, 11), rel=0.01)
    signed = en.fit(LOGISTIC, data, free={**free, "c": (None, None)})
    expected, _ = optimize.curve_fit(lambda t, r, c: logistic(t, r, c, 1), TIMES, y, [0.5, 0])
    assert list(signed.values.values()) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_two_equal_optima_are_reported():
    model = en.Model(lambda t, u, p: -(p.k + 1 / p.k) * u.x, {"x": 1.0}, {"k": 2.0})
    data = table(TIMES / 6, x=np.exp(-4.25 * TIMES / 6) * scatter(13, 0.01))
    with pytest.warns(en.EnsembleWarning, match=r"Another optimum .* k = 0\.2"):
        assert en.fit(model, data, free=["k"]).values["k"] == pytest.approx(4, rel=0.02)


@pytest.mark.slow
def test_failing_starts_harm_no_other_and_a_wall_is_not_convergence():
    model = en.Model(
        lambda t, u, p: jnp.where(p.k < 1, -p.k * u.x, jnp.nan), {"x": 1.0}, {"k": 2.0}
    )
    result = en.fit(model, table(TIMES, x=np.exp(-0.5 * TIMES)), free=["k"])
    assert result.starts.sse[0] == np.inf and result.values["k"] == pytest.approx(0.5)
    beyond = table(TIMES, x=np.exp(-2 * TIMES))
    with pytest.warns(en.EnsembleWarning, match="did not converge"):
        result = en.fit(model, beyond, free=["k"])
    assert not result.converged and "NOT CONVERGED" in repr(result)
    assert plots.fitted(result).get_title() == "not converged"
    with pytest.raises(en.InputError, match="any of the 48 starts.*not_finite"):
        en.fit(model, beyond, free={"k": (2, 3)})


@pytest.mark.slow
def test_diffrax_agrees(decay):
    result, y, _ = decay
    other = en.fit(
        DECAY, table(TIMES, x=y), free=["k", "x_0"], noise="lognormal", backend="diffrax", starts=4
    )
    assert other.values == pytest.approx(result.values, rel=1e-6)
    assert other.stderr == pytest.approx(result.stderr, rel=1e-6)


@pytest.mark.slow
def test_table_1_of_the_mangrove_paper():
    data = pd.DataFrame(
        {
            "sigma1": [0.18, 0.19, 0.20, 0.21, 0.22],
            "x": [2.23286, 2.20893, 2.18610, 2.16425, 2.14331],
            "y": [7.44019, 7.46241, 7.48419, 7.50554, 7.52649],
            "z": [1.22116, 1.21310, 1.20523, 1.19751, 1.18995],
        }
    )
    model = en.load_model("mangrove").with_values(c1=5, e=0.06)
    result = en.fit(model, data.set_index("sigma1"), free=["c1", "e"], steady=True)
    assert result.values == pytest.approx({"c1": 1.000002, "e": 0.3}, abs=2e-6)
    assert plots.fitted(result).get_xlabel() == "sigma1"


def test_equilibria_through_extinction_are_a_regression():
    model = en.Model(
        lambda t, u, p: u.n * (p.r - p.h - p.c * u.n), {"n": 1.0}, {"r": 1, "h": 0, "c": 1}
    )
    effort = np.array([0.0, 0.3, 0.6, 0.9, 1.2, 2.5, 3.0])
    n = np.maximum(1.6 - effort, 0) / 0.01 * scatter(7, 0.02)
    data = pd.DataFrame({"Effort": effort, "N (kg)": n})
    result = en.fit(model, data, free=["r", "c"], columns={"h": "effort"}, steady=True)
    values, covariance = optimize.curve_fit(
        lambda h, r, c: np.maximum(r - h, 0) / c, effort, n, [1.6, 0.01]
    )
    assert list(result.values.values()) == pytest.approx(values, rel=1e-6)
    assert list(result.stderr.values()) == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-4)


def test_an_unstable_equilibrium_is_noted():
    model = en.Model(lambda t, u, p: u.n * (u.n - p.a), {"n": 1.0}, {"a": 1.0})
    with pytest.warns(en.EnsembleWarning, match="unstable in 2 row"):
        result = en.fit(model, pd.DataFrame({"n": [2.0, 2.2]}), free=["a"], steady=True)
    assert result.values["a"] == pytest.approx(2.1) and "unstable in 2 row" in result.notes[0]


def test_the_result_is_immutable_and_repeatable(decay):
    result, y, _ = decay
    result.values["k"] = 0.0
    with pytest.raises(AttributeError):
        result.sse = 0.0
    again = en.fit(DECAY, table(TIMES, x=y), free=["k", "x_0"], noise="lognormal")
    assert again.values == result.values


def test_plots_show_the_numbers(decay):
    result, y, _ = decay
    curve, points = plots.fitted(result).lines
    assert points.get_ydata() == pytest.approx(y)
    assert curve.get_ydata()[0] == pytest.approx(result.values["x_0"])
    ax = plots.residuals(result)
    assert np.sum(np.square(ax.lines[-1].get_ydata())) == pytest.approx(result.sse)
    ax.clear()
    assert plots.profiles(result, ax, names="k") is ax
    profile, threshold = ax.lines
    assert threshold.get_ydata()[0] == pytest.approx(stats.f.ppf(0.95, 1, 11))
    assert profile.get_xdata()[profile.get_ydata().argmin()] == result.values["k"]
    with pytest.raises(en.InputError, match="Unknown series 'y'"):
        plots.fitted(result, series="y")
    with pytest.raises(en.InputError, match="result of fit"):
        plots.residuals(DECAY)
