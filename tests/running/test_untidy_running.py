"""Mistyped entries, doubtful exports, and trials that end before their time."""

import numpy as np
import pandas as pd
import pytest
from running.small_trial import STAGE_SIZE, candidates, fill, outcomes, screen

from skenrich import KLEnrichmentDesigner, Trial, TrialProtocol
from skenrich.confirmatory import ClaimDesigner, ClosedTest, SequentialTest
from skenrich.report import _page, final_report, interim_report

pytestmark = pytest.mark.filterwarnings("ignore::skenrich.EnrichmentWarning")
CLAIMS = ClaimDesigner(subgroup="marker")
MIXTURE = KLEnrichmentDesigner(subgroup="marker")
HORIZON = 100


def start(path, design=CLAIMS, analysis=None, n_subjects=2 * STAGE_SIZE, **settings):
    protocol = TrialProtocol(design, analysis, n_subjects=n_subjects, block_size=4, **settings)
    return Trial.start(protocol, path / "trial", random_state=0)


@pytest.fixture
def restricted(tmp_path):
    """Stage 1 of a trial of the restricted mean, with one entry a day."""
    trial = start(tmp_path, n_subjects=400, endpoint="survival", horizon=HORIZON)
    trial.screen(candidates(range(200)), range(200), date=np.arange(200))
    return trial


def visits(cut_off):
    """Follow-up ends at a visit soon after the horizon."""
    rng = np.random.default_rng(0)
    event = rng.exponential(150, 200)
    last = np.arange(200) + np.minimum(event, HORIZON + rng.integers(15, size=200))
    is_seen = (np.arange(200) + event == last) & (last <= cut_off)
    return pd.DataFrame({"id": range(200), "date": np.minimum(last, cut_off), "event": 1 * is_seen})


def test_a_reversed_flag_shows_at_the_horizon_and_no_reason_hides_it(restricted):
    table = visits(400)
    reversed_ = table.assign(event=1 - table["event"])
    assert restricted.look(table, date=400).departures == []
    for analyse in (restricted.look, restricted.finish):
        with pytest.raises(ValueError, match="seems reversed"):
            analyse(reversed_, date=400, reason="Funding ended")
    reversed_.loc[:20, "event"] = 1  # or no event would come before the horizon
    (departure,) = restricted.look(reversed_, date=400, confirm="By the charts").departures
    assert "seems reversed" in departure
    assert departure.endswith("By the charts")


def test_an_old_export_cannot_pass_for_todays(restricted):
    with pytest.raises(ValueError, match="seems old"):
        restricted.look(visits(200), date=400)


def test_a_mistyped_entry_date_can_be_mended(tmp_path):
    trial = start(tmp_path, n_subjects=400, endpoint="survival", horizon=HORIZON)
    days = np.where(np.arange(200) == 7, 7000, np.arange(200))
    trial.screen(candidates(range(200)), range(200), date=days)
    with pytest.raises(ValueError, match="id 7 entered on 7000"):
        trial.look(visits(200), date=200)
    with pytest.raises(ValueError, match="another date"):
        trial.screen(candidates([7]), [7], date=7)
    trial.correct(candidates([7]), [7], date=7, reason="A slip")
    assert trial.screen(candidates([7]), [7], date=7)["accepted"].all()
    assert trial.look(visits(200), date=200).decision == "continue"


def test_no_stray_label_becomes_an_arm(tmp_path):
    trial = start(tmp_path)
    labels = {"control": "Placebo", "treated": "Active"}
    for label in ("placebo", "PBO"):
        with pytest.raises(ValueError, match=label):
            trial.record(candidates([0]), [0], treatment=[label], **labels)
    with pytest.raises(ValueError, match="both arms"):
        trial.record(candidates([0]), [0], treatment=["PBO"], control="Placebo")
    recorded = trial.record(candidates([0, 1]), [0, 1], treatment=["Active", "Placebo"], **labels)
    assert recorded["treatment"].tolist() == [1, 0]
    with pytest.raises(ValueError, match="another arm"):
        trial.finish(outcomes(trial).assign(ARM=[0, 1]))


def test_rounding_is_a_correction_and_another_sign_must_be_confirmed(tmp_path):
    trial = fill(start(tmp_path, analysis=ClosedTest(efficacy=[1e-9, 0.025])))
    fill(trial.advance(trial.look(outcomes(trial).round(3))))
    table = outcomes(trial)
    assert trial.finish(table).corrected is not None
    flipped = table.assign(outcome=-table["outcome"])
    with pytest.raises(ValueError, match="confirm="):
        trial.finish(flipped)
    result = trial.finish(flipped, confirm="The sign was wrong")
    estimates = [
        test.summary().loc["positive", "estimate"] for test in (result.analysis, result.corrected)
    ]
    assert estimates[1] == pytest.approx(-estimates[0], abs=1e-3)


def test_outcomes_that_only_the_design_saw_cannot_turn_round(tmp_path):
    trial = fill(start(tmp_path))
    table = outcomes(fill(trial.advance(trial.look(outcomes(trial)))))
    with pytest.raises(ValueError, match="same way round"):
        trial.finish(table.assign(outcome=-table["outcome"]))
    assert trial.finish(table).departures == []


def test_a_reason_does_not_close_a_stage_in_passing(tmp_path):
    design = ClaimDesigner(subgroup="marker", looks=[1 / 3, 2 / 3])
    trial = fill(start(tmp_path, design, ClosedTest(efficacy="pocock"), 3 * STAGE_SIZE))
    screen(trial.advance(trial.look(outcomes(trial)[:-1])), range(100, 110))
    with pytest.raises(ValueError, match="would close Stage 2"):
        trial.look(outcomes(trial), reason="A scheduled meeting")


@pytest.mark.parametrize("n_later", [None, 0, 2], ids=["in Stage 1", "nobody", "too few"])
@pytest.mark.parametrize(
    "parts",
    [
        (CLAIMS, None),
        (CLAIMS, ClosedTest(futility=0.01)),
        (MIXTURE, SequentialTest(efficacy=[1e-9, 0.025])),
        (MIXTURE, None),
    ],
    ids=["closed", "closed with a look", "sequential", "estimator"],
)
def test_a_reason_ends_a_trial_anywhere(parts, n_later, monkeypatch, tmp_path):
    monkeypatch.setattr(_page, "figure", lambda display, caption: _page.paragraph(caption))
    trial = fill(start(tmp_path, *parts))
    if n_later is not None:
        screen(trial.advance(trial.look(outcomes(trial))), range(100, 100 + n_later))
    with pytest.raises(ValueError, match="reason="):
        trial.finish(outcomes(trial))
    result = trial.finish(outcomes(trial), reason="Safety")
    assert "Safety" in str(result)
    assert str(Trial.open(tmp_path / "trial").finish(outcomes(trial))) == str(result)
    assert "has finished" in repr(trial)
    if result.analysis is None:
        assert "makes no claim" in " ".join(str(result).split())
    assert not np.any(getattr(result.analysis, "rejected_", False))
    assert "Safety" in final_report(result, tmp_path / "final.html").read_text("utf-8")


def test_the_interim_report_has_the_trials_own_sizes(monkeypatch, tmp_path):
    monkeypatch.setattr(_page, "figure", lambda display, caption: _page.paragraph(caption))
    design = ClaimDesigner(subgroup="marker", looks=[1 / 3, 2 / 3])
    trial = fill(start(tmp_path, design, ClosedTest(efficacy=[1e-9, 1e-8, 0.025]), 74))
    look = trial.look(outcomes(trial)[:-1])
    page = interim_report(look, tmp_path / "first.html").read_text("utf-8")
    assert "25 of the planned 74 subjects" in page
    assert "Stage 2 enrols 24 subjects." in page
    screen(trial.advance(look), range(100, 110))
    page = interim_report(trial.look(outcomes(trial)), tmp_path / "open.html", blinded=True)
    assert f"So far {trial.log['accepted'].sum()} of the planned" in page.read_text("utf-8")


def test_a_look_that_chance_defeats_says_what_is_left(tmp_path):
    trial = fill(start(tmp_path, endpoint="binary"))
    nothing = outcomes(trial).assign(outcome=0)
    with pytest.raises(ValueError, match="finish with a reason"):
        trial.look(nothing)
    assert trial.finish(nothing, reason="No events").analysis is None


def test_an_enlarged_size_is_not_printed(tmp_path):
    test = ClosedTest(target_power=0.99, promising=0.001)
    trial = fill(start(tmp_path, analysis=test))
    table = outcomes(trial)
    look = trial.look(table.assign(outcome=table["outcome"] + np.cos(table["id"] ** 3)))
    assert look.next_stage_size > STAGE_SIZE
    assert f" {look.next_stage_size} " not in repr(trial.advance(look))
