"""A subgroup design's forecasts of the rest of its trial, for conditional power."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from skenrich._data.columns import read_numbers
from skenrich._data.subgroups import has_labels
from skenrich._plan.mode import Remainder, assumed_difference
from skenrich._stats.sequential import Gain
from skenrich._stats.wald import Forecast
from skenrich._subgroups.cells.evidence import expected_gain
from skenrich._subgroups.cells.forecast import forecast
from skenrich._subgroups.cells.sampling import Look
from skenrich._subgroups.mode import check_estimand
from skenrich._typing import Array

if TYPE_CHECKING:
    from skenrich._subgroups.rule import SubgroupRule


def read_effect(rule: "SubgroupRule", effect: Any, name: str) -> Array:
    """Check an assumed effect, one number or one for each subgroup, and return it as a batch of one."""
    given = effect if has_labels(effect) else np.atleast_1d(effect)
    effects = read_numbers(rule.subgroups.arrange(given, name, "value"), name)[None]
    if effects.size not in (1, len(rule.subgroups.labels)) or np.isnan(effects).any():
        raise ValueError(f"{name} must be one number, or one for each subgroup in subgroups_.")
    return effects


def assumed_effects(rule: "SubgroupRule", remainder: Remainder) -> Array:
    """Return the subgroup effects that a forecast assumes: by default, the interim estimates."""
    assumed = assumed_difference(rule.score_variance, remainder)
    return rule.interim.parameters.effects if assumed is None else assumed


def forecast_estimate(rule: "SubgroupRule", estimand: str, remainder: Remainder) -> Forecast:
    """Return the distribution of the estimator's final estimate, given the interim data."""
    check_estimand(estimand, rule.policy, rule.schedule)
    look = Look(rule.interim, rule.plan)
    effects = assumed_effects(rule, remainder)
    return forecast(look, rule.policy, remainder.n_subjects, effects, estimand, remainder.maturity)


def gains(rule: "SubgroupRule", n_tested: int, of_hazards: bool) -> Gain:
    """Return the expected gain of each part to come, by the effects in the first `n_tested` stages."""
    tested = replace(rule.interim, stages=rule.interim.stages[:n_tested], earlier=None)
    return expected_gain(tested, _later_mixtures(rule, n_tested), of_hazards)


def later_effects(rule: "SubgroupRule", effect: Array, n_tested: int) -> Array:
    """Return the mean of the subgroups' assumed effects in each part to come."""
    return np.asarray((_later_mixtures(rule, n_tested) * effect).sum(axis=1))


def _later_mixtures(rule: "SubgroupRule", n_tested: int) -> Array:
    """Return the mixtures of the parts to come: each untested stage, and then the planned one."""
    enrolled = [stage.mixture for stage in rule.interim.stages[n_tested:]]
    return np.concatenate([*enrolled, rule.plan.stage2_mixture])
