"""The design with a prespecified selection rule: its record of earlier looks, and its sentences."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, Self

import numpy as np

from skenrich._data.kinds import HAZARDS, LOGRANK
from skenrich._data.problems import listing, warn
from skenrich._data.trial import Trial
from skenrich._plan.plan import ClosedPlan
from skenrich._plan.truth import Reference
from skenrich._stats.comparison import HAZARD_RATIO
from skenrich._subgroups.blueprint import LearnedCells, SubgroupBlueprint
from skenrich._subgroups.policies.policy import Interim, Policy, StagePlan
from skenrich._subgroups.policies.selection import SelectionPolicy
from skenrich._subgroups.rule import SubgroupRule
from skenrich._typing import Array
from skenrich._words.names import name_population

_EFFECTS = {
    "difference": "effect",
    "ratio": "ratio",
    "odds_ratio": "odds ratio",
    HAZARD_RATIO: "hazard ratio",
}
# A threshold for a ratio outside these was more likely meant as a difference, or in percent.
_USUAL_RATIOS = (0.25, 10)


@dataclass(frozen=True)
class StatedPolicy(SelectionPolicy):
    """A prespecified selection rule, with the sentences that describe it and checks of its outcome."""

    @property
    def needs_planned_outcome(self) -> bool:
        return self.reads_effects or self.function is not None

    def for_outcome(self, kind: str, planned_kind: str) -> Self:
        if kind != planned_kind and self.needs_planned_outcome:
            raise ValueError(
                "This look comes before the horizon, or too many subjects were lost before it, so "
                "it has no restricted means for the rule to judge. Look later; or use "
                'measure="statistic", which then goes by the hazards; or state the rule in hazard '
                "ratios, and fit it without a horizon."
            )
        if kind == LOGRANK and (self.reads_effects or self.comparison.is_ratio):
            raise ValueError(
                "Ready-made log-rank scores have no hazard ratio for the rule to judge. Give the times, "
                'as trial_outcomes(time, arm, event=event) or SurvivalScenario(outcome="times").'
            )
        policy = self
        if kind == HAZARDS:
            if self.scale == "odds_ratio":
                raise ValueError(
                    'Times with events have a hazard ratio, and no scale="odds_ratio".'
                )
            policy = replace(self, scale=HAZARD_RATIO)
        policy.check_ratios()
        return policy

    def check_ratios(self) -> None:
        """Raise if effects are ratios, but `within` is below 1 or a threshold is not positive."""
        if self.measure != "effect" or not self.comparison.is_ratio:
            return
        name = _EFFECTS[self.scale]
        if self.within is not None and self.within < 1:
            raise ValueError(
                f"For a {name}, within is a factor of at least 1: 1.1 keeps those within 10% of the "
                f"best. Got {self.within:g}."
            )
        values = self.thresholds if isinstance(self.thresholds, list) else [[self.thresholds]]
        if any(value is not None and value <= 0 for *_, value in values):
            raise ValueError(f"Each threshold is a {name}, so it must be positive; 1 is no effect.")

    def unit_cautions(self, outcome: Array) -> list[str]:
        """Return a caution for each threshold that seems to be on another scale than the effects."""
        if self.measure != "effect":
            return []
        values = np.array([threshold for *_, threshold in self.conditions])
        if self.comparison.is_ratio:
            strange = values[(values < _USUAL_RATIOS[0]) | (values > _USUAL_RATIOS[1])]
            meaning = f"It is read as a value of the {_EFFECTS[self.scale]}, where 1 is no effect."
        elif np.isin(outcome[~np.isnan(outcome)], [0, 1]).all():
            strange = values[np.abs(values) > 1]
            meaning = "A difference in risks is between -1 and 1: write 12 points as 0.12."
        else:
            return []
        return [f"Check the threshold {value:g}. {meaning}" for value in np.unique(strange)]

    @property
    def _measure_name(self) -> str:
        return "z statistic" if self.measure == "statistic" else _EFFECTS[self.scale]

    @property
    def _reach(self) -> str:
        is_factor = self.measure == "effect" and self.comparison.is_ratio
        return f"within {'a factor of ' if is_factor else ''}{self.within:g} of the best"

    def _bound(self, value: float) -> str:
        is_rising = self.merit(2.0) > self.merit(1.0)
        return f"{'at least' if is_rising else 'at most'} {value:g}"

    def describe(self, family: str) -> list[str]:
        sentences = [f"Each look keeps some of these populations: {family}."]
        measure = self._measure_name
        if self.function is not None:
            name = getattr(self.function, "__name__", "<lambda>")
            which = "a function" if name == "<lambda>" else f"the function {name}"
            sentences.append(f"They are chosen by {which} of the effects so far.")
        if isinstance(self.thresholds, list):
            sentences += [
                f"To be kept, {name_population(name)} needs the {measure} in "
                f"{name_population(judged_on)} to be {self._bound(value)}."
                for name, judged_on, value in self.thresholds
            ]
        elif self.thresholds is not None:
            sentences.append(
                f"To be kept, a population's {measure} must be {self._bound(self.thresholds)}."
            )
        if self.best is not None:
            how_many = "the one" if self.best == 1 else f"the {self.best}"
            sentences.append(f"It keeps {how_many} with the most favourable {measure}.")
        if self.within is not None:
            sentences.append(f"It keeps those whose {measure} is {self._reach}.")
        return [
            *sentences,
            "The next stage enrols their union, in baseline proportions. A population that is dropped "
            "can be claimed only on the stages before that. If none is kept, the trial stops.",
        ]

    def notes(self, interim: Interim, plan: StagePlan) -> list[str]:
        kept = self.kept(plan)[0]
        stage = len(interim.stages)
        verdict = f"Look {stage} keeps no population, so the trial stops."
        if kept.any():
            verdict = f"Look {stage} keeps {listing(compress(self.names, kept))}."
        assert plan.choice is not None
        if (plan.choice.advised[0] != kept).any():
            verdict += (
                " That is the choice on record. On these outcomes the rule alone says otherwise:"
            )
        earlier = [
            f"Look {number} kept {listing(compress(self.names, flags[0]))}."
            for number, flags in enumerate(interim.kept, start=1)
        ]
        reasons = [self._reason(interim, plan, place) for place in range(len(self.names))]
        return [" ".join([*earlier, verdict]), *reasons, *self._subgroup_note(plan)]

    def _reason(self, interim: Interim, plan: StagePlan, place: int) -> str:
        """Say why the rule keeps or drops the population at position `place` in the family."""
        assert plan.choice is not None
        name = repr(self.names[place])
        if not self.candidates(interim)[0, place]:
            return f"{name} was dropped at an earlier look."
        is_kept = plan.choice.advised[0, place]
        values = getattr(plan.choice.measures, self.measure)[0]
        clauses = []
        has_passed = True
        for own, column, threshold in self.conditions:
            if own == place:
                passes = self.passes(self.merit(values[column]), threshold)
                has_passed &= bool(passes)
                clauses.append(
                    f"the {self._measure_name} in {[*self.names, *self.labels][column]!r} is "
                    f"{_number(values[column])}, {'and' if passes else 'but'} had to be "
                    f"{self._bound(threshold)}"
                )
        if self.function is not None:
            clauses.append("the rule's function says so")
        elif np.isnan(values[place]):
            clauses.append(f"it has no {self._measure_name} yet")
        elif has_passed and (self.best is not None or self.within is not None):
            standing = self._reach if self.best is None else "among the best"
            clauses.append(f"it is {'' if is_kept else 'not '}{standing}")
        verdict = "kept" if is_kept else "dropped"
        grounds = "; ".join(clauses or ["it has no threshold"])
        return f"{name} is {verdict}: {grounds}. {name} itself has {self._numbers(plan, place)}."

    def _subgroup_note(self, plan: StagePlan) -> list[str]:
        if self.function is None:
            return []
        parts = [
            f"{label!r}, {self._numbers(plan, len(self.names) + place)}"
            for place, label in enumerate(self.labels)
        ]
        return [f"By subgroup, the function saw: {'; '.join(parts)}."]

    def _numbers(self, plan: StagePlan, column: int) -> str:
        assert plan.choice is not None
        effect, stderr, statistic = (_number(values[0, column]) for values in plan.choice.measures)
        of_log = " for its log" if self.comparison.is_ratio else ""
        return (
            f"the {_EFFECTS[self.scale]} {effect} (standard error{of_log} {stderr}, z {statistic})"
        )


def _number(value: float) -> str:
    return "not known" if np.isnan(value) else f"{value:.4g}"


@dataclass(frozen=True)
class SelectionBlueprint(SubgroupBlueprint):
    """The blueprint of a selection rule. `kept` names the populations that each look kept, if given."""

    kept: Sequence[Sequence[Any]] = ()
    is_on_record: bool = False  # whether `kept` was given, if only as an empty list

    def decide(self, learned: Sequence[LearnedCells]) -> list[SubgroupRule]:
        rules = super().decide(learned)
        n_looks = len(learned[0].interim.stages)
        if len(self.kept) < n_looks:
            return rules
        return [_as_recorded(rule, self.kept[n_looks - 1]) for rule in rules]

    def refit_cautions(self, trial: Trial) -> list[str]:
        is_on_record = len(self.kept) >= trial.stage.max() - 1
        if is_on_record or not (trial.kind or np.isnan(trial.outcome).any()):
            return []
        return [
            "The rule is run again on the outcomes as they are now, so it may keep other populations "
            "than the trial did. Give the fitted design, or kept=."
        ]

    def scenario_cautions(
        self, reference: Callable[[], Reference], closed: ClosedPlan | None
    ) -> list[str]:
        if self.kept:
            raise ValueError(
                "kept records a real trial's looks. To simulate the rule, leave it at None."
            )
        return super().scenario_cautions(reference, closed)

    def recall(self, policy: Policy, interim: Interim, trial: Trial) -> tuple[Array, ...]:
        assert isinstance(policy, StatedPolicy)
        for message in policy.unit_cautions(trial.outcome):
            warn(message)
        n_earlier = len(interim.stages) - 1
        could_change = trial.times is not None or bool(trial.kind) or np.isnan(trial.outcome).any()
        if could_change and len(self.kept) < n_earlier:
            warn(
                "The earlier looks are run again on the outcomes as they are now, which they may not "
                "have seen. Give kept=, the kept_ of the design that enrolled this stage."
            )
        if not self.is_on_record and not trial.kind and np.isnan(trial.outcome).any():
            warn(
                "Some outcomes are missing at this look. If any come in, a later fit cannot repeat this "
                "choice. Give the analysis this fitted design, and any later fit kept=, its kept_."
            )
        looks: list[Array] = []
        for number in range(1, n_earlier + 1):
            then = replace(interim, stages=interim.stages[:number], kept=tuple(looks))
            is_enrolled = interim.stages[number].enrolled[0] > 0
            if number <= len(self.kept):
                looks.append(_given(policy, then, self.kept[number - 1], is_enrolled))
            else:
                looks.append(_replayed(policy, then, is_enrolled))
        return tuple(looks)


def _as_recorded(rule: SubgroupRule, names: Sequence[Any]) -> SubgroupRule:
    """Return the fitted rule, replanned to keep the populations in `names` in place of its own choice."""
    policy: Any = rule.policy
    assert rule.plan.choice is not None
    choice = rule.plan.choice._replace(kept=_read_kept(policy, rule.interim, names))
    return replace(rule, plan=policy.plan_for(rule.interim, choice))


def _read_kept(policy: SelectionPolicy, then: Interim, names: Sequence[Any]) -> Array:
    """Return `names` as a mask of shape (1, population), and refuse one that an earlier look dropped."""
    kept = np.zeros((1, len(policy.names)), bool)
    kept[0, [policy.find_population(name, "kept") for name in names]] = True
    revived = kept & ~policy.candidates(then)
    if revived.any():
        raise ValueError(
            f"kept has {listing(compress(policy.names, revived[0]))} at look {len(then.stages)}, but "
            "not at the look before. A population that was dropped stays dropped."
        )
    return kept


def _given(
    policy: SelectionPolicy, then: Interim, names: Sequence[Any], is_enrolled: Array
) -> Array:
    """Return the mask of populations that a look is said to have kept; warn if others then enrolled."""
    number = len(then.stages)
    kept = _read_kept(policy, then, names)
    strangers = is_enrolled & ~(kept[0] @ np.array(policy.members))
    if strangers.any():
        warn(
            f"Stage {number + 1} has subjects of the subgroup {listing(compress(policy.labels, strangers))}, "
            f"which is in no population that look {number} kept. Check kept=."
        )
    return kept


def _replayed(policy: SelectionPolicy, then: Interim, is_enrolled: Array) -> Array:
    """Return the populations that an earlier look kept, by running its rule again.

    If the next stage's enrolment contradicts that choice, warn, and return the remaining populations that
    were enrolled in full.
    """
    kept = policy.kept(policy.decide(then))
    members = np.array(policy.members)
    if kept.any() and (kept[0] @ members == is_enrolled).all():
        return kept
    whole = policy.candidates(then) & (members <= is_enrolled).all(axis=1)
    number = len(then.stages)
    warn(
        f"On these outcomes look {number} keeps {listing(compress(policy.names, kept[0])) or 'nothing'}, "
        f"which is not whom Stage {number + 1} enrolled. It is taken to have kept every population that "
        f"was enrolled in full: {listing(compress(policy.names, whole[0])) or 'none'}. If it did not, "
        "give kept=."
    )
    return np.asarray(whole)
