"""Size and coverage over a grid of nulls, at 100,000 trials a cell.

It writes docs/validation.csv, and prints the tables of docs/validation.md.
"""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import timing  # noqa: F401  (one thread, and no warnings)

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner
from skenrich.baselines import PickTheWinner
from skenrich.confirmatory import ClosedTest
from skenrich.simulation import SubgroupScenario, simulate

N_TRIALS = 100_000
SIZES, PENALTIES = (100, 200, 500, 2000), (0, 0.05, 0.2, 0.5, 2)
UNEVEN = [[1, 3], [2, 0.5]]
NULLS = {
    "normal": ({}, "fixed"),
    "four subgroups": ({"effects": [0] * 4}, "fixed"),
    "subgroup of 10%": ({"prevalence": [0.1, 0.9]}, "fixed"),
    "subgroup of 3%": ({"prevalence": [0.03, 0.97]}, "fixed"),
    "noisy subgroup of 10%, Neyman": ({"prevalence": [0.1, 0.9], "sd": [4, 1]}, "neyman"),
    "risk 0.3": ({"control_mean": 0.3, "outcome": "binary"}, "fixed"),
    "risk 0.05": ({"control_mean": 0.05, "outcome": "binary"}, "fixed"),
    "risk 0.05, Neyman": ({"control_mean": 0.05, "outcome": "binary"}, "neyman"),
    "uneven SDs": ({"sd": UNEVEN}, "fixed"),
    "uneven SDs, Neyman": ({"sd": UNEVEN}, "neyman"),
    "drift 0.5": ({"drift": 0.5}, "fixed"),
    "drift 0.5, uneven SDs, Neyman": ({"drift": 0.5, "sd": UNEVEN}, "neyman"),
}
seeds = np.random.default_rng(0)


def run(design, scenario, n_subjects, n_trials=N_TRIALS, **options):
    options |= {"n_subjects": n_subjects, "n_trials": n_trials, "progress": False}
    return simulate(design, scenario, random_state=seeds, **options)


def table(title, header, rows):
    print(f"\n### {title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |")


def null_rows():
    for estimand, name, size, penalty in itertools.product(
        ["optimal", "enrolled"], NULLS, SIZES, PENALTIES
    ):
        settings, allocation = NULLS[name]
        design = KLEnrichmentDesigner(subgroup=0, penalty=penalty, allocation=allocation)
        scenario = SubgroupScenario(**{"effects": [0, 0]} | settings)
        trials = run(
            design, scenario, size, estimator=AdaptiveATEEstimator(estimand=estimand)
        ).trials
        analysed = trials[trials["failure"].isna()]
        row = {
            "estimand": estimand,
            "null": name,
            "n_subjects": size,
            "penalty": penalty,
            "n_analysed": len(analysed),
        }
        sizes = {
            f"size_at_{level}": (analysed["pvalue"] <= level).mean() for level in (0.025, 0.05)
        }
        yield row | sizes | {"coverage_at_0.95": analysed["covered"].mean()}


def largest_sizes(grid):
    """By null and N, the largest size at 2.5% over the penalties and both estimands."""
    worst = grid.pivot_table("size_at_0.025", "null", "n_subjects", aggfunc="max", sort=False)
    return [[name, *(f"{100 * x:.1f}" for x in row)] for name, row in worst.iterrows()]


def familywise_rows():
    cases = [
        ("(0, 0)", {"effects": [0, 0]}, 1000, {}),
        ("(0, 0)", {"effects": [0, 0]}, 200, {}),
        ("(0, 0, 0, 0)", {"effects": [0] * 4}, 1000, {}),
        ("(0, 0.8)", {"effects": [0, 0.8]}, 1000, {"penalty": 2}),
        ("(0, 1.5)", {"effects": [0, 1.5]}, 360, {"penalty": 20}),
        ("(0, 1.5)", {"effects": [0, 1.5]}, 900, {"penalty": 20}),
        ("(0.3, −0.3)", {"effects": [0.3, -0.3]}, 1000, {"penalty": 0.7}),
        (
            "(0.3, −0.3), prevalence given",
            {"effects": [0.3, -0.3]},
            1000,
            {"penalty": 0.7, "prevalence": [0.5, 0.5]},
        ),
        ("(1, −1)", {"effects": [1, -1]}, 1000, {"penalty": 3}),
        (
            "(0, 0.8), uneven SDs, Neyman",
            {"effects": [0, 0.8], "sd": UNEVEN},
            1000,
            {"allocation": "neyman"},
        ),
        ("(0.3, −0.3), uneven SDs", {"effects": [0.3, -0.3], "sd": UNEVEN}, 1000, {"penalty": 0.4}),
        (
            "(0, 0.2), risk 0.3",
            {"effects": [0, 0.2], "control_mean": 0.3, "outcome": "binary"},
            1000,
            {"penalty": 1},
        ),
    ]
    for name, scenario, size, settings in cases:
        design = KLEnrichmentDesigner(subgroup=0, **settings)
        tests = [ClosedTest(intersection=method) for method in ("simes", "bonferroni")]
        results = [
            run(design, SubgroupScenario(**scenario), size, closed_test=t).summary() for t in tests
        ]
        errors = [f"{100 * summary.loc['familywise_error', 'value']:.2f}" for summary in results]
        yield [name, size, design.penalty, *errors]


def correction_rows():
    bootstrap = AdaptiveATEEstimator(inference="bootstrap", n_bootstrap=200)
    designs = {
        "penalty 0": KLEnrichmentDesigner(subgroup=0, penalty=0),
        "pick the winner": PickTheWinner(subgroup=0),
    }
    for name, design in designs.items():
        for effects in [(0, 0), (0, 0.4)]:
            result = run(design, SubgroupScenario(effects), 1000, 20_000, estimator=bootstrap)
            measures = [f"selected_{x}{y}" for x in ("bias", "rmse") for y in ("", "_corrected")]
            yield [name, effects, *(f"{x:.4f}" for x in result.summary().loc[measures, "value"])]


if __name__ == "__main__":
    grid = pd.DataFrame(null_rows())
    grid.round(5).to_csv(Path(__file__).parents[2] / "docs" / "validation.csv", index=False)
    table("The largest size at 2.5%", ["Null", *(f"N = {x:,}" for x in SIZES)], largest_sizes(grid))
    table("Familywise error", ["Effects", "N", "λ", "Simes, %", "Bonferroni, %"], familywise_rows())
    header = ["Design", "Effects", "Bias", "Bias, corrected", "RMSE", "RMSE, corrected"]
    table("The selected subgroup", header, correction_rows())
