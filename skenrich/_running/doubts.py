"""Doubts: signs that a call's data are not what they seem.

No doubt is proof. A call with a doubt is refused, unless `confirm=` says why the data are right. The
doubt and that answer then go on record as a departure.
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple

# A doubt's kind is the first word of its key.
_MOST_OF_A_KIND = 4


class Doubt(NamedTuple):
    """A sign of faulty data, in words. Once an enrolment has answered its `key`, it is not raised again."""

    key: str
    text: str


def settle(
    doubts: Iterable[Doubt], answered: Collection[str], confirm: str | None
) -> dict[str, str]:
    """Raise for doubts that are neither `answered` nor confirmed. Return the departures, by key.

    One `confirm` answers every doubt of a call, so a call must settle all of them together.
    """
    open_ones = {doubt.key: doubt.text for doubt in doubts if doubt.key not in answered}
    if not open_ones or confirm is not None:
        return {
            key: f"{text} The data were confirmed: {confirm}" for key, text in open_ones.items()
        }
    kinds: dict[str, list[str]] = {}
    for key, text in open_ones.items():
        kinds.setdefault(key.split()[0], []).append(text)
    shown = []
    for texts in kinds.values():
        more = len(texts) - _MOST_OF_A_KIND
        shown += texts[:_MOST_OF_A_KIND] + [f"There are {more:,} more of that kind."] * (more > 0)
    raise ValueError(
        f"{' '.join(shown)} Nothing in this call was recorded. If the data are right, say why with "
        "confirm=."
    )
