"""How good a Stage 2 population each design finds, from 400 subjects and 10 covariates.

Every design is judged on the truth, over 20,000 new candidates: the mean effect among those it
enrols, the number it screens for 400, and the objective, mean utility minus penalty x KL.
"""

import time

import numpy as np
import pandas as pd
import timing  # noqa: F401  (one thread)
from econml.dml import CausalForestDML
from joblib import Parallel, delayed
from scipy import special
from sklearn.linear_model import Ridge

from skenrich import KLEnrichmentDesigner, trial_outcomes

N_REPEATS, PENALTY = 40, 0.5
EFFECTS = {
    "flat": lambda X: np.full(len(X), 0.3),
    "linear": lambda X: 0.3 + 0.4 * X[:, 0] + 0.2 * X[:, 1],
    "threshold": lambda X: 1.0 * (X[:, 0] > 0.5),
    "interaction": lambda X: 0.3 + 0.5 * X[:, 0] * X[:, 1],
}


def judge(acceptance, effect):
    ratio = acceptance / acceptance.mean()
    utility = effect / 2  # the noise has SD 1 and the arms are equal, so V = 4
    objective = np.mean(ratio * utility - PENALTY * special.xlogy(ratio, ratio))
    return {
        "effect": np.mean(ratio * effect),
        "screened": 400 / acceptance.mean(),
        "objective": objective,
    }


def repeat(kind, seed):
    rng = np.random.default_rng([seed, list(EFFECTS).index(kind)])
    X, candidates, arm = (
        rng.normal(size=(400, 10)),
        rng.normal(size=(20_000, 10)),
        rng.integers(2, size=400),
    )
    outcome = 0.5 * X[:, 2] + 0.3 * X[:, 3] ** 2 + arm * EFFECTS[kind](X) + rng.normal(size=400)
    y, effect = trial_outcomes(outcome, arm), EFFECTS[kind](candidates)
    designs = {
        "default": (None, None),
        "ridge": (Ridge(), None),
        "CausalForestDML": (CausalForestDML(discrete_treatment=True, n_jobs=1), None),
        "median split": (None, 0),  # and it is told which covariate matters most
    }
    rows = []
    for name, (learner, subgroup) in designs.items():
        seen = [Z if subgroup is None else Z[:, :1] > np.median(X[:, 0]) for Z in (X, candidates)]
        start = time.process_time()
        design = KLEnrichmentDesigner(
            learner, subgroup=subgroup, penalty=PENALTY, random_state=seed
        )
        design.fit(seen[0], y)
        row = {"design": name, "seconds": time.process_time() - start}
        rows.append(row | judge(design.acceptance_probability(seen[1]), effect))
    # The oracle knows the effect, but has the same cap: the largest Stage 1 utility.
    best = np.exp(np.minimum(effect - EFFECTS[kind](X).max(), 0) / 2 / PENALTY)
    rows.append({"design": "oracle"} | judge(best, effect))
    return pd.DataFrame(rows).assign(kind=kind, seed=seed)


if __name__ == "__main__":
    runs = pd.concat(Parallel(-1)(delayed(repeat)(k, s) for k in EFFECTS for s in range(N_REPEATS)))
    measures = ["effect", "screened", "objective", "seconds"]
    print(runs.groupby(["kind", "design"], sort=False)[measures].mean().round(3))
    print(runs.groupby("design", sort=False)[["objective", "seconds"]].mean().round(3))
    objective = runs.pivot(index=["kind", "seed"], columns="design", values="objective")
    gap = (objective["default"] - objective["CausalForestDML"]).groupby("kind").agg(["mean", "sem"])
    print(f"default minus CausalForestDML:\n{gap.round(4)}")
    print(f"overall: {gap['mean'].mean():.4f} ± {np.linalg.norm(gap['sem']) / len(gap):.4f}")
