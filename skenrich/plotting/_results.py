"""Plain figures that only the reports draw."""

import itertools
import math
from typing import Any

import numpy as np
import pandas as pd

from skenrich._stats.boundaries import Boundary
from skenrich._stats.comparison import Comparison
from skenrich._stats.wald import critical_value
from skenrich._typing import Array
from skenrich.plotting._display import (
    BLUE,
    COLOURS,
    MARKERS,
    Display,
    count_lines,
    draw_intervals,
    legend_above,
    mark_margin,
    mark_no_effect,
    name_rows,
    wrap,
)


class IntervalsDisplay(Display):
    """A forest plot of a table with ``estimate``, ``ci_lower`` and ``ci_upper``, labelled by its index."""

    def __init__(
        self, table: pd.DataFrame, label: str, comparison: Comparison, direction: int
    ) -> None:
        self._table = table
        self._label = label
        self._comparison = comparison
        self._direction = direction

    def _layout(self) -> tuple[int, tuple[float, float]]:
        return 1, (7.5, 1.1 + (0.16 + 0.17 * count_lines(self._table.index)) * len(self._table))

    def _draw(self, *axes: Any) -> None:
        (ax,) = axes
        table = self._table
        comparison = self._comparison
        columns = (table[x] for x in ("estimate", "ci_lower", "ci_upper"))
        draw_intervals(ax, np.arange(len(table)), *columns, fmt="s", color=BLUE)
        entries = mark_margin(ax, comparison, self._direction)
        if entries:
            legend_above(ax, entries, 1)
        mark_no_effect(ax, comparison.is_ratio)
        name_rows(ax, table.index, len(table))
        ax.set_xlabel(wrap(self._label, 70), parse_math=False)


class BoundaryDisplay(Display):
    """The efficacy boundary, and each named statistic's path so far."""

    def __init__(self, boundary: Boundary, paths: dict[str, Array]) -> None:
        self._boundary = boundary
        self._paths = paths

    def _layout(self) -> tuple[int, tuple[float, float]]:
        return 1, (7.5, 3.3)

    def _draw(self, *axes: Any) -> None:
        (ax,) = axes
        times = 100 * np.array(self._boundary.times)
        critical = self._boundary.critical
        style = {"color": "black", "marker": "_", "markersize": 14, "linestyle": ":"}
        entries = [
            (
                ax.plot(times, np.where(np.isfinite(critical), critical, np.nan), **style)[0],
                "Efficacy boundary",
            )
        ]
        for (name, path), colour, marker in zip(
            self._paths.items(), itertools.cycle(COLOURS), itertools.cycle(MARKERS)
        ):
            entries.append(
                (ax.plot(times[: len(path)], path, color=colour, marker=marker)[0], name)
            )
        ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
        ax.set(xlim=(0, 104), xlabel="Planned share of the trial, %", ylabel="Combined z statistic")
        legend_above(ax, entries, 3)


class PowerDisplay(Display):
    """By scenario and design, the chance of any claim and that of passing the overall test."""

    def __init__(self, table: pd.DataFrame) -> None:
        self._table = table
        self._scenarios = pd.Index(table["scenario"].unique())
        self._designs = pd.Index(table["design"].unique())
        titles = {
            "any_claim": "Chance of any claim, %",
            "rejection_rate": "Chance that the overall test passes, %",
        }
        self._titles = {measure: title for measure, title in titles.items() if measure in table}

    def _layout(self) -> tuple[int, tuple[float, float]]:
        row = max(0.12 + 0.17 * count_lines(self._scenarios), 0.15 + 0.2 * len(self._designs))
        legend = (
            0.2
            * count_lines(self._designs)
            * math.ceil(len(self._designs) / 2)
            * (len(self._designs) > 1)
        )
        return len(self._titles), (7.5, 0.7 + legend + row * len(self._scenarios))

    def _draw(self, *axes: Any) -> None:
        height = 0.75 / len(self._designs)
        for ax, (measure, title) in zip(axes, self._titles.items(), strict=True):
            entries = []
            for index, (design, rows) in enumerate(self._table.groupby("design", sort=False)):
                where = (
                    self._scenarios.get_indexer(rows["scenario"]) + (index + 0.5) * height - 0.375
                )
                margin = 100 * critical_value(0.05) * rows[f"{measure}_mc_error"]
                colour = COLOURS[index % len(COLOURS)]
                entries.append(
                    (ax.barh(where, 100 * rows[measure], height, xerr=margin, color=colour), design)
                )
            ax.set(xlim=(0, 100), xlabel=title)
            name_rows(ax, self._scenarios if ax is axes[0] else None, len(self._scenarios))
            if len(entries) > 1 and ax is axes[0]:
                legend_above(ax, entries, 2)
