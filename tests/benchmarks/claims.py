"""Power for any claim, beside rpact's selection rules and ASSISTant's published figures."""

import itertools

import numpy as np
import rpact
import timing  # noqa: F401  (one thread)
from sklearn.base import clone

from skenrich import KLEnrichmentDesigner
from skenrich.baselines import NonAdaptive
from skenrich.confirmatory import ClaimDesigner, ClosedTest
from skenrich.simulation import CovariateScenario, SubgroupScenario, simulate

EFFECTS = [(0.25, 0), (0.25, 0.125), (0.18, 0.18)]
PAIR = {"S": [0], "F": "baseline"}
RULES = {
    "best effect": '"best"',
    "best statistic": '"best", effectMeasure = "testStatistic"',
    "within 0.05 of the best effect": '"epsilon", epsilonValue = 0.05',
    "keep both": '"all"',
}
STATED = {
    "best effect": {"best": 1},
    "best statistic": {"best": 1, "measure": "statistic"},
    "within 0.05 of the best effect": {"within": 0.05},
    "every effect of at least 0.1": {"thresholds": 0.1},
}
# Six equal subgroups in a nested family, N = 500, κ = 0.6 and 5%. ASSISTant also stops early, and uses ranks.
ASSISTANT = {(0.6, 0, 0, 0, 0, 0): 0.83, (0.3, 0.3, 0, 0, 0, 0): 0.60, (0.3,) * 6: 0.86}


def show(name, powers, screened, n_trials):
    cells = "  ".join(f"{x:.4f} ({n:,.0f})" for x, n in zip(powers, screened, strict=True))
    error = np.sqrt(np.sum(np.multiply(powers, np.subtract(1, powers))) / n_trials) / 3
    print(f"{name:58}{cells}  mean {np.mean(powers):.4f} ± {error:.4f}", flush=True)


def ours(name, design, scenarios, n_trials, n_subjects=1000, closed_test=True, per=1):
    options = {
        "n_subjects": n_subjects,
        "n_trials": n_trials,
        "closed_test": closed_test,
        "progress": False,
    }
    means = [
        simulate(design, x, random_state=seed, **options).summary()["value"]
        for seed, x in enumerate(scenarios)
    ]
    show(name, [x["any_claim"] for x in means], [x["n_screened"] / per for x in means], n_trials)


def theirs(test, rule, n_trials):
    call = rpact.means(EFFECTS, n_trials, test=test, rule=RULES[rule])
    found = rpact.run_r(
        f"result <- {call}\ncat(result$rejectAtLeastOne, result$selectedPopulations[2, , 2])"
    )
    if found is None:
        print(rpact.SKIPPED)
    else:  # Stage 2 screens twice as many unless it keeps F
        show(f"rpact, {test}, {rule}", found[:3], [1000 - 500 * x for x in found[3:]], n_trials)


def with_a_covariate(effects):
    """The same variance of one, of which a covariate explains a third."""
    return CovariateScenario(
        lambda n, rng: np.column_stack([rng.integers(2, size=n), rng.standard_normal(n)]),
        lambda X: np.take(effects, X[:, 0].astype(int)),
        control_mean=lambda X: np.sqrt(1 / 3) * X[:, 1],
        sd=np.sqrt(2 / 3),
    )


def stated_rules():
    # Not at the top: the last release, which lacks it, imports this file to be timed.
    from skenrich.confirmatory import SelectionDesigner

    for name, rule in STATED.items():
        design = SelectionDesigner(subgroup=0, populations=PAIR, prevalence=[0.5, 0.5], **rule)
        ours(f"SelectionDesigner, {name}", design, map(SubgroupScenario, EFFECTS), 100_000)


if __name__ == "__main__":
    print(f"Power for any claim, and the candidates screened in Stage 2, at effects of {EFFECTS}")
    design, plain = (
        ClaimDesigner(subgroup=0, populations=PAIR, prevalence=[0.5, 0.5]),
        list(map(SubgroupScenario, EFFECTS)),
    )
    ours("ClaimDesigner", design, plain, 1_000_000)
    stated_rules()
    # rpact's simulation knows the SD and balances every cell exactly. A huge trial does the same for us.
    scaled = [SubgroupScenario(np.divide(x, 100)) for x in EFFECTS]
    ours("ClaimDesigner, on rpact's terms", design, scaled, 1_000_000, 10**7, per=10**4)
    ours(
        "ClaimDesigner, three looks",
        clone(design).set_params(looks=[0.25, 0.5, 0.75]),
        plain,
        100_000,
    )
    for name, other in {
        "KL design": KLEnrichmentDesigner(subgroup=0, penalty=0.2),
        "no enrichment": NonAdaptive(subgroup=0),
    }.items():
        ours(
            name,
            other,
            plain,
            100_000,
            closed_test=ClosedTest(populations=PAIR, intersection="dunnett"),
        )
    ours(
        "ClaimDesigner, adjusted",
        design,
        map(with_a_covariate, EFFECTS),
        2000,
        closed_test=ClosedTest(outcome_learner="ridge"),
    )
    print(f"Six nested subgroups; ASSISTant has {list(ASSISTANT.values())}")
    nested = ClaimDesigner(
        subgroup=0,
        populations={k: list(range(k)) for k in range(1, 7)},
        alpha=0.05,
        stage1_fraction=0.6,
    )
    ours("ClaimDesigner", nested, map(SubgroupScenario, ASSISTANT), 20_000, 500)
    for test, rule in itertools.product(["Simes", "SpiessensDebois"], RULES):
        theirs(test, rule, 100_000 if (test, rule) == ("SpiessensDebois", "best effect") else 5000)
