"""Warnings where drop-out, ties or prognosis can mislead an analysis of event times."""

import numpy as np
from scipy.special import ndtri

from skenrich._data.kinds import HAZARDS
from skenrich._data.problems import listing, warn
from skenrich._data.trial import Trial
from skenrich._stats.dropout import dependence_on_columns, dropout_statistics
from skenrich._stats.ordering import Ordered
from skenrich._stats.prognosis import prognostic_spread
from skenrich._typing import Array
from skenrich.learners._leaks import copies_of_times
from skenrich.learners._prognosis import baseline_matrix, prognostic_index

# Thresholds on z. Two signs that must occur together (_LIKELY) need less than one alone (_EVIDENT).
_EVIDENT = 3.3
_LIKELY = 2.7
# A bias of this many standard errors raises a type I error of 2.5% to 3%.
_TOLERATED_BIAS = 0.08
_TOLERATED_SHRINKAGE = 0.1
_FALSE_ALARM = 0.002
_OTHER_UNIT = 5
# The SD of the log hazard from which prognosis counts as strong.
_STRONG = 0.5


def warn_of_follow_up(trial: Trial, strata: Array | None, margin: float, is_adjusted: bool) -> None:
    """Warn where drop-out, ties or prognostic covariates can bias an analysis of event times.

    For a hazard ratio, `margin` is the log of the non-inferiority margin. `strata` has each subject's
    subgroup, if there are any. The trial's propensities must be known.
    """
    if trial.times is None:
        return
    stratum = trial.stage.astype(int)
    if strata is not None:
        stratum += strata * (stratum.max() + 1)
    rows = np.flatnonzero(~np.isnan(trial.outcome))
    trial = trial if len(rows) == len(trial) else trial.take(rows)
    stratum = np.unique(stratum[rows], return_inverse=True)[1]
    assert trial.times is not None
    time, event, horizon = trial.times
    # The margin in standard errors, by Schoenfeld's formula. Shrinkage towards a hazard ratio of 1
    # biases z by a share of this.
    reach = margin * np.sqrt(event.sum() * trial.treatment.var()) * (trial.kind == HAZARDS)
    if trial.kind == HAZARDS:
        _warn_of_empty_arms(trial)
        _warn_of_ties(Ordered.of(time[None], event[None], stratum[None], stratum.max() + 1), reach)
    else:
        _warn_of_units(time, trial.stage)
        _warn_of_uneven_loss(trial, 2 * stratum + trial.treatment)
    index = prognostic_index(trial, stratum)
    correlation = _correlation(index, trial.outcome)
    strength = correlation * np.sqrt(len(trial))
    if reach:
        _warn_of_prognosis(trial, stratum, correlation, reach, is_adjusted)
    if strength < 1:  # drop-out that has nothing to do with prognosis is harmless
        return
    is_lost = ~event & (time < horizon)
    by_arm, by_prognosis, by_both = dropout_statistics(
        time, event & (time < horizon), is_lost, trial.treatment, index, stratum
    )
    if min(by_arm, by_prognosis) > _LIKELY or by_both > _EVIDENT:
        consequence = 'The test may reject too often; outcome_learner="ridge" allows for it.'
        if trial.kind != HAZARDS:
            consequence = (
                "Restricted means do not allow for that, and the test may reject too often."
            )
        elif is_adjusted:
            consequence = "The test then holds only as far as its model of the hazard is right."
        warn(
            "Drop-out depends both on the arm and on the prognosis that X gives, so those who are left "
            f"in the two arms are not alike. {consequence}"
        )


def _warn_of_prognosis(
    trial: Trial, stratum: Array, correlation: float, reach: float, is_adjusted: bool
) -> None:
    """Warn where prognostic covariates can pull a hazard ratio from the margin towards 1.

    The hazard ratio is not collapsible, so any prognosis that the analysis omits attenuates it.
    `correlation` is between the outcomes and a linear prognostic index, which detects many small
    slopes. The Cox model in `prognostic_spread` detects curves and products too. `reach` is the margin
    in standard errors.
    """
    assert trial.times is not None
    time, event, _ = trial.times
    spread, pvalue = prognostic_spread(
        time, event, trial.treatment, baseline_matrix(trial), stratum
    )
    has_slopes = correlation * np.sqrt(len(trial)) > _LIKELY
    if not has_slopes and pvalue > _FALSE_ALARM:
        return
    # This is roughly the share of the log ratio that is lost if the prognosis is left out.
    # A cross-fitted index shows only about half of a weak prognosis.
    shrinkage = max(has_slopes * 2 * correlation**2, spread**2 / (2 + spread**2))
    if not is_adjusted and (spread > _STRONG or shrinkage * reach > _TOLERATED_BIAS):
        warn(
            "X foretells the hazard, and the analysis is not adjusted for it. A population's hazard "
            "ratio is then nearer 1 than that between like subjects, so a harm as large as the margin "
            'passes too often. Use outcome_learner="ridge".'
        )
    elif spread > _STRONG:
        warn(
            f"X foretells the hazard strongly: one SD of prognosis multiplies it by {np.exp(spread):.1f}. "
            "The analysis adjusts for that, but any prognosis that its Cox model misses, such as an "
            "interaction, pulls the hazard ratio towards 1 and makes the margin easier to pass. Allow "
            "for that in the margin, or compare restricted means with horizon=."
        )


def _warn_of_empty_arms(trial: Trial) -> None:
    assert trial.times is not None
    cell = 2 * (trial.stage - 1) + trial.treatment
    events = np.bincount(cell, trial.times.event, 2 * trial.stage.max()).reshape(-1, 2)
    stages = np.flatnonzero(events.any(axis=1) & ~events.all(axis=1)) + 1
    if len(stages):
        warn(
            f"An arm has no events in Stage {listing(stages)}. The test is valid, but a hazard ratio "
            "that rests on that alone is the one that half an event there would give."
        )


def _warn_of_units(time: Array, stage: Array) -> None:
    """Warn if the stages' times seem to be in different units, since one horizon must serve them all."""
    typical = [np.quantile(time[stage == number], 0.9) for number in np.unique(stage)]
    if max(typical) > _OTHER_UNIT * min(typical):
        warn(
            f"The stages' times reach about {listing(np.round(typical, 2))}. If they are in different "
            "units, one horizon cannot serve them. Durations are read as days."
        )


def _warn_of_uneven_loss(trial: Trial, cell: Array) -> None:
    """Warn if drop-out before the horizon depends on a column of X, within cells.

    A restricted mean comes from one Kaplan-Meier curve for the cell, which assumes that all of its
    subjects are censored alike. Each column has a score test, with a Bonferroni correction.
    """
    assert trial.times is not None
    time, event, horizon = trial.times
    encoder, matrix, _, _ = trial.X.encoding
    is_early = time < horizon
    statistics = dependence_on_columns(time, event & is_early, ~event & is_early, matrix, cell)
    limit = -ndtri(_FALSE_ALARM / 2 / max(len(statistics), 1))
    sources = encoder.sources()
    names = dict.fromkeys(trial.X.names[sources[j]] for j in np.flatnonzero(statistics > limit))
    copies = copies_of_times(trial)
    names = {name: None for name in names if name not in copies}
    if names:
        warn(
            f"Drop-out before the horizon depends on the column {listing(names)} of X. Restricted "
            "means then lean towards those who stay, which can bias the effect and make false claims. "
            "Make it a subgroup, or compare hazards."
        )


def _warn_of_ties(ordered: Ordered, reach: float) -> None:
    """Warn if tied event times shrink the log hazard ratio too far towards 0.

    The share that is lost is about the mean over events of (d − 1) / (2 n), with d events tied among n
    at risk. `reach` is the margin in standard errors.
    """
    shrinkage = float(np.mean((ordered.n_tied - 1) / (2 * ordered.n_at_risk)))
    if shrinkage > _TOLERATED_SHRINKAGE or shrinkage * reach > _TOLERATED_BIAS:
        warn(
            f"So many events are tied that the log hazard ratio is about {shrinkage:.0%} too near 0. "
            "That makes a margin too easy to pass, and leaves a test without one valid. Give the "
            "times more finely, or use horizon=."
        )


def _correlation(centred: Array, values: Array) -> float:
    scale = np.linalg.norm(centred) * np.linalg.norm(values - values.mean())
    return float(centred @ values / scale) if scale > 1e-12 else 0.0
