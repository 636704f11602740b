"""Log-rank tests and weighted scores against plain loops, and what must leave them unchanged."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.stats import norm

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner, trial_outcomes
from skenrich._stats.batching import stack
from skenrich._stats.life_table import weighted_scores
from skenrich._stats.logrank import LogrankTest
from skenrich._stats.prognosis import fit_prognosis
from skenrich._stats.risk_sets import RiskSets
from skenrich.baselines import NonAdaptive
from skenrich.confirmatory import ClosedTest, SequentialTest
from skenrich.survival import logrank_scores

SEEDS = st.integers(0, 10**6)
N_TIMES = st.sampled_from([1, 4, 10**6])
FEW = settings(max_examples=4)


def plain_scores(time, event, treated):
    def uncensored(arm, t):
        chance = 1.0
        for s in np.unique(time[(treated == arm) & ~event & (time < t)]):
            own = treated == arm
            lost = np.sum(own & (time == s) & ~event)
            chance *= 1 - lost / (lost + np.sum(own & (time > s)))
        return chance

    scores, share = np.zeros(len(time)), treated.mean()
    for t in np.unique(time[event]):
        chances = uncensored(False, t), uncensored(True, t)
        hazard = np.sum(event & (time == t)) / np.sum(time >= t)
        for i in np.flatnonzero(time >= t):
            weight = chances[not treated[i]] / ((1 - share) * chances[0] + share * chances[1])
            scores[i] += weight * (hazard - (event[i] and time[i] == t))
    return scores


def plain_moments(time, event, treated, ratio):
    """One stratum's E − O among the treated, and its variance."""
    score = variance = 0.0
    for t in np.unique(time[event]):
        at_risk, ends = time >= t, event & (time == t)
        size, n_ends, exposed = at_risk.sum(), ends.sum(), ratio * np.sum(at_risk & treated)
        chance = exposed / (exposed + np.sum(at_risk & ~treated))
        score += n_ends * chance - np.sum(ends & treated)
        variance += n_ends * chance * (1 - chance) * (size - n_ends) / max(size - 1, 1)
    return score, variance


def plain_z(y, group, weights, ratio):
    """Stratified by stage and group, with a weight for each group."""
    score = variance = 0.0
    for stage in np.unique(y["stage"]):
        for label, weight in enumerate(weights):
            rows = y[(y["stage"] == stage) & (group == label)]
            own = plain_moments(rows["outcome"], rows["event"], rows["treatment"] == 1, ratio)
            score, variance = score + weight * own[0], variance + weight**2 * own[1]
    return score / np.sqrt(variance)


def plain_ratio(y, group, weights):
    return brentq(lambda ratio: plain_z(y, group, weights, ratio), 0.05, 20, xtol=1e-10)


def batch(seed, shape, n_times):
    rng = np.random.default_rng(seed)
    time = rng.integers(n_times, size=shape).astype(float)
    return time, rng.random(shape) < 0.6, rng.random(shape) < 0.4, rng.integers(3, size=shape)


@given(SEEDS, st.integers(2, 25), N_TIMES)
def test_weighted_scores_match_a_plain_version(seed, size, n_times):
    time, event, treated, _ = batch(seed, size, n_times)
    treated[:2] = False, True
    expected = plain_scores(time, event, treated)
    assert weighted_scores(time, event, treated) == pytest.approx(expected, abs=1e-10)


@given(SEEDS, N_TIMES)
def test_without_dropout_weighted_scores_are_logrank_scores(seed, n_times):
    time, _, treated, _ = batch(seed, 40, n_times)
    end = np.quantile(time, 0.7) + 0.5
    time, event = np.minimum(time, end), time < end
    expected = np.asarray(logrank_scores(time, event))
    assert weighted_scores(time, event, treated) == pytest.approx(expected, abs=1e-10)


@given(SEEDS, st.integers(1, 30), N_TIMES, st.sampled_from([0.0, -0.4, 1.0]))
def test_the_risk_sets_of_a_batch_match_a_plain_version(seed, size, n_times, effect):
    columns = batch(seed, (3, size), n_times)
    sets = RiskSets.of(*columns, 4)  # the last stratum is empty
    expected, _, variance = sets.moments(effect)
    for trial, stratum in np.ndindex(3, 4):
        time, event, treated = (x[trial][columns[3][trial] == stratum] for x in columns[:3])
        found = (expected - sets.observed)[trial, stratum], variance[trial, stratum]
        assert found == pytest.approx(plain_moments(time, event, treated, np.exp(-effect)))
        assert sets.n_events[trial, stratum] == event.sum()


def results_of(test):
    return np.array([test.statistic(0.0), test.statistic(0.3), test.n_events, *test.solve()])


@given(SEEDS, st.integers(1, 30), N_TIMES)
def test_a_trial_has_the_same_results_alone_taken_and_stacked(seed, size, n_times):
    columns = batch(seed, (4, size), n_times)
    if seed % 2:  # a trial without ties, beside some that may have them
        columns[0][0] = np.arange(size)
    weights = np.random.default_rng(seed).integers(3, size=(4, 3, 2)).astype(float)
    whole = LogrankTest.of([RiskSets.of(*columns, 3)], weights)
    expected = results_of(whole)
    alone = [
        LogrankTest.of([RiskSets.of(*(x[[i]] for x in columns), 3)], weights[[i]]) for i in range(4)
    ]
    for i, test in enumerate(alone):
        np.testing.assert_allclose(results_of(test), expected[:, [i]], atol=1e-9)
    np.testing.assert_allclose(results_of(stack(alone)), expected, atol=1e-9)
    for rows in (np.array([3, 0, 0]), np.array([True, False, False, True]), slice(1, 3)):
        np.testing.assert_allclose(results_of(whole.take(rows)), expected[:, rows], atol=1e-9)


@given(SEEDS, st.integers(1, 30), N_TIMES)
def test_joined_populations_keep_their_own_results(seed, size, n_times):
    tests = [LogrankTest.of([RiskSets.of(*batch(seed + j, (3, size), n_times), 3)]) for j in (0, 1)]
    expected = np.concatenate([results_of(test) for test in tests], axis=2)
    np.testing.assert_allclose(results_of(LogrankTest.join(tests)), expected, atol=1e-9)


def draw(seed, size=240, n_stages=2, step=None):
    """X holds a subgroup and a prognostic covariate. Later stages have more of subgroup 0."""
    rng = np.random.default_rng(seed)
    stage = 1 + np.arange(size) * n_stages // size
    group = 1 * (rng.random(size) < np.where(stage == 1, 0.5, 0.3))
    x, arm = rng.normal(size=size), rng.integers(2, size=size)
    due = rng.exponential(10 * np.exp(0.6 * x + 0.3 * group + arm * (0.5 - 0.4 * group)))
    lost = rng.exponential(60 / (1 + arm))
    time = np.minimum(due, lost)
    time = time if step is None else np.ceil(time / step) * step
    y = trial_outcomes(time, arm, event=due <= lost, stage=stage, propensity=0.5)
    return np.column_stack([group, x]), y


@FEW
@given(SEEDS, st.sampled_from([None, 2]), st.sampled_from([0, 1.25]))
def test_a_kl_design_weights_each_subgroup_by_baseline_share_over_its_own(seed, step, margin):
    X, y = draw(seed, step=step)
    group, late = X[:, 0].astype(int), y["stage"] == 2
    design = KLEnrichmentDesigner(subgroup=0, penalty=1.0)
    baseline = np.bincount(group[~late]) / np.sum(~late)
    row = ClosedTest(design, margin=margin).fit(X, y).summary().loc["baseline"]
    weights = baseline / np.bincount(group[late])
    assert row["z_stage1"] == pytest.approx(plain_z(y[~late], group[~late], [1, 1], margin or 1))
    assert row["z_stage2"] == pytest.approx(plain_z(y[late], group[late], weights, margin or 1))
    assert row["effect_stage2"] == pytest.approx(plain_ratio(y[late], group[late], weights))
    for estimand, weights in [("baseline", baseline / np.bincount(group)), ("enrolled", [1, 1])]:
        result = AdaptiveATEEstimator(design, estimand=estimand, margin=margin).fit(X, y)
        assert norm.isf(result.pvalue_) == pytest.approx(plain_z(y, group, weights, margin or 1))
        limits = [plain_z(y, group, weights, x) for x in (result.ate_, *result.conf_int())]
        assert limits == pytest.approx(norm.ppf([0.5, 0.025, 0.975]), abs=1e-6)


def make_design(mode, **options):
    subgroup = None if mode == "tilt" else 0
    return KLEnrichmentDesigner(subgroup=subgroup, penalty=5.0, random_state=0, **options)


def analysis(kind, mode, design=None, **options):
    learner = "ridge" if mode == "adjusted" else None
    return kind(design or make_design(mode), outcome_learner=learner, **options)


def estimate_of(mode, X, y, **options):
    result = analysis(AdaptiveATEEstimator, mode, **options).fit(X, y)
    return np.array([result.ate_, *result.conf_int(), result.pvalue_])


def remade(y, time=None, arm=None, **options):
    time = y["outcome"] if time is None else time
    arm = y["treatment"] if arm is None else arm
    return trial_outcomes(time, arm, event=y["event"], stage=y["stage"], propensity=0.5, **options)


MODES = pytest.mark.parametrize("mode", ["subgroups", "adjusted", "tilt"])


@MODES
@FEW
@given(SEEDS, st.sampled_from([1 / 30.4375, 86400e9, 1e-9]))
def test_no_result_depends_on_the_unit_of_time(mode, seed, unit):
    X, y = draw(seed, step=1)
    entry = np.random.default_rng(seed).integers(1000, size=len(y))
    time = (entry + y["outcome"]) * unit - entry * unit  # its ties differ by rounding
    assert estimate_of(mode, X, remade(y, time)) == pytest.approx(estimate_of(mode, X, y))


@pytest.mark.parametrize("unit", [1 / 30.4375, 86400.0])
def test_restricted_means_go_as_the_unit_of_time(unit):
    X, y = draw(0, step=1)
    design = NonAdaptive(subgroup=0)
    expected = estimate_of("subgroups", X, remade(y, horizon=7), design=design)
    scaled = remade(y, y["outcome"] * unit, horizon=7 * unit)
    found = estimate_of("subgroups", X, scaled, design=design)
    assert found == pytest.approx(expected * [unit, unit, unit, 1])


@MODES
@FEW
@given(SEEDS, st.sampled_from([None, 4]))
def test_no_result_depends_on_the_order_of_rows(mode, seed, step):
    X, y = draw(seed, step=step)
    order = np.random.default_rng(seed).permutation(len(y))
    assert estimate_of(mode, X[order], y[order]) == pytest.approx(estimate_of(mode, X, y))


@FEW
@given(SEEDS, st.sampled_from([None, 4]), st.sampled_from([0, 1.3]))
def test_swapping_the_arms_inverts_the_ratio(seed, step, margin):
    X, y = draw(seed, step=step)
    ratio, low, high, pvalue = estimate_of("subgroups", X, y, margin=margin)
    design = make_design("subgroups", greater_is_better=False)
    swapped = remade(y, arm=1 - y["treatment"])
    found = estimate_of("subgroups", X, swapped, design=design, margin=margin)
    assert found == pytest.approx([1 / ratio, 1 / high, 1 / low, pvalue])


@given(SEEDS, st.sampled_from([None, 4]))
@FEW
def test_swapping_the_arms_inverts_the_ratio_of_the_working_model(seed, step):
    """With the index held fixed, as the folds of a learned one go by the arm."""
    X, y = draw(seed, step=step)
    group, weights, found = X[:, 0].astype(int), np.exp(X[:, 1] / 2), []
    for treated in (y["treatment"] == 1, y["treatment"] == 0):
        subjects = y["outcome"], y["event"], treated
        prognosis = fit_prognosis(*subjects, X[:, 1], y["stage"], group)
        strata = 2 * (y["stage"] - 1) + group
        test = LogrankTest.of([RiskSets.adjusted(*subjects, strata, 4, weights, prognosis)])
        found.append([test.solve().effect.item(), test.statistic(0.0).item()])
    assert found[0] == pytest.approx(-np.array(found[1]))


@MODES
@pytest.mark.parametrize("longer", [True, False])
@settings(max_examples=3)
@given(SEEDS, st.sampled_from([None, 4]), st.sampled_from([0, 1.1, 1.5]))
def test_the_interval_excludes_the_null_exactly_when_the_test_rejects(
    mode, longer, seed, step, margin
):
    X, y = draw(seed, step=step)
    design = make_design(mode, greater_is_better=longer)
    result = analysis(AdaptiveATEEstimator, mode, design, margin=margin).fit(X, y)
    # At a level equal to the p-value, a limit is the null itself.
    null = (margin or 1) ** (1 if longer else -1)
    is_below = (result.pvalue_ < 0.5) == longer
    limits = result.conf_int(2 * min(result.pvalue_, 1 - result.pvalue_))
    assert limits[is_below] == pytest.approx(null)


@MODES
@pytest.mark.parametrize("longer", [True, False])
def test_the_repeated_interval_ends_at_the_margin_where_the_decision_turns(mode, longer):
    X, y = draw(1, step=1)
    y = y if longer else remade(y, arm=1 - y["treatment"])
    y["outcome"] *= np.where((y["treatment"] == 1) == longer, 0.6, 1)  # so that a margin is needed
    y = remade(y)
    design = make_design(mode, greater_is_better=longer)
    low, high = analysis(SequentialTest, mode, design, margin=1.1).fit(X, y).conf_int()
    edge = high if longer else 1 / low
    for factor in (0.9999, 1.0001):
        test = analysis(SequentialTest, mode, design, margin=edge * factor).fit(X, y)
        assert test.rejected_ == (factor > 1)


@MODES
@pytest.mark.parametrize("horizon", [None, 5])
@settings(max_examples=2)
@given(SEEDS)
def test_a_finished_stage_does_not_move_at_later_looks(mode, horizon, seed):
    X, y = draw(seed, 360, n_stages=3)
    y = remade(y, horizon=horizon)
    design = make_design(mode, looks=[1 / 3, 2 / 3])
    paths = []
    for look in (1, 2, 3):
        rows = y["stage"] <= look
        test = analysis(SequentialTest, mode, design, efficacy=None).fit(X[rows], y[rows])
        paths.append(test.summary()[["effect", "stderr", "stage_pvalue"]].to_numpy())
    for path in paths[:2]:
        assert path == pytest.approx(paths[2][: len(path)], rel=1e-9)
