"""How often a tilt's look warns of harm: on sound trials, and when greater_is_better is wrong."""

import warnings

import numpy as np
import pandas as pd
import timing  # noqa: F401  (one thread)

from skenrich import EnrichmentWarning, KLEnrichmentDesigner, trial_outcomes

N_TRIALS = 600
N_AT_LOOK = 200
# Shifts of a latent outcome, in SDs. With 400 subjects, 0.28 gives a continuous outcome 80% power.
EFFECTS = {
    "no effect": lambda X: 0.0,
    "half benefit by 0.4": lambda X: 0.4 * (X[:, 0] > 0),
    "0.28, direction wrong": lambda X: -0.28,
    "0.5, direction wrong": lambda X: -0.5,
}
ENDPOINTS = {
    "continuous": lambda latent, arm: trial_outcomes(latent, arm),
    "binary": lambda latent, arm: trial_outcomes(latent > 0.8, arm),
    "hazard ratio": lambda latent, arm: survival(latent, arm),
    "restricted mean": lambda latent, arm: survival(latent, arm, horizon=1.5),
}


def survival(latent, arm, **settings):
    time = np.exp(latent)
    return trial_outcomes(np.minimum(time, 2), arm, event=time < 2, **settings)


def warns(effect, endpoint, rng):
    X, arm = rng.normal(size=(N_AT_LOOK, 5)), rng.integers(2, size=N_AT_LOOK)
    latent = 0.5 * X[:, 1] + arm * effect(X) + np.sqrt(0.75) * rng.normal(size=N_AT_LOOK)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EnrichmentWarning)
        KLEnrichmentDesigner(penalty="auto", random_state=0).fit(X, endpoint(latent, arm))
    return any("show harm" in str(warning.message) for warning in caught)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    counts = {
        name: {
            kind: sum(warns(effect, endpoint, rng) for _ in range(N_TRIALS))
            for kind, endpoint in ENDPOINTS.items()
        }
        for name, effect in EFFECTS.items()
    }
    print(f"Warnings in {N_TRIALS:,} looks at {N_AT_LOOK} subjects:")
    print(pd.DataFrame(counts).to_string())
