import subprocess
import sys

import numpy as np
import pytest
from scipy.special import bdtr, ndtr, ndtri

from dahjax.distributions.tails import normal_cdf, normal_quantile, surely_few


@pytest.mark.parametrize("copies", [1, 5000])
def test_the_normal_functions_are_scipys(copies):
    p = np.tile([np.nan, -1, 0, 1e-300, 1e-9, 0.025, 0.5, 0.9, 1 - 1e-12, 1, 2], copies)
    np.testing.assert_allclose(normal_quantile(p), ndtri(p), rtol=1e-14)
    np.testing.assert_allclose(normal_cdf(ndtri(p)), ndtr(ndtri(p)), rtol=1e-12)
    assert normal_cdf([]).shape == (0,)


@pytest.mark.parametrize("trials", [0, 1, 7, 200, 10_000])
@pytest.mark.parametrize("level", [1e-9, 1e-3, 0.2])
def test_the_shortcut_changes_no_verdict_of_the_exact_binomial_tail(trials, level):
    events, chances = np.arange(trials + 1), np.array([[1e-4], [0.05], [0.5], [0.95], [0.9999]])
    exact = bdtr(events, trials, chances) < level
    np.testing.assert_array_equal(surely_few(events, trials, chances, level), exact)


def test_a_plain_fit_and_size_import_none_of_scipys_slow_modules():
    job = """
import sys, dahjax as dj, dahjax.study.run
control = dj.fit(dj.Notacs().simulate(200), window=90, min_stay=4).model()
dj.sample_size(control, dj.calibrate(control, "stay", mean_difference=2).treated)
print(*{"scipy.special", "scipy.linalg"} & set(sys.modules), end="")
"""
    assert subprocess.check_output([sys.executable, "-c", job], text=True) == ""
