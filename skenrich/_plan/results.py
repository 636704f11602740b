"""The results of fitted analyses. Each holds all that is printed, and no subject's row."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from skenrich._data.conduct import Conduct
from skenrich._data.settings import check_number
from skenrich._data.trial import Covariates
from skenrich._plan.evaluate import DECISIONS, Evaluation, evaluate
from skenrich._plan.evidence import Overall, Strata, TrialEvidence
from skenrich._plan.plan import AnalysisPlan, EstimatorPlan, SequentialPlan
from skenrich._plan.tally import Tally
from skenrich._stats.boundaries import Boundary
from skenrich._stats.closure import ClosedPvalues
from skenrich._stats.estimate import Estimate
from skenrich._stats.evidence import LARGE_SAMPLE_FREEDOM, Evidence, pooled
from skenrich._stats.sequential import Gain, count_events
from skenrich._stats.wald import wald_interval, wald_pvalue
from skenrich._typing import Array

LIMITS = ["ci_lower", "ci_upper"]


class TrialRecord(NamedTuple):
    """A summary of the subjects that an analysis was given, with the analysis's warnings."""

    tally: Tally
    strata: Strata
    shifts: dict[str, list[float]]  # the most shifted covariates, by stage, if there are no strata
    kind: str
    cautions: list[str]
    conduct: Conduct | None = None  # if a `Trial` fitted the analysis

    @property
    def has_ended(self) -> bool:
        """Whether the analysis is a `Trial`'s final one, so that no stage is to come."""
        return self.conduct is not None and self.conduct.has_ended

    def planned_events(self, n_subjects: int) -> int | None:
        """Return the events that a `Trial`'s protocol gives to a stage of this size, if any."""
        if self.conduct is None or self.conduct.event_share is None:
            return None
        return self.conduct.events_for(n_subjects) if n_subjects else 0


@dataclass(frozen=True)
class Analysis:
    """A mode's estimate for one real trial. Effects are on the linked scale: a ratio is its log."""

    estimate: Estimate
    overall: Overall
    population: str
    method: str
    n_stages: int  # the estimate uses the first `n_stages` stages
    effect: Callable[[Covariates], Array]
    estimands: Callable[[], dict[str, Estimate]]  # computes every estimand, on demand
    attributes: dict[str, Any] = field(default_factory=dict)
    by_stratum: Callable[[], pd.DataFrame] | None = None
    multiplicity: str = ""  # the method that adjusted the p-value, if any


@dataclass(frozen=True)
class EstimatorResult:
    """The result of `AdaptiveATEEstimator`."""

    plan: EstimatorPlan
    record: TrialRecord
    analysis: Analysis

    @property
    def statistic(self) -> float:
        """The z statistic, which is positive for an effect above the null."""
        return self.analysis.estimate.statistic(self.plan.null)

    @property
    def unadjusted_pvalue(self) -> float:
        """The p-value of the z statistic, before any adjustment for multiplicity."""
        return float(wald_pvalue(self.statistic, self.plan.alternative))

    def interval_alpha(self, given: float | None) -> float:
        """Return one minus the confidence level: as `given`, or else to match the plan's test."""
        return 2 * self.plan.alpha if given is None else check_number(given, "alpha", 0, 1)

    def passes(self, alpha: float) -> bool:
        """Return whether the estimator's test rejects at the level `alpha`."""
        sizes = self.record.tally.stage_sizes
        plan = AnalysisPlan(tuple(sizes), estimator=replace(self.plan, alpha=alpha))
        by_stage = [np.array([size]) for size in sizes]
        evidence = TrialEvidence(by_stage, [], self.record.strata, overall=self.analysis.overall)
        return bool(evaluate(plan, evidence).rejected[0])

    def estimands(self, alpha: float) -> pd.DataFrame:
        """Return a table of the design's estimands, each with its estimate and confidence interval."""
        found = self.analysis.estimands()
        comparison = self.plan.comparison
        rows = [
            [comparison.reported(value.effect), *comparison.reported_limits(*value.limits(alpha))]
            for value in found.values()
        ]
        return pd.DataFrame(rows, list(found), ["estimate", *LIMITS])

    def table(self, alpha: float) -> pd.DataFrame:
        """Return a table with a row for the estimand, and one for each stratum."""
        analysis = self.analysis
        tally = self.record.tally
        n_left_out = 0 if self.plan.missing == "weight" else tally.n_missing
        row = {
            "estimate": analysis.estimate.effect,
            "stderr": analysis.overall.stderr.item(),
            "pvalue": analysis.overall.pvalue.item(),
            "alternative": self.plan.alternative,
            "n": sum(tally.stage_sizes) - n_left_out,
        }
        table = pd.DataFrame(row, index=[self.plan.estimand])
        if analysis.by_stratum is not None:
            table = pd.concat([table, analysis.by_stratum()]).fillna({"alternative": ""})
        limits = np.array(wald_interval(table["estimate"], table["stderr"], alpha))
        limits[:, 0] = analysis.estimate.limits(alpha)
        lower, upper = self.plan.comparison.reported_limits(*limits)
        table.insert(2, "ci_lower", lower)
        table.insert(3, "ci_upper", upper)
        table["estimate"] = self.plan.comparison.reported(table["estimate"])
        return table.rename_axis("estimand")


@dataclass(frozen=True)
class SequentialResult:
    """The result of `SequentialTest`, as a batch of one."""

    plan: SequentialPlan
    sizes: tuple[int, ...]  # of every stage, as planned
    record: TrialRecord
    evidence: TrialEvidence
    evaluation: Evaluation
    pvalues: ClosedPvalues

    @property
    def stages(self) -> list[Evidence]:
        """Each stage's own test."""
        return self.evidence.enrolled

    @property
    def stage(self) -> int:
        """The number of the stage after which the decision falls, counting from 1."""
        return int(self.evaluation.last[0]) + 1

    @property
    def advice(self) -> str:
        """The stopping rules' decision, whether or not the trial followed it."""
        return DECISIONS[self.evaluation.decisions[self.stage - 1, 0]]

    @property
    def was_cut_short(self) -> bool:
        """Whether the trial has ended, although its rules would have let it go on."""
        return self.record.has_ended and self.advice == "continue"

    @property
    def decision(self) -> str:
        """The rules' advice, except that a trial which has ended cannot continue."""
        return "not rejected" if self.was_cut_short else self.advice

    @property
    def pvalue(self) -> float:
        """The repeated p-value at the deciding look."""
        return float(self.pvalues.adjusted[self.stage - 1].item())

    @property
    def estimate(self) -> float:
        """The estimated effect, on the reported scale."""
        assert self.evaluation.estimate is not None
        return float(self.plan.comparison.reported(self.evaluation.estimate[0]))

    @property
    def limits(self) -> tuple[float, float]:
        """The repeated confidence interval at the deciding look."""
        lower, upper = self.table.loc[self.stage, LIMITS]
        return float(lower), float(upper)

    @property
    def is_off_centre(self) -> bool:
        """Whether the estimate is over a standard error from the weighted mean of the stages' effects."""
        assert self.evaluation.estimate is not None
        centre, stderr = pooled(self.stages[: self.stage], self.plan.rules.boundary.fractions)
        return bool(abs(self.evaluation.estimate[0] - centre.item()) > stderr.item())

    @property
    def conditional_power(self) -> float:
        """The conditional power at the latest look; NaN if no stage is to come."""
        assert self.evaluation.sequential is not None
        return np.nan if self.was_cut_short else float(self.evaluation.sequential.powers[-1, 0])

    @property
    def next_size(self) -> int:
        """The next stage's size; 0 if the trial has shown efficacy or has ended."""
        assert self.evaluation.sequential is not None
        if self.decision == "efficacy" or self.keeps_none or self.record.has_ended:
            return 0
        return int(self.evaluation.sequential.next_size[0])

    @property
    def keeps_none(self) -> bool:
        """Whether the design kept no population at the latest look, which ends the trial."""
        return self.evidence.keeps_none

    @property
    def events_per_subject(self) -> float:
        """The events per subject that a later stage is followed until, for a hazard ratio.

        This is the planned rate if `events` was given, and otherwise `usual_events_per_subject`.
        """
        if self.plan.rules.events is not None:
            return self.plan.rules.events / sum(self.sizes)
        return self.usual_events_per_subject

    @property
    def usual_events_per_subject(self) -> float:
        """The next stage's expected events per subject, if it is followed as long as the stages so far."""
        gain = self.evidence.gains.get(len(self.stages) - 1, Gain(0.0))
        rate = count_events(self.stages) / sum(self.record.tally.stage_sizes) * gain.event_rate
        return min(float(rate[0]), 1.0)

    @property
    def next_events(self) -> int | None:
        """The events that the next stage needs, if the test is of a hazard ratio."""
        if not self.plan.comparison.is_hazard_ratio:
            return None
        planned = self.record.planned_events(self.next_size)
        return round(self.next_size * self.events_per_subject) if planned is None else planned

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each stage, computed on demand since the intervals take longer than the test."""
        path = self.evaluation.sequential
        assert path is not None
        rules = self.plan.rules
        reported = self.plan.comparison.reported
        rows = []
        for look, stage in enumerate(self.stages):
            so_far = self.stages[: look + 1]
            lower, upper = self.plan.comparison.reported_limits(*rules.procedure.limits(so_far))
            row = {
                "effect": reported(stage.effect),
                "stderr": stage.stderr,
                "stage_pvalue": self.pvalues.pvalues[look],
                "statistic": path.statistics[look],
                "critical_value": rules.boundary.critical[look],
                "pvalue": self.pvalues.adjusted[look],
                "estimate": reported(pooled(so_far, rules.boundary.fractions)[0]),
                "ci_lower": lower,
                "ci_upper": upper,
                "conditional_power": path.powers[look],
            }
            numbers = {name: value.item() for name, value in row.items()}
            decision = DECISIONS[self.evaluation.decisions[look, 0]] if look < self.stage else ""
            if look + 1 == self.stage and self.was_cut_short:
                decision = self.decision
                numbers["conditional_power"] = np.nan
            sizes = {"n": self.record.tally.stage_sizes[look]}
            if self.plan.comparison.is_hazard_ratio:
                sizes["events"] = int(count_events([stage])[0])
            rows.append(sizes | numbers | {"decision": decision})
        return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="stage"))

    def stage_tests(self) -> pd.DataFrame:
        """Return the effect, standard error and statistic behind each stage's p-value."""
        return stage_tests(self.stages, self.plan.null, self.plan.direction)


def boundary_table(boundary: Boundary, futility: Sequence[float] | None = None) -> pd.DataFrame:
    """Return a table of the boundary, with a row for each stage.

    `futility` is the futility bound on z at each interim look. At the end it meets the efficacy bound.
    """
    columns = {
        "fraction": boundary.times,
        "critical_value": boundary.critical,
        "nominal_pvalue": ndtr(-boundary.critical),
        "cumulative_alpha": np.exp(boundary.log_spent()),
        "weight": np.sqrt(boundary.fractions),
    }
    if futility is not None:
        columns["futility_value"] = np.append(futility, boundary.critical[-1])
    return pd.DataFrame(columns, pd.RangeIndex(1, len(boundary.times) + 1, name="stage"))


def stage_tests(stages: list[Evidence], null: float, direction: int) -> pd.DataFrame:
    """Return a table with a row for each stage and each population that the stage tested.

    The degrees of freedom are NaN where the test is a large-sample one.
    """
    tables = []
    for number, stage in enumerate(stages, start=1):
        columns = {
            "stage": number,
            "effect": stage.effect[0],
            "stderr": stage.stderr[0],
            "statistic": stage.statistic(null, direction)[0],
            "freedom": np.where(stage.freedom < LARGE_SAMPLE_FREEDOM, stage.freedom, np.nan)[0],
            "pvalue": stage.pvalue(null, direction)[0],
        }
        tables.append(pd.DataFrame(columns).dropna(subset="effect"))
    return pd.concat(tables)
