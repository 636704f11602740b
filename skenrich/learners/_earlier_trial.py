"""An earlier trial: its scores, and its columns matched to a new trial's."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from skenrich._data.encoding import Encoder
from skenrich._data.frames import as_table, name_column, select
from skenrich._data.outcome_input import read_outcomes
from skenrich._data.problems import listing, quiet
from skenrich._data.trial import Covariates, Trial, read_trial
from skenrich._kernels.borrowing import EarlierRows
from skenrich._typing import Array
from skenrich.learners._crossfit import checked_scores

_FEWEST_IN_AN_ARM = 10
# A column's spread differs by more than this factor only if it is in another unit.
_OTHER_UNIT = 5.0
# So few distinct values have no spread to compare.
_FEWEST_VALUES = 10
_ENDPOINTS = {"survival": "a time to an event", "binary": "binary", "continuous": "continuous"}
_BY_A_MODEL = "fit a model on it, and give BorrowingLearner that"


@dataclass(frozen=True)
class LockedTrial:
    """What a locked design keeps of an earlier trial."""

    n_subjects: int

    def __repr__(self) -> str:
        return f"<an earlier trial of {self.n_subjects:,} subjects>"


class EarlierTrial(tuple[Any, Any]):
    """A copy of an earlier trial's pair (X, y), whose repr shows no row.

    Clones of a learner share the copy, and so share what was computed from it.
    """

    @classmethod
    def of(cls, pair: Any) -> Self:
        """Return a deep copy of `pair`, or `pair` itself if it is already an `EarlierTrial`."""
        return pair if isinstance(pair, cls) else cls(copy.deepcopy(tuple(pair)))

    def __repr__(self) -> str:
        return repr(self.locked())

    def locked(self) -> LockedTrial:
        """Return the record of this trial that a locked design keeps, which has no rows."""
        return LockedTrial(len(self.subjects))

    @cached_property
    def subjects(self) -> Trial:
        """The checked trial. A propensity that was not recorded is taken as the share who were treated."""
        X, y = self
        if isinstance(X, tuple):
            raise TypeError("earlier must be one trial, as (X, y). Join several trials into one.")
        try:
            table = as_table(X)
            trial = read_trial(table, read_outcomes(table, y)).followed_within(None)
        except (TypeError, ValueError) as error:
            raise type(error)(f"In the earlier trial: {error}") from None
        chance = np.where(np.isnan(trial.propensity), trial.treatment.mean(), trial.propensity)
        return replace(trial, propensity=chance)

    def require_outcomes(self, missing: str) -> None:
        """Raise unless the trial has enough outcomes to learn from, under this policy for `missing` ones."""
        subjects = self.subjects
        is_known = ~np.isnan(subjects.outcome)
        if missing == "raise" and not is_known.all():
            raise ValueError(
                f"{np.sum(~is_known):,} of the earlier trial's {len(subjects):,} outcomes are missing. "
                'Give BorrowingLearner missing="drop" to leave these subjects out.'
            )
        counts = np.bincount(subjects.treatment[is_known], minlength=2)
        if counts.min() < _FEWEST_IN_AN_ARM or not np.ptp(subjects.outcome[is_known]):
            raise ValueError(
                f"The earlier trial has {counts[0]:,} control and {counts[1]:,} treated outcomes. It "
                f"needs at least {_FEWEST_IN_AN_ARM} in each arm, and they must vary."
            )

    @cached_property
    def _scored(self) -> tuple[Trial, Array]:
        known = self.subjects.apart(np.flatnonzero(~np.isnan(self.subjects.outcome)))
        return known, checked_scores(known)

    def beside(self, trial: Trial) -> EarlierRows:
        """Return the earlier AIPW scores, with the columns shared with the new `trial`, in its encoding."""
        known, scores = self._scored
        if np.ptp(trial.outcome):
            require_outcome_kind(known, _endpoint_of(trial))
        own, new = shared_columns(known.X, trial.X)
        encoder = trial.X.encoder()
        columns = np.flatnonzero(np.isin(encoder.sources(), new))
        encoder = encoder.restricted(new)
        table = (
            known.X.table if own == list(range(len(known.X.names))) else select(known.X.table, own)
        )
        try:
            with quiet():  # a label that only the earlier trial had is no fault
                matrix = encoder.transform(table)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The earlier trial's columns cannot be read as the new trial's are: {error}"
            ) from None
        if not len(columns):
            raise ValueError("The columns that both trials have hold nothing to learn from.")
        names = [trial.X.names[position] for position in new]
        _require_same_meaning(encoder, names, matrix, trial.X.encoding.matrix[:, columns])
        last = vars(self).get("last_rows")
        if not (last and np.array_equal(last.X, matrix) and np.array_equal(last.columns, columns)):
            last = vars(self)["last_rows"] = EarlierRows.of(columns, matrix, scores)
        return last


def shared_columns(earlier: Covariates, new: Covariates) -> tuple[list[int], list[int]]:
    """Return the positions in `earlier` and in `new` of the columns that both have, in `new`'s order."""
    has_names = [any(isinstance(name, str) for name in X.names) for X in (earlier, new)]
    if has_names[0] != has_names[1] or (not has_names[0] and earlier.names != new.names):
        raise ValueError(
            f"The earlier trial has the columns {listing(earlier.names)}, and the new one "
            f"{listing(new.names)}, which cannot be matched. Give both as frames with names. After a "
            "pipeline's steps, the earlier X must have passed through those steps too."
        )
    shared = [name for name in new.names if name in earlier.names]
    unmatched = {str(name).casefold().strip() for name in new.names if name not in shared}
    alike = [x for x in earlier.names if x not in shared and str(x).casefold().strip() in unmatched]
    if alike:
        raise ValueError(
            f"The earlier trial's column {listing(alike)} is spelt otherwise in the new one. Rename it."
        )
    if not shared:
        raise ValueError(
            f"The earlier trial has none of the new trial's columns: it has {listing(earlier.names)}, "
            f"and not {listing(new.names)}. Rename those that are the same."
        )
    return [earlier.names.index(x) for x in shared], [new.names.index(x) for x in shared]


def _endpoint_of(trial: Trial) -> str:
    if trial.kind:
        return "survival"
    return "binary" if trial.levels is not None else "continuous"


def require_outcome_kind(earlier: Trial, endpoint: str) -> None:
    """Raise unless the earlier trial has this kind of `endpoint`: survival, binary or continuous."""
    found = _endpoint_of(earlier)
    if found != endpoint:
        raise ValueError(
            f"The earlier trial's outcome is {_ENDPOINTS[found]}, but the new one's is "
            f"{_ENDPOINTS[endpoint]}. To borrow from another outcome, {_BY_A_MODEL}."
        )


def _require_same_meaning(encoder: Encoder, names: list[Any], earlier: Array, new: Array) -> None:
    """Raise if a column seems to have other labels or another unit in the earlier trial.

    A population that is only shifted is allowed.
    """
    sources = np.array(encoder.sources())
    remedy = "Recode it in the earlier trial, or leave it out there."
    for position, levels in encoder.levels.items():
        if not levels.identifier and not earlier[:, sources == position].any():
            raise ValueError(
                f"In the earlier trial, {name_column(names[position])} has none of the new trial's "
                f"labels, {listing(levels.common)}. {remedy}"
            )
    places = np.searchsorted(sources, encoder.numeric)
    (low, high), (new_low, new_high) = ranges = [_bulk(x[:, places]) for x in (earlier, new)]
    widths = np.ptp(ranges, axis=1)
    is_apart = (
        (low > new_high)
        | (high < new_low)
        | (widths.max(axis=0) > _OTHER_UNIT * widths.min(axis=0))
    )
    for place in np.flatnonzero(is_apart):
        n_values = min(len(np.unique(x[:, places[place]])) for x in (earlier, new))
        if n_values >= _FEWEST_VALUES:
            raise ValueError(
                f"Most of {name_column(names[encoder.numeric[place]])} lies from {low[place]:.3g} to "
                f"{high[place]:.3g} in the earlier trial, but from {new_low[place]:.3g} to "
                f"{new_high[place]:.3g} in the new one: is it in another unit, or did only one pass "
                f"through a pipeline? {remedy}"
            )


def _bulk(matrix: Array) -> Array:
    """Return roughly each column's 5th and 95th percentiles, as (2, column)."""
    trimmed = len(matrix) // 20
    return np.asarray(np.sort(matrix, axis=0)[[trimmed, -1 - trimmed]])
