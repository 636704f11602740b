"""The fast engine, which simulates batches of trials from the summary statistics of their cells."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skenrich._checks.scales import check_scale, typical_outcomes
from skenrich._data.problems import CONSTANT, TOO_FEW, quiet
from skenrich._data.subgroups import Subgroups
from skenrich._plan.evaluate import last_size
from skenrich._plan.evidence import TrialEvidence
from skenrich._plan.plan import AnalysisPlan, ClosedPlan
from skenrich._plan.truth import TrueValues, common_hazards, null_hazards, null_populations
from skenrich._stats.few_events import population_means
from skenrich._stats.randomisation import stream
from skenrich._subgroups.cells.analysis import CellTrial, effect_in
from skenrich._subgroups.cells.evidence import Family, expected_gain
from skenrich._subgroups.cells.forecast import forecast
from skenrich._subgroups.cells.sampling import (
    CellDesign,
    CellSource,
    DrawnTrials,
    Look,
    TrueCells,
    WholeCells,
    draw_trials,
)
from skenrich._subgroups.evidence import CellBatch, cell_family, prospects_of
from skenrich._subgroups.mode import family_of
from skenrich._subgroups.truth import true_values
from skenrich._typing import Array
from skenrich.simulation._calendar.timeline import Timeline, Totals
from skenrich.simulation._engines.columns import Chunk, tabulate_trials
from skenrich.simulation._engines.drawn_cells import CellsFromSubjects
from skenrich.simulation._scenarios.hazards import Hazards
from skenrich.simulation._study import Study

# Trials × subgroups in one chunk: enough to hide Python's overhead, few enough to stay in cache.
_CHUNK = 16_384
_SUBJECTS_IN_A_CHUNK = 2**17
# Solving for hazard ratios takes many small steps, whose overhead more trials share.
_TIMES_IN_A_CHUNK = 2**19


@dataclass(frozen=True)
class CellEngine:
    """The engine for a design that needs only cell statistics, under a scenario that can draw them."""

    study: Study
    subgroups: Subgroups
    design: CellDesign
    truth: TrueCells
    hazards: Hazards | None
    claims: TrueValues  # each population's true effect, and whether its null hypothesis holds
    may_be_absent: bool  # whether a look can go ahead when a subgroup has nobody in Stage 1
    is_slow = False

    @classmethod
    def prepare(cls, study: Study) -> "CellEngine | None":
        """Return the engine for a study, or None if the study needs subject-level data."""
        table = study.subgroup_table
        if table is None or study.fits_copies or _needs_rows(study):
            return None
        known = study.blueprint.on_cells(table)
        if known is None:
            return None
        order = np.argsort(known.codes)
        truth = study.model.cells(order)
        if truth is None:
            return None
        plan = study.plan
        outcomes = np.array(truth.levels or typical_outcomes(truth.mean, truth.variance))
        for settings in plan.analyses.values():
            check_scale(outcomes, settings.comparison, study.model.kind)
        hazards = study.model.hazards(order)
        claims = TrueValues()
        if plan.closed is not None:
            family = family_of(plan.closed, known.policy, known.subgroups)
            claims = _true_claims(plan.closed, cell_family(family, known.policy), truth, hazards)
        propensity = np.full(truth.prevalence.shape, study.stage1_propensity)
        schedule = study.blueprint.schedule
        design = CellDesign(known.policy, schedule, plan.sizes, propensity, known.prevalence)
        return cls(study, known.subgroups, design, truth, hazards, claims, known.names_subgroups)

    @property
    def draws_subjects(self) -> bool:
        """Whether the cells are computed from drawn subjects, so that the cost grows with N."""
        return self.hazards is not None or self.study.calendar is not None

    @property
    def _of_hazards(self) -> bool:
        return self.study.plan.overall.comparison.is_hazard_ratio

    def chunk_size(self, n_trials: int) -> int:
        """Return the number of trials in a chunk.

        Each chunk has its own seed, so the size must not depend on the number of workers.
        """
        estimator = self.study.plan.estimator
        work = n_subgroups = self.truth.prevalence.size
        if estimator is not None and estimator.inference == "bootstrap":
            work *= max(estimator.n_bootstrap // 8, 1)
        work = self.design.policy.work(work, n_subgroups)
        if self.draws_subjects:
            most = _TIMES_IN_A_CHUNK if self._of_hazards else _SUBJECTS_IN_A_CHUNK
            work = max(work, _CHUNK * sum(self.design.sizes) // most)
        return max(_CHUNK // work, 1)

    @quiet()
    def run(self, span: slice, shared: dict[Any, Any]) -> Chunk:
        """Simulate the trials whose numbers are in `span`, and return their result columns."""
        study = self.study
        plan = study.plan
        n_trials = span.stop - span.start
        rng = stream(study.seed, 5, span.start)
        timeline = study.calendar and Timeline(study.calendar, plan.sizes, n_trials, rng)
        source: CellSource = WholeCells(self.truth, n_trials, rng, may_be_absent=self.may_be_absent)
        if self.draws_subjects:
            source = CellsFromSubjects(
                self.truth,
                self.hazards,
                timeline,
                n_trials,
                rng,
                self._of_hazards,
                self.may_be_absent,
            )
        drawn = draw_trials(self.design, source, self._last_size if plan.can_grow else None)
        batch = self._batch(drawn.trial, (study.seed, 6, span.start))
        batch = replace(batch, earlier=tuple(drawn.looks[:-1]))
        evidence = batch.evidence(plan)
        if plan.estimates_selected:
            evidence = replace(evidence, selected=batch.selected(plan, evidence))
        failures = {TOO_FEW: drawn.too_few, CONSTANT: drawn.constant & ~drawn.too_few}
        if timeline is None:
            later = zip(evidence.sizes[1:], drawn.rates[1:], strict=True)
            screened = [size + rng.negative_binomial(size, rate) for size, rate in later]
            totals = Totals.of(np.array(evidence.sizes), np.array(screened))
        else:
            totals = timeline.totals()
            failures |= timeline.failures
        evidence = self._with_outlook(evidence, drawn, totals)
        truth = self._truth(drawn)._replace(
            is_null=self.claims.is_null, by_population=self.claims.by_population
        )
        chunk = tabulate_trials(plan, evidence, truth, totals, study.model.labelled)
        is_sound = ~(drawn.too_few | drawn.constant)
        failures |= {reason: struck & is_sound for reason, struck in chunk.failures.items()}
        return Chunk(chunk.columns, failures)

    def _batch(self, trial: CellTrial, seed: tuple[int, ...] | None = None) -> CellBatch:
        batch = CellBatch(self.subgroups, self.design, self.truth.levels, seed, trial, trial, trial)
        return replace(batch, estimates_claims=self.study.plan.estimates_selected)

    def _last_size(self, trial: CellTrial) -> Array:
        """Return each trial's re-estimated size for the last stage, from the stages so far."""
        plan = self.study.plan.for_resizing
        looks = {len(trial.stages) - 1: Look(trial.interim, trial.plan)}
        return last_size(plan, self._with_plans(plan, self._batch(trial).evidence(plan), looks))

    def _with_plans(
        self, plan: AnalysisPlan, evidence: TrialEvidence, looks: dict[int, Look]
    ) -> TrialEvidence:
        """Return the evidence with what `looks` planned: expected gains, prospects and kept populations.

        Each is computed only if a stopping rule or a result column reads it.
        """
        policy = self.design.policy
        # A test with no futility rule reads a gain only to re-estimate the size, before the last stage.
        rules = None if plan.sequential is None else plan.sequential.rules
        reads_gains = rules is not None and (
            rules.can_give_up or len(evidence.sizes) < len(plan.sizes)
        )
        gains = {}
        prospects = {}
        kept: dict[int, Any] = {}
        for index, (interim, following) in looks.items():
            if reads_gains:
                gains[index] = expected_gain(interim, following.stage2_mixture, self._of_hazards)
            if evidence.populations is not None and plan.reads_prospects:
                prospects[index] = prospects_of(evidence.populations, policy, following)
            if policy.chooses_populations:
                kept[index] = policy.kept(following)
        choices = list(policy.family or {})
        return replace(evidence, gains=gains, prospects=prospects, choices=choices, kept=kept)

    def _with_outlook(
        self, evidence: TrialEvidence, drawn: DrawnTrials, totals: Totals
    ) -> TrialEvidence:
        """Return the evidence with every look's plans, and the conditional power if `futility=` needs it."""
        plan = self.study.plan
        evidence = self._with_plans(plan, evidence, dict(enumerate(drawn.looks)))
        if plan.estimator is None or plan.futility is None:
            return evidence
        look = drawn.looks[0]
        expected = forecast(
            look,
            self.design.policy,
            evidence.sizes[1][:, None],
            look.interim.parameters.effects,
            plan.estimator.estimand,
            totals.maturity(plan.estimator.kind)[:, None],
        )
        return replace(evidence, powers={0: plan.estimator.power(expected)})

    def _truth(self, drawn: DrawnTrials) -> TrueValues:
        """Return the true effects that the drawn trials estimate."""
        plan = self.study.plan
        if self._of_hazards:
            return TrueValues.common(self.study.model.common_effect, len(plan.sizes))
        if plan.estimator is None:
            comparison = plan.overall.comparison
            effects = (
                effect_in(shares, self.truth.mean, comparison) for shares in drawn.populations
            )
            return TrueValues(by_stage=tuple(effects))
        shares = [stage.share for stage in drawn.trial.stages]
        return true_values(
            plan.estimator,
            self.design.policy,
            self.truth,
            drawn.looks[-1],
            drawn.populations,
            shares,
        )


def _true_claims(
    plan: ClosedPlan, family: Family, truth: TrueCells, hazards: Hazards | None
) -> TrueValues:
    """Return each population's true effect, and whether its null hypothesis holds."""
    if hazards is not None:
        return TrueValues(
            is_null=null_hazards(plan, family.members, hazards.effects()),
            by_population=common_hazards(plan, family.members, hazards.effects()),
        )
    weights = family.weights(truth.prevalence)
    return TrueValues(
        is_null=null_populations(plan, weights[0], truth.mean[0], is_sample=False),
        by_population=plan.comparison.effect(population_means(truth.mean, weights)),
    )


def _needs_rows(study: Study) -> bool:
    """Return whether the design or an analysis needs subject-level data, and not only cells."""
    analyses: list[Any] = [study.estimator, *study.plan.analyses.values()]
    if any(analysis.outcome_learner is not None for analysis in analyses):
        return True
    # On a calendar, weighting and the bootstrap depend on which outcomes each trial lacks.
    weights = any(part.missing == "weight" for part in (study.design, *analyses))
    return study.calendar is not None and (weights or study.estimator.inference == "bootstrap")
