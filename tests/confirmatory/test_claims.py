"""The design for a claim, and what the closed test adds for it: Dunnett, bounds, tilts and searches."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal, norm
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from trials import assert_rate, exact_stage1, split, subgroup_trial, words

from skenrich import (
    AdaptiveATEEstimator,
    EnrichmentWarning,
    KLEnrichmentDesigner,
    TiltSampler,
    load_design,
    save_design,
)
from skenrich.baselines import NonAdaptive
from skenrich.confirmatory import ClaimDesigner, ClosedTest, conditional_power
from skenrich.datasets import make_trial
from skenrich.plotting import ObjectiveDisplay, PenaltyPathDisplay
from skenrich.simulation import SubgroupScenario, sample_size, simulate, tune_penalty

PAIR = {"S": [0], "F": "baseline"}
NESTED = {"a": [0], "ab": [0, 1], "all": "baseline"}
SHARES = np.array([0.3, 0.3, 0.4])


def designer(populations=PAIR, **settings):
    return ClaimDesigner(subgroup="group", populations=populations, **settings)


def interim(effects, size=125):
    return exact_stage1(effects, np.ones(len(effects)), np.ones(len(effects)), size)


def plain_tests(table, stage, groups):
    """The z of each population, and their correlations."""
    cells = (
        table[table["stage"] == stage]
        .groupby(["group", "treatment"])["outcome"]
        .agg(["mean", "sem"])
    )
    cells = cells.unstack().reindex(range(3), fill_value=0)
    weights = np.array([SHARES * np.isin(range(3), x) for x in groups])
    covariance = weights * (cells["sem"] ** 2).sum(axis=1).to_numpy() @ weights.T
    sd = np.sqrt(np.diag(covariance))
    return weights @ (cells["mean"][1] - cells["mean"][0]) / sd, covariance / np.outer(sd, sd)


@pytest.mark.parametrize(
    ("effects", "chosen"),
    [((0.15, 0.15, 0.2), "all"), ((0.2, 0.2, -0.3), "ab"), ((0.3, -0.3, -0.3), "a")],
)
def test_adjusted_pvalues_match_a_plain_version(effects, chosen):
    design, sd = designer(NESTED, prevalence=SHARES), [[1, 2], [1, 1], [0.5, 1]]
    table = subgroup_trial(
        design, np.random.default_rng(0), effects, prevalence=SHARES, sd=sd, n=(2000, 2000)
    )
    groups = {"a": [0], "ab": [0, 1], "all": [0, 1, 2]}
    assert design.population_ == chosen
    inside, adjusted = (
        [x for x in groups if len(groups[x]) <= len(groups[chosen])],
        dict.fromkeys(groups, 0.0),
    )

    def score(stage, names):
        z, correlation = plain_tests(table, stage, [groups[x] for x in names])
        return norm.ppf(
            multivariate_normal.cdf(
                np.full(len(z), z.max()), cov=correlation, abseps=1e-7, releps=0
            )
        )

    for size in (1, 2, 3):
        for names in itertools.combinations(groups, size):
            late = [chosen] if chosen in names else [x for x in names if x in inside]
            pvalue = norm.sf((score(1, names) + score(2, late)) / np.sqrt(2)) if late else 1
            adjusted |= {x: max(adjusted[x], pvalue) for x in names}
    test = ClosedTest(design).fit(*split(table))
    assert test.summary()["pvalue_adjusted"].to_dict() == pytest.approx(adjusted, abs=1e-5)
    assert test.intersections().index[0] == "a & ab & all"
    assert (
        test.intersections()["rejected"].filter(regex=rf"\b{chosen}\b").all()
        == test.rejected_[len(inside) - 1]
    )


def test_predictive_power_is_the_mean_conditional_power_under_the_posterior():
    X, y = interim([0.3, -0.05])
    design, unit, rng = (
        designer(prevalence=[0.5, 0.5]).fit(X, y),
        np.sqrt(4 / 1000),
        np.random.default_rng(0),
    )
    effects = unit * (rng.normal(2.5, 1.5, (400_000, 1)) + rng.normal(0, 2.5, (400_000, 2)))
    weights = norm.pdf(effects, [0.3, -0.05], np.sqrt(2 / 125)).prod(axis=1)
    dunnett = norm.ppf(
        multivariate_normal.cdf([0.3 / np.sqrt(2 / 125)] * 2, cov=[[1, 0.5**0.5], [0.5**0.5, 1]])
    )
    banked = np.array([dunnett, 0.125 / np.sqrt(1 / 125)])
    powers = norm.cdf(
        effects @ [[1, 0.5], [0, 0.5]] / np.sqrt(4 / 500) + banked - np.sqrt(2) * norm.isf(0.025)
    )
    error = 0.5 * np.sqrt(weights @ weights) / weights.sum()
    assert design.predictive_power_ == pytest.approx(
        weights @ powers / weights.sum(), abs=3.5 * error
    )
    assert (design.population_, design.acceptance_rate_) == ("S", 0.5)
    expected = norm.cdf(0.1 / np.sqrt(4 / 500) + dunnett - np.sqrt(2) * norm.isf(0.025))
    assert_rate(conditional_power(design, claim="S", effect=0.1), expected, 40_000)
    assert conditional_power(design, claim=["S", "F"]) == 0 < conditional_power(design)


def test_the_penalty_the_budget_and_the_prior_each_keep_everyone():
    X, y = interim([0.3, 0.05])
    power = designer().fit(X, y).predictive_power_
    tipping = (power[0] - power[1]) / np.log(2)
    assert [designer(penalty=x * tipping).fit(X, y).population_ for x in (0.99, 1.01)] == ["S", "F"]
    assert designer(min_acceptance_rate=0.6).fit(X, y).population_ == "F"
    assert designer(prior=(2.5, 1.5, 0)).fit(*interim([0.2, 0.1])).population_ == "F"
    with pytest.warns(EnrichmentWarning, match="as broad as min_acceptance_rate"):
        designer([0, 1], min_acceptance_rate=0.6).fit(X, y)


@given(st.lists(st.floats(-0.5, 0.5), min_size=3, max_size=3), st.floats(0.01, 100))
def test_it_enrols_one_population_whatever_the_units_or_the_direction(effects, unit):
    X, y = interim(effects, 30)
    design = designer(NESTED, prevalence=SHARES).fit(X, y)
    inside = np.arange(3) <= list(NESTED).index(design.population_)
    assert design.stage2_mixture_ == pytest.approx(SHARES * inside / (SHARES @ inside))
    y["outcome"] *= -unit
    mirrored = designer(NESTED, prevalence=SHARES, greater_is_better=False).fit(X, y)
    assert mirrored.predictive_power_ == pytest.approx(design.predictive_power_, abs=1e-9)


def test_it_goes_through_a_pipeline_a_lock_and_the_displays(tmp_path):
    X, y = interim([0.4, 0.0])
    pipeline = make_pipeline(FunctionTransformer(), designer()).fit(X, y)
    for design in (pipeline, pipeline[-1]):
        save_design(design, tmp_path / "design.json", overwrite=True, X=X)
        loaded = load_design(tmp_path / "design.json", trusted=design is pipeline)
        assert TiltSampler(loaded).screen(X)["accepted"].tolist() == (X["group"] == 0).tolist()
    assert (loaded.population_, loaded.fingerprint_) == ("S", design.fingerprint_)
    assert "enrols the population 'S'" in words(loaded.summary())
    assert ObjectiveDisplay.from_estimator(pipeline).curve["objective"].idxmax() == "S"
    assert PenaltyPathDisplay(pipeline, penalties=[0.01, 10]).mixtures[0].tolist() == [1, 0.5]


@pytest.mark.parametrize("intersection", ["dunnett", "bonferroni"])
def test_a_bound_is_the_margin_at_which_the_largest_statistic_just_passes(intersection):
    design = KLEnrichmentDesigner(subgroup="group", penalty=9, prevalence=SHARES)
    table = subgroup_trial(
        design, np.random.default_rng(1), (0.3, 0.2, 0.1), prevalence=SHARES, n=(2000, 2000)
    )
    test, groups = (
        ClosedTest(design, populations=NESTED, intersection=intersection).fit(*split(table)),
        [[0], [0, 1], [0, 1, 2]],
    )
    for place, bound in enumerate(test.conf_int()["ci_lower"]):
        shifted, total = table.assign(outcome=table["outcome"] - bound * table["treatment"]), 0
        for z, correlation in (plain_tests(shifted, stage, groups) for stage in (1, 2)):
            below = multivariate_normal.cdf([z[place]] * 3, cov=correlation, abseps=1e-7, releps=0)
            total += norm.ppf(below if intersection == "dunnett" else 1 - 3 * norm.sf(z[place]))
        assert total / np.sqrt(2) == pytest.approx(norm.isf(0.025), abs=1e-3)
    assert (test.conf_int()["ci_lower"] < test.effects_).all()
    assert (test.effects_ < test.conf_int()["ci_upper"]).all()


def test_a_dropped_population_has_no_bound_and_a_disagreement_is_named():
    design = designer()
    test = ClosedTest(design).fit(*split(subgroup_trial(design, np.random.default_rng(0), (1, -1))))
    assert test.conf_int().loc["F"].tolist() == [-np.inf, np.inf]
    plain = NonAdaptive(subgroup="group")
    X, y = exact_stage1([0.2, 1], [1, 1], [1, 1], size=110)
    both = pd.concat([X, X]), np.concatenate([y, y])
    both[1]["stage"][len(y) :] = 2
    assert "For 0 the bound and the decision disagree" in words(
        ClosedTest(plain).fit(*both).summary()
    )


@pytest.fixture(scope="module")
def tilt():
    design = KLEnrichmentDesigner(penalty=0.1, min_acceptance_rate=0.4, random_state=0)
    X, y = make_trial(3000, design=design, random_state=0)
    return design.fit(X[:1500], y[:1500]), X, y


def test_a_tilts_claims_are_about_the_baseline_population_within_the_favoured_region(tilt):
    design, X, y = tilt
    test, fresh = ClosedTest(design).fit(X, y), make_trial(100_000, random_state=1)[0]
    inside = test.contains(fresh)
    assert inside["favoured"].tolist() == (design.density_ratio(fresh) >= 1).tolist()
    assert inside["baseline"].all()
    assert test.contains(fresh.iloc[0].to_dict()).shape == (1, 2)
    table = test.summary()
    errors = (table["ci_upper"] - table["estimate"]) / norm.isf(0.0125)
    truth = [0.3 + 0.5 * fresh["x0"][inside["favoured"]].mean(), 0.3]
    assert ((table["estimate"] - truth).abs() < 3.5 * errors).all()
    assert "depends most on x0" in words(table)
    assert conditional_power(design, claim="baseline") == 1
    z = 0.15 / errors["favoured"] - norm.isf(0.025)  # the baseline claim has passed its alpha on
    assert conditional_power(design, claim="favoured", effect=0.15) == pytest.approx(
        norm.cdf(z), abs=0.05
    )  # V is estimated


@pytest.mark.parametrize(("early", "late"), [(-0.3, 0), (-0.22, 0), (0, -0.6), (-0.3, -0.6)])
def test_alpha_passes_from_baseline_to_favoured_and_never_back(tilt, early, late):
    design, X, y = tilt
    y = y.copy()
    y["outcome"] += y["treatment"] * np.where(y["stage"] == 1, early, late)
    favoured, baseline = (
        ClosedTest(design, populations=[x]).fit(X, y).pvalues_adjusted_[0]
        for x in ("favoured", "baseline")
    )
    expected = [min(2 * favoured, max(favoured, 2 * baseline), 1), min(2 * baseline, 1)]
    assert ClosedTest(design).fit(X, y).pvalues_adjusted_ == pytest.approx(expected)


@pytest.mark.parametrize("claim", ["F", "any", ["S", "F"]])
def test_a_size_found_for_a_claim_gives_that_power_afresh(claim):
    design, scenario = (
        ClaimDesigner(subgroup=0, populations=PAIR, penalty=0.3),
        SubgroupScenario([0.3, 0.2]),
    )
    size = sample_size(design, scenario, power=0.8, claim=claim, random_state=0)
    trials = simulate(
        design, scenario, n_subjects=size.n_subjects, n_trials=20_000, random_state=1
    ).trials
    made = {"F": trials["claim_F"], "any": trials["any_claim"]}.get(
        str(claim), trials["claim_F"] & trials["claim_S"]
    )
    assert_rate(made.mean(), 0.8, 1 / (1 / 20_000 + 1 / 50_000))
    assert "claim" in words(size)


def test_the_best_penalty_depends_on_the_claim(no_warning):
    design, scenario = ClaimDesigner(subgroup=0, populations=PAIR), SubgroupScenario([0.3, 0.1])
    options = {"n_subjects": 600, "penalties": [0, 1], "n_trials": 2000, "random_state": 0}
    assert [
        tune_penalty(design, scenario, claim=x, **options).penalty for x in (None, "S", "F")
    ] == [0, 0, 1]


def test_refusals_and_cautions():
    X, y = make_trial(400, n_subgroups=2, design=ClaimDesigner(subgroup="subgroup"), random_state=0)
    design, scenario = ClaimDesigner(subgroup="subgroup"), SubgroupScenario([0.3, 0.3])
    for call, message in [
        (lambda: ClaimDesigner().fit(X, y), "needs subgroup"),
        (lambda: ClaimDesigner(subgroup=0, prior=(1, 2)).fit(X, y), "three numbers"),
        (lambda: designer(None).fit(*interim([0] * 8)), "at most 8"),
        (lambda: AdaptiveATEEstimator(design, estimand="optimal").fit(X, y), 'no "optimal"'),
        (
            lambda: ClosedTest(KLEnrichmentDesigner(), efficacy="pocock").fit(X, y),
            "efficacy has no meaning",
        ),
        (
            lambda: sample_size(design, scenario, claim="S", n_trials=10),
            "claim must be.*'baseline'",
        ),
        (lambda: sample_size(design, scenario, claim=0, closed_test=False), "needs a closed test"),
        (lambda: sample_size(design, scenario, claim=0, alpha=0.05), "closed test's alpha"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.warns(EnrichmentWarning, match="planned for alpha=0.05"):
        ClosedTest(design.set_params(alpha=0.05)).fit(X, y)
    assert "one-sided at level 0.05" in words(
        simulate(design, scenario, n_subjects=200, n_trials=10)
    )
