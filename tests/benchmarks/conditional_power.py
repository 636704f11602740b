"""Conditional power of a claim at the stated limits: CPU seconds, draws, and the shortcut's error."""

import time
import warnings

import numpy as np
import pandas as pd

from skenrich import trial_outcomes
from skenrich._design.unwrap import unwrap
from skenrich._plan.resolve import plan_closed
from skenrich._stats.closure_forecast import ClosureForecast
from skenrich._subgroups.cells.forecast import continuations
from skenrich._subgroups.cells.sampling import Look
from skenrich._subgroups.claim_power import count_draws
from skenrich._subgroups.evidence import cell_family
from skenrich.baselines import NonAdaptive
from skenrich.confirmatory import ClosedTest, conditional_power

# The intersection test, and the numbers of populations, subgroups and stages.
CASES = [
    ("dunnett", 3, 2, 20),
    ("dunnett", 5, 4, 3),
    ("dunnett", 8, 7, 2),
    ("dunnett", 8, 7, 20),
    ("dunnett", 8, 1000, 2),
    ("simes", 8, 7, 2),
    ("simes", 16, 15, 2),
    ("simes", 16, 15, 20),
    ("simes", 16, 1000, 2),
]
PER_SUBGROUP = 60


def plan(method, n_populations, n_subgroups, n_stages):
    """A design at its first look, a test of some parts and their union, and a middling effect."""
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(n_subgroups), PER_SUBGROUP)
    arm = np.arange(len(group)) % 2
    effect = 5 / np.sqrt(len(group) * n_stages)
    y = trial_outcomes(rng.normal(size=len(group)) + effect * arm, arm)
    design = NonAdaptive(subgroup="group", looks=np.arange(1, n_stages) / n_stages)
    design.fit(pd.DataFrame({"group": group}), y)
    parts = np.array_split(np.arange(n_subgroups), n_populations - 1)
    family = {f"part {j}": part.tolist() for j, part in enumerate(parts)} | {"all": "baseline"}
    return design, ClosedTest(populations=family, intersection=method), effect


def disagreement(n_populations, n_draws):
    """How often the forecast and Dunnett's test itself differ on any claim, on the same draws."""
    design, test, effect = plan("dunnett", n_populations, n_populations - 1, 2)
    rule = unwrap(design).rule
    claims = plan_closed(test, rule, "")
    look = Look(rule.interim, rule.plan)
    rng = np.random.default_rng(1)
    trials = continuations(look, [rule.n_stage2], np.array([[effect]]), 1.0, n_draws, rng)
    stages = cell_family(rule.family(claims), rule.policy).stagewise(trials, claims.comparison)
    exact = claims.procedure.claims(stages)[-1]
    quick = ClosureForecast(claims.procedure).final_claims(stages)
    return exact.any(axis=1).mean(), quick.any(axis=1).mean(), (exact != quick).any(axis=1).mean()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("test, populations, subgroups, stages: seconds, draws, power")
    for case in CASES:
        design, test, effect = plan(*case)
        start = time.process_time()
        power = conditional_power(design, effect=effect, closed_test=test)
        seconds = time.process_time() - start
        n_draws = count_draws(case[2], case[1], [False] + [True] * (case[3] - 1))
        print(f"{case}: {seconds:.1f}, {n_draws:,}, {power:.3f}", flush=True)
    print("populations: exact power, forecast, share of draws that differ")
    for n_populations, n_draws in [(6, 10_000), (8, 3000)]:
        print(n_populations, np.round(disagreement(n_populations, n_draws), 4), flush=True)
