"""Whether the prevalence that a design was given is the scenario's."""

from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from skenrich._data.frames import as_table
from skenrich._data.problems import InsufficientDataError, listing, quiet
from skenrich._data.subgroups import Subgroups
from skenrich._design.base import Blueprint
from skenrich._design.unwrap import Unwrapped
from skenrich._stats.randomisation import stream
from skenrich._typing import Array
from skenrich.learners._seeding import seeded
from skenrich.simulation._world import World

# Shares are often given to two decimals.
_ROUNDING = 0.005
# A scenario that draws its covariates is judged as closely as for a trial of this size.
_TRIAL_SIZE = 2000
_STANDARD_ERRORS = 4
# Steps such as binning by quantiles are fitted on this many subjects.
_N_FITTED = 20_000


def true_subgroups(design: Unwrapped, subgroup: Any, world: World) -> tuple[Subgroups, Array, int]:
    """The subgroups that a design finds in a scenario, their shares, and the rows behind those."""
    rng = stream(0, 14)
    population = world.population(_TRIAL_SIZE, rng)
    X = population.X
    with quiet():
        if design.steps:
            steps = seeded(Pipeline(design.steps), 0)
            X = steps.fit(world.draw(_N_FITTED, rng).X).transform(X)
        subgroups, codes = Subgroups.learn(as_table(X), subgroup)
    shares = np.bincount(codes, population.weights) / population.weights.sum()
    return subgroups, shares, len(codes)


def prevalence_cautions(design: Unwrapped, blueprint: Blueprint, world: World) -> list[str]:
    """A message if the design was given other shares than its subgroups really have."""
    prevalence = getattr(blueprint, "prevalence", None)
    subgroup = getattr(blueprint, "subgroup", None)
    if prevalence is None:
        return []
    try:
        subgroups, shares, n_rows = true_subgroups(design, subgroup, world)
        with quiet():
            given = subgroups.read_prevalence(prevalence)
    except InsufficientDataError:
        return []  # the trials fail for the same reason, and report it
    tolerance = np.full(len(shares), _ROUNDING + 1e-12)
    if world.sampled:
        tolerance += _STANDARD_ERRORS * np.sqrt(given * (1 - given) / n_rows)
    if (np.abs(shares - given) <= tolerance).all():
        return []
    return [
        f"The design was given the prevalence {listing(given.round(3))} for the subgroups "
        f"{listing(subgroups.labels)}, but the scenario has {listing(shares.round(3))}. Targets and "
        "false claims are judged by the scenario's, so bias and error rates include the cost of "
        "that mistake. Correct the shares, or leave prevalence=None."
    ]
