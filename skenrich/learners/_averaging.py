"""Bayesian model averaging as a scikit-learn regressor, for faint signals."""

import warnings
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.exceptions import DataConversionWarning

from skenrich._data.columns import check_aligned, check_lengths, read_numbers
from skenrich._data.frames import as_table
from skenrich._data.problems import rows_of
from skenrich._data.settings import check_number
from skenrich._data.trial import Covariates
from skenrich._kernels.averaging import fit_average
from skenrich._kernels.forms import Kernel
from skenrich._typing import Array
from skenrich.learners._fitted import Learned, ModelHolder, read_new, restore
from skenrich.learners._regression import KernelRegressor, Regression


class ModelAveragingRegressor(KernelRegressor, ModelHolder):
    """Average many simple models of a noisy target, each by its posterior probability.

    The models are a constant, one straight line, all lines at once, one step, one band of a
    covariate, one corner of two covariates, and one product. The result is a posterior mean: close
    to a constant when there is nothing to find, and about the right size when there is. That suits
    treatment effects, and ``penalty="auto"`` and ``estimand="weighted"`` use it by default. It
    takes raw frames, with text and missing values.

    Parameters
    ----------
    prior_scale : float, default=0.1
        How much the target's mean is expected to vary with the covariates: an SD, as a share of
        the target's own. A fifth of the prior is three times as wide.

    Attributes
    ----------
    n_features_in_ : int
        The number of columns seen in `fit`.

    Notes
    -----
    The prior probabilities are: nothing varies, 0.25; one line, 0.2; all lines as a ridge, 0.2; one
    step, 0.15; a corner of two columns, 0.1; one product, 0.05; one band, 0.05. The signal's prior
    SD is `prior_scale` times that of the target, or three times that with probability 0.2. After
    decisive evidence, the residuals are searched again. Shapes other than lines use the 20 most
    promising columns.

    Examples
    --------
    >>> import numpy as np
    >>> from skenrich.learners import ModelAveragingRegressor
    >>> rng = np.random.default_rng(0)
    >>> X, noise = rng.normal(size=(1000, 5)), rng.normal(size=1000)
    >>> stepped = ModelAveragingRegressor().fit(X, 0.5 * (X[:, 0] > 0) + noise).predict(X)
    >>> flat = ModelAveragingRegressor().fit(X, noise).predict(X)
    >>> bool(stepped.std() > 3 * flat.std())
    True
    """

    def __init__(self, prior_scale: float = 0.1) -> None:
        self.prior_scale = prior_scale

    def fit(self, X: Any, y: Any) -> Self:
        """Weigh the models.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
            Covariates.
        y : array-like of shape (n_samples,)
            The target. As a ``cate_learner`` it is given the AIPW scores.

        Returns
        -------
        self
            The fitted regressor.
        """
        if y is None:
            raise ValueError("This estimator requires y to be passed, but the target y is None.")
        if getattr(getattr(y, "dtype", None), "names", None):
            raise TypeError(
                "y holds a trial's outcomes and arms, but this is a plain regressor. To learn the "
                "treatment effect, use DRLearner(ModelAveragingRegressor())."
            )
        check_aligned(X=X, y=y)
        covariates = Covariates(as_table(X))
        target = read_numbers(y, "y")
        check_lengths(X=covariates, y=target)
        if np.isnan(target).any():
            raise ValueError(f"y is missing (NaN) in {rows_of(np.isnan(target))}.")
        if np.asarray(y).ndim == 2:
            message = "A column-vector y was passed when a 1d array was expected."
            warnings.warn(message, DataConversionWarning, stacklevel=2)
        regression = Regression(None, self._kernel(), covariates, target, type(self).__name__, None)
        (model,) = regression.fit([[np.ones(len(target), bool)]])
        return restore(self, Learned(covariates.names, None, model))

    def predict(self, X: Any) -> Array:
        """Estimate the target's mean.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
            Covariates, with the columns seen in `fit`.

        Returns
        -------
        ndarray of shape (n_samples,)
            The posterior means.
        """
        covariates = read_new(self, X)
        return self._learned.model.predict(covariates)[:, 0]

    def _kernel(self) -> Kernel:
        return partial(
            fit_average, prior_scale=check_number(self.prior_scale, "prior_scale", 0, 100)
        )
