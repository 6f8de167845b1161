"""A seed keeps its numbers, and a study file its meaning."""

import json

import pytest

from tests.released.calls import CLOSE, EXACT, HERE, numbers_of

RECORDED = json.loads((HERE / "numbers.json").read_text())


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * name.startswith("study")) for name in EXACT | CLOSE],
)
def test_a_call_gives_what_the_first_release_gave(name):
    assert numbers_of(name) == pytest.approx(RECORDED[name], rel=1e-9 if name in EXACT else 1e-5)
