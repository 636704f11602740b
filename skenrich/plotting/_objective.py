"""The objective of a subgroup design, and how its optimum moves with the penalty."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any, Self

import numpy as np
import pandas as pd

from skenrich._data.settings import check_number
from skenrich._design.unwrap import unwrap_fitted
from skenrich._plan.mode import Objective
from skenrich.plotting._display import (
    BLUE,
    COLOURS,
    GREY,
    MARKERS,
    ORANGE,
    Display,
    ink,
    legend_above,
    name_rows,
    wrap,
)


def _objective_of(design: Any, subgroup: Any = None) -> Objective:
    objective = unwrap_fitted(design, "This display").rule.objective(subgroup)
    if objective is None:
        raise ValueError(
            "This display needs a KLEnrichmentDesigner with two or more subgroups, or a ClaimDesigner. "
            "For other designs, see EnrolmentDisplay."
        )
    return objective


class ObjectiveDisplay(Display):
    """The interim objective along one subgroup's share, with its optimum and feasible range.

    With more than two subgroups, the others keep the proportions that they have in Stage 2. For
    a ClaimDesigner, it shows the objective of each population.

    Parameters
    ----------
    design : KLEnrichmentDesigner, ClaimDesigner, pipeline or search
        A fitted subgroup design.
    subgroup : label, optional
        The subgroup whose share varies; by default, the most enriched.

    Attributes
    ----------
    curve : DataFrame
        By ``share``: the ``objective``, the ``standardized_effect``, and whether it is ``feasible``.
        For a ClaimDesigner it is by ``population``, with ``predictive_power`` in place of the effect.

    Examples
    --------
    >>> from skenrich import KLEnrichmentDesigner
    >>> from skenrich.datasets import make_trial
    >>> from skenrich.plotting import ObjectiveDisplay
    >>> X, y = make_trial(400, n_subgroups=2, random_state=0)
    >>> display = ObjectiveDisplay.from_estimator(KLEnrichmentDesigner(subgroup="subgroup").fit(X, y))
    >>> display.ax_.get_xlabel()
    'Share of all subjects with subgroup = 1'
    """

    def __init__(self, design: Any, *, subgroup: Any = None) -> None:
        self._objective = _objective_of(design, subgroup)
        self.curve = self._objective.curve

    @classmethod
    def from_estimator(cls, design: Any, *, subgroup: Any = None, ax: Any = None) -> Self:
        """Compute and draw the display.

        Parameters
        ----------
        design, subgroup
            As for the class.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        ObjectiveDisplay
            The drawn display.
        """
        return cls(design, subgroup=subgroup).plot(ax)

    def _layout(self) -> tuple[int, tuple[float, float]]:
        return 1, (6.4, 1.3 + 0.45 * len(self.curve) if self._objective.populations else 4.2)

    def _draw(self, *axes: Any) -> None:
        (ax,) = axes
        curve = self.curve
        objective = self._objective
        if objective.populations:
            self._draw_populations(ax)
            return
        feasible = curve.index[curve["feasible"]]
        entries = [
            (ax.plot(curve["objective"], color=BLUE)[0], f"Objective, λ = {objective.penalty:g}"),
            (ax.plot(curve["standardized_effect"], "--", color=ORANGE)[0], "Without the penalty"),
            (
                ax.plot(*objective.optimum, "o", color=ink())[0],
                f"Optimum, {objective.optimum[0]:.2f}",
            ),
            (
                ax.axvline(objective.baseline, color=GREY, linestyle=":"),
                f"Baseline, {objective.baseline:.2f}",
            ),
            (
                ax.axvspan(feasible.min(), feasible.max(), color=GREY, alpha=0.13, zorder=0),
                "Feasible range",
            ),
        ]
        ax.set_xlabel(
            wrap(f"Share of all subjects with {objective.subgroup}", 60), parse_math=False
        )
        ax.set_ylabel("Standardised benefit")
        legend_above(ax, entries, 3)

    def _draw_populations(self, ax: Any) -> None:
        curve = self.curve
        rows = np.arange(len(curve))
        entries = [(ax.barh(rows, curve["predictive_power"], 0.6, color=BLUE), "Predictive power")]
        if self._objective.penalty:
            entries.append(
                (
                    ax.plot(curve["objective"], rows, "D", color=ORANGE)[0],
                    "Less the penalty",
                )
            )
        names = list(self._objective.populations)
        for row, is_feasible in enumerate(curve["feasible"]):
            if row == self._objective.chosen:
                names[row] += " (chosen)"
            elif not is_feasible:
                names[row] += " (over budget)"
        name_rows(ax, names, len(rows))
        ax.set_xlim(right=1)
        ax.set_xlabel("Chance of a claim, if this population is enrolled")
        legend_above(ax, entries, 2)


class PenaltyPathDisplay(Display):
    """The Stage 2 mixture, and the cost of screening, that each penalty would give on these data.

    Parameters
    ----------
    design : KLEnrichmentDesigner, ClaimDesigner, pipeline or search
        A fitted subgroup design.
    penalties : sequence of float, optional
        Positive values of λ; by default from 0.01 to 10.

    Attributes
    ----------
    mixtures : DataFrame
        By penalty, each subgroup's share of Stage 2. The seven largest changes are drawn in colour.
    n_screened : Series
        By penalty, the expected number of candidates.

    Examples
    --------
    >>> from skenrich import KLEnrichmentDesigner
    >>> from skenrich.datasets import make_trial
    >>> from skenrich.plotting import PenaltyPathDisplay
    >>> X, y = make_trial(400, n_subgroups=3, random_state=0)
    >>> design = KLEnrichmentDesigner(subgroup="subgroup").fit(X, y)
    >>> PenaltyPathDisplay.from_estimator(design, penalties=[0.1, 1, 10]).mixtures.shape
    (3, 3)
    """

    def __init__(self, design: Any, *, penalties: Sequence[float] | None = None) -> None:
        objective = _objective_of(design)
        if penalties is None:
            penalties = [*np.geomspace(0.01, 10, 61), objective.penalty or 0.01]
        index = pd.Index(
            sorted({check_number(x, "penalties", 0) for x in penalties}), name="penalty"
        )
        self.mixtures, self.n_screened = objective.replan(index)
        rule = unwrap_fitted(design, "This display").rule
        self._penalty = objective.penalty
        self._n_stage2 = rule.n_stage2
        self._stage = rule.stage

    @classmethod
    def from_estimator(
        cls, design: Any, *, penalties: Sequence[float] | None = None, ax: Any = None
    ) -> Self:
        """Compute and draw the display.

        Parameters
        ----------
        design, penalties
            As for the class.
        ax : Axes or pair of Axes, optional
            Where to draw.

        Returns
        -------
        PenaltyPathDisplay
            The drawn display.
        """
        return cls(design, penalties=penalties).plot(ax)

    def _layout(self) -> tuple[int, tuple[float, float]]:
        return 2, (9, 4.4)

    def _draw(self, *axes: Any) -> None:
        left, right = axes
        shares = self.mixtures.to_numpy()
        penalties = self.mixtures.index
        named = np.sort(np.argsort(-np.ptp(shares, axis=0), kind="stable")[: len(COLOURS)])
        rest = (
            left.plot(penalties, np.delete(shares, named, axis=1), color="0.8", linewidth=0.7)
            if shares.shape[1] > len(named)
            else []
        )
        entries = []
        for column, colour, marker in zip(named, COLOURS, cycle(MARKERS)):
            style = {"color": colour, "marker": marker, "markevery": 0.15, "markersize": 5}
            entries.append(
                (left.plot(penalties, shares[:, column], **style)[0], self.mixtures.columns[column])
            )
        legend_above(
            left, entries + [(line, "others") for line in rest[:1]], 2, self.mixtures.columns.name
        )
        entries = [
            (right.plot(self.n_screened, color=BLUE)[0], "Screened"),
            (right.axhline(self._n_stage2, color=GREY, linestyle="--"), "Enrolled"),
        ]
        for ax, label in zip(
            axes,
            (f"Share of Stage {self._stage}", f"Candidates in Stage {self._stage}"),
            strict=True,
        ):
            ax.set(xscale="log", xlabel="Penalty λ", ylabel=label)
            ax.set_ylim(bottom=-0.03 * ax.get_ylim()[1])
            ax.xaxis.set_major_formatter("{x:g}")
        if self._penalty > 0:
            lines = [ax.axvline(self._penalty, color=ink(), linestyle=":") for ax in axes]
            entries.append((lines[0], f"This design, λ = {self._penalty:g}"))
        legend_above(right, entries, 2)
