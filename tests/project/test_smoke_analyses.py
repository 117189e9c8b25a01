"""One short use of each analysis that `test_smoke.py` leaves out, to try another platform."""

import jax
import numpy as np
import pytest
import sympy

import ensemble as en

pytestmark = pytest.mark.slow

#: The stock settles at K (1 - h / r), if h < r.
HARVEST = en.Model(
    lambda t, u, p: p.r * u.n * (1 - u.n / p.K) - p.h * u.n,
    states={"n": 1.0},
    params={"r": 1.0, "K": 10.0, "h": 0.25},
)
#: Hopf's normal form, whose cycle has the radius sqrt(a - b) and the period 2 pi.
HOPF = en.Model(
    lambda t, u, p: (
        (p.a - p.b - u.x**2 - u.y**2) * u.x - u.y,
        (p.a - p.b - u.x**2 - u.y**2) * u.y + u.x,
    ),
    states={"x": 0.5, "y": 0.0},
    params={"a": 1.0, "b": 0.0},
    nonnegative=False,
)


def test_events_and_a_stiff_member():
    """x halves at t = 1 and 2, and y follows it at the rate k."""
    cull = en.Event(every=1.0, do=lambda t, u, p: {"x": u.x / 2})
    model = en.Model(
        lambda t, u, p: (0.0, p.k * (u.x - u.y)), {"x": 1, "y": 1}, {"k": 1}, events={"cull": cull}
    )
    result = en.simulate(model, en.grid(k=[100.0, 1e8]), t=2.5)
    np.testing.assert_allclose([result.x, result.y], 0.25, rtol=1e-5)


def test_the_interior_equilibrium_and_its_elasticities():
    assert float(en.interior_equilibrium(HARVEST).n) == pytest.approx(7.5)
    found = en.elasticities(HARVEST).elasticity.sel(output="n", parameter=["r", "K", "h"])
    np.testing.assert_allclose(found, [1 / 3, 1, -1 / 3])


def test_global_sensitivities():
    """At a fixed h and r the stock is 0.75 K, and has forgotten its start."""
    ranges, stock = {"K": (5, 15), "n_0": (1, 2)}, {"output": "n", "parameter": "K"}
    assert en.sobol(HARVEST, ranges, t=50).total.sel(stock) == pytest.approx(1, abs=0.02)
    assert en.morris(HARVEST, ranges, t=50).mu_star.sel(stock) == pytest.approx(7.5, rel=1e-4)
    assert en.prcc(HARVEST, ranges, t=50, n=256).prcc.sel(stock) == pytest.approx(1, abs=1e-3)


def test_regimes_and_basins():
    result = en.regimes(HOPF, en.grid(x_0=[0.5, 2.0]))
    np.testing.assert_allclose(result.period, 2 * np.pi, rtol=1e-4)
    np.testing.assert_allclose(en.basins(result).share, [1])


def test_bifurcations_and_their_curves():
    points = en.bifurcations(HOPF, "a", (-1, 1)).points
    assert list(points.kind) == ["hopf"] and points.a.item() == pytest.approx(0, abs=1e-8)
    (curve,) = en.bifurcation_curves(HOPF, {"a": (-1, 1), "b": (-0.5, 0.5)}, slices=1)
    assert curve.b.min() < -0.4 and curve.b.max() > 0.4
    np.testing.assert_allclose(curve.a, curve.b, atol=1e-8)


def test_formulas():
    r, K, h = sympy.symbols("r K h")
    stock = en.formulas(HARVEST).equilibria[1].state["n"]
    assert sympy.simplify(stock - K * (1 - h / r)) == 0


def test_a_function_with_solves_and_a_gradient():
    def question(p):
        slope = jax.grad(lambda h: en.solve_equilibrium(HARVEST, {"h": h})[0])(p.h)
        return {"stock": en.solve(HARVEST, {"h": p.h}, 50.0)[0], "slope": slope}

    result = en.sweep(question, en.grid(h=[0.25, 0.5]))
    np.testing.assert_allclose([result.stock, result.slope], [[7.5, 5], [-10, -10]], rtol=1e-5)


def test_a_solve_in_a_callers_vmap():
    def stock(h, scale):
        return scale * en.solve_equilibrium(HARVEST, {"h": h})[0].astype("float32")

    # The inner map has no argument of the solve among its own.
    table = jax.vmap(jax.vmap(stock, in_axes=(None, 0)), in_axes=(0, None))
    found = table(np.array([0.25, 0.5]), np.array([1.0, 2.0]))
    np.testing.assert_allclose(found, [[7.5, 15], [5, 10]], rtol=1e-6)
