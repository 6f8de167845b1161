"""Awkward pilots: each ends in a true status and named estimates, or in an InputError."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dahjax as dj
from benchmarks.accuracy.small_pilots import MODELS, count
from dahjax.fitting.optimiser import scaled_regression as problem
from dahjax.fitting.optimiser.newton import ITERATION_LIMIT

ENDPOINT = {"window": 90, "min_stay": 4}


def notes(fit, part):
    table = fit.coefficients.query("part == @part")
    return {f"{row.parameter} {row.term}": row.note for row in table.itertuples() if row.note}


def test_no_deaths_is_a_boundary_that_spoils_nothing_else(pilot):
    fit = dj.fit(pilot.query("died == 0"), **ENDPOINT)
    assert notes(fit, "death") == {"p_death Intercept": "boundary"}
    assert fit.model().p_death < 1e-8
    assert fit.coefficients.query("note != ''")[["std_error", "p_value"]].isna().all(axis=None)
    plain = dj.fit(pilot, **ENDPOINT, extension=dj.Part("PIG")).coefficients["std_error"]
    np.testing.assert_allclose(fit.coefficients["std_error"].dropna(), plain[1:], rtol=1e-3)


def test_separation_is_named_and_the_other_arm_keeps_its_standard_error(cohort):
    table = cohort.assign(died=cohort["died"] * (1 - cohort["treatment"]))
    fit = dj.fit(table, **ENDPOINT, death="treatment")
    deaths = table.query("treatment == 0")["died"]
    assert notes(fit, "death") == {"p_death treatment": "separation"}
    assert fit.coefficients["std_error"][0] == pytest.approx((len(deaths) * deaths.var(ddof=0)) ** -0.5, 1e-3)
    assert any("separation" in warning for warning in fit.warnings)


def test_complete_separation_by_a_continuous_covariate(pilot):
    table = pilot.assign(score=np.arange(200.0), died=(np.arange(200) >= 190).astype(int))
    fit = dj.fit(table, **ENDPOINT, death="score")
    assert fit.converged
    assert set(notes(fit, "death").values()) == {"separation"}


def test_aliased_columns_are_named_and_not_counted(pilot):
    table = pilot.assign(female=1 - pilot["sex"], constant=7)
    fit = dj.fit(table, **ENDPOINT, extension=dj.Part("PIG", mu="sex + female + constant"))
    plain = dj.fit(table, **ENDPOINT, extension=dj.Part("PIG", mu="sex"))
    assert notes(fit, "extension") == {"mu female": "aliased", "mu constant": "aliased"}
    assert fit.gaic() == pytest.approx(plain.gaic())


@pytest.mark.parametrize(("origin", "unit"), [(2020, 1), (0, 1e9), (0, 1e-9), (1.7e9, 86_400)])
def test_covariates_fit_equally_well_on_any_scale(origin, unit, pilot):
    x = np.random.default_rng(0).normal(size=200) + pilot["sex"]
    part = dj.Part("ZIPIG", mu="x * treatment", sigma="x")
    plain, scaled = (dj.fit(pilot.assign(x=v), **ENDPOINT, extension=part) for v in (x, origin + unit * x))
    assert scaled.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-5)
    rows = plain.coefficients["term"].str.startswith("x")
    for column in ("estimate", "std_error"):
        np.testing.assert_allclose(
            scaled.coefficients[column][rows] * unit, plain.coefficients[column][rows], 2e-3
        )


@pytest.mark.parametrize(
    ("stays", "care", "certain"),
    [([4] * 9, 0, 86), ([90] * 9, 0, 0), ([10] * 9, 80, 0), ([4], 0, 86)],
    ids=["no extension", "all censored", "never home", "one patient"],
)
def test_a_pilot_with_no_variation_gives_that_outcome(stays, care, certain, x64):
    fit = dj.fit(pd.DataFrame({"died": 0, "initial_stay": stays, "care_days": care}), **ENDPOINT)
    assert fit.model().pmf()[certain] == pytest.approx(1, abs=1e-4)
    assert np.isfinite(fit.log_likelihood)
    assert "nan" not in str(fit)


def test_a_fit_that_did_not_converge_says_so_and_gives_no_results(pilot, monkeypatch, tmp_path):
    run = problem.Problem.minimise

    def exhausted(*arguments):
        result = run(*arguments)
        return result._replace(status=np.full_like(result.status, ITERATION_LIMIT))

    monkeypatch.setattr(problem.Problem, "minimise", exhausted)
    fit = dj.fit(pilot, **ENDPOINT)
    assert not fit.converged
    assert fit.coefficients["p_value"].isna().all()
    assert "did not converge (iteration limit)" in str(fit)
    assert not dj.select(pilot, **ENDPOINT, families={"extension": ["PIG"], "care": []}).converged
    for ask in (fit.model, fit.predict, lambda: fit.simulate(5), lambda: fit.save(tmp_path / "fit.json")):
        with pytest.raises(dj.FitError, match="did not converge"):
            ask()


def test_minimum_stay_by_patient_moves_each_patients_limit(pilot, x64):
    table = pilot.assign(floor=np.where(pilot["sex"] == 1, 2, 4))
    fit = dj.fit(table, window=90, min_stay="floor", extension=dj.Part("PO"), care=None)
    alive = table.query("died == 0")
    poisson, y = stats.poisson(fit.model().parameters["extension.mu"]), alive["initial_stay"] - alive["floor"]
    expected = np.where(alive["initial_stay"] == 90, poisson.logsf(y - 1), poisson.logpmf(y)).sum()
    assert fit.parts["extension"].log_likelihood == pytest.approx(expected)
    pmfs = fit.predict(pd.DataFrame({"floor": [2, 4]}), kind="pmf").to_numpy()
    assert [np.flatnonzero(pmf).max() for pmf in pmfs] == [88, 86]


@pytest.mark.parametrize("model", MODELS)
def test_small_pilots_end_truthfully(model):
    counts = count(50, model, 12)
    assert counts["converged"] + counts["not converged"] == 12
    assert counts["silent NaN"] == counts["disproved"] == 0


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"initial_stay": 3}, {}, "below the minimum stay"),
        ({"care_days": 90}, {}, "longer than the days left"),
        ({"died": 1}, {}, "no survivors"),
        ({"died": 2}, {}, "neither 0 nor 1"),
        ({}, {"window": 0}, "window is 0"),
        ({}, {"min_stay": "flor"}, "flor"),
        ({}, {"extension": "ZIPIG"}, "Give a Part"),
        ({}, {"extension": None}, "Give a Part"),
        ({}, {"extension": dj.Part("ordinal")}, "cannot be 'ordinal'"),
        ({}, {"protocol": dj.Part("PO")}, "cannot be 'PO'"),
        ({}, {"death": "treatmnt"}, "Did you mean 'treatment'"),
        ({}, {"death": "initial_stay"}, "is an outcome"),
        ({}, {"extension": dj.Part("PO", mu="extended")}, "is an outcome"),
        ({}, {"care": dj.Part("ZABB", mu="C(extension)")}, "no value for some extensions"),
        ({"sex": np.nan}, {"death": "sex"}, "sex is missing in rows"),
        ({"sex": np.inf}, {"death": "sex"}, "not a finite number"),
        ({}, {"death": "log(sex)"}, "not a finite number"),
        ({}, {"death": "log(country)"}, "cannot be computed"),
        ({"country": "UK"}, {"death": "country"}, "only the level 'UK'"),
        ({"day": pd.Timestamp("2020-01-01")}, {"death": "day"}, "Turn it into a number"),
    ],
)
def test_impossible_input_is_refused(change, options, message, pilot):
    with pytest.raises(dj.InputError, match=message):
        dj.fit(pilot.assign(**change), **ENDPOINT | options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda pilot: dj.Part("ZIPG"), "Did you mean"),
        (lambda pilot: dj.Part("PO", sigma="sex"), "no parameter sigma"),
        (lambda pilot: dj.fit_comparator(pilot, "flipped_poison", window=90), "flipped_poisson"),
        (lambda pilot: dj.fit_comparator(pilot, "zero_adjusted_beta", window=90, death="1"), "no death part"),
        (lambda pilot: dj.fit(pilot.drop(columns="care_days"), window=90, care=dj.Part("PO")), "care=None"),
    ],
)
def test_impossible_models_are_refused(call, message, pilot):
    with pytest.raises(dj.InputError, match=message):
        call(pilot)
