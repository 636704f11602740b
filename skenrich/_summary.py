"""A table that prints with its title and the sentences that explain it."""

import html
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

_MAX_ROWS = 60


class Summary(pd.DataFrame):  # type: ignore[misc]
    """A DataFrame with a `title` and `notes`. Anything derived from it is a plain DataFrame."""

    _metadata: ClassVar[list[str]] = ["title", "notes"]
    title: str = ""
    notes: Sequence[str] = ()

    def __repr__(self) -> str:
        table = self.to_string(na_rep="", float_format=format_number, max_rows=_MAX_ROWS)
        notes = (textwrap.fill(note, 96, subsequent_indent="  ") for note in self.notes)
        table = "\n".join(line.rstrip() for line in table.splitlines())
        return "\n".join([self.title, "", table, "", *notes]).strip("\n")

    def __deepcopy__(self, memo: Any = None) -> "Summary":
        return summarise(self.copy(), self.title, self.notes)

    def _repr_html_(self) -> str:
        table = self.to_html(na_rep="", float_format=format_number, max_rows=_MAX_ROWS, border=0)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        title = f"<p><strong>{html.escape(self.title)}</strong></p>"
        # The classes stop notebooks from reading a label between dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{title}{table}{notes}</div>'


class Sheet(NamedTuple):
    """A table for a report, whose cells are already text. `names` label the rows, under `corner`."""

    corner: str
    names: Iterable[Any]
    columns: Mapping[str, Iterable[str]]
    caption: str = ""


class ShowsSummary:
    """A result that prints, and shows in a notebook, as its summary."""

    def __repr__(self: Any) -> str:
        return repr(self.summary())

    def _repr_html_(self: Any) -> str:
        return str(self.summary()._repr_html_())


class SummaryDisplayMixin:
    """In a notebook, show a fitted estimator's summary under scikit-learn's diagram."""

    def _repr_mimebundle_(self: Any, **kwargs: Any) -> dict[str, Any]:
        bundle = dict(super()._repr_mimebundle_(**kwargs))  # type: ignore[misc]
        if hasattr(self, "n_missing_"):
            bundle["text/html"] = bundle.get("text/html", "") + self.summary()._repr_html_()
        return bundle


def summarise(table: Any, title: str, notes: Sequence[str]) -> Summary:
    """Attach a title and notes to a table."""
    summary = Summary(table)
    summary.title = title
    summary.notes = tuple(notes)
    return summary


def format_number(value: float) -> str:
    """Format a number to four significant digits, or as a whole number from a thousand up to 1e12."""
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"


def in_words(items: Sequence[str]) -> str:
    """Join items into a phrase, such as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def count_stages(sizes: Sequence[int]) -> str:
    """Return the stage sizes as a phrase, such as "200 Stage 1 and 200 Stage 2 subjects"."""
    return in_words([f"{n:,} Stage {k}" for k, n in enumerate(sizes, start=1)]) + " subjects"


def spell(value: Any) -> str:
    """Return a setting's value in words, without Python's punctuation."""
    if callable(value):
        name = str(getattr(value, "__name__", type(value).__name__))
        return f"a function ({name})" if name.isidentifier() else "a function"
    if isinstance(value, Mapping | pd.Series):
        return in_words([f"{spell(x)} in {label}" for label, x in value.items()])
    if isinstance(value, list | tuple | np.ndarray):
        return in_words(
            [
                "/".join(map(spell, x)) if isinstance(x, list | tuple | np.ndarray) else spell(x)
                for x in value
            ]
        )
    return f"{value:.4g}" if isinstance(value, float) else str(value)
