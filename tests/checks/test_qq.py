import itertools

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import dahjax as dj
from benchmarks.qq_check import numpy_loop
from dahjax.checks.qq import area_from_identity
from dahjax.checks.resampling import Resamples, _quantiles
from tests.checks.pilots import ENDPOINT, comparison, pilot_fit, simulated_pilot, totals_from


def test_the_batched_check_agrees_with_a_plain_loop_over_covariates():
    fit = dj.fit_comparator(simulated_pilot(), "flipped_negative_binomial", **ENDPOINT, mu="sex + country")
    loops = 2000
    check, (observed, simulated) = dj.qq_check(fit, seed=2), numpy_loop(fit, loops, seed=3)
    scale = np.sqrt(1 / loops + 1 / check.replicates)
    for name, draws in (("observed", observed), ("model", simulated)):
        # The floor covers a quantile that moves in too few resamples to show a spread.
        assert (
            np.abs(check.table[name] - draws.mean(0)) < 4.5 * scale * np.maximum(draws.std(0), 0.05)
        ).all()
    slack = 4.5 * scale * np.sqrt(0.025 * 0.975)
    for name, level in (("lower", 0.025), ("upper", 0.975)):
        low, high = np.quantile(simulated, [level - slack, level + slack], axis=0)
        assert check.table[name].between(low - 1e-4, high + 1e-4).all()
    areas = area_from_identity(*(each.reshape(20, -1, 250).mean(1) for each in (observed, simulated)))
    whole = area_from_identity(observed.mean(0), simulated.mean(0))
    assert abs(check.discrepancy - whole) < 4 * np.hypot(stats.sem(areas), check.discrepancy_se)


def test_quantiles_follow_their_enumerated_distribution():
    pmf, levels, replicates = np.array([0, 0.5, 0, 0.3, 0.2, 0]), np.array([0.1, 0.5, 0.9]), 20_000
    samples = np.array(list(itertools.product([1, 3, 4], repeat=4)))
    drawn = Resamples.draw(4, levels, replicates, seed=1).quantiles(pmf)
    for exact, row in zip(np.quantile(samples, levels, axis=1), drawn, strict=True):
        values, inverse = np.unique(exact.round(3), return_inverse=True)
        counts = np.isclose(row[:, None], values[None], atol=1e-3).sum(axis=0)
        assert counts.sum() == replicates
        expected = replicates * np.bincount(inverse, pmf[samples].prod(axis=1))
        assert stats.chisquare(counts, expected).pvalue > 0.001


def test_a_huge_pilot_has_the_binomial_law_of_its_order_statistic():
    patients, replicates = 10_000_001, 20_000
    pmf = np.array([0.2499, 0.7501])
    drawn = Resamples.draw(patients, np.array([0.25]), replicates, seed=1).quantiles(pmf)
    exact = stats.binom(patients, pmf[0]).cdf(2_500_000)
    assert abs(drawn.mean() - exact) < 4 * np.sqrt(exact * (1 - exact) / replicates)


def test_the_area_is_exact_across_the_identity_line():
    x, y = np.array([0.0, 2, 2, 5, 9]), np.array([1.0, 0, 3, 5, 7])
    pieces = [(0, 2, 1, -2), (2, 5, 1, 0), (5, 9, 0, -2)]
    exact = sum(
        integrate.quad(lambda t, a=a, b=b, u=u, v=v: abs(np.interp(t, [a, b], [u, v])), a, b)[0]
        for a, b, u, v in pieces
    )
    assert area_from_identity(x, y) == pytest.approx(exact)


def test_the_standard_error_matches_the_spread_over_seeds():
    checks = [dj.qq_check(pilot_fit(), replicates=400, seed=seed) for seed in range(50)]
    spread = np.std([check.discrepancy for check in checks], ddof=1)
    ratio = spread / np.sqrt(np.mean([check.discrepancy_se**2 for check in checks]))
    assert abs(ratio - 1) < 4 / np.sqrt(2 * 49)


def test_only_a_wrong_model_is_called_a_poor_fit():
    for seed in range(5):
        pilot = totals_from("flipped_negative_binomial", 200, seed)
        right = dj.qq_check(dj.fit_comparator(pilot, "flipped_negative_binomial", **ENDPOINT), replicates=400)
        wrong = dj.qq_check(dj.fit_comparator(pilot, "flipped_poisson", **ENDPOINT), replicates=400)
        assert not right.warnings
        assert "fits the pilot poorly" in str(wrong)
        assert "fits the pilot poorly" in wrong._repr_html_()


def test_a_seed_gives_one_table_in_a_comparison_and_alone_with_no_new_compiling():
    compared = comparison().checks["divide_and_conquer", 4]
    dj.qq_check(comparison().fits["flipped_poisson", 0])
    programs = _quantiles._cache_size()
    assert dj.qq_check(pilot_fit(), seed=1).table.equals(compared.table)
    assert not dj.qq_check(pilot_fit(), seed=2).table.equals(compared.table)
    assert _quantiles._cache_size() == programs
    with jax.enable_x64():
        assert dj.qq_check(pilot_fit(), seed=1).table.equals(compared.table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": 0}, "replicates is 0"),
        ({"probabilities": 1}, "probabilities is 1"),
        ({"seed": -1}, "seed is -1"),
        ({"replicates": 100_000, "probabilities": 1000}, "at most 25,000,000"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(dj.InputError, match=message):
        dj.qq_check(pilot_fit(), **options)
