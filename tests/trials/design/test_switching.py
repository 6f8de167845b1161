import numpy as np
import pytest

import dahjax as dj
from tests import scenario
from tests.trials.design.arms import CONTROL, HIGH, LOW, ONE_SIDED, pmfs


def test_switching_raises_the_reference_size():
    size = dj.sample_size(scenario.CONTROL, scenario.TREATED, switching={"control": 0.12, "treated": 0.25})
    # The reference is within 1%, and the interval reaches 2 standard errors each way.
    assert abs(size.n - 631) <= 6 + (size.upper - size.lower)


def test_each_arm_is_a_mixture_of_the_two():
    control, treated = pmfs(CONTROL, HIGH)
    found = dj.power(CONTROL, HIGH, n=300, switching={"control": 0.05, "treated": 0.2}, **ONE_SIDED)
    mixed = dj.power(0.95 * control + 0.05 * treated, 0.2 * control + 0.8 * treated, n=300, **ONE_SIDED)
    assert found.power[0] == pytest.approx(mixed.power[0], abs=2e-4)
    assert found.type1_error[0] == dj.power(CONTROL, HIGH, n=300, **ONE_SIDED).type1_error[0]


def test_a_control_who_switches_is_as_likely_to_get_each_treatment():
    control, *treated = pmfs(CONTROL, LOW, HIGH)
    found = dj.power(CONTROL, [LOW, HIGH], n=300, switching={"control": 0.2}, **ONE_SIDED)
    mixed = dj.power(0.8 * control + 0.2 * np.mean(treated, axis=0), [LOW, HIGH], n=300, **ONE_SIDED)
    assert found.power_all[0] == pytest.approx(mixed.power_all[0], abs=2e-4)


def test_switching_under_a_margin_inflates_the_error_and_says_so():
    found = dj.power(CONTROL, CONTROL, n=900, test="welch", margin=0.7, switching=0.15, **ONE_SIDED)
    assert found.type1_error[0] > 0.1
    assert "does not hold its size" in found.attrs["warnings"][0]
    assert "favours non-inferiority" in found.attrs["warnings"][1]


@pytest.mark.parametrize(
    ("switching", "message"),
    [
        (0.5, "add up to less"),
        (12, "switching is 12"),
        ({"placebo": 0.1}, "placebo"),
        ([0.1, 0.2], "switching"),
    ],
)
def test_bad_shares_are_refused(switching, message):
    with pytest.raises(dj.InputError, match=message):
        dj.power(CONTROL, LOW, n=300, switching=switching)
