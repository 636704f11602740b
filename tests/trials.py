"""Trials for the tests, drawn without the library's simulator, and tolerances for simulations."""

import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from skenrich import TiltSampler, trial_outcomes

REFERENCE = Path(__file__).parent / "reference"
ROOT = Path(__file__).parents[1]


def reference(name):
    return json.loads((REFERENCE / name).read_text())


def assert_rate(observed, expected, n_trials):
    """Within 3.5 Monte Carlo errors, which a right answer misses about once in 2,000 tests."""
    assert abs(observed - expected) <= 3.5 * np.sqrt(expected * (1 - expected) / n_trials), observed


def exact_sample(size, mean, sd):
    """Numbers with exactly this sample mean and SD."""
    values = np.linspace(-1, 1, size)
    return mean + sd * values / values.std(ddof=1)


def exact_stage1(effects, control_variances, treated_variances, size=20):
    """Stage 1 data whose estimates are exactly these parameters."""
    rows = [
        (group, arm, value)
        for group, effect in enumerate(effects)
        for arm, variances in enumerate((control_variances, treated_variances))
        for value in exact_sample(size, arm * effect, np.sqrt(variances[group]))
    ]
    table = pd.DataFrame(rows, columns=["group", "treatment", "outcome"])
    return table[["group"]], trial_outcomes(table["outcome"], table["treatment"])


def normal(rng, size):
    return rng.normal(size=size)


def skewed(rng, size):
    return rng.gamma(2, size=size) / np.sqrt(2) - np.sqrt(2)


def subgroup_trial(
    design,
    rng,
    effects=(0.1, 0.6),
    *,
    prevalence=None,
    sd=1.0,
    n=(200, 200),
    noise=normal,
    drift=0.0,
):
    """Fit the design on a Stage 1, enrol Stage 2 with the sampler, and return the whole table."""
    effects, sd = np.asarray(effects), np.broadcast_to(sd, (len(effects), 2))

    def respond(group, arm):
        return effects[group] * arm + sd[group, arm] * noise(rng, len(arm))

    group, arm = rng.choice(len(effects), n[0], p=prevalence), rng.integers(2, size=n[0])
    early = pd.DataFrame(
        {"group": group, "treatment": arm, "outcome": respond(group, arm), "stage": 1}
    )
    design.fit(early[["group"]], early.drop(columns="group"))
    size = int(3 * n[1] / design.acceptance_rate_)
    candidates = pd.DataFrame({"group": rng.choice(len(effects), size, p=prevalence)})
    decisions = TiltSampler(design, n_subjects=n[1], random_state=rng).screen(candidates)
    late = candidates[decisions["accepted"]].assign(
        treatment=decisions["treatment"].dropna().astype(int), stage=2
    )
    late["outcome"] = respond(late["group"].to_numpy(), late["treatment"].to_numpy()) + drift
    return pd.concat([early, late], ignore_index=True)


def split(table):
    """X and y from a table of `subgroup_trial`."""
    return table[["group"]], table.drop(columns="group")


def messy_covariates(size, rng):
    """Numbers, text, categories and gaps."""
    X = pd.DataFrame({"marker": rng.normal(size=size), "age": rng.normal(50, 10, size).round()})
    X["site"] = rng.choice(["north", "south", "east"], size)
    X["smoker"] = pd.Categorical(
        rng.choice(["no", "yes"], size), categories=["no", "unused", "yes"]
    )
    X.loc[rng.random(size) < 0.1, "age"] = np.nan
    X.loc[rng.random(size) < 0.1, "site"] = None
    return X


def messy_trial(size=300, seed=0):
    rng = np.random.default_rng(seed)
    X, arm = messy_covariates(size, rng), rng.integers(2, size=size)
    effect = 0.8 * X["marker"] + (X["site"] == "north").to_numpy(dtype=float, na_value=0)
    return X, trial_outcomes(arm * effect + rng.normal(size=size), arm)


def assert_at_most(observed, level, n_trials):
    """No more than 3.5 Monte Carlo errors above a nominal level."""
    assert observed <= level + 3.5 * np.sqrt(level * (1 - level) / n_trials), observed


def exact_trial(inputs):
    """Rows with exactly the sizes, means and SDs of one of rpact's cases."""
    rows = []
    for group, (arm, name) in itertools.product(("S1", "R"), enumerate(("control", "treated"))):
        moments = zip(*(inputs[group][f"{x}_{name}"] for x in ("n", "mean", "sd")), strict=True)
        for stage, (size, mean, sd) in enumerate(moments, start=1):
            rows += [(group, stage, arm, x) for x in (exact_sample(size, mean, sd) if size else [])]
    return pd.DataFrame(rows, columns=["group", "stage", "treatment", "outcome"])


def words(summary):
    """A summary's text on one line."""
    return " ".join(str(summary).split())


def dropout_trial(seed, size, curved=False):
    """An effect of 0.3, where the treated who gain most are likeliest to be lost."""
    rng = np.random.default_rng(seed)
    X, arm = (
        np.column_stack([rng.integers(2, size=size), rng.normal(size=(size, 2))]),
        rng.integers(2, size=size),
    )
    outcome = X[:, 1] + curved * 0.5 * X[:, 1] ** 2 + arm * (0.3 + X[:, 1]) + rng.normal(size=size)
    outcome[rng.random(size) > expit(1.5 - 0.8 * arm * X[:, 1])] = np.nan
    return X, trial_outcomes(outcome, arm, stage=1 + (np.arange(size) >= size / 2), propensity=0.5)
