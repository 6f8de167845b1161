import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

from benchmarks.accuracy.type1_error import type1_error
from dahjax.analysis.deviates import z_from_chi_square, z_from_t
from dahjax.analysis.histogram import Histogram
from dahjax.analysis.joint_parts import parts_cell, parts_cells
from dahjax.analysis.proportional_odds import log_odds_ratio
from dahjax.analysis.registry import TESTS, resolve_test

statistic = jax.jit(lambda resolved, control, treated: resolved(control, treated), static_argnums=0)


def z_of(name, control, treated, dtype=np.float64, **options):
    arms = (Histogram(np.cumsum(counts, axis=-1).astype(dtype)) for counts in (control, treated))
    with jax.enable_x64():
        z = statistic(resolve_test(name, **options), *arms)
    assert z.dtype == dtype
    return np.asarray(z)


def patients(counts):
    return np.repeat(np.arange(len(counts)), counts)


@pytest.fixture(scope="module")
def pmfs(reference):
    scenario = json.loads((reference / "scenario.json").read_text())
    return np.array([scenario["control_pmf"], scenario["treated_pmf"]])


SCIPY = {
    "mann_whitney": lambda *arms, **side: stats.mannwhitneyu(*arms, method="asymptotic", **side),
    "welch": lambda *arms, **side: stats.ttest_ind(*arms, equal_var=False, **side),
    "brunner_munzel": stats.brunnermunzel,
}


@pytest.mark.parametrize("name", SCIPY)
@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_p_values_equal_scipy(name, alternative, pmfs):
    rng = np.random.default_rng(0)
    control, treated = (rng.multinomial(rng.integers(15, 200, 20), pmf) for pmf in pmfs)
    z = z_of(name, control, treated, alternative=alternative)
    ours = {"two-sided": 2 * stats.norm.sf(abs(z)), "greater": stats.norm.sf(z), "less": stats.norm.cdf(z)}
    theirs = [
        SCIPY[name](patients(t), patients(c), alternative=alternative).pvalue
        for c, t in zip(control, treated, strict=True)
    ]
    np.testing.assert_allclose(ours[alternative], theirs, rtol=1e-6)


def test_the_median_test_equals_scipy_for_odd_and_even_totals():
    rng = np.random.default_rng(1)
    control, treated = rng.poisson(1.5, (2, 40, 12))
    expected = [
        stats.median_test(patients(t), patients(c), correction=False)
        for c, t in zip(control, treated, strict=True)
    ]
    signs = [np.sign(round(np.linalg.det(result.table))) for result in expected]
    chi_squares = [result.statistic for result in expected]
    np.testing.assert_allclose(z_of("median", control, treated), signs * np.sqrt(chi_squares), atol=1e-12)


def test_proportional_odds_reaches_the_maximum_of_sparse_tables():
    rng = np.random.default_rng(2)
    tilts = np.exp(rng.normal(0, 1.5, (2, 12, 1)) * np.linspace(-1, 1, 9)) * rng.gamma(0.5, size=(2, 12, 9))
    control, treated = rng.multinomial(25, tilts / tilts.sum(axis=-1, keepdims=True))
    with jax.enable_x64():
        estimates, _ = map(
            np.asarray, jax.jit(log_odds_ratio)(*map(Histogram.from_counts, (control, treated)))
        )

    def deviance(point, table):
        cuts = np.cumsum([point[1], *np.exp(point[2:])])
        cells = np.diff(special.expit([cuts, cuts - point[0]]), prepend=0, append=1)
        return -special.xlogy(table, cells).sum()

    assert np.isfinite(estimates).sum() >= 10
    for estimate, *table in zip(estimates, control, treated, strict=True):
        if np.isfinite(estimate):
            table = np.array(table)[:, np.any(table, axis=0)]
            best = optimize.minimize(deviance, np.full(table.shape[1], -0.5), args=(table,))
            assert estimate == pytest.approx(best.x[0], abs=1e-3)


def test_proportional_odds_of_two_categories_is_woolfs_test():
    z = z_of("proportional_odds", [0, 30, 0, 0, 5, 0], [0, 2, 0, 0, 40, 0])
    assert z == pytest.approx(np.log(30 * 40 / (5 * 2)) / np.sqrt(1 / 30 + 1 / 5 + 1 / 2 + 1 / 40), rel=1e-6)


def in_layout(name, counts):
    """Histograms of 0 to 90 days as the test reads them: one stratum, or survivors with no care."""
    counts = np.asarray(counts)
    if TESTS[name].layout == "parts":
        cells = np.zeros((*counts.shape[:-1], parts_cells(90)))
        cells[..., parts_cell(False, 90 - np.arange(91), 0, 90)] = counts
        return cells
    return counts[..., None, :] if TESTS[name].layout == "strata" else counts


@pytest.mark.parametrize("name", TESTS)
def test_float32_holds_from_ten_to_ten_million_patients(name, pmfs):
    rng = np.random.default_rng(3)
    sizes = 10 ** np.arange(1, 8)
    control, treated = (in_layout(name, rng.multinomial(sizes, pmfs[0])) for _ in range(2))
    single, double = (z_of(name, control, treated, dtype) for dtype in (np.float32, np.float64))
    np.testing.assert_allclose(single, double, atol=3e-3, equal_nan=False)


@pytest.mark.parametrize("name", TESTS)
def test_degenerate_trials_are_never_failures(name):
    one_day, nobody = np.eye(91), np.zeros(91)
    spread = one_day[60:80].sum(axis=0)
    pairs = [
        (7 * one_day[83], 13 * one_day[83]),
        (nobody, spread),
        (spread, nobody),
        (nobody, nobody),
        (21 * one_day[50], 21 * one_day[83]),
        (spread, 20 * one_day[85]),
        (spread, 20 * one_day[5]),
    ]
    z = z_of(name, *(in_layout(name, arm) for arm in zip(*pairs, strict=True)), np.float32)
    np.testing.assert_array_equal(z[:4], 0)
    assert np.isfinite(z).all()
    assert np.all(z[4:] * [1, 1, -1 if TESTS[name].directional else 1] > 4)


def test_parts_has_one_degree_of_freedom_where_care_follows_the_stay():
    stays = np.array([3, 9])
    cells = np.zeros((2, parts_cells(10)))
    cells[:, parts_cell(False, stays, [5, 0], 10)] = table = np.array([[31, 12], [17, 29]])
    pearson = stats.chi2_contingency(table, correction=False).statistic
    for dtype in (np.float32, np.float64):
        assert z_of("parts", *cells, dtype) ** 2 == pytest.approx(pearson * 88 / 89, rel=1e-5)


def test_care_days_fall_into_doubling_bins():
    care_days = [0, 1, 2, 3, 4, 7, 8, 15, 16, 31, 32, 90]
    assert (parts_cell(0, 0, care_days, 90) - 1).tolist() == [0, 1, 2, 2, 3, 3, 4, 4, 5, 5, 6, 6]
    assert parts_cell([1, 0], 90, 90, 90).tolist() == [0, parts_cells(90) - 1]


@pytest.mark.parametrize(("df", "tolerance"), [(2, 6e-3), (5, 6e-5), (10, 1e-6), (1e7, 1e-9)])
def test_t_becomes_the_deviate_with_its_p_value(x64, df, tolerance):
    t = np.linspace(-8, 8, 33)
    expected = np.sign(t) * stats.norm.isf(stats.t.sf(abs(t), df))
    np.testing.assert_allclose(jax.jit(z_from_t)(t, df), expected, atol=tolerance)


@pytest.mark.parametrize("df", [1, 2, 3])
def test_chi_square_becomes_the_deviate_with_its_p_value_past_underflow(df):
    q = np.array([0, 0.5, 7.8, 50, 150, 160, 1000])
    z = jax.jit(z_from_chi_square)(jnp.asarray(q, jnp.float32), df)
    np.testing.assert_allclose(z, stats.norm.isf(stats.chi2.sf(q, df) / 2), rtol=5e-4, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "on_margin"),
    [(name, False) for name in TESTS] + [(name, True) for name in TESTS if TESTS[name].measure],
)
def test_size_is_nominal_with_500_patients_an_arm(name, on_margin):
    alpha, trials = 0.025 if on_margin else 0.05, 10_000
    size = type1_error(name, (500, 500), trials, on_margin=on_margin)
    assert size == pytest.approx(alpha, abs=3.5 * np.sqrt(alpha * (1 - alpha) / trials))
