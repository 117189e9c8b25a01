"""Published bifurcations, each from a model and a range alone.

The values are from the stored test output of AUTO-07p (pp3, ab, abc, tor), from MatCont (CO
oxidation), and from shooting with SciPy.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference_models import AB, ABC, ALLEE, OXIDATION, PP3, SEIR, TOR

import ensemble as en

pytestmark = pytest.mark.slow


def assert_found(points, kind, expected):
    found = points.loc[points["kind"] == kind].iloc[:, 1].to_numpy()
    assert np.abs(np.subtract.outer(expected, found)).min(axis=1).max() < 1e-5


def test_a_predator_invades_a_cycle():
    diagram = en.bifurcations(PP3, "q", (0, 0.7))
    assert_found(diagram.points, "hopf", [0.459600, 0.229357, 0.106415])
    (point,) = diagram.cycle_points.itertuples()
    assert (point.kind, point.cycle, point.other_cycle) == ("branch", 0, 1)
    assert_allclose([point.q, point.period], [0.301234, 8.27624], atol=1e-5)
    assert diagram.gaps.empty


@pytest.mark.parametrize(("b", "ends"), [(17, [0.120102, 0.119455]), (18, [0.110829, 0.110114])])
def test_homoclinic_orbits_of_a_reactor(b, ends):
    cycles = en.bifurcations(AB.with_values(B=b), "D", (0, 0.3)).cycles
    assert [branch.attrs["connection"] for branch in cycles] == ["homoclinic"] * 2
    assert_allclose([branch["D"][-1] for branch in cycles], ends, atol=1e-5)


def test_folds_of_cycles_in_a_reactor():
    diagram = en.bifurcations(ABC, "D", (0, 0.4))
    assert_allclose(diagram.points["D"], [0.204185, 0.229836, 0.259957, 0.346208], atol=1e-5)
    assert list(diagram.cycle_points["kind"]) == ["fold"] * 3
    assert_allclose(diagram.cycle_points["D"], [0.211903, 0.213697, 0.224962], atol=1e-5)


def test_a_symmetric_circuit():
    diagram = en.bifurcations(TOR, "nu", (-0.9, -0.5), depth=1)
    with pytest.warns(en.EnsembleWarning, match="too many branches"):
        points = diagram.cycle_points
    assert_found(diagram.points, "hopf", [-0.589337])
    assert_found(points, "fold", [-0.584335, -0.832514, -0.787590, -0.799899])
    assert_found(points, "branch", [-0.587029, -0.832438])
    assert_found(points[points["cycle"] > 0], "torus", [-0.591650])
    assert_found(points[points["cycle"] > 0], "period_doubling", [-0.614955])


def test_a_narrow_window_of_stable_cycles():
    diagram = en.bifurcations(en.load_model("cannibalism"), "xi", (2, 2.6), depth=0)
    assert_found(diagram.points.query("l1 > 0"), "hopf", [2.3488659])
    assert_found(diagram.cycle_points, "fold", [2.4237331])
    assert_found(diagram.cycle_points, "period_doubling", [2.4230191])
    # Nearer the homoclinic orbit there are further windows, a million times narrower.
    xi, first = diagram.cycles[0]["xi"].values, diagram.cycles[0]["stable"].values.argmax()
    assert 2.4230191 < xi[first] < 2.4237331 and xi[:first].max() == pytest.approx(2.4237331)


def test_a_heteroclinic_cycle():
    (branch,) = en.bifurcations(ALLEE, "m", (0.3, 1.2)).cycles
    assert branch.attrs["connection"] == "heteroclinic"
    assert_allclose(branch["m"][[0, -1]], [0.75, 0.73544224], atol=1e-6)


def test_a_food_chain_doubles_its_period_into_chaos():
    diagram = en.bifurcations(en.load_model("hastings_powell"), "b1", (2, 2.44), depth=1)
    first = diagram.cycle_points.iloc[0]
    assert (first["kind"], first["b1"]) == ("period_doubling", pytest.approx(2.2908832, abs=1e-6))
    doubled = diagram.cycles[first["other_cycle"]]
    assert float(doubled["period"][0]) == pytest.approx(2 * first["period"])
    assert "chaos" in diagram.gaps["orbits"].iloc[-1]


def test_seasonal_measles():
    diagram = en.bifurcations(SEIR, "e", (0, 0.25), forcing_period=1, depth=1)
    assert_found(diagram.cycle_points, "period_doubling", [0.054173, 0.239554])
    assert not diagram.branches and diagram.cycles[0]["period"].values == pytest.approx(1)


def test_carbon_monoxide_in_two_parameters():
    curves = en.bifurcation_curves(OXIDATION, {"q": (0.5, 2), "k": (0.1, 1.2)})
    assert list(curves.points["kind"]) == ["bautin"] * 2 + ["cusp"] + ["bogdanov_takens"] * 2
    expected = [
        [0.891319, 0.924255, 1.006408, 1.161199, 1.417628],
        [0.232487, 0.305879, 0.355991, 0.722339, 0.971398],
    ]
    assert_allclose(curves.points[["q", "k"]].T, expected, atol=1e-5)


def test_a_pole_of_l1_is_no_bautin_point():
    ranges = {"d1": (0.2, 1), "d2": (0.003, 0.02)}
    (point,) = en.bifurcation_curves(en.load_model("hastings_powell"), ranges).points.itertuples()
    assert point.kind == "zero_hopf"
    assert_allclose([point.d1, point.d2], [5 / 6, 0.4 / 23], atol=1e-8)
