"""A result shows what was fitted, and says what its test really is."""

import copy
import re

import numpy as np
import pytest
from counted_trials import counted_trial
from scipy.stats import norm
from sklearn.linear_model import Ridge
from trials import words

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner, trial_outcomes
from skenrich.baselines import NonAdaptive
from skenrich.confirmatory import ClaimDesigner, ClosedTest, SequentialTest
from skenrich.datasets import make_trial
from skenrich.report import final_report, interim_report, simulation_report
from skenrich.simulation import SubgroupScenario, simulate

pytestmark = pytest.mark.usefixtures("no_figures")


def text_of(path):
    page = re.sub(
        r"<(style|svg).*?</\1>|<[^>]+>", " ", path.read_text(encoding="utf-8"), flags=re.S
    )
    return re.sub(r"\d{4}-\d\d-\d\d.{0,12}UTC", "", " ".join(page.split())).replace("&#39;", "'")


@pytest.mark.parametrize(
    ("kind", "changes"),
    [
        (ClosedTest, {"alpha": 0.2, "efficacy": "pocock", "populations": [0]}),
        (SequentialTest, {"alpha": 0.2, "effect": 3.0, "futility": 0.9}),
        (AdaptiveATEEstimator, {"alternative": "less", "estimand": "baseline"}),
    ],
)
def test_settings_changed_after_the_fit_change_nothing(kind, changes, tmp_path):
    family = {"top": [1], "all": "baseline"}
    design = ClaimDesigner(subgroup="subgroup", populations=family)
    X, y = make_trial(400, n_subgroups=2, design=design, random_state=1)
    design.fit(X[:200], y[:200])
    analysis = kind(design, outcome_learner=Ridge()).fit(X, y)
    before = words(analysis.summary()), text_of(final_report(analysis, tmp_path / "before.html"))
    analysis.set_params(scale="ratio", outcome_learner__alpha=77, design__alpha=0.3, **changes)
    family["other"] = [0]
    after = words(analysis.summary()), text_of(final_report(analysis, tmp_path / "after.html"))
    assert after == before


def test_nor_do_they_change_an_interim_report(tmp_path):
    X, y = make_trial(120, n_subgroups=2, effect="flat", random_state=2)
    design = ClaimDesigner(subgroup="subgroup").fit(X, y)
    test = ClosedTest(design, efficacy=-20).fit(X, y)
    before = text_of(interim_report(design, tmp_path / "before.html", closed_test=test))
    test.set_params(alpha=0.2, margin=1.0, design__alpha=0.3)
    assert text_of(interim_report(design, tmp_path / "after.html", closed_test=test)) == before


def test_a_sequential_test_states_its_real_hypothesis_and_target(tmp_path):
    design = KLEnrichmentDesigner(subgroup="subgroup")
    test = SequentialTest(design).fit(
        *make_trial(400, n_subgroups=2, design=design, random_state=0)
    )
    study = simulate(
        design, SubgroupScenario([0, 0.4]), n_subjects=200, n_trials=20, sequential_test=test
    )
    texts = [
        words(test.summary()),
        text_of(final_report(test, tmp_path / "final.html")),
        text_of(simulation_report(study, tmp_path / "study.html")),
    ]
    for text in texts:
        assert "no benefit in any stage's population" in text
        assert "the mean of the stages' effects" in text
        assert "for the population that was enrolled" not in text
    assert "the mean of the stages' effects" in words(study.summary())


def test_a_report_shows_the_score_statistic_and_its_interval(tmp_path):
    X, y = counted_trial([[(1, 15)], [(2, 16)]], (50, 100), 2 / 3)
    design = NonAdaptive(subgroup="group")
    estimator = AdaptiveATEEstimator(design, statistic="score").fit(X, y)
    test = ClosedTest(design, statistic="score").fit(X, y)
    text = text_of(final_report(estimator, tmp_path / "final.html", closed_test=test))
    assert f"{norm.isf(estimator.pvalue_):.4f}"[:5] in text
    assert text.count(f"{estimator.conf_int()[0]:.3f} to") >= 2
    assert "score test" in text
    assert "Wald" not in text
    assert "Holm" not in text


def test_conditional_power_in_a_report_has_no_unit(tmp_path):
    X, y = make_trial(100, n_subgroups=2, effect="flat", random_state=3)
    design = ClaimDesigner(subgroup="subgroup").fit(X, y)
    tables = []
    for unit in (1, 365):
        outcomes = trial_outcomes(unit * y["outcome"], y["treatment"])
        settings = {"efficacy": -20, "margin": 0.1 * unit}
        path = interim_report(
            design,
            tmp_path / f"{unit}.html",
            effect=0.2,
            sequential_test=SequentialTest(design, **settings).fit(X, outcomes),
            closed_test=ClosedTest(design, **settings).fit(X, outcomes),
        )
        tables.append(re.search("Chance of success under.*Each row assumes", text_of(path))[0])
    assert tables[0] == tables[1]


def test_a_deep_copy_of_a_fitted_test_says_what_the_original_does():
    design = KLEnrichmentDesigner(random_state=0)
    X, y = make_trial(200, design=design, random_state=0)
    claims = ClosedTest(design).fit(X, y)
    assert words(copy.deepcopy(claims).summary()) == words(claims.summary())
    assert words(copy.deepcopy(claims.summary())) == words(claims.summary())


@pytest.mark.parametrize("later_effect", [0.1, 1.2])
def test_a_sequential_estimate_says_when_the_stages_differ_too_much(later_effect, tmp_path):
    stage = np.repeat([1, 2], 400)
    arm = np.arange(800) % 2
    outcome = np.arange(800) // 2 % 2 * 2 + arm * np.where(stage == 1, 0.1, later_effect)
    y = trial_outcomes(outcome, arm, stage=stage, propensity=0.5)
    test = SequentialTest(looks=[0.5]).fit(np.zeros((800, 1)), y)
    page = final_report(test, tmp_path / "final.html").read_text("utf-8")
    for text in (" ".join(test.summary().notes), page):
        assert ("quote their weighted mean, 0.6" in text) == (later_effect > 1)
