"""Ordinary mistakes and untidy trials, where an analysis of event times must not be silently wrong."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from skenrich import (
    AdaptiveATEEstimator,
    EnrichmentWarning,
    KLEnrichmentDesigner,
    load_design,
    save_design,
    trial_outcomes,
)
from skenrich.baselines import NonAdaptive, PickTheWinner
from skenrich.confirmatory import ClosedTest, SequentialTest, conditional_power


def subjects(size, ratios=(1, 1), hazards=(1, 1), end=1.0, slope=0.0, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"g": rng.integers(2, size=size), "x": rng.normal(size=size)})
    rows["arm"] = rng.integers(2, size=size)
    rate = np.take(hazards, rows["g"]) * np.take(ratios, rows["g"]) ** rows["arm"]
    time = rng.exponential(1 / rate / np.exp(slope * rows["x"]))
    stage = np.repeat([1, 2], size // 2)
    return rows.assign(time=np.minimum(time, end), event=time <= end, stage=stage)


def pair(rows, staged=True, **options):
    stage = rows["stage"] if staged else 1
    options |= {"event": rows["event"], "stage": stage, "propensity": 0.5}
    return rows[["g", "x"]], trial_outcomes(rows["time"], rows["arm"], **options)


def test_the_direction_of_another_outcome_is_not_carried_over_in_silence():
    rows = subjects(400, (1.6, 1.6))
    early = rows[rows["stage"] == 1]
    design = NonAdaptive(subgroup="g", greater_is_better=False)
    design.fit(early[["g", "x"]], trial_outcomes(early["time"] < 0.3, early["arm"]))
    with pytest.warns(EnrichmentWarning, match="makes an earlier event the benefit"):
        ClosedTest(design).fit(*pair(rows))


def test_a_restricted_mean_warns_of_drop_out_by_a_column_that_is_not_a_subgroup(no_warning):
    rows = subjects(2000, (0.5, 1), end=9)
    lost = np.where(rows["g"] == 0, np.random.default_rng(1).exponential(2, len(rows)), 9)
    rows = rows.assign(time=np.minimum(rows["time"], lost), event=rows["time"] < lost)
    with pytest.warns(EnrichmentWarning, match="before the horizon depends on the column 'g'"):
        AdaptiveATEEstimator().fit(*pair(rows, horizon=1))
    AdaptiveATEEstimator(NonAdaptive(subgroup="g")).fit(*pair(rows, horizon=1))


def test_an_event_without_a_time_is_refused():
    with pytest.raises(ValueError, match="1 events have no time, in row 1"):
        trial_outcomes([1, np.nan, np.nan, 2], [0, 1, 0, 1], event=[1, 1, 0, 0])


@pytest.mark.parametrize("name", ["status", "Event", "CNSR"])
def test_a_flag_by_another_name_is_not_passed_over(name):
    rows = subjects(200)
    y = pd.DataFrame({"outcome": rows["time"], "treatment": rows["arm"], name: rows["event"]})
    with pytest.warns(EnrichmentWarning, match="nobody censored"):
        NonAdaptive(subgroup="g").fit(rows[["g"]], y)


def test_stages_in_different_units_draw_a_warning_under_a_horizon():
    rows = subjects(400, end=2)
    rows.loc[rows["stage"] == 2, "time"] *= 30
    with pytest.warns(EnrichmentWarning, match="different units"):
        AdaptiveATEEstimator(NonAdaptive(subgroup="g")).fit(*pair(rows, horizon=1.5))


def test_conditional_power_knows_the_events_of_the_population_that_comes_next():
    rows = subjects(600, (0.3, 1.05), (0.15, 1))
    X, y = pair(rows, staged=False)
    design = PickTheWinner(subgroup="g").fit(X, y)
    assert design.stage2_mixture_.tolist() == [1, 0]
    test = SequentialTest(design, efficacy=None, effect=0.6).fit(X, y)
    events = 600 * rows.loc[rows["g"] == 0, "event"].mean()
    assert test.next_stage_events_ == pytest.approx(events, rel=0.1)
    needed = np.sqrt(2) * norm.isf(0.025) - test.summary()["statistic"].iloc[0]
    drift = -np.log(0.6) * np.sqrt(test.next_stage_events_ / 4)  # Schoenfeld's
    assert test.conditional_power_ == pytest.approx(norm.cdf(drift - needed), abs=0.02)


@pytest.mark.parametrize("events", [300, 400, 500])
def test_the_planned_events_count_though_stage_1_has_passed_its_part(events):
    X, y = pair(subjects(300, (0.85, 0.85), end=3), staged=False)
    design = NonAdaptive(subgroup="g").fit(X, y)
    z = SequentialTest(design, efficacy=None).fit(X, y).summary()["statistic"].iloc[0]
    seen = y["event"].sum() / 4
    coming = events / 2 / 4
    mean = z * np.sqrt(seen) - np.log(0.75) * coming
    expected = norm.cdf((mean - norm.isf(0.025) * np.sqrt(seen + coming)) / np.sqrt(coming))
    found = conditional_power(design, events=events, effect=0.75, alpha=0.025)
    assert found == pytest.approx(expected, abs=0.03)


def test_a_tilts_forecast_has_the_information_of_all_its_events():
    X, y = pair(subjects(400, slope=1.2), staged=False)
    design = KLEnrichmentDesigner(min_acceptance_rate=1, random_state=0).fit(X, y)
    powers = [conditional_power(design, effect=ratio, maturity=1) for ratio in (0.8, 1)]
    drift = -np.log(0.8) * np.sqrt(y["event"].sum() / 4)
    assert -np.diff(norm.ppf(powers)).item() == pytest.approx(drift, rel=0.05)


def test_an_effect_is_not_silently_a_ratio_at_a_look_before_the_horizon(tmp_path):
    with pytest.warns(EnrichmentWarning, match="goes by the hazards"):
        design = NonAdaptive(subgroup="g").fit(*pair(subjects(300, (0.5, 0.5)), False, horizon=2))
    save_design(design, tmp_path / "design.json")
    with pytest.warns(EnrichmentWarning, match="read as a hazard ratio"):
        conditional_power(load_design(tmp_path / "design.json"), effect=0.05, maturity=0.7)


def test_the_subgroups_weights_give_the_overall_ratio():
    rows = subjects(4000, (2, 0.6), (0.02, 1))
    table = AdaptiveATEEstimator(NonAdaptive(subgroup="g")).fit(*pair(rows)).summary()
    logs = np.log(table["estimate"].to_numpy())
    assert table["weight"].iloc[1:] @ logs[1:] == pytest.approx(logs[0], abs=0.02)


def test_an_arm_without_events_is_named():
    rows = subjects(200, (1e-9, 1e-9))
    with pytest.warns(EnrichmentWarning, match="half an event"):
        test = SequentialTest(NonAdaptive(subgroup="g")).fit(*pair(rows))
    assert test.conf_int()[0] == 0


def test_a_margin_is_in_the_words_for_the_null():
    test = SequentialTest(NonAdaptive(subgroup="g"), margin=1.3).fit(*pair(subjects(400)))
    notes = " ".join(test.summary().notes)
    assert "a harm of at least the margin" in notes
    assert "hypothesis is no benefit" not in notes
