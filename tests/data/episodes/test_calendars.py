"""Dates that look right and are not: placeholders, year-first and swapped dates, zones and units."""

import datetime

import pandas as pd
import pytest

import dahjax as dj


def derive(start="2024-03-01", end="2024-03-06", index="2024-03-01", options=None, **patient):
    episodes = pd.DataFrame(
        {"start": start, "end": end}, index=range(len(index) if isinstance(index, list) else 1)
    )
    patients = pd.DataFrame({"index_date": index, "death_date": None, **patient}, index=episodes.index)
    return dj.derive(
        episodes.assign(id=episodes.index), patients.assign(id=patients.index), window=30, **options or {}
    )


def notes(derived):
    return " ".join(derived.attrs["notes"])


@pytest.mark.parametrize(
    "date",
    [
        "9999-12-31",
        "31/12/2099",
        "2999-01-01",
        "1970-01-01",
        "1899-12-30",
        "0000-00-00",
        datetime.date(9999, 9, 9),
    ],
)
def test_a_placeholder_is_no_date(date):
    with pytest.raises(dj.InputError, match="a death with no date"):
        derive(died=1, death_date=date)
    survivor = derive(died=0, death_date=date)
    assert survivor.dah.tolist() == [25]
    assert "placeholder in death_date as no death" in notes(survivor)
    for column in ("start", "index"):
        with pytest.raises(dj.InputError, match="is a placeholder"):
            derive(**{column: date})


def test_only_a_placeholder_in_the_future_means_not_yet():
    assert derive(end="2099-12-31").initial_stay.tolist() == [30]
    assert derive(last_contact="9999-12-31").dah.tolist() == [25]
    for column in ("end", "death_date", "last_contact"):
        with pytest.raises(dj.InputError, match=f"{column} is a placeholder"):
            derive(**{column: "1970-01-01"})


@pytest.mark.parametrize("day", ["1970-01-01", "2099-12-31", "2150-01-01"])
def test_shifted_dates_are_true_dates(day):
    first = pd.Timestamp(day)
    assert derive(first, first + pd.Timedelta(days=5), first).dah.tolist() == [25]


@pytest.mark.parametrize("cell", [pd.Timestamp("1900-01-01"), "01JAN1900", "1900-01-01 00:00:00"])
@pytest.mark.parametrize("code", ["1900-01-01", datetime.date(1900, 1, 1), "01/01/1900"])
def test_missing_values_finds_a_date_however_it_is_held(cell, code):
    assert derive(death_date=cell, options={"missing_values": [code]}).dah.tolist() == [25]


@pytest.mark.parametrize("form", ["24/03/{}", "24.3.{}", "24-03-{}", "24-Mar-{}", "24/03/{} 10:30"])
def test_a_short_first_field_may_be_the_year(form):
    first, last = form.format(11), form.format(19)
    with pytest.raises(dj.InputError, match="Set date_order"):
        derive(first, last, first, death_date=last)
    derived = derive(first, last, first, death_date=last, options={"date_order": "ymd"})
    assert (derived.died.item(), derived.initial_stay.item()) == (1, 8)


def test_days_that_would_scatter_a_study_over_decades_are_not_years():
    assert derive("14/03/24", "19/03/24", "14/03/24").dah.tolist() == [25]


def test_a_single_swapped_date_is_refused_unless_swapping_it_back_is_impossible():
    deaths = [datetime.datetime(2024, 5, 3), "15/03/2024", None]
    with pytest.raises(dj.InputError, match="swapped their days and months"):
        derive(index=["2024-03-01"] * 3, death_date=deaths)
    deaths[0] = datetime.datetime(2024, 4, 1)  # 4 January is before day 0
    assert derive(index=["2024-03-01"] * 3, death_date=deaths).died.tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    "index",
    [
        "2024-03-01T20:00:00-05:00",
        "1 March 2024 8:00 PM EST",
        pd.Timestamp("2024-03-01 20:00", tz="America/New_York"),
    ],
)
def test_nights_are_counted_on_the_clock_of_day_zero(index):
    derived = derive("2024-03-02T01:00:00Z", "2024-03-07T01:00:00Z", index)
    assert (derived.initial_stay.item(), derived.care_days.item()) == (5, 0)


def test_summer_time_is_the_same_clock_and_a_neighbours_zone_is_not():
    start = "2024-03-28T12:00Z"
    assert derive(start, "2024-04-02T00:30+01:00", start).initial_stay.item() == 5
    start = "2024-01-28T12:00Z"
    assert derive(start, "2024-02-02T00:30+01:00", start).initial_stay.item() == 4


def test_mixed_zones_without_a_clock_for_day_zero_are_warned_of():
    assert "day 0 has none" in notes(derive("2024-03-01T20:00-05:00", "2024-03-07T01:00Z"))


@pytest.mark.parametrize(("unit", "a_day"), [("hours", 24), ("minutes", 1440)])
def test_hours_and_minutes_are_named_and_read(unit, a_day):
    times = {"start": 0, "end": [3.5 * a_day, 6 * a_day], "index": [0, 0], "death_date": [3.5 * a_day, None]}
    assert f'set time_unit to "{unit}"' in notes(derive(**times))
    derived = derive(**times, options={"time_unit": unit, "rounding": "up"})
    assert (derived.died.tolist(), derived.dah.tolist()) == ([1, 0], [0, 24])
    assert "time_unit" not in notes(derived)


@pytest.mark.parametrize(("second", "warned"), [(5, True), (9, False), (60, False)])
def test_one_stay_a_patient_leaves_out_readmissions(second, warned):
    episodes = pd.DataFrame({"id": 1, "start": [0, second], "end": [5, second + 2]})
    derived = dj.derive(episodes, pd.DataFrame({"id": [1], "death_date": None}), window=30)
    assert ("covers the initial stay only" in notes(derived)) == warned
