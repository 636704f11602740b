"""Power, size and bias across designs."""

from itertools import cycle
from typing import Any, Self

import numpy as np
import pandas as pd

from skenrich._stats.wald import critical_value
from skenrich._words.survival import are_of_hazard_ratios
from skenrich.plotting._display import (
    COLOURS,
    MARKERS,
    Display,
    count_lines,
    ink,
    legend_above,
    name_rows,
)
from skenrich.simulation._results.table import without_records

_NEEDED = ["design", "scenario", "alpha", "null", "rejection_rate", "bias"]


class ComparisonDisplay(Display):
    """Power, size and bias of each design, with 95% Monte Carlo intervals.

    Parameters
    ----------
    table : DataFrame
        The result of :func:`~skenrich.simulation.compare`. Rejections count as size where the null
        hypothesis is true, and as power elsewhere; a panel with no scenario is left out.

    Examples
    --------
    >>> from skenrich import KLEnrichmentDesigner
    >>> from skenrich.plotting import ComparisonDisplay
    >>> from skenrich.simulation import SubgroupScenario, compare
    >>> designs = {f"λ = {x}": KLEnrichmentDesigner(subgroup=0, penalty=x) for x in (0.2, 1)}
    >>> scenarios = {"null": SubgroupScenario([0, 0]), "gap": SubgroupScenario([0, 0.4])}
    >>> len(ComparisonDisplay.from_table(compare(designs, scenarios, n_subjects=400)).ax_)
    3
    """

    def __init__(self, table: pd.DataFrame) -> None:
        if not set(_NEEDED) <= set(getattr(table, "columns", [])):
            raise ValueError(f"table must come from compare, with the columns {_NEEDED}.")
        self.table = table

    @classmethod
    def from_table(cls, table: pd.DataFrame, *, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        table : DataFrame
            As for the class.
        ax : Axes or sequence of Axes, optional
            Where to draw.

        Returns
        -------
        ComparisonDisplay
            The drawn display.
        """
        return cls(table).plot(ax)

    def _panels(self) -> list[tuple[str, str, pd.DataFrame]]:
        table = without_records(self.table)
        null = table["null"]
        bias = "Bias of the estimate"
        if are_of_hazard_ratios(self.table.attrs.get("studies", [])):
            bias = "Bias of the log hazard ratio"
        panels = [
            ("Power", "rejection_rate", table[~null]),
            ("Size (type I error)", "rejection_rate", table[null]),
            (bias, "bias", table.dropna(subset="bias")),
        ]
        return [panel for panel in panels if len(panel[2])]

    def _layout(self) -> tuple[int, tuple[float, float]]:
        designs = self.table["design"].unique()
        scenarios = self.table["scenario"].unique()
        row = max(0.2 + 0.18 * count_lines(designs), 0.13 * len(scenarios))
        height = 1.2 + row * len(designs) + 0.2 * len(scenarios) * count_lines(scenarios)
        return len(self._panels()), (2 + 3 * len(self._panels()), height)

    def _draw(self, *axes: Any) -> None:
        designs = pd.Index(self.table["design"].unique())
        scenarios = self.table["scenario"].unique().tolist()
        styles = dict(zip(scenarios, zip(cycle(COLOURS), cycle(MARKERS)), strict=False))
        for ax, (title, measure, table) in zip(axes, self._panels(), strict=True):
            groups = table.groupby("scenario", sort=False)
            entries = []
            offsets = (np.arange(groups.ngroups) - (groups.ngroups - 1) / 2) * 0.7 / groups.ngroups
            for offset, (scenario, rows) in zip(offsets, groups, strict=True):
                colour, marker = styles[scenario]
                margin = critical_value(0.05) * rows[f"{measure}_mc_error"]
                where = designs.get_indexer(rows["design"]) + offset
                bars = ax.errorbar(
                    rows[measure], where, xerr=margin, fmt=marker, color=colour, markersize=5
                )
                entries.append((bars, scenario))
            if measure == "bias":
                ax.axvline(0, color=ink(), linewidth=0.8)
            elif table["null"].all():
                for level, dashes in zip(table["alpha"].unique(), cycle([":", "--", "-."])):
                    line = ax.axvline(level, color=ink(), linestyle=dashes)
                    entries.append((line, f"nominal, {level:g}"))
                ax.set_xlim(0, 1.1 * ax.get_xlim()[1])
            ax.set_xlabel(title)
            ax.locator_params(axis="x", nbins=4)
            name_rows(ax, designs if ax is axes[0] else None, len(designs))
            for boundary in np.arange(len(designs) - 1) + 0.5:
                ax.axhline(boundary, color="0.9", linewidth=0.8)
            legend_above(ax, entries, 1)
