"""Reducing a trial's subjects to the evidence for its tests, by AIPW scores."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from skenrich._data.plausibility import (
    CHECK_DESIGN,
    Z_LIMIT,
    require_stage1_propensity,
    warn_of_other_propensity,
)
from skenrich._data.populations import BASELINE
from skenrich._data.problems import is_quiet, warn
from skenrich._data.trial import Trial
from skenrich._plan.evidence import Populations, Strata, TrialEvidence
from skenrich._plan.plan import AnalysisPlan, ClosedPlan, EffectSettings
from skenrich._plan.selected import Obstacle, Selected, from_last_stage
from skenrich._stats.batching import stack
from skenrich._stats.evidence import Evidence
from skenrich._tilt.claims import FAVOURED, tilt_evidence
from skenrich._tilt.estimate import estimate, prepare
from skenrich._tilt.scores import Scored, weighted_evidence
from skenrich._typing import Array
from skenrich.learners._crossfit import outcome_means
from skenrich.learners._stagewise import stagewise

if TYPE_CHECKING:
    from skenrich._tilt.learned_rule import LearnedRule
    from skenrich._tilt.mode import ScoredAnalyser
    from skenrich._tilt.rule import TiltRule

_N_CHECKED = 2000


@dataclass(frozen=True)
class ScoredBatch:
    """A batch of trials whose evidence is already computed, since scoring needs each trial's subjects."""

    found: TrialEvidence
    weights: Array | None
    key: tuple[float, float] | None  # the levels of a binary outcome, which a score test keeps

    def join(self, others: Sequence[Self]) -> Self:
        return replace(self, found=stack([batch.found for batch in (self, *others)]))

    def evidence(self, plan: AnalysisPlan) -> TrialEvidence:
        return self.found

    def after(self, earlier: Sequence[Any], obstacle: Obstacle) -> Self:
        return self

    def selected(self, plan: AnalysisPlan, evidence: TrialEvidence) -> Selected:
        assert plan.closed is not None
        return from_last_stage(evidence.by_population, plan.closed, Obstacle.LEARNED)


def reduce(rule: "ScoredAnalyser", plan: AnalysisPlan, subjects: Trial) -> ScoredBatch:
    """Compute one trial's evidence for each of the plan's analyses."""
    sizes = list(subjects.stage_sizes()[:, None])
    evidence = TrialEvidence(sizes, [size[:, None] for size in sizes], Strata())
    weights = None
    if plan.estimator is not None:
        found = estimate(rule, plan.estimator, subjects)
        evidence = replace(evidence, overall=found.overall)
        weights = found.weights
    if plan.sequential is not None:
        scored, _ = _score_stages(rule, plan.sequential, subjects, None)
        enrolled = []
        for number in range(1, len(sizes) + 1):
            stage = scored.stage(number)
            equal = np.ones(len(stage.scores))
            comparison = plan.sequential.comparison
            enrolled.append(weighted_evidence(stage, equal, comparison, 2, scored.outcomes.levels))
        evidence = replace(evidence, enrolled=enrolled)
    if plan.closed is not None:
        populations, stages = rule.claim_evidence(plan.closed, subjects)
        evidence = replace(evidence, populations=populations, by_population=stages)
    return ScoredBatch(evidence, weights, subjects.levels)


def claim_evidence(
    rule: "TiltRule", plan: ClosedPlan, subjects: Trial
) -> tuple[Populations, list[Evidence]]:
    """Return the closed test's populations, and each stage's tests of them.

    The baseline population is tested on Stage 1. The favoured one is tested on the last stage, where
    inverse probability weighting by the chance of acceptance undoes the tilt within it.
    """
    if rule.stage != subjects.stage.max():
        raise ValueError(
            f"The favoured population is that of the design which enrolled Stage {subjects.stage.max()}, "
            f"but this one planned Stage {rule.stage}."
        )
    populations = rule.family(plan)
    last = np.flatnonzero(subjects.stage == rule.stage)
    accepted = rule.enrolment(subjects.X.take(last)).acceptance
    weights = np.zeros(len(subjects))
    weights[last] = rule.favours(accepted) / np.maximum(accepted, 1e-300)
    own = {BASELINE: 1.0 * (subjects.stage == 1), FAVOURED: weights}
    stages = stage_evidence(rule, plan, subjects, own, populations.names)
    return populations, stages


def stage_evidence(
    rule: "ScoredAnalyser",
    plan: ClosedPlan,
    subjects: Trial,
    weights: dict[str, Array],
    names: list[str],
) -> list[Evidence]:
    """Return each stage's tests of the populations in `names`, given each one's subject `weights`."""
    scored, rows = _score_stages(rule, plan, subjects, 1 * (weights[FAVOURED] > 0))
    return tilt_evidence(scored, [weights[name][rows] for name in names], plan.comparison)


def _score_stages(
    rule: "ScoredAnalyser", settings: EffectSettings, subjects: Trial, groups: Array | None
) -> tuple[Scored, Array]:
    """Return the AIPW scores of the subjects with an outcome, and their row positions.

    Each stage is scored without any later one, so its scores do not change at later looks.
    """
    trial, settings = prepare(rule, settings, subjects, groups)
    seen = ~np.isnan(trial.outcome)
    blind = settings.comparison.is_hazard_ratio
    means = stagewise(
        trial,
        settings.folding,
        lambda folds, splits: outcome_means(folds, settings.outcome_learner, splits, blind=blind),
        seen,
    )
    rows = np.flatnonzero(seen)
    return Scored.of(trial.take(rows), means[rows], settings.comparison), rows


def compared_with_plan(rule: "LearnedRule", trial: Trial) -> Trial:
    """Fill in the propensities that were not recorded, and warn if the plan was not followed."""
    require_stage1_propensity(trial, np.array(rule.interim.propensity_range))
    late = np.flatnonzero(trial.stage == rule.stage)
    propensity = trial.propensity.copy()
    if not rule.adapts_propensity:
        propensity[np.isnan(propensity) & (trial.stage > 1)] = rule.utility.stage1_propensity
    if not np.isnan(propensity[late]).any():
        # The models are then needed only for a check, which a sample of the rows can serve.
        if is_quiet() or not len(late):
            return replace(trial, propensity=propensity)
        late = late[:: 1 + len(late) // _N_CHECKED]
    accepted, planned = rule.enrolment(trial.X.take(late))
    warn_of_other_propensity(propensity[late], planned, rule.stage)
    propensity[late] = np.where(np.isnan(propensity[late]), planned, propensity[late])

    expected = rule.interim.stage2_mean_acceptance
    noise = accepted.std() * np.sqrt(1 / len(accepted) + 1 / rule.interim.effective_sample_size)
    # The margin is the accuracy of the out-of-fold calibration itself.
    if expected - accepted.mean() > Z_LIMIT * noise + 0.05:
        warn(
            f"Stage {rule.stage} covariates are implausible under the design: its subjects' mean acceptance "
            f"probability is {accepted.mean():.2f}, where {expected:.2f} was expected. {CHECK_DESIGN}"
        )
    return replace(trial, propensity=propensity)
