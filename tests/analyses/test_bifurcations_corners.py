"""Cycles that cross a corner or a jump of the equations."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import ensemble as en

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:The equations jump at a threshold"),
]


def _across_a_plane(field, level, start, period):
    """SciPy's flow for `field(u, side)`, which starts again wherever `level(u)` changes sign."""
    u, t, side = start, 0.0, np.sign(level(start))

    def crossing(t, u):
        return level(u)

    while True:
        crossing.terminal, crossing.direction = True, -side
        settings = {"rtol": 1e-13, "atol": 1e-13, "events": crossing}
        run = solve_ivp(lambda t, u, s=side: field(u, s), (t, period), u, "DOP853", **settings)
        u, t, side = run.y[:, -1], run.t[-1], -side
        if run.status == 0:
            return u


def _multipliers(field, level, diagram, cycle, point):
    """By central differences of that flow, from the point of the orbit furthest from the plane."""
    orbit = diagram.orbit(cycle, point)
    states = orbit.to_dataarray().values
    start = states[:, np.abs(level(states)).argmax()]

    def flow(u):
        return _across_a_plane(field, level, u, orbit.attrs["period"])

    assert_allclose(flow(start), start, atol=1e-6)
    columns = [flow(start + step) - flow(start - step) for step in 1e-5 * np.eye(len(start))]
    return np.sort_complex(np.linalg.eigvals(np.array(columns) / 2e-5))


def test_a_corner_invents_no_bifurcation():
    def rhs(t, u, p):
        return u.y - u.x, 0.1 * jnp.abs(u.z) - u.x * u.z, u.x * u.y - p.a

    model = en.Model(rhs, {"x": -4.0, "y": 5.0, "z": 0.0}, {"a": 6.0}, nonnegative=False)
    diagram = en.bifurcations(model, "a", (5.8, 6), depth=1, slices=2)
    (point,) = diagram.cycle_points.itertuples()
    assert point.kind == "period_doubling" and diagram.gaps.empty

    def field(u, side):
        return u[1] - u[0], (0.1 * side - u[0]) * u[2], u[0] * u[1] - point.a

    at = int(np.abs(diagram.cycles[0]["a"].values - point.a).argmin())
    assert _multipliers(field, lambda u: u[2], diagram, 0, at)[0] == pytest.approx(-1, abs=1e-6)


def test_a_jump_enters_the_multipliers_of_a_doubled_cycle():
    def field(u, side, c=3.5):
        return -u[1] - u[2], u[0] + 0.2 * u[1] + 0.05 * (1 + side), 0.2 + u[2] * (u[0] - c)

    def rhs(t, u, p):
        return field(u, jnp.where(u.x > 1, 1.0, -1.0), p.c)

    model = en.Model(rhs, dict.fromkeys("xyz", 1.0), {"c": 2.0}, nonnegative=False)
    diagram = en.bifurcations(model, "c", (2, 3.5), depth=1, slices=2)
    assert list(diagram.cycle_points["kind"]) == ["period_doubling"] and len(diagram.cycles) == 2
    for cycle, branch in enumerate(diagram.cycles):
        found = np.sort(branch["multiplier_real"].values[-1])
        assert_allclose(
            found, _multipliers(field, lambda u: u[0] - 1, diagram, cycle, -1), atol=1e-6
        )


@pytest.mark.parametrize("clocks", [1, 2])
def test_clocks_with_a_relay_match_their_closed_form(clocks):
    def rhs(t, u, p):  # Each half swing shrinks by q = exp(-pi z / w), about the point +1 or -1.
        x, y = jnp.asarray(u).reshape(2, clocks)
        return jnp.append(y, -x - 2 * p.z * y + jnp.sign(y) + 0.2 * (y.mean() - y))

    start = {f"{name}{i}": x for name, x in (("x", 3.0), ("y", 0.0)) for i in range(clocks)}
    model = en.Model(rhs, start, {"z": 0.2}, nonnegative=False)
    (branch,) = en.bifurcations(model, "z", (0.1, 0.5), slices=2).cycles
    z = branch["z"].values
    q = np.exp(-np.pi * z / np.sqrt(1 - z**2))
    assert branch.sizes["point"] < 60 and branch["stable"].all()
    assert_allclose(branch["x0_max"], (1 + q) / (1 - q), rtol=1e-7)
    multipliers = branch["multiplier_real"].values + 1j * branch["multiplier_imag"].values
    errors = np.abs(multipliers / q[:, None] ** 2 - 1).min(axis=1)
    assert (errors <= branch["multiplier_error"]).all() and branch["multiplier_error"].max() < 1e-5


def test_a_closed_season_whose_length_is_the_parameter():
    def rhs(t, u, p):  # The mean rate of growth is r = 1 - 2 s, and the multiplier is exp(-r).
        return u.x * (1 - u.x) - jnp.where(t % 1 < p.s, 2 * u.x, 0.0)

    model = en.Model(rhs, {"x": 0.5}, {"s": 0.3})
    diagram = en.bifurcations(model, "s", (0, 0.8), forcing_period=1, slices=3)
    assert list(diagram.cycle_points["kind"]) == ["branch"] and len(diagram.cycles) == 2
    assert_allclose(diagram.cycle_points["s"], 0.5, atol=1e-7)
    for branch in diagram.cycles:
        sign = -1 if branch["x_max"].max() > 0 else 1
        expected = np.exp(sign * (1 - 2 * branch["s"]))
        assert_allclose(branch["multiplier_real"][:, 0], expected, rtol=1e-7)


def _harvested(harvest):
    def field(u, side, capacity=4.0):
        eaten = u[0] * u[1] / (1 + u[0])
        return u[0] * (1 - u[0] / capacity) - eaten, 0.5 * eaten - 0.2 * u[1] - harvest(u, side)

    def rhs(t, u, p):
        return field(u, jnp.where(u.y > 1.6, 1.0, -1.0), p.K)

    return field, en.Model(rhs, {"x": 1.0, "y": 1.0}, {"K": 3.0})


def test_a_cycle_grows_through_a_corner():
    field, model = _harvested(lambda u, side: 0.1 * (1 + side) * (u[1] - 1.6))
    diagram = en.bifurcations(model, "K", (2, 4), slices=2)
    (branch,) = diagram.cycles
    assert branch.attrs["end"] == "range" and diagram.cycle_points.empty
    expected = _multipliers(field, lambda u: u[1] - 1.6, diagram, 0, -1)
    assert_allclose(np.sort(branch["multiplier_real"][-1]), expected, atol=1e-6)


def test_a_cycle_that_begins_to_slide_ends_with_its_reason():
    diagram = en.bifurcations(
        _harvested(lambda u, side: 0.04 * (1 + side))[1], "K", (2, 3), slices=1
    )
    with pytest.warns(en.EnsembleWarning, match="to slide along"):
        (branch,) = diagram.cycles
    assert branch.attrs["end"] == "grazing" and diagram.cycle_points.empty
    assert float(branch["y_max"][-1]) == pytest.approx(1.6, abs=1e-5)
