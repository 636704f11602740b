"""Exports and dates as sites send them: read to the same values, or refused with the real cause."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from running.clinic import (
    ENTRY,
    KEEP_POSITIVES,
    NOISE,
    PEOPLE,
    SIZE,
    WAIT,
    at_first_look,
    follow_up,
    in_stage_two,
    numbers_of,
    outcomes,
    screen,
    start,
)

from skenrich import AdaptiveATEEstimator, EnrichmentWarning, KLEnrichmentDesigner
from skenrich.datasets import load_actg175

CUT_OFF = "2027-04-01"
END = "2028-06-01"
ENDPOINTS = [{}, {"endpoint": "binary"}, {"endpoint": "survival", "events": 0.6}]


@pytest.fixture(scope="module")
def survival(tmp_path_factory):
    trial = at_first_look(tmp_path_factory.mktemp("survival"), **ENDPOINTS[2])
    return trial, follow_up(trial, CUT_OFF)


def with_blank_rows(table):
    blank = pd.DataFrame({"id": [np.nan, " "], "date": [None, " " * 10]})
    return pd.concat([blank, table, blank], ignore_index=True)


SAME_EXPORTS = {
    "SAS datetimes": lambda x: x.assign(date=x["date"].dt.strftime("%d%b%Y:00:00:00").str.upper()),
    "Y and N": lambda x: x.assign(event=np.where(x["event"], "Y", "n")),
    "TRUE and FALSE": lambda x: x.assign(event=np.where(x["event"], "TRUE", "FALSE")),
    "blank rows": with_blank_rows,
    "ids in the index": lambda x: x.set_index("id"),
    "ids in a MultiIndex": lambda x: x.assign(site="A").set_index(["site", "id"]),
    "a marked header": lambda x: x.rename(columns={"id": "\ufeffid", "date": "date "}),
    "invisible characters": lambda x: x.assign(id=x["id"].map("{}\u200b".format)),
    "polars": pl.from_pandas,
}


@pytest.mark.parametrize("form", SAME_EXPORTS)
def test_an_export_in_another_form_gives_the_same_times(form, survival):
    trial, table = survival
    _, y = trial.data(SAME_EXPORTS[form](table[::-1]), CUT_OFF)
    longest = (pd.Timestamp(CUT_OFF) - ENTRY[:SIZE]).dt.days
    assert y["outcome"].tolist() == np.minimum(WAIT[:SIZE], longest).tolist()
    assert y["event"].tolist() == (WAIT[:SIZE] <= longest).tolist()


def days_since(origin):
    return lambda x: x.assign(date=(x["date"] - pd.Timestamp(origin)).dt.days)


def with_date(row, text):
    return lambda x: x.assign(date=x["date"].astype(str).where(x["id"] != row, text))


def undated(table):
    return table.assign(date=table["date"].where(table["event"]))


FAULTS = {
    "SAS days": (days_since("1960-01-01"), "SAS"),
    "Excel days": (days_since("1899-12-30"), "Excel"),
    "yymmdd": (lambda x: x.assign(date=x["date"].dt.strftime("%y%m%d").astype(int)), "digits"),
    "a partial date": (with_date(37, "2027-03"), "id 37"),
    "an ambiguous date": (with_date(12, "02/03/2027"), "id 12"),
    "an early year": (with_date(5, "0207-03-01"), "0207"),
    "a late last contact": (lambda x: with_date(9, "2072-03-01")(x.assign(event=0)), "2072"),
    "a contact next year": (lambda x: with_date(9, "2028-02-01")(x.assign(event=0)), "id 9"),
    "an unknown flag": (lambda x: x.assign(event=np.where(x["event"], "Dead", "N")), "Y or N"),
    "only events dated": (undated, "last contact"),
    "the others marked lost": (lambda x: undated(x).assign(lost=~x["event"]), "last contact"),
    "only events listed": (lambda x: x[x["event"]], "last contact"),
    "LOST": (lambda x: x.assign(LOST=0), "lost='LOST'"),
    "Date": (lambda x: x.rename(columns={"date": "Date"}), "event_date='Date'"),
    "an unnamed index": (lambda x: x.drop(columns="id"), "index"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_export_is_refused_with_its_cause(fault, survival):
    trial, table = survival
    change, cause = FAULTS[fault]
    with pytest.raises(ValueError, match=cause) as error:
        trial.look(change(table[::-1]), date=CUT_OFF)
    assert "decimal" not in str(error.value)
    assert "'lost' marks" not in str(error.value)


def test_a_padded_blank_date_is_pending(survival):
    trial, table = survival
    table = with_date(39, " " * 10)(table).assign(event=table["event"].where(table["id"] < 39))
    assert np.isnan(trial.data(table, CUT_OFF)[1]["outcome"]).tolist() == [False] * 39 + [True]


def test_ids_that_lost_their_zeros_in_an_export_are_questioned(tmp_path):
    trial = start(tmp_path)
    trial.screen(PEOPLE[:SIZE], [f"{number:04d}" for number in range(SIZE)])
    table = outcomes(trial)
    with pytest.raises(ValueError, match="0 for '0000'"):
        trial.look(table.astype({"id": int}))
    confirmed = trial.look(table.astype({"id": int}), confirm="Excel dropped the zeros")
    np.testing.assert_equal(numbers_of(confirmed), numbers_of(trial.look(table)))


def test_the_declined_may_have_blank_rows_but_no_outcomes(tmp_path):
    trial = in_stage_two(tmp_path, KEEP_POSITIVES)
    screen(trial, SIZE, 200)
    table = outcomes(trial)
    everyone = trial.log[["id"]].merge(table, how="left")
    with pytest.raises(ValueError, match="declined"):
        trial.finish(everyone.fillna(0.0))
    with pytest.warns(EnrichmentWarning, match="999"):
        trial.data(pd.concat([table, pd.DataFrame({"id": [999]})]))
    np.testing.assert_equal(numbers_of(trial.finish(everyone)), numbers_of(trial.finish(table)))


@pytest.mark.parametrize("settings", ENDPOINTS, ids=["continuous", "binary", "survival"])
def test_mistyped_dates_are_refused_for_every_endpoint(settings, tmp_path):
    trial = start(tmp_path, **settings)
    for form in ("%y%m%d", "%d%m%y", "%d%m%Y"):
        with pytest.raises(ValueError, match="digits"):
            trial.screen(PEOPLE[:20], range(20), date=ENTRY[:20].dt.strftime(form).astype(int))
    screen(trial, 0, SIZE - 1, dated=True)
    for date in ("0207-02-12", "2072-02-12", "2017-02-12", "2037-02-12"):
        with pytest.raises(ValueError, match=date):
            trial.screen(PEOPLE[SIZE - 1 : SIZE], [SIZE - 1], date=date)
    screen(trial, SIZE - 1, SIZE, dated=True)
    table = outcomes(trial).assign(outcome=lambda x: 1 * (x["outcome"] > 0))
    with pytest.raises(ValueError, match="2072-04-01"):
        trial.look(follow_up(trial, CUT_OFF) if "events" in settings else table, date="2072-04-01")


@pytest.mark.parametrize("year", ["2026", "2023"])
def test_a_lone_entry_in_an_earlier_year_is_questioned(year, tmp_path):
    trial = start(tmp_path)
    dates = ENTRY[:20].astype(str).replace("2027-01-20", f"{year}-01-20")
    with pytest.raises(ValueError, match=f"{year}-01-20"):
        trial.screen(PEOPLE[:20], range(20), date=dates)
    screen(trial, 0, 16, dated=True)
    with pytest.raises(ValueError, match=f"{year}-01-20"):
        trial.screen(PEOPLE[16:17], [16], date=dates[16])


@pytest.mark.parametrize("code", [-99, 999, -9999])
def test_a_code_for_a_missing_outcome_is_not_fixed_into_the_result(code, tmp_path):
    trial = in_stage_two(tmp_path)
    screen(trial, SIZE, 2 * SIZE)
    table = outcomes(trial)[::-1]
    with pytest.raises(ValueError, match=f"{code}.*id 70"):
        trial.finish(table.assign(outcome=table["outcome"].mask(table["id"] == 70, code)))
    assert trial.finish(table).departures == []


def test_a_look_dated_a_year_late_does_not_lock_the_trial(tmp_path):
    trial = start(tmp_path)
    screen(trial, 0, SIZE, dated=True)
    trial.advance(trial.look(outcomes(trial), date="2028-02-12"))
    with pytest.raises(ValueError, match="opened on 2028-02-12"):
        screen(trial, SIZE, SIZE + 1, dated=True)
    trial.screen(PEOPLE[SIZE : SIZE + 1], [SIZE], date=ENTRY[SIZE], confirm="The look was in 2027")
    screen(trial, SIZE + 1, 2 * SIZE, dated=True)
    (departure,) = trial.finish(outcomes(trial), date=CUT_OFF).departures
    assert "The look was in 2027" in departure


@pytest.mark.parametrize(("zone", "hour"), [("Asia/Tokyo", 8), ("America/New_York", 22)])
@pytest.mark.parametrize("as_text", [False, True])
def test_a_trial_keeps_its_zone(zone, hour, as_text, tmp_path):
    def moments(days):
        return (days + pd.Timedelta(hours=hour)).dt.tz_localize(zone)

    trial = start(tmp_path, **ENDPOINTS[2])
    entry = moments(ENTRY[:SIZE])
    trial.screen(PEOPLE[:10], range(10), date=entry[:10].astype(str) if as_text else entry[:10])
    trial.screen(PEOPLE[10:SIZE], range(10, SIZE), date=entry[10:].dt.tz_convert("UTC"))
    table = follow_up(trial, END)
    for dates in (moments(table["date"]), moments(table["date"]).dt.tz_convert("UTC")):
        assert trial.data(table.assign(date=dates), END)[1]["outcome"].tolist() == list(WAIT[:SIZE])


def test_midnight_in_another_zone_is_ambiguous(tmp_path):
    trial = start(tmp_path, **ENDPOINTS[2])
    trial.screen(PEOPLE[:SIZE], range(SIZE), date=ENTRY[:SIZE].dt.tz_localize("America/New_York"))
    table = follow_up(trial, END)
    with pytest.raises(ValueError, match="midnight"):
        trial.data(table.assign(date=table["date"].dt.tz_localize("UTC")), END)


@pytest.mark.parametrize("horizon", [20, 60, 100, 140, 168])
def test_follow_up_may_run_past_the_horizon_but_not_with_a_reversed_flag(horizon, tmp_path):
    trial = start(tmp_path, n_subjects=1200, endpoint="survival", horizon=horizon)
    trial.screen(PEOPLE[["marker"]], range(600), date=np.arange(600))
    wait = 5 * WAIT
    table = pd.DataFrame({"id": range(600), "date": np.arange(600) + np.minimum(wait, 168)})
    _, y = trial.data(table.assign(event=wait <= 168), 767)
    assert y["event"].sum() == np.sum(wait <= horizon)
    with pytest.raises(ValueError, match="seems reversed"):
        trial.data(table.assign(event=wait > 168), 767)


@pytest.mark.thorough
@pytest.mark.parametrize("horizon", range(100, 1100, 100))
def test_a_real_trial_is_accepted_at_every_horizon(horizon, tmp_path):
    real = load_actg175()
    trial = start(tmp_path, n_subjects=2 * len(real), endpoint="survival", horizon=horizon)
    entry = np.arange(len(real)) // 7
    trial.screen(
        pd.DataFrame({"marker": np.where(real.index % 2, "pos", "neg")}), real.index, date=entry
    )
    table = pd.DataFrame({"id": real.index, "date": entry + real["days"], "event": real["event"]})
    _, y = trial.data(table, table["date"].max())
    assert y["event"].sum() == real.query("days <= @horizon")["event"].sum()


@pytest.mark.parametrize(("share", "is_doubted"), [(1.0, True), (0.4, True), (0.04, False)])
def test_events_that_a_look_saw_cannot_move_in_silence(share, is_doubted, tmp_path):
    trial = at_first_look(tmp_path, **ENDPOINTS[2])
    trial.advance(trial.look(follow_up(trial, ENTRY[SIZE]), date=ENTRY[SIZE]))
    screen(trial, SIZE, 2 * SIZE, dated=True)
    deaths = follow_up(trial, END, WAIT + 30 * (np.arange(600) < share * SIZE + 3))
    if is_doubted:
        with pytest.raises(ValueError, match="same endpoint"):
            trial.finish(deaths, date=END)
    result = trial.finish(deaths, date=END, confirm="Survival was planned" if is_doubted else None)
    assert "have moved" in result.departures[-1]


@pytest.mark.parametrize("has_event", [False, True])
def test_event_free_time_that_a_look_saw_cannot_be_taken_back(has_event, tmp_path):
    trial = at_first_look(tmp_path, **ENDPOINTS[2])
    seen = follow_up(trial, ENTRY[SIZE])
    screen(trial.advance(trial.look(seen, date=ENTRY[SIZE])), SIZE, 2 * SIZE, dated=True)
    table = follow_up(trial, END)
    rows = seen.index[~seen["event"]][:8]
    table.loc[rows, "date"] = ENTRY[rows]
    table.loc[rows, "event"] = has_event
    with pytest.raises(ValueError, match="before the date that it saw"):
        trial.finish(table, date=END)


def test_data_give_the_primary_analysis_and_any_secondary_one(tmp_path):
    trial = at_first_look(tmp_path, KLEnrichmentDesigner(subgroup="marker"))
    look = trial.look(outcomes(trial))
    screen(trial.advance(look), SIZE, 300)
    before = (tmp_path / "trial").read_bytes()
    X, y = trial.data(outcomes(trial))
    export = pd.DataFrame({"id": X.index, "rash": np.where(NOISE[X.index] > 0, "yes", "no")})
    _, rash = trial.data(export, endpoint="binary", outcome="rash")
    assert rash["outcome"].tolist() == (NOISE[X.index] > 0).tolist()
    assert rash["stage"].tolist() == [1] * SIZE + [2] * SIZE
    with pytest.raises(ValueError, match="date of entry"):
        trial.data(export, END, endpoint="survival")
    assert (tmp_path / "trial").read_bytes() == before
    primary = trial.finish(outcomes(trial)).analysis
    again = AdaptiveATEEstimator(**primary.get_params(deep=False)).fit(X, y)
    assert (again.ate_, again.pvalue_) == pytest.approx((primary.ate_, primary.pvalue_))
