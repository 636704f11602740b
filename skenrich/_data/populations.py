"""A user's family of populations, as sets of subgroups."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from skenrich._data.labels import clean_key
from skenrich._data.problems import listing
from skenrich._data.subgroups import Subgroups
from skenrich._stats.closure import MAX_HYPOTHESES
from skenrich._stats.dunnett import MAX_DUNNETT

BASELINE = "baseline"


def read_populations(
    given: Any, subgroups: Subgroups, most: int = MAX_HYPOTHESES
) -> dict[Any, list[bool]]:
    """By name, which subgroups each population holds. The default is each subgroup and the baseline."""
    if given is None:
        if BASELINE in subgroups.labels:
            raise ValueError("A subgroup is labelled 'baseline'; name the populations yourself.")
        given = [*subgroups.labels, BASELINE]
    if isinstance(given, list | tuple):
        given = {clean_key(name): name for name in given}
    if not isinstance(given, Mapping):
        raise TypeError(f"populations must be a dict or a list; got {given!r}.")
    if not 1 <= len(given) <= most:
        raise ValueError(
            f"A closed test takes 1 to {MAX_HYPOTHESES} hypotheses, as its work doubles with "
            f"each; got {len(given):,}. Choose the ones that matter with populations=."
        )
    return {name: _members(name, parts, subgroups) for name, parts in given.items()}


def check_dunnett(n_populations: int, remedy: str = "") -> None:
    """Raise if the family is too large for Dunnett's test."""
    if n_populations > MAX_DUNNETT:
        raise ValueError(
            f"Dunnett's test takes at most {MAX_DUNNETT} hypotheses, as its work grows tenfold with "
            f"each; got {n_populations}. Choose the ones that matter with populations={remedy}."
        )


def _members(name: Any, parts: Any, subgroups: Subgroups) -> list[bool]:
    """Which subgroups a population holds."""
    labels, single = subgroups.labels, not pd.api.types.is_list_like(parts)
    if single or (isinstance(parts, tuple) and subgroups.find(parts) is not None):
        parts = labels if parts == BASELINE and parts not in labels else [parts]
    places = {clean_key(part): subgroups.find(part) for part in parts}
    unknown = [part for part, place in places.items() if place is None]
    if unknown or not places:
        raise ValueError(
            f"The population {name!r} must list subgroups from {listing(labels)}; "
            f"got {listing(unknown) or 'none'}."
        )
    return [place in places.values() for place in range(len(labels))]
