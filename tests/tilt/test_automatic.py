"""`penalty="auto"`, and what a tilt's summary says."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor
from trials import messy_covariates, messy_trial

from skenrich import KLEnrichmentDesigner, trial_outcomes
from skenrich._tilt.fitting.automatic import choose_tilt
from skenrich._tilt.fitting.calibration import acceptance, find_cap
from skenrich.datasets import make_trial
from skenrich.learners import ModelAveragingRegressor, TLearner

NORMAL = norm.ppf((np.arange(2000) + 0.5) / 2000)


def auto(learner=None, **settings):
    defaults = {"penalty": "auto", "min_acceptance_rate": 1 / 3, "random_state": 0}
    return KLEnrichmentDesigner(learner, **defaults | settings)


def text(design):
    return " ".join(design.summary().notes)


@given(st.floats(0.01, 0.5), st.sampled_from([0, 0.2, 2]), st.sampled_from([None, 0.4]))
def test_the_rate_is_the_best_and_the_penalty_keeps_the_gain(spread, cost, budget):
    def worth(rate):  # the top share of a normal has a mean of φ(z) / rate
        return (0.14 + 0.5 * spread * norm.pdf(norm.isf(rate)) / rate) ** 2 / (
            1 + cost * 0.5 * (1 / rate - 1)
        )

    penalty, rate = choose_tilt(NORMAL, spread * NORMAL, 0.14, 0.5, cost, budget)
    assert rate >= (budget or 0.1) - 1e-12
    assert worth(rate) == pytest.approx(worth(np.linspace(budget or 0.1, 1, 500)).max(), rel=3e-3)
    if rate < 1:
        smooth, smoother = (
            acceptance(NORMAL, find_cap(NORMAL, x, rate), x) for x in (penalty, 2 * penalty)
        )
        hard = norm.pdf(norm.isf(rate)) / rate
        assert (
            np.average(NORMAL, weights=smooth)
            > 0.988 * hard
            > 0.995 * np.average(NORMAL, weights=smoother)
        )


def test_it_declines_fewer_as_screening_costs_more():
    X, y = make_trial(400, random_state=0)
    designs = [auto(screening_cost=cost, min_acceptance_rate=0.2).fit(X, y) for cost in (0, 2, 1e3)]
    rates = [design.acceptance_rate_ for design in designs]
    assert rates[0] == pytest.approx(0.2)
    assert rates[0] < rates[1] < rates[2] == 1
    assert isinstance(designs[0].cate_learner_.regressor_, ModelAveragingRegressor)
    assert (designs[2].penalty_, designs[2].acceptance_probability(9 * X).min()) == (np.inf, 1)
    assert "everyone. No tilt promised a gain" in text(designs[2])
    assert 0 < designs[0].penalty_ < np.inf


def test_a_learner_that_overfits_is_not_taken_at_its_word():
    def rate(effect, seed):
        design = auto(KNeighborsRegressor(5), utility="effect")
        return design.fit(
            *make_trial(600, n_features=2, effect=effect, random_state=seed)
        ).acceptance_rate_

    flat, linear = (
        np.mean([rate(effect, seed) for seed in range(10)]) for effect in ("flat", "linear")
    )
    assert linear < 0.45 < 0.65 < flat


@pytest.mark.parametrize("learner", [None, TLearner()])
def test_raw_frames_binary_outcomes_and_either_direction(learner, no_warning):
    X, y = messy_trial(1500)
    y["outcome"], new = y["outcome"] > 0, messy_covariates(5000, np.random.default_rng(1))
    design = auto(learner).fit(X, y)
    accepted = design.acceptance_probability(new)
    assert accepted.mean() == pytest.approx(
        design.acceptance_rate_, abs=3.5 * 0.5 * np.sqrt(1 / 1500 + 1 / 5000)
    )
    assert np.average(new["marker"], weights=accepted) > 0.7
    y["outcome"] = 100 * (1 - y["outcome"])
    mirrored = auto(learner, greater_is_better=False).fit(X, y)
    assert mirrored.acceptance_probability(new) == pytest.approx(accepted, abs=1e-6)


def test_an_uneven_propensity_is_not_mistaken_for_benefit():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 3))
    chance = np.where(X[:, 1] > 0, 0.8, 0.3)
    arm = rng.random(3000) < chance
    y = trial_outcomes(
        3 * (X[:, 1] > 0) + 0.4 * arm * X[:, 0] + rng.normal(size=3000), arm, propensity=chance
    )
    shift = np.average(
        X, axis=0, weights=auto(utility="effect").fit(X, y).acceptance_probability(X)
    )
    assert shift[0] > 1
    assert abs(shift[1]) < 0.2


def test_with_many_columns_the_promised_rate_still_holds():
    X, y = make_trial(4300, n_features=150, random_state=0)
    design = auto(screening_cost=0).fit(X[:300], y[:300])
    assert "out of fold" in design.summary().index[-1]
    assert design.acceptance_probability(X[300:]).mean() == pytest.approx(
        1 / 3, abs=3.5 * np.sqrt(2 / 9 / 300)
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"subgroup": 0}, "is for a tilt"),
        (
            {"penalty": 0.5, "screening_cost": 1},
            'screening_cost has no meaning unless penalty="auto"',
        ),
        ({"screening_cost": -1}, r"screening_cost.*\[0, inf\)"),
        ({"penalty": "Auto"}, "penalty must be"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        auto(**settings).fit(*make_trial(100, random_state=0))


@pytest.mark.parametrize("design", [auto(), KLEnrichmentDesigner(Ridge(), random_state=0)])
@pytest.mark.parametrize("n_features", [4, 40])
def test_the_summary_names_the_main_covariate_and_gives_standard_errors(design, n_features):
    X, y = make_trial(3000, n_features=n_features, random_state=0)
    table = design.fit(X.iloc[:, ::-1], y).summary()
    assert "That depends most on x0" in text(design)
    assert "no visible gain" not in text(design)
    # φ has a variance of 4 around τ(x), whose own is 0.25. Both are estimated, to about 3%.
    sizes = np.array([3000, design.effective_sample_size_])
    assert table["stderr"].dropna().tolist() == pytest.approx(np.sqrt(4.25 / sizes), rel=0.1)


def test_the_summary_says_when_screening_buys_nothing():
    X, y = make_trial(400, effect="flat", random_state=0)
    y["outcome"] = 0.3 * y["treatment"] + np.random.default_rng(0).normal(size=400)
    said = text(
        KLEnrichmentDesigner(Ridge(), penalty=0.05, min_acceptance_rate=0.5, random_state=0).fit(
            X, y
        )
    )
    assert "declines 50% of candidates for no visible gain" in said
    assert 'penalty="auto"' in said
