"""Splitters of every kind, and seeds for whatever has none."""

import numpy as np
import pytest
from econml.dml import LinearDML
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LogisticRegression, Ridge, RidgeCV
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    RepeatedKFold,
    RepeatedStratifiedKFold,
    ShuffleSplit,
    StratifiedKFold,
    StratifiedShuffleSplit,
)
from sklearn.pipeline import Pipeline, make_pipeline

from skenrich import (
    AdaptiveATEEstimator,
    KLEnrichmentDesigner,
    load_design,
    save_design,
    trial_outcomes,
)
from skenrich.datasets import make_trial
from skenrich.learners import DRLearner, EconMLLearner
from skenrich.model_selection import ArmStratifiedKFold

X, Y = make_trial(400, n_features=3, design=KLEnrichmentDesigner(), random_state=0)
ALPHAS, TREES = np.geomspace(1, 1000, 12), ExtraTreesRegressor(3)
UNSEEDED = [
    {"cv": ArmStratifiedKFold(shuffle=True)},
    {"cv": KFold(3, shuffle=True)},
    {"cv": RepeatedKFold(n_splits=3, n_repeats=1)},
    {"cate_learner": DRLearner(cv=KFold(2, shuffle=True))},
    {"outcome_learner": make_pipeline(RidgeCV(ALPHAS, cv=ShuffleSplit(1))), "cv": 2},
    {"outcome_learner": GridSearchCV(Pipeline([("m", Ridge())]), [{"m": [TREES]}], cv=2), "cv": 2},
    {"outcome_learner": GridSearchCV(TREES, {"random_state": [None]}, cv=2), "cv": 2},
    {"cate_learner": LinearDML(model_y=Ridge(), cv=KFold(2, shuffle=True)), "cv": 2},
]


@pytest.mark.parametrize("settings", UNSEEDED)
def test_one_seed_gives_one_result(settings):
    def numbers(seed):
        design = KLEnrichmentDesigner(**settings, random_state=seed).fit(X[:200], Y[:200])
        result = AdaptiveATEEstimator(**settings, random_state=seed).fit(X, Y)
        return [*design.predict(X[:3]), result.ate_, *result.predict(X[:3])]

    before = repr(settings)
    assert numbers(0) == numbers(0) != numbers(1)
    assert repr(settings) == before


class WantsClasses:
    """Another library's stratified splitter."""

    def split(self, X, y, groups=None):
        return StratifiedKFold(3).split(X, y)


@pytest.mark.parametrize(
    "cv",
    [
        StratifiedKFold(3),
        RepeatedStratifiedKFold(n_splits=3, n_repeats=1, random_state=0),
        WantsClasses(),
    ],
)
def test_a_stratified_splitter_is_given_the_arm(cv):
    splits = list(cv.split(X, Y["treatment"]))
    found, expected = (
        AdaptiveATEEstimator(cv=x, cate_learner=Ridge()).fit(X, Y) for x in (cv, splits)
    )
    assert found.ate_ == expected.ate_


@pytest.mark.parametrize("cv", [StratifiedShuffleSplit(3), RepeatedStratifiedKFold(n_repeats=2)])
def test_a_splitter_that_is_no_partition_says_so(cv):
    with pytest.raises(ValueError, match="every row exactly once"):
        KLEnrichmentDesigner(cv=cv).fit(X[:200], Y[:200])


@pytest.mark.parametrize(
    "cv",
    [
        lambda: GroupKFold(3).split(X[:200], groups=np.arange(200) % 10),
        lambda: list(KFold(3).split(X[:200])),
        lambda: RepeatedStratifiedKFold(n_splits=3, n_repeats=1, random_state=0),
        lambda: ArmStratifiedKFold(3, shuffle=True, random_state=4),
    ],
)
def test_any_splits_lock_as_plain_data(cv, tmp_path):
    design = KLEnrichmentDesigner(cv=cv(), random_state=0).fit(X[:200], Y[:200])
    save_design(design, tmp_path / "design.json")
    loaded = load_design(tmp_path / "design.json")
    assert loaded.density_ratio(X).tolist() == design.density_ratio(X).tolist()
    if hasattr(design.cv, "__next__"):
        with pytest.raises(ValueError, match="A generator runs once"):
            design.fit(X[:200], Y[:200])
    else:
        assert loaded.fit(X[:200], Y[:200]).fingerprint_ == design.fingerprint_


@pytest.mark.parametrize("levels", [(0, 100), (1, 2), (-1, 1), (0.25, 0.5)])
def test_econml_gives_a_two_valued_outcome_in_its_own_units(levels):
    X, y = make_trial(600, n_features=2, outcome="binary", random_state=0)
    learner = EconMLLearner(
        LinearDML,
        model_y=LogisticRegression(),
        discrete_outcome=True,
        discrete_treatment=True,
        random_state=0,
    )
    risks = learner.fit(X, y).predict(X)
    recoded = trial_outcomes(np.array(levels)[y["outcome"].astype(int)], y["treatment"])
    assert learner.fit(X, recoded).predict(X) == pytest.approx((levels[1] - levels[0]) * risks)
    with pytest.raises(ValueError, match="two values"):
        learner.fit(*make_trial(100, random_state=0))
