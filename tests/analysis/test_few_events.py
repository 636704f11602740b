"""A ratio, where an arm has few events or none."""

import numpy as np
import pytest
from counted_trials import counted_trial
from scipy.stats import chi2_contingency, norm

from skenrich import AdaptiveATEEstimator
from skenrich.baselines import NonAdaptive
from skenrich.confirmatory import ClosedTest, SequentialTest
from skenrich.report import final_report

PATHS = {
    "plain": (NonAdaptive(subgroup="group", greater_is_better=False), {}),
    "adjusted": (
        NonAdaptive(subgroup="group", greater_is_better=False),
        {"outcome_learner": "ridge"},
    ),
    "tilt": (NonAdaptive(greater_is_better=False), {}),
}


def trial(treated_events):
    """Each stage has 60 events in 200 controls, and this many in 200 treated, in four subgroups."""
    cells = [(15, len(range(group, treated_events, 4))) for group in range(4)]
    return counted_trial([cells, cells], 50)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("scale", ["ratio", "odds_ratio"])
def test_an_arm_without_events_gets_half_of_one_on_every_path(path, scale):
    design, settings = PATHS[path]
    table = SequentialTest(design, scale=scale, **settings).fit(*trial(0)).summary()
    effect = (0.5 / 200) / (60 / 200)
    variance = 1 / 0.5 + 1 / 60 - 2 / 200
    if scale == "odds_ratio":
        effect = (0.5 / 199.5) / (60 / 140)
        variance = 1 / 0.5 + 1 / 199.5 + 1 / 60 + 1 / 140
    np.testing.assert_allclose(table["effect"], effect)
    np.testing.assert_allclose(table["stderr"], np.sqrt(variance), rtol=1e-3)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("statistic", ["wald", "score"])
def test_fewer_treated_events_never_lose_the_claim(path, statistic):
    design, settings = PATHS[path]
    test = ClosedTest(
        design, populations=["baseline"], scale="ratio", statistic=statistic, **settings
    )
    scores = [norm.isf(test.fit(*trial(x)).pvalues_adjusted_[0]) for x in (0, 1, 2, 4, 5, 8)]
    assert min(scores) > 3.2  # half an event gives each stage 3.38
    if statistic == "score":
        assert scores[0] > scores[1] > scores[2] > scores[3]


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("stage_adjusted", [False, True])
def test_the_estimator_reads_few_events_from_the_raw_counts(path, stage_adjusted):
    design, settings = PATHS[path]
    estimator = AdaptiveATEEstimator(design, scale="ratio", **settings)
    estimator.set_params(stage_adjusted=stage_adjusted and path != "tilt")
    estimator.fit(*trial(1))
    assert estimator.ate_ == pytest.approx(2 / 120)
    # A subgroup without events borrows a little variance, from its own arm.
    assert 1 <= estimator.stderr_ / np.sqrt(1 / 2 + 1 / 120 - 2 / 400) * 1.01 < 1.1
    with pytest.raises(ValueError, match="an arm has no events"):
        estimator.fit(*trial(0))


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("scale", ["ratio", "odds_ratio"])
def test_the_estimators_score_test_needs_no_event(path, scale):
    design, settings = PATHS[path]
    settings = {"scale": scale, "statistic": "score", **settings}
    estimator = AdaptiveATEEstimator(design, **settings).fit(*trial(0))
    pearson = chi2_contingency([[120, 280], [0, 400]], correction=False).statistic
    assert norm.isf(estimator.pvalue_) == pytest.approx(np.sqrt(pearson), rel=0.01)
    assert estimator.ate_ == pytest.approx(0.5 / 120 if scale == "ratio" else 0.5 / 399.5 / (3 / 7))
    lower, upper = estimator.conf_int()
    assert lower == 0 < estimator.ate_ < upper < 0.04


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("scale", ["ratio", pytest.param("odds_ratio", marks=pytest.mark.slow)])
def test_nor_does_its_report(path, scale, no_figures, tmp_path):
    design, settings = PATHS[path]
    settings = {"scale": scale, "statistic": "score", **settings}
    estimator = AdaptiveATEEstimator(design, **settings).fit(*trial(0))
    claims = ClosedTest(design, **settings).fit(*trial(0))
    page = final_report(estimator, tmp_path / "final.html", closed_test=claims).read_text("utf-8")
    assert "The primary test passed" in page


@pytest.mark.parametrize("path", PATHS)
def test_half_an_event_has_the_outcomes_unit(path):
    design, settings = PATHS[path]
    X, y = trial(0)
    test = SequentialTest(design, scale="ratio", **settings)
    expected = test.fit(X, y).pvalue_
    y["outcome"] *= 100
    assert test.fit(X, y).pvalue_ == pytest.approx(expected)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("statistic", ["wald", "score"])
def test_a_stage_without_any_event_is_no_evidence(path, statistic):
    design, settings = PATHS[path]
    X, y = counted_trial([[(20, 8), (20, 9)], [(0, 0), (0, 0)]], 50)
    test = SequentialTest(design, scale="ratio", statistic=statistic, **settings).fit(X, y)
    assert test.summary()["stage_pvalue"][2] == pytest.approx(0.5)
