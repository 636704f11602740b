"""The result columns of a batch of simulated trials, from their evidence and their true values.

Every trial is drawn to its last stage. The plan's rules then say where each one would have ended.
"""

from typing import Any, NamedTuple

import numpy as np

from skenrich._data.problems import NO_RATIO, NO_REPLICATES
from skenrich._plan.evaluate import FUTILITY, Evaluation, evaluate
from skenrich._plan.evidence import Overall, Selection, TrialEvidence, is_claimed
from skenrich._plan.plan import AnalysisPlan, ClosedPlan, EstimatorPlan, SequentialPlan
from skenrich._plan.truth import TrueValues
from skenrich._stats.cells import weighted_sum
from skenrich._stats.estimate import z_statistic
from skenrich._stats.evidence import pooled
from skenrich._stats.wald import critical_value
from skenrich._typing import Array
from skenrich.simulation._calendar.timeline import Totals

STEP = "step_at_look_"
# Prefixes of the columns that keep their values when a trial stops for futility.
_INTERIM_COLUMNS = (
    STEP,
    "conditional_power",
    "mixture_",
    "target",
    "time_at",
    "enrolled_at",
    "known_at",
)


class Chunk(NamedTuple):
    """The result columns of a batch of trials, and for each cause of failure a mask of the failed trials."""

    columns: dict[str, Array]
    failures: dict[str, Array]


def tabulate_trials(
    plan: AnalysisPlan, evidence: TrialEvidence, truth: TrueValues, totals: Totals, by_label: bool
) -> Chunk:
    """Apply the plan's tests and stopping rules to a batch of trials, and return the result columns.

    The `mixture_` columns are named by subgroup label if `by_label`, and otherwise by position.
    """
    evaluation = evaluate(plan, evidence)
    if plan.drops_populations and totals.calendar:
        totals = _without_stand_ins(totals, evidence)
        totals = totals._replace(calendar=_calendar_until_stop(plan, totals.calendar, evidence))
    is_early = evaluation.last < len(plan.sizes) - 1
    failures = {}
    if plan.sequential is not None:
        columns = _sequential_columns(plan.sequential, evidence, truth, evaluation)
    else:
        assert plan.estimator is not None
        assert evidence.overall is not None
        columns = _estimator_columns(plan.estimator, evidence.overall, truth)
        failures[NO_RATIO] = np.isnan(evidence.overall.estimate) & (not plan.has_only_claims)
        if plan.estimator.inference == "bootstrap":
            failures[NO_REPLICATES] = np.isnan(evidence.overall.stderr) & ~failures[NO_RATIO]
        if plan.ends_unplanned:  # the estimator is for a trial that runs to its end
            columns = _without(columns, is_early)
    columns["rejected"] = evaluation.rejected
    columns["n_screened"] = evaluation.at_last(totals.n_screened).astype(float)
    columns |= _mixture_columns(plan, evidence, evaluation, by_label)
    if evidence.overall is not None and evidence.overall.selection is not None:
        columns |= _selection_columns(evidence.overall.selection, truth)
    if evidence.powers:
        columns["conditional_power"] = evidence.powers[0]
    for name, values in totals.calendar.items():
        columns[name] = evaluation.at_last(values).astype(float)
    if evaluation.claims is not None and evidence.populations is not None:
        claimed = evaluation.at_last(evaluation.claims.claimed)
        for place, name in enumerate(evidence.populations.names):
            columns[f"claim_{name}"] = claimed[:, place]
        columns["any_claim"] = is_claimed(claimed, None)
        columns["false_claim"] = is_claimed(claimed & truth.is_null, None)
        if plan.has_only_claims:
            columns["no_benefit"] = np.all(np.ones_like(claimed) & truth.is_null, axis=1)
    columns |= _choice_columns(evidence, evaluation)
    if plan.closed is not None and evidence.selected is not None:
        columns |= _without(_estimate_columns(plan.closed, evidence, truth), is_early)
    if plan.futility is not None:
        columns = _stopped_for_futility(columns, is_early, plan)
    if plan.is_sequential:
        columns["stopped"] = is_early
        columns["stopped_for_futility"] = evaluation.at_last(evaluation.decisions) == FUTILITY
        columns["last_stage"] = evaluation.last + 1.0
        columns["n_subjects"] = evaluation.at_last(totals.n_subjects).astype(float)
    if plan.can_grow:
        columns["enlarged"] = ~is_early & (evidence.sizes[-1] > plan.sizes[-1])
    return Chunk(columns, failures)


def _without_stand_ins(totals: Totals, evidence: TrialEvidence) -> Totals:
    """Return the totals without the subjects drawn after a look that keeps no population."""
    n_subjects = totals.n_subjects
    n_screened = totals.n_screened
    for look, kept in evidence.kept.items():
        has_ended = ~kept.any(axis=1)
        n_subjects = np.minimum(
            n_subjects, np.where(has_ended, sum(evidence.sizes[: look + 1]), np.inf)
        )
        n_screened = np.minimum(n_screened, np.where(has_ended, totals.own_screened[look], np.inf))
    return totals._replace(n_subjects=n_subjects, n_screened=n_screened)


def _calendar_until_stop(
    plan: AnalysisPlan, calendar: dict[str, Array], evidence: TrialEvidence
) -> dict[str, Array]:
    """Return the calendar, by stage and trial, when a look that keeps no population ends a trial.

    No later look is held. If an efficacy boundary can still give a claim, the subjects are followed
    until their stage's test. Otherwise the trial ends on the day of the look, with what is known then.
    """
    awaits_test = any(rules.boundary.efficacy is not None for rules in plan.rules)
    calendar = dict(calendar)
    for look, kept in sorted(evidence.kept.items()):
        has_ended = ~kept.any(axis=1)
        for later in range(look + 2, len(plan.sizes)):
            for quantity in ("time", "enrolled", "known"):
                name = f"{quantity}_at_look_{later}"
                calendar[name] = np.where(has_ended, np.nan, calendar[name])
        if not awaits_test:
            date = calendar[f"time_at_look_{look + 1}"]
            known = calendar[f"known_at_look_{look + 1}"]
            ends_here = has_ended & ~np.isnan(date)
            calendar["duration"] = np.where(ends_here, date, calendar["duration"])
            calendar["n_known"] = np.where(ends_here, known, calendar["n_known"])
    return calendar


def blank(size: int, dtype: Any) -> Array:
    """Return a column for trials that have no result: False for a flag, otherwise NaN."""
    return np.zeros(size, bool) if np.dtype(dtype).kind == "b" else np.full(size, np.nan)


def _without(columns: dict[str, Array], rows: Array) -> dict[str, Array]:
    """Return the columns with blanks in the trials where the mask `rows` is true."""
    return {
        name: np.where(rows, blank(1, values.dtype), values) for name, values in columns.items()
    }


def _estimator_columns(
    plan: EstimatorPlan, overall: Overall, truth: TrueValues
) -> dict[str, Array]:
    assert truth.overall is not None
    distance = np.abs(z_statistic(overall.estimate, overall.stderr, overall.score, truth.overall))
    return {
        "estimate": plan.comparison.reported(overall.estimate),
        "stderr": overall.stderr,
        "pvalue": overall.pvalue,
        "target": plan.comparison.reported(truth.overall),
        "covered": distance <= critical_value(1 - plan.confidence),
    }


def _sequential_columns(
    plan: SequentialPlan, evidence: TrialEvidence, truth: TrueValues, evaluation: Evaluation
) -> dict[str, Array]:
    """Return the sequential test's columns, at the look where each trial ends.

    The estimate is median-unbiased, and `covered` is for the repeated confidence interval.
    """
    assert evaluation.sequential is not None
    assert evaluation.stderr is not None
    boundary = plan.rules.boundary
    last = evaluation.last
    target = np.empty(len(last))
    distance = np.empty(len(last))
    for look in np.unique(last).tolist():
        rows = np.flatnonzero(last == look)
        stages = [stage.take(rows) for stage in evidence.enrolled[: look + 1]]
        # The stages' true effects, weighted as their estimates are.
        effects = [np.broadcast_to(effect, last.shape)[rows, None] for effect in truth.by_stage]
        weighted, _ = pooled(stages, boundary.fractions, effects)
        target[rows] = weighted[:, 0]
        distance[rows] = np.abs(plan.rules.statistics(stages, weighted)[-1])
    return {
        "estimate": plan.comparison.reported(evaluation.estimate),
        "stderr": evaluation.stderr,
        "target": plan.comparison.reported(target),
        "covered": distance < boundary.critical[last],
        "statistic": evaluation.at_last(evaluation.sequential.statistics),
    }


def _mixture_columns(
    plan: AnalysisPlan, evidence: TrialEvidence, evaluation: Evaluation, by_label: bool
) -> dict[str, Array]:
    """Return each subgroup's share: as planned or, if trials can stop, as enrolled in the stages run."""
    mixture = evidence.mixture
    if mixture is None:
        return {}
    if plan.is_sequential:
        counts = evaluation.at_last(np.cumsum(evidence.counts, axis=0))
        mixture = counts / counts.sum(axis=1, keepdims=True)
    if by_label:
        return {
            f"mixture_{evidence.strata.labels[j]}": mixture[:, j] for j in evidence.strata.shown
        }
    return {f"mixture_{index}": shares for index, shares in enumerate(mixture.T)}


def _choice_columns(evidence: TrialEvidence, evaluation: Evaluation) -> dict[str, Array]:
    """Return what each look did, as a code for `name_paths`, and which populations were selected.

    The selected populations are those that a trial's last stage enrolled, at whichever stage the
    trial ended. A trial that ended with Stage 1 selected none.
    """
    columns = {}
    selected = np.zeros((len(evaluation.last), len(evidence.choices)), bool)
    for look, kept in sorted(evidence.kept.items()):
        goes_on = evaluation.last > look
        code = kept @ 2.0 ** np.arange(kept.shape[1])
        ending = np.where(evaluation.last == look, -evaluation.decisions[look], np.nan)
        columns[f"{STEP}{look + 1}"] = np.where(goes_on, code, ending)
        selected = np.where(goes_on[:, None], kept, selected)
    if columns:
        for place, name in enumerate(evidence.choices):
            columns[f"selected_{name}"] = selected[:, place]
    return columns


def _estimate_columns(
    plan: ClosedPlan, evidence: TrialEvidence, truth: TrueValues
) -> dict[str, Array]:
    """Return each population's estimates after selection; NaN where the last stage did not test it."""
    assert evidence.selected is not None
    assert evidence.populations is not None
    last = evidence.by_population[-1]
    quantities = evidence.selected.reported(plan.comparison) | {
        "plain_stderr": evidence.selected.stderr,
        "later_estimate": plan.comparison.reported(last.effect),
        "later_stderr": last.stderr,
        "true_effect": plan.comparison.reported(truth.by_population),
    }
    is_tested = ~np.isnan(evidence.selected.naive)
    columns = {}
    for quantity, values in quantities.items():
        for name, column in zip(
            evidence.populations.names, np.where(is_tested, values, np.nan).T, strict=True
        ):
            columns[f"{quantity}_{name}"] = column
    return columns


def _selection_columns(selection: Selection, truth: TrueValues) -> dict[str, Array]:
    """Return the error in the most enriched subgroup's effect, before and after bias correction."""
    ratio = selection.density_ratio
    favoured = ratio >= ratio.max(axis=1, keepdims=True) - 1e-9
    weights = favoured / favoured.sum(axis=1, keepdims=True)
    return {
        "selected_error": weighted_sum(weights, selection.plain - truth.by_stratum)[:, 0],
        "selected_error_corrected": weighted_sum(weights, selection.corrected - truth.by_stratum)[
            :, 0
        ],
    }


def _stopped_for_futility(
    columns: dict[str, Array], stopped: Array, plan: AnalysisPlan
) -> dict[str, Array]:
    """Return the columns after ending the `stopped` trials at the look, for low conditional power."""
    final = {name: x for name, x in columns.items() if not name.startswith(_INTERIM_COLUMNS)}
    kept = columns | _without(final, stopped)
    kept["n_screened"][stopped] = 0
    if "duration" in columns:
        kept["duration"][stopped] = columns["time_at_look_1"][stopped]
    n_at_look = columns.get("enrolled_at_look_1", plan.sizes[0])
    return kept | {
        "stopped": stopped,
        "n_subjects": np.where(stopped, n_at_look, sum(plan.sizes)).astype(float),
        "rejected_if_continued": columns["rejected"],
    }
