import numpy as np
import pytest
from scipy import stats

import dahjax as dj
from tests.monte_carlo import Pmf
from tests.scenario import CONTROL, TREATED


def test_the_size_is_the_first_even_one_to_reach_the_target():
    size = dj.sample_size(CONTROL, TREATED, seed=1)
    before, at = dj.power(CONTROL, TREATED, n=[size.n - 2, size.n], seed=1).power
    assert before < 0.9 <= at == size.power
    assert size.n == 2 * size.n_control == 2 * size.n_treated
    assert size.curve.n.is_monotonic_increasing
    assert size.n in size.curve.n.tolist()
    assert f"{size.n} patients" in repr(size)


def test_the_interval_is_the_spread_between_seeds():
    sizes = [dj.sample_size(CONTROL, TREATED, trials=1000, seed=seed) for seed in range(60)]
    n = np.array([size.n for size in sizes])
    # The reference's power is 0.891 at 240 and 0.9031 at 250; whole steps add about one.
    assert n.mean() == pytest.approx(248.4, abs=1 + 4 * n.std() / np.sqrt(60))
    assert sum(size.lower <= 248 <= size.upper for size in sizes) >= stats.binom.ppf(1e-4, 60, 0.95)
    half_width = np.mean([size.upper - size.lower for size in sizes]) / 2
    assert half_width / (1.96 * n.std(ddof=1)) == pytest.approx(1, abs=4 / np.sqrt(2 * 59))


def test_sizes_are_patients_to_enrol_in_whole_allocations():
    size = dj.sample_size(CONTROL, TREATED, allocation=2, dropout=0.2, seed=1)
    assert size.n_treated == 2 * size.n_control
    assert size.n == pytest.approx(248 * 9 / 8 / 0.8, abs=size.upper - size.lower)


def test_a_tiny_effect_has_the_size_of_two_proportions():
    size = dj.sample_size(Pmf(0.5, 0.5), Pmf(0.497, 0.503), power=0.8)
    expected = ((1.959964 + 0.841621) / 0.003) ** 2
    assert size.n == pytest.approx(expected, abs=size.upper - size.lower)
    assert size.upper - size.lower < 0.06 * expected


def test_a_huge_effect_needs_only_a_handful():
    # With no overlap, SciPy's asymptotic test first rejects with three patients an arm.
    assert stats.mannwhitneyu([1] * 3, [0] * 3, method="asymptotic").pvalue < 0.05
    assert stats.mannwhitneyu([1] * 2, [0] * 2, method="asymptotic").pvalue > 0.05
    assert dj.sample_size(Pmf(1.0, 0), Pmf(0, 1.0)).n == 6


def test_too_few_trials_for_the_target_are_warned_of():
    arms = Pmf(0.5, 0.5), Pmf(0.3, 0.7)
    assert "at least 5,000 trials" in dj.sample_size(*arms, power=0.999, trials=100).warnings[-1]
    assert dj.sample_size(*arms, power=0.9, trials=50).warnings == ()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"treated": CONTROL}, "no effect"),
        ({"alternative": "less"}, "no effect in the direction"),
        ({"max_n": 100}, r"up to max_n = 100 patients \(it is 5\d\.\d% there\)"),
        ({"treated": CONTROL.shift({"extension.mu": -1e-5})}, "far above max_n"),
        (
            {"treated": CONTROL.shift({"extension.mu": -1e-3}), "clusters": dj.Clusters(size=2, icc=0.01)},
            "far above the 40,000 patients that dahjax can simulate .* or another design",
        ),
        ({"power": 90}, "power is 90"),
    ],
)
def test_a_target_out_of_reach_is_an_error(arguments, message):
    with pytest.raises(dj.InputError, match=message):
        dj.sample_size(**{"control": CONTROL, "treated": TREATED} | arguments)
