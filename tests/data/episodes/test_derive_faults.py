import pandas as pd
import pytest

import dahjax as dj

EPISODES = "id,start,end\n1,2024-01-20,2024-01-25\n2,2024-01-21,2024-01-24\n"
PATIENTS = "id,index_date,death_date\n1,2024-01-20,\n2,2024-01-21,\n"
KINDS = "id,start,end,kind\n1,0,5,hospital\n2,0,3,care home\n"


@pytest.fixture
def derive(tmp_path):
    def from_text(episodes=EPISODES, patients=PATIENTS, window=30, **options):
        (tmp_path / "e.csv").write_text(episodes, encoding="utf-8")
        (tmp_path / "p.csv").write_text(patients, encoding="utf-8")
        return dj.derive(tmp_path / "e.csv", tmp_path / "p.csv", window=window, **options)

    return from_text


def test_every_fault_of_both_files_is_named_at_once_by_its_own_row(derive):
    episodes = """Admissions, exported in May

id,start,end
1,2024-01-20,2024-01-19
1,2024-02-30,2024-03-02

9,2024-01-20,2024-01-22
2,2024-02-10,2024-02-12
1,,2024-01-28
1,2024-02,2024-02-03
"""
    patients = """id,index_date,death_date,site
1,2024-01-20,,Leeds
2,2024-01-20,2024-02-01,Leeds
3,2024-01-20,2023-01-01,leeds
3,,,York
"""
    with pytest.raises(dj.InputError) as error:
        derive(episodes, patients)
    for fault in [
        "9 faults",
        "e.csv: end is before start in row 4 ('2024-01-19')",
        "e.csv: start is not a full date in rows 5 ('2024-02-30'), 10 ('2024-02')",
        "e.csv: id is not in p.csv in row 7 (9)",
        "e.csv: start is after the patient's death in row 8",
        "e.csv: start is missing in row 9.",
        "p.csv: The same id appears more than once in rows 4 (3), 5 (3)",
        "p.csv: death_date is before day 0 in row 4",
        "p.csv: index_date is missing in row 5.",
        "p.csv: site differs only in case or punctuation from 'Leeds' in row 4",
    ]:
        assert fault in str(error.value)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"episodes": "id,start,end\n1,01/02/2024,03/02/2024\n"},
            "day/month/year or month/day/year in row 2",
        ),
        ({"episodes": "id,start,end\n1,24-01-20,24-01-25\n"}, "day/month/year or year/month/day in row 2"),
        ({"episodes": "id,start,end\n1,20/01/2024,25/01/2024\n2,01/21/2024,\n"}, "not in the order .* row 3"),
        ({"episodes": "id,start,end\n1,2024-01-20 15:00,2024-01-20 09:00\n"}, "end is before start in row 2"),
        ({"episodes": "id,start,end\n1,2024-01-20,25/01/2024 25:00\n"}, "end is not a full date in row 2"),
        ({"episodes": "id,start,end\n1,1900-01-01,2024-01-25\n"}, "before 1901 in row 2"),
        ({"episodes": "id,start,end\n1,2024-01-20,ongoing\n"}, "not a full date in row 2"),
        ({"episodes": "id,start,end\n1,45311,45316\n"}, "Set date_origin"),
        ({"episodes": "id,start,end\n1,2021328000,2021760000\n"}, "neither a date nor a study day"),
        ({"episodes": "id,start,end\n1,0,4.5\n"}, r"not a whole number of days in row 2 \(4.5\)"),
        ({"episodes": "id,start,end\n1,4.6,4.2\n", "rounding": "up"}, "end is before start"),
        (
            {"episodes": "id,start,end\n1,-99,4\n2,0,999\n"},
            r"(?s)code in row 2 \(-99\).*code in row 3 \(999\)",
        ),
        ({"episodes": EPISODES + ",2024-01-20,2024-01-25\n"}, "id is missing in row 4"),
        ({"episodes": "id,start,end\n" + "1,2014-01-20,2014-01-25\n" * 30}, "No episode falls within"),
        ({"episodes": "id,from,to\n1,0,4\n"}, "(?s)no start column.*no end column"),
        ({"patients": "id,index_date\n1,2024-01-20\n"}, "no death_date column.*no_deaths"),
        ({"patients": "id,death_date\n1,\n2,\n"}, "no index_date column.*first_admission"),
        ({"patients": "id,index_date,death_date\n1,2024-01-20,2024\n2,2024-01-21,\n"}, "looks like a year"),
        (
            {"patients": PATIENTS + "3,2024-01-20,\n", "day_zero": "first_admission"},
            "admission is missing in row 4",
        ),
        (
            {"episodes": KINDS, "patients": "id,died,death_date\n1,Y,\n2,,\n"},
            "for a death is missing in row 2",
        ),
        ({"episodes": KINDS, "patients": "id,died,death_date\n1,0,9\n2,0,\n"}, "says alive, in row 2"),
        ({"episodes": KINDS, "patients": "id,died,death_date\n1,1,\n2,2,9\n"}, "Set death_value"),
        ({"episodes": KINDS, "patients": "id,died\n1,1\n2,0\n", "no_deaths": True}, "but a patient died"),
        ({"episodes": KINDS, "away": "ward"}, "holds 'hospital', 'care home'"),
        ({"episodes": KINDS, "away": ["hospital", "care hom"]}, "Check the spelling"),
        ({"episodes": KINDS + "1,8,9,care-home\n", "away": "care home"}, "punctuation .* row 4"),
        ({"episodes": KINDS + "1,8,9,\n", "away": "hospital"}, "kind is missing in row 4"),
        ({"episodes": KINDS, "care_home": "care home"}, "no care_home_resident column"),
        ({"episodes": "id,start,end\n1,2024-01-20,5\n"}, "may be lengths of stay"),
        ({"episodes": "id,start,end\n" + "1,1,5\n" * 30, "patients": "id,death_date\n1,\n"}, "count from 1"),
        (
            {"episodes": KINDS, "patients": "id,death_date\n" + "".join(f"{i},0\n" for i in range(30))},
            "dying on day 0",
        ),
        (
            {"episodes": EPISODES.replace("\n2,", "\nP2,"), "drop_incomplete": True},
            "is not in p.csv in row 3",
        ),
        ({"away": "hospital"}, "no kind column"),
        ({"count": "night"}, "Did you mean 'nights'"),
        ({"date_order": "uk"}, "date_order is 'uk'"),
        ({"missing_values": {"end": -9}}, '"episodes"'),
        ({"window": 10**9}, "window is"),
    ],
)
def test_fault(derive, arguments, message):
    with pytest.raises(dj.InputError, match=message):
        derive(**arguments)


@pytest.mark.parametrize(
    ("start", "end", "options"),
    [
        ("20/01/2024", "02/02/2024", {}),
        ("1/20/24 11:59 PM", "2/2/24 12:01 AM", {}),
        ("20.01.24", "02.02.24", {}),
        ("24-01-20", "24-02-02", {"date_order": "ymd"}),
        ("2024/1/20", "2024年2月2日", {}),
        ("20240120", "20240202", {}),
        ("20JAN2024:08:30:00", "02feb2024 10:00:00", {}),
        ("20-Jan-24", '"Friday, February 2nd, 2024"', {}),
        ("2024-01-20T23:30:00-05:00", "2024-02-02T00:10:00.250Z", {}),
        ("2024-01-20T08", "2024-02-02 09:00:00 GMT", {}),
        ("45311.9", "45324.1", {"date_origin": "excel"}),
        ("23395", "2024-02-02", {"date_origin": {"episodes": "sas"}}),
    ],
)
def test_dates_as_people_write_them(derive, start, end, options):
    assert derive(f"id,start,end\n1,{start},{end}\n", **options).initial_stay.tolist() == [13, 0]


def test_date_order_settles_a_doubt(derive):
    episodes = "id,start,end\n1,01/02/2024,02/02/2024\n"
    assert derive(episodes, date_order="dmy").dah.tolist() == [29, 30]
    assert derive(episodes, date_order="mdy").dah.tolist() == [17, 30]


def test_dates_that_a_spreadsheet_half_converted_are_refused(derive):
    swapped = "".join(f"1,2024-0{month}-02,\n" for month in range(1, 7))
    with pytest.raises(dj.InputError, match="swapped their days and months"):
        derive(f"id,start,end\n{swapped}1,13/02/2024,\n")


def test_nights_follow_the_local_clock():
    times = pd.to_datetime(["2024-03-30 23:30", "2024-04-01 00:30"]).tz_localize("Europe/London")
    episodes = pd.DataFrame({"id": [1], "start": times[:1], "end": times[1:]})
    derived = dj.derive(episodes, episodes[["id"]], window=9, day_zero="first_admission", no_deaths=True)
    assert derived.initial_stay.tolist() == [2]


def test_typed_columns_of_every_kind():
    start = pd.Series(pd.to_datetime(["2024-01-20"]).date, dtype="date32[pyarrow]")
    episodes = pd.DataFrame({"id": pd.Categorical([1]), "start": start, "end": pd.Period("2024-01-25")})
    patients = pd.DataFrame({"id": [1.0], "death_date": pd.NaT, "codes": [["I21", "E11"]]})
    assert dj.derive(episodes, patients, window=30, day_zero="first_admission").dah.tolist() == [25]
    assert dj.derive(
        episodes.assign(start=0, end=pd.Timedelta(days=5)), patients, window=30
    ).dah.tolist() == [25]


def test_incomplete_records_are_dropped_on_request_and_counted(derive):
    episodes = EPISODES + "2,,2024-02-01\n3,2024-01-20,\n9,2024-01-20,2024-01-25\n"
    derived = derive(episodes, PATIENTS + "3,,\n", drop_incomplete=True)
    assert derived.id.tolist() == [1]
    for note in [
        "no start in row 4 of e.csv",
        "1 episode of unlisted patients",
        "no index_date: row 4 of p.csv",
    ]:
        assert note in " ".join(derived.attrs["notes"])


def test_patients_outside_the_filter_have_no_faults(derive):
    assert derive(EPISODES + "2,2024-02-09,2024-02-01\n", where={"id": 1}).dah.tolist() == [25]


def test_the_audit_suggests_a_misspelt_option():
    with pytest.raises(dj.InputError, match="Did you mean 'away'"):
        dj.audit_stays("e.csv", "p.csv", window=30, awy="ward")
