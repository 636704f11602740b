"""Checked outcomes, arms, stages and propensities: the `y` of every estimator."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.stats import binom

from skenrich._data.event_times import EventTimes
from skenrich._data.kinds import FIELD
from skenrich._data.problems import CONSTANT, InsufficientDataError, rows_of, warn
from skenrich._data.settings import check_choice
from skenrich._data.suspect_values import IMPLAUSIBLE
from skenrich._stats.batching import stack
from skenrich._stats.populations import MAX_STAGES, Schedule
from skenrich._typing import Array

_FIELDS = {"outcome": "f8", "treatment": "i8", "stage": "i8", "propensity": "f8"}

MISSING = ("raise", "drop", "weight")

# The p-value below which the arm sizes warn of an assumed propensity, long before it is refused.
_DOUBTFUL = 0.002


class Weighting(NamedTuple):
    """The inverse probability weights, and a binary outcome's two levels, of a weighted trial."""

    weights: Array
    levels: tuple[float, float] | None


@dataclass(frozen=True)
class Outcomes:
    """Checked columns of `y`. `weighting` is there once missing outcomes have been filled in.

    Where there are `times`, the outcome is the score that stands for each of them.
    """

    outcome: Array
    treatment: Array
    stage: Array
    propensity: Array
    kind: str = field(default="", kw_only=True)
    weighting: Weighting | None = field(default=None, kw_only=True)
    times: EventTimes | None = field(default=None, kw_only=True)

    def __len__(self) -> int:
        return len(self.outcome)

    def take(self, rows: Array) -> "Outcomes":
        """Return the outcomes of the subjects in `rows`."""
        weighting = self.weighting
        if weighting is not None:
            weighting = weighting._replace(weights=weighting.weights[rows])
        columns = self.outcome[rows], self.treatment[rows], self.stage[rows], self.propensity[rows]
        times = None if self.times is None else self.times.take(rows)
        return Outcomes(*columns, kind=self.kind, weighting=weighting, times=times)

    def with_times(self, times: EventTimes, groups: Array | None = None) -> Self:
        """Return these subjects with the given `times`, whose scores become the outcome."""
        scores = times.scores(self.treatment, self.stage, groups)
        return replace(self, outcome=scores, kind=times.kind, times=times)

    def followed_within(self, groups: Array | None) -> Self:
        """Return the outcomes with a restricted mean's pseudo-values computed within `groups`.

        Raise if follow-up falls too far short of the horizon. Any other kind of outcome is unchanged.
        """
        if self.times is None or np.isinf(self.times.horizon):
            return self
        self.times.require_horizon(self.treatment, self.stage, groups)
        return self if groups is None else self.with_times(self.times, groups)

    def at_look(self, groups: Array | None) -> Self:
        """Return the outcomes that an interim analysis uses, scored within `groups`.

        This is `followed_within`, except that it warns and falls back on log-rank scores if the follow-up
        of a sizeable cell ends before the horizon.
        """
        if self.times is None or np.isinf(self.times.horizon):
            return self
        shortfall = self.times.describe_shortfall(self.treatment, self.stage, groups)
        if shortfall is None:
            return self.followed_within(groups)
        warn(f"{shortfall} So the design goes by the hazards, and not by restricted means.")
        return self.with_times(self.times._replace(horizon=np.inf))

    @property
    def weights(self) -> Array:
        """Each subject's weight: how many subjects their outcome stands for, or 0 if it is missing."""
        if self.weighting is None:
            return np.asarray(~np.isnan(self.outcome), float)
        return self.weighting.weights

    @property
    def levels(self) -> tuple[float, float] | None:
        """The two values that a binary outcome was observed at, or None for any other."""
        return two_levels(self.outcome) if self.weighting is None else self.weighting.levels

    @staticmethod
    def join(parts: Sequence["Outcomes"]) -> "Outcomes":
        """Concatenate several sets of outcomes, in order."""
        times = [part.times for part in parts if part.times is not None]
        return Outcomes(
            *(np.concatenate([getattr(x, name) for x in parts]) for name in _FIELDS),
            kind=parts[0].kind,
            times=stack(times) if times else None,
        )

    def stage_sizes(self) -> Array:
        """Return the number of rows in each stage, up to the last stage that has any."""
        return np.bincount(self.stage)[1:]

    def pack(self) -> Array:
        """Return the outcomes as a structured array, in the form that `trial_outcomes` gives."""
        columns: dict[str, Any] = {name: getattr(self, name) for name in _FIELDS}
        types = dict(_FIELDS)
        if self.times is not None and self.weighting is None:
            time, event, horizon = self.times
            columns |= {"outcome": time, "event": event}
            columns["horizon"] = np.nan if np.isinf(horizon) else horizon
            types |= {"event": "?", "horizon": "f8"}
        elif self.kind:
            columns[FIELD] = self.kind
            types[FIELD] = "U15"
        packed = np.empty(len(self), dtype=list(types.items()))
        for name, values in columns.items():
            packed[name] = values
        return packed

    def observed(self, missing: str, *, varying: bool = True) -> Array:
        """Return a mask of the rows that have an outcome. Under `missing="raise"`, all must have one.

        Raise too if an arm has no outcomes or, with `varying`, if the outcome is constant or has no
        event.
        """
        absent = np.isnan(self.outcome)
        if check_choice(missing, "missing", ("raise", "drop")) == "raise" and absent.any():
            if self.times is not None:
                raise ValueError(
                    f"{absent.sum():,} of {len(self):,} times are missing (NaN), in {rows_of(absent)}. "
                    "After cut_follow_up at a look, keep only the rows that have 'entered'. A subject "
                    'who was lost is censored at their last contact; if there was none, pass missing="drop".'
                )
            raise ValueError(
                f"{absent.sum():,} of {len(self):,} outcomes are missing (NaN), in {rows_of(absent)}. "
                'Pass missing="drop" to leave these subjects out or, in a design or an analysis, '
                '"weight" to allow for them.'
            )
        for arm, members in (("control", ~self.treatment), ("treated", self.treatment)):
            if not (members & ~absent).any():
                raise InsufficientDataError(f"All {members.sum():,} {arm} outcomes are missing.")
        if varying and self.times is not None and not (self.times.event & ~absent).any():
            raise InsufficientDataError(
                f"None of the {len(self):,} subjects has had the event, so no effect can be estimated. "
                "Check that event is 1 for an event.",
                CONSTANT,
            )
        is_constant = varying and np.fmin.reduce(self.outcome) == np.fmax.reduce(self.outcome)
        if is_constant and self.times is not None:
            raise InsufficientDataError(
                "No event came while both arms were at risk, and before any horizon, so no effect can "
                "be estimated.",
                CONSTANT,
            )
        if is_constant:
            raise InsufficientDataError(
                f"The outcome is constant ({np.nanmin(self.outcome):g} for everyone), so no effect "
                "can be estimated. Check that the right column was passed.",
                CONSTANT,
            )
        return ~absent

    def require_stages(
        self, schedule: Schedule | None, *, to_plan: bool = False, fewest: int = 1
    ) -> int:
        """Return the number of stages, and raise if one is skipped, or there are too many or too few."""
        sizes = self.stage_sizes()
        last = MAX_STAGES if schedule is None else schedule.n_stages
        if to_plan and len(sizes) >= last:
            allowed = "Stage 1 alone" if last == 2 else f"the stages before its last, Stage {last}"
            raise ValueError(
                f"A design is fitted on {allowed}, but stage is {len(sizes)} in {sizes[-1]:,} rows. "
                "The whole trial goes to AdaptiveATEEstimator; for more stages, give the design looks=."
            )
        if len(sizes) > last:
            raise ValueError(
                f"stage is {len(sizes)} in {sizes[-1]:,} rows, but {last} stages were planned. Give "
                "the looks= that the trial ran with."
            )
        if fewest > 1 and (len(sizes) < fewest or not sizes[:-1].any()):
            found = (
                f"stage is {len(sizes)} in every row"
                if sizes[-1] == len(self)
                else f"the last is Stage {len(sizes)}"
            )
            needed = f"all {last}" if fewest == last else f"{fewest} or more"
            raise ValueError(
                f"The final analysis needs {'both' if schedule is None or last == 2 else needed} "
                f"stages, but {found}, so there are no Stage {len(sizes) + 1 if sizes[0] else 1} "
                "rows. Pass all subjects, with stage=."
            )
        if not sizes.all():
            raise ValueError(
                f"stage skips Stage {sizes.argmin() + 1}: there are rows for Stage {len(sizes)}, but "
                "none for that one. Pass every stage so far."
            )
        return len(sizes)

    def with_stage1_propensity(self) -> Self:
        """Fill in 0.5 for any missing Stage 1 propensity, and check it against the arm sizes."""
        assumed = np.isnan(self.propensity) & (self.stage == 1)
        size = np.count_nonzero(assumed)
        treated = np.count_nonzero(self.treatment & assumed)
        if not size:
            return self
        pvalue = binomial_pvalue(treated, size, 0.5)
        if pvalue < _DOUBTFUL:
            found = (
                f"{treated:,} of {size:,} Stage 1 subjects were treated (a share of "
                f"{treated / size:.2f})"
            )
            remedy = "Give the true probability of treatment with propensity=."
            if pvalue < IMPLAUSIBLE:
                raise InsufficientDataError(
                    f"{found}, which is implausible at the assumed probability of 0.5. {remedy}",
                    "implausible arm sizes",
                )
            warn(f"{found}, which is unlikely at the assumed probability of 0.5. {remedy}")
        return replace(self, propensity=np.where(assumed, 0.5, self.propensity))

    def require_propensity(self) -> Self:
        """Raise if a propensity is still unknown."""
        unknown = np.isnan(self.propensity)
        if unknown.any():
            raise ValueError(
                f"{unknown.sum():,} Stage {self.stage[unknown].min()} rows have no propensity, and "
                "there is no design to supply it. Record it with trial_outcomes(..., propensity=), "
                "or give the design that planned that stage."
            )
        return self


def binomial_pvalue(successes: Any, trials: Any, chance: Any) -> Array:
    """Return an exact binomial test's two-sided p-value: twice the smaller tail, not capped at 1."""
    tails = binom.cdf(successes, trials, chance), binom.sf(successes - 1, trials, chance)
    return np.asarray(2 * np.minimum(*tails))


def two_levels(outcome: Array) -> tuple[float, float] | None:
    """Return the least and greatest outcome if no value lies between them, as if binary; else None."""
    low = float(np.fmin.reduce(outcome, axis=None))
    high = float(np.fmax.reduce(outcome, axis=None))
    return None if ((outcome > low) & (outcome < high)).any() else (low, high)
