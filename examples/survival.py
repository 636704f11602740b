"""
A time-to-event outcome, and who benefits
=========================================

Replay ACTG 175, zidovudine against the three other regimens, as an adaptive trial. The outcome is
event-free days in the first two years. This is an illustration: the subgroups and the horizon were
chosen afterwards, and a real interim would have less follow-up.
"""

import pandas as pd

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner, TiltSampler, trial_outcomes
from skenrich.confirmatory import ClosedTest, conditional_power
from skenrich.datasets import load_actg175
from skenrich.survival import restricted_mean

trial = load_actg175().sample(frac=1, random_state=0)  # the file is not in enrolment order
trial["treated"] = trial["arm"] != "zidovudine"
trial["cd4_band"] = trial["cd4"].lt(350).map({True: "under 350", False: "350 or more"})
stage1, candidates = trial[:700].assign(stage=1), trial[700:].assign(stage=2)
columns = ["cd4_band"]


def outcomes(rows):
    strata = rows[["stage", "treated", "cd4_band"]]
    days = restricted_mean(rows["days"], rows["event"], horizon=730, strata=strata)
    return trial_outcomes(days, rows["treated"], stage=rows["stage"], propensity=0.75)


design = KLEnrichmentDesigner(subgroup="cd4_band", min_acceptance_rate=0.6)
print(design.fit(stage1[columns], outcomes(stage1)).summary())
print(f"Conditional power if the trend holds: {conditional_power(design):.2f}")

# %%
# Those accepted keep their recorded arms.

decisions = TiltSampler(design, n_subjects=700, random_state=0).screen(candidates[columns])
enrolled = pd.concat([stage1, candidates[decisions["accepted"]]])
X, y = enrolled[columns], outcomes(enrolled)
print(AdaptiveATEEstimator(design, estimand="enrolled").fit(X, y).summary())

# %%
# The closed test says in which populations benefit is shown.

print(ClosedTest(design).fit(X, y).summary())
