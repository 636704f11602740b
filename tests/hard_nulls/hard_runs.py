"""Trials under a hard null, run through the public API as a user would run them."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from hard_nulls.plain_survival import HORIZON, SurvivalWorld, cut_short
from hard_nulls.plain_trials import BLOCK_SIZE, NEGATIVE, POSITIVE, PROPENSITIES, World, randomise

from skenrich import (
    AdaptiveATEEstimator,
    EnrichmentWarning,
    KLEnrichmentDesigner,
    TiltSampler,
    trial_outcomes,
)
from skenrich.confirmatory import (
    ClaimDesigner,
    ClosedTest,
    CriteriaDesigner,
    SelectionDesigner,
    SequentialTest,
)
from skenrich.learners import BorrowingLearner, DRLearner, ModelAveragingRegressor

ALPHA = 0.025
N_SUBJECTS = 600
_N_REFERENCE = 20_000
# These say nothing against a claim, so a trial that draws only these counts as silent.
_HARMLESS = (
    "zero variance",
    "show no benefit",
    "Expect to accept",
    "is unfinished",
    "test is valid",
)


class Verdict(NamedTuple):
    is_false_claim: bool
    cautions: tuple[str, ...]
    was_refused: bool = False


class Rates(NamedTuple):
    n_trials: int
    false_claims: float
    silent_false_claims: float
    warned: float
    refused: float

    @classmethod
    def of(cls, verdicts):
        false = np.array([x.is_false_claim for x in verdicts])
        warned = np.array([bool(x.cautions) for x in verdicts])
        refused = np.array([x.was_refused for x in verdicts])
        return cls(
            len(false), false.mean(), (false & ~warned).mean(), warned.mean(), refused.mean()
        )


def world_of(cell):
    benefit = {"global": "none", "on average": "none on average"}.get(cell.null)
    if benefit is None:
        # Only a closed test has hypotheses that stay true beside a benefit elsewhere.
        benefit = (
            "in one subgroup" if cell.analysis.startswith("closed") else "harm in one subgroup"
        )
    if cell.outcome == "survival":
        return SurvivalWorld(
            strong_prognosis=cell.strong_prognosis,
            drift=cell.drift,
            benefit=benefit,
            direction=1 if cell.greater_is_better else -1,
            has_margin=cell.margin,
            dropout=cell.dropout,
            is_delayed="delayed" in cell.null,
        )
    return World(
        outcome=cell.outcome,
        strong_prognosis=cell.strong_prognosis,
        drift=cell.drift,
        missing=cell.missing,
        benefit=benefit,
        direction=1 if cell.greater_is_better else -1,
        is_ratio=cell.scale != "difference",
        has_margin=cell.margin,
    )


def exploit(look):
    """Keep the leader alone, so that no intersection costs it anything."""
    names = [NEGATIVE, POSITIVE, "baseline"]
    best = np.maximum.reduce([look.statistic[name] for name in names])
    return {name: look.statistic[name] > best - 0.05 for name in names}


RULES = {
    "exploit": {"rule": exploit},
    "best": {"best": 1},
    "within": {"within": 0.5, "measure": "statistic"},
    "thresholds": {"thresholds": -3, "measure": "statistic", "best": 2},
}


def misleading_learner(cell, rng):
    """It borrows from a trial in which the positives did much better, or else much worse."""
    if not cell.misled:
        return None
    world = world_of(cell._replace(null="one subgroup", analysis="closed", missing="none"))
    X = world.candidates(N_SUBJECTS, rng)
    y = follow(cell, world, X, rng.random(len(X)) < 0.5, 1, 0.5, rng)
    if cell.null == "on average":
        X["group"] = NEGATIVE + POSITIVE - X["group"]
    if cell.misled == "by a model":
        model = DRLearner(ModelAveragingRegressor(), random_state=0).fit(X, y)
        return BorrowingLearner(model, trust=0.9)
    return BorrowingLearner((X, y), trust=0.9)


def design_of(cell, kept=None, learner=None):
    settings = {
        "looks": [(look + 1) / (cell.n_looks + 1) for look in range(cell.n_looks)],
        "greater_is_better": cell.greater_is_better,
        "missing": cell.policy,
    }
    if cell.design == "tilt":
        return KLEnrichmentDesigner(
            learner,
            penalty="auto",
            screening_cost=0,
            min_acceptance_rate=1 / 3,
            random_state=0,
            **settings,
        )
    if cell.design == "criteria":
        return CriteriaDesigner(
            learner, greater_is_better=cell.greater_is_better, missing=cell.policy
        )
    if cell.design == "selection":
        return SelectionDesigner(subgroup="group", kept=kept, **RULES[cell.rule], **settings)
    if cell.design == "claims":
        return ClaimDesigner(subgroup="group", **settings)
    return KLEnrichmentDesigner(subgroup="group", **settings)


def analysis_of(cell, design):
    learner = design.cate_learner if cell.misled else None
    settings = {
        "scale": cell.scale,
        "margin": world_of(cell).margin,
        "statistic": cell.statistic,
        "missing": cell.policy,
        "outcome_learner": "ridge" if cell.adjusted else None,
    }
    kind, options = {
        "estimator": (AdaptiveATEEstimator, {}),
        "baseline": (AdaptiveATEEstimator, {"estimand": "baseline"}),
        "weighted": (AdaptiveATEEstimator, {"estimand": "weighted", "cate_learner": learner}),
        "stage-adjusted": (AdaptiveATEEstimator, {"estimand": "enrolled", "stage_adjusted": True}),
        "bootstrap": (AdaptiveATEEstimator, {"inference": "bootstrap", "n_bootstrap": 500}),
        "closed": (ClosedTest, {}),
        "closed, stopping": (ClosedTest, {"efficacy": "pocock"}),
        "closed, enlarged": (
            ClosedTest,
            {"efficacy": "pocock", "target_power": 0.9, "promising": 0.1},
        ),
        "sequential": (SequentialTest, {}),
        "sequential, enlarged": (SequentialTest, {"target_power": 0.9, "promising": 0.1}),
    }[cell.analysis]
    return kind(design, **settings, **options)


def follow(cell, world, X, treated, stage, propensity, rng):
    """One stage's y."""
    columns = {"stage": stage, "propensity": propensity}
    arguments = X, treated, stage, cell.n_looks + 1, rng
    if cell.outcome != "survival":
        return trial_outcomes(world.outcomes(*arguments), treated, **columns)
    time, event = world.times(*arguments)
    horizon = HORIZON if cell.horizon else None
    return trial_outcomes(time, treated, event=event, horizon=horizon, **columns)


def as_seen_at_look(cell, y, rng):
    """An immature look sees only the start of the latest stage's follow-up."""
    if not cell.immature:
        return y
    seen = y.copy()
    rows = y["stage"] == y["stage"].max()
    seen["outcome"][rows], seen["event"][rows] = cut_short(
        y["outcome"][rows], y["event"][rows], rng
    )
    return seen


def enrol(cell, rng, n_subjects=N_SUBJECTS, world=None):
    """Run every stage. Return the design of each look, and the whole trial."""
    world = world or world_of(cell)
    n_stages = cell.n_looks + 1
    size = n_subjects // n_stages
    X = world.candidates(size, rng)
    propensity = PROPENSITIES[cell.allocation]
    treated = randomise(X, propensity, cell.blocks, rng)
    y = follow(cell, world, X, treated, 1, propensity, rng)
    # A tilt has no strata, so only its Stage 1 is in blocks.
    block_size = BLOCK_SIZE if cell.blocks and cell.design not in ("tilt", "criteria") else None
    learner = misleading_learner(cell, rng)
    designs = []
    for stage in range(2, n_stages + 1):
        kept = designs[-1].kept_ if designs and cell.design == "selection" else None
        design = design_of(cell, kept, learner).fit(X, as_seen_at_look(cell, y, rng))
        designs.append(design)
        if not design.acceptance_rate_:
            break
        if stage == n_stages and cell.analysis.endswith("enlarged"):
            size = analysis_of(cell, design).fit(X, y).next_stage_size_ or size
        candidates = world.candidates(int(2 * size / design.acceptance_rate_), rng)
        sampler = TiltSampler(design, n_subjects=size, block_size=block_size, random_state=rng)
        decisions = sampler.screen(candidates)
        accepted = decisions[decisions["accepted"]]
        subjects = candidates.loc[accepted.index]
        treated = accepted["treatment"].to_numpy(bool)
        late = follow(cell, world, subjects, treated, stage, accepted["propensity"].to_numpy(), rng)
        X = pd.concat([X, subjects], ignore_index=True)
        y = np.concatenate([y, late])
    return designs, X, y


def _claims_falsely(cell, analysis, rng):
    if isinstance(analysis, AdaptiveATEEstimator):
        return analysis.pvalue_ <= ALPHA
    if isinstance(analysis, SequentialTest):
        return analysis.rejected_
    world = world_of(cell)
    claimed = [x for x, y in zip(analysis.populations_, analysis.rejected_, strict=True) if y]
    if world.benefit == "none" or not claimed:
        return bool(claimed)
    if NEGATIVE in claimed or ("baseline" in claimed and world.benefit == "none on average"):
        return True
    if "favoured" not in claimed:
        return False
    reference = world.candidates(_N_REFERENCE, rng)
    favoured = analysis.contains(reference)["favoured"].to_numpy()
    return world.benefits(reference, 1.0)[favoured].mean() <= 0


def _analyse(cell, design, X, y, rng):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EnrichmentWarning)
        analysis = analysis_of(cell, design).fit(X, y)
    messages = [str(x.message) for x in caught if x.category is EnrichmentWarning]
    cautions = tuple(x for x in messages if not any(part in x for part in _HARMLESS))
    return Verdict(bool(_claims_falsely(cell, analysis, rng)), cautions)


def run_trial(cell, rng, n_subjects=N_SUBJECTS):
    """Whether one trial makes a false claim, and what the analysis that made it warned of."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EnrichmentWarning)
            designs, X, y = enrol(cell, rng, n_subjects)
            verdict = _analyse(cell, designs[-1], X, y, rng)
            if not verdict.is_false_claim or not cell.analysis.startswith(
                ("closed,", "sequential")
            ):
                return verdict
            # A claim stands at later looks, but a user would have read only the one that made it.
            for stage, design in enumerate(designs, start=1):
                rows = y["stage"] <= stage
                earlier = _analyse(cell, design, X[rows], y[rows], rng)
                if earlier.is_false_claim:
                    return earlier
            return verdict
    except ValueError as error:
        if not hasattr(error, "reason"):  # only data that chance can produce are refused so
            raise
        return Verdict(False, (), was_refused=True)


def run_trials(cell, seed, trials, n_subjects=N_SUBJECTS):
    """The verdicts of the trials with these numbers. Each has its own stream."""
    return [run_trial(cell, np.random.default_rng([*seed, x]), n_subjects) for x in trials]
