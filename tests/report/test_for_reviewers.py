"""What a reviewer looks for in each report."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from scipy.stats import kstest, norm

from skenrich import (
    AdaptiveATEEstimator,
    KLEnrichmentDesigner,
    TiltSampler,
    TrialProtocol,
    join_outcomes,
    trial_outcomes,
)
from skenrich._data.outcomes import Outcomes
from skenrich._plan.stage_comparison import compare_stages
from skenrich._plan.tally import Tally
from skenrich._words.numbers import number, percent
from skenrich.baselines import NonAdaptive
from skenrich.confirmatory import ClaimDesigner, ClosedTest, boundaries
from skenrich.datasets import make_trial
from skenrich.report import final_report, interim_report, simulation_report
from skenrich.simulation import Accrual, SubgroupScenario, SurvivalScenario, compare, simulate

pytestmark = [
    pytest.mark.usefixtures("no_figures"),
    pytest.mark.filterwarnings("ignore::skenrich.EnrichmentWarning"),
]
CLAIMS = ClaimDesigner(subgroup="marker", populations={"S": "positive", "F": "baseline"})
GAIN = SubgroupScenario({"negative": 0, "positive": 0.4})


def section(path, heading):
    found = re.search(f"<h2>{heading}</h2>(.*?)</section>", path.read_text("utf-8"), re.DOTALL)
    return found[1]


def test_the_users_questions_and_reasons_stay_text(tmp_path):
    table = compare({"ours": CLAIMS}, {"hope": GAIN}, n_subjects=200, n_trials=200, random_state=0)
    texts = {"questions": ["Is <b>it</b> enough?"], "reasons": {"hope": "Phase 2 & <i>more</i>"}}
    path = simulation_report(table, tmp_path / "study.html", **texts)
    assert "Is &lt;b&gt;it" in section(path, "Questions")
    assert "Why: Phase 2 &amp; &lt;i&gt;" in section(path, "Scenarios")
    assert "shows no type I error" in section(path, "Limits of the study")
    with pytest.raises(ValueError, match="among 'hope'"):
        simulation_report(table, tmp_path / "other.html", reasons={"hop": "A slip"})


@pytest.mark.parametrize(
    ("design", "shown", "left_out"),
    [
        (CLAIMS, "Any claim", "Overall test passes"),
        (KLEnrichmentDesigner(subgroup="marker"), "Overall test passes", "Any claim"),
    ],
)
def test_a_study_leads_with_its_primary_test(design, shown, left_out, tmp_path):
    study = simulate(design, GAIN, n_subjects=200, n_trials=200, closed_test=True, random_state=0)
    path = simulation_report(study, tmp_path / "study.html")
    assert shown in section(path, "Summary")
    assert left_out not in section(path, "Summary")
    assert left_out in section(path, "All measures, with their Monte Carlo errors")


def test_each_claim_has_its_selection_bias_and_coverage(tmp_path):
    protocol = TrialProtocol(CLAIMS, n_subjects=200)
    study = simulate(protocol, GAIN, n_trials=200, selected_effects=True, random_state=0)
    path = simulation_report(study, tmp_path / "study.html")
    values = study.summary()["value"]
    cells = [percent(values[f"{measure}_S"], 1) for measure in ("selected", "claim")]
    assert "<td>{}</td><td>{}</td>".format(*cells) in section(path, "Selection and claims")
    cells = number(values["conditional_bias_S"]), percent(values["conditional_coverage_S"], 1)
    assert "<td>{}</td><td>{}</td>".format(*cells) in section(
        path, "Estimates, given the selection"
    )


@pytest.mark.parametrize(
    ("design", "scenario", "options"),
    [
        (CLAIMS, GAIN, {"n_subjects": 200, "closed_test": ClosedTest(efficacy="pocock")}),
        (
            TrialProtocol(
                CLAIMS, n_subjects=200, endpoint="survival", events=140, propensity=2 / 3
            ),
            SurvivalScenario({"negative": 1, "positive": 0.6}, control_median=12),
            {"accrual": Accrual(10, dropout=0.01)},
        ),
    ],
)
def test_its_code_gives_the_same_trials(design, scenario, options, tmp_path):
    study = simulate(design, scenario, n_trials=50, **options)
    path = simulation_report(study, tmp_path / "study.html")
    imports, call = re.findall("<pre>(.*?)</pre>", path.read_text("utf-8"), re.DOTALL)
    names = {}
    exec(f"{imports}\nagain = {html.unescape(call)}", names)
    assert names["again"].trials.equals(study.trials)


def test_a_later_look_gives_its_thresholds_and_does_not_say_enrich(tmp_path):
    design = ClaimDesigner(subgroup="subgroup", looks=[1 / 3, 2 / 3])
    X, y = make_trial(450, n_subgroups=2, design=design, random_state=0)
    seen = y["stage"] <= 2
    test = ClosedTest(design.fit(X[seen], y[seen]), efficacy=[1e-12, 1e-11, 0.025], futility=0.01)
    path = interim_report(design, tmp_path / "look.html", closed_test=test.fit(X[seen], y[seen]))
    critical = boundaries([1 / 3, 2 / 3], efficacy=test.efficacy)["critical_value"].iloc[1]
    assert f"reaches {critical:.3f}" in section(path, "The rules at this look")
    assert "below 0.01" in section(path, "The rules at this look")
    assert "Go on: enrol" in section(path, "Recommendation")
    path = interim_report(design, tmp_path / "open.html", blinded=True)
    assert "decision" not in path.read_text("utf-8").lower()


def test_the_stages_are_compared_within_each_subgroup(tmp_path):
    rng = np.random.default_rng(0)
    stage = np.repeat([1, 2], 200)
    arm = rng.integers(2, size=400)
    marker = pd.Categorical(rng.choice(["high", "low"], 400), ["low", "high"])
    outcome = 10 * (marker == "high") + 2 * (stage == 2) + rng.normal(size=400)
    result = AdaptiveATEEstimator(NonAdaptive(subgroup="marker"))
    result.fit(pd.DataFrame({"marker": marker}), trial_outcomes(outcome, arm, stage=stage))
    text = section(final_report(result, tmp_path / "final.html"), "The stages compared")
    control = outcome[(marker == "high") & (stage == 2) & (arm == 0)].mean()
    assert re.search(f"high.?, Stage 2</th><td>0%</td><td>{number(control)}</td>", text)
    assert "under control, below" in text


def test_the_comparisons_pvalue_is_uniform_and_for_two_stages_a_z_test():
    stage = np.repeat([1, 2], 200)
    arm = np.arange(400) % 2 == 1
    pvalues = []
    for outcome in np.random.default_rng(0).normal(size=(300, 400)):
        compared = compare_stages(Tally.of(Outcomes(outcome, arm, stage, np.full(400, 0.5))))
        pvalues.append(compared.difference_pvalue)
    assert kstest(pvalues, "uniform").pvalue > 0.001
    cells = outcome.reshape(2, 100, 2)
    change = np.diff(np.diff(cells.mean(axis=1)), axis=0).item()
    stderr = np.sqrt(cells.var(axis=1, ddof=1).sum() / 100)
    assert pvalues[-1] == pytest.approx(2 * norm.sf(abs(change) / stderr))


def test_a_comparison_prints_its_main_measures():
    designs = {"claims": CLAIMS, "plain": NonAdaptive(subgroup="marker")}
    table = compare(designs, {"<gain>": GAIN}, n_subjects=200, n_trials=100, random_state=0)
    for value in (table["any_claim"][0], table["rejection_rate"][1]):
        assert f" {value:.4g} " in str(table)
    assert "..." not in str(table)
    assert "<gain>" not in table._repr_html_()
    assert type(table.head(1)) is pd.DataFrame
    assert table.head(1).attrs.keys() == table.attrs.keys()


def test_joined_outcomes_print_their_counts(tmp_path):
    X, y = make_trial(100, n_subgroups=2, random_state=0)
    design = KLEnrichmentDesigner(subgroup="subgroup").fit(X, y)
    decisions = TiltSampler(design, n_subjects=7, log=tmp_path / "log").screen(X, ids=X.index)
    outcomes = pd.DataFrame({"id": X.index[decisions["accepted"]], "outcome": 1.0})
    joined = join_outcomes(tmp_path / "log", outcomes, stage1=(X, y))
    assert re.search(r"\n2 +7 +7\n", str(joined))
    assert len(joined["y"]) == len(joined.X) == 107
