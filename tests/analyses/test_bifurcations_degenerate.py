"""Points that have no simple normal form, and branches that are left out."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ensemble as en
from ensemble._report import branch_tables
from ensemble.plot._bifurcation import diagram_marks

pytestmark = pytest.mark.slow


def _ring(local, patches, start, params):
    """Like patches, each of which gives `local(own, inflow, p)` for its two states."""

    def rhs(t, u, p):
        own = jnp.asarray(u).reshape(2, patches)
        inflow = jnp.roll(own, 1, axis=1) + jnp.roll(own, -1, axis=1) - 2 * own
        return jnp.concatenate(local(own, inflow, p))

    states = {f"{name}{i}": start for name in "xy" for i in range(patches)}
    return en.Model(rhs, states, params, nonnegative=False)


def _labels(diagram):
    return [mark.kind.label for mark in diagram_marks(diagram, next(iter(diagram.model.states)))]


def test_two_pairs_that_cross_at_once_are_marked_everywhere():
    def local(own, inflow, p):  # The waves on four patches grow at a, a - 0.2 (twice) and a - 0.4.
        (x, y), growth = own, p.a - (own**2).sum(axis=0)
        return growth * x - y + 0.1 * inflow[0], growth * y + x + 0.1 * inflow[1]

    diagram = en.bifurcations(_ring(local, 4, 0.1, {"a": 0}), "a", (-0.1, 0.5), cycles=False)
    points = diagram.points
    assert_allclose(points["a"], [0, 0.2, 0.4], atol=1e-9)
    assert list(points["multiplicity"]) == [1, 2, 1]
    assert_allclose(points["l1"], [-0.5, np.nan, -0.5])
    assert "multiple hopf at a = 0.2" in repr(diagram) and _labels(diagram) == ["H", "H ×2", "H"]
    assert list(branch_tables.point_summary(diagram)["kind"]) == ["hopf", "multiple hopf", "hopf"]


def test_two_invaders_at_once_have_no_normal_form():
    def rhs(t, u, p):  # A state may have the new column's name.
        return u.x * (p.a - 1 - u.x), u.multiplicity * (2 * p.a - 2 - u.multiplicity)

    model = en.Model(rhs, {"x": 1, "multiplicity": 1}, {"a": 0})
    points = en.bifurcations(model, "a", (0, 2), cycles=False).points
    assert list(points["multiplicity_"]) == [2] and points["sotomayor_3"].isna().all()


def test_two_multipliers_that_cross_at_once():
    def local(own, inflow, p):  # The cycle in step is the unit circle.
        (x, y), size = own, (own**2).sum(axis=0)
        turn, (dx, dy) = 1 + 2 * size, 0.1 * inflow
        return (1 - size) * x - turn * y + dx - p.c * dy, (1 - size) * y + turn * x + dy + p.c * dx

    diagram = en.bifurcations(_ring(local, 3, 0.7, {"c": 0}), "c", (0.5, 0.7), depth=0, slices=1)
    with pytest.warns(en.EnsembleWarning, match="multiple crossing"):
        (point,) = diagram.cycle_points.itertuples()
    # Amplitude and phase of a wave obey [[-2.3, 0.3 c], [4 - 0.3 c, -0.3]], which is singular here.
    assert point.c == pytest.approx(np.roots([0.09, -1.2, 0.69]).min(), abs=1e-6)
    assert (point.kind, point.multiplicity) == ("branch", 2)
    assert "multiple branch of cycle 0" in repr(diagram) and _labels(diagram) == ["BPC ×2"]


def _bautin(t, u, p):
    size = u.x**2 + u.y**2
    growth = (p.a - 0.3) * (1 + size) - size**2
    return growth * u.x - u.y, growth * u.y + u.x


def _centre(t, u, p):
    return u.x * (1 - u.y + (p.a - 0.3) * (u.x - 1)), u.y * (u.x - 1)


@pytest.mark.parametrize("rhs", [_bautin, _centre])
def test_a_degenerate_hopf_point_is_not_supercritical(rhs):
    model = en.Model(rhs, {"x": 0.5, "y": 0.5}, {"a": 0}, nonnegative=rhs is _centre)
    diagram = en.bifurcations(model, "a", (0, 0.7), cycles=False)
    assert list(diagram.points["l1"]) == [0]
    assert "degenerate hopf" in repr(diagram) and _labels(diagram) == ["H deg"]


def test_a_curve_of_centres_is_not_drawn_as_supercritical():
    def rhs(t, u, p):
        return u.x * (1 - u.y + p.a * (u.x - p.b)), u.y * (u.x - p.b)

    model = en.Model(rhs, {"x": 1, "y": 1}, {"a": 0, "b": 1})
    curves = en.bifurcation_curves(model, {"a": (-0.3, 0.4), "b": (1, 2)}, slices=1)
    legend = en.plot.bifurcation_curves(curves).get_legend()
    assert [x.get_text() for x in legend.get_texts()] == ["Hopf, neither super- nor subcritical"]
    assert curves.points.empty
    plt.close()


@pytest.mark.parametrize(
    "rhs, kind",
    [
        (lambda t, u, p: (p.a * u.x - u.y - u.x * jnp.abs(u.x) + 0.1 * u.x**3, u.x), "hopf"),
        (lambda t, u, p: (p.a - jnp.where(u.x > 1, 1, 3) * (u.x - 1) ** 2, -u.y), "fold"),
    ],
)
def test_a_point_on_a_corner_has_no_normal_form(rhs, kind):
    model = en.Model(rhs, {"x": 0.1, "y": 0.1}, {"a": 0}, nonnegative=False)
    with pytest.warns(en.EnsembleWarning, match="lies on a corner"):
        diagram = en.bifurcations(model, "a", (-0.5, 0.4), cycles=False)
    assert diagram.points[["l1", "sotomayor_3"]].isna().all(axis=None)
    assert f"degenerate {kind}" in repr(diagram)


def test_a_change_of_stability_at_a_corner_is_announced():
    model = en.Model(lambda t, u, p: p.a - 0.25 - jnp.abs(u.x - 1), {"x": 1.0}, {"a": 0})
    with pytest.warns(en.EnsembleWarning, match=r"Stability changes .* a = 0\.(25|24999)"):
        assert en.bifurcations(model, "a", (0, 1), cycles=False).points.empty


def test_a_double_zero_where_a_predator_invades_a_fold():
    def rhs(t, u, p):  # The prey alone folds at h = 1/4, x = 1/2, and is invaded at x = m.
        return u.x * (1 - u.x - u.y) - p.h, u.y * (u.x - p.m - u.y)

    model = en.Model(rhs, {"x": 0.5, "y": 0.1}, {"h": 0.1, "m": 0.3})
    curves = en.bifurcation_curves(model, {"h": (0.2, 0.3), "m": (0.4, 0.62)}, slices=1)
    found = curves.points.query("kind == 'bogdanov_takens'")
    assert_allclose(found[["h", "m"]], [[0.25, 0.5]], atol=1e-6)


def test_a_canard_with_a_very_deep_trough_is_no_connection():
    def rhs(t, u, p):  # This model has just one cycle, for all a below its Hopf point.
        eaten = u.x * u.y / (1 + p.a * u.x)
        return u.x * (1 - u.x / 300) - eaten, eaten - u.y

    model = en.Model(rhs, {"x": 2, "y": 1}, {"a": 0.3})
    (branch,) = en.bifurcations(model, "a", (0.99, 0.995), slices=1).cycles
    assert branch.attrs["end"] == "range" and branch["x_min"].min() < 1e-12


def test_branches_beyond_the_limit_are_announced(monkeypatch):
    def rhs(t, u, p):  # The species z invades the unit circle at a = 0.
        growth = 1 - u.x**2 - u.y**2
        return growth * u.x - u.y, growth * u.y + u.x, u.z * (p.a - growth - u.z**2)

    monkeypatch.setattr("ensemble._analyses.continuation.cycles.tree._SWITCHES", 0)
    model = en.Model(rhs, {"x": 1, "y": 0, "z": 0}, {"a": 0}, nonnegative=False)
    diagram = en.bifurcations(model, "a", (-0.5, 1e-4), slices=1)
    with pytest.warns(en.EnsembleWarning, match="too many branches"):
        assert len(diagram.cycles) == 1


@pytest.mark.slow
def test_a_curve_of_multiple_points_is_warned_of():
    def local(own, inflow, p):
        (x, y), growth = own, p.a - (own**2).sum(axis=0)
        return growth * x - y + p.d * inflow[0], growth * y + x + p.d * inflow[1]

    model, ranges = _ring(local, 3, 0.1, {"a": 0, "d": 0.1}), {"a": (0.1, 0.5), "d": (0.05, 0.15)}
    with pytest.warns(en.EnsembleWarning, match="Several modes cross at once"):
        curves = en.bifurcation_curves(model, ranges, slices=1, cycles=False)
    assert len(curves) > 0
    for curve in curves:
        assert_allclose(curve["a"], 3 * curve["d"], atol=1e-6)
