"""One adapter for econml's estimators. It never imports econml: the caller already has."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, clone
from sklearn.frozen import FrozenEstimator

from skenrich._data.frames import take
from skenrich._data.outcomes import two_levels
from skenrich._data.problems import listing, warn
from skenrich._data.settings import entropy
from skenrich._data.trial import Covariates, Trial
from skenrich._typing import Array, Seed
from skenrich.learners._base import EffectLearner
from skenrich.learners._crossfit import check_covariates
from skenrich.learners._fitted import Learned
from skenrich.learners._foreign import check_econml_arms, econml_effect, require_fitted_order
from skenrich.learners._meta import warn_if_uneven
from skenrich.learners._regression import Model, check_predictions, classifies, describe
from skenrich.learners._seeding import is_model, is_splitter, seeded

_OWN_PARAMETERS = ("estimator", "missing", "random_state")


class EconMLLearner(EffectLearner):
    """Use an econml estimator as a scikit-learn one, with searchable inner parameters.

    The adapter passes arms as 0 and 1, checks column names, encodes text and missing covariates,
    and replaces the estimator's propensity model with the known propensity. A designer wraps a bare
    econml estimator by itself; wrap one yourself to search over its parameters.

    Parameters
    ----------
    estimator : econml estimator class or instance
        A DML, DR or meta-learner, or ``grf.CausalForest``. It is rebuilt at each fit. A fitted one
        in a ``FrozenEstimator`` is never refitted, and takes the columns of X as they come.
    missing : {"raise", "drop"}, default="raise"
        What to do with subjects who have no outcome.
    random_state : int, Generator or RandomState, optional
        Seeds the estimator and the models nested in it, where they have no seed.
    **params
        Arguments of the econml class. Nested ones are reached as ``model_y__alpha``.

    Attributes
    ----------
    estimator_ : econml estimator
        The fitted estimator.
    n_missing_ : int
        The number of subjects left out for want of an outcome.

    Examples
    --------
    >>> from econml.dml import LinearDML
    >>> from sklearn.linear_model import Ridge
    >>> from skenrich.datasets import make_trial
    >>> from skenrich.learners import EconMLLearner
    >>> learner = EconMLLearner(LinearDML, model_y=Ridge(), discrete_treatment=True)
    >>> X, y = make_trial(300, random_state=0)
    >>> learner.set_params(model_y__alpha=10).fit(X, y).predict(X).shape
    (300,)
    """

    def __init__(
        self, estimator: Any, *, missing: str = "raise", random_state: Seed = None, **params: Any
    ) -> None:
        self.estimator = estimator
        self.missing = missing
        self.random_state = random_state
        self._params = params

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Get the adapter's parameters and those given for the econml class.

        Parameters
        ----------
        deep : bool, default=True
            Whether to include the parameters of nested models.

        Returns
        -------
        dict
            Values by name.
        """
        params = {name: getattr(self, name) for name in _OWN_PARAMETERS} | self._params
        for name, value in self._params.items():
            if deep and is_model(value):
                params |= {f"{name}__{key}": inner for key, inner in value.get_params().items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Set the adapter's parameters, or any argument of the econml class.

        Parameters
        ----------
        **params
            Values by name.

        Returns
        -------
        self
            The adapter.
        """
        for key in sorted(params, key=lambda key: "__" in key):
            name, nested, inner = key.partition("__")
            if nested and not is_model(self._params.get(name)):
                raise ValueError(f"Invalid parameter {key!r}: give {name}= a model first.")
            if nested:
                self._params[name].set_params(**{inner: params[key]})
            elif name in _OWN_PARAMETERS:
                setattr(self, name, params[key])
            else:
                self._params[name] = params[key]
        return self

    def _build(self) -> Any:
        if not is_econml(self.estimator):
            raise TypeError(f"estimator must come from econml; got {self.estimator!r}.")
        seed = entropy(self.random_state) % 2**31
        params = {name: clone(value, safe=False) for name, value in self._params.items()}
        if isinstance(self.estimator, type):
            estimator = self.estimator(**params)
        else:
            estimator = clone(self.estimator, safe=False)
            for name, value in params.items():
                if not hasattr(estimator, name):
                    raise ValueError(f"{type(estimator).__name__} has no parameter {name!r}.")
                setattr(estimator, name, value)
        for name, value in list(vars(estimator).items()):
            if name == "random_state" and (value is None or isinstance(value, np.random.Generator)):
                estimator.random_state = seed if value is None else entropy(value) % 2**31
            elif is_model(value) or is_splitter(value):
                setattr(estimator, name, seeded(value, seed))
            elif isinstance(value, list | tuple) and any(map(is_model, value)):
                setattr(estimator, name, [seeded(model, seed) for model in value])
        return estimator

    def _adopt_frozen(self, X: Covariates) -> Model:
        """Return the frozen estimator as a model that takes raw columns, since it was fitted elsewhere."""
        estimator = self.estimator.estimator
        name = describe(estimator, "the frozen econml estimator")
        if self._params:
            raise ValueError(f"A frozen estimator takes no settings; got {listing(self._params)}.")
        check_econml_arms(estimator, name)
        try:
            econml_effect(estimator, take(X.table, np.arange(1)))
        except Exception as error:  # econml has no one error for an estimator that is not fitted
            raise ValueError(
                f"There is no effect from {name}. It must already be fitted, on the same columns "
                f"as X ({type(error).__name__}: {error})."
            ) from error
        require_fitted_order(estimator, X.names, name)
        return Model([estimator], None, name, None)

    def _learn(self, trial: Trial, observed: Array) -> Model:
        if is_frozen_econml(self.estimator):
            return self._adopt_frozen(trial.X)
        estimator = self._build()
        trial = trial.take(np.flatnonzero(observed))
        encoder = trial.X.encoder()
        arm = trial.treatment.astype(int)
        matrix = np.array(trial.X.matrix(encoder), order="C")
        outcome = trial.outcome
        propensity = trial.propensity
        levels = None
        if getattr(estimator, "discrete_outcome", False):
            # econml then gives a difference in risks, whatever the two values are.
            levels = two_levels(outcome)
            if levels is None:
                raise ValueError("discrete_outcome=True needs an outcome with two values.")
            outcome = (outcome == levels[1]).astype(float)
        check_covariates(trial)
        _warn_of_hard_labels(estimator)
        if not hasattr(estimator, "effect"):
            if type(estimator).__name__ != "CausalForest":
                raise TypeError(
                    f"Of econml.grf, only CausalForest is supported; got {estimator!r}."
                )
            estimator.fit(matrix, arm - propensity, outcome - outcome.mean())
        elif hasattr(estimator, "model_t") or hasattr(estimator, "model_propensity"):
            known = KnownClass() if estimator.discrete_treatment else KnownMean()
            setattr(
                estimator, "model_t" if hasattr(estimator, "model_t") else "model_propensity", known
            )
            estimator.fit(outcome, arm, X=matrix, W=propensity[:, None])
        else:
            warn_if_uneven(trial, f"econml's {type(estimator).__name__}")
            if hasattr(estimator, "propensity_model") and np.ptp(propensity) == 0:
                estimator.propensity_model = KnownClass(float(propensity[0]))
            estimator.fit(outcome, arm, X=matrix)
        return Model([estimator], encoder, describe(estimator, "the econml estimator"), levels)

    def _attributes(self, learned: Learned) -> dict[str, Any]:
        return {"estimator_": learned.model.estimators[0]}

    def _effect(self, X: Covariates) -> Array:
        model = self._learned.model
        estimator = self.estimator_
        matrix = np.array(model.inputs(X), order="C")
        values = (
            econml_effect(estimator, matrix)
            if hasattr(estimator, "effect")
            else estimator.predict(matrix)
        )
        low, high = model.levels or (0, 1)
        return (high - low) * check_predictions(values, len(matrix), model.name)


class KnownMean(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """A stand-in for econml's treatment regressor, which predicts the known propensity.

    econml hands the propensity over as the last column, after X.
    """

    def fit(self, X: Array, y: Array, sample_weight: Any = None) -> Self:
        return self

    def predict(self, X: Array) -> Array:
        return X[:, -1]


class KnownClass(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """A stand-in for econml's propensity classifier, whose probabilities are the known propensity.

    It reads the last column, or uses a constant `propensity` where no column can carry one.
    """

    def __init__(self, propensity: float | None = None) -> None:
        self.propensity = propensity

    def fit(self, X: Array, y: Array, sample_weight: Any = None) -> Self:
        self.classes_ = np.array([0, 1])
        return self

    def predict_proba(self, X: Array) -> Array:
        treated = X[:, -1] if self.propensity is None else np.full(len(X), self.propensity)
        return np.column_stack([1 - treated, treated])

    def predict(self, X: Array) -> Array:
        return np.asarray(self.predict_proba(X).argmax(axis=1))


def is_econml(learner: Any) -> bool:
    """Return whether a class or instance is an econml effect estimator, and not a plain regressor."""
    kind = learner if isinstance(learner, type) else type(learner)
    modules = [base.__module__ for base in kind.__mro__]
    if any(module.startswith("econml.grf") for module in modules):
        return kind.__name__ != "RegressionForest"
    return hasattr(kind, "effect") and any(module.startswith("econml.") for module in modules)


def is_frozen_econml(learner: Any) -> bool:
    """Return whether `learner` is a frozen econml estimator that predicts by its `effect` method."""
    if not isinstance(learner, FrozenEstimator):
        return False
    return is_econml(learner.estimator) and hasattr(learner.estimator, "effect")


def _warn_of_hard_labels(estimator: Any) -> None:
    if getattr(estimator, "discrete_outcome", False):
        return
    for name in ("models", "overall_model", "model_y", "model_regression"):
        value = getattr(estimator, name, None)
        if any(map(classifies, value if isinstance(value, list | tuple) else [value])):
            warn(
                f"econml's {type(estimator).__name__} reads the classifier in {name} through hard "
                "labels, not predict_proba, which can hide the effect. Use a regressor, "
                "discrete_outcome=True where econml offers it, or skenrich.learners.TLearner."
            )
