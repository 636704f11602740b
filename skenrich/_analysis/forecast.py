"""The final estimate to expect, seen from the interim."""

import math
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
from skenrich._subgroups.sampling import Look
from skenrich._typing import Array


def forecast_of(
    rule: SubgroupRule | TiltRule,
    n_remaining: int,
    effect: Any,
    estimand: str,
    maturity: float = 1.0,
) -> Forecast:
    """Look ahead under an assumed `effect`, or under the interim's own."""
    if isinstance(rule, TiltRule):
        check_tilt_estimand(estimand)
        if estimand == "baseline":
            raise ValueError(f"Stage {rule.stage} of a tilt adds nothing to the baseline estimand.")
        if estimand == "weighted":
            raise ValueError(
                "Conditional power is not available for the weighted estimand, "
                'whose weights are learned from outcomes still to come. Use estimand="enrolled" for it.'
            )
        assumed = rule.interim.stage2_effect if effect is None else check_number(effect, "effect")
        return rule.interim.forecast(n_remaining, assumed, maturity)
    check_subgroup_estimand(estimand, rule.policy, rule.schedule)
    look = Look(rule.interim, rule.plan)
    return forecast(
        look, rule.policy, n_remaining, assumed_effects(rule, effect), estimand, maturity
    )


def as_scores(rule: SubgroupRule | TiltRule, hazard_ratios: Any) -> Any:
    """The difference in log-rank scores to expect: −log(ratio) times the share of subjects with an event.

    That share is the variance of the scores.
    """
    if isinstance(rule, TiltRule):
        chance = rule.utility.stage1_propensity
        ratio = check_number(
            hazard_ratios, "effect, which for log-rank scores is a hazard ratio,", 0
        )
        return -math.log(ratio) * rule.interim.stage2_variance * chance * (1 - chance)
    ratios = assumed_effects(rule, hazard_ratios)
    if ratios.min() <= 0:
        raise ValueError(
            "For log-rank scores, effect is a hazard ratio, so it must be positive; 1 is no effect."
        )
    scores = -np.log(ratios) * rule.interim.parameters.variances.mean(axis=2)
    return dict(zip(rule.subgroups.labels, scores[0].tolist(), strict=True))


def scaled_effect(rule: SubgroupRule | TiltRule, effect: Any, factor: float) -> Any:
    """An assumed effect times a factor, in a form that can be given as an effect again."""
    if isinstance(rule, TiltRule):
        return factor * check_number(effect, "effect")
    labels = rule.subgroups.labels
    effects = np.broadcast_to(factor * assumed_effects(rule, effect)[0], len(labels))
    return dict(zip(labels, effects.tolist(), strict=True))


def assumed_effects(rule: SubgroupRule, effect: Any) -> Array:
    """One number, or one for each subgroup; by default the interim's own."""
    if effect is None:
        return rule.interim.parameters.effects
    given = effect if has_labels(effect) else np.atleast_1d(effect)
    effects = read_numbers(rule.subgroups.arrange(given, "effect", "value"), "effect")[None]
    if effects.size not in (1, len(rule.subgroups.labels)) or np.isnan(effects).any():
        raise ValueError("effect must be one number, or one for each subgroup in subgroups_.")
    return effects
