"""The designer for a claim about a named population."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from skenrich._data.settings import check_number
from skenrich._design.base import BaseDesigner
from skenrich._plan.mode import Blueprint
from skenrich._subgroups.blueprint import SubgroupBlueprint
from skenrich._subgroups.policies.claims import ClaimPolicy


class ClaimDesigner(BaseDesigner):
    """Enrol the population of a family that is likeliest to end in a claim.

    The next stage enrols one population, at baseline proportions. It is the one with the highest
    predictive power of a claim by :class:`ClosedTest`, less `penalty` times its KL divergence from
    baseline. That test then spends the whole stage on the chosen population, so prefer this design
    to :class:`~skenrich.KLEnrichmentDesigner` when the trial is for a claim.

    Parameters
    ----------
    subgroup : str, int or list of them
        The name or position of the column that holds the subgroups, or several columns to cross.
    populations : dict or list, optional
        The family, of at most 8, as in :class:`ClosedTest`. The default is each subgroup and the
        baseline.
    prevalence : dict or array-like, optional
        The baseline shares q; by default, those of Stage 1.
    penalty : float, default=0.0
        λ. A population of prevalence r must promise λ log(1 / r) more power than everyone does, so
        a penalty favours broad claims and less screening.
    alpha : float, default=0.025
        The one-sided familywise level of the closed test.
    prior : tuple of three floats, default=(2.5, 1.5, 2.5)
        The mean and SD of a benefit that all subgroups share, and the SD of each one's departure
        from it. The unit is the standard error of a plain trial of the planned size, in which 2.8
        is the effect for 80% power. A smaller third number enriches less often. The prior affects
        power, and never the error rate.
    min_acceptance_rate : float, optional
        The screening budget: a population with a lower prevalence than this is not chosen.
    stage1_fraction : float, default=0.5
        κ, the planned share of all subjects who are enrolled in Stage 1.
    looks : sequence of float, optional
        In place of `stage1_fraction`: the shares of all subjects at which to choose again. A look
        can keep the population or narrow it.
    greater_is_better : bool, default=True
        Whether a higher outcome is a benefit.
    missing : {"raise", "drop", "weight"}, default="raise"
        What to do with subjects who have no outcome.

    Attributes
    ----------
    population_ : object
        The name of the population that the next stage enrols.
    populations_, predictive_power_ : list, ndarray
        The family, and the chance of each one's claim if it were enrolled from now on.
    stage_, subgroups_, stage2_mixture_, acceptance_rate_, expected_screened_
        These and the other attributes of a subgroup design are as in
        :class:`~skenrich.KLEnrichmentDesigner`.

    Examples
    --------
    >>> from skenrich.confirmatory import ClaimDesigner
    >>> from skenrich.datasets import make_trial
    >>> design = ClaimDesigner(subgroup="subgroup", populations={"high": [1], "everyone": "baseline"})
    >>> design.fit(*make_trial(200, n_subgroups=2, effect="threshold", random_state=0)).population_
    'high'
    """

    def __init__(
        self,
        *,
        subgroup: Any = None,
        populations: Any = None,
        prevalence: Any = None,
        penalty: float = 0.0,
        alpha: float = 0.025,
        prior: Sequence[float] = (2.5, 1.5, 2.5),
        min_acceptance_rate: float | None = None,
        stage1_fraction: float = 0.5,
        looks: Sequence[float] | None = None,
        greater_is_better: bool = True,
        missing: str = "raise",
    ) -> None:
        self.subgroup = subgroup
        self.populations = populations
        self.prevalence = prevalence
        self.penalty = penalty
        self.alpha = alpha
        self.prior = prior
        self.min_acceptance_rate = min_acceptance_rate
        self.stage1_fraction = stage1_fraction
        self.looks = looks
        self.greater_is_better = greater_is_better
        self.missing = missing

    def _blueprint(self) -> Blueprint:
        if self.subgroup is None:
            raise ValueError("ClaimDesigner needs subgroup=, the column of subgroups.")
        if np.shape(self.prior) != (3,):
            raise ValueError(
                "prior must be three numbers: the mean and SD of the common benefit, and the SD of "
                f"each subgroup's departure from it; got {self.prior!r}."
            )
        schedule, direction = self._common()
        mean, *sds = self.prior
        rate = self.min_acceptance_rate
        policy = ClaimPolicy(
            schedule.looks[0],
            direction,
            check_number(self.penalty, "penalty", 0, closed="[)"),
            check_number(self.alpha, "alpha", 0, 1),
            [
                check_number(mean, "The prior's mean"),
                *(check_number(x, "Each SD of prior", 0, closed="[)") for x in sds),
            ],
            None if rate is None else check_number(rate, "min_acceptance_rate", 0, 1, "(]"),
        )
        return SubgroupBlueprint(policy, schedule, self.subgroup, self.prevalence, self.populations)
