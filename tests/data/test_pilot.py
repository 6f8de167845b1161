import pandas as pd
import pytest

import dahjax as dj
from dahjax.data.findings import Routine
from dahjax.data.pilot import checked_pilot
from dahjax.formulas.matrices import require_columns


@pytest.fixture
def read(tmp_path):
    def from_text(text, **options):
        (tmp_path / "pilot.csv").write_text(text)
        return dj.read_pilot(tmp_path / "pilot.csv", **options)

    return from_text


def test_columns_filter_rounding_and_incomplete_rows(read):
    text = "arm,dead,los,age\nA,0,4.2,70\nB,0,x,71\nA,0,,72\nA,1,,73\nA,0,7.0000000001,74\n"
    columns = {"died": "dead", "initial_stay": "LOS"}
    pilot = read(text, columns=columns, where={"arm": "a"}, rounding="up", drop_incomplete=True)
    assert pilot.age.to_dict() == {2: 70, 5: 73, 6: 74}
    assert pilot.initial_stay.dropna().tolist() == [5, 7]
    assert pilot.attrs["notes"] == [
        "Kept the 4 of 5 rows where arm is a.",
        "Rounded los up in 1 row.",
        "Left out 1 patient with no los: row 4 of pilot.csv.",
    ]


@pytest.mark.parametrize(("rule", "expected"), [("up", [3, 3]), ("down", [2, 2]), ("nearest", [2, 3])])
def test_rounding(read, rule, expected):
    assert read("died,initial_stay\n0,2.4\n0,2.5\n", rounding=rule).initial_stay.tolist() == expected


def test_every_ambiguity_is_named_at_once_by_its_own_row(read):
    text = "Pilot\n\nid,died,initial_stay,site,age\n1,1,4.5,York,60\n\n2,2,-9,York,-99\n2,1,5,york,70\n"
    with pytest.raises(dj.InputError) as error:
        read(text)
    for fault in [
        "The same id appears more than once in rows 6 (2), 7 (2)",
        "died has the values 1, 2, and is neither 0/1 nor yes/no in row 6",
        "initial_stay is negative in row 6 (-9)",
        "initial_stay is not a whole number of days in row 4 (4.5)",
        "site differs only in case or punctuation from 'York' in row 7",
        "age has what looks like a missing-value code in row 6 (-99)",
    ]:
        assert fault in str(error.value)


def test_codes_are_read_as_the_user_says(read):
    text = "died,initial_stay\n1,5\n2,-9\n3,6\n"
    pilot = read(text, death_value=2, alive_value=[1, 3], missing_values={"initial_stay": -9})
    assert pilot.died.tolist() == [0, 1, 0]
    assert checked_pilot(pilot, window=30, min_stay=4).dah.tolist() == [25, 0, 24]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("initial_stay,age\n5,60\n", {}, "no died column.*no_deaths"),
        ("died,los\n0,5\n", {}, "no initial_stay column"),
        ("died,los\n0,5\n", {"columns": {"initial_stay": "loss"}}, "Did you mean 'los'"),
        ("died,los\n0,5\n", {"columns": {"los": "initial_stay"}}, "from dahjax's name to yours"),
        ("died,initial_stay\n0,5\n", {"where": {"died": 7}}, "whose values are 0"),
        ("died,initial_stay\n0,5\n0,\n", {}, "initial_stay is missing in row 3"),
        ("died,initial_stay\n0,999\n", {}, "missing-value code in row 2"),
        ("died,initial_stay\n1,5\n2,5\n", {"death_value": 3}, "holds only 1, 2"),
        ("died,initial_stay\n1,5\n2,5\n9,5\n", {"death_value": 2}, "alive_value"),
        ("died,initial_stay\n0,5\n", {"rounding": "ceil"}, "rounding is 'ceil'"),
    ],
)
def test_fault(read, text, options, message):
    with pytest.raises(dj.InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("died,initial_stay\n0,5\n0,3\n1,1\n", r"below the minimum stay of 4 days in row 3 \(3\)\."),
        ("died,initial_stay,care_days\n0,5,25\n0,5,26\n", r"longer than the days left .* row 3 \(26\)\."),
        ("died,initial_stay\n1,5\n", "no survivors"),
        ("died,initial_stay,dah\n0,5,85\n", "dah disagrees with 30 - initial_stay in row 2"),
        ("dah\n26\n27\n", r"above the window .* row 3 \(27\)\."),
    ],
)
def test_impossible_components_are_named_by_row(read, text, message):
    with pytest.raises(dj.InputError, match=message):
        checked_pilot(read(text), window=30, min_stay=4)


def test_long_stays_are_censored_aloud_and_the_input_is_untouched():
    frame = pd.DataFrame({"died": [0, 0], "initial_stay": [5, 44]})
    checked = checked_pilot(frame, window=30, min_stay=4)
    assert checked.dah.tolist() == [25, 0]
    assert "the longest was 44" in checked.attrs["notes"][0]
    assert frame.initial_stay.tolist() == [5, 44]


def test_a_death_after_a_long_stay_is_a_note_and_no_warning():
    frame = pd.DataFrame({"died": [0, 1], "initial_stay": [5, 44], "care_days": 0})
    (note,) = checked_pilot(frame, window=30, min_stay=4).attrs["notes"]
    assert "Counted 1 death" in note
    assert isinstance(note, Routine)


def test_bypass_patients(real_data):
    pilot = dj.read_pilot(
        real_data / "azcabgptca.csv", columns={"initial_stay": "los"}, where={"procedure": 1}
    )
    pilot = checked_pilot(pilot, window=30, min_stay=4)
    assert (len(pilot), pilot.died.sum()) == (929, 32)


def test_fractional_and_missing_stays_of_a_real_trial(real_data):
    columns = {"initial_stay": "YS_los_since_alert", "died": "YS_inpatient_mortality"}
    options = {"where": {"Treatment": "Usual care"}, "rounding": "up", "drop_incomplete": True}
    pilot = dj.read_pilot(real_data / "elaia2.csv", columns=columns, **options)
    raw = pd.read_csv(real_data / "elaia2.csv").query("Treatment != 'Alert' and YS_inpatient_mortality == 0")
    assert pilot.initial_stay[pilot.died == 0].tolist() == (-(-raw.YS_los_since_alert.dropna() // 1)).tolist()


def pilot_from(tmp_path, text, **options):
    (tmp_path / "pilot.csv").write_text(text, "utf-8")
    return dj.read_pilot(tmp_path / "pilot.csv", **options)


@pytest.mark.parametrize("cells", [".1,.2,.3,.4", "Y,N,U,X"])
def test_columns_may_be_named_by_numbers(tmp_path, cells):
    pilot = pilot_from(tmp_path, f"Visits\n101,102,103,104,died,initial_stay\n{cells},0,5\n{cells},1,7\n")
    assert pilot.initial_stay.tolist() == [5, 7]


def test_a_column_is_checked_when_it_is_used(tmp_path):
    text = "died,initial_stay,aspirin,region\n0,5,Y,NA\n0,7,y,EU\n1,3,N,NA\n0,9,N,EU\n"
    pilot = pilot_from(tmp_path, text)
    with pytest.raises(dj.InputError, match="aspirin differs only in case"):
        dj.fit(pilot, window=30, death="aspirin")
    with pytest.raises(dj.InputError, match="keep_na"):
        dj.fit(pilot, window=30, death="region")
    require_columns(pilot.assign(aspirin=pilot.aspirin.str.upper()), ["aspirin"])
    assert pilot_from(tmp_path, text, keep_na="region").region.tolist() == ["NA", "EU", "NA", "EU"]


@pytest.mark.parametrize("cell", ["", "Not discharged"])
def test_an_empty_stay_may_mean_not_discharged(tmp_path, cell):
    text = f"died,initial_stay,care_days\n0,5,2\n0,{cell},\n1,,\n"
    with pytest.raises(dj.InputError, match="set not_discharged"):
        pilot_from(tmp_path, text)
    pilot = pilot_from(tmp_path, text, not_discharged=30)
    assert checked_pilot(pilot, window=30, min_stay=0).dah.tolist() == [23, 0, 0]
    with pytest.raises(dj.InputError, match="followed for 30 days"):
        checked_pilot(pilot, window=90, min_stay=0)


@pytest.mark.parametrize(("window", "deaths"), [(30, 1), (90, 2)])
def test_the_window_decides_who_of_the_dead_died_within_it(tmp_path, window, deaths):
    text = "died,days_to_death,initial_stay\n1,12,12\n1,400,8\n0,900,6\n1,85,20\n0,700,11\n"
    assert 'last_known_day = "days_to_death"' in pilot_from(tmp_path, text).attrs["notes"][0]
    pilot = pilot_from(tmp_path, text, columns={"last_known_day": "days_to_death"})
    assert checked_pilot(pilot, window=window, min_stay=0).died.sum() == deaths


def test_stays_in_hours(tmp_path):
    text = "died,initial_stay,care_days\n0,120,2\n0,170,0\n"
    assert "may be in hours" in pilot_from(tmp_path, text).attrs["notes"][0]
    pilot = pilot_from(tmp_path, text, time_unit={"initial_stay": "hours"}, rounding="up")
    assert (pilot.initial_stay.tolist(), pilot.care_days.tolist()) == ([5, 8], [2, 0])
