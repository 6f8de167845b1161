"""The option `clusters`: sizes, grids, checkpoints, words and refusals."""

from dataclasses import replace

import pandas as pd
import pytest

import dahjax as dj
from dahjax.runtime.writing import StorageError
from dahjax.trials.design.design import Design
from dahjax.trials.many_sizes import sizes_for
from tests.trials.design.arms import CONTROL, HIGH, LOW

CLUSTERS = dj.Clusters(size=50, icc=0.02)
WEDGE = dj.Clusters(size=20, icc=0.05, layout="stepped_wedge", periods=5)
QUICK = {"clusters": CLUSTERS, "test": "welch", "trials": 2000}


def test_sample_size_is_the_fewest_clusters_that_reach_the_power():
    found = dj.sample_size(CONTROL, HIGH, power=0.8, **QUICK)
    fewer, enough = dj.power(CONTROL, HIGH, n=[found.n - 100, found.n], **QUICK).power
    assert fewer < 0.8 <= enough == found.power
    assert f"{found.n // 50} clusters of 50 patients; {found.n // 100} per arm" in str(found)
    assert abs(sizes_for([(CONTROL, HIGH)], power=0.8, **QUICK).n[0] - found.n) <= 100


def test_a_grid_crosses_size_and_icc_and_gives_whole_clusters():
    vary = {"clusters.size": [25, 50], "clusters.icc": [0.01, 0.04], "p_death": [0.02, 0.05]}
    grid = dj.power_grid(CONTROL, "extension.mu", coefficient=-0.17, n=[400, 1500], vary=vary, **QUICK)
    row = grid.query("`clusters.size` == 25 and `clusters.icc` == 0.04 and p_death == 0.02 and n == 1500")
    alone = dj.power(CONTROL, HIGH, n=1500, **QUICK | {"clusters": dj.Clusters(size=25, icc=0.04)})
    assert row.power.item() == pytest.approx(alone.power[0], abs=1e-3)
    assert (grid.clusters * grid["clusters.size"] == grid.n).all()
    needed = dj.sizes_needed(grid, power=0.6).dropna()
    assert len(needed) >= 4
    assert (needed.clusters % 2 == 0).all()
    assert (needed.clusters * needed["clusters.size"] == needed.n).all()


def test_a_checkpoint_knows_its_clusters_and_threads_change_nothing(tmp_path):
    options = {**QUICK, "n": 1000, "checkpoint": tmp_path / "run.json"}
    first = dj.power(CONTROL, HIGH, **options)
    pd.testing.assert_frame_equal(first, dj.power(CONTROL, HIGH, **options))
    pd.testing.assert_frame_equal(first, dj.power(CONTROL, HIGH, n=1000, threads=1, **QUICK))
    with pytest.raises(StorageError, match="another study"):
        dj.power(CONTROL, HIGH, **options | {"clusters": replace(CLUSTERS, icc=0.03)})


def test_a_type_i_error_that_does_not_hold_warns():
    table = dj.power(CONTROL, HIGH, n=400, allocation=3, **QUICK)  # two control clusters
    assert table.type1_error[0] > 0.07
    assert "does not hold its size" in table.attrs["warnings"][0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 1050}, r"sets of 2 clusters .* 1,000 \(20 clusters\) or 1,100 \(22 clusters\)"),
        ({"n": 100}, r"too few clusters .* 200 \(4 clusters\)"),
        ({"n": 150, "allocation": 2}, r"too few clusters .* 300 \(6 clusters\)"),
        ({"n": 1000, "clusters": WEDGE}, r"800 \(8 clusters\) or 1,200 \(12 clusters\)"),
        ({"n": 2_000_000}, r"more clusters than .* 1,000,000 \(20,000 clusters\)"),
        ({"allocation": 1.234}, "simple ratio"),
        ({"allocation": 2, "clusters": WEDGE}, "allocation does not go with clusters"),
        ({"interim": dj.GroupSequential()}, "clusters does not go with interim"),
        ({"accrual": 20}, "clusters does not go with accrual"),
        ({"adjust": "sex"}, "adjust does not go with clusters"),
        ({"test": "median"}, "'median' does not go with clusters"),
        ({"test": "mean_ratio"}, "'mean_ratio' does not go with clusters"),
        ({"clusters": 40}, "dahjax.Clusters"),
    ],
)
def test_what_cannot_be_simulated_is_refused(options, message):
    with pytest.raises(dj.InputError, match=message):
        dj.power(CONTROL, HIGH, **{**QUICK, "n": 1000, **options})


def test_several_arms_strata_and_bad_grids_are_refused():
    with pytest.raises(dj.InputError, match="does not go with clusters"):
        dj.power(CONTROL, [LOW, HIGH], n=1500, **QUICK)
    strata = dj.Strata({"north": CONTROL, "south": LOW})
    with pytest.raises(dj.InputError, match="Strata do not go with clusters"):
        dj.power(strata, strata, n=1000, **QUICK)
    for options, message in [
        ({"vary": {"clusters.size": [20, 30]}, **QUICK}, "multiples of 120, such as 960 or 1,080"),
        ({"vary": {"clusters.ic": [0.1]}, **QUICK}, "clusters.icc"),
        ({"vary": {"clusters.icc": [0.1]}}, "has no clusters"),
    ]:
        with pytest.raises(dj.InputError, match=message):
            dj.power_grid(CONTROL, "extension.mu", coefficient=-0.1, n=1000, **options)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"size": 2.5}, "size is 2.5"),
        ({"icc": 3}, "icc is 3"),
        ({"layout": "wedge"}, "stepped_wedge"),
        ({"layout": "stepped_wedge"}, "needs periods"),
        ({"layout": "crossover", "periods": 1}, "from 2"),
        ({"autocorrelation": -0.1}, "autocorrelation"),
        ({"size": 1, "size_cv": 0.2}, "at most 0"),
    ],
)
def test_bad_clusters_are_refused(changes, message):
    with pytest.raises(dj.InputError, match=message):
        dj.Clusters(**{"size": 20, "icc": 0.02, **changes})


def test_the_words_state_every_assumption():
    design = Design.checked(clusters=replace(WEDGE, autocorrelation=0.7, size_cv=0.4))
    assert (
        design.split(1200)
        == "12 clusters of 20 patients on average in each of 5 periods; 3 crossing at each step"
    )
    for part in ("correlation of 0.05", "autocorrelation of 0.7", "variation of 0.4", "means of ranks"):
        assert part in design.phrases["Clusters"]
