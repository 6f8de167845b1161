import numpy as np
import pandas as pd
import pytest

import dahjax as dj
from dahjax.report.figures import canvas
from dahjax.report.figures.canvas import svg_text
from dahjax.report.figures.days import CARE_COLOUR, DEATH_COLOUR, STAY_COLOUR
from tests.checks.pilots import ENDPOINT, comparison, heavily_censored, pilot_fit, simulated_pilot
from tests.report.figures.drawn import assert_fits, boxes, texts
from tests.scenario import CONTROL

SMALL = pd.DataFrame(
    {"died": [1, 0, 0, 0, 0], "initial_stay": [9, 90, 5, 5, 7], "care_days": [0, 0, 0, 0, 3]}
)


def heights(axes, colour):
    return {round((left + right) / 2): top for left, _, right, top in boxes(axes, colour)}


def test_dah_bars_count_patients_and_the_model_is_scaled_to_them():
    figure = dj.plot_dah(SMALL, {"Fitted": CONTROL}, min_stay=4)
    (axes,) = figure.axes
    assert heights(axes, canvas.SILVER) == {0: 2, 80: 1, 85: 2}
    assert heights(axes, DEATH_COLOUR) == {0: 1}
    np.testing.assert_allclose(axes.lines[0].get_ydata(), 5 * np.asarray(CONTROL.pmf()), rtol=1e-4, atol=1e-9)
    assert_fits(figure)


def test_dah_needs_one_window_and_something_to_draw():
    with pytest.raises(dj.InputError, match="nothing to draw"):
        dj.plot_dah()
    with pytest.raises(dj.InputError, match="window is not known"):
        dj.plot_dah(SMALL)
    with pytest.raises(dj.InputError, match=r"differ: \[30, 90\]"):
        dj.plot_dah(SMALL, CONTROL, window=30)


def test_components_show_survivors_with_both_margins():
    figure = dj.plot_components(SMALL, window=90)
    beside, joint, below = figure.axes
    assert heights(below, STAY_COLOUR) == {5: 2, 7: 1, 90: 1}
    assert boxes(beside, CARE_COLOUR)[:, 2].tolist() == [3, 1]
    assert {tuple(dot) for line in joint.lines[:-1] for dot in line.get_xydata()} == {(5, 0), (7, 3), (90, 0)}
    assert_fits(figure)
    assert len(dj.plot_components(SMALL.drop(columns="care_days"), window=90).axes) == 1


def test_locations_colour_each_patients_days():
    episodes = pd.DataFrame({"id": [1, 1, 2, 3], "start": [0, 20, 0, 0], "end": [6, 23, 4, 9]})
    patients = pd.DataFrame({"id": [1, 2, 3], "death_date": [None, 12, None], "last_contact": [40, 12, 15]})
    figure = dj.plot_locations(episodes, patients, window=30)
    chart, bars = figure.axes
    assert sorted(boxes(chart, STAY_COLOUR).tolist()) == [
        [0, 0.5, 4, 1.5],
        [0, 1.5, 6, 2.5],
        [0, 2.5, 9, 3.5],
    ]
    assert boxes(chart, CARE_COLOUR).tolist() == [[20, 1.5, 23, 2.5]]
    assert boxes(chart, DEATH_COLOUR).tolist() == [[12, 0.5, 30, 1.5]]
    assert boxes(chart, canvas.PURPLE).tolist() == [[15, 2.5, 30, 3.5]]
    assert heights(bars, canvas.SILVER) == {0: 1, 21: 1}
    assert_fits(figure)


def test_a_large_pilot_gives_small_figures():
    pilot = heavily_censored(20_000, seed=1)
    ids = pd.DataFrame({"id": range(len(pilot))})
    figures = [
        dj.plot_dah(pilot, window=90),
        dj.plot_components(pilot, window=90),
        dj.plot_locations(ids.assign(start=0, end=pilot["initial_stay"]), ids, window=90, no_deaths=True),
        dj.plot_worms(dj.fit_comparator(pilot, "flipped_negative_binomial", **ENDPOINT), repeats=3),
    ]
    for figure in figures:
        assert len(svg_text(figure)) < 300_000
        assert_fits(figure)
    assert "Patients, by initial stay (500 of 20,000 drawn)" in texts(figures[2])


def test_worm_dots_average_the_ordered_residuals():
    figure = dj.plot_worms(pilot_fit(), repeats=5, seed=2)
    titles = ["Death (200 patients)", "Initial stay (199 patients)", "Later care (194 patients)"]
    assert [axes.get_title() for axes in figure.axes] == titles
    z, deviation = figure.axes[1].lines[1].get_data()
    values = dj.residuals(pilot_fit(), "extension", repeats=5, seed=2)
    np.testing.assert_allclose((z + deviation)[[0, -1]], [values.min().mean(), values.max().mean()])
    assert_fits(figure)


def test_qq_panels_hold_every_fit_with_the_pilot_across():
    figure = dj.plot_qq(comparison())
    curves = {
        (axes.get_title(), line.get_linestyle()): line for axes in figure.axes for line in axes.lines[:-1]
    }
    assert len(curves) == 11
    expected = comparison().checks["flipped_poisson", 0].table[["observed", "model"]]
    np.testing.assert_array_equal(curves["Flipped Poisson", "--"].get_xydata(), expected)
    assert_fits(figure)
    assert_fits(dj.plot_qq(comparison().checks["flipped_poisson", 0]))


def test_discrepancy_bars_are_the_tables():
    figure, table = dj.plot_discrepancy(comparison()), comparison().table
    for colour, stay in ((canvas.BLUE, 4), (canvas.ORANGE, 0)):
        expected = table["discrepancy"][table["min_stay"] == stay]
        np.testing.assert_allclose(np.sort(boxes(figure.axes[0], colour)[:, 2]), expected)
    assert_fits(figure)


def test_failed_fits_are_shown_as_failed():
    pilot = simulated_pilot()
    result = dj.compare(pd.DataFrame({"dah": 90 - pilot["initial_stay"]}), **ENDPOINT, replicates=400)
    assert texts(dj.plot_discrepancy(result)).count("failed") == 7
    assert texts(dj.plot_qq(result)).count("Failed") == 4
