"""The tabulation of checked rows into the per-cell arrays that the subgroup formulas take."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from skenrich._data.kinds import HAZARDS, LOGRANK
from skenrich._data.outcomes import Outcomes
from skenrich._data.problems import TOO_FEW, InsufficientDataError, is_quiet, listing, warn
from skenrich._data.subgroups import TILT_HINT
from skenrich._plan.event_tally import stage_risk_sets
from skenrich._plan.tally import stage_cells, stage_strata
from skenrich._stats.cells import Cells, Support
from skenrich._stats.risk_sets import RiskSets
from skenrich._subgroups.policies.policy import StageSummary
from skenrich._typing import Array

_ARMS = ("control", "treated")


@dataclass(frozen=True)
class Table:
    """Each stage's moments, its counts with or without an outcome, and its recorded propensity."""

    cells: list[Cells]
    enrolled: Array  # (stage, subgroup, arm)
    propensity: Array  # (stage, subgroup); NaN where no subject has one
    supports: list[Support | None]  # by stage, where weighting filled in its missing outcomes
    risk_sets: Sequence[RiskSets | None]  # by stage, for a hazard ratio

    def seen(self) -> tuple[StageSummary, ...]:
        """Return the stages as a look sees them, counting only the observed outcomes."""
        stages = []
        for index, (cells, support) in enumerate(zip(self.cells, self.supports, strict=True)):
            observed = cells if support is None else support.observed(cells)
            enrolled = self.enrolled[index].sum(axis=1)[None]
            stages.append(StageSummary(observed, enrolled, risk_sets=self.risk_sets[index]))
        return tuple(stages)


def tabulate(
    codes: Array, outcomes: Outcomes, observed: Array, labels: list[Any], *, higher: bool = False
) -> Table:
    """Summarise the rows in one pass. Raise unless some subgroup has two Stage 1 outcomes in each arm."""
    size = len(labels)
    cells, enrolled = stage_cells(codes, outcomes, observed, size, higher=higher)
    propensity = _one_propensity(codes, outcomes, enrolled, labels)
    # With few events, an arm's own variance would make the log-rank test liberal.
    if outcomes.kind == LOGRANK:
        cells = [x.exchangeable() for x in cells]
    risk_sets: Sequence[RiskSets | None] = [None] * len(cells)
    if outcomes.kind == HAZARDS:
        risk_sets = stages = stage_risk_sets(outcomes, codes, size)
        cells = [sets.cells(x.count) for sets, x in zip(stages, cells, strict=True)]
    if cells[0].count.min(axis=2).max() < 2:
        raise InsufficientDataError(
            f"Stage 1 has {cells[0].count.sum():,.0f} outcomes in {size:,} subgroups, and none of the "
            f"subgroups has at least 2 in each arm. {TILT_HINT}",
            TOO_FEW,
        )
    supports = [_support(codes, outcomes, stage, size) for stage in range(1, len(cells) + 1)]
    return Table(cells, enrolled, propensity.reshape(-1, size), supports, risk_sets)


def _support(codes: Array, outcomes: Outcomes, stage: int, size: int) -> Support | None:
    """Return a stage's observed counts and effective sizes under weighting; None without weighting."""
    if outcomes.weighting is None:
        return None
    rows = np.flatnonzero(outcomes.stage == stage)
    return Support.from_rows(
        2 * codes[rows] + outcomes.treatment[rows], outcomes.weights[rows], size
    )


def _one_propensity(codes: Array, outcomes: Outcomes, enrolled: Array, labels: list[Any]) -> Array:
    """Return the propensity of each stage and subgroup, and raise if it varies within one."""
    propensity = outcomes.propensity
    if (propensity == propensity[0]).all():  # a shortcut, as most trials have one propensity
        return np.where(enrolled[..., 0] + enrolled[..., 1], propensity[0], np.nan)
    stratum = stage_strata(codes, outcomes, len(labels))
    low, high = np.full((2, len(enrolled) * len(labels)), np.nan)
    np.fmin.at(low, stratum, propensity)
    np.fmax.at(high, stratum, propensity)
    varying = np.flatnonzero(high - low > 1e-3)  # more than a rounded export explains
    if len(varying):
        stage, subgroup = divmod(varying[0], len(labels))
        raise ValueError(
            f"propensity varies within subgroup {labels[subgroup]!r} in Stage {stage + 1}, from "
            f"{low[varying[0]]:.3g} to {high[varying[0]]:.3g}. A subgroup design needs one value "
            "for each stage and subgroup: cross the subgroup with whatever the randomisation "
            "depended on, or analyse with design=None."
        )
    return np.asarray(high)


def warn_of_bare_cells(cells: Cells, labels: list[Any]) -> None:
    """Warn of the subgroups in which a look has fewer than two outcomes in an arm."""
    is_bare = cells.count[0].min(axis=1) < 2
    if is_bare.any():
        warn(
            f"This look has fewer than 2 outcomes in an arm of subgroup "
            f"{listing(compress(labels, is_bare))}. Such an arm borrows the overall variance, and a "
            f"subgroup with an empty arm counts as having no effect. Check that its label is right."
        )


def warn_of_constant_cells(cells: Cells, labels: list[Any]) -> None:
    """Warn of the cells whose outcome is constant, since their variance is shrunk."""
    if is_quiet():
        return
    constant = np.argwhere((cells.squares[0] == 0) & (cells.count[0] > 1))
    if len(constant):
        names = "; ".join(f"subgroup {labels[j]!r}, {_ARMS[arm]} arm" for j, arm in constant[:4])
        more = f" and {len(constant) - 4:,} more cells" if len(constant) > 4 else ""
        warn(
            f"The outcome has zero variance (no events, say) in {names}{more}. That variance is "
            "shrunk towards the overall variance, so that it neither draws the enrolment nor "
            "narrows the interval."
        )
