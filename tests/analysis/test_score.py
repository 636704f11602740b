"""statistic="score"."""

import numpy as np
import pytest
from counted_trials import counted_trial
from scipy.stats import chi2_contingency, norm
from sklearn.dummy import DummyRegressor
from sklearn.pipeline import make_pipeline
from trials import assert_at_most, assert_rate, words

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner
from skenrich.baselines import EnrichedGridHolm, NonAdaptive
from skenrich.confirmatory import ClaimDesigner, ClosedTest, SequentialTest, conditional_power
from skenrich.datasets import make_trial
from skenrich.simulation import SubgroupScenario, simulate

SCALES = ["difference", "ratio", "odds_ratio"]
ONE_GROUP = NonAdaptive(subgroup="group")
DESIGNS = {
    "subgroups": KLEnrichmentDesigner(subgroup="subgroup"),
    "tilt": KLEnrichmentDesigner(min_acceptance_rate=0.4, random_state=0),
}


def farrington_manning(scale, null, events, sizes):
    """The textbook statistic, from the closed forms for the risks under the null."""
    (x0, x1), (n0, n1) = events, sizes
    p0, p1, total = x0 / n0, x1 / n1, x0 + x1
    if scale == "difference":
        size = n0 + n1
        cubic = [
            size,
            (n1 + 2 * n0) * null - size - total,
            (n0 * null - size - 2 * x0) * null + total,
        ]
        roots = np.roots([*cubic, x0 * null * (1 - null)]).real
        r0 = np.sort(roots)[1]
        r1 = r0 + null
        return (p1 - p0 - null) / np.sqrt(r1 * (1 - r1) / n1 + r0 * (1 - r0) / n0)
    if scale == "ratio":
        r0 = np.roots([(n0 + n1) * null, -(n1 * null + x1 + n0 + x0 * null), total]).min()
        r1 = r0 * null
        return (p1 - null * p0) / np.sqrt(r1 * (1 - r1) / n1 + null**2 * r0 * (1 - r0) / n0)
    roots = np.roots([n0 * (null - 1), n1 * null + n0 - total * (null - 1), -total])
    r0 = roots[(roots > 0) & (roots < 1)][0]
    r1 = r0 * null / (1 + r0 * (null - 1))
    return (x1 - n1 * r1) * np.sqrt(1 / (n1 * r1 * (1 - r1)) + 1 / (n0 * r0 * (1 - r0)))


@pytest.mark.parametrize("events", [(9, 31), (3, 0), (0, 7), (48, 97)])
@pytest.mark.parametrize(
    ("scale", "margin", "null"),
    [("difference", 0.1, -0.1), ("ratio", 1.25, 0.8), ("odds_ratio", 2, 0.5)],
)
def test_each_stage_has_the_statistic_of_farrington_and_manning(scale, margin, null, events):
    sizes = (50, 100)
    X, y = counted_trial([[events], [(20, 45)]], sizes, 2 / 3)
    settings = {"scale": scale, "margin": margin, "statistic": "score"}
    expected = [farrington_manning(scale, null, x, sizes) for x in (events, (20, 45))]
    closed = ClosedTest(ONE_GROUP, populations=["baseline"], **settings).fit(X, y)
    sequential = SequentialTest(ONE_GROUP, efficacy=None, **settings).fit(X, y)
    assert closed.pvalues_adjusted_[0] == pytest.approx(norm.sf(sum(expected) / np.sqrt(2)))
    assert sequential.pvalue_ == pytest.approx(closed.pvalues_adjusted_[0])
    pooled = farrington_manning(scale, null, np.add(events, (20, 45)), (100, 200))
    estimator = AdaptiveATEEstimator(ONE_GROUP, **settings).fit(X, y)
    assert estimator.pvalue_ == pytest.approx(norm.sf(pooled))


@pytest.mark.parametrize("scale", SCALES)
def test_without_a_margin_every_scale_gives_pearsons_test(scale):
    X, y = counted_trial([[(4, 19)], [(7, 22)]], (60, 120), 2 / 3)
    expected = chi2_contingency([[11, 109], [41, 199]], correction=False).pvalue
    settings = {"scale": scale, "statistic": "score", "alternative": "two-sided"}
    assert AdaptiveATEEstimator(ONE_GROUP, **settings).fit(X, y).pvalue_ == pytest.approx(expected)
    # Without subgroups the arms are compared by AIPW scores, here with a model that learns nothing.
    flat = DummyRegressor(strategy="constant", constant=0.14)
    found = AdaptiveATEEstimator(outcome_learner=flat, **settings).fit(X, y).pvalue_
    assert norm.isf(found / 2) == pytest.approx(norm.isf(expected / 2), rel=0.02)


def test_the_interval_is_newcombes_published_one():
    # Newcombe (1998), example (a): 56/70 against 48/80 has Mee's interval from 0.0533 to 0.3377.
    X, y = counted_trial([[(24, 28)], [(24, 28)]], (40, 35), 35 / 75)
    found = AdaptiveATEEstimator(ONE_GROUP, statistic="score").fit(X, y).conf_int()
    assert found == pytest.approx((0.0533, 0.3377), abs=5e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("kind", [AdaptiveATEEstimator, SequentialTest])
def test_the_interval_agrees_with_the_test(kind, design, scale):
    X, y = make_trial(300, n_subgroups=2, outcome="binary", design=DESIGNS[design], random_state=1)
    y["outcome"] = np.random.default_rng(0).random(len(y)) < 0.25
    y["outcome"][::9] = np.nan
    test = kind(DESIGNS[design], scale=scale, statistic="score", outcome_learner="ridge")
    test.set_params(missing="weight", **({"efficacy": None} if kind is SequentialTest else {}))
    lower, _ = test.fit(X, y).conf_int()
    assert "score test" in words(test.summary())
    test.set_params(margin=-lower if scale == "difference" else 1 / lower)
    assert test.fit(X, y).pvalue_ == pytest.approx(0.025, abs=1e-6)


@pytest.mark.parametrize("design", [*DESIGNS.values(), EnrichedGridHolm(subgroup="subgroup")])
def test_it_changes_no_estimate_and_agrees_with_wald_in_a_large_trial(design):
    X, y = make_trial(6000, n_subgroups=2, design=design, random_state=0)
    y["outcome"] = np.random.default_rng(0).random(len(y)) < 0.4 + 0.03 * y["treatment"]
    wald, score = (AdaptiveATEEstimator(design, statistic=x).fit(X, y) for x in ("wald", "score"))
    assert (score.ate_, score.stderr_) == pytest.approx((wald.ate_, wald.stderr_))
    assert norm.isf(score.pvalue_) == pytest.approx(norm.isf(wald.pvalue_), abs=0.01)
    wald, score = (ClosedTest(design, statistic=x).fit(X, y) for x in ("wald", "score"))
    np.testing.assert_allclose(score.pvalues_adjusted_, wald.pvalues_adjusted_, rtol=0.05)
    np.testing.assert_allclose(score.conf_int(), wald.conf_int(), atol=5e-4)


@pytest.mark.parametrize(("risk", "propensity", "margin"), [(0.1, 2 / 3, 0), (0.95, 0.5, 0.1)])
def test_the_fast_path_keeps_the_level_that_wald_misses(risk, propensity, margin):
    rates = {}
    for statistic in ("wald", "score"):
        study = simulate(
            ClaimDesigner(subgroup="g"),
            SubgroupScenario([-margin] * 2, control_mean=risk, outcome="binary"),
            n_subjects=500,
            n_trials=10_000,
            stage1_propensity=propensity,
            closed_test=ClosedTest(statistic=statistic, margin=margin),
            random_state=0,
        )
        rates[statistic] = study.trials["false_claim"].mean()
    assert_at_most(rates["score"], 0.025, 10_000)
    assert rates["wald"] > 0.025 + 3.5 * np.sqrt(0.025 * 0.975 / 10_000)


@pytest.mark.parametrize(("wrap", "n_trials"), [(lambda x: x, 5000), (make_pipeline, 40)])
def test_a_simulated_interval_is_the_tests_own(wrap, n_trials):
    trials = simulate(
        wrap(ONE_GROUP),
        SubgroupScenario([0, 0], control_mean=0.1, outcome="binary"),
        n_subjects=300,
        n_trials=n_trials,
        stage1_propensity=0.75,
        estimator=AdaptiveATEEstimator(statistic="score", alternative="two-sided"),
        alpha=0.3,
        random_state=0,
    ).trials.query("failure.isna()")
    assert (trials["covered"] != trials["rejected"]).all()
    assert_rate(trials["rejected"].mean(), 0.3, len(trials))


def test_conditional_power_is_that_of_the_score_test():
    X, y = counted_trial([[(2, 12)]], (40, 160), 0.8)
    design = ClaimDesigner(subgroup="group", populations=["baseline"]).fit(X, y)
    banked = farrington_manning("difference", 0, (2, 12), (40, 160))
    rng = np.random.default_rng(0)
    treated = rng.binomial(200, 0.8, 40_000)
    events = rng.binomial([200 - treated, treated], [[0.05], [0.2]])
    risk = events.sum(axis=0) / 200
    gap = events[1] / treated - events[0] / (200 - treated)
    late = gap / np.sqrt(risk * (1 - risk) * (1 / treated + 1 / (200 - treated)))
    expected = np.mean(banked + late > np.sqrt(2) * norm.isf(0.025))
    found = conditional_power(design, effect=0.15, closed_test=ClosedTest(statistic="score"))
    assert_rate(found, expected, 20_000)


@pytest.mark.parametrize("kind", [AdaptiveATEEstimator, ClosedTest, SequentialTest])
@pytest.mark.parametrize(
    ("settings", "recode", "message"),
    [
        ({"statistic": "exact"}, lambda x: x, "statistic must be one of"),
        ({"statistic": "score"}, lambda x: x + np.arange(len(x)), "needs a binary outcome"),
        ({"statistic": "score", "scale": "ratio"}, lambda x: x + 1, "needs 0 for no event"),
        ({"statistic": "score", "margin": 10}, lambda x: x, "as large as any difference"),
    ],
)
def test_what_it_cannot_test_is_refused(kind, settings, recode, message):
    X, y = counted_trial([[(9, 12)], [(8, 15)]], 40)
    y["outcome"] = recode(y["outcome"])
    with pytest.raises(ValueError, match=message):
        kind(ONE_GROUP, **settings).fit(X, y)


def test_a_simulation_of_another_outcome_is_refused():
    with pytest.raises(ValueError, match="needs a binary outcome"):
        simulate(
            ONE_GROUP,
            SubgroupScenario([0, 0]),
            n_subjects=100,
            closed_test=ClosedTest(statistic="score"),
        )
