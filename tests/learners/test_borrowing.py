"""Earlier evidence: how far it is trusted, what it can be, and that it stays out of tests and files."""

import copy
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.ensemble import RandomForestRegressor
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skenrich import (
    AdaptiveATEEstimator,
    EnrichmentWarning,
    KLEnrichmentDesigner,
    load_design,
    save_design,
    trial_outcomes,
)
from skenrich._kernels.averaging import averages
from skenrich._kernels.borrowing import with_earlier_model
from skenrich._kernels.forms import blend
from skenrich.confirmatory import ClosedTest
from skenrich.datasets import make_trial
from skenrich.inspection import explain
from skenrich.learners import BorrowingLearner, DRLearner, ModelAveragingRegressor
from skenrich.model_selection import ArmStratifiedKFold
from skenrich.simulation import ResampledScenario, simulate

EARLIER = make_trial(400, random_state=10)
NEW = make_trial(300, random_state=11)
FRESH, _ = make_trial(2000, random_state=12)


def truth(X):
    return 0.3 + 0.5 * X["x0"]


def tilt(learner, **settings):
    return KLEnrichmentDesigner(
        learner, penalty="auto", min_acceptance_rate=1 / 3, random_state=0, **settings
    )


def error_of(learner, X=FRESH):
    return np.std(learner.predict(X) - truth(X))


def test_a_blend_is_the_weighted_sum():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 4))
    y = X[:, 0] * X[:, 1] + (X[:, 2] > 0) * (X[:, 3] > 0) + rng.normal(size=300)
    first, second = (x.form for x in averages(X, y, [np.arange(200), np.arange(100, 300)]))
    expected = 0.3 * first.predict(X) - 2 * second.predict(X) + 5
    assert blend([first, second], [0.3, -2], 5).predict(X) == pytest.approx(expected)


def test_the_trust_in_a_model_is_a_posterior_probability():
    """Where the evidence applies with the prior chance, the trust says how often it did."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 2))
    predicted = 0.15 * np.sin(9 * X[:, 0])  # no model of the average resembles it
    applies = rng.random(1500) < 0.6
    slopes = applies * rng.choice([0.5, 1, 2, 4], 1500)
    y = slopes[:, None] * predicted + rng.normal(size=(1500, 150))
    trust = np.array(
        [x.trust for x in with_earlier_model(X, y, [np.arange(150)] * 1500, predicted, 0.6)]
    )
    for band in (trust < 0.4, trust > 0.7):
        error = np.sqrt(np.mean(trust[band] * (1 - trust[band])) / band.sum())
        assert abs(applies[band].mean() - trust[band].mean()) < 3.5 * error


def test_it_borrows_what_agrees_and_not_what_misleads():
    errors = []
    trusts = []
    for seed in range(12):
        earlier, new = (make_trial(size, random_state=seed + size) for size in (600, 120))
        swapped = earlier[0].rename(columns={"x0": "x3", "x3": "x0"}), earlier[1]
        learners = [
            BorrowingLearner(x, trust=trust).fit(*new)
            for x, trust in ((earlier, 0), (earlier, 0.6), (swapped, 0.6))
        ]
        errors.append(list(map(error_of, learners)))
        trusts.append([learner.trust_ for learner in learners])
    alone, helped, _ = np.mean(errors, axis=0)
    assert helped < 0.7 * alone
    none, agreed, misled = np.mean(trusts, axis=0)
    assert none == 0
    assert misled < 0.3 < 0.7 < agreed


def test_without_trust_it_is_model_averaging():
    plain = tilt(None).fit(*NEW)
    assert tilt(BorrowingLearner(EARLIER, trust=0)).fit(*NEW).predict(FRESH) == pytest.approx(
        plain.predict(FRESH)
    )


@settings(max_examples=5, deadline=None, derandomize=True, phases=[Phase.generate])
@given(st.floats(-50, 50), st.floats(-5, 5), st.sampled_from([1e-3, 40.0]))
def test_the_earlier_trials_level_and_unit_do_not_matter(shift, effect, unit):
    X, y = EARLIER
    outcome = unit * (y["outcome"] + shift + effect * y["treatment"])
    other = trial_outcomes(
        outcome, np.where(y["treatment"], "drug", "dummy"), control="dummy", propensity=0.5
    )
    found, expected = (BorrowingLearner((X, x)).fit(*NEW) for x in (other, y))
    assert found.trust_ == pytest.approx(expected.trust_, abs=1e-6)
    assert found.predict(FRESH) == pytest.approx(expected.predict(FRESH), abs=1e-6)


def test_it_bridges_another_allocation_a_shifted_population_and_fewer_columns():
    rng = np.random.default_rng(0)
    found = []
    for seed in range(10):
        X = pd.DataFrame(rng.normal([0, 0, 1], size=(1500, 3)), columns=["old", "x1", "x0"])
        arm = rng.random(1500) < 0.75
        earlier = X, trial_outcomes(truth(X) * arm + rng.normal(size=1500), arm)
        learner = BorrowingLearner(earlier).fit(*make_trial(100, random_state=seed))
        found.append([learner.trust_, error_of(learner)])
    trust, error = np.median(found, axis=0)
    assert trust > 0.6  # the prior
    assert error < 0.15  # of an effect whose SD is 0.5


def with_column(name, values):
    return EARLIER[0].assign(**{name: values}), EARLIER[1]


@pytest.mark.parametrize(
    ("earlier", "message"),
    [
        ((EARLIER[0].add_prefix("old_"), EARLIER[1]), "none of the new trial's columns"),
        ((EARLIER[0].to_numpy(), EARLIER[1]), "cannot be matched"),
        (with_column("x2", 18 * EARLIER[0]["x2"]), "x2 lies from .* another unit"),
        (with_column("x2", EARLIER[0]["x2"] + 10), "another unit"),
        (with_column("x2", ["low", "high"] * 200), "cannot be read as the new trial's"),
        (make_trial(400, outcome="binary", random_state=0), "outcome is binary"),
        (make_trial(12, random_state=0), "at least 10 in each arm"),
        ((EARLIER[0], EARLIER[1]["outcome"]), "In the earlier trial"),
        (EARLIER[0], "must be a pair"),
        (Ridge, "must be a pair"),
        (LogisticRegression().fit(EARLIER[0], EARLIER[1]["treatment"]), "is a classifier"),
        (Ridge().fit(EARLIER[0].add_prefix("old_"), EARLIER[1]["outcome"]), "which X lacks"),
        (lambda X: X, "one number per row"),
    ],
)
def test_what_cannot_be_bridged_is_refused(earlier, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tilt(BorrowingLearner(earlier)).fit(*NEW)


def test_other_labels_and_missing_outcomes_are_not_passed_over():
    X, y = NEW
    with pytest.raises(ValueError, match="none of the new trial's labels"):
        BorrowingLearner(with_column("sex", ["M", "F"] * 200)).fit(
            X.assign(sex=["male", "female"] * 150), y
        )
    gaps = EARLIER[1].copy()
    gaps["outcome"][:7] = np.nan
    with pytest.raises(ValueError, match="7 of the earlier trial's 400"):
        BorrowingLearner((EARLIER[0], gaps)).fit(X, y)
    assert BorrowingLearner((EARLIER[0], gaps), missing="drop").fit(X, y).trust_ > 0.6
    with pytest.raises(NotFittedError):
        BorrowingLearner(Ridge()).fit(X, y)
    with pytest.raises(ValueError, match="passed through those steps"):
        make_pipeline(StandardScaler(), tilt(BorrowingLearner(EARLIER))).fit(X, y)


def test_its_own_rows_draw_a_warning():
    X, y = NEW
    overlapping = pd.concat([EARLIER[0], X[:20]]), np.concatenate([EARLIER[1], y[:20]])
    with pytest.warns(
        EnrichmentWarning, match="20 of these 300 subjects seem to be in the earlier"
    ):
        tilt(BorrowingLearner(overlapping)).fit(X, y)


@pytest.mark.filterwarnings("error")
def test_subjects_who_are_only_alike_draw_none():
    earlier, new = ((X.round(), y) for X, y in (EARLIER, NEW))
    assert 0 <= BorrowingLearner(earlier).fit(*new).trust_ <= 1


def fitted_models():
    from econml.dml import LinearDML
    from econml.metalearners import TLearner

    X, y = EARLIER
    arguments = y["outcome"], y["treatment"].astype(int)
    scores = 2 * (2 * y["treatment"] - 1) * y["outcome"]
    ridge = Ridge().fit(X[["x1", "x0"]], scores)
    double = LinearDML(model_y=Ridge(), model_t=Ridge(), random_state=0).fit(
        *arguments, X=X[["x2", "x0"]]
    )
    meta = TLearner(models=Ridge()).fit(*arguments, X=X.to_numpy())
    return [
        ridge,
        double,
        meta,
        DRLearner(ModelAveragingRegressor(), random_state=0).fit(X[["x0"]], y),
    ]


def test_any_fitted_model_is_kept_through_clones_and_a_bare_one_draws_a_warning():
    for model in fitted_models():
        for evidence in (model, FrozenEstimator(model) if hasattr(model, "get_params") else truth):
            design = clone(tilt(BorrowingLearner(evidence))).fit(*NEW)
            assert design.cate_learner_.trust_ > 0.6
        with pytest.warns(EnrichmentWarning, match="fitted afresh.*BorrowingLearner"):
            tilt(model).fit(*NEW)


def test_a_design_keeps_the_model_as_it_was():
    model = Ridge().fit(EARLIER[0], truth(EARLIER[0]))
    design = tilt(BorrowingLearner(model)).fit(*NEW)
    before = design.predict(FRESH)
    model.fit(EARLIER[0], -truth(EARLIER[0]))
    assert design.predict(FRESH) == pytest.approx(before)
    assert model.random_state is None


@pytest.mark.parametrize("evidence", [EARLIER, truth], ids=["trial", "function"])
def test_it_weights_the_first_block_and_no_earlier_outcome_enters_a_test(evidence):
    learner = BorrowingLearner(evidence)
    design = tilt(learner, looks=[1 / 3, 2 / 3])
    X, y = make_trial(600, design=design, random_state=0)
    weighted = AdaptiveATEEstimator(design, estimand="weighted", cate_learner=learner).fit(X, y)
    assert len(np.unique(weighted.weights_[y["stage"] == 1].round(9))) > 120
    # Given the subjects, the tests that use no weights are those of a design that borrowed nothing.
    enrolled = AdaptiveATEEstimator(design, cate_learner=learner).fit(X, y)
    assert enrolled.pvalue_ == AdaptiveATEEstimator().fit(X, y).pvalue_


def test_a_search_can_choose_the_trust():
    grid = {"cate_learner__trust": [0, 0.9]}
    search = GridSearchCV(tilt(BorrowingLearner(EARLIER)), grid, cv=ArmStratifiedKFold(3))
    search.fit(*make_trial(150, random_state=1))
    assert search.best_params_ == {"cate_learner__trust": 0.9}
    assert explain(search, FRESH)["influence"].idxmax() == "x0"
    assert "chance that the earlier evidence applies" in repr(search.best_estimator_.summary())


@pytest.mark.parametrize("is_model", [False, True])
def test_it_locks_as_plain_data_without_a_row(is_model, tmp_path):
    evidence = (
        DRLearner(random_state=0).fit(EARLIER[0][["x0", "x2"]], EARLIER[1]) if is_model else EARLIER
    )
    design = tilt(BorrowingLearner(evidence))
    X, y = make_trial(600, design=design, random_state=0)
    design.fit(X[:300], y[:300])
    path = tmp_path / "design.json"
    save_design(design, path)
    text = path.read_text()
    assert json.loads(text)["models"] is None
    values = np.concatenate([EARLIER[1]["outcome"], EARLIER[0]["x1"], X["x1"]])
    assert sum(repr(float(value))[:12] in text for value in values) <= 4  # a column's extremes

    loaded = load_design(path)
    assert loaded.acceptance_probability(FRESH) == pytest.approx(
        design.acceptance_probability(FRESH)
    )
    assert loaded.cate_learner_.trust_ == design.cate_learner_.trust_
    assert ClosedTest(loaded).fit(X, y).pvalues_adjusted_ == pytest.approx(
        ClosedTest(design).fit(X, y).pvalues_adjusted_
    )
    if not is_model:
        with pytest.raises(ValueError, match="keeps no row of the earlier trial"):
            clone(loaded).fit(X[:300], y[:300])


def test_planning_from_the_same_trial_flatters_unless_it_is_drawn_afresh():
    """The source has no real differences, so its chance ones are all that there is to learn."""
    source = make_trial(150, effect="flat", random_state=0)
    scenario = ResampledScenario(*source, n_neighbors=5)
    design = KLEnrichmentDesigner(
        BorrowingLearner(source, trust=1), penalty=0.01, utility="effect", min_acceptance_rate=0.3
    )
    options = {"n_subjects": 80, "n_trials": 10, "random_state": 0}
    with pytest.warns(EnrichmentWarning, match="counts twice"):
        twice = simulate(design, scenario, **options)
    afresh = simulate(design, scenario, redraw_earlier=True, **options)
    assert "counts twice" not in repr(afresh)
    assert not np.allclose(twice.trials["target"], afresh.trials["target"])

    design.set_params(cate_learner__earlier=truth)
    with pytest.warns(EnrichmentWarning, match="If the earlier model was fitted on"):
        simulate(design, scenario, **options)
    with pytest.raises(ValueError, match="cannot be drawn afresh"):
        simulate(design, scenario, redraw_earlier=True, **options)


def test_a_model_that_has_seen_stage_one_is_caught():
    forest = RandomForestRegressor(10, min_samples_leaf=3)
    design = KLEnrichmentDesigner(forest, penalty=10.0, random_state=0)
    X, y = make_trial(400, effect="flat", design=design, random_state=0)
    own = BorrowingLearner(copy.deepcopy(design.fit(X[:200], y[:200]).cate_learner_))
    with pytest.raises(ValueError, match="design fitted on this trial"):
        AdaptiveATEEstimator(design, estimand="weighted", cate_learner=own).fit(X, y)
    with pytest.warns(EnrichmentWarning, match="Was it fitted on Stage 1"):
        AdaptiveATEEstimator(estimand="weighted", cate_learner=own).fit(X, y)


@pytest.mark.parametrize(("n_seen", "prognosis"), [(300, 4), (600, 0)])
def test_a_model_that_has_memorised_the_trial_warns(n_seen, prognosis):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(600, 3)), columns=list("abc"))
    outcome = prognosis * X["a"] + rng.normal(size=600)
    y = trial_outcomes(outcome, rng.random(600) < 0.5, stage=np.repeat([1, 2], 300), propensity=0.5)
    model = DRLearner(RandomForestRegressor(15), random_state=0).fit(X[:n_seen], y[:n_seen])
    estimator = AdaptiveATEEstimator(estimand="weighted", cate_learner=BorrowingLearner(model))
    with pytest.warns(EnrichmentWarning, match="Was it fitted on"):
        estimator.fit(X, y)


def test_a_function_must_depend_on_each_row_alone():
    with pytest.raises(ValueError, match="each row alone"):
        BorrowingLearner(lambda X: X["x0"].rank(pct=True)).fit(*NEW)


def test_refitting_the_owner_of_a_borrowed_method_changes_nothing():
    X, y = NEW
    model = Ridge().fit(X, 0.3 * X["x0"])
    learner = BorrowingLearner(model.predict, trust=1).fit(X, y)
    before = learner.predict(X)
    model.fit(X, -X["x0"])
    assert (learner.predict(X) == before).all()


def test_own_rows_are_recognised_after_rounding_or_if_discrete():
    X, y = NEW
    with pytest.warns(EnrichmentWarning, match="seem to be in the earlier trial"):
        BorrowingLearner((X.round(2), y)).fit(X, y)
    flags = 1 * (X.iloc[:, :4] > 0)
    events = trial_outcomes(y["outcome"] > 0, y["treatment"])
    with pytest.warns(EnrichmentWarning, match="seem to be in the earlier trial"):
        BorrowingLearner((flags[1:], events[1:])).fit(flags, events)


def test_two_trials_with_one_layout_are_not_taken_for_each_other(no_warning):
    X = pd.DataFrame({"group": np.arange(300) % 4})
    assert 0 < BorrowingLearner((X, EARLIER[1][:300])).fit(X, NEW[1]).trust_ < 1


def test_a_misspelt_column_and_a_list_of_trials_are_refused():
    with pytest.raises(ValueError, match="spelt otherwise"):
        BorrowingLearner((EARLIER[0].rename(columns={"x0": "X0"}), EARLIER[1])).fit(*NEW)
    with pytest.raises(TypeError, match="one trial"):
        BorrowingLearner([EARLIER, EARLIER]).fit(*NEW)


def test_a_fitted_model_inside_another_learner_warns():
    inner = Ridge().fit(EARLIER[0], EARLIER[1]["outcome"])
    with pytest.warns(EnrichmentWarning, match="holds a fitted Ridge"):
        KLEnrichmentDesigner(DRLearner(inner)).fit(*NEW)


def test_planning_through_a_pipeline_warns_or_redraws():
    X, y = EARLIER
    scaler = StandardScaler().set_output(transform="pandas")
    X = 10 * X + 100
    learner = BorrowingLearner((clone(scaler).fit_transform(X), y))
    design = make_pipeline(scaler, KLEnrichmentDesigner(learner))
    options = {"n_subjects": 160, "n_trials": 2, "random_state": 0}
    with pytest.warns(EnrichmentWarning, match="counts twice"):
        simulate(design, ResampledScenario(X, y), **options)
    study = simulate(design, ResampledScenario(X, y), redraw_earlier=True, **options)
    assert study.trials["failure"].isna().all()
