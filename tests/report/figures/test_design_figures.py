"""Tables are made by formula where that is possible, so that what a figure must show is known."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dahjax as dj
from dahjax.report.figures import canvas
from dahjax.report.figures.shapes import round_sizes
from dahjax.uncertainty.size_interval import SizeUncertainty, rule_row
from tests.report.figures.drawn import assert_fits, boxes, texts
from tests.scenario import CONTROL, EXPECTED, TREATED


def normal_grid(**axes):
    """Powers for which 90% needs exactly 1,000 (1 + 10 p_death) / mean_difference² patients at alpha 0.05."""
    axes = {"p_death": [0], "mean_difference": [2], "alpha": [0.05], "n": range(100, 2001, 100)} | axes
    grid = pd.MultiIndex.from_product(axes.values(), names=axes).to_frame(index=False)
    needed = 1000 * (1 + 10 * grid["p_death"]) / grid["mean_difference"] ** 2
    shift = stats.norm.ppf([0.975, 0.9]).sum() * np.sqrt(grid["n"] / needed)
    return grid.assign(power=stats.norm.cdf(shift - stats.norm.isf(grid["alpha"] / 2)), type1_error=0.05)


def test_calibration_marks_the_band_and_its_midpoint():
    effect = dj.calibrate(CONTROL, "extension.mu", median_difference=2)
    figure = dj.plot_calibration(effect)
    (axes,) = figure.axes
    assert (axes.patches[0].get_x(), axes.patches[0].get_width()) == (
        effect.lower,
        effect.upper - effect.lower,
    )
    np.testing.assert_allclose(axes.lines[-1].get_xydata(), [[EXPECTED["coefficient"], 2]], atol=1e-6)
    assert_fits(figure)
    assert_fits(dj.plot_calibration({(model, 4): effect for model in dj.COMPARATORS}))


def test_a_calibration_curve_steps_at_the_edges_of_the_band():
    effect = dj.calibrate(CONTROL, "stay", median_difference=2)
    x, y = dj.plot_calibration(effect).axes[0].lines[1].get_data()
    np.testing.assert_allclose(x[y == 2][[0, -1]], [effect.lower, effect.upper], atol=2e-3)
    stated = dj.state_effect(CONTROL, stay_ratio=0.5)
    star = dj.plot_calibration(stated).axes[0].lines[-1].get_xydata()[0]
    np.testing.assert_allclose(star, [np.log(0.5), stated.treated.mean() - CONTROL.mean()], atol=1e-3)


def test_power_takes_its_target_size_and_band_from_a_sample_size():
    size = dj.sample_size(CONTROL, TREATED, power=0.8, alpha=0.025, trials=1000)
    figure = dj.plot_power(size)
    above, below = figure.axes
    np.testing.assert_array_equal(above.lines[0].get_xydata(), size.curve[["n", "power"]])
    np.testing.assert_array_equal(below.lines[0].get_ydata(), size.curve["type1_error"])
    band = below.patches[0]
    exact = np.array(stats.binom(1000, 0.025).interval(0.95)) / 1000
    np.testing.assert_allclose([band.get_y(), band.get_y() + band.get_height()], exact, atol=1e-3)
    assert {"Target power, 80%", f"{size.n} patients"} <= set(texts(figure))
    assert_fits(figure)


def test_power_draws_a_line_a_test_and_never_guesses_the_band():
    table = pd.concat([normal_grid().assign(test=name) for name in ("welch", "_own $x$")])
    assert {"welch", "_own $x$"} <= set(texts(dj.plot_power(table, alpha=0.05, trials=100)))
    with pytest.raises(dj.InputError, match="Give alpha="):
        dj.plot_power(table)
    with pytest.raises(dj.InputError, match="several rows for one n"):
        dj.plot_power(table.drop(columns="test"), alpha=0.05, trials=100)


def test_the_heat_map_gives_each_size_and_says_which_are_off_the_grid():
    grid = normal_grid(mean_difference=[0.9, 1.5, 3, 4], p_death=[0, 0.1])
    figure = dj.plot_size_grid(grid)
    cells = {text.get_position(): text.get_text() for text in figure.axes[0].texts}
    assert [cells[column, 0] for column in range(4)] == ["1,235", "445", "112", "≤ 100"]
    assert [cells[column, 1] for column in range(4)] == ["> 2,000", "889", "223", "125"]
    assert_fits(figure)


def test_contours_follow_the_size_needed_in_a_panel_for_each_further_value():
    effects, deaths = np.linspace(1, 3, 21), np.linspace(0, 0.1, 11)
    figure = dj.plot_size_grid(normal_grid(mean_difference=effects, p_death=deaths, alpha=[0.05, 0.01]))
    assert [axes.get_title() for axes in figure.axes[:2]] == ["alpha 0.01", "alpha 0.05"]
    (contours,) = figure.axes[1].collections
    for level, path in zip(np.exp(contours.levels), contours.get_paths(), strict=True):
        column, row = np.vstack(path.to_polygons(closed_only=False)).T
        np.testing.assert_allclose(1000 * (1 + row / 10) / (1 + column / 10) ** 2, level, rtol=0.03)
    assert_fits(figure)


def test_a_grid_of_effects_alone_maps_power_with_the_size_as_its_contour():
    figure = dj.plot_size_grid(normal_grid(mean_difference=np.linspace(1, 2, 11)))
    column, row = figure.axes[0].collections[0].get_paths()[0].vertices.T
    np.testing.assert_allclose(100 * (row + 1), 1000 / (1 + column / 10) ** 2, rtol=0.02)
    assert_fits(figure)
    with pytest.raises(dj.InputError, match="Use plot_power"):
        dj.plot_size_grid(normal_grid())


@pytest.mark.parametrize("sizes", [[500], [2, 4], [50_000, 60_000]])
def test_a_grid_that_brackets_no_size_is_still_drawn(sizes):
    for deaths in ([0], [0, 0.1]):
        assert_fits(dj.plot_size_grid(normal_grid(mean_difference=[1, 2], p_death=deaths, n=sizes)))


@pytest.mark.parametrize(("lowest", "highest"), [(240, 260), (90, 900), (2, 1e8)])
def test_round_sizes_are_few_and_inside(lowest, highest):
    sizes = round_sizes(lowest, highest)
    assert 2 <= len(sizes) <= 9
    assert lowest < sizes.min() < sizes.max() < highest


def test_every_bootstrap_pilot_is_drawn_or_counted():
    fixed = np.random.default_rng(1).integers(200, 300, 100).astype(float)
    sizes = pd.DataFrame({"fixed": fixed, "recalibrated": [np.inf] * 5 + [np.nan] * 3 + [*fixed[8:]]})
    table = pd.DataFrame(
        rule_row(rule, sizes[rule], np.ones(100), np.zeros(100, bool), 0.95) for rule in sizes
    )
    figure = dj.plot_size_uncertainty(SizeUncertainty(250, 280, 0.9, 0.95, 100, 0, table, sizes, ()))
    assert [boxes(axes, canvas.BLUE)[:, 3].sum() for axes in figure.axes] == [100, 92]
    assert "unbounded" in figure.axes[1].get_title()
    assert "5 beyond the axis, 3 with no size" in figure.axes[1].get_title()
    assert_fits(figure)


def test_interim_bars_hold_all_the_trials():
    interim = dj.GroupSequential(looks=3, futility=0)
    summary = dj.interim_summary(CONTROL, TREATED, n=240, interim=interim, trials=1000)
    figure = dj.plot_interim(summary)
    colours = (canvas.BLUE, canvas.ORANGE, canvas.SILVER)
    shares = [np.diff(boxes(figure.axes[0], colour)[:, [1, 3]]).sum() for colour in colours]
    assert (shares[0], sum(shares)) == pytest.approx((summary.power, 1))
    assert_fits(figure)

    final = pd.DataFrame({"n": range(240, 440, 2), "null": 0.01, "alternative": [0.505] + [0.005] * 99})
    blinded = dataclasses.replace(summary, looks=pd.DataFrame({"n": [120, np.nan]}), final_sizes=final)
    bars = boxes(dj.plot_interim(blinded).axes[0], canvas.BLUE)[:, 3]
    assert (bars[0], bars.sum()) == pytest.approx((0.505, 1))
