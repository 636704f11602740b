"""
Plan a trial by simulation
==========================

Choose a penalty and a sample size, compare the design with its rivals, and see what one trial
might look like.
"""

import matplotlib.pyplot as plt

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner
from skenrich.baselines import NonAdaptive, PickTheWinner
from skenrich.datasets import make_trial
from skenrich.plotting import ComparisonDisplay, ForestDisplay, ObjectiveDisplay, PenaltyPathDisplay
from skenrich.simulation import SubgroupScenario, compare, sample_size, tune_penalty

hopes = {"one benefits": SubgroupScenario([0, 0.4]), "both benefit": SubgroupScenario([0.2, 0.25])}
design = KLEnrichmentDesigner(subgroup="subgroup")

tuning = tune_penalty(design, hopes, n_subjects=600, max_screened=450, random_state=0)
print(tuning)
design.set_params(penalty=tuning.penalty)

size = sample_size(design, hopes["both benefit"], power=0.9, random_state=0)
print(size)

# %%
# Check the choice under a null, beside the alternatives. Picking the winner rejects too often.

rivals = {
    "KL-penalised": design,
    "non-adaptive": NonAdaptive(subgroup="subgroup"),
    "pick the winner": PickTheWinner(subgroup="subgroup"),
}
scenarios = {"no effect": SubgroupScenario([0, 0])} | hopes
table = compare(rivals, scenarios, n_subjects=size.n_subjects, random_state=0)
ComparisonDisplay.from_table(table)

# %%
# One trial: the interim decision, what other penalties would have done, and the result.

X, y = make_trial(size.n_subjects, n_subgroups=2, design=design, random_state=0)
result = AdaptiveATEEstimator(design, inference="bootstrap", random_state=0).fit(X, y)
ObjectiveDisplay.from_estimator(result.design_)
PenaltyPathDisplay.from_estimator(result.design_)
ForestDisplay.from_estimator(result)
plt.show()
