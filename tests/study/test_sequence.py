import tomllib

import pytest

import dahjax as dj
from dahjax.report.content import Content
from dahjax.study.file.section_faults import StudyError
from dahjax.study.file.study_file import study_from
from dahjax.study.sequence import Memory, design_steps
from tests.studies import EFFECT, ENDPOINT, NO_EXTRAS, PILOT, TRIAL

TABLES = tomllib.loads("\n".join([PILOT, ENDPOINT, EFFECT, TRIAL, NO_EXTRAS]))


def steps_of(tables, memory=None):
    return {type(step).__name__: step for step in design_steps(study_from(tables, "study.toml"), memory)}


def test_a_step_runs_again_only_if_what_it_is_given_changes():
    memory = Memory()
    first = steps_of(TABLES, memory)

    def kept(**changes):
        again = steps_of(TABLES | changes, memory)
        return [name for name in ("Pilot", "Fitted", "Arms", "Sized") if again[name] is first[name]]

    assert kept() == ["Pilot", "Fitted", "Arms", "Sized"]
    assert kept(trial=TABLES["trial"] | {"power": 0.8}) == ["Pilot", "Fitted", "Arms"]
    assert kept(effect={"mean_difference": 3}) == ["Pilot", "Fitted"]
    assert kept(model={"extension": {"family": "PIG"}}) == ["Pilot"]


def test_a_study_from_tables_is_the_study_that_its_text_gives(tmp_path):
    source = study_from(TABLES | {"title": 'a "b"\n', "grid": None}, tmp_path / "study.toml")
    source.path.write_text(source.text, "utf-8")
    results = dj.run_study(source.path)
    assert results.title == 'a "b"\n'
    assert results.n == sum(design_steps(source), Content()).values["sample_size"]["n"]


@pytest.mark.parametrize(
    ("changes", "keys"),
    [
        ({"trial": {"power": 90, "seed": -1}}, ["trial.power", "trial.seed"]),
        ({"effect": {}}, ["effect"]),
        ({"effect": None}, ["effect"]),
        ({"trial": {"allocation": 1e6}}, ["trial.allocation"]),
        ({"effect": {"mean_difference": 80}}, ["effect"]),
    ],
)
def test_a_fault_is_tied_to_its_key(changes, keys):
    with pytest.raises(StudyError) as raised:
        steps_of(TABLES | changes)
    assert [key for key, _ in raised.value.faults] == keys
