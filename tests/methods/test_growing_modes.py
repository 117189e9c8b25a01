"""No method may keep an orbit on an equilibrium that it should leave."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import states_of

import ensemble as en
from ensemble._methods.integration.growth import ByComparison, ByEigenvalues, ByRouth
from ensemble._methods.linear import Elimination
from ensemble._tracing.host import on_host

slow = pytest.mark.slow
SOLVERS = ["auto", "rodas5p", pytest.param("kvaerno5", marks=slow)]


def drifting_hopf(t, u, p):
    """The normal form round (2, 2), whose cycle has the radius sqrt(mu)."""
    x, y = u.x - 2, u.y - 2
    growth = u.mu - x * x - y * y
    return growth * x - y, x + growth * y, 1e-4


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_slow_passage_through_a_hopf_point(solver):
    model = en.Model(drifting_hopf, {"x": 2.1, "y": 2.0, "mu": -0.15}, nonnegative=False)
    end = en.simulate(model, t=6500.0, solver=solver)
    assert np.hypot(end.x - 2, end.y - 2) == pytest.approx(np.sqrt(0.5), rel=1e-3)


@slow
@pytest.mark.parametrize("patches", [2, 8, 40])
def test_enrichment_of_patches_with_fast_dispersal(patches):
    """Each size has its own way to find growing modes. The patches act as one."""

    def rhs(t, u, p):
        x, y = jnp.asarray(u).reshape(2, patches)
        eaten, capacity = x * y / (1 + x), 1.8 + 1e-3 * t

        def mixing(n):
            return 1e4 * (jnp.roll(n, 1) + jnp.roll(n, -1) - 2 * n)

        return x * (1 - x / capacity) - eaten + mixing(x), 0.5 * eaten - 0.2 * y + mixing(y)

    def alone(t, u):
        eaten = u[0] * u[1] / (1 + u[0])
        return u[0] * (1 - u[0] / (1.8 + 1e-3 * t)) - eaten, 0.5 * eaten - 0.2 * u[1]

    model, t = en.Model(rhs, {f"n{i}": 1.0 for i in range(2 * patches)}), np.arange(1900, 2000, 0.1)
    right = solve_ivp(alone, (0, 2000), [1, 1], "DOP853", t, rtol=1e-10, atol=0, max_step=1).y[0]
    assert float(en.simulate(model, t=t).n0.max()) == pytest.approx(right.max(), rel=0.02)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("rate", [1.0, 1e6])
def test_a_start_beside_an_unstable_equilibrium_leaves_on_its_side_in_time(solver, rate):
    def rhs(t, u, p):
        return (u.x - 1) * (1 - (u.x - 1) ** 2), p.rate * (u.x - u.y)

    model, t = en.Model(rhs, {"x": 1.0, "y": 1.0}, {"rate": rate}), np.array([18.0, 20.0, 60.0])
    offsets = np.array([[-1e-8], [1e-8]])
    result = en.simulate(model, en.grid(x_0=1 + offsets[:, 0]), t=t, solver=solver)
    linear = offsets * np.exp(t)
    np.testing.assert_allclose(result.x - 1, linear / np.sqrt(1 + linear**2), rtol=2e-3)


def test_an_absent_invader_does_not_hold_the_steps_back():
    model = en.Model(lambda t, u, p: (1e4 * u.x * (1 - u.x), 50 * u.y), {"x": 0.5, "y": 0.0})
    result = en.simulate(model, t=1e6, solver="rodas5p")
    assert states_of(result) == pytest.approx([1, 0]) and result.steps < 200


def test_each_way_finds_a_growing_pair_among_faster_and_slower_stable_modes():
    random, pattern = np.random.default_rng(0), np.ones((4, 4), bool)
    ways = ByRouth.for_pattern(pattern, most_work=1000), ByEigenvalues()
    bound = ByComparison(Elimination.for_pattern(pattern))
    for growth in 0.01, -0.01:
        matrix = np.diag([-1e6, growth, growth, -1e-3]) + np.triu(random.normal(size=(4, 4)), 1)
        matrix[1, 2], matrix[2, 1] = 3, -3
        with on_host():
            arguments = jnp.asarray(matrix), 1e-9, jnp.asarray(0.1), jnp.ones(4)
            found = [float(way.fastest(*arguments)) for way in ways]
            assert found == pytest.approx([3 * (growth > 0)] * 2, rel=0.1)
            assert bound.fastest(*arguments) >= 2.9


@slow
def test_a_brief_trip_beyond_a_hopf_point_seeds_no_cycle():
    """DOP853, with rtol=1e-12 and steps of at most 3, keeps the prey within 3.485e-5 of 1."""

    def rhs(t, u, p):
        capacity, eaten = 2.5 + 0.52 * jnp.sin(2 * np.pi * t / 1e5), u.x * u.y / (1 + u.x)
        return u.x * (1 - u.x / capacity) - eaten, eaten - 0.5 * u.y

    result = en.simulate(en.Model(rhs, {"x": 1.1, "y": 1.0}), t=np.arange(1e5, 1.5e5, 2.0))
    assert abs(result.x - 1).max().item() == pytest.approx(3.485e-5, rel=0.05)
