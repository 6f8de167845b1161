import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dahjax as dj
from dahjax.checks.residuals import worm_band, worms
from tests.checks.pilots import DAYS, ENDPOINT, heavily_censored, pilot_fit

PILOT = heavily_censored(3000, seed=1)


@pytest.fixture(scope="module")
def true_fit():
    return dj.fit(PILOT, **ENDPOINT, extension=dj.Part("NBI", mu="frail"))


@pytest.fixture(scope="module")
def poisson_fit():
    return dj.fit(PILOT, **ENDPOINT, extension=dj.Part("PO"), care=None)


@pytest.mark.parametrize("part", ["death", "extension", "care"])
def test_residuals_are_standard_normal_under_the_true_model(true_fit, part):
    values = dj.residuals(true_fit, part, repeats=1, seed=1)[1]
    assert stats.kstest(values, "norm").pvalue > 0.001
    assert abs(values.mean()) < 4 / np.sqrt(len(values))
    assert abs(values.var() - 1) < 4 * np.sqrt(2 / len(values))


def test_censored_patients_fill_the_tail_above_the_limit(true_fit):
    values = dj.residuals(true_fit, "extension", repeats=1)[1]
    patients = PILOT.loc[values.index]
    censored = values[(patients["initial_stay"] == 90) & (patients["frail"] == 1)]
    intercept, slope, log_sigma = true_fit.coefficients.query("part == 'extension'")["estimate"]
    size = np.exp(-log_sigma)
    tail = stats.nbinom(size, size / (size + np.exp(intercept + slope))).sf(DAYS - 1)
    assert len(censored) > 200
    assert stats.kstest(stats.norm.sf(censored) / tail, "uniform").pvalue > 0.001


def test_a_poisson_fit_is_clearly_wrong_and_its_residuals_stay_finite(poisson_fit):
    values = dj.residuals(poisson_fit, "extension", repeats=1)[1]
    assert np.isfinite(values).all()
    assert values.var() > 4
    assert stats.kstest(values, "norm").pvalue < 1e-12


def test_each_residual_lies_in_its_patients_step_of_the_distribution_function(poisson_fit):
    values = dj.residuals(poisson_fit, "extension", repeats=3)
    y = PILOT.loc[values.index, "initial_stay"].to_numpy()[:, None] - 4
    law = stats.poisson(np.exp(poisson_fit.coefficients.query("part == 'extension'")["estimate"].item()))
    levels = stats.norm.cdf(values)
    assert values.index.equals(PILOT.index[PILOT["died"] == 0])
    assert ((law.cdf(y - 1) - 1e-9 <= levels) & (levels <= law.cdf(y) + 1e-9)).all()


def test_the_band_holds_95_percent_of_a_normal_worm():
    repeats = 2000
    z, deviations = worms(pd.DataFrame(np.random.default_rng(1).standard_normal((400, repeats))))
    inside = (np.abs(deviations) < worm_band(z, 400)[:, None]).mean(axis=1)
    np.testing.assert_allclose(inside[[40, 200, 360]], 0.95, atol=4 * np.sqrt(0.95 * 0.05 / repeats))


def test_the_seed_fixes_the_randomisations(true_fit):
    first = dj.residuals(true_fit, "death", seed=3)
    assert first.equals(dj.residuals(true_fit, "death", seed=3))
    assert not first.equals(dj.residuals(true_fit, "death", seed=4))
    assert not first[1].equals(first[2])


def test_bad_input_is_named():
    with pytest.raises(dj.InputError, match="Did you mean 'extension'"):
        dj.residuals(pilot_fit(), "extention")
    with pytest.raises(dj.InputError, match="repeats is 0"):
        dj.residuals(pilot_fit(), "death", repeats=0)
    with pytest.raises(dj.InputError, match="fit is a DataFrame"):
        dj.residuals(PILOT, "death")
