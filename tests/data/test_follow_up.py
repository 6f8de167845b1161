"""Follow-up that ends early, from episodes to checks, against the truth and statsmodels' Kaplan–Meier."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight

import dahjax as dj
from dahjax.data.components import checked_pilot
from dahjax.fitting.inference.bootstrap import refit_bootstrap
from tests.checks.pilots import ENDPOINT, negative_binomial

WINDOW, MORTALITY, MU, SIGMA = 90, 0.25, 6.0, 0.8
STAY = {"extension": dj.Part("NBI"), "care": None}


@cache
def cohort(patients=6000, seed=1):
    """Half are frail, deaths are spread over the window, and a third are lost at random."""
    random = np.random.default_rng(seed)
    frail = random.integers(2, size=patients)
    dies = random.random(patients) < MORTALITY + 0.3 * (frail - 0.5)
    death = np.where(dies, random.integers(1, WINDOW + 1, patients), np.inf)
    contact = np.where(random.random(patients) < 0.38, random.integers(WINDOW, size=patients), 200)
    stay = 4 + negative_binomial(MU, SIGMA).rvs(patients, random_state=random)
    seen, ids = np.minimum(death, contact), np.arange(patients)
    columns = {"death_date": np.where(death <= contact, death, np.nan), "last_contact": seen, "frail": frail}
    episodes = pd.DataFrame({"id": ids, "start": 0, "end": np.minimum(stay, seen)})
    return dj.derive(episodes, pd.DataFrame({"id": ids, **columns, "site": ids % 12}), window=WINDOW)


@cache
def plain_fit():
    return dj.fit(cohort(), **ENDPOINT, **STAY)


def kaplan_meier(pilot):
    """Mortality at the window, and Greenwood's standard error."""
    curve = SurvfuncRight(pilot["last_known_day"], pilot["died"].fillna(0).astype(int))
    return 1 - curve.surv_prob[-1], curve.surv_prob_se[-1]


def test_mortality_and_its_error_are_kaplan_meiers_and_all_is_near_the_truth():
    pilot, fit = cohort(), plain_fit()
    mortality, error = kaplan_meier(pilot)
    assert pilot["follow_up_ended_early"].mean() == pytest.approx(1 / 3, abs=0.02)
    assert pilot["died"].mean() > MORTALITY + 6 * error
    assert fit.model().p_death == pytest.approx(mortality, rel=1e-5)
    table = fit.coefficients
    assert table["std_error"][0] * mortality * (1 - mortality) == pytest.approx(error, rel=1e-4)
    truth = np.log([MORTALITY / (1 - MORTALITY), MU, SIGMA])
    assert (abs(table["estimate"] - truth) < 3 * table["std_error"]).all()
    (note,) = [each for each in fit.warnings if "Kaplan–Meier" in each]
    assert f"{mortality:.1%}" in note
    assert "unrelated to a patient's outlook" in note


def test_the_patients_keep_their_mix_in_models_strata_and_saved_fits(tmp_path):
    fit = dj.fit(cohort(), **ENDPOINT, **STAY, death="frail")
    fit.save(tmp_path / "fit.json")
    for each in (fit, dj.load_fit(tmp_path / "fit.json")):
        model = each.model()
        assert model.weights @ model.components.p_death == pytest.approx(kaplan_meier(cohort())[0], rel=1e-5)
        np.testing.assert_allclose(each.strata("frail").shares, model.weights)
        assert any("Kaplan–Meier" in warning for warning in each.warnings)
    assert model.weights[1] == pytest.approx(cohort()["frail"].mean(), abs=0.015)
    assert list(fit.simulate(3).columns) == ["frail", "died", "initial_stay", "dah"]


def test_each_resample_has_its_own_kaplan_meier():
    pilot = cohort().sort_values("follow_up_ended_early", kind="stable")
    models, converged = refit_bootstrap(plain_fit(), replicates=3, seed=5)
    drawn = np.random.default_rng([5, 0]).integers(len(pilot), size=(3, len(pilot)))
    assert converged.all()
    np.testing.assert_allclose(models.p_death, [kaplan_meier(pilot.iloc[rows])[0] for rows in drawn], 1e-5)


def test_resampled_sites_take_their_lost_patients_along():
    pilot = cohort(900)
    drawn = np.random.default_rng([5, 0]).integers(12, size=(2, 12))
    expected = [kaplan_meier(pd.concat([pilot[pilot["site"] == site] for site in row]))[0] for row in drawn]
    fit = dj.fit(pilot, **ENDPOINT, care=None, extension=dj.Part("NBI", mu="(1 | site)"))
    models, _ = refit_bootstrap(fit, replicates=2, seed=5)
    np.testing.assert_allclose(models.components.p_death, expected, 1e-5)
    model = (fit := dj.fit(pilot, **ENDPOINT, **STAY, death="(1 | site)")).model()
    assert model.weights @ model.components.p_death == pytest.approx(kaplan_meier(pilot)[0], abs=0.003)
    models, _ = refit_bootstrap(fit, replicates=2, seed=5)
    np.testing.assert_allclose((models.weights * models.components.p_death).sum(axis=1), expected, atol=0.003)


def test_the_checks_pass_a_right_model():
    assert dj.qq_check(plain_fit()).warnings == ()
    values = dj.residuals(plain_fit(), "death", repeats=1)[1]
    assert stats.kstest(values, "norm").pvalue > 0.01


def test_a_model_of_the_totals_has_kaplan_meiers_zeros():
    fit = dj.fit_comparator(cohort(), "zero_adjusted_beta_binomial", **ENDPOINT)
    mortality, error = kaplan_meier(cohort())
    assert fit.model().pmf()[0] == pytest.approx(mortality, rel=1e-4)
    assert fit.coefficients["std_error"][2] * mortality * (1 - mortality) == pytest.approx(error, rel=1e-4)


def test_the_window_decides_who_died_survived_or_was_lost():
    pilot = pd.DataFrame({"died": [1, 1, 1, 0, 0, 0], "last_known_day": [30, 31, 0, 29, 30, None]})
    checked = checked_pilot(pilot.assign(initial_stay=5), window=30, min_stay=0)
    assert checked["died"].to_dict() == {0: 1, 1: 0, 2: 1, 4: 0, 5: 0}
    with pytest.raises(dj.InputError, match="Nobody was followed alive to day 40"):
        dj.fit(pilot[:5].assign(initial_stay=5), window=40)
    with pytest.raises(dj.InputError, match="last_known_day is missing"):
        dj.fit(pilot.assign(died=1, initial_stay=5), window=30)


def test_losses_without_their_days_are_said_to_overstate_mortality():
    fit = dj.fit(cohort().drop(columns="last_known_day"), **ENDPOINT, **STAY)
    assert any("overstates mortality" in warning for warning in fit.warnings)


def test_care_days_that_are_not_modelled_may_be_faulty():
    untidy = cohort().assign(care_days="see notes")
    assert dj.fit(untidy, **ENDPOINT, **STAY).log_likelihood == plain_fit().log_likelihood
    assert "care" not in dj.select(untidy, **ENDPOINT, families={"extension": "NBI", "care": []}).parts
    with pytest.raises(dj.InputError, match="care_days"):
        dj.fit(untidy, **ENDPOINT)


def test_follow_up_that_stops_at_discharge_is_warned_of():
    pilot = pd.DataFrame({"died": [1, *[0] * 9], "initial_stay": [2, *[5] * 6, 40, 40, 40]})
    arm = dj.Observed(pilot.assign(last_known_day=pilot["initial_stay"]), window=30)
    assert any("stands for 3.0 patients" in each and "went home" in each for each in arm.warnings)
    assert not any("went home" in each for each in plain_fit().warnings)


def test_version_2_of_a_saved_fit_keeps_its_weights():
    stored = dj.load_fit(Path(__file__).parents[1] / "formats" / "fit_v2.json")
    assert np.asarray(stored.model().pmf()) == pytest.approx(np.asarray(plain_fit().model().pmf()), abs=1e-6)
    again, first = (json.loads(fit.to_json())["weights"] for fit in (stored, plain_fit()))
    assert again == pytest.approx(first, rel=1e-12)  # A sum that is shared out and added up again is rounded.


def test_a_covariate_of_death_gains_the_likelihood_that_its_sandwich_error_allows():
    """A third are lost. Weights that counted them as seen would make the likelihood ratio too large."""
    plain, other = plain_fit(), dj.fit(cohort(), **ENDPOINT, **STAY, death="I(site < 6)")
    wald = (other.coefficients["estimate"][1] / other.coefficients["std_error"][1]) ** 2
    assert 2 * (other.log_likelihood - plain.log_likelihood) == pytest.approx(wald, rel=0.03)
