"""What a resampled trial keeps of its source."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

from skenrich import EnrichmentWarning, KLEnrichmentDesigner, trial_outcomes
from skenrich.baselines import NonAdaptive
from skenrich.datasets import make_trial
from skenrich.report import simulation_report
from skenrich.simulation import ResampledScenario, simulate
from skenrich.simulation._scenarios.model import model_of

KINDS = ["observed", "shrunken", "none"]


def effects(scenario):
    return np.diff(model_of(scenario).population(0, None).means)[:, 0]


@pytest.mark.parametrize("heterogeneity", KINDS)
@given(
    st.integers(0, 1000), st.sampled_from(["normal", "binary"]), st.sampled_from(["flat", "linear"])
)
@settings(max_examples=8)
def test_the_overall_effect_is_the_sources(heterogeneity, seed, outcome, effect):
    X, y = make_trial(300, outcome=outcome, effect=effect, random_state=seed)
    scenario = ResampledScenario(X, y, heterogeneity=heterogeneity, n_neighbors=5)
    means = pd.Series(y["outcome"]).groupby(y["treatment"]).mean()
    assert [scenario.effect_, effects(scenario).mean()] == pytest.approx(
        [means[1] - means[0]] * 2, abs=1e-12
    )
    assert heterogeneity != "none" or np.ptp(effects(scenario)) < 1e-12


@pytest.mark.parametrize("heterogeneity", KINDS)
@pytest.mark.parametrize("strata", [None, "subgroup"])
@pytest.mark.parametrize("outcome", ["normal", "binary"])
def test_outcomes_have_the_moments_that_it_claims(heterogeneity, strata, outcome):
    X, y = make_trial(400, n_subgroups=3, outcome=outcome, random_state=0)
    scenario = ResampledScenario(X, y, strata=strata, heterogeneity=heterogeneity)
    world, rng, arm = model_of(scenario), np.random.default_rng(0), np.arange(100_000) % 2
    cohort = world.draw(100_000, rng)
    drawn = world.respond(cohort, arm, 1, rng)
    errors = drawn - cohort.means[np.arange(100_000), arm]
    for term in (
        errors,
        errors * arm * np.diff(cohort.means)[:, 0],
        errors**2 - cohort.variances[np.arange(100_000), arm],
    ):
        assert abs(term.mean()) < 3.5 * term.std() / np.sqrt(100_000)
    assert outcome == "normal" or set(drawn) == {0, 1}
    assert scenario.effect_ == pytest.approx(effects(scenario).mean())


@pytest.mark.parametrize("strata", [None, "subgroup"])
def test_shrinking_drops_chance_differences_and_keeps_real_ones(strata):
    def spreads(effect, seed):
        X, y = make_trial(800, n_subgroups=6, effect=effect, random_state=seed)
        return [
            effects(ResampledScenario(X, y, strata=strata, heterogeneity=x)).std()
            for x in KINDS[:2]
        ]

    (observed, shrunken), (_, real) = (
        np.mean([spreads(x, seed) for seed in range(8)], axis=0) for x in ("flat", "linear")
    )
    assert shrunken < observed / 3
    assert 0.35 < real < 0.55  # the truth is 0.5


def test_only_observed_heterogeneity_is_said_to_flatter(tmp_path, no_warning):
    X, y = make_trial(400, effect="flat", random_state=0)
    for options, said in [({}, True), ({"heterogeneity": "none"}, False), ({"null": True}, False)]:
        scenario = ResampledScenario(X, y, **options)
        result = simulate(
            KLEnrichmentDesigner(), scenario, n_subjects=200, n_trials=2, random_state=0
        )
        page = simulation_report(result, tmp_path / "a.html", overwrite=True).read_text(
            encoding="utf-8"
        )
        assert ("flatters" in " ".join(result.summary().notes)) == ("flatters" in page) == said
        assert said or result.trials["target"].tolist() == pytest.approx([scenario.effect_] * 2)
    plain = simulate(NonAdaptive(), ResampledScenario(X, y), n_subjects=200, n_trials=1)
    assert plain.trials["target"][0] == pytest.approx(ResampledScenario(X, y).effect_)
    with pytest.raises(ValueError, match="heterogeneity must be one of"):
        ResampledScenario(X, y, heterogeneity="real")


def lost_by_prognosis(size, binary=False):
    """An effect of 0.4, or of 0.2 on a risk. The treated lose their best, and controls their worst."""
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.integers(2, size=size), rng.uniform(-1.5, 1.5, size)])
    arm = rng.integers(2, size=size)
    outcome = X[:, 1] + 0.4 * arm + rng.normal(size=size)
    if binary:
        outcome = 1.0 * (rng.random(size) < 0.4 + 0.2 * X[:, 1] + 0.2 * arm)
    outcome[rng.random(size) < expit(-1 + (2 * arm - 1) * X[:, 1])] = np.nan
    return X, trial_outcomes(outcome, arm)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("strata", [None, 0])
@pytest.mark.parametrize("heterogeneity", ["observed", "shrunken"])
def test_weighting_recovers_the_effect_of_a_source_that_lost_outcomes(
    binary, strata, heterogeneity
):
    X, y = lost_by_prognosis(4000, binary)
    effect, sd = (0.2, 0.5) if binary else (0.4, 1.35)
    error = 2 * sd / np.sqrt(np.isfinite(y["outcome"]).sum())
    settings = {"strata": strata, "heterogeneity": heterogeneity}
    with pytest.warns(EnrichmentWarning, match="so may a sample size"):
        assert ResampledScenario(X, y, missing="drop", **settings).effect_ < effect - 3.5 * error
    scenario = ResampledScenario(X, y, missing="weight", **settings)
    assert scenario.effect_ == pytest.approx(effect, abs=3.5 * error)
    model, rng = model_of(scenario), np.random.default_rng(1)
    cohort = model.draw(40_000, rng)
    control, treated = (model.respond(cohort, np.full(40_000, arm), 1, rng) for arm in (0, 1))
    assert treated.mean() - control.mean() == pytest.approx(scenario.effect_, abs=3.5 * sd / 141)
    assert (set(treated) == {0, 1}) == binary
