"""Simulated trials, and their operating characteristics with Monte Carlo errors."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import binom

from skenrich._data.kinds import LOGRANK
from skenrich._data.problems import TOO_FEW
from skenrich._design.subgroups import SubgroupBlueprint
from skenrich._design.unwrap import unwrap
from skenrich._stats.wald import critical_value
from skenrich._store.manifest import library_versions
from skenrich._summary import ShowsSummary, summarise
from skenrich._typing import Array
from skenrich.confirmatory._claims import wanted_claims
from skenrich.simulation._naming import name_claims, name_shares
from skenrich.simulation._study import SUBJECT_CHUNK, Study

# Size counts as inflated when it is a fifth over nominal, and chance does not explain that.
_SIZE_MARGIN = 1.2
_N_EXAMPLES = 3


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
        ``time_at_look_1``, ``enrolled_at_look_1``, ``known_at_look_1`` and so on.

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
        self.trials, self._study = trials, study

    def summary(self) -> pd.DataFrame:
        """Summarise the trials.

        Returns
        -------
        DataFrame
            A row for each measure, with its ``value`` and its Monte Carlo standard error.
        """
        table = pd.DataFrame.from_dict(
            dict(self._measures()), orient="index", columns=["value", "mc_error"]
        )
        notes = [
            f"{len(self.trials):,} {self._study.plan()}",
            *self._study.caveats(),
            *self._cautions(),
        ]
        return summarise(table.rename_axis("measure"), "Operating characteristics", notes)

    def _column(self, name: str) -> Array:
        return np.asarray(self.trials[name])

    def _measures(self) -> Iterator[tuple[str, tuple[float, float]]]:
        column, names = self._column, list(self.trials.columns)
        yield "rejection_rate", rate(column("rejected"))
        average = _mean_of_chunks if self._study.world.sampled else _mean
        linked = self._study.comparison.linked
        errors = linked(column("estimate")) - linked(column("target"))
        yield "bias", average(errors)
        errors = _present(errors)
        yield "sd", _sd(errors)
        yield "rmse", _root_mean_square(errors)
        del errors
        yield "coverage", rate(column("covered")[~np.isnan(column("estimate") + column("target"))])
        yield "interval_width", _mean(2 * self._critical_values() * column("stderr"))
        yield "target", average(column("target"))
        for name in (name for name in names if name.startswith("mixture_")):
            yield f"{name}_mean", _mean(column(name))
            yield f"{name}_sd", _sd(column(name))
        yield "n_screened", _mean(column("n_screened"))
        if "duration" in names:
            yield "duration", _mean(column("duration"))
            yield "duration_p90", (float(self.trials["duration"].quantile(0.9)), np.nan)
            for name in (
                name
                for name in names
                if name.startswith(("n_known", "short_of", "time_at", "enrolled_at", "known_at"))
            ):
                yield name, _mean(column(name))
        if "selected_error" in names:
            for suffix in ("", "_corrected"):
                yield f"selected_bias{suffix}", _mean(column(f"selected_error{suffix}"))
                yield f"selected_rmse{suffix}", _root_mean_square(column(f"selected_error{suffix}"))
        if "stopped" in names:
            yield "stopping_probability", rate(column("stopped"))
            yield "expected_sample_size", _mean(column("n_subjects"))
        if "rejected_if_continued" in names:
            yield "rejection_rate_without_stopping", rate(column("rejected_if_continued"))
        if "last_stage" in names:
            yield from self._stopping()
        if "false_claim" in names:
            for name in (name for name in names if name.startswith("claim_")):
                yield name, rate(column(name))
            yield "any_claim", rate(column("any_claim"))
            yield "familywise_error", rate(column("false_claim"))
        yield "failure_rate", rate(np.asarray(self.trials["failure"].notna()))

    def _critical_values(self) -> Array | float:
        """Each interval's half-width in standard errors; NaN at a look that spends no alpha."""
        monitor = self._study.monitor
        if monitor is None or "last_stage" not in self.trials:
            return critical_value(1 - self._study.confidence)
        critical = monitor.boundary.critical[
            np.nan_to_num(self._column("last_stage"), nan=1).astype(int) - 1
        ]
        return np.where(np.isfinite(critical), critical, np.nan)

    def _stopping(self) -> Iterator[tuple[str, tuple[float, float]]]:
        """The distribution of the size, and the chance of stopping at each look for each reason."""
        sizes, futile = _present(self._column("n_subjects")), self._column("stopped_for_futility")
        yield "sample_size_sd", _sd(sizes)
        for name, share in {"p10": 0.1, "median": 0.5, "p90": 0.9, "max": 1}.items():
            yield (
                f"sample_size_{name}",
                (
                    np.quantile(sizes, share, method="inverted_cdf") if len(sizes) else np.nan,
                    np.nan,
                ),
            )
        monitor = self._study.monitor
        for look in range(1, len(self._study.sizes)):
            here = self._column("last_stage") == look
            yield f"efficacy_at_look_{look}", rate(here & ~futile)
            if monitor is not None and monitor.futility is not None:
                yield f"futility_at_look_{look}", rate(here & futile)
        if "enlarged" in self.trials:
            yield "enlarged", rate(self._column("enlarged"))

    def _is_null(self) -> bool:
        """Whether the null hypothesis holds in every trial, so that rejections are errors."""
        comparison, side = self._study.comparison, self._study.options.alternative
        target = comparison.linked(self._column("target")) - comparison.null(
            -1 if side == "less" else 1
        )
        if (
            self._study.options.kind == LOGRANK
            and (np.isnan(target) & ~np.isnan(self._column("estimate"))).any()
        ):
            return False
        low, high = np.fmin.reduce(target), np.fmax.reduce(target)
        below, above = high <= 1e-12, low >= -1e-12
        sides = {"greater": below, "less": above, "two-sided": below and above}
        return bool(sides[self._study.options.alternative])

    def _cautions(self) -> Iterator[str]:
        """The study's own, failed trials, and a test that rejects a true null too often."""
        yield from self._study.cautions
        failure, n_failed = self.trials["failure"], 0
        if len(failure.cat.categories):
            counts = failure.value_counts()
            n_failed, causes = counts.sum(), "; ".join(f"{k}: {v:,}" for k, v in counts.items())
            yield (
                f"{n_failed:,} of {len(failure):,} trials could not be analysed ({causes}). They "
                "count as not rejecting."
            )
            calendar = self._study.calendar
            if TOO_FEW in counts and calendar is not None and calendar.delay:
                yield (
                    f"A look has no outcomes from those enrolled within delay={calendar.delay:g} of "
                    "it. Look later, or accrue more slowly."
                )
        alpha, size = self._study.alpha, len(failure) - n_failed
        yield from self._claim_cautions(size)
        if self._is_null() and (self._study.monitor or not self._study.stops_for_claims):
            count = np.count_nonzero(self._column("rejected"))
            if _is_inflated(count, size, alpha):
                yield (
                    f"There is no benefit in this scenario, yet {count / size:.1%} of analysed trials "
                    f"rejected at the {alpha:g} level. Do not rely on this test here; try "
                    f"{', '.join(self._remedies())}."
                )

    def _claim_cautions(self, n_analysed: int) -> Iterator[str]:
        test = self._study.closed_test
        if test is None or "false_claim" not in self.trials:
            return
        count = np.count_nonzero(self._column("false_claim"))
        if _is_inflated(count, n_analysed, test.alpha):
            remedy = ' Use statistic="score".' if self._could_use_score(test.statistic) else ""
            yield (
                f"{count / n_analysed:.1%} of analysed trials made a false claim, at a familywise level "
                f"of {test.alpha:g}. Do not rely on this closed test here.{remedy}"
            )

    def _could_use_score(self, statistic: str) -> bool:
        return statistic == "wald" and getattr(self._study.world, "binary", False)

    def _remedies(self) -> Iterator[str]:
        """Ways to a safer test that the study has not already taken."""
        design, options = unwrap(self._study.design), self._study.options
        if "penalty" in design.designer.get_params(deep=False):
            yield "a larger penalty"
        if options.estimand != "enrolled":
            yield 'estimand="enrolled"'
        if isinstance(design.blueprint, SubgroupBlueprint) and not options.stage_adjusted:
            yield "stage_adjusted=True under drift"
        if self._could_use_score(self._study.comparison.statistic):
            yield 'statistic="score"'
        yield "more subjects"


def _is_inflated(count: Any, n_trials: int, alpha: float) -> bool:
    if count <= _SIZE_MARGIN * alpha * n_trials:
        return False
    return bool(binom.sf(count - 1, n_trials, alpha) < 1e-3)


def cautions_of(result: SimulationResult) -> list[str]:
    """What a study warns of."""
    return list(result._cautions())


def successes(result: SimulationResult, claim: Any) -> Array:
    """Which trials made the claim or, without one, passed the primary test."""
    trials = result.trials
    if claim is None or "any_claim" not in trials:  # if no trial could be analysed, none passed
        return np.asarray(trials["rejected"])
    claimed = trials.filter(regex="^claim_")
    return wanted_claims(claim, [x.removeprefix("claim_") for x in claimed])(claimed.to_numpy())


def tabulate(results: Iterable[tuple[Any, Any, SimulationResult]]) -> pd.DataFrame:
    """A row for each named design and scenario; `attrs` keeps what a report needs, as plain data."""
    rows, studies = [], []
    for design, scenario, result in results:
        study, names = result._study, {"design": design, "scenario": scenario}
        row = names | {
            "estimand": study.options.estimand,
            "alpha": study.rejection_level,
            "confidence": study.confidence,
            "null": result._is_null(),
        }
        measures = dict(result._measures())
        for measure, (value, error) in measures.items():
            row |= {measure: value, f"{measure}_mc_error": error}
        rows.append(row)
        examples = json.loads(result.trials.head(_N_EXAMPLES).to_json(orient="records"))
        cautions = list(result._cautions())
        record = {"n_trials": len(result.trials), "examples": examples, "cautions": cautions}
        record["measures"] = list(measures)
        record["labels"] = _labels(result)
        studies.append(names | study.describe() | record)
    _require_own_columns(studies)
    table = pd.DataFrame(rows)
    table.attrs = {"studies": studies, "versions": library_versions()}
    return table


def _labels(result: SimulationResult) -> dict[str, str]:
    """The words for those measures whose meaning depends on the study. All of them are shares."""
    study = result._study
    labels = {}
    for column, population in name_claims(study, result.trials.columns).items():
        labels[column] = f"Claim for {population}"
    for column, subgroup in name_shares(study, result.trials.columns).items():
        labels[f"{column}_mean"] = f"Share of {subgroup}"
        labels[f"{column}_sd"] = f"Share of {subgroup}: SD"
    if study.stops_for_claims:
        reason = "its claims"
        if study.monitor is not None and study.monitor.boundary.efficacy is not None:
            reason = "its claims or the overall test"
        for look in range(1, len(study.sizes)):
            labels[f"efficacy_at_look_{look}"] = f"Stops for {reason} at look {look}"
    return labels


def _require_own_columns(studies: list[dict[str, Any]]) -> None:
    """One population's name can make its column that of another's Monte Carlo error."""
    measures = {measure for study in studies for measure in study["measures"]}
    for measure in sorted(measures):
        if f"{measure}_mc_error" in measures:
            name = measure.removeprefix("claim_")
            raise ValueError(
                f"The column '{measure}_mc_error' would hold both the claim for '{name}_mc_error' "
                f"and the Monte Carlo error of the claim for '{name}'. Rename one population."
            )


def without_records(table: pd.DataFrame) -> pd.DataFrame:
    """The table without its `attrs`, which pandas would copy whole into every slice of it."""
    bare = pd.DataFrame(table)
    bare.attrs = {}
    return bare


def _present(values: Array) -> Array:
    missing = np.isnan(values)
    return values[~missing] if missing.any() else values


def rate(flags: Array) -> tuple[float, float]:
    """The share of true flags, and its standard error."""
    if not len(flags):
        return np.nan, np.nan
    share = np.count_nonzero(flags) / len(flags)
    return share, float(np.sqrt(share * (1 - share) / len(flags)))


def _mean(values: Array) -> tuple[float, float]:
    values = _present(values)
    if len(values) < 2:
        return float(values[0]) if len(values) else np.nan, np.nan
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))


def _mean_of_chunks(values: Array) -> tuple[float, float]:
    """The same, where each chunk of trials shares the sampling error in its true values."""
    (mean, error), present = _mean(values), np.flatnonzero(~np.isnan(values))
    totals = np.bincount(present // SUBJECT_CHUNK, values[present] - mean)
    if len(totals) > 1:
        error = max(error, float(totals.std(ddof=1)) * len(totals) ** 0.5 / len(present))
    return mean, error


def _root_mean_square(values: Array) -> tuple[float, float]:
    """By the delta method, which does not assume that the values are normal."""
    square, error = _mean(values**2)
    return square**0.5, error / (2 * square**0.5) if square else 0.0


def _sd(values: Array) -> tuple[float, float]:
    values = _present(values)
    if len(values) < 2:
        return np.nan, np.nan
    sd, error = _root_mean_square(values - values.mean())
    return sd * (len(values) / (len(values) - 1)) ** 0.5, error
