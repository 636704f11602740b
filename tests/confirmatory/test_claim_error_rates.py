"""Familywise error, size and coverage of the tests that combine stages. Run with -s to see the rates."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import expit
from sklearn.base import clone
from trials import assert_at_most, assert_rate

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner
from skenrich._stats.randomisation import stream
from skenrich._subgroups.cells.sampling import WholeCells, draw_trials
from skenrich._subgroups.evidence import cell_family
from skenrich._subgroups.mode import family_of
from skenrich.confirmatory import ClaimDesigner, ClosedTest, SequentialTest
from skenrich.simulation import CovariateScenario, SubgroupScenario, simulate
from skenrich.simulation._engines.cells import CellEngine
from skenrich.simulation._settings import study_of
from skenrich.simulation._simulate import arguments_of

pytestmark = pytest.mark.slow
ALPHA = 0.025
PAIR = {"S": [0], "F": "baseline"}
NESTED = {size: list(range(size)) for size in range(1, 7)}
OVERLAPPING = {"A": [0, 1], "B": [1, 2], "both": [1], "F": "baseline"}
UNEVEN = [[1, 3], [2, 0.5]]
BINARY = {"outcome": "binary", "control_mean": [0.2, 0.4]}


def claims(populations=PAIR, size=2, **settings):
    return ClaimDesigner(
        subgroup=0, populations=populations, **{"prevalence": [1 / size] * size} | settings
    )


def penalised(**settings):
    return KLEnrichmentDesigner(subgroup=0, **settings)


def even(n_stages):
    return [k / n_stages for k in range(1, n_stages)]


def run(label, design, scenario, n_trials, measures, n_subjects=1000, **options):
    options |= {"n_subjects": n_subjects, "n_trials": n_trials, "n_jobs": -1, "progress": False}
    result = simulate(design, scenario, random_state=0, **options)
    value = result.summary()["value"]
    print(
        f"\nRATE {label}: " + ", ".join(f"{x} {value[x]:.4f}" for x in [*measures, "failure_rate"])
    )
    return value, result.trials


SUBGROUPS = {
    "global null": (claims(), SubgroupScenario([0, 0]), {}),
    "S is null": (claims(), SubgroupScenario([0, 0.5]), {}),
    "F is null": (claims(), SubgroupScenario([0.15, -0.15]), {}),
    "nested, global null": (claims(NESTED, 6), SubgroupScenario([0] * 6), {}),
    "nested, first three null": (claims(NESTED, 6), SubgroupScenario([0, 0, 0, 0.8, 0.8, 0.8]), {}),
    "overlapping, global null": (claims(OVERLAPPING, 4), SubgroupScenario([0] * 4), {}),
    "overlapping, three null": (claims(OVERLAPPING, 4), SubgroupScenario([0, 0, 0, 1]), {}),
    "uneven variances": (claims(), SubgroupScenario([0, 0], sd=UNEVEN), {}),
    "binary": (claims(), SubgroupScenario([0, 0], **BINARY), {}),
    "estimated prevalence": (
        claims(prevalence=None),
        SubgroupScenario([0, 0], prevalence=[0.3, 0.7]),
        {},
    ),
    "estimated prevalence, F is null": (
        claims(["baseline"], prevalence=None),
        SubgroupScenario([1, -1]),
        {},
    ),
    "margin": (claims(), SubgroupScenario([-0.2, -0.2]), {"margin": 0.2}),
    "ratio margin": (
        claims(),
        SubgroupScenario([-0.04, -0.08], **BINARY),
        {"margin": 1.25, "scale": "ratio"},
    ),
    "odds ratio": (claims(), SubgroupScenario([0, 0], **BINARY), {"scale": "odds_ratio"}),
    "KL design": (penalised(penalty=0.2), SubgroupScenario([0, 0, 0]), {"intersection": "dunnett"}),
    "KL design, Neyman": (
        penalised(allocation="neyman"),
        SubgroupScenario([0, 0.8], sd=UNEVEN),
        {"intersection": "dunnett"},
    ),
}


@pytest.mark.parametrize("name", SUBGROUPS)
def test_familywise_error(name):
    design, scenario, settings = SUBGROUPS[name]
    value, _ = run(
        name, design, scenario, 100_000, ["familywise_error"], closed_test=ClosedTest(**settings)
    )
    assert value["familywise_error"] > 0
    assert_at_most(value["familywise_error"], ALPHA, 100_000)


@pytest.mark.parametrize(
    ("design", "effects", "settings"),
    [
        (claims(), [0.2, 0.1], {}),
        (claims(prevalence=None), [0.5, -0.5], {}),
        (claims(OVERLAPPING, 4), [0.1, 0.3, 0, 0.2], {}),
        (penalised(penalty=2), [0.2, 0.2], {"intersection": "dunnett"}),
        (claims(looks=even(4)), [0.2, 0.1], {"efficacy": "pocock"}),
    ],
)
def test_the_bounds_cover_jointly_at_every_look(design, effects, settings):
    n_trials, options = 20_000, {"n_subjects": 1000, "closed_test": ClosedTest(**settings)}
    study = study_of(design, SimpleNamespace(**arguments_of(SubgroupScenario(effects), **options)))
    engine = CellEngine.prepare(study)
    trial = draw_trials(engine.design, WholeCells(engine.truth, n_trials, stream(0))).trial
    closed, policy = study.plan.closed, engine.design.policy
    family, procedure = (
        cell_family(family_of(closed, policy, engine.subgroups), policy),
        closed.procedure,
    )
    stages = family.stagewise(trial, closed.comparison)
    truth = effects @ family.weights(engine.truth.prevalence)[0]
    lower, upper = np.swapaxes(
        [procedure.limits(stages[: k + 1]) for k in range(len(stages))], 0, 1
    )
    misses = [(lower > truth).any(axis=(0, 2)).mean(), (upper < truth).any(axis=(0, 2)).mean()]
    print(f"\nRATE bounds {effects} {settings}: {misses}")
    assert min(misses) > 0.002
    assert_at_most(max(misses), ALPHA, n_trials)


@pytest.mark.parametrize("scale", ["ratio", "odds_ratio"])
@pytest.mark.parametrize("estimand", ["optimal", "enrolled", "baseline"])
def test_ratio_intervals_cover(scale, estimand):
    options = {
        "estimator": AdaptiveATEEstimator(estimand=estimand, scale=scale),
        "alpha": ALPHA,
        "confidence": 0.95,
    }
    value, _ = run(
        f"{scale} {estimand}",
        penalised(),
        SubgroupScenario([0.15, 0.02], **BINARY),
        100_000,
        ["coverage"],
        **options,
    )
    assert_at_most(1 - value["coverage"], 0.05, 100_000)


def grouped(n, rng):
    return np.column_stack([rng.integers(2, size=n), rng.standard_normal((n, 3))])


def prognosis(X):
    return 0.7 * X[:, 1] + 0.4 * np.abs(X[:, 2])


def risk(X):
    return expit(X[:, 1] - 0.7)


TILT = KLEnrichmentDesigner(penalty="auto", min_acceptance_rate=1 / 3)
RIDGE = {"outcome_learner": "ridge"}
BY_SUBJECT = {
    "adjusted, global null": (
        claims(),
        CovariateScenario(grouped, 0.0, control_mean=prognosis),
        RIDGE,
        600,
    ),
    "adjusted, 80 subjects": (
        claims(),
        CovariateScenario(grouped, 0.0, control_mean=prognosis),
        RIDGE,
        80,
    ),
    "adjusted, strong heterogeneity": (
        claims(),
        CovariateScenario(grouped, lambda X: X[:, 1], control_mean=prognosis),
        RIDGE,
        600,
    ),
    "adjusted, ratio margin": (
        claims(),
        CovariateScenario(grouped, lambda X: -0.2 * risk(X), control_mean=risk, outcome="binary"),
        RIDGE | {"scale": "ratio", "margin": 1.25},
        600,
    ),
    "tilt, global null": (TILT, CovariateScenario(grouped, 0.0, control_mean=prognosis), {}, 600),
    "tilt, strong heterogeneity": (
        TILT,
        CovariateScenario(grouped, lambda X: X[:, 1], control_mean=prognosis),
        {},
        600,
    ),
    "tilt, favoured alone": (
        TILT,
        CovariateScenario(grouped, 0.0, control_mean=prognosis),
        {"populations": ["favoured"]},
        600,
    ),
}


@pytest.mark.parametrize("name", BY_SUBJECT)
def test_familywise_error_with_covariates(name):
    design, scenario, settings, size = BY_SUBJECT[name]
    shared = {key: x for key, x in settings.items() if key != "populations"}
    options = {
        "closed_test": ClosedTest(**settings),
        "estimator": AdaptiveATEEstimator(**shared),
        "alpha": ALPHA,
        "confidence": 0.95,
    }
    value, _ = run(
        name,
        design,
        scenario,
        10_000,
        ["familywise_error", "rejection_rate", "coverage"],
        size,
        **options,
    )
    assert value["familywise_error"] > 0
    assert_at_most(value["familywise_error"], ALPHA, 10_000)


@pytest.mark.parametrize(
    ("design", "settings"),
    [
        (penalised(), RIDGE),
        (penalised(), RIDGE | {"scale": "odds_ratio"}),
        (TILT, {"scale": "ratio", "estimand": "weighted"}),
    ],
)
def test_adjusted_intervals_cover(design, settings):
    scenario = CovariateScenario(
        grouped, lambda X: 0.3 * X[:, 0] * (1 - risk(X)), control_mean=risk, outcome="binary"
    )
    value, _ = run(
        f"covers {settings}",
        design,
        scenario,
        5000,
        ["coverage"],
        600,
        estimator=AdaptiveATEEstimator(**settings),
    )
    assert_rate(value["coverage"], 0.95, 5000)


def sequential():
    return SequentialTest(futility=0.02, target_power=0.9, max_increase=3)


@pytest.mark.parametrize("n_stages", [2, 4, 8])
@pytest.mark.parametrize("effects", [(0, 0), (0, 0.3)])
@pytest.mark.parametrize("make", [claims, partial(penalised, penalty=0.1)], ids=["claims", "KL"])
def test_subgroups_that_stop_grow_and_enrich(make, effects, n_stages):
    design, measures = (
        make(looks=even(n_stages)),
        ["rejection_rate", "familywise_error", "coverage", "enlarged"],
    )
    # Without a futility stop, which is not binding, the errors are at their largest.
    options = {
        "sequential_test": sequential().set_params(futility=None),
        "closed_test": ClosedTest(efficacy="obrien-fleming"),
    }
    value, trials = run(
        f"{type(design).__name__} {effects} {n_stages}",
        design,
        SubgroupScenario(effects),
        100_000,
        measures,
        **options,
    )
    print(f"RATE below the target: {np.mean(trials['estimate'] < trials['target']):.4f}")
    assert_at_most(value["familywise_error"], ALPHA, 100_000)
    assert_at_most(1 - value["coverage"], 2 * ALPHA, 100_000)
    if not any(effects):
        assert_rate(value["rejection_rate"], ALPHA, 100_000)


@pytest.mark.parametrize("n_stages", [2, 4, 8])
def test_tilts_that_stop_grow_and_enrich(n_stages):
    design = clone(TILT).set_params(looks=even(n_stages))
    options = {"sequential_test": sequential().set_params(futility=None), "closed_test": True}
    measures = ["rejection_rate", "familywise_error", "coverage", "enlarged"]
    value, _ = run(
        f"tilt {n_stages}",
        design,
        CovariateScenario(grouped, 0.0, control_mean=prognosis),
        10_000,
        measures,
        800,
        **options,
    )
    assert_rate(value["rejection_rate"], ALPHA, 10_000)
    assert_at_most(value["familywise_error"], ALPHA, 10_000)
    assert_at_most(1 - value["coverage"], 2 * ALPHA, 10_000)


@pytest.mark.parametrize("n_stages", [4, 8])
@pytest.mark.parametrize("estimand", ["enrolled", "baseline"])
@pytest.mark.parametrize("effects", [(0, 0), (-0.2, 0.4)])
def test_the_estimator_after_several_looks(effects, estimand, n_stages):
    options = {
        "estimator": AdaptiveATEEstimator(estimand=estimand),
        "alpha": ALPHA,
        "confidence": 0.95,
    }
    measures = ["rejection_rate", "coverage", "bias", "sd"]
    value, _ = run(
        f"{estimand} {effects} {n_stages}",
        penalised(looks=even(n_stages)),
        SubgroupScenario(effects),
        100_000,
        measures,
        **options,
    )
    if estimand == "enrolled":
        assert_rate(value["coverage"], 0.95, 100_000)
    if not any(effects):
        assert_at_most(value["rejection_rate"], ALPHA, 100_000)
