"""Scenarios given by a model."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import quad
from scipy.optimize import brentq

from skenrich._data.columns import read_numbers
from skenrich._data.frames import as_table
from skenrich._data.settings import check_choice, check_number
from skenrich._data.subgroups import read_shares
from skenrich._rules.protocol import Population
from skenrich._subgroups.sampling import Truth
from skenrich._typing import Array
from skenrich.simulation._cohort import Cohort, Scenario, describe
from skenrich.survival import restricted_mean

# A covariate scenario's true effect is a mean over this many fresh draws for each trial subject.
_REFERENCE_MULTIPLE = 10


class _MeanModel(Scenario):
    """Normal or binary outcomes around given means."""

    def _set_outcome(self, outcome: str, sd: Any, drift: float) -> None:
        self._binary = check_choice(outcome, "outcome", ("normal", "binary")) == "binary"
        self._drift = check_number(drift, "drift")
        if self._binary and not (np.isscalar(sd) and sd == 1):
            raise ValueError(
                'sd has no meaning with outcome="binary", where risks set the variance.'
            )

    def _moments(self, effects: Any, control_mean: Any, sd: Any, size: int) -> tuple[Array, Array]:
        control = _per_row(control_mean, "control_mean", size)
        means = np.column_stack([control, control + _per_row(effects, "effects", size)])
        if self._binary:
            low, high = means.min() + min(self._drift, 0), means.max() + max(self._drift, 0)
            if low < -1e-12 or high > 1 + 1e-12:
                raise ValueError(
                    'With outcome="binary", control_mean plus the effect and the drift is a risk in '
                    f"[0, 1]; it ranges from {low:g} to {high:g}."
                )
            return means, np.maximum(means * (1 - means), 1e-12)
        arms = np.transpose(sd) if np.ndim(sd) == 2 else (sd, sd)
        sds = np.column_stack([_per_row(arm, "sd", size) for arm in arms])
        if sds.shape[1] != 2 or sds.min() <= 0:
            raise ValueError("sd must be positive, with one column or two: [control, treated].")
        return means, sds**2

    def _respond(self, cohort: Cohort, arm: Array, stage: int, rng: np.random.Generator) -> Array:
        rows = np.arange(len(arm))
        mean = cohort.means[rows, arm] + self._drift * (stage == 2)
        if self._binary:
            return np.asarray(rng.random(len(arm)) < mean, dtype=float)
        return np.asarray(rng.normal(mean, np.sqrt(cohort.variances[rows, arm])))


class _Grouped(Scenario):
    """One column, "subgroup", labelled from 0."""

    _means: Array
    _variances: Array

    def _set_prevalence(self, prevalence: Any, size: int) -> None:
        self._prevalence = (
            np.full(size, 1 / size) if prevalence is None else read_shares(prevalence)
        )
        if len(self._prevalence) != size:
            raise ValueError(f"prevalence has {len(self._prevalence)} shares for {size} subgroups.")

    def _cohort(self, groups: Array) -> Cohort:
        X = pd.DataFrame({"subgroup": groups})
        return Cohort(X, self._means[groups], self._variances[groups], groups)

    def _draw(self, size: int, rng: np.random.Generator) -> Cohort:
        return self._cohort(rng.choice(len(self._prevalence), size, p=self._prevalence))

    def _population(self, n_subjects: int, rng: np.random.Generator) -> Population:
        X = self._cohort(np.arange(len(self._prevalence))).X
        return Population(X, self._prevalence, self._means, self._variances)


class SubgroupScenario(_Grouped, _MeanModel):
    """Subgroups with normal or binary outcomes. It yields one column, "subgroup", labelled from 0.

    Parameters
    ----------
    effects : array-like of shape (n_subgroups,)
        τ, treated minus control, in each subgroup.
    prevalence : array-like of shape (n_subgroups,), optional
        The true baseline shares; equal by default. Counts in a trial are random.
    sd : float or array-like, default=1.0
        One number, one for each subgroup, or shape (n_subgroups, 2) as [control, treated].
    control_mean : float or array-like of shape (n_subgroups,), default=0.0
        The mean outcome under control.
    outcome : {"normal", "binary"}, default="normal"
        "binary" reads the means as risks.
    drift : float, default=0.0
        Added to the mean of both arms in Stage 2.

    Examples
    --------
    >>> from skenrich.simulation import SubgroupScenario
    >>> SubgroupScenario([0, 0.15], control_mean=0.3, outcome="binary")
    SubgroupScenario(effects=[0.0, 0.15], prevalence=[0.5, 0.5], control_mean=0.3, outcome='binary',
    drift=0.0)
    """

    def __init__(
        self,
        effects: Any,
        *,
        prevalence: Any = None,
        sd: Any = 1.0,
        control_mean: Any = 0.0,
        outcome: str = "normal",
        drift: float = 0.0,
    ) -> None:
        effects = _some_numbers(effects, "effects")
        self._set_prevalence(prevalence, len(effects))
        self._set_outcome(outcome, sd, drift)
        self._means, self._variances = self._moments(effects, control_mean, sd, len(effects))
        self._description = describe(
            effects=effects,
            prevalence=self._prevalence,
            **({} if self._binary else {"sd": sd}),
            control_mean=control_mean,
            outcome=outcome,
            drift=drift,
        )

    def _cells(self) -> Truth:
        levels = (0.0, 1.0) if self._binary else None
        return Truth(
            self._prevalence[None], self._means[None], self._variances[None], levels, self._drift
        )


class CovariateScenario(_MeanModel):
    """Any covariates, with an effect that is any function of them.

    Parameters
    ----------
    covariates : callable
        ``covariates(n, rng)`` draws n rows from the baseline population, as an array or a
        DataFrame, with the NumPy Generator `rng`.
    effect : callable or float
        ``effect(X)`` is τ(x), treated minus control.
    sd : callable or float, default=1.0
        ``sd(X)`` gives one column, or two as [control, treated].
    control_mean : callable or float, default=0.0
        ``control_mean(X)`` is the mean outcome under control.
    outcome : {"normal", "binary"}, default="normal"
        "binary" reads the means as risks.
    drift : float, default=0.0
        Added to the mean of both arms in Stage 2.

    Examples
    --------
    >>> from skenrich import KLEnrichmentDesigner
    >>> from skenrich.simulation import CovariateScenario, simulate
    >>> scenario = CovariateScenario(lambda n, rng: rng.normal(size=(n, 3)), lambda X: 0.5 * X[:, 0])
    >>> result = simulate(KLEnrichmentDesigner(), scenario, n_subjects=600, n_trials=3, random_state=0)
    >>> bool((result.trials["target"] > 0).all())
    True
    """

    def __init__(
        self,
        covariates: Callable[[int, np.random.Generator], Any],
        effect: Callable[[Any], Any] | float,
        *,
        sd: Callable[[Any], Any] | float = 1.0,
        control_mean: Callable[[Any], Any] | float = 0.0,
        outcome: str = "normal",
        drift: float = 0.0,
    ) -> None:
        if not callable(covariates):
            raise TypeError("covariates must be a function of (n, rng) that returns n rows.")
        self._set_outcome(outcome, sd, drift)
        self._covariates, self._functions = covariates, (effect, control_mean, sd)
        self._description = describe(
            covariates=covariates,
            effect=effect,
            sd=sd,
            control_mean=control_mean,
            outcome=outcome,
            drift=drift,
        )

    def _draw(self, size: int, rng: np.random.Generator) -> Cohort:
        X = as_table(self._covariates(size, rng))
        if X.shape[0] != size:
            raise ValueError(f"covariates(n, rng) returned {X.shape[0]:,} rows for n={size:,}.")
        effect, control_mean, sd = (f(X) if callable(f) else f for f in self._functions)
        return Cohort(X, *self._moments(effect, control_mean, sd, size), np.arange(size))

    def _population(self, n_subjects: int, rng: np.random.Generator) -> Population:
        X, means, variances, source = self._draw(_REFERENCE_MULTIPLE * n_subjects, rng)
        return Population(X, np.ones(len(source)), means, variances)


class SurvivalScenario(_Grouped):
    """Subgroups with exponential event times and independent exponential censoring.

    The outcome is the pseudo-value of :func:`~skenrich.survival.restricted_mean` within stage, arm
    and subgroup, so effects are event-free time gained by the horizon. Stage 1 is followed to the
    horizon before the interim. The scenario yields one column, "subgroup", labelled from 0.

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
        ratios = _some_numbers(hazard_ratios, "hazard_ratios")
        medians = _per_row(control_median, "control_median", len(ratios))
        if min(ratios.min(), medians.min()) <= 0:
            raise ValueError("hazard_ratios and control_median must be positive.")
        self._set_prevalence(prevalence, len(ratios))
        self._horizon = check_number(horizon, "horizon", 0)
        censoring = check_number(censoring, "censoring", 0, 1, "[)")
        self._hazards = hazards = (
            np.log(2) / medians[:, None] * np.column_stack([np.ones_like(ratios), ratios])
        )

        def lost(rate: float) -> float:
            share = -np.expm1(-(hazards + rate) * horizon) * rate / (hazards + rate)
            return float(self._prevalence @ share.mean(axis=1)) - censoring

        fastest = 1e6 * (hazards.max() + 1 / horizon)
        self._loss_rate = (
            float(brentq(lost, 0, fastest, xtol=1e-18 * fastest)) if censoring else 0.0
        )
        self._means = -np.expm1(-hazards * horizon) / hazards
        self._variances = np.vectorize(self._pseudo_value_variance)(hazards)
        self._description = describe(
            hazard_ratios=ratios,
            horizon=horizon,
            control_median=control_median,
            prevalence=self._prevalence,
            censoring=censoring,
        )

    def _pseudo_value_variance(self, hazard: float) -> float:
        """The limit of Greenwood's formula for the restricted mean, per subject."""

        def integrand(time: float) -> float:
            remaining = np.expm1(-hazard * (self._horizon - time)) / hazard
            return float(remaining**2 * hazard * np.exp((self._loss_rate - hazard) * time))

        return float(quad(integrand, 0, self._horizon)[0])

    def _times(self, cohort: Cohort, arm: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The observed time, and whether it is an event."""
        event = rng.exponential(1 / self._hazards[cohort.source, arm])
        loss = rng.exponential(1 / self._loss_rate, len(arm)) if self._loss_rate else np.inf
        return np.minimum(event, loss), event <= loss

    def _respond(self, cohort: Cohort, arm: Array, stage: int, rng: np.random.Generator) -> Array:
        times = self._times(cohort, arm, rng)
        return restricted_mean(*times, horizon=self._horizon, strata=[cohort.source, arm])


def _some_numbers(values: Any, name: str) -> Array:
    numbers = read_numbers(values, name)
    if not len(numbers) or np.isnan(numbers).any():
        raise ValueError(f"{name} must be one or more numbers, none of them missing (NaN).")
    return numbers


def _per_row(values: Any, name: str, size: int) -> Array:
    numbers = _some_numbers([values] if np.ndim(values) == 0 else values, name)
    if np.ndim(values) and len(numbers) != size:
        raise ValueError(f"{name} must be one number or {size:,} of them; got {len(numbers):,}.")
    return np.broadcast_to(numbers, size)
