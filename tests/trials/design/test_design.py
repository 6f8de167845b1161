import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dahjax.trials.design.design import quotas


@given(st.lists(st.integers(0, 50), min_size=1, max_size=12).filter(any))
def test_quotas_add_up_never_fall_and_follow_the_shares(weights):
    shares, patients = np.array(weights) / sum(weights), np.arange(200)
    counts = quotas(patients, shares)
    np.testing.assert_array_equal(counts.sum(1), patients)
    assert (np.diff(counts, axis=0) >= 0).all()
    assert (abs(counts - np.outer(patients, shares)) <= 0.5 + shares * len(shares) / 2).all()
    assert not counts[:, shares == 0].any()
