"""Trials that borrow, search or pass through a pipeline."""

import html

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner, Trial, TrialProtocol
from skenrich.confirmatory import CriteriaDesigner
from skenrich.datasets import make_trial
from skenrich.learners import BorrowingLearner
from skenrich.model_selection import ArmStratifiedKFold
from skenrich.report import interim_report

pytestmark = pytest.mark.usefixtures("no_figures")
EARLIER = make_trial(200, n_features=2, random_state=0)
PEOPLE, _ = make_trial(900, n_features=2, random_state=1)
SIGN = 1


def score(X):
    return SIGN * 0.3 * X["x1"]


def tilt(learner=None):
    return KLEnrichmentDesigner(learner, penalty="auto", min_acceptance_rate=1 / 3)


def outcomes(trial):
    arm = trial.log.query("accepted").set_index("id")["treatment"]
    outcome = np.sin(arm.index.to_numpy(int) ** 2) + arm * PEOPLE["x1"][arm.index]
    return pd.DataFrame({"id": arm.index, "outcome": outcome.to_numpy(float)})


def at_look(path, design, analysis=None):
    trial = Trial.start(TrialProtocol(design, analysis, n_subjects=200), path, random_state=0)
    trial.screen(PEOPLE[:100], range(100))
    return trial, trial.look(outcomes(trial))


@pytest.mark.parametrize(
    ("design", "endpoint", "message"),
    [
        (make_pipeline(StandardScaler(), tilt(BorrowingLearner(EARLIER))), "continuous", "steps"),
        (tilt(BorrowingLearner(EARLIER)), "binary", "outcome is continuous"),
    ],
)
def test_evidence_that_no_look_could_use_is_refused_at_the_start(
    design, endpoint, message, tmp_path
):
    with pytest.raises(ValueError, match=message):
        Trial.start(TrialProtocol(design, n_subjects=200, endpoint=endpoint), tmp_path / "trial")
    assert not list(tmp_path.iterdir())


def test_other_columns_are_refused_before_anyone_is_enrolled(tmp_path):
    protocol = TrialProtocol(tilt(BorrowingLearner(EARLIER)), n_subjects=200)
    trial = Trial.start(protocol, tmp_path / "trial")
    with pytest.raises(ValueError, match="spelt otherwise"):
        trial.screen({"X0": 1.0, "x1": 0.5}, ids=1)
    assert trial.screen({"x0": 1.0, "x1": 0.5}, ids=1)["accepted"].all()


def test_a_borrowed_function_cannot_change_after_a_look(tmp_path, monkeypatch):
    analysis = AdaptiveATEEstimator(estimand="weighted", cate_learner=BorrowingLearner(score))
    trial, look = at_look(tmp_path / "trial", CriteriaDesigner(), analysis)
    trial.advance(look).screen(PEOPLE[100:], range(100, 900))
    with monkeypatch.context() as patch:
        patch.setitem(globals(), "SIGN", -1)
        with pytest.raises(ValueError, match="no longer predicts"):
            Trial.open(tmp_path / "trial", trusted=True).finish(outcomes(trial))
    assert trial.finish(outcomes(trial)).analysis.pvalue_ < 0.025


def test_a_search_is_in_the_protocol_and_a_pipelines_columns_keep_their_names(tmp_path):
    grid = {"klenrichmentdesigner__cate_learner": [Ridge(), Ridge(alpha=50)]}
    search = GridSearchCV(make_pipeline(StandardScaler(), tilt()), grid, cv=ArmStratifiedKFold(2))
    _, look = at_look(tmp_path / "trial", search)
    page = html.unescape(interim_report(look, tmp_path / "look.html").read_text("utf-8"))
    assert "cross-validation chooses the cate learner from Ridge" in page
    assert "and Ridge (alpha 50" in page
    assert "judged mainly by x1" in page
