"""No result depends on the outcome's unit or origin, the order of rows, labels, or the direction."""

from functools import cache

import numpy as np
import pytest
from hard_nulls.conditions import Cell
from hard_nulls.hard_runs import analysis_of, design_of, enrol
from hypothesis import given, settings
from hypothesis import strategies as st

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner, trial_outcomes
from skenrich.confirmatory import ClosedTest, SequentialTest
from skenrich.survival import logrank_scores, restricted_mean

_LOST = {"missing": "by covariate and arm", "policy": "weight", "strong_prognosis": True}
_SCORE = {"outcome": "binary", "statistic": "score", "allocation": "2:1"}
CELLS = [
    Cell(null="one subgroup", margin=True),
    Cell(design="kl", analysis="estimator", outcome="skewed", missing="heavy"),
    Cell(design="kl", analysis="sequential", n_looks=3, adjusted=True, **_LOST),
    Cell(design="kl", analysis="baseline", margin=True, **_SCORE),
    Cell(analysis="closed, stopping", **_SCORE, **_LOST),
    Cell(design="tilt", analysis="weighted", adjusted=True, **_LOST),
    Cell(design="tilt", null="one subgroup", adjusted=True),
    Cell(design="tilt", analysis="sequential", adjusted=True, **_SCORE),
]
every_cell = pytest.mark.parametrize("cell", CELLS, ids=lambda x: f"{x.design}-{x.analysis}")
few = settings(max_examples=3)
seeds = st.integers(0, 2)


def results(cell, X, y, unit=1.0):
    """The plan, the p-values and the effects over `unit`, with the design fitted on the same data."""
    design = design_of(cell).fit(X[y["stage"] <= cell.n_looks], y[y["stage"] <= cell.n_looks])
    analysis = analysis_of(cell, design)
    analysis.set_params(margin=analysis.margin * abs(unit)).fit(X, y)
    plan = [design.acceptance_rate_, design.kl_divergence_]
    if isinstance(analysis, ClosedTest):
        effects = np.sort(analysis.effects_ / unit)
        return np.array([*plan, *np.sort(analysis.pvalues_adjusted_), *effects])
    return np.array([*plan, analysis.pvalue_, analysis.ate_ / unit])


@cache
def trial(cell, seed):
    _, X, y = enrol(cell, np.random.default_rng(seed), 480)
    return X, y, results(cell, X, y)


def with_outcome(y, outcome):
    changed = y.copy()
    changed["outcome"] = outcome
    return changed


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-7)


@every_cell
@few
@given(seeds, st.sampled_from([1e-4, 0.37, 365.25]), st.floats(-1000, 1000))
def test_the_unit_and_the_origin(cell, seed, unit, origin):
    X, y, expected = trial(cell, seed)
    assert_same(results(cell, X, with_outcome(y, unit * (y["outcome"] + origin)), unit), expected)


@every_cell
@few
@given(seeds, st.integers(0, 10**6))
def test_the_order_of_rows(cell, seed, shuffle):
    X, y, expected = trial(cell, seed)
    order = np.random.default_rng(shuffle).permutation(len(y))
    assert_same(results(cell, X.iloc[order], y[order]), expected)


@every_cell
@few
@given(seeds)
def test_a_mirrored_direction(cell, seed):
    X, y, expected = trial(cell, seed)
    mirrored = cell._replace(greater_is_better=False)
    assert_same(results(mirrored, X, with_outcome(y, 1 - y["outcome"]), -1), expected)


@every_cell
@few
@given(
    seeds, st.lists(st.text("abcxyz", min_size=1, max_size=4), min_size=4, max_size=4, unique=True)
)
def test_the_names_of_labels(cell, seed, names):
    X, y, _ = trial(cell, seed)
    groups = names[:2]
    if cell.adjusted or cell.policy == "weight":
        groups = sorted(groups)  # their order seeds the folds, as random_state does
    arms = np.array(names[2:])[y["treatment"]]
    columns = {name: y[name] for name in ("stage", "propensity")}
    renamed = trial_outcomes(y["outcome"], arms, control=names[2], **columns)
    expected = results(cell, X.assign(group=np.array(["a", "b"])[X["group"]]), y)
    assert_same(results(cell, X.assign(group=np.array(groups)[X["group"]]), renamed), expected)


@pytest.mark.parametrize("design", ["kl", "claims", "tilt"])
@pytest.mark.parametrize(("unit", "origin"), [(365, 0), (1 / 12, 40), (-1, 0)])
def test_a_design_that_was_locked_in_other_units(design, unit, origin):
    cell = Cell(design=design, null="one subgroup")
    (locked,), X, y = enrol(cell, np.random.default_rng(0))
    early = y["stage"] == 1
    other = with_outcome(y, unit * y["outcome"] + origin)
    side = {"alternative": "greater" if unit > 0 else "less"}
    test = SequentialTest(locked, efficacy=None)
    power = test.fit(X[early], y[early]).conditional_power_
    assert test.set_params(**side).fit(X[early], other[early]).conditional_power_ == pytest.approx(
        power
    )
    for estimand in ("auto", "baseline"):
        expected = AdaptiveATEEstimator(locked, estimand=estimand).fit(X, y)
        found = AdaptiveATEEstimator(locked, estimand=estimand, **side).fit(X, other)
        assert found.stderr_ == pytest.approx(abs(unit) * expected.stderr_)


@pytest.mark.parametrize("subgroup", ["group", None])
def test_a_design_on_log_rank_scores_and_a_test_of_restricted_means(subgroup):
    _, X, y = enrol(Cell(null="one subgroup"), np.random.default_rng(0))
    X, y = X[:300], y[:300]
    time = np.exp(y["outcome"] - 8)
    arm = y["treatment"]
    scores = logrank_scores(np.minimum(time, 1), time < 1, strata=X["group"])
    design = KLEnrichmentDesigner(subgroup=subgroup, min_acceptance_rate=0.4, random_state=0)
    design.fit(X, trial_outcomes(scores, arm))
    powers = []
    for unit in (1, 12, 365):
        means = restricted_mean(
            time * unit, np.ones(300), horizon=2 * unit, strata=[X["group"], arm]
        )
        outcomes = trial_outcomes(means, arm, kind="restricted_mean")
        powers.append(SequentialTest(design, efficacy=None).fit(X, outcomes).conditional_power_)
    without_gain = SequentialTest(looks=[0.5], efficacy=None).fit(X, outcomes).conditional_power_
    assert_same(powers, powers[0])
    assert powers[0] != pytest.approx(without_gain)
