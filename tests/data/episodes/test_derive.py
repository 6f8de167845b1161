import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dahjax as dj
from dahjax.data.pilot import checked_pilot
from dahjax.runtime.writing import csv_text

EXAMPLES = Path(__file__).parents[3] / "examples"
OUTCOMES = ["died", "initial_stay", "care_days", "dah"]
DAY_ZERO = pd.Timestamp("2024-02-20")


def one_patient(stays, window=30, options=(), **patient):
    episodes = pd.DataFrame(stays, columns=["start", "end", "kind"][: len(stays[0])]).assign(id=1)
    patients = pd.DataFrame([{"id": 1, "death_date": None} | patient])
    return dj.derive(episodes, patients, window=window, **dict(options))[OUTCOMES].iloc[0].tolist()


def day_by_day(stays, death, seen, resident, window, count, death_rule):
    """The outcome from a diary with an entry for each day."""
    died = death is not None and death <= window
    zero = died and death_rule == "zero"
    if seen is not None and seen < (death if died else window) and not zero:
        return [None] * 4
    diary = ""
    for day in range(window):
        last_day_counts = count == "calendar_days"
        dead = died and (day > death or (day == death and not (last_day_counts and zero)))
        away = any(
            start <= day and (end is None or day < end or (day == end and last_day_counts))
            for start, end, kind in stays
            if kind == "ward" or (kind == "home" and not resident)
        )
        diary += "d" if dead else "a" if away else "h"
    initial = len(diary) - len(diary.lstrip("a"))
    return [int(died), initial, diary.count("a") - initial, 0 if zero else diary.count("h")]


@st.composite
def histories(draw):
    death, seen = (draw(st.none() | st.integers(0, 25)) for _ in range(2))
    stay = st.tuples(
        st.integers(-5, 25 if death is None else death),
        st.none() | st.integers(0, 9),
        st.sampled_from(["ward", "ward", "home", "clinic"]),
    )
    stays = [
        (start, None if n is None else start + n, kind) for start, n, kind in draw(st.lists(stay, max_size=5))
    ]
    return [*stays, (0, 0, "ward")], death, seen, draw(st.booleans())


@settings(max_examples=60)
@given(
    st.lists(histories(), min_size=1, max_size=6),
    st.integers(1, 20),
    st.sampled_from(["nights", "calendar_days"]),
    st.sampled_from(["zero", "subtract"]),
    st.sampled_from(["days", "stamps", "text"]),
)
def test_random_episodes_agree_with_a_diary(people, window, count, death_rule, form):
    def written(day, hour=0):
        if day is None or form == "days":
            return day
        stamp = DAY_ZERO + pd.Timedelta(days=day, hours=hour)
        return stamp if form == "stamps" else stamp.strftime("%d %b %Y %I:%M %p")

    episodes = pd.DataFrame(
        [
            (i, written(a, 13), written(b, 13), kind)
            for i, (stays, *_) in enumerate(people)
            for a, b, kind in stays
        ],
        columns=["id", "start", "end", "kind"],
    ).sample(frac=1, random_state=0)
    patients = pd.DataFrame(
        [
            (i, written(0, 23), written(death), written(seen), lives)
            for i, (_, death, seen, lives) in enumerate(people)
        ],
        columns=["id", "index_date", "death_date", "last_contact", "care_home_resident"],
    )
    rules = {"window": window, "count": count, "death_rule": death_rule}
    options = rules | {"away": ["ward", "home"], "care_home": "home"}
    derived = dj.derive(episodes, patients, **options)
    expected = pd.DataFrame([day_by_day(*person, **rules) for person in people], dtype=float)
    np.testing.assert_array_equal(derived[OUTCOMES].astype(float), expected)
    np.testing.assert_array_equal(derived.follow_up_ended_early, expected[0].isna())
    audited = derived.id.map(dj.audit_stays(episodes, patients, **options).groupby("id").days.sum()).fillna(0)
    assert (audited == expected[1] + expected[2])[expected[0].notna()].all()


@pytest.mark.parametrize(
    ("stays", "patient", "options", "expected"),
    [
        ([(0, 20), (2, 3), (10, 12)], {}, {}, [0, 20, 0, 10]),
        ([(-3, 4), (4, 6), (7, 9), (28, 50)], {}, {}, [0, 6, 4, 20]),
        ([(0, 4), (25, None)], {}, {}, [0, 4, 5, 21]),
        ([(1, 4)], {}, {}, [0, 0, 3, 27]),
        ([(0, 4)], {"death_date": 30}, {}, [1, 4, 0, 0]),
        ([(0, 4)], {"death_date": 31}, {}, [0, 4, 0, 26]),
        ([(0, 4)], {"death_date": 10}, {"death_rule": "subtract"}, [1, 4, 0, 6]),
        ([(0, 4), (5, 5)], {}, {"count": "calendar_days"}, [0, 6, 0, 24]),
        ([(0, 4.5)], {}, {"rounding": "up"}, [0, 5, 0, 25]),
        ([(101, 105)], {"index_date": 101, "death_date": 132}, {}, [0, 4, 0, 26]),
        ([(0, 4)], {"index_date": "2024-01-01", "death_date": "2024-01-31"}, {}, [1, 4, 0, 0]),
        ([(0, 4, "Ward"), (4, 9, "rehab")], {}, {"away": "ward"}, [0, 4, 0, 26]),
        ([(0, 4), (None, None)], {}, {}, [0, 4, 0, 26]),
        ([(None, 4)], {"death_date": 4}, {}, [1, 0, 0, 0]),
        ([(7, 9), (3, 5)], {"death_date": 34}, {"day_zero": "first_admission"}, [0, 2, 2, 26]),
    ],
)
def test_rules(stays, patient, options, expected):
    assert one_patient(stays, options=options, **patient) == expected


def test_a_date_without_a_time_may_be_any_hour_of_its_day():
    stays = [("2024-03-01 22:00", "2024-03-02 01:00"), ("2024-03-09 15:30", "2024-03-09")]
    assert one_patient(stays, index_date="2024-03-01", death_date="2024-03-09") == [1, 1, 0, 0]


def test_a_patient_without_episodes_is_at_home_and_counted():
    patients = pd.DataFrame({"id": ["a"], "death_date": [None], "age": [70]})
    derived = dj.derive(pd.DataFrame(columns=["id", "start", "end"]), patients, window=30)
    assert derived.to_numpy().tolist() == [["a", 0, 0, 0, 30, 70]]
    assert "1 survivor with no episode" in derived.attrs["notes"][-1]


def test_a_status_with_one_time_gives_deaths_and_losses():
    episodes = pd.DataFrame({"id": [1, 2, 3], "start": 0, "end": 3})
    patients = pd.DataFrame({"id": [1, 2, 3], "status": [2, 1, 1], "time": [9, 9, 30]})
    columns = {"died": "status", "last_contact": "time"}
    derived = dj.derive(episodes, patients, window=30, patient_columns=columns, death_value=2)
    assert derived.dah.tolist() == [0, pd.NA, 27]


def test_early_ends_are_flagged_counted_and_left_out_aloud(tmp_path):
    episodes = pd.DataFrame({"id": [1, 2, 3, 4], "start": 0, "end": 5})
    patients = pd.DataFrame(
        {"id": [1, 2, 3, 4], "death_date": [None, None, 20, 40], "last_contact": [30, 29, 6, 6]}
    )
    derived = dj.derive(episodes, patients, window=30)
    assert derived.dah.tolist() == [25, pd.NA, 0, pd.NA]
    assert "for 2 patients (id 2, 4)" in " ".join(derived.attrs["notes"])
    (tmp_path / "derived.csv").write_text(csv_text(derived))
    for pilot in (derived, dj.read_pilot(tmp_path / "derived.csv")):
        checked = checked_pilot(pilot, window=30, min_stay=0)
        assert checked.id.tolist() == [1, 3]
        assert "Left out 2 patients whose follow-up ended early." in checked.attrs["notes"]


def test_the_older_definition_cannot_be_fitted():
    episodes = pd.DataFrame({"id": [1, 2], "start": 0, "end": 5})
    patients = pd.DataFrame({"id": [1, 2], "death_date": [None, 20]})
    with pytest.raises(dj.InputError, match="subtracts the days dead"):
        checked_pilot(dj.derive(episodes, patients, window=30, death_rule="subtract"), window=30, min_stay=0)


def test_the_audit_points_to_the_rows_of_the_file(tmp_path):
    (tmp_path / "stays.csv").write_text("Stays\nid,start,end\n7,10,12\n8,0,2\n\n7,0,20\n007,28,\n")
    patients = pd.DataFrame({"id": [7, 8]})
    audit = dj.audit_stays(tmp_path / "stays.csv", patients, window=30, no_deaths=True, where={"id": 7})
    assert audit.to_numpy().tolist() == [[7, 0, 20, 20, "initial", "6, 3"], [7, 28, 30, 2, "care", "7"]]
    assert "such as 007 with 7" in " ".join(audit.attrs["notes"])


def test_the_simulated_records_give_the_simulated_pilot():
    derived = dj.derive(EXAMPLES / "simulated_episodes.csv", EXAMPLES / "simulated_patients.csv", window=90)
    pilot = dj.read_pilot(EXAMPLES / "simulated_pilot.csv")
    pd.testing.assert_frame_equal(derived[pilot.columns], pilot)


def test_mimic(real_data):
    derived = dj.derive(
        real_data / "mimic4_demo_admissions.csv",
        real_data / "mimic4_demo_patients.csv",
        window=90,
        day_zero="first_admission",
        episode_columns={"id": "subject_id", "start": "admittime", "end": "dischtime"},
        patient_columns={"id": "subject_id", "death_date": "dod"},
    )
    expected = pd.read_csv(real_data / "mimic4_demo_components.csv")
    np.testing.assert_array_equal(derived.sort_values("id")[["id", *OUTCOMES]], expected)


def test_ventilator_free_days(real_data):
    moves, patients = pd.read_csv(real_data / "sir_cont.csv"), pd.read_csv(real_data / "sir_adm.csv")
    moves["start"] = moves.groupby("id").time.shift(fill_value=0)
    patients["death_date"] = patients.time.where(patients.status == 2)
    patients["last_contact"] = patients.time.where(patients.status == 0)
    columns = {"end": "time", "kind": "from"}
    derived = dj.derive(moves, patients, window=28, episode_columns=columns, away=1, rounding="up")

    lengths = np.ceil(moves.time).clip(upper=28) - np.ceil(moves.start).clip(upper=28)
    ventilated = patients.id.map((lengths * (moves["from"] == 1)).groupby(moves.id).sum())
    expected = (28 - ventilated).mask(patients.death_date <= 28, 0).mask(patients.last_contact < 28)
    np.testing.assert_array_equal(derived.dah.astype(float), expected)
    assert derived.follow_up_ended_early.sum() == 9


def test_data_are_read_without_importing_jax():
    source = "import sys, dahjax.study.file.starter; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", source], check=False).returncode == 0
