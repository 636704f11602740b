"""An analysis says when it cannot be trusted, and is quiet when it can."""

import warnings

import numpy as np
import pandas as pd
import pytest
from counted_trials import counted_trial
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.decomposition import PCA
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold, RandomizedSearchCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, KBinsDiscretizer
from sklearn.random_projection import GaussianRandomProjection
from trials import dropout_trial, words

from skenrich import (
    AdaptiveATEEstimator,
    EnrichmentWarning,
    KLEnrichmentDesigner,
    load_design,
    save_design,
    trial_outcomes,
)
from skenrich.baselines import NonAdaptive
from skenrich.confirmatory import ClaimDesigner, ClosedTest, SequentialTest
from skenrich.datasets import make_trial
from skenrich.inspection import enrichment_gain
from skenrich.model_selection import ArmStratifiedKFold
from skenrich.simulation import SubgroupScenario, simulate
from skenrich.survival import logrank_scores

every_analysis = pytest.mark.parametrize("kind", [AdaptiveATEEstimator, ClosedTest, SequentialTest])
both_modes = pytest.mark.parametrize("subgroup", ["group", None])


def cautions(analysis, X, y):
    """All that fitting warns of, as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        analysis.fit(X, y)
    return " ".join(str(x.message) for x in caught)


def plain_trial(size=400, propensity=0.5, noise=None, n_stages=2, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"group": np.arange(size) // 6 % 2, "x": rng.normal(size=size)})
    X["other"] = rng.integers(2, size=size)
    arm = np.arange(size) % 6 < round(6 * propensity)
    outcome = 0.4 * arm + (rng.normal(size=size) if noise is None else noise(X, rng))
    stage = 1 + np.arange(size) * n_stages // size
    return X, trial_outcomes(outcome, arm, stage=stage, propensity=propensity)


def first_stages(X, y, number=1):
    return X[y["stage"] <= number], y[y["stage"] <= number]


@every_analysis
@both_modes
@pytest.mark.parametrize(
    ("events", "sizes", "settings", "better", "is_liberal"),
    [
        ((5, 10), (50, 100), {}, True, True),
        ((10, 5), (100, 50), {}, False, True),
        ((47, 44), (50, 50), {"margin": 0.1}, True, True),
        ((5, 10), (50, 100), {}, False, False),  # the skewness makes this side conservative
        ((5, 10), (50, 100), {"statistic": "score"}, True, False),
        ((5, 20), (75, 75), {}, True, False),
        ((25, 50), (50, 100), {}, True, False),
    ],
)
def test_a_liberal_wald_test_of_a_binary_outcome(
    kind, subgroup, events, sizes, settings, better, is_liberal
):
    X, y = counted_trial([[events] * 2] * 2, sizes, sizes[1] / sum(sizes))
    said = cautions(
        kind(NonAdaptive(subgroup=subgroup, greater_is_better=better), **settings), X, y
    )
    assert ("may reject too often" in said) == ('statistic="score"' in said) == is_liberal


@every_analysis
@pytest.mark.parametrize(
    ("propensity", "slope", "is_liberal"), [(2 / 3, 0, True), (2 / 3, 3, True), (0.5, 0, False)]
)
def test_a_skewed_outcome_with_unequal_arms(kind, propensity, slope, is_liberal):
    X, y = plain_trial(
        360, propensity, lambda X, rng: slope * X["x"].to_numpy() + rng.lognormal(0, 0.8, len(X))
    )
    analysis = kind(NonAdaptive(subgroup="group"), outcome_learner="ridge")
    assert ("outcome is skewed" in cautions(analysis, X, y)) == is_liberal
    assert ("outcome is skewed" in words(analysis.summary())) == is_liberal


def test_the_size_that_it_predicts_is_about_the_true_one():
    design = NonAdaptive(subgroup="group", looks=[0.25, 0.5, 0.75])
    test = SequentialTest(design, efficacy=None)
    said = cautions(test, *counted_trial([[(5, 10)]] * 4, (50, 100), 2 / 3))
    predicted = float(said.partition("in about ")[2].partition("%")[0]) / 100
    rng = np.random.default_rng(0)
    sizes = np.array([50, 100])
    risks = rng.binomial(sizes, 0.1, (200_000, 4, 2)) / sizes
    stderrs = np.sqrt((risks * (1 - risks) / (sizes - 1)).sum(axis=2))
    statistics = ((risks[..., 1] - risks[..., 0]) / stderrs).sum(axis=1) / 2
    excess = np.mean(statistics > 1.96) - 0.025
    assert 0.5 * excess < predicted - 0.025 < excess  # a first-order expansion finds most of it


@every_analysis
@pytest.mark.parametrize("subgroup", [0, None])
def test_dropping_subjects_who_differ_from_the_rest(kind, subgroup):
    X, y = dropout_trial(0, 800)
    analysis = kind(NonAdaptive(subgroup=subgroup), missing="drop")
    assert "depends on the column 1 of X" in cautions(analysis, X, y)
    y["outcome"] = np.random.default_rng(0).normal(0.4 * y["treatment"])
    y["outcome"][::4] = np.nan
    assert not cautions(analysis, X, y)


def test_dropping_more_of_one_arm_matters_only_without_subgroups():
    X, y = plain_trial()
    y["outcome"][np.flatnonzero(y["treatment"])[::3]] = np.nan
    assert "depends on the arm" in cautions(AdaptiveATEEstimator(missing="drop"), X, y)
    assert not cautions(AdaptiveATEEstimator(NonAdaptive(subgroup="group"), missing="drop"), X, y)


@pytest.mark.parametrize(
    ("arms", "drift", "is_biased"),
    [([0], 0.5, True), ([1], -0.5, True), ([0], 0, False), ([0, 1], 0.5, False)],
)
def test_arms_that_lose_outcomes_in_different_stages_under_drift(arms, drift, is_biased):
    X, y = plain_trial(800)
    for stage in (1, 2):
        rows = y["stage"] == stage
        y["outcome"][rows] += drift * stage - y["outcome"][rows].mean()
    lost = np.flatnonzero((y["stage"] == 2) & np.isin(y["treatment"], arms))
    y["outcome"][lost[::5]] = np.nan
    estimator = AdaptiveATEEstimator(NonAdaptive(subgroup="group"), missing="drop")
    assert ("stage_adjusted=True" in cautions(estimator, X, y)) == is_biased
    assert not cautions(estimator.set_params(stage_adjusted=True), X, y)
    assert not cautions(estimator.set_params(stage_adjusted=False, missing="weight"), X, y)


def test_loss_by_a_prognosis_that_no_single_column_shows():
    rng = np.random.default_rng(0)
    X, y = plain_trial(800)
    columns = rng.normal(size=(800, 60))
    prognosis = columns.sum(axis=1) / np.sqrt(60)
    y["outcome"] += 2 * prognosis
    y["outcome"][(y["treatment"] == 1) & (prognosis < -1.3)] = np.nan
    X = np.column_stack([X["group"], columns])
    said = cautions(ClosedTest(NonAdaptive(subgroup=0), missing="drop"), X, y)
    assert "depends on the prognosis" in said


@every_analysis
@pytest.mark.parametrize(("n_columns", "is_selective"), [(60, True), (5, True), (60, False)])
def test_too_many_columns_for_weighting(kind, n_columns, is_selective):
    rng = np.random.default_rng(0)
    X, y = plain_trial(600)
    columns = rng.normal(size=(600, n_columns))
    y["outcome"] += columns[:, 0]
    frailty = is_selective * columns[:, 0] + rng.normal(size=600)
    y["outcome"][(y["treatment"] == 1) & (frailty < -1)] = np.nan
    X = np.column_stack([X["group"], columns])
    said = cautions(kind(NonAdaptive(subgroup=0), missing="weight"), X, y)
    assert ("outcomes for each column" in said) == (n_columns == 60 and is_selective)


@both_modes
@pytest.mark.parametrize("estimand", ["enrolled", "baseline"])
@pytest.mark.parametrize("n_kept", [0, 1])
def test_an_arm_of_a_stage_that_weighting_cannot_fill(subgroup, estimand, n_kept):
    X, y = plain_trial()
    lost = np.flatnonzero((y["stage"] == 2) & (y["treatment"] == 0))
    y["outcome"][lost[n_kept:]] = np.nan
    estimator = AdaptiveATEEstimator(
        NonAdaptive(subgroup=subgroup), estimand=estimand, missing="weight"
    )
    assert f"cannot allow for {len(lost) - n_kept} subjects of Stage 2" in cautions(estimator, X, y)


@pytest.mark.parametrize("kept", [3, 1000])
def test_stage_1_standing_in_for_the_outcomes_that_it_chose(kept):
    design = KLEnrichmentDesigner(subgroup="subgroup", penalty=1.0)
    X, y = make_trial(800, n_subgroups=2, design=design, random_state=0)
    favoured = np.flatnonzero((X["subgroup"] == 1) & (y["stage"] == 2))
    y["outcome"][favoured[np.arange(len(favoured)) % kept > 0]] = np.nan
    said = cautions(AdaptiveATEEstimator(design, missing="drop"), X, y)
    assert "lack many outcomes in subgroup 1" in said


@pytest.mark.parametrize("kind", [ClosedTest, SequentialTest])
@pytest.mark.parametrize("look", [1, 2])
def test_a_test_of_an_unfinished_stage(kind, look):
    X, y = first_stages(*plain_trial(600, n_stages=3), look)
    test = kind(
        NonAdaptive(subgroup="group", looks=[1 / 3, 2 / 3]), efficacy="pocock", missing="drop"
    )
    y["outcome"][::25] = np.nan
    assert not cautions(test, X, y)
    y["outcome"][-50:] = np.nan
    assert f"Stage {look} lacks" in cautions(test, X, y)


def search(design, grid, kind=GridSearchCV, **options):
    return kind(design, grid, cv=ArmStratifiedKFold(2), **options)


BINNED = Pipeline(
    [
        ("bins", KBinsDiscretizer(2, encode="ordinal", strategy="uniform")),
        ("design", NonAdaptive(subgroup=0)),
    ]
)
SEARCHES = {
    "subgroup": search(ClaimDesigner(subgroup="group"), {"subgroup": ["group", "other"]}),
    "populations": search(
        ClaimDesigner(subgroup="group"), {"populations": [[0, "baseline"], [1, "baseline"]]}
    ),
    "greater_is_better": search(
        NonAdaptive(), {"greater_is_better": [True, False]}, RandomizedSearchCV, n_iter=2
    ),
    "estimator__bins__n_bins": search(
        search(BINNED, {"design__missing": ["drop"]}), {"estimator__bins__n_bins": [2, 3]}
    ),
    "bins__n_bins": search(BINNED, {"bins__n_bins": [2, 3]}),
}


@every_analysis
@pytest.mark.parametrize("chosen", SEARCHES)
def test_a_search_that_chose_the_hypotheses(kind, chosen):
    assert f"A search chose '{chosen}'" in cautions(kind(SEARCHES[chosen]), *plain_trial())


class BestMarker(TransformerMixin, BaseEstimator):
    """A user's step whose tags do not say that it reads the outcomes."""

    def __init__(self, needs_outcomes=True):
        self.needs_outcomes = needs_outcomes

    def fit(self, X, y=None):
        self.column_ = "other"
        if self.needs_outcomes or y is not None:
            self.column_ = "group" if np.isfinite(y["outcome"]).any() else "other"
        return self

    def transform(self, X):
        return X[[self.column_]]


@every_analysis
@pytest.mark.parametrize("needs_outcomes", [True, False])
def test_a_users_step_that_reads_the_outcomes(kind, needs_outcomes):
    design = make_pipeline(BestMarker(needs_outcomes), NonAdaptive(subgroup=0))
    assert "BestMarker learns from the outcomes" in cautions(kind(design), *plain_trial())


def test_a_step_that_is_only_random_is_not_taken_for_one():
    design = make_pipeline(GaussianRandomProjection(2), NonAdaptive())
    assert not cautions(ClosedTest(design), *plain_trial())


def test_the_winner_of_such_a_search_remembers_it(tmp_path):
    X, y = plain_trial()
    designs = [NonAdaptive(subgroup="group"), NonAdaptive(subgroup="other")]
    fitted = search(make_pipeline(designs[0]), {"nonadaptive": designs}).fit(*first_stages(X, y))
    save_design(fitted, tmp_path / "design.json")
    winner = fitted.best_estimator_[-1]
    for design in (fitted, winner, FrozenEstimator(fitted), load_design(tmp_path / "design.json")):
        assert "A search chose 'subgroup'" in cautions(ClosedTest(design), X, y)


@pytest.mark.parametrize(
    "design",
    [
        search(ClaimDesigner(subgroup="other"), {"subgroup": ["group"], "penalty": [5, 9]}),
        search(
            KLEnrichmentDesigner(min_acceptance_rate=1.0, cv=2),
            [{"cate_learner": [Ridge()], "cate_learner__alpha": [1, 9]}, {"penalty": [1, 2]}],
        ),
        search(make_pipeline(PCA(), NonAdaptive()), {"pca__n_components": [1, 2]}),
    ],
)
def test_searches_over_learners_and_penalties_are_quiet(design):
    assert not cautions(ClosedTest(design), *plain_trial())


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"populations": [0, "baseline"]}, ["chose among 0, 1, 'baseline'", "of 0, 'baseline'"]),
        ({"populations": {0: [1], 1: [1], "baseline": "baseline"}}, ["chose among"]),
        ({"margin": 0.1}, ["superiority", "a margin of 0.1"]),
        ({"alpha": 0.01}, ["alpha=0.025", "alpha=0.01"]),
    ],
)
def test_a_closed_test_that_is_not_its_designs(settings, expected):
    design = ClaimDesigner(subgroup="group", penalty=9)
    said = cautions(ClosedTest(design, **settings), *plain_trial())
    with pytest.warns(EnrichmentWarning) as caught:
        simulate(
            design,
            SubgroupScenario([0.3, 0.3]),
            n_subjects=200,
            n_trials=5,
            closed_test=ClosedTest(**settings),
        )
    for part in expected:
        assert part in said
        assert part in str(caught[0].message)


def test_the_same_family_under_other_names_is_quiet():
    family = {"all": "baseline", "second": [1], "first": [0]}
    test = ClosedTest(ClaimDesigner(subgroup="group", penalty=9), populations=family)
    assert not cautions(test, *plain_trial())


@pytest.mark.parametrize("kind", [AdaptiveATEEstimator, SequentialTest])
@both_modes
def test_a_test_in_the_other_direction(kind, subgroup):
    said = cautions(kind(NonAdaptive(subgroup=subgroup), alternative="less"), *plain_trial())
    assert "alternative='less', but the design has greater_is_better=True" in said


@every_analysis
@both_modes
@pytest.mark.parametrize("survival", [False, True])
@pytest.mark.parametrize(
    ("propensity", "expected"),
    [(2 / 3, "60 treated and 120 control subjects, but the design"), (0.5, "the other way round")],
)
def test_arms_that_were_swapped_after_the_lock(kind, subgroup, survival, propensity, expected):
    X, y = plain_trial(360, propensity)
    if survival:
        scores = logrank_scores(np.exp(y["outcome"]), np.ones(360), strata=[y["stage"], X["group"]])
        y = trial_outcomes(scores, y["treatment"], stage=y["stage"], propensity=propensity)
    design = NonAdaptive(subgroup=subgroup).fit(*first_stages(X, y))
    said = cautions(kind(design), X, y)
    # Ready-made scores have a warning of their own, with a tilt or with unequal arms.
    assert (
        "ready-made" in said if survival and (subgroup is None or propensity != 0.5) else not said
    )
    assert expected not in said
    y["treatment"][:180] = 1 - y["treatment"][:180]
    assert expected in cautions(kind(design), X, y)


@every_analysis
@both_modes
def test_another_propensity_or_other_outcomes_than_the_designs(kind, subgroup):
    X, y = plain_trial()
    design = NonAdaptive(subgroup=subgroup).fit(*first_stages(X, y))
    y["propensity"][:200] = 0.55
    assert "propensity is 0.55, but the design was fitted with 0.5" in cautions(kind(design), X, y)
    y["outcome"][0] += 3
    assert "Stage 1 outcomes differ" in cautions(kind(design), X, y)


@both_modes
@pytest.mark.parametrize(("n_treated", "is_doubted"), [(134, True), (72, True), (120, False)])
def test_an_assumed_propensity_that_the_arms_make_doubtful(subgroup, n_treated, is_doubted):
    X, y = plain_trial(205)
    arm = np.random.default_rng(0).permutation(205) < n_treated
    said = cautions(NonAdaptive(subgroup=subgroup), X, trial_outcomes(y["outcome"] + arm, arm))
    assert ("unlikely at the assumed probability of 0.5" in said) == is_doubted


@pytest.mark.parametrize(
    "analysis",
    [
        AdaptiveATEEstimator(),
        AdaptiveATEEstimator(cv=KFold(3, shuffle=True), estimand="weighted"),
        AdaptiveATEEstimator(NonAdaptive(subgroup="group"), inference="bootstrap", n_bootstrap=50),
        ClosedTest(KLEnrichmentDesigner(Ridge()), random_state=None),
        SequentialTest(looks=[0.5], random_state=None),
    ],
)
def test_no_seed_is_one_fixed_seed(analysis):
    X, y = plain_trial()
    unseeded = [pd.DataFrame(analysis.fit(X, y).summary()) for _ in range(2)]
    seeded = type(analysis)(**analysis.get_params(deep=False) | {"random_state": 0})
    for table in unseeded:
        pd.testing.assert_frame_equal(table, pd.DataFrame(seeded.fit(X, y).summary()))


def test_no_seed_is_one_fixed_seed_in_the_test_of_a_gain():
    X, y = first_stages(*plain_trial(600))
    design = KLEnrichmentDesigner(Ridge(), cv=2)
    assert len({enrichment_gain(design, X, y).pvalue for _ in range(2)}) == 1


@every_analysis
@pytest.mark.parametrize("seed", [np.random.default_rng(0), np.random.RandomState(0)])
def test_a_generator_is_named_only_where_it_matters(kind, seed):
    X, y = plain_trial()
    assert "is a generator" in cautions(kind(NonAdaptive(), random_state=seed), X, y)
    assert not cautions(kind(NonAdaptive(subgroup="group"), random_state=seed), X, y)


@pytest.mark.parametrize("step", ["refitted", "frozen", "stateless"])
def test_stage_1_moves_only_under_a_pipeline_that_says_so(step):
    X, y = plain_trial(600, n_stages=3)
    transformer = {
        "refitted": PCA(2),
        "frozen": FrozenEstimator(PCA(2).fit(X[:200])),
        "stateless": FunctionTransformer(np.tanh),
    }[step]
    test = SequentialTest(make_pipeline(transformer, NonAdaptive(looks=[1 / 3, 2 / 3])))
    early = test.fit(*first_stages(X, y)).summary()["statistic"][1]
    said = cautions(test, X, y)
    has_moved = test.summary()["statistic"][1] != pytest.approx(early, abs=1e-9)
    assert has_moved == ("FrozenEstimator" in said) == (step == "refitted")


@both_modes
@pytest.mark.parametrize("settings", [{}, {"statistic": "score"}, {"scale": "ratio"}])
def test_a_finished_stage_keeps_its_statistic(subgroup, settings):
    X, y = counted_trial([[(9, 0), (7, 0)], [(8, 6), (9, 7)], [(8, 5), (9, 9)]], 40)
    design = NonAdaptive(subgroup=subgroup, looks=[1 / 3, 2 / 3])
    test = SequentialTest(design, outcome_learner="ridge", missing="weight", **settings)
    y["outcome"][170::7] = np.nan
    paths = [test.fit(*first_stages(X, y, look)).summary()["statistic"] for look in (1, 2, 3)]
    np.testing.assert_allclose(paths[0], paths[2][:1])
    np.testing.assert_allclose(paths[1], paths[2][:2])
