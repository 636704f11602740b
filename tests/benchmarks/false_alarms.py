"""How often the warnings about leaks, missing-value codes and repeated ids fire on clean trials.

false_refusals.py counts the alarms of trials that run through a Trial.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import timing  # noqa: F401  (one thread)
from joblib import Parallel, delayed
from scipy import special

from skenrich import AdaptiveATEEstimator, EnrichmentWarning, KLEnrichmentDesigner, trial_outcomes
from skenrich.datasets import load_actg175, load_opt

_SEEDS_PER_KIND = 2000
PHRASES = {"leak": "known before randomisation", "code": "like a code", "id": "a repeated id"}


def stages(n):
    return 1 + np.arange(n) % 2


def normal(rng, n=200, strength=0.5, propensity=0.5):
    X, arm = rng.normal(size=(n, 10)), rng.random(n) < propensity
    outcome = strength * X[:, 0] + arm * (0.3 + 0.3 * X[:, 1]) + rng.normal(size=n)
    return X, trial_outcomes(outcome, arm, stage=stages(n), propensity=propensity)


def clinical(rng, n=200):
    """Whole numbers, long tails, rare flags and small sites, with a binary outcome."""
    X = pd.DataFrame(
        {
            "age": rng.normal(65, 12, n).clip(18, 100).round(),
            "crp": rng.lognormal(1.5, 1, n).round(1),
            "admissions": rng.negative_binomial(1, 0.5, n),
            "pain": rng.integers(0, 11, n),
            "rare": rng.random(n) < 0.03,
            "site": rng.integers(40, size=n).astype(str),
        }
    )
    X["site"], arm = "site " + X["site"], rng.integers(2, size=n)
    return X, trial_outcomes(
        rng.random(n) < special.expit((X["age"] - 65) / 12 + 0.4 * arm),
        arm,
        stage=stages(n),
        propensity=0.5,
    )


def alarms(model, X, y):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EnrichmentWarning)
        model.fit(X, y)
    said = " ".join(str(warning.message) for warning in caught)
    return {name: phrase in said for name, phrase in PHRASES.items()} | {"any warning": bool(said)}


def simulated(draw, seeds):
    trials = (draw(np.random.default_rng(seed)) for seed in seeds)
    return [alarms(AdaptiveATEEstimator(), *trial) for trial in trials]


KINDS = {
    "normal": normal,
    "60 subjects": lambda rng: normal(rng, n=60),
    "a covariate that explains 96%": lambda rng: normal(rng, strength=5),
    "4:1 allocation": lambda rng: normal(rng, propensity=0.8),
    "clinical columns": clinical,
}


def shipped():
    opt, actg = load_opt(), load_actg175().query("arm in ['zidovudine', 'didanosine']")
    opt["preterm"] = opt["preterm"].map({"no": 0.0, "yes": 1.0})
    for outcome in ("pocket_depth_change", "final_pocket_depth", "preterm", "birthweight"):
        y = trial_outcomes(
            opt[outcome], opt["arm"], stage=stages(len(opt)), propensity=0.5, control="control"
        )
        yield f"OPT, {outcome}", opt.loc[:, "clinic":"pocket_depth"], y
    for outcome in ("cd4_week20", "event"):
        y = trial_outcomes(
            actg[outcome],
            actg["arm"],
            stage=stages(len(actg)),
            propensity=0.5,
            control="zidovudine",
        )
        yield f"ACTG 175, {outcome}", actg.loc[:, "age":"prior_therapy"], y


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=2000, help="of each kind")
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    for number, (kind, draw) in enumerate(KINDS.items()):
        chunks = np.array_split(number * _SEEDS_PER_KIND + np.arange(arguments.trials), 10)
        found = Parallel(arguments.jobs)(delayed(simulated)(draw, seeds) for seeds in chunks)
        counts = pd.DataFrame([row for rows in found for row in rows]).sum()
        print(f"{kind}, of {arguments.trials:,}: {counts.to_dict()}", flush=True)
    for name, X, y in shipped():
        early = y["stage"] == 1
        print(
            name,
            "at the interim:",
            alarms(KLEnrichmentDesigner(missing="drop"), X[early], y[early]),
        )
        print(name, "at the end:", alarms(AdaptiveATEEstimator(missing="drop"), X, y))
