"""A fit's models, predictions, simulations and bootstrap refits."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dahjax as dj
from dahjax.checks.residuals import part_cdf_bounds
from dahjax.fitting.inference.bootstrap import refit_bootstrap

PATIENT = pd.DataFrame({"treatment": [1], "country": ["UK"]}, index=["new"])


def by_hand(fit):
    """The DAH pmf of PATIENT, enumerated from the coefficients with SciPy."""
    table = fit.coefficients.set_index(["part", "parameter", "term"])["estimate"].sort_index()

    def eta(part, parameter, extension=0):
        values = {"Intercept": 1, "treatment": 1, "country[T.UK]": 1, "extension": extension}
        values["extended"] = extension > 0
        return sum(estimate * values.get(term, 0) for term, estimate in table[part, parameter].items())

    mu, sigma, expit = np.exp(eta("extension", "mu")), np.exp(eta("extension", "sigma")), stats.logistic.cdf
    frailty = np.exp(np.linspace(-12, 9, 4000))
    weights = stats.invgauss.pdf(frailty, sigma, scale=1 / sigma) * frailty * 21 / 3999
    stays = stats.poisson.pmf(np.arange(86)[:, None], mu * frailty) @ weights
    pmf = np.zeros(91)
    for extension, chance in enumerate(stays):
        left, mean = 86 - extension, expit(eta("care", "mu", extension))
        spread, none = np.exp(eta("care", "sigma")), expit(eta("care", "p_zero", extension))
        care = stats.betabinom.pmf(np.arange(1, left + 1), left, mean / spread, (1 - mean) / spread)
        pmf[: left + 1] += chance * np.append(none, (1 - none) * care / care.sum())[::-1]
    pmf *= 1 - expit(eta("death", "p_death"))
    pmf[0] += 1 - pmf.sum()
    return pmf


def test_a_prediction_respects_the_link_from_stay_to_care(regression):
    expected = by_hand(regression)
    np.testing.assert_allclose(regression.predict(PATIENT, kind="pmf").loc["new"], expected, atol=1e-9)
    summary, days = regression.predict(PATIENT).loc["new"], stats.rv_discrete(values=(range(91), expected))
    assert list(summary) == pytest.approx([days.mean(), *days.ppf([0.5, 0.25, 0.75]), expected[0]])


def test_parameters_follow_each_patients_own_stay(regression):
    patients = pd.concat([PATIENT] * 2).assign(initial_stay=[4, 14])
    odds = stats.logistic.ppf(regression.predict(patients, kind="parameters")["care.mu"])
    slope = regression.coefficients.query("term == 'extension'")["estimate"].item()
    assert odds[1] - odds[0] == pytest.approx(10 * slope)


def test_the_model_and_its_strata_average_over_the_pilot(regression, cohort, x64):
    pmfs = regression.predict(kind="pmf", treatment=0)
    np.testing.assert_allclose(regression.model(treatment=0).pmf(), pmfs.mean(), atol=1e-12)
    strata = regression.strata("sex", treatment=0)
    assert strata.labels == (0, 1)
    assert strata.shares[1] == pytest.approx(cohort["sex"].mean())
    np.testing.assert_allclose(strata.models[1].pmf(), pmfs[cohort["sex"] == 1].mean(), atol=1e-12)


def test_simulated_patients_follow_the_pmf_and_give_the_fit_back(regression):
    patients = regression.simulate(20_000, seed=3, treatment=1, country="UK")
    bins = np.r_[0, 1, 30:80:5, 80:87]
    counts = np.add.reduceat(np.bincount(patients["dah"], minlength=91), bins)
    assert stats.chisquare(counts, 20_000 * np.add.reduceat(by_hand(regression), bins)).pvalue > 0.001
    patients = regression.simulate(10_000, seed=4)
    parts = {name: dj.Part(part.family, **part.formulas) for name, part in list(regression.parts.items())[1:]}
    again = dj.fit(patients, window=90, min_stay=4, death="treatment", **parts).coefficients
    assert (abs(again["estimate"] - regression.coefficients["estimate"]) < 3.7 * again["std_error"]).all()


def test_simulation_is_seeded_keeps_the_given_patients_and_never_repeats_itself(regression, cohort):
    first, same, other = (regression.simulate(cohort, seed=seed) for seed in (1, 1, 2))
    assert first.equals(same)
    assert not first.equals(other)
    assert first[["id", "country"]].equals(cohort[["id", "country"]])
    twins = regression.simulate(4096, treatment=1, country="UK")["dah"].to_numpy().reshape(2, -1)
    assert abs(np.corrcoef(twins)[0, 1]) < 4 / np.sqrt(2048)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.predict(PATIENT.assign(country="Peru")), "'Peru', which is not among the levels"),
        (lambda fit: fit.model(country="uk"), "Did you mean 'UK'"),
        (lambda fit: fit.model(treatmnt=0), "Did you mean 'treatment'"),
        (lambda fit: fit.model(treatment="yes"), "fitted as a number"),
        (lambda fit: fit.model(treatment=[0, 1]), "one number or label"),
        (lambda fit: fit.predict(PATIENT[["country"]]), "no column 'treatment'"),
        (lambda fit: fit.predict(PATIENT.assign(treatment=np.nan)), "treatment is missing"),
        (lambda fit: fit.predict({"treatment": 1}), "must be a DataFrame"),
        (lambda fit: fit.predict(PATIENT, kind="pdf"), "Did you mean 'pmf'"),
        (lambda fit: fit.predict(PATIENT, kind="parameters"), "initial_stay"),
        (lambda fit: fit.save(None), "name of a file"),
        (lambda fit: fit.simulate(0), "number of patients is 0"),
        (lambda fit: fit.strata("id"), "above the limit"),
        (lambda fit: fit.strata("sex", sex=1), "cannot also define strata"),
    ],
)
def test_impossible_questions_are_refused(ask, message, regression):
    with pytest.raises(dj.InputError, match=message):
        ask(regression)


def test_cdf_bounds_match_scipy(pilot):
    fit = dj.fit(pilot, window=90, min_stay=4, extension=dj.Part("PO"), care=None)
    bounds, y = part_cdf_bounds(fit, "extension"), pilot.query("died == 0")["initial_stay"] - 4
    poisson = stats.poisson(fit.model().extension.mu)
    np.testing.assert_allclose(bounds, np.column_stack([poisson.cdf(y - 1), poisson.cdf(y)]), atol=1e-12)


def test_a_bootstrap_replicate_is_the_fit_of_that_resample(pilot):
    def fitted(table):
        care = dj.Part("ZABB", p_zero="extended + sex")
        return dj.fit(table, window=90, min_stay=4, extension=dj.Part("PIG", mu="treatment + sex"), care=care)

    fit, drawn = fitted(pilot), np.random.default_rng([5, 0]).integers(200, size=(3, 200))
    for by in (None, "country"):
        models, converged = refit_bootstrap(fit, replicates=3, seed=5, fixed={"treatment": 0}, by=by)
        again = fitted(pilot.iloc[drawn[2]])
        expected = again.strata(by, treatment=0) if by else again.model(treatment=0)
        assert converged.all()
        for leaf, one in zip(jax.tree.leaves(models), jax.tree.leaves(expected), strict=True):
            np.testing.assert_allclose(leaf[2], one, rtol=1e-3, atol=1e-7)
