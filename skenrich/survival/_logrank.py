"""Log-rank scores for the test, and hazard ratios for the report."""

from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.columns import as_column
from skenrich._data.kinds import LogrankScores
from skenrich._data.outcome_input import read_arms
from skenrich._data.populations import BASELINE, read_populations
from skenrich._data.problems import listing, warn
from skenrich._data.settings import check_choice, check_number
from skenrich._data.subgroups import MAX_SUBGROUPS, Subgroups
from skenrich._stats.events import logrank
from skenrich._stats.logrank import LogrankTest
from skenrich._stats.risk_sets import RiskSets
from skenrich._stats.wald import wald_interval
from skenrich._summary import summarise
from skenrich._typing import Array
from skenrich.survival._times import read_times


def logrank_scores(time: Any, event: Any, *, strata: Any = None) -> Array:
    """One outcome for each subject, which turns an analysis into an approximate log-rank test.

    Prefer ``trial_outcomes(time, arm, event=event)``. It chooses the strata, gives hazard ratios,
    and holds where the arms drop out at different rates, which these scores need not.

    The score is Λ̂(t) − event, with Nelson and Aalen's Λ̂ over both arms of the subject's stratum.
    Greater means longer without the event. Its sum over the treated is their expected events less
    those observed. A difference in mean scores is not a hazard ratio; see :func:`hazard_ratios`.

    Parameters
    ----------
    time : array-like of shape (n_subjects,)
        The time from entry to the event or to censoring.
    event : array-like of shape (n_subjects,)
        1 or True for an event, 0 or False if censored. CDISC's ``CNSR`` is the opposite.
    strata : array-like, DataFrame or list of columns, optional
        One column of labels, or several to cross. Give the stage, and the subgroup if the design
        has subgroups. Never give the arm.

    Returns
    -------
    ndarray of shape (n_subjects,)
        The scores, which sum to zero in each stratum.

    Examples
    --------
    >>> from skenrich.survival import logrank_scores
    >>> logrank_scores([2, 4, 6, 12], [1, 0, 1, 0])
    array([-0.75,  0.25, -0.25,  0.75])
    """
    time, event, stratum, _ = read_times(time, event, strata)
    ranks = np.unique(time, return_inverse=True)[1]
    return logrank(ranks[None], event[None], stratum[None]).ravel().view(LogrankScores)


def hazard_ratios(
    time: Any,
    event: Any,
    treatment: Any,
    *,
    subgroup: Any = None,
    populations: Any = None,
    strata: Any = None,
    control: Any = None,
    ties: str = "efron",
    confidence: float = 0.95,
) -> pd.DataFrame:
    """Cox estimates by population, to describe a trial. They are not adjusted for selection.

    Parameters
    ----------
    time : array-like of shape (n_subjects,)
        The time from entry to the event or to censoring.
    event : array-like of shape (n_subjects,)
        1 or True for an event, 0 or False if censored. CDISC's ``CNSR`` is the opposite.
    treatment : array-like of shape (n_subjects,)
        0 and 1, booleans, or any two labels together with `control`.
    subgroup : array-like of shape (n_subjects,), optional
        Each subject's label. A population of several subgroups is stratified by them.
    populations : dict or list, optional
        As in :class:`~skenrich.confirmatory.ClosedTest`; by default each subgroup and "baseline".
    strata : array-like, DataFrame or list of columns, optional
        Further columns to stratify by, such as the stage.
    control : object, optional
        The label of the control arm.
    ties : {"efron", "breslow"}, default="efron"
        How tied events share their risk set.
    confidence : float, default=0.95
        The level of the two-sided Wald intervals.

    Returns
    -------
    DataFrame
        By population: ``n``, ``events``, the ``hazard_ratio`` (treated over control) with
        ``ci_lower`` and ``ci_upper``, the ``stderr`` of its log, and the ``logrank_z``, which is
        positive if the treated have fewer events; then the events in each arm.

    Examples
    --------
    >>> from skenrich.datasets import load_actg175
    >>> from skenrich.survival import hazard_ratios
    >>> trial = load_actg175().query("arm in ['zidovudine', 'didanosine']")
    >>> table = hazard_ratios(trial["days"], trial["event"], trial["arm"], control="zidovudine")
    >>> round(float(table.loc["baseline", "hazard_ratio"]), 1)
    0.6
    """
    ties = check_choice(ties, "ties", ("efron", "breslow"))
    level = check_number(confidence, "confidence", 0, 1)
    time, event, stratum, _ = read_times(
        time, event, strata, treatment=treatment, subgroup=subgroup
    )
    treated = read_arms(as_column(treatment, "treatment"), control)
    members = {BASELINE: np.ones(len(time), bool)}
    if subgroup is not None:
        subgroups, codes = Subgroups.learn(
            pd.DataFrame({"subgroup": as_column(subgroup, "subgroup")}), "subgroup"
        )
        members = {
            name: np.array(x)[codes]
            for name, x in read_populations(populations, subgroups, most=MAX_SUBGROUPS + 1).items()
        }
        stratum = stratum * len(subgroups.labels) + codes
    elif populations is not None:
        raise ValueError("populations needs subgroup=, each subject's label.")
    rows = [
        _compare_arms(time[inside], event[inside], treated[inside], stratum[inside], ties, level)
        for inside in members.values()
    ]
    columns = [
        "n",
        "events",
        "hazard_ratio",
        "ci_lower",
        "ci_upper",
        "stderr",
        "logrank_z",
        "events_control",
        "events_treated",
    ]
    table = pd.DataFrame(
        rows, pd.Index(list(members), dtype=object, name="population", tupleize_cols=False), columns
    )
    notes = [
        f"Hazard ratios are treated over control, with {100 * level:g}% intervals. They describe the "
        "subjects as they were enrolled, and are not adjusted for the selection of a population, for "
        "stopping or for multiplicity. A population's ratio is not an average of its subgroups' "
        "ratios."
    ]
    if table["hazard_ratio"].isna().any():
        notes.append(
            f"There is no hazard ratio for {listing(table.index[table['hazard_ratio'].isna()])}: an "
            "arm has no events while the other is at risk."
        )
        warn(notes[-1])
    return summarise(table, "Hazard ratios", notes)


def _compare_arms(
    time: Array, event: Array, treated: Array, stratum: Array, ties: str, level: float
) -> list[Any]:
    """Return one population's row of the table: its counts, Cox hazard ratio and log-rank statistic."""
    subjects = time[None], event[None], treated[None], stratum[None], stratum.max() + 1
    breslow = RiskSets.of(*subjects)
    sets = RiskSets.of(*subjects, efron=True) if ties == "efron" else breslow
    effect, _, is_finite = LogrankTest.of([sets]).solve()
    estimate = np.nan
    error = np.nan
    if is_finite:
        estimate = -effect.item()
        error = sets.moments(effect).information.sum() ** -0.5
    return [
        len(time),
        int(event.sum()),
        *np.exp([estimate, *wald_interval(estimate, error, 1 - level)]),
        error,
        LogrankTest.of([breslow]).statistic(0.0).item(),
        *np.bincount(treated[event], minlength=2),
    ]
