"""The Cox working model by which a hazard ratio is adjusted for covariates.

The outcome learner predicts each subject's score without seeing the arm, out of fold. In each stage
that index is the one covariate of a Cox model, which sets each subject's risk. The test is the
same, with risk sets of the tested population alone, at its weights. V is scaled by the squared
martingale residuals over what the model expects of them, so the test of no effect holds if the
model is wrong. Under `weighted`, each block has its own risk sets.

A test at a margin needs more. Prognosis that the model misses pulls the ratio towards 1, which is a
bias that no variance repairs. So there the covariates themselves are terms of the Cox model.
"""

from typing import NamedTuple

import numpy as np

from skenrich._stats.cox import CoxFit, fit_cox, martingale_residuals, relative_risk
from skenrich._stats.cox_terms import CoxTerms, choose_terms
from skenrich._stats.ordering import Ordered
from skenrich._typing import Array

# A weak normal prior keeps both coefficients finite where there are few events.
_PRECISION = 0.1
# The light penalty of an evident term, and the penalty from which those of the others are learned.
_EVIDENT_PRECISION = 1.0
_FIRST_PRECISION = 50.0
# In SDs. An outlying covariate would otherwise put one subject in charge of every risk set.
_MAX_INDEX = 4.0


class Prognosis(NamedTuple):
    """A fitted Cox working model, with a value for each subject.

    `risk` is the relative risk exp(γ r), and `ratio` is the treatment's hazard ratio exp(β). `inflation`
    is the factor by which estimating γ multiplies the variance.
    """

    risk: Array
    ratio: Array
    inflation: Array

    def take(self, rows: Array) -> "Prognosis":
        """Return the fit for the given subjects."""
        return Prognosis(self.risk[rows], self.ratio[rows], self.inflation[rows])


def fit_prognosis(
    time: Array, event: Array, treated: Array, index: Array, stage: Array, stratum: Array
) -> Prognosis:
    """In each stage, fit the hazard λ(t, stratum) exp(β D + γ r), where r is a prognostic `index`."""
    parts = np.ones((3, len(time)))
    for number in np.bincount(stage).nonzero()[0]:
        rows = np.flatnonzero(stage == number)
        own = stratum[rows]
        ordered = Ordered.of(time[None, rows], event[None, rows], own[None], own.max() + 1)
        scaled = _standardise(index[rows], own)
        terms = np.array([treated[rows], scaled])[:, ordered.order]
        fit = fit_cox(ordered, terms, np.full(2, _PRECISION))
        parts[:, rows[ordered.order]] = _prognosis(fit, terms)
    return Prognosis(*parts)


def fit_covariates(
    time: Array, event: Array, treated: Array, index: Array, matrix: Array, stratum: Array
) -> Prognosis:
    """In one stage, fit the hazard λ(t, stratum) exp(β D + γ · f(x)), with f from `choose_terms`.

    `matrix` has the shape (subject, column). A greater `index` foretells a longer time. The index
    is one more term if the fit agrees with that. A slope of the other sign would only undo the
    cross-fitting, and so fit each subject's own noise.

    Fitted terms make the residuals too small, and β noisier than its information says. With k
    effective terms and d events, the variance is therefore multiplied by (1 + k / d)². The power of
    two is not derived: in simulation it is the least that suffices when k / d reaches a quarter.
    """
    ordered = Ordered.of(time[None], event[None], stratum[None], stratum.max() + 1)
    chosen = _choose(ordered, matrix, stratum)
    leading = 1.0 * ordered.arrange(treated)[None]
    fit, terms = _fit_terms(ordered, leading, chosen)
    scaled = ordered.arrange(_standardise(-index, stratum))
    if scaled @ martingale_residuals(ordered, relative_risk(fit.coefficients, terms)) > 0:
        fit, terms = _fit_terms(ordered, np.vstack([leading, scaled]), chosen)
    risk, ratio, inflation = _prognosis(fit, terms).take(ordered.order.argsort())
    overfit = 1 + fit.freedom[1:].sum() / max(len(ordered.events), 1)
    return Prognosis(risk, ratio, inflation * overfit**2)


def prognostic_spread(
    time: Array, event: Array, treated: Array, matrix: Array, stratum: Array
) -> tuple[float, float]:
    """Return the SD of the covariates' log relative risks within strata, and a p-value for no prognosis.

    The Cox model is that of `fit_covariates`, without the index.
    """
    ordered = Ordered.of(time[None], event[None], stratum[None], stratum.max() + 1)
    chosen = _choose(ordered, matrix, stratum)
    fit, terms = _fit_terms(ordered, 1.0 * ordered.arrange(treated)[None], chosen)
    return float(np.std(fit.coefficients[1:] @ terms[1:])), chosen.pvalue


def score_correlation(
    time: Array, event: Array, stratum: Array, n_strata: int, prognosis: Prognosis
) -> Array:
    """Return the correlation of the log-rank scores with and without the prognosis, by stratum.

    The subjects are those of one stage. A stratum whose scores are all zero gets 1.
    """
    ordered = Ordered.of(time[None], event[None], stratum[None], n_strata)
    numbers = ordered.arrange(stratum)
    plain = martingale_residuals(ordered, np.ones(len(time)))
    adjusted = martingale_residuals(ordered, ordered.arrange(prognosis.risk))
    scale = np.sqrt(
        np.bincount(numbers, plain**2, n_strata) * np.bincount(numbers, adjusted**2, n_strata)
    )
    shared = np.bincount(numbers, plain * adjusted, n_strata)
    return np.where(scale > 0, shared / np.maximum(scale, 1e-300), 1)


def _standardise(index: Array, stratum: Array) -> Array:
    """Centre `index` within strata, scale it to an SD of one and clip it; zeros if it does not vary."""
    centred = index - np.bincount(stratum, index)[stratum] / np.bincount(stratum)[stratum]
    spread = np.sqrt(centred @ centred / len(centred))
    if not spread > 1e-9 * np.abs(index).max():
        return np.zeros(len(index))
    return np.asarray(np.clip(centred / spread, -_MAX_INDEX, _MAX_INDEX))


def _choose(ordered: Ordered, matrix: Array, stratum: Array) -> CoxTerms:
    """Choose the terms, with the subjects in the order of their places."""
    residuals = martingale_residuals(ordered, np.ones(len(stratum)))
    columns = matrix[ordered.order].T
    return choose_terms(columns, ordered.arrange(stratum), residuals, len(ordered.events))


def _fit_terms(ordered: Ordered, leading: Array, chosen: CoxTerms) -> tuple[CoxFit, Array]:
    """Fit the `leading` terms, of which the arm is first, and the chosen ones. Return all the terms too."""
    blocks = leading, chosen.evident, chosen.lines, chosen.hinges
    sizes = [len(block) for block in blocks]
    precision = np.repeat([_PRECISION, _EVIDENT_PRECISION, *2 * [_FIRST_PRECISION]], sizes)
    shrunk = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])[2:]
    terms = np.concatenate(blocks)
    return fit_cox(ordered, terms, precision, shrunk), terms


def _prognosis(fit: CoxFit, terms: Array) -> Prognosis:
    """Return the fit for each place, from a model whose first term is the arm."""
    ones = np.ones(terms.shape[1])
    risk = relative_risk(fit.coefficients[1:], terms[1:])
    return Prognosis(risk, np.exp(fit.coefficients[0]) * ones, fit.inflation[0] * ones)
