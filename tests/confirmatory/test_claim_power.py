"""The conditional power of a claim: for large families, and for a tilt at any look and on any scale."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.special import logit
from scipy.stats import norm
from sklearn.linear_model import LinearRegression
from trials import assert_rate

from skenrich import EnrichmentWarning, KLEnrichmentDesigner, trial_outcomes
from skenrich._design.unwrap import unwrap
from skenrich._plan.resolve import plan_closed
from skenrich._stats.closure_forecast import ClosureForecast, _dunnett_curves, _dunnett_scores
from skenrich._stats.combination import subsets
from skenrich._stats.dunnett import exceedance
from skenrich._subgroups import claim_power
from skenrich._subgroups.cells.forecast import continuations
from skenrich._subgroups.cells.sampling import Look
from skenrich._subgroups.evidence import cell_family
from skenrich.baselines import NonAdaptive
from skenrich.confirmatory import ClaimDesigner, ClosedTest, conditional_power


def stage1(n_subgroups, per_subgroup, effect):
    group = np.repeat(np.arange(n_subgroups), per_subgroup)
    arm = np.arange(len(group)) % 2
    outcome = np.random.default_rng(0).normal(size=len(group)) + effect * arm
    return pd.DataFrame({"group": group}), trial_outcomes(outcome, arm)


@pytest.mark.parametrize("method", ["simes", "bonferroni"])
@pytest.mark.parametrize("efficacy", [None, "pocock"])
@pytest.mark.parametrize(("kind", "n_subgroups"), [(NonAdaptive, 9), (ClaimDesigner, 5)])
def test_the_forecast_makes_the_claims_of_the_test(method, efficacy, kind, n_subgroups):
    design = kind(subgroup="group", looks=[0.4, 0.7]).fit(*stage1(n_subgroups, 30, 0.6))
    rule = unwrap(design).rule
    claims = plan_closed(ClosedTest(intersection=method, efficacy=efficacy), rule, "")
    sizes = [18 * n_subgroups] * 2  # so small that some subgroups go untested
    look = Look(rule.interim, rule.plan)
    trials = continuations(look, sizes, np.array([[0.9]]), 0.8, 300, np.random.default_rng(0))
    stages = cell_family(rule.family(claims), rule.policy).stagewise(trials, claims.comparison)
    expected = claims.procedure.claims(stages)[-1]
    assert 0 < expected.mean() < 1
    assert np.isnan(stages[-1].effect).any()
    assert np.array_equal(ClosureForecast(claims.procedure).final_claims(stages), expected)


@pytest.mark.parametrize("family", ["parts", "nested"])
def test_dunnetts_curves_are_within_a_hundredth_of_a_standard_error(family):
    members = np.tril(np.ones((6, 6))) if family == "nested" else np.vstack([np.eye(5), [1] * 5])
    loadings = members / np.linalg.norm(members, axis=1, keepdims=True)
    correlation = loadings @ loadings.T
    largest = np.array([-1.2, 0.33, 1.61, 2.47, 3.72, 5.5])
    pvalues = np.repeat(norm.sf(largest)[:, None], 6, axis=1)
    scores = _dunnett_scores(pvalues, _dunnett_curves(correlation))
    for mask, holds in enumerate(subsets(6), start=1):
        matrices = np.tile(correlation[np.ix_(holds, holds)], (6, 1, 1))
        assert scores[:, mask] == pytest.approx(norm.isf(exceedance(largest, matrices)), abs=0.01)


@pytest.mark.thorough
@pytest.mark.parametrize("maturity", [1.0, 0.6])
@pytest.mark.parametrize("method", ["simes", "dunnett"])
def test_a_large_familys_route_gives_a_small_ones_power(monkeypatch, method, maturity):
    design = ClaimDesigner(subgroup="group").fit(*stage1(3, 100, 0.1))
    options = {"effect": 0.1, "closed_test": ClosedTest(intersection=method), "maturity": maturity}
    expected = conditional_power(design, **options)
    assert 0.05 < expected < 0.95
    monkeypatch.setattr(claim_power, "_SMALL_FAMILY", 0)
    assert_rate(conditional_power(design, **options), expected, 40_000)
    monkeypatch.setattr(claim_power, "_CELLS_DRAWN", 50_000)  # other draws, in several parts
    assert_rate(conditional_power(design, **options), expected, 40_000 / 2)


LINKS = {"difference": lambda x: x, "ratio": np.log, "odds_ratio": logit}
SLOPES = {
    "difference": lambda x: 1,
    "ratio": lambda x: 1 / x,
    "odds_ratio": lambda x: 1 / (x * (1 - x)),
}
CONTROL_RISK = 0.3
N_TRIALS = 6000


def binary_tilt(looks, chance, prognosis=0.0):
    """Stage 1 is large, so that its estimates add little to the Monte Carlo error."""
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, size=(20_000, 2))
    arm = rng.random(len(X)) < chance
    risk = CONTROL_RISK + prognosis * X[:, 1] + 0.1 * arm * X[:, 0]
    y = trial_outcomes(rng.random(len(X)) < risk, arm, propensity=np.full(len(X), chance))
    design = KLEnrichmentDesigner(LinearRegression(), penalty=0.1, looks=looks, random_state=0)
    return design.fit(X, y), X, y


def plain_power(design, size, chance, effect, scale, null):
    """Enrol last stages, and test each one's favoured subjects, weighted back to baseline."""
    rng = np.random.default_rng(1)
    accepted = design.acceptance_probability(rng.uniform(-1, 1, size=(100_000, 2)))
    enrolled = rng.choice(accepted, (N_TRIALS, size), p=accepted / accepted.sum())
    weights = (enrolled >= design.acceptance_rate_) / enrolled
    treated = rng.random(enrolled.shape) < chance
    outcome = rng.random(enrolled.shape) < CONTROL_RISK + effect * treated
    estimate = 0
    variance = 0
    for sign, arm in [(-1, ~treated), (1, treated)]:
        shares = weights * arm / (weights * arm).sum(axis=1, keepdims=True)
        mean = (shares * outcome).sum(axis=1)
        estimate += sign * LINKS[scale](mean)
        variance += SLOPES[scale](mean) ** 2 * (shares**2 * (outcome - mean[:, None]) ** 2).sum(1)
    return np.mean((estimate - null) / np.sqrt(variance) > norm.isf(0.025))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("looks", "chance", "scale", "margin", "effect"),
    [
        ([0.5, 0.8], 0.5, "difference", 0, 0.07),
        pytest.param([0.5], 0.5, "ratio", 0, 0.07, marks=pytest.mark.slow),
        ([0.5], 2 / 3, "ratio", 1.5, -0.04),
        pytest.param([0.25, 0.5, 0.75], 0.5, "odds_ratio", 0, 0.08, marks=pytest.mark.slow),
        pytest.param([0.5], 2 / 3, "odds_ratio", 1.3, 0.02, marks=pytest.mark.slow),
    ],
)
def test_a_tilts_favoured_claim(looks, chance, scale, margin, effect):
    design, _, _ = binary_tilt(looks, chance)
    size = 1500
    test = ClosedTest(populations=["favoured"], scale=scale, margin=margin)
    remaining = round(size * (1 - looks[0]) / (1 - looks[-1]))
    found = conditional_power(design, effect=effect, n_stage2=remaining, closed_test=test)
    null = -np.log(margin) if margin else 0
    assert_rate(plain_power(design, size, chance, effect, scale, null), found, N_TRIALS)


@pytest.mark.parametrize(("scale", "chance"), [("ratio", 0.5), ("odds_ratio", 2 / 3)])
def test_a_tilts_baseline_claim_turns_where_the_adjusted_test_does(scale, chance):
    design, X, y = binary_tilt([0.5], chance, prognosis=0.2)
    treated = y["treatment"] == 1
    influence = 0
    estimate = 0
    for sign, arm, share in [(-1, ~treated, 1 - chance), (1, treated, chance)]:
        fitted = LinearRegression().fit(X[arm], y["outcome"][arm]).predict(X)
        scores = fitted + arm * (y["outcome"] - fitted) / share
        estimate += sign * LINKS[scale](scores.mean())
        influence += sign * SLOPES[scale](scores.mean()) * scores
    stderr = influence.std() / np.sqrt(len(X))

    def excess(margin):
        test = ClosedTest(populations=["baseline"], scale=scale, margin=np.exp(margin), alpha=1e-4)
        return conditional_power(design, closed_test=test) - 0.5

    # Cross-fitting moves the estimate by a small part of its standard error.
    turn = brentq(excess, 1e-6, 1, xtol=1e-4)
    assert turn == pytest.approx(norm.isf(1e-4) * stderr - estimate, abs=0.1 * stderr)


def test_a_margin_on_a_ratio_says_what_it_assumes():
    design, _, _ = binary_tilt([0.5], 0.5)
    with pytest.warns(EnrichmentWarning, match="With a margin on a ratio"):
        conditional_power(design, closed_test=ClosedTest(scale="ratio", margin=1.2))


def test_an_effect_that_a_risk_cannot_have():
    design, _, _ = binary_tilt([0.5], 0.5)
    test = ClosedTest(scale="ratio")
    with pytest.warns(EnrichmentWarning, match="not possible at Stage 1's mean under control"):
        assert conditional_power(design, effect=-0.4, claim="favoured", closed_test=test) == 0
    with pytest.raises(ValueError, match="treated minus control on every scale"):
        conditional_power(design, effect=1.3, closed_test=test)
