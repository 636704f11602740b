"""What the three public analyses share: their design, their record, and their common warnings."""

from collections.abc import Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from skenrich._analysis.agreement import (
    units_of,
    warn_of_direction,
    warn_of_disagreement,
    warn_of_search,
)
from skenrich._analysis.repeatable import (
    warn_of_generator,
    warn_of_refitted_steps,
    warn_of_supervised_steps,
)
from skenrich._analysis.shifts import covariate_shifts
from skenrich._checks.follow_up import warn_of_follow_up
from skenrich._checks.liberal import Part, PlannedTest, warn_if_liberal
from skenrich._checks.losses import warn_of_pending, warn_of_selective_loss
from skenrich._checks.ready_made import warn_of_scored_test, warn_of_scores
from skenrich._data.conduct import current_conduct
from skenrich._data.problems import is_quiet, quiet, warn
from skenrich._data.trial import Trial
from skenrich._design.unwrap import Unwrapped, fitted_on, unwrap
from skenrich._plan.mode import Analyser, Rule, tally_of
from skenrich._plan.plan import EffectSettings
from skenrich._plan.results import TrialRecord
from skenrich._stats.boundaries import Boundary
from skenrich._stats.populations import Schedule
from skenrich._summary import SummaryDisplayMixin
from skenrich._tilt.mode import NoDesign
from skenrich._typing import Seed
from skenrich.learners._evidence_use import forgetting_cautions

Result = TypeVar("Result")


class TrialAnalysis(SummaryDisplayMixin, Generic[Result]):
    """An estimator or a test. Once fitted, it holds its result and a snapshot of its design."""

    _result: Result
    _design: Unwrapped | None


def result_of(analysis: TrialAnalysis[Result]) -> Result:
    """Return the result of an analysis, or raise if it is not fitted."""
    check_is_fitted(analysis)
    return analysis._result


def design_of(analysis: TrialAnalysis[Any]) -> Unwrapped | None:
    """Return the design that a fitted analysis used, or None if it had none."""
    check_is_fitted(analysis)
    return analysis._design


class PreparedTrial(NamedTuple):
    """A real trial with its fitted design. `raw` are its subjects before any pipeline."""

    design: Unwrapped | None
    raw: Trial
    subjects: Trial
    record: TrialRecord

    @classmethod
    def of(cls, fitted: Any, raw: Trial, cautions: list[str], advice: str = "") -> "PreparedTrial":
        """Pair a trial with its fitted design, and warn if the two disagree.

        `advice` is added to the warning about outcomes that were revised.
        """
        design = None if fitted is None else unwrap(fitted).snapshot()
        subjects = raw if design is None else design.prepare(raw)
        rule: Analyser = NoDesign() if design is None else design.rule
        tally = tally_of(rule, subjects)
        shifts = {}
        if not rule.stratum_labels.labels:
            shifts = covariate_shifts(raw if design is not None and design.steps else subjects)
        if design is not None:
            warn_of_search(design.fitted.chosen)
            warn_of_supervised_steps(design, raw)
            warn_of_disagreement(design.fitted, subjects, tally, advice)
        conduct = current_conduct()
        if conduct is not None and conduct.caution:
            cautions.append(conduct.caution)
        record = TrialRecord(tally, rule.stratum_labels, shifts, raw.kind, cautions, conduct)
        return cls(design, raw, subjects, record)

    def rule(self, direction: int | None = None) -> Rule:
        """Return the design's rule in the units of this trial's outcome, whose benefit has `direction`."""
        assert self.design is not None
        units = units_of(self.design.fitted, self.record, direction)
        return self.design.rule if units is None else self.design.rule.in_units(units)

    def analyser(self, direction: int | None, schedule: Schedule | None = None) -> Analyser:
        """Return the design's rule as `rule` does, or a stand-in if the analysis has no design.

        Warn if the test's `direction` is not the design's.
        """
        if self.design is None:
            return NoDesign(schedule)
        if direction is not None:
            warn_of_direction(self.design.rule, direction)
        return self.rule(direction)

    def planning_rule(
        self, template: Any, settings: EffectSettings, direction: int, *, is_needed: bool = False
    ) -> Rule | None:
        """Return the rule for the stage after the trial's last, or None if there can be none.

        Unless the design already planned that stage, a copy of `template` is fitted on these stages.
        """
        if self.design is None:
            return None
        prepared = self
        n_stages = int(self.raw.stage.max())
        if self.design.rule.stage != n_stages + 1:
            template = clone(template)
            if self.design.rule.drops_populations and not unwrap(template).is_fitted:
                designer = unwrap(template).designer
                known = [names for names in self.design.designer.kept_ if names]
                designer.set_params(kept=[*known, *(designer.kept or [])[len(known) :]])
            with quiet():
                copy = fitted_on(template, self.raw, n_stages, settings.missing, settings.seed)
                prepared = PreparedTrial.of(copy, self.raw, [])
        rule = prepared.rule(direction)
        if rule.stage == n_stages + 1:
            return rule
        if is_needed or rule.drops_populations:
            warn(
                f"The design is frozen at another look, so what look {n_stages} keeps and whether it is "
                "futile were not judged. Give the design that was fitted on these stages."
            )
        return None

    def warn_of_analysis(
        self,
        rule: Analyser,
        settings: EffectSettings,
        tests: Sequence[PlannedTest],
        populations: Mapping[str, Sequence[Part]],
        random_state: Seed,
    ) -> None:
        """Warn of anything that could make the one-sided `tests` of these `populations` mislead."""
        if is_quiet():
            return
        subjects = self.subjects
        if settings.is_adjusted or (
            settings.missing == "weight" and np.isnan(subjects.outcome).any()
        ):
            warn_of_generator(random_state)
        strata = rule.strata(subjects.X)
        warn_of_selective_loss(subjects, strata, settings.missing)
        with quiet():
            subjects = rule.with_propensities(subjects)
        warn_of_scores(subjects, strata)
        warn_of_scored_test(subjects, is_weighted=strata is None)
        warn_of_follow_up(subjects, strata, settings.comparison.margin, settings.is_adjusted)
        for test in tests:
            warn_if_liberal(subjects, strata, test, populations)

    def warn_of_stages(self, boundary: Boundary) -> None:
        """Warn of anything that could change a finished stage's statistic at a later look."""
        if self.design is not None:
            warn_of_refitted_steps(self.design, self.raw)
        if self.subjects.stage.max() < len(boundary.times):
            warn_of_pending(self.subjects)


def enrolling_design(design: Any, trial: Trial, missing: str, seed: int) -> Any:
    """Return the design itself if fitted, or else a copy fitted on every stage but the last.

    With only one stage, the copy is fitted on that stage.
    """
    if design is None or unwrap(design).is_fitted:
        return design
    template = unwrap(design)
    for message in template.blueprint.refit_cautions(trial) + forgetting_cautions(
        template.designer
    ):
        warn(message)
    return fitted_on(design, trial, max(int(trial.stage.max()) - 1, 1), missing, seed)
