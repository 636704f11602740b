"""From a trial's rows to each stage's evidence, for the tests that combine stages."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from skenrich._analysis.adjustment import adjust, with_weighting
from skenrich._analysis.options import check_outcomes
from skenrich._analysis.subgroups import read_cells
from skenrich._analysis.tilt import score_stages, with_propensities
from skenrich._data.frames import as_table
from skenrich._data.kinds import describe_effect, describe_missing
from skenrich._data.outcomes import MISSING, read_outcomes
from skenrich._data.settings import check_choice, check_count, read_comparison
from skenrich._data.trial import Trial, read_trial
from skenrich._design.subgroups import SubgroupRule
from skenrich._design.table import warn_of_constant_cells
from skenrich._design.tilt import TiltRule
from skenrich._stats.comparison import Comparison
from skenrich._stats.evidence import Evidence
from skenrich._subgroups.analysis import CellTrial
from skenrich._subgroups.evidence import enrolled_stagewise
from skenrich._tilt.estimates import Scored, weighted_evidence
from skenrich._typing import Array
from skenrich.learners._folds import Folding
from skenrich.learners._missing import after_weighting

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
        folding = Folding.of(check_count(test.cv, "cv", 2), test.random_state, None)
        missing = check_choice(test.missing, "missing", MISSING)
        return cls(read_comparison(test.scale, test.margin), test.outcome_learner, folding, missing)

    def cells(self, rule: SubgroupRule, subjects: Trial) -> CellTrial:
        """A subgroup trial, adjusted if that was asked for."""
        subjects, missing, learner = self._completed(rule, subjects)
        trial, _ = read_cells(rule, subjects, missing)
        for stage in trial.stages:
            warn_of_constant_cells(stage.cells, rule.subgroups.labels)
        return adjust(rule, subjects, trial, learner, self.folding)

    def scores(self, rule: TiltRule | None, subjects: Trial) -> tuple[Scored, Array]:
        """Any other trial's AIPW scores, and their rows."""
        subjects, missing, learner = self._completed(rule, subjects)
        return score_stages(with_propensities(rule, subjects, missing), learner, self.folding)

    def _completed(self, rule: AnyRule, subjects: Trial) -> tuple[Trial, str, Any]:
        check_outcomes(subjects, self.comparison)
        subjects = with_weighting(rule, subjects, self.missing, self.outcome_learner, self.folding)
        return subjects, *after_weighting(self.missing, self.outcome_learner)

    def enrolled(self, rule: AnyRule, subjects: Trial) -> list[Evidence]:
        """Each stage's test of the population that it enrolled."""
        if isinstance(rule, SubgroupRule):
            return enrolled_stagewise(self.cells(rule, subjects), self.comparison)
        scored, _ = self.scores(rule, subjects)
        stages = (
            np.flatnonzero(scored.outcomes.stage == k + 1) for k in range(subjects.stage.max())
        )
        return [
            weighted_evidence(scored.take(x), np.ones(len(x)), self.comparison, 2) for x in stages
        ]

    def describe(self, rule: AnyRule, kind: str) -> str:
        """What the effects are."""
        adjusted = self.outcome_learner is not None or not isinstance(rule, SubgroupRule)
        return (
            f"Each effect is {describe_effect(self.comparison, kind)}"
            + ", adjusted for the covariates by cross-fitting" * adjusted
        )

    def note_missing(self, n_missing: int) -> list[str]:
        """How subjects without an outcome were counted."""
        return [f"{n_missing:,} subjects {describe_missing(self.missing)}."] * bool(n_missing)


def read_subjects(X: Any, y: Any, *columns: Any) -> Trial:
    """The checked rows that a test is fitted on."""
    table = as_table(X)
    return read_trial(table, read_outcomes(table, y, *columns))
