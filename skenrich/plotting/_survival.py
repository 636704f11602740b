"""Kaplan-Meier curves, with the numbers at risk."""

import math
from typing import Any, Self

import numpy as np
import pandas as pd

from skenrich._data.settings import check_number
from skenrich._typing import Array
from skenrich._words.numbers import count
from skenrich._words.survival import ARMS
from skenrich.plotting._curves import Curves, curves_of_fit, curves_of_outcomes, tabulate_curves
from skenrich.plotting._display import BLUE, VERMILION, Display, ink, wrap

MAX_PANELS = 12
_COLUMNS = ["population", "stages", "arm", "time", "at_risk", "events", "censored", "survival"]
_STYLES = {"control": (VERMILION, (0, (4, 1.2))), "treated": (BLUE, "solid")}
# Marks that are closer than this share of the time axis would hide the curve.
_MARK_SPACING = 1 / 90
_MAX_TITLE_LINES = 4


class SurvivalDisplay(Display):
    """Kaplan-Meier curves by arm, in a panel for each population, with the numbers at risk.

    Use :meth:`from_estimator` or :meth:`from_outcomes`. A tick marks censoring, and ticks that would
    overlap are drawn as one. Of more than 12 populations, the largest are drawn.

    Parameters
    ----------
    curves : DataFrame
        The ``curves`` of another display, or those of some of its populations.
    horizon : float, optional
        The end of a restricted mean, which is drawn as a line.
    time_unit : str, optional
        Such as "months", for the axis.

    Attributes
    ----------
    curves : DataFrame
        A row for each ``population``, ``arm`` and ``time`` at which a subject left: the number
        ``at_risk`` just before it, the ``events`` and those ``censored`` at it, and the ``survival``
        just after it. ``stages`` says which stages the population's subjects come from.

    Examples
    --------
    >>> from skenrich import trial_outcomes
    >>> from skenrich.plotting import SurvivalDisplay
    >>> y = trial_outcomes([2, 3, 5, 4, 6, 9], [0, 0, 0, 1, 1, 1], event=[1, 1, 0, 1, 0, 1])
    >>> curves = SurvivalDisplay.from_outcomes(y, time_unit="months").curves
    >>> curves.loc[curves["arm"] == "control", ["time", "at_risk", "survival"]].round(2)
       time  at_risk  survival
    0   2.0        3      0.67
    1   3.0        2      0.33
    2   5.0        1      0.33
    """

    def __init__(
        self, curves: pd.DataFrame, *, horizon: float | None = None, time_unit: str | None = None
    ) -> None:
        if not isinstance(curves, pd.DataFrame) or not set(_COLUMNS) <= set(curves.columns):
            raise TypeError(
                f"curves must be a DataFrame with the columns {_COLUMNS}. To draw a trial, use "
                "SurvivalDisplay.from_estimator or from_outcomes."
            )
        if curves.empty:
            raise ValueError("No subject has a time, so there are no curves to draw.")
        self.curves = curves
        self._horizon = None
        if horizon is not None:
            self._horizon = check_number(horizon, "horizon", 0, np.inf)
        self._time_unit = time_unit
        exits = curves["events"] + curves["censored"]
        self._sizes = exits.groupby(curves["population"], sort=False, observed=True).sum()
        largest = np.argsort(-self._sizes.to_numpy(), kind="stable")[:MAX_PANELS]
        self._shown = self._sizes.index[np.sort(largest)]

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, time_unit: str | None = None, ax: Any = None
    ) -> Self:
        """Draw the subjects that a design or an analysis was fitted on.

        Parameters
        ----------
        estimator : designer, pipeline, AdaptiveATEEstimator, SequentialTest or ClosedTest
            Fitted on times with events. A closed test gives its populations, each over the stages
            that tested it. The others give any subgroups, and all subjects. A design that was
            loaded from a file has no curves.
        time_unit : str, optional
            As for the class.
        ax : Axes or sequence of Axes, optional
            Where to draw.

        Returns
        -------
        SurvivalDisplay
            The drawn display.
        """
        return cls._of(curves_of_fit(estimator), time_unit).plot(ax)

    @classmethod
    def from_outcomes(
        cls,
        y: Any,
        *,
        subgroup: Any = None,
        populations: Any = None,
        time_unit: str | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw any subjects, with all their stages together. Those without a time are left out.

        Parameters
        ----------
        y : structured array or DataFrame
            From :func:`~skenrich.trial_outcomes`, with ``event=``.
        subgroup : array-like of shape (n_subjects,), optional
            Each subject's label.
        populations : dict or list, optional
            As in :class:`~skenrich.confirmatory.ClosedTest`; by default each subgroup and everyone.
        time_unit : str, optional
            As for the class.
        ax : Axes or sequence of Axes, optional
            Where to draw.

        Returns
        -------
        SurvivalDisplay
            The drawn display.
        """
        return cls._of(curves_of_outcomes(y, subgroup, populations), time_unit).plot(ax)

    @classmethod
    def _of(cls, curves: Curves, time_unit: str | None = None) -> Self:
        table = tabulate_curves(curves.groups)
        return cls(table, horizon=curves.finite_horizon, time_unit=time_unit)

    def _n_columns(self, n_panels: int) -> int:
        return 2 if n_panels == 4 else min(n_panels, 3)

    def _layout(self) -> tuple[int, tuple[float, float]]:
        n_panels = len(self._shown)
        n_columns = self._n_columns(n_panels)
        n_lines = max(_fold(name).count("\n") + 1 for name in self._shown)
        width = {1: 6.0, 2: 8.0, 3: 10.0}[n_columns]
        row_height = (3.5 if n_panels <= 3 else 2.9) + 0.17 * n_lines
        return n_panels, (width, row_height * math.ceil(n_panels / n_columns))

    def _draw(self, *axes: Any) -> None:
        shown = self.curves[self.curves["population"].isin(self._shown)]
        end = 1.03 * max(shown["time"].max(), self._horizon or 0) or 1.0
        populations = shown.groupby("population", sort=False, observed=True)
        for ax, (name, rows) in zip(axes, populations, strict=True):
            ticks = self._frame_panel(ax, end)
            subtitle = f"{rows['stages'].iloc[0]}; n = {count(self._sizes[name])}"
            title = f"{_fold(name)}\n{subtitle}"
            ax.set_title(title, loc="left", fontsize="medium", parse_math=False)
            _write_beneath(ax, "Number at risk", 0, line=0, ha="left", color=ink())
            for line, arm in enumerate(ARMS, start=1):
                curve = rows[rows["arm"] == arm.lower()]
                _draw_curve(ax, curve, arm, end)
                _write_at_risk(ax, curve, arm, ticks, line)
            if self._horizon is not None:
                label = f"Horizon, {self._horizon:,g}"
                ax.axvline(self._horizon, color=ink(), linestyle=":", linewidth=1, label=label)
        note = None
        if len(self._shown) < len(self._sizes):
            note = f"The {len(self._shown)} largest of\n{len(self._sizes):,} populations"
        # A curve falls from the top left, so it can cross only one of the other diagonal's corners.
        first = shown[shown["population"] == self._shown[0]]
        is_low = (first.loc[first["time"] <= end / 2, "survival"] < 0.4).any()
        axes[0].legend(
            loc="upper right" if is_low else "lower left",
            title=note,
            frameon=False,
            fontsize="small",
            title_fontsize="small",
        )

    def _frame_panel(self, ax: Any, end: float) -> Array:
        """Set a panel's limits, ticks and labels, and return the times of the ticks."""
        ax.set(xlim=(0, end), ylim=(0, 1.03), ylabel="Event-free")
        ax.yaxis.set_major_formatter("{x:.0%}")
        ax.locator_params(axis="x", nbins=7 if len(self._shown) == 1 else 5, steps=[1, 2, 3, 5, 10])
        ticks = np.array([tick for tick in ax.get_xticks() if 0 <= tick <= end])
        ax.set_xticks(ticks, [f"{tick:,g}" for tick in ticks])
        label = "Time since entry"
        if self._time_unit:
            label += f", {self._time_unit}"
        ax.set_xlabel(label, parse_math=False)
        return ticks


def _fold(name: Any) -> str:
    """Wrap a title into a few lines. A long one loses its middle, as names often differ at their ends."""
    lines = wrap(name, 30).split("\n")
    if len(lines) > _MAX_TITLE_LINES:
        lines = [*lines[: _MAX_TITLE_LINES - 2], f"… {lines[-2]}", lines[-1]]
    return "\n".join(lines)


def _draw_curve(ax: Any, curve: pd.DataFrame, arm: str, end: float) -> None:
    colour, dashes = _STYLES[arm.lower()]
    times = np.append(0, curve["time"])
    survival = np.append(1, curve["survival"])
    ax.step(times, survival, where="post", color=colour, linestyle=dashes, label=arm)
    censored = curve[curve["censored"] > 0]
    slots = np.floor(censored["time"] / (end * _MARK_SPACING))
    marked = censored[~slots.duplicated()]
    ax.plot(marked["time"], marked["survival"], "|", color=colour, markeredgewidth=0.7)


def _write_at_risk(ax: Any, curve: pd.DataFrame, arm: str, ticks: Array, line: int) -> None:
    colour, _ = _STYLES[arm.lower()]
    # A tick such as 3 × 0.1 must count a subject whose time is 0.3.
    rows = np.searchsorted(curve["time"], ticks * (1 - 1e-9))
    numbers = np.append(curve["at_risk"], 0)[rows]
    gap = 8 + 2.7 * len(count(numbers[0]))
    _write_beneath(ax, arm, 0, line, shift=-max(gap, 18), ha="right", color=colour)
    for tick, number in zip(ticks, numbers, strict=True):
        _write_beneath(ax, count(number), tick, line, ha="center", color=colour)


def _write_beneath(
    ax: Any, text: str, time: float, line: int, shift: float = 0, **style: Any
) -> None:
    """Write text at `time` on the given `line` under the axis label, moved `shift` points sideways."""
    size = ax.xaxis.label.get_fontsize()
    ax.annotate(
        text,
        xy=(time, 0),
        xycoords=(ax.get_xaxis_transform(), ax.xaxis.label),
        xytext=(shift, -size * (0.3 + 1.1 * line)),
        textcoords="offset points",
        va="top",
        fontsize="small",
        annotation_clip=False,
        **style,
    )
