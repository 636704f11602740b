"""A trial's analyses take their sizes and their level from its protocol, and know when it has ended."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from balanced_trial import add_stage, both
from scipy.stats import norm
from sklearn.base import clone

from skenrich import KLEnrichmentDesigner, Trial, TrialProtocol, trial_outcomes
from skenrich.confirmatory import ClaimDesigner, ClosedTest, SequentialTest
from skenrich.plotting import ForestDisplay
from skenrich.report import final_report, interim_report

pytestmark = pytest.mark.usefixtures("no_figures")


def everyone(**settings):
    return ClaimDesigner(subgroup="marker", populations={"all": "baseline"}, **settings)


def text_of(path):
    return " ".join(re.sub(r"<style.*?</style>|<[^>]+>", " ", path.read_text(), flags=re.S).split())


def first_look(path, test, size, effect):
    trial = Trial.start(TrialProtocol(everyone(), test, n_subjects=400), path)
    export = add_stage(trial, size, both(effect))
    return trial, export, trial.look(export, reason="slow accrual" if size < 200 else None)


@pytest.mark.parametrize("kind", [SequentialTest, ClosedTest])
@pytest.mark.parametrize("size", [120, 248])
def test_conditional_power_is_for_the_protocols_next_stage(tmp_path, kind, size):
    trial, export, look = first_look(tmp_path / "t", kind(efficacy=None, futility=0.05), size, 0.2)
    z = 0.2 * np.sqrt(size) / 2
    expected = norm.cdf(0.2 * np.sqrt(200) / 2 - (norm.isf(0.025) * np.sqrt(2) - z))
    # The tolerance is for Welch's p-value in the smaller stages.
    assert look.analysis.conditional_power_ == pytest.approx(expected, abs=0.005)
    assert look.analysis.next_stage_size_ == look.next_stage_size == 200
    page = text_of(interim_report(look, tmp_path / "r.html"))
    assert "Stage 2 enrols 200 subjects." in page
    shown = float(re.search(r"The trend so far ([\d.]+)%", page)[1]) / 100
    assert shown == pytest.approx(expected, abs=0.02)

    y = trial_outcomes(export["outcome"], export["treatment"])
    outside = clone(look.analysis).fit(export[["marker"]], y)
    assert outside.next_stage_size_ == size

    export = add_stage(trial.advance(look), 200, both(0.2), export)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = trial.finish(export)
    assert "Stage 2 enrolled" not in text_of(final_report(result, tmp_path / "f.html"))


@pytest.mark.parametrize("kind", [SequentialTest, ClosedTest])
@pytest.mark.parametrize(("size", "effect"), [(120, 0.19), (248, 0.16), (160, 0.26), (240, 0.22)])
def test_the_last_stage_grows_from_the_protocols_size_up_to_its_cap(tmp_path, kind, size, effect):
    _, _, look = first_look(tmp_path / "t", kind(efficacy=None, target_power=0.9), size, effect)
    needed = norm.isf(0.025) * np.sqrt(2) - effect * np.sqrt(size) / 2 + norm.ppf(0.9)
    expected = np.clip((2 * needed / effect) ** 2, 200, 400)
    assert look.next_stage_size == pytest.approx(expected, rel=0.02)
    assert look.analysis.next_stage_size_ == look.next_stage_size <= 400


@pytest.mark.parametrize("kind", [SequentialTest, ClosedTest])
@pytest.mark.parametrize("size", [80, 100, 124])
def test_one_event_target_is_printed_for_each_stage(tmp_path, kind, size):
    protocol = TrialProtocol(
        everyone(), kind(futility=0.001), n_subjects=200, endpoint="survival", events=0.75
    )
    trial = Trial.start(protocol, tmp_path / "t")
    export = add_stage(trial, size, both(0), date=0)[["id", "treatment"]]
    times = np.linspace(1, 100, size) * (1 + export["treatment"])

    def at(day):
        return export.assign(date=np.minimum(times, day), event=times <= day)

    look = trial.look(at(30), date=30, reason="slow accrual" if size < 100 else None)
    assert f"waits for {size * 3 // 4} events" in " ".join(str(look).split())
    assert f"Stage 1 has {size * 3 // 4} events" in " ".join(str(trial.advance(look)).split())
    look = trial.look(at(150), date=150)
    assert look.analysis.next_stage_events_ == (75 if look.decision == "continue" else 0)


@pytest.mark.parametrize("alpha", [0.005, 0.025, 0.1])
def test_an_estimator_is_shown_at_the_protocols_level(tmp_path, alpha):
    design = KLEnrichmentDesigner(subgroup="marker", penalty=1.0)
    trial = Trial.start(TrialProtocol(design, n_subjects=400, alpha=alpha), tmp_path / "t")
    export = add_stage(trial, 200, both(0.22))
    result = trial.advance(trial.look(export)).finish(add_stage(trial, 200, both(0.22), export))
    analysis = result.analysis
    limits = analysis.ate_ + analysis.stderr_ * norm.ppf([alpha, 1 - alpha])
    assert analysis.conf_int() == pytest.approx(limits)
    for table in (result.summary(), analysis.summary()):
        assert table[["ci_lower", "ci_upper"]].iloc[0].to_numpy() == pytest.approx(limits)
    pd.testing.assert_frame_equal(ForestDisplay(analysis).subgroups, analysis.summary().iloc[1:])
    for number, given in enumerate([result, analysis]):
        page = text_of(final_report(given, tmp_path / f"{number}.html"))
        assert set(re.findall(r"(\d+)% interval", page)) == {f"{100 - 200 * alpha:g}"}
        assert ("did not pass" in page) == (limits[0] < 0)
    usual = analysis.ate_ + analysis.stderr_ * norm.ppf([0.025, 0.975])
    assert analysis.conf_int(0.05) == pytest.approx(usual)


@pytest.mark.parametrize("kind", [SequentialTest, ClosedTest])
def test_a_test_is_shown_at_the_protocols_level(tmp_path, kind):
    protocol = TrialProtocol(everyone(), kind(efficacy=None), n_subjects=400, alpha=0.005)
    trial = Trial.start(protocol, tmp_path / "t")
    export = add_stage(trial, 200, both(0.22))
    result = trial.advance(trial.look(export)).finish(add_stage(trial, 200, both(0.22), export))
    tables = [result.summary()]
    if kind is ClosedTest:
        tables.append(result.analysis.selected_effects())
    for table in tables:
        assert table["ci_lower"].iloc[-1] == pytest.approx(0.22 - norm.isf(0.005) / 10, abs=0.005)
    page = text_of(final_report(result, tmp_path / "r.html"))
    assert set(re.findall(r"(\d+)% interval", page)) == {"99"}


@pytest.mark.parametrize("n_stages", [1, 2])
@pytest.mark.parametrize(
    "test",
    [
        SequentialTest(),
        SequentialTest(futility=0.01),
        ClosedTest(efficacy="obrien-fleming"),
        ClosedTest(target_power=0.9),
    ],
    ids=repr,
)
def test_a_trial_that_was_ended_does_not_go_on(tmp_path, test, n_stages):
    protocol = TrialProtocol(everyone(looks=[1 / 3, 2 / 3]), test, n_subjects=600)
    trial = Trial.start(protocol, tmp_path / "t")
    export = add_stage(trial, 200, both(0.15))
    if n_stages == 2:
        export = add_stage(trial.advance(trial.look(export)), 200, both(0.15), export)
    for result in (trial.finish(export, reason="funding ended"), trial.finish(export)):
        analysis = result.analysis
        assert (analysis.decision_, analysis.next_stage_size_) == ("not rejected", 0)
        assert np.isnan(analysis.conditional_power_)
    page = text_of(final_report(result, tmp_path / "r.html"))
    for text in (" ".join(str(result).split()), page[: page.index("From screening")]):
        assert f"ended after Stage {n_stages} of 3" in text
        assert not re.search("go on|so far|as planned|median-unbiased", text)
    assert "not tested yet" not in page
    if isinstance(test, ClosedTest):
        assert analysis.selected_effects().loc["all", "naive"] == pytest.approx(0.15)
    else:
        assert list(analysis.summary()["decision"]) == ["continue", "not rejected"][-n_stages:]


def test_a_claim_stands_in_a_trial_that_was_ended(tmp_path):
    test = ClosedTest(efficacy="pocock")
    design = KLEnrichmentDesigner(subgroup="marker", penalty=50.0)
    trial = Trial.start(TrialProtocol(design, test, n_subjects=400), tmp_path / "t")
    export = add_stage(trial, 200, {"a": 0.7, "b": -0.5})
    look = trial.look(export)
    assert look.decision == "continue"
    assert "Benefit is shown" in str(look)
    result = trial.finish(export, reason="funding ended")
    assert result.analysis.decision_ == "efficacy"
    assert "cover everyone" not in " ".join(str(result).split())


@pytest.mark.parametrize("kind", [SequentialTest, ClosedTest])
def test_a_stop_for_futility_has_no_next_stage(tmp_path, kind):
    trial, export, look = first_look(tmp_path / "t", kind(efficacy=None, futility=0.2), 200, 0.0)
    result = trial.advance(look).finish(export)
    assert (result.analysis.decision_, result.analysis.next_stage_size_) == ("futility", 0)
    assert result.analysis.conditional_power_ == look.analysis.conditional_power_
    assert not re.search("going on|Stage 2 has", " ".join(str(result).split()))
    if kind is ClosedTest:
        page = text_of(final_report(result, tmp_path / "r.html"))
        assert "not tested" in page
        assert "not tested yet" not in page
