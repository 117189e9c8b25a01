"""Fits to data with blanks or missing rows, from a start at rest, and with an endless profile."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import ensemble as en

pytestmark = pytest.mark.slow

DECAY = en.Model(
    lambda t, u, p: -p.k * u.x, {"x": 1000.0}, {"k": 0.2}, outputs={"cases": lambda t, u, p: -u.x}
)


def decay(step=1.0, blank=(), levels=False):
    """Exact data for k = 0.15, with a count for each week. Rows are labelled by their time."""
    t = np.arange(step, 20.1, step)
    x = 1000 * np.exp(-0.15 * t)
    cases = np.where((t % 1 == 0) & ~np.isin(t, blank), x * np.expm1(0.15), np.nan)
    return pd.DataFrame({"cases": cases} | ({"x": x} if levels else {}), pd.Index(t, name="week"))


def fit(data, **options):
    return en.fit(DECAY, data, free=["k"], increments=["cases"], starts=2, **options)


def without_levels(data, times):
    return data.assign(x=data["x"].mask(data.index.isin(times)))


def in_years(data):
    return data.set_axis(data.index + 1990)


def in_dates(data):
    return data.set_axis(pd.Timestamp("2020-03-01") + pd.to_timedelta(7 * data.index, "D"))


RIGHT = {
    "first": decay(blank=[1]),
    "first three and last": decay(blank=[1, 2, 3, 20]),
    "beside a level": decay(blank=[1], levels=True),
    "many beside levels": decay(blank=[1, 3, 5, 8, 12, 15], levels=True),
    "among daily rows": decay(0.25, blank=[1], levels=True),
    "in the daily rows": without_levels(decay(0.25, levels=True), [0.25, 1.5, 5.5]),
    "in one experiment": {"a": decay(), "b": decay(blank=[1])},
    "in replicates": pd.concat([decay(blank=[1]), decay(blank=[1, 5])]),
}


@pytest.mark.parametrize("blanks", RIGHT)
def test_blanks_change_nothing(blanks):
    result = fit(RIGHT[blanks])
    assert result.values["k"] == pytest.approx(0.15, rel=1e-6)
    assert {model.span for model in result.models.values()} == {(0, 20)}


def test_a_blank_first_count_on_a_calendar_is_a_missing_count():
    dated = decay(blank=[1]).set_axis(pd.date_range("2020-03-01", periods=20))
    for data, start in (in_years(decay(blank=[1])), 1990), (dated, -1):
        with pytest.warns(en.EnsembleWarning, match=f"first row has no count.*hold at {start}"):
            assert fit(data).values["k"] == pytest.approx(0.15, rel=1e-6)
        assert fit(data, t0=start).values["k"] == pytest.approx(0.15, rel=1e-6)


@pytest.mark.parametrize(
    "data, message",
    [
        (decay().drop(1), "own t0 is 0.*hold at 1,"),
        (decay().loc[7:], "own t0 is 0.*hold at 6,"),
        ({"a": decay(), "b": decay().drop(1)}, "hold at 1,.*experiment 'b'"),
        ([in_years(decay()), in_years(decay().drop(1))], "1 later in the experiment 1"),
        ([in_dates(decay()), in_dates(decay().drop(1))], "7 later in the experiment 1"),
        (in_years(decay(blank=[1], levels=True)), "first row has no count"),
        (decay().drop([3, 5, 8, 10, 12, 15, 17, 19]), "at 4 is taken to cover a time of 2"),
        (decay().loc[[1, 2, 4, 6]], "at 4 is taken to cover a time of 2"),
        (decay(blank=range(1, 20, 2), levels=True), "cover 2 each"),
        (decay(0.25, levels=True).drop(3), "at 4 is taken to cover a time of"),
    ],
)
def test_what_the_rows_leave_open_is_announced(data, message):
    with pytest.warns(en.EnsembleWarning, match=message):
        fit(data)


def test_levels_that_begin_after_a_fixed_start_warn_unless_it_is_their_first():
    data = decay(levels=True)[["x"]]
    with pytest.warns(en.EnsembleWarning, match="own t0 is 0.*hold at 1,"):
        en.fit(DECAY, data, free=["k"], starts=2)
    result = en.fit(DECAY.with_values(x_0=data["x"].iloc[0]), data, free=["k"], starts=2)
    assert result.values["k"] == pytest.approx(0.15, rel=1e-6)


def test_a_blank_effort_beside_a_catch_warns():
    model = en.Model(lambda t, u, p: p.q * p.effort, {"catch": 0.0}, {"q": 1.0, "effort": 1.0})
    data = pd.DataFrame({"t": [1, 2, 3, 4], "catch": [2, 6, 4, 8], "effort": [1, np.nan, 2, 4]})
    options = {"increments": "catch", "forcing": {"effort": "effort"}, "forcing_kind": "step_back"}
    with pytest.warns(en.EnsembleWarning, match="'effort' is blank beside the count at 2"):
        en.fit(model, data, free=["q"], starts=2, **options)


def sir_with_births(t, u, p):
    infected = p.beta * u.S * u.I / 1000
    return p.births - infected, infected - 0.3 * u.I


NO_INFECTIVES = en.Model(sir_with_births, {"S": 1000.0, "I": 0.0}, {"beta": 1.0, "births": 2.0})
T = np.arange(1.0, 9.0)
OUTBREAK = pd.DataFrame({"time": T, "I": [1, 3, 8, 20, 45, 80, 70, 40]})


@pytest.mark.parametrize("others", [{}, {"S": 1000 + 3 * T}])
def test_no_infectives_are_blamed_and_not_the_data(others):
    with pytest.warns(en.EnsembleWarning, match="curve of I never leaves its start.*I_0 = 0") as w:
        en.fit(NO_INFECTIVES, OUTBREAK.assign(**others), free=["beta", "births"], t0=0, starts=4)
    assert "the data do not" not in str(w[0].message)


@pytest.mark.parametrize("noise", ["lognormal", "poisson"])
def test_a_start_at_rest_is_the_only_complaint(noise):
    with pytest.warns(en.EnsembleWarning, match="never leaves its start.*Free I_0"):
        result = en.fit(NO_INFECTIVES, OUTBREAK, free=["beta"], t0=0, noise=noise, starts=4)
    assert len(result.notes) == 1


LOGISTIC = en.Model(lambda t, u, p: p.r * u.n * (1 - u.n / p.K), {"n": 1.0}, {"r": 2.0, "K": 10.0})


def test_a_start_at_the_carrying_capacity_rests():
    data = pd.DataFrame({"time": T - 1, "n": OUTBREAK["I"]})
    with pytest.warns(en.EnsembleWarning, match="at rest with n_0 = 10"):
        en.fit(LOGISTIC.with_values(n_0=10), data, free=["r"], starts=4)


def test_a_profile_that_levels_off_before_the_model_fails_has_no_end():
    y = 10 + np.array([-0.4, 0.3, -0.5, 0.6, 0.1, -0.3, 0.4, -0.2])
    with pytest.warns(en.EnsembleWarning, match="curved ridge"):
        result = en.fit(LOGISTIC, pd.DataFrame({"time": T, "n": y}), free=["r"], t0=0, starts=4)

    def excess(r):
        sse = np.sum((y - 10 / (1 + 9 * np.exp(-r * T))) ** 2)
        return sse - result.sse * (1 + stats.t.ppf(0.975, 7) ** 2 / 7)

    assert excess(np.inf) < 0
    low, high = result.intervals(method="profile")["r"]
    assert low == pytest.approx(optimize.brentq(excess, 1, 5), rel=1e-3) and high == np.inf
