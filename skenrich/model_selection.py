"""Cross-validation for designs and effect learners."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from sklearn.model_selection import BaseCrossValidator, StratifiedKFold

from skenrich._data.outcome_input import read_outcomes
from skenrich._data.settings import check_count, entropy
from skenrich._design.unwrap import unwrap_fitted
from skenrich._typing import Array, Seed
from skenrich.learners._base import held_out, read_scored

__all__ = ["ArmStratifiedKFold", "enrolled_effect_scorer"]


class ArmStratifiedKFold(BaseCrossValidator):  # type: ignore[misc]
    """K-fold splits that keep the arms, and the stages, in proportion.

    Parameters
    ----------
    n_splits : int, default=5
        The number of folds.
    shuffle : bool, default=False
        Whether to shuffle each arm before splitting.
    random_state : int, Generator or RandomState, optional
        Seeds the shuffle.

    Examples
    --------
    >>> from sklearn.model_selection import cross_val_score
    >>> from skenrich import KLEnrichmentDesigner
    >>> from skenrich.datasets import make_trial
    >>> from skenrich.model_selection import ArmStratifiedKFold
    >>> X, y = make_trial(400, random_state=0)
    >>> cross_val_score(KLEnrichmentDesigner(random_state=0), X, y, cv=ArmStratifiedKFold(3)).shape
    (3,)
    """

    __metadata_request__split: ClassVar[dict[str, bool]] = {"treatment": True}

    def __init__(
        self, n_splits: int = 5, *, shuffle: bool = False, random_state: Seed = None
    ) -> None:
        self.n_splits = n_splits
        self.shuffle = shuffle
        self.random_state = random_state
        self._folds()

    def _folds(self) -> StratifiedKFold:
        seed = self.random_state
        if isinstance(seed, np.random.Generator):
            seed = entropy(seed) % 2**32
        return StratifiedKFold(
            check_count(self.n_splits, "n_splits", 2), shuffle=self.shuffle, random_state=seed
        )

    def split(
        self, X: Any, y: Any = None, groups: Any = None, treatment: Any = None
    ) -> Iterator[tuple[Array, Array]]:
        """Split the rows.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_subjects, n_features)
            Covariates.
        y : structured array, DataFrame or array-like
            Outcomes from :func:`~skenrich.trial_outcomes`, or a plain outcome with `treatment`.
        groups : None
            Not used.
        treatment : array-like, optional
            The arms, when `y` is a plain outcome.

        Yields
        ------
        train, test : ndarray
            Row positions.
        """
        if groups is not None:
            raise ValueError("ArmStratifiedKFold does not keep groups together; use GroupKFold.")
        outcomes = read_outcomes(X, y, treatment)
        strata = 2 * outcomes.treatment + outcomes.stage
        yield from self._folds().split(strata, strata)

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None, **_: Any) -> int:
        """Get the number of folds.

        Parameters
        ----------
        X, y, groups : None
            Not used.

        Returns
        -------
        int
            `n_splits`.
        """
        return int(self.n_splits)


def enrolled_effect_scorer(design: Any, X: Any, y: Any) -> float:
    """Score a design by the held-out benefit in the population that its Stage 2 would enrol.

    Pass it as ``scoring=``. It averages held-out AIPW scores, weighted by each subject's chance of
    acceptance. It takes no account of the cost of screening, so compare designs at one penalty or
    under one screening budget.

    Parameters
    ----------
    design : designer or pipeline
        The fitted design.
    X : array-like or DataFrame of shape (n_subjects, n_features)
        Covariates of held-out Stage 1 subjects.
    y : structured array or DataFrame
        Their outcomes, from :func:`~skenrich.trial_outcomes`.

    Returns
    -------
    float
        The effect, signed so that greater is better.

    Examples
    --------
    >>> from skenrich import KLEnrichmentDesigner
    >>> from skenrich.datasets import make_trial
    >>> from skenrich.model_selection import enrolled_effect_scorer
    >>> design = KLEnrichmentDesigner(random_state=0).fit(*make_trial(1000, random_state=0))
    >>> enrolled_effect_scorer(design, *make_trial(5000, random_state=1)) > 0.3
    True
    """
    unwrapped = unwrap_fitted(design, "enrolled_effect_scorer")
    trial = read_scored(unwrapped.designer, unwrapped.features(X), y)
    if (trial.stage > 1).any():
        raise ValueError(
            "enrolled_effect_scorer takes Stage 1 alone, as an enriched stage does not stand for the "
            "baseline population. With later stages, use the default score."
        )
    features, scores, _ = held_out(unwrapped.designer, trial)
    weights = unwrapped.rule.enrolment(features).acceptance
    if not weights.any():
        raise ValueError("The design would accept none of the held-out subjects; use larger folds.")
    return unwrapped.rule.direction * float(np.average(scores, weights=weights))
