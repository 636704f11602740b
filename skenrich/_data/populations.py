"""A user's family of populations, as sets of subgroups."""

from collections.abc import Hashable, Mapping, Set
from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.labels import clean_key, label_order
from skenrich._data.problems import listing
from skenrich._data.subgroups import Subgroups, has_labels
from skenrich._stats.closure import MAX_HYPOTHESES
from skenrich._stats.dunnett import MAX_DUNNETT

BASELINE = "baseline"
_FORMS = 'a list of subgroup labels, one label, or "baseline"'


def read_populations(
    given: Any, subgroups: Subgroups, most: int = MAX_HYPOTHESES
) -> dict[Any, list[bool]]:
    """Return each population's membership flags, one for each subgroup, by the population's name.

    If `given` is None, the family is each subgroup alone and the baseline population. It may have at
    most `most` populations.
    """
    if given is None:
        if BASELINE in subgroups.labels:
            raise ValueError("A subgroup is labelled 'baseline'; name the populations yourself.")
        given = [*subgroups.labels, BASELINE]
    if isinstance(given, list | tuple):
        _refuse_flags("populations", list(given), subgroups)
        given = {_name_of(parts): parts for parts in given}
    elif not isinstance(given, Mapping):
        raise TypeError(
            f"populations must be a dict or a list, in which each population is {_FORMS}; got "
            f"{type(given).__name__}."
        )
    elif all(subgroups.find(name) is not None for name in given):  # as in {0: False, 1: True}
        _refuse_flags("populations", list(given.values()), subgroups)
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


def _name_of(parts: Any) -> Any:
    """Return the name of a population that was given none: its label, or the tuple of its labels."""
    if isinstance(parts, Hashable) and not isinstance(parts, tuple):
        return clean_key(parts)
    if isinstance(parts, Set):
        parts = sorted(map(clean_key, parts), key=label_order)
    return clean_key(tuple(_as_label(part) for part in parts))


def _as_label(part: Any) -> Any:
    """Convert a list to a tuple, which is the type of a crossed subgroup's label."""
    if pd.api.types.is_list_like(part):
        return tuple(part)
    return part


def _members(name: Any, parts: Any, subgroups: Subgroups) -> list[bool]:
    """Return a flag for each subgroup that says whether the population given as `parts` includes it."""
    labels = subgroups.labels
    subject = f"The population {name!r}"
    if isinstance(name, tuple) and len(name) > len(labels):
        subject = "A population"  # its name may be a whole column
    if not pd.api.types.is_list_like(parts):
        is_everyone = isinstance(parts, str) and parts == BASELINE and BASELINE not in labels
        parts = labels if is_everyone else [parts]
    elif isinstance(parts, tuple) and subgroups.find(_name_of(parts)) is not None:
        parts = [parts]
    elif _is_keyed_by_subgroup(parts, subgroups):
        raise _flags_error(subject, subgroups)
    parts = [_as_label(part) for part in parts]
    _refuse_flags(subject, parts, subgroups)
    places = {clean_key(part): subgroups.find(part) for part in parts}
    unknown = [part for part, place in places.items() if place is None]
    if unknown or not places:
        raise ValueError(
            f"{subject} must list subgroups from {listing(labels)}; "
            f"got {listing(unknown) or 'none'}."
        )
    return [place in places.values() for place in range(len(labels))]


def _is_keyed_by_subgroup(parts: Any, subgroups: Subgroups) -> bool:
    """Return whether `parts` maps subgroup labels to flags, so that iterating would lose one or the other."""
    if isinstance(parts, Mapping | pd.DataFrame):
        return True
    if not isinstance(parts, pd.Series) or not _are_zeros_and_ones(list(parts)):
        return False
    if not has_labels(parts) and parts.index.dtype != bool:  # False, True equals the default index
        return False
    places = {subgroups.find(key) for key in parts.index}
    return places == set(range(len(subgroups.labels)))


def _are_zeros_and_ones(parts: list[Any]) -> bool:
    return all(isinstance(part, int) and part in (0, 1) for part in map(clean_key, parts))


def _refuse_flags(subject: str, parts: list[Any], subgroups: Subgroups) -> None:
    """Raise for a mask of rows or a flag for each subgroup, which would pass as the labels 0 and 1."""
    if len(parts) > 2 * max(len(subgroups.labels), MAX_HYPOTHESES) and subject != "populations":
        raise _flags_error(subject, subgroups)  # a value for each row, of whatever type
    if len(parts) < 2 or not _are_zeros_and_ones(parts):
        return
    has_repeats = len(set(parts)) < len(parts)
    has_booleans = any(isinstance(part, bool | np.bool_) for part in parts)
    labels_are_booleans = all(str(x).casefold() in ("true", "false") for x in subgroups.labels)
    if has_repeats or (has_booleans and not labels_are_booleans):
        raise _flags_error(subject, subgroups)


def _flags_error(subject: str, subgroups: Subgroups) -> ValueError:
    return ValueError(
        f"{subject} looks like a mask of rows, or a flag for each subgroup. Give each population as "
        f"{_FORMS}. The labels in {subgroups.title} are {listing(subgroups.labels)}; name each at "
        "most once."
    )
