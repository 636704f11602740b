"""A frozen econml estimator is used as it stands."""

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner, load_design, save_design
from skenrich._words.designs import describe_learner
from skenrich.datasets import make_trial
from skenrich.learners import EconMLLearner

dml = pytest.importorskip("econml.dml")
metalearners = pytest.importorskip("econml.metalearners")

X_OLD, Y_OLD = make_trial(400, random_state=0)
X, Y = make_trial(200, random_state=1)


def earlier(kind):
    estimator = metalearners.TLearner(models=Ridge())
    if kind == "dml":
        estimator = dml.LinearDML(model_y=Ridge(), model_t=Ridge(), random_state=0)
    estimator.fit(Y_OLD["outcome"], Y_OLD["treatment"], X=X_OLD)
    return estimator


@pytest.mark.parametrize("kind", ["meta", "dml"])
def test_it_is_never_refitted(kind, tmp_path):
    estimator = earlier(kind)
    expected = estimator.effect(X)
    frozen = FrozenEstimator(estimator)
    for learner in (frozen, EconMLLearner(frozen)):
        design = clone(KLEnrichmentDesigner(learner, random_state=0)).fit(X, Y)
        save_design(design, tmp_path / "design.json", overwrite=True)
        loaded = load_design(tmp_path / "design.json", trusted=True)
        assert np.allclose([design.predict(X), loaded.predict(X)], expected)
        assert "Frozen" in describe_learner(learner)
        assert "Frozen" in repr(design)
    whole, y = make_trial(400, design=KLEnrichmentDesigner(frozen), random_state=2)
    analysis = AdaptiveATEEstimator(cate_learner=frozen, estimand="weighted").fit(whole, y)
    assert np.allclose(analysis.predict(X), expected)
    assert np.array_equal(estimator.effect(X), expected)


def test_one_that_cannot_be_used_says_why():
    unfitted = FrozenEstimator(metalearners.TLearner(models=Ridge()))
    with pytest.raises(ValueError, match="must already be fitted"):
        KLEnrichmentDesigner(unfitted).fit(X, Y)
    design = KLEnrichmentDesigner(FrozenEstimator(earlier("dml")))
    with pytest.raises(ValueError, match="on the same columns"):
        design.fit(X.iloc[:, :2], Y)
    with pytest.raises(ValueError, match="Pass them in that order"):
        design.fit(X.iloc[:, ::-1], Y)
