"""Everything that takes `y` takes times with events, and says so when they will not do."""

import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from trials import words

from skenrich import (
    AdaptiveATEEstimator,
    EnrichmentWarning,
    KLEnrichmentDesigner,
    TiltSampler,
    join_outcomes,
    load_design,
    save_design,
    trial_outcomes,
)
from skenrich.baselines import EnrichedGridHolm, HardCutoff, NonAdaptive, PickTheWinner
from skenrich.confirmatory import ClaimDesigner, ClosedTest, SequentialTest, conditional_power
from skenrich.inspection import enrichment_gain
from skenrich.learners import DRLearner, EconMLLearner, TLearner
from skenrich.model_selection import ArmStratifiedKFold, enrolled_effect_scorer
from skenrich.simulation import ResampledScenario, SurvivalScenario, simulate
from skenrich.survival import logrank_scores

HORIZONS = pytest.mark.parametrize("horizon", [None, 300])
PLAIN = NonAdaptive(subgroup="group")
DESIGNS = {
    "subgroups": KLEnrichmentDesigner(subgroup="group"),
    "tilt": KLEnrichmentDesigner(penalty="auto", random_state=0),
    "claims": ClaimDesigner(subgroup="group"),
    "everyone": PLAIN,
    "winner": PickTheWinner(subgroup="group"),
    "grid": EnrichedGridHolm(subgroup="group"),
    "cutoff": HardCutoff(random_state=0),
}


def covariates(size, rng):
    return pd.DataFrame({"group": rng.integers(2, size=size), "x": rng.normal(size=size)})


def follow(X, arm, rng):
    """In days. The hazard ratio is 0.25 in group 1, and 1 in group 0."""
    due = rng.exponential(300 * 4.0 ** (arm * X["group"].to_numpy()))
    lost = rng.exponential(2000, len(X))
    return np.minimum(due, lost), due <= lost


def trial(size=400, n_stages=1, **options):
    rng = np.random.default_rng(0)
    X, arm = covariates(size, rng), rng.integers(2, size=size)
    time, event = follow(X, arm, rng)
    stage = 1 + np.arange(size) * n_stages // size
    return X, trial_outcomes(time, arm, event=event, stage=stage, propensity=0.5, **options)


def changed(y, **columns):
    y = y.copy()
    for name, values in columns.items():
        y[name] = values
    return y


def numbers(X, y, design=PLAIN, **options):
    result = AdaptiveATEEstimator(design, **options).fit(X, y)
    return [result.ate_, result.stderr_, result.pvalue_]


def cautions(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return " ".join(str(x.message) for x in caught if x.category is EnrichmentWarning)


def assert_finds_who_benefits(model, X):
    """The true gap is about 1.1 in scores, and 75 in days."""
    effects = pd.Series(model.predict(X)).groupby(X["group"]).mean()
    assert effects[1] > 2 * abs(effects[0])


@HORIZONS
@pytest.mark.parametrize("name", DESIGNS)
def test_a_whole_trial_from_the_design_to_the_tests(name, horizon, tmp_path):
    X, y = trial(horizon=horizon)
    design = clone(DESIGNS[name]).fit(X, y)
    assert_finds_who_benefits(design, X)
    save_design(design, tmp_path / "design.json")
    loaded = load_design(tmp_path / "design.json")
    assert words(loaded.summary()) == words(design.summary())
    assert loaded.predict(X) == pytest.approx(design.predict(X))

    rng, log = np.random.default_rng(1), tmp_path / "log.sqlite"
    candidates = covariates(1500, rng)
    sampler = TiltSampler(loaded, n_subjects=400, log=log, random_state=0)
    decisions = sampler.screen(candidates, ids=candidates.index)
    accepted = decisions["accepted"].to_numpy()
    late, arm = candidates[accepted], decisions["treatment"][accepted].to_numpy(int)
    assert len(late) == 400
    assert name == "everyone" or late["group"].mean() > candidates["group"].mean()
    time, event = follow(late, arm, rng)
    table = pd.DataFrame({"id": late.index, "time": time, "died": event}).iloc[::-1]
    joined = join_outcomes(log, table, stage1=(X, y), event="died")
    for field, values in {"outcome": time, "event": event, "treatment": arm}.items():
        assert joined.y[field].tolist() == [*y[field], *values]
    np.testing.assert_array_equal(joined.y["horizon"], horizon or np.nan)

    for kind in (AdaptiveATEEstimator, SequentialTest):
        result = kind(loaded).fit(joined.X, joined.y)
        assert result.pvalue_ < 0.025
        assert 20 < result.ate_ < 120 if horizon else 0.2 < result.ate_ < 0.7
        assert ("event-free time" if horizon else "hazard ratio") in words(result.summary())
    assert ClosedTest(loaded).fit(joined.X, joined.y).rejected_.any()


@HORIZONS
@pytest.mark.parametrize("name", ["subgroups", "tilt"])
def test_a_saved_design_holds_no_time_but_the_medians(name, horizon, tmp_path):
    X, y = trial(horizon=horizon)
    design = clone(DESIGNS[name]).fit(X, y)
    save_design(design, tmp_path / "design.json")
    assert [path.name for path in tmp_path.iterdir()] == ["design.json"]
    text = json.dumps(json.loads((tmp_path / "design.json").read_text()))
    text = re.sub(r'"medians": \[\[.*?\]\]', "", text)
    stored = np.array(re.findall(r"\d+\.\d+", text), float)
    assert len(stored) > 10
    assert not np.isclose(stored[:, None], y["outcome"], rtol=1e-8, atol=0).any()
    if horizon is None:
        found = conditional_power(load_design(tmp_path / "design.json"), events=700, effect=2.0)
        assert found == conditional_power(design, events=700, effect=2.0)


@HORIZONS
@pytest.mark.parametrize("learner", [DRLearner, TLearner, EconMLLearner])
def test_learners(learner, horizon):
    X, y = trial(1000, horizon=horizon)
    if learner is EconMLLearner:
        dml = pytest.importorskip("econml.dml")
        model = learner(dml.LinearDML, model_y=Ridge(), discrete_treatment=True, random_state=0)
    else:
        model = learner()
    assert_finds_who_benefits(model.fit(X, y), X)
    assert model.score(X, y) > model.score(X.assign(group=1 - X["group"]), y)
    assert_finds_who_benefits(KLEnrichmentDesigner(cate_learner=model).fit(X, y), X)


@HORIZONS
def test_a_search_over_a_pipeline(horizon):
    X, y = trial(800, n_stages=2, horizon=horizon)
    search = GridSearchCV(
        make_pipeline(StandardScaler(), KLEnrichmentDesigner(random_state=0)),
        {"klenrichmentdesigner__penalty": [1e6, 30.0 if horizon else 0.3]},
        cv=ArmStratifiedKFold(3),
        scoring=enrolled_effect_scorer,
        error_score="raise",
    ).fit(X[:400], y[:400])
    assert search.best_index_ == 1
    assert numbers(X, y, search) == numbers(X, y, search.best_estimator_)


@HORIZONS
def test_enrichment_gain_is_in_the_direction_of_benefit(horizon):
    X, y = trial(1000, horizon=horizon)
    for longer in (True, False):
        design = PickTheWinner(subgroup="group", greater_is_better=longer)
        result = enrichment_gain(design, X, y, random_state=0)
        # The winner is half the population, so it gains as much as the baseline effect.
        assert 0 < result.conf_int()[0] < result.gain
        assert abs(result.gain - result.baseline_effect) < 3.5 * result.stderr
        assert ("not a hazard ratio" in words(result.summary())) == (horizon is None)


@HORIZONS
@pytest.mark.parametrize("library", ["pandas", "polars"])
@pytest.mark.parametrize("name", ["outcome", "time"])
def test_a_frame_with_an_event_column_is_survival_data(library, name, horizon, no_warning):
    X, y = trial(n_stages=2, horizon=horizon)
    columns = {field: y[field].copy() for field in ("treatment", "stage", "propensity")}
    columns |= {name: y["outcome"].copy(), "event": 1 * y["event"]}
    if horizon:
        columns["horizon"] = y["horizon"].copy()
    assert numbers(X, pytest.importorskip(library).DataFrame(columns)) == numbers(X, y)
    assert numbers(X, pd.DataFrame(y)) == numbers(X, y)


@HORIZONS
@pytest.mark.parametrize("library", ["numpy", "pandas", "polars"])
def test_durations_are_days(library, horizon):
    X, y = trial(n_stages=2, horizon=horizon)
    hours = np.ceil(24 * y["outcome"])
    time = hours.astype("timedelta64[h]").astype("timedelta64[ms]")
    if library != "numpy":
        time = pytest.importorskip(library).Series(time)
    found = trial_outcomes(
        time,
        y["treatment"],
        event=y["event"],
        stage=y["stage"],
        propensity=0.5,
        horizon=horizon and pd.Timedelta(days=horizon),
    )
    assert numbers(X, found) == pytest.approx(numbers(X, changed(y, outcome=hours / 24)))


@HORIZONS
@pytest.mark.parametrize("design", [PLAIN, None])
def test_a_missing_time_is_refused_or_dropped(design, horizon):
    X, y = trial(n_stages=2, horizon=horizon)
    gap = changed(y, outcome=np.where(np.arange(400) == 399, np.nan, y["outcome"]))
    with pytest.raises(ValueError, match="1 of 400 times are missing"):
        numbers(X, gap, design)
    found = numbers(X, gap, design, missing="drop")
    # A difference keeps the subject in the share of their stage, which is 1 in 400.
    expected = numbers(X[:399], y[:399], design)
    assert found[:2] == pytest.approx(expected[:2], rel=1 / 400 if horizon else 1e-9)
    if horizon is None:
        with pytest.raises(ValueError, match="cannot fill in a time"):
            numbers(X, gap, design, missing="weight")


@pytest.mark.parametrize("name", ["subgroups", "tilt", "claims"])
def test_a_look_before_the_horizon_goes_by_the_hazards(name):
    X, y = trial(800, n_stages=2, horizon=300)
    time = y["outcome"][:400]
    early = changed(y[:400], outcome=np.minimum(time, 200), event=y["event"][:400] & (time < 200))
    with pytest.warns(EnrichmentWarning, match="So the design goes by the hazards"):
        design = clone(DESIGNS[name]).fit(X[:400], early)
    expected = clone(design).fit(X[:400], changed(early, horizon=np.nan)).predict(X)
    assert design.predict(X) == pytest.approx(expected)
    with pytest.raises(ValueError, match="Follow that stage for longer"):
        SequentialTest(design).fit(X[:400], early)
    found = SequentialTest(design, efficacy=None).fit(X, y).summary()["effect"]
    mature = SequentialTest(clone(design), efficacy=None).fit(X, y).summary()["effect"]
    assert found.tolist() == pytest.approx(mature.tolist())


def test_a_few_subjects_who_are_short_of_the_horizon_draw_only_a_warning():
    X, y = trial(n_stages=2, horizon=300)
    cell = np.flatnonzero((y["stage"] == 2) & (X["group"] == 0) & (y["treatment"] == 1))
    y["outcome"][cell], y["event"][cell] = 100, False
    with pytest.raises(
        ValueError, match="Stage 2's treated arm in one subgroup, which ends at 100"
    ):
        numbers(X, y)
    kept = ~np.isin(np.arange(400), cell[6:])
    with pytest.warns(EnrichmentWarning, match=r"\(6 subjects\)\. Their curve is taken to stay"):
        numbers(X[kept], y[kept])


def test_join_outcomes_checks_its_columns(tmp_path):
    (X, y), log = trial(), tmp_path / "log.sqlite"
    TiltSampler(clone(PLAIN).fit(X, y), n_subjects=4, log=log, random_state=0).screen(
        X[:4], ids=range(4)
    )
    table = pd.DataFrame({"id": range(4), "outcome": [5.0, 6, 7, 8], "event": [1, 0, 1, 1]})
    with pytest.warns(EnrichmentWarning, match="do not match"):
        late = join_outcomes(log, table[1:], stage1=(X, y), unmatched="warn").y[400:]
    np.testing.assert_array_equal(late["outcome"], [np.nan, 6, 7, 8])
    assert late["event"].tolist() == [False, False, True, True]
    with pytest.raises(ValueError, match="event='event'"):
        join_outcomes(log, table.drop(columns="event"), stage1=(X, y))
    plain = trial_outcomes(y["outcome"], y["treatment"])
    with pytest.raises(ValueError, match="Stage 1's y has no events"):
        join_outcomes(log, table, stage1=(X, plain), event="event")


@HORIZONS
@pytest.mark.parametrize(
    "options", [{"strata": "group"}, {"heterogeneity": "none"}, {"null": True}], ids=str
)
def test_a_resampled_scenario_gives_trials_that_estimate_its_effect(options, horizon):
    X, y = trial(horizon=horizon)
    scenario = ResampledScenario(X, y, **options)
    study = simulate(PLAIN, scenario, n_subjects=400, n_trials=20, random_state=0, progress=False)
    link = np.asarray if horizon else np.log
    estimates, effect = link(study.trials["estimate"].to_numpy()), link(scenario.effect_)
    assert abs(estimates.mean() - effect) < 4 * estimates.std(ddof=1) / np.sqrt(20)
    if "null" in options:
        assert effect == 0
    else:
        assert effect > 0 if horizon else effect < 0


def test_a_scenario_of_times_gives_hazard_ratios():
    scenario = SurvivalScenario([0.6, 0.6], control_median=[1, 3], outcome="times")
    design = NonAdaptive(subgroup=0)
    study = simulate(design, scenario, n_subjects=400, n_trials=200, random_state=0, progress=False)
    estimates = np.log(study.trials["estimate"])
    assert study.trials["target"].to_numpy() == pytest.approx(0.6)
    assert abs(estimates.mean() - np.log(0.6)) < 3.5 * estimates.sem()


@pytest.mark.parametrize(
    ("time", "options", "error", "message"),
    [
        ([1, 2], {"horizon": 3}, ValueError, "horizon needs event="),
        ([1, 2], {"event": [1, 0], "kind": "logrank"}, ValueError, "leave it out"),
        ([1, -2], {"event": [1, 0]}, ValueError, "must be 0 or more"),
        ([1, np.inf], {"event": [1, 0]}, ValueError, "finite numbers"),
        ([1, 2], {"event": [1, 2]}, ValueError, "event must be 1"),
        ([1, 2], {"event": [1, np.nan]}, ValueError, "event must be 1"),
        ([1, 2], {"event": [1, 0, 1]}, ValueError, "event"),
        ([1, 2], {"event": [1, 0], "horizon": 0}, ValueError, "horizon"),
        ([1, 2], {"event": [1, 0], "horizon": np.nan}, ValueError, "horizon"),
        ([1, 2], {"event": [1, 0], "horizon": pd.Timedelta(days=1)}, TypeError, "unit is unknown"),
    ],
)
def test_bad_times_and_events_are_refused(time, options, error, message):
    with pytest.raises(error, match=message):
        trial_outcomes(time, [0, 1], **options)


def test_analyses_refuse_what_has_no_hazard_ratio():
    X, y = trial(n_stages=2)
    # In each subgroup, one arm is lost before the other has any event.
    is_late = y["treatment"] == X["group"]
    apart = changed(y, outcome=y["outcome"] + 1e5 * is_late, event=is_late)
    for outcomes, options, message in [
        (y, {"scale": "odds_ratio"}, "compared by a hazard ratio"),
        (y, {"margin": 0.8}, "is above 1"),
        (changed(y, event=False), {}, "has had the event"),
        (changed(y, horizon=100 * y["stage"]), {}, "different horizons"),
        (apart, {}, "no event came while both arms were at risk"),
    ]:
        with pytest.raises(ValueError, match=message):
            numbers(X, outcomes, **options)


def test_an_event_column_that_is_in_doubt_is_left_out_with_a_warning():
    X, y = trial(n_stages=2)
    frame = pd.DataFrame(y).drop(columns="horizon")
    for table, doubt in [
        (frame.assign(event=2), "it does not hold 0 and 1"),
        (frame.assign(event="rash"), "it does not hold 0 and 1 beside times"),
        (frame.assign(time=1.0), "its outcome is not its column 'time'"),
        (frame.assign(outcome=y["outcome"] - 300), "its outcome does not look like times"),
    ]:
        with pytest.warns(EnrichmentWarning, match=doubt):
            assert numbers(X, table) == numbers(X, table.drop(columns="event"))


def test_a_flag_of_censoring_draws_a_warning():
    with pytest.warns(EnrichmentWarning, match="CNSR"):
        trial_outcomes([1, 2], [0, 1], event=pd.Series([0, 1], name="CNSR"))


@pytest.mark.parametrize("field", ["outcome", "event"])
def test_the_time_or_the_event_in_x_draws_a_warning(field):
    X, y = trial()
    with pytest.warns(EnrichmentWarning, match="'leak' of X holds the time or the event"):
        clone(DESIGNS["tilt"]).fit(X.assign(leak=1.0 * y[field]), y)


def test_ready_made_scores_are_checked():
    X, y = trial(n_stages=2)

    def found(strata, design=PLAIN, rows=slice(None), propensity=0.5):
        own = pd.DataFrame(y).assign(group=X["group"])[rows]
        scores = logrank_scores(own["outcome"], own["event"], strata=own[strata])
        scored = trial_outcomes(scores, own["treatment"], stage=own["stage"], propensity=propensity)
        return cautions(lambda: numbers(X[rows], scored, design))

    right = ["stage", "group"]
    assert not found(right)
    assert "sum to zero within each arm" in found([*right, "treatment"])
    assert "within each stage" in found(["group"])
    assert "within each subgroup" in found(["stage"])
    assert "With a tilt" in found(["stage"], DESIGNS["tilt"])
    uneven = (y["treatment"] == 1) | (np.arange(400) % 2 == 0)
    assert "With unequal arms" in found(right, rows=uneven, propensity=2 / 3)


def test_follow_up_that_can_mislead_draws_a_warning():
    rng = np.random.default_rng(0)
    X, arm, stage = covariates(1000, rng), rng.integers(2, size=1000), 1 + np.arange(1000) // 500
    x = X["x"].to_numpy()
    due, lost = rng.exponential(np.exp(0.3 * arm - x)), rng.exponential(3, 1000)

    def found(due, lost, horizon=None, **options):
        time = np.minimum(due, lost)
        y = trial_outcomes(time, arm, event=due <= lost, stage=stage, horizon=horizon)
        return cautions(lambda: numbers(X, y, **options))

    assert not found(due, lost)
    assert not found(due, lost / (1 + 3 * arm))
    assert not found(due, lost * np.exp(-x))
    both = lost * np.exp(-arm * (1 + x))
    assert 'outcome_learner="ridge" allows for it' in found(due, both)
    assert "as far as its model of the hazard" in found(due, both, outcome_learner="ridge")
    assert "Restricted means do not allow" in found(due, both, horizon=1)
    assert "X foretells the hazard" in found(due, lost, margin=1.3)
    assert "strongly" in found(due, lost, margin=1.3, outcome_learner="ridge")
    assert "So many events are tied" in found(np.ceil(due), np.ceil(lost))
