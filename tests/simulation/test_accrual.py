"""Trials on a calendar, against closed forms."""

from functools import partial

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.stats import norm
from trials import assert_rate, words

from skenrich import KLEnrichmentDesigner
from skenrich.baselines import NonAdaptive, PickTheWinner
from skenrich.confirmatory import SequentialTest
from skenrich.simulation import Accrual, SubgroupScenario, SurvivalScenario, simulate, tune_penalty
from skenrich.simulation._scenarios.model import model_of

PLAIN, N_TRIALS = NonAdaptive(subgroup=0), 4000


def run(design=PLAIN, scenario=None, n_subjects=400, n_trials=N_TRIALS, **options):
    scenario = scenario or SubgroupScenario([0.3, 0.3])
    return simulate(
        design,
        scenario,
        n_subjects=n_subjects,
        n_trials=n_trials,
        alpha=0.025,
        random_state=0,
        **options,
    )


def assert_mean(result, measure, expected):
    value, error = result.summary().loc[measure]
    assert abs(value - expected) <= 3.5 * error + 1e-9, value


def test_a_delay_leaves_outcomes_pending_and_adds_to_the_duration():
    result = run(accrual=Accrual(20, delay=3, dropout=0.05))
    assert_mean(result, "duration", 400 / 20 + 3 - 0.0087)  # the very last may be lost sooner
    assert_mean(result, "time_at_look_1", 10)
    assert_mean(result, "known_at_look_1", (199 - 60) * np.exp(-0.15))
    assert_mean(result, "n_known", 400 * np.exp(-0.15))
    assert_rate(result.summary().loc["coverage", "value"], 0.975, N_TRIALS)


def test_a_pause_and_screening_make_the_trial_longer():
    assert_mean(run(accrual=Accrual({0: 0, 2: 10, 5: 0, 9: 50})), "duration", 9 + (400 - 30) / 50)
    winner = run(
        PickTheWinner(subgroup=0),
        SubgroupScenario([0, 3], prevalence=[0.75, 0.25]),
        accrual=Accrual(20),
    )
    assert_mean(winner, "n_screened", 800)
    assert_mean(winner, "duration", (200 + 800) / 20)


def test_those_enrolled_while_a_stage_matures_count_in_the_size():
    result = run(
        scenario=SubgroupScenario([3, 3]),
        accrual=Accrual(20, delay=4),
        sequential_test=SequentialTest(),
    )
    assert_mean(result, "expected_sample_size", 200 + 4 * 20)
    assert_mean(result, "duration", 10 + 4)


@pytest.mark.parametrize("propensity", [0.5, 2 / 3])
def test_power_agrees_with_schoenfeld(propensity):
    options = {"accrual": Accrual(40, events=600), "stage1_propensity": propensity}
    result = run(
        scenario=SurvivalScenario([0.8, 0.8], control_median=[8, 20]), n_subjects=900, **options
    )
    expected = norm.cdf(
        -np.log(0.8) * np.sqrt(600 * propensity * (1 - propensity)) - norm.isf(0.025)
    )
    assert_rate(result.summary().loc["rejection_rate", "value"], expected, N_TRIALS)
    assert result.trials["n_known"].eq(600).all()
    assert result.trials["target"].isna().all()


def test_the_duration_agrees_with_the_expected_events():
    hazard, loss = np.log(2) / 12, 0.01

    def events(date, first, last):
        """Among those who enter at a rate of 50 between two dates."""
        return (
            50
            * quad(
                lambda t: -np.expm1(-(hazard + loss) * (date - t)) * hazard / (hazard + loss),
                first,
                min(last, date),
            )[0]
        )

    look = brentq(lambda t: events(t, 0, 40) - 300, 1, 40)
    end = brentq(lambda t: events(t, look, 40) - 0.6 * 50 * (40 - look), look, 200)
    result = run(
        scenario=SurvivalScenario([1], control_median=12),
        n_subjects=2000,
        n_trials=600,
        accrual=Accrual(50, events=[300, 1200], dropout=loss),
    )
    assert_mean(result, "time_at_look_1", look)
    assert_mean(result, "duration", end)
    assert_rate(result.summary().loc["coverage", "value"], 0.975, 600)


def test_piecewise_hazards_and_covariates_give_their_survival_curves():
    rng, arm = np.random.default_rng(0), np.ones(100_000, int)
    delayed = SurvivalScenario(
        [[1, 0.5]], change_times=[1], control_median=2, horizon=3, censoring=0
    )
    varying = SurvivalScenario(
        lambda X: np.column_stack([X[:, 0], X[:, 0] / 2]),
        change_times=[1],
        control_median=2,
        covariates=lambda n, rng: np.ones((n, 1)),
    )
    for world in map(model_of, (varying, delayed)):
        time, _ = world.times(cohort := world.draw(len(arm), rng), arm, rng)
        assert_rate(np.mean(time > 3), 0.5, len(arm))
    assert np.minimum(time, 3).mean() == pytest.approx(
        cohort.means[0, 1], abs=3.5 * np.sqrt(1.2 / len(arm))
    )
    assert np.minimum(time, 3).var() == pytest.approx(
        cohort.variances[0, 1], rel=3.5 * np.sqrt(2 / len(arm))
    )


def test_a_restricted_mean_takes_an_interim_before_its_horizon():
    scenario = SurvivalScenario([0.6, 1], control_median=12, horizon=24, censoring=0.1)
    result = run(KLEnrichmentDesigner(subgroup=0), scenario, n_trials=100, accrual=Accrual(40))
    assert result.trials["time_at_look_1"].max() < 24
    assert_mean(result, "bias", 0)


def test_a_tilt_finds_a_hazard_ratio_that_depends_on_a_covariate():
    scenario = SurvivalScenario(
        lambda X: np.exp(-0.6 * X[:, 0]), covariates=lambda n, rng: rng.normal(size=(n, 3))
    )
    trials = run(
        KLEnrichmentDesigner(penalty="auto", min_acceptance_rate=0.3),
        scenario,
        800,
        10,
        closed_test=True,
    ).trials
    assert trials["claim_favoured"].all()
    assert not trials["false_claim"].all()


def test_tune_penalty_can_limit_the_duration():
    tune = partial(
        tune_penalty,
        KLEnrichmentDesigner(subgroup=0),
        SubgroupScenario([0, 0.4]),
        n_subjects=400,
        penalties=[0.05, 2],
        n_trials=500,
        random_state=0,
    )
    assert [tune(accrual=Accrual(20), max_duration=x).penalty for x in (None, 23)] == [0.05, 2]
    for options, message in [
        ({"accrual": Accrual(20)}, "within max_duration=5"),
        ({}, "needs accrual"),
    ]:
        with pytest.raises(ValueError, match=message):
            tune(max_duration=5, **options)


@pytest.mark.parametrize(
    ("rate", "settings", "scenario", "message"),
    [
        (0, {}, None, "zero throughout"),
        (-1, {}, None, "rate must be"),
        ({1: 10}, {}, None, "start at 0"),
        ({0: 10, 5: 0}, {}, None, "about 50 candidates"),
        ({0: 10, 45: 0}, {}, SubgroupScenario([0, 3]), "accrual ended before"),
        (10, {"dropout": 0.1}, None, "no delay"),
        (10, {"events": 100}, None, "for a SurvivalScenario"),
        (10, {"delay": 1}, SurvivalScenario([1, 1]), "delay has no meaning"),
        (10, {"events": 500}, SurvivalScenario([1, 1]), "cannot have events"),
        (10, {"events": [200, 100]}, SurvivalScenario([1, 1]), "must increase"),
        (10, {"events": [50, 100, 200]}, SurvivalScenario([1, 1]), "3 counts"),
        (
            100,
            {"events": [200, 300]},
            SurvivalScenario([1, 1], control_median=12),
            "a stage is empty",
        ),
        (10, {"events": 350, "follow_up": 1}, SurvivalScenario([1, 1]), "never reach"),
        (10, {"follow_up": 1}, SurvivalScenario([1, 1], horizon=2), "followed to horizon"),
    ],
)
def test_impossible_plans(rate, settings, scenario, message):
    with pytest.raises(ValueError, match=message):
        run(PickTheWinner(subgroup=0), scenario, n_trials=20, accrual=Accrual(rate, **settings))


def test_a_look_before_any_outcome_names_the_delay():
    result = run(PickTheWinner(subgroup=0), None, n_trials=20, accrual=Accrual(100, delay=12))
    assert result.trials["failure"].notna().all()
    assert "within delay=12 of it" in words(result.summary())
