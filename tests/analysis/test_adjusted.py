import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import dahjax as dj
from dahjax.analysis.adjusted.models import adjusted_contrast
from dahjax.analysis.adjusted.table import Table, model_rows
from dahjax.analysis.registry import resolve_test

TERMS = "sex + country + age_over_50"
TESTS = ["welch", "mann_whitney", "proportional_odds"]


def analysed(data, **options):
    settings = {"arm": "treatment", "control": 0, "window": 90, "adjust": TERMS, "test": TESTS}
    return dj.analyse(data, **settings | options).set_index("test")


def test_estimates_and_errors_are_those_of_r(pilot):
    """`lm` with HC2 errors, of days and of (midrank - 0.5) / n, and `MASS::polr`."""
    table = analysed(pilot)[["estimate", "lower", "upper", "p_value"]]
    days, wins, odds = table.to_numpy()
    t, z = stats.t(194), stats.norm()
    for found, p_value, estimate, error, reference, digits in [
        (days[:3], days[3], 0.8034242, 2.4581065, t, 1e-6),
        (wins[:3] / (1 + wins[:3]) - 0.5, wins[3], 0.0537118, 0.0384579, t, 1e-6),
        (np.log(odds[:3]), odds[3], 0.35982, 0.25586, z, 2e-5),
    ]:
        assert found == pytest.approx(estimate + error * reference.ppf([0.5, 0.025, 0.975]), abs=digits)
        assert p_value == pytest.approx(2 * reference.sf(estimate / error), abs=2e-5)


def test_a_margin_moves_the_null(pilot):
    found = analysed(pilot, test="welch", alternative="greater", margin=3).at["welch", "p_value"]
    assert found == pytest.approx(stats.t(194).sf(3.8034242 / 2.4581065), abs=1e-7)


def test_a_continuous_covariate_may_have_any_scale(pilot):
    data = pilot.assign(dah=(90 - pilot["initial_stay"] - pilot["care_days"]) * (1 - pilot["died"]))
    data["year"] = 2e3 + data["dah"] / 100 + np.random.default_rng(0).normal(size=200)
    terms = "year + I(year**2) + country"
    fit = smf.ols(f"dah ~ treatment + {terms}", data.assign(year=data["year"] - 2e3)).fit(
        cov_type="HC2", use_t=True
    )
    found = analysed(data, test="welch", adjust=terms).loc["welch"]
    assert [found["estimate"], found["p_value"]] == pytest.approx(
        [fit.params["treatment"], fit.pvalues["treatment"]], rel=1e-5
    )


def expected(name, trial):
    """The arm's coefficient and variance, with the levels that occur, as R has them."""
    if name == "proportional_odds":
        terms = pd.get_dummies(trial[["arm", "site", "age"]], columns=["site"], drop_first=True, dtype=float)
        fit = OrderedModel(trial["days"], terms, distr="logit").fit(method="bfgs", gtol=1e-8, disp=False)
        return fit.params["arm"], fit.bse["arm"] ** 2
    trial = trial.assign(y=trial["days"] if name == "welch" else (trial["days"].rank() - 0.5) / len(trial))
    # A patient alone in a level tells nothing of the arm, and statsmodels would divide 0 by 0.
    trial = trial[trial.groupby("site")["site"].transform("size") > 1]
    fit = smf.ols("y ~ arm + C(site) + age", trial).fit(cov_type="HC2")
    return fit.params["arm"], fit.bse["arm"] ** 2


@pytest.mark.parametrize("name", TESTS)
def test_each_layout_equals_statsmodels_trial_by_trial(name, x64):
    random, (count, n, days) = np.random.default_rng(1), (6, 60, 8)
    arm, age = np.arange(n) % 2, random.integers(5, size=(count, n))
    site = random.integers(3, size=(count, n))
    site[0], site[1] = site[0] % 2, site[1] % 2 + 1  # an empty level, then an empty reference level
    outcome = random.binomial(6, 0.3 + 0.1 * arm + 0.05 * site + 0.04 * age)
    site[2], outcome[2, 0] = np.append(2, site[2, 1:] % 2), 3  # a level of one
    outcome[3] += outcome[3] > 2  # a gap among the days
    kinds = np.arange(15)
    covariates = np.column_stack([kinds // 5 == 1, kinds // 5 == 2, kinds % 5]) - 0.3

    def layouts(row, category):
        terms, ones = model_rows(covariates), jax.numpy.ones(n)
        counts = jax.numpy.zeros((30, days)).at[row, category].add(1)
        tables = Table(terms, counts), Table(terms, ones, category, row), Table(terms[row], ones, category)
        return jax.numpy.array([adjusted_contrast(resolve_test(name), table, days)[:2] for table in tables])

    found = jax.jit(jax.vmap(layouts))(15 * arm + 5 * site + age, outcome)
    for trial in range(count):
        frame = pd.DataFrame({"arm": arm, "site": site[trial], "age": age[trial], "days": outcome[trial]})
        tolerance = 1e-3 if name == "proportional_odds" else 1e-9
        np.testing.assert_allclose(found[trial], [expected(name, frame)] * 3, rtol=tolerance)


def test_a_level_that_all_do_best_leaves_the_odds_ratio_of_the_others(pilot):
    data = pilot.assign(dah=(90 - pilot["initial_stay"] - pilot["care_days"]) * (1 - pilot["died"]) // 20)
    data = data[["treatment", "dah", "sex", "country"]].assign(age_over_50=np.arange(200) < 6)
    data.loc[:5, "dah"] = 4
    rest = data[6:]
    terms = pd.get_dummies(rest[["treatment", "sex", "country"]], drop_first=True, dtype=float)
    fit = OrderedModel(rest["dah"], terms, distr="logit").fit(
        method="bfgs", gtol=1e-8, maxiter=500, disp=False
    )
    found = analysed(data).loc["proportional_odds"]
    assert [np.log(found["estimate"]), found["p_value"]] == pytest.approx(
        [fit.params["treatment"], fit.pvalues["treatment"]], abs=1e-4
    )


def test_degenerate_trials_fail_or_say_that_there_is_nothing_to_compare(pilot):
    data = pilot[["treatment", "sex", "country", "age_over_50"]]
    assert analysed(data.assign(dah=80))["p_value"].tolist() == [1, 1, 1]
    apart = analysed(data.assign(dah=70 + 10 * data["treatment"]))
    assert apart["p_value"].isna().all()
    assert apart["note"].str.contains("failed").all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"adjust": "sx"}, "do not have.*sex"),
        ({"adjust": "sex + died"}, "after randomisation"),
        ({"adjust": "log(extension + 1)"}, "after randomisation"),
        ({"adjust": "treatment + sex"}, "always in the model"),
        ({"adjust": "copy"}, "tells each patient's arm"),
        ({"adjust": "same"}, "same for every patient"),
        ({"adjust": "gap"}, "gap is missing"),
        ({"adjust": "C(id)"}, "199 terms, above the limit"),
        ({"adjust": "C(site)"}, "more than 200 patients can bear"),
        ({"adjust": "sex + (1 | country)"}, "no random effect"),
        ({"adjust": "1"}, "names no covariate"),
        ({"adjust": ["sex"]}, "not a formula"),
        ({"test": "median"}, "no adjusted form"),
        ({"test": lambda trial: 0.5}, "test of your own"),
    ],
)
def test_refusals(pilot, options, words):
    data = pilot.assign(
        copy=pilot["treatment"], same=1, site=pilot["id"] % 80, gap=pilot["sex"].where(pilot["id"] > 1)
    )
    with pytest.raises(dj.InputError, match=words):
        analysed(data, **options)


def test_a_function_of_patients_is_given_the_finished_trial(pilot):
    def of_frame(trial):
        return smf.ols(f"dah ~ arm + {TERMS}", trial).fit(cov_type="HC2", use_t=True).pvalues["arm"]

    def treated_in_the_uk(trial):
        return jax.numpy.mean(trial.arm * (trial["country"] == 2))

    def broken(trial):
        raise np.linalg.LinAlgError("Singular matrix")

    table = analysed(pilot, adjust=None, test=[of_frame, treated_in_the_uk, broken])
    share = np.mean(pilot["treatment"] * (pilot["country"] == "UK"))
    assert table["p_value"].tolist() == pytest.approx(
        [2 * stats.t(194).sf(0.8034242 / 2.4581065), share, np.nan], nan_ok=True
    )
    assert "LinAlgError: Singular matrix" in table.at["broken", "note"]


def test_follow_up_that_ends_early_is_said_to_overstate_mortality(pilot):
    lost = (pilot["id"] % 10 == 0) & (pilot["died"] == 0)
    plain = {"arm": "treatment", "control": 0, "window": 90}
    result = dj.analyse(pilot.assign(follow_up_ended_early=lost * 1), **plain)
    assert result.at[0, "n_control"] + result.at[0, "n_treated"] == 200 - lost.sum()
    assert any(
        f"{lost.sum()} of 200" in note and "overstate mortality" in note for note in result.attrs["notes"]
    )
    assert not any("overstate" in note for note in dj.analyse(pilot, **plain).attrs["notes"])
