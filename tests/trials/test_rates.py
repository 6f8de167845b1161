import numpy as np
from scipy import stats

import dahjax as dj
from tests.monte_carlo import assert_rate
from tests.trials.design.arms import CONTROL, LOW, ONE_SIDED

AT_THE_CEILING = [0.2, 0.1, 0.1, 0.15, 0.45], [0.1, 0.05, 0.05, 0.1, 0.7]


def test_power_that_falls_with_size_is_warned_of():
    warnings = dj.power(LOW, CONTROL, n=[20, 600], **ONE_SIDED).attrs["warnings"]
    assert any("falls as the trial grows" in sentence for sentence in warnings)
    assert not dj.power(CONTROL, CONTROL, n=range(300, 330, 2), **ONE_SIDED).attrs["warnings"]


def test_the_median_test_sees_a_difference_at_the_ceiling():
    found = dj.power(*AT_THE_CEILING, n=[80, 400], test="median")
    # Split at the ceiling, it is a test of two binomials.
    c, t = np.indices((41, 41))
    pooled = np.clip((c + t) / 80, 1e-9, 1 - 1e-9)
    z = abs(t - c) / np.sqrt(80 * pooled * (1 - pooled))
    exact = np.sum(stats.binom.pmf(c, 40, 0.45) * stats.binom.pmf(t, 40, 0.7) * (z > 1.959964))
    assert_rate(found.power[0], exact)
    assert found.power[1] > 0.99
