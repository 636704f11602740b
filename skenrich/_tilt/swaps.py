"""Permuting one column among candidates, at a cost that does not grow with the other columns.

Permutation importance needs this. The built-in models are sums of terms, so only the terms that hold the
column are computed again.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from skenrich._data.problems import quiet
from skenrich._data.trial import Covariates
from skenrich._kernels.forms import Constant, Expansion, Form, Linear, Squared, pruned
from skenrich._stats.arms import contrast
from skenrich._tilt.fitting.calibration import acceptance
from skenrich._typing import Array
from skenrich.learners._fitted import learned_by
from skenrich.learners._regression import Model

if TYPE_CHECKING:
    from skenrich._tilt.rule import TiltRule


def swapper(rule: "TiltRule", candidates: Covariates) -> Callable[[int, Array], Array] | None:
    """Return a function that gives the chances of acceptance with one column permuted.

    The function takes the column's position and the new order of its rows. The result is None unless the
    rule uses only built-in models.
    """
    if not rule.is_ours:
        return None
    learned = learned_by(rule.surfaces.cate_learner)
    assert learned is not None
    with quiet():  # the caller has already read these rows
        true_effect = rule.effect(candidates)
        effect_model = _SwappedModel(learned.model, candidates)
        variance_model = None
        if rule.utility.needs_variance:
            variance_model = _SwappedModel(rule.surfaces.variance_model, candidates)

    def effect_of(position: int, order: Array) -> Array:
        predictions = effect_model.predict(position, order)
        if predictions.shape[1] == 1:
            return predictions[:, 0]
        return contrast(predictions)

    def accept_swapped(position: int, order: Array) -> Array:
        variances = np.empty((0, 2))
        if variance_model is not None:
            variances = variance_model.predict(position, order)
            variances = np.maximum(variances, rule.surfaces.variance_floor)
        utility, _ = rule.utility(effect_of(position, order), variances, candidates)
        return acceptance(utility, rule.cap, rule.penalty)

    # A subclass of a learner may make its effect from the model in another way.
    if not np.array_equal(effect_of(0, np.arange(len(candidates))), true_effect):
        return None
    return accept_swapped


class _Terms(NamedTuple):
    """Some terms of a form (a built-in model), and the `columns` of the matrix that they read."""

    form: Linear | Expansion
    columns: Array


class _SwappedModel:
    """A model's predictions for fixed candidates, with one of their raw columns swapped."""

    def __init__(self, model: Model, candidates: Covariates) -> None:
        sources = []
        matrix = np.empty((len(candidates), 0))
        if model.encoder is not None:
            sources = model.encoder.sources()
            matrix = candidates.matrix(model.encoder)
        self._forms = [_SwappedForm(form, matrix) for form in model.estimators]
        # Each row is encoded on its own, so a raw column's swap is that of its encoded columns.
        self._encoded: dict[int, list[int]] = {}
        for column, position in enumerate(sources):
            self._encoded.setdefault(position, []).append(column)

    def predict(self, position: int, order: Array) -> Array:
        """Return the predictions, of shape (subject, form), with the column at `position` in `order`."""
        columns = self._encoded.get(position, [])
        return np.array([form.predict(columns, order) for form in self._forms]).T


class _SwappedForm:
    """One form's values on a fixed matrix, with some of its columns swapped."""

    def __init__(self, form: Form, matrix: Array) -> None:
        self._form = form
        self._sum = form.size if isinstance(form, Squared) else form
        self._matrix = matrix
        self._unswapped = self._sum.predict(matrix)

    def predict(self, columns: list[int], order: Array) -> Array:
        """Return the form's value for each row, with the encoded `columns` permuted by `order`."""
        values = self._unswapped
        terms = _terms_with(self._sum, columns)
        if terms is not None:
            before = self._matrix[:, terms.columns]
            after = before.copy(order="K")
            moved = np.isin(terms.columns, columns)
            after[:, moved] = before[:, moved][order]
            values = values + (terms.form.predict(after) - terms.form.predict(before))
        if isinstance(self._form, Squared):
            return np.asarray(self._form.factor * np.maximum(values, self._form.floor) ** 2)
        return values


def _terms_with(form: Constant | Linear | Expansion, columns: list[int]) -> _Terms | None:
    """Return a part of the form with at least every term in these columns, or None if it has none."""
    if isinstance(form, Constant) or not columns:
        return None
    if isinstance(form, Linear):
        part = Linear(form.moments[:, columns], form.coef_[columns], 0.0)
        return _Terms(part, np.array(columns))
    is_moved = np.isin(form.scale.columns, columns)
    if not is_moved.any():
        return None
    kept_lines = is_moved[form.lines]
    kept_steps = is_moved[form.steps]
    # Products are kept or dropped together, as there are few of them however wide the table is.
    n_clipped = 0
    if is_moved[form.clipped].any():
        n_clipped = len(form.clipped)
    n_cornered = 0
    if kept_steps[form.cornered].any():
        n_cornered = len(form.cornered)
        kept_steps[form.cornered] = True
    new_step_numbers = np.cumsum(kept_steps) - 1
    expansion = pruned(
        form.scale.moments,
        form.lines[kept_lines],
        form.steps[kept_steps],
        form.clipped[:n_clipped],
        cuts=form.cuts[kept_steps],
        cornered=new_step_numbers[form.cornered[:n_cornered]],
        coef_=form.coef_[np.concatenate([kept_lines, kept_steps])],
        products=form.products,
        corners=form.corners,
        intercept_=0.0,
    )
    needed = form.scale.columns[expansion.scale.columns]
    scale = replace(expansion.scale, columns=np.arange(len(needed)))
    return _Terms(replace(expansion, scale=scale), needed)
