"""Simulated rules of selection: against rpact, on both engines, and under nulls."""

import numpy as np
import pytest
from plain_selection import design_from_practice
from sklearn.pipeline import make_pipeline
from trials import assert_at_most, reference

from skenrich.confirmatory import ClaimDesigner, ClosedTest, SelectionDesigner
from skenrich.report import simulation_report
from skenrich.simulation import Accrual, SubgroupScenario, SurvivalScenario, compare, simulate

RPACT = reference("selection_rules.json")
PAIR = {"S": [0], "F": "baseline"}
TRIPLE = {"S1": [0, 2], "S2": [1, 2], "F": "baseline"}
TESTS = {"Simes": "simes", "SpiessensDebois": "dunnett", "Bonferroni": "bonferroni"}
# rpact knows the SD and fixes each cell's size. So does a huge trial, with effects scaled to match.
SHRINK = 100


def zones(look):
    in_subgroup = look.effect["S"] >= 0.1 / SHRINK
    in_rest = look.effect[1] >= 0.1 / SHRINK
    return {"S": in_subgroup, "F": np.where(in_subgroup, in_rest, look.effect["F"] >= 0.1 / SHRINK)}


RULES = {
    "epsilon_effect": {"within": 0.1 / SHRINK},
    "epsilon_z": {"within": 0.5, "measure": "statistic"},
    "rbest_2_of_3": {"best": 2},
    "all_above_threshold": {"thresholds": 0.1 / SHRINK},
    "best_above_threshold": {"best": 1, "thresholds": 0.5, "measure": "statistic"},
    "user_zones": {"rule": zones},
}


def run(design, scenario, n_subjects, n_trials, **options):
    options |= {
        "n_subjects": n_subjects,
        "n_trials": n_trials,
        "random_state": 0,
        "progress": False,
    }
    return simulate(design, scenario, **options)


def assert_close(ours, theirs, n_ours, n_theirs):
    theirs = np.array(theirs)
    error = np.sqrt(theirs * (1 - theirs) * (1 / n_ours + 1 / n_theirs))
    assert (np.abs(np.array(ours) - theirs) <= 3.7 * error).all(), (ours, theirs)


@pytest.mark.parametrize("case", RPACT["cases"], ids=lambda case: f"{case['rule']}-{case['seed']}")
def test_the_cases_of_rpact(case):
    family = PAIR if len(case["subgroups"]) == 2 else TRIPLE
    shares = case["prevalences"]
    design = SelectionDesigner(
        subgroup=0, populations=family, prevalence=shares, **RULES[case["rule"]]
    )
    scenario = SubgroupScenario(np.divide(case["effects"], SHRINK), prevalence=shares)
    test = ClosedTest(intersection=TESTS[case["intersection"]])
    means = run(design, scenario, 400 * SHRINK**2, 20_000, closed_test=test).trials.mean(
        numeric_only=True
    )
    columns = [f"{what}_{name}" for what in ("claim", "selected") for name in family]
    expected = [*case["reject"], *case["selected"], case["reject_any"], case["stop_none_selected"]]
    assert_close(means[[*columns, "any_claim", "stopped"]], expected, 20_000, RPACT["iterations"])
    assert means["n_subjects"] / SHRINK**2 == pytest.approx(400 - 200 * means["stopped"])


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("gains", "rates", "size"),
    [
        pytest.param((0.19, 0.19), (0.881, 0.500, 0.803, 0.042), 243, marks=pytest.mark.slow),
        ((0.19, 0.114), (0.750, 0.565, 0.537, 0.101), 258),
        pytest.param((0.19, 0.038), (0.674, 0.612, 0.292, 0.162), 265, marks=pytest.mark.slow),
        ((0, 0), (0.021, 0.014, 0.011, 0.755), 233),
    ],
)
def test_a_design_from_practice(gains, rates, size):
    """The figures are rpact 3.3.4's, in 4,000 trials whose cells have fixed sizes.

    A plain version gives those with fixed cells, and ours with random ones.
    """
    with_fixed_cells = design_from_practice(gains, 100_000, is_fixed=True)
    assert_close(with_fixed_cells, [*rates, (size - 205) / 120], 100_000, 4000)

    shares = [0.47, 0.53]
    design = SelectionDesigner(
        subgroup=0,
        populations=PAIR,
        prevalence=shares,
        thresholds={"S": 0.12, "F": {1: 0.10}},
        stage1_fraction=205 / 325,
    )
    test = ClosedTest(
        intersection="simes", efficacy=[0.0125, 0.025], stop_when="any", statistic="score"
    )
    scenario = SubgroupScenario(gains, prevalence=shares, control_mean=0.456, outcome="binary")
    trials = run(design, scenario, 325, 50_000, closed_test=test).trials
    means = trials[["any_claim", "claim_S", "claim_F", "stopped_for_futility"]].mean()
    ours = [*means, (trials["n_subjects"].mean() - 205) / 120]
    assert_close(ours, design_from_practice(gains, 100_000, is_fixed=False), 50_000, 100_000)


def exploit(look):
    """Keep only the leader when that pays, and both when the second could help an intersection."""
    gap = look.statistic["S"] - look.statistic["F"]
    is_hopeless = np.maximum(look.statistic["S"], look.statistic["F"]) < 0
    return {"S": (gap > -0.1) | is_hopeless, "F": (gap < 0.1) | is_hopeless}


KINDS = {
    "thresholds": {"thresholds": {"S": 0.05, "F": {1: 0.05}}},
    "best": {"best": 1},
    "within": {"within": 0.5, "measure": "statistic"},
    "exploit": {"rule": exploit},
}
WHOLE = ClosedTest(efficacy="pocock", target_power=0.9, promising=0.05, max_increase=4)


@pytest.mark.parametrize("n_trials", [5000, pytest.param(100_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("effects", [(0, 0), (0, 0.4), (0.3, -0.3)], ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_the_familywise_error(kind, effects, n_trials):
    for looks, test in (([0.5], ClosedTest()), ([1 / 3, 2 / 3], WHOLE)):
        design = SelectionDesigner(subgroup=0, populations=PAIR, looks=looks, **KINDS[kind])
        error = run(design, SubgroupScenario(effects), 600, n_trials, closed_test=test).trials[
            "false_claim"
        ]
        print(f"RATE {kind} {effects} {len(looks)} looks: {error.mean():.4f}")
        assert_at_most(error.mean(), 0.025, n_trials)


@pytest.mark.thorough
@pytest.mark.parametrize("is_survival", [False, True])
def test_both_engines_agree(is_survival):
    scenario = SubgroupScenario([0.35, 0.05])
    options = {
        "closed_test": ClosedTest(efficacy="obrien-fleming", futility=0.15, target_power=0.9)
    }
    if is_survival:
        scenario = SurvivalScenario([0.68, 0.95], outcome="times")
        options["accrual"] = Accrual(100, events=0.8)
    threshold = 0.9 if is_survival else 0.1
    design = SelectionDesigner(
        subgroup=0, populations=PAIR, thresholds=threshold, looks=[1 / 3, 2 / 3]
    )
    fast = run(design, scenario, 420, 4000, **options).trials
    options["closed_test"].set_params(missing="weight")  # nothing is missing, but it needs the rows
    slow = run(
        design if is_survival else make_pipeline(design), scenario, 420, 120, **options
    ).trials
    columns = ["any_claim", "selected_S", "selected_F", "stopped_for_futility", "enlarged"]
    assert_close(slow[columns].mean(), fast[columns].mean(), 120, 4000)


def test_power_rises_with_the_effect_under_both_stops():
    test = ClosedTest(efficacy="obrien-fleming", futility=0.2)
    design = ClaimDesigner(subgroup=0, populations=PAIR)
    studies = [
        run(design, SubgroupScenario([x, x]), 400, 4000, closed_test=test) for x in (0.1, 0.3, 0.9)
    ]
    low, middle, high = (study.trials["rejected"].mean() for study in studies)
    assert low < middle < high == 1


def test_paths_add_up_and_agree_with_the_other_columns(tmp_path):
    design = SelectionDesigner(subgroup=0, populations=PAIR, thresholds=0.1, looks=[1 / 3, 2 / 3])
    study = run(
        design, SubgroupScenario([0.25, 0.05]), 600, 3000, closed_test=ClosedTest(efficacy="pocock")
    )
    trials = study.trials
    paths = trials["path"].astype(str)
    assert study.summary()["value"].filter(regex="^path_|other_paths").sum() == pytest.approx(1)
    assert (paths.str.endswith("futility") == trials["stopped_for_futility"]).all()
    assert (paths.str.contains("stop") == trials["stopped"]).all()
    choices = paths.str.replace(r"( > )?stop for .*", "", regex=True)
    assert (choices.str.endswith("F") == trials["selected_F"]).all()
    assert not paths.isin(["S > S & F", "S > F", "F > S", "F > S & F"]).any()
    assert not (trials["claim_F"] & ~trials["selected_F"] & paths.str.startswith("S > S")).any()

    designs = {"stated": design, "claims": ClaimDesigner(subgroup=0, populations=PAIR)}
    table = compare(
        designs, {"gap": SubgroupScenario([0.3, 0])}, n_subjects=600, n_trials=500, random_state=0
    )
    assert table.loc[1, ["selected_S", "selected_F"]].sum() == pytest.approx(1)
    text = simulation_report(table, tmp_path / "study.html").read_text(encoding="utf-8")
    assert "In the last stage: " in text
    assert "effect must be at least 0.1" in text


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda look: {"S": True, "F": look.effect["F"] > 0 and True}, "np.where"),
        (
            lambda look: {"S": True, "F": look.effect["F"] >= np.max(look.effect["F"])},
            "trial alone",
        ),
        (lambda look: {"S": True, "F": (look.effect["F"] > -0.2).any()}, "trial alone"),
    ],
)
def test_a_function_that_mixes_trials_is_refused(rule, message):
    design = SelectionDesigner(subgroup=0, populations=PAIR, rule=rule)
    with pytest.raises(ValueError, match=message):
        run(design, SubgroupScenario([0, 0]), 400, 100)


def test_a_trial_that_keeps_none_enrols_nobody_after_its_look():
    design = SelectionDesigner(subgroup=0, populations=PAIR, thresholds=0.8)
    scenario = SurvivalScenario([1, 1], outcome="times")
    trials = run(design, scenario, 400, 300, accrual=Accrual(100, follow_up=1.5)).trials
    stopped = trials[trials["stopped"]]
    assert len(stopped) > 100
    assert (stopped[["n_subjects", "n_screened"]] == [200, 0]).all(axis=None)


def test_a_record_of_real_looks_is_not_simulated():
    with pytest.raises(ValueError, match="leave it at None"):
        run(SelectionDesigner(subgroup=0, best=1, kept=[[0]]), SubgroupScenario([0, 0]), 400, 10)
