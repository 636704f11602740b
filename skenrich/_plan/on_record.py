"""A fitted analysis as numbers, for a trial's file; and the same numbers put back into an analysis.

Another version of a library can draw other folds or fit another model to the same data. A statistic
on which a committee has acted must not move, so a `Trial` stores it and the stored one stands.

The numbers of `AdaptiveATEEstimator` are its `effect`, `stderr`, `statistic` and `pvalue`. Those of a
test are its `stages` and, for each look, its adjusted `pvalues`. A stage has each population's
`effect`, `stderr`, degrees of `freedom` and z `statistic`, and their `correlation`. A ratio is held as
its log (a hazard ratio as minus its log), and a `statistic` is positive for an effect above the null.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from skenrich._data.conduct import current_conduct
from skenrich._plan.closed_result import ClosedResult
from skenrich._plan.results import Analysis, EstimatorResult, SequentialResult
from skenrich._stats.closure import ClosedPvalues
from skenrich._stats.estimate import Estimate
from skenrich._stats.evidence import Evidence, ShiftedTest
from skenrich._stats.wald import Components
from skenrich._typing import Array

Numbers = Mapping[str, Any]


def numbers_of(result: EstimatorResult | SequentialResult | ClosedResult) -> dict[str, Any]:
    """Return the numbers of a result that a trial's file keeps."""
    if isinstance(result, EstimatorResult):
        return _overall_numbers(result.analysis, result.plan.null)
    null = result.plan.procedure.null if isinstance(result, ClosedResult) else result.plan.null
    return {
        "stages": [_stage_numbers(stage, null) for stage in result.stages],
        "pvalues": list(result.pvalues.adjusted[:, 0]),
    }


def _overall_numbers(analysis: Analysis, null: float) -> dict[str, Any]:
    return {
        "effect": analysis.estimate.effect,
        "stderr": analysis.overall.stderr.item(),
        "statistic": analysis.estimate.statistic(null),
        "pvalue": analysis.overall.pvalue.item(),
    }


def _stage_numbers(stage: Evidence, null: float) -> dict[str, Any]:
    return {
        "effect": stage.effect[0],
        "stderr": stage.stderr[0],
        "freedom": stage.freedom[0],
        "statistic": stage.statistic(null, 1)[0],
        "correlation": None if stage.correlation is None else stage.correlation[0],
    }


def first_difference(stored: Numbers, found: Numbers) -> str | None:
    """Describe the first number that differs by more than rounding, among those that both have."""
    if "stages" not in stored:
        parts = [("the", stored, found)]
    else:
        stages = enumerate(zip(stored["stages"], found["stages"], strict=False), start=1)
        parts = [(f"Stage {number}'s", *pair) for number, pair in stages]
        looks = enumerate(zip(stored["pvalues"], found["pvalues"], strict=False), start=1)
        parts += [(f"look {k}'s", {"pvalue": old}, {"pvalue": new}) for k, (old, new) in looks]
    terms = {"pvalue": "p-value", "statistic": "z", "effect": "effect", "stderr": "standard error"}
    for owner, old, new in parts:
        for name in [name for name in terms if name in old]:
            before, now = np.atleast_1d(old[name], new[name])
            differs = ~np.isclose(now, before, rtol=1e-6, atol=1e-9, equal_nan=True)
            if differs.any():
                place = differs.argmax()
                return f"{owner} {terms[name]} was {before[place]:.6g}, and is now {now[place]:.6g}"
    return None


def _stored() -> Numbers | None:
    conduct = current_conduct()
    return None if conduct is None else conduct.statistics


def stages_on_record(stages: list[Evidence], null: float) -> list[Evidence]:
    """Give the first stages the numbers that the `Trial` which is fitting has stored for them."""
    stored = _stored()
    if stored is None:
        return stages
    restored = [_restored(*pair, null) for pair in zip(stages, stored["stages"], strict=False)]
    return restored + stages[len(restored) :]


def _restored(stage: Evidence, stored: Numbers, null: float) -> Evidence:
    """Return one stage's tests with the `stored` numbers in place of the recomputed ones."""

    def row(name: str) -> Array:
        return np.array([stored[name]], float)

    score = stage.score
    if score is not None:
        score = ShiftedTest(score, np.nan_to_num(row("statistic") - score.statistic(null)))
    return stage._replace(
        effect=row("effect"),
        stderr=row("stderr"),
        freedom=row("freedom"),
        correlation=stage.correlation if stored["correlation"] is None else row("correlation"),
        score=score,
    )


def pvalues_on_record(pvalues: ClosedPvalues) -> ClosedPvalues:
    """Give the first looks the adjusted p-values that the `Trial` which is fitting has stored."""
    stored = _stored()
    if stored is None:
        return pvalues
    adjusted = pvalues.adjusted.copy()
    for look, values in enumerate(stored["pvalues"][: len(adjusted)]):
        adjusted[look, 0] = values
    return pvalues._replace(adjusted=adjusted)


def overall_on_record(analysis: Analysis, null: float) -> Analysis:
    """Give an estimate the numbers that the `Trial` which is fitting has stored for it."""
    stored = _stored()
    if stored is None:
        return analysis
    score = analysis.estimate.score
    if score is not None:
        score = ShiftedTest(score, np.nan_to_num(stored["statistic"] - score.statistic(null)))
    overall = analysis.overall._replace(
        estimate=np.array([stored["effect"]]),
        stderr=np.array([stored["stderr"]]),
        pvalue=np.array([stored["pvalue"]]),
        score=score,
    )
    components = analysis.estimate.components
    rest = stored["stderr"] ** 2 - components.decision - components.covariance
    estimate = Estimate(stored["effect"], Components(rest, *components[1:]), score)
    return replace(analysis, estimate=estimate, overall=overall)
