"""Reports of a `Trial` show its own cut-off, its lost, its claims and all of its events."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

from skenrich import KLEnrichmentDesigner, Trial, TrialProtocol
from skenrich.baselines import PickTheWinner
from skenrich.confirmatory import ClaimDesigner, ClosedTest, SelectionDesigner, SequentialTest
from skenrich.report import final_report, interim_report

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("no_figures")]
FAMILY = {"skin": "skin", "all": "baseline"}
KEEPS_ALL = SelectionDesigner(subgroup="site", populations=FAMILY, best=2, stage1_fraction=0.6)
EVENTS = {"endpoint": "survival", "events": 0.5}


def people(ratio=0.6, seed=3):
    """One enters every other day. Only those of the skin benefit."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"id": np.arange(200), "site": ["skin", "organ"] * 100})
    table["age"] = rng.normal(60, 10, 200).round()
    table["treatment"] = table["id"] // 2 % 2
    table["entry"] = 2.0 * table["id"]
    benefits = (table["site"] == "skin") * table["treatment"]
    table["end"] = table["entry"] + rng.exponential(176, 200) / ratio**benefits
    return table


def enrol(trial, rows):
    trial.record(rows[["site", "age"]], rows["id"], treatment=rows["treatment"], date=rows["entry"])
    return trial


def export(rows, day):
    return rows.assign(date=np.minimum(rows["end"], day), event=rows["end"] <= day)


def start(path, rows, design=KEEPS_ALL, test=None, endpoint=EVENTS):
    protocol = TrialProtocol(design, test, n_subjects=200, **endpoint)
    return enrol(Trial.start(protocol, path / "trial"), rows[:120])


def cox_ratio(data):
    """The root of the partial likelihood's score, stratified by stage and site."""
    time = (data["date"] - data["entry"]).to_numpy()
    stratum = (2 * (data["id"] >= 120) + (data["site"] == "skin")).to_numpy()
    arm = data["treatment"].to_numpy()
    event = data["event"].to_numpy()
    at_risk = (time >= time[event, None]) & (stratum == stratum[event, None])

    def score(log_ratio):
        risk = at_risk * np.exp(log_ratio * arm)
        return arm[event].sum() - (risk @ arm / risk.sum(axis=1)).sum()

    return np.exp(brentq(score, -4, 4))


def text_of(path):
    page = re.sub(r"<style.*?</style>|<[^>]+>", " ", path.read_text(), flags=re.S)
    return " ".join(html.unescape(page).split())


def table_with(path, header):
    """The first table that has this header, as text by row and column."""
    for table in re.findall(r"<table.*?</table>", path.read_text(), flags=re.S):
        rows = [
            re.findall(r"<t[hd]\b[^>]*>(.*?)</t[hd]>", row, re.S) for row in table.split("</tr>")
        ]
        if header in rows[0]:
            return pd.DataFrame(rows[1:-1], columns=rows[0]).set_index(rows[0][0])
    raise AssertionError(f"No table has {header!r}.")


@pytest.mark.parametrize("day", [600, 2000])
@pytest.mark.parametrize("test", [ClosedTest(), SequentialTest(efficacy=None)], ids=repr)
def test_the_final_report_describes_all_follow_up(tmp_path, test, day):
    rows = people()
    trial = start(tmp_path, rows, test=test)
    enrol(trial.advance(trial.look(export(rows[:120], 238), date=238)), rows[120:])
    data = export(rows, day)
    result = trial.finish(data, date=day)
    n_events = data["event"].sum()
    n_tested = max(60, export(rows[:120], 238)["event"].sum()) + 40
    page = text_of(final_report(result, tmp_path / "r.html"))
    for text in (page, " ".join(str(result).split())):
        counts = re.search(
            r"holds (\d+) events.*?uses (\d+).*?out (\d+).*?enrolled, is ([\d.]+)", text
        )
        assert list(map(int, counts.groups()[:3])) == [n_events, n_tested, n_events - n_tested]
        assert float(counts[4]) == pytest.approx(cox_ratio(data), abs=0.0051)
    section = page[page.index("This section has every subject") : page.index("For a change in")]
    by_arm = data.groupby("treatment")["event"].sum()
    assert re.search(rf"All subjects {by_arm[0]} of 100 \S+ {by_arm[1]} of 100", section)
    assert "Kaplan-Meier curves" in section


@pytest.mark.parametrize("n_more", [0, 1, 20])
@pytest.mark.parametrize("kind", [ClosedTest, SequentialTest])
def test_the_look_that_enlarges_a_trial_shows_its_power_and_its_own_data(tmp_path, kind, n_more):
    rows = people()
    test = kind(efficacy=None, target_power=0.99, promising=0.01, max_increase=3)
    trial = start(tmp_path, rows, test=test, endpoint=EVENTS | {"events": 0.6})
    trial.advance(trial.look(export(rows[:120], 238), date=238))
    day = np.sort(rows["end"][:120])[71]
    data = export(rows[: 120 + n_more], day)
    look = enrol(trial, data[120:]).look(data, date=day)
    assert look.next_stage_size > 80
    path = interim_report(look, tmp_path / "r.html")
    assert str(look.next_stage_size) in re.search(r'class="verdict">(.*?)<', path.read_text())[1]
    page = text_of(path)
    for text in (page[: page.index("Subjects and results")], " ".join(str(look).split())):
        shown = re.search(r"conditional power [a-z ]*is ([\d.]+)%, with the 80 ", text)
        assert float(shown[1]) == pytest.approx(100 * look.analysis.conditional_power_, abs=0.51)
    last = table_with(path, "Control: at risk").iloc[-1]
    for arm, name in enumerate(["Control", "Treated"]):
        own = data[data["treatment"] == arm]
        assert int(last[f"{name}: enrolled"]) == len(own)
        assert int(last[f"{name}: events"]) == own["event"].sum()
    blinded = text_of(interim_report(look, tmp_path / "open.html", blinded=True))
    assert f"{data['event'].sum()} events" in blinded
    assert str(look.next_stage_size) not in blinded[: blinded.index("The planned design")]


@pytest.mark.parametrize("endpoint", [{}, {"endpoint": "survival", "horizon": 100}, EVENTS])
def test_a_look_that_only_tests_can_have_an_open_stage_without_outcomes(tmp_path, endpoint):
    rows = people(ratio=1)

    def known(n_subjects, day):
        data = export(rows[:n_subjects], day)
        return data if endpoint else data[["id"]].assign(outcome=data["end"] - data["entry"])

    trial = start(tmp_path, rows, test=ClosedTest(efficacy="pocock"), endpoint=endpoint)
    trial.advance(trial.look(known(118, 238), date=238))
    look = enrol(trial, rows[120:130]).look(known(120, 400), date=400)
    path = interim_report(look, tmp_path / "r.html")
    lacking = "no follow-up" if endpoint else "pending"
    assert table_with(path, f"Control: {lacking}").iloc[-1][f"Control: {lacking}"] == "6"


@pytest.mark.parametrize(("ratio", "is_claimed"), [(0.15, True), (1, False)])
def test_the_banner_names_a_population_that_has_crossed_its_boundary(tmp_path, ratio, is_claimed):
    rows = people(ratio)
    rows.loc[(rows["site"] == "organ") & (rows["treatment"] == 1), "end"] = rows["entry"] + 60
    trial = start(tmp_path, rows, test=ClosedTest(efficacy="pocock"))
    look = trial.look(export(rows[:120], 500), date=500)
    assert (look.decision, list(look.analysis.rejected_)) == ("continue", [is_claimed, False])
    page = interim_report(look, tmp_path / "r.html").read_text()
    banner = re.search(r'class="verdict">(.*?)<', page)[1]
    assert "Go on" in banner
    assert ("shown in" in banner and "skin" in banner) == is_claimed


@pytest.mark.parametrize("lost", [[0, 1, 4, 2], [2, 3, 6]])
def test_the_lost_are_counted_by_arm_and_are_not_pending(tmp_path, lost):
    rows = people()
    data = rows[["id"]].assign(outcome=rows["end"] - rows["entry"], lost=rows["id"].isin(lost))
    data.loc[[*lost, 100, 102, 103], "outcome"] = np.nan
    by_arm = np.bincount(rows["treatment"][lost], minlength=2).astype(str).tolist()
    trial = start(tmp_path, rows, endpoint={})
    look = trial.look(data[:120])
    interim = interim_report(look, tmp_path / "interim.html")
    final = final_report(
        enrol(trial.advance(look), rows[120:]).finish(data), tmp_path / "final.html"
    )
    for path, lacking in [(interim, "pending"), (final, "no outcome")]:
        row = table_with(path, "Control: lost").loc["All subjects"]
        assert list(row[["Control: lost", "Treated: lost"]]) == by_arm
        assert list(row[[f"Control: {lacking}", f"Treated: {lacking}"]]) == ["1", "2"]
    blinded = text_of(interim_report(look, tmp_path / "open.html", blinded=True))
    assert "pending for 3 " in blinded
    assert "Control" not in blinded


@pytest.mark.parametrize("endpoint", [EVENTS, {"endpoint": "survival", "horizon": 150}])
def test_the_lost_are_not_at_risk(tmp_path, endpoint):
    rows = people()
    data = export(rows[:120], 238)
    data["lost"] = data["id"].isin([0, 1, 2, 4, 7])
    data.loc[data["lost"], "event"] = False
    data.loc[data["lost"], "date"] = data["entry"] + 5
    data.loc[7, "date"] = np.nan
    look = start(tmp_path, rows, endpoint=endpoint).look(data, date=238)
    row = table_with(interim_report(look, tmp_path / "r.html"), "Control: lost").iloc[0]
    has_event = data["event"] & (data["date"] - data["entry"] <= endpoint.get("horizon", np.inf))
    at_risk = (~has_event & ~data["lost"]).groupby(data["treatment"]).sum()
    assert list(row[["Control: lost", "Treated: lost"]]) == ["3", "2"]
    assert list(row[["Control: at risk", "Treated: at risk"]]) == list(at_risk.astype(str))
    assert "Treated: no follow-up" not in row
    blinded = text_of(interim_report(look, tmp_path / "open.html", blinded=True))
    assert f"{at_risk.sum()} subjects are at risk" in blinded


@pytest.mark.parametrize(
    ("design", "shifts_shares"),
    [
        (KEEPS_ALL, False),
        (ClaimDesigner(subgroup="site", stage1_fraction=0.6), False),
        (PickTheWinner(subgroup="site", stage1_fraction=0.6), False),
        (KLEnrichmentDesigner(subgroup="site", stage1_fraction=0.6, penalty=1.0), True),
    ],
    ids=lambda value: type(value).__name__,
)
def test_only_a_design_that_shifts_shares_is_described_by_them(tmp_path, design, shifts_shares):
    rows = people()
    trial = start(tmp_path, rows, design)
    look = trial.look(export(rows[:120], 238), date=238)
    page = text_of(interim_report(look, tmp_path / "interim.html"))
    for words in ("Kullback", "covariates that shift", "log-rank scores"):
        assert (words in page) == shifts_shares
    later = rows[120:][look.design.acceptance_probability(rows[["site", "age"]][120:]) == 1]
    data = export(pd.concat([rows[:120], later]), 900)
    result = enrol(trial.advance(look), later[:20]).finish(
        data[:140], date=900, reason="slow accrual"
    )
    page = text_of(final_report(result, tmp_path / "final.html"))
    assert shifts_shares or not re.search("Kullback|log-rank scores", page)
