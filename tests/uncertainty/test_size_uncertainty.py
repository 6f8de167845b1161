import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dahjax as dj
from dahjax.fitting.inference.bootstrap import refit_bootstrap
from dahjax.trials.design.design import Design
from dahjax.uncertainty import size_uncertainty as uncertainty
from dahjax.uncertainty.size_interval import power_at, step_warnings
from tests.large_trial import noether_size
from tests.scenario import EXPECTED

REPLICATES = 200


def fitted(pilot, **formulas):
    """Without care, which would double the time spent compiling."""
    return dj.fit(pilot, window=90, min_stay=4, extension=dj.Part("PIG", **formulas), care=None)


def refit(models, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf[index]), models)


@pytest.fixture(scope="module")
def pilot(reference):
    return pd.read_csv(reference / "simulated_200.csv").drop(columns="care_days")


@pytest.fixture(scope="module")
def fit(pilot):
    return fitted(pilot)


@pytest.fixture(scope="module")
def effect(fit):
    return dj.calibrate(fit.model(), "extension.mu", median_difference=1)


@pytest.fixture(scope="module")
def size(effect):
    return dj.sample_size(effect.control, effect.treated)


@pytest.fixture(scope="module")
def result(fit, effect):
    return dj.size_uncertainty(fit, effect, replicates=REPLICATES)


@pytest.fixture(scope="module")
def models(fit):
    return refit_bootstrap(fit, replicates=REPLICATES)[0]


def test_the_intervals_ends_are_the_sizes_that_simulation_gives_for_those_refits(result, models, effect):
    for row in result.table.itertuples():
        for end in (row.lower, row.upper):
            index = result.sizes.index[result.sizes[row.rule] == end][0]
            control = refit(models, index)
            again = dj.calibrate(control, "extension.mu", median_difference=1)
            assert result.sizes.loc[index, "coefficient"] == pytest.approx(again.coefficient, rel=2e-4)
            coefficient = effect.coefficient if row.rule == "fixed" else again.coefficient
            simulated = dj.sample_size(control, control.shift({"extension.mu": coefficient}), seed=1)
            # Each size has a Monte Carlo standard error of 1%, and the scaling an error of up to 3%.
            assert end == pytest.approx(simulated.n, rel=0.07)


def test_the_assurance_is_the_refits_mean_simulated_power(fit, effect, size):
    result = dj.size_uncertainty(fit, effect, size=size, n=size.n // 2, replicates=12, seed=3)
    models, _ = refit_bootstrap(fit, replicates=12, seed=3)
    powers = [
        dj.power(control, control.shift({"extension.mu": coefficient}), n=result.n, trials=2000)["power"][0]
        for index, coefficient in result.sizes["coefficient"].items()
        if (control := refit(models, index))
    ]
    assert result.table["assurance"][1] == pytest.approx(np.mean(powers), abs=4 * np.sqrt(0.25 / 2000))


def test_power_away_from_the_target_follows_the_reference_curve():
    sizes = np.array([100, 200, 300, 500])
    found = power_at(np.sqrt(sizes / 250), Design.checked(), EXPECTED["power"]["250"])
    np.testing.assert_allclose(found, [EXPECTED["power"][str(n)] for n in sizes], atol=0.008)
    # 14.171 is the noncentrality with 90% power on three degrees of freedom.
    expected = stats.ncx2.sf(stats.chi2.isf(0.05, 3), 3, 14.171 * np.array([0.25, 1]))
    found = power_at(np.array([0.5, 1, np.inf]), Design.checked(test="parts"), 0.9)
    np.testing.assert_allclose(found, [*expected, 1], atol=1e-4)


def test_a_size_at_hand_gives_the_same_result(fit, effect, size, result):
    again = dj.size_uncertainty(fit, effect, size=size, replicates=REPLICATES)
    pd.testing.assert_frame_equal(again.sizes, result.sizes)
    assert again.estimate == again.n == size.n
    direct = dj.size_uncertainty(fit, {"extension.mu": effect.coefficient}, size=size, replicates=REPLICATES)
    pd.testing.assert_frame_equal(direct.table, result.table[:1])
    assert not direct.warnings


def test_recalibrating_a_median_is_shown_to_be_less_sure(result):
    fixed, recalibrated = result.table["upper"] / result.table["lower"]
    assert recalibrated > 2 * fixed
    assert "close to a step" in result.warnings[0]
    assert f"{result.table['upper'][1]:,.0f}" in repr(result)
    assert "<p>Warning: The control median" in result._repr_html_()


def test_a_median_far_from_a_step_has_no_warning():
    assert not list(step_warnings(82, pd.Series([82] * 98 + [83, np.nan])))
    assert "20% of the bootstrap pilots, most often as 81" in next(
        step_warnings(82, pd.Series([82] * 4 + [81]))
    )


def test_failed_refits_and_unreachable_targets_are_counted_apart(fit, models, monkeypatch):
    converged = np.arange(REPLICATES) >= 7
    monkeypatch.setattr(uncertainty, "bootstrap_batches", lambda *_, **__: [(models, converged)])
    # A survivor has at most 86 days, so this is out of reach where the mean is a little higher.
    days = 86 * (1 - float(fit.model().p_death)) - float(fit.model().mean()) - 1
    effect = dj.calibrate(fit.model(), "extension.mu", mean_difference=days)
    result = dj.size_uncertainty(fit, effect, replicates=REPLICATES)
    with jax.enable_x64():
        room = [86 * (1 - m.p_death) - m.mean() for m in (refit(models, i) for i in range(7, REPLICATES))]
    unreachable = np.sum(np.array(room) < days)
    assert unreachable > 0
    assert result.table[["failed", "unreachable"]].to_numpy().tolist() == [[7, 0], [7, unreachable]]
    assert result.sizes["recalibrated"].isna().sum() == 7 + unreachable
    for words in ("failed for 7 of 200", f"jumped over, in {unreachable} of 200", "ends are rough"):
        assert words in " ".join(result.warnings)


def test_an_effect_that_reverses_has_no_upper_limit(fit):
    # More deaths offset the shorter stays in the resamples with several deaths.
    result = dj.size_uncertainty(fit, {"extension.mu": -0.5, "p_death": 2.6}, replicates=REPLICATES)
    assert result.table["vanished"][0] == np.isinf(result.sizes["fixed"]).sum() > 5
    assert result.table["upper"][0] == np.inf
    assert "vanishes or reverses" in result.warnings[0]


def test_strata_with_a_fixed_covariate_scale_as_noethers_formula(pilot):
    fit, fixed = fitted(pilot, mu="sex + treatment"), {"treatment": 0}
    shift = {"extension.mu": -0.5}
    result = dj.size_uncertainty(fit, shift, replicates=8, trials=1000, strata="sex", fixed=fixed)
    models, _ = refit_bootstrap(fit, replicates=8, by="sex", fixed=fixed)
    arms = [fit.strata("sex", treatment=0), *(refit(models, index) for index in range(8))]
    own, *sizes = (noether_size(arm.pmf(), arm.shift(shift).pmf()) for arm in arms)
    np.testing.assert_allclose(result.sizes["fixed"], result.estimate * np.array(sizes) / own, atol=1.5)


def test_an_effect_calibrated_on_another_arm_is_refused(pilot, effect):
    with pytest.raises(dj.InputError, match="another control arm"):
        dj.size_uncertainty(fitted(pilot[:150]), effect)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fit": dj.Notacs()}, "result of fit"),
        ({"effect": -0.5}, "result of calibrate"),
        ({"effect": {"extension.nu": -0.5}}, "Did you mean"),
        ({"effect": {"extension.mu": [1, 2]}}, "Give a number"),
        ({"effect": {"extension.mu": 0}}, "no usable z"),
        ({"size": 250}, "as n"),
        ({"power": 0.8}, "size is for 0.9"),
        ({"replicates": 0}, "replicates is 0"),
        ({"level": 95}, "level is 95"),
        ({"n": [100, 200]}, "whole number"),
        ({"fixed": "treatment"}, "by covariate"),
        ({"tests": "welch"}, "Did you mean 'test'"),
        ({"interim": dj.Reestimation(max_n=500)}, "re-estimation"),
    ],
)
def test_bad_input_is_refused(fit, effect, size, options, message):
    with pytest.raises(dj.InputError, match=message):
        dj.size_uncertainty(**{"fit": fit, "effect": effect, "size": size} | options)
