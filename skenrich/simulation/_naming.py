"""Whom a study's columns of claims and of shares are about, in words."""

from collections.abc import Iterable
from typing import Any

from skenrich._data.populations import BASELINE, read_populations
from skenrich._data.subgroups import Subgroups
from skenrich._design.naming import EVERYONE, name_populations
from skenrich._design.subgroups import SubgroupBlueprint
from skenrich._design.unwrap import unwrap
from skenrich._tilt.claims import FAVOURED
from skenrich.simulation._groups import Grouped
from skenrich.simulation._study import Study, given_populations


def name_claims(study: Study, columns: Iterable[str]) -> dict[str, str]:
    """By column of the trials, the population that is claimed."""
    names = {x: x.removeprefix("claim_") for x in columns if x.startswith("claim_")}
    if not names:
        return {}
    blueprint = unwrap(study.design).blueprint
    if not isinstance(blueprint, SubgroupBlueprint):
        words = {FAVOURED: "the favoured population", BASELINE: EVERYONE}
        return {column: words[name] for column, name in names.items()}
    given = given_populations(study)
    subgroups = _known_subgroups(study)
    if subgroups is not None:
        family = read_populations(given, subgroups)
        texts = name_populations(list(family), family.values(), subgroups)
        return {f"claim_{name}": text for name, text in zip(family, texts, strict=True)}
    if given is not None:  # each trial finds its own subgroups, so only the names are certain
        return {column: f"“{name}”" for column, name in names.items()}
    # The default family is each subgroup and everyone, and it refuses a subgroup called "baseline".
    return {
        column: EVERYONE if name == BASELINE else f"subgroup {name}"
        for column, name in names.items()
    }


def name_shares(study: Study, columns: Iterable[str]) -> dict[str, str]:
    """By column of the trials, the subgroup whose share it holds."""
    keys = {x: x.removeprefix("mixture_") for x in columns if x.startswith("mixture_")}
    if study.world.labelled or _known_subgroups(study) is not None:
        return {column: f"subgroup {key}" for column, key in keys.items()}
    # These columns are numbered by position, which need not be the subgroup's label.
    return {
        column: f"the {_ordinal(int(key) + 1)} subgroup in sorted order"
        for column, key in keys.items()
    }


def _known_subgroups(study: Study) -> Subgroups | None:
    """The subgroups, where the scenario fixes them for every trial."""
    design = unwrap(study.design)
    blueprint: Any = design.blueprint
    if design.steps or not isinstance(blueprint, SubgroupBlueprint):
        return None
    if not isinstance(study.world, Grouped):
        return None
    return Subgroups.learn(study.world.table(), blueprint.subgroup)[0]


def _ordinal(number: int) -> str:
    if number % 100 in (11, 12, 13):
        return f"{number}th"
    return f"{number}{ {1: 'st', 2: 'nd', 3: 'rd'}.get(number % 10, 'th') }"
