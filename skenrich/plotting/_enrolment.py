"""Whom Stage 2 enrols, against the baseline population."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from skenrich._data.columns import is_numeric, read_numbers
from skenrich._data.frames import as_table, column, column_names, name_column
from skenrich._data.labels import declared_labels, factorise
from skenrich._data.subgroups import locate
from skenrich._design.unwrap import unwrap_fitted
from skenrich._typing import Array
from skenrich.plotting._display import BLUE, ORANGE, Display, ink, legend_above, wrap

_MAX_BARS = 10
_FULL_BIN = 25
_LABEL_WIDTH = 18
_N_DEFAULT_FEATURES = 3
_OTHERS = "(others)"
_MISSING = "(missing)"


class EnrolmentDisplay(Display):
    """Baseline against Stage 2 covariate distributions, with the acceptance curve.

    The curve is smoothed where a bin has fewer than 25 subjects; `tables` has the plain means.

    Parameters
    ----------
    design : designer, pipeline or search
        Any fitted design.
    X : array-like or DataFrame of shape (n_subjects, n_features)
        Subjects from the baseline population, such as Stage 1.
    features : list of str or int, optional
        The columns to show; by default the three whose distribution shifts most.

    Attributes
    ----------
    tables : dict of DataFrame
        For each column shown, by bin or label: its share at ``baseline`` and among the
        ``enrolled``, and the mean probability of ``acceptance``.

    Examples
    --------
    >>> from skenrich import KLEnrichmentDesigner
    >>> from skenrich.datasets import make_trial
    >>> from skenrich.plotting import EnrolmentDisplay
    >>> X, y = make_trial(400, random_state=0)
    >>> design = KLEnrichmentDesigner(random_state=0).fit(X, y)
    >>> next(iter(EnrolmentDisplay.from_estimator(design, X).tables))
    'x0'
    """

    def __init__(self, design: Any, X: Any, *, features: Sequence[Any] | None = None) -> None:
        unwrapped = unwrap_fitted(design, "EnrolmentDisplay")
        X = as_table(X)
        acceptance = unwrapped.rule.enrolment(unwrapped.features(X)).acceptance
        names = column_names(X)
        positions = range(len(names)) if features is None else locate(X, features, "features")
        self.tables = {names[i]: _distribution(column(X, i), acceptance) for i in positions}
        self._stage = unwrapped.rule.stage
        self._n_rows = len(acceptance)
        if features is None:
            shift = {
                name: (t["enrolled"] - t["baseline"]).abs().sum() for name, t in self.tables.items()
            }
            chosen = sorted(shift, key=lambda name: -shift[name])[:_N_DEFAULT_FEATURES]
            self.tables = {name: self.tables[name] for name in chosen}

    @classmethod
    def from_estimator(
        cls, design: Any, X: Any, *, features: Sequence[Any] | None = None, ax: Any = None
    ) -> Self:
        """Compute and draw the display.

        Parameters
        ----------
        design, X, features
            As for the class.
        ax : Axes or sequence of Axes, optional
            Where to draw.

        Returns
        -------
        EnrolmentDisplay
            The drawn display.
        """
        return cls(design, X, features=features).plot(ax)

    def _layout(self) -> tuple[int, tuple[float, float]]:
        height = 5 if any(map(_is_crowded, self.tables.values())) else 3.8
        return len(self.tables), (1.2 + 3.6 * len(self.tables), height)

    def _draw(self, *axes: Any) -> None:
        for ax, (name, table) in zip(axes, self.tables.items(), strict=True):
            binned = isinstance(table.index, pd.IntervalIndex)
            x, width = (
                (table.index.mid, table.index.length) if binned else (np.arange(len(table)), 1)
            )
            twin = ax.twinx()
            seen = (table["baseline"] > 0).to_numpy()
            line = twin.plot(
                x[seen],
                (_smoothed(table, self._n_rows) if binned else table["acceptance"])[seen],
                "o-" if binned else "o",
                color=ink(),
                markeredgecolor="white",
            )
            entries = [
                (ax.bar(x - 0.2 * width, table["baseline"], 0.4 * width, color=ORANGE), "Baseline"),
                (
                    ax.bar(x + 0.2 * width, table["enrolled"], 0.4 * width, color=BLUE),
                    f"Stage {self._stage}",
                ),
                (line[0], "Acceptance"),
            ]
            if not binned:
                labels = [wrap(label, _LABEL_WIDTH) for label in table.index]
                ax.set_xticks(x, labels, parse_math=False, rotation=90 * _is_crowded(table))
            ax.set_xlabel(wrap(name_column(name)), parse_math=False)
            ax.set_ylabel("Share of subjects (bars)" if ax is axes[0] else "")
            twin.set_ylim(0, 1.05)
            twin.set_ylabel("Probability of acceptance (dots)" if ax is axes[-1] else "")
            twin.spines["top"].set_visible(False)
            legend_above(ax, entries, 2)


def _smoothed(table: pd.DataFrame, n_rows: int) -> Array:
    """Return each bin's acceptance probability, with sparse bins shrunk towards their neighbours.

    A bin with n < `_FULL_BIN` subjects gets (n a + (_FULL_BIN − n) ā) / _FULL_BIN. Here a is its own mean,
    and ā the mean over all subjects with weights exp(−distance in bins). A full bin does not move.
    """
    counts = n_rows * table["baseline"].to_numpy()
    places = np.arange(len(table))
    totals = counts * table["acceptance"].fillna(0).to_numpy()
    near = np.exp(-np.abs(places[:, None] - places))
    around = near @ totals / (near @ counts)
    borrowed = np.maximum(_FULL_BIN - counts, 0)
    return np.asarray((totals + borrowed * around) / (counts + borrowed))


def _is_crowded(table: pd.DataFrame) -> bool:
    """Return whether the bars' labels must be turned on their side to fit."""
    if isinstance(table.index, pd.IntervalIndex):
        return False
    return len(table) * min(max(map(len, table.index)), _LABEL_WIDTH) > 30


def _bars(codes: Array, labels: list[Any], declared: list[Any]) -> tuple[pd.Index, Array]:
    """Return the names of a categorical column's bars, and the bar that each row falls in."""
    # A label that prints like another, or like one of our own bars, is shown as it would be typed.
    uses = Counter([*map(str, labels), _OTHERS, _MISSING])
    texts = {label: str(label) if uses[str(label)] == 1 else repr(label) for label in labels}
    names = np.array([*texts.values(), _MISSING], dtype=object)[codes]
    common = pd.Series(names).value_counts().index
    if len(common) > _MAX_BARS:
        names[~np.isin(names, common[: _MAX_BARS - 1])] = _OTHERS
    order = [texts[label] for label in declared + labels if label in texts]
    present = set(names)
    index = pd.Index([x for x in dict.fromkeys([*order, _OTHERS, _MISSING]) if x in present])
    return index, index.get_indexer(names)


def _distribution(values: Any, acceptance: Array) -> pd.DataFrame:
    """Return a column's shares at baseline and among the enrolled, and mean acceptance, by bin or label."""
    codes, labels = factorise(values, "X")
    if is_numeric(values) and len(labels) > _MAX_BARS:
        # Shares are of all subjects, so they fall short of one where values are missing.
        numbers = read_numbers(values, "X")
        edges = np.histogram_bin_edges(numbers[codes >= 0], 12)
        index = pd.IntervalIndex.from_breaks(edges, closed="left")
        codes = np.where(codes < 0, len(index), np.digitize(numbers, edges[1:-1]))
    else:
        index, codes = _bars(codes, labels, declared_labels(values) or [])
    counts, accepted = (np.bincount(codes, w, len(index))[: len(index)] for w in (None, acceptance))
    columns = {
        "baseline": counts / len(codes),
        "enrolled": accepted / acceptance.sum(),
        "acceptance": accepted / np.where(counts > 0, counts, np.nan),
    }
    return pd.DataFrame(columns, index=index)
