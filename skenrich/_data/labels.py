"""Labels: one spelling for each, their order, and matching new ones to those already known."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from skenrich._typing import Array

# pandas.read_sas turns the zero of a SAS transport file into 16 ** -65.
SAS_ZERO = 16.0**-65
_MAX_COUNTED = 1000
_LEADING_ZERO = re.compile(r"0\d")
_keeps_spellings: ContextVar[bool] = ContextVar("keeps_spellings", default=False)


def clean_label(value: Any) -> Any:
    """Return a label's standard form: stripped text, 1 for 1.0, and None if it is missing."""
    if isinstance(value, np.generic) and not isinstance(value, np.datetime64 | np.timedelta64):
        value = value.item()
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            raise ValueError(
                f"The label {value!r} is not UTF-8 text; read the file with its encoding=."
            ) from None
    if isinstance(value, str):
        return value.strip() or None
    if isinstance(value, Decimal):
        value = float(value)
    if isinstance(value, float):
        if value != value:
            return None
        return int(value) if value.is_integer() or value == SAS_ZERO else value
    return None if value is None or value is pd.NA or value is pd.NaT else value


def normalise_text(text: str) -> str:
    """Return the one spelling of all the texts that look like this one.

    Accents are composed (Unicode's NFC), invisible characters such as a byte-order mark are removed,
    and each run of white space becomes one space.
    """
    if not (text.isascii() and text.isprintable()):
        visible = (x for x in text if x.isspace() or not _is_invisible(x))
        text = unicodedata.normalize("NFC", "".join(visible))
    return " ".join(text.split())


def _is_invisible(character: str) -> bool:
    is_selector = "\ufe00" <= character <= "\ufe0f"  # a variation selector, as after an emoji
    return is_selector or unicodedata.category(character) in ("Cf", "Cc")


@contextmanager
def keeping_spellings(keeps: bool) -> Iterator[None]:
    """If `keeps`, read texts that look alike as different labels, as earlier releases did.

    A design or a trial that was locked then may hold both spellings, and must go on as it began.
    """
    token = _keeps_spellings.set(keeps or _keeps_spellings.get())
    try:
        yield
    finally:
        _keeps_spellings.reset(token)


def has_look_alikes(labels: list[Any]) -> bool:
    """Say whether a reader could not tell two of these labels apart."""
    return len(set(map(appearance, labels))) < len(labels)


def appearance(label: Any) -> Any:
    """Return a key that two clean labels share if a reader cannot tell them apart."""
    if isinstance(label, tuple):
        return tuple(map(appearance, label))
    return normalise_text(label) if isinstance(label, str) else label


def label_order(label: Any) -> tuple[Any, ...]:
    """Return a sort key that puts numbers first, then intervals, text and tuples."""
    if isinstance(label, tuple):
        return (3, *map(label_order, label))
    if isinstance(label, pd.Interval):
        return (1, label.left, label.right)
    return (0, label) if isinstance(label, int | float) else (2, str(label))


def factorise(column: Any, name: str) -> tuple[Array, list[Any]]:
    """Return each row's code, −1 where missing, and the sorted clean labels that the codes index."""
    counted = _count_small_integers(column)
    if counted is not None:
        return counted
    try:
        codes, uniques = pd.factorize(column)
    except TypeError as error:
        raise TypeError(f"{name}: each argument must be a string or a number; {error}.") from None
    cleaned = _merge_look_alikes([clean_label(value) for value in uniques])
    numbers = {label: label for label in cleaned if isinstance(label, int | float)}
    if numbers:  # as after joining a typed file to one that is all text
        cleaned = [numbers.get(_meaning(x), x) if isinstance(x, str) else x for x in cleaned]
    labels = sorted(set(cleaned) - {None}, key=label_order)
    position = {label: index for index, label in enumerate(labels)}
    return np.array([*(position.get(label, -1) for label in cleaned), -1])[codes], labels


def _merge_look_alikes(labels: list[Any]) -> list[Any]:
    """Give texts that look alike one of their spellings, and treat invisible text as missing.

    A label with a single spelling keeps it, because locked designs and logs hold that spelling.
    """
    if _keeps_spellings.get():
        return labels
    texts = {label: normalise_text(label) for label in labels if isinstance(label, str)}
    chosen: dict[str, str | None] = {"": None} | {x: x for x in texts if texts[x] == x}
    for text in sorted(x for x in texts if texts[x] != x):
        chosen.setdefault(texts[text], text)
    return [chosen[texts[label]] if isinstance(label, str) else label for label in labels]


def _count_small_integers(column: Any) -> tuple[Array, list[Any]] | None:
    """Factorise a column of small whole numbers, such as 0, 1 and 2, quickly. Return None for any other."""
    dtype = getattr(column, "dtype", None)
    if not isinstance(dtype, np.dtype) or dtype.kind not in "iuf" or not len(column):
        return None
    values = np.ascontiguousarray(column)
    if not (values.min() >= 0 and values.max() <= _MAX_COUNTED):
        return None
    whole = values.astype(np.intp)
    if values.dtype.kind == "f" and np.count_nonzero(whole != values):
        return None
    labels = np.bincount(whole).nonzero()[0]
    return whole if labels[-1] < len(labels) else labels.searchsorted(whole), labels.tolist()


def check_case(labels: Iterable[Hashable], name: str) -> None:
    """Raise if two labels differ only by case: they are probably one, but we do not guess."""
    seen: dict[str, str] = {}
    for label in labels:
        if not isinstance(label, str):
            continue
        text = normalise_text(label)
        first = seen.setdefault(text.casefold(), text)
        if first != text:
            raise ValueError(
                f"{name} has labels that differ only by case: {first!r} and {text!r}. Use one "
                "spelling, or names that differ."
            )


def tally(codes: Array, labels: list[Any]) -> str:
    """Return the labels with their counts, as text for a message."""
    counts = np.bincount(codes + 1, minlength=len(labels) + 1)
    parts = [f"{label!r} ({count:,})" for label, count in zip(labels[:8], counts[1:], strict=False)]
    if len(labels) > 8:
        parts.append(f"{len(labels) - 8:,} more values")
    if counts[0]:
        parts.append(f"missing ({counts[0]:,})")
    return ", ".join(parts)


def parse_number(label: Any) -> float | None:
    """Return the float that a clean label is or spells, or None."""
    if isinstance(label, int | float):
        return float(label)
    if not isinstance(label, str) or "_" in label:
        return None
    try:
        number = float(label)
    except ValueError:
        return None
    return number if number == number else None


def spelt_number(label: Any) -> Any:
    """Return the number that a label is or spells, or None. A leading zero marks a code, such as "007"."""
    if not isinstance(label, str):
        return label if isinstance(label, int | float) else None
    number = None if _LEADING_ZERO.match(label) else parse_number(label)
    if number is not None and re.fullmatch(r"[+-]?\d+", label):
        return int(label)  # a float would lose the last digits of a long one
    return clean_label(number)


def clean_key(label: Any) -> Any:
    """Clean a label that the user typed, or each part of a tuple, as the data's labels are cleaned."""
    return tuple(map(clean_label, label)) if isinstance(label, tuple) else clean_label(label)


def match_labels(labels: Iterable[Any], known: list[Any]) -> list[int | None]:
    """Return each clean label's index in `known`, or None. Failing an exact match, "1" matches 1."""
    exact = {label: index for index, label in enumerate(known)}
    found = [(label, exact.get(label)) for label in labels]
    if all(index is not None for _, index in found):
        return [index for _, index in found]
    alike: dict[Any, list[int]] = {}
    for position, label in enumerate(known):
        alike.setdefault(_meaning(label), []).append(position)

    def nearest(label: Any) -> int | None:
        others = alike.get(_meaning(label), [])
        # Two texts that differ, such as "1.1" and "1.10", stay two labels.
        single = len(others) == 1 and not _texts_differ(label, known[others[0]])
        return others[0] if single else None

    return [nearest(label) if index is None else index for label, index in found]


def _meaning(label: Any) -> Any:
    """Return a key that a label shares with its export as text, as 1 does with "1"."""
    if isinstance(label, tuple):
        return tuple(map(_meaning, label))
    label = appearance(label)
    number = spelt_number(label)
    if number is not None:
        return number
    return {"true": True, "false": False}.get(str(label).casefold(), str(label))


def _texts_differ(label: Any, other: Any) -> bool:
    if isinstance(label, tuple):
        return any(map(_texts_differ, label, other))
    are_texts = isinstance(label, str) and isinstance(other, str)
    return are_texts and normalise_text(label) != normalise_text(other)


def declared_labels(column: Any) -> list[Any] | None:
    """Return the clean categories of a categorical column in their declared order, or None for any other."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return None
    return list(dict.fromkeys(map(clean_label, column.dtype.categories)))
