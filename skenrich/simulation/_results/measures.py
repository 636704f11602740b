"""Operating characteristics, each with its Monte Carlo error."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
import pandas as pd

from skenrich._plan.plan import AnalysisPlan, ClosedPlan
from skenrich._stats.wald import critical_value, wald_interval
from skenrich._typing import Array
from skenrich.simulation._results.paths import MAX_PATHS
from skenrich.simulation._scenarios.model import TRIALS_PER_SAMPLE
from skenrich.simulation._study import Study

Measure: TypeAlias = tuple[float, float]
_CALENDAR_COLUMNS = ("n_known", "short_of", "time_at", "enrolled_at", "known_at")
_SIZE_QUANTILES = {"p10": 0.1, "median": 0.5, "p90": 0.9, "max": 1}


def measures_of(trials: pd.DataFrame, study: Study) -> dict[str, Measure]:
    """Return every measure that the trials have columns for, as (value, Monte Carlo error) by name."""
    columns = {
        name: trials[name].to_numpy()
        for name in trials.columns.difference(["failure", "path"], sort=False)
    }
    measures = {} if study.plan.has_only_claims else _estimation(columns, study)
    for name in columns:
        if name.startswith("mixture_"):
            measures[f"{name}_mean"] = _mean(columns[name])
            measures[f"{name}_sd"] = _sd(columns[name])
    measures["n_screened"] = _mean(columns["n_screened"])
    if "duration" in columns:
        measures["duration"] = _mean(columns["duration"])
        measures["duration_p90"] = float(trials["duration"].quantile(0.9)), np.nan
        measures |= {x: _mean(columns[x]) for x in columns if x.startswith(_CALENDAR_COLUMNS)}
    if "selected_error_corrected" in columns:
        for suffix in ("", "_corrected"):
            measures[f"selected_bias{suffix}"] = _mean(columns[f"selected_error{suffix}"])
            measures[f"selected_rmse{suffix}"] = _root_mean_square(
                columns[f"selected_error{suffix}"]
            )
    if "stopped" in columns:
        measures["stopping_probability"] = rate(columns["stopped"])
        measures["expected_sample_size"] = _mean(columns["n_subjects"])
    if "rejected_if_continued" in columns:
        measures["rejection_rate_without_stopping"] = rate(columns["rejected_if_continued"])
    if "last_stage" in columns:
        measures |= _stopping(columns, study.plan)
    if "false_claim" in columns:
        measures |= {name: rate(columns[name]) for name in columns if name.startswith("claim_")}
        measures["any_claim"] = rate(columns["any_claim"])
        measures["familywise_error"] = rate(columns["false_claim"])
    measures |= {name: rate(columns[name]) for name in selected_columns(columns)}
    if study.plan.closed is not None:
        for name in estimated_populations(columns):
            measures |= _given_selection(columns, name, study.plan.closed)
    if "path" in trials:
        measures |= _paths(trials["path"])
    return measures | {"failure_rate": rate(trials["failure"].notna().to_numpy())}


def selected_columns(columns: dict[str, Array]) -> list[str]:
    """Return the columns that say whether a population was selected, in the order of the family."""
    return [name for name, x in columns.items() if name.startswith("selected_") and x.dtype == bool]


def estimated_populations(columns: Iterable[str]) -> list[str]:
    """Return the names of the populations that have columns of estimates after selection."""
    return [name.removeprefix("unbiased_") for name in columns if name.startswith("unbiased_")]


def _given_selection(columns: dict[str, Array], name: str, plan: ClosedPlan) -> dict[str, Measure]:
    """Return the bias, RMSE, coverage and interval width of three estimates of one population.

    The estimates are the naive, the conditional and the last stage's own. Each measure is among the
    trials that end with the population.
    """
    is_estimated = ~np.isnan(columns[f"naive_{name}"])
    comparison = plan.comparison

    def column(quantity: str) -> Array:
        return columns[f"{quantity}_{name}"][is_estimated]

    def logged(quantity: str) -> Array:
        with np.errstate(divide="ignore"):  # a ratio's bound can be 0
            return np.asarray(comparison.logged(comparison.linked(column(quantity))))

    def with_wald_interval(estimate: str, stderr: str) -> list[Array]:
        return [logged(estimate), *wald_interval(logged(estimate), column(stderr), 2 * plan.alpha)]

    estimates = {
        "naive": with_wald_interval("naive", "plain_stderr"),
        "conditional": [logged("unbiased"), logged("ci_lower"), logged("ci_upper")],
        "last_stage": with_wald_interval("later_estimate", "later_stderr"),
    }
    truth = logged("true_effect")
    measures = {f"estimated_{name}": rate(is_estimated)}
    for kind, (estimate, lower, upper) in estimates.items():
        is_covered = (lower <= truth) & (truth <= upper)
        measures[f"{kind}_bias_{name}"] = _mean(estimate - truth)
        measures[f"{kind}_rmse_{name}"] = _root_mean_square(estimate - truth)
        measures[f"{kind}_coverage_{name}"] = rate(is_covered[~np.isnan(truth)])
        measures[f"{kind}_width_{name}"] = _mean((upper - lower)[np.isfinite(upper - lower)])
    return measures


def _paths(paths: pd.Series) -> dict[str, Measure]:
    """Return the probability of each of the commonest paths through the looks, and of the rest together."""
    counts = paths.value_counts()
    shown = {f"path_{path}": count for path, count in counts.iloc[:MAX_PATHS].items() if count}
    if len(counts) > MAX_PATHS:
        shown["other_paths"] = counts.iloc[MAX_PATHS:].sum()
    return {name: _share(count, len(paths)) for name, count in shown.items()}


def _estimation(columns: dict[str, Array], study: Study) -> dict[str, Measure]:
    """Return the overall test's rejection rate, and the bias, precision and coverage of its estimate."""
    average = _mean_of_chunks if study.model.sampled else _mean
    comparison = study.plan.overall.comparison
    linked = comparison.linked
    errors = comparison.logged(linked(columns["estimate"]) - linked(columns["target"]))
    measures = {"rejection_rate": rate(columns["rejected"]), "bias": average(errors)}
    errors = _present(errors)
    measures |= {"sd": _sd(errors), "rmse": _root_mean_square(errors)}
    del errors  # with millions of trials, each array counts
    return measures | {
        "coverage": rate(columns["covered"][~np.isnan(columns["estimate"] + columns["target"])]),
        "interval_width": _mean(2 * _critical_values(columns, study.plan) * columns["stderr"]),
        "target": average(columns["target"]),
    }


def _critical_values(columns: dict[str, Array], plan: AnalysisPlan) -> Array | float:
    """Return each confidence interval's half-width in standard errors; NaN at a look that spends no alpha."""
    if plan.sequential is None or "last_stage" not in columns:
        return critical_value(1 - plan.overall.confidence)
    looks = np.nan_to_num(columns["last_stage"], nan=1).astype(int) - 1
    critical = plan.sequential.rules.boundary.critical[looks]
    return np.where(np.isfinite(critical), critical, np.nan)


def _stopping(columns: dict[str, Array], plan: AnalysisPlan) -> dict[str, Measure]:
    """Return the distribution of the sample size, and the probability of each kind of stop at each look."""
    sizes = _present(columns["n_subjects"])
    is_futile = columns["stopped_for_futility"]
    measures = {"sample_size_sd": _sd(sizes)}
    for name, share in _SIZE_QUANTILES.items():
        size = np.quantile(sizes, share, method="inverted_cdf") if len(sizes) else np.nan
        measures[f"sample_size_{name}"] = size, np.nan
    for look in range(1, len(plan.sizes)):
        ends_here = columns["last_stage"] == look
        measures[f"efficacy_at_look_{look}"] = rate(ends_here & ~is_futile)
        if plan.can_give_up:
            measures[f"futility_at_look_{look}"] = rate(ends_here & is_futile)
    if "enlarged" in columns:
        measures["enlarged"] = rate(columns["enlarged"])
    return measures


def _present(values: Array) -> Array:
    missing = np.isnan(values)
    return values[~missing] if missing.any() else values


def rate(flags: Array) -> Measure:
    """Return the share p of true flags among n, and its binomial standard error √(p (1 − p) / n)."""
    if not len(flags):
        return np.nan, np.nan
    return _share(int(np.count_nonzero(flags)), len(flags))


def _share(count: int, total: int) -> Measure:
    share = count / total
    return share, float(np.sqrt(share * (1 - share) / total))


def _mean(values: Array) -> Measure:
    """Return the mean of the values that are not NaN, and its standard error."""
    values = _present(values)
    if len(values) < 2:
        return float(values[0]) if len(values) else np.nan, np.nan
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))


def _mean_of_chunks(values: Array) -> Measure:
    """Return the mean of the values that are not NaN, and a cluster-robust standard error.

    Each run of `TRIALS_PER_SAMPLE` trials is a cluster, as it shares the sampling error in its true
    values. The result is never below the standard error for independent trials.
    """
    mean, error = _mean(values)
    present = np.flatnonzero(~np.isnan(values))
    totals = np.bincount(present // TRIALS_PER_SAMPLE, values[present] - mean)
    if len(totals) > 1:
        error = max(error, float(totals.std(ddof=1)) * len(totals) ** 0.5 / len(present))
    return mean, error


def _root_mean_square(values: Array) -> Measure:
    """Return r = √mean(x²), and its standard error se(mean(x²)) / 2r.

    This is the delta method, which does not assume that the values are normal.
    """
    square, error = _mean(values**2)
    return square**0.5, error / (2 * square**0.5) if square else 0.0


def _sd(values: Array) -> Measure:
    """Return the sample SD of the values that are not NaN, and its standard error by the delta method."""
    values = _present(values)
    if len(values) < 2:
        return np.nan, np.nan
    sd, error = _root_mean_square(values - values.mean())
    return sd * (len(values) / (len(values) - 1)) ** 0.5, error
