"""
An event-driven trial
=====================

Plan a trial in hazard ratios, events and days, and replay ACTG 175 under that plan: zidovudine
against the three other regimens. This is an illustration. The subgroups were chosen afterwards, and
the entry dates are made up, since the data have none.
"""

import numpy as np
import pandas as pd

from skenrich import TiltSampler, trial_outcomes
from skenrich.confirmatory import ClaimDesigner, ClosedTest, conditional_power
from skenrich.datasets import load_actg175
from skenrich.plotting import SurvivalDisplay
from skenrich.simulation import Accrual, SurvivalScenario, simulate
from skenrich.survival import cut_follow_up

RATE, N_STAGE, EVENTS = 1.2, 700, 140  # candidates a day; and each stage's subjects and events

design = ClaimDesigner(
    subgroup="cd4_band", populations={"low CD4": "low", "everyone": "baseline"}, penalty=0.1
)
medians = {"low": 1200, "high": 2400}
scenario = SurvivalScenario({"low": 0.55, "high": 0.8}, control_median=medians, outcome="times")
accrual = Accrual(RATE, follow_up=1200, dropout=1e-4, events=2 * EVENTS)
plan = simulate(
    design,
    scenario,
    n_subjects=2 * N_STAGE,
    n_trials=2000,
    accrual=accrual,
    stage1_propensity=0.75,
    random_state=0,
)
print(plan.summary().loc[["any_claim", "claim_everyone", "known_at_look_1", "n_known", "duration"]])

# %%
# The look comes when Stage 1 is full, and sees only the follow-up so far.

trial = load_actg175().sample(frac=1, random_state=0)  # the file is not in enrolment order
trial["entry"] = np.arange(len(trial)) / RATE
trial["treated"] = trial["arm"] != "zidovudine"
trial["cd4_band"] = np.where(trial["cd4"] < 350, "low", "high")
stage1, candidates = trial[:N_STAGE].assign(stage=1), trial[N_STAGE:].assign(stage=2)


def followed(rows, **rule):
    known = cut_follow_up(rows["entry"], rows["days"], rows["event"], **rule)
    return trial_outcomes(
        known["time"], rows["treated"], event=known["event"], stage=rows["stage"], propensity=0.75
    )


y = followed(stage1, until=N_STAGE / RATE)
print(design.fit(stage1[["cd4_band"]], y).summary())
power = conditional_power(design, effect=0.65, events=2 * EVENTS)
print(f"Conditional power at a hazard ratio of 0.65: {power:.2f}")

# %%
# Those accepted keep their recorded arms. Each stage is followed to its own 140th event, a rule that
# the look could not move.

decisions = TiltSampler(design, n_subjects=N_STAGE, random_state=0).screen(candidates[["cd4_band"]])
enrolled = pd.concat([stage1, candidates[decisions["accepted"]]])
y = followed(enrolled, stage=enrolled["stage"], events={1: EVENTS, 2: EVENTS})
test = ClosedTest(design).fit(enrolled[["cd4_band"]], y)
print(test.summary())
SurvivalDisplay.from_estimator(test)
