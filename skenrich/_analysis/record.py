"""What an analysis keeps of its trial, for its summary and its report. It holds no subject's row."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from skenrich._analysis.agreement import units_between, warn_of_disagreement, warn_of_search
from skenrich._analysis.repeatable import warn_of_supervised_steps
from skenrich._data.columns import read_numbers
from skenrich._data.frames import column, name_column
from skenrich._data.trial import Trial
from skenrich._design.base import Fitted
from skenrich._design.subgroups import SubgroupRule
from skenrich._design.tally import Tally
from skenrich._design.tilt import TiltRule
from skenrich._design.unwrap import Unwrapped
from skenrich._stats.cells import Units

_N_SHIFTS = 6


class Record(NamedTuple):
    """`shifts` describes who was enrolled, where there are no subgroups to do so."""

    design: Unwrapped | None
    tally: Tally
    shifts: dict[str, list[float]]
    kind: str
    cautions: list[str]

    @classmethod
    def of(
        cls,
        design: Unwrapped | None,
        raw: Trial,
        prepared: Trial,
        cautions: list[str],
        advice: str = "",
    ) -> "Record":
        """From the subjects as they were given, and as the design sees them. It warns if they disagree."""
        rule = design and design.rule
        shifts = (
            {}
            if isinstance(rule, SubgroupRule)
            else _shifts(raw if design and design.steps else prepared)
        )
        tally = Tally.of(rule, prepared)
        if design is not None:
            warn_of_search(design.fitted.chosen)
            warn_of_supervised_steps(design, raw)
            warn_of_disagreement(design.fitted, prepared, tally, advice)
        return cls(design, tally, shifts, raw.kind, cautions)

    def rule(self, direction: int | None = None) -> SubgroupRule | TiltRule | None:
        """The design's rule, in the units of this trial's outcome, whose benefit has this `direction`."""
        if self.design is None:
            return None
        units = self.units_of(self.design.fitted, direction)
        return self.design.rule if units is None else self.design.rule.in_units(units)

    def units_of(self, fitted: Fitted, direction: int | None) -> Units | None:
        """What turns a design's outcome into this trial's; None if they are the same."""
        units = units_between(fitted.seen, fitted.kind, self.tally, self.kind)
        if units is None or direction is None or direction == fitted.rule.direction:
            return units
        return units.mirrored(self.tally.whole(fitted.rule.stage - 1).mean.item())


def _shifts(trial: Trial) -> dict[str, list[float]]:
    """By stage, the mean or share of the few covariates that moved furthest from Stage 1."""
    encoder, matrix, _, _ = trial.X.encoding
    sources, early = encoder.sources(), trial.stage == 1
    if not sources or early.all():
        return {}
    spread = matrix.std(axis=0)
    moved = np.abs((~early / np.sum(~early) - early / early.sum()) @ matrix) / np.where(
        spread > 0, spread, np.inf
    )
    shifts, taken = dict[str, list[float]](), set()
    for j in np.argsort(-moved, kind="stable").tolist():
        position, place = sources[j], j - sources.index(sources[j])
        if position in taken or (place and position not in encoder.levels):
            continue
        name, values = name_column(trial.X.names[position]), matrix[:, j]
        if position in encoder.levels:
            label = encoder.levels[position].common[place]
            name = f"{name}: share {'missing' if label is None else label}"
        else:  # the matrix has gaps filled in
            name, values = f"{name}: mean", read_numbers(column(trial.X.table, position), name)
        shifts[name] = pd.Series(values).groupby(trial.stage).mean().tolist()
        taken.add(position)
        if len(shifts) == _N_SHIFTS:
            break
    return shifts
