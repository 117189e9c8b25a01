"""Figures of bifurcations: what is drawn, and that nothing hides anything."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose

import ensemble as en
from ensemble.plot import _labels, _strokes


@pytest.fixture(scope="module")
def refuge():
    return en.bifurcations(en.load_model("refuge").with_values(k1=4, k2=12), "m", (0.1, 1))


@pytest.mark.slow
def test_the_diagram_is_solid_just_where_it_is_stable(refuge):
    ax = en.plot.bifurcation_diagram(refuge, "p")
    hopf = refuge.points["m"][0]
    spans = {}
    for line in ax.lines:
        spans.setdefault((line.get_label(), line.get_linestyle()), []).append(
            (min(line.get_xdata()), max(line.get_xdata()))
        )
    assert_allclose(sorted(spans["stable equilibrium", "-"]), [(hopf, 5 / 6), (5 / 6, 1)])
    assert_allclose(spans["stable cycle", "-"], [(0.1, hopf)] * 2)
    assert ("unstable equilibrium", "--") in spans
    assert [text.get_text() for text in ax.texts] == ["H", "BP", "BP"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("m", "p")
    with pytest.raises(en.InputError, match="Unknown state"):
        en.plot.bifurcation_diagram(refuge, "prey")
    with pytest.raises(en.InputError, match="result of bifurcations"):
        en.plot.bifurcation_diagram(refuge.points)
    plt.close("all")


@pytest.mark.slow
def test_subcritical_points_folds_of_cycles_and_gaps_are_shown():
    def rhs(t, u, p):
        rr = u.x**2 + u.y**2
        g = p.a + rr - p.b * rr**2
        return g * u.x - u.y, u.x + g * u.y

    model = en.Model(rhs, {"x": 0.1, "y": 0}, {"a": 0, "b": 1}, nonnegative=False)
    ax = en.plot.bifurcation_diagram(en.bifurcations(model, "a", (-1, 1)))
    assert [text.get_text() for text in ax.texts] == ["H sub", "LPC"]
    ax = en.plot.bifurcation_diagram(en.bifurcations(model.with_values(b=0), "a", (-1, 1)))
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert "no stable branch; orbits: unbounded" in labels
    plt.close("all")


@pytest.mark.parametrize("seed", range(3))
def test_labels_never_collide(seed):
    figure, ax = plt.subplots()
    points = np.random.default_rng(seed).normal(0.5, 0.06, (20, 2))
    ax.plot(*points.T, "o", label="points")
    ax.set(xlim=(0.1, 1), ylim=(0.1, 1))
    _labels.write(ax, [(f"P{i}", tuple(point)) for i, point in enumerate(points)])
    ax.legend(loc="center right")
    for scale in "linear", "log":  # They move with the figure.
        ax.set_xscale(scale)
        figure.canvas.draw()
        boxes = [Text.get_window_extent(text) for text in ax.texts if text.get_visible()]
        assert len(boxes) >= 18
        boxes.append(ax.get_legend().get_window_extent())
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    plt.close(figure)


def test_a_curve_shows_on_both_sides_of_one_that_covers_it():
    figure, ax = plt.subplots()
    x = np.linspace(0, 1, 50)
    under, over = np.column_stack([x, x]), np.column_stack([x, np.maximum(x, 0.5)])
    strokes = [_strokes.Stroke(under, "a", "red", "-"), _strokes.Stroke(over, "b", "blue", "-")]
    strokes = _strokes.draw(ax, strokes)
    ax.autoscale_view()
    _strokes.widen_hidden(ax, strokes)
    ax.set_axis_off()
    figure.canvas.draw()
    column = np.asarray(figure.canvas.buffer_rgba())[:, int(ax.transData.transform((0.8, 0))[0])]
    is_red, is_blue = ((column[:, i] > 200) & (column[:, 2 - i] < 90) for i in (0, 2))
    reds, blues = np.flatnonzero(is_red), np.flatnonzero(is_blue)
    assert reds.min() < blues.min() <= blues.max() < reds.max()
    plt.close(figure)


def test_the_legend_leaves_a_crowded_plot():
    figure, ax = plt.subplots()
    ax.plot(np.sin(np.arange(200)), label="wave")
    _strokes.legend(ax, {})
    assert ax.get_legend().get_window_extent().y0 >= ax.bbox.y1
    plt.close(figure)
