"""The intracluster correlation in days, against patients drawn with NumPy."""

import numpy as np
import pytest
from scipy.special import expit

import dahjax as dj
from tests.fitting.random_effects.clustered import BY_HOSPITAL, WINDOW, clustered_pilot


@pytest.mark.parametrize("case_mix", [False, True])
def test_icc_is_the_correlation_of_two_patients_of_one_hospital(case_mix, tmp_path):
    pilot = clustered_pilot(0, clusters=14, size=50, sds=(0.8, 0.5, 0))[0]
    if case_mix:
        pilot["treatment"] = np.arange(700) // 350
        pilot["initial_stay"] = np.minimum(pilot["initial_stay"] * (1 + 3 * pilot["treatment"]), WINDOW)
    stay = dj.Part("NBI", mu=f"treatment + {BY_HOSPITAL}")
    fit = dj.fit(pilot.drop(columns="care_days"), window=WINDOW, death=BY_HOSPITAL, extension=stay)
    death, intercept, slope, log_sigma = fit.coefficients["estimate"]
    random, pairs, size = np.random.default_rng(1), 400_000, np.exp(-log_sigma)
    effects = random.normal(size=(2, pairs)) * fit.random_effects["estimate"].to_numpy()[:, None]
    first = random.integers(700, size=pairs)
    second = first // 50 * 50 + (first + random.integers(1, 50, pairs)) % 50
    mean = np.exp(intercept + slope * pilot["treatment"].to_numpy()[[first, second]] + effects[1])
    home = np.maximum(WINDOW - random.negative_binomial(size, size / (size + mean)), 0)
    dah = home * (random.random((2, pairs)) > expit(death + effects[0]))
    assert fit.icc == pytest.approx(np.corrcoef(dah)[0, 1], abs=4 / np.sqrt(pairs))
    assert f"(icc) of {fit.icc:.3g}" in str(fit)
    fit.save(tmp_path / "fit.json")
    assert dj.load_fit(tmp_path / "fit.json").icc == pytest.approx(fit.icc)


def test_a_fit_without_random_effects_has_no_icc(regression):
    assert regression.icc is None
