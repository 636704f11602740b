"""Finding columns of X that drive the loss of outcomes together, as a product or as a sum.

Both models of weighting have main effects only, so a product that is in the loss and in the outcome
escapes both. So does a curve along a sum of many columns, none of which stands out alone.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri

from skenrich._data.trial import Trial
from skenrich._kernels.ridge import fit_ridge
from skenrich._stats.association import added_fit_pvalue, product_statistics
from skenrich._stats.normal_scores import normal_scores
from skenrich._typing import Array
from skenrich.learners._regression import arms

# The chance that a search finds a clear pattern where there is none.
FALSE_ALARM = 1e-3
# The level for the loss, where a product is already known to predict the outcome.
_LOSS_LEVEL = 0.01
_OUTCOME_LEVEL = 0.05  # over all products
_SPREAD_LEVEL = 0.05  # of the test that the strongest column is not the whole of a sum
_KNOT = 0.5  # in SDs from the mean
_MAX_CODES = 8  # a column with no more values than this may hold the codes of subgroups
_MAX_FACTORS = 200  # the search takes time in proportion to the square of this
_MAX_PRODUCTS = 4


class JointDriver(NamedTuple):
    """A product or a sum of columns, and what the two models gain from it.

    Attributes
    ----------
    sources : list of int
        The positions in X of a product's two columns, or of the strongest columns of a sum.
    outcome_terms, loss_terms : arrays of shape (n_subjects, n_terms)
        The terms for the outcome model, and those that are almost unpenalised in a model of the loss.
    in_arm : array of shape (2,)
        Whether it drives the loss in each arm.
    is_direct : bool
        Whether the loss goes with the product or sum itself, and not only with its columns.
    """

    sources: list[int]
    outcome_terms: Array
    loss_terms: Array
    in_arm: Array
    is_direct: bool


def find_joint_drivers(
    trial: Trial, standard: Array, sources: Array, losses: dict[int, Array]
) -> list[JointDriver]:
    """Search the `standard` columns, of shape (n_subjects, n_columns), for products and for sums.

    `sources` has each column's position in X. `losses` has an array for each arm whose loss can be
    modelled. It says which of the arm's subjects have an outcome, less the mean of their stage.
    """
    if not losses or len(np.unique(sources[standard.any(axis=0)])) < 2:
        return []
    return [*_products(trial, standard, sources, losses), *_sums(trial, standard, sources, losses)]


def hinges(columns: Array) -> Array:
    """Return max(z − 0.5, 0) and max(−z − 0.5, 0) for standardised columns z, side by side."""
    return np.asarray(np.maximum(np.column_stack([columns, -columns]) - _KNOT, 0))


def standardised(matrix: Array) -> Array:
    """Give each column a mean of zero and an SD of one. A constant column becomes zero."""
    spread = np.where(np.ptp(matrix, axis=0) > 0, matrix.std(axis=0), np.inf)
    return np.asarray((matrix - matrix.mean(axis=0)) / spread)


def _products(
    trial: Trial, standard: Array, sources: Array, losses: dict[int, Array]
) -> Iterator[JointDriver]:
    """Yield the products that clearly drive the loss, or that predict the outcome and go with the loss.

    Who has an outcome says too little to single out one of many products. Only a product that is also
    in the outcome can leave a bias, so the outcome narrows the search, and the loss then needs less
    evidence: for the product itself, or for the product and its two columns together.
    """
    is_in = arms(trial.treatment)
    factors, sources, is_graded = _factors(standard, sources)
    scores = standardised(np.column_stack([normal_scores(column) for column in factors.T]))
    alone = np.zeros((2, len(sources)))
    for arm, loss in losses.items():
        own = scores[is_in[arm]]
        alone[arm] = product_statistics(np.ones((len(own), 1)), own, loss)[0]
    # A subgroup may have no effect of its own, so some places are kept for columns with two values.
    order = np.argsort(-alone.max(axis=0), kind="stable")
    kept = np.union1d(order[: _MAX_FACTORS // 2], order[~is_graded[order]][: _MAX_FACTORS // 2])
    factors = factors[:, kept]
    scores = scores[:, kept]
    alone = alone[:, kept]
    sources = sources[kept]
    is_graded = is_graded[kept]
    first, second = np.nonzero(np.triu(sources[:, None] != sources))
    if not len(first):
        return

    in_loss = np.zeros((2, len(first)))
    for arm, loss in losses.items():
        own = scores[is_in[arm]]
        in_loss[arm] = product_statistics(own, own, loss)[first, second]
    with_columns = in_loss**2 + alone[:, first] ** 2 + alone[:, second] ** 2
    is_direct = in_loss**2 > chdtri(1, _LOSS_LEVEL)
    in_arm = is_direct | (with_columns > chdtri(3, _LOSS_LEVEL / 2))
    if not in_arm.any():
        return
    in_outcome = _outcome_statistics(trial, standard, scores, is_graded)[first, second]
    is_clear = in_loss.max(axis=0) > -ndtri(FALSE_ALARM / (4 * len(first)))
    predicts = in_outcome > -ndtri(_OUTCOME_LEVEL / (2 * len(first)))
    found = np.flatnonzero(is_clear | (predicts & in_arm.any(axis=0)))
    strength = np.hypot(in_outcome, in_loss.max(axis=0))[found]
    for pair in found[np.argsort(-strength, kind="stable")[:_MAX_PRODUCTS]]:
        both = sorted([first[pair], second[pair]], key=lambda column: is_graded[column])
        one, other = factors[:, both].T
        plain = np.column_stack([one, other, one * other])
        terms = [plain, scores[:, both].prod(axis=1)]
        if is_graded[both].tolist() == [False, True]:  # each of two groups gets its own curve
            terms += [scores[:, both[1]], hinges(other), one[:, None] * hinges(other)]
        yield JointDriver(
            sources[both].tolist(),
            np.column_stack(terms),
            plain,
            in_arm[:, pair],
            bool(is_direct[:, pair].any()),
        )


def _factors(standard: Array, sources: Array) -> tuple[Array, Array, Array]:
    """Return the columns that vary, with an indicator for each value of any that may hold codes.

    The sources of those factors are returned too, and whether each has more than two values.
    """
    n_values = 1 + np.count_nonzero(np.diff(np.sort(standard, axis=0), axis=0), axis=0)
    varying = np.flatnonzero(n_values > 1)
    columns = [standard[:, varying]]
    origins = [varying]
    for column in np.flatnonzero((n_values > 2) & (n_values <= _MAX_CODES)):
        columns.append(
            standardised(1.0 * (standard[:, [column]] == np.unique(standard[:, column])))
        )
        origins.append(np.full(n_values[column], column))
    origin = np.concatenate(origins)
    is_graded = (n_values[origin] > 2) & (np.arange(len(origin)) < len(varying))
    return np.column_stack(columns), sources[origin], is_graded


def _outcome_statistics(trial: Trial, standard: Array, scores: Array, is_graded: Array) -> Array:
    """Return the |z| of each product of two `scores`, in what each arm's main effects leave unexplained.

    A column with two values is also tried against each graded column's distance from its middle.
    """
    seen = ~np.isnan(trial.outcome)
    residuals = np.nan_to_num(trial.outcome)
    groups = [np.flatnonzero(arm) for arm in arms(trial.treatment, seen) if arm.any()]
    for rows, fit in zip(groups, fit_ridge(standard, residuals, groups), strict=True):
        residuals[rows] -= fit.predict(standard[rows])
    scores = standardised(scores[seen])
    bends = product_statistics(scores, standardised(np.abs(scores)), residuals[seen])
    bends *= np.outer(~is_graded, is_graded)
    return np.asarray(
        np.max([product_statistics(scores, scores, residuals[seen]), bends, bends.T], 0)
    )


def _sums(
    trial: Trial, standard: Array, sources: Array, losses: dict[int, Array]
) -> Iterator[JointDriver]:
    """Yield the fitted sum of an arm whose loss clearly depends on X, and on more than one column.

    The model of the loss has that sum already, so only the outcome model gains terms: its hinges.
    """
    for arm, loss in losses.items():
        own = standard[arms(trial.treatment)[arm]]
        level = np.ones((len(own), 1))
        if own.shape[1] >= len(own) or added_fit_pvalue(own, level, loss) > FALSE_ALARM / 2:
            continue
        (fit,) = fit_ridge(own, loss, [np.arange(len(own))])
        order = np.argsort(-np.abs(fit.coef_), kind="stable")
        is_main = sources == sources[order[0]]
        main = np.column_stack([level, own[:, is_main]])
        if added_fit_pvalue(own[:, ~is_main], main, loss) < _SPREAD_LEVEL:
            total = standardised(fit.predict(standard)[:, None])
            strongest = order[np.abs(fit.coef_[order]) >= np.abs(fit.coef_).max() / 2]
            terms = np.column_stack([total, hinges(total)])
            yield JointDriver(
                sources[strongest].tolist(), terms, terms[:, :0], np.arange(2) == arm, True
            )
