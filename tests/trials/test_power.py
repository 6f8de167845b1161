import itertools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dahjax as dj
from tests.monte_carlo import Pmf, assert_rate
from tests.scenario import CONTROL, EXPECTED, TREATED

LOW, HIGH = Pmf(0.5, 0.3, 0.2), Pmf(0.1, 0.3, 0.6)
DAYS = np.arange(91)
PMFS = [np.array(EXPECTED[name]) for name in ("control_pmf", "treated_pmf")]


def enumerated_power(control, treated, sizes, **options):
    """Every pair of histograms, with SciPy's test of their patients."""
    arms = []
    for arm, n in zip((control, treated), sizes, strict=True):
        patients = np.array(list(itertools.combinations_with_replacement(range(3), n)))
        counts = (patients[..., None] == np.arange(3)).sum(1)
        arms.append((patients, stats.multinomial.pmf(counts, n, arm.pmf())))
    (x, px), (y, py) = arms
    p_values = stats.mannwhitneyu(y[None], x[:, None], axis=-1, method="asymptotic", **options).pvalue
    return px @ (p_values < 0.05) @ py


def test_power_and_size_match_the_reference():
    sizes = [int(n) for n in EXPECTED["power"]]
    table = dj.power(CONTROL, TREATED, n=sizes, trials=100_000, seed=1).set_index("n")
    for column in ("power", "type1_error"):
        rates = table.loc[[int(n) for n in EXPECTED[column]], column]
        assert_rate(rates, list(EXPECTED[column].values()), 100_000, reference_trials=EXPECTED["trials"])
        np.testing.assert_allclose(table[f"{column}_se"], np.sqrt(table[column] * (1 - table[column]) / 1e5))
    assert table.attrs["warnings"] == ()
    assert not table.failed_trials.any()


@pytest.mark.parametrize(
    ("sizes", "options"),
    [((8, 8), {}), ((5, 10), {"allocation": 2}), ((8, 8), {"alternative": "greater"})],
)
def test_small_trials_match_enumeration(sizes, options):
    row = dj.power(LOW, HIGH, n=sum(sizes), trials=200_000, **options).iloc[0]
    alternative = options.get("alternative", "two-sided")
    assert_rate(row.power, enumerated_power(LOW, HIGH, sizes, alternative=alternative), 200_000)
    assert_rate(row.type1_error, enumerated_power(LOW, LOW, sizes, alternative=alternative), 200_000)


def test_less_is_greater_with_the_arms_exchanged():
    row = dj.power(HIGH, LOW, n=16, trials=50_000, alternative="less").iloc[0]
    assert_rate(row.power, enumerated_power(LOW, HIGH, (8, 8), alternative="greater"), 50_000)


def test_the_seed_alone_fixes_each_row():
    table = dj.power(CONTROL, TREATED, n=[300, 37, 100, 37], trials=1001, seed=2**40 + 3, threads=3)
    assert table.n.tolist() == [300, 37, 100, 37]
    alone = dj.power(CONTROL, TREATED, n=100, trials=1001, seed=2**40 + 3, threads=1)
    pd.testing.assert_series_equal(table.iloc[2], alone.iloc[0], check_names=False)
    np.testing.assert_allclose(table.power * 1001, np.round(table.power * 1001), atol=1e-9)
    assert not table.equals(dj.power(CONTROL, TREATED, n=table.n, trials=1001, seed=3))


def test_standard_errors_are_those_seen_between_seeds():
    rows = pd.concat(dj.power(CONTROL, TREATED, n=100, trials=600, seed=seed) for seed in range(200))
    for column in ("power", "type1_error"):
        # The variance of 200 values has a relative standard error of √(2/199).
        assert rows[column].var() / (rows[f"{column}_se"] ** 2).mean() == pytest.approx(1, abs=0.4)


def test_huge_trials_keep_their_size_and_the_asymptotic_power():
    treated = CONTROL.shift({"extension.mu": -0.005})
    with jax.enable_x64():
        other = np.asarray(treated.pmf())
    win = other @ (PMFS[0].cumsum() - PMFS[0] / 2)
    table = dj.power(CONTROL, treated, n=[1_000, 1_999_000, 2_000_000])
    z = (win - 0.5) * np.sqrt(3 * table.n / (1 - np.sum(PMFS[0] ** 3)))
    assert_rate(table.power, stats.norm.cdf(z - 1.96) + stats.norm.cdf(-z - 1.96), 10_000)
    assert_rate(table.type1_error, 0.05, 10_000)


def test_all_tied_patients_never_reject():
    row = dj.power(Pmf(0, 1.0, 0), Pmf(0, 1.0, 0), n=40, trials=300).iloc[0]
    assert (row.power, row.type1_error, row.failed_trials) == (0, 0, 0)


def test_death_ranks_below_a_survivors_zero_only_on_request():
    def arm(p_death):
        return dj.Flipped(window=1, p_death=p_death, away=dj.Binomial(mu=1 - 0.2 / (1 - p_death)))

    control, treated = arm(0.7), arm(0.1)
    assert_rate(dj.power(control, treated, n=200).power, 0.05, 10_000)
    expected = enumerated_power(Pmf(0.7, 0.1, 0.2), Pmf(0.1, 0.7, 0.2), (8, 8))
    assert_rate(dj.power(control, treated, n=16, death_worst=True).power, expected, 10_000)


def test_random_dropout_is_a_smaller_trial():
    kept = stats.binom.pmf(np.arange(1, 7), 6, 0.7)
    powers = [[enumerated_power(LOW, HIGH, (i, j)) for j in range(1, 7)] for i in range(1, 7)]
    assert_rate(dj.power(LOW, HIGH, n=12, dropout=0.3, trials=100_000).power, kept @ powers @ kept, 100_000)


def test_dropout_by_outcome_matches_simulated_patients():
    from scipy.optimize import brentq
    from scipy.special import expit

    slope = np.log(2) * (90 - DAYS) / 10
    lost = expit(brentq(lambda a: PMFS[0] @ expit(a + slope) - 0.25, -9, 9) + slope)
    random = np.random.default_rng(0)
    counts = [random.binomial(random.multinomial(100, pmf, 20_000), 1 - lost) for pmf in PMFS]
    table = dj.power(CONTROL, TREATED, n=200, dropout=dj.Dropout(0.25, odds_ratio=2))
    assert_rate(
        table.power, np.mean(dj.mann_whitney(*counts).p_value < 0.05), 10_000, reference_trials=20_000
    )
    pd.testing.assert_frame_equal(table, dj.power(CONTROL, TREATED, n=200, dropout=lost))


def test_dropout_that_differs_by_arm_inflates_the_size_and_is_warned_of():
    table = dj.power(
        CONTROL, TREATED, n=600, dropout={"control": 0, "treated": dj.Dropout(0.2, odds_ratio=3)}
    )
    assert table.type1_error[0] > 0.3
    assert "does not hold its size" in table.attrs["warnings"][0]


def test_a_conservative_test_is_warned_of():
    assert "conservative" in dj.power(LOW, HIGH, n=8).attrs["warnings"][0]


def test_strata_have_fixed_shares_and_van_elteren_gains_from_them():
    control = dj.Strata({"a": CONTROL, "b": CONTROL.shift({"extension.mu": 2.0})}, shares=[0.75, 0.25])
    treated = control.shift({"extension.mu": -0.6})
    table = dj.compare_tests(control, treated, n=200, tests=["mann_whitney", "van_elteren"]).set_index("test")
    random = np.random.default_rng(0)
    with jax.enable_x64():
        pmfs = [[np.asarray(model.pmf()) for model in arm.models] for arm in (control, treated)]
    counts = [random.multinomial(75, a, 20_000) + random.multinomial(25, b, 20_000) for a, b in pmfs]
    expected = np.mean(dj.mann_whitney(*counts).p_value < 0.05)
    assert_rate(table.power["mann_whitney"], expected, 10_000, reference_trials=20_000)
    assert_rate(table.type1_error["van_elteren"], 0.05, 10_000)
    assert table.power["van_elteren"] > table.power["mann_whitney"] + 0.03
    with pytest.raises(dj.InputError, match="different strata"):
        dj.power(control, TREATED, n=200)


def test_one_margin_on_two_scales_is_warned_of():
    options = {"margin": 0.8, "alternative": "greater", "trials": 1}
    table = dj.compare_tests(CONTROL, CONTROL, n=1000, tests=["welch", "brunner_munzel"], **options)
    assert "read as a mean difference and win odds" in table.attrs["warnings"][-1]


@pytest.mark.parametrize(("test", "margin"), [("welch", 3), ("brunner_munzel", 0.8)])
def test_non_inferiority_has_its_size_at_the_margin(test, margin):
    row = dj.power(
        CONTROL, CONTROL, n=1000, test=test, margin=margin, alternative="greater", alpha=0.025
    ).iloc[0]
    if test == "welch":
        z = 3 / np.sqrt((PMFS[0] @ DAYS**2 - (PMFS[0] @ DAYS) ** 2) / 250)
    else:
        z = (0.5 - 0.8 / 1.8) * np.sqrt(3000 / (1 - np.sum(PMFS[0] ** 3)))
    assert_rate(row.power, stats.norm.cdf(z - 1.96), 10_000)
    assert_rate(row.type1_error, 0.025, 10_000)


def test_tests_are_compared_on_the_same_trials():
    def own(control, treated):
        return dj.mann_whitney(control, treated).p_value

    control = dj.DivideAndConquer(
        window=12, min_stay=1, p_death=0.1, extension=dj.Poisson(mu=3.0), care=dj.Binomial(mu=0.2)
    )
    # Earlier discharge for more later care: the composite hardly moves.
    treated = control.shift({"extension.mu": -0.4, "care.mu": 0.43})
    table = dj.compare_tests(control, treated, n=200, tests=["mann_whitney", own, "parts"]).set_index("test")
    assert table.power["own"] == pytest.approx(table.power["mann_whitney"], abs=2e-4)
    assert table.power["mann_whitney"] < 0.1 < 0.95 < table.power["parts"]
    assert_rate(table.type1_error, 0.05, 10_000)
    assert table.holds_size.all()


def test_a_users_test_may_be_unhashable_and_change_between_calls():
    @dataclass
    class Constant:
        p_value: float

        def __call__(self, control, treated):
            return self.p_value

    test, powers = Constant(0.5), []
    for test.p_value in (0.01, 0.5):
        powers.append(dj.power(LOW, HIGH, n=4, trials=10, test=test).power[0])
    assert powers == [1, 0]


def test_failed_trials_are_counted_and_left_out():
    def fails_without_zeros(control, treated):
        return jnp.where(control[0] == 0, jnp.nan, 0.0)

    table = dj.power(LOW, HIGH, n=4, test=fails_without_zeros)
    assert table.power[0] == 1
    assert_rate(table.failed_trials / 20_000, 0.25, 10_000)
    assert "gave no p-value" in table.attrs["warnings"][-1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"trials": 0}, "trials is 0"),
        ({"trials": 10**9}, "trials is 1000000000"),
        ({"n": 100.5}, "n is 100.5"),
        ({"n": []}, "0 values"),
        ({"n": range(2, 10**12)}, "values"),
        ({"n": 3, "allocation": 9}, "arm empty"),
        ({"alpha": 5}, "alpha is 5"),
        ({"seed": -1}, "seed is -1"),
        ({"alocation": 2}, "Did you mean 'allocation'"),
        ({"dropout": 1.0}, "dropout is 1.0"),
        ({"dropout": [0.1, 0.2]}, "Give 3"),
        ({"dropout": {"control": 0.1}}, "'control' and 'treated'"),
        ({"interim": 3}, "GroupSequential"),
        ({"death_worst": True}, "hides its deaths"),
        ({"treated": Pmf(0.5, 0.5)}, "windows of 2 and 1"),
        ({"treated": Pmf(0.5, 0.5, 0.5)}, "add up to 1"),
        ({"treated": Pmf(np.nan, 0.5, 0.5)}, "add up to 1"),
        ({"treated": dj.Poisson(mu=1.0)}, "whole model"),
        ({"treated": 2}, "no pmf"),
    ],
)
def test_impossible_input_is_named(arguments, message):
    with pytest.raises(dj.InputError, match=message):
        dj.power(**{"control": LOW, "treated": HIGH, "n": 20} | arguments)
