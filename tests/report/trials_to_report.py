"""One trial of each kind, with every report of it. `python trials_to_report.py FOLDER` writes them."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from skenrich import (
    AdaptiveATEEstimator,
    KLEnrichmentDesigner,
    TiltSampler,
    join_outcomes,
    trial_outcomes,
)
from skenrich.baselines import NonAdaptive
from skenrich.confirmatory import ClaimDesigner, ClosedTest, SequentialTest
from skenrich.report import final_report, interim_report, simulation_report
from skenrich.simulation import (
    Accrual,
    CovariateScenario,
    SubgroupScenario,
    SurvivalScenario,
    compare,
    simulate,
)
from skenrich.survival import cut_follow_up, hazard_ratios, logrank_scores

LEVELS = {"alpha": 0.025, "confidence": 0.95}
FAMILY = {"marker positive": ["positive"], "all": "baseline"}
MARKED = {"subgroup": "marker"}


def arrivals(size, rng):
    X = pd.DataFrame({"score": rng.normal(size=size), "age": rng.normal(60, 10, size).round()})
    return X.assign(
        marker=np.where(X["score"] > 0, "positive", "negative"),
        site=rng.choice(["Leeds", "Lyon"], size),
    )


def run(design, folder, size=240, binary=False, n_stages=None, strength=0.5):
    """The design at its last look, with that look's data; the whole trial; and the log."""
    rng, log = np.random.default_rng(0), folder / "log.sqlite"

    def respond(X, arm):
        outcome = (
            strength * arm * (0.5 + X["score"]) + 0.04 * (X["age"] - 60) + rng.normal(size=len(X))
        )
        return (1.0 * (outcome > 0.5) if binary else outcome).mask(rng.random(len(X)) < 0.04)

    X, arm = arrivals(size, rng), rng.integers(2, size=size)
    stage1, results = (X, y := trial_outcomes(respond(X, arm), arm)), []
    for stage in range(2, (n_stages or len(design.looks or [0]) + 1) + 1):
        look, candidates = (
            (X, y),
            arrivals(10 * size, rng).set_axis(range(10**4 * stage, 10**4 * stage + 10 * size)),
        )
        sampler = TiltSampler(design.fit(X, y), n_subjects=size, log=log, random_state=0)
        arm = sampler.screen(candidates, ids=candidates.index)["treatment"].dropna().astype(int)
        results.append(respond(candidates.loc[arm.index], arm))
        trial = join_outcomes(
            log, pd.concat(results).rename("outcome").rename_axis("id").reset_index(), stage1=stage1
        )
        X, y = trial.X, trial.y
    return look, (X, y), log


def subgroups(folder):
    design = KLEnrichmentDesigner(**MARKED, penalty=1.0, missing="drop")
    look, trial, log = run(design, folder)
    interim_report(
        design,
        folder / "interim.html",
        X=look[0],
        effect={"positive": 0.4, "negative": 0.1},
        futility=0.1,
        **LEVELS,
    )
    result, closed = (
        make(design, missing="drop").fit(*trial) for make in (AdaptiveATEEstimator, ClosedTest)
    )
    final_report(
        result,
        folder / "final.html",
        closed_test=closed,
        log=log,
        outcome_name="the change in walking distance",
        **LEVELS,
    )
    scenarios = {
        "no effect": {"positive": 0, "negative": 0},
        "marker matters": {"positive": 0.4, "negative": 0},
    }
    designs = {"enriched": design, "plain": NonAdaptive(**MARKED)}
    return compare(
        designs,
        {k: SubgroupScenario(x) for k, x in scenarios.items()},
        n_subjects=480,
        n_trials=2000,
        futility=0.1,
        random_state=0,
        **LEVELS,
    )


def tilt(folder):
    design = KLEnrichmentDesigner(
        penalty="auto", min_acceptance_rate=0.4, missing="drop", random_state=0
    )
    look, trial, log = run(design, folder)
    interim_report(
        design,
        folder / "interim.html",
        X=look[0],
        closed_test=ClosedTest(),
        claim="favoured",
        effect=0.3,
        **LEVELS,
    )
    result = AdaptiveATEEstimator(design, estimand="weighted", missing="weight", random_state=0)
    final_report(
        result.fit(*trial),
        folder / "final.html",
        closed_test=ClosedTest(design, missing="drop").fit(*trial),
        log=log,
        **LEVELS,
    )
    scenario = CovariateScenario(arrivals, lambda X: 0.1 + 0.3 * X["score"])
    return simulate(
        design,
        scenario,
        n_subjects=480,
        n_trials=10,
        estimator=result,
        closed_test=True,
        random_state=0,
        **LEVELS,
    )


def claims(folder):
    design = ClaimDesigner(**MARKED, populations=FAMILY, penalty=0.2, missing="drop")
    _, trial, log = run(design, folder, binary=True)
    test = ClosedTest(design, scale="ratio", margin=1.1, outcome_learner="ridge", missing="drop")
    interim_report(design, folder / "interim.html", closed_test=test, effect=0.15)
    final_report(
        test.fit(*trial), folder / "final.html", log=log, outcome_name="response at week 12"
    )
    scenarios = {"no effect": [0, 0], "positives gain": [0.2, 0], "all gain": [0.12, 0.12]}
    scenarios = {
        k: SubgroupScenario(
            dict(zip(["positive", "negative"], x, strict=True)), control_mean=0.3, outcome="binary"
        )
        for k, x in scenarios.items()
    }
    return compare(
        {"for a claim": design},
        scenarios,
        n_subjects=480,
        n_trials=2000,
        random_state=0,
        **LEVELS,
    )


def looks(folder):
    design = KLEnrichmentDesigner(**MARKED, looks=[0.25, 0.5, 0.75], penalty=1.0, missing="drop")
    look, trial, log = run(design, folder, size=160, n_stages=3, strength=0.32)
    tests = {
        "sequential_test": SequentialTest(design, futility=0.05, target_power=0.9, missing="drop"),
        "closed_test": ClosedTest(design, efficacy="obrien-fleming", missing="drop"),
    }
    interim_report(
        design,
        folder / "interim.html",
        effect=0.25,
        **{name: x.fit(*look) for name, x in tests.items()},
    )
    sequential, closed = (x.fit(*trial) for x in tests.values())
    final_report(sequential, folder / "final.html", closed_test=closed, log=log)
    return simulate(
        design,
        SubgroupScenario([0.1, 0.35]),
        n_subjects=640,
        n_trials=2000,
        accrual=Accrual(20, delay=2),
        random_state=0,
        **tests,
    )


def survival(folder):
    trial, design = (
        pd.read_csv(Path(__file__).parents[1] / "reference" / "logrank.csv"),
        ClaimDesigner(subgroup="subgroup", populations=["S", "baseline"], penalty=0.5),
    )

    def analyse(**rule):
        rows = trial.assign(
            **cut_follow_up(trial["entry"], trial["time"], trial["event"], **rule)
        ).query("entered")
        scores = logrank_scores(rows["time"], rows["event"], strata=rows[["cohort", "subgroup"]])
        ratios = hazard_ratios(rows["time"], rows["event"], rows["arm"], subgroup=rows["subgroup"])
        return rows[["subgroup"]], trial_outcomes(scores, rows["arm"], stage=rows["cohort"]), ratios

    *look, ratios = analyse(until=15)
    interim_report(
        design.fit(*look), folder / "interim.html", effect=0.65, maturity=0.55, hazard_ratios=ratios
    )
    *whole, ratios = analyse(until={1: 28, 2: 40}, stage=trial["cohort"])
    final_report(
        ClosedTest(design).fit(*whole),
        folder / "final.html",
        hazard_ratios=ratios,
        outcome_name="progression-free survival",
    )
    scenarios = {
        k: SurvivalScenario({"S": x, "R": 1.0}, control_median=12)
        for k, x in {"no effect": 1, "S gains": 0.6}.items()
    }
    return compare(
        {"for a claim": design},
        scenarios,
        n_subjects=500,
        n_trials=500,
        accrual=Accrual({0: 10, 6: 25}, events=350),
        random_state=0,
        **LEVELS,
    )


KINDS = {x.__name__: x for x in (subgroups, tilt, claims, looks, survival)}


def write_all(folder):
    for name, make in KINDS.items():
        (folder / name).mkdir(parents=True)
        simulation_report(make(folder / name), folder / name / "study.html")


if __name__ == "__main__":
    write_all(Path(sys.argv[1]))
