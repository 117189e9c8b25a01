"""Formulas for models from outside the catalogue, against textbook results."""

import jax.numpy as jnp
import pytest
import sympy as sp

import ensemble as en


def model_of(rhs, states, nonnegative=True, **params):
    return en.Model(rhs, dict.fromkeys(states, 1.0), params, nonnegative)


def is_same(ours, theirs):
    """Whether two inequalities differ by a positive factor, for positive symbols."""
    ratio = sp.factor((ours.gts - ours.lts) / (theirs.gts - theirs.lts))
    return sp.posify(ratio)[0].is_positive


def logistic(u, p):
    return p.r * u.x * (1 - u.x / p.K)


@pytest.mark.slow
def test_seir_gives_the_basic_reproduction_number():
    def rhs(t, u, p):
        new = p.beta * u.S * u.I / sum(u)
        onset, recovery = p.sigma * u.E, p.gamma * u.I
        return jnp.array([p.B - new, new - onset, onset - recovery, recovery]) - p.mu * u

    found = en.formulas(model_of(rhs, "SEIR", B=0.1, beta=0.5, sigma=0.2, gamma=0.1, mu=0.02))
    beta, sigma, gamma, mu = sp.symbols("beta sigma gamma mu")
    r0 = beta * sigma / ((mu + sigma) * (mu + gamma))
    free, endemic = found.equilibria
    assert free.stable == (r0 < 1)
    assert is_same(endemic.exists, r0 > 1)
    assert endemic.stable == endemic.exists


def test_the_paradox_of_enrichment():
    found = en.formulas(en.load_model("rosenzweig_macarthur"))
    rest = {"r": sp.S.Half, "a": 5, "h": 3, "e": sp.S.Half, "m": sp.Rational(1, 20)}
    expected = sp.Interval.open(sp.Rational(1, 35), sp.Rational(13, 105))
    assert found.equilibria[-1].stable.subs(rest).as_set() == expected


def test_lorenz_has_signed_equilibria_and_a_hopf_point():
    def rhs(t, u, p):
        return p.s * (u.y - u.x), u.x * (p.r - u.z) - u.y, u.x * u.y - p.b * u.z

    origin, *pair = en.formulas(model_of(rhs, "xyz", False, s=10, r=28, b=8 / 3)).equilibria
    s, r, b = sp.symbols("s r b")
    assert origin.stable == (r < 1)
    assert pair[0].state["x"] == -pair[1].state["x"]
    assert pair[0].state["x"] ** 2 == b * (r - 1)
    stable = pair[0].stable.subs({s: 10, b: sp.Rational(8, 3)})
    assert stable.as_set() == sp.Interval.open(1, sp.Rational(470, 19))
    assert pair[0].stable.subs({s: 10, b: 1, r: 0.5}) is sp.false


def test_an_allee_threshold_and_the_capacity_exchange_roles():
    model = model_of(lambda t, u, p: logistic(u, p) * (u.x / p.A - 1), "x", r=1, K=3, A=1)
    capacity, threshold = sp.symbols("K A")
    assert {x.state["x"]: x.stable for x in en.formulas(model).equilibria} == {
        0: sp.true,
        capacity: capacity > threshold,
        threshold: threshold > capacity,
    }


def test_a_vector_model_keeps_the_numbers_that_were_meant():
    growth, matrix = jnp.array([1, 0.9]), jnp.array([[1, 0.3], [0.2, 1]])
    found = en.formulas(model_of(lambda t, u, p: u * (growth - matrix @ u), "xy"))
    x, y = sp.symbols("x y")
    assert found.jacobian[0, 1] == -3 * x / 10
    assert found.equilibria[-1].state == {"x": sp.Rational(73, 94), "y": sp.Rational(35, 47)}
    assert [x.stable for x in found.equilibria] == [False, False, False, True]


@pytest.mark.parametrize(
    "harvest",
    [lambda u, p: jnp.where(u.x > p.T, p.h * u.x, 0), lambda u, p: p.h * jnp.maximum(u.x - p.T, 0)],
)
@pytest.mark.filterwarnings("ignore:equilibria. The equations jump")
def test_each_side_of_a_switch_has_its_equilibrium(harvest):
    model = model_of(lambda t, u, p: logistic(u, p) - harvest(u, p), "x", r=1, K=3, h=0.2, T=2)
    found = en.formulas(model)
    for threshold in 1, 2.7, 4:
        other = model.with_values(T=threshold)
        present = [x for x in found.equilibria if x.exists.subs(other.params)]
        ours = sorted(float(x.state["x"].subs(other.params)) for x in present)
        assert ours == pytest.approx(en.equilibria(other).x.values)


def test_ivlev_gives_its_boundary_and_declines_the_interior():
    def rhs(t, u, p):
        eaten = u.y * (1 - jnp.exp(-p.b * u.x))
        return logistic(u, p) - eaten, p.e * eaten - p.m * u.y

    with pytest.warns(en.EnsembleWarning, match="no closed form"):
        found = en.formulas(model_of(rhs, "xy", r=1, K=3, b=1, e=0.5, m=0.2))
    capacity, b, e, m = sp.symbols("K b e m")
    assert [x.state for x in found.equilibria] == [{"x": 0, "y": 0}, {"x": capacity, "y": 0}]
    assert is_same(found.equilibria[1].stable, m > e * (1 - sp.exp(-b * capacity)))
    (face,) = found.unsolved
    assert (face.absent, face.equations) == ((), found.equations)
    assert "Not solved in the interior" in repr(found)


@pytest.mark.slow
def test_ratio_dependence_has_no_equilibrium_at_the_origin():
    def rhs(t, u, p):
        eaten = u.x * u.y / (u.x + u.y)
        return u.x * (1 - u.x) - p.a * eaten, p.b * eaten - p.d * u.y

    found = en.formulas(model_of(rhs, "xy", a=0.8, b=1, d=0.5))
    a, b, d = sp.symbols("a b d")
    prey, inner = found.equilibria
    assert prey.state == {"x": 1, "y": 0}
    assert sp.simplify(inner.state["x"] - (1 - a * (b - d) / b)) == 0
    assert "no value where x = y = 0" in " ".join(repr(found).split())


def test_a_line_of_equilibria_is_declined():
    model = model_of(lambda t, u, p: (-p.b * u.S * u.I, (p.b * u.S - p.g) * u.I), "SI", b=2, g=1)
    with pytest.warns(en.EnsembleWarning, match="line or surface"):
        assert [x.absent for x in en.formulas(model).unsolved] == [("I",)]


def test_a_default_of_zero_has_no_sign_and_is_a_special_case():
    model = model_of(lambda t, u, p: logistic(u, p) + p.i, "x", r=1, K=4, i=0)
    with pytest.warns(en.EnsembleWarning, match="special case"):
        found = en.formulas(model)
    for inflow, count in (1, 1), (-0.5, 2), (-2, 0):  # The two meet at i = -r K/4.
        values = model.params | {"i": inflow}
        assert sum(bool(x.exists.subs(values)) for x in found.equilibria) == count


def test_stability_is_unknown_where_there_is_no_slope():
    model = model_of(lambda t, u, p: -p.a * jnp.sqrt(u.x), "x", a=1)
    with pytest.warns(en.EnsembleWarning, match="Stability is not known"):
        (origin,) = en.formulas(model).equilibria
    assert origin.stable is None


def test_odd_names_are_printed_without_ambiguity():
    def rhs(t, u, p):
        return u["sea otter"] * (p["lambda"] - p["50%"] * u["sea otter"] / p["a-b"])

    found = en.formulas(model_of(rhs, ["sea otter"], **{"lambda": 1, "50%": 2, "a-b": 3}))
    stock = found.equilibria[1]
    assert stock.state["sea otter"].subs({"lambda": 1, "50%": 2, "a-b": 6}) == 3
    assert "[sea otter] = [a-b]*lambda/[50%]" in repr(stock)
    latex = r"[\text{sea otter}] = \frac{[\text{a-b}] \lambda}{[\text{50\%}]}"
    assert latex in found.latex() and latex in found._repr_markdown_()


@pytest.mark.parametrize(
    ("rhs", "states", "message"),
    [
        (lambda t, u, p: jnp.sin(t) - u.x, "x", "does not depend on t"),
        (lambda t, u, p: u.x % 2, "x", "cannot write this model in symbols"),
        (lambda t, u, p: -u, "abcdefghijk", "at most 10 states"),
    ],
)
def test_refusals(rhs, states, message):
    with pytest.raises(en.InputError, match=message):
        en.formulas(model_of(rhs, states))


@pytest.mark.slow
def test_ten_species_return_what_there_was_time_for():
    names = "abcdefghij"
    params = {x + y: 1.0 if x == y else 0.1 for x in names for y in names}

    def rhs(t, u, p):
        return u * (1 - jnp.array([[p[x + y] for y in names] for x in names]) @ u)

    with pytest.warns(en.EnsembleWarning, match="the time ran out"):
        found = en.formulas(model_of(rhs, names, **params), time_limit=10)
    assert found.jacobian.shape == (10, 10)
    assert found.unsolved[-1].absent == ()
