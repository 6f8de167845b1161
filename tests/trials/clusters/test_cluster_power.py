"""Cluster trials against the formula, and against a simulation of patients in NumPy."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dahjax as dj
from benchmarks.peers import cluster_peer
from dahjax.analysis.registry import resolve_test
from dahjax.trials.clusters.blocks import ClusterBlock, ClusterTrials
from dahjax.trials.clusters.drawing import ByCategory, ByPatient, normal_quantiles
from dahjax.trials.clusters.jobs import cluster_sizes, latent_arm
from dahjax.trials.clusters.latent import latent_correlations
from dahjax.trials.design.design import Design
from dahjax.trials.scenarios import drift_of
from tests.trials.design.arms import CONTROL, assert_same_mean, pmfs

(PMF,), DAYS = pmfs(CONTROL), np.arange(31)
PMF = PMF / PMF.sum()
SD = np.sqrt(PMF @ (DAYS - PMF @ DAYS) ** 2)
PARALLEL = dj.Clusters(size=50, icc=0.02)
CROSSOVER = dj.Clusters(size=60, icc=0.02, layout="crossover", periods=4, autocorrelation=0.8)
WEDGE = dj.Clusters(size=20, icc=0.05, layout="stepped_wedge", periods=5, autocorrelation=0.8)
ARM = dj.Tabulated(PMF)


def _moved(days):
    """Each patient gains a day with this chance, or loses one, so the spread hardly changes."""
    return dj.Tabulated((1 - abs(days)) * PMF + abs(days) * np.roll(PMF * (DAYS > 0), int(np.sign(days)))
                        + abs(days) * PMF * (DAYS == 0))  # fmt: skip


def _peer_rejects(clusters, count, treated, allocation=1, **options):
    schedule = cluster_peer.schedule(clusters.layout, count, clusters.periods, allocation)
    settings = {name: getattr(clusters, name) for name in ("size", "icc", "size_cv")}
    t = cluster_peer.t_statistics(
        [PMF, *pmfs(treated)],
        schedule,
        autocorrelation=clusters._persistence,
        trials=2500,
        **settings,
        **options,
    )
    return (t if "null" in options else abs(t)) > stats.t.isf(0.025, count - 2)


@pytest.mark.parametrize(
    ("clusters", "count", "effect", "formula"),
    [(PARALLEL, 40, 0.15, 0.6417), (CROSSOVER, 12, 0.1, 0.5921), (WEDGE, 24, 0.2, 0.7269)],
)
def test_each_layout_has_the_power_of_the_formula_and_of_numpy(clusters, count, effect, formula):
    treated, n = _moved(effect * SD / (1 - PMF[0])), count * clusters.size * clusters.periods
    table = dj.power(ARM, treated, n=n, clusters=clusters, test="welch")
    assert table.clusters[0] == count
    assert table.power[0] == pytest.approx(formula, abs=0.04)
    assert_same_mean(table.power[0], _peer_rejects(clusters, count, treated))
    assert abs(table.type1_error[0] - 0.05) < 4 * table.type1_error_se[0]
    assert not table.attrs["warnings"]
    # The formula gives both arms one variance, and the treated arm's is up to 4% larger here.
    shift = drift_of(Design.checked(clusters=clusters, test="welch"), ARM, treated) * n**0.5
    assert stats.nct.sf(stats.t.isf(0.025, count - 2), count - 2, shift) == pytest.approx(formula, abs=0.015)


def test_ranks_with_unequal_sizes_and_arms_dropout_and_switching_agree_with_numpy():
    clusters, treated = dj.Clusters(size=30, icc=0.05, size_cv=0.5), _moved(0.9)
    lost = np.linspace(0.3, 0.05, 31)
    options = {"allocation": 2, "dropout": {"control": 0.1, "treated": lost}, "switching": {"treated": 0.2}}
    found = dj.power(ARM, treated, n=900, clusters=clusters, **options).power[0]
    diluted = dj.Tabulated(0.8 * pmfs(treated)[0] + 0.2 * PMF)
    assert 0.3 < found < 0.8
    assert_same_mean(found, _peer_rejects(clusters, 30, diluted, 2, ranks=True, lost=(0.1, lost)))


def test_a_margin_has_its_type_i_error_on_the_margin():
    options = {"test": "welch", "alternative": "greater", "alpha": 0.025, "margin": 0.6}
    row = dj.power(ARM, ARM, n=2000, clusters=PARALLEL, **options).iloc[0]
    assert abs(row.type1_error - 0.025) < 4 * row.type1_error_se
    assert_same_mean(row.power, _peer_rejects(PARALLEL, 40, ARM, null=-0.6))


def test_a_test_for_fewer_days_finds_a_harm_and_no_benefit():
    options = {"n": 2000, "clusters": PARALLEL, "test": "welch", "alternative": "less", "trials": 200}
    harm, benefit = (dj.power(ARM, _moved(days), **options).power[0] for days in (-0.9, 0.9))
    assert harm > 0.7
    assert benefit < 0.01


@pytest.mark.parametrize("way", [ByPatient(31, 16), ByCategory(31)], ids=["by patient", "by category"])
def test_drawn_patients_have_the_stated_pmf_icc_autocorrelation_and_dropout(way):
    clusters, trials = dj.Clusters(size=40, icc=0.15, periods=2, autocorrelation=0.6), 20_000
    arm = latent_arm(clusters, way, PMF[None], np.full(31, 0.8), DAYS)
    keys = np.arange(6, dtype=np.uint32).reshape(3, 2)
    job = ClusterTrials(keys, (arm, arm), cluster_sizes(40, 0.0), normal_quantiles(), *[None] * 4)
    block = ClusterBlock(resolve_test("welch"), ((0, 0), (1, 1)), 1, way)
    with jax.enable_x64():
        draw = jax.jit(partial(block.outcomes, arm=0, number=3))
        drawn = np.asarray(draw(job, trials=jnp.arange(trials, dtype=jnp.uint32))[0])
    if isinstance(way, ByPatient):
        drawn = np.stack([np.sum(drawn == day, axis=(0, 1)) for day in DAYS])
    counts, scores = drawn[:, 0].T.astype(float), (DAYS - PMF @ DAYS) / SD
    sums, squares = counts @ scores, counts @ scores**2
    stated = [
        (counts[:, 0].cumsum(-1)[:, [0, 15, 20, 23, 30]] / 32, PMF.cumsum()[[0, 15, 20, 23, 30]]),
        ((sums**2 - squares)[:, 0] / (0.64 * 40 * 39), 0.15),
        (sums.prod(1) / 32**2, 0.15 * 0.6),
    ]
    for values, expected in stated:
        assert np.all(abs(values.mean(0) - expected) < 4 * values.std(0) / trials**0.5)


@pytest.mark.parametrize("icc", [0, 0.001, 0.2, 0.6])
@pytest.mark.parametrize("pmf", [PMF, np.array([0.98, 0, 0.02])], ids=["days", "rare"])
def test_the_latent_correlation_is_that_of_quadrature(pmf, icc):
    found = latent_correlations(pmf, np.arange(len(pmf)), icc, 0.5)
    assert found == pytest.approx(
        [cluster_peer.latent_correlation(pmf, each) for each in (icc, icc / 2)], abs=2e-3 * icc
    )


@pytest.mark.parametrize(("mean", "cv"), [(10, 0.3), (40, 0.7), (500, 1.5)])
def test_unequal_sizes_have_the_stated_mean_and_spread(mean, cv):
    sizes = cluster_sizes(mean, cv)
    assert sizes.mean() == mean
    assert sizes.min() >= 1
    assert sizes.std() / mean == pytest.approx(cv, rel=0.015)
