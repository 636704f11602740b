"""Kaplan-Meier curves as one table, from a fitted object or from the outcomes themselves."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skenrich._analysis.base import TrialAnalysis, result_of
from skenrich._data.columns import as_column, check_aligned, check_lengths
from skenrich._data.outcome_input import read_outcomes
from skenrich._data.populations import read_populations
from skenrich._data.subgroups import MAX_SUBGROUPS, Subgroups
from skenrich._design.unwrap import unwrap_fitted
from skenrich._plan.closed_result import ClosedResult
from skenrich._plan.event_tally import life_table
from skenrich._typing import Array
from skenrich._words.names import name_populations
from skenrich._words.survival import (
    ALL_SUBJECTS,
    ARMS,
    Group,
    groups_by_population,
    groups_by_stratum,
    name_stage_flags,
)

_NEEDS_EVENTS = "Kaplan-Meier curves need y = trial_outcomes(time, arm, event=event)"


class Curves(NamedTuple):
    """The groups whose Kaplan-Meier curves are drawn, and the RMST `horizon`, infinite if there is none."""

    groups: list[Group]
    horizon: float

    @property
    def finite_horizon(self) -> float | None:
        """The horizon, or None if there is none."""
        return self.horizon if np.isfinite(self.horizon) else None


def curves_of_fit(estimator: Any) -> Curves:
    """Return the Kaplan-Meier curves of the subjects that a design, estimator or test was fitted on."""
    if isinstance(estimator, TrialAnalysis):
        result = result_of(estimator)
        tally = result.record.tally
        if isinstance(result, ClosedResult):
            groups = groups_by_population(result)
        else:
            groups = groups_by_stratum(tally, result.record.strata)
    else:
        try:
            fitted = unwrap_fitted(estimator, "SurvivalDisplay").fitted
        except TypeError:
            raise TypeError(
                "estimator must be a fitted designer, a pipeline that ends in one, an "
                f"AdaptiveATEEstimator or a test; got {type(estimator).__name__}."
            ) from None
        if fitted.tally is None:
            raise ValueError(f"{_NEEDS_EVENTS}, but this design holds no times or events.")
        tally = fitted.tally
        groups = groups_by_stratum(tally, fitted.rule.stratum_labels)
    if tally.events is None:
        raise ValueError(
            f"{_NEEDS_EVENTS}, but this {type(estimator).__name__} was fitted on a y without events."
        )
    if not groups:
        raise ValueError(
            "A design that was loaded from a file holds no subject's time, so it has no curves. Use "
            "SurvivalDisplay.from_outcomes(y, subgroup=...), or a fitted estimator or test."
        )
    return Curves(groups, float(tally.events.horizon))


def curves_of_outcomes(y: Any, subgroup: Any, populations: Any) -> Curves:
    """Check the arguments of `SurvivalDisplay.from_outcomes`, and return each population's curves."""
    names = getattr(y, "columns", getattr(getattr(y, "dtype", None), "names", None))
    if names is None or "event" not in names:
        raise ValueError(f"{_NEEDS_EVENTS}, but this y has no events.")
    outcomes = read_outcomes(y, y)  # there is no X to check it against
    if outcomes.times is None:
        raise ValueError(f"{_NEEDS_EVENTS}, but this y has no events.")
    if subgroup is not None:
        check_aligned(y=y, subgroup=subgroup)
        labels = as_column(subgroup, "subgroup")
        check_lengths(y=outcomes, subgroup=labels)
        members = _read_members(labels, populations)
    elif populations is not None:
        raise ValueError("populations needs subgroup=, each subject's label.")
    else:
        members = {ALL_SUBJECTS: np.arange(len(outcomes))}
    groups = []
    for title, rows in members.items():
        stages = name_stage_flags(np.bincount(outcomes.stage[rows])[1:])
        groups.append(Group(title, stages, life_table(outcomes, rows)))
    return Curves(groups, outcomes.times.horizon)


def _read_members(labels: Any, populations: Any) -> dict[str, Array]:
    """Return the row numbers of each population's subjects, by the population's title."""
    subgroups, codes = Subgroups.learn(pd.DataFrame({"subgroup": labels}), "subgroup")
    family = read_populations(populations, subgroups, most=MAX_SUBGROUPS + 1)
    flags = list(family.values())
    titles = name_populations(list(family), flags, subgroups)
    order = list(range(len(titles)))
    if populations is None:
        order = [*subgroups.shown, -1]
    return {titles[place]: np.flatnonzero(np.array(flags[place])[codes]) for place in order}


def tabulate_curves(groups: Sequence[Group]) -> pd.DataFrame:
    """Return the Kaplan-Meier table: a row for each group, arm and time of an event or a censoring."""
    parts = []
    titles: set[str] = set()
    for group in groups:
        title = group.title
        while title in titles:  # a subgroup may have the name of the total
            title += " (all subgroups)"
        titles.add(title)
        table = group.table
        at_risk = table.at_risk
        survival = table.survival()
        for arm, arm_name in enumerate(ARMS):
            rows = np.flatnonzero(table.exits[:, arm])
            columns = {
                "population": title,
                "stages": group.stages,
                "arm": arm_name.lower(),
                "time": table.times[rows],
                "at_risk": at_risk[rows, arm],
                "events": table.events[rows, arm],
                "censored": table.exits[rows, arm] - table.events[rows, arm],
                "survival": survival[rows, arm],
            }
            parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)
