"""A tilt's validated settings, and the rule that they give at a look (an interim analysis)."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from skenrich._data.frames import take
from skenrich._data.kinds import HAZARDS
from skenrich._data.problems import is_quiet
from skenrich._data.trial import Covariates, Trial
from skenrich._plan.mode import Rule
from skenrich._plan.plan import ClosedPlan, EstimatorPlan
from skenrich._plan.truth import Reference
from skenrich._stats.populations import Schedule
from skenrich._tilt import words
from skenrich._tilt.fitting.automatic import choose_tilt, detectable_effect
from skenrich._tilt.fitting.calibration import acceptance, find_cap
from skenrich._tilt.fitting.interim import TiltInterim
from skenrich._tilt.fitting.learning import HeldOutFits, Learners, learn
from skenrich._tilt.fitting.surfaces import Utility
from skenrich._tilt.mode import TiltMode
from skenrich._tilt.rule import N_PROBES, TiltRule
from skenrich._typing import Array, Seed
from skenrich.learners._crossfit import OWN_FOLDING
from skenrich.learners._folds import Folding, Folds
from skenrich.learners._influence import main_columns
from skenrich.learners._missing import after_weighting, completed


class LearnedTilt(NamedTuple):
    """The models that a look fitted to one trial, before the penalty and the cap are set."""

    trial: Trial
    folds: Folds
    utility: Utility
    fits: HeldOutFits

    @property
    def key(self) -> Hashable:
        """A key that no other trial shares, since each trial is calibrated on its own."""
        return id(self)


@dataclass(frozen=True)
class TiltBlueprint(TiltMode):
    """The validated settings for learning a tilt.

    If `screening_cost` is given, it chooses the penalty. With neither a cost nor a `penalty`, the rule is
    a hard cut-off.
    """

    schedule: Schedule
    direction: int
    learners: Learners
    penalty: float | None
    min_acceptance_rate: float | None
    utility: str | Callable[..., Any] = "effect"
    allocation: str = "fixed"
    min_propensity: float = 0.1
    cv: Any = 5
    n_jobs: int | None = None
    random_state: Seed = 0
    screening_cost: float | None = None
    subgroup = None
    populations = None
    tuning_trials = 1000

    describe = words.describe_blueprint
    describe_claims = words.describe_claims
    name_claims = words.name_claims

    def learn(self, trial: Trial, missing: str, before: Any = None) -> LearnedTilt:
        trial = completed(trial.at_look(None), missing, self.learners.outcome, OWN_FOLDING)
        missing, outcome_learner = after_weighting(missing, self.learners.outcome)
        observed = trial.observed(missing)
        propensity = round(float(trial.propensity[trial.stage == 1].mean()), 12)
        filled = trial
        if self.allocation == "fixed":
            filled = replace(trial, propensity=np.nan_to_num(trial.propensity, nan=propensity))
        folding = Folding.of(self.cv, self.random_state, self.n_jobs)
        folds = Folds.split(filled.require_propensity(), observed, folding)
        utility = Utility(
            self.utility, self.direction, self.allocation, propensity, self.min_propensity
        )
        learners = self.learners._replace(outcome=outcome_learner)
        fits = learn(folds, utility, learners, automatic=self.screening_cost is not None)
        return LearnedTilt(trial, folds, utility, fits)

    def decide(self, learned: Sequence[LearnedTilt]) -> list[Rule]:
        return [self.rule_for(*tilt) for tilt in learned]

    def rule_for(self, trial: Trial, folds: Folds, utility: Utility, fits: HeldOutFits) -> Rule:
        """Return one trial's rule, with the cap and any automatic penalty set from out-of-fold utilities."""
        penalty = self.penalty
        rate = self.min_acceptance_rate
        cost = self.screening_cost
        if cost is not None:
            so_far = self.schedule.looks[int(trial.stage.max()) - 1]
            effect = detectable_effect(fits.all_scores.std(), len(fits.all_scores) / so_far)
            penalty, rate = choose_tilt(fits.utility, fits.benefit, effect, 1 - so_far, cost, rate)
        elif penalty is None:  # a hard cut-off; ties at it are accepted at random
            penalty = 1e-9 * (float(np.abs(fits.utility).max()) or 1.0)
        cap = find_cap(fits.utility, penalty, rate)
        accepted = acceptance(fits.utility, cap, penalty)
        interim = TiltInterim.of(
            fits, accepted, trial, self.schedule, self.direction, cost is not None, events_of(folds)
        )
        rule = TiltRule(fits.surfaces, utility, penalty, cap, interim, None)
        if not is_quiet():  # only a summary needs the most influential columns
            baseline = folds.trial.X.take(np.flatnonzero(folds.trial.stage == 1))
            columns = main_columns(
                lambda X: rule.enrolment(Covariates(X)).acceptance, baseline, accepted
            )
            rule = replace(rule, interim=interim._replace(main_columns=columns))
        if rule.is_ours:
            return rule
        # Only real rows are sure to suit a user's model.
        return replace(rule, rows=take(trial.X.table, folds.rows[:N_PROBES]))

    def seeded(self, seed: int) -> Self:
        return replace(self, random_state=seed) if self.random_state is None else self

    def for_outcome(self, kind: str, planned_kind: str) -> Self:
        return self

    def on_cells(self, table: Any) -> None:
        return None

    def refit_cautions(self, trial: Trial) -> list[str]:
        if self.allocation == "fixed" or not np.isnan(trial.propensity[trial.stage > 1]).any():
            return []
        return [
            f"The Stage {trial.stage.max()} propensities come from refitting the tilt, and a refit need "
            "not repeat the fit that randomised. Pass the fitted design, or record propensity=."
        ]

    def scenario_cautions(
        self, reference: Callable[[], Reference], closed: ClosedPlan | None
    ) -> list[str]:
        return []

    def remedies(self, plan: EstimatorPlan | None) -> list[str]:
        return []


def events_of(folds: Folds) -> tuple[Array, Array] | None:
    """Return the event indicators of all subjects and of Stage 1's, or None without a hazard ratio."""
    trial = folds.trial
    if trial.times is None or trial.kind != HAZARDS:
        return None
    return trial.times.event, trial.times.event[trial.stage == 1]
