"""A small cell costs a little power. It never forbids a claim, and never fails a trial."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from trials import assert_rate

from skenrich import (
    AdaptiveATEEstimator,
    EnrichmentWarning,
    KLEnrichmentDesigner,
    Trial,
    TrialProtocol,
    load_design,
    trial_outcomes,
)
from skenrich.baselines import NonAdaptive
from skenrich.confirmatory import (
    ClaimDesigner,
    ClosedTest,
    SelectionDesigner,
    SequentialTest,
    conditional_power,
)
from skenrich.simulation import SubgroupScenario, SurvivalScenario, simulate

SHARES = {"a": 0.5, "b": 0.44, "rare": 0.06}
EVERYONE = {"all": "baseline"}
NESTED = {"common": ["a", "b"], "all": "baseline"}
KEEP_ALL = SelectionDesigner(
    subgroup="group", populations=NESTED, prevalence=SHARES, measure="statistic", thresholds=-50
)
# The rare subgroup's controls and treated, in Stage 1 and in Stage 2.
RARE_COUNTS = [
    [(6, 5), (4, 3)],
    [(2, 4), (1, 1)],
    [(5, 5), (3, 0)],
    [(0, 3), (0, 0)],
    [(1, 0), (2, 6)],
    [(0, 0), (2, 1)],
]


def make_rows(rare_counts, effect=0.8, rare_effect=None, rare_sd=1.0, seed=0):
    """Make a trial with these counts in the rare subgroup, and ample counts in the others."""
    rng = np.random.default_rng(seed)
    rows = [
        (stage, group, arm)
        for stage, rare in enumerate(rare_counts, start=1)
        for group, counts in {"a": (30, 28), "b": (24, 27), "rare": rare}.items()
        for arm in (0, 1)
        for _ in range(counts[arm])
    ]
    rows = pd.DataFrame(rows, columns=["stage", "group", "arm"])
    is_rare = rows["group"] == "rare"
    effects = np.where(is_rare, effect if rare_effect is None else rare_effect, effect)
    rows["x"] = rng.normal(size=len(rows))
    noise = 0.6 * rows["x"] + 0.8 * rng.normal(size=len(rows))
    rows["y"] = 5 + effects * rows["arm"] + np.where(is_rare, rare_sd, 1) * noise
    return rows


def packed(rows, **survival):
    y = trial_outcomes(rows["y"], rows["arm"], stage=rows["stage"], propensity=0.5, **survival)
    return rows[["group", "x"]], y


def plain_test(rows, weights, null=0.0):
    """Return the statistic and Welch's degrees of freedom, by a loop over the cells."""
    cells = {
        (group, arm): rows["y"][(rows["group"] == group) & (rows["arm"] == arm)].to_numpy()
        for group in SHARES
        for arm in (0, 1)
    }
    squares = {key: len(y) * y.var() if len(y) else 0.0 for key, y in cells.items()}
    freedom = {key: max(len(y) - 1, 0) for key, y in cells.items()}
    estimate = variance = spread = 0.0
    for group, weight in weights.items():
        control, treated = cells[group, 0], cells[group, 1]
        has_both = len(control) and len(treated)
        estimate += weight * (treated.mean() - control.mean() if has_both else null)
        for arm in (0, 1):
            size, own_freedom = len(cells[group, arm]), freedom[group, arm]
            own = squares[group, arm] / max(own_freedom, 1)
            if size < 5:
                pooled = sum(squares[g, arm] for g in SHARES) / sum(freedom[g, arm] for g in SHARES)
                own = max(own, (squares[group, arm] + 4 * pooled) / (own_freedom + 4))
                own_freedom += 4
            part = weight**2 * own / max(size, 1)
            variance += part
            spread += part**2 / own_freedom
    return (estimate - null) / np.sqrt(variance), variance**2 / spread


def everyone(design=KEEP_ALL, **settings):
    return ClosedTest(design, populations=EVERYONE, **settings)


@pytest.mark.parametrize("margin", [0.0, 0.3])
@pytest.mark.parametrize("rare_counts", RARE_COUNTS)
def test_the_closed_test_is_the_plain_one(rare_counts, margin):
    rows = make_rows(rare_counts, effect=0.2)
    test = everyone(margin=margin).fit(*packed(rows))
    found = [plain_test(stage, SHARES, -margin) for _, stage in rows.groupby("stage")]
    assert test.summary().loc["all", ["z_stage1", "z_stage2"]].tolist() == pytest.approx(
        [z for z, _ in found]
    )
    scores = [stats.norm.isf(stats.t.sf(z, freedom)) for z, freedom in found]
    assert test.pvalues_adjusted_[0] == pytest.approx(stats.norm.sf(sum(scores) / np.sqrt(2)))


@pytest.mark.parametrize("rare_counts", RARE_COUNTS)
def test_a_confidence_limit_is_the_null_that_the_plain_test_just_rejects(rare_counts):
    rows = make_rows(rare_counts)
    lower = everyone().fit(*packed(rows)).conf_int().iloc[0, 0]
    found = [plain_test(stage, SHARES, lower) for _, stage in rows.groupby("stage")]
    scores = [stats.norm.isf(stats.t.sf(z, freedom)) for z, freedom in found]
    assert sum(scores) / np.sqrt(2) == pytest.approx(stats.norm.isf(0.025))


@pytest.mark.parametrize("rare_counts", [[(1, 1), (2, 0)], [(0, 3), (0, 1)], [(1, 0), (0, 1)]])
@pytest.mark.parametrize("margin", [0.0, 0.3])
def test_the_estimator_is_the_plain_test_of_the_pooled_cells(rare_counts, margin):
    rows = make_rows(rare_counts, effect=0.2)
    design = NonAdaptive(subgroup="group", prevalence=SHARES)
    result = AdaptiveATEEstimator(design, estimand="baseline", alternative="greater", margin=margin)
    z, _ = plain_test(rows, SHARES, -margin)
    assert result.fit(*packed(rows)).pvalue_ == pytest.approx(stats.norm.sf(z))
    has_both_arms = np.sum(rare_counts, axis=0).all()
    assert np.isfinite(result.subgroup_effects_).tolist() == [True, True, has_both_arms]


@pytest.mark.parametrize("rare_counts", [RARE_COUNTS[1], [(0, 3), (0, 1)]])
@pytest.mark.parametrize(
    "settings", [{"stage_adjusted": True}, {"inference": "bootstrap", "random_state": 0}]
)
def test_the_estimators_other_standard_errors_agree(rare_counts, settings):
    X, y = packed(make_rows(rare_counts))
    usual = AdaptiveATEEstimator(KEEP_ALL, estimand="baseline").fit(X, y)
    other = clone(usual).set_params(**settings).fit(X, y)
    # The methods differ in the rare subgroup, which has up to a third of the variance.
    assert other.stderr_ == pytest.approx(usual.stderr_, rel=0.15)


@pytest.mark.parametrize("rare_counts", RARE_COUNTS[1:4])
def test_the_sequential_test_keeps_the_shares_that_it_enrolled(rare_counts):
    rows = make_rows(rare_counts, effect=0.0, rare_effect=-3.0)
    test = SequentialTest(NonAdaptive(subgroup="group"), efficacy=None).fit(*packed(rows))
    scores = []
    for _, stage in rows.groupby("stage"):
        weights = stage["group"].value_counts(normalize=True)
        z, freedom = plain_test(stage, weights)
        scores.append(stats.norm.isf(stats.t.sf(z, freedom)))
    # The test also allows for the sampling of those shares, which can only bring z towards zero.
    assert test.summary()["statistic"].iloc[-1] == pytest.approx(sum(scores) / np.sqrt(2), abs=0.15)


@pytest.mark.parametrize("rare_counts", RARE_COUNTS[1:4])
@pytest.mark.parametrize(
    ("endpoint", "settings"),
    [
        ("mean", {"scale": "ratio"}),
        ("mean", {"outcome_learner": "ridge"}),
        ("missing", {"missing": "weight"}),
        ("binary", {}),
        ("binary", {"statistic": "score", "scale": "ratio"}),
        ("times", {}),
        ("restricted", {}),
    ],
)
def test_a_plain_benefit_is_claimed_for_everyone(rare_counts, endpoint, settings):
    rows = make_rows(rare_counts, effect=1.0)
    survival = {}
    if endpoint == "binary":
        rows["y"] = 1.0 * (rows["y"] > 5.5)
    elif endpoint == "missing":
        rows.loc[::7, "y"] = np.nan
    elif endpoint != "mean":
        survival = {"event": rows["y"] < 7, "horizon": 6 if endpoint == "restricted" else None}
    design = clone(KEEP_ALL).set_params(missing=settings.get("missing", "raise"))
    test = ClosedTest(design, **settings).fit(*packed(rows, **survival))
    assert test.rejected_.all()
    # The rare subgroup changes everyone's statistic little, as it is 6% of them.
    z = test.summary()[["z_stage1", "z_stage2"]]
    assert z.loc["all"].tolist() == pytest.approx(z.loc["common"].tolist(), rel=0.3)


@pytest.mark.parametrize("rare_counts", [RARE_COUNTS[2], [(0, 3), (0, 1)]])
def test_estimates_after_selection_allow_for_it_beside_an_empty_arm(rare_counts):
    X, y = packed(make_rows(rare_counts))
    first = y["stage"] == 1
    seen = ClosedTest(KEEP_ALL).fit(X[first], y[first]).summary()["z_stage1"].min()
    design = clone(KEEP_ALL).set_params(thresholds=seen - 0.5)
    found = ClosedTest(design).fit(X, y).selected_effects()
    correction = found["naive"] - found["unbiased"]
    assert correction["all"] > 0.01  # it was only just kept
    assert correction["all"] == pytest.approx(correction["common"], abs=0.03)


@pytest.mark.parametrize("rare_counts", [[(0, 3)], [(1, 1)]])
def test_conditional_power_expects_a_claim_for_everyone(rare_counts):
    design = clone(KEEP_ALL).fit(*packed(make_rows(rare_counts)))
    assert conditional_power(design, effect=0.8, claim="all") > 0.97


def test_a_population_with_almost_no_outcomes_gives_no_evidence():
    design = NonAdaptive(subgroup="group", prevalence=SHARES)
    test = ClosedTest(design).fit(*packed(make_rows([(8, 8), (4, 9)], effect=3.0)))
    claims = dict(zip(test.populations_, test.rejected_, strict=True))
    assert claims == {"a": True, "b": True, "rare": False, "baseline": True}
    assert np.isnan(test.summary().loc["rare", "z_stage2"])


def test_a_population_that_is_mostly_unseen_gives_no_evidence():
    rows = make_rows([(6, 6), (6, 6)])
    rows = rows[~((rows["stage"] == 2) & (rows["group"] == "a") & (rows["arm"] == 1))]
    design = NonAdaptive(subgroup="group", prevalence=SHARES)
    test = ClosedTest(design, populations={"mostly a": ["a", "rare"]}).fit(*packed(rows))
    assert np.isnan(test.summary().loc["mostly a", "z_stage2"])


@pytest.mark.parametrize("by_mistake", [(0, 0), (1, 0), (2, 2)])
@pytest.mark.parametrize("n_stages", [2, 3])
@pytest.mark.parametrize(
    "design",
    [
        KLEnrichmentDesigner(penalty=0.01),
        ClaimDesigner(populations=NESTED),
        SelectionDesigner(populations=NESTED, best=1),
    ],
    ids=["KL", "claim", "selection"],
)
def test_a_closed_subgroup_is_not_a_small_cell(design, n_stages, by_mistake):
    counts = [(6, 6), by_mistake, (0, 0)][:n_stages]
    X, y = packed(make_rows(counts, effect=0.4, rare_effect=-5.0))
    looks = [0.5] if n_stages == 2 else [1 / 3, 2 / 3]
    design = clone(design).set_params(subgroup="group", prevalence=SHARES, looks=looks)
    first = clone(design).fit(X[y["stage"] == 1], y[y["stage"] == 1])
    assert first.stage2_mixture_[2] == 0
    earlier = [first] if n_stages == 3 else None
    test = ClosedTest(design, populations=NESTED).fit(X, y, earlier_designs=earlier)
    assert np.isnan(test.summary().loc["all", "z_stage2"])
    assert not test.rejected_[1]
    if by_mistake == (0, 0):  # without its record, the look is run again
        assert np.isnan(test.fit(X, y).summary().loc["all", "z_stage2"])


@pytest.mark.parametrize("is_recorded", [False, True])
def test_an_open_subgroup_that_nobody_came_from_is_a_small_cell(is_recorded):
    rows = make_rows([(6, 6), (0, 0), (3, 3)])
    X, y = packed(rows)
    design = ClaimDesigner(
        subgroup="group", populations=NESTED, prevalence=SHARES, looks=[1 / 3, 2 / 3], penalty=1.0
    )
    earlier = [clone(design).fit(X[y["stage"] == 1], y[y["stage"] == 1])] if is_recorded else None
    test = ClosedTest(design).fit(X, y, earlier_designs=earlier)
    z, _ = plain_test(rows[rows["stage"] == 2], SHARES)
    assert test.summary().loc["all", "z_stage2"] == pytest.approx(z)
    assert test.rejected_[1]


@pytest.mark.parametrize("rare_counts", [(5, 5), (2, 3)])
def test_the_design_for_a_claim_does_not_avoid_a_rare_subgroup(rare_counts):
    design = ClaimDesigner(subgroup="group", populations=NESTED)
    common, whole = design.fit(*packed(make_rows([rare_counts]))).predictive_power_
    assert common > 0.9
    assert whole == pytest.approx(common, abs=0.05)


def warnings_of(test, rows):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EnrichmentWarning)
        test.fit(*packed(rows))
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("test", [everyone(), SequentialTest(KEEP_ALL, efficacy=None)])
def test_it_warns_where_the_error_rate_can_pass_its_level(test):
    assert "'rare' in Stage 2" in warnings_of(test, make_rows([(6, 6), (3, 0)]))
    assert "noisy" in warnings_of(test, make_rows([(6, 6), (3, 4)], rare_sd=3.0))
    assert not warnings_of(test, make_rows([(6, 6), (3, 4)]))
    assert not warnings_of(test, make_rows([(6, 6), (5, 5)], rare_sd=3.0))


def test_a_look_names_a_subgroup_with_an_empty_arm():
    with pytest.warns(EnrichmentWarning, match="fewer than 2.*'rare'"):
        design = KLEnrichmentDesigner(subgroup="group").fit(*packed(make_rows([(0, 3)])))
    assert design.effects_[2] == 0


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5)), min_size=2, max_size=2))
def test_the_statistics_have_no_unit_and_change_sign_with_the_arms(rare_counts):
    rows = make_rows([(rare_counts[0][0] + 1, rare_counts[0][1]), rare_counts[1]])
    other = rows.assign(y=100 - 7 * rows["y"], arm=1 - rows["arm"])
    z = [everyone().fit(*packed(x)).summary()[["z_stage1", "z_stage2"]] for x in (rows, other)]
    assert np.isfinite(z[0].to_numpy()).all()
    assert z[1].to_numpy() == pytest.approx(z[0].to_numpy())


@pytest.mark.parametrize(("first", "prevalence"), [("rare", None), ("a", SHARES)])
def test_a_running_trial_is_finished_with_almost_nobody_of_a_subgroup(first, prevalence, tmp_path):
    design = ClaimDesigner(subgroup="group", populations=NESTED, prevalence=prevalence, penalty=1.0)
    trial = Trial.start(TrialProtocol(design, n_subjects=200), tmp_path / "trial.sqlite")
    X = pd.DataFrame({"group": [first, *["a", "b", "a"] * 33, "rare", *["a", "b", "a"] * 33]})
    noise = np.random.default_rng(0).normal(size=200)
    confirm = None if first == "rare" else "Nobody of the rare subgroup has come yet."
    arms = trial.screen(X[:100], ids=range(100), confirm=confirm)["treatment"].to_numpy(float)
    trial.advance(trial.look(pd.DataFrame({"id": range(100), "outcome": arms + noise[:100]})))
    later = trial.screen(X[100:], ids=range(100, 200))["treatment"].to_numpy(float)
    outcomes = pd.DataFrame({"id": range(200), "outcome": np.append(arms, later) + noise})
    assert trial.finish(outcomes).analysis.rejected_.all()


@pytest.mark.parametrize("outcome", ["normal", "times"])
def test_both_engines_plan_for_a_named_subgroup_that_stage_1_lacks(outcome):
    shares = {"a": 0.5, "b": 0.49, "rare": 0.01}
    scenario = SubgroupScenario(dict.fromkeys(shares, 1.0), prevalence=shares)
    if outcome == "times":
        scenario = SurvivalScenario(dict.fromkeys(shares, 0.3), prevalence=shares, outcome="times")
    design = NonAdaptive(subgroup=0, prevalence=shares)
    settings = {"n_subjects": 200, "closed_test": ClosedTest(populations=EVERYONE), "n_trials": 15}
    for own in (design, make_pipeline(design)):  # a pipeline needs the subjects' rows
        result = simulate(own, scenario, random_state=0, progress=False, **settings)
        assert result.summary().loc["claim_all", "value"] == 1


def test_a_misspelt_or_common_subgroup_is_not_taken_for_an_absent_one():
    X, y = packed(make_rows([(0, 0)]))
    for shares in ({"a": 0.95, "B": 0.05}, {"a": 0.4, "b": 0.3, "c": 0.3}):
        with pytest.raises(ValueError, match="prevalence"):
            NonAdaptive(subgroup="group", prevalence=shares).fit(X, y)


SIX = [0.28, 0.28, 0.17, 0.15, 0.06, 0.06]
THREE_STAGES = NonAdaptive(subgroup=0, prevalence=SIX, looks=[200 / 476, 340 / 476])


def claim_rate(scenario, n_trials, test=None):
    test = test or ClosedTest(populations=EVERYONE)
    result = simulate(
        THREE_STAGES,
        scenario,
        n_subjects=476,
        n_trials=n_trials,
        closed_test=test,
        progress=False,
        random_state=0,
    )
    assert result.trials["failure"].isna().all()
    return result.summary().loc["claim_all", "value"]


def plain_claim_rate(effects, n_trials):
    """Simulate everyone's test with a known variance, where an empty arm counts as no effect."""
    rng = np.random.default_rng(0)
    weights = np.array(SIX)
    combined = 0.0
    for size in (200, 140, 136):
        count = rng.multinomial(size, np.repeat(weights, 2) / 2, n_trials).reshape(-1, 6, 2)
        noise = (1 / np.maximum(count, 1)).sum(axis=2)
        estimates = rng.normal(effects, np.sqrt(noise)) * count.all(axis=2)
        combined += np.sqrt(size / 476) * (estimates @ weights) / np.sqrt(noise @ weights**2)
    return np.mean(combined > stats.norm.isf(0.025))


@pytest.mark.parametrize("effects", [[0.0] * 6, [0.12 / 0.88] * 4 + [-1.0] * 2, [0.3] * 6])
def test_simulated_claims_are_as_frequent_as_in_a_plain_simulation(effects):
    expected = plain_claim_rate(effects, 100_000)
    found = claim_rate(SubgroupScenario(effects, prevalence=SIX), 10_000)
    error = 3.5 * np.sqrt(expected * (1 - expected) * (1 / 10_000 + 1 / 100_000))
    # Estimating the variances costs up to 2 points of power, and must add no false claims.
    assert expected - error - 0.02 * (expected > 0.5) <= found <= expected + error


def test_simulated_restricted_means_allow_a_small_cell_that_is_lost_early():
    scenario = SurvivalScenario([0.3] * 6, horizon=0.5, prevalence=SIX)
    assert claim_rate(scenario, 30) > 0.7


@pytest.mark.thorough
def test_a_score_test_and_a_logrank_test_keep_their_level():
    binary = SubgroupScenario([0] * 6, prevalence=SIX, control_mean=0.3, outcome="binary")
    score = ClosedTest(populations=EVERYONE, statistic="score")
    assert_rate(claim_rate(binary, 10_000, score), 0.025, 10_000)
    times = SurvivalScenario([1.0] * 6, prevalence=SIX, outcome="times")
    assert_rate(claim_rate(times, 4000), 0.025, 4000)


def test_a_design_that_was_locked_while_it_avoided_small_cells_keeps_its_decision():
    """The file and the p-value are the third release's, from these same rows."""
    X, y = packed(make_rows([(5, 5), (0, 0)], effect=0.3, rare_effect=0.8))
    locked = load_design(Path(__file__).parents[1] / "released" / "claim_with_a_rare_subgroup.json")
    assert locked.population_ == "common"
    assert locked.fingerprint_ == "7030-bdf8-860a-c9b3"
    assert ClosedTest(locked).fit(X, y).pvalues_adjusted_ == pytest.approx([0.003694704, 1])
    assert clone(locked).fit(X[y["stage"] == 1], y[y["stage"] == 1]).population_ == "all"


@pytest.mark.parametrize("arm", [0, 1])
def test_it_warns_of_a_small_cell_whose_subgroup_is_noisy_in_one_arm(arm):
    rows = make_rows([(8, 8), (3, 4)])
    X, y = packed(rows)
    is_noisy = (X["group"] == "rare").to_numpy() & (y["treatment"] == arm)
    y["outcome"][is_noisy] = 2.6 * (-1.0) ** np.arange(is_noisy.sum())
    with pytest.warns(EnrichmentWarning, match="noisy"):
        everyone().fit(X, y)
