"""Work that cannot fit in memory is refused at once, and work that can is done in little."""

import numpy as np
import pandas as pd
import pytest

import dahjax as dj
from dahjax.fitting.parts import part_fit
from dahjax.runtime import memory

ENDPOINT = {"window": 90, "min_stay": 4}


def test_a_lowered_limit_of_the_process_is_seen(monkeypatch):
    resource = pytest.importorskip("resource")
    assert memory.memory_limit() > 2**28
    monkeypatch.setattr(resource, "getrlimit", lambda _: (2**20, -1))
    assert 2**19 < memory.memory_limit() <= 2**20


def test_too_much_for_the_memory_is_refused_with_both_sizes(pilot, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**28)
    with pytest.raises(dj.InputError, match=r"2,000,000 patients would need about 0\.4 GB.* 0\.2 GB"):
        dj.fit(pd.DataFrame({"died": np.zeros(2_000_000, np.int8), "initial_stay": np.int8(5)}), **ENDPOINT)
    many = pd.concat([pilot] * 150, ignore_index=True).assign(
        x=np.arange(30_000), site=lambda t: t["x"] % 150
    )
    with pytest.raises(dj.InputError, match="kinds of patient would need"):
        dj.fit(many, **ENDPOINT, death="x + C(site)")


def test_merging_patients_first_changes_no_estimate(pilot, monkeypatch):
    parts = {"extension": dj.Part("PIG", mu="scale(sex) * country"), "care": dj.Part("ZABB", mu="extension")}
    whole = dj.fit(pilot, **ENDPOINT, **parts).coefficients
    monkeypatch.setattr(part_fit, "_FEW_CELLS", 0)
    pd.testing.assert_frame_equal(dj.fit(pilot, **ENDPOINT, **parts).coefficients, whole)
