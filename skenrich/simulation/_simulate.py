"""Simulating one design under one scenario."""

import inspect
from typing import Any

from skenrich._analysis.estimator import AdaptiveATEEstimator
from skenrich._data.problems import warn
from skenrich._typing import Seed
from skenrich.confirmatory._closed_test import ClosedTest
from skenrich.confirmatory._sequential_test import SequentialTest
from skenrich.simulation._calendar.accrual import Accrual
from skenrich.simulation._results.cautions import cautions_of
from skenrich.simulation._results.result import SimulationResult, study_behind
from skenrich.simulation._runner import progress_bar, run_studies
from skenrich.simulation._scenarios.model import Scenario


def simulate(
    design: Any,
    scenario: Scenario,
    *,
    n_subjects: int | None = None,
    n_trials: int = 10_000,
    estimator: AdaptiveATEEstimator | None = None,
    alpha: float = 0.05,
    confidence: float | None = None,
    stage1_propensity: float = 0.5,
    futility: float | None = None,
    closed_test: ClosedTest | bool | None = None,
    sequential_test: SequentialTest | None = None,
    accrual: Accrual | None = None,
    selected_effects: bool = False,
    redraw_earlier: bool = False,
    n_jobs: int | None = None,
    random_state: Seed = None,
    progress: bool | str = "auto",
) -> SimulationResult:
    """Simulate a design's operating characteristics.

    A subgroup designer under a :class:`SubgroupScenario` runs on per-cell statistics, at a cost
    that does not grow with `n_subjects`. With `accrual`, or log-rank scores in subgroups, it draws
    batches of subjects. Anything else runs trial by trial, at a few hundred a second or fewer.

    Parameters
    ----------
    design : TrialProtocol, designer or pipeline
        A template, fitted afresh in each trial. A protocol also states the analysis, its level and
        the chance of treatment, so the arguments for those are left out.
    scenario : scenario
        The true state of the world.
    n_subjects : int
        N, over all stages as planned; the design's `stage1_fraction` or `looks` divides it. A protocol
        has its own; given another, its events keep their share.
    n_trials : int, default=10_000
        The number of trials, R.
    estimator : AdaptiveATEEstimator, optional
        A template for the final analysis, without a design.
    alpha : float, default=0.05
        The level of the estimator's test, on its side: one-sided by default.
    confidence : float, optional
        The level of its two-sided interval; by default 1 − `alpha`. A protocol usually has
        ``alpha=0.025, confidence=0.95``.
    stage1_propensity : float, default=0.5
        The probability of treatment in Stage 1.
    futility : float, optional
        One look only. Stop there when conditional power is below this. The rule is non-binding: the
        final test is not relaxed to make up for it. With the "weighted" estimand, it is the
        conditional power of the "enrolled" one.
    closed_test : ClosedTest or bool, optional
        A template for a closed test to run as well, at its own `alpha`; True for the default one,
        which a :class:`~skenrich.confirmatory.ClaimDesigner` runs unless this is False. With
        `efficacy`, a trial stops once the claims cover every subgroup that it is enrolling.
    sequential_test : SequentialTest, optional
        A template for a test at each look, which takes the place of `estimator`, `alpha` and
        `confidence`. Trials stop, or grow, as it says.
    accrual : Accrual, optional
        Puts the trials on a calendar, which adds their duration and what each look knows. By default
        every outcome is known at once. Pending and lost outcomes count as under ``missing="drop"``.
    selected_effects : bool, default=False
        Whether to add the closed test's :meth:`~skenrich.confirmatory.ClosedTest.selected_effects`.
        Among the trials that end with a population, the summary then has the bias, RMSE, coverage and
        width of its ``naive``, ``conditional`` and ``last_stage`` estimates, as in
        ``conditional_bias_<name>``.
    redraw_earlier : bool, default=False
        Whether each trial gives a :class:`~skenrich.learners.BorrowingLearner` an earlier trial of
        its own, drawn from the scenario with the size, allocation and columns of the given one. Use
        it when the scenario was made from that trial, which would otherwise count twice.
    n_jobs : int, optional
        The number of joblib workers. Results are the same for any number, and any backend. Each
        worker uses one BLAS thread.
    random_state : int, Generator or RandomState, optional
        Seeds everything.
    progress : bool or "auto", default="auto"
        Whether to show a progress bar; "auto" shows one after two seconds.

    Returns
    -------
    SimulationResult
        The trials and their summary.

    Notes
    -----
    Subgroup and arm counts are random. A trial that cannot be analysed, say because a Stage 1 cell
    is empty, stays in the table with its cause under `failure`. It counts as not rejecting, and
    `simulate` warns. It also warns when a true null is rejected clearly too often.

    The truth is always the scenario's. If a design was given another `prevalence`, targets and
    false claims follow the scenario's shares, so the results show what the mistake costs.
    `simulate` warns when a share is off by more than 0.005, plus sampling error where the scenario
    draws its covariates.

    A study is refused at once if it cannot fit: when `max_increase` could take a trial past the
    limit on subjects, or when the results would outgrow the memory. They need about 90 bytes a
    trial with two subgroups, summary included.

    For normal outcomes, the fast path draws each cell's mean and variance exactly. The decision
    variance also uses Stage 1's third and fourth moments, and these take their expected values. For
    binary outcomes every moment is exact.

    Under a `CovariateScenario`, a trial's true target is a mean over ten fresh subjects for each
    one enrolled. Ten trials share that sample, and the Monte Carlo errors allow for it. That adds a
    little noise to its error. A claim counts as false unless the population's benefit in that
    sample is three standard errors above the null.

    Examples
    --------
    >>> from skenrich import KLEnrichmentDesigner
    >>> from skenrich.simulation import SubgroupScenario, simulate
    >>> design = KLEnrichmentDesigner(subgroup="subgroup", penalty=0.5)
    >>> result = simulate(design, SubgroupScenario([0, 0.4]), n_subjects=1000, random_state=0)
    >>> round(float(result.summary().loc["rejection_rate", "value"]), 1)
    1.0
    """
    arguments = dict(locals())
    with progress_bar(n_trials, progress) as bar:
        (result,) = run_studies([design], arguments, bar)
    for message in cautions_of(result.trials, study_behind(result)):
        warn(message)
    return result


def arguments_of(scenario: Scenario, **options: Any) -> dict[str, Any]:
    """Return the arguments that `simulate` would have for these options, with its defaults filled in."""
    bound = inspect.signature(simulate).bind(None, scenario, **options)
    bound.apply_defaults()
    return dict(bound.arguments)
