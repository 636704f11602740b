"""A user's program, written against the second release. It uses public names only.

`python second_program.py FOLDER` writes its values and, for each kind of trial, every look's locked
design and a log whose last stage is half filled. Those in `second/` came from commit 787f26c, and
are never regenerated.
"""

import json
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression, Ridge

from skenrich import (
    AdaptiveATEEstimator,
    KLEnrichmentDesigner,
    TiltSampler,
    join_outcomes,
    load_design,
    save_design,
    trial_outcomes,
)
from skenrich.baselines import NonAdaptive
from skenrich.confirmatory import (
    ClaimDesigner,
    ClosedTest,
    SequentialTest,
    boundaries,
    conditional_power,
)
from skenrich.datasets import load_actg175, make_trial
from skenrich.inspection import enrichment_gain, explain
from skenrich.simulation import (
    Accrual,
    CovariateScenario,
    SubgroupScenario,
    SurvivalScenario,
    sample_size,
    simulate,
)
from skenrich.survival import cut_follow_up, hazard_ratios, logrank_scores, restricted_mean

HERE = Path(__file__).parent / "second"
COLUMNS = ["marker", "age", "group"]
FAMILY = {"top": ["c"], "upper": ["b", "c"], "everyone": "baseline"}
N_STAGE, N_CANDIDATES, N_LOGGED = 150, 900, 60


def invent_subjects():
    """Stage 1, then each later stage's candidates. NumPy never changes RandomState's draws."""
    rng, size = np.random.RandomState(0), N_STAGE + 3 * N_CANDIDATES
    marker, age = rng.normal(size=size).round(3), rng.randint(40, 80, size)
    control = 3 + 0.04 * (age - 60) + rng.normal(size=size)
    columns = {
        "id": [f"S{row:04}" for row in range(size)],
        "marker": marker,
        "age": age,
        "group": np.array(["a", "b", "c"])[np.digitize(marker, [-0.4, 0.4])],
        "arm": rng.randint(2, size=size),
        "control": control,
        "treated": control + 0.25 + 0.35 * marker,
    }
    return pd.DataFrame(columns)


SUBJECTS = invent_subjects()


def designs():
    auto = {"penalty": "auto", "min_acceptance_rate": 1 / 3, "random_state": 1}
    looks = [0.25, 0.5, 0.75]
    return {
        "auto": KLEnrichmentDesigner(**auto),
        "auto_looks": KLEnrichmentDesigner(**auto, looks=looks),
        "claims": ClaimDesigner(subgroup="group", populations=FAMILY),
        "claims_looks": ClaimDesigner(
            subgroup="group", populations=FAMILY, looks=looks, penalty=0.1
        ),
        "claims_binary": ClaimDesigner(subgroup="group", populations=FAMILY, penalty=0.2),
        "neyman_looks": KLEnrichmentDesigner(
            subgroup="group", penalty=1.0, allocation="neyman", looks=[1 / 3, 2 / 3]
        ),
    }


def outcomes_of(kind, subjects):
    outcome = subjects["treated"].where(subjects["arm"] == 1, subjects["control"])
    if kind.endswith("binary"):
        return (outcome > 3.2).astype(float)
    return outcome


def stage1(kind):
    early = SUBJECTS[:N_STAGE]
    return early[COLUMNS], trial_outcomes(outcomes_of(kind, early), early["arm"])


def n_stages(kind):
    return len(designs()[kind].looks or [0.5]) + 1


def screen(design, log, n_candidates):
    start = N_STAGE + (design.stage_ - 2) * N_CANDIDATES
    candidates = SUBJECTS[start : start + n_candidates]
    block_size = 4 if hasattr(design, "subgroups_") else None
    sampler = TiltSampler(
        design, n_subjects=N_STAGE, log=log, block_size=block_size, random_state=2
    )
    sampler.screen(candidates[COLUMNS], ids=candidates["id"])
    return sampler.log_


def trial_so_far(kind, log, decisions):
    arms = decisions.loc[decisions["accepted"]].set_index("id")["treatment"].astype(int)
    enrolled = SUBJECTS.set_index("id").loc[arms.index].assign(arm=arms).reset_index()
    outcomes = enrolled.assign(outcome=outcomes_of(kind, enrolled))
    trial = join_outcomes(log, outcomes, stage1=stage1(kind))
    return trial.X, trial.y


def start(kind, folder):
    """Lock a design at each look, and leave the last stage half filled."""
    (X, y), log, values = stage1(kind), folder / f"{kind}.sqlite", {}
    for stage in range(2, n_stages(kind) + 1):
        design = designs()[kind].fit(X, y)
        save_design(design, folder / f"{kind}_stage{stage}.json")
        values[f"plan {stage}"] = describe_plan(design)
        if stage == n_stages(kind):
            screen(design, log, N_LOGGED)
        else:
            X, y = trial_so_far(kind, log, screen(design, log, N_CANDIDATES))
    return values


def describe_plan(design):
    X = SUBJECTS[COLUMNS][:8]
    return [
        design.acceptance_rate_,
        design.kl_divergence_,
        conditional_power(design),
        conditional_power(design, effect=0.1),
        *design.predict(X),
        *design.acceptance_probability(X),
        *design.treatment_probability(X),
    ]


def finish(kind, folder, log):
    """Fill the last stage from its locked design, and analyse the trial in every way."""
    design = load_design(folder / f"{kind}_stage{n_stages(kind)}.json")
    decisions = screen(design, log, N_CANDIDATES)
    X, y = trial_so_far(kind, log, decisions)
    options = [{}, {"margin": 0.1}, {"scale": "ratio"}, {"scale": "ratio", "margin": 1.1}]
    if hasattr(design, "subgroups_"):
        options.append({"outcome_learner": "ridge"})
        options.append({"outcome_learner": Ridge(), "scale": "ratio"})
    if kind.endswith("binary"):
        options.append({"scale": "odds_ratio"})
        options.append({"scale": "odds_ratio", "outcome_learner": LogisticRegression(tol=1e-10)})
    values = {
        "arms": "".join(decisions["treatment"].astype("string").fillna("-")),
        "power of a claim": [conditional_power(design, claim="any")],
    }
    for index, settings in enumerate(options):
        estimator = AdaptiveATEEstimator(design, random_state=3, **settings)
        values[f"estimator {index}"] = describe_estimate(estimator.fit(X, y))
        values[f"closed {index}"] = describe_claims(ClosedTest(design, **settings).fit(X, y))
        values[f"sequential {index}"] = describe_path(SequentialTest(design, **settings).fit(X, y))
    if hasattr(design, "subgroups_"):
        for number in range(1, n_stages(kind) + 1):
            rows = y["stage"] <= number
            test = ClosedTest(designs()[kind], efficacy="pocock").fit(X[rows], y[rows])
            values[f"claims at look {number}"] = describe_claims(test)
    else:
        estimator = AdaptiveATEEstimator(design, estimand="weighted", random_state=3).fit(X, y)
        values["weighted"] = [*describe_estimate(estimator), *estimator.weights_[:10]]
    for number in range(1, n_stages(kind)):
        rows = y["stage"] <= number
        test = SequentialTest(designs()[kind], efficacy=-8, futility=0.2, target_power=0.999)
        values[f"look {number}"] = describe_path(test.fit(X[rows], y[rows]))
        values[f"decision {number}"] = test.decision_
    return values


def describe_estimate(estimator):
    return [estimator.ate_, estimator.stderr_, estimator.pvalue_, *estimator.conf_int()]


def describe_claims(test):
    return [*test.pvalues_adjusted_, *test.effects_, *test.conf_int().to_numpy().ravel()]


def describe_path(test):
    numbers = [test.ate_, test.pvalue_, test.conditional_power_, test.next_stage_size_]
    return [*numbers, test.stage_, *test.conf_int()]


def survival_trials():
    trial = load_actg175().query("arm in ['zidovudine', 'didanosine']")
    X, arm, group = trial[["age", "cd4", "symptomatic"]], trial["arm"], trial["symptomatic"]
    entry = np.arange(len(trial)) * 0.5
    stage = 1 + (np.arange(len(trial)) >= len(trial) / 2)
    cut = cut_follow_up(
        entry, trial["days"], trial["event"], stage=stage, until={1: 1100}, events={2: 110}
    )
    days, event = cut["time"].to_numpy(), cut["event"].to_numpy()
    ratios = hazard_ratios(days, event, arm, subgroup=group, control="zidovudine")
    values = {"hazard ratios": ratios.select_dtypes("number").to_numpy().ravel()}
    outcomes = {
        "logrank": logrank_scores(days, event, strata=[stage, group]),
        "restricted_mean": restricted_mean(days, event, horizon=600, strata=[stage, group, arm]),
    }
    for kind, outcome in outcomes.items():
        y = trial_outcomes(outcome, arm, stage=stage, control="zidovudine", kind=kind)
        early = stage == 1
        for design in (NonAdaptive(subgroup="symptomatic"), NonAdaptive()):
            design.fit(X[early], y[early])
            look = SequentialTest(design, efficacy=None, futility=0.1).fit(X[early], y[early])
            values[f"{kind}, {design.subgroup}"] = [
                *describe_estimate(AdaptiveATEEstimator(design, random_state=0).fit(X, y)),
                *describe_claims(ClosedTest(design).fit(X, y)),
                *describe_path(SequentialTest(design).fit(X, y)),
                *describe_path(look),
                conditional_power(design, maturity=0.7),
            ]
    return values


def other_results():
    design = KLEnrichmentDesigner(penalty="auto", min_acceptance_rate=1 / 3, random_state=0)
    X, y = make_trial(500, random_state=0)
    values = {
        "gain": enrichment_gain(design, X, y, random_state=0).summary().to_numpy(float).ravel(),
        "explain": explain(design.fit(X, y), X)["influence"],
    }
    for efficacy in ("obrien-fleming", "pocock", -2):
        values[f"boundary {efficacy}"] = boundaries([0.3, 0.6], efficacy=efficacy)["critical_value"]
    X, y = make_trial(600, n_subgroups=2, design=NonAdaptive(subgroup="subgroup"), random_state=0)
    y["outcome"][::7] = np.nan
    for design in (NonAdaptive(subgroup="subgroup"), NonAdaptive()):
        values[f"dropped, {design.subgroup}"] = [
            *describe_estimate(
                AdaptiveATEEstimator(design, missing="drop", random_state=0).fit(X, y)
            ),
            *describe_claims(ClosedTest(design, missing="drop").fit(X, y)),
        ]
    return values


def studies():
    claims, gap = ClaimDesigner(subgroup="subgroup"), SubgroupScenario([0, 0.4])
    looks = KLEnrichmentDesigner(subgroup="subgroup", looks=[0.25, 0.5, 0.75])
    binary = SubgroupScenario([0, 0.15], control_mean=0.3, outcome="binary")
    smooth = CovariateScenario(lambda n, rng: rng.normal(size=(n, 3)), lambda X: 0.4 * X[:, 0])
    # At a budget of 1/3, the second release's own values depend on the processor.
    auto = KLEnrichmentDesigner(penalty="auto", min_acceptance_rate=0.35)
    growing = SequentialTest(futility=0.1, target_power=0.9)
    runs = {
        "claims": (claims, gap, {"n_trials": 1000}),
        "claims that stop": (
            ClaimDesigner(subgroup="subgroup", looks=[1 / 3, 2 / 3]),
            gap,
            {"n_trials": 1000, "closed_test": ClosedTest(efficacy="pocock")},
        ),
        "sequential": (looks, gap, {"n_trials": 1000, "sequential_test": growing}),
        "ratio": (
            claims,
            binary,
            {
                "n_trials": 1000,
                "estimator": AdaptiveATEEstimator(scale="ratio"),
                "closed_test": ClosedTest(scale="odds_ratio"),
            },
        ),
        "adjusted": (
            claims,
            gap,
            {"n_trials": 10, "closed_test": ClosedTest(outcome_learner="ridge")},
        ),
        "weighted": (
            auto,
            smooth,
            {
                "n_trials": 10,
                "estimator": AdaptiveATEEstimator(estimand="weighted"),
                "closed_test": True,
            },
        ),
        "delay": (claims, gap, {"n_trials": 200, "accrual": Accrual(30, delay=2, dropout=0.01)}),
        "events": (
            claims,
            SurvivalScenario([1, 0.6], control_median=[10, 16]),
            {"n_trials": 200, "accrual": Accrual(25, events=[50, 280])},
        ),
    }
    values = {}
    for name, (design, scenario, options) in runs.items():
        study = simulate(design, scenario, n_subjects=400, random_state=0, **options)
        values[name] = study.summary()["value"].to_dict()
    size = sample_size(claims, gap, power=0.8, claim="any", n_trials=1000, random_state=0)
    values["size"] = [size.n_subjects, *size.interval]
    return values


PARTS = {part.__name__: part for part in (survival_trials, other_results, studies)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder, values = Path(sys.argv[1]), {name: part() for name, part in PARTS.items()}
    for kind in designs():
        values[kind] = start(kind, folder)
        scratch = Path(shutil.copy(folder / f"{kind}.sqlite", folder / "scratch"))
        values[kind] |= finish(kind, folder, scratch)
        scratch.unlink()
    lines = [
        f"{json.dumps(name)}: {json.dumps(part, default=lambda x: x.tolist())}"
        for name, part in values.items()
    ]
    (folder / "values.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
