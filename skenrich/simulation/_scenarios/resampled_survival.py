"""Proportional hazards fitted to a finished survival trial, whose subjects are drawn again."""

import numpy as np

from skenrich._data.frames import take
from skenrich._data.kinds import HAZARDS
from skenrich._data.trial import Trial
from skenrich._plan.event_tally import life_table, stage_risk_sets
from skenrich._stats.life_table import LifeTable
from skenrich._stats.logrank import LogrankTest, solve_each_stratum
from skenrich._stats.prognosis import fit_prognosis
from skenrich._typing import Array
from skenrich.learners._prognosis import prognostic_index
from skenrich.simulation._scenarios.hazards import Hazards
from skenrich.simulation._scenarios.model import Cohort, Population, concatenate_cohorts
from skenrich.simulation._scenarios.survival import SurvivalModel

_EVENTS_IN_A_PERIOD = 30
_MAX_PERIODS = 8
_SCALINGS = 25


class ResampledSurvival(SurvivalModel):
    """A proportional hazards model of a finished trial, whose subjects are drawn with replacement.

    A cohort's `source` holds its subjects' rows in `trial`, whose outcomes are log-rank scores.
    `variation` is how each subject's effect on those scores differs from the mean effect. If it is None,
    each of the `strata` has its own hazard ratio.
    """

    def __init__(
        self,
        trial: Trial,
        strata: Array | None,
        variation: Array | None,
        horizon: float,
        null: bool,
    ) -> None:
        assert trial.times is not None
        time, event, _ = trial.times
        self.horizon = horizon
        self.kind = trial.times._replace(horizon=horizon).kind
        self._X = trial.X.table
        self._strata = np.zeros(len(trial), int) if strata is None else strata
        self._source = life_table(trial, np.arange(len(trial)))
        risk, self.overall, own = _fit_ratios(trial, strata)
        effects = own
        if variation is not None:
            effects = self.overall + (variation - variation.mean()) / trial.outcome.var()
        if null:
            self.overall = 0.0
            effects = np.zeros(len(trial))
        # The effect is split between the arms, so that it leaves each subject's prognosis as it was.
        relative = risk[:, None] * np.exp(np.outer(effects, [0.5, -0.5]))
        seen = np.where(trial.treatment, relative[:, 1], relative[:, 0])
        starts, rates = _fit_baseline(time, event, seen, self._strata)
        self._hazards = Hazards(relative[..., None] * rates[:, None], starts)
        self._subjects = self._means(self._hazards)
        self.effect_range = self._hazards.effect_range()

    @property
    def effect(self) -> float:
        """The hazard ratio or, with a horizon, the difference in restricted means."""
        if self.kind == HAZARDS:
            return float(np.exp(-self.overall))
        return float(np.diff(self._subjects.mean(axis=0)).item())

    def draw(self, size: int, rng: np.random.Generator) -> Cohort:
        rows = rng.integers(len(self._strata), size=size)
        means = self._subjects[rows]
        cohort = Cohort(take(self._X, rows), means, np.ones_like(means), rows)
        return concatenate_cohorts([cohort])  # renumbers the rows

    def population(self, n_subjects: int, rng: np.random.Generator) -> Population:
        means = self._subjects
        effects = self._hazards.effects() if self.kind == HAZARDS else None
        return Population(self._X, np.ones(len(means)), means, np.ones_like(means), effects)

    def strata(self, cohort: Cohort) -> Array:
        return np.asarray(self._strata[cohort.source])

    def times(self, cohort: Cohort, arm: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        return self._hazards.draw(2 * cohort.source + arm, rng)

    def times_without_calendar(
        self, cohort: Cohort, arm: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        time, event = self.times(cohort, arm, rng)
        ends = _draw_follow_up(self._source, len(arm), rng)
        return np.minimum(time, ends), event & (time <= ends)


def _fit_ratios(trial: Trial, strata: Array | None) -> tuple[Array, float, Array]:
    """Return each subject's relative risk, the overall effect, and the effect in each subject's stratum.

    An effect is minus the log hazard ratio.
    """
    assert trial.times is not None
    time, event, _ = trial.times
    if strata is None:
        whole = np.zeros(len(trial), int)
        index = prognostic_index(trial, whole)
        risk, ratio, _ = fit_prognosis(time, event, trial.treatment, index, whole, whole)
        return risk, float(-np.log(ratio[0])), -np.log(ratio)
    stages = stage_risk_sets(trial, strata, strata.max() + 1)
    overall = LogrankTest.of(stages).solve().effect.item()
    own = np.nan_to_num(solve_each_stratum(stages).effect[:, 0], nan=overall)
    return np.ones(len(trial)), overall, own[strata]


def _fit_baseline(time: Array, event: Array, risk: Array, strata: Array) -> tuple[Array, Array]:
    """Fit a piecewise exponential baseline hazard by maximum likelihood, given the relative `risk`.

    Return the start of each period, and the rates of shape (subject, period). A rate is a level for the
    subject's stratum times a shape over time that all strata share.
    """
    n_periods = int(np.clip(event.sum() // _EVENTS_IN_A_PERIOD, 1, _MAX_PERIODS))
    cuts = np.quantile(time[event], np.arange(1, n_periods) / n_periods, method="lower")
    starts = np.unique(np.append(0, cuts[cuts < time[event].max()]))
    exposure = risk[:, None] * np.clip(time[:, None] - starts, 0, np.diff(starts, append=np.inf))
    period = np.maximum(starts.searchsorted(time[event]) - 1, 0)
    by_period = np.bincount(period, minlength=len(starts))
    by_stratum = np.maximum(np.bincount(strata, event), 0.5)  # keeps every hazard above zero
    levels = np.ones(len(time))
    for _ in range(_SCALINGS):  # maximise the Poisson likelihood by iterative scaling
        shape = by_period / (levels @ exposure)
        levels = (by_stratum / np.maximum(np.bincount(strata, exposure @ shape), 1e-300))[strata]
    return starts, np.outer(levels, shape)


def _draw_follow_up(source: LifeTable, size: int, rng: np.random.Generator) -> Array:
    """Draw censoring times from the source trial's reverse Kaplan-Meier curve, with the arms pooled.

    No time exceeds the source's last.
    """
    both = [np.repeat(counts.sum(axis=1, keepdims=True), 2, axis=1) for counts in source[1:]]
    chances = LifeTable(source.times, *both).uncensored()[:, 0]
    return np.asarray(source.times[(-chances).searchsorted(-rng.random(size)) - 1])
