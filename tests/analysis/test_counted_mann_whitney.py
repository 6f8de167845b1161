import jax
import numpy as np
import pytest
from scipy import stats

from dahjax.analysis.counted_mann_whitney import mann_whitney
from dahjax.errors import InputError

ALTERNATIVES = ["two-sided", "greater", "less"]


@pytest.mark.parametrize("alternative", ALTERNATIVES)
@pytest.mark.parametrize("n", [3, 35, 1_000_000])
def test_it_equals_scipy(n, alternative):
    control, treated = np.random.default_rng(n).multinomial(n, [0.05, 0, 0.1, 0.25, 0.6], 2)
    samples = (np.repeat(np.arange(5), counts) for counts in (treated, control))
    expected = stats.mannwhitneyu(*samples, method="asymptotic", alternative=alternative)
    result = mann_whitney(control, treated, alternative=alternative)
    assert isinstance(result.p_value, np.float64)
    assert result.statistic == expected.statistic
    assert result.p_value == pytest.approx(expected.pvalue, rel=1e-10)


@pytest.mark.parametrize("alternative", ALTERNATIVES)
def test_one_patient_an_arm(alternative):
    expected = stats.mannwhitneyu([1], [0], method="asymptotic", alternative=alternative)
    result = mann_whitney([1, 0], [0, 1], alternative=alternative)
    assert result.statistic == expected.statistic
    assert result.p_value == pytest.approx(expected.pvalue, rel=1e-10)
    # SciPy's releases disagree on a tied pair, between 1 and NaN.
    tied = mann_whitney([0, 1], [0, 1], alternative=alternative)
    assert (tied.statistic, tied.p_value) == (0.5, 1)


@pytest.mark.parametrize("alternative", ALTERNATIVES)
def test_all_tied_gives_one(alternative):
    assert mann_whitney([0, 5000, 0], [0, 7, 0], alternative=alternative).p_value == 1


def test_batches_broadcast_and_agree_under_jit_and_vmap():
    rng = np.random.default_rng(0)
    control, treated = rng.poisson(600, (4, 6)), rng.poisson(600, (3, 4, 6))
    expected = mann_whitney(control, treated).p_value
    assert expected.shape == (3, 4)
    assert expected[2, 1] == pytest.approx(mann_whitney(control[1], treated[2, 1]).p_value, rel=1e-12)
    np.testing.assert_allclose(jax.jit(mann_whitney)(control, treated).p_value, expected, rtol=1e-3)
    mapped = jax.vmap(lambda counts: mann_whitney(control, counts).p_value)(treated)
    np.testing.assert_allclose(mapped, expected, rtol=1e-3)
    constant = jax.jit(lambda: mann_whitney(control, treated).p_value)()
    np.testing.assert_allclose(constant, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("control", "message"),
    [
        ([1, -2, 3], "holds -2"),
        ([0.2, 0.3, 0.5], "holds 0.2"),
        ([1, np.nan, 3], "holds nan"),
        ([0, 0, 0], "no patients"),
        ([1, 2], "same outcomes"),
        (np.ones((3, 3)), "same outcomes"),
        (4, "shape"),
        (["a", "b", "c"], "not an array of numbers"),
    ],
)
def test_what_is_no_histogram_is_refused(control, message):
    with pytest.raises(InputError, match=message):
        mann_whitney(control, [[1, 2, 3], [3, 2, 1]])
