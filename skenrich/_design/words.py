"""A design's settings in sentences, as a protocol would give them. Nothing here depends on the data."""

import inspect
from collections.abc import Iterator, Mapping, Set
from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.plain import describe_object
from skenrich._data.populations import BASELINE
from skenrich._design.base import blueprint_of, without_rule
from skenrich._design.subgroups import SubgroupBlueprint
from skenrich._design.tilt import TiltBlueprint
from skenrich._design.unwrap import Unwrapped
from skenrich._subgroups.claims import ClaimPolicy
from skenrich._subgroups.comparators import GridPolicy, NonAdaptivePolicy, WinnerPolicy
from skenrich._subgroups.penalised import PenalisedPolicy
from skenrich._summary import in_words, spell
from skenrich.learners._averaging import ModelAveragingRegressor

_ALLOCATIONS = {
    "fixed": "Later stages randomise as Stage 1 did.",
    "neyman": "Later stages allocate more subjects to the arm whose outcome varies more (Neyman allocation)",
    "joint": "The chance of treatment is optimised together with the mixture, by the joint objective",
    "stagewise": "The chance of treatment is optimised together with the mixture, for Stage 2 alone",
}
_COMPARATORS: dict[type, str] = {
    NonAdaptivePolicy: "Every stage enrols all eligible candidates",
    WinnerPolicy: "The next stage enrols only the subgroup with the largest estimated benefit",
    GridPolicy: "Stage 2 enrols everyone or one subgroup, whichever gives the largest standardised benefit",
}


def describe_design(design: Unwrapped) -> list[str]:
    """The looks, and how each one chooses whom to enrol."""
    designer = without_rule(design.designer) if design.is_fitted else design.designer
    blueprint = blueprint_of(designer)
    looks = [f"{100 * x:.3g}%" for x in blueprint.schedule.looks]
    sentences = [
        f"The trial has two arms and {len(looks) + 1} stages, with "
        f"{'an interim look' if len(looks) == 1 else 'interim looks'} after {in_words(looks)} of the "
        "subjects. Stage 1 enrols all eligible candidates. "
        f"{'Higher' if blueprint.direction > 0 else 'Lower'} outcomes are better.",
        *(_subgroups(blueprint) if isinstance(blueprint, SubgroupBlueprint) else _tilt(blueprint)),
    ]
    if design.steps:
        sentences.append(
            "The covariates first pass through "
            f"{in_words([describe_learner(x) for x in design.transformers])}."
        )
    if designer.missing != "raise":
        how = (
            "are left out of the estimates"
            if designer.missing == "drop"
            else "are allowed for by weighting"
        )
        sentences.append(f"At a look, subjects whose outcome is not yet known {how}.")
    return sentences


def describe_learner(learner: Any) -> str:
    """Its kind, and the settings that are not its defaults."""
    if learner is None or isinstance(learner, str):
        return "ridge regression"
    if (
        isinstance(learner, ModelAveragingRegressor)
        and learner.get_params() == ModelAveragingRegressor().get_params()
    ):
        return "Bayesian model averaging"
    if hasattr(learner, "steps"):
        return ", then ".join(
            describe_learner(step) for _, step in learner.steps if hasattr(step, "fit")
        )
    settings, defaults = (
        learner.get_params(deep=False) if hasattr(learner, "get_params") else {},
        inspect.signature(type(learner)).parameters,
    )
    changed = [
        f"{name.replace('_', ' ')} "
        f"{describe_learner(x) if hasattr(x, 'get_params') and not isinstance(x, type) else spell(x)}"
        for name, x in settings.items()
        if name not in defaults or describe_object(x) != describe_object(defaults[name].default)
    ]
    return type(learner).__name__ + f" ({'; '.join(changed)})" * bool(changed)


def describe_family(populations: Any) -> str:
    """The populations of a closed test."""
    if populations is None:
        return "each subgroup, and everyone"
    if not isinstance(populations, Mapping):
        return in_words([_describe_unnamed(members) for members in populations])
    phrases = []
    for name, members in populations.items():
        title = name_population(name)
        contents = in_words(_name_members(members))
        if title != contents and (name == BASELINE or not isinstance(name, str)):
            title = f"“{name}”"  # a name that only looks like a subgroup's, or everyone's
        phrases.append(title if title == contents else f"{title} ({contents})")
    return in_words(phrases)


def _describe_unnamed(members: Any) -> str:
    names = _name_members(members)
    if len(names) == 1:
        return names[0]
    return f"the union of {in_words(names)}"


def _name_members(members: Any) -> list[str]:
    """The subgroups of one population. A tuple may be the label of a crossed subgroup."""
    if isinstance(members, tuple) or not pd.api.types.is_list_like(members):
        return [name_population(members)]
    names = [name_population(tuple(x) if isinstance(x, list) else x) for x in members]
    return sorted(names) if isinstance(members, Set) else names


def name_population(name: Any) -> str:
    """A population or a subgroup, as a committee would call it."""
    if isinstance(name, str):
        return "everyone" if name == BASELINE else name
    return f"subgroup {' / '.join(map(str, name)) if isinstance(name, tuple) else name}"


def _subgroups(blueprint: SubgroupBlueprint) -> Iterator[str]:
    policy, keys = blueprint.policy, np.atleast_1d(np.array(blueprint.subgroup, dtype=object))
    columns = in_words(
        [f"the column “{x}”" if isinstance(x, str) else f"column {x} of the data" for x in keys]
    )
    shares = (
        "estimated from Stage 1"
        if blueprint.prevalence is None
        else f"taken as {spell(blueprint.prevalence)}"
    )
    yield (f"Subgroups are defined by {columns}, and their prevalence is {shares}.")
    if isinstance(policy, ClaimPolicy):
        mean, doubt, departure = policy.prior
        penalty = (
            f", less a penalty of {policy.penalty:g} on its Kullback-Leibler divergence from the "
            "general population" * bool(policy.penalty)
        )
        yield (
            "The next stage enrols one of these populations: "
            f"{describe_family(blueprint.populations)}. It is the one with the highest predictive "
            f"power of a claim at the one-sided level {policy.alpha:g}{penalty}. In standard errors "
            f"of a plain trial, the prior has a common benefit of {mean:g} with an SD of {doubt:g}, "
            f"and departures by subgroup with an SD of {departure:g}."
        )
        yield from _budget(policy.min_acceptance_rate)
    elif isinstance(policy, PenalisedPolicy):
        yield (
            "The next stage enrols the mixture of subgroups that maximises the trial's standardised "
            f"benefit, less a penalty of {policy.penalty:g} on its Kullback-Leibler divergence from "
            "the general population."
        )
        yield from _budget(policy.min_acceptance_rate)
        yield _allocation(policy.allocation, policy.min_propensity, policy.allocation_penalty)
    else:
        yield f"{_COMPARATORS[type(policy)]}."


def _tilt(blueprint: TiltBlueprint) -> Iterator[str]:
    learners, rate, utility = blueprint.learners, blueprint.min_acceptance_rate, blueprint.utility
    if rate == 1:
        yield f"{_COMPARATORS[NonAdaptivePolicy]}."
        return
    effect = "a sparse regression" if learners.cate is None else describe_learner(learners.cate)
    ranked = {"effect": "benefit", "standardized": "benefit relative to its noise"}.get(
        utility if isinstance(utility, str) else "", f"utility, by {spell(utility)}"
    )
    spread = (
        ""
        if learners.variance is None
        else f", and the variance by {describe_learner(learners.variance)}"
    )
    yield (
        f"At each look the effect is learned from the covariates by {effect}, the outcome by "
        f"{describe_learner(learners.outcome)}{spread}."
    )
    if blueprint.penalty is None:
        yield f"The next stage accepts the {rate:.0%} of candidates with the highest predicted benefit."
        return
    strength = f"The penalty is {blueprint.penalty:g}."
    if blueprint.screening_cost is not None:
        strength = (
            "The tilt is as strong as the expected gain in power pays for, where a declined "
            f"candidate costs {blueprint.screening_cost:g} enrolled subjects."
        )
    yield (
        "The next stage accepts a candidate with a chance that rises exponentially with their "
        f"predicted {ranked}. {strength}"
    )
    yield from _budget(rate)
    yield _allocation(blueprint.allocation, blueprint.min_propensity, 0)


def _budget(rate: float | None) -> Iterator[str]:
    if rate is not None:
        yield f"Each stage must expect to accept at least {100 * rate:.3g}% of its candidates."


def _allocation(allocation: str, least: float, penalty: float) -> str:
    bounds = (
        f", between {least:g} and {1 - least:g}"
        + f", with a penalty of {penalty:g} on its change" * bool(penalty)
        + "."
    )
    return _ALLOCATIONS[allocation] + bounds * (allocation != "fixed")
