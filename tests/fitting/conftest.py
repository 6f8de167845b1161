import pandas as pd
import pytest

import dahjax as dj


@pytest.fixture(scope="session")
def cohort(reference):
    return pd.read_csv(reference / "simulated_2000.csv")


@pytest.fixture(scope="session")
def regression(cohort):
    """Treatment is in every part, and care depends on the stay."""
    return dj.fit(
        cohort,
        window=90,
        min_stay=4,
        death="treatment",
        extension=dj.Part("PIG", mu="treatment + country", sigma="treatment"),
        care=dj.Part("ZABB", mu="extension", p_zero="treatment + extended"),
    )
