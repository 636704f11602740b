"""A continuous tilt: its checked settings, and its fitted rule."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skenrich._data.frames import take
from skenrich._data.problems import is_quiet, quiet
from skenrich._data.trial import Covariates, Trial
from skenrich._design.influence import main_columns
from skenrich._design.rule import Enrolment
from skenrich._stats.cells import Units
from skenrich._stats.populations import Schedule
from skenrich._tilt.automatic import choose_tilt, detectable_effect
from skenrich._tilt.calibration import acceptance, find_cap, is_favoured
from skenrich._tilt.interim import TiltInterim
from skenrich._tilt.learning import Learners, Lessons, learn
from skenrich._tilt.surfaces import Surfaces, Utility
from skenrich._typing import Array, Seed
from skenrich.learners._folds import Folding, Folds

N_PROBES = 64
_MAX_PROBE_CELLS = 100_000


@dataclass(frozen=True)
class TiltBlueprint:
    """How to learn a tilt. A `screening_cost` chooses the penalty; with neither it is a hard cut-off."""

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

    def strata(self, X: Covariates) -> None:
        """A tilt has no subgroups."""
        return None

    def fit(self, trial: Trial, observed: Array) -> "TiltRule":
        """Make the interim decision."""
        return self.calibrate(trial, *self.learn(trial, observed))

    def learn(self, trial: Trial, observed: Array) -> tuple[Folds, Utility, Lessons]:
        """The costly part, which does not depend on the penalty."""
        propensity = round(float(trial.propensity[trial.stage == 1].mean()), 12)
        if self.allocation == "fixed":
            trial = replace(trial, propensity=np.nan_to_num(trial.propensity, nan=propensity))
        folding = Folding.of(self.cv, self.random_state, self.n_jobs)
        folds = Folds.split(trial.require_propensity(), observed, folding)
        utility = Utility(
            self.utility, self.direction, self.allocation, propensity, self.min_propensity
        )
        return folds, utility, learn(folds, utility, self.learners, self.screening_cost is not None)

    def calibrate(
        self, trial: Trial, folds: Folds, utility: Utility, lessons: Lessons
    ) -> "TiltRule":
        """Set the cap from the out-of-fold utilities."""
        penalty, rate, cost = self.penalty, self.min_acceptance_rate, self.screening_cost
        if cost is not None:
            so_far = self.schedule.looks[int(trial.stage.max()) - 1]
            effect, share = (
                detectable_effect(lessons.all_scores, len(lessons.all_scores) / so_far),
                1 - so_far,
            )
            penalty, rate = choose_tilt(lessons.utility, lessons.benefit, effect, share, cost, rate)
        elif penalty is None:  # ties at the cut-off are then accepted at random
            penalty = 1e-9 * (float(np.abs(lessons.utility).max()) or 1.0)
        cap = find_cap(lessons.utility, penalty, rate)
        accepted = acceptance(lessons.utility, cap, penalty)
        interim = TiltInterim.of(
            lessons,
            accepted,
            trial,
            self.schedule,
            self.direction,
            cost is not None,
        )
        rule = TiltRule(lessons.surfaces, utility, penalty, cap, interim, None)
        if not is_quiet():  # only a summary needs them
            baseline = folds.trial.X.take(np.flatnonzero(folds.trial.stage == 1))
            columns = main_columns(
                lambda X: rule.enrolment(Covariates(X)).acceptance, baseline, accepted
            )
            rule = replace(rule, interim=interim._replace(main_columns=columns))
        # Only real rows are sure to suit a user's model.
        return (
            rule if rule.is_ours else replace(rule, rows=take(trial.X.table, folds.rows[:N_PROBES]))
        )


@dataclass(frozen=True, eq=False)
class TiltRule:
    """Accept a candidate with probability min(1, exp((ĝ(x) − cap) / λ)).

    `rows` are those on which to probe the models; None means that they can be made up.
    """

    surfaces: Surfaces
    utility: Utility
    penalty: float
    cap: float
    interim: TiltInterim
    rows: Any

    @property
    def direction(self) -> int:
        return self.utility.direction

    @property
    def acceptance_rate(self) -> float:
        return self.interim.acceptance_rate

    @property
    def n_stage2(self) -> int:
        return self.interim.n_stage2

    @property
    def stage(self) -> int:
        return len(self.stage_sizes) + 1

    @property
    def schedule(self) -> Schedule:
        interim = self.interim  # format 1 kept only the sizes
        return Schedule(
            tuple(interim.looks or [interim.n_stage1 / (interim.n_stage1 + interim.n_stage2)])
        )

    @property
    def stage_sizes(self) -> list[int]:
        """The subjects that it saw in each stage."""
        return [self.interim.n_stage1, *self.interim.later_sizes]

    @property
    def adapts_propensity(self) -> bool:
        return self.utility.allocation != "fixed"

    @property
    def stage1_propensity_range(self) -> tuple[float, float]:
        low, high = self.interim.propensity_range
        return low, high

    def in_units(self, units: Units) -> Self:
        return replace(self, interim=self.interim.scaled(units.factor))

    def counted(self) -> None:
        """It keeps no moments of the outcome."""
        return None

    @property
    def expected_gain(self) -> float:
        """How far the effect in its stage should exceed that of the stages so far."""
        return self.interim.stage2_effect - self.interim.so_far[0]

    def favours(self, acceptance: Array) -> Array:
        """Whether a chance of acceptance is at least the mean one: a density ratio of 1 or more."""
        return is_favoured(acceptance, self.acceptance_rate)

    @property
    def is_ours(self) -> bool:
        """Whether it screens without any model or function of a user's."""
        return self.surfaces.is_ours and isinstance(self.utility.kind, str)

    def effect(self, X: Covariates) -> Array:
        return self.surfaces.effect(X)

    def variances(self, X: Covariates) -> Array:
        return self.surfaces.variances(X)

    def _utility(self, X: Covariates) -> tuple[Array, Array]:
        effect = self.effect(X)
        variances = self.variances(X) if self.utility.needs_variance else np.empty((0, 2))
        return self.utility(effect, variances, X)

    def enrolment(self, X: Covariates) -> Enrolment:
        utility, propensity = self._utility(X)
        return Enrolment(acceptance(utility, self.cap, self.penalty), propensity)

    def priority(self, X: Covariates) -> Array:
        return self._utility(X)[0]

    def strata(self, X: Covariates) -> None:
        return None

    def attributes(self) -> dict[str, Any]:
        return {
            "cate_learner_": self.surfaces.cate_learner,
            "penalty_": self.penalty,
            "kl_divergence_": self.interim.kl_divergence,
            "effective_sample_size_": self.interim.effective_sample_size,
            "n_missing_": sum(self.stage_sizes) - self.interim.n_outcomes,
        }

    def probe_rows(self) -> Any:
        """The rows that `replay` predicts."""
        if self.rows is not None:
            return self.rows
        encoder = self.surfaces.variance_model.encoder
        if encoder is None:  # a flat design reads no column
            return np.zeros((1, 1))
        width = len(encoder.numeric) + len(encoder.levels)
        return encoder.make_up(min(N_PROBES, max(_MAX_PROBE_CELLS // width, 4)))

    def replay(self) -> dict[str, list[float]]:
        """What the models give for the probe rows, here and now."""
        X = Covariates(self.probe_rows())
        with quiet():
            utility, propensity = self._utility(X)
            values = {"effect": self.effect(X), "utility": utility, "propensity": propensity}
        return {name: column.tolist() for name, column in values.items()}

    def state(self) -> dict[str, Any]:
        kind = self.utility.kind if isinstance(self.utility.kind, str) else "function"
        return {
            "kind": "tilt",
            "utility": vars(self.utility) | {"kind": kind},
            "penalty": self.penalty,
            "cap": self.cap if np.isfinite(self.cap) else None,
            "interim": self.interim._asdict(),
            "probe_rows": "made up" if self.is_ours else "Stage 1",
            "probes": self.replay(),
        }

    @classmethod
    def from_state(
        cls, state: dict[str, Any], surfaces: Surfaces, function: Any, rows: Any
    ) -> "TiltRule":
        """Restore the rule as it was locked, around its models and any utility `function`."""
        utility = Utility(**state["utility"] | ({"kind": function} if callable(function) else {}))
        cap = -np.inf if state["cap"] is None else state["cap"]
        return cls(surfaces, utility, state["penalty"], cap, TiltInterim(**state["interim"]), rows)
