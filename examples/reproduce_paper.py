"""
Reproduce the paper
===================

Tables 1 and 2 of Shao, Gong, Shen and Wei, *A Unified Adaptive Enrichment Design for Power
Enhancement*, and the curve of scaled bias under the null. Each cell shows ours, then the printed
value in brackets, and a star if they differ by more than three Monte Carlo errors.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skenrich import AdaptiveATEEstimator, EnrichmentWarning, KLEnrichmentDesigner
from skenrich.baselines import EnrichedGridHolm, NonAdaptive, PickTheWinner
from skenrich.simulation import SubgroupScenario, simulate

# Some comparators reject too often under the null; the tables are there to show that.
warnings.filterwarnings("ignore", "There is no benefit", EnrichmentWarning)

SETUP = {"subgroup": "subgroup", "prevalence": [0.5, 0.5]}
EFFECTS = {"strong null": (0, 0), "small gap": (0.1, 0.15), "clear gap": (0, 0.4)}
PENALTIES = (0, 0.21, 0.5, 1)
seeds = np.random.default_rng(0)


def proposed(penalty):
    return KLEnrichmentDesigner(penalty=penalty, **SETUP)


def summarise(design, scenario, n_subjects, n_trials, estimator=None):
    options = {"n_subjects": n_subjects, "n_trials": n_trials, "estimator": estimator}
    scenario = SubgroupScenario(EFFECTS[scenario])
    return simulate(design, scenario, **options, random_state=seeds, progress=False).summary()


def beside(ours, printed, error, digits=3):
    star = "*" * bool(abs(ours - printed) > 3 * error + 0.5 * 10**-digits)
    return f"{ours:.{digits}f} ({printed:.{digits}f}){star}"


# %%
# Table 1: one-sided rejection rates, with N = 1,000, R = 2,000 and B = 200.

bootstrap = AdaptiveATEEstimator(inference="bootstrap", n_bootstrap=200)
columns = {
    "Nonadaptive": (NonAdaptive(**SETUP), bootstrap, (0.042, 0.623, 0.927)),
    "lambda = 0": (proposed(0), bootstrap, (0.039, 0.600, 0.990)),
    "lambda = 0.21": (proposed(0.21), bootstrap, (0.045, 0.627, 0.988)),
    "lambda = 0.5": (proposed(0.5), bootstrap, (0.048, 0.640, 0.980)),
    "lambda = 1": (proposed(1), bootstrap, (0.053, 0.630, 0.968)),
    "Enriched Holm": (EnrichedGridHolm(**SETUP), None, (0.012, 0.374, 0.978)),
    "Pick the winner": (PickTheWinner(**SETUP), bootstrap, (0.071, 0.641, 0.988)),
}
table1 = {}
for name, (design, estimator, printed) in columns.items():
    for scenario, theirs in zip(EFFECTS, printed, strict=True):
        ours, error = summarise(design, scenario, 1000, 2000, estimator).loc["rejection_rate"]
        error = np.hypot(error, np.sqrt(theirs * (1 - theirs) / 2000))
        table1.setdefault(scenario, {})[name] = beside(ours, theirs, error)
print("Table 1", pd.DataFrame(table1).to_string(), sep="\n")

# %%
# Table 2: the mixture and the scaled error, with N = 2,000. The paper has R = 5,000; we run 400,000,
# so nearly all the Monte Carlo error is the paper's.

PRINTED = {  # optimal share, target, mean and SD of the share, then scaled bias, SD and RMSE
    "small gap": [
        (0.250, 0.1375, 0.4245, 0.2384, -0.418, 2.057, 2.099),
        (0.470, 0.1265, 0.4704, 0.0754, -0.003, 2.015, 2.015),
        (0.488, 0.1256, 0.4873, 0.0324, 0.028, 1.951, 1.951),
        (0.494, 0.1253, 0.4936, 0.0162, 0.015, 1.999, 1.999),
    ],
    "clear gap": [
        (0.250, 0.3000, 0.2507, 0.0187, -0.026, 2.003, 2.003),
        (0.278, 0.2886, 0.2932, 0.0485, -0.237, 2.240, 2.252),
        (0.401, 0.2395, 0.4014, 0.0311, 0.020, 2.001, 2.001),
        (0.450, 0.2199, 0.4501, 0.0160, 0.032, 2.004, 2.004),
    ],
}
MEASURES = {"target": "target", "mixture_0_mean": "mean p", "mixture_0_sd": "SD p"}
SCALED = {"bias": "sqrt(N) bias", "sd": "sqrt(N) SD", "rmse": "sqrt(N) RMSE"}
table2 = {}
for scenario, rows in PRINTED.items():
    for penalty, (share, *printed) in zip(PENALTIES, rows, strict=True):
        summary, (first, second) = (
            summarise(proposed(penalty), scenario, 2000, 400_000),
            EFFECTS[scenario],
        )
        row = {"p*": beside((second - summary.loc["target", "value"]) / (second - first), share, 0)}
        for (measure, name), theirs in zip((MEASURES | SCALED).items(), printed, strict=True):
            ours, error = summary.loc[measure] * (np.sqrt(2000) if measure in SCALED else 1)
            row[name] = beside(
                ours, theirs, error * np.sqrt(1 + 400_000 / 5000), 3 if measure in SCALED else 4
            )
        table2[scenario, penalty] = row
print("Table 2", pd.DataFrame(table2).T.to_string(), sep="\n")

# %%
# Scaled bias under the null, with N = 2,000 and R = 100,000.

designs = {x: proposed(x) for x in (0, 0.02, 0.05, 0.1, 0.21, 0.5, 1)} | {
    "winner": PickTheWinner(**SETUP)
}
bias = {
    name: summarise(design, "strong null", 2000, 100_000).loc["bias"]
    for name, design in designs.items()
}
bias = pd.DataFrame(bias).T * np.sqrt(2000)
print("Scaled bias under the null", bias.round(3), sep="\n")

curve = bias.drop("winner")
_, ax = plt.subplots(layout="constrained")
ax.errorbar(
    curve.index.astype(float),
    curve["value"],
    1.96 * curve["mc_error"],
    fmt="o-",
    color="#0072B2",
    label="KL-penalised",
)
ax.axhline(bias.loc["winner", "value"], color="#D55E00", linestyle="--", label="Pick the winner")
ax.axhline(0, color="black", linewidth=0.8)
ax.set(xlabel="Penalty λ", ylabel="√N × bias under the null")
ax.legend(loc="center right")
plt.show()
