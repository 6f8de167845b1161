import os
import re
import tempfile
from pathlib import Path

import jax
import pandas as pd
import pytest
from hypothesis import settings

from dahjax.runtime import compiling

# Tests, workers and subprocesses share compiled programs, and leave the user's own caches alone.
os.environ["DAHJAX_CACHE_DIR"] = os.environ.get("DAHJAX_TEST_CACHE") or str(
    Path(tempfile.gettempdir(), f"dahjax-tests-{Path.home().name}")
)
for name in ("DAHJAX_NO_CACHE", "JAX_COMPILATION_CACHE_DIR"):
    os.environ.pop(name, None)
jax.config.update("jax_compilation_cache_dir", None)


def _optimise_only_what_runs_long():
    """Most programs here run once on a few numbers, and take a fifth of the time to compile unoptimised.

    The simulations and the fits are compiled as they are for users, and so is everything in a subprocess.
    """
    flags = "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XLA_FLAGS", flags, prepend=" ")
        jax.jit(lambda: 0)()  # XLA reads its flags once
    compile_program = compiling._compile

    def as_for_users(lowered, options):
        if re.match(r"module @jit_(_tally|fit_|_derive_blocks)", lowered.as_text()):
            options = {"xla_backend_optimization_level": 3, "xla_cpu_use_fusion_emitters": True} | options
        return compile_program(lowered, options)

    compiling._compile = as_for_users


if not os.environ.get("DAHJAX_TEST_OPTIMISED"):
    _optimise_only_what_runs_long()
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
