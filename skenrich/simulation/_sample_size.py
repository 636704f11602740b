"""Choosing the sample size."""

import math
from dataclasses import dataclass
from itertools import cycle
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.problems import warn
from skenrich._data.settings import check_count, check_number, entropy
from skenrich._design.tilt import TiltBlueprint
from skenrich._design.unwrap import unwrap
from skenrich._stats.power_curve import PooledCurve, probit_size
from skenrich._stats.randomisation import stream
from skenrich._summary import ShowsSummary, summarise
from skenrich._typing import Array, Seed
from skenrich.simulation._goal import goal_of
from skenrich.simulation._result import cautions_of, rate, successes
from skenrich.simulation._runner import progress_bar, run_studies
from skenrich.simulation._settings import study_of
from skenrich.simulation._simulate import arguments_of
from skenrich.simulation._trial import stage_sizes
from skenrich.simulation._world import Scenario, world_of

_FEWEST_SUBJECTS = 16
_FIRST_SIZE = 256
_PRECISION = 0.05
_EXPECTED_TRIALS, _MAX_TRIALS = 1500, 5000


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
    expected_subjects : float
        The mean number enrolled in this scenario, where a trial may stop early or grow.
    max_subjects : int
        The most that a trial can enrol: N, or more if its last stage can be enlarged.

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
    expected_subjects: float = math.nan
    max_subjects: int = 0
    _aim: str = ""

    def summary(self) -> pd.DataFrame:
        """Show the simulated sizes and the answer.

        Returns
        -------
        DataFrame
            The curve, printed with a sentence of explanation.
        """
        note = (
            f"{self.n_subjects:,} subjects give a power of {self.power:g}{self._aim}; Monte Carlo error puts "
            f"that number between {self.interval[0]:,} and {self.interval[1]:,} (95% interval)."
        )
        if self.expected_subjects != self.n_subjects:
            note += (
                f" A trial enrols at most {self.max_subjects:,}, and {self.expected_subjects:,.0f} on "
                "average in this scenario."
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
    claim: Any = None,
    max_subjects: int = 100_000,
    random_state: Seed = None,
    **options: Any,
) -> SampleSize:
    """Find the smallest total sample size that reaches a target power.

    For subgroups, the search brackets the answer, then fits a probit line in √N to five fresh
    simulations around it. For a tilt, whose trials are costly, it pools every trial at every size
    into one power curve, and simulates next where that curve puts the answer. It stops at an
    interval of ±5%, or after 5,000 trials.

    Parameters
    ----------
    design : designer or pipeline
        A template.
    scenario : scenario
        The scenario in which the trial should succeed.
    power : float, default=0.8
        The target.
    claim : name, list or "any", optional
        Aim at a claim of the closed test: in one population, in all of a list, or in any. It is
        "any" by default for a :class:`~skenrich.confirmatory.ClaimDesigner`; otherwise the default
        is the primary test.
    max_subjects : int, default=100_000
        The search gives up beyond this N.
    random_state : int, Generator or RandomState, optional
        Seeds everything.
    **options
        Passed to :func:`simulate`. Four times the `n_trials` halves the interval. Given
        `n_trials`, a tilt runs five times as many in all.

    Returns
    -------
    SampleSize
        The size, its uncertainty and the simulated curve. If the trials are too few to place the
        answer, the interval is wide and there is a warning.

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
    goal = goal_of(design, claim, options, "This size")
    arguments, cautions = arguments_of(scenario, n_subjects=None, **goal.options), goal.cautions
    search = _Search(
        design, arguments, goal.claim, power, max_subjects, stream(entropy(random_state), 8)
    )
    if isinstance(unwrap(design).blueprint, TiltBlueprint):
        with progress_bar(_EXPECTED_TRIALS, arguments["progress"]) as bar:
            size, lower, upper = search.pool(options.get("n_trials"), bar)
    else:
        size, lower, upper = search.bracket()
    if upper > 2 * lower:
        cautions += (
            f"These trials are too few to place the size: it may be {lower:,} or {upper:,}. "
            "Use more n_trials.",
        )
        warn(cautions[-1])
    nearest = min(search.cautions, key=lambda tried: abs(tried - size))
    for message in search.cautions[nearest]:
        warn(f"Near {size:,} subjects: {message}")
    study = study_of(design, SimpleNamespace(**arguments | {"n_subjects": nearest}))
    last = stage_sizes(design, max(size, search.fewest))[-1]
    growth = (
        0 if study.monitor is None else math.floor(study.monitor.max_increase * last + 1e-9) - last
    )
    level = study.alpha if goal.claim is None else goal.options["closed_test"].alpha
    return SampleSize(
        size,
        (lower, upper),
        power,
        search.curve(),
        cautions + world_of(scenario).notes,
        size * search.share_enrolled(size),
        size + growth,
        f"{goal.phrase} at the level {level:g}",
    )


class _Search:
    """The trials run so far, by their size."""

    def __init__(
        self,
        design: Any,
        arguments: dict[str, Any],
        claim: Any,
        power: float,
        limit: int,
        rng: np.random.Generator,
    ) -> None:
        self.design = design
        self.arguments: dict[str, Any] = arguments | {"random_state": rng}
        self.claim, self.power, self.limit = claim, power, limit
        # No stage may be empty.
        times = unwrap(design).blueprint.schedule.times
        self.fewest = max(
            _FEWEST_SUBJECTS, math.ceil(2 / np.diff(times, prepend=0).min()) * (len(times) > 2)
        )
        self.shares: dict[int, list[Array]] = {}
        self.rejected: dict[int, Array] = {}
        self.cautions: dict[int, list[str]] = {}

    def _run(self, size: int, n_trials: int, bar: Any) -> Array:
        arguments = self.arguments | {"n_subjects": size, "n_trials": n_trials}
        (result,) = run_studies([self.design], arguments, bar)
        self.cautions[size] = cautions_of(result)
        if "n_subjects" in result.trials:
            self.shares.setdefault(size, []).append(
                result.trials["n_subjects"].dropna().to_numpy() / size
            )
        return successes(result, self.claim)

    def share_enrolled(self, size: int) -> float:
        """The mean share of the planned size that is enrolled, by a line through the trials near it."""
        near = {n: np.concatenate(x) for n, x in self.shares.items()}
        near = {
            n: near[n]
            for n in sorted(near, key=lambda n: abs(math.log(n / size)))[:6]
            if len(near[n])
        }
        if len(near) < 2:
            return float(np.mean([x.mean() for x in near.values()] or 1))
        means, weights = zip(*((x.mean(), math.sqrt(len(x))) for x in near.values()), strict=True)
        return float(np.polyfit(np.log(np.array(list(near)) / size), means, 1, w=weights)[1])

    def _give_up(self) -> ValueError:
        return ValueError(
            f"Power is only {self.rejected[self.limit].mean():.3f} at max_subjects={self.limit:,}, short "
            f"of {self.power:g}. Check that the scenario has a benefit in the design's direction."
        )

    def curve(self) -> pd.DataFrame:
        rates = {size: rate(flags) for size, flags in sorted(self.rejected.items())}
        curve = pd.DataFrame.from_dict(rates, orient="index", columns=["power", "mc_error"])
        return curve.rename_axis("n_subjects")

    def bracket(self) -> tuple[int, ...]:
        """The size and its interval, by bisection and then a line through five sizes."""
        n_trials = self.arguments["n_trials"]

        def reaches(size: int) -> bool:
            with progress_bar(n_trials, self.arguments["progress"]) as bar:
                self.rejected[size] = self._run(size, n_trials, bar)
            return bool(self.rejected[size].mean() >= self.power)

        low, high = self.fewest, min(max(_FIRST_SIZE, self.fewest), self.limit)
        while not reaches(high):
            if high == self.limit:
                raise self._give_up()
            low, high = high, min(4 * high, self.limit)
        while high > 1.1 * low + 1:
            middle = round(math.sqrt(low * high))
            low, high = (low, middle) if reaches(middle) else (middle, high)
        window = sorted({round(math.sqrt(low * high) * x) for x in (0.85, 0.92, 1, 1.08, 1.17)})
        for size in window:
            reaches(size)
        powers = np.array([self.rejected[size].mean() for size in window])
        found = probit_size(np.array(window), powers, n_trials, self.power)
        if found is not None:
            return found
        pooled = self._new_curve()
        for size, rejected in self.rejected.items():
            pooled.add(size, rejected)
        return pooled.size()

    def pool(self, n_trials: int | None, bar: Any) -> tuple[int, ...]:
        """The same, in growing rounds that each go where all the earlier ones point."""
        budget = _MAX_TRIALS if n_trials is None else 5 * check_count(n_trials, "n_trials")
        size, done = min(max(_FIRST_SIZE, self.fewest), self.limit), 0
        if n_trials is not None:
            bar.total = budget
        pooled = self._new_curve()
        # Far enough apart to show the curve's slope, near enough for its shape not to matter.
        for factor in cycle((0.8, 1.25)):
            # Rounds stay small while the answer may still be far away.
            tenth = math.ceil(budget / 10)
            count = min(max(done // 2, 30), tenth, budget - done)
            if size >= max(self.rejected, default=0) * 2:
                count = min(count, 30)
            flags = self._run(size, count, bar)
            self.rejected[size] = np.concatenate([self.rejected.get(size, flags[:0]), flags])
            pooled.add(size, flags)
            found, done = pooled.size(), done + count
            middle, lower, upper = found
            if size == self.limit and lower > self.limit:
                raise self._give_up()
            width = max(upper / middle - 1, 1 - lower / middle)
            if done == budget or (n_trials is None and width <= _PRECISION):
                break
            if n_trials is None and done > 200:
                bar.total = min(round(done * (width / _PRECISION) ** 2) + 1, budget)
            size = min(max(round(middle * factor), self.fewest), 4 * max(self.rejected), self.limit)
        return found

    def _new_curve(self) -> PooledCurve:
        test = self.arguments["sequential_test" if self.claim is None else "closed_test"]
        level = self.arguments["alpha"] if test is None else test.alpha
        return PooledCurve(self.power, check_number(level, "alpha", 0, 1), 10 * self.limit)
