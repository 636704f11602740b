"""
Choose a learner by cross-validation
====================================

Pick among a ridge, a boosted model and a causal forest on Stage 1 of the OPT trial, then enrol and
analyse with the winner. This is an illustration, on a secondary outcome.
"""

import pandas as pd
from econml.dml import CausalForestDML
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner, TiltSampler, trial_outcomes
from skenrich.datasets import load_opt
from skenrich.model_selection import ArmStratifiedKFold

trial = load_opt().sample(frac=1, random_state=0)  # the file is not in enrolment order
stage1, candidates = trial[:300].assign(stage=1), trial[300:].assign(stage=2)
numbers, labels = ["pocket_depth", "bleeding_percent", "age", "bmi"], ["clinic", "tobacco"]
columns = numbers + labels


def outcomes(rows):
    change = rows["pocket_depth_change"]  # lower is better
    return trial_outcomes(change, rows["arm"], stage=rows["stage"], control="control")


# %%
# The search sees Stage 1 only. Its score rewards an accurate estimate of each subject's effect.

prepare = make_column_transformer(
    (make_pipeline(SimpleImputer(), StandardScaler()), numbers),
    (OneHotEncoder(sparse_output=False, handle_unknown="ignore"), labels),
)
design = KLEnrichmentDesigner(
    greater_is_better=False, min_acceptance_rate=0.5, missing="drop", cv=3, random_state=0
)
learners = {
    "ridge": Ridge(30),
    "boosting": HistGradientBoostingRegressor(max_depth=2, max_iter=30),
    "causal forest": CausalForestDML(model_y=Ridge(), discrete_treatment=True),
}
search = GridSearchCV(
    Pipeline([("prepare", prepare), ("design", design)]),
    {"design__cate_learner": list(learners.values())},
    cv=ArmStratifiedKFold(3),
).fit(stage1[columns], outcomes(stage1))

scores = pd.DataFrame(search.cv_results_, index=list(learners))
print(scores[["mean_test_score", "std_test_score"]])
print(f"\nThe winner is: {scores.index[search.best_index_]}\n")
print(search.best_estimator_["design"].summary())

# %%
# The fitted search goes straight into the sampler and the estimator. In a replay, those accepted
# keep their recorded arms.

decisions = TiltSampler(search, n_subjects=200, random_state=0).screen(candidates[columns])
enrolled = pd.concat([stage1, candidates[decisions["accepted"]]])
result = AdaptiveATEEstimator(search, missing="drop", random_state=0)
print(result.fit(enrolled[columns], outcomes(enrolled)).summary())
