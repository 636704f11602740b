"""A binary source trial is simulated as a binary one."""

import numpy as np
import pandas as pd
import pytest

from skenrich import KLEnrichmentDesigner, TrialProtocol, trial_outcomes
from skenrich.confirmatory import ClaimDesigner
from skenrich.learners import BorrowingLearner
from skenrich.simulation import ResampledScenario, simulate


def source(seed=0, *, lost=0.0, coding=(0, 1)):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"member": rng.integers(2, size=400), "age": rng.normal(size=400)})
    arm = rng.integers(2, size=400)
    outcome = np.array(coding, float)[1 * (rng.random(400) < 0.2 + 0.3 * arm * X["member"])]
    return X, trial_outcomes(np.where(rng.random(400) < lost, np.nan, outcome), arm)


def run(design, scenario, endpoint="binary", **settings):
    protocol = TrialProtocol(design, n_subjects=200, endpoint=endpoint)
    return simulate(protocol, scenario, n_trials=2, random_state=0, **settings).trials


@pytest.mark.parametrize("heterogeneity", ["observed", "shrunken", "none"])
@pytest.mark.parametrize(
    "settings",
    [{}, {"strata": "member"}, {"null": True}, {"strata": "member", "missing": "weight"}],
)
def test_every_simulated_outcome_is_0_or_1(heterogeneity, settings):
    seen = set()

    class Watched(KLEnrichmentDesigner):
        def fit(self, X, y):
            seen.update(y["outcome"])
            return super().fit(X, y)

    X, y = source(lost=0.1 * ("missing" in settings))
    scenario = ResampledScenario(X, y, heterogeneity=heterogeneity, **settings)
    assert run(Watched(random_state=0), scenario)["failure"].isna().all()
    assert seen == {0, 1}


@pytest.mark.parametrize("redraw", [False, True])
@pytest.mark.parametrize("heterogeneity", ["observed", "shrunken", "none"])
def test_it_borrows_from_another_binary_trial(heterogeneity, redraw):
    design = KLEnrichmentDesigner(BorrowingLearner(source(1)), penalty="auto")
    scenario = ResampledScenario(*source(), heterogeneity=heterogeneity)
    assert run(design, scenario, redraw_earlier=redraw)["estimate"].between(-1, 1).all()


def test_the_power_is_that_of_two_proportions():
    """Without enrichment, the claim for everyone compares two binomial samples."""
    X, y = source()
    scenario = ResampledScenario(X, y, strata="member", heterogeneity="none")
    design = ClaimDesigner(subgroup="member", populations={"all": "baseline"})
    protocol = TrialProtocol(design, n_subjects=200, endpoint="binary")
    found = simulate(protocol, scenario, n_trials=200, random_state=0).trials["claim_all"].mean()
    rng = np.random.default_rng(0)
    risks = [y["outcome"][y["treatment"] == arm].mean() for arm in (0, 1)]
    control, treated = rng.binomial(100, risks, (20_000, 2)).T / 100
    pooled = (control + treated) / 2
    expected = np.mean(treated - control > 1.96 * np.sqrt(pooled * (1 - pooled) / 50))
    assert found == pytest.approx(expected, abs=3.5 * np.sqrt(expected * (1 - expected) / 200))


def test_a_continuous_protocol_still_takes_it():
    trials = run(KLEnrichmentDesigner(), ResampledScenario(*source()), "continuous")
    assert trials["failure"].isna().all()


def test_another_coding_is_not_binary():
    with pytest.raises(ValueError, match="values 0 and 1"):
        run(KLEnrichmentDesigner(), ResampledScenario(*source(coding=(1, 2))))
