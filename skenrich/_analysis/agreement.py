"""Whether the trial in an analysis is the one that its design saw, and in the same units."""

from collections.abc import Sequence

import numpy as np

from skenrich._data.conduct import current_conduct
from skenrich._data.kinds import SCORED
from skenrich._data.plausibility import CHECK_DESIGN
from skenrich._data.problems import listing, warn
from skenrich._data.trial import Trial
from skenrich._design.base import Fitted
from skenrich._plan.mode import Rule
from skenrich._plan.plan import side_of
from skenrich._plan.results import TrialRecord
from skenrich._plan.tally import Tally
from skenrich._stats.cells import Cells, Units
from skenrich._typing import Array

_PROPENSITY_TOLERANCE = 0.01
# A mean has moved if it is this many SDs from where it was; less could be rounding in an export.
_MOVED = 1e-3
# The outcome is taken to be in other units if its SD has changed by this factor. The second, looser limit
# is for outcomes that may have accrued since the look.
_OTHER_UNIT = 1.1
_OTHER_UNIT_IF_GROWN = 2.0


def warn_of_disagreement(fitted: Fitted, trial: Trial, tally: Tally, advice: str) -> None:
    """Warn if the stages that the design saw now have other propensities, counts or outcomes.

    `advice` is added to the warning about outcomes that were revised.
    """
    _warn_of_propensity(fitted.rule, trial)
    if trial.kind and not fitted.kind and fitted.rule.direction < 0:
        warn(
            "The design has greater_is_better=False, for another outcome. For these event times that "
            "makes an earlier event the benefit. If a longer time is better, fit the design on minus "
            "its outcome, with greater_is_better=True."
        )
    before = fitted.seen
    if before is None:
        return
    for index in range(min(len(before.known), len(tally.known))):
        stage = f"Stage {index + 1}"
        if fitted.tally is not None and (before.enrolled[index] != tally.enrolled[index]).any():
            warn(_describe_counts(stage, before.enrolled[index], tally.enrolled[index]))
        elif fitted.kind == trial.kind and _are_swapped(before, tally, index):
            warn(
                f"{stage}'s control arm has the outcomes that the design saw in its treated arm, and "
                f"the other way round. Check control=. {CHECK_DESIGN}"
            )
        elif not trial.kind and _have_changed(before, tally, index):
            cause = (
                "That is expected for another endpoint. For survival outcomes, give trial_outcomes "
                f"event=, or the kind= of ready-made scores. {CHECK_DESIGN}"
            )
            if current_conduct() is not None:  # a Trial knows that the design is its own
                cause = "The export has changed some of them since that look, and these are used."
            warn(
                f"The {stage} outcomes differ from those that the design was fitted on.{advice} {cause}"
            )


def _warn_of_propensity(rule: Rule, trial: Trial) -> None:
    low, high = rule.stage1_propensity_range
    recorded = trial.propensity[trial.stage == 1]
    gaps = np.nan_to_num(np.maximum(low - recorded, recorded - high))
    if gaps.max() > _PROPENSITY_TOLERANCE:
        given = f"{low:.3g}" if low == high else f"{low:.3g} to {high:.3g}"
        warn(
            f"A Stage 1 propensity is {recorded[gaps.argmax()]:.3g}, but the design was fitted with "
            f"{given}, and planned the later stages by that. The recorded values are used. "
            f"{CHECK_DESIGN}"
        )


def _describe_counts(stage: str, before: Array, now: Array) -> str:
    """Return the warning for a stage whose counts, of shape (subgroup, arm), differ from the design's."""
    where = ""
    if (before.sum(axis=0) == now.sum(axis=0)).all():
        where = " in one subgroup"
        subgroup = np.abs(before - now).sum(axis=1).argmax()
        before = before[[subgroup]]
        now = now[[subgroup]]
    control, treated = now.sum(axis=0)
    seen_control, seen_treated = before.sum(axis=0)
    return (
        f"{stage} has {treated:,.0f} treated and {control:,.0f} control subjects{where}, but the "
        f"design was fitted on {seen_treated:,.0f} and {seen_control:,.0f}. Check that the arms are "
        f"not swapped, and that nobody was left out. {CHECK_DESIGN}"
    )


def _have_changed(before: Tally, now: Tally, index: int) -> bool:
    """Return whether an outcome of the stage at `index` was lost or altered. Pending ones may arrive."""
    if (now.known[index] < before.known[index]).any():
        return True
    same_size = (now.known[index] == before.known[index]) & (now.known[index] > 0)
    return bool((same_size & _differ(before.mean[index], now, index)).any())


def _are_swapped(before: Tally, now: Tally, index: int) -> bool:
    """Return whether the stage's means match the design's only with the arms swapped.

    Counts cannot show a swap of arms of equal size, but means can.
    """
    swapped = before.mean[index, :, ::-1]
    if _differ(swapped, now, index).any():
        return False
    return bool(_differ(before.mean[index], now, index).any())


def _differ(means: Array, now: Tally, index: int) -> Array:
    """Return, by subgroup and arm, whether `means` differ from the stage's by more than rounding."""
    spread = np.sqrt(now.whole(index + 1).variance()[0, 0, 0])
    return np.asarray((np.abs(means - now.mean[index]) > _MOVED * spread) & (now.known[index] > 0))


def units_of(fitted: Fitted, record: TrialRecord, direction: int | None) -> Units | None:
    """Return the linear map from a design's outcome to a trial's, or None if they agree.

    The map is mirrored if the trial's `direction` of benefit is not the design's.
    """
    units = units_between(fitted.seen, fitted.kind, record.tally, record.kind)
    if units is None or direction is None or direction == fitted.rule.direction:
        return units
    return units.mirrored(record.tally.whole(fitted.rule.stage - 1).mean.item())


def units_between(before: Tally | None, before_kind: str, now: Tally, kind: str) -> Units | None:
    """Return the linear map that matches the design's outcome to this one in mean and SD, or None.

    None means that no conversion is needed, or that a constant outcome allows none.
    """
    if before is None:  # a tilt of format 1, which leaves no way to convert its effects
        return None if before_kind == kind else Units(0.0, 0.0)
    if before_kind in SCORED and kind in SCORED:
        return None
    n_stages = min(len(before.known), len(now.known))
    old = before.whole(n_stages)
    new = now.whole(n_stages)
    old_sd = _sd(old)
    new_sd = _sd(new)
    if not (old_sd > 0 and new_sd > 0):
        return None
    factor = new_sd / old_sd
    have_grown = bool(kind) or (old.count != new.count).any()
    limit = _OTHER_UNIT_IF_GROWN if have_grown else _OTHER_UNIT
    has_moved = abs(new.mean.item() - old.mean.item()) > (limit - 1) * new_sd
    if before_kind == kind and 1 / limit < factor < limit and not has_moved:
        return None
    return Units(factor, new.mean.item() - factor * old.mean.item())


def _sd(cells: Cells) -> float:
    return float(np.sqrt(cells.variance().item()))


def warn_of_direction(rule: Rule, direction: int) -> None:
    """Warn if a test looks for the opposite of what its design enriched for."""
    if direction != rule.direction:
        warn(
            f"The test has alternative={side_of(direction)!r}, but the design has greater_is_better="
            f"{rule.direction > 0}: it enrolled those who respond the other way. Leave alternative at "
            '"auto", unless the design was fitted on another outcome.'
        )


def warn_of_search(chosen: Sequence[str]) -> None:
    """Warn if a search chose, from the outcomes, a setting that the test takes as fixed."""
    if chosen:
        warn(
            f"A search chose {listing(chosen)} from the outcomes that this analysis uses again, so its "
            "error rate is not controlled: false claims can be several times as likely as stated. Fix "
            "that in the protocol. To learn who benefits from many columns, use a tilt; searches over "
            "learners and penalties are safe."
        )
