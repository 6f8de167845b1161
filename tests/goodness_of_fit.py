"""A chi-square check of draws against a pmf, for the tests of every sampler."""

import numpy as np
from scipy import stats


def assert_follows(draws, pmf):
    """Fails with probability 1e-5 for a right sampler. Cells that expect under 10 draws are pooled."""
    pmf = np.asarray(pmf, float)
    counts = np.bincount(np.ravel(draws), minlength=pmf.size)
    assert counts.size == pmf.size
    expected = counts.sum() * pmf / pmf.sum()
    rare = expected < 10
    assert stats.poisson.sf(counts[rare].sum() - 1, expected[rare].sum()) > 5e-6
    statistic = ((counts[~rare] - expected[~rare]) ** 2 / expected[~rare]).sum()
    assert stats.chi2.sf(statistic, max((~rare).sum() - 1, 1)) > 5e-6
