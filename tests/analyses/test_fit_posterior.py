"""Posteriors, against conjugate forms, quadrature, posteriordb and ArviZ."""

import os
import signal
import threading
import tomllib

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from support import ROOT

import ensemble as en
from ensemble._analyses.fit.posterior import mixing, sampling

LINE = en.Model(lambda t, u, p: p.a, {"x": 1.0}, {"a": 1.0}, nonnegative=False)
T = np.arange(12.0)
DATA = pd.DataFrame({"time": T, "x": 3 + 2 * T + np.random.default_rng(0).normal(0, 1, 12)})
FREE = {"a": (None, None), "x_0": None}


@pytest.fixture(scope="module")
def line():
    return en.fit(LINE, DATA, free=FREE).posterior(draws=600)


@pytest.mark.slow
def test_flat_priors_give_students_t(line):
    known = stats.linregress(T, DATA["x"])
    expected = known.slope + known.stderr * stats.t.ppf([0.025, 0.5, 0.975], 10)
    assert_allclose(
        line.summary.loc["a", ["low", "median", "high"]], expected, atol=0.1 * known.stderr
    )
    assert line.draws["sigma"].dims == ("chain", "draw") and (line.summary["r_hat"] < 1.01).all()
    assert "assumed: a uniform(" in repr(line) and "sigma log-uniform(" in line.notes[0]


def test_bands_are_those_of_a_regression(line):
    known, row = stats.linregress(T, DATA["x"]), line.predict([20.0]).iloc[0]
    variance = known.stderr**2 * np.sum((T - T.mean()) ** 2)
    of_curve = variance / 12 + (known.stderr * (20 - T.mean())) ** 2
    widths = 2 * stats.t.ppf(0.975, 10) * np.sqrt([of_curve, of_curve + variance])
    assert_allclose([row.high - row.low, row.new_high - row.new_low], widths, rtol=0.08)


def test_the_draws_feed_a_sweep_and_the_plots(line):
    swept = en.simulate(LINE, line.space(500), t=2.0)
    assert_allclose(swept.x, swept.x_0 + 2 * swept.a)
    assert float(swept.a.std()) == pytest.approx(line.summary.loc["a", "sd"], rel=0.15)
    assert en.plot.pairs(line)[2, 0].get_ylabel() == "sigma"
    assert len(en.plot.fitted(line).collections) == 2
    plt.close("all")
    with pytest.raises(en.InputError, match="76,800 draws"):
        line.space(10**6)


@pytest.mark.slow
def test_arviz_opens_the_draws_and_agrees(line):
    import arviz

    assert list(arviz.summary(line.draws).index) == ["a", "x_0", "sigma"]
    assert line.draws["a"].shape == (4, 32 * 600)
    assert line.summary.loc["a", "r_hat"] == pytest.approx(float(arviz.rhat(line.draws)["a"]))
    assert line.summary.loc["a", "ess"] == pytest.approx(float(arviz.ess(line.draws)["a"]), rel=0.1)
    rng = np.random.default_rng(0)
    for memory, shift in (0.9, 0.0), (0.5, 0.3):
        draws = rng.normal(size=(8, 500))
        for i in range(1, 500):
            draws[:, i] += memory * draws[:, i - 1]
        draws[0] += shift
        assert mixing.r_hat(draws) == pytest.approx(float(arviz.rhat(draws)), rel=1e-6)
        assert mixing.effective_size(draws) == pytest.approx(float(arviz.ess(draws)), rel=0.02)


@pytest.mark.slow
def test_a_gamma_prior_on_a_poisson_rate_is_conjugate():
    counts = np.random.default_rng(1).poisson(1.5, 11)
    data = pd.DataFrame({"time": T[1:], "x": counts})
    result = en.fit(LINE, data, free=["a"], increments=["x"], noise="poisson")
    posterior = result.posterior({"a": stats.gamma(20, scale=0.25)}, seed=1, draws=300)
    exact = stats.gamma(20 + counts.sum(), scale=1 / (4 + 11))
    assert_allclose(
        posterior.summary.loc["a", ["mean", "sd"]], [exact.mean(), exact.std()], atol=0.02
    )
    again = result.posterior({"a": stats.gamma(20, scale=0.25)}, seed=1, draws=300)
    assert again.draws.equals(posterior.draws) and not posterior.notes


@pytest.mark.slow
def test_the_pelts_match_posteriordb():
    pelts = tomllib.loads((ROOT / "tests" / "data" / "observed.toml").read_text())["pelts"]
    data = pd.DataFrame({"time": pelts["t"], "prey": pelts["Hare"], "predator": pelts["Lynx"]})
    priors = {
        **dict.fromkeys(["alpha", "gamma"], stats.norm(1, 0.5)),
        **dict.fromkeys(["beta", "delta"], stats.norm(0.05, 0.05)),
        **dict.fromkeys(["prey_0", "predator_0"], stats.lognorm(1, scale=10)),
    }
    model = en.load_model("lotka_volterra")
    result = en.fit(model, data, free=list(priors), noise="lognormal", variance="each")
    summary = result.posterior({**priors, "sigma": stats.lognorm(1, scale=np.exp(-1))}).summary
    means = [0.54686, 0.80010, 0.027747, 0.024086, 34.035, 5.9359, 0.24806, 0.25102]
    assert (abs(summary["mean"] - means) < 0.1 * summary["sd"]).all()
    assert (summary["ess"] > 1000).all()


@pytest.mark.slow
def test_what_the_data_leave_open_is_said_to_rest_on_the_prior():
    model = en.Model(lambda t, u, p: p.a * p.b, {"x": 3.0}, {"a": 1.0, "b": 1.0})
    with pytest.warns(en.EnsembleWarning, match="Not identifiable"):
        result = en.fit(model, DATA, free=["a", "b"])
    with pytest.warns(en.EnsembleWarning, match="a, b reach the end of the prior"):
        result.posterior(draws=200)


@pytest.mark.slow
def test_a_prior_at_odds_with_the_data_warns():
    result = en.fit(LINE, DATA, free=FREE, errors={"x": 1.0})
    with pytest.warns(en.EnsembleWarning, match="pull a to 1.*tail of its prior"):
        result.posterior({"a": stats.norm(0.2, 0.1)}, draws=200)


@pytest.fixture(scope="module")
def two_optima():
    model = en.Model(lambda t, u, p: p.a**2, {"x": 3.0}, {"a": 1.0})
    with pytest.warns(en.EnsembleWarning, match="Another optimum"):
        return en.fit(model, DATA, free={"a": (None, None)}, errors={"x": 1.0})


@pytest.mark.slow
def test_ensembles_that_are_stuck_in_different_modes_are_flagged(two_optima, monkeypatch):
    def one_mode_each(best, found, walkers):
        return np.repeat([1, 1, -1, -1], walkers)[:, None] * np.abs(best.x)

    monkeypatch.setattr(sampling, "_centres", one_mode_each)
    with pytest.warns(en.EnsembleWarning, match="have not mixed for a"):
        posterior = two_optima.posterior(chains=32, draws=50)
    assert (posterior.draws["a"] > 0).mean("draw").values.tolist() == [1, 1, 0, 0]
    assert posterior.summary.loc["a", "r_hat"] > 1.5 and posterior.summary.loc["a", "ess"] < 20


@pytest.mark.slow
def test_ensembles_that_pass_between_modes_agree_on_their_weights(two_optima):
    with pytest.warns(en.EnsembleWarning, match="effective sample size down to"):  # Leaps are rare.
        posterior = two_optima.posterior({"a": stats.norm(0.5, 1)}, draws=150)
    assert posterior.summary.loc["a", "r_hat"] < 1.01
    # The likelihood is even in a, so the prior alone sets the odds, at exp(|a|).
    expected = special.expit(abs(two_optima.values["a"]))
    assert_allclose((posterior.draws["a"] > 0).mean("draw"), expected, atol=0.06)


def test_walkers_that_never_move_are_not_taken_to_have_mixed():
    rng = np.random.default_rng(0)
    independent = rng.normal(size=(4, 200, 100, 1))
    assert mixing.is_mixed(independent)
    assert not mixing.is_mixed(rng.normal(size=(4, 200, 1, 1)) + 0.01 * independent)
    assert not mixing.is_mixed(independent + np.linspace(0, 1, 100)[:, None])


def test_short_chains_warn(line, monkeypatch):
    monkeypatch.setattr("ensemble._analyses.fit.posterior.chains.MOST_THINNING", 1)
    with pytest.warns(en.EnsembleWarning, match="have not mixed.*Raise draws"):
        line._fit.posterior(chains=10, draws=20)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"b": stats.norm()}, "Unknown free value 'b'"),
        ({"a": (0, 1)}, "continuous distribution"),
        ({"a": stats.norm(0, -1)}, "norm with"),
        ({"sigma": stats.uniform(-2, 1)}, "No values were found"),
    ],
)
def test_mistakes(line, priors, message):
    with pytest.raises(en.InputError, match=message):
        line._fit.posterior(priors)


def test_progress_is_shown_on_request(capsys):
    en.fit(LINE, DATA, free=FREE, progress=True).intervals(method="profile", progress=True)
    shown = capsys.readouterr().err
    assert "fit: " in shown and "profiles: " in shown


@pytest.mark.slow
def test_a_cluster_and_threads_give_the_same_answers(monkeypatch):
    from dask.distributed import Client

    from ensemble._runner import crew

    def run(**options):
        result = en.fit(LINE, [DATA, DATA + [0, 1]], free=FREE, starts=16, **options)
        with pytest.warns(en.EnsembleWarning, match="not mixed"):
            draws = result.posterior(chains=12, draws=20, **options).draws
        return (
            result.values,
            result.intervals(method="profile", **options),
            draws["a"].values.tolist(),
        )

    monkeypatch.setattr("ensemble._analyses.fit.posterior.chains.MOST_THINNING", 1)
    monkeypatch.setattr(crew, "_WORTH", {False: np.inf, True: 1e-9})
    alone = run()
    monkeypatch.setitem(crew._WORTH, False, 1e-9)
    assert run() == alone
    with Client(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    ) as client:
        assert run(client=client) == alone


@pytest.mark.slow
def test_ctrl_c_stops_a_solve_that_would_take_hours():
    model = en.Model(lambda t, u, p: p.a * jnp.cos(1e9 * t * u.x), {"x": 3.0}, {"a": 1.0}, False)
    stopped = threading.Event()

    def press():  # Python drops an interrupt that lands in a callback of the garbage collector.
        while not stopped.wait(8):
            os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=press).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            en.fit(model, DATA, free=["a"], max_steps=2 * 10**9, solver="tsit5")
    finally:
        stopped.set()
