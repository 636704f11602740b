"""The KL-penalised enrichment designer."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from skenrich._data.settings import check_choice, check_number, refuse_settings, require_one_look
from skenrich._design.base import BaseDesigner
from skenrich._plan.mode import Blueprint
from skenrich._subgroups.blueprint import SubgroupBlueprint
from skenrich._subgroups.policies.penalised import PenalisedPolicy
from skenrich._tilt.blueprint import TiltBlueprint
from skenrich._tilt.fitting.learning import Learners
from skenrich._typing import Seed
from skenrich.learners._averaging import ModelAveragingRegressor

_TILT_ONLY = {
    "cate_learner": None,
    "outcome_learner": None,
    "variance_learner": None,
    "utility": "standardized",
    "cv": 5,
}


class KLEnrichmentDesigner(BaseDesigner):
    """Choose whom Stage 2 enrols, trading power against distance from the baseline population.

    With `subgroup`, the design is the mixture of subgroups that maximises the standardised effect
    minus `penalty` times its KL divergence from baseline. Without it, the design is an exponential
    tilt towards covariates with a high learned utility, and needs no cut-offs.

    Parameters
    ----------
    cate_learner : estimator, optional
        Tilt only. Learns τ(x): a scikit-learn regressor or pipeline (wrapped in
        :class:`~skenrich.learners.DRLearner`), any learner from :mod:`skenrich.learners`, or a bare
        econml estimator. The default accepts text and missing values: it is
        :class:`~skenrich.learners.ModelAveragingRegressor` with ``penalty="auto"``, and otherwise
        a sparse model.
    subgroup : str, int or list of them, optional
        The name or position of the column that holds the subgroups, or several columns to cross.
        None gives a continuous tilt.
    penalty : float or "auto", default=0.5
        λ. Larger values keep Stage 2 closer to baseline. Zero is allowed for subgroups only. For a
        tilt, prefer "auto": it declines candidates only as far as the expected gain in power pays
        for the screening, and within `min_acceptance_rate` (0.1 if that is not given).
    screening_cost : float, default=0.2
        Only with ``penalty="auto"``. c, the cost of one declined candidate, in enrolled subjects.
    stage1_fraction : float, default=0.5
        κ, the planned share of all subjects who are enrolled in Stage 1.
    looks : sequence of float, optional
        In place of `stage1_fraction`: the shares of all subjects at which to plan again, such as
        ``[0.25, 0.5, 0.75]``, for up to 20 stages.
    greater_is_better : bool, default=True
        Whether a higher outcome is a benefit. Effects are reported as treated minus control
        either way.
    prevalence : dict or array-like, optional
        Subgroups only. The baseline shares q, by label or in sorted label order. By default they
        are estimated from Stage 1, and the standard error allows for that.
    allocation : {"fixed", "neyman", "joint", "stagewise"}, default="fixed"
        How Stage 2 randomises. "fixed" keeps Stage 1's probability of treatment (for a tilt, its
        average), and "neyman" favours the noisier arm. The other two, for subgroups only, optimise
        the probability together with the mixture; prefer "stagewise".
    allocation_penalty : float, default=0.0
        λ₂, which holds "joint" and "stagewise" near Stage 1's probability of treatment.
    min_propensity : float, default=0.1
        An adapted probability of treatment stays this far from 0 and 1.
    min_acceptance_rate : float, optional
        The screening budget r: each stage expects to accept at least this share of candidates.
    utility : {"standardized", "effect"} or callable, default="standardized"
        Tilt only. g(x): τ(x) / √V(x), τ(x), or ``utility(effect, variance, X)``. The `effect`
        passed is signed so that greater is better, and `variance` is V(x).
    outcome_learner : regressor or classifier, optional
        Tilt only. Learns μ(d, x). The default is ridge regression.
    variance_learner : regressor, optional
        Tilt only. Learns σ²(d, x) from out-of-fold squared residuals.
    cv : int or splitter, default=5
        Tilt only. The folds for cross-fitting and calibration.
    missing : {"raise", "drop", "weight"}, default="raise"
        "drop" leaves subjects without an outcome out of the estimates. They still count towards
        the prevalence and the size of their stage. "weight" allows for them by their covariates.
    n_jobs : int, optional
        The number of folds fitted at once.
    random_state : int, Generator or RandomState, optional
        Seeds the folds, and any learner that has no seed of its own.

    Attributes
    ----------
    stage_ : int
        The stage that it plans: one more than it was fitted on. Below, "Stage 2" means that stage.
    acceptance_rate_ : float
        The expected share of candidates accepted.
    expected_screened_ : float
        The expected number of candidates needed to fill the planned Stage 2.
    kl_divergence_ : float
        The divergence of the Stage 2 population from baseline.
    n_missing_ : int
        The number of subjects without an outcome.
    subgroups_ : ndarray
        Subgroups only. The sorted labels, which order the arrays below.
    prevalence_, effects_, variances_ : ndarray
        q, τ̂ and V̂ = σ̂²(1) / e + σ̂²(0) / (1 − e), at the Stage 2 probability e.
    mixture_, stage2_mixture_, stage2_propensity_ : ndarray
        The optimal shares p̂* over all stages, the shares in Stage 2, and e.
    penalty_bound_ : float
        Two subgroups and one look only. λ̃ of Lemma 1: above it the optimum is unique and interior.
    penalty_ : float
        Tilt only. The λ in use; infinite if "auto" found no tilt worth its cost.
    cate_learner_ : estimator
        Tilt only. The fitted effect learner.
    effective_sample_size_ : float
        Tilt only. Kish's effective size of Stage 1 when reweighted to the Stage 2 population.

    Notes
    -----
    A learner that cannot use the propensity warns when that varies between subjects. A scikit-learn
    learner gets the frame with its own columns and types, so a name-based `ColumnTransformer`
    works. econml estimators get a numeric matrix, encoded as for the defaults. Any `random_state`
    left unset, however deeply nested, takes the designer's, in splitters and search grids too.

    A learner in a `FrozenEstimator` is never refitted, so fit it on other subjects. A frozen econml
    estimator gets the columns of `X` as they are, in the order that it was fitted on.

    Your learner gets new rows in the frame library and the types seen in `fit`, once loaded from a
    file too. A known label keeps its category and its code, a new one becomes a further category,
    with a warning, and a value that the type cannot hold stays as it is. Pipeline steps ahead of
    the designer get the rows as you give them, so put a step that depends on category codes inside
    the learner.

    Prefer `"stagewise"` to `"joint"`. The printed objective scores Stage 1's subjects as if they
    too had been randomised with the new probability, but charges `allocation_penalty` only for
    Stage 2's. So it can gain by closing a subgroup: that subgroup is then credited with its best
    allocation, at no charge. The mixture is the global optimum for a given allocation, but under
    those two the allocation comes from a multi-start search, which has no such guarantee.

    References
    ----------
    Shao, Gong, Shen and Wei, *A Unified Adaptive Enrichment Design for Power Enhancement*.

    Examples
    --------
    >>> from skenrich import KLEnrichmentDesigner
    >>> from skenrich.datasets import make_trial
    >>> X, y = make_trial(400, n_subgroups=2, random_state=0)
    >>> design = KLEnrichmentDesigner(subgroup="subgroup").fit(X, y)
    >>> bool(design.stage2_mixture_[1] > design.prevalence_[1])
    True

    The same data, with no subgroups:

    >>> tilt = KLEnrichmentDesigner(penalty="auto", min_acceptance_rate=1 / 3, random_state=0).fit(X, y)
    >>> chance = tilt.acceptance_probability(X)
    >>> bool(chance[X["x0"] > 0].mean() > chance[X["x0"] < 0].mean())
    True
    """

    def __init__(
        self,
        cate_learner: Any = None,
        *,
        subgroup: Any = None,
        penalty: float | str = 0.5,
        screening_cost: float = 0.2,
        stage1_fraction: float = 0.5,
        looks: Sequence[float] | None = None,
        greater_is_better: bool = True,
        prevalence: Any = None,
        allocation: str = "fixed",
        allocation_penalty: float = 0.0,
        min_propensity: float = 0.1,
        min_acceptance_rate: float | None = None,
        utility: str | Callable[..., Any] = "standardized",
        outcome_learner: Any = None,
        variance_learner: Any = None,
        cv: Any = 5,
        missing: str = "raise",
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.cate_learner = cate_learner
        self.subgroup = subgroup
        self.penalty = penalty
        self.screening_cost = screening_cost
        self.stage1_fraction = stage1_fraction
        self.looks = looks
        self.greater_is_better = greater_is_better
        self.prevalence = prevalence
        self.allocation = allocation
        self.allocation_penalty = allocation_penalty
        self.min_propensity = min_propensity
        self.min_acceptance_rate = min_acceptance_rate
        self.utility = utility
        self.outcome_learner = outcome_learner
        self.variance_learner = variance_learner
        self.cv = cv
        self.missing = missing
        self.n_jobs = n_jobs
        self.random_state = random_state

    def _blueprint(self) -> Blueprint:
        rate = self.min_acceptance_rate
        automatic = isinstance(self.penalty, str) and self.penalty == "auto"
        if not automatic:
            refuse_settings(self, {"screening_cost": 0.2}, 'unless penalty="auto"')
        elif self.subgroup is not None:
            raise ValueError(
                'penalty="auto" is for a tilt. With subgroups, choose a number with tune_penalty.'
            )
        schedule, direction = self._common()
        policy = PenalisedPolicy(
            schedule.looks[0],
            direction,
            penalty=np.inf if automatic else check_number(self.penalty, "penalty", 0, closed="[)"),
            allocation=check_choice(
                self.allocation, "allocation", ("fixed", "neyman", "joint", "stagewise")
            ),
            allocation_penalty=check_number(
                self.allocation_penalty, "allocation_penalty", 0, closed="[)"
            ),
            min_propensity=check_number(self.min_propensity, "min_propensity", 0, 0.5, "(]"),
            min_acceptance_rate=(
                None if rate is None else check_number(rate, "min_acceptance_rate", 0, 1, "(]")
            ),
        )
        if self.allocation in ("fixed", "neyman"):
            refuse_settings(
                self, {"allocation_penalty": 0.0}, f"with allocation={self.allocation!r}"
            )
        else:
            require_one_look(
                schedule, f"allocation={self.allocation!r}", 'Use "fixed" or "neyman".'
            )
        if self.subgroup is not None:
            refuse_settings(self, _TILT_ONLY, "when subgroup is given")
            return SubgroupBlueprint(policy, schedule, self.subgroup, self.prevalence)
        refuse_settings(self, {"prevalence": None}, "for a continuous tilt (subgroup=None)")
        if self.allocation not in ("fixed", "neyman"):
            raise ValueError(
                f"allocation={self.allocation!r} needs subgroups; a tilt takes 'fixed' or 'neyman'."
            )
        if self.penalty == 0:
            raise ValueError(
                "penalty must be in (0, inf) for a continuous tilt: at 0 it would enrol a single "
                "point. For a threshold, see skenrich.baselines.HardCutoff."
            )
        if not callable(self.utility):
            check_choice(self.utility, "utility", ("standardized", "effect"))
        learner = self.cate_learner
        cost = None
        if automatic:
            learner = ModelAveragingRegressor() if learner is None else learner
            cost = check_number(self.screening_cost, "screening_cost", 0, closed="[)")
        return TiltBlueprint(
            schedule,
            direction,
            Learners(learner, self.outcome_learner, self.variance_learner),
            policy.penalty,
            policy.min_acceptance_rate,
            self.utility,
            policy.allocation,
            policy.min_propensity,
            self.cv,
            self.n_jobs,
            self.random_state,
            cost,
        )
