"""Estimates after selection, against a worked case and a plain Monte Carlo version."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plain_conditional import by_monte_carlo, trial_with
from scipy.stats import norm
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from skenrich import KLEnrichmentDesigner, load_design, save_design, trial_outcomes
from skenrich._stats.cells import Cells
from skenrich._stats.comparison import Comparison
from skenrich._subgroups.selected.pooling import StageCells
from skenrich.baselines import NonAdaptive, PickTheWinner
from skenrich.confirmatory import ClaimDesigner, ClosedTest, SelectionDesigner
from skenrich.datasets import make_trial
from skenrich.plotting import ForestDisplay
from skenrich.report import final_report, simulation_report
from skenrich.simulation import Accrual, SubgroupScenario, SurvivalScenario, simulate

FAMILY = {"S": ["a"], "F": "baseline"}
EVEN = {"subgroup": "group", "populations": FAMILY, "prevalence": {"a": 0.5, "b": 0.5}}
ADJUSTED = ["unbiased", "median", "ci_lower", "ci_upper"]
# With 50 subjects an arm and an SD of 1, a subgroup's effect in a stage has this standard error.
STDERR = 0.2
# About four Monte Carlo errors of the plain version's bounds, and the lattice's own roughness.
TOLERANCE = 0.04 * STDERR


def notes_of(table):
    return " ".join(table.notes)


def alone(effect, stderr):
    return [effect, effect, effect - norm.isf(0.025) * stderr, effect + norm.isf(0.025) * stderr]


def test_the_worked_case():
    X, y = trial_with([{"a": (50, 6.5), "b": (50, 5.6)}, {"a": (100, 7.42)}], sd=13.2)
    table = ClosedTest(PickTheWinner(subgroup="group")).fit(X, y).selected_effects()
    assert table.index.tolist() == ["a"]
    assert table.columns.tolist() == ["naive", *ADJUSTED]
    assert table.loc["a"].tolist() == pytest.approx(
        [7.1133, 6.6704, 6.6302, 3.2601, 9.8581], abs=1e-3
    )


@pytest.mark.parametrize(
    ("rule", "keeps"),
    [
        ({"thresholds": {"S": 0.25, "F": {"b": 0.3}}}, lambda x: x >= 0.25),
        ({"best": 1, "measure": "statistic"}, lambda x: x / 0.2 >= (x + 0.05) / 2 / 0.02**0.5),
        (
            {"rule": lambda look: {"S": abs(look.effect["S"] - 0.2) > 0.08, "F": False}},
            lambda x: abs(x - 0.2) > 0.08,
        ),
        (
            {"rule": lambda look: {"S": bool(0.2 < look.effect["S"] < 0.5), "F": False}},
            lambda x: (x > 0.2) & (x < 0.5),
        ),
    ],
    ids=["threshold", "best statistic", "two islands", "a function of one trial"],
)
def test_stated_rules_match_monte_carlo(rule, keeps):
    X, y = trial_with([{"a": (50, 0.3), "b": (50, 0.05)}, {"a": (100, 0.2)}])
    found = ClosedTest(SelectionDesigner(**EVEN, **rule)).fit(X, y).selected_effects()
    expected = by_monte_carlo([0.3, 0.2], [0.04, 0.02], lambda stages: keeps(stages[0]))
    assert found.loc["S", ADJUSTED].tolist() == pytest.approx(expected, abs=TOLERANCE)


def test_everyone_matches_monte_carlo_when_one_subgroup_decided():
    stages = [{"a": (50, 0.4), "b": (50, 0.15)}, {"a": (50, 0.2), "b": (50, 0.1)}]
    design = SelectionDesigner(**EVEN, thresholds={"F": {"b": 0.1}})
    found = ClosedTest(design).fit(*trial_with(stages)).selected_effects()
    expected = by_monte_carlo([0.275, 0.15], [0.02, 0.02], lambda x: x[0] - 0.125 >= 0.1)
    assert found.loc["F", ADJUSTED].tolist() == pytest.approx(expected, abs=TOLERANCE)
    assert found.loc["S", ADJUSTED].tolist() == pytest.approx(alone(0.3, 0.02**0.5), abs=3e-3)


def test_the_design_for_claims_matches_monte_carlo():
    design = ClaimDesigner(**EVEN)
    grid = np.linspace(-0.6, 1.2, 181)
    chosen = [
        clone(design).fit(*trial_with([{"a": (50, x), "b": (50, 0.1)}])).population_ for x in grid
    ]
    is_chosen = np.array(chosen) == "S"
    X, y = trial_with([{"a": (50, 0.45), "b": (50, 0.1)}, {"a": (100, 0.2)}])
    expected = by_monte_carlo(
        [0.45, 0.2], [0.04, 0.02], lambda x: np.interp(x[0], grid, is_chosen) > 0.5
    )
    found = ClosedTest(design).fit(X, y).selected_effects()
    assert found.loc["S", ADJUSTED].tolist() == pytest.approx(expected, abs=TOLERANCE)


def test_three_looks_match_monte_carlo():
    effects = [0.15, 0.2, 0.1, 0.3]
    stages = [{"a": (50, 0.15), "b": (50, -0.5)}, *({"a": (100, x)} for x in effects[1:])]
    design = SelectionDesigner(**EVEN, thresholds={"S": 0.1, "F": 5}, looks=[0.25, 0.5, 0.75])
    found = ClosedTest(design).fit(*trial_with(stages)).selected_effects()

    def goes_on(x):
        so_far = np.cumsum(x[:3] * [[1], [2], [2]], axis=0) / [[1], [3], [5]]
        return (so_far >= 0.1).all(axis=0)

    expected = by_monte_carlo(effects, [0.04, 0.02, 0.02, 0.02], goes_on)
    assert found.loc["S", ADJUSTED].tolist() == pytest.approx(expected, abs=TOLERANCE)


def test_a_stop_that_did_not_happen_counts():
    X, y = trial_with([{"a": (150, 0.22), "b": (150, 0.0)}, {"a": (300, 0.2)}])
    design = SelectionDesigner(**EVEN, thresholds={"S": -5, "F": 5})
    test = ClosedTest(design, populations={"S": ["a"]}, efficacy=[0.0125, 0.025], futility=[1.0])
    found = test.fit(X, y).selected_effects()
    variance = 2 / 150

    def goes_on(x):
        return (x[0] / variance**0.5 < norm.isf(0.0125)) & (x[0] / variance**0.5 >= 1)

    expected = by_monte_carlo([0.22, 0.2], [variance, variance / 2], goes_on)
    assert found.loc["S", ADJUSTED].tolist() == pytest.approx(expected, abs=TOLERANCE)


def with_pending(design, X, y, is_pending):
    early = y["stage"] == 1
    outcome = np.where(is_pending, np.nan, y["outcome"])[early]
    return clone(design).fit(X[early], trial_outcomes(outcome, y["treatment"][early]))


def test_outcomes_that_were_pending_count_as_unseen():
    seen, late, last = (
        {"a": (25, 0.3), "b": (25, 0)},
        {"a": (25, 0.1), "b": (25, 0)},
        {"a": (100, 0.2)},
    )
    X, y = trial_with([seen, late, last])
    is_pending = y["stage"] == 2
    y["stage"] = np.where(y["stage"] == 3, 2, 1)
    template = SelectionDesigner(**EVEN, thresholds={"S": 0.25, "F": 5}, missing="drop")
    with pytest.warns(UserWarning, match="missing at this look"):
        design = with_pending(template, X, y, is_pending)
    found = ClosedTest(design).fit(X, y).selected_effects()
    expected = by_monte_carlo([0.3, 0.1, 0.2], [0.08, 0.08, 0.02], lambda x: x[0] >= 0.25)
    assert found.loc["S", ADJUSTED].tolist() == pytest.approx(expected, abs=TOLERANCE)


def test_without_a_choice_it_is_the_plain_estimate():
    X, y = trial_with([{"a": (100, 0.3), "b": (100, 0.1)}, {"a": (100, 0.1), "b": (100, 0.1)}])
    table = ClosedTest(NonAdaptive(subgroup="group")).fit(X, y).selected_effects()
    assert table.loc["a", ADJUSTED].tolist() == pytest.approx(alone(0.2, 0.1), abs=1e-6)


LUCKY = [{"a": (150, 0.3), "b": (150, 0.0)}, {"a": (300, 0.2)}]


@pytest.mark.filterwarnings("ignore::skenrich.EnrichmentWarning")
@pytest.mark.parametrize(
    ("test", "reason"),
    [
        (ClosedTest(SelectionDesigner(**EVEN, thresholds=0.5, kept=[["S"]])), "no rule made"),
        (ClosedTest(SelectionDesigner(**EVEN, thresholds=-1)), "no rule made"),
        (ClosedTest(ClaimDesigner(**EVEN, penalty=10)), "no rule made"),
        (ClosedTest(SelectionDesigner(**EVEN, best=1), futility=[3.0]), "no rule made"),
        (ClosedTest(SelectionDesigner(**EVEN, best=1), efficacy="pocock"), "no rule made"),
        (ClosedTest(KLEnrichmentDesigner(subgroup="group"), populations=FAMILY), "shares follow"),
        (ClosedTest(GridSearchCV(ClaimDesigner(**EVEN), {"penalty": [0, 0.01]})), "a search"),
    ],
)
def test_where_the_choice_cannot_be_replayed_the_last_stage_stands_alone(test, reason):
    table = clone(test).fit(*trial_with(LUCKY)).selected_effects()
    assert table.loc["S", ADJUSTED].tolist() == pytest.approx(
        alone(0.2, (2 / 300) ** 0.5), abs=1e-6
    )
    assert table.loc["S", "naive"] == pytest.approx(0.7 / 3)
    assert "Stage 2 alone" in notes_of(table)
    assert reason in notes_of(table)


@pytest.mark.filterwarnings("ignore::skenrich.EnrichmentWarning")
def test_a_look_at_another_outcome_is_not_conditioned_on():
    surrogate = trial_with([{"a": (150, 0.5), "b": (150, -0.2)}])
    design = SelectionDesigner(**EVEN, best=1).fit(*surrogate)
    table = ClosedTest(design).fit(*trial_with(LUCKY)).selected_effects()
    assert table.loc["S", "unbiased"] == pytest.approx(0.2)
    assert "another outcome" in notes_of(table)


def test_a_choice_that_was_overruled_leaves_the_stages_after_it():
    stages = [{"a": (150, 0.0), "b": (150, 0.0)}, {"a": (300, 0.15)}, {"a": (300, 0.2)}]
    design = SelectionDesigner(**EVEN, thresholds=0.09, looks=[1 / 3, 2 / 3], kept=[["S"]])
    table = ClosedTest(design).fit(*trial_with(stages)).selected_effects()
    expected = by_monte_carlo([0.15, 0.2], [2 / 300] * 2, lambda x: 2 * x[0] / 3 >= 0.09)
    assert table.loc["S", ADJUSTED].tolist() == pytest.approx(expected, abs=TOLERANCE)
    assert "Stages 2 and 3 alone" in notes_of(table)


def test_a_tilt_has_its_favoured_population():
    design = KLEnrichmentDesigner(penalty=1.0, random_state=0)
    test = ClosedTest(design).fit(*make_trial(800, design=design, random_state=0))
    table = test.selected_effects()
    assert table.index.tolist() == ["favoured"]
    assert table.loc["favoured", "unbiased"] == pytest.approx(
        test.summary().loc["favoured", "estimate"]
    )
    assert "learned" in notes_of(table)


def test_after_a_stop_it_gives_the_simultaneous_bounds():
    design = SelectionDesigner(**EVEN, best=1)
    test = ClosedTest(design, efficacy="pocock").fit(
        *trial_with([{"a": (50, 0.9), "b": (50, 0.8)}])
    )
    table = test.selected_effects()
    assert table["naive"].tolist() == pytest.approx([0.9, 0.85])
    assert table[["unbiased", "median"]].isna().all(axis=None)
    pd.testing.assert_frame_equal(pd.DataFrame(table[["ci_lower", "ci_upper"]]), test.conf_int())
    assert "No estimate is unbiased" in notes_of(table)

    test.fit(*trial_with([{"a": (50, 0.2), "b": (50, 0.1)}]))
    with pytest.raises(ValueError, match="the trial goes on"):
        test.selected_effects()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.floats(0.101, 0.8),
    st.floats(-0.6, 0.8),
    st.sampled_from([-1e3, -1.0, 1e-3]),
    st.floats(-9, 9),
)
def test_it_follows_the_units_and_is_no_wider_than_the_last_stage(first, second, factor, shift):
    X, y = trial_with([{"a": (60, first), "b": (60, 0.1)}, {"a": (120, second)}])
    table = ClosedTest(PickTheWinner(subgroup="group")).fit(X, y).selected_effects().loc["a"]
    assert table["ci_lower"] < table["median"] < table["ci_upper"]
    assert table["unbiased"] <= table["naive"] + 1e-9
    assert table["ci_upper"] - table["ci_lower"] <= 2 * norm.isf(0.025) * (2 / 120) ** 0.5 + 1e-6

    y["outcome"] = factor * (y["outcome"] + shift)
    design = PickTheWinner(subgroup="group", greater_is_better=factor > 0)
    other = ClosedTest(design).fit(X, y).selected_effects().loc["a"]
    assert np.sort(other / factor) == pytest.approx(np.sort(table), abs=1e-4)


def survival_trial(seed):
    """Three stages, of which each look sees the follow-up so far."""
    rng = np.random.default_rng(seed)
    stage = np.repeat([1, 2, 3], 200)
    X = pd.DataFrame({"group": rng.choice(["a", "b"], 600), "age": rng.normal(size=600)})
    arm = rng.integers(2, size=600)
    time = rng.exponential(np.exp(0.3 * arm + 0.5 * X["age"]))

    def seen(n_stages, follow_up):
        limit = follow_up + n_stages - stage
        y = trial_outcomes(
            np.minimum(time, np.maximum(limit, 1)),
            arm,
            event=time <= np.maximum(limit, 1),
            stage=stage,
        )
        return X[stage <= n_stages], y[stage <= n_stages]

    template = SelectionDesigner(**EVEN, thresholds=1.5, looks=[1 / 3, 2 / 3])
    first = clone(template).fit(*seen(1, 1))
    second = clone(template).set_params(kept=first.kept_).fit(*seen(2, 1))
    return first, second, seen(3, 2)


@pytest.mark.parametrize("outcome_learner", [None, "ridge"])
def test_earlier_looks_at_immature_outcomes_need_their_designs(outcome_learner, tmp_path):
    first, second, data = survival_trial(0)
    test = ClosedTest(second, outcome_learner=outcome_learner)
    partial = test.fit(*data).selected_effects()
    assert "earlier_designs" in notes_of(partial)
    whole = test.fit(*data, earlier_designs=[first]).selected_effects()
    assert "alone" not in notes_of(whole)
    # The thresholds were passed with room to spare, so there is little to correct.
    assert whole["unbiased"].tolist() == pytest.approx(whole["naive"].tolist(), rel=0.01)
    assert (whole["ci_upper"] / whole["ci_lower"] < partial["ci_upper"] / partial["ci_lower"]).all()

    loaded = []
    for number, design in enumerate([first, second]):
        save_design(design, tmp_path / f"{number}.json")
        loaded.append(load_design(tmp_path / f"{number}.json"))
    again = clone(test).set_params(design=loaded[1]).fit(*data, earlier_designs=loaded)
    assert pickle.loads(pickle.dumps(again)).selected_effects().to_numpy() == pytest.approx(
        whole.to_numpy()
    )


def test_a_design_that_is_fitted_again_on_mature_outcomes_is_not_conditioned_on():
    _, second, data = survival_trial(0)
    table = ClosedTest(clone(second).set_params(kept=second.kept_)).fit(*data).selected_effects()
    assert "fitted again" in notes_of(table)


def test_earlier_designs_must_be_of_this_trial():
    first, second, (X, y) = survival_trial(0)
    test = ClosedTest(second)
    early = y["stage"] == 1
    stranger = clone(first).set_params(thresholds=1.4).fit(X[early], y[early])
    smaller = clone(first).fit(X[early][:150], y[early][:150])
    for designs, message in [
        ([stranger], "other settings"),
        ([smaller], "of one trial"),
        ([second, second], "fit a clone"),
        (first, "must be a list"),
        ([clone(first)], "needs a fitted design"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            test.fit(X, y, earlier_designs=designs)


@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        (SubgroupScenario([0, 0]), {}),
        (
            SubgroupScenario([0, 0], control_mean=0.4, outcome="binary"),
            {"closed_test": ClosedTest(scale="ratio"), "accrual": Accrual(20, delay=5)},
        ),
        (SurvivalScenario([1, 1], outcome="times"), {"accrual": Accrual(200, events=0.7)}),
    ],
    ids=["normal", "pending risk ratio", "hazard ratio"],
)
def test_simulated_estimates_lose_their_bias(scenario, options, tmp_path):
    result = simulate(
        PickTheWinner(subgroup=0),
        scenario,
        n_subjects=400,
        n_trials=1500,
        selected_effects=True,
        random_state=0,
        **options,
    )
    summary = result.summary()
    value, error = summary["value"], summary["mc_error"]
    assert abs(value["naive_bias_0"]) > 4 * error["naive_bias_0"]
    assert abs(value["conditional_bias_0"]) < 3.5 * error["conditional_bias_0"]
    assert abs(value["conditional_coverage_0"] - 0.95) < 3.5 * error["conditional_coverage_0"]
    assert value["conditional_rmse_0"] < value["last_stage_rmse_0"]
    assert value["naive_width_0"] < value["conditional_width_0"] < value["last_stage_width_0"]
    assert abs(value["estimated_0"] - 0.5) < 3.5 * error["estimated_0"]
    page = simulation_report(result, tmp_path / "study.html").read_text()
    assert "given its selection: bias of the unbiased estimate" in page


def test_the_simulator_needs_the_closed_test_for_them():
    with pytest.raises(ValueError, match="those of the closed test"):
        simulate(
            PickTheWinner(subgroup=0),
            SubgroupScenario([0, 0]),
            n_subjects=400,
            closed_test=False,
            selected_effects=True,
        )


def test_the_report_and_the_figure_show_both_estimates(tmp_path):
    X, y = trial_with([{"a": (50, 0.45), "b": (50, 0.42)}, {"a": (100, 0.45)}])
    test = ClosedTest(SelectionDesigner(**EVEN, best=1)).fit(X, y)
    row = test.selected_effects().loc["S"]
    page = final_report(test, tmp_path / "final.html").read_text()
    assert f"to quote is {row['unbiased']:.2f} in" in page
    assert "An interval can disagree with a claim" in page

    display = ForestDisplay.from_estimator(test)
    drawn = [line.get_xdata()[0] for line in display.ax_.lines[:2]]
    assert drawn == pytest.approx([row["unbiased"], row["naive"]])
    assert "Quote the unbiased estimate" in display.ax_.get_xlabel()
    with pytest.raises(ValueError, match="its own level"):
        ForestDisplay(test, alpha=0.1)


def test_a_look_at_an_early_reading_is_told_from_one_at_pending_outcomes(tmp_path):
    X, y = trial_with(LUCKY)
    rng = np.random.default_rng(0)
    is_pending = rng.random(len(y)) < 0.3
    reading = y.copy()
    reading["outcome"] = 0.8 * y["outcome"] + 0.6 * rng.normal(size=len(y))
    template = SelectionDesigner(**EVEN, thresholds={"S": -1, "F": 5}, missing="drop")
    for seen, is_other in ((y, False), (reading, True)):
        with pytest.warns(UserWarning, match="missing at this look"):
            save_design(
                with_pending(template, X, seen, is_pending), tmp_path / "d.json", overwrite=True
            )
        table = ClosedTest(load_design(tmp_path / "d.json")).fit(X, y).selected_effects()
        assert ("another outcome" in notes_of(table)) == is_other


def test_a_look_at_other_events_is_not_conditioned_on():
    first, second, (X, y) = survival_trial(0)
    y["outcome"] *= np.random.default_rng(0).uniform(1, 1.5, len(y))
    table = ClosedTest(second).fit(X, y, earlier_designs=[first]).selected_effects()
    assert "another outcome" in notes_of(table)


def test_stages_with_other_variances_match_monte_carlo():
    X, y = trial_with([{"a": (200, 0.15), "b": (200, 0.12)}, {"a": (400, 0.1)}])
    y["outcome"] *= np.where(y["stage"] == 1, 1.5, 1)
    found = ClosedTest(PickTheWinner(subgroup="group")).fit(X, y).selected_effects()
    expected = by_monte_carlo([0.225, 0.1], [0.0225, 0.005], lambda x: x[0] >= 0.18)
    assert found.loc["a", ADJUSTED].tolist() == pytest.approx(expected, abs=0.04 * 0.064)


@pytest.mark.filterwarnings("ignore::skenrich.EnrichmentWarning")
def test_a_ratio_of_few_events_keeps_only_the_last_stages_interval():
    X, y = trial_with([{"a": (50, 0), "b": (50, 0)}, {"a": (100, 0)}])
    is_spared = (X["group"] == "a").to_numpy() & (y["treatment"] == 1)
    y["outcome"] = (np.arange(len(y)) % 10 == 0) & ~is_spared
    design = SelectionDesigner(**EVEN, best=1, greater_is_better=False)
    table = ClosedTest(design, scale="ratio", statistic="score").fit(X, y).selected_effects()
    assert table.loc["S", ["unbiased", "median"]].isna().all()
    # Miettinen and Nurminen's bound for 0 and 10 events among 100, without their factor N / (N - 1).
    assert table.loc["S", ["ci_lower", "ci_upper"]].tolist() == pytest.approx([0, 0.372], abs=0.005)
    assert "too few" in notes_of(table)


def test_a_rule_may_fail_in_any_way_on_many_trials_at_once():
    def rule(look):
        best = "SF"[np.argmax([look.effect[name] for name in "SF"])]
        return {name: name == best for name in "SF"}

    X, y = trial_with(LUCKY)
    found, expected = (
        ClosedTest(SelectionDesigner(**EVEN, **x)).fit(X, y).selected_effects().to_numpy()
        for x in ({"rule": rule}, {"best": 1})
    )
    assert found == pytest.approx(expected)


def test_a_binary_stages_weight_does_not_follow_its_effect():
    """Two stages with one level, of which the lucky one has the smaller spread."""
    risks = np.array([[[[0.15, 0.45]]], [[[0.3, 0.3]]]])
    stages = [Cells(np.full((1, 1, 2), 100.0), risk, 100 * risk * (1 - risk)) for risk in risks]
    cells = StageCells(stages, True, Comparison(), (0.0, 1.0))
    assert cells.shares(np.ones((2, 1), bool)).ravel() == pytest.approx([0.5, 0.5])
