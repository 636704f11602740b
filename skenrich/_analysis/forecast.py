"""The final estimate to expect, seen from the interim."""

from typing import Any

import numpy as np

from skenrich._analysis.subgroups import check_subgroup_estimand
from skenrich._analysis.tilt import check_tilt_estimand
from skenrich._data.columns import read_numbers
from skenrich._data.settings import check_number
from skenrich._data.subgroups import has_labels
from skenrich._design.subgroups import SubgroupRule
from skenrich._design.tilt import TiltRule
from skenrich._stats.wald import Forecast
from skenrich._subgroups.forecast import forecast


def forecast_of(
    rule: SubgroupRule | TiltRule, n_stage2: int, effect: Any, estimand: str
) -> Forecast:
    """Look ahead under an assumed `effect`, or under the interim's own."""
    if isinstance(rule, TiltRule):
        check_tilt_estimand(estimand)
        if estimand == "baseline":
            raise ValueError("Stage 2 of a tilt adds nothing to the baseline estimand.")
        if estimand == "weighted":
            raise ValueError(
                "Conditional power is not available for the weighted estimand, "
                'whose weights are learned from outcomes still to come. Use estimand="enrolled" for it.'
            )
        assumed = rule.interim.stage2_effect if effect is None else check_number(effect, "effect")
        return rule.interim.forecast(n_stage2, assumed)
    check_subgroup_estimand(estimand)
    effects = rule.interim.parameters.effects
    if effect is not None:
        given = effect if has_labels(effect) else np.atleast_1d(effect)
        effects = read_numbers(rule.subgroups.arrange(given, "effect", "value"), "effect")[None]
        if effects.size not in (1, len(rule.subgroups.labels)) or np.isnan(effects).any():
            raise ValueError("effect must be one number, or one for each subgroup in subgroups_.")
    sizes = int(rule.interim.enrolled.sum()), n_stage2
    return forecast(rule.interim, rule.plan, rule.policy, sizes, effects, estimand)
