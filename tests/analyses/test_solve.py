"""`solve` inside a caller's transformations, with JAX in its default 32-bit mode and in 64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import states_of

import ensemble as en

LOGISTIC = en.Model(lambda t, u, p: p.r * u.n * (1 - u.n / p.K), {"n": 0.5}, {"r": 1.0, "K": 4.0})
TIMES = np.array([0.0, 1.0, 3.0])


def exact(r=1.0, n0=0.5, t=TIMES):
    return 4 / (1 + (4 / n0 - 1) * jnp.exp(-r * t))


@pytest.mark.slow
def test_float64_under_jit_and_vmap_in_32_bit_mode():
    rates = np.array([0.5, 2.0])
    result = jax.vmap(jax.jit(lambda r: en.solve(LOGISTIC, {"r": r}, TIMES, rtol=1e-11)))(rates)
    assert result.shape == (2, 3, 1) and result.dtype == np.float64
    expected = 4 / (1 + 7 * np.exp(-rates[:, None] * TIMES))
    np.testing.assert_allclose(np.asarray(result)[..., 0], expected, rtol=1e-9)


@pytest.mark.slow
def test_gradients_match_finite_differences():
    model, names, t = (
        en.load_model("lotka_volterra"),
        ["alpha", "delta", "prey_0"],
        np.linspace(0, 20, 9),
    )
    at = np.array([0.55, 0.024, 30.0])
    nudged = at * (1 + 1e-6 * np.vstack([np.eye(3), -np.eye(3)]))
    sweep = en.simulate(model, en.points(dict(zip(names, nudged.T))), t=t, rtol=1e-13)
    losses = (states_of(sweep) ** 2).sum(axis=(1, 2))

    def loss(values):
        return jnp.sum(en.solve(model, dict(zip(names, values)), t, rtol=1e-8) ** 2)

    with jax.enable_x64():
        gradient = jax.jit(jax.grad(loss))(at)
    np.testing.assert_allclose(gradient, (losses[:3] - losses[3:]) / (2e-6 * at), rtol=1e-5)


@pytest.mark.slow
def test_the_derivative_is_right_at_an_equilibrium_and_at_zero():
    slope = jax.jit(jax.grad(lambda n0: en.solve(LOGISTIC, {"n_0": n0}, 8.0, rtol=1e-8)[0]))
    assert float(slope(4.0)) == pytest.approx(np.exp(-8), rel=1e-4)
    assert float(slope(0.0)) == pytest.approx(np.exp(8), rel=1e-5)


@pytest.mark.slow
def test_second_derivatives_and_derivatives_in_time():
    with jax.enable_x64():
        at = jnp.array([0.8, 2.0])
        ours = jax.hessian(lambda x: en.solve(LOGISTIC, {"r": x[0]}, x[1], rtol=1e-8)[0])(at)
        np.testing.assert_allclose(ours, jax.hessian(lambda x: exact(x[0], t=x[1]))(at), rtol=1e-5)


@pytest.mark.slow
def test_a_failure_is_nan_with_a_warning():
    with pytest.warns(en.EnsembleWarning, match="unbounded"):
        assert np.isnan(en.solve(LOGISTIC, {"K": -1.0}, TIMES)).all()
    with pytest.raises(en.InputError, match="Did you mean 'K'"):
        en.solve(LOGISTIC, {"k": 1.0}, TIMES)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["tsit5", "dopri8", "rodas5p", "rk4"])
def test_each_named_solver(solver):
    decay = en.Model(lambda t, u, p: -p.k * u.x, {"x": 1.0}, {"k": 1.0})
    options = {"solver": solver, "dt": 0.01 if solver == "rk4" else None}
    found = jax.value_and_grad(lambda k: en.solve(decay, {"k": k}, 2.0, **options)[0])(0.5)
    assert_allclose(found, [np.exp(-1), -2 * np.exp(-1)], rtol=1e-5)


@pytest.mark.slow
def test_a_grazed_threshold_is_solved_again_as_simulate_does():
    def rhs(t, u, p):
        return u.c, -u.s, jnp.where(u.s > p.level, 1.0, 0.0)

    model = en.Model(rhs, {"s": 0.0, "c": 1.0, "above": 0.0}, {"level": 0.5}, nonnegative=False)
    levels = np.array([0.5, 0.999999])
    with jax.enable_x64():
        ours = jax.vmap(lambda level: en.solve(model, {"level": level}, 3.0)[2])(levels)
    np.testing.assert_allclose(ours, 2 * np.arccos(levels), rtol=1e-5)
    np.testing.assert_allclose(
        ours, en.simulate(model, en.grid(level=levels), t=3.0).above, rtol=1e-7
    )
