"""The outcome, or something else from after randomisation, left in X."""

import numpy as np
import pandas as pd
import pytest
from econml.dml import LinearDML
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge

from skenrich import AdaptiveATEEstimator, EnrichmentWarning, KLEnrichmentDesigner, trial_outcomes
from skenrich.baselines import HardCutoff
from skenrich.datasets import load_actg175, load_opt
from skenrich.inspection import enrichment_gain
from skenrich.learners import DRLearner, EconMLLearner, TLearner
from skenrich.survival import restricted_mean

RNG, SIZE = np.random.default_rng(0), 600
ARM, STAGE = RNG.integers(2, size=SIZE), np.repeat([1, 2], SIZE // 2)
CLEAN = pd.DataFrame({"age": RNG.normal(60, 9, SIZE), "base": RNG.normal(20, 3, SIZE)})
NOISE = RNG.normal(size=SIZE)
CHANGE = 0.8 * ARM + NOISE
# For each kind: the columns added, the outcome, and the columns that must be named.
LEAKS = {
    "the outcome": ({"change": CHANGE}, CHANGE, "'change'"),
    "the outcome, with no effect": ({"change": NOISE}, NOISE, "'change'"),
    "its parts": ({"final": CLEAN["base"] + NOISE}, NOISE, "'(base|final)', '(base|final)'"),
    "a noisy copy": ({"week4": CHANGE + 0.5 * RNG.normal(size=SIZE)}, CHANGE, "'week4'"),
    "a transform": ({"ratio": np.exp(CHANGE / 2)}, CHANGE, "'ratio'"),
    "a label for it": ({"response": np.where(NOISE > 0, "yes", "no")}, NOISE > 0, "'response'"),
    "what it was cut from": ({"change": CHANGE}, CHANGE > 0.4, "'change'"),
    "the arm": ({"drug": np.where(ARM, "A", "B")}, CHANGE, "'drug'"),
}
FITS = {
    "tilt": KLEnrichmentDesigner(random_state=0).fit,
    "cut-off": HardCutoff(random_state=0).fit,
    "boosting": DRLearner(outcome_learner=HistGradientBoostingRegressor(max_iter=10), cv=2).fit,
    "two models": TLearner(Ridge()).fit,
    "econml": EconMLLearner(LinearDML, model_y=Ridge(), discrete_treatment=True).fit,
    "gain": lambda X, y: enrichment_gain(
        KLEnrichmentDesigner(penalty="auto"), X, y, random_state=0
    ),
}


def analyse(X, outcome, arm=ARM, stage=STAGE, **settings):
    y = trial_outcomes(outcome, arm, stage=stage, propensity=0.5)
    return AdaptiveATEEstimator(random_state=0, **settings).fit(X, y)


@pytest.mark.parametrize("kind", LEAKS)
def test_the_columns_are_named(kind):
    extra, outcome, names = LEAKS[kind]
    with pytest.warns(EnrichmentWarning, match=f"look at the column {names} of X"):
        result = analyse(CLEAN.assign(**extra), outcome)
    assert "known before randomisation" in " ".join(result.summary().notes)


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("kind", ["the outcome", "the outcome, with no effect"])
def test_every_fit_that_adjusts_warns(fit, kind):
    extra, outcome, _ = LEAKS[kind]
    with pytest.warns(EnrichmentWarning, match="look at the column 'change'"):
        FITS[fit](CLEAN.assign(**extra), trial_outcomes(outcome, ARM))


def test_the_time_and_the_event_behind_a_restricted_mean():
    trial = load_actg175().query("arm in ['zidovudine', 'zidovudine+didanosine']")
    arm, stage = trial["arm"] != "zidovudine", 1 + np.arange(len(trial)) % 2
    days = restricted_mean(trial["days"], trial["event"], horizon=900, strata=arm)
    with pytest.warns(EnrichmentWarning, match="look at the column .*'(days|event)'"):
        analyse(trial[["age", "cd4", "days", "event"]], days, arm.to_numpy(), stage)


@pytest.mark.parametrize("explained", [0, 0.9, 0.99])
def test_a_strong_baseline_covariate_is_no_leak(explained, no_warning):
    outcome = 0.8 * ARM + NOISE + np.sqrt(explained / (1 - explained)) * CLEAN["base"] / 3
    result = analyse(CLEAN, outcome.to_numpy())
    assert result.ate_ == pytest.approx(0.8, abs=3.5 * 2 / np.sqrt(SIZE))


def test_the_shipped_trials_are_clean(no_warning):
    opt, actg = load_opt(), load_actg175().query("arm in ['zidovudine', 'didanosine']")
    for X, outcome, arm in [
        (opt.loc[:, "clinic":"pocket_depth"], opt["pocket_depth_change"], opt["arm"] == "treated"),
        (actg.loc[:, "age":"prior_therapy"], actg["cd4_week20"], actg["arm"] == "didanosine"),
    ]:
        assert analyse(X, outcome, arm, 1 + np.arange(len(X)) % 2, missing="drop").stderr_ > 0
