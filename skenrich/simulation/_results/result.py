"""What a simulation returns."""

from typing import Any

import pandas as pd

from skenrich._plan.evidence import is_claimed, wanted_claims
from skenrich._summary import ShowsSummary, summarise
from skenrich._typing import Array
from skenrich._words.studies import SELECTION_RATES, describe_trials
from skenrich.simulation._results.cautions import cautions_of
from skenrich.simulation._results.measures import measures_of
from skenrich.simulation._study import Study


class SimulationResult(ShowsSummary):
    """What :func:`simulate` returns.

    Attributes
    ----------
    trials : DataFrame
        A row for each trial: ``estimate``, ``stderr``, ``pvalue``, the true ``target``,
        ``rejected``, ``covered``, ``n_screened`` after Stage 1, and ``failure``, the cause if it could
        not be analysed. Subgroup designs add ``mixture_0``, ``mixture_1``, …, or the scenario's
        labels if it has any; the bootstrap, a futility rule and a closed test add their own. A
        trial that failed or stopped has NaN for what it did not produce, and has neither rejected
        nor covered. Under a sequential test, the estimate is median-unbiased, ``covered`` is for the
        repeated interval, ``statistic`` stands for ``pvalue``, and ``last_stage``, ``n_subjects``,
        ``stopped`` and ``stopped_for_futility`` say how the trial ended. An accrual adds the
        ``duration``, the outcomes or events of the last analysis as ``n_known``, and for each look
        ``time_at_look_1``, ``enrolled_at_look_1``, ``known_at_look_1`` and so on. A design with a
        family adds ``selected_<name>``, whether a look chose that population for the last stage
        that the trial ran, and the ``path`` through the looks, such as "S & F > S". With
        `selected_effects`, each population has that table's columns as ``unbiased_<name>`` and so on,
        with ``plain_stderr_<name>``, the last stage's own ``later_estimate_<name>`` and
        ``later_stderr_<name>``, and ``true_effect_<name>``.

    Examples
    --------
    >>> from skenrich import KLEnrichmentDesigner
    >>> from skenrich.simulation import SubgroupScenario, simulate
    >>> design = KLEnrichmentDesigner(subgroup="subgroup")
    >>> result = simulate(design, SubgroupScenario([0, 0.4]), n_subjects=400, n_trials=50)
    >>> len(result.trials), list(result.summary().columns)
    (50, ['value', 'mc_error'])
    """

    def __init__(self, trials: pd.DataFrame, study: Study) -> None:
        self.trials = trials
        self._study = study

    def summary(self) -> pd.DataFrame:
        """Summarise the trials.

        Returns
        -------
        DataFrame
            A row for each measure, with its ``value`` and its Monte Carlo standard error.
        """
        study = self._study
        measures = measures_of(self.trials, study)
        table = pd.DataFrame.from_dict(measures, orient="index", columns=["value", "mc_error"])
        notes = [
            describe_trials(study.plan, len(self.trials)),
            *study.caveats(),
            *([SELECTION_RATES] if "path" in self.trials else []),
            *cautions_of(self.trials, study),
        ]
        return summarise(table.rename_axis("measure"), "Operating characteristics", notes)


def study_behind(result: SimulationResult) -> Study:
    """Return the `Study` that produced a simulation result."""
    return result._study


def successes(result: SimulationResult, claim: Any) -> Array:
    """Flag the trials that made the `claim` or, if it is None, that passed the primary test."""
    trials = result.trials
    passed: Array = trials["rejected"].to_numpy()
    if claim is None or "any_claim" not in trials:  # if no trial could be analysed, none passed
        return passed
    claimed = trials.filter(regex="^claim_")
    names = [name.removeprefix("claim_") for name in claimed]
    return is_claimed(claimed.to_numpy(), wanted_claims(claim, names))
