"""Finding the steps of a pipeline that learn from the outcomes."""

from collections.abc import Iterable
from typing import Any

from sklearn.base import BaseEstimator, is_classifier, is_regressor
from sklearn.compose import ColumnTransformer
from sklearn.cross_decomposition import PLSSVD
from sklearn.feature_selection import SelectorMixin
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.utils import get_tags


def describe_leak(steps: Iterable[Any]) -> str | None:
    """Return a message if any of these steps ahead of a designer learns from the outcomes; else None."""
    names = [type(part).__name__ for step in steps for part in _parts(step) if _is_supervised(part)]
    return leak_message(names[0]) if names else None


def leak_message(name: str) -> str:
    """Return the message that the step of this `name` leaks the outcomes into X, with the remedy."""
    return (
        f"{name} learns from the outcomes, so ahead of the designer it leaks them into X. Put it "
        f"inside the learner, as in cate_learner=make_pipeline({name}(...), regressor), where "
        "each fold refits it. If it was fitted on other subjects, wrap it in FrozenEstimator."
    )


def _parts(step: Any) -> list[Any]:
    """Return the transformers to which a step hands `y`, opening any nested pipeline or union."""
    if isinstance(step, Pipeline):
        named = step.steps
    elif isinstance(step, ColumnTransformer):
        named = step.transformers
    elif isinstance(step, FeatureUnion):
        named = step.transformer_list
    else:
        return [step]
    return [part for entry in named for part in _parts(entry[1])]


def _is_supervised(step: Any) -> bool:
    if isinstance(step, FrozenEstimator) or not isinstance(step, BaseEstimator):
        return False
    if get_tags(step).target_tags.required:
        return True
    # The rest do not say so in their tags. A selector is as supervised as what it selects by.
    if not isinstance(step, SelectorMixin):
        return bool(is_regressor(step) or is_classifier(step) or isinstance(step, PLSSVD))
    if hasattr(step, "score_func"):
        return str(getattr(step.score_func, "__module__", "")).startswith("sklearn.")
    if getattr(step, "prefit", False):
        return False
    return any(_is_supervised(part) for part in _parts(getattr(step, "estimator", None)))
