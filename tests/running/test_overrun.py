"""After a stop, an overrun counts only for the populations that it covers."""

import numpy as np
import pandas as pd
import pytest
from balanced_trial import add_stage
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from skenrich import KLEnrichmentDesigner, Trial, TrialProtocol
from skenrich._plan.overrun import _diluted
from skenrich.confirmatory import ClaimDesigner, ClosedTest, SelectionDesigner, SequentialTest
from skenrich.report import final_report

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("no_figures")]
FAMILY = {"pos": "pos", "all": "baseline"}
SIZE = 400
ENDPOINTS = {
    "continuous": {},
    "binary": {"endpoint": "binary"},
    "hazards": {"endpoint": "survival", "events": 0.75},
    "restricted": {"endpoint": "survival", "horizon": 300},
}
DESIGNS = {
    "selection": SelectionDesigner(subgroup="marker", populations=FAMILY, best=1),
    "claim": ClaimDesigner(subgroup="marker", populations=FAMILY),
    "mixture": KLEnrichmentDesigner(subgroup="marker", penalty=1.0, min_acceptance_rate=0.7),
    "neyman": KLEnrichmentDesigner(subgroup="marker", penalty=1.0, allocation="neyman"),
    "tilt": KLEnrichmentDesigner(penalty=1.0, min_acceptance_rate=0.7, cv=2),
}


def stopped(path, design, test, endpoint):
    """Stop on Stage 1's test while Stage 2 enrols. Return the result, and every subject's data."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"marker": rng.choice(["pos", "neg"], 2 * SIZE)})
    wait = rng.exponential(200, len(X))
    protocol = TrialProtocol(DESIGNS[design], test, n_subjects=2 * SIZE, **ENDPOINTS[endpoint])
    trial = Trial.start(protocol, path, random_state=0)
    is_survival = protocol.endpoint == "survival"

    def export(day):
        rows = trial.log.query("accepted")[["id", "stage", "treatment"]].astype(int)
        rows["marker"] = X["marker"][rows["id"]].to_numpy()
        time = wait[rows["id"]] * np.where(rows["marker"] == "pos", 5, 0.8) ** rows["treatment"]
        rows["entry"] = 100.0 * (rows["stage"] - 1)
        if is_survival:
            end = rows["entry"] + time
            return rows.assign(date=np.minimum(end, day), event=end <= day)
        rows["outcome"] = 1.0 * (time > 200) if endpoint == "binary" else np.log(time)
        return rows[: SIZE - 20] if day == 100 else rows

    trial.screen(X[:SIZE], range(SIZE), date=0)
    trial.advance(trial.look(export(100), date=100))
    trial.screen(X[SIZE:], range(SIZE, 2 * SIZE), date=100)
    look = trial.look(export(900), date=900)
    assert look.decision == "efficacy"
    return trial.advance(look).finish(export(900), date=900), export(900)


def cox_ratio(rows):
    """The root of the partial likelihood's score in "pos", with Stage 1 cut at its last event."""
    end = np.sort(rows.query("stage == 1 and event")["date"])[SIZE * 3 // 4 - 1]
    rows = rows.query("marker == 'pos'")
    cut = np.where(rows["stage"] == 1, end, np.inf)
    rows = rows.assign(time=np.minimum(rows["date"], cut) - rows["entry"])
    rows = rows.assign(event=rows["event"] & (rows["date"] <= cut))
    at_risk = rows["time"].to_numpy() >= rows.query("event")["time"].to_numpy()[:, None]
    arm = rows["treatment"].to_numpy()

    def score(log_ratio):
        risk = at_risk * np.exp(log_ratio * arm)
        return arm[rows["event"]].sum() - (risk @ arm / risk.sum(axis=1)).sum()

    return np.exp(brentq(score, -4, 4))


def difference(rows):
    means = rows.groupby("treatment")["outcome"].mean()
    return means[1] - means[0]


@pytest.mark.parametrize("endpoint", ENDPOINTS)
@pytest.mark.parametrize("design", ["selection", "claim"])
def test_an_enriched_overrun_leaves_everyone_as_it_was(tmp_path, design, endpoint):
    statistic = "score" if endpoint == "binary" else "wald"
    test = ClosedTest(efficacy="pocock", statistic=statistic, stop_when="any")
    result, rows = stopped(tmp_path / "t", design, test, endpoint)
    assert set(rows.query("stage == 2")["marker"]) == {"pos"}
    primary = result.analysis.summary()
    other = result.with_overrun.summary()
    columns = ["estimate", "z_stage1", "pvalue"]
    pd.testing.assert_series_equal(other.loc["all", columns], primary.loc["all", columns])
    assert other.loc["pos", "z_stage1"] > primary.loc["pos", "z_stage1"]
    assert (
        other.loc["pos", "ci_lower"] < other.loc["pos", "estimate"] < other.loc["pos", "ci_upper"]
    )
    if endpoint != "restricted":
        expected = (
            cox_ratio(rows) if endpoint == "hazards" else difference(rows.query("marker == 'pos'"))
        )
        assert other.loc["pos", "estimate"] == pytest.approx(expected, rel=1e-4)
    assert "does not count for" in " ".join(str(result).split())


@pytest.mark.parametrize("endpoint", ["continuous", "hazards"])
def test_a_shifted_mixture_counts_for_everyone_only_at_baseline_shares(tmp_path, endpoint):
    test = ClosedTest(efficacy="pocock", stop_when="any")
    result, rows = stopped(tmp_path / "t", "mixture", test, endpoint)
    assert 0.6 < (rows.query("stage == 2")["marker"] == "pos").mean() < 0.9
    estimates = result.with_overrun.summary()["estimate"]
    if endpoint == "hazards":
        assert estimates["baseline"] == result.analysis.summary().loc["baseline", "estimate"]
        assert estimates["neg"] != result.analysis.summary().loc["neg", "estimate"]
    else:
        effects = rows.groupby("marker")[["treatment", "outcome"]].apply(difference)
        shares = rows.query("stage == 1")["marker"].value_counts(normalize=True)
        assert estimates["baseline"] == pytest.approx(effects @ shares)
        assert estimates["neg"] == pytest.approx(effects["neg"])
    page = final_report(result.with_overrun, tmp_path / "r.html").read_text("utf-8")
    assert "makes no claim" in page


@pytest.mark.parametrize("design", ["mixture", "tilt"])
def test_a_sequential_test_says_that_its_overrun_is_of_another_population(tmp_path, design):
    result, rows = stopped(tmp_path / "t", design, SequentialTest(efficacy="pocock"), "continuous")
    assert result.with_overrun.summary().loc[1, "n"] == len(rows)
    assert "another population" in " ".join(str(result).split())


def test_an_overrun_with_other_chances_of_treatment_keeps_its_own_stage(tmp_path):
    test = ClosedTest(efficacy="pocock", stop_when="any")
    result, rows = stopped(tmp_path / "t", "neyman", test, "continuous")
    effects = result.with_overrun.summary().loc["pos", ["effect_stage1", "effect_stage2"]]
    expected = [difference(own) for _, own in rows.query("marker == 'pos'").groupby("stage")]
    assert list(effects) == pytest.approx(expected)


def test_each_population_counts_the_stages_that_cover_it(tmp_path):
    design = SelectionDesigner(subgroup="marker", populations=FAMILY, best=2, looks=[1 / 3, 2 / 3])
    protocol = TrialProtocol(design, ClosedTest(efficacy="pocock"), n_subjects=240)
    trial = Trial.start(protocol, tmp_path / "t")
    export = add_stage(trial, 80, {"pos": 1.5, "neg": 1.1})
    trial.advance(trial.look(export[1:]))
    export = add_stage(trial, 80, {"pos": 0.9, "neg": 0.5}, export)
    trial.advance(trial.look(export[1:]), enrol="pos", reason="safety")
    export = add_stage(trial, 40, {"pos": 0.3}, export)
    result = trial.advance(trial.look(export)).finish(export)
    assert result.analysis.effects_ == pytest.approx([1.5, 1.3])
    assert result.with_overrun.effects_ == pytest.approx([0.9, 1.0])
    assert "first 80 subjects" in " ".join(str(result).split())


@given(st.lists(st.floats(0.01, 1), min_size=2, max_size=6), st.integers(0, 99))
def test_the_correlations_stay_those_of_some_statistics(shrinkage, seed):
    before = np.corrcoef(np.random.default_rng(seed).normal(size=(len(shrinkage), 4)))
    after = _diluted(before[None], np.array([shrinkage]))[0]
    assert np.diag(after) == pytest.approx(1)
    assert np.linalg.eigvalsh(after).min() > -1e-12
    assert (np.abs(after) <= np.abs(before) + 1e-12).all()


def test_the_correlations_are_those_of_the_pooled_statistics():
    """Two equal subgroups and their union. Only the first subgroup gains subjects, threefold."""
    first, second, more = np.random.default_rng(0).normal(size=(3, 200_000))
    before = np.corrcoef([first, second, first + second])
    after = np.corrcoef([first + np.sqrt(3) * more, second, first + second])
    found = _diluted(before[None], np.array([[0.5, 1, 1]]))[0]
    assert found == pytest.approx(after, abs=4 / np.sqrt(len(first)))
