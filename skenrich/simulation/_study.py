"""One simulation study: the checked arguments of `simulate`, and their description."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from skenrich._analysis.estimator import AdaptiveATEEstimator
from skenrich._design.base import BaseDesigner
from skenrich._design.unwrap import unwrap
from skenrich._plan.mode import Blueprint
from skenrich._plan.plan import AnalysisPlan
from skenrich._protocol.protocol import describe_conduct
from skenrich._protocol.terms import Terms
from skenrich._summary import count_stages
from skenrich._words.protocol import describe_closed, describe_overall
from skenrich._words.studies import (
    LOOKS_WAIT,
    NO_BLOCKS,
    describe_levels,
    study_caveats,
    study_limits,
)
from skenrich.confirmatory._closed_test import ClosedTest
from skenrich.simulation._calendar.timeline import Calendar
from skenrich.simulation._scenarios.model import Scenario, TrueModel, scenario_in_words


@dataclass(frozen=True)
class Study:
    """The resolved settings of one simulation study.

    `design`, `estimator` and `closed_test` are copies of the user's templates, so they may be changed.
    """

    design: Any
    estimator: AdaptiveATEEstimator
    closed_test: ClosedTest | None
    blueprint: Blueprint
    plan: AnalysisPlan
    scenario: Scenario
    model: TrueModel
    stage1_propensity: float
    calendar: Calendar | None
    seed: int
    cautions: Sequence[str]
    redraws_earlier: bool = False
    terms: Terms | None = None  # set if the user gave a TrialProtocol
    call: str = ""

    @property
    def fits_copies(self) -> bool:
        """Whether each trial must call `fit` on a copy of the design, and not use the blueprint directly.

        The `fit` of a pipeline, a search, or a subclass of a designer or the estimator may do anything.
        """
        is_plain_design = type(self.design).fit is BaseDesigner.fit
        return not is_plain_design or type(self.estimator) is not AdaptiveATEEstimator

    @property
    def subgroup_table(self) -> Any:
        """A row for each subgroup that the designer will see; None unless the scenario alone fixes them."""
        return None if unwrap(self.design).steps else self.model.table()

    def caveats(self) -> list[str]:
        """Return the notes that a reader needs in order to interpret the study's results."""
        notes = study_caveats(self.plan, self.calendar is not None)
        if self.calendar is not None and self.calendar.waits:
            notes.append(LOOKS_WAIT)
        if self.terms is not None and self.terms.block_size is not None:
            notes.append(NO_BLOCKS)
        return [*notes, *self.model.notes]

    def describe(self) -> dict[str, Any]:
        """Return the study's description for a report, as a dict of plain data."""
        plan = self.plan
        enrolment = [
            *unwrap(self.design).describe(plan.overall.kind),
            f"The plan is for {count_stages(plan.sizes)}, {sum(plan.sizes):,} in all. In Stage 1 the "
            f"chance of treatment is {self.stage1_propensity:.3g}.",
        ]
        if self.terms is not None:
            enrolment[-1:] = describe_conduct(self.terms)
        if self.redraws_earlier:
            enrolment.append(
                "Each simulated trial has its own earlier trial, drawn from the scenario."
            )
        if self.calendar is not None:
            enrolment.append(self.calendar.describe())
        analyses = [describe_overall(plan), describe_closed(plan, self.blueprint)]
        if plan.has_only_claims:
            del analyses[0]
        elif self.blueprint.is_for_claims:
            analyses.reverse()
        return {
            "protocol": [" ".join(sentences) for sentences in (enrolment, *analyses) if sentences],
            "levels": describe_levels(plan),
            "notes": self.caveats(),
            "n_subjects": sum(plan.sizes),
            "truth": scenario_in_words(self.scenario),
            "kind": plan.overall.kind,
            "seed": str(self.seed),
            "rejects_by_claims": plan.rejects_by_claims,
            "is_for_claims": plan.rejects_by_claims
            or (plan.closed is not None and self.blueprint.is_for_claims),
            "limits": study_limits(plan, has_calendar=self.calendar is not None),
            "call": self.call,
        }
