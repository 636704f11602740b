"""Subjects and their outcomes under a hard null. It imports nothing of the library's."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, logit

NEGATIVE, POSITIVE = 0, 1
PREVALENCE = 0.4  # of the positives
PROPENSITIES = {"1:1": 1 / 2, "2:1": 2 / 3, "1:2": 1 / 3}
BLOCK_SIZE = 6
_CONCENTRATED_LOSS = {"heavy": 0.8, "total": 1.0}
# The benefit in each subgroup: in SDs of the noise, or as a share of a binary outcome's risk.
BENEFITS = {
    "none": (0.0, 0.0),
    "in one subgroup": (0.0, 0.5),
    "harm in one subgroup": (-0.3, 0.0),
    "none on average": (-0.32, 0.48),
}
# A plain benefit is the same for everyone: in SDs of the noise, or in the log odds. A shaped
# prognosis hides part of it from an unadjusted test, so it is then the second number of each pair.
PLAIN_BENEFITS, PLAIN_LOG_ODDS = (0.4, 0.8), (1.1, 1.5)
SITE_SHARES = (0.28, 0.28, 0.17, 0.15, 0.06, 0.06)
COMMON_SITES = [0, 1, 2, 3]
_RARE_SHARE = 1 - sum(SITE_SHARES[site] for site in COMMON_SITES)


@dataclass(frozen=True)
class World:
    """Every subject sits at the edge of the null hypothesis, but for their subgroup's benefit."""

    outcome: str = "normal"  # or "skewed", or "binary" with a risk of about 0.1
    strong_prognosis: bool = False
    drift: bool = False
    missing: str = "none"  # or one of those in `chance_of_loss`
    benefit: str = "none"
    direction: int = 1
    is_ratio: bool = False
    has_margin: bool = False
    shape: str = ""  # of the prognosis: "skewed", or one of those in `shaped_prognosis`
    n_more_columns: int = 0  # they are noise, unless the prognosis is spread over them
    rare_noise: float = 0  # the SD of the noise at two rare sites; at 0 there are no sites

    @property
    def margin(self):
        if not self.has_margin:
            return 0.0
        if self.outcome == "binary":
            return 1.25 if self.is_ratio else 0.03
        return 1.05 if self.is_ratio else 0.25

    def candidates(self, size, rng):
        columns = {
            "group": np.where(rng.random(size) < PREVALENCE, POSITIVE, NEGATIVE),
            "severity": rng.normal(size=size),
            "age": rng.normal(60, 10, size),
        }
        if self.shape == "skewed":  # a log-normal laboratory value, entered raw
            columns["severity"] = np.exp(columns["severity"])
        for number in range(self.n_more_columns):
            columns[f"x{number}"] = rng.normal(size=size)
        if self.rare_noise:
            columns["site"] = rng.choice(len(SITE_SHARES), size, p=SITE_SHARES)
        return pd.DataFrame(columns)

    def severity(self, X):
        """Return each subject's severity on the scale on which it is standard normal."""
        column = X["severity"].to_numpy()
        return np.log(column) if self.shape == "skewed" else column

    def shaped_prognosis(self, X):
        """Return a prognosis with mean 0 that a model linear in X misses, or fits with much noise."""
        severity = self.severity(X)
        if self.shape == "curved":
            return 1 - severity**2
        if self.shape == "interacting":
            return severity * (0.6 + (X["age"].to_numpy() - 60) / 10)
        if self.shape == "in one subgroup":
            return severity * (X["group"].to_numpy() == POSITIVE)
        if self.shape == "spread":
            return 0.3 * (severity + X.filter(regex=r"^x\d").to_numpy().sum(axis=1))
        return 1.4 * severity

    def null_means(self, X, progress):
        """Each subject's mean under control, and under a treatment at the edge of the null."""
        severity = self.severity(X)
        if self.shape and self.outcome == "binary":
            control = expit(1.5 + 1.5 * severity + self.shaped_prognosis(X))
        elif self.shape:
            control = 8 + self.shaped_prognosis(X)
        elif self.outcome == "binary":
            slope, level = (1.4, -3.0) if self.strong_prognosis else (0.3, -2.3)
            control = 0.05 + 0.5 * expit(level + slope * severity)
            control += 0.04 * self.drift * (progress - 0.5)
        else:
            slope = 1.7 if self.strong_prognosis else 0.3
            control = 8 + slope * severity + 0.5 * (X["group"].to_numpy() == POSITIVE)
            control += self.drift * progress
        if self.is_ratio:
            return control, control * (self.margin or 1) ** -self.direction
        return control, control - self.direction * self.margin

    def benefits(self, X, progress):
        """How much better each subject does when treated than at the edge of the null."""
        if self.benefit == "plain" and self.outcome == "binary":
            risk = self.null_means(X, progress)[1]
            shift = self.direction * PLAIN_LOG_ODDS[bool(self.shape)]
            return np.abs(expit(logit(risk) + shift) - risk)
        if self.benefit == "plain":
            return np.full(len(X), PLAIN_BENEFITS[bool(self.shape)])
        if self.benefit == "harm at rare sites":  # and none on average
            return np.where(is_rare(X), -1.0, _RARE_SHARE / (1 - _RARE_SHARE))
        benefits = np.array(BENEFITS[self.benefit])[X["group"].to_numpy()]
        if self.outcome == "binary":
            return benefits * self.null_means(X, progress)[1]
        return benefits

    def outcomes(self, X, treated, stage, n_stages, rng):
        """One stage's outcomes, with NaN for those that are lost."""
        progress = (stage - 1) / (n_stages - 1)
        control, at_null = self.null_means(X, progress)
        mean = np.where(treated, at_null + self.direction * self.benefits(X, progress), control)
        if self.outcome == "binary":
            outcome = 1.0 * (rng.random(len(X)) < mean)
        elif self.outcome == "skewed":
            outcome = mean + rng.exponential(size=len(X)) - 1
        else:
            sd = np.where(is_rare(X), self.rare_noise, 1) if self.rare_noise else 1
            outcome = mean + sd * rng.normal(size=len(X))
        is_lost = rng.random(len(X)) < self.chance_of_loss(X, treated, stage)
        return np.where(is_lost, np.nan, outcome)

    def chance_of_loss(self, X, treated, stage):
        if self.missing == "by covariate and arm":
            # The treated who would do worst are the likeliest to leave, which mimics a benefit.
            leaving = expit(-1.2 - 1.2 * self.direction * self.severity(X))
            return np.where(treated, leaving, 0.1)
        if self.missing == "by prognosis and arm":  # so both models of weighting miss the shape
            leaving = expit(-1.2 - 1.2 * self.direction * self.shaped_prognosis(X))
            return np.where(treated, leaving, 0.1)
        if self.missing in _CONCENTRATED_LOSS:
            is_struck = (X["group"].to_numpy() == POSITIVE) & (stage == 2)
            return np.where(is_struck, _CONCENTRATED_LOSS[self.missing], 0.1)
        if self.missing == "at random":
            return np.full(len(X), 0.15)
        return np.zeros(len(X))


def is_rare(X):
    return ~np.isin(X["site"].to_numpy(), COMMON_SITES)


def randomise(X, propensity, in_blocks, rng):
    """Stage 1's arms: independent, or in permuted blocks within each subgroup."""
    if not in_blocks:
        return rng.random(len(X)) < propensity
    block = np.arange(BLOCK_SIZE) < round(BLOCK_SIZE * propensity)
    treated = np.empty(len(X), bool)
    for group in (NEGATIVE, POSITIVE):
        rows = np.flatnonzero(X["group"] == group)
        blocks = np.tile(block, (len(rows) // BLOCK_SIZE + 1, 1))
        treated[rows] = rng.permuted(blocks, axis=1).ravel()[: len(rows)]
    return treated
