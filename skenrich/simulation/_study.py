"""One simulation study, and the record that either path makes of its trials."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skenrich._analysis.estimator import AdaptiveATEEstimator
from skenrich._analysis.options import Options
from skenrich._data.plain import describe_object
from skenrich._data.problems import warn
from skenrich._data.subgroups import Subgroups
from skenrich._design.unwrap import unwrap
from skenrich._stats.cells import weighted_sum
from skenrich._stats.wald import critical_value
from skenrich._subgroups.closure import Family
from skenrich._subgroups.policy import Parameters
from skenrich._typing import Array
from skenrich.confirmatory import ClosedTest
from skenrich.simulation._world import Scenario, World, world_of

# So many trials that are run subject by subject share one sample of the baseline population.
SUBJECT_CHUNK = 10


@dataclass(frozen=True)
class Study:
    """The checked arguments of `simulate`."""

    design: Any
    scenario: Scenario
    estimator: AdaptiveATEEstimator
    options: Options
    sizes: tuple[int, ...]
    stage1_propensity: float
    alpha: float
    futility: float | None
    closed_test: ClosedTest | None
    seed: int
    cautions: Sequence[str] = ()

    @property
    def world(self) -> World:
        """The scenario's working part."""
        return world_of(self.scenario)

    def describe(self) -> dict[str, Any]:
        """The settings, as plain data."""
        design = unwrap(self.design)
        parts = {
            "Design": design.designer,
            "Analysis": self.estimator,
            "Closed test": self.closed_test,
        }
        settings = {name: _in_full(part) for name, part in parts.items() if part is not None}
        if design.designer is not self.design:
            settings["Within"] = describe_object(self.design)
        settings |= {
            "Subjects": " and ".join(
                f"{n:,} in Stage {k}" for k, n in enumerate(self.sizes, start=1)
            ),
            "Test": f"'{self.options.alternative}' at level {self.alpha:g}",
            "Stage 1 propensity": f"{self.stage1_propensity:g}",
        }
        if self.futility is not None:
            settings["Futility"] = f"stop if conditional power is below {self.futility:g}"
        return {"settings": settings, "truth": repr(self.scenario), "seed": str(self.seed)}

    def verdict(self, estimate: Any, stderr: Any, pvalue: Any, target: Any) -> dict[str, Any]:
        """The columns that every trial has, for one trial or an array of them."""
        return {
            "estimate": estimate,
            "stderr": stderr,
            "pvalue": pvalue,
            "target": target,
            "rejected": pvalue <= self.alpha,
            "covered": abs(estimate - target) <= critical_value(self.alpha) * stderr,
        }


def _in_full(estimator: Any) -> str:
    """A repr that also shows the defaults, which a protocol must state."""
    given = {name: x for name, x in estimator.get_params(deep=False).items() if x is not None}
    arguments = ", ".join(f"{name}={describe_object(value)}" for name, value in given.items())
    return f"{type(estimator).__name__}({arguments})"


class Chunk(NamedTuple):
    """Columns for some trials, and for each cause of failure the trials that it struck."""

    columns: dict[str, Array]
    failures: dict[str, Array]


def blank(size: int, dtype: Any) -> Array:
    """A column for trials that have no result: False for a flag, otherwise NaN."""
    return np.zeros(size, bool) if np.dtype(dtype).kind == "b" else np.full(size, np.nan)


def mixture_columns(mixture: Array, subgroups: Subgroups, world: World) -> dict[str, Array]:
    """A column for each subgroup's share, by label if the scenario was given labels."""
    if world.labelled:
        return {f"mixture_{subgroups.labels[j]}": mixture[:, j] for j in subgroups.shown}
    return {f"mixture_{index}": shares for index, shares in enumerate(mixture.T)}


def selection_columns(
    density_ratio: Array, plain: Array, corrected: Array, truth: Array
) -> dict[str, Array]:
    """The error in the most enriched subgroup's effect, before and after its correction."""
    favoured = density_ratio >= density_ratio.max(axis=1, keepdims=True) - 1e-9
    favoured = favoured / favoured.sum(axis=1, keepdims=True)
    return {
        "selected_error": weighted_sum(favoured, plain - truth)[:, 0],
        "selected_error_corrected": weighted_sum(favoured, corrected - truth)[:, 0],
    }


def claim_columns(
    names: list[Any], family: Family, rejected: Array, truth: Parameters
) -> dict[str, Array]:
    """The closed test's claims, and whether any of them is false."""
    benefit = family.direction * (family.weights(truth.prevalence) * truth.effects[..., None]).sum(
        axis=1
    )
    is_null = benefit <= 1e-9 * np.sqrt(truth.variances.mean())
    columns = {f"claim_{name}": claims for name, claims in zip(names, rejected.T, strict=True)}
    return columns | {
        "any_claim": rejected.max(axis=1),
        "false_claim": (rejected & is_null).any(axis=1),
    }


def ignored_closed_test(options: dict[str, Any], user: str) -> tuple[str, ...]:
    """A caution for a search that was given a closed test, which it does not optimise."""
    if options.get("closed_test") in (None, False):
        return ()
    caution = (
        f"{user} is for the power of the estimator's test of one average effect, not for the claims "
        "of closed_test, whose power may be much lower. Check those with simulate."
    )
    warn(caution)
    return (caution,)
