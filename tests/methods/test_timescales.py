"""No smooth pulse of forcing is stepped over, however long the run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import ensemble as en

slow = pytest.mark.slow
#: Each with its integral over a year.
SEASONS = {
    "birth pulse": (lambda t: jnp.exp(-130 * jnp.cos(np.pi * t) ** 2), special.i0e(65)),
    "von Mises": (lambda t: jnp.exp(600 * jnp.sin(2 * np.pi * t)) / np.exp(600), special.i0e(600)),
    "power": (lambda t: jnp.sin(np.pi * t) ** 400, special.beta(200.5, 0.5) / np.pi),
    "remainder": (lambda t: jnp.exp(-(((t % 1 - 0.1) / 0.003) ** 2)), 0.003 * np.sqrt(np.pi)),
    "denominator": (lambda t: 1 / (1 + 1e6 * jnp.cos(np.pi * t) ** 2), (1 + 1e6) ** -0.5),
}
#: Each with its integral over all time.
EPISODES = {
    "Gaussian": (lambda z: jnp.exp(-z * z), np.sqrt(np.pi)),
    "window": (lambda z: jax.nn.sigmoid(z + 1) - jax.nn.sigmoid(z - 1), 2.0),
    "soliton": (lambda z: 1 / jnp.cosh(z), np.pi),
    "rational": (lambda z: 1 / (1 + z**8), np.pi / 4 / np.sin(np.pi / 8)),
    "power of two": (lambda z: 2.0 ** (-z * z), np.sqrt(np.pi / np.log(2))),
}


@pytest.mark.parametrize(
    "name", [x if "pulse" in x else pytest.param(x, marks=slow) for x in SEASONS]
)
def test_every_season_counts_for_each_members_own_period(name, backend):
    pulse, area = SEASONS[name]
    model = en.Model(lambda t, u, p: pulse(t / p.year), {"total": 1.0}, {"year": 1.0})
    result = en.simulate(model, en.grid(year=[0.5, 1, 100]), t=1000.0, rtol=1e-9, backend=backend)
    np.testing.assert_allclose(result.total - 1, 1000 * area, rtol=1e-4)


@pytest.mark.parametrize("name", [x if "G" in x else pytest.param(x, marks=slow) for x in EPISODES])
def test_one_brief_episode_is_found_in_few_steps(name):
    pulse, area = EPISODES[name]
    model = en.Model(lambda t, u, p: pulse((t - 7e4) / p.w) / p.w, {"total": 1.0}, {"w": 1.0})
    result = en.simulate(model, en.grid(w=[1e-3, 1.0]), t=1e6)
    np.testing.assert_allclose(result.total - 1, area, rtol=1e-4)
    assert result.steps.max() < 256 + 400


def test_a_state_that_keeps_time_or_drives_is_forcing_too():
    pulse, area = SEASONS["birth pulse"]
    clock = en.Model(lambda t, u, p: (1.0, pulse(u.age)), {"age": 0.0, "total": 1.0})
    assert float(en.simulate(clock, t=500.0).total) - 1 == pytest.approx(500 * area, rel=1e-3)

    def warming(t, u, p):
        return 1e-3 * u.heat, jnp.exp(-(((jnp.log(u.heat) - 2) / 1e-3) ** 2))

    result = en.simulate(en.Model(warming, {"heat": 1.0, "total": 1.0}), t=5000.0)
    assert float(result.total) - 1 == pytest.approx(np.sqrt(np.pi), rel=1e-3)


@slow
def test_solve_and_its_gradient_with_traced_times():
    pulse, area = SEASONS["birth pulse"]
    model = en.Model(lambda t, u, p: p.b * pulse(t), {"total": 1.0}, {"b": 2.0})
    with jax.enable_x64():
        slope = jax.jit(jax.grad(lambda b, t: en.solve(model, {"b": b}, t)[0]))(2.0, 400.0)
    assert float(slope) == pytest.approx(400 * area, rel=1e-3)


@slow
def test_forcing_that_cannot_be_looked_into_is_announced():
    def rain(t):
        return jax.pure_callback(np.cos, jax.ShapeDtypeStruct((), np.float64), t)

    model = en.Model(lambda t, u, p: rain(t), {"x": 2.0})
    with pytest.warns(en.EnsembleWarning, match="time scale of its forcing is unknown.* dt"):
        en.simulate(model, t=1.0)
    assert float(en.simulate(model, t=1.0, dt=0.1).x) == pytest.approx(2 + np.sin(1))


@slow
def test_a_season_whose_phase_feels_the_population():
    def rhs(t, u, p):
        return jnp.exp(600 * (jnp.cos(u.phase) - 1)), 2 * np.pi + 1e-12 * u.x

    result = en.simulate(en.Model(rhs, {"x": 1.0, "phase": np.pi}), t=1000.0)
    assert result.x.item() == pytest.approx(1 + 1000 * special.i0e(600), rel=1e-3)


@slow
def test_a_season_that_ends_where_its_exponent_has_a_pole():
    def rhs(t, u, p):
        return jnp.exp(-1 / jnp.maximum(1 - ((t % 1 - 0.5) / p.width) ** 2, 1e-12))

    area = np.exp(-0.5) * (special.k1(0.5) - special.k0(0.5))
    result = en.simulate(
        en.Model(rhs, {"x": 1.0}, {"width": 0.1}), en.grid(width=[0.05, 0.2]), t=10
    )
    np.testing.assert_allclose(result.x, 1 + 10 * area * result.width, rtol=1e-4)
