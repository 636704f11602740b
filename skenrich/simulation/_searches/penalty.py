"""Choosing a design's penalty λ by simulation."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from skenrich._data.settings import check_choice, check_count, check_number, entropy
from skenrich._design.designer import KLEnrichmentDesigner
from skenrich._design.unwrap import unwrap
from skenrich._protocol.protocol import design_in
from skenrich._summary import ShowsSummary, format_number, summarise
from skenrich._words.summaries import as_cautions
from skenrich.learners._averaging import ModelAveragingRegressor
from skenrich.simulation._compare import named, tabulate_with_warnings
from skenrich.simulation._results.measures import rate
from skenrich.simulation._results.result import SimulationResult, successes
from skenrich.simulation._runner import progress_bar, run_studies
from skenrich.simulation._scenarios.model import Scenario, model_of
from skenrich.simulation._searches.goal import goal_of
from skenrich.simulation._simulate import arguments_of

_CLAIM_PENALTIES = (0.0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5)
_PENALTIES = (0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 0.75, 1.0, 2.0, 5.0)


@dataclass(frozen=True, repr=False)
class PenaltyTuning(ShowsSummary):
    """What :func:`tune_penalty` returns.

    Attributes
    ----------
    penalty : float
        The best penalty within the budget.
    curve : DataFrame
        By penalty: the criterion as ``power``, its ``mc_error``, the largest mean ``n_screened``
        over the scenarios, among trials that do not stop early, its ``duration`` likewise if there is
        an accrual, and ``within_budget``.
    results : DataFrame
        The table of :func:`compare`, with a ``penalty`` column in place of ``design``.

    Examples
    --------
    >>> from skenrich import KLEnrichmentDesigner
    >>> from skenrich.simulation import SubgroupScenario, tune_penalty
    >>> design, scenario = KLEnrichmentDesigner(subgroup="subgroup"), SubgroupScenario([0, 0.4])
    >>> tune_penalty(design, scenario, n_subjects=400, penalties=[0.2, 5]).curve.index.tolist()
    [0.2, 5.0]
    """

    penalty: float
    curve: pd.DataFrame
    results: pd.DataFrame
    _criterion: str = "average power"
    _cautions: tuple[str, ...] = ()
    _gap_errors: pd.Series | None = None

    def summary(self) -> pd.DataFrame:
        """Show the curve and the choice.

        Returns
        -------
        DataFrame
            The curve, printed with a few sentences of explanation.
        """
        best = self.curve.loc[self.penalty]
        allowed = self.curve[self.curve["within_budget"]]
        errors = np.hypot(best["mc_error"], allowed["mc_error"])
        if self._gap_errors is not None:
            errors = self._gap_errors[allowed.index]
        close = allowed.index[best["power"] - allowed["power"] <= 2 * errors]
        rivals = (
            f"Penalties from {close.min():g} to {close.max():g} come within Monte Carlo error of it; "
            "among those, a larger one screens fewer and stays closer to baseline."
            if len(close) > 1
            else "No other penalty that was allowed comes within Monte Carlo error of it."
        )
        notes = [
            f"A penalty of {self.penalty:g} gives the best {self._criterion}, "
            f"{best['power']:.3f}. {rivals}",
            *as_cautions(self._cautions),
        ]
        return summarise(self.curve, "Power along the penalty", notes)


def tune_penalty(
    design: Any,
    scenarios: Any,
    *,
    n_subjects: int | None = None,
    penalties: Sequence[float] | None = None,
    claim: Any = None,
    criterion: str = "average",
    max_screened: float | None = None,
    max_duration: float | None = None,
    **options: Any,
) -> PenaltyTuning:
    """Find the penalty with the best power over some scenarios.

    Parameters
    ----------
    design : TrialProtocol, KLEnrichmentDesigner, ClaimDesigner or pipeline
        A template; its own penalty is replaced. One with "auto" keeps that setting's learner.
    scenarios : dict, list or scenario
        The scenarios in which the trial should succeed. Check the choice under nulls afterwards.
    n_subjects : int
        N, over all stages. A protocol has its own.
    penalties : sequence of float, optional
        The values of λ to try; by default, eleven from 0.02 to 5, or for a ClaimDesigner seven from
        0 to 0.5.
    claim : name, list or "any", optional
        Aim at a claim of the closed test: in one population, in all of a list, or in any. It is
        "any" by default for a :class:`~skenrich.confirmatory.ClaimDesigner`; otherwise the default
        is the primary test.
    criterion : {"average", "worst"}, default="average"
        Whether to maximise the mean power over the scenarios, or the lowest.
    max_screened : float, optional
        The screening budget: the most candidates that the later stages may need in any scenario,
        on average over the trials that do not stop early.
    max_duration : float, optional
        The same for the duration. It needs `accrual`.
    **options
        Passed to :func:`simulate`. For a tilt, `n_trials` is 1,000 by default. Every penalty then
        meets the same Stage 1 and the same fitted learners, which sharpens the comparison.

    Returns
    -------
    PenaltyTuning
        The best penalty and the whole curve.

    Examples
    --------
    >>> from skenrich import KLEnrichmentDesigner
    >>> from skenrich.simulation import SubgroupScenario, tune_penalty
    >>> design, scenario = KLEnrichmentDesigner(subgroup="subgroup"), SubgroupScenario([0, 0.4])
    >>> tune_penalty(design, scenario, n_subjects=400, penalties=[0.2, 5], random_state=0).penalty
    0.2
    """
    worst = check_choice(criterion, "criterion", ("average", "worst")) == "worst"
    given = {
        "n_screened": ("max_screened", max_screened),
        "duration": ("max_duration", max_duration),
    }
    limits = {
        column: (name, check_number(x, name, 0))
        for column, (name, x) in given.items()
        if x is not None
    }
    costs = ["n_screened"] if options.get("accrual") is None else ["n_screened", "duration"]
    if "duration" in limits and "duration" not in costs:
        raise ValueError("max_duration needs accrual=, which says how fast candidates come.")
    designs = _with_penalties(design, penalties)
    first = next(iter(designs.values()))
    blueprint = unwrap(design_in(first)).blueprint
    goal = goal_of(first, claim, options, "This penalty")
    scenarios = named(scenarios, "scenarios")
    notes = (note for scenario in scenarios.values() for note in model_of(scenario).notes)
    cautions = goal.cautions + tuple(dict.fromkeys(notes))
    defaults = {"n_trials": blueprint.tuning_trials}
    found = _simulate_all(designs, scenarios, defaults | goal.options | {"n_subjects": n_subjects})
    results = tabulate_with_warnings(
        (x, name, found[x][name]) for x in designs for name in scenarios
    )
    results = results.rename(columns={"design": "penalty"})

    rows = {}
    trials = pd.DataFrame()
    for penalty, runs in found.items():
        passed = [successes(run, goal.claim) for run in runs.values()]
        rates = np.array([rate(flags) for flags in passed])
        trials[penalty] = np.mean(passed, axis=0)
        # Scenarios share their random numbers. The mean of their errors is a bound at any correlation.
        power = rates[rates[:, 0].argmin()] if worst else rates.mean(axis=0)
        rows[penalty] = [*power, *(_largest_mean(runs.values(), x) for x in costs)]
    curve = pd.DataFrame.from_dict(rows, orient="index", columns=["power", "mc_error", *costs])
    curve = curve.rename_axis("penalty").assign(within_budget=curve["n_screened"].notna())
    if not curve["within_budget"].any():
        raise ValueError("No trial of this size could be analysed, so no penalty is best.")
    for column, (name, limit) in limits.items():
        least = curve.loc[curve["within_budget"], column].min()
        curve["within_budget"] &= curve[column] <= limit
        if not curve["within_budget"].any():
            raise ValueError(
                f"No penalty keeps within {name}={limit:g}: the least that one needs is "
                f"{format_number(least)}. Try larger penalties, or set min_acceptance_rate."
            )
    # Reversed, so that a tie goes to the larger penalty.
    best = curve.loc[curve["within_budget"], "power"].iloc[::-1].idxmax()
    gap_errors = None if worst else trials.sub(trials[best], axis=0).sem().fillna(1)
    criterion = f"{'worst-case' if worst else 'average'} power{goal.phrase}"
    return PenaltyTuning(float(best), curve, results, criterion, cautions, gap_errors)


def _with_penalties(design: Any, penalties: Sequence[float] | None) -> dict[float, Any]:
    """Return a copy of the design for each penalty, by penalty in increasing order."""
    template = unwrap(design_in(design)).designer
    replaced: dict[str, Any] = {}
    if (
        getattr(template, "penalty", None) == "auto"
    ):  # keep the learner that "auto" uses, and reset screening_cost, which only "auto" takes
        learner = template.cate_learner
        replaced["cate_learner"] = ModelAveragingRegressor() if learner is None else learner
        replaced["screening_cost"] = KLEnrichmentDesigner().screening_cost

    def copy_with(penalty: float) -> Any:
        copy = clone(design)
        unwrap(design_in(copy)).designer.set_params(penalty=penalty, **replaced)
        return copy

    if penalties is None:
        is_for_claims = unwrap(design_in(copy_with(1.0))).blueprint.is_for_claims
        penalties = _CLAIM_PENALTIES if is_for_claims else _PENALTIES
    values = sorted(check_number(value, "penalties", 0, closed="[)") for value in penalties)
    if not values:
        raise ValueError("penalties is empty.")
    return {penalty: copy_with(penalty) for penalty in values}


def _simulate_all(
    designs: dict[float, Any], scenarios: dict[Any, Scenario], options: dict[str, Any]
) -> dict[float, dict[Any, SimulationResult]]:
    """Return the simulation results by penalty and scenario, with common random numbers."""
    options = options | {"random_state": entropy(options.get("random_state"))}
    arguments = {name: arguments_of(scenario, **options) for name, scenario in scenarios.items()}
    first = next(iter(arguments.values()))
    found: dict[float, dict[Any, SimulationResult]] = {penalty: {} for penalty in designs}
    total = len(designs) * len(scenarios) * check_count(first["n_trials"], "n_trials")
    with progress_bar(total, first["progress"]) as bar:
        for name, given in arguments.items():
            for penalty, run in zip(
                designs, run_studies(list(designs.values()), given, bar), strict=True
            ):
                found[penalty][name] = run
    return found


def _largest_mean(runs: Iterable[SimulationResult], column: str) -> float:
    """Return the largest mean of a cost `column` over the scenarios, among trials that do not stop early.

    A trial that stops costs less, but a budget is for those that go on. If all stop, all count.
    """
    means = []
    for run in runs:
        trials = run.trials[run.trials["failure"].isna()]
        going_on = trials[~trials["stopped"]] if "stopped" in trials else trials
        means.append((going_on if len(going_on) else trials).get(column, pd.Series()).mean())
    return float(pd.Series(means, dtype=float).max())
