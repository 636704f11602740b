"""A step that learns from the outcomes belongs inside the learner."""

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.cross_decomposition import PLSRegression
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.feature_selection import (
    RFE,
    SelectFromModel,
    SelectKBest,
    VarianceThreshold,
    f_regression,
)
from sklearn.frozen import FrozenEstimator
from sklearn.impute import IterativeImputer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import StandardScaler, TargetEncoder

from skenrich import AdaptiveATEEstimator, EnrichmentWarning, KLEnrichmentDesigner, trial_outcomes
from skenrich.confirmatory import ClosedTest
from skenrich.datasets import make_trial
from skenrich.inspection import enrichment_gain
from skenrich.simulation import SubgroupScenario, simulate

X, Y = make_trial(400, design=KLEnrichmentDesigner(), random_state=0)


@pytest.mark.parametrize(
    "step",
    [
        TargetEncoder(),
        SelectKBest(k=2),
        SelectKBest(f_regression, k=2),
        SelectFromModel(Ridge()),
        RFE(Ridge()),
        PLSRegression(),
        make_column_transformer((TargetEncoder(), [0]), remainder="passthrough"),
        make_union(StandardScaler(), make_pipeline(StandardScaler(), SelectKBest(k=1))),
    ],
)
def test_it_is_refused_wherever_we_would_fit_it(step):
    design = make_pipeline(step, KLEnrichmentDesigner())
    for call in (
        lambda: AdaptiveATEEstimator(design).fit(X, Y),
        lambda: ClosedTest(design).fit(X, Y),
        lambda: enrichment_gain(design, X[:200], Y[:200]),
        lambda: simulate(design, SubgroupScenario([0, 1]), n_subjects=100),
        lambda: make_trial(100, design=design),
    ):
        with pytest.raises(ValueError, match=r"leaks them into X.*cate_learner=make_pipeline"):
            call()


def test_steps_that_never_see_these_outcomes_are_taken():
    selector = SelectKBest(f_regression, k=2).fit(X[200:], Y["outcome"][200:])
    for step in (VarianceThreshold(), IterativeImputer(Ridge()), FrozenEstimator(selector)):
        design = make_pipeline(step, KLEnrichmentDesigner())
        assert np.isfinite(AdaptiveATEEstimator(design).fit(X, Y).ate_)


def test_the_analysis_warns_of_one_that_the_user_fitted():
    design = make_pipeline(SelectKBest(f_regression, k=2), KLEnrichmentDesigner())
    design.fit(X[:200], Y["outcome"][:200], klenrichmentdesigner__treatment=Y["treatment"][:200])
    with pytest.warns(EnrichmentWarning, match="SelectKBest learns from the outcomes"):
        AdaptiveATEEstimator(design).fit(X, Y)


@pytest.mark.parametrize("step", [TargetEncoder(), SelectKBest(f_regression, k=1)])
def test_inside_the_learner_it_finds_the_effect(step):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.integers(2, size=(2000, 3)), columns=["a", "marker", "b"])
    arm = rng.integers(2, size=2000)
    y = trial_outcomes(rng.normal(size=2000) + arm * table["marker"], arm)
    design = KLEnrichmentDesigner(make_pipeline(step, Ridge()), random_state=0).fit(table, y)
    effects = pd.Series(design.predict(table)).groupby(table["marker"]).mean()
    assert np.abs(effects - [0, 1]).max() < 3.5 * np.sqrt(4 / 1000)
