import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import dahjax as dj


@pytest.fixture(scope="module")
def cohort():
    return dj.Notacs().simulate(100_000, seed=1)


def test_simulated_patients_have_the_shares_that_the_reading_of_table_2_gives(cohort):
    alive = cohort[cohort["died"] == 0]
    stay = alive["initial_stay"]
    shares = [(cohort["died"], 0.01), (alive["care_days"] > 0, 0.225), (stay <= 7, 0.57)]
    shares += [(stay > 25, 0.086), (stay == 90, 0.017), (cohort["country"] == "Australia", 0.2)]
    for flags, expected in shares:
        # The expected values are themselves simulated and rounded.
        assert flags.mean() == pytest.approx(expected, abs=4 * stats.sem(flags) + 0.01 * expected)


def test_it_agrees_with_a_cohort_simulated_by_other_software(cohort, reference):
    other = pd.read_csv(reference / "simulated_2000.csv")
    assert list(cohort) == list(other)
    ours, theirs = (patients[patients["died"] == 0] for patients in (cohort, other))
    for column in ("initial_stay", "care_days"):
        for group in ("treatment == 1 and bmi_high == 0", "sex == 1", "country == 'New Zealand'"):
            assert stats.mannwhitneyu(ours.query(group)[column], theirs.query(group)[column]).pvalue > 0.001


def test_one_kind_of_patient_has_the_parameters_of_table_2():
    model = dj.Notacs().model(treatment=1, age_over_50=1, bmi_high=1, sex=0, country="New Zealand")
    found = {name: np.ravel(value) for name, value in model.parameters.items()}
    assert found["extension.mu"] == pytest.approx(np.exp(0.935 + 0.939 - 1.236 - 0.629 + 0.192 + 1.733))
    assert found["extension.sigma"] == pytest.approx(np.exp(1.475 - 1.417 - 1.088 - 1.530 + 2.311))
    assert found["care.p_zero"] == pytest.approx(special.expit(2.762 - 1.120 - np.array([0, 1.427])))
    assert found["care.mu"][10] == pytest.approx(special.expit(-2.917 + 0.7))
    assert found["care.sigma"][1] == pytest.approx(np.exp(-36.075 - 1.831 + 34.785))


def test_the_exact_pmf_is_that_of_the_simulated_patients(cohort):
    control = cohort[cohort["treatment"] == 0]
    dah = (90 - control["initial_stay"] - control["care_days"]) * (1 - control["died"])
    pmf = np.asarray(dj.Notacs().model(treatment=0).pmf(), float)[:87]
    assert stats.chisquare(np.bincount(dah), len(dah) * pmf / pmf.sum()).pvalue > 0.001


def test_shares_are_replaceable():
    notacs = dj.Notacs(shares={"sex": 0.8, "country": {"UK": 1}})
    assert notacs.shares["age_over_50"] == 0.9
    weights = notacs.model(treatment=0, age_over_50=1, bmi_high=0).weights
    assert weights.tolist() == pytest.approx([0.2, 0.8])
    assert dj.Notacs().shares["sex"] == 0.33


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dj.Notacs(shares={"bmi_hi": 0.5}), "Did you mean 'bmi_high'"),
        (lambda: dj.Notacs(shares={"sex": 33}), "share of sex"),
        (lambda: dj.Notacs(shares={"country": {"UK": 0.5}}), "add up"),
        (lambda: dj.Notacs(shares={"country": {"France": 1}}), "no country"),
        (lambda: dj.Notacs().model(treatment=2), "one of 0, 1"),
        (lambda: dj.Notacs().simulate(0), "n is 0"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(dj.InputError, match=message):
        call()
