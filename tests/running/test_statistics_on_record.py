"""A statistic on record stands, even if another version of a library would compute another."""

import numpy as np
import pytest
from running.clinic import ENTRY, KEEP_ALL, SIZE, at_first_look, follow_up, outcomes, screen

from skenrich import AdaptiveATEEstimator, EnrichmentWarning, KLEnrichmentDesigner, Trial
from skenrich._running import subjects
from skenrich.confirmatory import ClosedTest, SequentialTest

MIXTURE = KLEnrichmentDesigner(subgroup="marker", penalty=5.0)
UNREACHABLE = [1e-12, 0.025]
END = "2028-06-01"
ANALYSES = {
    "closed": (KEEP_ALL, ClosedTest(efficacy=UNREACHABLE, outcome_learner="ridge")),
    "sequential": (MIXTURE, SequentialTest(efficacy=UNREACHABLE, outcome_learner="ridge")),
    "estimator": (MIXTURE, AdaptiveATEEstimator(outcome_learner="ridge")),
}
ENDPOINTS = {"continuous": {}, "survival": {"endpoint": "survival", "events": 0.8}}


@pytest.fixture
def upgrade(monkeypatch):
    """Stands for a library whose folds or models differ: it moves a covariate of Stage 1."""
    table_of = subjects.table_of

    def moved(template, records):
        X = table_of(template, records)
        return X.assign(crp=np.append(X["crp"][:SIZE][::-1], X["crp"][SIZE:]))

    return lambda: monkeypatch.setattr(subjects, "table_of", moved)


def at_the_end(folder, analysis, endpoint):
    """Return the trial, and a function that finishes it."""
    trial = at_first_look(folder, *ANALYSES[analysis], **ENDPOINTS[endpoint])
    is_dated = endpoint == "survival"

    def export(date):
        return {"outcomes": follow_up(trial, date) if is_dated else outcomes(trial), "date": date}

    trial.advance(trial.look(**export(ENTRY[SIZE])))
    screen(trial, SIZE, 200, dated=is_dated)
    if is_dated and analysis != "estimator":
        trial.advance(trial.look(**export(END)))
    return lambda: Trial.open(folder / "trial").finish(**export(END))


def headline(analysis):
    names = ["pvalue_", "ate_", "stderr_", "pvalues_adjusted_", "effects_"]
    return np.hstack([getattr(analysis, name) for name in names if hasattr(analysis, name)])


@pytest.mark.parametrize("endpoint", ENDPOINTS)
@pytest.mark.parametrize("analysis", ANALYSES)
def test_a_finished_trial_keeps_its_result(analysis, endpoint, upgrade, tmp_path):
    finish = at_the_end(tmp_path, analysis, endpoint)
    first = finish()
    assert finish().departures == first.departures == []
    upgrade()
    with pytest.warns(EnrichmentWarning, match="could not be reproduced"):
        second = finish()
    np.testing.assert_allclose(headline(second.analysis), headline(first.analysis), 1e-9)
    assert "stored statistics stand" in " ".join(str(second).split())


@pytest.mark.parametrize("endpoint", ENDPOINTS)
def test_a_looks_statistic_stands_at_the_end(endpoint, upgrade, tmp_path):
    (tmp_path / "same").mkdir()
    same = at_the_end(tmp_path / "same", "closed", endpoint)().analysis.summary()
    finish = at_the_end(tmp_path, "closed", endpoint)
    upgrade()
    result = finish()
    np.testing.assert_allclose(result.analysis.summary()["z_stage1"], same["z_stage1"], 1e-9)
    assert "Stage 1's z was" in result.departures[0]
