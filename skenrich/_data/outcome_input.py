"""Reading `y`, in any form that a user gives it."""

from typing import Any

import numpy as np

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
from skenrich._data.outcomes import Outcomes
from skenrich._data.problems import ONE_ARM, InsufficientDataError, listing, rows_of
from skenrich._stats.populations import MAX_STAGES
from skenrich._typing import Array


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
        variance, which changes the p-value. The array from ``logrank_scores`` says so itself,
        but not after being in a frame.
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


def read_outcomes(
    X: Any, y: Any, treatment: Any = None, stage: Any = None, propensity: Any = None
) -> Outcomes:
    """Read and check `y`, and its alignment with `X`.

    `y` is a structured array, a DataFrame, or a plain outcome whose other columns come as arguments.
    """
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


def _read(
    outcome: Any,
    treatment: Any,
    stage: Any,
    propensity: Any,
    control: Any,
    kind: Any,
    times: EventTimes | None,
) -> Outcomes:
    """Check the columns of `y` and return them as `Outcomes`.

    For survival, `times` has already been read from `outcome`. The result holds the raw times as its
    outcome, and not yet their scores.
    """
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
    """Return a number for each of `size` rows, from a column or by repeating a scalar."""
    if np.ndim(values) == 0:
        return np.full(size, read_numbers([np.asarray(values).item()], name)[0])
    if isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind == "i":
        return np.ascontiguousarray(values)
    return read_numbers(values, name)


def read_arms(column: Any, control: Any) -> Array:
    """Read a treatment column with exactly two arms as booleans, True for the treated."""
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
    """Return the checked, non-negative `sample_weight` of a score, or ones if it is None."""
    if sample_weight is None:
        return np.ones(len(outcomes))
    weights = read_numbers(sample_weight, "sample_weight")
    check_lengths(y=outcomes, sample_weight=weights)
    if np.isnan(weights).any() or weights.min() < 0 or not weights.any():
        raise ValueError("sample_weight must be non-negative, not missing and not all zero.")
    return weights
