"""The titles of populations in figures and reports. A title follows the members, not just the name."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.populations import BASELINE
from skenrich._data.subgroups import Subgroups
from skenrich._plan.evidence import Strata
from skenrich._summary import in_words

EVERYONE = "everyone"
_MAX_LISTED = 5


def name_populations(
    names: Sequence[Any], members: Iterable[Any], subgroups: Subgroups
) -> list[str]:
    """Return a distinct title for each population. `members` has flags of shape (population, subgroup)."""
    texts = []
    for name, flags in zip(names, members, strict=True):
        texts.append(_name(name, np.flatnonzero(flags).tolist(), subgroups))
    counts = Counter(texts)
    for index, name in enumerate(names):
        if counts[texts[index]] > 1:
            texts[index] += f", named {name!r}"
    return texts


def spell_label(label: Any) -> str:
    """Return a subgroup's label or a population's name as text."""
    if isinstance(label, tuple):
        return " / ".join(map(str, label))
    return str(label)


def name_strata(strata: Strata) -> list[str]:
    """Return the strata's labels as text, in display order."""
    return [spell_label(strata.labels[index]) for index in strata.shown]


def describe_family(populations: Any) -> str:
    """List the populations of a closed test in words, from the user's `populations` setting."""
    if populations is None:
        return "each subgroup, and everyone"
    if not isinstance(populations, Mapping):
        return in_words([_describe_unnamed(members) for members in populations])
    phrases = []
    for name, members in populations.items():
        title = name_population(name)
        contents = in_words(_name_members(members))
        if title != contents and (name == BASELINE or not isinstance(name, str)):
            title = f'"{name}"'  # a name that only looks like a subgroup's, or everyone's
        phrases.append(title if title == contents else f"{title} ({contents})")
    return in_words(phrases)


def _describe_unnamed(members: Any) -> str:
    names = _name_members(members)
    if len(names) == 1:
        return names[0]
    return f"the union of {in_words(names)}"


def _name_members(members: Any) -> list[str]:
    """Name the subgroups of one population. A tuple is read as the label of one crossed subgroup."""
    if isinstance(members, tuple) or not pd.api.types.is_list_like(members):
        return [name_population(members)]
    names = [name_population(tuple(x) if isinstance(x, list) else x) for x in members]
    return sorted(names) if isinstance(members, Set) else names


def name_population(name: Any) -> str:
    """Name a population or a subgroup as a committee would, such as "everyone" or "subgroup 2"."""
    if isinstance(name, str):
        return EVERYONE if name == BASELINE else name
    return f"subgroup {spell_label(name)}"


def _name(name: Any, places: list[int], subgroups: Subgroups) -> str:
    """Return the title of a population of the subgroups at `places`, qualified if its name misleads."""
    text = spell_label(name)
    sounds_whole = text.lower() in (BASELINE, EVERYONE)
    if len(places) == len(subgroups.labels):
        if sounds_whole:
            return EVERYONE
        return f"{text} ({EVERYONE})"
    labels = [spell_label(label) for label in subgroups.labels]
    held = [labels[place] for place in places]
    if held == [text]:
        if sounds_whole:
            return f'subgroup "{text}"'
        if isinstance(name, str) and not text.isdigit():
            return text
        return f"subgroup {text}"
    sounds_like_subgroup = text in labels or text.lower().startswith("subgroup ") or text.isdigit()
    if isinstance(name, str) and not sounds_whole and not sounds_like_subgroup:
        return text
    return f'"{text}" ({_list_subgroups(held)})'


def _list_subgroups(labels: list[str]) -> str:
    if len(labels) == 1:
        return f"subgroup {labels[0]}"
    if len(labels) > _MAX_LISTED:
        return f"{len(labels)} subgroups"
    return f"subgroups {in_words(labels)}"
