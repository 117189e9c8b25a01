"""Ratios of exponentials, against forms that do not overflow."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import ensemble as en
from ensemble._tracing.derivatives import guarded
from ensemble._tracing.freeze import Trace
from ensemble._tracing.host import on_host

exp, expit = jnp.exp, special.expit
#: As written, with the value and the derivative.
FORMS = {
    "logistic": (lambda z: 3 * exp(z) / (1 + exp(z)), lambda z: 3 * expit([z, z]) * [1, expit(-z)]),
    "softplus": (lambda z: jnp.log(1 + exp(z)), lambda z: [np.logaddexp(0, z), expit(z)]),
    "tanh": (
        lambda z: (exp(z) - exp(-z)) / (exp(z) + exp(-z)),
        lambda z: [np.tanh(z), 1 - np.tanh(z) ** 2],
    ),
    "hyperbolic": (
        lambda z: jnp.sinh(z) / jnp.cosh(z),
        lambda z: [np.tanh(z), 1 - np.tanh(z) ** 2],
    ),
    "bases": (
        lambda z: 10**z / (1 + 10**z) + jnp.exp2(z) / (1 + jnp.exp2(z)),
        lambda z: sum(expit(k * z) * np.array([1, k * expit(-k * z)]) for k in np.log([10, 2])),
    ),
    "bell": (
        lambda z: exp(z) / (1 + exp(z)) ** 2,
        lambda z: expit(z) * expit(-z) * np.array([1, -np.tanh(z / 2)]),
    ),
    "terms of 0": (
        lambda z: ((z - 0.5) * exp(z) + (1 - 2 * z) * exp(z)) / (1 + exp(z)),
        lambda z: -expit(z) * np.array([z - 0.5, 1 + (z - 0.5) * expit(-z)]),
    ),
    "softmax": (
        lambda z: (exp(x := jnp.stack([z, z + 1])) / exp(x).sum())[0],
        lambda z: [expit(-1), 0],
    ),
}


@pytest.mark.parametrize("name", FORMS)
def test_values_and_slopes_at_any_exponent(name):
    written, right = FORMS[name]
    frozen, z = Trace(written, ()).frozen, np.array([-5e3, -800, -90, -1, 0.5, 88, 90, 400, 5e3])
    with on_host():
        found = jax.jit(
            lambda z: jax.jvp(jax.vmap(lambda x: guarded(frozen, x)[0]), (z,), (z / z,))
        )(z)
    np.testing.assert_allclose(np.transpose(found), list(map(right, z)), rtol=1e-11, atol=1e-14)


@pytest.mark.also_opencl
def test_no_equilibrium_is_lost():
    def rhs(t, u, p):
        return 0.1 + 10 * exp(p.k * (u.x - 3)) / (1 + exp(p.k * (u.x - 3))) - u.x

    found = en.equilibria(en.Model(rhs, {"x": 5.0}, {"k": 1.0}), en.grid(k=[60, 200]))
    np.testing.assert_allclose(found.x.isel(equilibrium=[0, 2]), [[0.1, 10.1]] * 2)
    np.testing.assert_allclose(found.eigenvalue_real.isel(equilibrium=[0, 2]), -1)


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e9])
def test_a_steep_hill_function_in_any_units(size):
    def rhs(t, u, p):
        hill = u.x**p.n / (p.K**p.n + u.x**p.n) + u.x**40 / (p.K**40 + u.x**40)
        return p.K * hill - u.x

    found = en.equilibria(en.Model(rhs, {"x": size}, {"K": size, "n": 40.0}))
    np.testing.assert_allclose(found.x / size, [0, 1, 2], rtol=1e-10)
    np.testing.assert_allclose(found.eigenvalue_real[:, 0], [-1, 19, -1], rtol=1e-8)
