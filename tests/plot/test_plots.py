"""What the plots draw. Bifurcation and fit plots are tested with their analyses."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import ensemble as en

FISHERY, COMPETITION = en.load_model("fishery"), en.load_model("competition")
GROWTH = en.Model(lambda t, u, p: p.a * u["$x_"] ** 2, {"$x_": 1.0}, {"a": 1.0})
TIMES = np.linspace(0, 2, 9)


@pytest.fixture(autouse=True)
def drawn():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()  # Bad labels fail only when they are drawn.
    plt.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.fixture(scope="module")
def with_failures():
    with pytest.warns(en.EnsembleWarning):
        space = en.grid({"a": [-1, 0.1, 1], "$x__0": [0.6, 1.0]})
        return en.simulate(GROWTH, space, t=TIMES)


def test_time_series_uses_the_given_axes():
    result, ax = en.simulate(FISHERY, t=TIMES), plt.subplots()[1]
    assert en.plot.time_series(result, ax=ax) is ax and legend(ax) == ["q", "w"]
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), result.w)


def test_failed_members_show_as_missing(with_failures):
    for plot in en.plot.time_series, en.plot.bands:
        assert plot(with_failures).get_legend().get_title().get_text() == "2 of 6 members missing"
    ax = en.plot.heatmap(with_failures["$x_"].isel(time=-1))
    assert ax.images[0].get_array().mask.tolist() == [[False, False, True]] * 2
    assert ax.get_xlabel() == "a" and legend(ax) == ["missing"]
    assert legend(en.plot.heatmap(with_failures.status)) == ["success", "unbounded"]


def test_bands_show_the_median():
    result = en.simulate(FISHERY, en.sample({"beta": (0, 1)}, n=64), t=TIMES)
    np.testing.assert_allclose(
        en.plot.bands(result, "q").lines[0].get_ydata(), result.q.median("member")
    )


def test_phase_portraits():
    ax = en.plot.phase_portrait(FISHERY, ["w", "q"], starts=[(2.5, 0.1), (0.2, 1.5)])
    assert legend(ax) == ["w′ = 0", "q′ = 0", "orbit", "start", "stable", "not stable"]
    np.testing.assert_allclose(ax.lines[-2].get_xydata(), [[0.804359, 0.334820]], rtol=1e-5)
    w, q = ax.collections[-1].get_paths()[0].vertices.T
    np.testing.assert_allclose(1 - q - 0.15 * w - 0.41 - 1.2 * q**2, 0, atol=2e-3)
    assert en.plot.phase_portrait(en.load_model("refuge")).get_zlabel() == "k"
    with pytest.raises(en.InputError, match="two or three"):
        en.plot.phase_portrait(GROWTH)


def test_stability_map_shows_bistability():
    found = en.equilibria(COMPETITION, en.grid(a12=[0.002, 0.008], a21=[0.002, 0.008]))
    assert legend(en.plot.stability_map(found)) == [
        "stable: all present",
        "stable: without n1",
        "stable: without n2",
        "bistable: without n1 | without n2",
    ]


def test_regime_map_and_basins():
    result = en.regimes(en.load_model("refuge"), en.grid(m=[0.1, 0.5, 0.9], k2=[10, 11]))
    ax = en.plot.regime_map(result)
    assert legend(ax) == ["equilibrium", "cycle", "equilibrium, without p"]
    assert ax.images[0].get_array().tolist() == [[1, 0, 4]] * 2
    (line,) = en.plot.regime_map(result.isel(k2=0), states="p").lines
    assert line.get_ydata().tolist() == result.p_mean[:, 0].values.tolist()
    bistable = COMPETITION.with_values(a12=0.01, a21=0.008)
    found = en.basins(en.regimes(bistable, en.grid(n1_0=[1, 100, 200], n2_0=[10])))
    assert legend(en.plot.basins(found))[0] == "equilibrium at (200, 0): 67%"


def test_orbit_diagram_finds_the_peaks():
    model = en.Model(lambda t, u, p: (u.y, -u.x), {"x": 0, "y": 1}, nonnegative=False)
    result = en.simulate(model, en.grid(y_0=[1, 2]), t=np.linspace(0, 20, 120))
    x, peaks = en.plot.orbit_diagram(result).lines[0].get_data()
    assert len(x) == 6
    np.testing.assert_allclose(peaks, x, rtol=1e-4)


def test_bars_are_ranked():
    reserve = en.load_model("reserve")
    ax = en.plot.tornado(en.elasticities(reserve), "x")
    assert sorted(bar.get_width() for bar in ax.patches[-2:]) == pytest.approx([-1, 1])
    ax = en.plot.sensitivity(en.morris(reserve, {"beta0": (2, 4), "K": (30, 50)}), "x")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["K", "beta0"]


def test_the_wrong_shape_is_explained(with_failures):
    with pytest.raises(en.InputError, match="isel"):
        en.plot.heatmap(with_failures["$x_"])
    with pytest.raises(en.InputError, match="several times"):
        en.plot.time_series(en.simulate(FISHERY, t=1.0))


def test_stopped_members_count_until_they_stop():
    end = en.Event(when=lambda t, u, p: u.x > 1.6, stop=True)
    model = en.Model(lambda t, u, p: (p.a, -u.y), {"x": 0, "y": 1}, {"a": 1}, events={"end": end})
    result = en.simulate(model, en.grid(a=[0.5, 1, 2]), t=TIMES)
    ax = en.plot.bands(result, "x")
    np.testing.assert_allclose(ax.lines[0].get_ydata()[[2, 4, 8]], [0.5, 0.75, 1])
    assert ax.get_legend().get_title().get_text() == "2 of 3 members end early"
    ax = en.plot.phase_portrait(model, t=2)
    assert legend(ax) == ["orbit", "start", "stopped"] and ax.collections  # The flow is drawn.
    assert ax.lines[-1].get_xdata() == pytest.approx([1.6])


def test_peaks_do_not_overshoot_at_a_reset():
    reset = en.Event(when=lambda t, u, p: u.x > 1, do=lambda t, u, p: {"x": 0.0})
    model = en.Model(lambda t, u, p: p.a, {"x": 0.0}, {"a": 1}, events={"reset": reset})
    result = en.simulate(model, en.grid(a=[1, 2]), t=np.linspace(0, 2.9, 300))
    peaks = en.plot.orbit_diagram(result).lines[0].get_ydata()
    assert len(peaks) == 7 and ((peaks > 0.98) & (peaks <= 1)).all()
