"""Outcomes, arms, stages and propensities: the `y` of every estimator."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.stats import binom

from skenrich._data.columns import as_column, check_aligned, check_lengths, is_numeric, read_numbers
from skenrich._data.event_times import EventTimes, holds_events, horizon_of, read_event_times
from skenrich._data.kinds import FIELD, read_kind
from skenrich._data.labels import (
    check_case,
    clean_label,
    factorise,
    match_labels,
    parse_number,
    tally,
)
from skenrich._data.problems import CONSTANT, ONE_ARM, InsufficientDataError, listing, rows_of, warn
from skenrich._data.settings import check_choice
from skenrich._data.suspect_values import IMPLAUSIBLE
from skenrich._stats.batching import stack
from skenrich._stats.populations import MAX_STAGES, Schedule
from skenrich._typing import Array

_FIELDS = {"outcome": "f8", "treatment": "i8", "stage": "i8", "propensity": "f8"}

MISSING = ("raise", "drop", "weight")

# A propensity that was only assumed is doubted long before it is implausible.
_DOUBTFUL = 0.002


def trial_outcomes(
    outcome: Any,
    treatment: Any,
    *,
    stage: Any = 1,
    propensity: Any = None,
    control: Any = None,
    kind: str | None = None,
    event: Any = None,
    horizon: Any = None,
) -> Array:
    """Pack outcomes, arms and stages into the `y` that every estimator takes.

    The arm travels inside `y` so that pipelines, searches and cross-validation carry it along.

    Parameters
    ----------
    outcome : array-like of shape (n_subjects,)
        Y: numbers or booleans, with NaN where an outcome is missing or still pending. With `event`
        it is the time from entry to the event or to censoring: numbers, or durations, read as days.
    treatment : array-like of shape (n_subjects,)
        D: 0 and 1, booleans, or any two labels together with `control`.
    stage : int or array-like of shape (n_subjects,), default=1
        S: the stage in which each subject was enrolled, from 1 to at most 20.
    propensity : float or array-like of shape (n_subjects,), optional
        e: the probability of treatment with which each subject was randomised. Where it is not
        given (NaN), it is 0.5 in Stage 1 and the design's value after it.
    control : object, optional
        The label of the control arm.
    kind : {"logrank", "restricted_mean"}, optional
        For ready-made scores from :mod:`skenrich.survival`; prefer `event`. It names the outcome,
        lets Stage 1's values change as follow-up grows, and gives both arms of log-rank scores one
        variance. The array from ``logrank_scores`` says so itself, but not after being in a frame.
    event : array-like of shape (n_subjects,), optional
        For survival: 1 or True for an event, 0 or False if censored. CDISC's ``CNSR`` is the
        opposite. Tests are then log-rank tests, and effects are hazard ratios. A longer time is a
        greater outcome. See :doc:`/survival`.
    horizon : float or duration, optional
        With `event`: compare the mean event-free time up to this, in place of the hazards.

    Returns
    -------
    ndarray of shape (n_subjects,)
        A structured array with the fields ``outcome``, ``treatment``, ``stage``, ``propensity``;
        then ``event`` and ``horizon`` for survival, or any ``outcome_kind``.

    Examples
    --------
    >>> from skenrich import trial_outcomes
    >>> y = trial_outcomes([1.2, 0.4, 2.0], ["drug", "placebo", "drug"], control="placebo")
    >>> y["treatment"]
    array([1, 0, 1])
    >>> trial_outcomes([310, 95, 730], [1, 0, 1], event=[1, 1, 0])["event"]
    array([ True,  True, False])
    """
    if event is None and horizon is not None:
        raise ValueError("horizon needs event=, and the times as the outcome.")
    if event is not None and kind is not None:
        raise ValueError("kind is for ready-made scores. With event=, leave it out.")
    check_aligned(event=event, treatment=treatment, stage=stage, propensity=propensity)
    times = None if event is None else read_event_times(outcome, event, horizon)
    return _read(outcome, treatment, stage, propensity, control, kind, times).pack()


class Weighting(NamedTuple):
    """What is left of the observed outcomes once the missing ones have been filled in."""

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
        """The given rows."""
        weighting = self.weighting
        if weighting is not None:
            weighting = weighting._replace(weights=weighting.weights[rows])
        columns = self.outcome[rows], self.treatment[rows], self.stage[rows], self.propensity[rows]
        times = None if self.times is None else self.times.take(rows)
        return Outcomes(*columns, kind=self.kind, weighting=weighting, times=times)

    def with_times(self, times: EventTimes, groups: Array | None = None) -> Self:
        """The same subjects with these times, and with their scores as the outcome."""
        scores = times.scores(self.treatment, self.stage, groups)
        return replace(self, outcome=scores, kind=times.kind, times=times)

    def followed_within(self, groups: Array | None) -> Self:
        """For a restricted mean, the pseudo-values within these groups, if follow-up allows them."""
        if self.times is None or np.isinf(self.times.horizon):
            return self
        try:
            self.times.require_horizon(self.treatment, self.stage, groups)
        except InsufficientDataError as error:
            remedy = "Follow that stage for longer, or use a shorter horizon."
            raise InsufficientDataError(f"{error} {remedy}", error.reason) from None
        return self if groups is None else self.with_times(self.times, groups)

    def at_look(self, groups: Array | None) -> Self:
        """The same for a look, which goes by the hazards if it comes too soon for the horizon."""
        if self.times is None or np.isinf(self.times.horizon):
            return self
        try:
            self.times.require_horizon(self.treatment, self.stage, groups)
        except InsufficientDataError as error:
            warn(f"{error} So the design goes by the hazards, and not by restricted means.")
            return self.with_times(self.times._replace(horizon=np.inf))
        return self if groups is None else self.with_times(self.times, groups)

    @property
    def weights(self) -> Array:
        """How many subjects each one's own outcome stands for: none, if it is missing."""
        if self.weighting is None:
            return np.asarray(~np.isnan(self.outcome), float)
        return self.weighting.weights

    @property
    def levels(self) -> tuple[float, float] | None:
        """The two values that a binary outcome was observed at, or None for any other."""
        return two_levels(self.outcome) if self.weighting is None else self.weighting.levels

    @staticmethod
    def join(parts: Sequence["Outcomes"]) -> "Outcomes":
        """Several sets of rows, end to end."""
        times = [part.times for part in parts if part.times is not None]
        return Outcomes(
            *(np.concatenate([getattr(x, name) for x in parts]) for name in _FIELDS),
            kind=parts[0].kind,
            times=stack(times) if times else None,
        )

    def stage_sizes(self) -> Array:
        """The number of rows in each stage, up to the last that has any."""
        return np.bincount(self.stage)[1:]

    def pack(self) -> Array:
        """The structured array that `trial_outcomes` returns."""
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
        """Which rows have an outcome, under the policy for those that do not."""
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
        """The number of stages, if they are in order, within the plan and enough for the purpose."""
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
        """Take 0.5 where a Stage 1 propensity was not given, if the arms bear that out."""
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


def read_outcomes(
    X: Any, y: Any, treatment: Any = None, stage: Any = None, propensity: Any = None
) -> Outcomes:
    """Unpack `y` in any of its three forms, and check it against `X`."""
    if y is None:
        raise ValueError(
            "This estimator requires y to be passed, but the target y is None. Build it with "
            "trial_outcomes(outcome, treatment)."
        )
    parts = {"treatment": treatment, "stage": stage, "propensity": propensity}
    check_aligned(X=X, y=y, **parts)
    names = getattr(y, "columns", getattr(getattr(y, "dtype", None), "names", None))
    outcome = y
    kind = None
    times = None
    if names is not None and (len(names) > 1 or "outcome" in names):
        is_survival = holds_events(y, names)
        if "outcome" not in names and not is_survival:
            raise ValueError(
                f"y has the columns {listing(names)}, but needs 'outcome' and 'treatment'. Build "
                "it with trial_outcomes(outcome, treatment)."
            )
        outcome = y["outcome" if "outcome" in names else "time"]
        if is_survival:
            times = read_event_times(outcome, y["event"], horizon_of(y, names))
        kind = y[FIELD] if FIELD in names else None
        for name in parts:
            if name in names and parts[name] is not None:
                raise ValueError(
                    f"{name} was given twice, inside y and as a keyword; give it once."
                )
            if name in names:
                parts[name] = y[name]
    if parts["treatment"] is None:
        raise ValueError(
            "y carries no treatment. Build it with trial_outcomes(outcome, treatment): the keyword "
            "treatment= does not reach score inside a search unless metadata routing is on."
        )
    stage = 1 if parts["stage"] is None else parts["stage"]
    outcomes = _read(outcome, parts["treatment"], stage, parts["propensity"], None, kind, times)
    check_lengths(X=X, y=outcomes)
    return outcomes if times is None else outcomes.with_times(times)


def binomial_pvalue(successes: Any, trials: Any, chance: Any) -> Array:
    """Twice the smaller tail."""
    tails = binom.cdf(successes, trials, chance), binom.sf(successes - 1, trials, chance)
    return np.asarray(2 * np.minimum(*tails))


def two_levels(outcome: Array) -> tuple[float, float] | None:
    """The two values of a binary outcome, or None for any other."""
    low = float(np.fmin.reduce(outcome, axis=None))
    high = float(np.fmax.reduce(outcome, axis=None))
    return None if ((outcome > low) & (outcome < high)).any() else (low, high)


def _read(
    outcome: Any,
    treatment: Any,
    stage: Any,
    propensity: Any,
    control: Any,
    kind: Any,
    times: EventTimes | None,
) -> Outcomes:
    """Any `times` were read from the outcome. They are not scored yet."""
    kind = read_kind(outcome, kind)
    check_aligned(outcome=outcome, treatment=treatment, stage=stage, propensity=propensity)
    outcome = read_numbers(outcome, "outcome") if times is None else times.time
    treatment = as_column(treatment, "treatment")
    size = len(outcome)
    stage = _spread(stage, "stage", size)
    propensity = _spread(np.nan if propensity is None else propensity, "propensity", size)
    check_lengths(outcome=outcome, treatment=treatment, stage=stage, propensity=propensity)
    if not size:
        raise ValueError("outcome is empty: found 0 samples (rows).")
    if not (
        stage.min() >= 1 and stage.max() <= MAX_STAGES and (stage.astype(np.int8) == stage).all()
    ):
        found = listing("missing" if x != x else clean_label(x) for x in np.unique(stage))
        raise ValueError(
            f"stage must be 1 or 2, or up to {MAX_STAGES} with more looks, but has the values "
            f"{found}. Recode it."
        )
    outside = (propensity <= 0) | (propensity >= 1)
    if outside.any():
        raise ValueError(
            f"propensity must lie in (0, 1), but is {listing(np.unique(propensity[outside]))} in "
            f"{rows_of(outside)}. It is each subject's probability of being treated."
        )
    return Outcomes(
        np.asarray(outcome),
        read_arms(treatment, control),
        stage.astype(np.int8),
        propensity,
        kind=kind,
        times=times,
    )


def _spread(values: Any, name: str, size: int) -> Array:
    """Numbers for every row, from a column or from one value for all."""
    if np.ndim(values) == 0:
        return np.full(size, read_numbers([np.asarray(values).item()], name)[0])
    if isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind == "i":
        return np.ascontiguousarray(values)
    return read_numbers(values, name)


def read_arms(column: Any, control: Any) -> Array:
    """True for the treated."""
    if control is None and isinstance(column, np.ndarray) and is_numeric(column):
        treated = column == 1
        if 0 < treated.sum() == np.count_nonzero(column) < len(column):
            return np.asarray(treated)
    codes, labels = factorise(column, "treatment")
    check_case(labels, "treatment")
    if len(labels) == 1 and codes.min() == 0:
        raise InsufficientDataError(
            f"treatment has one arm only (one class): {tally(codes, labels)}. Both arms are needed; "
            "in cross-validation, split with ArmStratifiedKFold.",
            ONE_ARM,
        )
    if len(labels) != 2 or codes.min() < 0:
        raise ValueError(
            f"treatment must have exactly two arms and none missing, but has {tally(codes, labels)}. "
            "Keep the subjects of the two arms to compare."
        )
    if control is None:
        if labels != [0, 1] and [parse_number(label) for label in labels] != [0, 1]:
            raise ValueError(
                f"treatment has the labels {listing(labels)}. Say which is the control arm, with "
                "trial_outcomes(outcome, treatment, control=...)."
            )
        return np.asarray(codes == 1)
    (position,) = match_labels([clean_label(control)], labels)
    if position is None:
        raise ValueError(
            f"control={control!r} is not among the treatment labels {listing(labels)}."
        )
    return np.asarray(codes != position)


def read_weights(sample_weight: Any, outcomes: Outcomes) -> Array:
    """Non-negative weights for the rows of a score; ones when None."""
    if sample_weight is None:
        return np.ones(len(outcomes))
    weights = read_numbers(sample_weight, "sample_weight")
    check_lengths(y=outcomes, sample_weight=weights)
    if np.isnan(weights).any() or weights.min() < 0 or not weights.any():
        raise ValueError("sample_weight must be non-negative, not missing and not all zero.")
    return weights
