"""Conditional power of a fitted design."""

from typing import Any

from skenrich._analysis.estimator import AdaptiveATEEstimator, options_of
from skenrich._analysis.forecast import forecast_of
from skenrich._data.settings import check_count, check_number
from skenrich._design.unwrap import unwrap_fitted


def conditional_power(
    design: Any,
    *,
    effect: Any = None,
    n_stage2: int | None = None,
    alpha: float = 0.05,
    estimand: str = "auto",
    alternative: str = "auto",
) -> float:
    """The probability that the final Wald test rejects, given the interim data.

    It is a normal approximation to the default analysis of
    :class:`~skenrich.AdaptiveATEEstimator`, with no adjustment for multiplicity.

    Parameters
    ----------
    design : designer, pipeline, search or FrozenEstimator
        The fitted design.
    effect : float, dict, Series or array-like, optional
        The true effect (treated minus control) to assume for subjects still to come: one number,
        or one for each subgroup, by label or in the order of ``subgroups_``. The default is the
        interim estimate, which for subgroups is optimistic about those that the design favours.
    n_stage2 : int, optional
        The size of Stage 2; by default, what `stage1_fraction` implies.
    alpha : float, default=0.05
        The level of the final test.
    estimand, alternative : str, default="auto"
        As in the final analysis.

    Returns
    -------
    float
        The conditional power.

    Examples
    --------
    >>> from skenrich import KLEnrichmentDesigner
    >>> from skenrich.confirmatory import conditional_power
    >>> from skenrich.datasets import make_trial
    >>> design = KLEnrichmentDesigner(subgroup="subgroup")
    >>> design = design.fit(*make_trial(200, n_subgroups=2, random_state=0))
    >>> conditional_power(design, effect=0.0) < conditional_power(design, effect=0.3)
    True
    """
    rule = unwrap_fitted(design, "conditional_power").rule
    analysis = AdaptiveATEEstimator(estimand=estimand, alternative=alternative)
    options = options_of(analysis, rule)
    size = rule.n_stage2 if n_stage2 is None else check_count(n_stage2, "n_stage2")
    forecast = forecast_of(rule, size, effect, options.estimand)
    return float(forecast.power(options.alternative, check_number(alpha, "alpha", 0, 1))[0])
