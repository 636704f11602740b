"""A user's program, written against the first release. It uses public names only.

`python program.py FOLDER` writes its values, and a locked design and a half-filled log of every
kind. Those in this folder came from commit 88d496d, and are never regenerated.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from econml.dml import LinearDML
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from skenrich import (
    AdaptiveATEEstimator,
    KLEnrichmentDesigner,
    TiltSampler,
    join_outcomes,
    save_design,
    trial_outcomes,
)
from skenrich.baselines import EnrichedGridHolm, HardCutoff, NonAdaptive, PickTheWinner
from skenrich.confirmatory import ClosedTest, conditional_power
from skenrich.datasets import load_actg175, load_opt, make_trial
from skenrich.learners import DRLearner, TLearner
from skenrich.model_selection import ArmStratifiedKFold, enrolled_effect_scorer
from skenrich.simulation import (
    CovariateScenario,
    ResampledScenario,
    SubgroupScenario,
    SurvivalScenario,
    sample_size,
    simulate,
    tune_penalty,
)
from skenrich.survival import restricted_mean

HERE = Path(__file__).parent
SUBJECTS = pd.read_csv(HERE / "subjects.csv")  # invented: 240 in Stage 1, then 400 candidates
COLUMNS = ["marker", "age", "lab", "site", "risk"]
EARLY, CANDIDATES = SUBJECTS[:240], SUBJECTS[240:]
STAGE1 = (
    EARLY[COLUMNS],
    trial_outcomes(EARLY["treated"].where(EARLY["arm"] == 1, EARLY["control"]), EARLY["arm"]),
)
N_LOGGED, N_STAGE2 = 80, 100


def by_name():
    return make_column_transformer(
        (StandardScaler(), ["marker", "age"]), (OneHotEncoder(sparse_output=False), ["risk"])
    )


def designs():
    class Subclass(KLEnrichmentDesigner):
        pass

    def tilt(*learner, kind=KLEnrichmentDesigner, **settings):
        return kind(*learner, min_acceptance_rate=0.4, random_state=1, **settings)

    ridge = make_pipeline(by_name(), Ridge())
    return {
        "subgroups": KLEnrichmentDesigner(subgroup="risk", allocation="stagewise"),
        "default_tilt": tilt(),
        "neyman_tilt": tilt(allocation="neyman", cv=KFold(3), penalty=0.2),
        "our_learner": tilt(DRLearner(cv=3), utility="effect"),
        "users_learner": tilt(ridge, outcome_learner=ridge),
        "nested_learner": tilt(make_pipeline(by_name(), TLearner())),
        "econml": tilt(LinearDML(model_y=Ridge(), discrete_treatment=True), cv=2),
        "function": tilt(utility=lambda effect, variance, X: effect - 0.002 * X["age"]),
        "subclass": tilt(kind=Subclass),
        "pipeline": make_pipeline(by_name(), tilt()),
        "subgroup_pipeline": make_pipeline(by_name(), KLEnrichmentDesigner(subgroup=2)),
        "nonadaptive": NonAdaptive(subgroup="risk"),
        "nonadaptive_tilt": NonAdaptive(),
        "winner": PickTheWinner(subgroup="risk"),
        "grid": EnrichedGridHolm(subgroup="risk", prevalence={"low": 0.5, "high": 0.5}),
        "cutoff": HardCutoff(random_state=1),
    }


def start(design, log):
    """Open Stage 2, and screen its first candidates."""
    block_size = 4 if hasattr(design, "subgroups_") else None
    sampler = TiltSampler(
        design, n_subjects=N_STAGE2, log=log, block_size=block_size, random_state=2
    )
    sampler.screen(CANDIDATES[COLUMNS][:N_LOGGED], ids=CANDIDATES["id"][:N_LOGGED])


def finish(design, log):
    """Screen everyone, the first ones again, and analyse the trial."""
    X = CANDIDATES[COLUMNS]
    decisions = TiltSampler(design, log=log).screen(X, ids=CANDIDATES["id"])
    enrolled = CANDIDATES.assign(arm=decisions["treatment"])[decisions["accepted"]]
    outcome = enrolled["treated"].where(enrolled["arm"] == 1, enrolled["control"])
    trial = join_outcomes(log, enrolled.assign(outcome=outcome), stage1=STAGE1)
    result = AdaptiveATEEstimator(design, random_state=3).fit(trial.X, trial.y)
    designer = design[-1] if hasattr(design, "steps") else design
    return {
        "effect": design.predict(X[:12]),
        "acceptance": decisions["acceptance_probability"][:12],
        "propensity": decisions["propensity"][:12],
        "arms": "".join(decisions["treatment"].astype("string").fillna("-")),
        "plan": [designer.acceptance_rate_, designer.kl_divergence_, designer.expected_screened_],
        "conditional_power": [conditional_power(design), conditional_power(design, effect=0.1)],
        "score": [design.score(*STAGE1), enrolled_effect_scorer(design, *STAGE1)],
        "analysis": [result.ate_, result.stderr_, result.pvalue_, *result.conf_int()],
        "final_effect": result.predict(X[:12]),
    }


def real_trials():
    opt, actg = load_opt(), load_actg175().query("arm in ['zidovudine', 'didanosine']")
    days = restricted_mean(actg["days"], actg["event"], horizon=730, strata=actg["arm"])
    cases = {
        "opt": (opt.loc[:, "clinic":"pocket_depth"], opt["pocket_depth_change"], opt["arm"]),
        "opt_preterm": (opt[["age", "bmi", "tobacco"]], opt["preterm"] == "yes", opt["arm"]),
        "actg": (actg.loc[:, "age":"prior_therapy"], actg["cd4_week20"], actg["arm"]),
        "actg_survival": (actg[["cd4"]], days, actg["arm"]),
    }
    values = {}
    for name, (X, outcome, arm) in cases.items():
        stage = 1 + np.arange(len(X)) % 2
        control = "control" if name.startswith("opt") else "zidovudine"
        y = trial_outcomes(outcome, arm, stage=stage, control=control)
        design = KLEnrichmentDesigner(allocation="neyman", missing="drop", random_state=0)
        design.fit(X[stage == 1], y[stage == 1])
        result = AdaptiveATEEstimator(design, missing="drop", random_state=0).fit(X, y)
        values[name] = [
            *design.acceptance_probability(X[:20]),
            design.treatment_probability(X).mean(),
            design.predict(X).std(),
            design.acceptance_rate_,
            design.effective_sample_size_,
            result.ate_,
            result.stderr_,
        ]
    return values


def synthetic_trials():
    values = {}
    for n_features in (2, 10, 40, 300):
        design = KLEnrichmentDesigner(penalty=0.2, min_acceptance_rate=0.3, random_state=0)
        X, y = make_trial(500, n_features=n_features, design=design, random_state=n_features)
        result = AdaptiveATEEstimator(design, random_state=0).fit(X, y)
        values[f"{n_features} columns"] = [
            result.ate_,
            result.stderr_,
            *result.design_.density_ratio(X[:8]),
            *result.predict(X[:8]),
        ]
    X, y = make_trial(400, outcome="binary", random_state=0)
    for learner in (TLearner(), TLearner(LogisticRegression()), DRLearner(random_state=0)):
        values[repr(learner)] = cross_val_score(learner, X, y, cv=ArmStratifiedKFold(3))
    design = KLEnrichmentDesigner(subgroup="subgroup", penalty=1.0, allocation="neyman")
    X, y = make_trial(900, n_subgroups=3, design=design, random_state=0)
    values["closed test"] = ClosedTest(design).fit(X, y).pvalues_adjusted_
    for settings in (
        {"estimand": "enrolled", "stage_adjusted": True},
        {"estimand": "baseline"},
        {"inference": "bootstrap", "n_bootstrap": 200, "stage_adjusted": True},
    ):
        result = AdaptiveATEEstimator(design, random_state=0, **settings).fit(X, y)
        values[str(settings)] = [result.ate_, result.stderr_, *result.subgroup_effects_]
    return values


def studies():
    design, gap = KLEnrichmentDesigner(subgroup="subgroup"), SubgroupScenario([0, 0.4])
    smooth = CovariateScenario(lambda n, rng: rng.normal(size=(n, 3)), lambda X: 0.4 * X[:, 0])
    runs = {
        "fast": (design, gap, {"n_trials": 2000, "futility": 0.1, "closed_test": True}),
        "subjects": (make_pipeline(design), gap, {"n_trials": 10, "closed_test": True}),
        "tilt": (KLEnrichmentDesigner(), smooth, {"n_trials": 10, "futility": 0.1}),
        "survival": (design, SurvivalScenario([1, 0.6], horizon=1), {"n_trials": 10}),
        "resampled": (
            KLEnrichmentDesigner(subgroup="risk"),
            ResampledScenario(*STAGE1, strata="risk"),
            {"n_trials": 10},
        ),
    }
    values = {
        name: simulate(*run, n_subjects=400, random_state=0, **options).summary()["value"]
        for name, (*run, options) in runs.items()
    }
    size = sample_size(design, gap, power=0.9, n_trials=2000, random_state=0)
    tuning = tune_penalty(design, gap, n_subjects=300, n_trials=500, random_state=0)
    values["size"] = [size.n_subjects, *size.interval]
    values["tuning"] = [tuning.penalty, *tuning.curve["power"]]
    return values


PARTS = {part.__name__: part for part in (real_trials, synthetic_trials, studies)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder, values = Path(sys.argv[1]), {name: part() for name, part in PARTS.items()}
    for name, design in designs().items():
        fingerprint = save_design(design.fit(*STAGE1), folder / f"{name}.json")
        for log in (folder / f"{name}.sqlite", folder / "scratch"):
            start(design, log)
        values[name] = finish(design, log) | {"fingerprint": fingerprint}
        log.unlink()
    lines = [
        f"{json.dumps(name)}: {json.dumps(part, default=lambda x: x.tolist())}"
        for name, part in values.items()
    ]
    (folder / "values.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
