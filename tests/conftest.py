import os
from pathlib import Path

import jax
import pandas as pd
import pytest
from hypothesis import settings

os.environ["DAHJAX_NO_CACHE"] = "1"
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture(scope="session")
def real_data():
    """The folder of public patient data, which the project may not hold itself."""
    folder = os.environ.get("DAHJAX_TEST_DATA")
    if not folder:
        pytest.skip("needs real patient data: set DAHJAX_TEST_DATA to their folder")
    return Path(folder)


@pytest.fixture(scope="session")
def reference():
    """The folder of expected values from other software, and of two simulated cohorts."""
    return Path(__file__).parent / "reference"


@pytest.fixture(scope="session")
def pilot(reference):
    return pd.read_csv(reference / "simulated_200.csv")
