"""The fitted rule of a continuous tilt."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.frames import take
from skenrich._data.outcomes import Outcomes
from skenrich._data.problems import warn
from skenrich._data.settings import check_number
from skenrich._rules import plausibility, wording
from skenrich._rules.protocol import Analysis, Enrolment, Options, Population
from skenrich._rules.tilt_analysis import analyse_scores, check_tilt_estimand
from skenrich._subgroups.cells import contrast
from skenrich._subgroups.forecast import Forecast
from skenrich._subgroups.policy import planned_stage2
from skenrich._summary import Summary, summarise
from skenrich._tilt.calibration import acceptance, divergence, find_cap
from skenrich._tilt.learning import Learned, Surfaces, Utility
from skenrich._typing import Array

_N_PROBES = 64
_N_CHECKED = 2000


@dataclass(frozen=True)
class TiltRule:
    """Accept a candidate with probability min(1, exp((ĝ(x) − cap) / λ)).

    `interim` holds Stage 1 statistics as plain numbers. `probes` are Stage 1 covariate rows, and
    `probe_values` what the models gave for them when fitted.
    """

    surfaces: Surfaces
    utility: Utility
    penalty: float
    cap: float
    interim: dict[str, Any]
    probes: Any
    probe_values: dict[str, list[float]]

    default_estimand = "enrolled"

    @classmethod
    def calibrate(
        cls,
        X: Any,
        learned: Learned,
        utility: Utility,
        *,
        penalty: float,
        min_acceptance_rate: float | None,
        stage1_propensity: Array,
        stage1_fraction: float,
    ) -> "TiltRule":
        """Set the cap from the out-of-fold utilities of the rows in X."""
        n_stage1 = len(stage1_propensity)
        cap = find_cap(learned.utility, penalty, min_acceptance_rate)
        accepted = acceptance(learned.utility, cap, penalty)
        ratio, scores = accepted / accepted.mean(), learned.scores
        # The effect to expect comes from weights that never saw the subject's own outcome.
        honest = np.empty(len(ratio))
        honest[np.argsort(learned.fold_utility, kind="stable")] = np.sort(ratio)
        interim = {
            "n_stage1": n_stage1,
            "propensity_range": [float(stage1_propensity.min()), float(stage1_propensity.max())],
            "n_outcomes": len(scores),
            "n_stage2": planned_stage2(n_stage1, stage1_fraction),
            "acceptance_rate": float(accepted.mean()),
            "kl_divergence": divergence(ratio),
            "effective_sample_size": float(len(ratio) / np.mean(ratio**2)),
            "acceptance_quantiles": np.quantile(accepted, [0.1, 0.5, 0.9]).tolist(),
            "stage2_mean_acceptance": float(np.mean(ratio * accepted)),
            "baseline_effect": float(scores.mean()),
            "baseline_variance": float(scores.var(ddof=1)),
            "stage2_effect": float(np.mean(honest * scores)),
            "stage2_variance": float(np.mean(ratio * learned.variance)),
        }
        probes = take(X, np.arange(min(len(scores), _N_PROBES)))
        rule = cls(learned.surfaces, utility, penalty, cap, interim, probes, {})
        wording.warn_if_costly(rule.acceptance_rate, rule.n_stage2)
        return replace(rule, probe_values=rule.replay()["probes"])

    @property
    def direction(self) -> int:
        return self.utility.direction

    @property
    def acceptance_rate(self) -> float:
        return float(self.interim["acceptance_rate"])

    @property
    def n_stage2(self) -> int:
        return int(self.interim["n_stage2"])

    def effect(self, X: Any) -> Array:
        return self.surfaces.effect(X)

    def variances(self, X: Any) -> Array:
        return self.surfaces.variances(X)

    def _utility(self, X: Any) -> tuple[Array, Array]:
        effect = self.effect(X)
        variances = self.variances(X) if self.utility.needs_variance else np.empty((0, 2))
        return self.utility(effect, variances, X)

    def enrolment(self, X: Any) -> Enrolment:
        utility, propensity = self._utility(X)
        return Enrolment(acceptance(utility, self.cap, self.penalty), propensity)

    def strata(self, X: Any) -> None:
        return None

    def replay(self) -> dict[str, Any]:
        utility, propensity = self._utility(self.probes)
        values = {"effect": self.effect(self.probes), "utility": utility, "propensity": propensity}
        return {"probes": {name: column.tolist() for name, column in values.items()}}

    def attributes(self) -> dict[str, Any]:
        return {
            "cate_learner_": self.surfaces.cate_learner,
            "kl_divergence_": self.interim["kl_divergence"],
            "effective_sample_size_": self.interim["effective_sample_size"],
            "n_missing_": self.interim["n_stage1"] - self.interim["n_outcomes"],
        }

    def state(self) -> dict[str, Any]:
        kind = self.utility.kind if isinstance(self.utility.kind, str) else "function"
        return {
            "kind": "tilt",
            "utility": vars(self.utility) | {"kind": kind},
            "penalty": self.penalty,
            "cap": self.cap if np.isfinite(self.cap) else None,
            "interim": self.interim,
            "probes": self.probe_values,
        }

    def summary(self) -> Summary:
        interim, utility = self.interim, self.utility
        low, middle, high = interim["acceptance_quantiles"]
        rows = {
            "acceptance rate": self.acceptance_rate,
            "planned Stage 2 subjects": self.n_stage2,
            "expected number to screen": round(self.n_stage2 / self.acceptance_rate),
            "KL divergence from baseline": interim["kl_divergence"],
            "effective sample size": interim["effective_sample_size"],
            "effect at baseline": interim["baseline_effect"],
            "effect in Stage 2 (out of fold)": interim["stage2_effect"],
        }
        named = {"effect": "benefit", "standardized": "benefit relative to its noise"}
        favoured = named[utility.kind] if isinstance(utility.kind, str) else "utility"
        treat = f"a probability of {utility.stage1_propensity:.3g}, Stage 1's average"
        if utility.allocation == "neyman":
            treat = "a probability that favours their noisier arm"
        notes = [
            f"Whom to enrol: the greater a candidate's predicted {favoured}, the likelier they are "
            f"to be accepted. The probability is {middle:.2f} for the median candidate, and {low:.2f} "
            f"and {high:.2f} at the 10th and 90th percentiles. Subjects are treated with {treat}.",
            wording.screening_note(self.acceptance_rate, self.n_stage2),
            "The effective sample size is how many Stage 1 subjects stand for those whom Stage 2 "
            "favours. The two effects are interim estimates, not results.",
            wording.interim_note(
                interim["n_stage1"], self.attributes()["n_missing_"], self.direction
            ),
        ]
        table = pd.Series(rows, name="value", dtype=float).to_frame()
        return summarise(table, "Stage 2 plan, by covariates", notes)

    def analyse(self, X: Any, outcomes: Outcomes, options: Options) -> Analysis:
        plausibility.require_stage1_propensity(outcomes, np.array(self.interim["propensity_range"]))
        late = np.flatnonzero(outcomes.stage == 2)
        propensity = outcomes.propensity.copy()
        unknown = np.isnan(propensity[late])
        if self.utility.allocation == "fixed" or not unknown.any():
            # The models are then needed only for a check, which a sample of the rows can serve.
            propensity[late[unknown]] = self.utility.stage1_propensity
            late = late[:: 1 + len(late) // _N_CHECKED]
        enrolment = self.enrolment(take(X, late))
        plausibility.warn_of_other_propensity(propensity[late], enrolment.propensity)
        self._warn_if_not_tilted(enrolment.acceptance)
        propensity[late] = np.where(
            np.isnan(propensity[late]), enrolment.propensity, propensity[late]
        )
        return analyse_scores(X, replace(outcomes, propensity=propensity), options)

    def _warn_if_not_tilted(self, accepted: Array) -> None:
        expected = self.interim["stage2_mean_acceptance"]
        noise = accepted.std() * np.sqrt(
            1 / len(accepted) + 1 / self.interim["effective_sample_size"]
        )
        # The margin is the accuracy of the out-of-fold calibration itself.
        if expected - accepted.mean() > plausibility.Z_LIMIT * noise + 0.05:
            warn(
                "Stage 2 covariates are implausible under the design: its subjects' mean acceptance "
                f"probability is {accepted.mean():.2f}, where {expected:.2f} was expected. "
                f"{plausibility.CHECK_DESIGN}"
            )

    def forecast(self, n_stage2: int, effect: Any, estimand: str) -> Forecast:
        check_tilt_estimand(estimand)
        interim = self.interim
        if estimand == "baseline":
            raise ValueError("Stage 2 of a tilt adds nothing to the baseline estimand.")
        effect = interim["stage2_effect"] if effect is None else check_number(effect, "effect")
        n_stage1, size = interim["n_stage1"], interim["n_stage1"] + n_stage2
        seen = interim["baseline_variance"] * interim["n_outcomes"]
        unseen = (
            interim["baseline_variance"] * n_stage1 - seen + interim["stage2_variance"] * n_stage2
        )
        total = np.array([n_stage1 * interim["baseline_effect"] + n_stage2 * effect])
        return Forecast(total / size, np.sqrt([unseen]) / size, np.sqrt([seen + unseen]) / size)

    def true_effect(self, population: Population, estimand: str, stage1_share: float) -> float:
        effects = contrast(population.means)
        baseline = float(np.average(effects, weights=population.weights))
        if estimand == "baseline":
            return baseline
        weights = population.weights * self.enrolment(population.X).acceptance
        enriched = float(np.average(effects, weights=weights))
        return stage1_share * baseline + (1 - stage1_share) * enriched
