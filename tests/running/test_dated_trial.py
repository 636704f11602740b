"""Three looks at a survival trial, from dated exports; and the mistakes that must not pass in silence."""

import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from running.dated_trial import START, candidates, outcomes
from scipy.stats import norm

from skenrich import EnrichmentWarning, Trial, TrialProtocol
from skenrich.confirmatory import ClaimDesigner, ClosedTest
from skenrich.report import final_report, interim_report

pytestmark = pytest.mark.usefixtures("no_figures")
COLUMNS = ["marker", "region", "age"]
END = "2029-06-01"
# One statement each, in its own process. Reading the files is not counted.
PROGRAM = {
    "start": """
family = {"positive": "positive", "everyone": "baseline"}
design = ClaimDesigner(subgroup="marker", populations=family, looks=[1 / 3, 2 / 3])
test = ClosedTest(efficacy="obrien-fleming")
options = dict(endpoint="survival", events=210, propensity=2 / 3, block_size=6, stratify_by="region")
Trial.start(TrialProtocol(design, test, n_subjects=300, **options), "trial.sqlite", random_state=0)
""",
    "screen": """
Trial.open("trial.sqlite").screen(table[["marker", "region", "age"]], table["id"], date=table["date"])
""",
    "look": """
trial = Trial.open("trial.sqlite")
look = trial.look(table, date=today)
interim_report(look, f"{today}.html")
trial.advance(look)
""",
    "finish": """
final_report(Trial.open("trial.sqlite").finish(table, date=today), "final.html")
""",
}
PREAMBLE = """
import sys, pandas as pd
from skenrich import Trial, TrialProtocol
from skenrich.confirmatory import ClaimDesigner, ClosedTest
from skenrich.report import final_report, interim_report
today = sys.argv[1]
table = pd.read_csv("export.csv")
"""


def start(path):
    family = {"positive": "positive", "everyone": "baseline"}
    design = ClaimDesigner(subgroup="marker", populations=family, looks=[1 / 3, 2 / 3])
    options = {"events": 210, "propensity": 2 / 3, "block_size": 6, "stratify_by": "region"}
    test = ClosedTest(efficacy="obrien-fleming")
    protocol = TrialProtocol(design, test, n_subjects=300, endpoint="survival", **options)
    return Trial.start(protocol, path, random_state=0)


def fill(trial):
    """Screen until the stage is full, and return that day."""
    table = candidates(len(trial.log), 300)
    trial.screen(table[COLUMNS], table["id"], date=table["date"])
    return table.set_index("id").loc[trial.log["id"].iloc[-1], "date"]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The trial's file when each stage is full, with that day."""
    folder = tmp_path_factory.mktemp("dated")
    trial = start(folder / "trial")
    days = []
    for stage in (1, 2, 3):
        days.append(fill(trial))
        shutil.copy(folder / "trial", folder / str(stage))
        if stage < 3:
            trial.advance(trial.look(outcomes(trial.log, days[-1]), date=days[-1]))
    return folder, days


@pytest.fixture
def at_stage(files, tmp_path):
    def copy(stage):
        folder, days = files
        trial = Trial.open(shutil.copy(folder / str(stage), tmp_path / str(stage)))
        return trial, outcomes(trial.log, days[stage - 1]), days[stage - 1]

    return copy


def finished(at_stage):
    trial, *_ = at_stage(3)
    with pytest.raises(ValueError, match="due for its own test"):
        trial.finish(outcomes(trial.log, END), date=END)
    trial.advance(trial.look(outcomes(trial.log, END), date=END))
    return trial, trial.finish(outcomes(trial.log, END), date=END)


@pytest.mark.slow
def test_as_separate_processes_in_twelve_lines(at_stage, tmp_path):
    assert sum(len(code.strip().splitlines()) for code in PROGRAM.values()) <= 12

    def run(step, table, today=""):
        table.to_csv(tmp_path / "export.csv", index=False)
        command = [sys.executable, "-c", PREAMBLE + PROGRAM[step], today]
        subprocess.run(command, cwd=tmp_path, check=True)
        return Trial.open(tmp_path / "trial.sqlite")

    trial = run("start", candidates(0, 1))
    for stage in (1, 2, 3):
        run("screen", candidates(len(trial.log), 300))
        today = candidates(len(trial.log) - 1, 1)["date"][0] if stage < 3 else END
        run("look", outcomes(trial.log, today), today)
    run("finish", outcomes(trial.log, END), END)
    again = trial.finish(outcomes(trial.log, END), date=END)
    assert again.summary().equals(finished(at_stage)[1].summary())
    assert len(list(tmp_path.glob("*.html"))) == 4


def logrank_z(table):
    """Stratified by the marker, in a plain loop. Benefit is positive."""
    excess = variance = 0.0
    for _, group in table.groupby("marker"):
        for time in set(group.loc[group["event"], "time"]):
            at_risk = group[group["time"] >= time]
            events = at_risk[at_risk["event"] & (at_risk["time"] == time)]
            share = at_risk["arm"].mean()
            excess += len(events) * share - events["arm"].sum()
            ties = (len(at_risk) - len(events)) / max(len(at_risk) - 1, 1)
            variance += len(events) * share * (1 - share) * ties
    return excess / np.sqrt(variance)


def test_each_stage_is_cut_at_its_own_events_and_loses_nobody(at_stage):
    trial, result = finished(at_stage)
    log = trial.log.query("accepted")
    table = outcomes(log, END).merge(
        candidates(0, len(trial.log)), on="id", suffixes=("", "_entry")
    )
    table = table.assign(arm=log["treatment"].to_numpy(int), stage=log["stage"].to_numpy())
    statistics = []
    for _, stage in table.groupby("stage"):
        assert len(stage) == 100
        end = max(sorted(stage.query("event == 1")["date"])[69], stage["date_entry"].max())
        last = pd.to_datetime(stage["date"].clip(upper=end))
        stage = stage.assign(
            time=(last - pd.to_datetime(stage["date_entry"])).dt.days,
            event=(stage["event"] == 1) & (stage["date"] <= end),
        )
        statistics.append(logrank_z(stage.query("marker == 'positive'")))
    summary = result.analysis.summary()
    assert summary.loc["positive", "pvalue"] == pytest.approx(norm.sf(sum(statistics) / 3**0.5))


def test_blocks_balance_every_stratum(at_stage):
    trial, *_ = at_stage(3)
    table = trial.log.query("accepted").merge(candidates(0, len(trial.log)), on="id")
    for _, arms in table.groupby(["stage", "marker", "region"])["treatment"]:
        blocks = arms.to_numpy(int)[: len(arms) // 6 * 6].reshape(-1, 6)
        assert (blocks.sum(axis=1) == 4).all()


def days_since_entry(table):
    entry = pd.to_datetime(candidates(0, len(table))["date"])
    return (pd.to_datetime(table["date"]) - entry).dt.days


MISTAKES = {
    "raw times": (lambda x: x.assign(date=days_since_entry(x)), "not the time since entry"),
    "times as the outcome": (lambda x: x[["id"]].assign(outcome=1.5), "needs the column 'date'"),
    "a lost flag": (lambda x: x.drop(columns="event"), "needs the column 'event'"),
    "a reversed flag": (lambda x: x.assign(event=1 - x["event"]), "seems reversed"),
    "a flag coded 1 and 2": (lambda x: x.assign(event=1 + x["event"]), "must hold 0 and 1"),
    "an unknown id": (lambda x: x.replace({"P0003": "P9"}), "has not enrolled: 'P9'"),
    "a repeated id": (lambda x: pd.concat([x, x[:1]]), "more than one row"),
    "before entry": (lambda x: x.assign(date=str(START.date())), "before their entry"),
    "after the cut-off": (lambda x: x.assign(date=END), "after the cut-off"),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_faulty_export_is_refused_and_changes_nothing(name, at_stage, tmp_path):
    trial, table, today = at_stage(1)
    before = (tmp_path / "1").read_bytes()
    change, message = MISTAKES[name]
    with pytest.raises(ValueError, match=message):
        trial.look(change(table), date=today)
    assert (tmp_path / "1").read_bytes() == before


def test_swapped_arms_are_refused(at_stage):
    trial, table, today = at_stage(1)
    arms = trial.log["treatment"].to_numpy(int)
    assert trial.look(table.assign(treatment=arms), date=today).decision == "continue"
    with pytest.raises(ValueError, match="another arm"):
        trial.look(table.assign(treatment=1 - arms), date=today)
    with pytest.raises(ValueError, match="another arm"):
        trial.look(table.assign(arm=np.where(arms, "Placebo", "Drug")), date=today)


def test_another_systems_arms_are_checked_against_the_propensity(at_stage, tmp_path):
    arms = at_stage(1)[0].log["treatment"].to_numpy(int)
    table = candidates(0, 100)
    trial = start(tmp_path / "other")
    arguments = {"X": table[COLUMNS], "ids": table["id"], "date": table["date"]}
    with pytest.raises(ValueError, match="not swapped"):
        trial.record(treatment=1 - arms, **arguments)
    with pytest.raises(ValueError, match=r"propensity is 0\.5"):
        trial.record(treatment=arms, propensity=0.5, **arguments)
    assert trial.log.empty
    assert trial.record(treatment=arms, **arguments)["propensity"].tolist() == [2 / 3] * 100


def test_subjects_lost_by_a_cut_stop_the_end(at_stage):
    trial, *_ = at_stage(3)
    table = outcomes(trial.log, END)
    trial.advance(trial.look(table, date=END))
    with pytest.raises(ValueError, match="cannot finish yet"):
        trial.finish(table.query("event == 1").iloc[:-20], date=END)
    with pytest.warns(EnrichmentWarning, match="data of 1 subjects"):
        result = trial.finish(table.iloc[:-1], date=END)
    assert table["id"].iloc[-1] in result.departures[0]


def test_the_censoring_flag_of_adam(at_stage):
    trial, table, today = at_stage(1)
    adam = pd.DataFrame(
        {"USUBJID": table["id"], "ADT": table["date"], "CNSR": 2 - 2 * table["event"]}
    )
    names = {"id": "USUBJID", "event_date": "ADT", "date": today}
    look = trial.look(adam[::-1], censored="CNSR", **names)
    assert look.summary().equals(trial.look(table, date=today).summary())
    with pytest.raises(ValueError, match="1 means censored"):
        trial.look(adam, event="CNSR", **names)


def test_a_look_that_is_early_repeated_or_out_of_order(at_stage):
    trial, table, today = at_stage(1)
    look = trial.look(table, date=today)
    other = trial.look(table[1:], date=today)
    trial.advance(look)
    assert trial.advance(look).stage == 2
    with pytest.raises(ValueError, match="already on record"):
        trial.look(table, date=today)
    with pytest.raises(ValueError, match="look again"):
        trial.advance(other)
    with pytest.raises(ValueError, match="no older"):
        trial.look(table, date=str(START.date()))
    with pytest.raises(ValueError, match="no look has stopped it"):
        trial.finish(table, date=today)
    late = candidates(0, 1).assign(id="late")
    with pytest.raises(ValueError, match="Stage 2 opened on"):
        trial.screen(late[COLUMNS], late["id"], date=late["date"])


def test_a_later_correction_is_shown_both_ways(at_stage, tmp_path):
    trial, first = finished(at_stage)
    table = outcomes(trial.log, END)
    table.loc[:9, "event"] = 0
    with pytest.warns(EnrichmentWarning, match="Since Stage 1 was fixed"):
        second = trial.finish(table, date=END)
    assert second.analysis.summary().equals(first.analysis.summary())
    assert not second.corrected.summary().equals(first.analysis.summary())
    assert "corrections" in str(second)
    page = final_report(second, tmp_path / "final.html").read_text("utf-8")
    assert "The result both ways" in page
    assert "Since Stage 1 was fixed" in page


def test_nothing_unblinded_is_printed_or_in_the_open_report(at_stage, tmp_path):
    trial, table, today = at_stage(1)
    assert "A look is due now" in repr(trial)
    look = trial.look(table, date=today)
    trial.advance(look, enrol="positive", reason="<b>Toxic</b> in the negatives")
    assert "positive" not in repr(trial)
    today = fill(trial)
    look = trial.look(outcomes(trial.log, today), date=today)
    closed = interim_report(look, tmp_path / "closed.html").read_text("utf-8")
    assert "&lt;b&gt;Toxic" in closed
    assert "Toxic" not in interim_report(look, tmp_path / "open.html", blinded=True).read_text(
        "utf-8"
    )
