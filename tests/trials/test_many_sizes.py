import pandas as pd

import dahjax as dj
from dahjax.trials.many_sizes import sizes_for
from tests.trials.design.arms import CONTROL, HIGH, LOW, ONE_SIDED


def test_each_size_is_that_of_a_full_search_and_a_pair_with_none_says_why():
    table = sizes_for([(CONTROL, HIGH), (CONTROL, LOW), (LOW, CONTROL)], **ONE_SIDED)
    for row, treated in enumerate((HIGH, LOW)):
        size = dj.sample_size(CONTROL, treated, **ONE_SIDED)
        assert size.lower <= table.n[row] <= size.upper
        assert table.power[row] == dj.power(CONTROL, treated, n=table.attrs["n"], **ONE_SIDED).power[0]
    assert pd.isna(table.n[2])
    assert "no effect in the direction tested" in table.reason[2]
