"""The same results under any backend and any global configuration."""

import joblib
import pytest
import sklearn
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_info, threadpool_limits

from skenrich import KLEnrichmentDesigner
from skenrich._parallel import run_tasks
from skenrich.datasets import make_trial
from skenrich.simulation import CovariateScenario, SubgroupScenario, simulate

backends = pytest.mark.parametrize(
    "backend", ["loky", "threading", "multiprocessing", "sequential"]
)


def numbers(n_jobs):
    keep = ColumnTransformer([("k", "passthrough", ["subgroup"])], verbose_feature_names_out=False)
    named = make_pipeline(keep, KLEnrichmentDesigner(subgroup="subgroup"))
    smooth = CovariateScenario(lambda n, rng: rng.normal(size=(n, 2)), lambda X: X[:, 0])
    options = {"n_subjects": 100, "n_trials": 12, "n_jobs": n_jobs, "random_state": 0}
    X, y = make_trial(200, random_state=0)
    design = KLEnrichmentDesigner(Ridge(), outcome_learner=Ridge(), n_jobs=n_jobs, random_state=0)
    with sklearn.config_context(transform_output="pandas"):
        return [
            *simulate(named, SubgroupScenario([0, 0.4]), **options).trials["estimate"],
            *simulate(KLEnrichmentDesigner(), smooth, **options).trials["target"],
            *design.fit(X, y).density_ratio(X),
        ]


@backends
def test_results_do_not_depend_on_the_workers(backend):
    expected = numbers(1)
    with joblib.parallel_config(backend=backend):
        assert numbers(2) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing"])
def test_workers_use_one_blas_thread(backend):
    def threads(_):
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2), joblib.parallel_config(backend=backend):
        before = threads(None)
        assert list(run_tasks(threads, range(40), 2)) == [{1}] * 40
        assert threads(None) == before
