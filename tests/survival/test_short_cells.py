"""Restricted means where the curve of one arm of one subgroup ends before the horizon."""

import numpy as np
import pandas as pd
import pytest

from skenrich import (
    EnrichmentWarning,
    KLEnrichmentDesigner,
    Trial,
    TrialProtocol,
    trial_outcomes,
)
from skenrich._data.event_times import EventTimes
from skenrich.baselines import NonAdaptive
from skenrich.confirmatory import SelectionDesigner, SequentialTest
from skenrich.simulation import Accrual, SurvivalScenario, simulate

pytestmark = pytest.mark.filterwarnings("ignore::skenrich.EnrichmentWarning")

HORIZON = 365
IDS = np.arange(400)
ARM = IDS % 2
STAGE = 1 + IDS // 200
RARE = (IDS % 200 < 20).astype(int)
X = pd.DataFrame({"marker": np.where(RARE, "rare", "common")})
SELECTION = SelectionDesigner(
    subgroup="marker", populations={"common": "common", "all": "baseline"}, thresholds=-500
)
KL = KLEnrichmentDesigner(subgroup="marker", penalty=5.0)


def plain_area(time, event, pool_time, pool_event):
    """Step along Kaplan and Meier's curve, with the pool's hazard after the last subject."""
    area, height, before = 0.0, 1.0, 0.0
    for now in np.unique(pool_time[pool_time < HORIZON]):
        area += height * (now - before)
        times, events = (time, event) if now <= time.max() else (pool_time, pool_event)
        height *= 1 - np.sum((times == now) & events) / np.sum(times >= now)
        before = now
    return area + height * (HORIZON - before)


def one_lost(stage):
    """Of the ten rare controls of a stage, nine have events and one is lost on day 240."""
    time = np.random.default_rng(0).exponential(200 * 1.2**ARM)
    cell = IDS[(stage == STAGE) & (RARE == 1) & (ARM == 0)]
    time[cell] = [20, 30, 45, 70, 90, 110, 130, 150, 200, 240]
    return time, cell[-1] != IDS


def plain_effect(time, event, rows):
    effect = 0.0
    for arm, sign in enumerate((-1, 1)):
        pool = rows & (arm == ARM)
        for group in (0, 1):
            cell = pool & (group == RARE)
            area = plain_area(time[cell], event[cell], time[pool], event[pool])
            effect += sign * area * cell.sum() / pool.sum()
    return effect


@pytest.mark.parametrize("seed", range(10))
def test_a_curve_is_continued_with_the_hazard_of_its_own_arm_and_stage(seed):
    rng = np.random.default_rng(seed)
    time = np.ceil(rng.exponential(30, 400)) * 10  # with ties
    lost = np.where(RARE, rng.integers(5, 25, 400), rng.integers(5, 80, 400)) * 10
    time, event = np.minimum(time, lost), time <= lost
    scores = EventTimes(time, event, HORIZON).scores(ARM, STAGE, RARE)
    for stage, arm, group in np.ndindex(2, 2, 2):
        pool = (stage + 1 == STAGE) & (arm == ARM)
        cell = pool & (group == RARE)
        expected = plain_area(time[cell], event[cell], time[pool], event[pool])
        assert scores[cell].mean() == pytest.approx(expected)


def test_without_earlier_losses_each_pseudo_value_is_the_subjects_own_time():
    time, event = one_lost(1)
    cell = (STAGE == 1) & (RARE == 1) & (ARM == 0)
    scores = EventTimes(time, event, HORIZON).scores(ARM, STAGE, RARE)[cell]
    outlived = time[(STAGE == 1) & (ARM == 0) & (time > 240)]
    assert scores == pytest.approx([*time[cell][:9], np.minimum(outlived, HORIZON).mean()])


def test_a_smaller_cell_stays_level_and_the_warning_gives_the_risk():
    time, event = (values[1:] for values in one_lost(1))
    times, cells = EventTimes(time, event, HORIZON), (ARM[1:], STAGE[1:], RARE[1:])
    with pytest.warns(EnrichmentWarning, match=r"9 subjects.*level.*reject too often"):
        times.require_horizon(*cells)
    assert times.scores(*cells)[1:19:2].mean() == pytest.approx((time[1:17:2].sum() + HORIZON) / 9)


def test_a_look_goes_by_restricted_means_only_if_its_rule_needs_them():
    time, event = one_lost(1)
    y = trial_outcomes(time[:200], ARM[:200], event=event[:200], horizon=HORIZON)
    effect = plain_effect(time, event, STAGE == 1)
    for shift, kept in ((-1e-6, ["all"]), (1e-6, [])):
        design = SelectionDesigner(
            subgroup="marker", populations={"all": "baseline"}, thresholds=effect + shift
        )
        with pytest.warns(EnrichmentWarning, match="continued with the hazard"):
            assert design.fit(X[:200], y).populations_ == kept
    with pytest.warns(EnrichmentWarning, match="goes by the hazards"):
        NonAdaptive(subgroup="marker").fit(X[:200], y)


def test_a_stage_is_followed_if_nearly_everybody_had_an_event_before_the_horizon():
    time = np.linspace(1, 240, 200)
    cells = ARM[:200], STAGE[:200], None
    with pytest.warns(EnrichmentWarning, match="level"):
        EventTimes(time, IDS[:200] < 199, HORIZON).require_horizon(*cells)
    with pytest.raises(ValueError, match="Follow that stage"):
        EventTimes(time, IDS[:200] < 170, HORIZON).require_horizon(*cells)


def test_a_cell_is_refused_if_much_of_its_arms_mean_is_unknown():
    time, event = one_lost(1)
    cell = (STAGE == 2) & (RARE == 0) & (ARM == 1)
    time[cell], event[cell] = HORIZON / 2, False
    y = trial_outcomes(time, ARM, event=event, stage=STAGE, horizon=HORIZON)
    with pytest.raises(ValueError, match="up to 45% of the horizon"):
        SequentialTest(NonAdaptive(subgroup="marker"), efficacy=None).fit(X, y)


@pytest.mark.parametrize("design", [KL, SELECTION])
@pytest.mark.parametrize("stage", [1, 2])
def test_one_lost_subject_does_not_keep_a_trial_from_finishing(stage, design, tmp_path):
    time, event = one_lost(stage)
    entry = IDS / 2 + 400 * (STAGE - 1)

    def export(size, day):
        is_over = entry + time <= day
        columns = {"id": IDS, "date": np.minimum(entry + time, day)}
        return pd.DataFrame(columns | {"event": is_over & event, "lost": is_over & ~event})[:size]

    protocol = TrialProtocol(design, n_subjects=400, endpoint="survival", horizon=HORIZON)
    trial = Trial.start(protocol, tmp_path / "trial.sqlite")
    trial.record(X[:200], ids=IDS[:200], treatment=ARM[:200], date=entry[:200])
    trial.advance(trial.look(export(200, 480), date=480))
    trial.record(X[200:], ids=IDS[200:], treatment=ARM[200:], date=entry[200:])
    with pytest.warns(EnrichmentWarning, match="continued with the hazard"):
        result = trial.finish(export(400, 1200), date=1200)
    assert result.analysis is not None
    assert not result.departures


@pytest.mark.parametrize("accrual", [None, Accrual(100)])
def test_simulated_trials_do_not_fail_for_a_short_cell(accrual):
    scenario = SurvivalScenario(
        [1, 1], prevalence=[0.85, 0.15], control_median=1, horizon=2, censoring=0.5
    )
    design = NonAdaptive(subgroup="subgroup")
    result = simulate(
        design, scenario, n_subjects=300, accrual=accrual, n_trials=40, random_state=0
    )
    assert result.trials["failure"].isna().all()
