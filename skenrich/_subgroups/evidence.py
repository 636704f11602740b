"""The evidence of subgroup trials, from cells that were either counted or simulated."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skenrich._data.problems import is_quiet
from skenrich._data.subgroups import Subgroups
from skenrich._plan.evidence import Overall, Populations, Selection, Strata, TrialEvidence
from skenrich._plan.plan import AnalysisPlan, EstimatorPlan
from skenrich._plan.selected import Obstacle, Selected, from_last_stage
from skenrich._stats.arms import contrast
from skenrich._stats.batching import stack
from skenrich._stats.comparison import Comparison
from skenrich._stats.evidence import Evidence
from skenrich._stats.few_events import lacks_events
from skenrich._stats.randomisation import stream
from skenrich._subgroups.cells.analysis import CellTrial
from skenrich._subgroups.cells.evidence import Family, enrolled_stagewise
from skenrich._subgroups.cells.inference import Inference, Method, infer
from skenrich._subgroups.cells.openings import counted_mixture, planned_mixtures
from skenrich._subgroups.cells.sampling import CellDesign, Look
from skenrich._subgroups.mode import family_of
from skenrich._subgroups.policies.policy import Policy, StagePlan
from skenrich._subgroups.selected.estimates import FinishedTrials, conditional_estimates
from skenrich._subgroups.selected.looks import bare, looks_of
from skenrich._subgroups.small_cell_warnings import warn_of_small_cells
from skenrich._typing import Array


@dataclass(frozen=True)
class CellBatch:
    """A batch of trials, with one copy for each analysis of the plan.

    The copies differ only by covariate adjustment and by weighting for missing outcomes.
    """

    subgroups: Subgroups
    design: CellDesign
    levels: tuple[float, float] | None
    bootstrap_seed: tuple[int, ...] | None  # the arguments of the bootstrap's random `stream`
    estimator: CellTrial | None = None
    sequential: CellTrial | None = None
    closed: CellTrial | None = None
    estimates_claims: bool = True  # a simulation needs only the closed test's decisions
    earlier: tuple[Look | None, ...] = ()  # the looks before the last, where they are on record
    obstacle: Obstacle = Obstacle.NONE
    weights = None

    @property
    def _trials(self) -> dict[str, CellTrial]:
        trials = {"estimator": self.estimator, "sequential": self.sequential, "closed": self.closed}
        return {name: trial for name, trial in trials.items() if trial is not None}

    @property
    def key(self) -> Hashable:
        """A key that is equal for batches that can be joined. A bootstrap's seed keeps its trial alone."""
        parts = tuple(
            (stage.support is None, stage.adjustment is None)
            for trial in self._trials.values()
            for stage in trial.stages
        )
        record = self.obstacle, *(look is None for look in self.earlier)
        return tuple(self.subgroups.labels), self.levels, self.bootstrap_seed, parts, record

    def join(self, others: Sequence[Self]) -> Self:
        trials = {
            name: stack([getattr(batch, name) for batch in (self, *others)])
            for name in self._trials
        }
        earlier = stack([batch.earlier for batch in (self, *others)])
        return replace(self, **trials, earlier=earlier)

    def evidence(self, plan: AnalysisPlan) -> TrialEvidence:
        first = next(iter(self._trials.values()))
        counts = [stage.enrolled for stage in first.stages]
        sizes = [count.sum(axis=1) for count in counts]
        evidence = TrialEvidence(sizes, counts, strata_of(self.subgroups), first.plan.mixture)
        if plan.estimator is not None and self.estimator is not None:
            result = self.infer(plan.estimator, plan.estimator.estimand)
            overall = overall_of(result, self.estimator, plan.estimator.comparison)
            evidence = replace(evidence, overall=overall)
        if plan.sequential is not None and self.sequential is not None:
            enrolled = enrolled_stagewise(self.sequential, plan.sequential.comparison)
            evidence = replace(evidence, enrolled=enrolled)
            self._warn(self.sequential, enrolled, [(count[0] > 0)[:, None] for count in counts])
        if plan.closed is not None and self.closed is not None:
            populations = family_of(plan.closed, self.design.policy, self.subgroups)
            family = cell_family(populations, self.design.policy)
            family = replace(family, exactly=self.estimates_claims or plan.closed.rules.forecasts)
            stages = family.stagewise(
                self.closed, plan.closed.comparison, self._planned(self.closed)
            )
            self._warn(self.closed, stages, [family.members] * len(stages))
            evidence = replace(evidence, populations=populations, by_population=stages)
            if plan.closed.rules.forecasts:
                prevalence = self.closed.interim.prevalence
                worth = [family.worth(prevalence, count) for count in counts]
                evidence = replace(evidence, worth=worth)
        return evidence

    def _planned(self, trial: CellTrial) -> list[Array]:
        """Return the mixture that was set for each stage after Stage 1."""
        policy = self.design.policy
        unplanned = trial.stages[len(trial.interim.stages) + 1 :]
        return [
            *planned_mixtures(policy, trial.interim, [look and look.plan for look in self.earlier]),
            trial.plan.stage2_mixture,
            *(counted_mixture(policy, trial.interim, stage.enrolled) for stage in unplanned),
        ]

    def _warn(self, trial: CellTrial, tests: list[Evidence], members: list[Array]) -> None:
        """Warn of a real trial's small cells. `members` is (subgroup, population) for each stage."""
        # A log-rank test borrows no variance, and its null is that no subgroup benefits.
        if is_quiet() or trial.stages[0].risk_sets is not None:
            return
        is_counted = [
            holds @ ~np.isnan(test.effect[0]) for test, holds in zip(tests, members, strict=True)
        ]
        stages = [stage.observed for stage in trial.unadjusted().stages]
        warn_of_small_cells(stages, is_counted, self.subgroups.labels)

    def after(self, earlier: Sequence[Any], obstacle: Obstacle) -> Self:
        looks = tuple(rule and bare(Look(rule.interim, rule.plan)) for rule in earlier)
        return replace(self, earlier=looks, obstacle=obstacle)

    def selected(self, plan: AnalysisPlan, evidence: TrialEvidence) -> Selected:
        test = plan.closed
        populations = evidence.populations
        assert test is not None
        assert populations is not None
        assert self.closed is not None
        policy = self.design.policy
        obstacle = Obstacle.REVEALED if policy.shifts_shares else self.obstacle
        if obstacle != Obstacle.NONE:
            return from_last_stage(evidence.by_population, test, obstacle)
        looks = looks_of(self.closed, policy, self.earlier, test.kind)
        plans = {number: look.plan for number, look in enumerate(looks) if look is not None}
        evidence = replace(
            evidence,
            prospects={k: prospects_of(populations, policy, x) for k, x in plans.items()},
            kept={k: x.choice.kept for k, x in plans.items() if x.choice is not None},
        )
        family = cell_family(populations, policy)
        trials = FinishedTrials(plan, evidence, self.closed, policy, family, looks, self.levels)
        return conditional_estimates(trials)

    def infer(self, plan: EstimatorPlan, estimand: str) -> Inference:
        """Return the estimator's analysis of one estimand."""
        assert self.estimator is not None
        trial = with_few_events_unadjusted(self.estimator, estimand, plan.comparison, self.levels)
        n_replicates = plan.n_bootstrap if plan.inference == "bootstrap" else None
        method = Method(
            estimand, plan.alternative, plan.stage_adjusted, n_replicates, plan.comparison
        )
        rng = None if self.bootstrap_seed is None else stream(*self.bootstrap_seed)
        return infer(self.design, trial, method, self.levels, rng)


def with_few_events_unadjusted(
    trial: CellTrial, estimand: str, comparison: Comparison, levels: tuple[float, float] | None
) -> CellTrial:
    """Return the trial, without its covariate adjustment if an arm has too few events for one."""
    if trial.stages[0].adjustment is None or not comparison.reads_counts:
        return trial
    unadjusted = trial.unadjusted()
    weights = trial.population(estimand)[..., None]
    return (
        unadjusted
        if lacks_events(unadjusted.pooled(), weights, comparison, levels).any()
        else trial
    )


def overall_of(result: Inference, trial: CellTrial, comparison: Comparison) -> Overall:
    """Return the estimator's test in the form that every mode shares."""
    selection = None
    if result.bootstrap is not None and not comparison.is_ratio:
        effects = contrast(result.means.mean)
        selection = Selection(effects, effects - result.bootstrap.bias, trial.plan.density_ratio)
    return Overall(result.estimate, result.stderr, result.pvalue, result.score, selection)


def cell_family(populations: Populations, policy: Policy) -> Family:
    """Return the populations as the `Family` that the cell formulas take."""
    members = np.array(populations.members).T
    family = Family(members, policy.claim_level is not None, reweighted=policy.shifts_shares)
    if not policy.drops_populations:
        return family
    own = policy.family or {}
    places = [
        list(own).index(name) if own.get(name) == flags else list(own.values()).index(flags)
        for name, flags in zip(populations.names, populations.members, strict=True)
    ]
    return replace(family, places=places)


def prospects_of(populations: Populations, policy: Policy, plan: StagePlan) -> Array:
    """Return the effective sample size that each subject of the next stage adds to each population.

    It is (batch, population), and is zero for a population that the next stage will not test.
    """
    family = cell_family(populations, policy)
    worth = family.worth(plan.prevalence, plan.stage2_mixture)
    if family.places is not None and plan.choice is not None:
        return np.asarray(worth * plan.choice.kept[:, family.places])
    if family.focused:  # any other population would have to pass beside the enrolled one
        return np.asarray(
            worth * ((plan.stage2_mixture > 0)[..., None] == family.members).all(axis=1)
        )
    return worth


def strata_of(subgroups: Subgroups) -> Strata:
    """Return the subgroups' title, labels and display order."""
    return Strata(subgroups.title, subgroups.labels, subgroups.shown)
