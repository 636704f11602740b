"""The truth is the scenario's, whatever prevalence the design was given."""

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner
from skenrich.baselines import NonAdaptive, PickTheWinner
from skenrich.confirmatory import ClaimDesigner, ClosedTest
from skenrich.simulation import CovariateScenario, ResampledScenario, SubgroupScenario, simulate

HALVES = {"subgroup": "subgroup", "prevalence": [0.5, 0.5]}


@pytest.fixture(params=["cells", "subjects"])
def run(request):
    def run(design, scenario, **options):
        if request.param == "subjects":
            design = make_pipeline(FunctionTransformer(), design)
        return simulate(design, scenario, n_subjects=2000, n_trials=12, random_state=0, **options)

    return run


def test_claims_are_false_by_the_scenario(run):
    design = ClaimDesigner(populations=["baseline"], **HALVES)
    null = run(design, SubgroupScenario([0.8, -0.2], prevalence=[0.2, 0.8])).trials
    assert null["false_claim"].any()
    assert null["false_claim"].equals(null["claim_baseline"])
    # At the design's shares there would be no benefit, so this time every claim is true.
    benefit = SubgroupScenario([0.2, -0.2], prevalence=[0.8, 0.2])
    real = run(design, benefit, closed_test=ClosedTest(alpha=0.45))
    assert real.trials["claim_baseline"].any()
    assert not real.trials["false_claim"].any()


@pytest.mark.parametrize(
    ("design", "estimand", "expected"),
    [
        (NonAdaptive(**HALVES), "baseline", 0.2),
        (NonAdaptive(**HALVES), "enrolled", 0.2),
        (PickTheWinner(**HALVES), "enrolled", (0.2 + 1) / 2),
        (PickTheWinner(looks=[0.25, 0.5], **HALVES), "enrolled", 0.25 * 0.2 + 0.75),
        (KLEnrichmentDesigner(penalty=1e9, **HALVES), "optimal", 0.2),
    ],
)
def test_targets_are_the_scenarios(run, design, estimand, expected):
    scenario = SubgroupScenario([1, 0], prevalence=[0.2, 0.8])
    result = run(design, scenario, estimator=AdaptiveATEEstimator(estimand=estimand))
    assert np.allclose(result.trials["target"], expected, atol=1e-6)


def scenarios(share):
    def covariates(n, rng):
        return pd.DataFrame({"subgroup": (rng.random(n) > share).astype(int)})

    X = pd.DataFrame({"subgroup": (np.arange(300) >= 300 * share).astype(int)})
    y = pd.DataFrame({"outcome": np.sin(np.arange(300)), "treatment": np.arange(300) % 2})
    return [
        SubgroupScenario([0, 0], prevalence=[share, 1 - share]),
        CovariateScenario(covariates, 0.0),
        ResampledScenario(X, y, strata="subgroup"),
    ]


@pytest.mark.parametrize(("share", "is_wrong"), [(1 / 3, False), (0.4, True)])
def test_the_study_says_when_the_shares_differ(run, share, is_wrong):
    design = NonAdaptive(subgroup="subgroup", prevalence={1: 0.67, 0: 0.33})
    for scenario in scenarios(share):
        notes = " ".join(run(design, scenario).summary().notes)
        assert ("was given the prevalence 0.33, 0.67" in notes) == is_wrong
