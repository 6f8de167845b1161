"""A finished cluster trial, against SciPy and dense matrices in NumPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dahjax as dj
from benchmarks.peers import cluster_peer

ARMS = {"arm": "arm", "control": 0, "window": 30, "cluster": "site"}


def _trial(layout, periods, sizes):
    stream, treated = np.random.default_rng(3), cluster_peer.schedule(layout, 12, periods)
    site, period = np.indices(treated.shape).reshape(2, -1).repeat(np.resize(sizes, treated.size), axis=1)
    chance = 0.5 + 0.05 * treated[site, period] + 0.03 * period + stream.normal(0, 0.05, 12)[site]
    columns = {"site": site, "period": period, "arm": treated[site, period].astype(int)}
    return pd.DataFrame(columns | {"dah": stream.binomial(30, chance)}), treated


def test_equal_parallel_clusters_give_the_t_test_of_their_means():
    data, _ = _trial("parallel", 1, 15)
    means = data.groupby(["arm", "site"]).dah.mean()
    expected, row = stats.ttest_ind(means[1], means[0]), dj.analyse(data, test="welch", **ARMS).iloc[0]
    assert [row.p_value, row.lower, row.upper] == pytest.approx(
        [expected.pvalue, *expected.confidence_interval()]
    )
    ranks = dj.analyse(data, **ARMS).iloc[0]
    wins = stats.mannwhitneyu(*(data.dah[data.arm == arm] for arm in (1, 0))).statistic / 90**2
    assert ranks.estimate == pytest.approx(wins / (1 - wins))


@pytest.mark.parametrize("layout", ["parallel", "crossover", "stepped_wedge"])
@pytest.mark.parametrize("test", ["welch", "mann_whitney"])
def test_unequal_clusters_and_periods_agree_with_dense_matrices(layout, test):
    data, treated = _trial(layout, 4, [5, 40, 12, 3, 25, 9, 17])
    scores = (data.dah if test == "welch" else data.dah.rank()).groupby([data.site, data.period])
    means, patients = (each.to_numpy(float).reshape(1, 12, 4) for each in (scores.mean(), scores.size()))
    within = np.average(scores.var(), weights=scores.size() - 1)
    t = cluster_peer.robust_t(means, patients, np.array([within]), treated, 0)
    row = dj.analyse(data, test=test, period="period", **ARMS).iloc[0]
    assert row.p_value == pytest.approx(2 * stats.t.sf(abs(t[0]), 10), rel=1e-4)


def test_a_trend_over_periods_and_empty_cluster_periods_do_not_move_the_estimate():
    data, _ = _trial("stepped_wedge", 4, 10)
    data = data[(data.site + data.period) % 5 > 0]
    options = ARMS | {"window": 60, "test": "welch", "period": "period"}
    plain, trend = (dj.analyse(data.assign(dah=data.dah + step * data.period), **options) for step in (0, 7))
    assert trend[["estimate", "lower", "upper"]].to_numpy() == pytest.approx(
        plain[["estimate", "lower", "upper"]].to_numpy()
    )


def test_an_arm_of_one_cluster_has_no_p_value_and_equal_outcomes_have_1():
    data, _ = _trial("parallel", 1, 15)
    row = dj.analyse(data.assign(arm=(data.site == 0).astype(int)), **ARMS).iloc[0]
    assert np.isnan(row.p_value)
    assert "one cluster" in row.note
    assert dj.analyse(data.assign(dah=7), test="welch", **ARMS).p_value[0] == 1


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (None, {"period": None}, "both arms .* period="),
        (None, {"cluster": None}, "period needs cluster"),
        (None, {"adjust": "period"}, "adjust does not go with cluster"),
        (None, {"test": "median"}, "'median' does not go with cluster"),
        (None, {"cluster": "sites"}, "no column"),
        (lambda data: data[data.site < 3], {}, "needs 4 clusters"),
        (lambda data: data.assign(arm=data.period // 2), {}, "No period has both arms"),
        (lambda data: data.assign(period=data.period // 2), {}, "both arms .* in one period"),
    ],
)
def test_what_cannot_be_analysed_is_refused(change, options, message):
    data, _ = _trial("crossover", 4, 5)
    with pytest.raises(dj.InputError, match=message):
        dj.analyse(change(data) if change else data, **{**ARMS, "period": "period", **options})
