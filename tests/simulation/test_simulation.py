"""The simulator: against the paper, against itself, and under any parallelism."""

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom, norm
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from trials import assert_rate, messy_trial

from skenrich import AdaptiveATEEstimator, EnrichmentWarning, KLEnrichmentDesigner
from skenrich.baselines import EnrichedGridHolm, HardCutoff, NonAdaptive, PickTheWinner
from skenrich.confirmatory import ClaimDesigner, ClosedTest, SequentialTest
from skenrich.simulation import (
    Accrual,
    CovariateScenario,
    ResampledScenario,
    SubgroupScenario,
    SurvivalScenario,
    compare,
    sample_size,
    simulate,
    tune_penalty,
)

GAP = SubgroupScenario([0, 0.4])
BOOTSTRAP = AdaptiveATEEstimator(inference="bootstrap", n_bootstrap=200)


def designer(penalty=0.5, **settings):
    return KLEnrichmentDesigner(subgroup="subgroup", penalty=penalty, **settings)


def run(design, scenario=GAP, n_subjects=400, n_trials=2000, **options):
    return simulate(
        design, scenario, n_subjects=n_subjects, n_trials=n_trials, **{"random_state": 0} | options
    )


# From an independent simulation of 400,000 trials a row: p*, mean and SD of p̂*, √N bias, √N SD.
@pytest.mark.parametrize(
    ("effects", "penalty", "expected"),
    [
        ((0.1, 0.15), 0, (0.2500, 0.4240, 0.2382, -0.387, 2.069)),
        ((0.1, 0.15), 0.21, (0.4703, 0.4712, 0.0738, -0.001, 2.004)),
        ((0.1, 0.15), 0.5, (0.4875, 0.4875, 0.0316, -0.002, 2.003)),
        ((0.1, 0.15), 1, (0.4938, 0.4938, 0.0159, -0.003, 2.000)),
        ((0, 0.4), 0, (0.2500, 0.2504, 0.0143, -0.010, 2.015)),
        ((0, 0.4), 0.21, (0.2784, 0.2931, 0.0481, -0.266, 2.176)),
        ((0, 0.4), 0.5, (0.4013, 0.4017, 0.0306, -0.004, 2.074)),
        ((0, 0.4), 1, (0.4502, 0.4502, 0.0158, -0.003, 2.021)),
    ],
)
def test_table_2(effects, penalty, expected):
    summary = run(
        designer(penalty, prevalence=[0.5, 0.5]), SubgroupScenario(effects), 2000, 100_000
    ).summary()
    assert summary.loc["target", "value"] == pytest.approx(
        np.dot(effects, [expected[0], 1 - expected[0]]), abs=3e-5
    )
    scale = np.array([1, 1, np.sqrt(2000), np.sqrt(2000)])
    value, error = (
        summary.loc[["mixture_0_mean", "mixture_0_sd", "bias", "sd"]].to_numpy().T * scale
    )
    assert (
        np.abs(value - expected[1:]) <= 3.5 * np.sqrt(1 + 1 / 4) * error + [5e-5, 5e-5, 5e-4, 5e-4]
    ).all()


# From an independent simulation of 8,000 trials a cell: null, small gap, clear gap.
@pytest.mark.thorough
@pytest.mark.parametrize(
    ("design", "estimator", "expected"),
    [
        (designer(0.21, prevalence=[0.5, 0.5]), BOOTSTRAP, (0.050, 0.630, 0.991)),
        pytest.param(
            PickTheWinner(subgroup=0, prevalence=[0.5, 0.5]),
            BOOTSTRAP,
            (0.058, 0.633, 0.990),
            marks=pytest.mark.slow,
        ),
        (PickTheWinner(subgroup=0, prevalence=[0.5, 0.5]), None, (0.081, 0.679, 0.991)),
        (EnrichedGridHolm(subgroup=0, prevalence=[0.5, 0.5]), None, (0.017, 0.460, 0.987)),
    ],
)
def test_table_1(design, estimator, expected):
    for effects, rate in zip([(0, 0), (0.1, 0.15), (0, 0.4)], expected, strict=True):
        trials = run(design, SubgroupScenario(effects), 1000, 4000, estimator=estimator).trials
        assert_rate(trials["rejected"].mean(), rate, 1 / (1 / 4000 + 1 / 8000))


UNEVEN = SubgroupScenario(
    [0.1, 0.8, 0.4], prevalence=[0.5, 0.3, 0.2], sd=[[1, 3], [2, 1], [1, 1]], drift=0.3
)
BINARY = SubgroupScenario([0, -0.2], control_mean=[0.2, 0.5], outcome="binary")
ADJUSTED = AdaptiveATEEstimator(estimand="enrolled", stage_adjusted=True)
CROSS_CHECKS = {
    "neyman": (
        designer(allocation="neyman", stage1_fraction=0.4),
        UNEVEN,
        {"stage1_propensity": 0.6, "closed_test": True},
    ),
    "binary": (
        designer(greater_is_better=False, prevalence=[0.45, 0.55]),
        BINARY,
        {"futility": 0.3},
    ),
    "adjusted": (
        designer(0.1, allocation="neyman", min_acceptance_rate=0.5),
        UNEVEN,
        {"estimator": ADJUSTED},
    ),
    "bootstrap": (
        PickTheWinner(subgroup=0),
        SubgroupScenario([0.1, 0.2]),
        {"estimator": BOOTSTRAP},
    ),
    "looks": (
        designer(0.1, looks=[0.3, 0.6], allocation="neyman"),
        UNEVEN,
        {"estimator": AdaptiveATEEstimator(estimand="enrolled"), "closed_test": True},
    ),
    "sequential": (
        ClaimDesigner(
            subgroup=0, populations=[1, "baseline"], looks=[0.3, 0.6], greater_is_better=False
        ),
        BINARY,
        {
            "sequential_test": SequentialTest(futility=0.1, target_power=0.9, scale="ratio"),
            "closed_test": ClosedTest(efficacy="pocock", scale="odds_ratio"),
            "accrual": Accrual({0: 10, 4: 0, 6: 30}, delay=2, dropout=0.05),
        },
    ),
    "events": (
        ClaimDesigner(subgroup=0),
        SurvivalScenario([[1, 0.5], [1, 0.9]], change_times=[2], control_median=[9, 15]),
        {"accrual": Accrual(15, events=[50, 250], dropout=0.01), "futility": 0.1},
    ),
    "rare": (designer(), SubgroupScenario([0.5, 0.2], prevalence=[0.03, 0.97]), {}),
}


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("case", "n_trials"),
    [
        *((case, 150) for case in ("binary", "sequential", "events", "rare")),
        *(pytest.param(case, 4000, marks=pytest.mark.slow) for case in CROSS_CHECKS),
    ],
)
def test_the_two_paths_agree(case, n_trials):
    design, scenario, options = CROSS_CHECKS[case]
    fast = run(design, scenario, n_trials=5 * n_trials, **options).summary()
    plain = run(make_pipeline(design), scenario, n_trials=n_trials, **options).summary()
    # Paths are listed by their frequency, and only the commonest, so each run has its own list.
    paths = [x.index[x.index.str.match("path_|other_paths")] for x in (fast, plain)]
    assert plain.index.drop(paths[1]).tolist() == fast.index.drop(paths[0]).tolist()
    shared = fast.index.intersection(plain.index).drop("other_paths", errors="ignore")
    fast = fast.loc[shared]
    plain = plain.loc[shared]
    # The larger run gives the steadier error. Four of them, as each case compares 20 measures.
    error = np.maximum(fast["mc_error"] * np.sqrt(5 + 1), plain["mc_error"])
    known = error.notna()  # a quantile has no error, and a log-rank score no true value
    gaps = (plain["value"] - fast["value"]).abs()[known]
    assert (gaps <= 4 * error[known] + 1e-9).all(), pd.concat([fast, plain], axis=1)
    assert known.mean() > 0.7


def test_a_plain_trial_matches_theory():
    result = run(
        NonAdaptive(subgroup=0, prevalence=[0.5, 0.5]), SubgroupScenario([0.1, 0.1]), 2000, 100_000
    )
    summary, sd = result.summary(), 2 / np.sqrt(2000)
    assert_rate(summary.loc["rejection_rate", "value"], norm.sf(norm.isf(0.05) - 0.1 / sd), 100_000)
    assert_rate(summary.loc["coverage", "value"], 0.95, 100_000)
    assert summary.loc["n_screened"].tolist() == [1000, 0]
    assert summary.loc[["bias", "sd"], "mc_error"].tolist() == pytest.approx(
        [sd / 1e5**0.5, sd / 2e5**0.5], rel=0.02
    )


def test_failed_trials_are_counted_and_reported():
    with pytest.warns(EnrichmentWarning, match=r"of 20,000 trials could not be analysed.*absent"):
        result = run(designer(), SubgroupScenario([0, 0], prevalence=[0.02, 0.98]), 200, 20_000)
    expected = binom.pmf(0, 100, 0.02)  # Stage 1 has nobody of the rare subgroup
    assert_rate(result.summary().loc["failure_rate", "value"], expected, 20_000)
    failed = result.trials[result.trials["failure"].notna()]
    assert failed["estimate"].isna().all()
    assert not failed["rejected"].any()


@pytest.mark.parametrize("wrap", [lambda design: design, make_pipeline])
def test_when_every_trial_fails(wrap):
    with pytest.warns(EnrichmentWarning, match=r"20 of 20 trials.*constant outcome"):
        result = run(
            wrap(designer()), SubgroupScenario([0, 0], outcome="binary"), n_trials=20, futility=0.1
        )
    assert result.summary().loc[["failure_rate", "rejection_rate"], "value"].tolist() == [1, 0]


def test_an_inflated_size_warns():
    with pytest.warns(EnrichmentWarning, match="no benefit in this scenario, yet 8"):
        run(PickTheWinner(subgroup=0), SubgroupScenario([0, 0]), 1000, 100_000)


def linear_scenario():
    return CovariateScenario(
        lambda n, rng: rng.normal(size=(n, 2)), lambda X: X[:, 0], sd=lambda X: 0.5 + 0 * X
    )


def both_paths(**options):
    tilt = run(KLEnrichmentDesigner(Ridge(), cv=2), linear_scenario(), 100, 22, **options)
    return pd.concat([run(designer(), n_trials=30_000, **options).trials, tilt.trials])


@pytest.mark.thorough
def test_results_are_the_same_on_any_backend():
    expected = both_paths()
    assert expected["estimate"].is_unique
    pd.testing.assert_frame_equal(both_paths(n_jobs=2), expected, check_exact=True)
    with joblib.parallel_config(backend="threading"):
        pd.testing.assert_frame_equal(both_paths(n_jobs=3), expected, check_exact=True)


@pytest.mark.slow
def test_results_are_the_same_on_a_cluster():
    from distributed import Client, LocalCluster

    expected = both_paths()
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        pd.testing.assert_frame_equal(both_paths(n_jobs=-1), expected, check_exact=True)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0


def test_progress(capsys):
    run(designer(), progress=False)
    assert capsys.readouterr().err == ""
    run(designer(), progress=True)
    assert "trial" in capsys.readouterr().err


def test_the_target_of_a_hard_cutoff():
    trials = run(HardCutoff(Ridge()), linear_scenario(), 4000, 10).trials
    # Half the subjects come from x > 0, where the mean effect is √(2 / π).
    assert trials["target"].mean() == pytest.approx(np.sqrt(2 / np.pi) / 2, abs=0.02)
    assert trials["n_screened"].mean() == pytest.approx(4000, rel=0.03)


def test_resampling_within_strata_keeps_the_source_effects():
    X, y = messy_trial(400)
    means = (
        pd.Series(y["outcome"])
        .groupby([X["smoker"], y["treatment"]], observed=True)
        .mean()
        .unstack()
    )
    result = run(NonAdaptive(subgroup="smoker"), ResampledScenario(X, y, strata="smoker"), 300, 100)
    summary = result.summary()
    assert summary.loc["target", "value"] == pytest.approx(
        (means[1] - means[0]) @ X["smoker"].value_counts(normalize=True)[means.index]
    )
    assert abs(summary.loc["bias", "value"]) < 3.5 * summary.loc["bias", "mc_error"]


def test_resampling_by_neighbours_lets_a_tilt_find_the_effect():
    X, y = messy_trial(400)
    design = KLEnrichmentDesigner(cv=2, min_acceptance_rate=0.3)
    tilted, null = (
        run(design, ResampledScenario(X, y, null=flag), 600, 10).summary() for flag in (False, True)
    )
    baseline = run(NonAdaptive(), ResampledScenario(X, y), 600, 1).trials["target"][0]
    assert tilted.loc["target", "value"] > baseline + 3.5 * tilted.loc["target", "mc_error"]
    assert abs(tilted.loc["bias", "value"]) < 3.5 * tilted.loc["bias", "mc_error"]
    assert null.loc["target", "value"] == 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"effects": [0, np.nan]}, "effects"),
        ({"prevalence": [0.5, 0.3]}, "sums to 0.8"),
        ({"prevalence": [0.5, 0.3, 0.2]}, "3 shares for 2"),
        ({"sd": [1, 0]}, "positive"),
        ({"sd": [1, 1, 1]}, "sd must be one number or 2"),
        ({"outcome": "binary", "control_mean": 0.7}, "ranges from 0.7 to 1.1"),
        ({"outcome": "binary", "sd": 2}, "sd has no meaning"),
    ],
)
def test_bad_scenarios(settings, message):
    with pytest.raises(ValueError, match=message):
        SubgroupScenario(**{"effects": [0, 0.4]} | settings)


def test_compare_is_simulate_in_a_table():
    designs = {"ours": designer(), "winner": (PickTheWinner(subgroup=0), BOOTSTRAP)}
    table = compare(
        designs,
        {"null": SubgroupScenario([0, 0]), "gap": GAP},
        n_subjects=400,
        n_trials=300,
        random_state=0,
    )
    assert table[["design", "scenario"]].to_numpy().tolist() == [
        [d, s] for d in designs for s in ("null", "gap")
    ]
    alone = run(PickTheWinner(subgroup=0), n_trials=300, estimator=BOOTSTRAP).summary()
    assert table.loc[3, ["rmse", "rmse_mc_error"]].tolist() == alone.loc["rmse"].tolist()


def test_tune_penalty():
    scenarios, options = (
        [GAP, SubgroupScenario([0.15, 0.15])],
        {"n_subjects": 400, "penalties": [5, 0.1, 0.5], "random_state": 0},
    )
    powers = np.array(
        [
            [run(designer(p), s, n_trials=10_000).trials["rejected"].mean() for s in scenarios]
            for p in (0.1, 0.5, 5)
        ]
    )
    for criterion, expected in [("average", powers.mean(axis=1)), ("worst", powers.min(axis=1))]:
        tuned = tune_penalty(designer(), scenarios, criterion=criterion, **options)
        assert tuned.curve["power"].tolist() == pytest.approx(expected)
        assert tuned.penalty == [0.1, 0.5, 5][expected.argmax()]
    assert tune_penalty(designer(), scenarios, max_screened=220, **options).penalty == 5
    with pytest.raises(ValueError, match="max_screened=200"):
        tune_penalty(designer(), scenarios, max_screened=200, **options)


def test_sample_size_matches_the_textbook():
    design, exact = (
        NonAdaptive(subgroup=0, prevalence=[0.5, 0.5]),
        (2 * (norm.isf(0.025) + norm.ppf(0.9)) / 0.1) ** 2,
    )
    found = sample_size(
        design, SubgroupScenario([0.1, 0.1]), power=0.9, alpha=0.025, random_state=0
    )
    error = (found.interval[1] - found.interval[0]) / (2 * 1.96)
    assert abs(found.n_subjects - exact) <= 3.5 * error < 0.03 * exact
    with pytest.raises(ValueError, match=r"Power is only 0.0"):
        sample_size(design, SubgroupScenario([0, 0]))
