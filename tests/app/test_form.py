import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dahjax.app.boxes import text_of, value_of
from dahjax.app.form import Field, form_for
from dahjax.app.starts import confined_study, plain_name, start_from
from dahjax.cli.examples import example_folder
from dahjax.errors import InputError
from dahjax.study.file.schema import Effect, known_keys

scalars = (
    st.booleans() | st.integers(-(2**63), 2**63) | st.floats(allow_nan=False) | st.text("a1 .,=\"'\\\n[{é%")
)
values = st.recursive(
    scalars, lambda inner: st.lists(inner) | st.dictionaries(st.text("a.1 "), inner), max_leaves=4
)


@given(values)
def test_a_box_gives_back_the_value_that_it_was_filled_with(value):
    assert repr(value_of(text_of(value))) == repr(value)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        (" ", None),
        (".9", 0.9),
        ("2.2 %", 0.022),
        ("100, 200", [100, 200]),
        ("0.3\t0.7", [0.3, 0.7]),
        ("2,5", "2,5"),
        ("10,500", "10,500"),
        ('arm = "control"', {"arm": "control"}),
        ('"a", "b"', ["a", "b"]),
    ],
)
def test_what_people_type(text, value):
    assert value_of(text, share=True) == value


def test_days_are_no_percentage():
    assert value_of("10%") == "10%"


@pytest.mark.parametrize("path", sorted(example_folder().glob("*.toml")), ids=lambda path: path.stem)
def test_an_untouched_form_gives_back_its_study(path):
    form = form_for(tables := tomllib.loads(path.read_text("utf-8")) | {"misspelt": 1}, {})
    entries = {each.name: each.text if isinstance(each, Field) else "on" * each.given for each in form.walk()}
    assert form.value(entries) == tables


def test_every_key_of_a_section_has_a_field_and_every_label_a_key():
    pytest.importorskip("shiny", reason="needs the app extra")
    from dahjax.app.view import WORDS

    names = {each.name for each in form_for({}, {}).walk()}
    sections = {
        path: keys for path, keys in known_keys().items() if len(path) < 2 and path != ("treatments",)
    }
    assert {".".join((*path, key)) for path, keys in sections.items() for key in keys} <= names
    names |= {each.name for each in form_for({"data": {"episodes": "a"}}, {}).walk()}
    worded = {*WORDS["keys"], *WORDS["first"], *WORDS["routine"]}.union(*WORDS["first_for"].values())
    assert {name for name in worded if not name.startswith("data.columns.")} <= names
    ways = {key for keys in WORDS["ways"].values() for key in keys}
    assert ways <= {info.alias or key for key, info in Effect.model_fields.items()}


@pytest.mark.parametrize(
    "key", ["data.file", "data.episodes", "data.patients", "control.fit", "inference.predict"]
)
@pytest.mark.parametrize("form", ["{outside}", "../other.csv", "..\\other.csv"])
def test_a_study_cannot_name_a_file_that_was_not_given(tmp_path, key, form):
    (outside := tmp_path / "other.csv").write_text("died,initial_stay\n0,4\n", "utf-8")
    (folder := tmp_path / "uploads").mkdir()
    section, last = key.split(".")
    with pytest.raises(InputError, match=r"reads only files that you give it\. Open other\.csv"):
        confined_study({"endpoint": {"window": 30}, section: {last: form.format(outside=outside)}}, folder)


@pytest.mark.parametrize(
    ("name", "plain"),
    [
        ("a/b é.csv", "b é.csv"),
        ("C:x.csv", "C_x.csv"),
        ("..", "._"),
        ("", "_"),
        ("NUL.csv", "_NUL.csv"),
        ("~", "_"),
    ],
)
def test_a_name_is_one_file_on_every_system(name, plain):
    assert plain_name(name) == plain == plain_name(plain)


def test_episodes_are_told_from_their_patients(tmp_path):
    for name, copy in (("patients", "a.csv"), ("episodes", "b.csv")):
        (tmp_path / copy).write_bytes((example_folder() / f"simulated_{name}.csv").read_bytes())
    start = start_from(tmp_path)
    assert (start.tables["data"]["episodes"], start.tables["data"]["patients"]) == ("b.csv", "a.csv")
    assert start.unconfirmed
