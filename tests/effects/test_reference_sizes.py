"""Sizes for stated effects, against NumPy simulations of 200,000 trials and published formulas."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import dahjax as dj
from tests.scenario import CONTROL

# A size from 10,000 trials has a standard error of 1.1%, and the reference one of 0.25%.
SIMULATED = 0.04


def size(effect, **options):
    return dj.sample_size(effect.control, effect.treated, **options).n


@pytest.fixture(scope="module")
def cohorts(real_data):
    bypass = pd.read_csv(real_data / "azcabgptca.csv").query("procedure == 1")
    kidney = pd.read_csv(real_data / "elaia2.csv").dropna(subset="YS_los_since_alert")
    stays = np.ceil(kidney["YS_los_since_alert"])
    return {
        "bypass": (bypass.rename(columns={"los": "initial_stay"}), 4),
        "kidney": (pd.DataFrame({"died": kidney["YS_inpatient_mortality"], "initial_stay": stays}), 0),
    }


def test_an_odds_ratio_on_the_scenario():
    assert size(dj.state_effect(CONTROL, odds_ratio=1.5)) == pytest.approx(777, rel=SIMULATED)


@pytest.mark.parametrize(
    ("cohort", "part", "ratio", "n"),
    [
        ("bypass", "stay", 0.8521, 607),
        ("bypass", "odds", 1.476, 843),
        ("kidney", "stay", 0.8401, 2496),
        ("kidney", "odds", 1.198, 3901),
    ],
)
def test_a_days_gain_for_real_patients(cohorts, cohort, part, ratio, n):
    pilot, min_stay = cohorts[cohort]
    effect = dj.calibrate(dj.Observed(pilot, window=30, min_stay=min_stay), part, mean_difference=1)
    assert np.exp(effect.coefficient) == pytest.approx(ratio, abs=5e-4 if part == "odds" else 5e-5)
    assert size(effect) == pytest.approx(n, rel=SIMULATED)


@pytest.mark.parametrize(
    ("cohort", "family", "n"),
    [("bypass", "ZIPIG", 810), ("bypass", "ZAPIG", 810), ("bypass", "LOGNO", 714), ("kidney", "ZIPIG", 2948)],
)
def test_a_days_gain_on_a_fit_to_real_patients(cohorts, cohort, family, n):
    pilot, min_stay = cohorts[cohort]
    control = dj.fit(pilot, window=30, min_stay=min_stay, extension=dj.Part(family)).model()
    assert size(dj.calibrate(control, "extension.mu", mean_difference=1)) == pytest.approx(n, rel=SIMULATED)


def test_hmiscs_size_and_power_for_probabilities_averaged_over_the_arms():
    average = np.cumsum([0.1, 0.2, 0.4])

    def miss(below, wanted):
        return (below + below / (below + 1.2 * (1 - below))) / 2 - wanted

    control = np.diff([0, *(optimize.brentq(miss, 0, 1, args=(each,)) for each in average), 1])
    effect = dj.state_effect(control, odds_ratio=1.2)
    np.testing.assert_allclose((control + effect.treated.pmf()) / 2, [0.1, 0.2, 0.4, 0.3], atol=1e-6)
    assert size(effect, power=0.8) == pytest.approx(3148, rel=SIMULATED)
    power = dj.power(control, effect.treated, n=1000).iloc[0]
    assert power["power"] == pytest.approx(0.351, abs=3 * power["power_se"])


def test_zhao_rahardja_and_qus_size_for_two_tables():
    # An empty fourth category, and small steps of size, let the program of the test above serve.
    arms, sizes = ([0.66, 0.15, 0.19, 0], [0.61, 0.23, 0.16, 0]), range(290, 8391, 270)
    power = dj.power(*arms, n=sizes, allocation=0.47 / 0.53).set_index("n").loc[8390]
    assert power["power"] == pytest.approx(0.8, abs=3 * power["power_se"])


def test_the_stay_gives_one_treated_arm_for_two_fits_that_are_alike():
    truth = dj.ZeroInflated(dj.NegativeBinomial(mu=6.0, sigma=0.6), 0.25)
    counts = np.round(500 * np.asarray(truth.pmf(26))).astype(int)
    pilot = pd.DataFrame({"died": 0, "initial_stay": np.repeat(np.arange(4, 31), counts)})
    fits = [dj.fit(pilot, window=30, min_stay=4, extension=dj.Part(code)) for code in ("ZINBI", "ZANBI")]
    assert fits[0].log_likelihood == pytest.approx(fits[1].log_likelihood, abs=1e-6)

    def gap(parameter):
        first, second = (dj.calibrate(fit.model(), parameter, mean_difference=1).treated for fit in fits)
        return abs(first.pmf() - second.pmf()).max()

    assert gap("stay") < 1e-5 < 0.01 < gap("extension.mu")
