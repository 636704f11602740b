"""A scenario with censored event times."""

from typing import Any

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq

from skenrich._data.settings import check_number
from skenrich._typing import Array
from skenrich.simulation._groups import Grouped, align, per_row, some_numbers
from skenrich.simulation._world import Cohort, Scenario, describe
from skenrich.survival import restricted_mean


class SurvivalScenario(Scenario):
    """Subgroups with exponential event times and independent exponential censoring.

    The outcome is the pseudo-value of :func:`~skenrich.survival.restricted_mean` within stage, arm
    and subgroup, so effects are event-free time gained by the horizon. Stage 1 is followed to the
    horizon before the interim.

    Give the values for the subgroups as dicts or Series, and they are matched by label. The
    scenario's one column, "subgroup", and the results then use those labels; otherwise they count
    from 0.

    Parameters
    ----------
    hazard_ratios : array-like of shape (n_subgroups,)
        Treated over control; below 1, treatment delays the event.
    horizon : float
        The time up to which survival is counted.
    control_median : float or array-like of shape (n_subgroups,), default=1.0
        The median time to the event under control.
    prevalence : array-like of shape (n_subgroups,), optional
        The true baseline shares; equal by default.
    censoring : float, default=0.3
        The share of baseline subjects lost before both their event and the horizon, with the
        arms of equal size.

    Examples
    --------
    >>> from skenrich import KLEnrichmentDesigner
    >>> from skenrich.simulation import SurvivalScenario, simulate
    >>> design = KLEnrichmentDesigner(subgroup="subgroup", penalty=1.0)
    >>> scenario = SurvivalScenario([1.0, 0.6], horizon=1.0)
    >>> result = simulate(design, scenario, n_subjects=800, n_trials=5, random_state=0)
    >>> bool((result.trials["target"] > 0).all())
    True
    """

    def __init__(
        self,
        hazard_ratios: Any,
        *,
        horizon: float,
        control_median: Any = 1.0,
        prevalence: Any = None,
        censoring: float = 0.3,
    ) -> None:
        labels, (ratios, control_median, prevalence) = align(
            hazard_ratios=hazard_ratios, control_median=control_median, prevalence=prevalence
        )
        ratios = some_numbers(ratios, "hazard_ratios")
        medians = per_row(control_median, "control_median", len(ratios))
        if min(ratios.min(), medians.min()) <= 0:
            raise ValueError("hazard_ratios and control_median must be positive.")
        hazards = np.log(2) / medians[:, None] * np.column_stack([np.ones_like(ratios), ratios])
        censoring = check_number(censoring, "censoring", 0, 1, "[)")
        self._world = world = _SurvivalWorld(
            labels, prevalence, hazards, check_number(horizon, "horizon", 0), censoring
        )
        self._description = describe(
            hazard_ratios=ratios
            if labels is None
            else dict(zip(labels, ratios.tolist(), strict=True)),
            horizon=horizon,
            control_median=control_median,
            prevalence=world.prevalence,
            censoring=censoring,
        )


class _SurvivalWorld(Grouped):
    def __init__(
        self,
        labels: list[Any] | None,
        prevalence: Any,
        hazards: Array,
        horizon: float,
        censoring: float,
    ) -> None:
        super().__init__(labels, prevalence, len(hazards))
        self._hazards, self._horizon = hazards, horizon

        def lost(rate: float) -> float:
            share = -np.expm1(-(hazards + rate) * horizon) * rate / (hazards + rate)
            return float(self.prevalence @ share.mean(axis=1)) - censoring

        fastest = 1e6 * (hazards.max() + 1 / horizon)
        self._loss_rate = (
            float(brentq(lost, 0, fastest, xtol=1e-18 * fastest)) if censoring else 0.0
        )
        self.means = -np.expm1(-hazards * horizon) / hazards
        self.variances = np.vectorize(self._pseudo_value_variance)(hazards)

    def _pseudo_value_variance(self, hazard: float) -> float:
        """The limit of Greenwood's formula for the restricted mean, per subject."""

        def integrand(time: float) -> float:
            remaining = np.expm1(-hazard * (self._horizon - time)) / hazard
            return float(remaining**2 * hazard * np.exp((self._loss_rate - hazard) * time))

        return float(quad(integrand, 0, self._horizon)[0])

    def times(self, cohort: Cohort, arm: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The observed time, and whether it is an event."""
        event = rng.exponential(1 / self._hazards[cohort.source, arm])
        loss = rng.exponential(1 / self._loss_rate, len(arm)) if self._loss_rate else np.inf
        return np.minimum(event, loss), event <= loss

    def respond(self, cohort: Cohort, arm: Array, stage: int, rng: np.random.Generator) -> Array:
        times = self.times(cohort, arm, rng)
        return restricted_mean(*times, horizon=self._horizon, strata=[cohort.source, arm])
