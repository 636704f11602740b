"""The closed test, the bias correction, conditional power and futility."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm, ttest_ind
from sklearn.base import clone
from trials import (
    assert_rate,
    exact_stage1,
    exact_trial,
    reference,
    split,
    subgroup_trial,
)

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner
from skenrich._stats.combination import combine, intersect, subsets
from skenrich.baselines import PickTheWinner
from skenrich.confirmatory import ClosedTest, conditional_power
from skenrich.datasets import make_trial
from skenrich.simulation import CovariateScenario, SubgroupScenario, simulate

rpact_cases = pytest.mark.parametrize(
    "case", reference("rpact_closed_test.json"), ids=lambda case: case["id"]
)


@rpact_cases
def test_closure_matches_rpact(case):
    inputs, expected = case["inputs"], case["expected"]
    pvalues = np.array([expected["stagewise_p"][name] for name in ("S1", "F")], dtype=float).T
    stages = intersect(pvalues, subsets(2), inputs["intersection_test"].lower())
    combined = combine(stages, np.diff(inputs["information_rates"], prepend=0))[-1]
    for index, name in enumerate(["S1", "F", "S1&F"]):
        assert stages[:, index] == pytest.approx(
            np.array(expected["adjusted_stagewise_p"][name], float), nan_ok=True
        )
        assert combined[index] == pytest.approx(
            np.array(expected["combination_z"][name][1], float), nan_ok=True
        )
    passed = combined >= norm.isf(inputs["alpha"])
    assert (passed[:2] & passed[2]).tolist() == [
        expected["rejected"][name][1] for name in ("S1", "F")
    ]


@rpact_cases
def test_our_statistic_for_s1_matches_rpact(case):
    inputs = case["inputs"]
    table = exact_trial(inputs)
    design = KLEnrichmentDesigner(subgroup="group", stage1_fraction=inputs["information_rates"][0])
    row = ClosedTest(design).fit(*split(table)).summary().loc["S1"]
    assert row[["z_stage1", "z_stage2"]].tolist() == pytest.approx(
        case["expected"]["stagewise_z"]["S1"]
    )
    # In the smaller cases Welch's p-value takes over (see test_small_samples_use_welchs_test).
    if min(inputs["S1"]["n_treated"]) > 100:
        assert row["pvalue"] == pytest.approx(norm.sf(case["expected"]["combination_z"]["S1"][1]))


def plain_adjusted(table, populations, prevalence, method):
    def pvalue(stage, groups):
        cells = (
            table[table["stage"] == stage]
            .groupby(["group", "treatment"])["outcome"]
            .agg(["mean", "sem"])
        )
        effect = sum(prevalence[j] * (cells["mean"][j, 1] - cells["mean"][j, 0]) for j in groups)
        return norm.sf(
            effect / np.sqrt(sum(prevalence[j] ** 2 * np.sum(cells["sem"][j] ** 2) for j in groups))
        )

    stagewise = {
        name: [pvalue(stage, groups) for stage in (1, 2)] for name, groups in populations.items()
    }
    adjusted = dict.fromkeys(populations, 0)
    for size in range(1, len(populations) + 1):
        for names in itertools.combinations(populations, size):
            ordered = np.sort([stagewise[name] for name in names], axis=0)
            ranks = np.arange(1, size + 1)[:, None] if method == "simes" else 1
            z = norm.isf(np.minimum((size * ordered / ranks).min(axis=0), 1))
            adjusted |= {
                name: max(adjusted[name], norm.sf(z @ np.sqrt([0.4, 0.6]))) for name in names
            }
    return adjusted


@given(st.integers(0, 10**6), st.sampled_from(["simes", "bonferroni"]), st.floats(0.001, 0.3))
def test_adjusted_pvalues_match_a_plain_version_and_the_decisions(seed, method, alpha):
    prevalence, populations = [0.4, 0.3, 0.3], {0: [0], 2: [2], "upper": [1, 2], "all": [0, 1, 2]}
    design = KLEnrichmentDesigner(
        subgroup="group", penalty=1, stage1_fraction=0.4, prevalence=prevalence
    )
    table = subgroup_trial(
        design, np.random.default_rng(seed), (0, 0.15, 0.3), prevalence=prevalence, n=(1200, 1800)
    )
    test = ClosedTest(design, populations=populations, intersection=method, alpha=alpha)
    summary = test.fit(*split(table)).summary()
    assert summary["pvalue_adjusted"].to_dict() == pytest.approx(
        plain_adjusted(table, populations, prevalence, method)
    )
    assert summary["rejected"].equals(summary["pvalue_adjusted"] <= alpha)
    test.set_params(design=clone(design).set_params(greater_is_better=False))
    assert test.fit(
        *split(table.assign(outcome=-table["outcome"]))
    ).pvalues_adjusted_ == pytest.approx(summary["pvalue_adjusted"].to_numpy())


def test_small_samples_use_welchs_test():
    design = KLEnrichmentDesigner(subgroup="group", penalty=9)
    table = subgroup_trial(design, np.random.default_rng(0), sd=[1, 3], n=(60, 60))
    cells = table.groupby(["group", "stage", "treatment"])["outcome"]
    arms = [[cells.get_group((1, stage, arm)) for arm in (1, 0)] for stage in (1, 2)]
    z = [norm.isf(ttest_ind(*pair, equal_var=False, alternative="greater").pvalue) for pair in arms]
    assert ClosedTest(design, populations=[1]).fit(
        *split(table)
    ).pvalues_adjusted_ == pytest.approx(norm.sf(sum(z) / np.sqrt(2)))


def test_a_closed_subgroup_cannot_be_claimed():
    design = PickTheWinner(subgroup="group")
    summary = (
        ClosedTest(design)
        .fit(*split(subgroup_trial(design, np.random.default_rng(0), (2, 4))))
        .summary()
    )
    assert summary["rejected"].to_dict() == {0: False, 1: True, "baseline": False}
    assert summary["pvalue_adjusted"].tolist()[::2] == [1, 1]
    assert "Stage 2 left out a subgroup of 0, 'baseline', so no" in " ".join(str(summary).split())


def test_refusals():
    design = KLEnrichmentDesigner(subgroup="subgroup", penalty=9)
    X, y = make_trial(2000, n_subgroups=16, design=design, random_state=0)
    for test, message in [
        (ClosedTest(design), "1 to 16 hypotheses.*got 17"),
        (ClosedTest(design, populations={"a": [0, 99]}), "'a' must list subgroups.*99"),
        (ClosedTest(design, intersection="sidak"), "intersection"),
        (ClosedTest(design, populations=list(range(9)), intersection="dunnett"), "at most 8"),
        (ClosedTest(KLEnrichmentDesigner(), populations=[0]), "needs a subgroup design"),
    ]:
        with pytest.raises(ValueError, match=message):
            test.fit(X, y)
    assert ClosedTest(design, populations=list(range(16))).fit(X, y).rejected_[-1]


@pytest.mark.parametrize(
    ("scenario", "settings"),
    [
        (SubgroupScenario([0, 0]), {}),
        (SubgroupScenario([0.3, -0.3]), {"penalty": 0.7, "prevalence": [0.5, 0.5]}),
        (SubgroupScenario([0.3, -0.3]), {"penalty": 0.3, "min_acceptance_rate": 0.55}),
        (SubgroupScenario([1, -1]), {"penalty": 3}),
        (SubgroupScenario([0, 0.8], sd=[[1, 3], [2, 0.5]]), {"allocation": "neyman"}),
    ],
)
def test_familywise_error(scenario, settings):
    design = KLEnrichmentDesigner(subgroup=0, **settings)
    result = simulate(
        design, scenario, n_subjects=1000, n_trials=100_000, closed_test=True, random_state=0
    )
    assert (
        0.005
        < result.summary().loc["familywise_error", "value"]
        <= 0.025 + 3 * np.sqrt(0.025 * 0.975 / 100_000)
    )


@pytest.mark.parametrize(
    "design",
    [
        KLEnrichmentDesigner(subgroup=0, penalty=0),
        pytest.param(PickTheWinner(subgroup=0), marks=pytest.mark.slow),
    ],
)
def test_the_correction_removes_most_of_the_selection_bias(design):
    estimator = AdaptiveATEEstimator(inference="bootstrap", n_bootstrap=100)
    result = simulate(
        design,
        SubgroupScenario([0, 0]),
        n_subjects=1000,
        n_trials=8000,
        estimator=estimator,
        random_state=0,
    )
    (bias, error), (corrected, _) = (
        result.summary().loc[["selected_bias", "selected_bias_corrected"]].to_numpy()
    )
    assert bias > 10 * error
    assert abs(corrected) < bias / 2


@pytest.mark.thorough
@pytest.mark.parametrize("estimand", ["optimal", "enrolled"])
def test_conditional_power_matches_many_stage_2s(estimand):
    X, y = exact_stage1([0, 0.2], [1, 1], [1, 2], size=100)
    y["outcome"][::10] = np.nan
    design = KLEnrichmentDesigner(
        subgroup="group", allocation="neyman", missing="drop", prevalence=[0.5, 0.5]
    ).fit(X, y)
    rng, effects, rejected = np.random.default_rng(0), np.array([0.05, 0.2]), []
    for _ in range(600):
        group = np.r_[X["group"], rng.choice(2, 400, p=design.stage2_mixture_)]
        arm = np.r_[y["treatment"], rng.random(400) < design.stage2_propensity_[group[400:]]]
        outcome = arm * effects[group] + np.sqrt(1 + arm * group) * rng.normal(size=800)
        outcome[:400] = np.where(np.isnan(y["outcome"]), outcome[:400], y["outcome"])
        result = AdaptiveATEEstimator(design, estimand=estimand)
        result.fit(
            pd.DataFrame({"group": group}), outcome, treatment=arm, stage=np.repeat([1, 2], 400)
        )
        rejected.append(result.pvalue_ <= 0.05)
    assert_rate(
        np.mean(rejected), conditional_power(design, effect=effects, estimand=estimand), 600
    )


def test_conditional_power_matches_the_textbook_for_a_flat_tilt():
    design = KLEnrichmentDesigner(penalty=1e6, random_state=0).fit(
        *make_trial(4000, effect="null", random_state=0)
    )
    z1 = design.summary().loc["effect at baseline", "value"] / (2 / np.sqrt(4000))
    expected = norm.sf(np.sqrt(2) * norm.isf(0.05) - z1 - 0.07 / (2 / np.sqrt(4000)))
    assert conditional_power(design, effect=0.07) == pytest.approx(
        expected, abs=0.02
    )  # V is estimated, to 2%


def test_futility():
    design, options = (
        KLEnrichmentDesigner(subgroup=0, penalty=1e3),
        {"n_subjects": 2000, "random_state": 0},
    )
    null = SubgroupScenario([0, 0])
    result = simulate(design, null, n_trials=50_000, futility=0.2, **options)
    value = result.summary()["value"]
    # With no enrichment, conditional power under the trend is Φ(2 z₁ − √2 z_α).
    assert_rate(
        value["stopping_probability"],
        norm.cdf((norm.ppf(0.2) + np.sqrt(2) * norm.isf(0.05)) / 2),
        50_000,
    )
    assert value["expected_sample_size"] == pytest.approx(
        2000 - 1000 * value["stopping_probability"]
    )
    without = simulate(design, null, n_trials=50_000, **options).trials["rejected"]
    assert result.trials["rejected"].equals(without & ~result.trials["stopped"])
    assert value["rejection_rate_without_stopping"] == without.mean()

    harm = CovariateScenario(lambda n, rng: rng.normal(size=(n, 2)), -0.5)
    assert (
        simulate(KLEnrichmentDesigner(), harm, n_trials=3, futility=0.2, **options)
        .trials["stopped"]
        .all()
    )
