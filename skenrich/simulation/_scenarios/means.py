"""Scenarios with normal or binary outcomes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skenrich._data.settings import check_choice, check_number
from skenrich._stats.arms import by_arm
from skenrich._subgroups.cells.sampling import TrueCells
from skenrich._typing import Array
from skenrich.simulation._scenarios.groups import Grouped, align, per_row, some_numbers
from skenrich.simulation._scenarios.model import Cohort, Sampled, Scenario, TrueModel, describe


class _MeanModel(TrueModel):
    """Normal or binary outcomes around given means."""

    def set_outcome(self, outcome: str, sd: Any, drift: float) -> None:
        self.binary = check_choice(outcome, "outcome", ("normal", "binary")) == "binary"
        self.drift = check_number(drift, "drift")
        if self.binary and not (np.isscalar(sd) and sd == 1):
            raise ValueError(
                'sd has no meaning with outcome="binary", where risks set the variance.'
            )

    def moments(self, effects: Any, control_mean: Any, sd: Any, size: int) -> tuple[Array, Array]:
        """Return the outcome's true means and variances, each of shape (size, arm)."""
        control = per_row(control_mean, "control_mean", size)
        means = by_arm(control, control + per_row(effects, "effects", size))
        if self.binary:
            low = means.min() + min(self.drift, 0)
            high = means.max() + max(self.drift, 0)
            if low < -1e-12 or high > 1 + 1e-12:
                raise ValueError(
                    'With outcome="binary", control_mean plus the effect and the drift is a risk in '
                    f"[0, 1]; it ranges from {low:g} to {high:g}."
                )
            return means, np.maximum(means * (1 - means), 1e-12)
        if isinstance(sd, int | float) and 0 < sd < np.inf:
            return means, np.full(means.shape, float(sd) ** 2)
        arms = np.transpose(sd) if np.ndim(sd) == 2 else [sd]
        sds = np.array([per_row(arm, "sd", size) for arm in arms]).T
        if (np.ndim(sd) == 2 and sds.shape[1] != 2) or sds.min() <= 0:
            raise ValueError("sd must be positive, with one column or two: [control, treated].")
        return means, np.broadcast_to(sds**2, means.shape)

    def respond(self, cohort: Cohort, arm: Array, stage: int, rng: np.random.Generator) -> Array:
        own = np.arange(0, 2 * len(arm), 2) + arm  # in the flattened (row, arm) tables
        mean = cohort.means.take(own) + self.drift * (stage > 1)
        if self.binary:
            return np.asarray(rng.random(len(arm)) < mean, dtype=float)
        return np.asarray(
            mean + np.sqrt(cohort.variances.take(own)) * rng.standard_normal(len(arm))
        )


class _SubgroupModel(Grouped, _MeanModel):
    def cells(self, order: Array) -> TrueCells:
        shares, means, variances = (
            x[order][None] for x in (self.prevalence, self.means, self.variances)
        )
        return TrueCells(shares, means, variances, (0.0, 1.0) if self.binary else None, self.drift)


class _CovariateModel(Sampled, _MeanModel):
    def cohort(self, X: Any, values: list[Any]) -> Cohort:
        effect, control_mean, sd = values
        return Cohort(X, *self.moments(effect, control_mean, sd, X.shape[0]), np.arange(X.shape[0]))


class SubgroupScenario(Scenario):
    """Subgroups with normal or binary outcomes.

    Give the values for the subgroups as dicts or Series, and they are matched by label. The
    scenario's one column and the results then use those labels; otherwise they count from 0. That
    column takes the name that the design gives as `subgroup`; a pipeline sees it as "subgroup".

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
        Added to the mean of both arms after Stage 1.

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
        labels, (effects, prevalence, sd, control_mean) = align(
            effects=effects, prevalence=prevalence, sd=sd, control_mean=control_mean
        )
        effects = some_numbers(effects, "effects")
        self._model = model = _SubgroupModel(labels, prevalence, len(effects))
        model.set_outcome(outcome, sd, drift)
        model.means, model.variances = model.moments(effects, control_mean, sd, len(effects))
        self._description = describe(
            effects=effects if labels is None else dict(zip(labels, effects.tolist(), strict=True)),
            prevalence=model.prevalence,
            **({} if model.binary else {"sd": sd}),
            control_mean=control_mean,
            outcome=outcome,
            drift=drift,
        )


class CovariateScenario(Scenario):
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
        Added to the mean of both arms after Stage 1.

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
        self._model = model = _CovariateModel(covariates, effect, control_mean, sd)
        model.set_outcome(outcome, sd, drift)
        self._description = describe(
            covariates=covariates,
            effect=effect,
            sd=sd,
            control_mean=control_mean,
            outcome=outcome,
            drift=drift,
        )
