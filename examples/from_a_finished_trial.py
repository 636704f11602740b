"""
From a finished trial to the next one
=====================================

Is a tilt worth it, with which learner, how large must the trial be, and who would be enrolled?
This is an illustration, on secondary outcomes.
"""

import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import GridSearchCV

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner, trial_outcomes
from skenrich.baselines import NonAdaptive
from skenrich.datasets import load_actg175, load_opt
from skenrich.inspection import enrichment_gain, explain
from skenrich.learners import ModelAveragingRegressor
from skenrich.model_selection import ArmStratifiedKFold
from skenrich.plotting import GainDisplay
from skenrich.simulation import ResampledScenario, sample_size

design = KLEnrichmentDesigner(penalty="auto", min_acceptance_rate=1 / 3, random_state=0)

# %%
# Is it worth it? First for the CD4 count in ACTG 175, then for pocket depth in OPT.

actg = load_actg175().query("arm in ['zidovudine', 'didanosine']")
y = trial_outcomes(actg["cd4_week20"], actg["arm"], control="zidovudine")
print(enrichment_gain(design, actg.loc[:, "age":"prior_therapy"], y), end="\n\n")

opt = load_opt()
X = opt[["pocket_depth", "bleeding_percent", "attachment_level", "age", "bmi", "clinic"]]
y = trial_outcomes(opt["pocket_depth_change"], opt["arm"], control="control")
design.set_params(greater_is_better=False, missing="weight")
gain = enrichment_gain(design, X, y)
print(gain)
GainDisplay(gain).plot()

# %%
# Which learner? The score rewards an accurate estimate of each subject's effect.

learners = {
    "model averaging": ModelAveragingRegressor(),
    "boosting": HistGradientBoostingRegressor(
        max_depth=2, max_iter=30, categorical_features=["clinic"]
    ),
}
grid = {"cate_learner": list(learners.values())}
search = GridSearchCV(design, grid, cv=ArmStratifiedKFold(5)).fit(X, y)
print(pd.DataFrame(search.cv_results_, list(learners))[["mean_test_score", "std_test_score"]])

# %%
# How large? The scenario resamples OPT, and keeps only the variation in effect that is credible.

scenario = ResampledScenario(X, y, heterogeneity="shrunken", missing="weight")
plans = {
    "plain": (NonAdaptive(greater_is_better=False), "enrolled"),
    "tilt": (search.best_estimator_, "weighted"),
}
for name, (plan, estimand) in plans.items():
    estimator = AdaptiveATEEstimator(estimand=estimand)
    size = sample_size(
        plan, scenario, power=0.9, alpha=0.025, estimator=estimator, n_trials=100, random_state=0
    )
    print(f"A {name} trial needs {size.n_subjects} subjects; 95% interval {size.interval}.")

# %%
# Who would be enrolled?

print(explain(search, X))
