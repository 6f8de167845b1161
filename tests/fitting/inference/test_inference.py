"""Intervals, tests, treatment effects and the printed table."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import dahjax as dj

ENDPOINT = {"window": 90, "min_stay": 4}


def poisson_trial(random, patients, effect=-0.3):
    arm = np.arange(patients) % 2
    stay = 2 + random.poisson(np.exp(1.8 + effect * arm))
    return pd.DataFrame({"arm": arm, "died": random.binomial(1, 0.1 + 0.05 * arm), "initial_stay": stay})


def fit_trial(table, death="arm"):
    return dj.fit(table, window=40, min_stay=2, death=death, extension=dj.Part("PO", mu="arm"))


@pytest.mark.slow
def test_intervals_cover_at_their_level():
    pilots, size = 150, 1000
    patients = dj.Notacs(shares={"country": {"UK": 1}}).simulate(pilots * size, seed=2)
    extension = dj.Part(
        "PIG", mu="age_over_50 + treatment * bmi_high + sex", sigma="treatment * bmi_high + sex"
    )
    fits = (
        dj.fit(patients[first : first + size], **ENDPOINT, extension=extension, care=None)
        for first in range(0, len(patients), size)
    )
    table = pd.concat(fit.coefficients for fit in fits).merge(
        dj.Notacs().coefficients, on=["part", "parameter", "term"], suffixes=("", "_true")
    )
    covered = table["estimate_true"].between(table["lower"], table["upper"]).to_numpy().reshape(pilots, 11)
    assert abs(covered.mean() - 0.95) < 3 * stats.sem(covered.mean(axis=1))
    assert covered.sum(axis=0).min() >= stats.binom.ppf(0.001, pilots, 0.95)


def test_treatment_effect_matches_the_closed_form():
    table = poisson_trial(np.random.default_rng(0), 400)
    effect = fit_trial(table).treatment_effect("arm", level=0.9)
    stays = table.query("died == 0").groupby("arm")["initial_stay"]
    alive, home = 1 - table.groupby("arm")["died"].mean(), 40 - stays.mean()
    variance = home**2 * alive * (1 - alive) / 200 + alive**2 * (stays.mean() - 2) / stays.size()
    mean = effect.table.iloc[0]
    assert [mean.control, mean.treated] == pytest.approx(list(alive * home), 1e-5)
    assert (mean.lower, mean.upper) == pytest.approx(
        stats.norm.interval(0.9, mean.difference, variance.sum() ** 0.5), abs=1e-3
    )
    shares = [alive.diff()[1] * home.mean(), home.diff()[1] * alive.mean()]
    assert list(effect.parts["difference"]) == pytest.approx(shares, 1e-4)


@pytest.mark.slow
def test_treatment_intervals_cover():
    random, days = np.random.default_rng(1), np.arange(39)
    arms = [(0.9, np.exp(1.8)), (0.85, np.exp(1.5))]
    means = [alive * (38 - mu) for alive, mu in arms]
    medians = [np.argmax(1 - alive + alive * stats.poisson.sf(37 - days, mu) >= 0.5) for alive, mu in arms]
    truth = np.diff([means, medians])[:, 0]
    tables = [fit_trial(poisson_trial(random, 300)).treatment_effect("arm").table for _ in range(100)]
    covered = np.sum([(table["lower"] <= truth) & (truth <= table["upper"]) for table in tables], axis=0)
    assert (covered >= stats.binom.ppf(0.001, 100, 0.95)).all()
    assert np.mean([table["upper"][1] - table["lower"][1] for table in tables]) < 2


def test_treatment_effect_is_that_of_the_two_models(regression, x64):
    effect = regression.treatment_effect("treatment")
    for arm, value in (("control", 0), ("treated", 1)):
        model = regression.model(treatment=value)
        assert list(effect.table[arm]) == pytest.approx([float(model.mean()), int(model.median())])
    assert effect.parts["difference"].sum() == pytest.approx(effect.table["difference"][0])
    assert effect.parts["share"].sum() == pytest.approx(1)
    assert "95% intervals" in str(effect)


def test_labelled_arms_need_a_control_and_an_arm_with_no_deaths_is_warned_of():
    table = poisson_trial(np.random.default_rng(0), 400).eval("died = died * (1 - arm)")
    fit = fit_trial(table.assign(arm=np.where(table["arm"], "new", "usual")))
    with pytest.raises(dj.InputError, match="Name a control"):
        fit.treatment_effect("arm")
    effect = fit.treatment_effect("arm", control="usual")
    assert effect.treated == "new"
    assert effect.table["difference"][0] == pytest.approx(
        fit_trial(table).treatment_effect("arm").table["difference"][0], 1e-5
    )
    assert "too narrow" in effect.warnings[0]


@pytest.mark.parametrize(
    ("column", "options", "message"),
    [
        ("sex", {}, "in no formula"),
        ("died", {}, "not a covariate"),
        ("country", {"control": "UK"}, "Name a control"),
        ("country", {"control": "UK", "treated": "Peru"}, "not among the levels"),
        ("treatment", {"control": 1, "treated": 1}, "Name a control"),
        ("treatment", {"level": 95}, "level is 95"),
    ],
)
def test_impossible_effects_are_refused(column, options, message, regression):
    with pytest.raises(dj.InputError, match=message):
        regression.treatment_effect(column, **options)


def test_likelihood_ratio_matches_statsmodels(cohort):
    small, large = (dj.fit(cohort, **ENDPOINT, death=formula) for formula in ("1", "country + sex"))
    test, theirs = (
        dj.likelihood_ratio_test(small, large),
        smf.logit("died ~ country + sex", cohort).fit(disp=0),
    )
    assert (test.statistic, test.df, test.p_value) == pytest.approx((theirs.llr, 3, theirs.llr_pvalue), 1e-5)


def test_likelihood_ratio_on_a_boundary_halves_the_p_value():
    table = poisson_trial(np.random.default_rng(0), 400)
    large = dj.fit(table, window=40, min_stay=2, extension=dj.Part("NBI"))
    test = dj.likelihood_ratio_test(dj.fit(table, window=40, min_stay=2, extension=dj.Part("PO")), large)
    assert test.statistic > 0.1
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (200, {"extension": dj.Part("PIG")}, "smaller first"),
        (200, {"extension": dj.Part("PIG", mu="country")}, "no special case"),
        (200, {"extension": dj.Part("NBI", mu="sex + country")}, "no special case"),
        (200, {"extension": dj.Part("ZAPIG", mu="sex")}, "no special case"),
        (200, {"care": None}, "different parts"),
        (200, {"min_stay": 3}, "differ in their patients"),
        (150, {}, "differ in their patients"),
    ],
)
def test_fits_that_are_not_nested_are_not_tested(rows, options, message, pilot):
    small = dj.fit(pilot, **ENDPOINT, extension=dj.Part("PIG", mu="sex"))
    with pytest.raises(dj.InputError, match=message):
        dj.likelihood_ratio_test(small, dj.fit(pilot[:rows], **ENDPOINT | options))


def test_the_printout_has_a_row_a_term_and_a_column_a_parameter(regression):
    lines = str(regression).splitlines()
    row = next(number for number, line in enumerate(lines) if line.startswith("treatment"))
    effects = regression.coefficients.query("term == 'treatment'")
    assert [float(cell) for cell in lines[row].split()[1:]] == pytest.approx(
        list(effects["estimate"]), abs=6e-4
    )
    assert lines[row + 1].split() == [f"({error:.3f})" for error in effects["std_error"]]
    summary = regression.summary(level=0.9)
    first = summary.table.iloc[0]
    assert first.upper - first.estimate == pytest.approx(1.644854 * first.std_error)
    assert f"[{first.lower:.3f}, {first.upper:.3f}]" in str(summary)
    assert max(map(len, str(summary).splitlines())) <= 100


def test_a_notebook_shows_labels_as_text(pilot):
    table = pilot.assign(site=np.where(pilot["sex"], "<script>x</script>", "!"))
    table.attrs["notes"] = ["<b>note</b>"]
    page = dj.fit(table, **ENDPOINT, extension=dj.Part("PIG", mu="site"))._repr_html_()
    assert "site[T.&lt;script&gt;x&lt;/script&gt;]" in page
    assert "&lt;b&gt;note" in page
    assert "<script" not in page
