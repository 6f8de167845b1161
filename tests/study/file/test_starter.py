import tomllib
from pathlib import Path

import pandas as pd
import pytest

import dahjax as dj
from dahjax.data.pilot import PILOT_COLUMNS, checked_pilot
from dahjax.study.file.recognition import likely_columns
from dahjax.study.file.starter import starter_study
from dahjax.study.file.study_file import read_study

EXAMPLES = Path(__file__).parents[3] / "examples"


def started(folder, data, **options):
    """The starter's text and settings, once the study file's own checks have passed it."""
    if isinstance(data, str):
        (folder / "pilot.csv").write_text(data, encoding="utf-8")
        data = folder / "pilot.csv"
    text = starter_study(data, folder / "study.toml", **options)
    (folder / "study.toml").write_text(text, encoding="utf-8")
    read_study(folder / "study.toml")
    return text, tomllib.loads(text)


def pilot_of(folder, study):
    options, endpoint = dict(study["data"]), study["endpoint"]
    if "file" in options:
        pilot = dj.read_pilot(folder / options.pop("file"), **options)
    else:
        paths = [folder / options.pop(name) for name in ("episodes", "patients")]
        pilot = dj.derive(*paths, window=endpoint["window"], **options)
    return checked_pilot(pilot, **endpoint)


def test_a_tidy_pilot_needs_no_settings(tmp_path):
    _, study = started(tmp_path, EXAMPLES / "simulated_pilot.csv")
    assert set(study["data"]) == {"file", "columns"}
    assert study["endpoint"] == {"window": 90, "min_stay": 4}
    assert len(pilot_of(tmp_path, study)) == 200


def test_each_guess_and_provisional_setting_is_marked(tmp_path):
    data = 'Subject ID,ICU LOS,LOS,Death 30d,"a ""b""\nc"\n1,2,4.5,No,x\n2,2,,No,x\n3,3,9,Yes,X\n4,1,8,No,x\n'
    text, study = started(tmp_path, data)
    assert study["data"] == {
        "file": "pilot.csv",
        "rounding": "up",
        "drop_incomplete": True,
        "columns": {"id": "Subject ID", "died": "Death 30d", "initial_stay": "LOS"},
    }
    lines = text.splitlines()
    for key in [
        "rounding",
        "drop_incomplete",
        "died",
        "initial_stay",
        "window",
        "mean_difference",
    ]:
        position = next(i for i, line in enumerate(lines) if line.startswith(f"{key} = "))
        assert lines[position - 1].startswith(("# CHOOSE", "# CONFIRM"))
    assert "It could also be 'ICU LOS'" in text
    assert pilot_of(tmp_path, study).dah.tolist() == [85, 0, 82]


@pytest.mark.parametrize(
    ("data", "advice"),
    [("died,los\n1,5\n2,6\n", "death_value"), ("status,los\n0,5\n1,6\n", "It may be in 'status'")],
)
def test_who_died_is_never_guessed(tmp_path, data, advice):
    text, study = started(tmp_path, data)
    assert "cannot run until" in text
    assert advice in text
    with pytest.raises(dj.InputError):
        pilot_of(tmp_path, study)


def test_the_window_follows_the_data(tmp_path):
    _, study = started(tmp_path, "died,initial_stay,care_days,dah\n0,5,1,54\n1,9,0,0\n0,7,0,53\n")
    assert study["endpoint"] == {"window": 60, "min_stay": 5}


def test_dah_alone_gets_a_model_and_an_effect_that_work(tmp_path):
    _, study = started(tmp_path, "id,DAH30\n1,0\n2,27\n3,20\n4,29\n")
    assert study["endpoint"] == {"window": 30, "min_stay": 1}
    fit = dj.fit_comparator(pilot_of(tmp_path, study), study["model"]["name"], **study["endpoint"])
    effect = dj.calibrate(fit.model(), **study["effect"])
    gain = effect.treated.mean() - effect.control.mean()
    assert gain == pytest.approx(study["effect"]["mean_difference"], rel=1e-3)


def test_a_workbook_keeps_its_sheet(tmp_path):
    with pd.ExcelWriter(tmp_path / "trial.xlsx") as book:
        for name, stay in [("Old", 3), ("New", 6)]:
            pd.DataFrame({"died": [0, 0], "los": [stay, 9]}).to_excel(book, sheet_name=name, index=False)
    _, study = started(tmp_path, tmp_path / "trial.xlsx", sheet="New")
    assert pilot_of(tmp_path, study).initial_stay.tolist() == [6, 9]


def test_episodes(tmp_path):
    episodes = EXAMPLES / "simulated_episodes.csv"
    with pytest.raises(dj.InputError, match="--patients"):
        started(tmp_path, episodes)
    text, study = started(tmp_path, episodes, patients_path=EXAMPLES / "simulated_patients.csv")
    assert '# away = ["hospital", "intensive care", "care home"]' in text
    assert len(pilot_of(tmp_path, study)) == 200


def test_mimic_is_recognised(tmp_path, real_data):
    patients = real_data / "mimic4_demo_patients.csv"
    _, study = started(tmp_path, real_data / "mimic4_demo_admissions.csv", patients_path=patients)
    expected = pd.read_csv(real_data / "mimic4_demo_components.csv")
    assert pilot_of(tmp_path, study).sort_values("id").dah.tolist() == expected.dah.tolist()


def test_the_study_selects_the_family_and_shortens_the_stay(tmp_path):
    _, study = started(tmp_path, EXAMPLES / "simulated_pilot.csv")
    assert study["model"] == {"select": {"families": {"extension": "all"}}}
    assert list(study["effect"]) == ["parameter", "mean_difference"]
    assert study["effect"]["parameter"] == "stay"


@pytest.mark.parametrize(
    ("care", "hospital"),
    [
        ("icu_los", "hosp_los_d"),
        ("ICULOS", "HospLOS"),
        ("los_icu", "los_total"),
        ("PICU stay", "hospital days"),
    ],
)
def test_the_hospital_stay_comes_before_intensive_care(care, hospital):
    table = pd.DataFrame({"icu_death": [0, 0], "hospital_death": [0, 1], care: [2, 3], hospital: [5, 9]})
    found = likely_columns(table, PILOT_COLUMNS)
    assert found == {"died": ["hospital_death", "icu_death"], "initial_stay": [hospital, care]}


@pytest.mark.parametrize(
    ("name", "window"), [("hospital_free_days", 28), ("vfd28", 28), ("HFD60", 60), ("ICU-free days 21", 21)]
)
def test_free_days_are_the_endpoint(tmp_path, name, window):
    _, study = started(tmp_path, f"icu_los,{name}\n3,0\n2,20\n9,17\n4,12\n")
    assert study["data"]["columns"] == {"dah": name}
    assert study["endpoint"]["window"] == window


def test_free_days_of_another_endpoint_are_offered(tmp_path):
    text, study = started(tmp_path, "died,los,vfd28\n0,9,25\n0,12,20\n1,4,0\n")
    assert pilot_of(tmp_path, study).dah.tolist() == [81, 78, 0]
    assert "CHOOSE: 'vfd28' may be another endpoint" in text


def test_hours_and_the_day_of_death_are_recognised(tmp_path):
    _, study = started(tmp_path, "death,days_to_death,los_hours\n1,12,288\n1,400,192\n0,,144\n")
    assert pilot_of(tmp_path, study).dah.tolist() == [0, 82, 84]
