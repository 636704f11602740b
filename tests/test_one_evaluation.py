"""The same evidence gives the same decisions and numbers to a real analysis, a simulation and a report."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner, trial_outcomes
from skenrich._subgroups import claim_power
from skenrich._words.numbers import chance, exact
from skenrich.confirmatory import ClaimDesigner, ClosedTest, SequentialTest, conditional_power
from skenrich.report import final_report, interim_report
from skenrich.simulation import Accrual, CovariateScenario, SubgroupScenario, simulate
from skenrich.simulation._engines import cells, subjects

pytestmark = pytest.mark.filterwarnings("ignore::skenrich.EnrichmentWarning")
LOOKS = [1 / 3, 2 / 3]
RULES = {"efficacy": "pocock", "futility": 0.1, "target_power": 0.9, "promising": 0.1}
SCENARIO = CovariateScenario(
    lambda n, rng: np.column_stack([rng.integers(2, size=n), rng.normal(size=n)]),
    lambda X: 0.1 + 0.25 * X[:, 0],
    control_mean=lambda X: X[:, 1],
)


@pytest.fixture(autouse=True)
def _quick_reports(no_figures, monkeypatch):
    """No check here reads the chance of a claim, which takes most of an interim report's time."""
    monkeypatch.setattr(claim_power, "N_FORECAST_DRAWS", 1000)


def spy(monkeypatch, owner, name):
    """Keep everything that a function returns."""
    returned, original = [], getattr(owner, name)

    def record(*arguments):
        returned.append(original(*arguments))
        return returned[-1]

    monkeypatch.setattr(owner, name, record)
    return returned


def subjects_of(analysed):
    trial = analysed.trial.known(final=True)
    return trial.X.table, trial.pack()


def run_by_hand(design, X, y, sequential, closed, path):
    """Look by look as a user would, stopping where the report says to. Return the row of a simulation."""
    for stage in (1, 2, 3):
        rows = y["stage"] <= stage
        fitted = clone(design).fit(X[rows], y[rows]) if stage < 3 else design
        tests = {"sequential_test": sequential, "closed_test": closed}
        tests = {
            name: clone(test).set_params(design=fitted).fit(X[rows], y[rows])
            for name, test in tests.items()
            if test is not None
        }
        test = tests["sequential_test"]
        if stage == 3:
            page = final_report(test, path, overwrite=True).read_text("utf-8")
            assert ("The primary test passed" in page) == test.rejected_
            assert exact(test.summary()["effect"].iloc[-1]) in page
            break
        page = interim_report(fitted, path, overwrite=True, **tests).read_text("utf-8")
        if "Stop the trial for futility" in page:
            assert f"Conditional power is {chance(test.conditional_power_)}, below" in page
        if "Stop the trial" in page:
            break
        assert test.next_stage_size_ == np.sum(y["stage"] == stage + 1)
        assert f"Stage {stage + 1} enrols {test.next_stage_size_} subjects" in page
    row = {
        "last_stage": stage,
        "n_subjects": rows.sum(),
        "stopped_for_futility": "Stop the trial for futility" in page,
        "rejected": test.rejected_,
        "statistic": test.summary()["statistic"].iloc[-1],
    }
    if test.decision_ != "continue":  # or else the claims ended it, which this test cannot know
        row["estimate"] = test.ate_
    if closed is not None:
        claims = tests["closed_test"]
        row |= {f"claim_{x}": y for x, y in zip(claims.populations_, claims.rejected_, strict=True)}
    return row


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("design", "closed"),
    [
        (
            ClaimDesigner(subgroup=0, looks=LOOKS),
            ClosedTest(efficacy="pocock", intersection="simes", outcome_learner="ridge"),
        ),
        (KLEnrichmentDesigner(looks=LOOKS, random_state=0), None),
    ],
    ids=["claims", "tilt"],
)
def test_trials_drawn_subject_by_subject(design, closed, monkeypatch, tmp_path):
    analysed = spy(monkeypatch, subjects.SubjectEngine, "_analyse")
    sequential = SequentialTest(outcome_learner="ridge", **RULES)
    options = {"sequential_test": sequential, "closed_test": closed, "random_state": 0}
    table = simulate(design, SCENARIO, n_subjects=300, n_trials=16, **options).trials
    assert table[["stopped_for_futility", "rejected", "enlarged"]].any().all()
    for trial, (_, simulated) in zip(analysed, table.iterrows(), strict=True):
        row = run_by_hand(design, *subjects_of(trial), sequential, closed, tmp_path / "page.html")
        assert row == simulated[list(row)].to_dict()


def test_trials_drawn_as_cells(monkeypatch, tmp_path):
    """A binary outcome's cells say what every subject's was. Only the order of the sums differs."""
    drawn = spy(monkeypatch, cells, "draw_trials")
    design = KLEnrichmentDesigner(subgroup=0, looks=LOOKS, penalty=1.0)
    sequential = SequentialTest(**RULES)
    closed = ClosedTest(efficacy="pocock")
    scenario = SubgroupScenario([0.03, 0.15], control_mean=0.3, outcome="binary")
    options = {"sequential_test": sequential, "closed_test": closed, "random_state": 0}
    table = simulate(design, scenario, n_subjects=450, n_trials=12, **options).trials
    assert table[["stopped_for_futility", "rejected"]].any().all()
    for number, simulated in table.iterrows():
        rows = []
        for stage, part in enumerate(drawn[0].trial.stages, start=1):
            for (group, arm), size in np.ndenumerate(part.cells.count[number]):
                events = round(size * part.cells.mean[number, group, arm])
                rows += [(group, arm, stage, subject < events) for subject in range(int(size))]
        group, arm, stage, outcome = np.array(rows).T
        y = trial_outcomes(outcome, arm, stage=stage, propensity=0.5)
        row = run_by_hand(design, group[:, None], y, sequential, closed, tmp_path / "page.html")
        assert row == pytest.approx(simulated[list(row)].to_dict(), abs=1e-12)


def test_the_estimator_and_its_futility_rule(monkeypatch, tmp_path):
    analysed = spy(monkeypatch, subjects.SubjectEngine, "_analyse")
    design = KLEnrichmentDesigner(subgroup=0)
    levels = {"alpha": 0.025, "futility": 0.3}
    table = simulate(design, SCENARIO, n_subjects=400, n_trials=12, random_state=0, **levels).trials
    assert 0 < table["stopped"].sum() < 12
    for trial, (_, simulated) in zip(analysed, table.iterrows(), strict=True):
        X, y = subjects_of(trial)
        design.fit(X[:200], y[:200])
        assert conditional_power(design, alpha=0.025) == simulated["conditional_power"]
        page = interim_report(design, tmp_path / "page.html", overwrite=True, **levels)
        assert ("Stop the trial for futility" in page.read_text("utf-8")) == simulated["stopped"]
        result = AdaptiveATEEstimator(design).fit(X, y)
        page = final_report(result, tmp_path / "page.html", alpha=0.025, overwrite=True)
        assert ("test passed" in page.read_text("utf-8")) == simulated["rejected_if_continued"]
        if not simulated["stopped"]:
            found = [result.ate_, result.stderr_, result.pvalue_]
            assert found == simulated[["estimate", "stderr", "pvalue"]].tolist()


@pytest.mark.parametrize("accrual", [None, Accrual(20, delay=2)], ids=["complete", "pending"])
def test_estimates_after_selection(accrual, monkeypatch):
    analysed = spy(monkeypatch, subjects.SubjectEngine, "_analyse")
    design = ClaimDesigner(subgroup=0, looks=LOOKS, missing="drop")
    closed = ClosedTest(outcome_learner="ridge", efficacy="obrien-fleming", futility=0.01)
    options = {"closed_test": closed, "accrual": accrual, "selected_effects": True}
    table = simulate(design, SCENARIO, n_subjects=300, n_trials=6, random_state=0, **options).trials
    finished = table[~table["stopped"]]
    assert len(finished)
    for number, simulated in finished.iterrows():
        seen = [look.seen for look in analysed[number].trial.looks]
        first, last = (clone(design).fit(trial.X.table, trial.pack()) for trial in seen)
        earlier = None if accrual is None else [first]
        test = clone(closed).set_params(design=last)
        found = test.fit(*subjects_of(analysed[number]), earlier_designs=earlier).selected_effects()
        for name, row in found.iterrows():
            expected = [simulated[f"{column}_{name}"] for column in found]
            assert row.tolist() == pytest.approx(expected, abs=1e-9)


RARE = CovariateScenario(
    lambda n, rng: np.column_stack([rng.choice(3, n, p=[0.6, 0.36, 0.04]), rng.normal(size=n)]),
    0.03,
    control_mean=0.08,
    outcome="binary",
)
FEW_EVENTS = {"scale": "ratio", "outcome_learner": "ridge"}


@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        (
            RARE,
            {
                "estimator": AdaptiveATEEstimator(**FEW_EVENTS),
                "closed_test": ClosedTest(statistic="score", **FEW_EVENTS),
            },
        ),
        (
            SCENARIO,
            {
                "sequential_test": SequentialTest(missing="weight", **RULES),
                "accrual": Accrual(20, delay=1, dropout=0.01),
            },
        ),
        (SCENARIO, {"estimator": AdaptiveATEEstimator(inference="bootstrap", n_bootstrap=20)}),
    ],
    ids=["failures and few events", "weighting", "bootstrap"],
)
def test_a_trial_does_not_depend_on_those_beside_it(scenario, options, monkeypatch):
    def run():
        design = ClaimDesigner(subgroup=0)
        trials = simulate(
            design, scenario, n_subjects=160, n_trials=80, random_state=0, **options
        ).trials
        return trials.astype({"failure": object})

    together = run()
    monkeypatch.setattr(subjects, "_SUBJECTS_AT_ONCE", 1)
    pd.testing.assert_frame_equal(run(), together, rtol=1e-12, atol=1e-12, check_like=True)
