"""Piecewise exponential survival: drawing event times, and the true values that the hazards imply."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq

from skenrich._typing import Array

# SciPy's default for a whole integral, of which each change time would use up one.
_INTERVALS_IN_A_PERIOD = 50


class Hazards(NamedTuple):
    """Piecewise constant hazards, with independent exponential censoring.

    `rates` has shape (row, arm, period), where a row is a subgroup or a subject. `starts` has the time
    at which each period begins, and `loss` is the rate of censoring.
    """

    rates: Array
    starts: Array
    loss: float = 0.0

    def draw(self, cell: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw observed times and event indicators, in the shape of `cell`, which is 2 * row + arm."""
        rates = self.rates.reshape(-1, len(self.starts)).T
        time = rng.standard_exponential(cell.shape) * (1 / rates[0]).take(cell)
        for start, before, rate in zip(self.starts[1:], rates, rates[1:], strict=False):
            time = np.where(time > start, start + (time - start) * (before / rate)[cell], time)
        loss = rng.exponential(1 / self.loss, cell.shape) if self.loss else np.inf
        return np.minimum(time, loss), time <= loss

    def effects(self) -> Array:
        """Return minus the log hazard ratio, of shape (row, period)."""
        return np.asarray(np.log(self.rates[:, 0] / self.rates[:, 1]))

    def effect_range(self) -> tuple[float, float]:
        """Return the least and the greatest of minus the log hazard ratio, over all rows and periods."""
        effects = self.effects()
        return float(effects.min()), float(effects.max())

    def exposure(self, horizon: float) -> Array:
        """Return the expected time at risk in each period up to the horizon, in the shape of `rates`.

        This is R (1 − exp(−h w)) / h, where h is the period's event rate plus `loss`, w is its width
        before the horizon, and R is the probability of being at risk at its start.
        """
        widths = np.diff(np.minimum(np.append(self.starts, np.inf), horizon))
        leaving = self.rates + self.loss
        before = np.cumsum(leaving[..., :-1] * widths[:-1], axis=-1)
        reached = np.exp(-np.concatenate([np.zeros_like(leaving[..., :1]), before], axis=-1))
        return np.asarray(reached * -np.expm1(-leaving * widths) / leaving)

    def restricted_means(self, horizon: float) -> Array:
        """Return the restricted mean survival time (RMST) up to the horizon, of shape (row, arm)."""
        return np.asarray(self._replace(loss=0.0).exposure(horizon).sum(axis=-1))

    def score_means(self) -> Array:
        """Return roughly each arm's mean log-rank score under complete follow-up, of shape (row, arm).

        This is Σ (λ̄ − λ) × the exposure at λ̄ over the periods, where λ̄ is the mean rate of the two arms.
        Only the sign is relied on.
        """
        mean = self.rates.mean(axis=1, keepdims=True)
        return np.asarray(
            ((mean - self.rates) * self._replace(rates=mean).exposure(np.inf)).sum(axis=-1)
        )

    def pseudo_value_variances(self, horizon: float) -> Array:
        """Return the asymptotic variance per subject of the estimated RMST, of shape (row, arm).

        This is the limit of Greenwood's formula, ∫ m(t)² λ(t) S(t) / G(t) dt from 0 to the horizon. S is
        survival, G the probability of being uncensored, and m(t) the restricted mean time left at t.
        """

        def integrand(time: float, rates: Array) -> float:
            period = int(np.searchsorted(self.starts, time, side="right")) - 1
            ahead = Hazards(rates[period:], np.maximum(self.starts[period:] - time, 0))
            spent = rates[: period + 1] @ np.diff(np.append(self.starts[: period + 1], time))
            return float(
                ahead.restricted_means(horizon - time) ** 2
                * rates[period]
                * np.exp(self.loss * time - spent)
            )

        points = self.starts[(self.starts > 0) & (self.starts < horizon)].tolist() or None
        limit = _INTERVALS_IN_A_PERIOD * len(self.starts)
        return np.apply_along_axis(
            lambda x: quad(integrand, 0, horizon, (x,), points=points, limit=limit)[0],
            2,
            self.rates,
        )

    def losing(self, share: float, horizon: float, weights: Array) -> "Hazards":
        """Return the hazards with the rate of censoring that loses this `share` of the subjects.

        A subject is lost if censored before both their event and the horizon. `weights` are the rows'
        shares of the population, and the arms count equally.
        """

        def excess(loss: float) -> float:
            return (
                loss
                * float(
                    weights @ self._replace(loss=loss).exposure(horizon).sum(axis=2).mean(axis=1)
                )
                - share
            )

        fastest = 1e6 * (self.rates.max() + 1 / horizon)
        return self._replace(
            loss=float(brentq(excess, 0, fastest, xtol=1e-18 * fastest)) if share else 0.0
        )
