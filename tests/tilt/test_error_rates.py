"""Size and coverage under `penalty="auto"`, for the enrolled and the weighted estimands."""

import numpy as np
import pytest
from both_estimands import ESTIMANDS, z_statistics
from scipy.special import expit
from scipy.stats import norm
from sklearn.neighbors import KNeighborsRegressor

from skenrich import KLEnrichmentDesigner
from skenrich.simulation import CovariateScenario
from skenrich.simulation._scenarios.model import model_of

pytestmark = pytest.mark.slow
AUTO = {"penalty": "auto", "screening_cost": 0, "min_acceptance_rate": 1 / 3}


def world(effect=0.0, control_mean=lambda X: 0.5 * X[:, 0] + 0.3 * np.abs(X[:, 1]), **settings):
    def covariates(n, rng):
        return rng.standard_normal((n, 5))

    return model_of(CovariateScenario(covariates, effect, control_mean=control_mean, **settings))


def skewed():
    def respond(cohort, arm, stage, rng):
        return cohort.means[np.arange(len(arm)), arm] + rng.exponential(size=len(arm)) - 1

    changed = world()
    changed.respond = respond
    return changed


NULLS = {
    "normal": world(),
    "skewed": skewed(),
    "heteroskedastic": world(sd=lambda X: np.exp(0.4 * X[:, [1, 2]]) * [1, 1.5]),
    "binary": world(control_mean=lambda X: expit(X[:, 0] - 0.8), outcome="binary"),
    "drift": world(drift=0.5),
}


def check(z, name):
    assert z.notna().all(axis=None)
    size, coverage = (
        (z[ESTIMANDS] > norm.isf(0.025)).mean(),
        (z[ESTIMANDS].abs() < norm.isf(0.025)).mean(),
    )
    print(name, {x: f"size {size[x]:.2%}, coverage {coverage[x]:.2%}" for x in ESTIMANDS})
    return size, coverage


@pytest.mark.parametrize("n_subjects", [200, 800])
@pytest.mark.parametrize("outcome", NULLS)
def test_without_an_effect(outcome, n_subjects):
    z = z_statistics(KLEnrichmentDesigner(**AUTO), NULLS[outcome], n_subjects, 10_000, effect=0)
    size, coverage = check(z, f"{outcome}, N = {n_subjects}")
    assert size.max() <= 0.029
    assert coverage.between(0.94, 0.96).all()


def test_with_an_effect_that_varies():
    z = z_statistics(KLEnrichmentDesigner(**AUTO), world(lambda X: 0.3 * X[:, 0]), 800, 10_000)
    size, coverage = check(z, "0.3 x0, N = 800")
    assert size.max() <= 0.029
    assert coverage.between(0.94, 0.96).all()


def test_with_a_learner_that_overfits():
    learners = dict.fromkeys(["cate_learner", "outcome_learner"], KNeighborsRegressor(3))
    design = KLEnrichmentDesigner(**AUTO, **learners)
    size, coverage = check(z_statistics(design, world(), 800, 2000, effect=0, **learners), "3-NN")
    # The same 2.5 Monte Carlo errors as above, at a fifth of the trials.
    assert size.max() <= 0.025 + 2.5 * np.sqrt(0.025 * 0.975 / 2000)
    assert (coverage - 0.95).abs().max() <= 2.5 * np.sqrt(0.95 * 0.05 / 2000)
