"""A closed test's estimates after selection, beside the plain ones."""

from typing import Any

import numpy as np

from skenrich._plan.closed_result import ClosedResult
from skenrich._words.findings import name_result
from skenrich._words.selected import advise_briefly, name_level
from skenrich.plotting._display import (
    BLUE,
    GREY,
    Display,
    count_lines,
    legend_above,
    mark_margin,
    mark_no_effect,
    name_rows,
    wrap,
)


class SelectedDisplay(Display):
    """A forest plot of the populations that the last stage tested.

    With `advice`, the axis label says which estimate to quote.
    """

    def __init__(
        self, result: ClosedResult, outcome_name: str | None = None, *, advice: bool
    ) -> None:
        self._result = result
        self._titles = [result.titles[place] for place in result.selected_places]
        self._label = name_result(result)
        if outcome_name:
            self._label += f" for {outcome_name}"
        if advice:
            self._label += f"\n\n{wrap(advise_briefly(result), 75)}"

    def size(self) -> tuple[float, float]:
        """Return the figure's width and height in inches."""
        rows = (0.3 + 0.17 * count_lines(self._titles)) * len(self._titles)
        return 7.5, 1.3 + 0.17 * self._label.count("\n") + rows

    def _layout(self) -> tuple[int, tuple[float, float]]:
        return 1, self.size()

    def _draw(self, *axes: Any) -> None:
        self.draw_on(*axes)

    def draw_on(self, ax: Any) -> None:
        """Draw the estimates on `ax`, leaving out any confidence interval that has an infinite limit."""
        result = self._result
        table = result.selected_table
        rows = np.arange(len(table))
        limits = table[["ci_lower", "ci_upper"]].to_numpy()
        is_bounded = np.isfinite(limits).all(axis=1)
        line = ax.hlines(rows[is_bounded], *limits[is_bounded].T, color=BLUE)
        if result.stopped_early:
            entries = [
                (ax.plot(table["naive"], rows, "o", color=GREY)[0], "Plain estimate"),
                (line, f"Simultaneous {name_level(result)} bounds"),
            ]
        else:
            entries = [
                (ax.plot(table["unbiased"], rows, "D", color=BLUE)[0], "Unbiased estimate"),
                (line, f"Its {name_level(result)} interval"),
                (ax.plot(table["naive"], rows + 0.22, "o", color=GREY)[0], "Plain estimate"),
            ]
        entries += mark_margin(ax, result.plan.comparison, result.plan.procedure.direction)
        mark_no_effect(ax, result.plan.comparison.is_ratio)
        name_rows(ax, self._titles, len(table))
        ax.set_xlabel(self._label, parse_math=False)
        legend_above(ax, entries, 3)
