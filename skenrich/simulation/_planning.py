"""Questions answered by several simulations: which design, which penalty, how many subjects."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm
from sklearn.base import clone

from skenrich._data.problems import quiet, warn
from skenrich._data.settings import check_choice, check_count, check_number, entropy, stream
from skenrich._summary import ShowsSummary, summarise
from skenrich._typing import Seed
from skenrich._unwrap import unwrap
from skenrich.simulation._cohort import Scenario
from skenrich.simulation._result import rate
from skenrich.simulation._simulate import simulate

_PENALTIES = (0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 0.75, 1.0, 2.0, 5.0)
_FEWEST_SUBJECTS = 16


def compare(
    designs: Any, scenarios: Any, *, n_subjects: int, random_state: Seed = None, **options: Any
) -> pd.DataFrame:
    """Simulate every design under every scenario.

    Parameters
    ----------
    designs : dict or list
        Designs by name. A pair ``(design, estimator)`` gives that design its own analysis.
    scenarios : dict, list or scenario
        Scenarios by name.
    n_subjects : int
        N, over both stages.
    random_state : int, Generator or RandomState, optional
        One seed, used for every pair.
    **options
        Passed to :func:`simulate`, such as `n_trials`, `estimator`, `alpha` and `n_jobs`.

    Returns
    -------
    DataFrame
        A row for each ``design`` and ``scenario``. Each measure of the simulation's summary is a
        column, with its Monte Carlo error in ``<measure>_mc_error``.

    Examples
    --------
    >>> from skenrich import KLEnrichmentDesigner
    >>> from skenrich.baselines import NonAdaptive
    >>> from skenrich.simulation import SubgroupScenario, compare
    >>> designs = {
    ...     "enriched": KLEnrichmentDesigner(subgroup="subgroup"),
    ...     "fixed": NonAdaptive(subgroup="subgroup"),
    ... }
    >>> table = compare(designs, {"gap": SubgroupScenario([0, 0.4])}, n_subjects=600, random_state=0)
    >>> table.sort_values("rejection_rate")["design"].tolist()
    ['fixed', 'enriched']
    """
    seed, rows = entropy(random_state), []
    for design_name, design, settings in pairings(designs, options):
        for scenario_name, scenario in named(scenarios, "scenarios").items():
            with quiet():
                result = simulate(
                    design, scenario, n_subjects=n_subjects, random_state=seed, **settings
                )
            for message in result._cautions():
                warn(f"{design_name}, under {scenario_name}: {message}")
            row = {"design": design_name, "scenario": scenario_name}
            row["estimand"] = result._study.options.estimand
            for measure, (value, error) in result._measures():
                row |= {measure: value, f"{measure}_mc_error": error}
            rows.append(row)
    table = pd.DataFrame(rows)
    table.attrs["alpha"] = result._study.alpha
    return table


@dataclass(frozen=True, repr=False)
class PenaltyTuning(ShowsSummary):
    """What :func:`tune_penalty` returns.

    Attributes
    ----------
    penalty : float
        The best penalty within the budget.
    curve : DataFrame
        By penalty: the criterion as ``power``, its ``mc_error``, the largest mean ``n_screened``
        over the scenarios, and ``within_budget``.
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
    _criterion: str = "average"

    def summary(self) -> pd.DataFrame:
        """Show the curve and the choice.

        Returns
        -------
        DataFrame
            The curve, printed with a few sentences of explanation.
        """
        best, allowed = self.curve.loc[self.penalty], self.curve[self.curve["within_budget"]]
        close = allowed.index[
            best["power"] - allowed["power"] <= 2 * np.hypot(best["mc_error"], allowed["mc_error"])
        ]
        notes = [
            f"A penalty of {self.penalty:g} gives the best {self._criterion} power, "
            f"{best['power']:.3f}. Penalties from {close.min():g} to {close.max():g} come within Monte "
            "Carlo error of it; among those, a larger one screens fewer and stays closer to baseline."
        ]
        return summarise(self.curve, "Power along the penalty", notes)


def tune_penalty(
    design: Any,
    scenarios: Any,
    *,
    n_subjects: int,
    penalties: Sequence[float] | None = None,
    criterion: str = "average",
    max_screened: float | None = None,
    **options: Any,
) -> PenaltyTuning:
    """Find the penalty with the best power over some scenarios.

    Parameters
    ----------
    design : KLEnrichmentDesigner or pipeline
        A template; its own penalty is replaced.
    scenarios : dict, list or scenario
        The scenarios in which the trial should succeed. Check the choice under nulls afterwards.
    n_subjects : int
        N, over both stages.
    penalties : sequence of float, optional
        The values of λ to try; by default, eleven from 0.02 to 5.
    criterion : {"average", "worst"}, default="average"
        Whether to maximise the mean power over the scenarios, or the lowest.
    max_screened : float, optional
        The screening budget: the most candidates that Stage 2 may need, on average, in any scenario.
    **options
        Passed to :func:`simulate`.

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
    budget = math.inf if max_screened is None else check_number(max_screened, "max_screened", 0)
    values = _PENALTIES if penalties is None else penalties
    designs = {}
    for penalty in sorted(check_number(value, "penalties", 0, closed="[)") for value in values):
        designs[penalty] = clone(design)
        unwrap(designs[penalty]).designer.set_params(penalty=penalty)
    results = compare(designs, scenarios, n_subjects=n_subjects, **options)
    results = results.rename(columns={"design": "penalty"})

    rows = {}
    for penalty, group in results.groupby("penalty"):
        counted = group.nsmallest(1, "rejection_rate") if worst else group
        # Scenarios share their random numbers, so the mean error is the bound that always holds.
        power = counted[["rejection_rate", "rejection_rate_mc_error"]].mean().tolist()
        rows[penalty] = [*power, group["n_screened"].max()]
    curve = pd.DataFrame.from_dict(
        rows, orient="index", columns=["power", "mc_error", "n_screened"]
    )
    curve = curve.rename_axis("penalty").assign(within_budget=curve["n_screened"] <= budget)
    if not curve["within_budget"].any():
        raise ValueError(
            f"No penalty keeps within max_screened={budget:g}: the least that one needs is "
            f"{curve['n_screened'].min():,.0f}. Try larger penalties, or set min_acceptance_rate."
        )
    best = (
        curve.loc[curve["within_budget"], "power"].iloc[::-1].idxmax()
    )  # ties: the larger penalty
    return PenaltyTuning(float(best), curve, results, "worst-case" if worst else "average")


@dataclass(frozen=True, repr=False)
class SampleSize(ShowsSummary):
    """What :func:`sample_size` returns.

    Attributes
    ----------
    n_subjects : int
        The smallest whole N at which the fitted power curve reaches the target.
    interval : tuple of int
        A 95% interval for that N, from Monte Carlo error alone.
    power : float
        The target.
    curve : DataFrame
        By every N simulated: ``power`` and its ``mc_error``.

    Examples
    --------
    >>> from skenrich import KLEnrichmentDesigner
    >>> from skenrich.simulation import SubgroupScenario, sample_size
    >>> size = sample_size(KLEnrichmentDesigner(subgroup="subgroup"), SubgroupScenario([0, 0.4]))
    >>> size.interval[0] <= size.n_subjects <= size.interval[1]
    True
    """

    n_subjects: int
    interval: tuple[int, int]
    power: float
    curve: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """Show the simulated sizes and the answer.

        Returns
        -------
        DataFrame
            The curve, printed with a sentence of explanation.
        """
        note = (
            f"{self.n_subjects:,} subjects give a power of {self.power:g}; Monte Carlo error puts "
            f"that number between {self.interval[0]:,} and {self.interval[1]:,} (95% interval)."
        )
        return summarise(self.curve, "Power along the sample size", [note])


def sample_size(
    design: Any,
    scenario: Scenario,
    *,
    power: float = 0.8,
    max_subjects: int = 100_000,
    random_state: Seed = None,
    **options: Any,
) -> SampleSize:
    """Find the smallest total sample size that reaches a target power.

    The search brackets the answer, then fits a probit line in √N to five fresh simulations around
    it. That uses every trial, where a plain bisection would stop at a lucky one.

    Parameters
    ----------
    design : designer or pipeline
        A template.
    scenario : scenario
        The scenario in which the trial should succeed.
    power : float, default=0.8
        The target.
    max_subjects : int, default=100_000
        The search gives up beyond this N.
    random_state : int, Generator or RandomState, optional
        Seeds everything.
    **options
        Passed to :func:`simulate`. Four times the `n_trials` halves the interval.

    Returns
    -------
    SampleSize
        The size, its uncertainty and the simulated curve.

    Examples
    --------
    >>> from skenrich.baselines import NonAdaptive
    >>> from skenrich.simulation import SubgroupScenario, sample_size
    >>> design, scenario = NonAdaptive(subgroup="subgroup"), SubgroupScenario([0.25, 0.25])
    >>> round(sample_size(design, scenario, power=0.8, random_state=0).n_subjects, -2)
    400
    """
    power = check_number(power, "power", 0, 1)
    max_subjects = check_count(max_subjects, "max_subjects", _FEWEST_SUBJECTS)
    rng, runs = stream(entropy(random_state), 8), {}

    def reaches(size: int) -> bool:
        with quiet():
            runs[size] = simulate(design, scenario, n_subjects=size, random_state=rng, **options)
        return bool(runs[size].trials["rejected"].mean() >= power)

    low, high = _FEWEST_SUBJECTS, min(256, max_subjects)
    while not reaches(high):
        if high == max_subjects:
            raise ValueError(
                f"Power is only {runs[high].trials['rejected'].mean():.3f} at max_subjects={high:,}, "
                f"short of {power:g}. Check that the scenario has a benefit in the design's direction."
            )
        low, high = high, min(4 * high, max_subjects)
    while high > 1.1 * low + 1:
        middle = round(math.sqrt(low * high))
        low, high = (low, middle) if reaches(middle) else (middle, high)
    window = sorted(
        {round(math.sqrt(low * high) * factor) for factor in (0.85, 0.92, 1, 1.08, 1.17)}
    )
    for size in window:
        reaches(size)

    rates = {size: rate(run.trials["rejected"].to_numpy()) for size, run in sorted(runs.items())}
    curve = pd.DataFrame.from_dict(rates, orient="index", columns=["power", "mc_error"])
    root, error = _crossing(curve.loc[window, "power"], len(runs[high].trials), power)
    size, lower, upper = (math.ceil(max(root + z * error, 1) ** 2) for z in (0, -1.96, 1.96))
    for message in runs[min(window, key=lambda tried: abs(tried - size))]._cautions():
        warn(f"Near {size:,} subjects: {message}")
    return SampleSize(size, (lower, upper), power, curve.rename_axis("n_subjects"))


def _crossing(powers: pd.Series, n_trials: int, target: float) -> tuple[float, float]:
    """Where a probit line in √N meets the target, and the standard error of that √N."""
    rates = (powers.to_numpy() * n_trials + 0.5) / (n_trials + 1)
    probits, roots = norm.ppf(rates), np.sqrt(powers.index.to_numpy(dtype=float))
    errors = np.sqrt(rates * (1 - rates) / n_trials) / norm.pdf(probits)
    (slope, intercept), covariance = np.polyfit(roots, probits, 1, w=1 / errors, cov="unscaled")
    if slope < 2 * np.sqrt(covariance[0, 0]):
        raise ValueError(
            f"With n_trials={n_trials:,}, power near {powers.index[len(powers) // 2]:,} subjects is "
            "too noisy or too flat to place the target. Use more trials."
        )
    root = (norm.ppf(target) - intercept) / slope
    gradient = np.array([root, 1]) / slope
    return float(root), float(np.sqrt(gradient @ covariance @ gradient))


def named(items: Any, argument: str) -> dict[Any, Any]:
    """A dict as it is; otherwise each item under its repr."""
    if not isinstance(items, Mapping):
        items = list(items) if isinstance(items, list | tuple) else [items]
        names = [" ".join(repr(item).split()) for item in items]
        if len(set(names)) < len(names):
            raise ValueError(f"Some {argument} print alike; name them in a dict.")
        items = dict(zip(names, items, strict=True))
    if not items:
        raise ValueError(f"{argument} is empty.")
    return dict(items)


def pairings(designs: Any, options: dict[str, Any]) -> list[tuple[Any, Any, dict[str, Any]]]:
    """Each design's name, the design, and the options of `simulate` with any estimator of its own."""
    return [
        (name, item[0], options | {"estimator": item[1]})
        if isinstance(item, tuple)
        else (name, item, options)
        for name, item in named(designs, "designs").items()
    ]
