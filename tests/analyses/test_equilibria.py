"""Equilibria against reference values, exact algebra and closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import polynomial_oracle as oracle
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit
from support import REFERENCE, states_of

import ensemble as en
from ensemble import Status

pytestmark = pytest.mark.also_opencl


def kinds(found):
    return [found.kind.attrs["flag_meanings"].split()[code] for code in found.kind.values]


def assert_matches(found, expected):
    assert found["count"] == len(expected)
    np.testing.assert_allclose(states_of(found), [e["state"] for e in expected], rtol=1e-8)
    for name in "eigenvalue_real", "eigenvalue_imag", "characteristic":
        np.testing.assert_allclose(found[name], [e[name] for e in expected], rtol=1e-8, atol=1e-12)
    assert found.stable.values.tolist() == [e["eigenvalue_real"][0] < 0 for e in expected]


@pytest.mark.parametrize("case", REFERENCE["equilibria"], ids=lambda c: f"{c['model']}{c['set']}")
def test_reference_cases(case):
    model = en.load_model(case["model"]).with_values(case["set"])
    assert_matches(en.equilibria(model), case["equilibria"])


@pytest.mark.slow
def test_the_same_on_xla():
    case = REFERENCE["equilibria"][9]
    found = en.equilibria(en.load_model(case["model"]), backend="diffrax")
    assert found.attrs["backend"] == "diffrax"
    assert_matches(found, case["equilibria"])


def test_mangrove_tables_to_the_last_digit():
    """Agus (2024), Tables 1 and 2."""
    model = en.load_model("mangrove")
    first = en.interior_equilibrium(model, en.grid(sigma1=[0.18, 0.19, 0.20, 0.21, 0.22]))
    assert states_of(first).T.round(5).tolist() == [
        [2.23286, 2.20893, 2.18610, 2.16425, 2.14331],
        [7.44019, 7.46241, 7.48419, 7.50554, 7.52649],
        [1.22116, 1.21310, 1.20523, 1.19751, 1.18995],
    ]
    second = en.interior_equilibrium(model, en.grid(h=[0.01, 0.02, 0.03, 0.04, 0.05]))
    assert states_of(second).T.round(5).tolist() == [
        [2.16425, 2.14031, 2.11701, 2.09429, 2.07215],
        [7.50554, 7.40683, 7.30831, 7.20999, 7.11187],
        [1.19751, 1.18885, 1.18020, 1.17156, 1.16293],
    ]


@pytest.mark.parametrize("name", oracle.REDUCTIONS)
def test_no_root_is_false_or_missed(name):
    model = en.load_model(name)
    columns = oracle.draw(model, 80, seed=7)
    found = states_of(en.equilibria(model, en.points(columns)))
    for i, member in enumerate(found):
        expected = oracle.exact_equilibria(name, {k: v[i] for k, v in columns.items()})
        assert oracle.compare(member, expected) == (0, 0)


@pytest.mark.slow
def test_random_communities_against_linear_solves():
    columns = oracle.draw_communities(5, 200, seed=0)
    found = states_of(en.equilibria(oracle.community(5), en.points(columns)))
    for i, member in enumerate(found):
        expected = oracle.community_equilibria(5, {k: v[i] for k, v in columns.items()})
        assert oracle.compare(member, expected) == (0, 0)


@pytest.mark.parametrize("start_too", [True, False])
@pytest.mark.parametrize("units", [[1e6] * 4, [1e-6] * 4, [1e6, 1e6, 1e-6, 1e-6]])
def test_rescaled_states(units, start_too):
    model = en.load_model("cannibalism")
    scaled = oracle.rescaled(model, units, start_too)
    plain, found = en.equilibria(model), en.equilibria(scaled)
    np.testing.assert_allclose(states_of(found) / units, states_of(plain), rtol=1e-10)
    np.testing.assert_allclose(found.eigenvalue_real, plain.eigenvalue_real, rtol=1e-8)


@pytest.mark.parametrize("n", range(1, 7))
def test_routh_hurwitz_agrees_with_eigenvalues(n):
    names = [f"a{i}" for i in range(n * n)]
    model = en.Model(
        lambda t, u, p: jnp.asarray(p).reshape(n, n) @ (u - 1),
        {f"x{i}": 1.0 for i in range(n)},
        dict.fromkeys(names, 1.0),
    )
    matrices = np.random.default_rng(n).normal(size=(300, n, n)) - 0.6 * np.sqrt(n) * np.eye(n)
    space = en.points(dict(zip(names, matrices.reshape(300, -1).T)))
    expected = np.linalg.eigvals(matrices).real.max(axis=1) < 0
    with pytest.warns(en.EnsembleWarning, match=f"{(~expected).sum()} member.s. have no stable"):
        on_device = en.interior_equilibrium(model, space, eigenvalues=False)
    assert 30 < expected.sum() < 270 and "kind" not in on_device
    assert (on_device.stable == expected).all()
    assert ((on_device.hurwitz > 0).all("order") == expected).all()
    np.testing.assert_allclose(
        on_device.characteristic, [np.poly(m)[1:] for m in matrices], rtol=1e-8
    )


def test_kinds():
    assert kinds(en.equilibria(en.load_model("fishery"))) == ["node", "saddle", "focus", "saddle"]
    assert kinds(en.equilibria(en.load_model("refuge")))[2] == "saddle_focus"
    centre = en.equilibria(en.load_model("lotka_volterra"), en.sample({"alpha": (0.1, 9)}, n=64))
    assert set(kinds(centre.isel(equilibrium=1))) == {"non_hyperbolic"} and not centre.stable.any()


def test_at_a_transcritical_point_the_two_roots_are_one():
    found = en.equilibria(en.load_model("refuge").with_values(m=0.8))
    assert found["count"] == 4 and kinds(found)[-1] == "non_hyperbolic"
    model = en.Model(lambda t, u, p: u.x * (1 - u.x - p.h), {"x": 1.0}, {"h": 1.0})
    assert en.equilibria(model, en.grid(h=[1 - 1e-9, 1, 2]))["count"].values.tolist() == [2, 1, 1]


def test_roots_close_to_a_fold():
    model = en.Model(lambda t, u, p: u.x * (1 - u.x) - p.h, {"x": 3.0}, {"h": 0.25})
    found = en.equilibria(model, en.grid(h=[0.25 - 1e-10, 0.25, 0.25 + 1e-10]))
    assert found["count"].values.tolist() == [2, 1, 0] and (found.status == 0).all()
    np.testing.assert_allclose(found.x[0], [0.5 - 1e-5, 0.5 + 1e-5], rtol=1e-9)
    assert kinds(found.isel(h=1))[0] == "non_hyperbolic"


def test_fast_exchange_is_not_taken_for_degeneracy():
    model = en.Model(
        lambda t, u, p: (1e8 * (u.y - u.x) + u.x * (1 - u.x), 1e8 * (u.x - u.y)), {"x": 2, "y": 3}
    )
    found = en.equilibria(model)
    np.testing.assert_allclose(states_of(found), [[0, 0], [1, 1]], rtol=1e-7)
    assert found.stable.values.tolist() == [False, True]


def test_many_roots_are_all_kept():
    model = en.Model(lambda t, u, p: u * (u - 1) * (2 - u), {"x": 2.0, "y": 2.0, "z": 2.0})
    found = en.equilibria(model)
    np.testing.assert_allclose(states_of(found), list(itertools.product([0, 1, 2], repeat=3)))
    assert found.stable.sum() == 8


def test_signed_states():
    def lorenz(t, u, p):
        return 10 * (u.y - u.x), u.x * (p.rho - u.z) - u.y, u.x * u.y - 8 / 3 * u.z

    model = en.Model(lorenz, {"x": 1, "y": 0, "z": 0}, {"rho": 28}, nonnegative=False)
    found = en.equilibria(model, en.grid(rho=[0.5, 1, 28]))
    assert (
        found["count"].values.tolist() == [1, 1, 3]
        and kinds(found.sel(rho=1))[0] == "non_hyperbolic"
    )
    a = np.sqrt(72)
    np.testing.assert_allclose(states_of(found.sel(rho=28)), [[-a, -a, 27], [0, 0, 0], [a, a, 27]])


def test_endless_roots_are_flagged_and_bounds_select():
    model = en.Model(
        lambda t, u, p: (u.v, -jnp.sin(u.x) - u.v), {"x": 1, "v": 0}, nonnegative=False
    )
    with pytest.warns(en.EnsembleWarning, match="incomplete"):
        assert en.equilibria(model).incomplete
    found = en.equilibria(model, bounds={"x": (-7, 10)})
    np.testing.assert_allclose(states_of(found), [[k * np.pi, 0] for k in range(-2, 4)])
    assert kinds(found) == ["focus", "saddle"] * 3


def test_a_guess_finds_a_root_with_a_tiny_basin():
    model = en.Model(lambda t, u, p: 2 * jnp.exp(-1e8 * (u.x - 7) ** 2) - 1, {"x": 1.0})
    found = en.equilibria(model, guesses=[{"x": 7.0001}, [6.9999]])
    np.testing.assert_allclose(found.x, 7 + np.array([-1, 1]) * np.sqrt(np.log(2)) * 1e-4)


@pytest.mark.parametrize(
    "rhs",
    [
        lambda t, u, p: (u.x * (1 - u.x - u.y), 2 * u.y * (1 - u.x - u.y)),
        lambda t, u, p: (2 * u.y - u.x, u.x - 2 * u.y),
        lambda t, u, p: (-2 * u.x * u.y, 2 * u.x * u.y - u.y),
    ],
    ids=["neutral competition", "exchange", "epidemic"],
)
def test_a_line_of_equilibria_is_flagged(rhs):
    with pytest.warns(en.EnsembleWarning, match="line or surface"):
        found = en.equilibria(en.Model(rhs, {"x": 0.3, "y": 0.2}))
    assert found.continuum.sum() == 1 and not found.stable[found.continuum].any()


def test_a_jacobian_that_is_not_finite_fails_only_its_member():
    model = en.Model(lambda t, u, p: u.x**p.n - 2 * u.x, {"x": 1.0}, {"n": 2.0})
    with pytest.warns(en.EnsembleWarning, match="1 of 2.*jacobian_not_finite"):
        found = en.equilibria(model, en.grid(n=[0.5, 2]))
    assert found.status.values.tolist() == [Status.JACOBIAN_NOT_FINITE, 0]
    np.testing.assert_allclose(found.x, [[0, 0.25], [0, 2]])


def test_a_model_that_depends_on_time_is_refused():
    model = en.Model(lambda t, u, p: jnp.sin(t) - u.x, {"x": 1.0})
    for analysis in en.equilibria, en.interior_equilibrium, en.solve_equilibrium, en.regimes:
        with pytest.raises(en.InputError, match="depend on t"):
            analysis(model)


def test_a_minimum_that_is_no_root_is_none_found():
    model = en.Model(lambda t, u, p: u.x * ((u.x - 2) ** 2 + p.gap), {"x": 1.0}, {"gap": 0.0})
    with pytest.warns(en.EnsembleWarning, match="none_found"):
        found = en.interior_equilibrium(model, en.grid(gap=[-0.25, 1e-9, 1]))
    np.testing.assert_allclose(found.x, [1.5, np.nan, np.nan])
    assert found.status.values.tolist() == [0, Status.NONE_FOUND, Status.NONE_FOUND]


@pytest.mark.slow
def test_solve_equilibrium_is_differentiable_under_jit_and_vmap():
    model = en.load_model("rosenzweig_macarthur")  # R = m / (a (e - m h))
    resource = jax.jit(
        jax.vmap(jax.value_and_grad(lambda m: en.solve_equilibrium(model, {"m": m})[0]))
    )
    m = np.array([0.03125, 0.0625])
    value, slope = resource(m)
    np.testing.assert_allclose(value, m / (5 * (0.5 - 3 * m)), rtol=1e-12)
    np.testing.assert_allclose(slope, 0.5 / (5 * (0.5 - 3 * m) ** 2), rtol=1e-6)
    assert np.isnan(resource(np.array([0.2, 0.3]))[0]).all()


def test_table():
    table = en.equilibrium_table(en.load_model("fishery"))
    assert table["type"].tolist() == ["unstable node", "saddle", "stable focus", "saddle"]
    assert table.loc["E2", "eigenvalues"] == "-0.643788 ± 0.092228i"
    with pytest.raises(en.InputError, match="isel"):
        en.equilibrium_table(en.equilibria(en.load_model("fishery"), en.grid(beta=[1, 2])))


@pytest.mark.parametrize("size", [1e4, 1e9])
def test_an_endemic_equilibrium_is_found_from_one_infective(size):
    def rhs(t, u, p):
        new = p.beta * u.S * u.I / p.N
        return (
            0.02 * (p.N - u.S) - new,
            new - 45.02 * u.E,
            45 * u.E - 73.02 * u.I,
            73 * u.I - 0.02 * u.R,
        )

    model = en.Model(rhs, {"S": size, "E": 0, "I": 1, "R": 0}, {"beta": 1, "N": size})
    beta = np.linspace(80, 1500, 100)
    found, interior = (
        f(model, en.grid(beta=beta)) for f in (en.equilibria, en.interior_equilibrium)
    )
    assert (found["count"] == 2).all()
    np.testing.assert_allclose(interior.S, size * 45.02 * 73.02 / (45 * beta))


def test_a_state_that_no_equation_notices_is_a_line_of_equilibria():
    model = en.Model(
        lambda t, u, p: (u.I - u.S * u.I / 500, u.S * u.I / 500 - u.I), {"S": 999, "I": 1}
    )
    with pytest.warns(en.EnsembleWarning, match="line or surface"):
        found = en.equilibria(model)
    assert found["count"] == 3 and found.continuum[found.interior].all()


def test_a_guard_against_negative_values_does_not_change_stability():
    def rhs(t, u, p):
        x, y = jnp.maximum(u.x, 0), jnp.where(u.y > 0, u.y, 0)
        return x * (1 - x - y), x * y - 0.6 * u.y

    found = en.equilibria(en.Model(rhs, {"x": 0.5, "y": 0.5}))
    np.testing.assert_allclose(found.eigenvalue_real[[0, 2]], [[1, -0.6], [0.4, -1]])
    assert found.jacobian[2, 1, 0] == 0


@pytest.mark.parametrize("b", [0.2, 0.12])
def test_all_roots_of_thomas(b):
    model = en.Model(
        lambda t, u, p: jnp.sin(jnp.roll(jnp.asarray(u), -1)) - p.b * u,
        {"x": 1.0, "y": 0.0, "z": 0.0},
        {"b": b},
        nonnegative=False,
    )
    x = np.linspace(-1 / b - 0.01, 1 / b + 0.01, 400_000)
    gap = np.sin(np.sin(np.sin(x) / b) / b) / b - x
    assert en.equilibria(model)["count"] == (gap[1:] * gap[:-1] < 0).sum()


def test_many_roots_in_a_row():
    model = en.Model(lambda t, u, p: jnp.prod(p.a * np.arange(1, 8) - u.x), {"x": 1.0}, {"a": 1})
    a = np.geomspace(0.05, 20, 200)
    found = en.equilibria(model, en.grid(a=a))
    np.testing.assert_allclose(found.x, np.outer(a, np.arange(1, 8)), rtol=1e-9)


def test_a_huge_slope_makes_no_false_root():
    def rhs(t, u, p):
        burn = p.D * (1 - u.x) * jnp.exp(u.y)
        return burn - u.x, 17 * burn - 4 * u.y

    model = en.Model(rhs, {"x": 0.1, "y": 0.1}, {"D": 0.1})
    found = en.equilibria(model, en.grid(D=np.linspace(0.2, 1, 81)))
    assert (found["count"] == 1).all()
    np.testing.assert_allclose(found.y, 4.25 * found.x, rtol=1e-12)


def test_a_far_root_of_an_unbounded_model_whose_other_indices_add_up():
    model = en.load_model("cannibalism")
    values = {name: float(x[7494]) for name, x in oracle.draw(model, 10_000, 2).items()}
    exact = oracle.exact_equilibria("cannibalism", values)
    np.testing.assert_allclose(
        states_of(en.equilibria(model.with_values(values))), exact, rtol=1e-8
    )


def test_a_capacity_far_above_an_allee_threshold():
    model = en.Model(lambda t, u, p: u.x * (u.x / 10 - 1) * (1 - u.x / p.K), {"x": 1}, {"K": 1})
    K = np.geomspace(1e2, 1e11, 19)
    np.testing.assert_allclose(en.equilibria(model, en.grid(K=K)).x[:, 2], K)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [1e-3, 20.0, 3e5])
def test_a_jump_at_a_threshold_may_hide_an_equilibrium(limit):
    model = en.Model(
        lambda t, u, p: u.x * (1 - u.x / (5 * limit)) - jnp.where(u.x > limit, p.h * limit, 0.0),
        {"x": 50.0},
        {"h": 2.0},
    )
    with pytest.warns(en.EnsembleWarning, match="lies on it is not found"):
        en.equilibria(model)
    en.equilibria(model.with_values(h=0))  # There is then no jump.
    with pytest.warns(en.EnsembleWarning, match="lies on it is not found"):
        assert en.bifurcations(model, "h", (0.1, 2), cycles=False).problems


@pytest.mark.slow
def test_a_corner_can_make_a_jump():
    with pytest.warns(en.EnsembleWarning, match="lies on it is not found"):
        en.equilibria(en.Model(lambda t, u, p: 0.5 - (u.x - 0.3) / abs(u.x - 0.3), {"x": 1.0}))


@pytest.mark.slow
def test_pieces_that_meet_are_no_jump():
    def rhs(t, u, p):
        return (
            1
            - jnp.where(u.x > 2, 2 * u.x - 2, u.x)
            - jnp.where(u.x > 3, jnp.abs(u.x - 3) ** 0.5, 0)
        )

    assert_allclose(en.equilibria(en.Model(rhs, {"x": 2.5})).x, [1])


@pytest.mark.slow
@pytest.mark.parametrize("step", [lambda e: 1 / (1 + e), lambda e: (1 + e) ** -1], ids=["/", "**"])
def test_a_sigmoid_whose_exp_overflows_has_a_slope(step):
    model = en.Model(
        lambda t, u, p: p.a - u.x - step(jnp.exp(100 * (20 - u.x))), {"x": 1.0}, {"a": 2.0}
    )
    found = en.equilibria(model)
    assert_allclose([found.x, found.eigenvalue_real[:, 0]], [[2], [-1]])
    slopes = en.elasticities(model, t=1.0).derivative
    assert_allclose(slopes, [[1 - np.exp(-1)]], rtol=1e-5)
    stiff = en.simulate(model, t=1.0, solver="rodas5p")
    assert_allclose(stiff.x, 2 - np.exp(-1), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "step",
    [
        lambda z: (1 + jnp.tanh(z / 2)) / 2,
        lambda z: (1 + jnp.exp(-z)) ** -1.0,
        lambda z: 1 / (1 + jnp.e**-z),
    ],
)
def test_a_root_on_a_steep_slope(step):
    model = en.Model(lambda t, u, p: 1 + 9 * step(p.k * (u.x - 5)) - u.x, {"x": 1.0}, {"k": 1.0})
    steepness = [20, 200, 5000]
    middle = [brentq(lambda x, k=k: 1 + 9 * expit(k * (x - 5)) - x, 3, 7) for k in steepness]
    assert_allclose(en.equilibria(model, en.grid(k=steepness)).x, [[1, x, 10] for x in middle])


@pytest.mark.slow
def test_roots_of_a_predator_that_is_culled_above_a_smooth_threshold():
    def rhs(t, u, p):
        eaten, culled = u.x * u.y / (1 + u.x), p.h * u.y / (1 + jnp.exp(p.k * (p.T - u.y)))
        return u.x * (1 - u.x / p.K) - eaten, 0.8 * eaten - 0.2 * u.y - culled

    model = en.Model(rhs, {"x": 1.0, "y": 1.0}, {"K": 3.0, "h": 0.5, "k": 100.0, "T": 0.5})
    space = en.sample({"K": (1, 8), "h": (0.1, 1), "k": (10, 1000, "log"), "T": (0.2, 2)}, 128)
    found = en.equilibria(model, space)
    x = np.linspace(1e-6, 1, 50_001)[:, None] * found.K.values
    y = (1 - x / found.K.values) * (1 + x)  # Where the prey are at rest.
    rate = (
        0.8 * x / (1 + x) - 0.2 - found.h.values * expit(found.k.values * (y - found["T"].values))
    )
    assert_allclose(found.interior.sum("equilibrium"), np.diff(rate > 0, axis=0).sum(axis=0))
    with pytest.warns(en.EnsembleWarning, match="no stable interior"):
        chosen = en.interior_equilibrium(model, space)
    assert (chosen.status == 0).all()
    assert (chosen.stable == (found.interior & found.stable).any("equilibrium")).all()


@pytest.mark.slow
def test_a_guarded_ratio_has_no_jacobian_at_the_origin():
    def rhs(t, u, p):
        infected = jnp.where(u.S + u.I > 0, p.b * u.S * u.I / (u.S + u.I), 0.0)
        return 0.5 * u.S * (1 - u.S - u.I) - infected, infected - 2 * u.I

    model = en.Model(rhs, {"S": 0.5, "I": 0.1}, {"b": 3.0})
    with pytest.warns(en.EnsembleWarning, match="no derivative"):
        found = en.equilibria(model)
    assert_allclose(found.eigenvalue_real, [[np.nan, np.nan], [1, -0.5]])
    with pytest.warns(en.EnsembleWarning, match="no derivative"):
        en.bifurcations(model, "b", (1, 3), cycles=False)
