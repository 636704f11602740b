"""Warnings for data that the stated design is very unlikely to have produced."""

from typing import Any

import numpy as np

from skenrich._data.conduct import current_conduct, planned_sizes
from skenrich._data.outcomes import Outcomes, binomial_pvalue
from skenrich._data.problems import is_quiet, warn
from skenrich._stats.populations import Schedule
from skenrich._typing import Array

# The chance that one of these checks warns about a trial that followed its design.
_FALSE_ALARM = 1e-4
Z_LIMIT = 4.5
_PROPENSITY_TOLERANCE = 0.01
# A stage this many times larger or smaller than planned draws a warning.
_OFF_PLAN = 1.5
CHECK_DESIGN = "Check that this is the design that ran the trial, and that it was followed."


def warn_of_counts(
    counts: Array, shares: Array, labels: list[Any], subject: str, advice: str, inflation: float = 1
) -> None:
    """Warn if the subgroup counts are implausible under the expected `shares`.

    Each subgroup has a two-sided binomial test, with a Bonferroni correction. `counts` and `shares`
    have shape (subgroup,). The counts are divided by `inflation`, a variance inflation factor that
    allows for estimated shares. `subject` and `advice` begin and end the message.
    """
    if is_quiet():
        return
    pvalues = binomial_pvalue(np.round(counts / inflation), round(counts.sum() / inflation), shares)
    pvalues = np.where((shares == 0) & (counts > 0), 0, pvalues)
    worst = int(pvalues.argmin())
    if pvalues[worst] * len(labels) < _FALSE_ALARM:
        warn(
            f"{subject}: subgroup {labels[worst]!r} has {counts[worst]:,.0f} of {counts.sum():,.0f} "
            f"subjects, where about {shares[worst] * counts.sum():,.0f} were expected. {advice}"
        )


def warn_of_arms(counts: Array, propensity: Array, labels: list[Any], stage: int) -> None:
    """Warn if a subgroup's arm sizes are implausible under its propensity.

    Each subgroup has a two-sided binomial test, with a Bonferroni correction. `counts` has shape
    (subgroup, arm), and `propensity` has shape (subgroup,).
    """
    if is_quiet():
        return
    pvalues = binomial_pvalue(counts[:, 1], counts.sum(axis=1), propensity)
    worst = int(pvalues.argmin())
    if pvalues[worst] * len(labels) < _FALSE_ALARM:
        warn(
            f"Stage {stage} arms are implausible: in subgroup {labels[worst]!r}, "
            f"{counts[worst, 1]:,.0f} of {counts[worst].sum():,.0f} were treated at a probability "
            f"of {propensity[worst]:.2f}. Record the probability really used with propensity=."
        )


def warn_of_randomisation(outcomes: Outcomes) -> None:
    """Warn for each stage whose arms D are implausible under their propensities e.

    The statistic is z = Σ w (D − e) / √(Σ w² e (1 − e)). It is taken with w = 1, for the number
    treated, and with w = e − mean(e), for a trend along the propensity.
    """
    if is_quiet():
        return
    for stage in range(1, int(outcomes.stage.max()) + 1):
        rows = outcomes.stage == stage
        propensity = outcomes.propensity[rows]
        surplus = outcomes.treatment[rows] - propensity
        variance = propensity * (1 - propensity)
        for weights in (np.ones(len(surplus)), propensity - propensity.mean()):
            if abs(weights @ surplus) > Z_LIMIT * np.sqrt(weights**2 @ variance) + 1e-9:
                warn(
                    f"Stage {stage} arms are implausible under their propensities: "
                    f"{outcomes.treatment[rows].mean():.0%} were treated, at a mean probability of "
                    f"{propensity.mean():.2f}. Record the probability really used with propensity=."
                )
                break


def warn_of_other_propensity(recorded: Array, planned: Array, stage: int) -> None:
    """Warn if a later stage's recorded propensities differ from the design's, which they override."""
    gap = np.nan_to_num(np.abs(recorded - planned))
    if gap.max(initial=0) > _PROPENSITY_TOLERANCE:
        worst = gap.argmax()
        warn(
            f"A recorded Stage {stage} propensity is {recorded[worst]:.3f} where the design gives "
            f"{planned[worst]:.3f}. The recorded values are used. {CHECK_DESIGN}"
        )


def require_stage1_propensity(outcomes: Outcomes, at_interim: Array) -> None:
    """Raise if `y` lacks Stage 1 propensities, which would mean 0.5, but the design was given others."""
    if (
        np.abs(at_interim - 0.5).max() > 1e-9
        and np.isnan(outcomes.propensity[outcomes.stage == 1]).any()
    ):
        raise ValueError(
            "The design was fitted with a Stage 1 propensity other than 0.5, but y gives none for "
            "Stage 1, which would mean 0.5. Pass the same values with propensity=."
        )


def warn_of_sizes(sizes: Array, schedule: Schedule, last_may_grow: float = 1.0) -> None:
    """Warn if a stage after the first is far from its planned size.

    `last_may_grow` is the factor by which sample size re-estimation may enlarge the last stage.
    """
    conduct = current_conduct()
    plan = planned_sizes(schedule, sizes[0], conduct)
    for stage, size in enumerate(sizes[1:].tolist(), start=2):
        planned = plan[stage - 1]
        most = _OFF_PLAN * (last_may_grow if stage == schedule.n_stages else 1)
        if not planned / _OFF_PLAN <= size <= planned * most:
            advice = (
                f" beside {sizes[0]:,} in Stage 1. Check the stages, and stage1_fraction or looks"
            )
            warn(
                f"Stage {stage} has {size:,} subjects, far from the {planned:,} that the plan gives "
                f"it{advice if conduct is None else ''}. If the size was changed in view of the "
                "results, only SequentialTest and ClosedTest stay valid."
            )
            return
