"""A design's settings, and what it saw, in sentences."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from skenrich._data.kinds import HAZARDS, describe_direction, describe_effect, describe_missing
from skenrich._data.plain import describe_object
from skenrich._plan.mode import Blueprint, Rule
from skenrich._plan.tally import Tally
from skenrich._stats.comparison import Comparison
from skenrich._summary import count_stages, in_words, spell
from skenrich.learners._averaging import ModelAveragingRegressor
from skenrich.learners._borrowing import BorrowingLearner, is_pair
from skenrich.learners._earlier_trial import EarlierTrial, LockedTrial
from skenrich.learners._seeding import is_model

_PENDING = {"drop": "are left out of the estimates", "weight": "are allowed for by weighting"}


def describe_design(
    blueprint: Blueprint, transformers: list[Any], missing: str, kind: str
) -> list[str]:
    """Describe the looks, and how each one chooses whom to enrol. Nothing here depends on the data."""
    looks = [f"{100 * look:.3g}%" for look in blueprint.schedule.looks]
    sentences = [
        f"The trial has two arms and {len(looks) + 1} stages, with "
        f"{'an interim look' if len(looks) == 1 else 'interim looks'} after {in_words(looks)} of the "
        "subjects. Stage 1 enrols all eligible candidates. "
        f"{describe_direction(kind, blueprint.direction).capitalize()}.",
        *blueprint.describe(),
    ]
    if transformers:
        steps = in_words([describe_learner(step) for step in transformers])
        sentences.append(f"The covariates first pass through {steps}.")
    if missing in _PENDING:
        sentences.append(f"At a look, subjects whose outcome is not yet known {_PENDING[missing]}.")
    return sentences


def describe_search(search: Any, is_fitted: bool) -> str:
    """Describe the settings among which a hyperparameter search chooses."""
    grids = getattr(search, "param_grid", None) or getattr(search, "param_distributions", {})
    choices = []
    for grid in [grids] if isinstance(grids, Mapping) else grids:
        for name, values in grid.items():
            options = "a distribution"
            if np.iterable(values):
                options = in_words([_describe_option(value) for value in values])
            choices.append(f"the {name.split('__')[-1].replace('_', ' ')} from {options}")
    text = f"At each look, cross-validation chooses {'; '.join(choices) or 'some settings'}."
    if is_fitted:
        return f"{text} The settings above are its latest choice."
    return f"{text} Its choice takes the place of any such setting above."


def _describe_option(value: Any) -> str:
    if value is None:
        return "the default"
    return describe_learner(value) if is_model(value) else spell(value)


def describe_learner(learner: Any) -> str:
    """Name a learner, with any settings that differ from its defaults."""
    if learner is None or isinstance(learner, str):
        return "ridge regression"
    if hasattr(learner, "steps"):
        steps = [step for _, step in learner.steps if hasattr(step, "fit")]
        return ", then ".join(map(describe_learner, steps))
    if isinstance(learner, BorrowingLearner):
        return _describe_borrowing(learner)
    settings = learner.get_params(deep=False) if hasattr(learner, "get_params") else {}
    defaults = inspect.signature(type(learner)).parameters
    changed = []
    for name, value in settings.items():
        if name in defaults and describe_object(value) == describe_object(defaults[name].default):
            continue
        text = describe_learner(value) if is_model(value) else spell(value)
        changed.append(f"{name.replace('_', ' ')} {text}")
    if changed:
        return f"{type(learner).__name__} ({'; '.join(changed)})"
    if isinstance(learner, ModelAveragingRegressor):
        return "Bayesian model averaging"
    return type(learner).__name__


def _describe_borrowing(learner: BorrowingLearner) -> str:
    earlier = learner.earlier
    if is_pair(earlier):
        earlier = EarlierTrial.of(earlier).locked()
    if isinstance(earlier, LockedTrial):
        evidence = f"an earlier trial of {earlier.n_subjects:,} subjects"
    else:
        evidence = (
            spell(earlier) if inspect.isroutine(earlier) else f"a fitted {type(earlier).__name__}"
        )
    return f"Bayesian model averaging that borrows from {evidence} (prior trust {learner.trust:g})"


def describe_trust(learner: Any) -> list[str]:
    """Return a sentence on how far a fitted `BorrowingLearner` trusts its earlier evidence; else none."""
    if not isinstance(learner, BorrowingLearner):
        return []
    return [
        f"Given these data, the chance that the earlier evidence applies is {learner.trust_:.2f}, from "
        f"{learner.trust:g} before them. It guides whom to enrol and any weights, and none of its "
        "outcomes enters a test."
    ]


def trust_facts(learner: Any) -> dict[str, str]:
    """Return the sentence of `describe_trust` as a report's entry, if there is one."""
    sentences = describe_trust(learner)
    return {"Earlier evidence": " ".join(sentences)} if sentences else {}


def describe_basis(rule: Rule, kind: str, n_missing: int, n_weighted: int) -> str:
    """Say which subjects the design saw, what its effects measure, and which direction is a benefit."""
    counts = {
        f"{describe_missing('drop')} of the estimates": n_missing - n_weighted,
        describe_missing("weight"): n_weighted,
    }
    subjects = count_stages(rule.stage_sizes)
    if any(counts.values()):
        subjects += ", of whom " + in_words([f"{n:,} {how}" for how, n in counts.items() if n])
    effect = describe_effect(Comparison(), kind)
    if kind == HAZARDS and rule.stratum_labels.labels:
        effect = (
            "a hazard ratio, treated over control, with the standard error of its log. Predictions, "
            "and any penalty, are in log-rank scores"
        )
    return f"Based on {subjects}. Each effect is {effect}, and {describe_direction(kind, rule.direction)}."


def count_subjects(tally: Tally) -> str:
    """Return a phrase that counts each stage's subjects, and any events."""
    subjects = count_stages(tally.stage_sizes)
    return subjects if tally.events is None else f"{subjects} ({tally.events.n_events:,} events)"
