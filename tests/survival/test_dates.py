"""Dates, zones and durations, and the end of each stage."""

import datetime
import json
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skenrich import EnrichmentWarning
from skenrich._data.dates import is_duration, read_duration, read_durations
from skenrich.datasets import load_actg175
from skenrich.survival import cut_follow_up, logrank_scores, restricted_mean

pytestmark = pytest.mark.usefixtures("no_warning")

BERLIN = "Europe/Berlin"
# Events on the cut-off date and on the day after, and an entry on the cut-off date.
ENTRY = ["2021-01-10", "2021-02-01", "2021-06-30"]
EXIT = ["2021-06-30", "2021-07-01", "2021-12-01"]
DAYS = [171, 150, 154]
EVENT = [1, 1, 0]
UNTIL = "2021-06-30"
EXPECTED = pd.DataFrame(
    {"time": [171, 149, np.nan], "event": [True, False, False], "entered": [True, True, False]}
)


def dates(text, zone=None):
    return pd.Series(pd.to_datetime(text, format="ISO8601")).dt.tz_localize(zone)


def check(cut):
    pd.testing.assert_frame_equal(cut, EXPECTED, check_exact=True)
    assert cut.attrs == {"cut_off": UNTIL}


DATE_FORMS = {
    "text": list,
    "text in pandas": lambda text: pd.Series(text, dtype="string"),
    "text in polars": pl.Series,
    "text in arrow": pa.array,
    "text from SAS": lambda text: dates(text).dt.strftime("%d%b%Y").str.upper(),
    "text with offsets": lambda text: dates(text, BERLIN).astype(str),
    "categories": lambda text: dates(text, BERLIN).astype("category"),
    "date": lambda text: list(dates(text).dt.date),
    "datetime": lambda text: [x.to_pydatetime() for x in dates(text, BERLIN)],
    "numpy": lambda text: np.array(text, "datetime64[D]"),
    "numpy list": lambda text: list(np.array(text, "datetime64[ns]")),
    "pandas": dates,
    "pandas east": lambda text: dates(text, BERLIN),
    "pandas west": lambda text: pd.DatetimeIndex(dates(text, "America/New_York")),
    "polars": lambda text: pl.Series(text).str.to_date(),
    "polars zone": lambda text: pl.from_pandas(dates(text, BERLIN)),
    "polars frame": lambda text: pl.from_pandas(dates(text, BERLIN).to_frame("a")),
    "arrow": lambda text: pa.array(dates(text).dt.date),
    "arrow zone": lambda text: pa.array(dates(text, BERLIN)),
    "arrow table": lambda text: pa.table({"a": dates(text, BERLIN)}),
    "arrow in pandas": lambda text: dates(text).dt.date.astype("date32[pyarrow]"),
    "arrow zone in pandas": lambda text: pd.arrays.ArrowExtensionArray(
        pa.array(dates(text, BERLIN))
    ),
}
DURATION_FORMS = {
    "timedelta": list,
    "pandas": pd.Series,
    "numpy": lambda values: np.array(values, "timedelta64[h]"),
    "numpy list": lambda values: list(np.array(values, "timedelta64[ns]")),
    "polars": pl.Series,
    "arrow": pa.array,
    "arrow scalars": lambda values: list(pa.array(values)),
    "arrow in pandas": lambda values: pd.Series(values, dtype="duration[s][pyarrow]"),
}


@pytest.mark.parametrize("form", DATE_FORMS.values(), ids=DATE_FORMS)
def test_every_form_of_date_gives_local_calendar_days(form):
    check(cut_follow_up(form(ENTRY), DAYS, EVENT, until=UNTIL))
    check(cut_follow_up(form(ENTRY), form(EXIT), EVENT, events=1))
    check(cut_follow_up(dates(ENTRY, "Asia/Tokyo"), form(EXIT), EVENT, until=UNTIL))
    with pytest.raises(ValueError, match=r"Subtract the entry dates.*cut_follow_up"):
        logrank_scores(form(EXIT), EVENT)


@pytest.mark.parametrize("zone", [None, BERLIN, "America/New_York"])
def test_every_form_of_cut_off_is_its_own_calendar_date(zone):
    for until in (
        "30 June 2021",
        "06/30/2021",
        "30.06.2021",
        "20210630",
        "2021-06-30T00:00",
        datetime.date(2021, 6, 30),
        np.datetime64(UNTIL),
        pa.scalar(datetime.date(2021, 6, 30)),
        pd.Timestamp(UNTIL, tz=BERLIN),
        pd.Timestamp(UNTIL, tz="UTC"),
    ):
        check(cut_follow_up(dates(ENTRY, zone), DAYS, EVENT, until=until))


@pytest.mark.parametrize("form", DURATION_FORMS.values(), ids=DURATION_FORMS)
def test_every_form_of_duration_is_days(form):
    column = form([datetime.timedelta(hours=36), None])
    assert is_duration(column)
    np.testing.assert_array_equal(read_durations(column, "time"), [1.5, np.nan])
    time = form([datetime.timedelta(days) for days in DAYS])
    check(cut_follow_up(ENTRY, time, EVENT, until=UNTIL))
    for horizon in (160, pd.Timedelta(hours=24 * 160), np.timedelta64(160, "D")):
        assert restricted_mean(time, [1, 1, 1], horizon=horizon) == pytest.approx([160, 150, 154])


def test_entries_may_be_durations():
    entry = pd.to_timedelta([0, 2], unit="D")
    cut = cut_follow_up(entry, pd.to_timedelta([4, 9], unit="D"), [1, 1], until=pd.Timedelta("8D"))
    assert cut["time"].tolist() == [4, 6]
    assert cut.attrs == {"cut_off": 8.0}


def test_the_hour_of_entry_does_not_decide_a_cut_in_whole_days():
    entry = dates(ENTRY, BERLIN) + pd.to_timedelta([23, 1, 9], unit="h")
    for time in (DAYS, EXIT):
        check(cut_follow_up(entry, time, EVENT, until=UNTIL))
        check(cut_follow_up(entry, time, EVENT, events=1))


def test_half_a_day_among_whole_days_changes_no_other_subject():
    cut = cut_follow_up(dates([*ENTRY, ENTRY[0]], BERLIN), [*DAYS, 0.5], [*EVENT, 1], until=UNTIL)
    check(cut[:3])


def test_a_day_that_starts_at_one_is_a_date():
    exits = pd.to_datetime(["2018-11-04", "2018-11-05"])
    exits = exits.tz_localize("America/Sao_Paulo", nonexistent="shift_forward")
    cut = cut_follow_up(["2018-11-01"] * 2, exits, [1, 1], until="2018-11-04")
    assert cut["time"].tolist() == [3, 3]


TIMED_ENTRY = ["2021-06-01 09:00", "2021-06-02 21:00"]
TIMED_EXIT = ["2021-06-30 15:00", "2021-07-01 00:00"]


@pytest.mark.parametrize("zone", [None, BERLIN, "America/New_York"])
def test_an_event_in_the_afternoon_of_a_plain_date_counts(zone):
    entry = dates(TIMED_ENTRY, zone)
    exits = dates(TIMED_EXIT, zone)
    times = [exits, exits - entry, TIMED_EXIT]
    if zone:
        times += [exits.dt.tz_convert("UTC"), exits.astype(str)]
    for time in times:
        cut = cut_follow_up(entry, time, [1, 1], until=UNTIL)
        assert cut["event"].tolist() == [True, False]
        assert cut["time"].tolist() == pytest.approx([29.25, 27.75])
        assert cut.attrs == {"cut_off": UNTIL}


def test_numbers_with_parts_of_days_are_cut_at_midnight_and_say_so():
    with pytest.warns(EnrichmentWarning, match="leaves out 1 of that day's events"):
        cut = cut_follow_up(TIMED_ENTRY, [29.25, 28.125], [1, 1], until=UNTIL)
    assert cut["time"].tolist() == [28.625, 27.125]
    cut = cut_follow_up(TIMED_ENTRY, [29.25, 28.125], [1, 1], until="2021-06-30T23:59:59")
    assert cut["event"].tolist() == [True, False]


def test_a_cut_off_with_a_time_of_day_is_that_moment():
    entry = dates(TIMED_ENTRY, BERLIN)
    for until in ("2021-06-30 15:00", "2021-06-30T13:00Z", "2021-06-30T09:00-04:00"):
        cut = cut_follow_up(entry, TIMED_EXIT, [1, 1], until=until)
        assert cut["event"].tolist() == [True, False]
        assert cut.attrs == {"cut_off": "2021-06-30T15:00:00+02:00"}
    assert cut_follow_up(entry, TIMED_EXIT, [1, 1], events=1).attrs == cut.attrs
    for until in ("2021-06-30 14:59", "2021-06-30T00:00"):
        assert not cut_follow_up(entry, TIMED_EXIT, [1, 1], until=until)["event"].any()
    with pytest.warns(EnrichmentWarning, match="ends at 2021-06-30 02:00:00 in Europe/Berlin"):
        cut_follow_up(entry, TIMED_EXIT, [1, 1], until=pd.Timestamp(UNTIL, tz="UTC"))


@pytest.mark.parametrize("clock", ["23:59:59", "23:59:59.999999", "23:59:59.999999999"])
def test_the_last_moment_of_a_day_is_not_tied_with_the_next(clock):
    exits = ["2021-06-30", "2021-07-01"]
    cut = cut_follow_up(["2011-01-01"] * 2, exits, [1, 1], until=f"2021-06-30T{clock}")
    assert cut["event"].tolist() == [True, False]


@pytest.mark.parametrize("zone", [None, BERLIN, "America/New_York"])
def test_the_last_possible_date_cuts_nothing(zone):
    cut = cut_follow_up(dates(TIMED_ENTRY, zone), TIMED_EXIT, [1, 1], until="9999-12-31")
    assert cut["time"].tolist() == [29.25, 28.125]


def test_times_of_day_count_the_hours_that_passed():
    entry = dates(["2021-03-27 12:00"], BERLIN)
    cut = cut_follow_up(entry, ["2021-03-28 12:00"], [1], until="2021-04-01")
    assert cut["time"].tolist() == [23 / 24]


@pytest.mark.parametrize("second_entry", ["2021-02-01T09:00+01:00", "2021-04-01T09:00+02:00"])
def test_offsets_in_text_keep_their_local_dates(second_entry):
    exits = ["2021-06-30T23:30+02:00", "2021-07-01T00:30+02:00"]
    cut = cut_follow_up(["2021-01-10T09:00+01:00", second_entry], exits, [1, 1], until=UNTIL)
    assert cut["event"].tolist() == [True, False]


@settings(max_examples=25)
@given(
    seed=st.integers(0, 10**6),
    zone=st.sampled_from([BERLIN, "America/Los_Angeles", "Pacific/Auckland", "Asia/Kolkata"]),
    library=st.sampled_from([pd.Series, pl.from_pandas, pa.array]),
    end=st.integers(200, 600),
)
def test_the_zone_and_the_form_of_time_change_nothing(seed, zone, library, end):
    rng = np.random.default_rng(seed)
    start = rng.integers(365, size=40)
    days = rng.integers(400, size=40)
    start[:2] = rng.integers(200)
    days[:2] = end - start[0] + np.array([0, 1])
    first = np.datetime64("2020-01-01")
    entry = dates((first + start).astype(str), zone)
    exits = dates((first + start + days).astype(str), zone)
    for time in (library(exits), library(exits - entry), days):
        cut = cut_follow_up(library(entry), time, np.ones(40), until=first + end)
        expected = np.where(start < end, np.minimum(days, end - start), np.nan)
        np.testing.assert_array_equal(cut["time"], expected)
        assert cut["event"].tolist() == ((start < end) & (start + days <= end)).tolist()


MIXED = ["2021-01-10T09:00+01:00", "2021-02-01T09:00-05:00", "2021-06-30T09:00+02:00"]
WEEK = pd.Timedelta(days=7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"entry": ["01/02/2021", "13/02/2021", "14/02/2021"]}, "'01/02/2021' in row 0.*ambiguous"),
        ({"until": "01/02/2021"}, "ambiguous"),
        ({"until": "30/06/21"}, "YYYY-MM-DD"),
        ({"until": "2021-06"}, "whole dates"),
        ({"until": "2021-30-06"}, "whole dates"),
        ({"until": np.datetime64("2021-06")}, "whole dates"),
        ({"until": 171}, "until must be a date too"),
        ({"until": pd.NaT}, "until must be a date too"),
        ({"until": WEEK}, "until must be a date too"),
        ({"entry": np.array(ENTRY, "datetime64[M]")}, "does not give the day"),
        ({"entry": [*ENTRY[:2], " "]}, "entry is missing in row 2"),
        ({"entry": pl.from_pandas(dates([None, *ENTRY[1:]], BERLIN))}, "entry is missing in row 0"),
        ({"entry": [MIXED[0], *ENTRY[1:]]}, "zone in some rows, but none in rows 1, 2"),
        ({"entry": MIXED, "until": "2021-06-30T12:00Z"}, "several zones"),
        ({"entry": MIXED, "time": ["2021-07-01T12:00+02:00"] * 3}, "yet another in row 1"),
        ({"entry": MIXED, "until": "2021-06-30T12:00"}, "order within a day is unknown"),
        (
            {"entry": dates(ENTRY, BERLIN), "time": ["2021-10-31 02:30"] * 3},
            "skipped or repeated 2021-10-31 02:30",
        ),
        ({"time": [*EXIT[:2], None]}, "time is missing in row 2.*last contact"),
        ({"time": [*EXIT[:2], "2021-12"]}, "'2021-12' in row 2"),
        ({"time": [*EXIT[:2], "2022-02-30"]}, "'2022-02-30' in row 2"),
        ({"time": [*EXIT[:2], 154]}, "154 in row 2"),
        ({"time": pd.Series(EXIT[:1] + ENTRY[:2], list("abc"))}, "before entry in rows 'b', 'c'"),
        ({"time": [np.timedelta64(1, "h"), 5, WEEK]}, "also 5 in row 1"),
        ({"time": np.array([1, 2, 3], "timedelta64[M]")}, "no fixed length"),
        ({"time": [WEEK, -WEEK, WEEK]}, "0 or more"),
        ({"time": EXIT[:2]}, "inconsistent numbers"),
        ({"entry": [0, 1, 2]}, "time holds dates, so entry must"),
        ({"entry": [0, 1, 2], "time": DAYS}, "so entry must hold dates"),
        ({"entry": [0, 1, 2], "time": [WEEK] * 3, "until": 9}, "entry holds plain numbers"),
        ({"entry": [0, 1, 2], "time": DAYS, "until": WEEK}, "until is a duration"),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, message):
    arguments = {"entry": ENTRY, "time": EXIT, "event": EVENT, "until": UNTIL} | changes
    with pytest.raises((TypeError, ValueError), match=message):
        cut_follow_up(**arguments)


def test_a_horizon_needs_a_known_unit():
    assert read_durations(["1.5", "2"], "time").tolist() == [1.5, 2]
    for horizon in (WEEK, np.timedelta64(7, "D")):
        assert read_duration(horizon, "horizon") == 7
        with pytest.raises(TypeError, match="unit is unknown"):
            restricted_mean(DAYS, EVENT, horizon=horizon)
    for horizon in (0, -WEEK, pd.NaT, "7", [WEEK]):
        with pytest.raises((TypeError, ValueError), match="horizon must be a number"):
            read_duration(horizon, "horizon")


@pytest.mark.parametrize("column", [pd.Series(DAYS, name="AVAL"), pl.Series("aval", DAYS)])
def test_aval_draws_a_warning(column):
    with pytest.warns(EnrichmentWarning, match="counts the first day"):
        cut_follow_up(ENTRY, column, EVENT, until=UNTIL)


def trial_in_days(seed, size=200, longest=np.inf):
    rng = np.random.default_rng(seed)
    start = rng.integers(700, size=size)
    to_event = np.ceil(rng.exponential(600, size))
    followed = np.minimum(900 - start - rng.integers(30, size=size), longest)
    return np.datetime64("2020-01-01") + start, np.minimum(to_event, followed), to_event <= followed


@pytest.mark.parametrize(("unit", "length"), [("weeks", 7), ("months", 30.4375), ("years", 365.25)])
@pytest.mark.parametrize("decimals", [1, 12])
def test_other_units_beside_dates_draw_a_warning(unit, length, decimals):
    entry, days, event = trial_in_days(0)
    with pytest.warns(EnrichmentWarning, match=f"read as days, but it looks like {unit}"):
        cut_follow_up(entry, np.round(days / length, decimals), event, events=50)


def test_other_signs_of_months():
    entry, days, event = trial_in_days(0)
    with pytest.warns(EnrichmentWarning, match="looks like months"):
        cut_follow_up(entry, np.ceil(days / 30.4375), event, until=UNTIL)
    with pytest.warns(EnrichmentWarning, match="looks like months"):
        cut_follow_up(entry, np.round(days / 30.4375, 2), np.ones(200), events=50)
    with pytest.warns(EnrichmentWarning, match="looks like months"):
        cut_follow_up(ENTRY, pd.Series([6, 5, 5], name="OS_MONTHS"), EVENT, until=UNTIL)


def test_real_day_counts_draw_no_warning():
    warnings.filterwarnings("ignore", ".*looks like a code")  # another check's concern
    for seed in range(10):
        for size in (15, 200):
            for longest in (14, 28, np.inf):
                cut_follow_up(*trial_in_days(seed, size, longest), until=UNTIL)
    trial = load_actg175()
    entry = np.datetime64("1991-12-01") + np.arange(len(trial)) // 7
    cut_follow_up(entry, trial["days"].rename("os_3_years"), trial["event"], until="1994-01-01")


STAGES = {"entry": [0, 1, 5, 6, 7], "time": [2, 3, 9, 2, 4], "event": [1] * 5}
STAGES["stage"] = np.array([1.0, 1, 1, 2, 2])


def test_a_stage_with_its_events_is_followed_until_it_closes():
    for until in (None, {1: 5}, {1: 20}):
        cut = cut_follow_up(**STAGES, until=until, events={1: 1, 2: 1, 3: 9})
        assert cut["entered"].all()
        assert cut["time"].tolist() == [2, 3, 0, 2, 1]
        assert cut["event"].tolist() == [True, True, False, True, False]
        assert cut.attrs == {"cut_off": {1: 5.0, 2: 8.0}}
        assert json.dumps(cut.attrs) == '{"cut_off": {"1": 5.0, "2": 8.0}}'


@pytest.mark.parametrize("events", [{2: 1}, {1: 1, 2: 1}, {1: 99, 2: 1}])
def test_a_date_that_leaves_out_subjects_of_its_stage_says_how_many(events):
    with pytest.warns(EnrichmentWarning, match="Stage 1 at 3.0, which leaves out 1 of its 3"):
        cut = cut_follow_up(**STAGES, until={1: 3}, events=events)
    assert cut["entered"].tolist() == [True, True, False, True, True]


def test_a_look_holds_only_those_who_had_entered():
    cut = cut_follow_up(**STAGES | {"stage": None}, events=1)
    assert cut["entered"].tolist() == [True, True, False, False, False]


def test_each_stage_records_its_date():
    cut = cut_follow_up(ENTRY, EXIT, EVENT, stage=[1, 1, 2], until={2: "2021-08-01"}, events={1: 2})
    assert cut.attrs == {"cut_off": {1: "2021-07-01", 2: "2021-08-01"}}
