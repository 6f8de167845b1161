import pytest

from dahjax.trials.design.design import Design


@pytest.mark.parametrize(("alternative", "ratio"), [("greater", "0.8"), ("less", "1.25")])
def test_a_ratio_margin_is_worded_as_it_is_tested(alternative, ratio):
    design = Design.checked(test="mean_ratio", margin=0.8, alternative=alternative)
    assert design.phrases["margin"] == f"{ratio} on the ratio of means"
    assert design.test.settings.null_effect == pytest.approx(float(ratio))
