"""A scenario with censored event times."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from skenrich._data.event_times import EventTimes, tie_times
from skenrich._data.kinds import HAZARDS, LOGRANK, RESTRICTED_MEAN, SCORED
from skenrich._data.problems import listing
from skenrich._data.settings import check_choice, check_number
from skenrich._stats.events import logrank
from skenrich._stats.randomisation import stream
from skenrich._subgroups.cells.sampling import TrueCells
from skenrich._typing import Array
from skenrich.simulation._scenarios.groups import Grouped, align, per_row, some_numbers
from skenrich.simulation._scenarios.hazards import Hazards
from skenrich.simulation._scenarios.model import Cohort, Sampled, Scenario, TrueModel, describe

# The rate of censoring is set on this many subjects, when the covariates are drawn.
_N_CALIBRATING = 5000
_OUTCOMES = ("scores", "times")


class SurvivalScenario(Scenario):
    """Event times with constant or piecewise constant hazards, and independent censoring.

    Give ``outcome="times"`` to simulate the analysis of ``trial_outcomes(time, arm, event=event)``:
    log-rank tests and hazard ratios. With a `horizon`, effects are the event-free time gained by
    then. Each stage is followed to its end before the next look, unless there is an
    :class:`Accrual`; a look then goes by the hazards of the follow-up so far.

    Give the values for the subgroups as dicts or Series, and they are matched by label. The
    scenario's one column and the results then use those labels; otherwise they count from 0. That
    column takes the name that the design gives as `subgroup`; a pipeline sees it as "subgroup".

    Parameters
    ----------
    hazard_ratios : array-like of shape (n_subgroups,), or callable
        Treated over control; below 1, treatment delays the event. With `change_times` it has a
        column for each period. With `covariates` it is a number, or a function of X.
    horizon : float, optional
        The time up to which survival is counted.
    control_median : float, array-like of shape (n_subgroups,) or callable, default=1.0
        The median time to the event under control. It may differ by subgroup or with X, which makes
        those prognostic. A column for each period gives the medians that their hazards would have.
    prevalence : array-like of shape (n_subgroups,), optional
        The true baseline shares; equal by default.
    censoring : float, optional
        The share of baseline subjects lost before both their event and the horizon, with the
        arms of equal size. The default is 0.3 with a horizon, and none without. An accrual's
        `dropout` comes on top.
    change_times : sequence of float, optional
        The times from entry at which the hazards change. For an effect that starts after three
        months, give ``[3]`` and ratios such as ``[[1, 0.6], [1, 0.9]]``.
    covariates : callable, optional
        In place of subgroups: ``covariates(n, rng)`` draws n rows, as in :class:`CovariateScenario`.
    outcome : {"scores", "times"}, default="scores"
        What the analysis is given, where there is no horizon. "times" are the times and events, and
        allow a margin, and bias and coverage for a hazard ratio. "scores" are ready-made
        :func:`~skenrich.survival.logrank_scores`, within stage and subgroup.

    Examples
    --------
    >>> from skenrich.confirmatory import ClaimDesigner
    >>> from skenrich.simulation import Accrual, SurvivalScenario, simulate
    >>> design = ClaimDesigner(subgroup="subgroup", populations=["positive", "baseline"])
    >>> ratios = {"positive": 0.6, "negative": 1.0}
    >>> scenario = SurvivalScenario(ratios, control_median=12, outcome="times")
    >>> accrual = Accrual(25, events=400)
    >>> result = simulate(design, scenario, n_subjects=600, n_trials=200, accrual=accrual, random_state=0)
    >>> bool(result.trials["any_claim"].mean() > 0.8)
    True
    """

    def __init__(
        self,
        hazard_ratios: Any,
        *,
        horizon: float | None = None,
        control_median: Any = 1.0,
        prevalence: Any = None,
        censoring: float | None = None,
        change_times: Sequence[float] | None = None,
        covariates: Callable[[int, np.random.Generator], Any] | None = None,
        outcome: str = "scores",
    ) -> None:
        kind = HAZARDS if check_choice(outcome, "outcome", _OUTCOMES) == "times" else LOGRANK
        end = np.inf if horizon is None else check_number(horizon, "horizon", 0)
        censoring = check_number(
            0.3 * (horizon is not None) if censoring is None else censoring, "censoring", 0, 1, "[)"
        )
        starts = np.r_[
            0,
            []
            if change_times is None
            else some_numbers(np.atleast_1d(change_times), "change_times"),
        ]
        if (np.diff(starts) <= 0).any():
            raise ValueError(
                f"change_times must be positive and increasing; got {listing(starts[1:])}."
            )
        shown: dict[str, Any] = {
            "hazard_ratios": hazard_ratios,
            "horizon": horizon,
            "control_median": control_median,
        }
        if covariates is not None:
            if prevalence is not None:
                raise ValueError(
                    "prevalence has no meaning with covariates, which draws the subjects."
                )
            self._model = _CovariateSurvival(
                covariates, hazard_ratios, control_median, starts, end, censoring, kind
            )
            shown["covariates"] = covariates
        elif callable(hazard_ratios) or callable(control_median):
            raise ValueError(
                "A function of X needs covariates=, a function of (n, rng) that draws X."
            )
        else:
            labels, (ratios, medians, prevalence) = align(
                hazard_ratios=hazard_ratios, control_median=control_median, prevalence=prevalence
            )
            if not np.ndim(ratios) or not len(ratios):
                raise ValueError(
                    "hazard_ratios must be one or more numbers, one for each subgroup."
                )
            hazards = _hazards(ratios, medians, len(ratios), starts)
            self._model = model = _GroupedSurvival(
                labels, prevalence, hazards, end, censoring, kind
            )
            ratios = np.asarray(ratios, float)
            shown["hazard_ratios"] = (
                ratios if labels is None else dict(zip(labels, ratios.tolist(), strict=True))
            )
            shown |= {"control_median": medians, "prevalence": model.prevalence}
        shown["censoring"] = censoring
        if len(starts) > 1:
            shown["change_times"] = starts[1:]
        if kind == HAZARDS:
            shown["outcome"] = outcome
        self._description = describe(**shown)


def _hazards(ratios: Any, medians: Any, size: int, starts: Array) -> Hazards:
    """Return the hazards of `size` rows: log 2 / median under control, times the ratio under treatment."""
    columns = []
    for name, values in {"hazard_ratios": ratios, "control_median": medians}.items():
        periods = np.transpose(values) if np.ndim(values) == 2 else [values]
        if len(periods) != len(starts) and (
            len(periods) > 1 or (name == "hazard_ratios" and np.ndim(medians) < 2)
        ):
            raise ValueError(
                f"{name} needs a column for each of the {len(starts)} periods that change_times "
                f"makes; got {len(periods)}."
            )
        columns.append(np.array([per_row(x, name, size) for x in periods]).T)
    if min(x.min() for x in columns) <= 0:
        raise ValueError("hazard_ratios and control_median must be positive.")
    control = np.log(2) / columns[1]
    return Hazards(np.stack(np.broadcast_arrays(control, control * columns[0]), axis=1), starts)


class SurvivalModel(TrueModel):
    """A model that draws event times, and turns them into outcomes one stage at a time."""

    horizon: float

    @abstractmethod
    def times(self, cohort: Cohort, arm: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw each subject's observed time, and whether it is an event."""

    def times_without_calendar(
        self, cohort: Cohort, arm: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draw observed times and events for a study in which no `Accrual` says when follow-up ends."""
        return self.times(cohort, arm, rng)

    def strata(self, cohort: Cohort) -> Array:
        """Return each subject's stratum, within which log-rank scores or pseudo-values are computed."""
        return np.zeros(len(cohort.means), int)

    def outcomes(
        self, time: Array, event: Array, arm: Array, strata: Array, *, final: bool
    ) -> Array:
        """Return one stage's outcomes, as one number for each subject.

        They are RMST pseudo-values if there is a horizon and follow-up is `final`, and otherwise
        log-rank scores.
        """
        if final and self.horizon < np.inf:
            # As in a real analysis, a small cell may be lost before the horizon.
            times = EventTimes(tie_times(time, self.horizon), event.astype(bool), self.horizon)
            stage = np.ones(len(time), int)
            times.require_horizon(arm, stage, strata)
            return times.scores(arm, stage, strata)
        return logrank(time[None], event[None], strata[None]).ravel()

    def respond(self, cohort: Cohort, arm: Array, stage: int, rng: np.random.Generator) -> Array:
        time, event = self.times_without_calendar(cohort, arm, rng)
        return self.outcomes(time, event, arm, self.strata(cohort), final=True)

    def _means(self, hazards: Hazards) -> Array:
        if self.kind == HAZARDS:  # an analysis of hazard ratios never reads the means
            return np.zeros(hazards.rates.shape[:2])
        if self.kind == LOGRANK:
            return hazards.score_means()
        return hazards.restricted_means(self.horizon)


class _GroupedSurvival(Grouped, SurvivalModel):
    def __init__(
        self,
        labels: list[Any] | None,
        prevalence: Any,
        hazards: Hazards,
        horizon: float,
        censoring: float,
        kind: str,
    ) -> None:
        super().__init__(labels, prevalence, len(hazards.rates))
        self.horizon = horizon
        self.kind = kind if np.isinf(horizon) else ""
        self.effect_range = hazards.effect_range()
        self._hazards = hazards.losing(censoring, horizon, self.prevalence)
        self.means = self._means(self._hazards)
        self.variances = (
            np.ones_like(self.means) if self.kind else self._hazards.pseudo_value_variances(horizon)
        )

    def times(self, cohort: Cohort, arm: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        return self._hazards.draw(2 * cohort.source + arm, rng)

    def strata(self, cohort: Cohort) -> Array:
        return cohort.source

    def effects_of(self, source: Array) -> Array | None:
        return self._hazards.effects()[source] if self.kind in SCORED else None

    def cells(self, order: Array) -> TrueCells | None:
        return (
            TrueCells(
                self.prevalence[None, order], self.means[None, order], self.variances[None, order]
            )
            if self.kind
            else None
        )

    def hazards(self, order: Array) -> Hazards:
        return self._hazards._replace(rates=self._hazards.rates[order])


class _CovariateSurvival(Sampled, SurvivalModel):
    """A survival model with drawn covariates. A cohort's `source` holds its subjects' hazard rates."""

    def __init__(
        self,
        covariates: Any,
        ratios: Any,
        medians: Any,
        starts: Array,
        horizon: float,
        censoring: float,
        kind: str,
    ) -> None:
        super().__init__(covariates, ratios, medians)
        self.horizon = horizon
        self.kind = kind if np.isinf(horizon) else RESTRICTED_MEAN
        self._shared = Hazards(np.empty(0), starts)
        sample = self._shared._replace(rates=self.draw(_N_CALIBRATING, stream(0, 13)).source)
        self.effect_range = sample.effect_range()
        self._shared = sample.losing(
            censoring, horizon, np.full(_N_CALIBRATING, 1 / _N_CALIBRATING)
        )._replace(rates=np.empty(0))

    def effects_of(self, source: Array) -> Array | None:
        return self._shared._replace(rates=source).effects() if self.kind in SCORED else None

    def cohort(self, X: Any, values: list[Any]) -> Cohort:
        rates = _hazards(values[0], values[1], X.shape[0], self._shared.starts).rates
        means = self._means(self._shared._replace(rates=rates))
        return Cohort(X, means, np.ones_like(means), rates)

    def times(self, cohort: Cohort, arm: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        return self._shared._replace(rates=cohort.source).draw(2 * np.arange(len(arm)) + arm, rng)
