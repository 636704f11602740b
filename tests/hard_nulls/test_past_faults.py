"""The hard nulls and plain benefits that the third release got wrong, in quick form."""

import numpy as np
import pytest
from hard_nulls.conditions import AT_MARGIN, DRIVEN, RARE_SITES, with_benefit
from hard_nulls.hard_runs import ALPHA, power_floor, power_of, run_trials
from scipy.stats import norm
from trials import assert_at_most

TILT = {"design": "tilt", "analysis": "weighted"}
# A z that is shifted by this much makes false claims in 3% of trials.
GREATEST_SHIFT = norm.isf(ALPHA) - norm.isf(0.03)


def slow(value):
    return pytest.param(value, marks=pytest.mark.slow)


def name_of(cell):
    way = "trial" if cell.through_trial else cell.design
    return f"{way}-{cell.outcome}-{cell.allocation}"


def assert_centred(verdicts):
    """The mean z shows a bias in far fewer trials than the rate of claims, and no warning hides it."""
    z = np.array([x.z for x in verdicts])
    assert z.mean() < GREATEST_SHIFT + 3.5 / np.sqrt(len(z))


@pytest.mark.thorough
@pytest.mark.parametrize(
    "cell",
    [
        DRIVEN,
        slow(DRIVEN._replace(**TILT)),
        slow(DRIVEN._replace(analysis="default", through_trial=True)),
    ],
    ids=name_of,
)
def test_weighting_is_unbiased_when_one_of_many_columns_drives_the_loss(cell):
    assert_centred(run_trials(cell, (0,), range(100)))


@pytest.mark.thorough
@pytest.mark.parametrize("cell", [AT_MARGIN, slow(AT_MARGIN._replace(**TILT))], ids=name_of)
def test_a_hazard_ratio_at_a_margin_is_unbiased_when_prognosis_is_skewed(cell):
    """A bias grows with the root of the events, so large trials show it soonest."""
    assert_centred(run_trials(cell, (0,), range(80), n_subjects=2400))


@pytest.mark.parametrize(
    "cell",
    [
        RARE_SITES,
        RARE_SITES._replace(allocation="2:1", rare_noise=2),
        RARE_SITES._replace(outcome="binary", statistic="score"),
        RARE_SITES._replace(outcome="survival"),
    ],
    ids=name_of,
)
def test_rare_subgroups_do_not_forbid_a_claim_for_everyone(cell):
    cell = with_benefit(cell)
    verdicts = run_trials(cell, (0,), range(12))
    assert_at_most(1 - power_of(verdicts), 1 - power_floor(cell), len(verdicts))
