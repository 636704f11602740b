"""
A rule that the protocol states
===============================

Plan a trial that keeps the marker-positive patients if their response improves by at least 12
points, and everyone if the negatives' improves by at least 10. It stops at the first claim, or if
it keeps nobody. The design is modelled on the IMpassion031 trial, but its settings were not checked
against that trial's report.
"""

from skenrich.confirmatory import ClosedTest, SelectionDesigner, boundaries
from skenrich.simulation import SubgroupScenario, compare, simulate

prevalence = {"positive": 0.47, "negative": 0.53}
design = SelectionDesigner(
    subgroup="marker",
    populations={"S": ["positive"], "F": "baseline"},
    prevalence=prevalence,
    thresholds={"S": {"positive": 0.12}, "F": {"negative": 0.10}},
    stage1_fraction=205 / 325,
)
spent = [0.0125, 0.025]
test = ClosedTest(intersection="simes", efficacy=spent, stop_when="any", statistic="score")
print(boundaries([205 / 325], efficacy=spent))

# %%
# The operating characteristics, as the negatives gain less and less.


def gains(positive, negative):
    effects = {"positive": positive, "negative": negative}
    return SubgroupScenario(effects, prevalence=prevalence, control_mean=0.456, outcome="binary")


scenarios = {f"19 and {100 * x:g} points": gains(0.19, x) for x in (0.19, 0.114, 0.038)}
scenarios["no effect"] = gains(0, 0)
options = {"n_subjects": 325, "n_trials": 10_000, "closed_test": test, "random_state": 0}
table = compare({"stated rule": design}, scenarios, **options).set_index("scenario")
columns = ["any_claim", "claim_S", "claim_F", "futility_at_look_1", "expected_sample_size"]
print(table[columns].to_string())

# %%
# How the trials go, when the benefit is mostly in the positives.

study = simulate(design, gains(0.19, 0.038), **options)
print(study.summary().filter(regex="^(selected|path)_", axis=0))
