"""Conditional power for times with events, against plain simulations of the rest of the trial."""

import numpy as np
import pytest
from scipy.stats import norm

from skenrich import AdaptiveATEEstimator, EnrichmentWarning, KLEnrichmentDesigner, trial_outcomes
from skenrich.baselines import NonAdaptive
from skenrich.confirmatory import ClosedTest, SequentialTest, boundaries, conditional_power
from skenrich.simulation import SurvivalScenario, simulate

SIZE = 400  # of each stage
EVENTS = 360  # in the end, half of them in each stage
N_DRAWS = 2000
CRITICAL = norm.isf(0.025)


def interim(n_events, ratio=0.8, propensity=0.5, rates=(1.0, 1.0), **options):
    """Stage 1 in two subgroups, followed from a common start until it has so many events."""
    rng = np.random.default_rng(0)
    group, arm = np.arange(SIZE) % 2, rng.permutation(SIZE) < propensity * SIZE
    due = rng.exponential(1 / (np.take(rates, group) * ratio**arm))
    end = np.sort(due)[n_events - 1]
    y = trial_outcomes(
        np.minimum(due, end), arm, event=due <= end, propensity=propensity, **options
    )
    return group[:, None], y


def moments(due, arm, group, n_events, null):
    """E − O and its variance in each draw, when follow-up ends at so many events."""
    order = due.argsort(axis=1)
    arm, group = (np.take_along_axis(np.broadcast_to(x, due.shape), order, 1) for x in (arm, group))
    score = variance = 0.0
    for own in (group == 0, group == 1):
        treated, control = (
            x[:, ::-1].cumsum(axis=1)[:, ::-1][:, :n_events] for x in (own & arm, own & ~arm)
        )
        chance = null * treated / np.maximum(null * treated + control, 1e-9)
        score += (own[:, :n_events] * (chance - arm[:, :n_events])).sum(axis=1)
        variance += (own[:, :n_events] * chance * (1 - chance)).sum(axis=1)
    return score, variance


def finish(X, y, ratio, null=1.0, rates=(1.0, 1.0), later=(0.5, 0.5), n_later=EVENTS // 2):
    """Both stages' scores and variances, as (stage, draw). `later` is Stage 2's propensities."""
    rng, shape = np.random.default_rng(1), (N_DRAWS, SIZE)
    arm, group = y["treatment"] == 1, X[:, 0]
    more = rng.exponential(1 / (np.take(rates, group) * ratio**arm), shape)
    first = moments(y["outcome"] + ~y["event"] * more, arm, group, EVENTS // 2, null)
    group = rng.integers(2, size=shape)
    arm = rng.random(shape) < np.take(later, group)
    due = rng.exponential(1 / (np.take(rates, group) * ratio**arm))
    return np.stack([first, moments(due, arm, group, n_later, null)], axis=1)


def combined(scores, variances):
    return (scores / np.sqrt(variances)).sum(axis=0) / np.sqrt(2)


def assert_chance(forecast, passed):
    """Within 3.5 Monte Carlo errors, and where a wrong forecast would show."""
    rate = passed.mean()
    assert 0.01 < rate < 0.99
    assert forecast == pytest.approx(rate, abs=3.5 * np.sqrt(rate * (1 - rate) / N_DRAWS))


@pytest.mark.parametrize(
    ("n_seen", "ratio", "options"),
    [
        (60, 0.75, {}),
        (120, 0.9, {}),
        (180, 0.8, {}),
        (90, 0.8, {"rates": (1.0, 3.0)}),
        (90, 0.75, {"propensity": 0.75}),
    ],
    ids=["early", "late", "mature", "prognostic_subgroups", "unequal_arms"],
)
def test_the_overall_forecast_at_an_assumed_ratio(n_seen, ratio, options):
    X, y = interim(n_seen, **options)
    design = NonAdaptive(subgroup=0).fit(X, y)
    rates = options.get("rates", (1.0, 1.0))
    scores, variances = finish(X, y, ratio, rates=rates, later=design.stage2_propensity_)
    forecast = conditional_power(design, events=EVENTS, effect=ratio, alpha=0.025)
    assert_chance(forecast, scores.sum(axis=0) / np.sqrt(variances.sum(axis=0)) > CRITICAL)


def test_the_forecast_of_a_tilt_that_enrols_everyone():
    X, y = interim(90)
    design = KLEnrichmentDesigner(penalty=1e6, random_state=0).fit(X, y)
    scores, variances = finish(0 * X, y, 0.8)
    forecast = conditional_power(design, events=EVENTS, effect=0.8, alpha=0.025)
    assert_chance(forecast, scores.sum(axis=0) / np.sqrt(variances.sum(axis=0)) > CRITICAL)


@pytest.mark.parametrize(
    ("seen", "ratio", "margin", "longer", "propensity"),
    [
        (0.8, 0.8, 0, True, 0.5),
        (1.0, 1.0, 1.3, True, 0.5),
        (1.0, 1.0, 1.3, False, 0.5),
        (1.2, 1.2, 1.5, True, 0.5),
        (1.0, 1.0, 1.3, True, 0.75),
    ],
)
def test_the_forecast_of_a_claim(seen, ratio, margin, longer, propensity):
    X, y = interim(90, seen, propensity)
    design = NonAdaptive(subgroup=0, greater_is_better=longer).fit(X, y)
    sign = 1 if longer else -1
    test = ClosedTest(populations=["baseline"], margin=margin)
    forecast = conditional_power(design, events=EVENTS, effect=ratio, closed_test=test)
    stages = finish(X, y, ratio, (margin or 1) ** sign, later=design.stage2_propensity_)
    assert_chance(forecast, sign * combined(*stages) > CRITICAL)


@pytest.mark.parametrize(
    ("ratio", "margin", "longer", "events"),
    [
        (0.8, 0, True, EVENTS),
        (1.0, 1.3, True, EVENTS),
        (1.0, 1.3, False, EVENTS),
        (0.8, 0, True, 500),
    ],
)
def test_the_sequential_forecast_after_a_finished_stage(ratio, margin, longer, events):
    X, y = interim(EVENTS // 2, ratio)
    design = NonAdaptive(subgroup=0, greater_is_better=longer)
    test = SequentialTest(design, events=events, effect=ratio, margin=margin, efficacy=None)
    test.fit(X, y)
    assert (test.next_stage_size_, test.next_stage_events_) == (SIZE, events // 2)
    sign = 1 if longer else -1
    stages = finish(X, y, ratio, (margin or 1) ** sign, n_later=events // 2)
    assert_chance(test.conditional_power_, sign * combined(*stages) > CRITICAL)


def test_reestimation_raises_the_events_to_schoenfelds_number():
    X, y = interim(EVENTS // 2, 0.8)
    test = SequentialTest(
        NonAdaptive(subgroup=0),
        events=EVENTS,
        effect=0.8,
        target_power=0.95,
        promising=0.01,
        max_increase=10,
    ).fit(X, y)
    path = test.summary()
    needed = np.sqrt(2) * boundaries([0.5])["critical_value"].iloc[-1] - path["statistic"].iloc[0]
    # Schoenfeld's 4 is the events times the variance of the log ratio.
    factor = EVENTS / 2 * path["stderr"].iloc[0] ** 2
    assert factor == pytest.approx(4, rel=0.05)
    events = factor * ((needed + norm.ppf(0.95)) / np.log(0.8)) ** 2
    assert events > EVENTS / 2
    assert test.next_stage_events_ == pytest.approx(events, abs=1.5)  # both are rounded up
    assert test.next_stage_events_ == pytest.approx(test.next_stage_size_ * 0.45, abs=1)


def test_events_give_the_maturity(no_warning):
    design = NonAdaptive(subgroup=0).fit(*interim(90))
    assert conditional_power(design, events=EVENTS) == conditional_power(design, maturity=0.5)
    with pytest.raises(EnrichmentWarning, match="give events="):
        conditional_power(design)
    assert 0 < conditional_power(NonAdaptive(subgroup=0).fit(*interim(SIZE))) < 1


def test_a_stage_that_is_short_of_its_events_draws_a_warning(no_warning):
    test = SequentialTest(NonAdaptive(subgroup=0), events=EVENTS)
    assert test.fit(*interim(180)).decision_ == "continue"
    with pytest.raises(EnrichmentWarning, match="Stage 1 has 90 of its 180 planned events"):
        test.fit(*interim(90))


def test_refusals():
    design = NonAdaptive(subgroup=0).fit(*interim(90))
    for options, message in [
        ({"events": 90}, "above the 90 so far"),
        ({"events": 801}, "at most the 800 subjects"),
        ({"events": EVENTS, "maturity": 0.5}, "only one of them"),
        ({"events": EVENTS, "effect": 0.0}, "hazard ratio, so it must be positive"),
        ({"events": EVENTS, "effect": [0.7, 0.8, 0.9]}, "each subgroup|subgroups"),
    ]:
        with pytest.raises(ValueError, match=message):
            conditional_power(design, **options)
    X, y = interim(180, horizon=0.2)
    with pytest.raises(ValueError, match="no horizon"):
        conditional_power(design.fit(X, y), events=EVENTS)
    with pytest.raises(ValueError, match="no horizon"):
        SequentialTest(design, events=EVENTS).fit(X, y)
    assert SequentialTest(design).fit(X, y).next_stage_events_ is None
    with pytest.raises(ValueError, match="hazard ratio with no margin"):
        simulate(
            NonAdaptive(subgroup=0),
            SurvivalScenario([1.0, 1.0], outcome="times"),
            n_subjects=200,
            n_trials=2,
            futility=0.1,
            estimator=AdaptiveATEEstimator(margin=1.3),
        )
