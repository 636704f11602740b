"""What the reports of a running trial know beyond its tests."""

import html
import re

import numpy as np
import pytest
from matplotlib.figure import Figure
from running import dated_trial, small_trial

from skenrich import Trial, TrialProtocol
from skenrich.confirmatory import ClaimDesigner, ClosedTest, SelectionDesigner
from skenrich.plotting._display import mark_no_effect
from skenrich.report import final_report, interim_report

pytestmark = pytest.mark.usefixtures("no_figures")


def text_of(path):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", path.read_text("utf-8"))).split())


def small(tmp_path, analysis, n_subjects=120):
    design = ClaimDesigner(subgroup="marker")
    protocol = TrialProtocol(design, analysis, n_subjects=n_subjects, block_size=4)
    trial = Trial.start(protocol, tmp_path / "trial", random_state=0)
    small_trial.screen(trial, range(protocol.summary()["subjects"][1]))
    return trial


def test_the_lost_are_counted_and_are_not_pending(tmp_path, no_warning):
    trial = small(tmp_path, ClosedTest(efficacy="pocock"))
    table = small_trial.outcomes(trial)
    table["lost"] = table["id"] < 8
    table.loc[table["lost"], "outcome"] = np.nan
    look = trial.look(table)
    assert look.analysis is not None
    for blinded in (False, True):
        text = text_of(interim_report(look, tmp_path / f"{blinded}.html", blinded=blinded))
        assert "marks 8 of all 60 subjects as lost" in text
        assert "Control: pending" not in text
        assert "Lan and DeMets" in text  # the analysis too, and not only the design
        assert ("blocks of 4" in text) != blinded


def test_a_look_gives_the_protocols_size_and_says_that_it_cannot_stop(tmp_path):
    trial = small(tmp_path, None, n_subjects=121)
    look = trial.look(small_trial.outcomes(trial))
    n_left = 121 - len(trial.log)
    assert f"Stage 2 is to have {n_left} subjects" in " ".join(str(look).split())
    text = text_of(interim_report(look, tmp_path / "look.html"))
    assert f"Stage 2 enrols {n_left} subjects." in text
    assert "No rule of the protocol can stop the trial" in text


def test_a_look_that_spends_nothing_gives_no_pvalue(tmp_path):
    trial = small(tmp_path, ClosedTest(futility=0.01))
    text = text_of(interim_report(trial.look(small_trial.outcomes(trial)), tmp_path / "look.html"))
    assert text.count("not tested yet") == 3


def test_a_look_that_only_tests_has_its_own_date_and_no_old_chance(tmp_path):
    protocol = TrialProtocol(
        ClaimDesigner(subgroup="marker"),
        ClosedTest(efficacy=[1e-9, 0.025]),
        n_subjects=210,
        endpoint="survival",
        events=0.7,
    )
    trial = Trial.start(protocol, tmp_path / "trial", random_state=0)
    people = dated_trial.candidates(0, 105)
    trial.screen(people[["marker"]], people["id"], date=people["date"])
    for today in (people["date"].max(), "2028-01-31"):
        look = trial.look(dated_trial.outcomes(trial.log, today), date=today)
        trial.advance(look)
    for blinded in (True, False):
        text = text_of(interim_report(look, tmp_path / f"{blinded}.html", blinded=blinded))
        assert "The data cut-off is 2028-01-31." in text
    assert "Chance of success" not in text
    assert "Stage 2 is followed until it has 74 events." in text


def test_after_a_stop_there_is_one_hazard_ratio_to_quote(tmp_path):
    design = SelectionDesigner(
        subgroup="marker", populations=["positive"], within=1.25, looks=[1 / 3, 2 / 3]
    )
    test = ClosedTest(efficacy=[0, 0.02, 0.025])
    protocol = TrialProtocol(design, test, n_subjects=300, endpoint="survival", events=0.3)
    trial = Trial.start(protocol, tmp_path / "trial", random_state=0)
    people = dated_trial.candidates(0, 900).set_index("id")
    decision = "continue"
    while decision == "continue":
        later = people[len(trial.log) :]
        trial.screen(later[["marker"]], later.index, date=later["date"])
        today = people.loc[trial.log["id"].iloc[-1], "date"]
        table = dated_trial.outcomes(trial.log, today, ratio=0.2)
        look = trial.look(table, date=today)
        trial.advance(look)
        decision = look.decision
    assert decision == "efficacy"
    text = text_of(final_report(trial.finish(table, date=today), tmp_path / "final.html"))
    assert "Quote the closed test's estimate as uncorrected" in text
    assert "Plain estimate" not in text
    assert "Times are in days." in text
    assert "it is within a factor of 1.25 of the best" in text
    stages = text[text.index("The stages compared") :]
    control, treated = re.search(r"positive, Stage 2 \d+ of (\d+) \d+ of (\d+)", stages).groups()
    assert int(control) + int(treated) == 100


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ((0.27, 1.6), [0.3, 0.5, 0.7, 1, 1.5]),
        ((0.1, 3), [0.1, 0.2, 0.5, 1, 2]),
        ((0.89, 1.06), [0.92, 0.96, 1, 1.04]),
        ((1e-12, 20), [1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2, 1]),
    ],
)
def test_a_ratios_ticks_are_round(limits, expected):
    ax = Figure().subplots()
    ax.set_xlim(limits)
    mark_no_effect(ax, is_ratio=True)
    assert ax.get_xticks() == pytest.approx(expected)
