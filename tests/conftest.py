import os
import tempfile
from pathlib import Path

import jax
import pandas as pd
import pytest
from hypothesis import settings

from dahjax.runtime import compiling

# Tests, workers and subprocesses share compiled programs, and leave the user's own cache alone.
os.environ.setdefault(
    "DAHJAX_CACHE_DIR", str(Path(tempfile.gettempdir(), f"dahjax-tests-{Path.home().name}"))
)
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _patched_code_is_traced(request):
    """The source does not say what patched code does, so its programs are found by their text alone."""
    if "monkeypatch" in request.fixturenames:
        request.getfixturevalue("monkeypatch").setattr(compiling, "_call_name", lambda *_: None)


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
