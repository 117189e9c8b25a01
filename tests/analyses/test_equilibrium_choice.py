"""Which interior equilibrium is taken, where there are several."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import ensemble as en

slow = pytest.mark.slow
SEVERAL, NONE = "several stable interior equilibria", "no stable interior equilibrium"
#: The roots are 1, 2 and 4 times `size`, and the middle one repels.
LAKE = en.Model(
    lambda t, u, p: -(u.x - p.size) * (u.x - 2 * p.size) * (u.x - 4 * p.size),
    {"x": 1.9},
    {"size": 1.0},
)
#: The harvest leaves (1 ± sqrt(1 - 4 h)) / 2, of which the larger is stable.
STOCK = en.Model(lambda t, u, p: u.x * (1 - u.x) - p.h, {"x": 0.3}, {"h": 0.16})


def test_the_stable_one_is_taken_wherever_the_start_is():
    found = en.interior_equilibrium(STOCK, en.grid(x_0=[0.01, 0.2, 0.3, 5.0]))
    np.testing.assert_allclose(found.x, 0.8)
    assert found.stable.all() and not found.multistable.any()
    local = en.elasticities(STOCK)
    assert local.derivative.item() == pytest.approx(-1 / 0.6) and local.stable


def test_of_several_stable_ones_the_start_decides(backend):
    # From 2.1 the lower one is the nearer.
    space = en.grid(x_0=[0.1, 1.99, 2.0001, 2.1, 50])
    with pytest.warns(en.EnsembleWarning, match=f"5 member.s. have {SEVERAL}"):
        found = en.interior_equilibrium(LAKE, space, backend=backend)
    np.testing.assert_allclose(found.x, [1, 1, 4, 4, 4])
    assert found.stable.all() and found.multistable.all()


def test_a_sample_keeps_to_one_branch_and_counts_its_choices():
    assert en.prcc(STOCK, {"h": (0.1, 0.24)}, n=64).prcc.item() == pytest.approx(-1)
    with pytest.warns(en.EnsembleWarning, match=f"128 of 128 members have {SEVERAL}"):
        effects = en.morris(LAKE, {"size": (0.5, 0.9)})
    assert effects.mu.item() == pytest.approx(4 * 0.4)
    assert (effects.multistable.item(), effects.unstable.item()) == (128, 0)


def test_beyond_a_hopf_point_the_focus_comes_before_a_nearer_saddle():
    def rhs(t, u, p):  # A focus at x = 1, and a saddle at x = 4.
        response = u.x / (4 + u.x**2)
        return u.x * (1 - u.x / 9) - response * u.y, u.y * (response - 0.2)

    with pytest.warns(en.EnsembleWarning, match=f"1 member.s. have {NONE}"):
        local = en.elasticities(en.Model(rhs, {"x": 4.0, "y": 11.0}, {"unused": 1.0}))
    np.testing.assert_allclose(local.value, [1, 40 / 9])
    assert not local.stable


def test_within_a_conserved_total():
    def rhs(t, u, p):
        flux = -(u.x - 1) * (u.x - 2) * (u.x - 4) * u.y
        return flux, -flux

    model = en.Model(rhs, {"x": 1.0, "y": 9.0})
    with pytest.warns(en.EnsembleWarning, match=SEVERAL):
        found = en.interior_equilibrium(model, en.grid(x_0=[1.9, 2.1]), conserve=True)
    np.testing.assert_allclose([found.x, found.y], [[1, 4], [9.9, 7.1]])


def test_the_new_fields_give_way_to_a_models_names(tmp_path):
    model = en.Model(
        lambda t, u, p: p.stable - u.multistable, {"multistable": 1.0}, {"stable": 2.0}
    )
    assert en.interior_equilibrium(model).multistable == 2
    local = en.elasticities(model, en.grid(stable=[1.0, 3.0]), store=tmp_path / "store")
    xr.testing.assert_allclose(local.value.sel(output="multistable", drop=True), local.stable + 0)
    assert local.stable_.all()


@slow
def test_solve_equilibrium_makes_the_same_choice():
    def level(size, start):
        return en.solve_equilibrium(LAKE, {"size": size, "x_0": start})[0]

    with jax.enable_x64():
        slopes = jax.jit(jax.vmap(jax.grad(level), (None, 0)))(1.0, np.array([1.99, 2.1]))
        with pytest.warns(en.EnsembleWarning, match=SEVERAL):
            assert level(1.0, 2.1) == pytest.approx(4)
    np.testing.assert_allclose(slopes, [1, 4])


@slow
def test_a_steady_fit_compares_with_the_stable_branch():
    model = en.Model(
        lambda t, u, p: u.x * (1 - u.x / p.K) - p.h,
        {"x": 0.05},
        {"K": 1.3, "h": 0.1},
        outputs={"stock": lambda t, u, p: u.x},
    )
    h = np.linspace(0.05, 0.2, 6)
    data = pd.DataFrame({"h": h, "stock": (1 + np.sqrt(1 - 4 * h)) / 2})
    assert en.fit(model, data, free=["K"], steady=True).values["K"] == pytest.approx(1)


@slow
def test_a_sweep_of_solve_equilibrium_counts_its_choices():
    def level(p):
        return {"stable": en.solve_equilibrium(LAKE, {"x_0": p.start})[0]}

    with pytest.warns(en.EnsembleWarning, match=f"2 member.s. have {SEVERAL}"):
        found = en.sweep(level, en.grid(start=[1.99, 2.1]))
    np.testing.assert_allclose(found.stable, [1, 4])
    assert found.stable_.all() and found.multistable.all()


@slow
def test_a_capacity_far_above_an_allee_threshold():
    model = en.Model(
        lambda t, u, p: u.x * (1 - u.x / p.K) * (u.x / 20 - 1), {"x": 30.0}, {"K": 1e3}
    )
    found = en.interior_equilibrium(model, en.grid(K=[1e3, 2e4, 1e6]))
    np.testing.assert_allclose(found.x, found.K)


@slow
def test_competitors_with_a_little_immigration_end_where_their_orbits_do():
    strengths = np.random.default_rng(5).uniform(0.6, 1.8, (4, 4))
    strengths = (strengths + strengths.T) / 2
    np.fill_diagonal(strengths, 1)

    def rates(x):
        return x * (1 - strengths @ x) + 1e-5

    model = en.Model(lambda t, u, p: rates(jax.numpy.asarray(u)), dict.fromkeys("abcd", 0.1))
    starts = en.sample({f"{name}_0": (1e-3, 1, "log") for name in "abcd"}, 24)
    with pytest.warns(en.EnsembleWarning, match=SEVERAL):
        found = en.interior_equilibrium(model, starts)
    for i in range(24):
        start = [found[f"{name}_0"][i] for name in "abcd"]
        orbit = solve_ivp(lambda t, x: rates(x), (0, 1e5), start, "LSODA", rtol=1e-9, atol=1e-14)
        np.testing.assert_allclose([found[x][i] for x in "abcd"], orbit.y[:, -1], rtol=1e-5)
