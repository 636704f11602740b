"""Ids and labels that are probably one thing, spelt in two ways.

Texts that look the same are the same (see `labels.normalise_text`). A *near match* is a text that
differs visibly, but only as typing or a spreadsheet would change it: "0001" and 1, "AB-1" and "ab 1",
or "North" and "North.". A near match is never merged, because it could be another person or label.
"""

import re
import unicodedata
from collections.abc import Hashable, Iterable
from decimal import Decimal
from typing import Any

from skenrich._data.labels import clean_key, normalise_text

# What a spreadsheet or R makes of a whole number: "101.0", "1e+05" or "1.23457E+11".
_REWRITTEN_NUMBER = re.compile(r"\d+\.0+|\d(\.\d+)?e\+\d\d?", re.IGNORECASE)
_BOOLEANS = {"true": "1", "false": "0"}
_ACCENT = re.compile("[\u0300-\u036f]")
_DASH = re.compile("[\u2010-\u2015\u2212]")
# A hyphen between two words only separates them. Elsewhere it is a sign, as in "HER2-".
_HYPHEN = re.compile(r"(?<=\w)-(?=\w)| - ")
_TOKEN = re.compile(r"(?P<zeros>0*)(?P<number>\d+(\.\d+)?)|[^\W\d_]+|[^\s_.,;:'\"]")


def loose_key(label: Any) -> Hashable:
    """Return a key that near matches share.

    It ignores case, accents, the width of letters, separators and leading zeros.
    """
    text = normalise_text(str(label))
    if text.isascii() and text.isdecimal():  # the commonest id, which needs none of the patterns
        return (text.lstrip("0") or "0",)
    if not text.isascii():
        text = _DASH.sub("-", _ACCENT.sub("", unicodedata.normalize("NFKD", text)))
    if _REWRITTEN_NUMBER.fullmatch(text):
        text = str(int(Decimal(text)))
    tokens = _TOKEN.finditer(_HYPHEN.sub(" ", text.casefold()))
    return tuple(token["number"] or token[0] for token in tokens) or text


def subgroup_key(labels: tuple[Any, ...]) -> tuple[str, ...]:
    """Return a key that is the same for a subgroup's labels in a protocol, a list and a file."""
    texts = (normalise_text(str(label)) for label in clean_key(labels))
    return tuple(_BOOLEANS.get(text.casefold(), text) for text in texts)


class Spellings:
    """The ids, or one column's labels, that are already known. The number 7 is the text "7"."""

    def __init__(self, known: Iterable[Any] = ()) -> None:
        self._by_text: dict[str, Any] = {}
        self._by_key: dict[Hashable, Any] = {}
        self._widths: set[int] = set()
        self._padded: str | None = None
        self._has_rewritten = False
        self.add(known)

    def __len__(self) -> int:
        return len(self._by_text)

    @property
    def known(self) -> list[Any]:
        """Each one, in the spelling in which it first came."""
        return list(self._by_text.values())

    def add(self, labels: Iterable[Any]) -> None:
        """Make these known."""
        for label in labels:
            text = normalise_text(str(label))
            if text in self._by_text:
                # A file from an earlier release may hold two spellings, which must stay apart.
                self._by_text.setdefault(str(label), label)
                continue
            self._by_text[text] = label
            self._by_key.setdefault(loose_key(text), label)
            self._has_rewritten |= _REWRITTEN_NUMBER.fullmatch(text) is not None
            if text.isdecimal():
                self._widths.add(len(text))
                self._padded = text if len(text) > 1 and text[0] == "0" else self._padded

    def same(self, label: Any) -> Any:
        """Return the known spelling that looks like this label, or None."""
        text = str(label)
        return self._by_text.get(text if text in self._by_text else normalise_text(text))

    def conform(self, cells: list[Any]) -> list[Any]:
        """Return the cells, with text that looks like a known or an earlier one in that spelling."""
        first = {"": ""}
        changed = {}
        for text in dict.fromkeys(cell for cell in cells if isinstance(cell, str)):
            label = text.strip()
            own = self.same(label)
            if own is None:
                own = first.setdefault(normalise_text(label), label)
            if str(own) != label:
                changed[text] = own
        return [changed.get(cell, cell) if isinstance(cell, str) else cell for cell in cells]

    def near(self, label: Any) -> Any:
        """Return a known spelling that is a near match of this new label, or None."""
        return self._by_key.get(loose_key(label))

    def near_matches(self, labels: Iterable[Any]) -> list[tuple[Any, Any]]:
        """Pair each of some new labels with a known or an earlier new one that it nearly matches."""
        earlier: dict[Hashable, Any] = {}
        pairs = []
        for label in labels:
            key = loose_key(label)
            other = self._by_key.get(key, earlier.setdefault(key, label))
            if other is not label:
                pairs.append((label, other))
        return pairs

    def describe_other_form(self, label: Any) -> str | None:
        """Say how a new label seems to have been damaged, if it lacks the form of the known ones."""
        text = normalise_text(str(label))
        if self._by_text and not self._has_rewritten and _REWRITTEN_NUMBER.fullmatch(text):
            return f"{label!r} looks like a whole number that another program has rewritten"
        is_short = text.isdecimal() and len(self._widths) == 1 and len(text) < min(self._widths)
        if self._padded is not None and is_short:
            return f"{label!r} seems to have lost the leading zeros that {self._padded!r} has"
        return None
