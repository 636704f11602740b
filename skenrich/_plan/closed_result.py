"""The result of a fitted closed test."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from skenrich._plan.claims_outlook import ClaimsOutlook
from skenrich._plan.evaluate import DECISIONS, Evaluation
from skenrich._plan.evidence import Populations, TrialEvidence
from skenrich._plan.plan import ClosedPlan
from skenrich._plan.results import LIMITS, TrialRecord, stage_tests
from skenrich._plan.selected import Selected, plain_estimates
from skenrich._stats.closure import ClosedPvalues
from skenrich._stats.combination import subsets
from skenrich._stats.evidence import Evidence, pooled
from skenrich._stats.life_table import LifeTable
from skenrich._typing import Array


class LearnedPopulation(NamedTuple):
    """A population that was learned from the outcomes: its share, and the table that explains it."""

    share: float
    explanation: Any


@dataclass(frozen=True)
class ClosedResult:
    """The result of `ClosedTest`, as a batch of one. `titles` are what a report calls the populations."""

    plan: ClosedPlan
    sizes: tuple[int, ...]  # of every stage, as planned
    record: TrialRecord
    evidence: TrialEvidence
    evaluation: Evaluation
    pvalues: ClosedPvalues
    titles: list[str]
    estimate_selected: Callable[[], Selected]  # computes the estimates after selection, on demand
    reasons: Sequence[str] = ()  # why a stated selection rule decided as it did at the latest look
    learned: LearnedPopulation | None = None
    life_tables: Sequence[LifeTable] = ()  # each population's, over the stages that test it

    @property
    def stages(self) -> list[Evidence]:
        """Each stage's own tests of the populations."""
        return self.evidence.by_population

    @property
    def populations(self) -> Populations:
        """The family of populations that is tested."""
        assert self.evidence.populations is not None
        return self.evidence.populations

    @property
    def index(self) -> pd.Index:
        """The populations' names, as a table's index."""
        return pd.Index(
            self.populations.names, dtype=object, name="population", tupleize_cols=False
        )

    @property
    def advice(self) -> str:
        """The stopping rules' decision at the latest look, whether or not the trial followed it."""
        return DECISIONS[self.evaluation.decisions[-1, 0]]

    @property
    def was_cut_short(self) -> bool:
        """Whether the trial has ended, although its rules would have let it go on."""
        return self.record.has_ended and self.advice == "continue"

    @property
    def decision(self) -> str:
        """The rules' advice, except that a trial which has ended is judged by its claims."""
        if not self.was_cut_short:
            return self.advice
        return "efficacy" if self.rejected.any() else "not rejected"

    @property
    def has_spent_alpha(self) -> bool:
        """Whether any look so far had a finite critical value, and so could have made a claim."""
        return bool(np.isfinite(self.plan.procedure.boundary.critical[: len(self.stages)]).any())

    @property
    def keeps_none(self) -> bool:
        """Whether the design kept no population at the latest look, which ends the trial."""
        return self.evidence.keeps_none

    @property
    def outlook(self) -> ClaimsOutlook | None:
        """The conditional powers for futility and re-estimation; None if no rule reads them."""
        assert self.evaluation.claims is not None
        if self.was_cut_short or not self.evidence.prospects:
            return None
        return self.evaluation.claims.outlook

    @property
    def conditional_power(self) -> float:
        """The best population's conditional power at the latest look; NaN if no rule reads it."""
        return np.nan if self.outlook is None else float(self.outlook.powers[-1, 0])

    @property
    def next_size(self) -> int:
        """The next stage's size; 0 if there is none."""
        if self.decision == "efficacy" or self.keeps_none or self.record.has_ended:
            return 0
        if self.outlook is None:
            return (*self.sizes, 0)[len(self.stages)]
        return int(self.outlook.next_size[0])

    @property
    def next_events(self) -> int | None:
        """The next stage's events, as a protocol plans or at the rate so far. Only hazard ratios have any."""
        tally = self.record.tally
        if tally.events is None or not self.plan.comparison.is_hazard_ratio:
            return None
        planned = self.record.planned_events(self.next_size)
        if planned is not None:
            return planned
        return round(self.next_size * tally.events.n_events / sum(tally.stage_sizes))

    @property
    def rejected(self) -> Array:
        """Whether each population has been claimed by the latest look."""
        assert self.evaluation.claims is not None
        return np.array(self.evaluation.claims.claimed[-1, 0])

    @property
    def statistics(self) -> Array:
        """Each population's own combined z statistic; NaN if it can no longer be claimed."""
        alone = 2 ** np.arange(len(self.populations.names)) - 1
        return np.asarray(self.pvalues.statistics[-1, 0, alone])

    @property
    def effects(self) -> Array:
        """Each population's estimate over the stages, on the reported scale."""
        effects, _ = pooled(self.stages, self.plan.procedure.boundary.fractions)
        return np.asarray(self.plan.comparison.reported(effects[0]))

    @cached_property
    def bounds(self) -> pd.DataFrame:
        """The simultaneous confidence bounds, computed on demand since Dunnett's can take seconds."""
        procedure = self.plan.procedure
        limits = np.array(procedure.limits(self.stages))[:, 0]
        for look in range(len(self.stages) - 1, 0, -1):
            dropped = np.isinf(limits).all(axis=0)
            if dropped.any() and np.isfinite(procedure.boundary.critical[look - 1]):
                limits[:, dropped] = np.array(procedure.limits(self.stages[:look]))[:, 0, dropped]
        lower, upper = self.plan.comparison.reported_limits(*limits)
        return pd.DataFrame(np.column_stack([lower, upper]), self.index, LIMITS)

    @property
    def bound_disagrees(self) -> Array:
        """Whether each population's confidence bound on the side of the null contradicts its test."""
        procedure = self.plan.procedure
        comparison = self.plan.comparison
        side = -procedure.direction if comparison.is_hazard_ratio else procedure.direction
        near = self.bounds["ci_lower" if side > 0 else "ci_upper"].to_numpy()
        excludes = side * (near - comparison.reported(procedure.null)) >= 0
        return np.asarray(excludes != self.rejected)

    @property
    def stopped_early(self) -> bool:
        """Whether the trial has fewer stages than were planned."""
        return len(self.stages) < len(self.sizes)

    @cached_property
    def selected(self) -> Selected:
        """The estimates that allow for the selection, in a trial that ran to its end."""
        return self.estimate_selected()

    @property
    def selected_places(self) -> list[int]:
        """The positions of the populations that the latest stage tested, in display order."""
        is_tested = ~np.isnan(self.stages[-1].effect[0])
        return [place for place in self.populations.shown if is_tested[place]]

    @property
    def selected_table(self) -> pd.DataFrame:
        """The estimates after selection, with a row for each population that the latest stage tested.

        After an early stop, only the naive estimate and the simultaneous bounds are filled in.
        """
        comparison = self.plan.comparison
        table = pd.DataFrame(np.nan, self.index, ["naive", "unbiased", "median", *LIMITS])
        if self.stopped_early:
            table["naive"] = comparison.reported(plain_estimates(self.stages)[0][0])
            table[LIMITS] = self.bounds.to_numpy()
        else:
            for name, values in self.selected.reported(comparison).items():
                table[name] = values[0]
        return table.iloc[self.selected_places]

    def table(self) -> pd.DataFrame:
        """Return a table with a row for each population, in the family's order."""
        procedure = self.plan.procedure
        effects = {}
        statistics = {}
        for number, stage in enumerate(self.stages, start=1):
            effects[f"effect_stage{number}"] = self.plan.comparison.reported(stage.effect[0])
            statistics[f"z_stage{number}"] = stage.statistic(procedure.null, procedure.direction)[0]
        combined = {
            "pvalue": ndtr(-self.statistics),
            "pvalue_adjusted": self.pvalues.adjusted[-1, 0],
            "rejected": self.rejected,
            "estimate": self.effects,
        }
        limits = {name: self.bounds[name].to_numpy() for name in LIMITS}
        return pd.DataFrame(effects | statistics | combined | limits, self.index)

    def stage_tests(self) -> pd.DataFrame:
        """Return the effect, standard error and statistic behind each stage's p-values."""
        return stage_tests(self.stages, self.plan.procedure.null, self.plan.procedure.direction)

    def intersections(self) -> pd.DataFrame:
        """Return a table with a row for each intersection hypothesis, the largest first."""
        sets = subsets(len(self.index))
        statistics = self.pvalues.statistics[:, 0]
        critical = self.plan.procedure.boundary.critical[: len(self.stages), None]
        columns = {
            f"pvalue_stage{number}": pvalues[0]
            for number, pvalues in enumerate(self.pvalues.pvalues, start=1)
        }
        columns["statistic"] = statistics[-1]
        columns["rejected"] = (statistics >= critical).any(axis=0)
        names = [" & ".join(map(str, compress(self.populations.names, row))) for row in sets]
        table = pd.DataFrame(columns, pd.Index(names, name="intersection"))
        return table.iloc[np.argsort(-sets.sum(axis=1), kind="stable")]

    def least_favourable(self) -> dict[str, Array]:
        """Return, by title and look, the smallest statistic of the intersections that hold a population."""
        statistics = self.pvalues.statistics[:, 0]
        sets = subsets(len(self.titles))
        return {title: statistics[:, sets[:, j]].min(axis=1) for j, title in enumerate(self.titles)}
