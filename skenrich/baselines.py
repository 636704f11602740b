"""Designs to compare with. Each fits, enrols, saves and simulates as the KL-penalised one does."""

from collections.abc import Sequence
from typing import Any, ClassVar

from skenrich._data.settings import check_number, refuse_settings, require_one_look
from skenrich._design.base import BaseDesigner
from skenrich._kernels.forms import fit_mean
from skenrich._plan.mode import Blueprint
from skenrich._subgroups.blueprint import SubgroupBlueprint
from skenrich._subgroups.policies.comparators import GridPolicy, NonAdaptivePolicy, WinnerPolicy
from skenrich._subgroups.policies.policy import Policy
from skenrich._tilt.blueprint import TiltBlueprint
from skenrich._tilt.fitting.learning import Learners
from skenrich._typing import Seed

__all__ = ["EnrichedGridHolm", "HardCutoff", "NonAdaptive", "PickTheWinner"]

_SUBGROUP_PARAMETERS = """Parameters
    ----------
    subgroup : str, int or list of them
        The name or position of the column that holds the subgroups, or several columns to cross.
    stage1_fraction : float, default=0.5
        κ, the planned share of all subjects who are enrolled in Stage 1.
    looks : sequence of float, optional
        In place of `stage1_fraction`: the shares of all subjects at which to plan again, such as
        ``[0.25, 0.5, 0.75]``, for up to 20 stages.
    greater_is_better : bool, default=True
        Whether a higher outcome is a benefit.
    prevalence : dict or array-like, optional
        The baseline shares q; by default, those of Stage 1.
    missing : {"raise", "drop", "weight"}, default="raise"
        What to do with subjects who have no outcome."""


class _SubgroupBaseline(BaseDesigner):
    _policy_class: ClassVar[type[Policy]]

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls.__doc__ = cls.__doc__ and cls.__doc__.replace("{parameters}", _SUBGROUP_PARAMETERS)

    def __init__(
        self,
        *,
        subgroup: Any = None,
        stage1_fraction: float = 0.5,
        looks: Sequence[float] | None = None,
        greater_is_better: bool = True,
        prevalence: Any = None,
        missing: str = "raise",
    ) -> None:
        self.subgroup = subgroup
        self.stage1_fraction = stage1_fraction
        self.looks = looks
        self.greater_is_better = greater_is_better
        self.prevalence = prevalence
        self.missing = missing

    def _blueprint(self) -> Blueprint:
        if self.subgroup is None:
            raise ValueError(f"{type(self).__name__} needs subgroup=, the column of subgroups.")
        schedule, direction = self._common()
        policy = self._policy_class(schedule.looks[0], direction)
        return SubgroupBlueprint(policy, schedule, self.subgroup, self.prevalence)


class NonAdaptive(_SubgroupBaseline):
    """Go on enrolling everyone.

    Without `subgroup` it is the comparator for a tilt, and is analysed by AIPW as a tilt is.

    {parameters}

    Examples
    --------
    >>> from skenrich.baselines import NonAdaptive
    >>> from skenrich.datasets import make_trial
    >>> X, y = make_trial(400, n_subgroups=2, random_state=0)
    >>> NonAdaptive(subgroup="subgroup").fit(X, y).acceptance_rate_
    1.0
    """

    _policy_class = NonAdaptivePolicy

    def _blueprint(self) -> Blueprint:
        if self.subgroup is not None:
            return super()._blueprint()
        refuse_settings(self, {"prevalence": None}, "without subgroup")
        flat = Learners(effect_kernel=fit_mean, variance_kernel=fit_mean)
        return TiltBlueprint(*self._common(), flat, penalty=0.5, min_acceptance_rate=1.0)


class PickTheWinner(_SubgroupBaseline):
    """Enrol only the subgroup with the best interim effect.

    Its "optimal" estimand is the effect in the best subgroup, estimated by the winner's. That
    estimate suffers the winner's curse; the bootstrap offers a correction.

    {parameters}

    Examples
    --------
    >>> from skenrich.baselines import PickTheWinner
    >>> from skenrich.datasets import make_trial
    >>> X, y = make_trial(400, n_subgroups=2, random_state=0)
    >>> PickTheWinner(subgroup="subgroup").fit(X, y).stage2_mixture_
    array([0., 1.])
    """

    _policy_class = WinnerPolicy


class EnrichedGridHolm(_SubgroupBaseline):
    """Choose from a grid of populations, and adjust the p-value by Holm's method.

    The grid holds the baseline and, for each subgroup, the mixture that results from enrolling
    only that subgroup in Stage 2. The design takes the one with the best standardised effect. The
    p-value is that population's, adjusted for Wald tests of the whole grid.

    {parameters}

    Examples
    --------
    >>> from skenrich.baselines import EnrichedGridHolm
    >>> from skenrich.datasets import make_trial
    >>> X, y = make_trial(400, n_subgroups=2, random_state=0)
    >>> EnrichedGridHolm(subgroup="subgroup", prevalence=[0.5, 0.5]).fit(X, y).mixture_
    array([0.25, 0.75])
    """

    _policy_class = GridPolicy

    def _blueprint(self) -> Blueprint:
        blueprint = super()._blueprint()
        require_one_look(blueprint.schedule, type(self).__name__, "ClaimDesigner can take more.")
        return blueprint


class HardCutoff(BaseDesigner):
    """Enrol only the candidates whose predicted benefit is above a learned cut-off.

    This is the limit of the tilt as its penalty goes to zero under a screening budget. Candidates
    who tie at the cut-off are accepted at random.

    Parameters
    ----------
    cate_learner : estimator, optional
        Learns τ(x), as in :class:`~skenrich.KLEnrichmentDesigner`.
    acceptance_rate : float, default=0.5
        The share of candidates to accept; the cut-off is that quantile, found out of fold.
    stage1_fraction : float, default=0.5
        κ, the planned share of all subjects who are enrolled in Stage 1.
    looks : sequence of float, optional
        In place of `stage1_fraction`: the shares of all subjects at which to plan again, such as
        ``[0.25, 0.5, 0.75]``, for up to 20 stages.
    greater_is_better : bool, default=True
        Whether a higher outcome is a benefit.
    outcome_learner : regressor or classifier, optional
        Learns μ(d, x).
    cv : int or splitter, default=5
        The folds for cross-fitting and calibration.
    missing : {"raise", "drop", "weight"}, default="raise"
        What to do with subjects who have no outcome.
    n_jobs : int, optional
        The number of folds fitted at once.
    random_state : int, Generator or RandomState, optional
        Seeds the folds, and any learner that has no seed of its own.

    Examples
    --------
    >>> from skenrich.baselines import HardCutoff
    >>> from skenrich.datasets import make_trial
    >>> design = HardCutoff(acceptance_rate=0.4, random_state=0).fit(*make_trial(400, random_state=0))
    >>> round(design.acceptance_rate_, 2)
    0.4
    """

    def __init__(
        self,
        cate_learner: Any = None,
        *,
        acceptance_rate: float = 0.5,
        stage1_fraction: float = 0.5,
        looks: Sequence[float] | None = None,
        greater_is_better: bool = True,
        outcome_learner: Any = None,
        cv: Any = 5,
        missing: str = "raise",
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.cate_learner = cate_learner
        self.acceptance_rate = acceptance_rate
        self.stage1_fraction = stage1_fraction
        self.looks = looks
        self.greater_is_better = greater_is_better
        self.outcome_learner = outcome_learner
        self.cv = cv
        self.missing = missing
        self.n_jobs = n_jobs
        self.random_state = random_state

    def _blueprint(self) -> Blueprint:
        return TiltBlueprint(
            *self._common(),
            Learners(self.cate_learner, self.outcome_learner),
            penalty=None,
            min_acceptance_rate=check_number(self.acceptance_rate, "acceptance_rate", 0, 1, "(]"),
            cv=self.cv,
            n_jobs=self.n_jobs,
            random_state=self.random_state,
        )
