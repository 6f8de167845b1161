import numpy as np
import pandas as pd
import patsy
import pytest

import dahjax as dj
from dahjax.fitting.parts.part_outcome import Outcome
from dahjax.formulas.terms import parse_formula


@pytest.fixture(scope="module")
def table(pilot):
    random = np.random.default_rng(0)
    extra = {"age": random.uniform(30, 90, 200), "ward": random.choice(list("xyz"), 200)}
    return pilot.assign(**extra, **{"body mass": random.normal(27, 4, 200), "class": pilot["sex"]})


def design_of(text, table):
    return Outcome.of("death", table, 90, 4).design(parse_formula(text))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("treatment * country", None),
        ("country * ward - 1", None),
        ("country / age", None),
        ("country + country:ward", None),
        ("country:ward", None),
        ("(sex + treatment + ward)^2", "(sex + treatment + ward)**2"),
        ("log(age) + I(age^2 + 1)", "np.log(age) + I(age**2 + 1)"),
        ("I(age > 65) + I(country == 'UK')", None),
        ("scale(age) + center(`body mass`)", "age + Q('body mass')"),
        ("poly(age, 3)", "age + I(age**2) + I(age**3)"),
        ("bs(age, df=5)", None),
        ("cr(age, df=3)", "cr(age, df=3, constraints='center')"),
        ("factor(sex):age", "C(sex):age"),
    ],
)
def test_a_design_spans_what_patsy_gives_and_is_the_same_for_new_patients(ours, theirs, table):
    design = design_of(ours, table)
    matrix, expected = design.matrix(table), np.asarray(patsy.dmatrix(theirs or ours, table))
    ranks = [np.linalg.matrix_rank(m / np.linalg.norm(m, axis=0), 1e-8) for m in (matrix, expected)]
    both = np.hstack([matrix, expected])
    assert ranks == [np.linalg.matrix_rank(both / np.linalg.norm(both, axis=0), 1e-8)] * 2
    assert len(design.names) == matrix.shape[1]
    np.testing.assert_allclose(design.matrix(table[3:4]), matrix[3:4])
    assert parse_formula(str(design.formula)) == design.formula


@pytest.mark.parametrize(
    "text", ["C(country, 'UK')", "relevel(country, ref='UK')", "C(country, contr.treatment('UK'))"]
)
def test_a_reference_level_can_be_chosen(text, table):
    assert design_of(text, table).names == ["Intercept", "country[T.Australia]", "country[T.New Zealand]"]


def test_a_categorical_column_keeps_its_order_and_a_keyword_can_be_a_column(table):
    ordered = table.assign(ward=pd.Categorical(table["ward"], list("zyxw")))
    assert design_of("ward + class", ordered).names == ["Intercept", "ward[T.y]", "ward[T.x]", "class"]


@pytest.mark.parametrize(
    ("name", "written"), [("1", "`1`"), ("0", "`0`"), ("dose_µg", "dose_µg"), ("ﬁt", "`ﬁt`")]
)
def test_a_column_that_python_or_formulaic_would_misread(name, written, table):
    renamed = table.rename(columns={"age": name})
    design = design_of(f"{written} + log({written})", renamed)
    assert design.names == ["Intercept", name, f"log({name})"]
    np.testing.assert_allclose(design.matrix(renamed)[:, 1:], np.c_[table["age"], np.log(table["age"])])
    assert parse_formula(str(design.formula)) == design.formula


@pytest.mark.parametrize(
    "text",
    [
        "open('ran', 'w')",
        "I(open('ran', 'w').write('x') + age)",
        "{__import__('pathlib').Path('ran').touch()}",
        "C(ward, open('ran', 'w'))",
        "C(ward, levels=open('ran', 'w'))",
        "bs(age, df=open('ran', 'w'))",
        "np.save('ran', age)",
        "age.to_csv('ran')",
        "I(age.__class__)",
        "I([x for x in age])",
        "I((lambda: age)())",
        "I(age[0])",
        "log(age, out=age)",
        "(1 + open('ran', 'w') | ward)",
    ],
)
def test_a_formula_runs_no_code(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(dj.InputError):
        dj.Part("PO", mu=text)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not a formula"),
        (3, "not a formula"),
        ("dah ~ age", "names a response"),
        ("age +", "cannot be read"),
        ("log(age", "cannot be read"),
        (".", "cannot be read"),
        ("(a + b)**99", "too many interactions"),
        ("*".join("abcdefghijklmnopqrst"), "too many interactions"),
        (":".join(f"(a{i} + b{i} + c{i})" for i in range(20)), "too many interactions"),
        ("bs(age, df=100000)", "must count from 1"),
        ("bs(age, dg=4)", "no option 'dg'"),
        ("offset(age)", "not allowed"),
        ("2:age", "not allowed"),
        ("C(ward, 'w')", "no level 'w'"),
        ("C(id) * ward", "600 coefficients, above the limit of 200"),
    ],
)
def test_a_faulty_formula_is_refused(text, message, table):
    with pytest.raises(dj.InputError, match=message):
        _ = design_of(text, table).names
