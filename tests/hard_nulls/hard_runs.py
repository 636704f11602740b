"""Trials under a hard null, run through the public API as a user would run them."""

import re
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd
from hard_nulls.plain_power import least_power
from hard_nulls.plain_survival import HORIZON, SurvivalWorld, cut_short
from hard_nulls.plain_trials import (
    BLOCK_SIZE,
    COMMON_SITES,
    NEGATIVE,
    POSITIVE,
    PROPENSITIES,
    World,
    randomise,
)
from hard_nulls.protocol_runs import DAYS, run_protocol
from scipy.stats import norm

from skenrich import (
    AdaptiveATEEstimator,
    EnrichmentWarning,
    KLEnrichmentDesigner,
    TiltSampler,
    TrialProtocol,
    trial_outcomes,
)
from skenrich.baselines import NonAdaptive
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
_EVENT_SHARE = 0.45  # which every stage reaches, even with a benefit and heavy drop-out
_SITE_FAMILY = {"largest": COMMON_SITES[:2], "common": COMMON_SITES, "baseline": "baseline"}
# These say nothing against a claim, so a trial that draws only these counts as silent.
_HARMLESS = (
    "zero variance",
    "show no benefit",
    "Expect to accept",
    "is unfinished",
    "test is valid",
)


class Verdict(NamedTuple):
    """What came of one trial. The claim is a false one or, under a plain benefit, a right one."""

    has_claim: bool
    cautions: tuple[str, ...]
    refusal: str = ""
    z: float = np.nan  # of an analysis that has one test and no stops; positive for a benefit


class Rates(NamedTuple):
    n_trials: int
    false_claims: float
    silent_false_claims: float
    warned: float
    refused: float

    @classmethod
    def of(cls, verdicts):
        false = np.array([x.has_claim for x in verdicts])
        warned = np.array([bool(x.cautions) for x in verdicts])
        refused = np.array([bool(x.refusal) for x in verdicts])
        return cls(
            len(false), false.mean(), (false & ~warned).mean(), warned.mean(), refused.mean()
        )


def power_of(verdicts):
    """Return the share of trials with a claim. A trial that was refused has none."""
    return float(np.mean([x.has_claim for x in verdicts]))


def opening_of(message):
    """Return a message's first words, without its numbers and quoted names, to group it by."""
    return " ".join(re.findall(r"[A-Za-z]+", re.sub(r"(?<!\w)'[^']*'", "", message))[:5])


def commonest(messages):
    """Return the message whose opening words come most often, or "" if there is none."""
    openings = list(map(opening_of, messages))
    return messages[openings.index(Counter(openings).most_common(1)[0][0])] if messages else ""


def world_of(cell):
    benefit = {
        "global": "none",
        "on average": "none on average",
        "harm at rare sites": "harm at rare sites",
        "plain benefit": "plain",
    }.get(cell.null)
    shapes = {name: getattr(cell, name) for name in ("shape", "n_more_columns", "rare_noise")}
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
            **shapes,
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
        **shapes,
    )


def power_floor(cell):
    """Return the least power that a sound analysis of a cell with a plain benefit can have."""
    is_closed = cell.analysis.startswith("closed") or (
        cell.analysis == "default" and cell.design == "claims"
    )
    level = ALPHA / 3 if is_closed else ALPHA  # each family here has three populations
    propensity = PROPENSITIES[cell.allocation]
    return least_power(world_of(cell), N_SUBJECTS, propensity, level, has_horizon=cell.horizon)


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
    "keep all": {"thresholds": -10, "measure": "statistic"},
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


def stage_parts(cell):
    """Return the stages' relative sizes. Stage 1 is half of a trial that has rare sites."""
    return [cell.n_looks if cell.rare_noise else 1, *[1] * cell.n_looks]


def design_of(cell, kept=None, learner=None):
    parts = stage_parts(cell)
    settings = {
        "looks": [sum(parts[: look + 1]) / sum(parts) for look in range(cell.n_looks)],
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
    settings["subgroup"] = "site" if cell.rare_noise else "group"
    family = _SITE_FAMILY if cell.rare_noise else None
    if cell.design == "selection":
        return SelectionDesigner(populations=family, kept=kept, **RULES[cell.rule], **settings)
    if cell.design == "claims":
        return ClaimDesigner(populations=family, **settings)
    if cell.design == "fixed":
        return NonAdaptive(**settings)
    return KLEnrichmentDesigner(**settings)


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
        "enrolled": (AdaptiveATEEstimator, {"estimand": "enrolled"}),
        "baseline": (AdaptiveATEEstimator, {"estimand": "baseline"}),
        "weighted": (AdaptiveATEEstimator, {"estimand": "weighted", "cate_learner": learner}),
        "stage-adjusted": (AdaptiveATEEstimator, {"estimand": "enrolled", "stage_adjusted": True}),
        "bootstrap": (AdaptiveATEEstimator, {"inference": "bootstrap", "n_bootstrap": 500}),
        "closed": (ClosedTest, {}),
        "everyone": (ClosedTest, {"populations": {"baseline": "baseline"}}),
        "closed, stopping": (ClosedTest, {"efficacy": "pocock"}),
        "closed, enlarged": (
            ClosedTest,
            {"efficacy": "pocock", "target_power": 0.9, "promising": 0.1},
        ),
        "sequential": (SequentialTest, {}),
        "sequential, enlarged": (SequentialTest, {"target_power": 0.9, "promising": 0.1}),
    }[cell.analysis]
    return kind(design, **settings, **options)


def protocol_of(cell, n_subjects=N_SUBJECTS):
    follow_up = {}
    if cell.outcome == "survival":
        follow_up = {"horizon": HORIZON * DAYS} if cell.horizon else {"events": _EVENT_SHARE}
    return TrialProtocol(
        design_of(cell),
        None if cell.analysis == "default" else analysis_of(cell, None),
        n_subjects=n_subjects,
        endpoint=cell.outcome if cell.outcome in ("binary", "survival") else "continuous",
        propensity=PROPENSITIES[cell.allocation],
        block_size=BLOCK_SIZE if cell.blocks else None,
        **follow_up,
    )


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
    parts = stage_parts(cell)
    size = n_subjects // sum(parts)
    X = world.candidates(size * parts[0], rng)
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


def _has_claim(cell, analysis, rng):
    """Say whether the analysis makes a false claim or, under a plain benefit, the right one."""
    if isinstance(analysis, AdaptiveATEEstimator):
        return analysis.pvalue_ <= ALPHA
    if isinstance(analysis, SequentialTest):
        return analysis.rejected_
    world = world_of(cell)
    claimed = [x for x, y in zip(analysis.populations_, analysis.rejected_, strict=True) if y]
    if world.benefit == "none" or not claimed:
        return bool(claimed)
    if world.benefit == "plain":  # a design that keeps everyone must be able to claim them all
        return "baseline" in claimed or cell.design == "claims"
    if world.benefit == "harm at rare sites":
        return "baseline" in claimed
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
    return _judge(cell, analysis, messages, rng)


def _judge(cell, analysis, messages, rng):
    cautions = tuple(x for x in messages if not any(part in x for part in _HARMLESS))
    z = norm.isf(analysis.pvalue_) if isinstance(analysis, AdaptiveATEEstimator) else np.nan
    return Verdict(bool(_has_claim(cell, analysis, rng)), cautions, z=z)


def _run_through_trial(cell, rng, n_subjects):
    """Only the warnings of `finish` count as cautions, since that call makes the claim."""
    course = run_protocol(protocol_of(cell, n_subjects), world_of(cell), rng)
    if course.result is None:
        return Verdict(False, (), refusal=course.notices[-1].message)
    messages = [x.message for x in course.notices if (x.call, x.kind) == ("finish", "warning")]
    return _judge(cell, course.result.analysis, messages, rng)


def run_trial(cell, rng, n_subjects=N_SUBJECTS):
    """Whether one trial makes a false claim, and what the analysis that made it warned of."""
    if cell.through_trial:
        return _run_through_trial(cell, rng, n_subjects)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EnrichmentWarning)
            designs, X, y = enrol(cell, rng, n_subjects)
            verdict = _analyse(cell, designs[-1], X, y, rng)
            if not verdict.has_claim or not cell.analysis.startswith(("closed,", "sequential")):
                return verdict
            # A claim stands at later looks, but a user would have read only the one that made it.
            for stage, design in enumerate(designs, start=1):
                rows = y["stage"] <= stage
                earlier = _analyse(cell, design, X[rows], y[rows], rng)
                if earlier.has_claim:
                    return earlier
            return verdict
    except ValueError as error:
        if not hasattr(error, "reason"):  # only data that chance can produce are refused so
            raise
        return Verdict(False, (), refusal=str(error))


def run_trials(cell, seed, trials, n_subjects=N_SUBJECTS):
    """The verdicts of the trials with these numbers. Each has its own stream."""
    return [run_trial(cell, np.random.default_rng([*seed, x]), n_subjects) for x in trials]
