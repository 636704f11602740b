"""A protocol is rehearsed before anyone is randomised, and starting it again opens its trial."""

import sys

import numpy as np
import pytest
from running.clinic import FAMILY, PEOPLE, SIZE, WAIT, in_stage_two, outcomes, screen, start
from scipy.stats import loguniform
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.model_selection import RandomizedSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner, TiltSampler, Trial, TrialProtocol
from skenrich.confirmatory import ClaimDesigner, ClosedTest, CriteriaDesigner, SelectionDesigner
from skenrich.datasets import make_trial

NINE = {f"p{number}": [f"g{number}"] for number in range(9)}


@pytest.mark.parametrize(
    ("design", "analysis", "cause"),
    [
        (SelectionDesigner(subgroup="marker", best=1, populations=NINE), None, "at most 8"),
        (
            SelectionDesigner(subgroup="marker", populations=FAMILY, thresholds={"Pos": 0}),
            None,
            "'Pos'",
        ),
        (ClaimDesigner(subgroup="marker", populations=NINE), ClosedTest(), "at most 8"),
    ],
)
def test_a_protocol_that_no_look_could_run_is_never_locked(design, analysis, cause, tmp_path):
    with pytest.raises(ValueError, match=f"rehearsed.*{cause}"):
        start(tmp_path, design, analysis)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("n_rows", [1, SIZE])
@pytest.mark.parametrize(
    ("design", "analysis", "cause"),
    [
        (CriteriaDesigner(columns=["CRP"]), None, "'CRP'"),
        (KLEnrichmentDesigner(Ridge()), None, "string"),
        (make_pipeline(StandardScaler(), KLEnrichmentDesigner()), None, "string"),
        (ClaimDesigner(subgroup="marker"), ClosedTest(outcome_learner=Ridge()), "string"),
    ],
)
def test_columns_that_no_look_could_use_enrol_nobody(design, analysis, cause, n_rows, tmp_path):
    trial = start(tmp_path, design, analysis)
    with pytest.raises(ValueError, match=f"(?s)rehearsed.*{cause}"):
        screen(trial, 0, n_rows)
    assert trial.log.empty


def test_a_later_value_that_would_defeat_the_look_is_refused(tmp_path):
    trial = start(tmp_path, ClaimDesigner(subgroup="marker"))
    X = PEOPLE[:8].assign(marker=list("abcdefgh"))
    trial.screen(X[:7], range(7))
    with pytest.raises(ValueError, match="at most 8"):
        trial.screen(X[7:], [7])
    tilted = start(tmp_path, KLEnrichmentDesigner(Ridge()), name="tilted")
    tilted.screen(PEOPLE[["crp"]][:5], range(5))
    with pytest.raises(ValueError, match="NaN"):
        tilted.screen({"crp": np.nan}, 5)


@pytest.mark.usefixtures("no_warning")
@pytest.mark.parametrize(
    "design",
    [
        ClaimDesigner(subgroup="marker", prevalence=[0.5, 0.5]),
        ClaimDesigner(subgroup=0, populations=["pos", "baseline"]),
        ClaimDesigner(
            subgroup=["marker", "site"], populations={"S": [("pos", "South")], "F": "baseline"}
        ),
        SelectionDesigner(subgroup="marker", populations=FAMILY, thresholds={"all": {"neg": -9}}),
        SelectionDesigner(subgroup="marker", thresholds={"neg": -9, "baseline": -9}),
        CriteriaDesigner(columns=["crp"]),
    ],
)
def test_a_sound_protocol_takes_its_candidates_one_at_a_time(design, tmp_path):
    trial = start(tmp_path, design)
    for number in range(4):
        assert trial.screen(PEOPLE.iloc[number].to_dict(), number)["accepted"].all()


def log_gap(X):
    return np.log(X["relapse"] - X["diagnosis"]).to_frame()


@pytest.mark.parametrize("n_rows", [1, SIZE])
@pytest.mark.parametrize(
    "step",
    [
        make_column_transformer((OneHotEncoder(drop="first"), ["site"])),
        make_column_transformer((OneHotEncoder(categories=[["North", "South"]]), ["site"])),
        FunctionTransformer(log_gap),
    ],
)
def test_the_rehearsal_does_not_fail_a_sound_pipeline(step, n_rows, tmp_path):
    X = PEOPLE[["site"]].assign(diagnosis=PEOPLE["crp"], relapse=PEOPLE["crp"] + WAIT)[:n_rows]
    trial = start(tmp_path, make_pipeline(step, StandardScaler(), KLEnrichmentDesigner(Ridge())))
    assert trial.screen(X, range(n_rows))["accepted"].all()


def test_the_bare_estimator_runs_on_the_subgroup_column_alone(tmp_path):
    trial = start(tmp_path, KLEnrichmentDesigner(subgroup="marker"), AdaptiveATEEstimator())
    trial.screen(PEOPLE[["marker"]][:SIZE], range(SIZE))
    trial.advance(trial.look(outcomes(trial))).screen(PEOPLE[["marker"]][SIZE:], range(SIZE, 600))
    assert trial.finish(outcomes(trial)).analysis.estimand_ == "enrolled"


SCRIPT = """
from sklearn.linear_model import Ridge
from skenrich import KLEnrichmentDesigner
from skenrich.learners import BorrowingLearner
class Parent(Ridge):
    pass
class Mine(Parent):
    def predict(self, X):
        return 2 * super().predict(X)
def score(X):
    return X["crp"] * 0.5 * (X["site"].iloc[0] in {"North", "East"})
designs = [KLEnrichmentDesigner(Mine(alpha=3)), KLEnrichmentDesigner(BorrowingLearner(score))]
"""


def protocols_of(script, filename):
    names = {"__name__": "__main__"}
    exec(compile(script, filename, "exec"), names)
    return [TrialProtocol(design, n_subjects=80) for design in names["designs"]]


@pytest.mark.parametrize(
    ("which", "old", "new"),
    [
        (0, "alpha=3", "alpha=4"),
        (0, "2 * super", "3 * super"),
        (1, "0.5", "0.6"),
        (1, "East", "West"),
    ],
)
def test_starting_again_goes_by_the_settings_and_not_by_the_file(which, old, new, tmp_path):
    path = tmp_path / "trial"
    first = repr(Trial.start(protocols_of(SCRIPT, "a.py")[which], path))
    moved = protocols_of(f"# A comment\n\n{SCRIPT}", "elsewhere/b.py")[which]
    assert repr(Trial.start(moved, path)) == first
    assert (
        repr(Trial.start(moved, tmp_path / "other")).replace("other", "trial").split()
        == first.split()
    )
    with pytest.raises(ValueError, match="another protocol"):
        Trial.start(protocols_of(SCRIPT.replace(old, new), "a.py")[which], path)


def test_starting_again_after_use_or_with_a_random_search(tmp_path):
    def protocols():
        np.random.seed()  # noqa: NPY002 (a SciPy distribution holds this generator)
        search = RandomizedSearchCV(Ridge(), {"alpha": loguniform(1, 9)}, n_iter=2, random_state=0)
        return own, TrialProtocol(KLEnrichmentDesigner(search), n_subjects=80)

    own = protocols_of(SCRIPT, "a.py")[0]
    for number, protocol in enumerate(protocols()):
        Trial.start(protocol, tmp_path / str(number)).screen(PEOPLE[["crp"]][:3], range(3))
    for number, protocol in enumerate(protocols()):
        assert len(Trial.start(protocol, tmp_path / str(number)).log) == 3


def test_starting_again_survives_a_change_of_wording(tmp_path, monkeypatch):
    first = repr(in_stage_two(tmp_path))
    monkeypatch.setattr("skenrich._running.history.describe_terms", lambda _: ["Other words."])
    assert repr(start(tmp_path)) == first


@pytest.mark.parametrize("suffix", ["-journal", "-wal"])
def test_a_journal_without_its_file_is_named(suffix, tmp_path):
    (tmp_path / f"trial{suffix}").write_bytes(b"left by a crash")
    with pytest.raises(ValueError, match=f"trial{suffix}"):
        start(tmp_path)
    design = KLEnrichmentDesigner(subgroup="subgroup").fit(
        *make_trial(80, n_subgroups=2, random_state=0)
    )
    with pytest.raises(ValueError, match=f"trial{suffix}"):
        TiltSampler(design, log=tmp_path / "trial")
    assert not (tmp_path / "trial").exists()


class Vanishing(Ridge):
    pass


def test_a_model_that_no_longer_loads_names_its_versions(tmp_path, monkeypatch):
    trial = start(tmp_path, clone(KLEnrichmentDesigner(Vanishing())))
    trial.screen(PEOPLE[["crp"]][:SIZE], range(SIZE))
    monkeypatch.delattr(sys.modules[__name__], "Vanishing")
    trial = Trial.open(tmp_path / "trial", trusted=True)
    with pytest.raises(ValueError, match=f"numpy {np.__version__}") as error:
        trial.look(outcomes(trial))
    assert "join_outcomes" not in str(error.value)
    assert len(trial.log) == SIZE
