"""Long-run regimes against reference values and known thresholds."""

import numpy as np
import pytest
from support import REFERENCE

import ensemble as en

pytestmark = pytest.mark.also_opencl

REFUGE = en.load_model("refuge")


def names(result):
    return [
        result.regime.attrs["flag_meanings"].split()[code] for code in result.regime.values.ravel()
    ]


def test_refuge_cycle(backend):
    case = REFERENCE["refuge_cycle"]
    result = en.regimes(REFUGE.with_values(case["set"]), backend=backend)
    assert names(result) == ["cycle"] and result.lyapunov == 0
    assert float(result.period) == pytest.approx(case["period"], rel=1e-7)
    for part in "min", "max":
        np.testing.assert_allclose([result[f"{s}_{part}"] for s in "npk"], case[part], rtol=1e-6)


@pytest.mark.slow
def test_either_side_of_both_thresholds():
    result = en.regimes(REFUGE, en.grid(m=[0.372, 0.375, 0.799, 0.801]))
    assert names(result) == ["cycle", "equilibrium", "equilibrium", "equilibrium"]
    assert result.p_survives.values.tolist() == [True, True, True, False]
    exposed = (1 - 0.801) * 10  # The predator's growth rate on the prey alone.
    assert float(result.lyapunov[3]) == pytest.approx(exposed / (1 + exposed / 2) - 1)
    assert result.p_max[3] == 0 and result.n_mean[3] == pytest.approx(10)


@pytest.mark.parametrize("k2", REFERENCE["refuge_hopf_by_k2"])
def test_cycles_end_at_the_reference_hopf_point(k2):
    hopf = REFERENCE["refuge_hopf_by_k2"][k2]
    result = en.regimes(
        REFUGE, en.points(m=hopf["m"] + np.array([-1e-3, 1e-3]), k2=[float(k2)] * 2)
    )
    assert names(result) == ["cycle", "equilibrium"]
    # The period leaves its value at the Hopf point in proportion to the distance from it.
    assert float(result.period[0]) == pytest.approx(2 * np.pi / hopf["frequency"], rel=2e-3)


def test_the_map_of_refuge():
    m, k2 = np.linspace(0, 0.95, 64), np.linspace(8.5, 16, 24)
    result = en.regimes(REFUGE, en.grid(m=m, k2=k2))
    # (1 - m) k2 stays near 6.3 along the Hopf curve, and is 2 along the transcritical one.
    supply = (1 - result.m) * result.k2
    assert (result.regime.where(supply > 6.45, 1) == 1).all()
    assert (result.regime.where(supply < 6.15, 0) == 0).all()
    assert (result.p_survives == (supply > 2)).all()


def test_a_trough_beyond_floats_is_a_failure_and_no_survival():
    def rhs(t, u, p):
        eaten = u.x * u.y / (1 + u.x)
        return u.x * (1 - u.x / 300) - eaten, eaten - 0.3 * u.y

    with pytest.warns(en.EnsembleWarning):
        result = en.regimes(en.Model(rhs, {"x": 0.5, "y": 0.5}, {}))
    assert names(result) == ["undecided"] and result.status != 0
    assert not (result.x_survives or result.y_survives)


def test_lotka_volterra_means_are_its_equilibrium():
    result = en.regimes(en.load_model("lotka_volterra"), en.grid(prey_0=[2, 30]))
    assert names(result) == ["cycle"] * 2
    np.testing.assert_allclose(result.prey_mean, 0.8 / 0.024, rtol=1e-5)
    np.testing.assert_allclose(result.predator_mean, 0.55 / 0.028, rtol=1e-5)


def test_a_slowly_damped_spiral_is_never_a_cycle():
    model = en.Model(
        lambda t, u, p: (-p.mu * u.x - u.y, u.x - p.mu * u.y),
        {"x": 1, "y": 1},
        {"mu": 0},
        nonnegative=False,
    )
    result = en.regimes(model, en.grid(mu=[-0.1, 0, 1e-7, 1e-5, 1e-2]), max_steps=100_000)
    assert names(result) == ["unbounded", "cycle", "undecided", "undecided", "equilibrium"]
    assert float(result.period[1]) == pytest.approx(2 * np.pi) and (result.status == 0).all()


def test_a_stay_near_a_saddle_is_not_extinction():
    def rhs(t, u, p):
        eaten = u.x * u.y / (1 + u.x)
        return u.x * (1 - u.x / 40) - eaten, eaten / 2 - 0.2 * u.y

    case = REFERENCE["deep_trough"]
    result = en.regimes(
        en.Model(rhs, {"x": 1, "y": 1}), en.points(x_0=[1, 40, 1, 0], y_0=[1, 1e-200, 0, 1])
    )
    assert names(result) == ["cycle", "cycle", "equilibrium", "equilibrium"]
    np.testing.assert_allclose(result.period[:2], case["period"], rtol=1e-7)
    np.testing.assert_allclose(result.x_min[:2], case["lowest_x"], rtol=1e-4)
    assert result.y_survives.values.tolist() == [True, True, False, False]
    assert result.x_survives.values.tolist() == [True, True, True, False]


def test_the_ghost_of_a_fold_is_passed():
    model = en.Model(lambda t, u, p: -u.x * ((u.x - 1) ** 2 + 1e-11), {"x": 2.0})
    result = en.regimes(model)
    assert names(result) == ["equilibrium"] and not result.x_survives


def test_lorenz():
    def rhs(t, u, p):
        return 10 * (u.y - u.x), u.x * (p.rho - u.z) - u.y, u.x * u.y - 8 / 3 * u.z

    model = en.Model(rhs, {"x": 1, "y": 0, "z": 0}, {"rho": 28}, nonnegative=False)
    result = en.regimes(model, en.grid(rho=[0.5, 10, 28, 160]))
    assert names(result) == ["equilibrium", "equilibrium", "chaos", "cycle"]
    assert float(result.lyapunov[2]) == pytest.approx(0.9056, rel=0.03)


@pytest.mark.slow
def test_hastings_powell_doubles_its_period_into_chaos():
    result = en.regimes(en.load_model("hastings_powell"), en.grid(b1=[2, 2.2, 2.3, 3]))
    assert names(result) == ["equilibrium", "cycle", "cycle", "chaos"]
    assert 1.9 < result.period[2] / result.period[1] < 2.3
    # Two nearby orbits under fixed RK4 steps of 0.1, to t = 100,000, give 0.0068.
    assert float(result.lyapunov[3]) == pytest.approx(0.0068, rel=0.15)


def test_one_species_dies_out_while_the_others_cycle():
    model = en.load_model("hastings_powell").with_values(b1=3, d2=0.2, d1=0.1)
    result = en.regimes(model)
    assert names(result) == ["cycle"] and result.y_survives and not result.z_survives


def test_growth_without_bound_is_an_answer():
    result = en.regimes(en.load_model("cannibalism"), en.grid(xi=[0.8, 10]))
    assert names(result) == ["unbounded", "equilibrium"] and (result.status == 0).all()


def test_an_epidemic_ends_on_a_line_of_equilibria():
    model = en.Model(lambda t, u, p: (-2 * u.S * u.I, 2 * u.S * u.I - u.I), {"S": 0.99, "I": 0.01})
    left = float(en.regimes(model).S_mean)
    assert np.log(left / 0.99) == pytest.approx(
        2 * (left - 1), rel=1e-5
    )  # The final-size equation.


def test_basins_of_bistable_competition():
    model = en.load_model("competition").with_values(r1=1, r2=1, a11=1, a22=1, a12=2, a21=2)
    space = en.grid(n1_0=np.linspace(0.05, 1.95, 20), n2_0=np.linspace(0.1, 1, 10))
    found = en.basins(en.regimes(model, space))
    first_wins = found.n1_0 > found.n2_0
    assert (found.basin == 1 - first_wins).all()
    np.testing.assert_allclose(found.share, [first_wins.mean(), 1 - first_wins.mean()])
    np.testing.assert_allclose(found.n1_mean, [1, 0])
    with pytest.raises(en.InputError, match="parameter r1"):
        en.basins(en.regimes(model, en.grid(r1=[1, 2])))


def test_a_faint_spiral_under_implicit_steps_is_an_equilibrium():
    near_hopf = en.grid(m=np.linspace(0.569, 0.58, 45), k2=[14.75])
    result = en.regimes(en.load_model("refuge"), near_hopf)
    assert (result.regime == en.Regime.EQUILIBRIUM).all() and result.n_max.max() < 5
