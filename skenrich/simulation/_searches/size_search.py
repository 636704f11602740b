"""Two ways to find where a simulated power curve reaches its target."""

import math
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from skenrich._data.settings import check_count
from skenrich._design.unwrap import unwrap
from skenrich._protocol.protocol import design_in
from skenrich._stats.power_curve import PooledCurve, probit_size
from skenrich._typing import Array
from skenrich.simulation._results.cautions import cautions_of
from skenrich.simulation._results.measures import rate
from skenrich.simulation._results.result import study_behind, successes
from skenrich.simulation._runner import progress_bar, run_studies

FEWEST_SUBJECTS = 16
_FIRST_SIZE = 256
_PRECISION = 0.05
_EXPECTED_TRIALS = 1500
_MAX_TRIALS = 5000
_SMALL_ROUND = 30
_N_NEAREST = 6


class SizeSearch:
    """A search for the sample size that reaches a target power, with the trials run so far at each size.

    Both `bracket` and `pool` return the size, then the lower and upper limits of its 95% interval.
    """

    def __init__(
        self,
        design: Any,
        arguments: dict[str, Any],
        claim: Any,
        power: float,
        limit: int,
        rng: np.random.Generator,
    ) -> None:
        self._design = design
        self._arguments: dict[str, Any] = arguments | {"random_state": rng}
        self._claim = claim
        self._power = power
        self._limit = limit
        self._shares: dict[int, list[Array]] = {}
        self._passed: dict[int, Array] = {}
        self._cautions: dict[int, list[str]] = {}
        self.fewest = FEWEST_SUBJECTS
        times = unwrap(design_in(design)).blueprint.schedule.times
        if len(times) > 2:  # no stage may be empty
            self.fewest = max(self.fewest, math.ceil(2 / np.diff(times, prepend=0).min()))
        self.first_size = min(max(_FIRST_SIZE, self.fewest), limit)

    def bracket(self, level: float) -> tuple[int, ...]:
        """Find the size by bisection, and then by a probit line in √N through five nearby sizes.

        If that line's slope is lost in the noise, one power curve is fitted to all the sizes tried.
        `level` is the test's significance level.
        """
        n_trials = self._arguments["n_trials"]

        def reaches(size: int) -> bool:
            with progress_bar(n_trials, self._arguments["progress"]) as bar:
                self._passed[size] = self._run(size, n_trials, bar)
            return bool(self._passed[size].mean() >= self._power)

        low = self.fewest
        high = self.first_size
        while not reaches(high):
            if high == self._limit:
                raise self._give_up()
            low = high
            high = min(4 * high, self._limit)
        while high > 1.1 * low + 1:
            middle = round(math.sqrt(low * high))
            if reaches(middle):
                high = middle
            else:
                low = middle
        window = sorted({round(math.sqrt(low * high) * x) for x in (0.85, 0.92, 1, 1.08, 1.17)})
        for size in window:
            reaches(size)
        powers = np.array([self._passed[size].mean() for size in window])
        found = probit_size(np.array(window), powers, n_trials, self._power)
        if found is not None:
            return found
        pooled = PooledCurve(self._power, level, 10 * self._limit)
        for size, passed in self._passed.items():
            pooled.add(size, passed)
        return pooled.size()

    def pool(self, level: float, n_trials: int | None) -> tuple[int, ...]:
        """Find the size from one power curve, fitted to all the trials of several growing rounds.

        Each round simulates near the size that the earlier rounds point to. `level` is the test's
        significance level.
        """
        budget = _MAX_TRIALS if n_trials is None else 5 * check_count(n_trials, "n_trials")
        pooled = PooledCurve(self._power, level, 10 * self._limit)
        size = self.first_size
        done = 0
        with progress_bar(_EXPECTED_TRIALS, self._arguments["progress"]) as bar:
            if n_trials is not None:
                bar.total = budget
            # Far enough apart to show the curve's slope, near enough for its shape not to matter.
            for factor in cycle((0.8, 1.25)):
                count = min(max(done // 2, _SMALL_ROUND), math.ceil(budget / 10), budget - done)
                if size >= 2 * max(self._passed, default=0):  # the answer may still be far away
                    count = min(count, _SMALL_ROUND)
                passed = self._run(size, count, bar)
                self._passed[size] = np.concatenate([self._passed.get(size, passed[:0]), passed])
                pooled.add(size, passed)
                done += count
                middle, lower, upper = pooled.size()
                if size == self._limit and lower > self._limit:
                    raise self._give_up()
                width = max(upper / middle - 1, 1 - lower / middle)
                if done == budget or (n_trials is None and width <= _PRECISION):
                    break
                if n_trials is None and done > 200:
                    bar.total = min(round(done * (width / _PRECISION) ** 2) + 1, budget)
                size = min(
                    max(round(middle * factor), self.fewest), 4 * max(self._passed), self._limit
                )
        return middle, lower, upper

    def curve(self) -> pd.DataFrame:
        """Return the simulated power and its Monte Carlo error at every size that was tried."""
        rates = {size: rate(passed) for size, passed in sorted(self._passed.items())}
        curve = pd.DataFrame.from_dict(rates, orient="index", columns=["power", "mc_error"])
        return curve.rename_axis("n_subjects")

    def cautions_near(self, size: int) -> list[str]:
        """Return the cautions of the simulation whose sample size was nearest to `size`."""
        return self._cautions[min(self._cautions, key=lambda tried: abs(tried - size))]

    def share_enrolled(self, size: int) -> float:
        """Return the expected sample size as a share of the planned `size`.

        The share comes from a weighted linear fit in log N, over the nearest sizes that were tried.
        """
        nearest = sorted(self._shares, key=lambda tried: abs(math.log(tried / size)))[:_N_NEAREST]
        shares = {tried: np.concatenate(self._shares[tried]) for tried in nearest}
        shares = {tried: values for tried, values in shares.items() if len(values)}
        means = [values.mean() for values in shares.values()]
        if len(means) < 2:
            return float(np.mean(means or 1))
        weights = [math.sqrt(len(values)) for values in shares.values()]
        return float(np.polyfit(np.log(np.array(list(shares)) / size), means, 1, w=weights)[1])

    def _run(self, size: int, n_trials: int, bar: tqdm) -> Array:
        """Simulate `n_trials` trials of this size, and flag those that succeed."""
        arguments = self._arguments | {"n_subjects": size, "n_trials": n_trials}
        (result,) = run_studies([self._design], arguments, bar)
        self._cautions[size] = cautions_of(result.trials, study_behind(result))
        if "n_subjects" in result.trials:
            enrolled = result.trials["n_subjects"].dropna().to_numpy()
            self._shares.setdefault(size, []).append(enrolled / size)
        return successes(result, self._claim)

    def _give_up(self) -> ValueError:
        return ValueError(
            f"Power is only {self._passed[self._limit].mean():.3f} at max_subjects={self._limit:,}, "
            f"short of {self._power:g}. Check that the scenario has a benefit in the design's direction, "
            "and that any threshold of a stated rule lies short of it."
        )
