"""The result of a trial, as a forest plot."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd

from skenrich._analysis.base import result_of
from skenrich._analysis.estimator import AdaptiveATEEstimator
from skenrich._data.kinds import describe_outcome
from skenrich._data.settings import check_number
from skenrich._stats.comparison import SCALES
from skenrich._stats.wald import Components
from skenrich._words.selected import name_level
from skenrich.confirmatory._closed_test import ClosedTest
from skenrich.plotting._display import (
    BLUE,
    GREY,
    VERMILION,
    Display,
    count_lines,
    draw_intervals,
    legend_above,
    mark_no_effect,
    name_rows,
    wrap,
)
from skenrich.plotting._selected import SelectedDisplay

MAX_SUBGROUP_ROWS = 30


class ForestDisplay(Display):
    """Each estimand and each subgroup with its interval.

    For a closed test, each population's estimate given its selection, beside the plain one.

    Parameters
    ----------
    estimator : AdaptiveATEEstimator or ClosedTest
        The fitted analysis.
    alpha : float, optional
        One minus the confidence level, by default that of the estimator's summary. A closed test's
        intervals are at its own.
    outcome_name : str, optional
        The name of the outcome, for the axis.

    Attributes
    ----------
    estimands : DataFrame
        For every estimand that the design has: ``estimate``, ``stderr`` and the variance's parts.
        For a ratio, all but the first are those of its log. For a closed test, its
        :meth:`~skenrich.confirmatory.ClosedTest.selected_effects`.
    subgroups : DataFrame
        The subgroups' rows of the summary. Of more than 30, the largest are drawn.

    Examples
    --------
    >>> from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner
    >>> from skenrich.datasets import make_trial
    >>> from skenrich.plotting import ForestDisplay
    >>> design = KLEnrichmentDesigner(subgroup="subgroup", penalty=1.0)
    >>> X, y = make_trial(800, n_subgroups=2, design=design, random_state=0)
    >>> ForestDisplay.from_estimator(AdaptiveATEEstimator(design).fit(X, y)).estimands.index.tolist()
    ['optimal', 'enrolled', 'baseline']
    """

    def __init__(
        self,
        estimator: AdaptiveATEEstimator | ClosedTest,
        *,
        alpha: float | None = None,
        outcome_name: str | None = None,
    ) -> None:
        self._selected: SelectedDisplay | None = None
        if isinstance(estimator, ClosedTest):
            self._read_test(estimator, alpha, outcome_name)
        elif isinstance(estimator, AdaptiveATEEstimator):
            self._read_estimator(estimator, alpha, outcome_name)
        else:
            raise TypeError(
                "estimator must be an AdaptiveATEEstimator or a ClosedTest; got "
                f"{type(estimator).__name__}."
            )

    def _read_test(self, test: ClosedTest, alpha: float | None, outcome_name: str | None) -> None:
        result = result_of(test)
        if alpha is not None and check_number(alpha, "alpha", 0, 1) not in (
            0.05,
            2 * result.plan.alpha,
        ):
            raise ValueError(
                f"A closed test's intervals are at its own level, {name_level(result)}. Leave alpha out."
            )
        self.estimands = pd.DataFrame(test.selected_effects())
        if self.estimands.empty:
            raise ValueError("The last stage tested no population, so there is nothing to draw.")
        self.subgroups = self.estimands.iloc[:0]
        self._selected = SelectedDisplay(result, outcome_name, advice=True)

    def _read_estimator(
        self, estimator: AdaptiveATEEstimator, alpha: float | None, outcome_name: str | None
    ) -> None:
        result = result_of(estimator)
        self._alpha = result.interval_alpha(alpha)
        estimands = result.analysis.estimands()
        rows = {
            name: [x.effect, x.components.stderr()[0], *np.ravel(x.components)]
            for name, x in estimands.items()
        }
        columns = ["estimate", "stderr", *Components._fields]
        self.estimands = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
        self._primary = result.plan.estimand
        self.subgroups = result.table(self._alpha).iloc[1:]
        self._comparison = result.plan.comparison
        self._outcome = outcome_name or describe_outcome(result.plan.kind).removeprefix("the ")
        self.estimands["estimate"] = self._comparison.reported(self.estimands["estimate"])
        limits = np.array([estimate.limits(self._alpha) for estimate in estimands.values()])
        self._limits = np.column_stack(self._comparison.reported_limits(*limits.T))

    @classmethod
    def from_estimator(
        cls,
        estimator: AdaptiveATEEstimator | ClosedTest,
        *,
        alpha: float | None = None,
        outcome_name: str | None = None,
        ax: Any = None,
    ) -> Self:
        """Compute and draw the display.

        Parameters
        ----------
        estimator, alpha, outcome_name
            As for the class.
        ax : Axes or pair of Axes, optional
            Where to draw. An estimator's display has one panel, and hides the second of a pair.

        Returns
        -------
        ForestDisplay
            The drawn display.
        """
        return cls(estimator, alpha=alpha, outcome_name=outcome_name).plot(ax)

    def _shown(self) -> tuple[pd.DataFrame, list[str]]:
        """Return the subgroups to draw, and the name of every row."""
        largest = np.argsort(-self.subgroups["n"].to_numpy(), kind="stable")[:MAX_SUBGROUP_ROWS]
        subgroups = self.subgroups.iloc[np.sort(largest)]
        names = [
            f"{name} (primary)" if name == self._primary else name for name in self.estimands.index
        ]
        return subgroups, [*names, *subgroups.index]

    def _layout(self) -> tuple[int, tuple[float, float]]:
        if self._selected is not None:
            return 1, self._selected.size()
        names = self._shown()[1]
        return 2, (6.5, 1.8 + (0.18 + 0.18 * count_lines(names)) * len(names))

    def _add_panels(self, figure: Any, make_grid: Callable[[int, int], Any], n_panels: int) -> Any:
        """Add the Axes on top of each other, so that the visible one fills the figure.

        Existing programs index an estimator's ``ax_`` as a pair, so a second, hidden Axes is kept.
        """
        place = make_grid(1, 1)[0]
        return np.array([figure.add_subplot(place) for _ in range(n_panels)])

    def _draw(self, *axes: Any) -> None:
        if self._selected is not None:
            self._selected.draw_on(*axes)
            return
        left, unused = axes
        unused.set_visible(False)
        subgroups, names = self._shown()
        first = len(self.estimands)
        rows = np.arange(len(names))
        comparison = self._comparison
        marks = draw_intervals(
            left, rows[:first], self.estimands["estimate"], *self._limits.T, fmt="D", color=BLUE
        )
        entries = [(marks, "Estimand")]
        if len(subgroups):
            values = [subgroups[name] for name in ("estimate", "ci_lower", "ci_upper")]
            marks = draw_intervals(left, rows[first:], *values, fmt="s", color=GREY)
            entries.append((marks, "Subgroup"))
        if "corrected" in subgroups:
            marks = left.plot(subgroups["corrected"], rows[first:] + 0.25, "^", color=VERMILION)
            entries.append((marks[0], "Corrected"))
        mark_no_effect(left, comparison.is_ratio)
        note = f"{100 * (1 - self._alpha):g}% intervals"
        if len(subgroups) < len(self.subgroups):
            note += f"; the {len(subgroups)} largest subgroups"
        if comparison.is_hazard_ratio:
            label = f"Hazard ratio for {self._outcome}, treated over control"
        else:
            label = f"Effect on {self._outcome}, {SCALES[comparison.scale]}"
        left.set_xlabel(f"{wrap(label, 42)}\n({note})", parse_math=False)
        name_rows(left, names, len(names))
        legend_above(left, entries, 3)
