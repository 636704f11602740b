"""Reports of times with events, against plain counts."""

import html
import re
from datetime import date

import numpy as np
import pandas as pd
import pytest

from skenrich import (
    AdaptiveATEEstimator,
    KLEnrichmentDesigner,
    load_design,
    save_design,
    trial_outcomes,
)
from skenrich.confirmatory import ClosedTest
from skenrich.report import final_report, interim_report, simulation_report
from skenrich.simulation import SurvivalScenario, simulate
from skenrich.survival import cut_follow_up, hazard_ratios, logrank_scores

pytestmark = [
    pytest.mark.usefixtures("no_figures"),
    pytest.mark.filterwarnings("ignore::skenrich.EnrichmentWarning"),
]

RNG = np.random.default_rng(0)
STAGE = np.repeat([1, 2], 200)
X = pd.DataFrame({"marker": ["neg", "pos"] * 100 + ["neg", "pos", "pos", "pos"] * 50})
ARM = RNG.integers(2, size=400)
TRUE_TIME = RNG.exponential(np.where((X["marker"] == "pos") & (ARM == 1), 40, 10))
TIME = np.minimum(TRUE_TIME, 12)
EVENT = TRUE_TIME < 12
Y = trial_outcomes(TIME, ARM, event=EVENT, stage=STAGE)
EARLY = STAGE == 1


def designer(**settings):
    return KLEnrichmentDesigner(subgroup="marker", penalty=1.0, **settings)


@pytest.fixture(scope="module")
def design():
    return designer().fit(X[EARLY], Y[EARLY])


@pytest.fixture
def words(tmp_path):
    def write(report, subject, **settings):
        path = report(subject, tmp_path / "report.html", overwrite=True, **settings)
        text = re.sub(r"<style.*?</style>|<[^>]+>", " ", path.read_text("utf-8"), flags=re.S)
        return " ".join(html.unescape(text).split())

    return write


def test_interim(design, words):
    text = words(interim_report, design, events=300)
    cells = []
    for arm in (0, 1):
        events = EVENT[EARLY & (arm == ARM)]
        cells += [len(events), events.sum(), (~events).sum()]
    assert " ".join(map(str, cells)) in text
    ratios = hazard_ratios(TIME[EARLY], EVENT[EARLY], ARM[EARLY], subgroup=X["marker"][EARLY])
    assert f"not reached {ratios.loc['pos', 'hazard_ratio']:.2f}" in text
    assert f"maturity of {EVENT[EARLY].sum() / 150:.0%}" in text
    assert "Stage 2 needs 150 events" in text
    assert "cut-off date was not given" in text
    assert "Difference in log-rank scores" not in text
    assert "outcomes are better" not in text


def test_final_says_how_enriched_everyone_was(design, words):
    text = words(final_report, ClosedTest(design).fit(X, Y))
    assert f'"pos" is {250 / 400:.0%} of them, against 50% in Stage 1' in text
    assert "Each population is drawn over the stages that tested it" in text


def test_horizon(words):
    y = trial_outcomes(TIME, ARM, event=EVENT, stage=STAGE, horizon=10)
    text = words(final_report, AdaptiveATEEstimator(designer()).fit(X, y))
    assert "horizon of 10." in text
    assert "Difference in restricted means" in text
    rows = (X["marker"] == "pos") & (ARM == 1)
    assert f"not reached {np.minimum(TIME[rows], 10).mean():.1f}" in text


def test_earlier_events_can_be_the_benefit(words):
    design = designer(greater_is_better=False).fit(X[EARLY], Y[EARLY])
    assert "Benefit means earlier events" in words(interim_report, design)


def test_a_loaded_design_has_tables_but_no_curves(design, words, tmp_path):
    save_design(design, tmp_path / "design.json")
    text = words(interim_report, load_design(tmp_path / "design.json"))
    assert "Medians and hazard ratios" in text
    assert "There are no Kaplan-Meier curves" in text


def test_the_open_report_is_the_same_whichever_arm_or_subgroup_gains(design, words):
    swapped = trial_outcomes(TIME[EARLY], 1 - ARM[EARLY], event=EVENT[EARLY])
    other = designer().fit(X[EARLY][::-1].reset_index(drop=True), swapped)
    texts = [words(interim_report, x, blinded=True).split("Made by")[0] for x in (design, other)]
    assert texts[0] == texts[1]
    n_events = EVENT[EARLY].sum()
    assert f"{n_events} events, and {200 - n_events} subjects are at risk" in texts[0]
    assert "pending" not in texts[0].lower()


def test_the_open_report_of_scores_takes_only_a_row_for_everyone(words):
    marker = X["marker"][EARLY]
    scores = logrank_scores(TIME[EARLY], EVENT[EARLY], strata=marker)
    design = designer().fit(X[EARLY], trial_outcomes(scores, ARM[EARLY]))
    expected = {"baseline": f"{EVENT[EARLY].sum()} events", "pos": "no row for all 200"}
    for name, phrase in expected.items():
        table = hazard_ratios(
            TIME[EARLY], EVENT[EARLY], ARM[EARLY], subgroup=marker, populations=[name]
        )
        assert phrase in words(interim_report, design, blinded=True, hazard_ratios=table)


@pytest.mark.parametrize(
    ("cut_off", "expected"),
    [
        (date(2027, 3, 1), "is 2027-03-01."),
        (np.datetime64("2027-03-01"), "is 2027-03-01."),
        ({1: "2027-03-01"}, "is 2027-03-01 for Stage 1."),
        (cut_follow_up([0, 2, 9], [4, 10, 3], [1, 1, 1], events=1), "is at time 4."),
    ],
)
def test_cut_off(design, words, cut_off, expected):
    assert expected in words(interim_report, design, blinded=True, cut_off=cut_off)


@pytest.mark.parametrize("cut_off", ["01/03/2027", np.nan, pd.NaT, True, {0: 1}, pd.DataFrame()])
def test_bad_cut_off(design, words, cut_off):
    with pytest.raises((TypeError, ValueError), match="cut_off"):
        words(interim_report, design, blinded=True, cut_off=cut_off)


def test_a_simulation_names_its_hazard_ratios(words):
    scenario = SurvivalScenario([0.7, 0.7], outcome="times")
    design = KLEnrichmentDesigner(subgroup=0)
    result = simulate(design, scenario, n_subjects=200, n_trials=20, random_state=0)
    text = words(simulation_report, result)
    assert "True hazard ratio 0.7" in text
    assert "Bias of the log hazard ratio" in text


def test_a_cut_with_other_events_than_the_data(design, words):
    test = ClosedTest(design).fit(X, Y)
    same = cut_follow_up(np.zeros(400), TIME, EVENT, stage=STAGE, until={1: 12, 2: 12})
    text = words(final_report, test, cut_off=same)
    assert "frame given as cut_off" not in text
    assert "All stages end together" not in text

    other = cut_follow_up(np.zeros(400), TIME, EVENT, until=6)
    opening = f"has {(TIME <= 6).sum()} events, but the data here have"
    text = words(final_report, test, cut_off=other)
    assert f"{opening} {EVENT.sum()}." in text
    assert "All stages end together" in text
    assert "None was detected" not in text
    for blinded in (False, True):
        text = words(interim_report, design, blinded=blinded, cut_off=other)
        assert f"{opening} {EVENT[EARLY].sum()}." in text


def test_a_closed_test_of_an_unfinished_stage(design, words):
    test = ClosedTest(design, efficacy="pocock").fit(X[EARLY], Y[EARLY])
    seen = int(EVENT[EARLY].sum())
    text = words(interim_report, design, closed_test=test, events=380)
    assert f"Stage 1 has {seen} of its 190 planned events" in text
    assert "unfinished" not in words(interim_report, design, closed_test=test, events=2 * seen)
