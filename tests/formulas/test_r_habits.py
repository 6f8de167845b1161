import numpy as np
import pandas as pd
import pytest

import dahjax as dj
from dahjax.formulas.matrices import Coding, Design
from dahjax.formulas.terms import parse_formula

TABLE = pd.DataFrame(
    {"age": [50.0, 61, 72, 64], "sex": list("FMFM"), "ward": [1, 2, 3, 1], "smoker": [1, 0, 0, 1]}
)


def design_of(text):
    formula = parse_formula(text)
    assert parse_formula(str(formula)) == formula  # as a saved fit reads it back
    return Design(formula, {source: Coding.learn(source, TABLE) for source in formula.factors})


@pytest.mark.parametrize(
    ("text", "last_column"),
    [
        ('relevel(factor(sex), ref = "M")', [1, 0, 1, 0]),
        ('relevel(as.factor(ward), ref = "3")', [0, 1, 0, 0]),
        ("factor(ward, levels = c(3, 2, 1))", [1, 0, 0, 1]),
        ('I(age > 60 & sex == "F")', [0, 0, 1, 0]),
        ('I(age > 70 | sex == "M" & smoker) + (1 | ward)', [0, 0, 1, 1]),
        ("I(!age > 60)", [1, 0, 0, 0]),
        ("I(!smoker && age != 61)", [0, 0, 1, 0]),
        ("I(ward %in% c(2, 3))", [0, 1, 1, 0]),
        ("ifelse(age > 62, age, 0)", [0, 0, 72, 64]),
        ('I(smoker == "Yes")', [1, 0, 0, 1]),
        ("as.numeric(smoker == TRUE)", [1, 0, 0, 1]),
        ("base::pmin(age, 62)", [50, 61, 62, 62]),
        ("log(ward, base = 3)", [0, np.log(2) / np.log(3), 1, 0]),
    ],
)
def test_a_habit_means_what_it_means_in_r(text, last_column):
    np.testing.assert_allclose(design_of(text).matrix(TABLE)[:, -1], last_column)


@pytest.mark.parametrize(
    ("text", "spelling"),
    [
        ("splines::ns(age, 3)", "cr(age, df=3)"),
        ("poly(age, 2, raw = TRUE)", "age + I(age^2)"),
        ("cut(age, c(0, 60, 100))", "I(age > 60) + I(age > 70)"),
        ("age > 60 & smoker", "I(age > 60 & sex == 'F')"),
        ("I(age - mean(age))", "center(x)"),
        (".", "age + sex"),
    ],
)
def test_any_other_habit_is_given_a_spelling_that_works(text, spelling):
    with pytest.raises(dj.InputError) as error:
        design_of(text)
    assert spelling in str(error.value)
    parse_formula(spelling)


def test_a_factor_of_500_levels_is_refused_at_once():
    pilot = pd.DataFrame({"died": [0, 1] * 500, "initial_stay": 5, "site": np.arange(1000) // 2})
    with pytest.raises(dj.InputError, match=r"500 levels, above the limit of 200.*\(1 \| site\)"):
        dj.fit(pilot, window=30, death="factor(site)")
