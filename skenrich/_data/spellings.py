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

# What a spreadsheet or R makes of a whole number: "101.0", "1e+05", "1.23457E+11" or "1,001".
_REWRITTEN_NUMBER = re.compile(r"\d+[.,]0{1,2}|\d([.,]\d+)?e\+\d\d?", re.IGNORECASE)
_GROUPED_NUMBER = re.compile(r"[1-9]\d{0,2}([, ']\d{3})+")
_LOST_DIGITS = re.compile(r"\d[.,]\d*[1-9]\d*e\+\d\d", re.IGNORECASE)
_BOOLEANS = {"true": "1", "false": "0"}
_ACCENT = re.compile("[\u0300-\u036f]")
# Dashes, apostrophes, and the Cyrillic and Greek letters that are drawn like Latin ones.
_TWINS = str.maketrans(
    "\u2010\u2011\u2012\u2013\u2014\u2212\u2018\u2019"
    "\u0430\u0432\u0435\u043a\u043c\u043d\u043e\u0440\u0441\u0442\u0443\u0445\u03bf",
    "------''abekmhopctyxo",
)
# A hyphen or a slash between two words only separates them. Elsewhere a hyphen is a sign: "HER2-".
_SEPARATOR = re.compile(r"(?<=\w) ?[-/] ?(?=\w)")
_TOKEN = re.compile(r"0*(?P<number>\d+(\.\d+)?)|[^\W\d_]+|[^\s_.,;:'\"]")
# A shorter text that lacks only a separator is often another label, as "III" is beside "I-II".
_SHORTEST_SQUEEZED = 5


def _loose_keys(label: Any) -> tuple[list[Hashable], list[Hashable]]:
    """Return the keys under which a label is filed, and those under which its near matches are.

    The first key ignores case, accents, the width of letters, separators and leading zeros. The second
    pairs a text that has separators with the same text without any, as "01-001" with "01001".
    """
    text = normalise_text(str(label)).casefold()
    if not text.isascii():
        text = _ACCENT.sub("", unicodedata.normalize("NFKD", text)).translate(_TWINS)
    if text.isdecimal():  # the commonest id, which needs none of the patterns
        tokens: tuple[str, ...] = (text.lstrip("0") or "0",)
        squeezed = text
    else:
        if _REWRITTEN_NUMBER.fullmatch(text):
            text = str(int(Decimal(text.replace(",", "."))))
        elif _GROUPED_NUMBER.fullmatch(text):
            text = re.sub(r"\D", "", text)
        found = list(_TOKEN.finditer(_SEPARATOR.sub(" ", text)))
        tokens = tuple(token["number"] or token[0] for token in found) or (text,)
        squeezed = "".join(token[0] for token in found)
    if len(squeezed) < _SHORTEST_SQUEEZED:
        return [tokens], [tokens]
    is_whole = squeezed == text
    return [tokens, (squeezed, is_whole)], [tokens, (squeezed, not is_whole)]


def subgroup_key(labels: tuple[Any, ...]) -> tuple[str, ...]:
    """Return a key that is the same for a subgroup's labels in a protocol, a list and a file."""
    texts = (normalise_text(str(label)) for label in clean_key(labels))
    return tuple(_BOOLEANS.get(text.casefold(), text) for text in texts)


class Spellings:
    """The ids, or one column's labels, that are already known. The number 7 is the text "7"."""

    def __init__(self, known: Iterable[Any] = ()) -> None:
        self._exact: dict[str, Any] = {}  # an older file can hold two spellings of one text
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
        """The known ids or labels, each in the spelling in which it first came."""
        return list(self._by_text.values())

    def add(self, labels: Iterable[Any]) -> None:
        """Add ids or labels to the known ones."""
        for label in labels:
            if self._exact.setdefault(str(label), label) is not label:
                continue
            text = normalise_text(str(label))
            self._by_text.setdefault(text, label)
            for key in _loose_keys(text)[0]:
                self._by_key.setdefault(key, label)
            self._has_rewritten |= _REWRITTEN_NUMBER.fullmatch(text) is not None
            if text.isdecimal():
                self._widths.add(len(text))
                self._padded = text if len(text) > 1 and text[0] == "0" else self._padded

    def same(self, label: Any) -> Any:
        """Return the known spelling that looks like this label, or None."""
        exact = self._exact.get(str(label))
        return self._by_text.get(normalise_text(str(label))) if exact is None else exact

    def conform(self, cells: list[Any]) -> list[Any]:
        """Return the cells, with text that looks like a known or an earlier one in that spelling."""
        first = {"": ""}
        changed = {}
        for text in dict.fromkeys(cell for cell in cells if isinstance(cell, str)):
            own = self.same(text)
            if own is None:
                own = first.setdefault(normalise_text(text), text.strip())
            if str(own) != text:
                changed[text] = own
        return [changed.get(cell, cell) if isinstance(cell, str) else cell for cell in cells]

    def near(self, label: Any) -> Any:
        """Return a known spelling that is a near match of this new label, or None."""
        return _first_under(_loose_keys(label)[1], self._by_key)

    def near_matches(self, labels: Iterable[Any]) -> list[tuple[Any, Any]]:
        """Pair each of some new labels with a known or an earlier new one that it nearly matches."""
        earlier: dict[Hashable, Any] = {}
        pairs = []
        for label in labels:
            own, wanted = _loose_keys(label)
            other = _first_under(wanted, self._by_key, earlier)
            if other is not None:
                pairs.append((label, other))
            for key in own:
                earlier.setdefault(key, label)
        return pairs

    def describe_other_form(self, label: Any) -> str | None:
        """Say how a new label seems to have been damaged, if it lacks the form of the known ones."""
        text = normalise_text(str(label))
        is_unusual = self._by_text and not self._has_rewritten
        if _LOST_DIGITS.fullmatch(text) or (is_unusual and _REWRITTEN_NUMBER.fullmatch(text)):
            return f"{label!r} looks like a whole number that another program has rewritten"
        is_short = text.isdecimal() and len(self._widths) == 1 and len(text) < min(self._widths)
        if self._padded is not None and is_short:
            return f"{label!r} seems to have lost the leading zeros that {self._padded!r} has"
        is_padded = text.isdecimal() and text != (text.lstrip("0") or "0")
        if is_padded and self._padded is None and min(self._widths, default=len(text)) < len(text):
            return f"{label!r} has leading zeros, which the earlier ones seem to have lost"
        return None


def _first_under(keys: list[Hashable], *indexes: dict[Hashable, Any]) -> Any:
    return next((index[key] for index in indexes for key in keys if key in index), None)
