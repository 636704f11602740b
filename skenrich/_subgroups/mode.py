"""The analyses that a subgroup design supports. Its blueprint and its fitted rule share this code."""

from typing import Any

from skenrich._data.populations import BASELINE, check_dunnett, read_populations
from skenrich._data.problems import listing
from skenrich._data.settings import check_choice, read_boundary, refuse_settings, require_one_look
from skenrich._data.subgroups import Subgroups
from skenrich._plan.evidence import Populations
from skenrich._plan.plan import ClosedPlan, EffectSettings, EstimatorPlan
from skenrich._stats.closure import MAX_HYPOTHESES, ClosedProcedure
from skenrich._stats.populations import Schedule
from skenrich._subgroups.policies.policy import Policy
from skenrich._words.protocol import planning_cautions

_INTERSECTIONS = ("auto", "simes", "bonferroni", "dunnett")


class SubgroupMode:
    """A mixin that implements `Mode` for a subgroup class with a `policy` and a `schedule`."""

    strata_in_words = "stage and subgroup"

    @property
    def direction(self: Any) -> int:
        return int(self.policy.direction)

    @property
    def claim_level(self: Any) -> float | None:
        level: float | None = self.policy.claim_level
        return level

    @property
    def is_for_claims(self: Any) -> bool:
        return bool(self.policy.chooses_populations)

    @property
    def drops_populations(self: Any) -> bool:
        return bool(self.policy.drops_populations)

    @property
    def shifts_shares(self: Any) -> bool:
        return bool(self.policy.shifts_shares)

    def adjusts(self, outcome_learner: Any) -> bool:
        return outcome_learner is not None

    def estimands(self: Any, settings: EffectSettings) -> tuple[str, ...]:
        return estimands(self.policy, self.schedule, settings)

    def check_estimator(self: Any, plan: EstimatorPlan) -> None:
        check_estimand(plan.estimand, self.policy, self.schedule)
        if plan.estimand == "optimal" and _revises(plan):
            raise ValueError(
                'estimand="optimal" needs the Stage 1 outcomes that the interim saw. Survival outcomes '
                'and missing="weight" change them afterwards; use "enrolled".'
            )
        unused: dict[str, Any] = {"cate_learner": None}
        if not plan.is_adjusted and plan.missing != "weight":
            unused["cv"] = 5
        refuse_settings(plan, unused, "in the analysis of a subgroup design")
        if plan.comparison.is_hazard_ratio:
            context = "for a hazard ratio, whose test is the log-rank one"
            refuse_settings(plan, {"inference": "influence"}, context)
        if plan.inference == "bootstrap":
            require_one_look(self.schedule, 'inference="bootstrap"', 'Use "influence".')
            context = "with the bootstrap, which redraws cells without covariates"
            refuse_settings(plan, {"outcome_learner": None}, context)

    def closed_procedure(self: Any, test: Any, null: float) -> tuple[ClosedProcedure, str]:
        intersection = check_choice(test.intersection, "intersection", _INTERSECTIONS)
        if intersection == "auto":  # other designs keep Simes' test, their released default
            intersection = "dunnett" if self.is_for_claims else "simes"
        boundary = read_boundary(self.schedule, test.efficacy, test.alpha)
        return ClosedProcedure(intersection, boundary, self.direction, null), intersection

    def claim_cautions(self: Any, plan: ClosedPlan, populations: Populations | None) -> list[str]:
        return claim_cautions(self.policy, plan, populations)


def estimands(policy: Policy, schedule: Schedule, settings: EffectSettings) -> tuple[str, ...]:
    """Return a design's estimands, with its default first."""
    if policy.optimum is None or schedule.n_stages > 2 or _revises(settings):
        return "enrolled", "baseline"
    return "optimal", "enrolled", "baseline"


def _revises(settings: EffectSettings) -> bool:
    """Return whether Stage 1's final outcomes are expected to differ from those that the look saw."""
    return bool(settings.kind) or settings.missing == "weight"


def check_estimand(estimand: str, policy: Policy, schedule: Schedule) -> None:
    """Raise if the design does not have the estimand."""
    if estimand == "weighted":
        raise ValueError('estimand="weighted" is for a tilt or design=None, and not for subgroups.')
    if estimand != "optimal":
        return
    require_one_look(schedule, 'estimand="optimal"', 'Use "enrolled".')
    if policy.optimum is None:
        raise ValueError(
            'A design such as ClaimDesigner has no "optimal" estimand. Use "enrolled", or its ClosedTest.'
        )


def family_of(plan: ClosedPlan, policy: Policy, subgroups: Subgroups) -> Populations:
    """Return the family to test: the test's, or else the design's, or else each subgroup and everyone."""
    family = policy.family
    if family is None or plan.populations is not None:
        family = read_populations(plan.populations, subgroups)
    own = policy.family
    if policy.drops_populations and own and not all(x in own.values() for x in family.values()):
        raise ValueError(
            f"The design keeps or drops {listing(own)}, but the closed test is of {listing(family)}, "
            "which do not hold the same subgroups. Leave the test's populations at None."
        )
    if plan.intersection == "dunnett":
        check_dunnett(len(family), ', or use intersection="simes"')
    names = list(family)
    shown = list(range(len(names)))
    if plan.populations is None and names == [*subgroups.labels, BASELINE]:
        shown = [*subgroups.shown, len(names) - 1]
    return Populations(names, shown, list(family.values()))


def claim_cautions(policy: Policy, plan: ClosedPlan, populations: Populations | None) -> list[str]:
    """Return messages if a design for a claim was planned for a different closed test."""
    if policy.claim_level is None:
        return []
    remedy = "A penalty on the design keeps the broad ones."
    cautions = planning_cautions(policy.claim_level, plan, remedy)
    own = policy.family
    if (
        populations
        and own
        and set(map(tuple, populations.members)) != set(map(tuple, own.values()))
    ):
        cautions.append(
            f"The design chose among {listing(own)}, but the closed test is of "
            f"{listing(populations.names, MAX_HYPOTHESES)}, which do not hold the same subgroups. A "
            "population that the design did not enrol in full cannot be claimed. Leave the test's "
            "populations at None."
        )
    return cautions
