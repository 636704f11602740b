"""A quick part of the hard nulls whose working models are wrong, and of their plain benefits."""

import numpy as np
import pytest
from hard_nulls.conditions import (
    AT_MARGIN,
    DRIVEN,
    RARE_SITES,
    TRIAL_CELLS,
    WRONG_MODEL_CELLS,
    Cell,
    with_benefit,
)
from hard_nulls.hard_runs import (
    ALPHA,
    N_SUBJECTS,
    Rates,
    power_floor,
    run_trials,
    world_of,
)
from hard_nulls.plain_power import logrank_z
from scipy.stats import CensoredData, logrank, norm
from trials import assert_at_most

# A cell's place here is its seed, so later cells come last.
CELLS = [*WRONG_MODEL_CELLS[:20], *TRIAL_CELLS, *WRONG_MODEL_CELLS[20:]]


@pytest.mark.parametrize(
    "cell",
    [
        DRIVEN,
        DRIVEN._replace(outcome="binary"),
        DRIVEN._replace(shape="skewed"),
        DRIVEN._replace(shape="interacting"),
        DRIVEN._replace(shape="in one subgroup"),
        RARE_SITES._replace(null="harm at rare sites", rare_noise=3),
    ],
    ids=lambda cell: f"{cell.outcome}-{cell.shape or cell.null}",
)
def test_the_mean_effect_is_zero(cell):
    world, rng = world_of(cell._replace(missing="none", n_more_columns=0)), np.random.default_rng(0)
    X = world.candidates(200_000, rng)
    control, treated = (world.outcomes(X, np.full(len(X), arm), 1, 2, rng) for arm in (False, True))
    gaps = treated - control
    assert abs(gaps.mean()) < 3.5 * gaps.std() / np.sqrt(len(X))


@pytest.mark.parametrize("shape", ["curved", "skewed", "interacting", "spread", "in one subgroup"])
def test_each_subjects_hazard_ratio_is_the_margin(shape):
    world = world_of(AT_MARGIN._replace(shape=shape, n_more_columns=3))
    X = world.candidates(100, np.random.default_rng(0))
    control, treated = (
        world.fates(X, np.full(len(X), arm), 1, 2, np.random.default_rng(1))[0] for arm in (0, 1)
    )
    # The times are Weibull with a shape of 1.3, and the same draws serve both arms.
    np.testing.assert_allclose((control / treated) ** 1.3, world.margin)


def test_the_floor_for_power_is_that_of_a_z_test_of_half_the_subjects():
    cell = with_benefit(Cell(design="kl", analysis="enrolled"))
    variance = 1 + 0.3**2 + 0.5**2 * 0.4 * 0.6  # of the noise, of severity and of the subgroup
    drift = 0.4 / np.sqrt(4 * variance / (N_SUBJECTS / 2))
    # The floor's own drift comes from 100,000 subjects.
    error = np.sqrt(N_SUBJECTS / 2 / 100_000)
    assert abs(norm.ppf(power_floor(cell)) + norm.isf(ALPHA) - drift) < 3.5 * error


def test_the_reference_log_rank_test_is_scipys():
    world, rng = world_of(with_benefit(AT_MARGIN)), np.random.default_rng(0)
    treated = rng.random(300) < 0.5
    time, event = world.times(world.candidates(300, rng), treated, 1, 2, rng)
    arms = (CensoredData.right_censored(time[x], ~event[x]) for x in (~treated, treated))
    assert logrank_z(time, event, treated) == pytest.approx(logrank(*arms).statistic)


@pytest.mark.thorough
@pytest.mark.parametrize("n_trials", [1, pytest.param(10, marks=pytest.mark.slow)])
def test_every_cell_runs_and_few_claims_are_false(n_trials):
    rates = Rates.of(
        [x for k, cell in enumerate(CELLS) for x in run_trials(cell, (0, k), range(n_trials))]
    )
    assert rates.refused < 0.05
    assert_at_most(rates.silent_false_claims, ALPHA, rates.n_trials)


@pytest.mark.thorough
@pytest.mark.parametrize("cell", TRIAL_CELLS, ids=range(len(TRIAL_CELLS)))
def test_a_trial_claims_a_plain_benefit(cell):
    cell = with_benefit(cell)
    # At the floor, so many trials would all miss less than once in a thousand runs.
    n_trials = int(np.ceil(np.log(0.001) / np.log(1 - power_floor(cell))))
    assert any(run_trials(cell, (0,), [x])[0].has_claim for x in range(n_trials))
