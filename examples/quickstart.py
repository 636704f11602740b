"""
Quickstart
==========

Replay the OPT trial of periodontal therapy as an adaptive one: first by a tilt, then by subgroups.
"""

import pandas as pd

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner, TiltSampler, trial_outcomes
from skenrich.datasets import load_opt

print("An illustration only: a secondary outcome, with subgroups chosen afterwards.")

trial = load_opt().sample(frac=1, random_state=0)  # the file is not in enrolment order
trial["depth"] = trial["pocket_depth"].gt(2.75).map({True: "deep", False: "shallow"})
columns = ["depth", "pocket_depth", "bleeding_percent", "age", "bmi", "tobacco", "clinic"]
stage1, candidates = trial[:200].assign(stage=1), trial[200:].assign(stage=2)


def outcomes(rows):
    change = rows["pocket_depth_change"]  # lower is better
    return trial_outcomes(change, rows["arm"], stage=rows["stage"], control="control")


plans = [({"penalty": "auto"}, "weighted"), ({"subgroup": "depth"}, "enrolled")]
for settings, estimand in plans:
    design = KLEnrichmentDesigner(
        **settings,
        min_acceptance_rate=0.5,  # there are only 623 candidates for 200 places
        greater_is_better=False,
        missing="drop",
        random_state=0,
    ).fit(stage1[columns], outcomes(stage1))
    print(f"\n{design.summary()}")

    # In a replay, those accepted keep their recorded arms; a real trial uses the sampler's.
    decisions = TiltSampler(design, n_subjects=200, random_state=0).screen(candidates[columns])
    enrolled = pd.concat([stage1, candidates[decisions["accepted"]]])

    result = AdaptiveATEEstimator(design, estimand=estimand, missing="drop", random_state=0)
    print(f"\n{result.fit(enrolled[columns], outcomes(enrolled)).summary()}")
