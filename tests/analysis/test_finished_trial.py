import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.nonparametric import rank_compare_2indep

from dahjax.analysis.finished_trial import analyse
from dahjax.analysis.registry import TESTS
from dahjax.errors import InputError
from tests.scenario import EXPECTED

INTERVAL = ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def trial(reference):
    data = pd.read_csv(reference / "simulated_200.csv")
    return data.assign(dah=(90 - data["initial_stay"] - data["care_days"]) * (1 - data["died"]))


@pytest.fixture(scope="module")
def arms(trial):
    return tuple(trial.loc[trial["treatment"] == arm, "dah"].to_numpy() for arm in (1, 0))


def analysed(data, **options):
    return analyse(data, **{"arm": "treatment", "control": 0, "window": 90} | options).set_index("test")


def row(data, test, **options):
    return analysed(data, test=test, **options).iloc[0]


@pytest.fixture(scope="module")
def table(trial):
    return analysed(trial, test=list(TESTS), strata="country", level=0.9)


def test_welch_equals_scipy(table, arms):
    expected, welch = stats.ttest_ind(*arms, equal_var=False), table.loc["welch"]
    assert welch["p_value"] == pytest.approx(expected.pvalue)
    assert [welch["lower"], welch["upper"]] == pytest.approx(expected.confidence_interval(0.9))
    assert [welch["treated"], welch["control"]] == pytest.approx([arm.mean() for arm in arms])


def test_win_odds_equal_statsmodels(table, arms):
    expected = rank_compare_2indep(*arms)
    wins = np.array([expected.prob1, *expected.conf_int(alpha=0.1)])
    for name in ("mann_whitney", "brunner_munzel"):
        assert table.loc[name, INTERVAL].tolist() == pytest.approx(wins / (1 - wins))
    assert table.loc["brunner_munzel", "p_value"] == pytest.approx(expected.pvalue)
    assert table.loc["mann_whitney", "p_value"] == pytest.approx(stats.mannwhitneyu(*arms).pvalue)


@pytest.mark.parametrize(
    ("death_worst", "coefficient", "std_error"),
    [(False, 0.29759667, 0.24757255), (True, 0.29668808, 0.24757375)],
)
def test_proportional_odds_equal_r(trial, death_worst, coefficient, std_error):
    # MASS::polr(factor(dah) ~ treatment, control = list(reltol = 1e-15)), with a death as -1 if worst.
    result = row(trial, "proportional_odds", death_worst=death_worst)
    expected = np.exp(coefficient + std_error * stats.norm.ppf([0.5, 0.025, 0.975]))
    assert result[INTERVAL].tolist() == pytest.approx(expected, rel=1e-5)
    assert result["p_value"] == pytest.approx(2 * stats.norm.sf(coefficient / std_error), rel=1e-5)


def test_van_elteren_and_parts_equal_r(trial, table):
    # coin::independence_test(score ~ arm | country), where score is rank / (n + 1) within the country.
    assert table.loc["van_elteren", "p_value"] == pytest.approx(0.420668516382, rel=1e-9)
    one_sided = row(trial, "van_elteren", strata="country", alternative="greater")
    assert one_sided["p_value"] == pytest.approx(stats.norm.sf(0.805261980667), rel=1e-9)
    # coin::independence_test(died + stay + care ~ arm, teststat = "quadratic"), where stay and care are
    # the survivors' centred ranks and 0 for the dead. Then the same without care, on 2 df.
    assert table.loc["parts", "p_value"] == pytest.approx(0.348481131383, rel=1e-9)
    without_care = trial.drop(columns=["care_days", "dah"])
    assert row(without_care, "parts")["p_value"] == pytest.approx(0.269054684505, rel=1e-9)


def test_stratified_win_odds_average_those_of_statsmodels(trial, table):
    pairs = [
        [group.loc[group["treatment"] == arm, "dah"] for arm in (1, 0)]
        for _, group in trial.groupby("country")
    ]
    weights = np.array([len(a) * len(b) / (len(a) + len(b) + 1) for a, b in pairs])
    wins, variances = np.transpose([(r.prob1, r.var_prob) for r in (rank_compare_2indep(*p) for p in pairs)])
    half = stats.norm.ppf(0.95) * np.sqrt(weights**2 @ variances)
    expected = (weights @ wins + np.array([0, -half, half])) / weights.sum()
    assert table.loc["van_elteren", INTERVAL].tolist() == pytest.approx(expected / (1 - expected), rel=0.005)
    in_pairs = row(
        trial.assign(pair=trial.groupby("treatment").cumcount() % 98), "van_elteren", strata="pair"
    )
    assert np.isnan(in_pairs["lower"])
    assert "no interval" in in_pairs["note"]


def test_medians_equal_scipy(table, arms):
    median = table.loc["median"]
    assert median["p_value"] == pytest.approx(stats.median_test(*arms, correction=False).pvalue)
    assert [median["treated"], median["control"]] == np.quantile(arms, 0.5, 1, method="inverted_cdf").tolist()
    treated, control = (stats.quantile_test(arm).confidence_interval(0.9**0.5) for arm in arms)
    assert [median["lower"], median["upper"]] == [treated.low - control.high, treated.high - control.low]


def test_a_ratio_of_means_equals_a_test_of_scaled_days(trial, table, arms):
    def scaled(ratio, **side):
        return stats.ttest_ind(arms[0], ratio * arms[1], equal_var=False, **side).pvalue

    result = row(trial, "mean_ratio", alternative="greater", margin=0.9)
    assert result["p_value"] == pytest.approx(scaled(0.9, alternative="greater"))
    assert result["estimate"] == pytest.approx(arms[0].mean() / arms[1].mean())
    assert [scaled(table.loc["mean_ratio", end]) for end in ("lower", "upper")] == pytest.approx([0.1, 0.1])


def test_a_mean_near_0_leaves_its_ratio_unbounded():
    data = pd.DataFrame({"treatment": [0, 0, 0, 1, 1, 1], "dah": [0, 0, 9, 20, 21, 22]})
    result = row(data, "mean_ratio")
    assert 0 < result["lower"] < result["estimate"] < result["upper"] == np.inf
    assert "no ratio" in row(data.assign(dah=data["dah"] * data["treatment"]), "mean_ratio")["note"]


def test_non_inferiority_equals_a_shifted_test(trial, arms):
    shifted = stats.ttest_ind(arms[0] + 3, arms[1], equal_var=False, alternative="greater")
    assert row(trial, "welch", alternative="greater", margin=3)["p_value"] == pytest.approx(shifted.pvalue)
    expected = rank_compare_2indep(*arms).test_prob_superior(0.8 / 1.8, alternative="larger")
    result = row(trial, "brunner_munzel", alternative="greater", margin=0.8)
    assert result["p_value"] == pytest.approx(expected.pvalue)


@pytest.mark.parametrize("name", ["welch", "mean_ratio", "brunner_munzel", "proportional_odds"])
def test_a_margin_at_the_intervals_end_is_just_significant(trial, table, name):
    result = row(trial, name, alternative="greater", margin=abs(table.loc[name, "lower"]))
    assert result["p_value"] == pytest.approx(0.05)


def test_death_worst_changes_ranks_but_not_days(trial, table):
    ranked = trial["dah"].where(trial["died"] == 0, -1)
    expected = stats.mannwhitneyu(*(ranked[trial["treatment"] == arm] for arm in (1, 0))).pvalue
    result = analysed(trial, test=["mann_whitney", "welch", "median"], death_worst=True)
    assert result.loc["mann_whitney", "p_value"] == pytest.approx(expected)
    days = (["welch", "median"], ["p_value", "estimate", "control", "treated"])
    np.testing.assert_allclose(result.loc[days], table.loc[days])


def test_a_users_function_has_its_row_and_its_failure_is_noted(trial):
    def welch(control_counts, treated_counts):
        return control_counts[0] / treated_counts.sum()

    result = analysed(trial, test=[welch, lambda control, treated: 2.0])
    assert result.loc["welch", "p_value"] == pytest.approx(trial.query("treatment == 0")["dah"].eq(0).mean())
    assert np.isnan(result.loc["<lambda>", "p_value"])
    assert "failed" in result.loc["<lambda>", "note"]


def test_degenerate_trials_are_qualified(trial):
    tied = trial.assign(died=0, initial_stay=5, care_days=0, dah=85)
    result = analysed(tied, test=list(TESTS), strata="country")
    assert (result["p_value"] == 1).all()
    assert result["note"].str.contains("nothing to compare").all()
    apart = pd.DataFrame({"treatment": [0, 0, 0, 1, 1, 1, 1], "dah": [1, 2, 3, 9, 9, 9, 9]})
    result = analysed(apart, test=["proportional_odds", "brunner_munzel", "median"])
    assert result["estimate"].tolist() == [np.inf, np.inf, 7]
    assert result.loc["median", ["lower", "upper"]].tolist() == [-90, 90]
    for note, words in zip(result["note"], ["score test", "only 3 patients", "only 3"], strict=True):
        assert words in note
    # Nobody is above the pooled median of 9, so the split is between those who reach it and the rest.
    at_ceiling = stats.median_test([1, 2, 3], [9] * 4, ties="above", correction=False)
    assert result.loc["median", "p_value"] == pytest.approx(at_ceiling.pvalue)


def test_tests_that_can_exceed_their_size_say_so(trial, table):
    assert table.index[table["note"].str.contains("type I error")].tolist() == ["median"]
    assert "type I error" in row(trial, "welch", alternative="greater", margin=3)["note"]


def test_p_values_equal_scipy_with_a_million_patients_an_arm():
    days = np.random.default_rng(0).choice(91, (2, 1_000_000), p=EXPECTED["control_pmf"])
    data = pd.DataFrame({"treatment": np.repeat([1, 0], days.shape[1]), "dah": days.ravel()})
    expected = {
        "mann_whitney": stats.mannwhitneyu(*days).pvalue,
        "welch": stats.ttest_ind(*days, equal_var=False).pvalue,
        "brunner_munzel": stats.brunnermunzel(*days).pvalue,
        "median": stats.median_test(*days, correction=False).pvalue,
    }
    assert analysed(data, test=list(expected))["p_value"].to_dict() == pytest.approx(expected, rel=1e-8)


def test_deaths_after_the_window_are_noted_where_they_matter(trial):
    late = trial.assign(initial_stay=trial["initial_stay"].where(trial["died"] == 0, 120))
    for death_worst in (False, True):
        notes = " ".join(analysed(late, death_worst=death_worst).attrs["notes"])
        assert ("Set died to 0" in notes) == death_worst


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (None, {"arm": "treatmnt"}, "Did you mean 'treatment'"),
        (None, {"arm": "country", "control": "UK"}, "exactly two arms"),
        (None, {"control": "0"}, "control is '0'"),
        (None, {"test": "van_elteren"}, "needs strata"),
        (None, {"strata": "country"}, "Only the test 'van_elteren'"),
        (None, {"test": []}, "empty"),
        (None, {"level": 95}, "level"),
        (None, {"test": ["welch", "brunner_munzel"], "alternative": "greater", "margin": 0.8}, "scale"),
        (lambda data: data.assign(treatment=data["treatment"].where(data.index != 7)), {}, "row 7"),
        (lambda data: data.assign(treatment=(data.index == 7).astype(int)), {}, "one patient"),
        (lambda data: data[["treatment", "dah"]], {"test": "parts"}, "only dah"),
        (lambda data: data[["treatment", "dah"]], {"death_worst": True}, "died column"),
    ],
)
def test_bad_input_is_refused(trial, change, options, message):
    with pytest.raises(InputError, match=message):
        analysed(change(trial) if change else trial, **options)


def test_the_alert_trial_equals_scipy(real_data):
    data = pd.read_csv(real_data / "elaia2.csv").dropna(subset="YS_los_since_alert")
    data = data.assign(died=data["YS_inpatient_mortality"], initial_stay=np.ceil(data["YS_los_since_alert"]))
    dah = (30 - data["initial_stay"]).clip(lower=0) * (1 - data["died"])
    alert = data["Treatment"] == "Alert"
    result = row(data, "mann_whitney", arm="Treatment", control="Usual Care", window=30)
    assert result["p_value"] == pytest.approx(stats.mannwhitneyu(dah[alert], dah[~alert]).pvalue)
    assert result["n_control"] + result["n_treated"] == 5047
