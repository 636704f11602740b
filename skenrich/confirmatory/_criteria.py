"""The designer that writes eligibility criteria."""

from typing import Any

from skenrich._data.settings import check_count, check_number
from skenrich._design.base import BaseDesigner
from skenrich._kernels.forms import fit_mean
from skenrich._plan.mode import Blueprint
from skenrich._tilt.criteria.blueprint import CriteriaBlueprint
from skenrich._tilt.fitting.learning import Learners
from skenrich._typing import Seed
from skenrich.learners._averaging import ModelAveragingRegressor


class CriteriaDesigner(BaseDesigner):
    """At the look, write eligibility criteria of one or two conditions, or keep everyone.

    Among the regions that hold enough of Stage 1, with cuts that are already rounded, it takes the one
    where the learner expects the greatest benefit. Stage 2 enrols exactly that region, or everyone if
    that promises about as much power. :class:`ClosedTest` then claims "favoured", those who meet the
    criteria, or "baseline". A candidate with a missing value does not meet a condition on it: they
    are declined, with a warning, and are not in the claim. The exception is a flag, which is a column
    that has one value, such as "Y" or 1, and is otherwise blank. There a blank means no, and the
    criteria can read "flag is Y" or "flag is blank".

    Parameters
    ----------
    cate_learner : regressor, effect learner or econml estimator, optional
        Learns who benefits, from all the columns, as in :class:`~skenrich.KLEnrichmentDesigner`. The
        default is :class:`~skenrich.learners.ModelAveragingRegressor`. Put any scaling or imputing
        inside it, so that the criteria are of the raw columns.
    columns : str, int or list of them, optional
        Those that the criteria may name, such as what a clinic can check. By default, any.
    max_conditions : {1, 2}, default=2
        Each is a cut on a number, or a set of labels. Two on one number make a band.
    min_acceptance_rate : float, default=1/3
        The least share of Stage 1 that must meet the criteria.
    alpha : float, default=0.025
        The one-sided level of the closed test that it plans for.
    stage1_fraction : float, default=0.5
        κ, the planned share of all subjects who are enrolled in Stage 1. There is one look.
    greater_is_better : bool, default=True
        Whether a higher outcome is a benefit.
    outcome_learner : regressor or classifier, optional
        Learns each arm's mean outcome, to take noise out of the scores. The default is ridge.
    cv : int or splitter, default=5
        The folds for cross-fitting.
    missing : {"raise", "drop", "weight"}, default="raise"
        What to do with subjects who have no outcome.
    n_jobs : int, optional
        The number of folds fitted at once.
    random_state : int, Generator or RandomState, default=0
        Seeds the folds, and any learner that has no seed of its own.

    Attributes
    ----------
    criteria_ : str
        Such as ``"crp > 2.1 and site in (east, north)"``, or ``"everyone"``.
    criteria_columns_ : list of str
        The columns that they name.
    cate_learner_ : estimator
        The fitted learner. :meth:`predict` gives its mean effect within the criteria, or outside them.
        Criteria need no model, so a locked design keeps the fit only if it is plain data.
    stage_, acceptance_rate_, expected_screened_, kl_divergence_, n_missing_
        As in :class:`~skenrich.KLEnrichmentDesigner`.

    Examples
    --------
    >>> from skenrich.confirmatory import ClosedTest, CriteriaDesigner
    >>> from skenrich.datasets import make_trial
    >>> design = CriteriaDesigner(max_conditions=1)
    >>> X, y = make_trial(800, effect="threshold", design=design, random_state=0)
    >>> design.fit(X[:400], y[:400]).criteria_columns_
    ['x0']
    >>> ClosedTest(design).fit(X, y).summary()["rejected"].to_dict()
    {'favoured': True, 'baseline': False}
    """

    def __init__(
        self,
        cate_learner: Any = None,
        *,
        columns: Any = None,
        max_conditions: int = 2,
        min_acceptance_rate: float = 1 / 3,
        alpha: float = 0.025,
        stage1_fraction: float = 0.5,
        greater_is_better: bool = True,
        outcome_learner: Any = None,
        cv: Any = 5,
        missing: str = "raise",
        n_jobs: int | None = None,
        random_state: Seed = 0,
    ) -> None:
        self.cate_learner = cate_learner
        self.columns = columns
        self.max_conditions = max_conditions
        self.min_acceptance_rate = min_acceptance_rate
        self.alpha = alpha
        self.stage1_fraction = stage1_fraction
        self.greater_is_better = greater_is_better
        self.outcome_learner = outcome_learner
        self.cv = cv
        self.missing = missing
        self.n_jobs = n_jobs
        self.random_state = random_state

    def _blueprint(self) -> Blueprint:
        schedule, direction = self._common()
        learner = ModelAveragingRegressor() if self.cate_learner is None else self.cate_learner
        return CriteriaBlueprint(
            schedule,
            direction,
            Learners(learner, self.outcome_learner, variance_kernel=fit_mean),
            penalty=None,
            min_acceptance_rate=check_number(
                self.min_acceptance_rate, "min_acceptance_rate", 0, 1, "(]"
            ),
            cv=self.cv,
            n_jobs=self.n_jobs,
            random_state=self.random_state,
            screening_cost=0.0,
            columns=self.columns,
            max_conditions=check_count(self.max_conditions, "max_conditions", 1, 2),
            alpha=check_number(self.alpha, "alpha", 0, 0.5),
        )
