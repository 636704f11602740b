"""Choosing the sample size."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from skenrich._data.problems import quiet, warn
from skenrich._data.settings import check_count, check_number, entropy
from skenrich._stats.randomisation import stream
from skenrich._summary import ShowsSummary, summarise
from skenrich._typing import Seed
from skenrich.simulation._result import cautions_of, rate
from skenrich.simulation._simulate import simulate
from skenrich.simulation._study import ignored_closed_test
from skenrich.simulation._world import Scenario

_FEWEST_SUBJECTS = 16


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
    _cautions: tuple[str, ...] = ()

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
        return summarise(
            self.curve,
            "Power along the sample size",
            [note, *(f"Caution: {x}" for x in self._cautions)],
        )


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
    cautions = ignored_closed_test(options, "This size")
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
    for message in cautions_of(runs[min(window, key=lambda tried: abs(tried - size))]):
        warn(f"Near {size:,} subjects: {message}")
    return SampleSize(size, (lower, upper), power, curve.rename_axis("n_subjects"), cautions)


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
