"""The final analysis of subgroup designs, against reference values, plain versions and simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.base import clone
from trials import REFERENCE, assert_rate, exact_stage1, reference, skewed, split, subgroup_trial

from skenrich import AdaptiveATEEstimator, EnrichmentWarning, KLEnrichmentDesigner, trial_outcomes
from skenrich._design.base import blueprint_of
from skenrich._subgroups.policies.policy import Parameters
from skenrich.baselines import EnrichedGridHolm, PickTheWinner


def reference_trial(case):
    table = pd.read_csv(REFERENCE / "trials.csv").query("trial == @case['trial']")
    settings = {
        name: case[name] for name in ("prevalence", "penalty", "stage1_fraction", "allocation")
    }
    design = KLEnrichmentDesigner(subgroup="subgroup", **settings)
    return design, table[["subgroup"]], table[["outcome", "treatment", "stage"]]


@pytest.mark.parametrize("case", reference("trials.json"), ids=lambda case: case["trial"])
def test_reference_trials(case, no_warning):
    design, X, y = reference_trial(case)
    result = AdaptiveATEEstimator(design).fit(X, y)
    for name in ("mixture", "stage2_mixture", "stage2_propensity"):
        assert getattr(result.design_, f"{name}_") == pytest.approx(case[name], abs=1e-6)
    assert result.subgroup_effects_ == pytest.approx(case["subgroup_effects"], abs=1e-6)
    assert result.ate_ == pytest.approx(case["ate"], abs=1e-6)
    assert result.stderr_ == pytest.approx(case["stderr"], rel=0.01)
    assert dict(result.variance_components_) == pytest.approx(case["variance_components"], rel=0.02)
    assert sum(result.variance_components_.values()) == pytest.approx(result.stderr_**2)


def plain_components(table, design, seen):
    """Every subject's influence, row by row, with the decision differentiated numerically."""
    group, arm, y = (table[name].to_numpy() for name in ("group", "treatment", "outcome"))
    early, size = table["stage"].to_numpy() == 1, len(design.subgroups_)
    chance = np.where(early, 0.5, design.stage2_propensity_[group])
    weight = 1 / np.where(arm == 1, chance, 1 - chance)
    outcome, effects = np.zeros(len(y)), np.zeros(size)
    influence = np.zeros((len(y), 4, size))  # on τ, σ²(0), σ²(1) and q
    theta, inflated = np.zeros((4, size)), 0.0
    for j in range(size):
        theta[3, j] = np.mean(group[early] == j)
        influence[early, 3, j] = ((group[early] == j) - theta[3, j]) / early.sum()
        for d, sign in enumerate((-1, 1)):
            cell = (group == j) & (arm == d)
            mean = np.average(y[cell], weights=weight[cell])
            effects[j] += sign * mean
            outcome[cell] = (
                sign * design.mixture_[j] * weight[cell] * (y[cell] - mean) / weight[cell].sum()
            )
            inflated += np.sum(outcome[cell] ** 2) * cell.sum() / (cell.sum() - 1)
            residual = y[cell & seen] - y[cell & seen].mean()
            theta[0, j] += sign * y[cell & seen].mean()
            theta[1 + d, j] = residual.var(ddof=1)
            influence[cell & seen, 0, j] = sign * residual / len(residual)
            influence[cell & seen, 1 + d, j] = (residual**2 - residual.var()) / len(residual)

    def target(theta):
        values = theta[0], theta[1:3].T, theta[3] / theta[3].sum(), np.full(size, 0.5)
        return (
            blueprint_of(design).policy.oracle(Parameters(*(x[None] for x in values))).mixture[0]
            @ effects
        )

    steps = 1e-4 * np.eye(theta.size).reshape(-1, *theta.shape)
    gradient = np.array([target(theta + step) - target(theta - step) for step in steps]) / 2e-4
    decision = influence.reshape(len(y), -1) @ gradient
    return effects, inflated, decision @ decision, 2 * decision @ outcome


@pytest.mark.thorough
@pytest.mark.parametrize("allocation", ["fixed", "neyman", "joint", "stagewise"])
@pytest.mark.parametrize("n_pending", [0, 80])
def test_variance_matches_a_row_by_row_version(allocation, n_pending):
    settings = {"allocation_penalty": 0.1} if allocation in ("joint", "stagewise") else {}
    design = KLEnrichmentDesigner(
        subgroup="group", penalty=0.8, allocation=allocation, missing="drop", **settings
    )
    sd = [[1, 2], [1, 0.5], [2, 1]]
    table = subgroup_trial(
        design, np.random.default_rng(0), (0.2, 0.9, 1.3), sd=sd, n=(300, 300), noise=skewed
    )
    seen = (table["stage"] == 1) & (table.index >= n_pending)
    design.fit(*split(table.assign(outcome=table["outcome"].where(seen))[:300]))
    result = AdaptiveATEEstimator(design).fit(*split(table))
    effects, *components = plain_components(table, design, seen.to_numpy())
    assert design.n_missing_ == n_pending
    assert result.subgroup_effects_ == pytest.approx(effects)
    parts = result.variance_components_
    assert [parts.outcome, parts.decision] == pytest.approx(components[:2], rel=1e-4)
    # Through q̂, subjects who were pending add a term with mean zero that the kernel leaves out.
    assert parts.covariance == pytest.approx(
        components[2], rel=1e-4, abs=0.01 * parts.outcome * bool(n_pending)
    )


@pytest.fixture
def trial():
    design = KLEnrichmentDesigner(subgroup="group", penalty=1.0)
    return design, subgroup_trial(design, np.random.default_rng(1), n=(200, 300))


def test_the_three_estimands(trial):
    design, table = trial
    weights = {
        "optimal": design.mixture_,
        "enrolled": 0.4 * design.prevalence_ + 0.6 * design.stage2_mixture_,
        "baseline": design.prevalence_,
    }
    for estimand, weight in weights.items():
        result = AdaptiveATEEstimator(design, estimand=estimand).fit(*split(table))
        assert result.ate_ == pytest.approx(weight @ result.subgroup_effects_)
        assert result.variance_components_.outcome == pytest.approx(
            weight**2 @ result.subgroup_stderrs_**2
        )
        assert (result.variance_components_.decision == 0) == (estimand == "enrolled")
        assert result.summary().index[0] == result.estimand_ == estimand
    gap = np.diff(result.subgroup_effects_)[0]
    assert result.variance_components_.decision == pytest.approx(gap**2 * np.prod(weight) / 200)


def test_sides_and_interval(trial):
    design, table = trial
    for side, tail in {
        "auto": norm.sf,
        "less": norm.cdf,
        "two-sided": lambda z: 2 * norm.sf(z),
    }.items():
        result = AdaptiveATEEstimator(design, alternative=side).fit(*split(table))
        assert result.pvalue_ == pytest.approx(tail(result.ate_ / result.stderr_))
    assert result.conf_int(0.1) == pytest.approx(norm.interval(0.9, result.ate_, result.stderr_))
    mirrored = AdaptiveATEEstimator(clone(design).set_params(greater_is_better=False))
    mirrored.fit(*split(table.assign(outcome=-table["outcome"])))
    assert (mirrored.ate_, mirrored.pvalue_) == pytest.approx((-result.ate_, result.pvalue_ / 2))
    assert "whether treatment lowers" in " ".join(str(mirrored.summary()).split())


def test_stage_adjusted_analysis_is_blind_to_drift(trial):
    design, table = trial
    cells = table.groupby(["group", "stage", "treatment"])["outcome"].agg(["mean", "sem", "size"])
    share = cells["size"].groupby(["group", "stage"]).sum() / cells["size"].groupby("group").sum()
    effects = (cells["mean"].unstack().diff(axis=1)[1] * share).groupby("group").sum()
    variances = (
        ((cells["sem"] ** 2).groupby(["group", "stage"]).sum() * share**2).groupby("group").sum()
    )
    drifted = table.assign(outcome=table["outcome"] + 50 * (table["stage"] == 2))
    result = AdaptiveATEEstimator(design, stage_adjusted=True).fit(*split(drifted))
    assert result.subgroup_effects_ == pytest.approx(effects.to_numpy())
    assert result.subgroup_stderrs_**2 == pytest.approx(variances.to_numpy())


@pytest.mark.parametrize("estimand", ["optimal", "enrolled", "baseline"])
@pytest.mark.parametrize("binary", [False, True])
def test_bootstrap_agrees_with_the_influence_function_in_large_trials(estimand, binary):
    design = KLEnrichmentDesigner(
        subgroup="group", penalty=1.5, allocation="neyman", missing="drop"
    )
    table = subgroup_trial(design, np.random.default_rng(2), (0, 1), sd=[1, 2], n=(4000, 4000))
    table["outcome"] = (table["outcome"] > 0.5 if binary else table["outcome"]).astype(float)
    table.loc[::5, "outcome"] = np.nan
    design.fit(*split(table[:4000].assign(outcome=table["outcome"][:3000])))
    estimator = AdaptiveATEEstimator(
        design, estimand=estimand, missing="drop", n_bootstrap=20_000, random_state=0
    )
    influence = estimator.fit(*split(table)).stderr_
    estimator.set_params(inference="bootstrap").fit(*split(table))
    # 0.5% is the bootstrap's own error; the rest is the noise in the observed cell sizes.
    assert estimator.stderr_ == pytest.approx(influence, rel=0.03)
    assert sum(estimator.variance_components_.values()) == pytest.approx(estimator.stderr_**2)
    assert estimator.stderr_ == estimator.fit(*split(table)).stderr_


@pytest.mark.parametrize("penalty", [0, 0.05])
def test_an_irregular_optimum_warns_and_names_the_ways_out(penalty):
    design = KLEnrichmentDesigner(subgroup="group", penalty=penalty)
    X, y = split(subgroup_trial(design, np.random.default_rng(3), (0, 1)))
    with pytest.warns(EnrichmentWarning, match='estimand="enrolled".*larger penalty'):
        AdaptiveATEEstimator(design).fit(X, y)


def test_the_enrolled_estimand_does_not_warn_at_no_penalty(no_warning):
    design = KLEnrichmentDesigner(subgroup="group", penalty=0)
    X, y = split(subgroup_trial(design, np.random.default_rng(3), (0, 1)))
    assert AdaptiveATEEstimator(design, estimand="enrolled").fit(X, y).ate_ > 0


def test_the_limits_found_by_validation_warn():
    design = KLEnrichmentDesigner(subgroup="group", penalty=5)
    table = subgroup_trial(design, np.random.default_rng(0))
    rare = table.drop(table.query("group == 0 and stage == 1 and treatment == 1").index[3:])
    with pytest.warns(EnrichmentWarning, match="fewer than 5 outcomes in an arm of subgroup 0"):
        AdaptiveATEEstimator(clone(design)).fit(*split(rare))
    events = table.assign(outcome=table["outcome"].rank(ascending=False) <= 10)
    with pytest.warns(EnrichmentWarning, match="Only 10 subjects have the rarer outcome"):
        AdaptiveATEEstimator(clone(design).set_params(allocation="neyman")).fit(*split(events))


def test_pick_the_winner_reports_the_winner_and_its_correction():
    design = PickTheWinner(subgroup="group")
    table = subgroup_trial(design, np.random.default_rng(0), (0.3, 0.3))
    result = AdaptiveATEEstimator(design, inference="bootstrap", random_state=0).fit(*split(table))
    winner = design.effects_.argmax()
    assert set(table.query("stage == 2")["group"]) == {winner}
    assert result.ate_ == result.subgroup_effects_[winner]
    assert result.subgroup_effects_corrected_[winner] < result.ate_
    assert (
        result.summary()["corrected"].iloc[1:].tolist()
        == result.subgroup_effects_corrected_.tolist()
    )


def test_holm_adjustment_matches_a_plain_version():
    design = EnrichedGridHolm(subgroup="group", prevalence=[0.5, 0.5])
    for seed in range(10):
        table = subgroup_trial(design, np.random.default_rng(seed), (0.1, 0.2))
        result = AdaptiveATEEstimator(design).fit(*split(table))
        grid = np.array([[0.25, 0.75], [0.5, 0.5], [0.75, 0.25]])
        pvalues = norm.sf(
            grid @ result.subgroup_effects_ / np.sqrt(grid**2 @ result.subgroup_stderrs_**2)
        )
        adjusted = np.minimum(np.maximum.accumulate(np.sort(pvalues) * [3, 2, 1]), 1)
        chosen = pvalues[grid[:, 0].tolist().index(design.mixture_[0])]
        assert result.pvalue_ == pytest.approx(adjusted[np.sum(pvalues < chosen)])


def test_uneven_stage1_allocation_is_kept_and_must_be_repeated():
    rng = np.random.default_rng(0)
    X, arm = rng.integers(2, size=(600, 1)), rng.random(600) < 0.6
    outcome, stage = arm + rng.normal(size=600), np.repeat([1, 2], 300)
    design = KLEnrichmentDesigner(subgroup=0, penalty=50).fit(
        X[:300], outcome[:300], treatment=arm[:300], propensity=0.6
    )
    assert design.treatment_probability(X[:2]).tolist() == [0.6, 0.6]
    with pytest.raises(ValueError, match=r"other than 0.5"):
        AdaptiveATEEstimator(design).fit(X, trial_outcomes(outcome, arm, stage=stage))


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"allocation": "neyman", "prevalence": [0.5, 0.3, 0.2]},
        {"allocation": "joint", "allocation_penalty": 0.05, "prevalence": [0.5, 0.3, 0.2]},
        {"prevalence": None},
    ],
    ids=["neyman", "joint", "estimated prevalence"],
)
def test_coverage_with_three_skewed_subgroups(settings):
    effects, prevalence, sd = (
        np.array([0.2, 0.8, 1.2]),
        [0.5, 0.3, 0.2],
        np.array([[1, 1.5], [1, 2], [1.5, 1]]),
    )
    design, n_trials = KLEnrichmentDesigner(subgroup="group", penalty=1.0, **settings), 4000
    oracle = clone(design).set_params(prevalence=prevalence).fit(*exact_stage1(effects, *(sd**2).T))
    rng, covered = np.random.default_rng(0), []
    for _ in range(n_trials):
        table = subgroup_trial(
            design, rng, effects, prevalence=prevalence, sd=sd, n=(600, 600), noise=skewed
        )
        low, high = AdaptiveATEEstimator(design).fit(*split(table)).conf_int()
        covered.append(low <= oracle.mixture_ @ effects <= high)
    print(f"coverage {np.mean(covered):.4f}")
    assert_rate(np.mean(covered), 0.95, n_trials)
