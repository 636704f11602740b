"""Margins, ratios, covariate adjustment in subgroups, and the level of the interval."""

from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logit
from scipy.stats import norm
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.linear_model import LinearRegression
from trials import words

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner
from skenrich.baselines import NonAdaptive
from skenrich.confirmatory import ClosedTest, SequentialTest
from skenrich.datasets import make_trial
from skenrich.simulation import SubgroupScenario, simulate

DESIGN = KLEnrichmentDesigner(subgroup="subgroup", penalty=2.0, prevalence=[0.5, 0.5])
X, Y = make_trial(1200, n_subgroups=2, design=DESIGN, random_state=0)
BINARY = make_trial(1200, n_subgroups=2, outcome="binary", design=DESIGN, random_state=0)


def changed(y, outcome):
    y = y.copy()
    y["outcome"] = outcome
    return y


@pytest.mark.parametrize("design", [NonAdaptive(subgroup="subgroup"), NonAdaptive()])
@pytest.mark.parametrize("better", [True, False])
def test_a_margin_is_a_shift_of_the_treated(design, better):
    design = clone(design).set_params(greater_is_better=better)
    y = changed(Y, Y["outcome"] - 0.35 * Y["treatment"])
    shifted = changed(y, y["outcome"] + (0.2 if better else -0.2) * y["treatment"])
    for make, name in [
        (AdaptiveATEEstimator, "pvalue_"),
        (SequentialTest, "pvalue_"),
        (ClosedTest, "pvalues_adjusted_"),
    ]:
        found, expected = (
            make(design, margin=0.2, random_state=0).fit(X, y),
            make(design, random_state=0).fit(X, shifted),
        )
        assert getattr(found, name) == pytest.approx(getattr(expected, name), rel=1e-5)
        assert "non-inferiority" in words(found.summary())


@pytest.mark.parametrize("scale", ["ratio", "odds_ratio"])
def test_one_subgroup_gives_the_textbook_interval(scale):
    X, y = BINARY[0].assign(subgroup=0), BINARY[1]
    result = AdaptiveATEEstimator(NonAdaptive(subgroup="subgroup"), scale=scale).fit(X, y)
    risk, size = (
        pd.Series(y["outcome"]).groupby(y["treatment"]).agg(x).to_numpy() for x in ("mean", "size")
    )
    linked, variance = (
        (np.log(risk), (1 - risk) / risk)
        if scale == "ratio"
        else (logit(risk), 1 / (risk * (1 - risk)))
    )
    expected = np.exp(
        linked[1]
        - linked[0]
        + np.array([0, -1, 1]) * norm.isf(0.025) * np.sqrt(variance @ (1 / (size - 1)))
    )
    assert [result.ate_, *result.conf_int()] == pytest.approx(expected)
    assert result.summary().iloc[0][["estimate", "ci_lower", "ci_upper"]].tolist() == pytest.approx(
        expected
    )
    tight = clone(result).set_params(margin=1.1).fit(X, y)
    assert tight.pvalue_ == pytest.approx(norm.sf(np.log(1.1 * result.ate_) / result.stderr_))


def test_a_populations_ratio_comes_from_its_standardised_risks():
    X, y = BINARY
    risks = (
        pd.Series(y["outcome"])
        .groupby([y["stage"], X["subgroup"], y["treatment"]])
        .mean()
        .unstack()
        .groupby(level=0)
        .mean()
    )
    table = ClosedTest(DESIGN, scale="odds_ratio").fit(X, y).summary()
    assert table.loc["baseline", ["effect_stage1", "effect_stage2"]].tolist() == pytest.approx(
        np.exp(logit(risks[1]) - logit(risks[0])).tolist()
    )
    aipw, plain = (
        AdaptiveATEEstimator(x, estimand="enrolled", scale="ratio", random_state=0).fit(X, y)
        for x in (None, DESIGN)
    )
    assert abs(np.log(aipw.ate_ / plain.ate_)) < 2 * plain.stderr_
    boot = AdaptiveATEEstimator(DESIGN, scale="ratio", inference="bootstrap", random_state=0).fit(
        X, y
    )
    influence = AdaptiveATEEstimator(DESIGN, scale="ratio").fit(X, y)
    assert boot.stderr_ == pytest.approx(influence.stderr_, rel=3.5 / np.sqrt(2 * 2000))


class Known(RegressorMixin, BaseEstimator):
    """The true prognosis. It notes which rows it was trained on."""

    trainings: ClassVar = []

    def fit(self, X, y):
        self.trainings.append(X.index)
        return self

    def predict(self, X):
        return 0.5 * X["x1"].to_numpy()


def test_adjustment_is_the_plain_analysis_of_what_the_prediction_leaves():
    design, left = clone(DESIGN).fit(X[:600], Y[:600]), changed(Y, Y["outcome"] - 0.5 * X["x1"])
    found, expected = (
        ClosedTest(design, outcome_learner=Known()).fit(X, Y),
        ClosedTest(design).fit(X, left),
    )
    pd.testing.assert_frame_equal(pd.DataFrame(found.summary()), pd.DataFrame(expected.summary()))
    assert [rows.max() < 600 for rows in Known.trainings[-7:]] == [True] * 5 + [False] * 2
    settings = {"estimand": "enrolled", "stage_adjusted": True}
    found, expected = (
        AdaptiveATEEstimator(design, outcome_learner=Known(), **settings).fit(X, Y),
        AdaptiveATEEstimator(design, **settings).fit(X, left),
    )
    assert [found.ate_, found.stderr_] == pytest.approx([expected.ate_, expected.stderr_])


@pytest.mark.parametrize("learner", ["ridge", LinearRegression()])
def test_adjustment_narrows_the_interval_and_takes_text_labels(learner, no_warning):
    named, design = (
        X.assign(subgroup=X["subgroup"].map({0: "low", 1: "high"})),
        clone(DESIGN).set_params(prevalence=None),
    )
    adjusted, plain = (
        AdaptiveATEEstimator(design, outcome_learner=x, random_state=0).fit(named, Y)
        for x in (learner, None)
    )
    # x1 explains about a fifth of the variance within a subgroup and arm.
    assert (adjusted.stderr_ / plain.stderr_) ** 2 == pytest.approx(0.82, abs=0.07)


@given(st.integers(0, 10**6))
def test_a_later_stage_never_changes_an_earlier_ones_adjusted_test(seed):
    rows = np.r_[:600, 600 + np.flatnonzero(np.random.default_rng(seed).random(600) < 0.8)]
    test = SequentialTest(NonAdaptive(subgroup="subgroup"), outcome_learner="ridge", efficacy=None)
    assert (
        test.fit(X.iloc[rows], Y[rows]).summary().loc[1, "effect"]
        == FIRST.summary().loc[1, "effect"]
    )


FIRST = SequentialTest(
    NonAdaptive(subgroup="subgroup"), outcome_learner="ridge", efficacy=None
).fit(X[:600], Y[:600])


def test_one_run_gives_a_one_sided_test_and_a_95_percent_interval():
    run = partial(
        simulate,
        DESIGN,
        SubgroupScenario([0.1, 0.1]),
        n_subjects=600,
        n_trials=2000,
        random_state=0,
    )
    both, strict, usual = run(alpha=0.025, confidence=0.95), run(alpha=0.025), run()
    assert both.trials["rejected"].equals(strict.trials["rejected"])
    assert both.trials["covered"].equals(usual.trials["covered"])
    assert "at level 0.025, and the interval is two-sided at 95%" in words(both)
    assert "two-sided at 97.5%" in words(strict)


@pytest.mark.parametrize(
    ("settings", "data", "message"),
    [
        ({"margin": -0.1}, BINARY, "margin"),
        ({"margin": 0.8, "scale": "ratio"}, BINARY, "factor of harm"),
        ({"margin": 0.1, "alternative": "two-sided"}, BINARY, "one-sided"),
        ({"scale": "hazard_ratio"}, BINARY, "scale must be"),
        ({"scale": "odds_ratio"}, (X, Y), "outcome of 0 and 1"),
        ({"scale": "ratio"}, (X, changed(Y, Y["outcome"] - 5)), "positive means"),
        (
            {"scale": "ratio"},
            (BINARY[0], changed(BINARY[1], BINARY[1]["outcome"] * BINARY[1]["treatment"])),
            "no events",
        ),
        ({"outcome_learner": "ridge", "inference": "bootstrap"}, (X, Y), "with the bootstrap"),
    ],
)
def test_refusals(settings, data, message):
    with pytest.raises(ValueError, match=message):
        AdaptiveATEEstimator(DESIGN, **settings).fit(*data)
