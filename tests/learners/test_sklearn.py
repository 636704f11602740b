"""The estimators as scikit-learn citizens."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import sklearn
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.inspection import partial_dependence, permutation_importance
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner, TiltSampler, trial_outcomes
from skenrich._data.subgroups import Subgroups
from skenrich._data.trial import Covariates
from skenrich._subgroups.blueprint import SubgroupBlueprint
from skenrich.baselines import NonAdaptive
from skenrich.confirmatory import ClaimDesigner, ClosedTest, SequentialTest
from skenrich.datasets import make_trial
from skenrich.learners import DRLearner, TLearner
from skenrich.model_selection import ArmStratifiedKFold, enrolled_effect_scorer


class AlternatingArms:
    """The checks supply a plain y. This adds arms and stages to it, and changes nothing else."""

    n_stages = 1

    def _read_outcomes(self, X, y, *columns):
        rows = np.arange(X.shape[0])
        return super()._read_outcomes(X, y, rows % 2, 1 + rows // 2 % self.n_stages, 0.5)


class Designer(AlternatingArms, KLEnrichmentDesigner):
    pass


class Estimator(AlternatingArms, AdaptiveATEEstimator):
    n_stages = 2


class ClosedPvalues(AlternatingArms, ClosedTest):
    n_stages = 2


class Sequential(AlternatingArms, SequentialTest):
    n_stages = 2


class Claims(AlternatingArms, ClaimDesigner):
    """The checks have no column of labels, so every row is put in one subgroup."""

    def _blueprint(self):
        return OneSubgroup(**vars(super()._blueprint()))


class OneSubgroup(SubgroupBlueprint):
    def learn(self, trial, missing):
        trial.X.encoder()  # it refuses what any other design would
        labels = Covariates(np.zeros((len(trial), 1)))
        learned = super().learn(replace(trial, X=labels), missing)
        return learned._replace(subgroups=Everyone(**vars(learned.subgroups)))


class Everyone(Subgroups):
    def codes(self, X):
        return np.zeros(X.shape[0], int)


class DR(AlternatingArms, DRLearner):
    pass


class T(AlternatingArms, TLearner):
    pass


EXPECTED_FAILURES = {
    "check_supervised_y_2d": "a column vector is an ordinary input here, so it draws no warning",
}


@parametrize_with_checks(
    [
        Designer(),
        Claims(subgroup=0),
        Estimator(),
        ClosedPvalues(NonAdaptive()),
        Sequential(looks=[0.5]),
        DR(),
        T(),
    ],
    expected_failed_checks=lambda _: EXPECTED_FAILURES,
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kind", [ClosedTest, SequentialTest])
def test_a_test_remembers_its_columns_and_survives_a_failed_fit(kind):
    design = ClaimDesigner(subgroup="subgroup")
    X, y = make_trial(400, n_subgroups=2, design=design, random_state=0)
    test = kind(design).fit(X, y)
    assert (test.n_features_in_, list(test.feature_names_in_)) == (X.shape[1], list(X))
    before = str(test.summary())
    with pytest.raises(ValueError, match="constant"):
        test.fit(X, trial_outcomes(np.ones(400), y["treatment"], stage=y["stage"]))
    assert str(test.summary()) == before


@pytest.fixture(params=[False, True], ids=["routing off", "routing on"])
def routing(request):
    with sklearn.config_context(enable_metadata_routing=request.param):
        yield


@pytest.fixture(scope="module")
def stage1():
    return make_trial(600, n_features=3, random_state=0)


@pytest.mark.parametrize("scoring", [None, enrolled_effect_scorer])
def test_a_search_over_a_pipeline_goes_into_the_sampler_and_the_estimator(stage1, routing, scoring):
    X, y = stage1
    pipeline = make_pipeline(StandardScaler(), KLEnrichmentDesigner(cv=2, random_state=0))
    grid = {"klenrichmentdesigner__cate_learner": [DummyRegressor(), Ridge()]}
    search = GridSearchCV(
        pipeline, grid, scoring=scoring, cv=ArmStratifiedKFold(3), error_score="raise"
    ).fit(X, y)
    assert search.best_index_ == 1
    scaler, design = search.best_estimator_
    X_all, y_all = make_trial(1200, n_features=3, design=search.best_estimator_, random_state=0)
    expected = TiltSampler(design, random_state=0).screen(scaler.transform(X_all))
    ate = AdaptiveATEEstimator(design, random_state=0).fit(scaler.transform(X_all), y_all).ate_
    for wrapped in (
        search,
        search.best_estimator_,
        FrozenEstimator(search),
        pickle.loads(pickle.dumps(search)),
    ):
        assert TiltSampler(wrapped, random_state=0).screen(X_all).equals(expected)
        assert AdaptiveATEEstimator(wrapped, random_state=0).fit(X_all, y_all).ate_ == ate


def test_inspection(stage1, routing):
    X, y = stage1
    design = KLEnrichmentDesigner(Ridge(), random_state=0).fit(X, y)
    curve = partial_dependence(design, X, ["x0"], grid_resolution=3)
    slope = np.diff(curve["average"][0]) / np.diff(curve["grid_values"][0])
    assert slope == pytest.approx(design.cate_learner_.regressor_.coef_[0])
    assert (
        permutation_importance(design, X, y, n_repeats=2, random_state=0).importances_mean.argmax()
        == 0
    )


def test_the_score_estimates_what_it_claims(stage1):
    X, y = make_trial(100_000, n_features=3, random_state=1)
    truth = 0.3 + 0.5 * X["x0"].to_numpy()
    for learner in (DummyRegressor(), Ridge(), KNeighborsRegressor(30)):
        design = KLEnrichmentDesigner(learner, min_acceptance_rate=0.3, random_state=0).fit(*stage1)
        effect, weights = design.predict(X), design.density_ratio(X)
        error = 4 * np.sqrt(np.mean(effect**2) / len(X))  # φ has an SD of 2 around τ(x)
        assert design.score(X, y) == pytest.approx(
            np.mean(truth**2 - (effect - truth) ** 2), abs=3.5 * error
        )
        error = 2 * np.linalg.norm(weights) / weights.sum()
        assert enrolled_effect_scorer(design, X, y) == pytest.approx(
            np.average(truth, weights=weights), abs=3.5 * error
        )


def test_a_score_without_arms_raises_and_names_the_helper(stage1):
    X, y = stage1
    with pytest.raises(ValueError, match="trial_outcomes"):
        KLEnrichmentDesigner().fit(X, y).score(X, y["outcome"])


@pytest.mark.skipif(
    tuple(map(int, sklearn.__version__.split(".")[:2])) < (1, 8), reason="needs scikit-learn 1.8"
)
def test_keywords_are_routed(stage1):
    X, y = stage1
    design, cv = KLEnrichmentDesigner(cv=2, random_state=0), ArmStratifiedKFold(2)
    with sklearn.config_context(enable_metadata_routing=True):
        routed = cross_val_score(
            design, X, y["outcome"], cv=cv, params={"treatment": y["treatment"]}
        )
    assert routed == pytest.approx(cross_val_score(design, X, y, cv=cv))


def test_folds_keep_both_arms_on_sorted_rows(stage1):
    X, y = stage1
    y = np.sort(y, order="treatment")
    shares = [y["treatment"][test].mean() for _, test in ArmStratifiedKFold(6).split(X, y)]
    assert shares == pytest.approx([y["treatment"].mean()] * 6, abs=0.01)


def test_cloning_unfits_a_design_unless_it_is_frozen():
    design = KLEnrichmentDesigner(subgroup="subgroup")
    X, y = make_trial(800, n_subgroups=2, design=design, random_state=0)
    design.fit(X[:300], y[:300])
    for given, same in [(design, False), (FrozenEstimator(design), True)]:
        estimator = clone(AdaptiveATEEstimator(given)).fit(X, y)
        assert (estimator.design_.fingerprint_ == design.fingerprint_) == same
    scores = cross_val_score(
        AdaptiveATEEstimator(FrozenEstimator(design)), X, y, cv=ArmStratifiedKFold(2)
    )
    assert scores.min() > 0


def test_refitting_in_the_other_mode_leaves_nothing_behind():
    X, y = make_trial(300, n_subgroups=2, random_state=0)
    design = KLEnrichmentDesigner(subgroup="subgroup").fit(X, y).set_params(subgroup=None).fit(X, y)
    assert not hasattr(design, "mixture_")


@pytest.mark.parametrize(
    "call",
    [
        lambda X: KLEnrichmentDesigner().density_ratio(X),
        lambda X: KLEnrichmentDesigner().summary(),
        lambda X: AdaptiveATEEstimator().conf_int(),
        lambda X: TiltSampler(make_pipeline(StandardScaler(), KLEnrichmentDesigner())),
    ],
)
def test_unfitted_objects_say_so(call):
    with pytest.raises(NotFittedError, match="fit"):
        call([[0.0]])


def test_parallel_folds_give_the_same_design(stage1):
    serial, parallel = (KLEnrichmentDesigner(n_jobs=n, random_state=0).fit(*stage1) for n in (1, 2))
    assert parallel.density_ratio(stage1[0]) == pytest.approx(
        serial.density_ratio(stage1[0]), rel=1e-9
    )


def test_a_sparse_encoder_may_come_first(stage1):
    X, y = stage1
    X = X.round().astype(str)
    sparse, dense = (
        make_pipeline(OneHotEncoder(sparse_output=flag), KLEnrichmentDesigner(random_state=0)).fit(
            X, y
        )
        for flag in (True, False)
    )
    assert (
        TiltSampler(sparse, random_state=0)
        .screen(X)
        .equals(TiltSampler(dense, random_state=0).screen(X))
    )
