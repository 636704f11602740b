"""What the displays share: panels, colours, and users' labels kept as text."""

import importlib
import io
import math
import textwrap
import threading
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import numpy as np

from skenrich._stats.comparison import Comparison
from skenrich.plotting._fonts import supply_fonts, warn_of_undrawn

# Okabe and Ito's palette, which colour-blind readers can tell apart. Markers differ as well.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#666666", "#CC79A7", "#56B4E9")
BLUE, ORANGE, GREEN, VERMILION, GREY = COLOURS[:5]
_ROUND_RATIOS = ([1], [1, 2, 5], [1, 1.5, 2, 3, 5, 7], [1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 8])
_FEWEST_TICKS = 4
MARKERS = "osD^vPXp"
# rcParams are global, so two reports drawn at once could restore each other's and lose the caller's.
_STYLE_LOCK = threading.Lock()


class Display(ABC):
    """A figure of one or more panels, side by side or in rows."""

    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            Where to draw. Give one Axes for each panel, or a single one to be divided among them.
            By default a new figure is made.

        Returns
        -------
        self
            With ``figure_``, and ``ax_``: an Axes, or an array of them if there are several panels.
        """
        warn_of_undrawn(self._render(ax))
        return self

    def _render(self, ax: Any) -> set[str]:
        """Draw, and return the characters that no installed font has."""
        n_panels, size = self._layout()
        if ax is None:
            figure = _matplotlib("pyplot").figure(figsize=size, layout="constrained")
            ax = self._add_panels(figure, figure.add_gridspec, n_panels)
        axes = np.ravel(ax)
        if len(axes) == 1 < n_panels:
            whole = axes[0]
            whole.set_axis_off()
            axes = self._add_panels(whole.figure, whole.get_subplotspec().subgridspec, n_panels)
        if len(axes) != n_panels:
            raise ValueError(f"ax must be one Axes or {n_panels} of them; got {len(axes)}.")
        for panel in axes:
            panel.spines[["top", "right"]].set_visible(False)
        self._draw(*axes)
        self.ax_ = axes[0] if n_panels == 1 else axes
        self.figure_ = axes[0].figure
        return supply_fonts(axes)

    def _add_panels(self, figure: Any, make_grid: Callable[[int, int], Any], n_panels: int) -> Any:
        """Add `n_panels` Axes to the figure, row by row, and return them as an array."""
        n_columns = self._n_columns(n_panels)
        grid = make_grid(math.ceil(n_panels / n_columns), n_columns)
        return np.array([figure.add_subplot(grid[place]) for place in range(n_panels)])

    def _n_columns(self, n_panels: int) -> int:
        """Return the number of panels in a row."""
        return n_panels

    @abstractmethod
    def _layout(self) -> tuple[int, tuple[float, float]]:
        """Return the number of panels, and the figure's width and height in inches."""

    @abstractmethod
    def _draw(self, *axes: Any) -> None:
        """Draw on one Axes for each panel."""


class Picture(NamedTuple):
    """A display as a PNG file, with the characters that no installed font has."""

    png: bytes
    inches_wide: float
    undrawn: set[str]


def picture_of(display: Display) -> Picture:
    """Draw in matplotlib's default style, whatever the caller's, on a figure outside pyplot."""
    buffer = io.BytesIO()
    n_panels, size = display._layout()
    with _STYLE_LOCK, _matplotlib("style").context("default"):
        figure = _matplotlib("figure").Figure(figsize=size, layout="constrained")
        undrawn = display._render(display._add_panels(figure, figure.add_gridspec, n_panels))
        figure.savefig(buffer, format="png", dpi=150)
    return Picture(buffer.getvalue(), figure.get_figwidth(), undrawn)


def ink() -> Any:
    """Return the colour of text in the current style, which shows against that style's background."""
    return importlib.import_module("matplotlib").rcParams["text.color"]


def wrap(label: Any, width: int = 30) -> str:
    """Return a user's label, broken into lines of about `width` letters."""
    text = str(label)
    # A Chinese character takes the room of two letters.
    n_wide = sum(unicodedata.east_asian_width(character) in ("W", "F") for character in text)
    if n_wide:
        width = width * len(text) // (len(text) + n_wide)
    return "\n".join(textwrap.wrap(text, width, break_on_hyphens=False))


def count_lines(labels: Iterable[Any]) -> int:
    """Return the number of lines in the tallest label, after `wrap`."""
    return max(wrap(label).count("\n") + 1 for label in labels)


def name_rows(ax: Any, labels: Iterable[Any] | None, n_rows: int) -> None:
    """List users' labels down the vertical axis, or leave that to the panel on the left."""
    names = [""] * n_rows if labels is None else [wrap(label) for label in labels]
    ax.set_yticks(range(n_rows), names, parse_math=False)
    ax.set_ylim(n_rows - 0.5, -0.5)


def draw_intervals(ax: Any, rows: Any, estimate: Any, lower: Any, upper: Any, **style: Any) -> Any:
    """Draw estimates with their confidence intervals at the heights `rows`, without any infinite limit."""
    spans = np.abs(np.array([lower, upper], float) - np.asarray(estimate, float))
    return ax.errorbar(
        estimate,
        rows,
        xerr=np.where(np.isfinite(spans) & (np.asarray(upper) < np.inf), spans, np.nan),
        **style,
    )


def mark_no_effect(ax: Any, is_ratio: bool) -> None:
    """Draw the line of no effect and, for a ratio, make the axis logarithmic."""
    ax.axvline(int(is_ratio), color=ink(), linewidth=0.8)
    if is_ratio:
        ax.set_xscale("log")
        ticks = _ratio_ticks(*ax.get_xlim())
        ax.set_xticks(ticks, [f"{x:g}" for x in ticks])
        ax.set_xticks([], minor=True)


def _ratio_ticks(low: float, high: float) -> list[float]:
    """Return ticks for a logarithmic axis: the roundest values of which enough lie in [low, high]."""
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for digits in _ROUND_RATIOS:
        values = [digit * 10.0**power for power in powers for digit in digits]
        ticks = [value for value in values if low <= value <= high]
        if len(ticks) >= _FEWEST_TICKS:
            step = math.ceil(len(ticks) / (2 * _FEWEST_TICKS))
            start = ticks.index(1) % step if 1 in ticks else 0
            return ticks[start::step]
    from matplotlib.ticker import MaxNLocator

    return [value for value in MaxNLocator(5).tick_values(low, high) if low <= value <= high]


def mark_margin(ax: Any, comparison: Comparison, direction: int) -> list[tuple[Any, str]]:
    """Draw the non-inferiority margin, if there is one, and return its entries for a legend."""
    if not comparison.margin:
        return []
    limit = comparison.reported(comparison.null(direction))
    return [(ax.axvline(limit, color=VERMILION, linestyle="--"), "Non-inferiority margin")]


def legend_above(
    ax: Any, entries: list[tuple[Any, Any]], n_columns: int, title: str | None = None
) -> None:
    """Draw a legend of (artist, label) pairs above the panel, where it hides nothing."""
    artists, labels = zip(*entries, strict=True)
    legend = ax.legend(
        artists,
        ["label"] * len(labels),  # matplotlib may skip a label that starts with an underscore
        title=title and wrap(title, 40),
        ncols=n_columns,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        borderaxespad=0.2,
        columnspacing=1.2,
        alignment="left",
        frameon=False,
        fontsize="small",
    )
    legend.get_title().set_parse_math(False)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=wrap(label, 24 if n_columns > 1 else 40), parse_math=False)


def _matplotlib(module: str) -> Any:
    try:
        return importlib.import_module(f"matplotlib.{module}")
    except ImportError as error:
        raise ImportError(
            "Figures need matplotlib: install skenrich with its `plot` extra."
        ) from error
