"""Numbers that are written with a decimal comma or with thousands marks.

Such numbers are never converted here, because "1,234" and "1.234" each have two readings. These
functions only recognise them, so that a message can name the mark.
"""

import re
from collections.abc import Collection, Iterable
from typing import Any

from skenrich._data.labels import parse_number
from skenrich._data.problems import listing

_MARKED_FORMS = {
    "a decimal comma or a thousands comma": r"[1-9]\d{0,2},\d{3}",
    "a decimal comma": r"(\d*|[1-9]\d{0,2}([.\s]\d{3})+),\d+(e[+-]?\d+)?",
    "thousands commas": r"[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d+)?",
    "thousands points": r"[1-9]\d{0,2}(\.\d{3}){2,}",
    "spaces or apostrophes between the thousands": r"[1-9]\d{0,2}([\s'\u2019]\d{3})+(\.\d+)?",
}
_MARKS = {mark: re.compile(f"[+-]?{form}", re.IGNORECASE) for mark, form in _MARKED_FORMS.items()}
_ONE_THOUSANDS_POINT = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")
_HOW_TO_READ = "Read the file with the right decimal= and thousands=, or remove the marks."
_FEWEST_TO_TELL = 5


def _mark_in(value: Any) -> str | None:
    if not isinstance(value, str):
        return None
    return next((mark for mark, form in _MARKS.items() if form.fullmatch(value.strip())), None)


def describe_marks(values: Iterable[Any]) -> str | None:
    """Name the mark that keeps one of these values from being read as a number, if there is one."""
    for value in values:
        mark = _mark_in(value)
        if mark is not None:
            return f"The number {value!r} is written with {mark}. {_HOW_TO_READ}"
    return None


def describe_marked_column(labels: Collection[Any], name: str) -> str | None:
    """Return a message if at least half of a column's non-numeric labels are numbers with such marks."""
    words = [label for label in labels if parse_number(label) is None]
    marked = [word for word in words if _mark_in(word) is not None]
    if not marked or 2 * len(marked) < len(words):
        return None
    return (
        f"The values of {name} are text that looks like numbers. {describe_marks(marked)} If they "
        'are labels, convert the column with .astype("category").'
    )


def describe_thousands_points(values: Collection[Any], name: str) -> str | None:
    """Return a message if a column's values seem to have thousands points, as in 943 beside 1.234.

    The values may be text, or the floats that a reader made of that text.
    """
    large = []
    pointed = []
    has_tens = False
    for value in values:
        number = parse_number(value)
        if number is None or number == 0:
            continue
        text = value if isinstance(value, str) else f"{number:.3f}"
        is_whole = "." not in value if isinstance(value, str) else number.is_integer()
        if is_whole:
            large += [value] if abs(number) >= 100 else []
            has_tens |= 10 <= abs(number) < 100
        elif _ONE_THOUSANDS_POINT.fullmatch(text) and float(text) == number:
            pointed.append(value)
        else:
            return None  # a true decimal
    if not pointed:
        return None
    are_texts = all(isinstance(value, str) for value in pointed)
    has_third_decimal = any(round(float(x), 2) != float(x) for x in pointed)
    highest = max(abs(float(x)) for x in pointed)
    stands_apart = len(large) >= _FEWEST_TO_TELL and highest < 10 and not has_tens
    is_mixed = (
        len(large) >= 2 and highest < 100 and (are_texts or has_third_decimal or stands_apart)
    )
    if not is_mixed and not (are_texts and len(pointed) >= _FEWEST_TO_TELL):
        return None
    beside = f" beside {listing(large[:2])}" if large else ", always with three decimals"
    return (
        f"The point in {name} may be a thousands mark: it has {listing(pointed[:2])}{beside}. "
        f"{_HOW_TO_READ}"
    )
