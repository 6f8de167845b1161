import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dahjax as dj
from dahjax.fitting.optimiser import compiled_newton as program
from dahjax.runtime import traces


@pytest.fixture
def scaled():
    """A program that counts how often it is traced."""

    def scale(kernel, on_cpu, values):
        traced.append(kernel)
        return kernel * values

    def call(kernel, values):
        # A new function each time, or JAX would remember the trace itself.
        fresh = jax.jit(lambda *arguments: scale(*arguments), static_argnums=(0, 1))
        return traces.lower(fresh, kernel, True, values).compile()(values).tolist(), len(traced)

    traced = []
    return call


def test_a_trace_is_reused_only_for_the_same_kernel_shapes_and_source(scaled, tmp_path, monkeypatch):
    pair = np.array([1, 2], np.int32)
    with traces.kept_in(tmp_path):
        assert scaled(2, pair) == ([2, 4], 1)
        assert scaled(2, pair + 1) == ([4, 6], 1)
        assert scaled(3, pair) == ([3, 6], 2)
        assert scaled(2, pair[:1]) == ([2], 3)
        assert scaled(2, pair.astype(np.float32) / 4) == ([0.5, 1], 4)
        monkeypatch.setattr(traces, "_source_digest", lambda: "another release")
        assert scaled(2, pair) == ([2, 4], 5)
    assert scaled(2, pair) == ([2, 4], 6)


def test_a_folder_that_cannot_be_written_does_no_harm(scaled, tmp_path):
    (tmp_path / "file").touch()
    with traces.kept_in(tmp_path / "file"):
        assert scaled(2, np.array([1, 2], np.int32)) == ([2, 4], 1)


def test_a_fit_through_a_kept_trace_is_right(tmp_path, monkeypatch):
    monkeypatch.setattr(program, "_compiled", {})
    stays = np.array([0, 1, 1, 2, 3, 5])
    with traces.kept_in(tmp_path):
        fit = dj.fit(pd.DataFrame({"died": 0, "initial_stay": stays}), window=90, extension=dj.Part("PO"))
    assert list(tmp_path.glob("trace_fit_batch-*-cache"))
    expected = stats.poisson.logpmf(stays, stays.mean()).sum()
    assert fit.parts["extension"].log_likelihood == pytest.approx(expected, abs=1e-8)
