"""The subgroup optimum, against reference values and an independent solver."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import rel_entr
from trials import exact_stage1, reference

from skenrich import EnrichmentWarning, KLEnrichmentDesigner
from skenrich._subgroups.policies.penalised import PenalisedPolicy
from skenrich._subgroups.policies.policy import Parameters


def plain_objective(p, e, case):
    """The paper's objective, written out."""
    q, kappa = np.array(case["prevalence"]), case["stage1_fraction"]

    def variance(e):
        return np.array(case["treated_variances"]) / e + np.array(case["control_variances"]) / (
            1 - e
        )

    total = p @ variance(e)
    if case["allocation"] == "stagewise":
        total = kappa * q @ variance(0.5) + (p - kappa * q) @ variance(e)
    coin = rel_entr(e, 0.5) + rel_entr(1 - e, 0.5)
    price = case["penalty"] * rel_entr(p, q).sum() + case["allocation_penalty"] * np.sum(
        (p - kappa * q) * coin
    )
    return p @ case["effects"] / np.sqrt(total) - price


def fit(case):
    X, y = exact_stage1(
        case["effects"], case["control_variances"], case["treated_variances"], size=4
    )
    names = KLEnrichmentDesigner().get_params().keys() & case.keys()
    return KLEnrichmentDesigner(subgroup="group", **{name: case[name] for name in names}).fit(X, y)


def with_fixed_allocation(case):
    variances = np.array(case["variances"]) / 4
    fixed = {"allocation": "fixed", "allocation_penalty": 0.0}
    return case | fixed | {"control_variances": variances, "treated_variances": variances}


@pytest.mark.parametrize(
    "case", [*map(with_fixed_allocation, reference("optima.json")), *reference("joint_optima.json")]
)
def test_reference_optima(case):
    design = fit(case)
    assert design.mixture_ == pytest.approx(case["mixture"], abs=1e-5)
    assert design.stage2_propensity_ == pytest.approx(case.get("stage2_propensity", 0.5), abs=1e-5)
    value = plain_objective(design.mixture_, design.stage2_propensity_, case)
    assert value == pytest.approx(case["objective"], abs=1e-8)


def draw_case(seed, size, penalty, budget, allocation="fixed", allocation_penalty=0.0):
    """Effects that grow with the SD put several vertices in competition, so it is not concave."""
    rng = np.random.default_rng(seed)
    variances = np.exp(rng.normal(0, 1.5, (2, size)))
    level = rng.choice([-0.5, 0, 0.5, 0.5]) if allocation == "fixed" else 0.6
    return {
        "effects": np.sqrt(2 * variances.sum(axis=0)) * rng.normal(level, 0.15, size),
        "control_variances": variances[0],
        "treated_variances": variances[1],
        "prevalence": rng.dirichlet(np.full(size, 2)),
        "stage1_fraction": rng.uniform(0.05, 0.7),
        "penalty": penalty,
        "min_acceptance_rate": budget,
        "allocation": allocation,
        "allocation_penalty": allocation_penalty,
    }


def bounds(case):
    q, kappa = case["prevalence"], case["stage1_fraction"]
    return kappa * q, np.minimum(
        q * (kappa + (1 - kappa) / (case["min_acceptance_rate"] or 1e-9)), 1
    )


def slsqp(case, n_starts=12):
    (low, high), size, rng = bounds(case), len(case["effects"]), np.random.default_rng(0)
    limits = (0.5, 0.5) if case["allocation"] == "fixed" else (0.1, 0.9)
    best = -np.inf
    for _ in range(n_starts):
        start = np.r_[
            low + (1 - low.sum()) * rng.dirichlet(np.full(size, 0.3)), rng.uniform(*limits, size)
        ]
        found = minimize(
            lambda x: -plain_objective(x[:size], x[size:], case),
            start,
            method="SLSQP",
            bounds=[*zip(low, high, strict=True), *[limits] * size],
            constraints={"type": "eq", "fun": lambda x: x[:size].sum() - 1},
            options={"ftol": 1e-13},
        )
        if abs(found.x[:size].sum() - 1) < 1e-10:
            best = max(best, -found.fun)
    assert np.isfinite(best)
    return best


seeds = st.integers(0, 10**6)
penalties = st.sampled_from([0, 1e-7, 1e-3, 0.01, 0.03, 0.1, 1])
cases = st.builds(
    draw_case, seeds, st.integers(2, 6), penalties, st.sampled_from([None, None, 0.3, 0.7, 1])
)
joint_cases = st.builds(
    draw_case,
    seeds,
    st.integers(2, 4),
    st.sampled_from([0, 0.02, 0.3]),
    st.sampled_from([None, 0.5]),
    st.sampled_from(["joint", "stagewise"]),
    st.sampled_from([0, 0.05, 1, 50]),
)


@given(cases | joint_cases)
def test_optimum_is_feasible_and_never_beaten(case):
    design = fit(case)
    low, high = bounds(case)
    assert design.mixture_.sum() == pytest.approx(1, abs=1e-12)
    assert (design.mixture_ >= low - 1e-12).all()
    assert (design.mixture_ <= high + 1e-12).all()
    assert (design.stage2_mixture_ >= 0).all()
    assert design.acceptance_rate_ >= (case["min_acceptance_rate"] or 0) - 1e-9
    assert plain_objective(design.mixture_, design.stage2_propensity_, case) >= slsqp(case) - 1e-8


@given(cases, st.sampled_from([1e-6, 3.0, 1e6]))
def test_relabelling_and_rescaling_change_nothing(case, scale):
    order = np.random.default_rng(0).permutation(len(case["effects"]))
    powers = {"effects": 1, "control_variances": 2, "treated_variances": 2, "prevalence": 0}
    changed = case | {name: case[name][order] * scale**power for name, power in powers.items()}
    assert fit(changed).mixture_ == pytest.approx(fit(case).mixture_[order], abs=1e-6)


def parameters(case):
    variances = np.column_stack([case["control_variances"], case["treated_variances"]])
    values = case["effects"], variances, case["prevalence"], np.full(len(variances), 0.5)
    return Parameters(*(np.array([value], float) for value in values))


def policy(case):
    names = "penalty", "allocation", "allocation_penalty", "min_acceptance_rate"
    return PenalisedPolicy(case["stage1_fraction"], 1, **{name: case.get(name) for name in names})


@pytest.mark.thorough
@pytest.mark.parametrize(
    "case",
    [
        *map(with_fixed_allocation, reference("optima.json")),
        *reference("joint_optima.json"),
        draw_case(1, 4, 0.3, 0.6, "neyman"),
        draw_case(2, 4, 0.1, 0.6, "joint", 0.2),
        draw_case(3, 4, 0.1, None, "stagewise", 0.2),
    ],
)
def test_decision_gradient_matches_finite_differences(case):
    theta, rule, rng = parameters(case), policy(case), np.random.default_rng(0)
    effects = rng.normal(size=theta.effects.shape)
    for name, gradient in rule.gradient(theta, rule.oracle(theta), effects)._asdict().items():
        value = getattr(theta, name)
        step = 1e-4 * rng.normal(size=value.shape) * np.abs(value).mean()
        step -= step.mean() * (name == "prevalence")
        up, down = (rule.oracle(theta._replace(**{name: value + s})).mixture for s in (step, -step))
        assert np.sum(gradient * step) == pytest.approx(
            np.sum((up - down) * effects) / 2, rel=2e-3, abs=1e-9
        )


@pytest.mark.parametrize(("size", "penalty"), [(2, 0), (2, 0.02), (5, 0), (5, 0.02), (5, 1)])
def test_a_batch_gives_what_its_rows_give_alone(size, penalty):
    drawn = [draw_case(seed, size, penalty, None) for seed in range(25)]
    rule, rows = policy(drawn[0]), [parameters(case) for case in drawn]
    together = rule.oracle(Parameters(*map(np.concatenate, zip(*rows, strict=True)))).mixture
    assert together == pytest.approx(
        np.concatenate([rule.oracle(row).mixture for row in rows]), abs=1e-8
    )


def simple(effects, **settings):
    X, y = exact_stage1(effects, [1] * len(effects), [1] * len(effects))
    return KLEnrichmentDesigner(subgroup="group", **settings).fit(X, y)


@pytest.mark.parametrize(
    ("effects", "expected"),
    [
        ([0.3, 0.3, 0.3], [0.5, 0.3, 0.2]),
        ([0, 0, 0], [0.5, 0.3, 0.2]),
        ([0, 0.4, 0.4], [0, 0.6, 0.4]),
    ],
)
def test_ties_go_to_the_mixture_nearest_baseline(effects, expected):
    design = simple(effects, penalty=0, prevalence=[0.5, 0.3, 0.2])
    assert design.stage2_mixture_ == pytest.approx(expected, abs=1e-6)


def test_penalty_bound_of_the_paper():
    assert simple([0, 0.4]).penalty_bound_ == pytest.approx(0.182, abs=5e-4)
    assert not hasattr(simple([0, 0.2, 0.4]), "penalty_bound_")


@given(seeds)
def test_penalty_bound_matches_numerical_derivatives(seed):
    case = draw_case(seed, 2, 0.5, None)
    q, kappa = case["prevalence"], case["stage1_fraction"]
    p = np.linspace(kappa * q[0], 1 - kappa * q[1], 20_001)
    mixtures = np.column_stack([p, 1 - p])
    value = (
        mixtures
        @ case["effects"]
        / np.sqrt(2 * mixtures @ (case["control_variances"] + case["treated_variances"]))
    )
    slope = np.gradient(value, p, edge_order=2)
    low = -slope[0] / np.log((1 - kappa * q[0]) / (kappa * q[1]))
    high = slope[-1] / np.log((1 - kappa * q[1]) / (kappa * q[0]))
    expected = max(np.gradient(slope, p, edge_order=2).max() / 4, low, high, 0)
    assert fit(case).penalty_bound_ == pytest.approx(expected, rel=5e-3)


def test_lower_is_better_mirrors_the_design_but_not_the_effects():
    design = simple([0, -0.4], greater_is_better=False)
    assert design.mixture_ == pytest.approx(simple([0, 0.4]).mixture_)
    assert design.effects_ == pytest.approx([0, -0.4])


@pytest.mark.parametrize("allocation", ["joint", "stagewise"])
def test_without_benefit_it_warns_and_keeps_the_allocation(allocation):
    with pytest.warns(EnrichmentWarning, match="no benefit"):
        design = KLEnrichmentDesigner(subgroup=0, allocation=allocation).fit(
            *exact_stage1([-1, -0.2], [1, 1], [9, 4])
        )
    assert design.stage2_propensity_.tolist() == [0.5, 0.5]


def test_neyman_is_clipped():
    X, y = exact_stage1([1, 1], [1, 1], [4, 400])
    design = KLEnrichmentDesigner(subgroup=0, allocation="neyman", min_propensity=0.2).fit(X, y)
    assert design.stage2_propensity_ == pytest.approx([2 / 3, 0.8])


def test_one_subgroup_and_a_thousand():
    assert simple([0.4]).mixture_.tolist() == [1]
    case = draw_case(0, 1000, 0.01, 0.5)
    design = fit(case)
    assert design.acceptance_rate_ == pytest.approx(0.5)
    assert plain_objective(design.mixture_, 0.5, case) > plain_objective(
        case["prevalence"], 0.5, case
    )
