"""Fits against gamlss and statsmodels."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, stats
from scipy.special import logsumexp

import dahjax as dj
from dahjax.distributions.families import FAMILIES

CASES = json.loads((Path(__file__).parents[1] / "reference" / "fits.json").read_text())["gamlss"]


def table_of(name, request):
    folder = request.getfixturevalue("reference" if name.startswith("simulated") else "real_data")
    table = pd.read_csv(folder / name)
    if name == "azcabgptca.csv":
        return table[table["procedure"] == 1].rename(columns={"los": "initial_stay"})
    if name == "elaia2.csv":
        table = table.dropna(subset="YS_los_since_alert")
        return table.assign(
            died=table["YS_inpatient_mortality"], initial_stay=np.ceil(table["YS_los_since_alert"])
        )
    return table


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['data']}-{case['part']}-{case['family']}")
def test_fit_matches_gamlss(case, request):
    table, name = table_of(case["data"], request), case["part"]
    if name == "extension":
        table = table.drop(columns=["care_days", "dah"], errors="ignore")
    formulas = {key: text.replace("country", "C(country, 'UK')") for key, text in case["formulas"].items()}
    part = {name: dj.Part(case["family"], **formulas)}
    fit = dj.fit(table, window=case["window"], min_stay=case["min_stay"], **part)
    assert fit.converged
    assert fit.parts[name].patients == case["rows"]
    assert fit.parts[name].log_likelihood > case["log_likelihood"] - 0.001
    ours = fit.coefficients.query("part == @name")
    if not case["converged"]:
        noted = ours[ours["note"] != ""]
        assert noted[["parameter", "term", "note"]].to_numpy().tolist() == [
            ["sigma", "country[T.New Zealand]", "boundary"]
        ]
        return
    assert fit.parts[name].log_likelihood < case["log_likelihood"] + 0.01
    expected = np.array([value for terms in case["estimates"].values() for value in terms.values()])
    inside = np.abs(expected) < 30
    assert (ours["note"] == "").tolist() == inside.tolist()
    assert (abs(ours["estimate"] - expected) < 0.02 * ours["std_error"])[inside].all()
    if "std_errors_in_order" in case:
        np.testing.assert_allclose(ours["std_error"], case["std_errors_in_order"], rtol=0.02)


@pytest.mark.parametrize(
    ("name", "window", "min_stay"),
    [("azcabgptca.csv", 30, 4), ("elaia2.csv", 30, 1), ("mimic4_demo_components.csv", 90, 0)],
)
def test_default_fit_describes_real_data(name, window, min_stay, request, x64):
    table = table_of(name, request)
    fit = dj.fit(table, window=window, min_stay=min_stay)
    days = (window - table["initial_stay"] - table.get("care_days", 0)).clip(lower=0) * (1 - table["died"])
    assert fit.converged
    assert abs(fit.model().mean() - days.mean()) < 2 * days.sem()
    assert ("initial stay only" in " ".join(fit.warnings)) == ("care_days" not in table)


def test_death_matches_statsmodels(cohort):
    ours = dj.fit(cohort, window=90, min_stay=4, death="treatment * sex").coefficients.query(
        "part == 'death'"
    )
    theirs = smf.logit("died ~ treatment * sex", cohort).fit(disp=False)
    expected = np.column_stack([theirs.params, theirs.bse, theirs.pvalues, theirs.conf_int()])
    columns = ["estimate", "std_error", "p_value", "lower", "upper"]
    np.testing.assert_allclose(ours[columns], expected, atol=1e-3)


def base_distribution(code, limit, mu, sigma):
    if code.endswith("NBI"):
        return stats.nbinom(np.exp(-sigma), 1 / (1 + np.exp(sigma + mu)))
    if code.endswith("BB"):
        return stats.betabinom(
            limit, stats.logistic.cdf(mu) / np.exp(sigma), stats.logistic.sf(mu) / np.exp(sigma)
        )
    return stats.binom(limit, stats.logistic.cdf(mu)) if code.endswith("BI") else stats.poisson(np.exp(mu))


@pytest.mark.parametrize("name", ["extension", "care"])
@pytest.mark.parametrize("code", [code for code in FAMILIES if not code.endswith(("PIG", "BE", "LOGNO"))])
def test_every_variant_is_at_the_maximum_of_a_scipy_likelihood(code, name, pilot):
    fit = dj.fit(pilot, window=90, min_stay=4, **{name: dj.Part(code)})
    alive = pilot.query("died == 0")
    stay = alive["initial_stay"].to_numpy()
    y, limit = (
        (stay - 4, 86) if name == "extension" else (alive["care_days"][stay < 90], 90 - stay[stay < 90])
    )
    own = fit.coefficients.query("part == @name")

    def log_likelihood(point):
        etas = dict(zip(own["parameter"], point, strict=True))
        base, zero = (
            base_distribution(code, limit, etas["mu"], etas.get("sigma")),
            etas.get("p_zero", -np.inf),
        )
        censored = (y == limit) & (code.endswith("NBI") or "B" not in code)
        log_mass = (
            base.logpmf(y) if not censored.any() else np.where(censored, base.logsf(y - 1), base.logpmf(y))
        )
        log_mass += stats.logistic.logsf(zero)
        if code.startswith("ZA"):
            # Summed, since 1 − P(0) cancels where mu is at its boundary.
            positive = logsumexp(base.logpmf(np.arange(1, 87)[:, None]), 0) if "BB" in code else base.logsf(0)
            return np.where(y == 0, stats.logistic.logcdf(zero), log_mass - positive).sum()
        return np.where(y == 0, np.logaddexp(stats.logistic.logcdf(zero), log_mass), log_mass).sum()

    point = own["estimate"].to_numpy()
    assert fit.converged
    assert fit.parts[name].log_likelihood == pytest.approx(log_likelihood(point), abs=1e-4)
    slope = optimize.approx_fprime(point, log_likelihood, 1e-6)
    assert (abs(slope * own["std_error"]).fillna(0) < 0.01).all()


@pytest.mark.parametrize("model", dj.COMPARATORS)
def test_a_comparator_needs_only_totals_and_agrees_with_its_own_pmf(model, pilot, x64):
    dah = (90 - pilot["initial_stay"] - pilot["care_days"]) * (1 - pilot["died"])
    fit = dj.fit_comparator(pilot[["died"]].assign(dah=dah), model, window=90, min_stay=4)
    patients = dj.Patients(pilot["died"].to_numpy(), None, None, dah.to_numpy())
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(float(fit.model().log_prob(patients).sum()))
    location = "home.mu" if "home" in fit.parts else "away.mu"
    for step in (-0.01, 0.01):
        assert fit.model().shift({location: step}).log_prob(patients).sum() < fit.log_likelihood
