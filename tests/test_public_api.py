"""What is public is permanent, so it is listed here, and all of it is documented."""

import importlib
import inspect
import pkgutil
import re

import pytest
from trials import ROOT

import skenrich

PUBLIC = {
    "skenrich": "AdaptiveATEEstimator EnrichmentWarning KLEnrichmentDesigner TiltSampler Trial "
    "TrialProtocol __version__ join_outcomes load_design read_log read_manifest save_design trial_outcomes",
    "skenrich.baselines": "EnrichedGridHolm HardCutoff NonAdaptive PickTheWinner",
    "skenrich.confirmatory": (
        "ClaimDesigner ClosedTest CriteriaDesigner SelectionDesigner SequentialTest boundaries "
        "conditional_power"
    ),
    "skenrich.datasets": "load_actg175 load_opt make_trial",
    "skenrich.inspection": "EnrichmentGain enrichment_gain explain",
    "skenrich.learners": "BorrowingLearner DRLearner EconMLLearner ModelAveragingRegressor TLearner",
    "skenrich.model_selection": "ArmStratifiedKFold enrolled_effect_scorer",
    "skenrich.plotting": "ComparisonDisplay EnrolmentDisplay ForestDisplay GainDisplay "
    "ObjectiveDisplay PenaltyPathDisplay SurvivalDisplay",
    "skenrich.report": "final_report interim_report simulation_report",
    "skenrich.simulation": (
        "Accrual CovariateScenario PenaltyTuning ResampledScenario SampleSize SimulationResult "
        "SubgroupScenario SurvivalScenario compare sample_size simulate tune_penalty"
    ),
    "skenrich.survival": "cut_follow_up hazard_ratios logrank_scores restricted_mean",
}


def test_no_other_module_is_public():
    names = [found.name for found in pkgutil.walk_packages(skenrich.__path__, "skenrich.")]
    assert {"skenrich", *(name for name in names if "._" not in name)} == set(PUBLIC)


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names_are_documented_with_examples(name):
    module, manual = (
        importlib.import_module(name),
        (ROOT / "docs" / "api.md").read_text(encoding="utf-8"),
    )
    assert module.__all__ == PUBLIC[name].split()
    for item in (getattr(module, x) for x in module.__all__ if x != "__version__"):
        assert ">>>" in item.__doc__
        assert item.__name__ in manual
        assert f"{name}.{item.__name__}\n" in (ROOT / "docs" / "reference.rst").read_text()
        listed = re.search(rf"\| `{item.__name__}\((.+)\)`", manual)
        assert not listed or set(re.findall(r"\w+", listed[1])) <= set(
            inspect.signature(item).parameters
        )
        if "Parameters\n" in item.__doc__:
            assert all(
                parameter in item.__doc__ for parameter in inspect.signature(item).parameters
            )
        for method, function in inspect.getmembers(item, inspect.isfunction):
            assert method.startswith("_") or inspect.getdoc(function)
