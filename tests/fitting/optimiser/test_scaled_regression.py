import pytest

import dahjax as dj

EXTENSION = dj.Part(
    "ZIPIG",
    mu="age_over_50 + treatment * bmi_high + sex + country",
    sigma="treatment * bmi_high + sex + country",
)
CARE = dj.Part("ZABB", mu="extension", sigma="treatment + extended", p_zero="extended + country")


@pytest.mark.parametrize(
    ("patients", "number", "name", "part", "highest"),
    [(50, 419, "extension", EXTENSION, -125.6343), (200, 368, "care", CARE, -186.1549)],
)
def test_a_higher_maximum_on_another_boundary_is_found(patients, number, name, part, highest):
    """`highest` is the best of 384 random starts. The default starts all end 0.5 or more below it."""
    pilot = dj.Notacs().simulate(patients * 500, seed=patients).iloc[number * patients :][:patients]
    fit = dj.fit(pilot, window=90, min_stay=4, **{name: part})
    assert fit.parts[name].log_likelihood > highest - 1e-3
