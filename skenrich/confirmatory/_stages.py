"""From a trial's rows to each stage's evidence, for the tests that combine stages."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from skenrich._analysis.adjustment import adjust, with_weighting
from skenrich._analysis.liberal import Part, PlannedTest, warn_if_liberal
from skenrich._analysis.losses import warn_of_pending, warn_of_selective_loss
from skenrich._analysis.options import SCORE_TEST, check_outcomes
from skenrich._analysis.repeatable import fixed_seed, warn_of_generator, warn_of_refitted_steps
from skenrich._analysis.subgroups import read_cells
from skenrich._analysis.tilt import score_stages, with_propensities
from skenrich._data.kinds import describe_effect, describe_missing
from skenrich._data.outcomes import MISSING
from skenrich._data.settings import check_choice, check_count, read_comparison
from skenrich._data.trial import Trial
from skenrich._design.subgroups import SubgroupRule
from skenrich._design.table import warn_of_constant_cells
from skenrich._design.tilt import TiltRule
from skenrich._design.unwrap import Unwrapped
from skenrich._stats.boundaries import Boundary
from skenrich._stats.comparison import Comparison
from skenrich._stats.evidence import Evidence
from skenrich._stats.few_events import MIN_ADJUSTED_EVENTS
from skenrich._subgroups.analysis import CellTrial
from skenrich._subgroups.evidence import enrolled_stagewise
from skenrich._tilt.estimates import Scored, weighted_evidence
from skenrich._typing import Array, Seed
from skenrich.learners._folds import Folding
from skenrich.learners._missing import after_weighting
from skenrich.learners._seeding import set_aside

AnyRule: TypeAlias = SubgroupRule | TiltRule | None


class Reading(NamedTuple):
    """The checked settings that turn outcomes into evidence."""

    comparison: Comparison
    outcome_learner: Any
    folding: Folding
    missing: str

    @classmethod
    def of(cls, test: Any) -> "Reading":
        """Those of a closed or a sequential test."""
        folding = Folding.of(check_count(test.cv, "cv", 2), fixed_seed(test.random_state), None)
        missing = check_choice(test.missing, "missing", MISSING)
        comparison = read_comparison(test.scale, test.margin, test.statistic)
        return cls(comparison, set_aside(test.outcome_learner), folding, missing)

    def cells(self, rule: SubgroupRule, subjects: Trial) -> CellTrial:
        """A subgroup trial, adjusted if that was asked for."""
        subjects, missing, learner = self._completed(rule, subjects)
        trial, _ = read_cells(rule, subjects, missing)
        for stage in trial.stages:
            warn_of_constant_cells(stage.cells, rule.subgroups.labels)
        return adjust(rule, subjects, trial, learner, self.folding)

    def scores(
        self, rule: TiltRule | None, subjects: Trial, groups: Array | None = None
    ) -> tuple[Scored, Array]:
        """Any other trial's AIPW scores, and their rows. `groups` are the parts that will be tested."""
        subjects, missing, learner = self._completed(rule, subjects, groups)
        return score_stages(with_propensities(rule, subjects, missing), learner, self.folding)

    def _completed(
        self, rule: AnyRule, subjects: Trial, groups: Array | None = None
    ) -> tuple[Trial, str, Any]:
        check_outcomes(subjects, self.comparison)
        subjects = with_weighting(
            rule, subjects, self.missing, self.outcome_learner, self.folding, groups
        )
        return subjects, *after_weighting(self.missing, self.outcome_learner)

    def enrolled(self, rule: AnyRule, subjects: Trial) -> list[Evidence]:
        """Each stage's test of the population that it enrolled."""
        if isinstance(rule, SubgroupRule):
            return enrolled_stagewise(self.cells(rule, subjects), self.comparison)
        scored, _ = self.scores(rule, subjects)
        levels = scored.outcomes.levels
        stages = (scored.stage(number) for number in range(1, subjects.stage.max() + 1))
        return [
            weighted_evidence(x, np.ones(len(x.scores)), self.comparison, 2, levels) for x in stages
        ]

    def is_adjusted(self, rule: AnyRule) -> bool:
        """Whether its tests are adjusted for the covariates."""
        return self.outcome_learner is not None or not isinstance(rule, SubgroupRule)

    def describe(self, rule: AnyRule, kind: str) -> str:
        """What the effects are, and what tests them."""
        text = f"Each effect is {describe_effect(self.comparison, kind)}"
        if self.is_adjusted(rule):
            text += ", adjusted for the covariates by cross-fitting"
            if self.comparison.reads_counts:
                text += f" unless an arm has fewer than {MIN_ADJUSTED_EVENTS} events"
        return text

    def note_statistic(self) -> list[str]:
        """Which statistic tests each stage, unless it is the usual one."""
        if self.comparison.statistic == "wald":
            return []
        return [f"Each stage's p-value comes from {SCORE_TEST}."]

    def warn_of_trial(
        self,
        design: Unwrapped | None,
        raw: Trial,
        subjects: Trial,
        n_planned: int,
        random_state: Seed,
    ) -> None:
        """What could mislead a test of these stages: as given, and as the design sees them."""
        rule = None if design is None else design.rule
        is_weighted = self.missing == "weight" and np.isnan(subjects.outcome).any()
        if self.is_adjusted(rule) or is_weighted:
            warn_of_generator(random_state)
        if design is not None:
            warn_of_refitted_steps(design, raw)
        if subjects.stage.max() < n_planned:
            warn_of_pending(subjects)
        warn_of_selective_loss(rule, subjects, self.missing)

    def warn_if_liberal(
        self,
        rule: AnyRule,
        subjects: Trial,
        populations: Mapping[str, Sequence[Part]],
        boundary: Boundary,
        direction: int,
    ) -> None:
        """Say so if the test of one of these populations may reject too often."""
        test = PlannedTest(self.comparison, direction, boundary.alpha, self.is_adjusted(rule))
        warn_if_liberal(rule, subjects, test, populations)

    def note_missing(self, n_missing: int) -> list[str]:
        """How subjects without an outcome were counted."""
        return [f"{n_missing:,} subjects {describe_missing(self.missing)}."] * bool(n_missing)
