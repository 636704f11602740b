"""Doubts: signs that a call's data are not what they seem.

No doubt is proof. A call with a doubt is refused, unless `confirm=` says why the data are right. The
doubt and that answer then go on record as a departure.
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple

_MOST_SHOWN = 4


class Doubt(NamedTuple):
    """A sign of faulty data, in words. Once an enrolment has answered its `key`, it is not raised again."""

    key: str
    text: str


def settle(
    doubts: Iterable[Doubt], answered: Collection[str], confirm: str | None
) -> dict[str, str]:
    """Raise for doubts that are neither `answered` nor confirmed. Return the departures, by key."""
    open_ones = {doubt.key: doubt.text for doubt in doubts if doubt.key not in answered}
    if open_ones and confirm is None:
        texts = list(open_ones.values())
        more = len(texts) - _MOST_SHOWN
        shown = texts[:_MOST_SHOWN] + [f"There are {more:,} more such doubts."] * (more > 0)
        raise ValueError(
            f"{' '.join(shown)} Nothing in this call was recorded. If the data are right, say why "
            "with confirm=."
        )
    return {key: f"{text} The data were confirmed: {confirm}" for key, text in open_ones.items()}
