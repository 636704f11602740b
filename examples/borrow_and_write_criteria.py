"""
Borrow from an earlier trial, and write criteria
================================================

OPT is split by clinic. Two clinics stand for a finished trial, and the other two for a new one.
This is an illustration, on a secondary outcome.
"""

import numpy as np

from skenrich import trial_outcomes
from skenrich.confirmatory import ClosedTest, CriteriaDesigner
from skenrich.datasets import load_opt
from skenrich.learners import BorrowingLearner

opt = load_opt().dropna(subset="pocket_depth_change")
columns = ["pocket_depth", "bleeding_percent", "attachment_level", "age"]
is_earlier = opt["clinic"].isin(sorted(set(opt["clinic"]))[:2])
earlier = opt[is_earlier]
later = opt[~is_earlier].sample(frac=1, random_state=0)


def outcomes(subjects, stage=1):
    return trial_outcomes(
        subjects["pocket_depth_change"], subjects["arm"], stage=stage, control="control"
    )


# %%
# At the look, the learner weighs the earlier trial against Stage 1. The design then writes its criteria.

learner = BorrowingLearner((earlier[columns], outcomes(earlier)))
design = CriteriaDesigner(learner, greater_is_better=False, min_acceptance_rate=0.4)
first = later[:80]
design.fit(first[columns], outcomes(first))
print(design.summary(), end="\n\n")

# %%
# Stage 2 takes the next candidates who meet them. Only the new trial's outcomes are tested.

candidates = later[80:]
second = candidates[design.acceptance_probability(candidates[columns]) == 1][:80]
subjects = later.loc[[*first.index, *second.index]]
stage = np.repeat([1, 2], [len(first), len(second)])
print(ClosedTest(design).fit(subjects[columns], outcomes(subjects, stage)).summary())
