import numpy as np
import pytest

import dahjax as dj
from tests.scenario import CONTROL, EXPECTED

# From 10,000 trials a size has a standard error of 1.1%, and so an effect one of 0.6%.
SIMULATED = 0.025


@pytest.mark.parametrize(
    ("part", "n", "coefficient"), [("odds", 778, np.log(1.5)), ("stay", 248, EXPECTED["coefficient"])]
)
def test_the_reference_sizes_detect_the_reference_effects(part, n, coefficient):
    effect = dj.detectable_effect(CONTROL, part, n=n)
    assert effect.coefficient == pytest.approx(coefficient, rel=SIMULATED)
    assert 0.9 <= dj.power(CONTROL, effect.treated, n=n)["power"][0] < 0.902


def test_a_test_for_harm_finds_a_harm_beside_what_is_given():
    effect = dj.detectable_effect(CONTROL, "stay", n=400, given={"mortality": 0.02}, alternative="less")
    assert effect.target < 0
    assert effect.faces.at["mortality", "treated"] == pytest.approx(0.02)
    assert 0.9 <= dj.power(CONTROL, effect.treated, n=400, alternative="less")["power"][0] < 0.902


def test_a_part_with_too_little_to_give_names_the_power_at_its_limit():
    with pytest.raises(dj.InputError, match=r"Mortality cannot give 90% power .* the power is \d\.\d%"):
        dj.detectable_effect(CONTROL, "mortality", n=400)
