import numpy as np
import pytest
from scipy import stats

import dahjax as dj
from benchmarks.peers import design_peer
from dahjax.trials.design.design import Design
from tests.monte_carlo import assert_rate
from tests.trials.design.arms import CONTROL, HIGH, LOW, ONE_SIDED, assert_same_mean, pmfs


def bounds_of(names, **options):
    design = Design.checked(names, **options)
    levels = design.options[-1].levels(design, design.alpha)
    return [
        design.interim._efficacy(design, each) if design.interim else design.critical_value(each)
        for each in levels
    ]


@pytest.mark.parametrize(
    ("alternative", "expected"), [("greater", [1.916, 2.062, 2.160]), ("two-sided", [2.212, 2.349, 2.442])]
)
def test_dunnetts_bounds_are_the_tabulated_ones(alternative, expected):
    found = [bounds_of("abcd"[:count], alternative=alternative)[0] for count in (2, 3, 4)]
    assert found == pytest.approx(expected, abs=6e-4)


@pytest.mark.parametrize("looks", [1, 3])
def test_dunnetts_bounds_spend_alpha_with_unequal_arms(looks):
    ratios, fractions = np.array([0.5, 3]), np.arange(1, looks + 1) / looks
    bounds = bounds_of("ab", allocation=ratios, interim=dj.GroupSequential(looks=looks), **ONE_SIDED)[0]
    across = 1 / np.sqrt(np.prod(1 + 1 / ratios))
    over_time = np.sqrt(np.minimum.outer(fractions, fractions) / np.maximum.outer(fractions, fractions))
    normal = stats.multivariate_normal(cov=np.kron([[1, across], [across, 1]], over_time), seed=1)
    assert 1 - normal.cdf(np.tile(bounds, 2)) == pytest.approx(0.025, rel=0.015)


@pytest.mark.parametrize(
    ("multiplicity", "efficacy"),
    [("dunnett", [[2.212]]), ("holm", [[2.2414], [1.96]]), ("bonferroni", [[2.2414]]), ("none", [[1.96]])],
)
def test_power_and_familywise_error_agree_with_numpy(multiplicity, efficacy):
    row = dj.power(CONTROL, [LOW, HIGH], n=300, multiplicity=multiplicity, **ONE_SIDED).iloc[0]
    better, _ = design_peer.simulate(pmfs(CONTROL, LOW, HIGH), [[100]] * 3, efficacy, trials=6_000)
    for column, values in {
        "any": better.any(0),
        "all": better.all(0),
        "1": better[0],
        "2": better[1],
    }.items():
        assert_same_mean(row[f"power_{column}"], values)
    assert row.power == row.power_any
    crossing = stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).cdf([efficacy[0][0]] * 2)
    assert_rate(row.type1_error, 1 - crossing)


def test_holm_steps_down_one_treatment_at_a_time():
    # So lax a level sets the steps far apart.
    arms, options = [HIGH, CONTROL, CONTROL], {"alternative": "greater", "alpha": 0.4}
    row = dj.power(CONTROL, arms, n=400, multiplicity="holm", **options).iloc[0]
    efficacy = stats.norm.isf(0.4 / np.array([[3], [2], [1]]))
    better, _ = design_peer.simulate(pmfs(CONTROL, *arms), [[100]] * 4, efficacy, trials=6_000)
    assert_same_mean(row.power_all, better.all(0))


def test_arms_dropped_at_looks_agree_with_numpy():
    interim = dj.GroupSequential(spending="pocock", futility=0.5)
    found = dj.interim_summary(
        CONTROL, {"low": LOW, "high": HIGH}, n=360, allocation=[0.5, 1.5], multiplicity="holm",
        interim=interim, accrual=30, **ONE_SIDED,
    )  # fmt: skip
    sizes = np.outer([40, 20, 60], [1, 2, 3])
    efficacy = [
        dj.spending_boundaries([1 / 3, 2 / 3, 1], alpha=a, spending="pocock", sides=1)
        for a in (0.0125, 0.025)
    ]
    better, last = design_peer.simulate(pmfs(CONTROL, LOW, HIGH), sizes, efficacy, 0.5, trials=6_000)
    rates, ends = found.by_hypothesis["alternative"], np.array([last.max(0), *last])
    assert_same_mean(found.power, better.any(0))
    assert_same_mean(rates["power_all"], better.all(0))
    assert_same_mean(rates["power_low"], better[0])
    assert_same_mean(rates["dropped_low"], ~better[0] & (last[0] < 2))
    # 29 more are enrolled in the 30 days that a look waits, in the planned shares.
    overrun = 29 * (sizes[:, 0] / 120) @ (ends < 2)
    assert_same_mean(rates["expected_overrun"], overrun)
    assert_same_mean(found.expected_n, np.take_along_axis(sizes, ends, 1).sum(0) + overrun)
    assert_same_mean(found.looks.alternative_efficacy[1], better.any(0) & (ends[0] == 1))
    null = design_peer.simulate(pmfs(CONTROL, CONTROL, CONTROL), sizes, efficacy, trials=6_000)[0]
    assert_same_mean(found.type1_error, null.any(0))


def test_a_treatment_meets_the_same_patients_as_in_a_trial_of_two_arms():
    several = dj.power(CONTROL, [LOW, HIGH], n=300, multiplicity="none", **ONE_SIDED)
    assert several.power_1[0] == dj.power(CONTROL, LOW, n=200, **ONE_SIDED).power[0]
    assert dj.power(CONTROL, [LOW], n=200, **ONE_SIDED).equals(dj.power(CONTROL, LOW, n=200, **ONE_SIDED))


def test_the_size_is_for_the_kind_of_power_wanted():
    sizes = {
        kind: dj.sample_size(CONTROL, [HIGH, HIGH], power_kind=kind, trials=2_000, **ONE_SIDED)
        for kind in ("any", "each", "all")
    }
    assert sizes["any"].n < sizes["each"].n < sizes["all"].n
    for kind, columns in {"any": ["power_any"], "all": ["power_all"], "each": ["power_1", "power_2"]}.items():
        size = sizes[kind]
        assert size.power == size.curve.set_index("n").loc[size.n, columns].min() >= 0.9
        assert size.n == 3 * size.n_control
        assert_rate(size.type1_error, 0.025, 2_000)


@pytest.mark.parametrize(
    ("treated", "options", "message"),
    [
        ([LOW, HIGH], {"multiplicity": "dunett"}, "'dunnett'"),
        (LOW, {"power_kind": "both"}, "power_kind is 'both'"),
        ([LOW, HIGH], {"allocation": [1, 2, 3]}, "allocation has 3 values"),
        ({"all": LOW, "b": HIGH}, {}, "another name"),
        ([LOW] * 11, {}, "number of treatments is 11"),
        ([LOW, HIGH], {"test": "parts"}, "holm"),
    ],
)
def test_bad_input_is_refused(treated, options, message):
    with pytest.raises(dj.InputError, match=message):
        dj.power(CONTROL, treated, n=300, **options)
