"""A quick part of the hard nulls. tests/benchmarks/false_claims.py runs them in full."""

import ast
import itertools
from pathlib import Path

import numpy as np
import pytest
from hard_nulls import plain_power, plain_survival, plain_trials
from hard_nulls.conditions import (
    EVIDENCE_CELLS,
    FACTORS,
    SELECTION_CELLS,
    SHARP_CELLS,
    SHARP_SURVIVAL_CELLS,
    SURVIVAL_FACTORS,
    Cell,
    covering_cells,
    is_possible,
    pairs_of,
)
from hard_nulls.hard_runs import ALPHA, Rates, run_trials, world_of
from trials import assert_at_most

CELLS = covering_cells()
LOST = Cell(design="kl", missing="total", policy="weight")
SELECTED = Cell(missing="by covariate and arm", strong_prognosis=True)


def slow(value):
    return pytest.param(value, marks=pytest.mark.slow)


@pytest.mark.parametrize("module", [plain_trials, plain_survival, plain_power])
def test_the_generator_imports_nothing_of_ours(module):
    nodes = list(ast.walk(ast.parse(Path(module.__file__).read_text(encoding="utf-8"))))
    modules = {x.module for x in nodes if isinstance(x, ast.ImportFrom)}
    modules |= {name.name for x in nodes if isinstance(x, ast.Import) for name in x.names}
    others = {"dataclasses", "numpy", "pandas", "scipy.special", "scipy.stats"}
    assert modules <= others | {plain_trials.__name__, plain_survival.__name__}


def test_every_possible_pair_of_conditions_is_in_a_cell():
    covered = set().union(*map(pairs_of, CELLS))
    # Only these factors restrict each other, so all their combinations can be tried.
    linked = ("design", "n_looks", "outcome", "missing", "null", "analysis", "policy", "adjusted")
    cells = [
        Cell(**dict(zip(linked, levels, strict=True)))
        for levels in itertools.product(*(FACTORS[name] for name in linked))
    ]
    cells = list(filter(is_possible, cells))
    for first, second in itertools.combinations(FACTORS, 2):
        for levels in itertools.product(FACTORS[first], FACTORS[second]):
            pair = tuple(zip((first, second), levels, strict=True))
            if pair not in covered:
                assert not any(is_possible(cell._replace(**dict(pair))) for cell in cells), pair


@pytest.mark.parametrize("outcome", FACTORS["outcome"])
@pytest.mark.parametrize("scale", ["difference", "ratio"])
@pytest.mark.parametrize("better", [True, False])
def test_the_generators_null_is_true(outcome, scale, better):
    cell = Cell(outcome=outcome, scale=scale, greater_is_better=better)
    world = world_of(cell._replace(null="on average", margin=True, drift=True))
    rng = np.random.default_rng(0)
    X = world.candidates(400_000, rng)
    control, treated = (world.outcomes(X, np.full(len(X), arm), 1, 2, rng) for arm in (False, True))
    at_null = control - world.direction * world.margin
    if world.is_ratio:
        at_null = control * world.margin**-world.direction
    gaps = treated - at_null
    assert abs(gaps.mean()) < 3.5 * gaps.std() / np.sqrt(len(X))


@pytest.mark.parametrize("n_trials", [1, slow(10)])
def test_every_survival_cell_runs_and_few_claims_are_false(n_trials):
    cells = [*covering_cells(SURVIVAL_FACTORS), *SHARP_SURVIVAL_CELLS]
    rates = Rates.of(
        [x for k, cell in enumerate(cells) for x in run_trials(cell, (0, k), range(n_trials))]
    )
    assert rates.refused < 0.05
    assert_at_most(rates.silent_false_claims, ALPHA, rates.n_trials)


@pytest.mark.thorough
@pytest.mark.parametrize("n_trials", [1, slow(10)])
def test_every_cell_runs_and_few_claims_are_false(n_trials):
    cells = [*CELLS, *SHARP_CELLS, *SELECTION_CELLS, *EVIDENCE_CELLS]
    rates = Rates.of(
        [x for k, cell in enumerate(cells) for x in run_trials(cell, (0, k), range(n_trials))]
    )
    assert rates.refused < 0.05
    assert_at_most(rates.silent_false_claims, ALPHA, rates.n_trials)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "cell",
    [
        LOST,
        slow(LOST._replace(analysis="sequential")),
        slow(LOST._replace(design="tilt", analysis="sequential", adjusted=True)),
        SELECTED,
        slow(SELECTED._replace(policy="weight")),
        slow(SELECTED._replace(design="tilt", analysis="estimator", adjusted=True)),
    ],
    ids=lambda cell: f"{cell.design}-{cell.missing}-{cell.policy}-{cell.analysis}",
)
def test_missing_outcomes_make_no_silent_false_claims(cell):
    rates = Rates.of(run_trials(cell, (0,), range(100)))
    assert_at_most(rates.silent_false_claims, ALPHA, rates.n_trials)


@pytest.mark.parametrize(
    "cell",
    [
        Cell(outcome="binary", allocation="2:1"),
        Cell(outcome="skewed", allocation="1:2", n_looks=3, greater_is_better=False),
        Cell(design="kl", analysis="estimator", missing="total"),
    ],
    ids=lambda cell: f"{cell.outcome}-{cell.missing}",
)
def test_a_test_that_is_a_little_liberal_is_never_silent(cell):
    """Its excess is too small for a quick run to see, but the warning is not."""
    assert Rates.of(run_trials(cell, (0,), range(20))).warned >= 0.9
