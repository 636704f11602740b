"""More than one look: boundaries, the sequential and closed tests, re-estimation, and the designs."""

import math
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.stats import norm
from sklearn.base import clone
from trials import assert_rate, exact_sample, exact_trial, reference, split, words

from skenrich import AdaptiveATEEstimator, EnrichmentWarning, KLEnrichmentDesigner, trial_outcomes
from skenrich._stats.boundaries import Boundary
from skenrich._stats.closure import ClosedProcedure
from skenrich._stats.evidence import Evidence
from skenrich._stats.sequential import SequentialRules, Trend
from skenrich.baselines import EnrichedGridHolm, NonAdaptive
from skenrich.confirmatory import ClaimDesigner, ClosedTest, SequentialTest, boundaries
from skenrich.datasets import make_trial
from skenrich.simulation import SubgroupScenario, sample_size, simulate

LOOKS = [0.25, 0.5, 0.75]


def cases(name):
    return pytest.mark.parametrize("case", reference(name)["cases"], ids=lambda case: case["id"])


def spending(inputs):
    return {"asOF": "obrien-fleming", "asP": "pocock", "asHSD": inputs.get("gamma")}.get(
        inputs["spending"]
    )


def numbers(values):
    return np.array(values, dtype=float)


def until(stage, X, y):
    return X[y["stage"] <= stage], y[y["stage"] <= stage]


@cases("boundaries.json")
def test_boundaries_match_rpact(case):
    inputs, expected = case["inputs"], case["expected"]
    table = boundaries(
        inputs["information_rates"][:-1], efficacy=spending(inputs), alpha=inputs["alpha"]
    )
    assert table["critical_value"].tolist() == pytest.approx(
        np.nan_to_num(numbers(expected["critical_values"]), nan=np.inf), abs=1e-6
    )
    for ours, theirs in {
        "cumulative_alpha": "cumulative_alpha",
        "nominal_pvalue": "stage_levels",
        "weight": "weights",
    }.items():
        assert table[ours].tolist() == pytest.approx(expected[theirs], abs=1e-7)


@pytest.mark.parametrize("efficacy", ["obrien-fleming", "pocock", -4, 0])
@pytest.mark.parametrize("looks", [np.arange(1, 20) / 20, [0.01, 0.5, 0.505, 0.99]])
def test_many_or_close_looks_spend_their_alpha(looks, efficacy):
    table, n_trials = boundaries(looks, efficacy=efficacy), 200_000
    sums = np.cumsum(
        np.random.default_rng(0).standard_normal((n_trials, len(table)))
        * table["weight"].to_numpy(),
        axis=1,
    )
    crossed = np.logical_or.accumulate(
        sums >= (table["critical_value"] * np.sqrt(table["fraction"])).to_numpy(), axis=1
    )
    for look in (len(table) // 2, -1):
        assert_rate(crossed[:, look].mean(), table["cumulative_alpha"].iloc[look], n_trials)


@cases("multistage_closed_test.json")
def test_the_three_stage_closed_test_matches_rpact(case):
    inputs, expected, names = case["inputs"], case["expected"], ["S1", "F"]
    z, null = numbers([expected["stagewise_z"][x] for x in names]).T, inputs["theta_h0"]
    gaps = [
        numbers(inputs[x]["mean_treated"]) - numbers(inputs[x]["mean_control"]) for x in ("S1", "R")
    ]
    effects, ones = np.column_stack([gaps[0], (gaps[0] + gaps[1]) / 2]), np.ones((1, 2))
    noise = [
        sum(
            numbers(inputs[x][f"sd_{arm}"]) ** 2 / numbers(inputs[x][f"n_{arm}"])
            for arm in ("treated", "control")
        )
        for x in ("S1", "R")
    ]
    errors = np.sqrt(np.column_stack([noise[0], (noise[0] + noise[1]) / 4]))
    stages = [
        Evidence(x[None], error[None], np.inf * ones, ones)
        for x, error in zip(effects, errors, strict=True)
    ]
    boundary = Boundary(tuple(inputs["information_rates"]), "obrien-fleming", inputs["alpha"])
    closure = ClosedProcedure(inputs["intersection_test"].lower(), boundary, 1, null)
    closed, limits = (
        closure.test(stages),
        np.array([closure.limits(stages[:k]) for k in (1, 2, 3)])[:, :, 0],
    )
    for place, name in enumerate([*names, "S1&F"]):
        assert closed.pvalues[:, 0, place] == pytest.approx(
            numbers(expected["adjusted_stagewise_p"][name]), nan_ok=True
        )
        assert closed.statistics[:, 0, place] == pytest.approx(
            numbers(expected["combination_z"][name]), nan_ok=True, abs=1e-6
        )
    for place, name in enumerate(names):
        assert closure.claims(stages)[:, 0, place].tolist() == expected["rejected"][name]
        ours = [
            np.minimum(closed.adjusted[:, 0, place], 0.5),
            limits[:, 0, place],
            limits[:, 1, place],
        ]
        for found, field in zip(
            ours, ["repeated_p", "repeated_lower", "repeated_upper"], strict=True
        ):
            theirs = numbers(expected[field][name])
            assert found[~np.isnan(theirs)] == pytest.approx(theirs[~np.isnan(theirs)], abs=1e-5), (
                field
            )

    # From the rows, the statistics are the same. The p-values are Welch's at these sizes.
    design = NonAdaptive(
        subgroup="group", looks=inputs["information_rates"][:2], prevalence=[0.5, 0.5]
    )
    settings = {
        "intersection": closure.intersection,
        "alpha": inputs["alpha"],
        "margin": -null,
        "efficacy": "obrien-fleming",
    }
    test = ClosedTest(design, populations={"S1": "S1", "F": "baseline"}, **settings).fit(
        *split(exact_trial(inputs))
    )
    np.testing.assert_allclose(test.summary().filter(like="z_stage").T, z, rtol=1e-6, atol=1e-9)
    assert test.rejected_.tolist() == [expected["rejected"][x][-1] for x in names]


@cases("reestimation.json")
def test_reestimation_matches_rpact_but_for_a_harmful_trend(case):
    inputs, expected = case["inputs"], case["expected"]
    ratio, planned, harmful = (
        inputs["allocation_ratio"],
        inputs["n2_min"],
        expected["n2_unbounded"] is None,
    )
    size, rules = (
        planned if harmful else math.ceil(expected["n2"]),
        {
            "target_power": inputs["target"],
            "max_increase": inputs["n2_max"] / planned,
            "promising": 0,
        },
    )
    monitor = SequentialRules(
        Boundary(tuple(inputs["information_rates"]), spending(inputs), inputs["alpha"]),
        1,
        inputs["theta_h0"],
        **rules,
    )
    trend = Trend(
        np.array([inputs["assumed_effect"] or inputs["mean_difference"]]),
        (inputs["assumed_sd"] or inputs["sd"]) ** 2 * (1 + ratio) ** 2 / ratio,
    )
    statistic = np.array([expected["z1"]])
    needed = monitor.needed(statistic, 0)
    assert needed == pytest.approx(expected["conditional_critical_value"])
    assert monitor.conditional_power(
        statistic, 0, monitor.drift(trend, expected["n2"])
    ) == pytest.approx(expected["conditional_power_at_n2"], abs=1e-7)
    assert monitor.last_size(statistic, trend, planned) == size
    if inputs["assumed_sd"] is not None:
        return  # the test itself always takes the observed SD
    arm = np.repeat([0, 1], [inputs["n_control"], inputs["n_treated"]])
    outcome = np.r_[
        exact_sample(inputs["n_control"], 0, inputs["sd"]),
        exact_sample(inputs["n_treated"], inputs["mean_difference"], inputs["sd"]),
    ]
    design = NonAdaptive(subgroup=0, stage1_fraction=inputs["information_rates"][0])
    test = SequentialTest(
        design,
        efficacy=spending(inputs),
        alpha=inputs["alpha"],
        margin=-inputs["theta_h0"],
        **rules,
    )
    test.fit(np.zeros((len(arm), 1)), trial_outcomes(outcome, arm, propensity=ratio / (1 + ratio)))
    welch = min(inputs["n_control"], inputs["n_treated"]) <= 100  # it lowers z by up to 0.04
    assert test.conditional_power_ == pytest.approx(
        expected["conditional_power_at_n2_min"], abs=0.01 if welch else 1e-7
    )
    assert test.next_stage_size_ == pytest.approx(size, rel=0.02 * welch)
    if case["id"] == "hits_cap":  # below the default promising zone
        assert (
            test.set_params(promising=0.3)
            .fit(np.zeros((len(arm), 1)), trial_outcomes(outcome, arm))
            .next_stage_size_
            == planned
        )


@pytest.mark.parametrize(
    "settings", [{"subgroup": "subgroup"}, {"penalty": "auto", "random_state": 0}]
)
def test_one_look_is_the_same_design(settings):
    X, y = make_trial(300, n_subgroups=3, random_state=0)
    pair = (
        KLEnrichmentDesigner(**settings, **x).fit(X, y)
        for x in ({"looks": [0.4]}, {"stage1_fraction": 0.4})
    )
    assert len({design.fingerprint_ for design in pair}) == 1


@given(
    st.integers(0, 10**6),
    st.integers(2, 4),
    st.sampled_from([0, 0.02, 0.5]),
    st.sampled_from([None, 0.5]),
)
def test_a_later_look_maximises_the_objective_from_the_mixture_so_far(seed, size, penalty, budget):
    rng = np.random.default_rng(seed)
    group = np.r_[np.arange(200) // 2 % size, rng.choice(size, 200, p=rng.dirichlet(np.ones(size)))]
    arm = np.arange(400) % 2
    y = trial_outcomes(
        rng.normal(arm * rng.normal(0.2, 0.4, size)[group], 1 + group * arm),
        arm,
        stage=np.repeat([1, 2], 200),
    )
    design = KLEnrichmentDesigner(
        subgroup=0, looks=LOOKS, penalty=penalty, min_acceptance_rate=budget
    ).fit(group[:, None], y)
    so_far, prevalence = np.bincount(group) / 800, design.prevalence_

    def objective(rest):
        mixture = so_far + rest / 2
        return mixture @ design.effects_ / np.sqrt(
            mixture @ design.variances_
        ) - penalty * mixture @ np.log(mixture / prevalence)

    bounds, total = (
        [(0, x / (budget or 1e-3)) for x in prevalence],
        {"type": "eq", "fun": lambda x: x.sum() - 1},
    )
    rivals = [
        minimize(lambda x: -objective(x), start, bounds=bounds, constraints=total)
        for start in [prevalence, *np.eye(size)]
    ]
    best_rival = max(-x.fun for x in rivals if x.success)
    assert objective(design.stage2_mixture_) >= best_rival - 1e-6
    assert design.mixture_ == pytest.approx(so_far + design.stage2_mixture_ / 2)
    assert (design.stage_, design.acceptance_rate_ >= (budget or 0) - 1e-9) == (3, True)


@pytest.fixture(scope="module")
def tilt():
    design = KLEnrichmentDesigner(
        penalty="auto", min_acceptance_rate=0.4, looks=LOOKS, random_state=0
    )
    return design, *make_trial(2000, design=design, random_state=0)


def test_a_refitted_tilt_keeps_its_budget_in_the_baseline_population(tilt, no_warning):
    design, X, y = tilt
    fresh, design = make_trial(50_000, random_state=1)[0], clone(design).fit(*until(3, X, y))
    accepted = design.acceptance_probability(fresh)
    assert_rate(accepted.mean(), design.acceptance_rate_, 500)
    expected, stderr = design.summary().loc["effect in Stage 4 (expected)"]
    assert abs(expected - np.average(0.3 + 0.5 * fresh["x0"], weights=accepted)) < 3.5 * stderr
    assert "500 Stage 1, 500 Stage 2 and 500 Stage 3 subjects" in words(design.summary())


@pytest.mark.parametrize("estimand", ["enrolled", "weighted", "baseline"])
def test_every_estimand_needs_no_design(tilt, estimand, no_warning):
    design, X, y = tilt
    found, bare = (
        AdaptiveATEEstimator(x, estimand=estimand, random_state=0).fit(X, y) for x in (design, None)
    )
    weights = getattr(found, "weights_", (y["stage"] == 1) | (estimand == "enrolled"))
    assert found.ate_ == bare.ate_
    assert abs(found.ate_ - np.average(0.3 + 0.5 * X["x0"], weights=weights)) < 3.5 * found.stderr_


def test_the_decision_falls_at_the_first_crossing_and_stands(tilt):
    design, X, y = tilt
    tests = [SequentialTest(design).fit(*until(k, X, y)) for k in (1, 2, 4)]
    assert [(x.decision_, x.stage_, x.next_stage_size_) for x in tests] == [
        ("continue", 1, 500),
        ("efficacy", 2, 0),
        ("efficacy", 2, 0),
    ]
    assert (tests[1].ate_, tests[1].conf_int()) == (tests[2].ate_, tests[2].conf_int())
    assert (
        tests[0].conf_int()[0]
        < 0
        < tests[1].conf_int()[0]
        < tests[1].ate_
        < tests[1].summary().loc[2, "estimate"]
    )
    assert "1,000 subjects of later stages are shown, but take no part" in words(tests[2].summary())
    assert SequentialTest(looks=LOOKS).fit(X, y).ate_ == tests[2].ate_
    harm = SequentialTest(design, alternative="less", futility=0.1)
    assert [harm.fit(*until(k, X, y)).decision_ for k in (1, 4)] == ["futility", "not rejected"]


def test_a_claim_designer_only_narrows_and_its_test_decides_at_each_look():
    design = ClaimDesigner(
        subgroup="subgroup", populations={"high": [1], "all": "baseline"}, looks=LOOKS
    )
    X, y = make_trial(800, n_subgroups=2, effect="threshold", design=design, random_state=0)
    assert X["subgroup"][y["stage"] > 1].eq(1).all()
    y["outcome"][(X["subgroup"] == 0) & (y["treatment"] == 1)] += 3
    assert clone(design).fit(*until(2, X, y)).population_ == "high"
    y["outcome"][(X["subgroup"] == 0) & (y["treatment"] == 1)] -= 3
    test = ClosedTest(design, efficacy="obrien-fleming")
    assert [test.fit(*until(k, X, y)).decision_ for k in (1, 2)] == ["continue", "efficacy"]
    assert np.isfinite(test.conf_int()).all(axis=None)


@pytest.mark.parametrize("target_power", [None, 0.9])
def test_a_plain_trial_stops_as_theory_says_and_its_estimate_is_median_unbiased(target_power):
    n_trials, test = 40_000, SequentialTest(efficacy="pocock", target_power=target_power)
    design = NonAdaptive(subgroup=0, looks=[1 / 3, 2 / 3])
    result = simulate(
        design,
        SubgroupScenario([0.1]),
        n_subjects=3000,
        n_trials=n_trials,
        sequential_test=test,
        random_state=0,
    )
    trials, value = result.trials, result.summary()["value"]
    critical = boundaries([1 / 3, 2 / 3], efficacy="pocock")["critical_value"]
    assert_rate(
        value["efficacy_at_look_1"], norm.sf(critical[1] - 0.1 / np.sqrt(4 / 1000)), n_trials
    )
    assert_rate(np.mean(trials["estimate"] < 0.1), 0.5, n_trials)
    assert value["coverage"] > 0.95
    assert value["sample_size_max"] == (3000 if target_power is None else 4000)
    assert trials["n_screened"].equals(trials["n_subjects"] - 1000)


def test_sample_size_gives_the_maximum_and_the_expected_size():
    design, test = NonAdaptive(subgroup=0, looks=LOOKS), SequentialTest(target_power=0.9)
    size = sample_size(
        design,
        SubgroupScenario([0.2]),
        power=0.9,
        sequential_test=test,
        n_trials=4000,
        random_state=0,
    )
    again = simulate(
        design,
        SubgroupScenario([0.2]),
        n_subjects=size.n_subjects,
        sequential_test=test,
        random_state=1,
    )
    expected, error = again.summary().loc["expected_sample_size"]
    assert size.expected_subjects == pytest.approx(expected, abs=3.5 * np.sqrt(1.5) * error)
    assert size.max_subjects == again.trials["n_subjects"].max() > size.n_subjects > expected
    assert f"at most {size.max_subjects:,}" in words(size)


def test_bad_input(tilt):
    design, X, y = tilt
    X, subgroups = (
        X.assign(band=X["x0"] > 0),
        partial(KLEnrichmentDesigner, subgroup="band", looks=LOOKS),
    )
    run = partial(
        simulate, subgroups(subgroup=0), SubgroupScenario([0, 0]), n_subjects=400, n_trials=2
    )
    for call, message in [
        (lambda: subgroups(looks=[0.5, 0.25]).fit(X, y), "increasing order"),
        (lambda: subgroups(looks=[0.5, 1]).fit(X, y), "the end is not one"),
        (lambda: subgroups(looks=np.arange(1, 21) / 21).fit(X, y), "up to 20 stages"),
        (
            lambda: subgroups(stage1_fraction=0.25).fit(X, y),
            "stage1_fraction has no meaning with looks",
        ),
        (lambda: subgroups().fit(X, y), "before its last"),
        (lambda: subgroups().fit(X[y["stage"] % 2 == 1], y[y["stage"] % 2 == 1]), "skips Stage 2"),
        (lambda: subgroups(allocation="joint").fit(X, y), "one look only"),
        (lambda: EnrichedGridHolm(subgroup="band", looks=LOOKS).fit(X, y), "one look only"),
        (lambda: AdaptiveATEEstimator(subgroups(), estimand="optimal").fit(X, y), "one look only"),
        (
            lambda: AdaptiveATEEstimator(subgroups(), inference="bootstrap").fit(X, y),
            "one look only",
        ),
        (lambda: AdaptiveATEEstimator(subgroups(looks=None)).fit(X, y), "2 stages were planned"),
        (lambda: ClosedTest(subgroups()).fit(*until(3, X, y)), "all 4 stages"),
        (lambda: SequentialTest().fit(X, y), "needs a design, or else looks"),
        (lambda: SequentialTest(design, max_increase=3).fit(X, y), "without target_power"),
        (lambda: boundaries(LOOKS, efficacy="haybittle"), "efficacy must be"),
        (lambda: run(futility=0.1), "one look only"),
        (lambda: run(sequential_test=SequentialTest(), alpha=0.01), "alpha has no meaning"),
        (
            lambda: run(
                sequential_test=SequentialTest(), estimator=AdaptiveATEEstimator(margin=0.1)
            ),
            "margin has no meaning",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    y = y.copy()
    y["propensity"] = np.nan
    with pytest.raises(ValueError, match="Stage 2 rows have no propensity"):
        AdaptiveATEEstimator(subgroups(allocation="neyman")).fit(X, y)
    with pytest.warns(EnrichmentWarning, match="3 of the 4 planned stages"):
        AdaptiveATEEstimator(design).fit(*until(3, X, y))
    with pytest.warns(EnrichmentWarning, match="Stage 2 has 200 subjects, far from the 500"):
        AdaptiveATEEstimator(NonAdaptive()).fit(X[:700], y[:700])


def test_a_stop_that_forfeits_the_claims_draws_a_caution():
    design, caution = ClaimDesigner(subgroup=0, looks=LOOKS), "stops for efficacy makes no claim"
    run = partial(
        simulate,
        design,
        SubgroupScenario([1, 1]),
        n_subjects=800,
        n_trials=20,
        sequential_test=SequentialTest(efficacy="pocock"),
        random_state=0,
    )
    summary = run().summary()
    assert summary.loc["any_claim", "value"] == 0
    assert caution in words(summary)
    assert caution not in words(run(closed_test=ClosedTest(efficacy="pocock")).summary())


def test_analysing_with_an_earlier_stages_design_warns():
    design = KLEnrichmentDesigner(subgroup="subgroup", penalty=2.0, looks=LOOKS)
    X, y = make_trial(800, n_subgroups=2, design=design, random_state=0)
    design.fit(X[y["stage"] == 1], y[y["stage"] == 1])
    with pytest.warns(
        EnrichmentWarning, match="planned Stage 2, so Stage 4 counts at its realised"
    ):
        AdaptiveATEEstimator(design).fit(X, y)
