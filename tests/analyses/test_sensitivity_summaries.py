"""Partial rank correlations; and summaries, events and distributions in every sensitivity."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ensemble as en

BODY = en.Model(
    lambda t, u, p: (-p.a * u.gut, p.a * u.gut - p.e * u.blood),
    {"gut": 1.0, "blood": 0.0},
    {"a": 1.0, "e": 0.1, "idle": 1.0},
    events={"half": en.Event(when=lambda t, u, p: u.gut < 0.5)},
)
RANGES = {"a": stats.lognorm(0.4), "e": (0.05, 0.2), "idle": stats.randint(0, 5)}


def test_prcc_is_the_correlation_of_residual_ranks():
    result = en.prcc(BODY, RANGES, t=40, output=["blood_time_of_max", "half_time"], n=256, seed=3)
    members = en.simulate(BODY, en.sample(RANGES, 256, 3), t=0.1)
    a, e = members.a.values, members.e.values
    ranks = stats.rankdata([a, e, members.idle], axis=1).T
    peak = stats.rankdata(np.log(a / e) / (a - e))
    for i, found in enumerate(result.prcc.sel(output="blood_time_of_max")):
        others = np.column_stack([np.ones(256), np.delete(ranks, i, axis=1)])
        both = np.column_stack([ranks[:, i], peak])
        residuals = both - others @ np.linalg.lstsq(others, both)[0]
        assert float(found) == pytest.approx(np.corrcoef(residuals.T)[0, 1], abs=1e-4)
    row = result.sel(output="blood_time_of_max", parameter="idle")
    assert row.prcc_low < 0 < row.prcc_high and row.p_value > 0.05
    assert float(result.prcc.sel(output="half_time", parameter="a")) == pytest.approx(-1)
    assert en.plot.sensitivity(result).get_xlabel().startswith("partial rank correlation")
    plt.close("all")


def test_sobol_takes_distributions_and_a_function_of_summaries():
    ranges = {"gut_0": stats.norm(10, 1), "idle": stats.norm(0, 2)}
    result = en.sobol(
        BODY, ranges, t=200, output=lambda u, p: u.gut_integral + p.idle * u.half_count
    )
    assert_allclose(result.first.squeeze(), [0.2, 0.8], atol=0.02)


@pytest.mark.slow
def test_elasticities_of_summaries_and_events():
    names = ["blood_time_of_max", "blood_integral", "half_time", "half_count"]
    result = en.elasticities(BODY, t=400, output=names, parameters=["a", "e", "gut_0"])
    expected = [
        [1 / np.log(10) - 1 / 0.9, 0.1 / 0.9 - 1 / np.log(10), 0],
        [0, -1, 1],
        [-1, 0, 1 / np.log(2)],
        [0, 0, 0],
    ]
    assert_allclose(result.elasticity, expected, atol=1e-5)
    with pytest.warns(en.EnsembleWarning, match="jump or a corner"):
        at_jump = en.elasticities(BODY, t=np.log(2), output="half_count", parameters="a")
    assert np.isnan(at_jump.derivative).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t": [1, 2], "output": "gut_max"}, "must be one time"),
        ({"t": 2, "output": "gut_mx"}, "gut_max"),
        ({"t": 2, "after": 1}, "none is asked for"),
        ({"t": 2, "ranges": {"a": stats.norm}}, "valid arguments"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(en.InputError, match=message):
        en.prcc(BODY, **{"ranges": RANGES, **options})


def test_prcc_of_an_output_that_one_parameter_decides():
    model = en.Model(lambda t, u, p: 0 * u.x, {"x": 1.0}, dict.fromkeys("abc", 1.0))
    result = en.prcc(model, dict.fromkeys("abc", (1, 2)), output=lambda u, p: p.b**3, n=300)
    assert_allclose(result.prcc[0], [0, 1, 0], atol=1e-12)
    assert_allclose(result.p_value[0], [1, 0, 1], atol=1e-12)


@pytest.mark.slow
def test_prcc_does_not_rank_members_at_a_cap_by_the_solvers_error():
    capped = en.Model(
        lambda t, u, p: p.r * u.x * (1 - u.x / jnp.minimum(p.K, 60)), {"x": 5.0}, {"r": 1, "K": 50}
    )
    ranges = {"K": (55, 150), "r": (1, 2)}
    solved = en.prcc(capped, ranges, t=100, n=1024)
    exact = en.prcc(capped, ranges, output=lambda u, p: jnp.minimum(p.K, 60), n=1024)
    assert_allclose(solved.prcc, exact.prcc, atol=1e-3)


SEASONAL = en.Model(
    lambda t, u, p: p.a * (1 + jnp.sin(2 * np.pi * t)) - u.x, {"x": 1.0}, {"a": 1.0, "b": 1.0}
)


@pytest.mark.slow
def test_the_long_run_of_a_seasonal_model():
    ranges = {"a": (1, 2), "b": (1, 2)}
    result = en.morris(SEASONAL, ranges, forcing_period=1, output=["x_mean", "x_max"], n=8)
    assert_allclose(result.mu, [[1, 0], [1 + 1 / np.hypot(1, 2 * np.pi), 0]], atol=1e-4)
    with pytest.raises(en.InputError, match="does not repeat every 0.7"):
        en.sobol(SEASONAL, ranges, forcing_period=0.7)


def test_a_seasonal_model_has_no_equilibrium_to_go_by():
    with pytest.raises(en.InputError, match="prcc has no equilibrium.*forcing_period"):
        en.prcc(SEASONAL, {"a": (1, 2)})
    with pytest.raises(en.InputError, match="elasticities has no equilibrium.*Give t"):
        en.elasticities(SEASONAL)


@pytest.mark.slow
def test_an_offset_does_not_change_prcc():
    ranges = {"a": (0.5, 2), "e": (0.1, 0.3)}
    found = en.prcc(BODY, ranges, t=1, output=lambda u, p: {"a": u.blood, "b": 1e6 + u.blood})
    assert_allclose(found.prcc[0], found.prcc[1], atol=1e-4)
