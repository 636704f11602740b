"""Error rates of survival trials on a calendar, and of weighting. Run with -s to see the rates."""

import numpy as np
import pytest
from joblib import Parallel, delayed
from scipy.stats import norm
from sklearn.base import clone
from trials import assert_at_most, assert_rate, dropout_trial

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner
from skenrich._stats.events import cut_at, logrank
from skenrich.baselines import NonAdaptive
from skenrich.confirmatory import ClaimDesigner, ClosedTest, SequentialTest
from skenrich.simulation import Accrual, SurvivalScenario, simulate

pytestmark = pytest.mark.slow
ALPHA, N_TRIALS = 0.025, 40_000
CLAIMS = ClaimDesigner(subgroup=0, populations={"S": [0], "F": "baseline"})
GREEDY = KLEnrichmentDesigner(subgroup=0, penalty=0)
# The interim has seen about a third of Stage 1's events, and the subgroups' medians differ threefold.
CASES = {
    "immature": ({}, {"events": 0.7}, 0.5),
    "heavy censoring": ({"censoring": 0.6}, {"follow_up": 12, "dropout": 0.02}, 0.5),
    "2:1": ({}, {"events": 0.7}, 2 / 3),
    "1:2, heavy censoring": ({"censoring": 0.6}, {"follow_up": 12, "dropout": 0.02}, 1 / 3),
    "2:1, heavy censoring": ({"censoring": 0.6}, {"follow_up": 12, "dropout": 0.02}, 2 / 3),
    "looks set by events": ({}, {"events": [60, 420]}, 0.5),
}


def run(label, design, scenario, n_trials, **options):
    options |= {"n_subjects": 600, "n_trials": n_trials, "n_jobs": -1, "progress": False}
    value = simulate(design, scenario, alpha=ALPHA, random_state=0, **options).summary()["value"]
    print(
        f"\nRATE {label}: {value.filter(regex='rejection|familywise|known|failure').round(4).to_dict()}"
    )
    return value


@pytest.mark.parametrize("design", [CLAIMS, GREEDY], ids=["claims", "penalty 0"])
@pytest.mark.parametrize("name", CASES)
def test_size_and_familywise_error(name, design):
    settings, calendar, propensity = CASES[name]
    scenario = SurvivalScenario([1, 1], control_median=[8, 24], **settings)
    options = {
        "accrual": Accrual(30, **calendar),
        "stage1_propensity": propensity,
        "closed_test": True,
    }
    value = run(f"{name} {type(design).__name__}", design, scenario, N_TRIALS, **options)
    assert_rate(value["rejection_rate"], ALPHA, N_TRIALS)
    assert_at_most(value["familywise_error"], ALPHA, N_TRIALS)


@pytest.mark.parametrize("ratios", [[1, 1], [1, 0.5]])
def test_with_three_stages_and_stopping(ratios):
    options = {
        "sequential_test": SequentialTest(),
        "closed_test": ClosedTest(efficacy="obrien-fleming"),
    }
    design, scenario = (
        clone(CLAIMS).set_params(looks=[0.4, 0.7]),
        SurvivalScenario(ratios, control_median=[8, 24]),
    )
    value = run(
        f"three stages {ratios}",
        design,
        scenario,
        N_TRIALS,
        accrual=Accrual(30, events=0.7),
        **options,
    )
    assert_at_most(value["familywise_error"], ALPHA, N_TRIALS)
    if ratios == [1, 1]:
        assert_rate(value["rejection_rate"], ALPHA, N_TRIALS)


def test_a_tilt():
    scenario = SurvivalScenario(
        1.0,
        control_median=lambda X: 12 * np.exp(0.6 * X[:, 0]),
        covariates=lambda n, rng: rng.normal(size=(n, 3)),
    )
    options = {
        "accrual": Accrual(30, events=0.5, dropout=0.02),
        "stage1_propensity": 1 / 3,
        "closed_test": True,
    }
    value = run(
        "tilt",
        KLEnrichmentDesigner(penalty="auto", min_acceptance_rate=1 / 3),
        scenario,
        20_000,
        **options,
    )
    assert_rate(value["rejection_rate"], ALPHA, 20_000)
    assert_at_most(value["familywise_error"], ALPHA, 20_000)


def test_a_split_by_calendar_time_fails_where_the_split_by_enrolment_holds():
    """The interim sees a marker that foretells each event, and keeps the subgroup that looks best."""
    rng, n_trials, n_groups, size = np.random.default_rng(0), 20_000, 2, 150
    rejected = {}

    def score(time, event, arm, date, entry):
        scores = logrank(*cut_at(entry, time, event, date), np.zeros(time.shape, int))
        return (scores * arm).sum(axis=1), (scores**2).sum(axis=1) / 4

    def cohort(start):
        shape = n_trials, size
        return (
            rng.exponential(24, shape),
            np.ones(shape, bool),
            rng.random(shape) < 0.5,
            start + rng.uniform(0, 6, shape),
        )

    groups, (time2, event2, arm2, entry2) = [cohort(0) for _ in range(n_groups)], cohort(6)
    early, final = (
        np.array([score(t, e, a, date, entry) for t, e, a, entry in groups]) for date in (6, 40)
    )
    late = score(time2, event2, arm2, 40, entry2)
    # A perfect marker shows the events to come. Keep the subgroup whose future looks better.
    chosen, trials = (final - early)[:, 0].argmax(axis=0), np.arange(n_trials)
    increment = (final - early)[chosen, :, trials].T + late
    for name, first, second in [("calendar", early, increment), ("enrolment", final, late)]:
        largest = (first[:, 0] / np.sqrt(first[:, 1])).max(axis=0)
        combined = norm.ppf(norm.cdf(largest) ** n_groups) + second[0] / np.sqrt(second[1])
        rejected[name] = np.mean(combined / np.sqrt(2) > norm.isf(ALPHA))
    print(f"\nRATE split by {rejected}")
    assert_rate(rejected["enrolment"], ALPHA, n_trials)
    assert rejected["calendar"] > ALPHA + 6 * np.sqrt(ALPHA / n_trials)


@pytest.mark.parametrize("subgroup", [None, 0])
@pytest.mark.parametrize("curved", [False, True])
def test_weighting_is_unbiased_where_dropping_is_not(subgroup, curved):
    n_trials = 2000

    def one(seed):
        X, y = dropout_trial(seed, 800, curved=curved)
        design = None if subgroup is None else NonAdaptive(subgroup=subgroup)
        fits = [
            AdaptiveATEEstimator(design, estimand="enrolled", missing=x, random_state=0).fit(X, y)
            for x in ("weight", "drop")
        ]
        return [(fit.ate_ - 0.3, abs(fit.ate_ - 0.3) < 1.96 * fit.stderr_) for fit in fits]

    found = np.array(Parallel(-1)(map(delayed(one), range(n_trials))))
    (bias, covered), error = found.mean(axis=0).T, found[:, 0, 0].std() / np.sqrt(n_trials)
    print(
        f"\nRATE weight and drop, subgroup={subgroup} curved={curved}: bias {bias} ± {error:.4f}, "
        f"coverage {covered}"
    )
    assert abs(bias[0]) < 3.5 * error < abs(bias[1]) / 5
    assert_at_most(1 - covered[0], 0.05, n_trials)
    assert covered[1] < 0.95 - 6 * np.sqrt(0.95 * 0.05 / n_trials)
