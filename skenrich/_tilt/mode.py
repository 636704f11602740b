"""Analyses by cross-fitted AIPW scores, which a tilt shares with a trial that has no design."""

from dataclasses import dataclass
from typing import Any

from skenrich._data.populations import BASELINE
from skenrich._data.settings import check_choice, read_boundary, refuse_settings
from skenrich._data.trial import Covariates, Trial
from skenrich._plan.evidence import Populations, Strata
from skenrich._plan.plan import ClosedPlan, EffectSettings, EstimatorPlan, Procedure
from skenrich._stats.evidence import Evidence
from skenrich._stats.populations import Schedule
from skenrich._tilt import estimate, reading
from skenrich._tilt.claims import FAVOURED, SplitAlpha

_FAMILIES = ([FAVOURED], [BASELINE], [FAVOURED, BASELINE], [BASELINE, FAVOURED])


class TiltMode:
    """The tilt's implementation of `Mode`. A subclass supplies `direction` and `schedule`."""

    is_for_claims = False
    drops_populations = False
    shifts_shares = True
    strata_in_words = "stage"

    @property
    def claim_level(self) -> float | None:
        return None

    def adjusts(self, outcome_learner: Any) -> bool:
        return True

    def estimands(self, settings: EffectSettings) -> tuple[str, ...]:
        return "enrolled", "baseline", "weighted"

    def check_estimator(self, plan: EstimatorPlan) -> None:
        check_estimand(plan.estimand)
        context = "without a subgroup design (the AIPW analysis is already valid under drift)"
        refuse_settings(plan, {"inference": "influence", "stage_adjusted": False}, context)

    def closed_procedure(self: Any, test: Any, null: float) -> tuple[Procedure, str]:
        names = family_of(test.populations).names
        check_choice(test.intersection, "For a tilt, intersection", ("auto", "bonferroni"))
        context = "for a tilt, whose favoured population is tested on the last stage alone"
        refuse_settings(test, {"efficacy": None, "futility": None, "target_power": None}, context)
        boundary = read_boundary(self.schedule, None, test.alpha)
        return SplitAlpha(names, boundary, self.direction, null), "bonferroni"

    def claim_cautions(self, plan: ClosedPlan, populations: Populations | None) -> list[str]:
        return []


class ScoredAnalyser(TiltMode):
    """The tilt's implementation of `Analyser`. Unless overridden, it trusts the recorded propensities."""

    stratum_labels = Strata()

    reduce = reading.reduce
    analyse = estimate.analyse

    def strata(self, X: Covariates) -> None:
        return None

    def with_propensities(self, trial: Trial) -> Trial:
        return trial.with_stage1_propensity().require_propensity()

    def compared_with_plan(self, trial: Trial) -> Trial:
        """Return the trial unchanged. A fitted design overrides this to check it and fill in propensities."""
        return trial

    def claim_evidence(
        self, plan: ClosedPlan, subjects: Trial
    ) -> tuple[Populations, list[Evidence]]:
        """Return the closed test's populations, and each stage's tests of them. Only a design has any."""
        raise NotImplementedError


@dataclass(frozen=True)
class NoDesign(ScoredAnalyser):
    """The stand-in for the design in an analysis that was given none."""

    schedule: Schedule | None = None
    direction: int = 1


def check_estimand(estimand: str) -> None:
    """Raise if the estimand needs subgroups."""
    if estimand == "optimal":
        raise ValueError(
            'estimand="optimal" needs a subgroup design. For a tilt, or with design=None, use '
            '"weighted", "enrolled" or "baseline".'
        )


def family_of(given: Any) -> Populations:
    """Return the family that a user's `populations` names: the favoured one, the baseline one, or both."""
    names = [FAVOURED, BASELINE] if given is None else given
    if isinstance(names, str):
        names = [names]
    if not isinstance(names, list | tuple) or list(names) not in _FAMILIES:
        raise ValueError(
            f"A tilt's populations are a list of {FAVOURED!r}, {BASELINE!r} or both; got "
            f"{given!r}. Any other needs a subgroup design."
        )
    learned = names.index(FAVOURED) if FAVOURED in names else None
    return Populations(list(names), list(range(len(names))), [[True] for _ in names], learned)
