"""sample_size and tune_penalty: for a tilt, under noise, and what they say of themselves."""

import numpy as np
import pytest
from scipy.stats import norm
from sklearn.linear_model import Ridge
from trials import assert_rate

from skenrich import AdaptiveATEEstimator, EnrichmentWarning, KLEnrichmentDesigner
from skenrich._stats.power_curve import PooledCurve
from skenrich.baselines import NonAdaptive, PickTheWinner
from skenrich.datasets import make_trial
from skenrich.learners import ModelAveragingRegressor
from skenrich.simulation import (
    CovariateScenario,
    SubgroupScenario,
    sample_size,
    simulate,
    tune_penalty,
)
from skenrich.simulation._searches.size_search import SizeSearch

DESIGN, GAP = KLEnrichmentDesigner(subgroup=0), SubgroupScenario([0, 0.4])


def smooth(effect):
    return CovariateScenario(lambda n, rng: rng.normal(size=(n, 2)), effect)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "curve",
    [
        pytest.param(lambda n: norm.cdf(2.8 * (n / 700) ** 0.5 - 1.96), marks=pytest.mark.slow),
        pytest.param(lambda n: norm.cdf(2.8 * (n / 5000) ** 0.9 - 1.96), marks=pytest.mark.slow),
        lambda n: 0.95 * norm.cdf(3 * (n / 300) ** 0.5 - 1.96) * (n > 60),  # failures, and futility
    ],
)
def test_the_pooled_search_covers_a_known_answer_within_its_budget(curve, monkeypatch):
    rng, spent, found = np.random.default_rng(0), [], []

    def run(self, size, n_trials, bar):
        self._cautions[size], spent[-1] = [], spent[-1] + n_trials
        return rng.random(n_trials) < curve(size)

    monkeypatch.setattr(SizeSearch, "_run", run)
    for _ in range(30):
        spent.append(0)
        result = sample_size(
            NonAdaptive(), smooth(1), alpha=0.025, max_subjects=20_000, progress=False
        )
        found.append([result.n_subjects, *result.interval])
    (size, lower, upper), answer = (
        np.transpose(found),
        1 + np.argmax(curve(np.arange(1, 20_000)) >= 0.8),
    )
    assert max(spent) <= 5000
    assert max((upper / size - 1).max(), (1 - lower / size).max()) <= 0.05
    assert_rate(np.mean((lower <= answer) & (answer <= upper)), 0.95, 30)


def test_a_plain_trial_by_the_pooled_search_matches_the_textbook(capsys):
    found = sample_size(NonAdaptive(), smooth(0.4), n_trials=100, random_state=0, progress=True)
    exact, error = (
        (2 * (norm.isf(0.05) + norm.ppf(0.8)) / 0.4) ** 2,
        np.diff(found.interval)[0] / 3.92,
    )
    assert abs(found.n_subjects - exact) < 3.5 * error < 0.3 * exact
    assert "/500 [" in capsys.readouterr().err  # one bar, with the time left, for the whole search
    with pytest.raises(ValueError, match=r"Power is only 0\.\d+ at max_subjects=300"):
        sample_size(NonAdaptive(), smooth(0), max_subjects=300, random_state=0)


@pytest.mark.parametrize(("design", "scenario"), [(DESIGN, GAP), (NonAdaptive(), smooth(0.4))])
def test_noise_gives_a_curve_and_a_wide_interval(design, scenario):
    with pytest.warns(EnrichmentWarning, match="too few to place the size"):
        found = sample_size(design, scenario, n_trials=2, random_state=0)
    assert found.interval[0] < found.n_subjects < found.interval[1]
    assert len(found.curve) > 2
    assert "too few" in found.summary().notes[-1]


def test_more_trials_narrow_the_pooled_interval_as_theory_says():
    curve = PooledCurve(0.8, 0.025, 10**5)
    curve.add(500, np.arange(10_000) < 8000)
    size, lower, upper = curve.size()
    assert size == pytest.approx(500, abs=1)
    assert 0.015 < (upper - lower) / size < 0.08  # ±1% to ±3%, by how fast the power grows


@pytest.mark.parametrize("learner", [None, Ridge()])
def test_tuning_a_tilt_gives_what_separate_simulations_give(learner):
    scenarios = {"steep": smooth(lambda X: 0.6 * X[:, 0]), "flat": smooth(0.3)}
    design, options = (
        KLEnrichmentDesigner(learner, min_acceptance_rate=0.3),
        {"n_subjects": 160, "n_trials": 14, "random_state": 0},
    )
    tuned = tune_penalty(design, scenarios, penalties=[0.05, 5], **options)
    for _, row in tuned.results.iterrows():
        alone = simulate(
            design.set_params(penalty=row["penalty"]), scenarios[row["scenario"]], **options
        ).summary()["value"]
        assert row[alone.index].tolist() == pytest.approx(alone.tolist())


def test_tuning_learns_once_for_all_penalties_and_keeps_the_learner_of_auto(monkeypatch):
    fits, original = [], Ridge.fit
    monkeypatch.setattr(Ridge, "fit", lambda *arguments: fits.append(1) or original(*arguments))
    options = {"n_subjects": 100, "n_trials": 3, "penalties": [0.1, 1, 5], "random_state": 0}
    tune_penalty(KLEnrichmentDesigner(Ridge(), cv=2), smooth(0.3), **options)
    assert len(fits) == 3 * 3  # for each trial, all of Stage 1 and two folds
    designs = (
        KLEnrichmentDesigner(penalty="auto", screening_cost=1),
        KLEnrichmentDesigner(ModelAveragingRegressor()),
    )
    found, expected = (tune_penalty(x, smooth(0.3), **options).curve for x in designs)
    assert found.equals(expected)


def test_the_screening_budget_is_for_trials_that_go_on():
    scenario, options = (
        SubgroupScenario([0, 0.15]),
        {"n_subjects": 600, "futility": 0.5, "random_state": 0},
    )
    trials = simulate(KLEnrichmentDesigner(subgroup=0, penalty=0.05), scenario, **options).trials
    going_on = trials["n_screened"][~trials["stopped"]].mean()
    assert trials["n_screened"].mean() < 400 < going_on
    tuned = tune_penalty(DESIGN, scenario, penalties=[0.05, 2], max_screened=400, **options)
    assert tuned.curve.loc[0.05, ["n_screened", "within_budget"]].tolist() == [
        pytest.approx(going_on),
        False,
    ]
    assert tuned.penalty == 2
    assert "No other penalty" in tuned.summary().notes[0]


@pytest.mark.parametrize(
    "search",
    [
        lambda **options: sample_size(DESIGN, GAP, **options),
        lambda **options: tune_penalty(DESIGN, GAP, n_subjects=300, **options),
    ],
)
def test_a_search_says_that_it_does_not_optimise_a_closed_test(search):
    with pytest.warns(EnrichmentWarning, match="not for the claims of closed_test"):
        found = search(closed_test=True, n_trials=500, random_state=0)
    assert "not for the claims of closed_test" in found.summary().notes[-1]
    assert "closed_test" not in " ".join(search(n_trials=500, random_state=0).summary().notes)


@pytest.mark.parametrize("estimand", ["optimal", "enrolled"])
def test_cautions_recommend_only_what_is_not_in_use(estimand):
    X, y = make_trial(400, n_subgroups=2, design=KLEnrichmentDesigner(subgroup=-1), random_state=0)
    design = KLEnrichmentDesigner(subgroup=-1).fit(X[:200], y[:200])
    y["outcome"][:200] += 0.1
    said = AdaptiveATEEstimator(design, estimand=estimand).fit(X, y).summary().notes[-1]
    assert "Stage 1 outcomes differ" in said
    assert ('estimand="enrolled"' in said) == (estimand != "enrolled")
    skewed = SubgroupScenario([0, 0], sd=[[1, 9], [1, 9]])
    estimator = AdaptiveATEEstimator(estimand=estimand, stage_adjusted=True)
    said = (
        simulate(
            PickTheWinner(subgroup=0),
            skewed,
            n_subjects=24,
            n_trials=20_000,
            estimator=estimator,
            random_state=0,
        )
        .summary()
        .notes[-1]
    )
    assert said.endswith(
        "try " + 'estimand="enrolled", ' * (estimand != "enrolled") + "more subjects."
    )
