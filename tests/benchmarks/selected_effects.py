"""Estimates after selection: bias and tails given each path through the looks, and their cost.

With --speed it times them. Otherwise it writes docs/selected_effects.csv; words after the command
pick the cases whose names hold them.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import best_times

from skenrich.baselines import PickTheWinner
from skenrich.confirmatory import ClaimDesigner, ClosedTest, SelectionDesigner
from skenrich.datasets import make_trial
from skenrich.simulation import (
    Accrual,
    CovariateScenario,
    SubgroupScenario,
    SurvivalScenario,
    simulate,
)

TABLE = Path(__file__).parents[2] / "docs" / "selected_effects.csv"
N_TRIALS = 20_000
TWO = {"S": [1], "F": "baseline"}
THREE = {"top": [2], "upper two": [1, 2], "F": "baseline"}
SIX = {f"top {k}": list(range(6 - k, 6)) for k in range(1, 7)}
LOOKS = [0.25, 0.5, 0.75]


def scenario(outcome, n_subgroups, has_effects):
    ramp = np.linspace(0, 1, n_subgroups) * has_effects
    if outcome == "normal":
        return SubgroupScenario(0.3 * ramp)
    if outcome == "binary":
        return SubgroupScenario(0.15 * ramp, control_mean=0.3, outcome="binary")
    return SurvivalScenario(0.7**ramp, control_median=12, outcome="times")


def options(outcome, n_subjects, **test):
    """A survival look sees about a third of its stage's events."""
    chosen = {"n_subjects": n_subjects, "closed_test": ClosedTest(**test)}
    if outcome == "survival":
        chosen["accrual"] = Accrual(n_subjects / 30, events=0.75)
    return chosen


def cases():
    stated = {"subgroup": 0, "populations": TWO}
    designs = {
        "two": (ClaimDesigner(**stated), 2, 600),
        "three": (
            SelectionDesigner(subgroup=0, populations=THREE, within=0.3, measure="statistic"),
            3,
            600,
        ),
        "six": (SelectionDesigner(subgroup=0, populations=SIX, best=1), 6, 1200),
        "three looks": (
            SelectionDesigner(**stated, within=0.5, measure="statistic", looks=LOOKS),
            2,
            800,
        ),
    }
    for name, (design, size, n_subjects) in designs.items():
        for outcome in ("normal", "binary", "survival"):
            for has_effects in (False, True):
                title = f"{name}, {outcome}, {'effects' if has_effects else 'no effect'}"
                yield (
                    title,
                    design,
                    scenario(outcome, size, has_effects),
                    options(outcome, n_subjects),
                )

    best = SelectionDesigner(**stated, best=1)
    normal, binary, survival = (scenario(x, 2, True) for x in ("normal", "binary", "survival"))
    stops = {"efficacy": "pocock", "futility": 0.1}
    prognostic = CovariateScenario(
        lambda n, rng: np.column_stack([rng.integers(2, size=n), rng.normal(size=n)]),
        lambda X: 0.2 * X[:, 0],
        control_mean=lambda X: X[:, 1],
    )
    hazards = SurvivalScenario(
        lambda X: np.full(len(X), 0.8),
        control_median=lambda X: 12 * np.exp(0.7 * X[:, 1]),
        covariates=lambda n, rng: np.column_stack([rng.integers(2, size=n), rng.normal(size=n)]),
        outcome="times",
    )
    delayed = {"accrual": Accrual(20, delay=6)}
    yield (
        "winner of six",
        PickTheWinner(subgroup=0),
        scenario("normal", 6, False),
        {"n_subjects": 600},
    )
    yield "risk ratio", best, binary, options("binary", 600, scale="ratio")
    yield "odds ratio", best, binary, options("binary", 600, scale="odds_ratio")
    yield (
        "score test, 2:1",
        best,
        binary,
        options("binary", 600, statistic="score") | {"stage1_propensity": 2 / 3},
    )
    yield "pending", best, normal, options("normal", 600) | delayed
    yield "stops", best, normal, options("normal", 600, **stops)
    yield "re-estimation", best, normal, options("normal", 400, target_power=0.9)
    yield "stops, survival", best, survival, options("survival", 600, **stops)
    yield (
        "adjusted, pending",
        best,
        prognostic,
        options("normal", 600, outcome_learner="ridge") | delayed,
    )
    yield "adjusted, survival", best, hazards, options("survival", 600, outcome_learner="ridge")
    yield (
        "claims, two looks, stops",
        ClaimDesigner(**stated, looks=[1 / 3, 2 / 3]),
        normal,
        options("normal", 600, efficacy="obrien-fleming"),
    )


def measures(trials, name, is_ratio):
    """Ratios on the log scale. The bias is in the plain estimate's standard errors."""
    link = np.log if is_ratio else np.asarray
    truth = link(trials[f"true_effect_{name}"])
    stderr = trials[f"plain_stderr_{name}"].mean()
    errors = {
        x: link(trials[f"{x}_{name}"]) - truth for x in ("naive", "unbiased", "later_estimate")
    }
    lower, upper = (link(trials[f"{x}_{name}"]) for x in ("ci_lower", "ci_upper"))
    rmse = {x: np.sqrt(np.mean(error**2)) for x, error in errors.items()}
    return {
        "n_trials": len(trials),
        "naive_bias": errors["naive"].mean() / stderr,
        "bias": errors["unbiased"].mean() / stderr,
        "bias_mc_error": errors["unbiased"].std() / stderr / len(trials) ** 0.5,
        "naive_worst_tail": max(
            np.mean(side * errors["naive"] > 1.96 * trials[f"plain_stderr_{name}"])
            for side in (1, -1)
        ),
        "lower_misses": np.mean(lower > truth),
        "upper_misses": np.mean(upper < truth),
        "rmse_over_naive": rmse["unbiased"] / rmse["naive"],
        "rmse_over_last_stage": rmse["unbiased"] / rmse["later_estimate"],
        "width_over_naive": np.mean(upper - lower) / (3.92 * stderr),
        "width_over_last_stage": np.mean(upper - lower)
        / (3.92 * trials[f"later_stderr_{name}"].mean()),
    }


def rows_of(title, design, world, settings, seed):
    trials = simulate(
        design, world, n_trials=N_TRIALS, selected_effects=True, random_state=seed, **settings
    ).trials
    test = settings.get("closed_test", ClosedTest())
    is_ratio = test.scale != "difference" or isinstance(world, SurvivalScenario)
    paths = trials["path"].astype(str) if "path" in trials else pd.Series("", trials.index)
    for name in [x.removeprefix("unbiased_") for x in trials if x.startswith("unbiased_")]:
        is_judged = trials[f"unbiased_{name}"].notna() & trials[f"true_effect_{name}"].notna()
        for path, own in trials[is_judged].groupby(paths):
            if len(own) >= 0.05 * N_TRIALS:
                yield {"case": title, "path": path, "population": name} | measures(
                    own, name, is_ratio
                )


def operating_characteristics(words):
    for seed, (title, *case) in enumerate(cases()):
        if not all(word in title for word in words):
            continue
        rows = pd.DataFrame(rows_of(title, *case, seed)).round(4)
        print(rows.to_string(header=False, index=False), flush=True)
        if TABLE.exists():
            rows = pd.concat([pd.read_csv(TABLE).query("case != @title"), rows])
        rows.to_csv(TABLE, index=False)


def time_one_trial(design, efficacy):
    X, y = make_trial(800, n_subgroups=8, effect="null", design=design, random_state=0)
    test = ClosedTest(design, efficacy=efficacy)
    fit, whole = best_times(lambda: test.fit(X, y), lambda: test.fit(X, y).selected_effects())
    print(
        f"One trial, {type(design).__name__}, {efficacy=}, {len(test.selected_effects())} rows: "
        f"{whole - fit:.2f} s, beside a fit of {fit:.2f} s"
    )


def time_study(title, design, world, settings):
    run = partial(
        simulate, design, world, n_trials=2000, random_state=0, progress=False, **settings
    )
    without, with_them = best_times(run, partial(run, selected_effects=True), repeats=2)
    print(f"{title}: {2000 / with_them:,.0f} a second, at {with_them / without:.0f} times the cost")


def speed():
    eight = {"subgroup": "subgroup", "populations": {k: list(range(k, 8)) for k in range(8)}}
    for design in (ClaimDesigner(**eight, penalty=10), SelectionDesigner(**eight, within=1.0)):
        for efficacy in (None, "obrien-fleming"):
            time_one_trial(design, efficacy)
    for case in cases():
        if case[0] in (
            "two, normal, effects",
            "two, survival, effects",
            "three looks, normal, effects",
        ):
            time_study(*case)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    if "--speed" in sys.argv:
        speed()
    else:
        operating_characteristics(sys.argv[1:])
