import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from dahjax.trials.engine.growth import Arm, grow
from dahjax.trials.engine.random_bits import threefry

TRIALS = 100_000
_grow = jax.jit(grow, static_argnames="split")


def counts(chances, patients, split, trials=range(TRIALS), start=0):
    """(category, scenario, trial)"""
    arm = Arm.of(np.array(chances, float)[:, None], seed=5, arm=0)
    empty = jnp.zeros((*arm.thresholds.shape, len(trials)))
    limits = np.array([start], np.int32), np.full((1, 1, 1), start + patients, np.int32)
    return np.diff(_grow(empty, arm, np.array(trials, np.uint32), *limits, split)[:, :, 0], axis=0, prepend=0)


def assert_binomial(draws, n, p):
    edges = np.unique(stats.binom.ppf([1e-3, *np.linspace(0.02, 0.98, 40), 1 - 1e-3], n, p))
    edges = edges[edges < n]
    expected = np.diff([0, *stats.binom.cdf(edges, n, p), 1]) * len(draws)
    observed = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert stats.chisquare(observed, expected).pvalue > 1e-5


def test_the_bits_are_those_of_jax():
    key, counters = (
        np.array([7, 0xDEADBEEF], np.uint32),
        np.arange(200, dtype=np.uint32) * np.uint32(9_999_991),
    )
    ours = np.concatenate(threefry(key[:, None], counters[:100], counters[100:]))
    np.testing.assert_array_equal(ours, threefry_2x32(key, counters))


@pytest.mark.parametrize(
    ("patients", "split"), [(7, False), (61, False), (7, True), (61, True), (4096, True), (50_000_000, True)]
)
def test_histograms_are_multinomial(x64, patients, split):
    chances = [0.0, 0.16, 0.0024, 0.6, 0.0, 0.1376, 0.0]  # and a tenth drop out
    drawn = counts([chances], patients, split)[:, 0]
    assert not drawn[[0, 4, 6]].any()
    for cells in ([1], [2], [3], [5], [1, 3], [2, 5], [1, 2, 3, 5]):
        assert_binomial(drawn[cells].sum(0), patients, sum(chances[cell] for cell in cells))


@pytest.mark.parametrize("split", [False, True])
def test_no_patient_is_lost_and_steps_are_independent(x64, split):
    chances = [[0.1, 0.2, 0.3, 0.4, 0, 0, 0]]
    first, second = (counts(chances, 100, split, start=start)[:, 0] for start in (0, 100))
    assert (first.sum(0) == 100).all()
    assert_binomial(first[1] + second[1], 200, 0.2)


@pytest.mark.parametrize("split", [False, True])
def test_a_trial_ignores_its_neighbours_and_follows_similar_scenarios(x64, split):
    chances = [[0.3, 0.001, 0.699], [0.301, 0.001, 0.698]]
    together = counts(chances, 5000, split, range(500))
    np.testing.assert_array_equal(
        counts(chances[1:], 5000, split, range(77, 80))[:, 0], together[:, 1, 77:80]
    )
    assert np.corrcoef(together[0])[0, 1] > 0.95
