"""Seeded random models of the kinds in which the engine has to choose, against SciPy."""

import warnings
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import states_of

import ensemble as en

pytestmark = pytest.mark.slow


def budworm(t, u, p, xp):
    eaten = u.x**2 / (1 + u.x**2) * u.y
    return p.r * u.x * (1 - u.x / p.K) - eaten, p.s * (1 + 0.01 * u.x - u.y)


def toggle(t, u, p, xp):
    return p.a / (1 + u.y**3) - u.x, p.s * (p.b / (1 + u.x**3) - u.y)


def lake(t, u, p, xp):
    return p.load - u.x + p.r / (1 + xp.exp(-p.k * (u.y - 1))), 0.5 * (u.x - u.y)


def allee(t, u, p, xp):
    return u.x * (1 - u.x) * (u.x - p.m) - p.a * u.x * u.y, p.s * u.y * (1 - u.y / (u.x + 0.1))


def enriched(t, u, p, xp):
    eaten = u.x * u.y / (1 + u.x)
    return u.x * (1 - u.x / (1.2 + p.drift * t)) - eaten, p.e * eaten - 0.2 * u.y


def warmed(t, u, p, xp):
    """The Brusselator, whose Hopf point is at b = 1 + a^2."""
    b = 1 + p.a**2 * (0.7 + p.drift * t)
    return p.a - (b + 1) * u.x + u.x**2 * u.y, b * u.x - u.x**2 * u.y


def spawning(t, u, p, xp):
    pulse = xp.sqrt(p.sharp) * xp.exp(-p.sharp * xp.cos(np.pi * t / p.year) ** 2)
    return p.b * pulse * u.y / (1 + u.y) - u.x, 0.8 * u.x - 0.3 * u.y


def sprayed(t, u, p, xp):
    pulse = xp.sqrt(p.sharp) * ((1 + xp.sin(2 * np.pi * t / p.year)) / 2) ** p.sharp
    return u.x * (1 - u.x - p.b / 4 * pulse - 0.3 * u.y), 0.2 * (u.x - u.y)


BISTABLE = {
    budworm: {"r": (0.42, 0.55), "K": (9, 14), "s": (0.3, 3), "x_0": (0.3, 8), "y_0": (0.7, 1.3)},
    toggle: {"a": (2, 5), "b": (2, 5), "s": (0.2, 5), "x_0": (0.2, 4), "y_0": (0.2, 4)},
    lake: {"load": (0.1, 0.6), "r": (1, 2), "k": (8, 60), "x_0": (0.1, 2), "y_0": (0.1, 2)},
    allee: {"m": (0.05, 0.2), "a": (0.05, 0.15), "s": (0.3, 1), "x_0": (0.5, 1), "y_0": (0.1, 0.5)},
}
DRIFTING = {
    enriched: {"drift": (2e-4, 1e-3), "e": (0.45, 0.6)},
    warmed: {"drift": (2e-4, 1e-3), "a": (0.7, 1.2)},
}
PULSED = {"sharp": (30, 600), "year": (0.7, 2), "b": (0.8, 1.5)}


def drawn(rhs, ranges, count):
    """The model, a space of its members, and each of those as a dict."""
    random = np.random.default_rng(len(rhs.__name__))
    columns = {name: random.uniform(*bounds, count) for name, bounds in ranges.items()}
    params = {name: 1.0 for name in ranges if not name.endswith("_0")}
    model = en.Model(lambda t, u, p: rhs(t, u, p, jnp), {"x": 1.0, "y": 1.0}, params)
    return model, en.points(columns), [dict(zip(columns, x)) for x in zip(*columns.values())]


def by_scipy(rhs, values, t, **options):
    def field(t, u):
        return rhs(t, SimpleNamespace(x=u[0], y=u[1]), SimpleNamespace(**values), np)

    start = values.get("x_0", 1.0), values.get("y_0", 1.0)
    options = {"method": "DOP853", "rtol": 1e-9, "atol": 1e-14, **options}
    return solve_ivp(field, (0, t[-1]), start, t_eval=t, **options).y.T


@pytest.mark.parametrize("rhs", BISTABLE)
def test_sensitivities_of_bistable_models_are_those_of_long_runs(rhs):
    model, space, members = drawn(rhs, BISTABLE[rhs], 12)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*several stable interior equilibria")
        found = en.elasticities(model, space)
    assert found.stable.all() and (found.multistable.any() or rhs is allee)

    def settled(values):
        return by_scipy(rhs, values, [1e4], method="LSODA", rtol=1e-11)[0]

    for i, values in enumerate(members):
        np.testing.assert_allclose(found.value[i], settled(values), rtol=1e-7)
        for name in model.params:
            up, down = (settled(values | {name: values[name] * np.exp(x)}) for x in (1e-4, -1e-4))
            ours = found.elasticity[i].sel(parameter=name)
            np.testing.assert_allclose(ours, np.log(up / down) / 2e-4, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("rhs", DRIFTING)
def test_slowly_drifting_models_end_on_their_cycles(rhs):
    """When the oscillation sets in depends on rounding, so its phase cannot be compared."""
    model, space, members = drawn(rhs, DRIFTING[rhs], 2)
    for values in members:
        end = (3.0 if rhs is enriched else 0.9) / values["drift"]
        t = np.linspace(end - 60, end, 6000)
        right = by_scipy(rhs, values, t, max_step=1.0)[:, 0]
        for solver in "auto", "rodas5p":
            ours = en.simulate(model.with_values(values), t=t, solver=solver).x.values
            np.testing.assert_allclose(np.ptp(ours), np.ptp(right), rtol=0.02)
        assert np.ptp(right) > 0.5


@pytest.mark.parametrize("rhs", [spawning, sprayed])
def test_periodically_pulsed_models_over_many_years(rhs):
    (model, space, members), t = drawn(rhs, PULSED, 3), np.array([3.0, 40.0, 250.0])
    ours = states_of(en.simulate(model, space, t=t))
    for found, values in zip(ours, members):
        step = 0.7 * values["year"] / np.sqrt(values["sharp"])
        np.testing.assert_allclose(
            found, by_scipy(rhs, values, t, rtol=1e-8, max_step=step), rtol=2e-4
        )
