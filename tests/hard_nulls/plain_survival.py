"""Subjects and their event times under a hard null. It imports nothing of the library's."""

from dataclasses import dataclass

import numpy as np
from hard_nulls.plain_trials import POSITIVE, World

FOLLOW_UP = 2.0
HORIZON = 1.0
DELAY = 0.4
# Minus the log hazard ratio in each subgroup, beyond the edge of the null hypothesis.
BENEFITS = {
    "none": (0.0, 0.0),
    "in one subgroup": (0.0, 0.6),
    "harm in one subgroup": (-0.2, 0.0),
    "plain": (0.7, 0.7),
}


@dataclass(frozen=True)
class SurvivalWorld(World):
    """Times are Weibull, and about two thirds of the subjects have the event."""

    dropout: str = "none"
    is_delayed: bool = False
    log_ratio: float = 0.0  # that everyone has, where there is no margin

    @property
    def margin(self):
        return 1.3 if self.has_margin else 0.0

    def benefits(self, X, progress):
        return np.array(BENEFITS[self.benefit])[X["group"].to_numpy()]

    def times(self, X, treated, stage, n_stages, rng):
        """One stage's times and events, once its follow-up has ended."""
        time, lost = self.fates(X, treated, stage, n_stages, rng)
        end = np.minimum(lost, rng.uniform(0.6 * FOLLOW_UP, FOLLOW_UP, len(X)))
        return np.minimum(time, end), time <= end

    def fates(self, X, treated, stage, n_stages, rng):
        """Return the time of each subject's event, and the time at which they would drop out."""
        severity = self.severity(X)
        prognosis = 0.3 * severity
        if self.strong_prognosis:  # it is not linear, so that a working model is wrong
            prognosis = 0.8 * severity + 0.6 * (severity > 0.5)
        if self.shape:  # a curve is turned over, so that the hazard is high at both ends
            slope = {"curved": -0.6, "in one subgroup": 0.9}.get(self.shape, 0.8)
            prognosis = slope * self.shaped_prognosis(X)
            prognosis += 1  # what a model misses matters most when most subjects have the event
        progress = (stage - 1) / (n_stages - 1)
        log_rate = -0.7 + prognosis + 0.7 * (X["group"].to_numpy() == POSITIVE)
        log_rate += 0.5 * self.drift * (progress - 0.5)
        log_ratio = self.log_ratio + self.direction * np.log(self.margin or 1)
        # These are on the clock of the cumulative hazard, on which a time is exponential.
        clock = rng.exponential(np.exp(-log_rate - treated * log_ratio))
        onset = DELAY**1.3 * self.is_delayed
        stretch = np.exp(self.direction * treated * self.benefits(X, progress))
        time = np.where(clock > onset, onset + (clock - onset) * stretch, clock) ** (1 / 1.3)
        return time, rng.exponential(1 / self.rate_of_loss(severity, treated))

    def rate_of_loss(self, severity, treated):
        """Where it depends on both, the treated who would do worst are the likeliest to leave."""
        by_arm = np.where(treated, 0.5, 0.05)
        by_covariate = np.exp(0.8 * self.direction * severity)
        return {
            "none": np.full(len(severity), 0.02),
            "by arm": by_arm,
            "by arm, in control": np.where(treated, 0.05, 0.5),
            "by covariate": 0.25 * by_covariate,
            "by both": by_arm * by_covariate,
            "by both, mildly": np.where(treated, 0.3, 0.1) * by_covariate**0.5,
        }[self.dropout]


def cut_short(time, event, rng):
    """As a look sees a stage that has only just closed: about a third of its events."""
    followed = rng.uniform(0, 0.8, len(time))
    return np.minimum(time, followed), event & (time <= followed)
