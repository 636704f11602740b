"""Warnings about the small cells of one real trial, where they can raise its type I error."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from skenrich._data.problems import listing, warn
from skenrich._stats.cells import Cells
from skenrich._stats.small_cells import SMALL_CELL, is_small
from skenrich._typing import Array

# A small cell borrows its variance from the other subgroups. In simulations the type I error stays
# below 3% until its own standard deviation is about twice theirs.
_NOISY = 2.0
_FEWEST_DEGREES_OF_FREEDOM = 3


def warn_of_small_cells(
    stages: Sequence[Cells], is_counted: Sequence[Array], labels: list[Any]
) -> None:
    """Warn of the small cells in a test that is made stage by stage.

    `stages` has the observed outcomes of one trial. `is_counted` flags, for each stage, the
    subgroups that are in a population which the stage tested.
    """
    places = []
    has_small_cell = np.zeros(len(labels), bool)
    for number, (cells, counted) in enumerate(zip(stages, is_counted, strict=True), start=1):
        has_small_cell |= counted & is_small(cells.count[0]).any(axis=1)
        has_empty_arm = counted & ~cells.count[0].all(axis=1)
        if has_empty_arm.any():
            places.append(f"subgroup {listing(compress(labels, has_empty_arm))} in Stage {number}")
    if places:
        warn_of_empty_arms(" and of ".join(places))
    is_noisy = has_small_cell & _is_noisy(stages)
    if is_noisy.any():
        warn(
            f"The outcome is over {_NOISY:g} times as noisy in subgroup "
            f"{listing(compress(labels, is_noisy))} as in the others, and a stage has fewer than "
            f"{SMALL_CELL} outcomes in one of its arms. So few outcomes borrow their variance from the "
            "other subgroups, and the test may reject too often. Check its size with simulate."
        )


def warn_of_empty_arms(where: str) -> None:
    """Warn that the subgroups named in `where` count as having the null's effect."""
    warn(
        f"There is no outcome in an arm of {where}. The test counts such a subgroup as having the "
        "effect of the null hypothesis, and the estimate is that of the other subgroups. If the "
        "treatment harms that subgroup, the test may reject too often."
    )


def _is_noisy(stages: Sequence[Cells]) -> Array:
    """Flag the subgroups whose variance is far above that of the rest, in either arm or in both."""
    squares = np.sum([cells.squares[0] for cells in stages], axis=0)
    freedom = np.sum([np.maximum(cells.count[0] - 1, 0) for cells in stages], axis=0)
    squares, freedom = (np.column_stack([x, x.sum(axis=1)]) for x in (squares, freedom))
    other_freedom = freedom.sum(axis=0) - freedom
    others = (squares.sum(axis=0) - squares) / np.maximum(other_freedom, 1)
    is_known = np.minimum(freedom, other_freedom) >= _FEWEST_DEGREES_OF_FREEDOM
    return np.asarray((is_known & (squares > _NOISY**2 * others * freedom)).any(axis=1))
