"""Trials for the tests, drawn without the library's simulator, and tolerances for simulations."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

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
