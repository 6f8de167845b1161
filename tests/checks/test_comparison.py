import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dahjax as dj
from dahjax.checks import totals
from dahjax.checks.totals import average_pmf, dah_log_likelihood
from tests.checks.pilots import (
    DAYS,
    ENDPOINT,
    comparison,
    negative_binomial,
    pilot_fit,
    simulated_pilot,
    totals_from,
)

QUICK = ENDPOINT | {"replicates": 400}
OURS = ("divide_and_conquer", 4)


def by_key(result):
    return result.table.set_index(["model", "min_stay"])


def test_eleven_fits_are_ranked_by_discrepancy():
    result = comparison()
    table = by_key(result)
    assert set(table.index) == {OURS} | {(model, stay) for model in dj.COMPARATORS for stay in (0, 4)}
    assert list(table.index) == list(result.fits) == list(result.checks)
    assert table["discrepancy"].is_monotonic_increasing
    assert (table["status"] == "ok").all()
    assert table["n_parameters"][OURS] == 7
    np.testing.assert_allclose(table["aic"], 2 * table["n_parameters"] - 2 * table["log_likelihood"])


def test_divide_and_conquer_leads_on_a_large_sample_from_table_2(reference):
    table = by_key(dj.compare(pd.read_csv(reference / "simulated_2000.csv"), **QUICK))
    assert table.index[0] == table["aic"].idxmin() == OURS


@pytest.mark.parametrize("model", dj.COMPARATORS)
def test_a_comparator_has_the_best_or_near_best_aic_on_its_own_totals(model):
    result = dj.compare(totals_from(model, 5000, seed=1), **QUICK)
    aic = by_key(result)["aic"]
    # A rival with one more parameter gains a chi-squared on one degree of freedom.
    assert aic[model, 4] - aic.min() < stats.chi2(1).ppf(0.999) - 2
    assert aic[model, 0] > aic[model, 4] + 10
    assert result.table.iloc[-1][["model", "status"]].tolist() == ["divide_and_conquer", "failed"]
    assert "initial_stay" in result.table.iloc[-1]["reason"]


def test_the_log_likelihood_is_that_of_the_totals():
    pilot = simulated_pilot()
    fit = dj.fit_comparator(pilot, "flipped_negative_binomial", **ENDPOINT, mu="sex")
    death, intercept, slope, log_sigma = fit.coefficients["estimate"]
    p_death, away = stats.logistic.cdf(death), pilot["initial_stay"] + pilot["care_days"] - 4
    law = negative_binomial(np.exp(intercept + slope * pilot["sex"]), np.exp(log_sigma))
    zero = (pilot["died"] == 1) | (away == DAYS)
    chances = np.where(zero, p_death + (1 - p_death) * law.sf(DAYS - 1), (1 - p_death) * law.pmf(away))
    assert dah_log_likelihood(fit) == pytest.approx(np.log(chances).sum(), rel=1e-9)
    assert dah_log_likelihood(fit) > fit.log_likelihood + 1


def test_large_pilots_are_summed_in_pieces(monkeypatch):
    fit = pilot_fit()
    pmf, log_likelihood = average_pmf(fit), dah_log_likelihood(fit)
    monkeypatch.setattr(totals, "_PMFS_AT_ONCE", 7)
    assert dah_log_likelihood(fit) == pytest.approx(log_likelihood, rel=1e-12)
    np.testing.assert_allclose(average_pmf(fit), pmf, rtol=1e-12)


def test_selection_gives_every_model_the_covariate_that_matters():
    arms = [totals_from("flipped_negative_binomial", 150, 1), totals_from("flipped_poisson", 150, 2)]
    pilot = pd.concat(arms, keys=[0, 1], names=["site"]).reset_index("site").reset_index(drop=True)
    result = dj.compare(pilot[["site", "dah"]], window=90, terms="site", replicates=400)
    plain = dj.compare(pilot[["dah"]], window=90, replicates=400)
    assert all("site" in fit.coefficients["term"].tolist() for fit in result.fits.values())
    assert result.table["aic"].max() < plain.table["aic"].min()


def test_each_fit_can_be_calibrated_on_its_location():
    result = comparison()
    assert all(result.locations[key] in fit.model().parameters for key, fit in result.fits.items())
    key = ("flipped_poisson", 4)
    effect = dj.calibrate(result.fits[key].model(), result.locations[key], mean_difference=2)
    control = effect.control.parameters
    assert effect.coefficient == pytest.approx(np.log(1 - 2 / (1 - control["p_death"]) / control["away.mu"]))


def test_totals_without_deaths_fit_only_the_zero_adjusted_models():
    result = dj.compare(totals_from("zero_adjusted_beta", 300, seed=1)[["dah"]], window=90, replicates=400)
    assert set(result.fits) == {("zero_adjusted_beta", 0), ("zero_adjusted_beta_binomial", 0)}
    assert result.table["status"].tolist() == ["ok"] * 2 + ["failed"] * 4
    assert "Flipped Poisson, no minimum stay: failed. It needs the column died" in str(result)


def test_a_fit_that_did_not_converge_is_listed_as_failed_with_no_numbers():
    fit = pilot_fit()
    parts = fit.parts | {"care": dataclasses.replace(fit.parts["care"], status="too many iterations")}
    broken = dataclasses.replace(fit, _assembly=dataclasses.replace(fit._assembly, parts=parts))
    result = dj.compare(simulated_pilot(), **QUICK, fit=broken)
    last = result.table.iloc[-1]
    assert (last["model"], last["status"]) == ("divide_and_conquer", "failed")
    assert last[["discrepancy", "log_likelihood", "aic"]].isna().all()
    assert OURS not in result.fits
    assert "did not converge" in str(result)


def test_stays_below_the_minimum_fail_only_the_comparators_that_assume_it():
    pilot = simulated_pilot().replace({"initial_stay": {4: 3}})
    result = dj.compare(pilot, **QUICK, fit=dj.fit(pilot, **ENDPOINT, protocol=dj.Part("ordinal")))
    assert set(result.fits) == {OURS} | {(model, 0) for model in dj.COMPARATORS}
    assert "cannot describe stays below the minimum" in result.table["reason"].iloc[-1]


def test_a_column_of_minimum_stays_is_used_and_stays_text():
    name = "<b>least</b>"
    pilot = totals_from("zero_adjusted_beta", 300, seed=1)[["dah"]].assign(**{name: 4})
    result = dj.compare(pilot, window=90, min_stay=name, replicates=400)
    aic = by_key(result)["aic"]
    assert aic["zero_adjusted_beta", name] < aic["zero_adjusted_beta", 0]
    assert name not in result._repr_html_()
    assert "&lt;b&gt;least" in result._repr_html_()


def test_a_given_fit_is_used_and_must_be_of_this_pilot():
    pilot = simulated_pilot()
    own = dj.fit(pilot, **ENDPOINT, extension=dj.Part("NBI"))
    assert dj.compare(pilot, **QUICK, fit=own).fits[OURS] is own
    with pytest.raises(dj.InputError, match="other patients"):
        dj.compare(pilot.iloc[1:], **QUICK, fit=own)
    with pytest.raises(dj.InputError, match="min_stay=3"):
        dj.compare(pilot, window=90, min_stay=3, fit=own)
    with pytest.raises(dj.InputError, match="flipped_poisson fit"):
        dj.compare(pilot, **QUICK, fit=comparison().fits["flipped_poisson", 4])


def test_a_fault_in_the_input_is_raised_and_not_listed():
    with pytest.raises(dj.InputError, match="below the minimum stay"):
        dj.compare(simulated_pilot(), window=90, min_stay=6)
    with pytest.raises(dj.InputError, match="Did you mean 'sex'"):
        dj.compare(simulated_pilot(), **QUICK, terms="sx")
    with pytest.raises(dj.InputError, match="there are no terms"):
        dj.compare(simulated_pilot(), **QUICK, keep="treatment")
