"""Piecewise constant hazards: their event times, and what follows from them."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq

from skenrich._typing import Array

# SciPy's default for a whole integral, of which each change time would use up one.
_INTERVALS_IN_A_PERIOD = 50


class Hazards(NamedTuple):
    """`rates` has shape (row, arm, period). `loss` is the rate of censoring."""

    rates: Array
    starts: Array
    loss: float = 0.0

    def draw(self, cell: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The observed time, and whether it is an event, where `cell` is 2 * row + arm."""
        rates = self.rates.reshape(-1, len(self.starts)).T
        time = rng.standard_exponential(cell.shape) * (1 / rates[0]).take(cell)
        for start, before, rate in zip(self.starts[1:], rates, rates[1:], strict=False):
            time = np.where(time > start, start + (time - start) * (before / rate)[cell], time)
        loss = rng.exponential(1 / self.loss, cell.shape) if self.loss else np.inf
        return np.minimum(time, loss), time <= loss

    def effects(self) -> Array:
        """Minus the log hazard ratio, as (row, period)."""
        return np.asarray(np.log(self.rates[:, 0] / self.rates[:, 1]))

    def effect_range(self) -> tuple[float, float]:
        """The least and the greatest of them."""
        effects = self.effects()
        return float(effects.min()), float(effects.max())

    def exposure(self, horizon: float) -> Array:
        """The expected time at risk and uncensored in each period, up to the horizon."""
        widths = np.diff(np.minimum(np.append(self.starts, np.inf), horizon))
        leaving = self.rates + self.loss
        before = np.cumsum(leaving[..., :-1] * widths[:-1], axis=-1)
        reached = np.exp(-np.concatenate([np.zeros_like(leaving[..., :1]), before], axis=-1))
        return np.asarray(reached * -np.expm1(-leaving * widths) / leaving)

    def restricted_means(self, horizon: float) -> Array:
        """The event-free time up to the horizon."""
        return np.asarray(self._replace(loss=0.0).exposure(horizon).sum(axis=-1))

    def score_means(self) -> Array:
        """Roughly each arm's mean log-rank score under complete follow-up. Only its sign is relied on."""
        mean = self.rates.mean(axis=1, keepdims=True)
        return np.asarray(
            ((mean - self.rates) * self._replace(rates=mean).exposure(np.inf)).sum(axis=-1)
        )

    def pseudo_value_variances(self, horizon: float) -> Array:
        """The limit of Greenwood's formula for the restricted mean, per subject."""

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
        """With the rate of censoring that loses this share before both their event and the horizon."""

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
