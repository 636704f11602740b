"""Tests of the finished stages, beside a design that has seen later ones."""

import numpy as np
import pandas as pd
import pytest
from report.test_reports import read
from scipy.stats import norm

from skenrich import KLEnrichmentDesigner, trial_outcomes
from skenrich.baselines import NonAdaptive
from skenrich.confirmatory import ClosedTest, SequentialTest, boundaries
from skenrich.report import interim_report

pytestmark = pytest.mark.usefixtures("no_figures")

LOOKS = [0.25, 0.5, 0.75]
SIZE = 400


def trial(n_stages, effect=0.12, n_known=20, later=("a", "b")):
    """Stage 1 is finished, and the last stage has only `n_known` outcomes."""
    size = SIZE * n_stages
    labels = np.concatenate([np.resize(["a", "b"], SIZE), np.resize(later, size - SIZE)])
    arm = np.resize([0, 0, 1, 1], size)
    noise = np.resize(np.repeat([-1.0, 1.0], 4), size)
    outcome = effect * arm + noise
    outcome[size - SIZE + n_known :] = np.nan
    stage = 1 + np.arange(size) // SIZE
    return pd.DataFrame({"m": labels}), trial_outcomes(outcome, arm, stage=stage)


def first(n_stages, X, y):
    rows = y["stage"] <= n_stages
    return X[rows], y[rows]


def plain(X, y):
    return NonAdaptive(subgroup="m", looks=LOOKS, missing="drop").fit(X, y)


def chances(path):
    column = read(path)[1]["Chance of success under"].iloc[:, 0]
    return [float(x.split()[-1].rstrip("%")) / 100 for x in column]


def chance_by_hand(statistic, n_tested, effects, critical):
    """Four equal stages, with a standard error of 0.1 in each."""
    total = np.sqrt(n_tested) * statistic + np.sum(effects) / 0.1
    return norm.sf((2 * critical - total) / np.sqrt(4 - n_tested))


@pytest.mark.parametrize(("n_stages", "n_tested"), [(2, 1), (3, 1), (3, 2)])
def test_the_sequential_test_has_all_its_untested_stages_to_come(n_stages, n_tested, tmp_path):
    X, y = trial(n_stages)
    design = plain(X, y)
    test = SequentialTest(design, futility=0.01).fit(*first(n_tested, X, y))
    path = interim_report(design, tmp_path / "a.html", sequential_test=test, effect=0.08)
    statistic = test.summary()["statistic"].iloc[-1]
    critical = boundaries(LOOKS)["critical_value"].iloc[-1]
    expected = [
        chance_by_hand(statistic, n_tested, [effect] * (4 - n_tested), critical)
        for effect in (0.12, 0.08, 0)
    ]
    assert chances(path) == pytest.approx(expected, abs=0.008)
    assert chances(path)[0] == pytest.approx(test.conditional_power_, abs=0.005)
    text, _ = read(path)
    assert f"The {SIZE * (n_stages - n_tested)} subjects of Stage" in text
    assert f"Stage {n_stages + 1} enrols 400 subjects. " in text


def test_a_pending_stage_counts_with_the_mixture_that_it_enrolled(tmp_path):
    X, y = trial(2, later=("b",))
    design = plain(X, y)
    test = SequentialTest(design).fit(*first(1, X, y))
    effect = {"a": 0.0, "b": 0.2}
    path = interim_report(design, tmp_path / "a.html", sequential_test=test, effect=effect)
    critical = boundaries(LOOKS)["critical_value"].iloc[-1]
    expected = chance_by_hand(test.summary()["statistic"].iloc[0], 1, [0.2, 0.1, 0.1], critical)
    assert chances(path)[1] == pytest.approx(expected, abs=0.008)


@pytest.mark.parametrize("n_lost", [0, 200])
def test_a_claim_takes_the_tested_stage_as_it_was_tested(n_lost, tmp_path):
    """Outcomes that Stage 1 lost must not be drawn as if they were still to come."""
    X, y = trial(2, n_known=0)
    y["outcome"][:n_lost] = np.nan
    design = plain(X, y)
    # So little is spent early that only the last boundary matters.
    test = ClosedTest(design, populations=["baseline"], efficacy=-30, missing="drop")
    test.fit(*first(1, X, y))
    path = interim_report(design, tmp_path / "a.html", closed_test=test, effect=0.15)
    statistic = test.summary()["z_stage1"].iloc[0]
    expected = [chance_by_hand(statistic, 1, [x] * 3, 1.96) for x in (0.12, 0.15, 0)]
    assert chances(path) == pytest.approx(expected, abs=0.02)
    assert "The closed test rests on Stage 1 alone" in read(path)[0]


def test_a_stop_leaves_an_overrun(tmp_path):
    X, y = trial(2, effect=1.0)
    design = plain(X, y)
    tests = {
        "sequential_test": SequentialTest(design),
        "closed_test": ClosedTest(design, efficacy="pocock"),
    }
    for name, test in tests.items():
        test.fit(*first(1, X, y))
        text, _ = read(interim_report(design, tmp_path / f"{name}.html", **{name: test}))
        assert "Stop the trial for efficacy" in text
        assert "400 subjects of Stage 2 take no part in it; if the trial stops, report them" in text
    assert "That covers everyone whom Stage 1 enrolled" in text


def test_the_last_stage_is_not_resized_before_the_one_before_it_is_tested(tmp_path):
    X, y = trial(3)
    X["x"] = np.random.default_rng(0).normal(size=len(X))
    design = KLEnrichmentDesigner(looks=LOOKS, missing="drop", random_state=0).fit(X, y)
    test = SequentialTest(design, target_power=0.99).fit(*first(2, X, y))
    text, _ = read(interim_report(design, tmp_path / "a.html", sequential_test=test, effect=0.1))
    assert "re-estimated only once Stage 3 has been tested" in text
    assert "up from the planned" not in text


def test_a_test_that_does_not_match_the_design(tmp_path):
    X, y = trial(3)
    design = plain(*first(2, X, y))
    path = tmp_path / "a.html"
    ahead = SequentialTest(design, missing="drop").fit(X, y)
    with pytest.raises(ValueError, match="same look"):
        interim_report(design, path, sequential_test=ahead)
    other = SequentialTest(looks=[0.5]).fit(*first(1, X, y))
    with pytest.raises(ValueError, match=r"has the looks \[0.5\]"):
        interim_report(design, path, sequential_test=other)
    y["propensity"] = 0.5
    ended = SequentialTest(looks=[0.5], missing="drop").fit(*first(2, X, y))
    with pytest.raises(ValueError, match=r"has the looks \[0.5\]"):
        interim_report(design, path, sequential_test=ended)
    fewer = SequentialTest(looks=LOOKS).fit(X[:392], y[:392])
    text, _ = read(interim_report(design, path, sequential_test=fewer))
    assert "was given 392 subjects and the design 400" in text
