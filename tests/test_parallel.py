"""The same results under any backend and any global configuration."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Event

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


@pytest.mark.thorough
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


class SharedPool:
    """A controller whose limit any thread can set for all, as in threadpoolctl up to 3.6."""

    num_threads = 4

    def select(self, **criteria):
        return self

    def info(self):
        return [{"filepath": "blas", "num_threads": self.num_threads}]

    @contextmanager
    def limit(self, limits, user_api=None):
        before = self.num_threads
        self.num_threads = limits
        yield
        self.num_threads = before


@pytest.mark.parametrize("first_to_end", [0, 1])
def test_overlapping_studies_give_the_threads_back(monkeypatch, first_to_end):
    pool = SharedPool()
    monkeypatch.setattr("skenrich._parallel._thread_pools", lambda: pool)
    started = [Event(), Event()]
    may_end = [Event(), Event()]
    seen = []

    def study(index):
        def covariates(n, rng):
            started[index].set()
            assert may_end[index].wait(60)
            seen.append(pool.num_threads)
            return rng.normal(size=(n, 1))

        scenario = CovariateScenario(covariates, 0.0)
        simulate(KLEnrichmentDesigner(), scenario, n_subjects=60, n_trials=11, random_state=0)

    with ThreadPoolExecutor(2) as executor:
        studies = []
        for index in (0, 1):
            studies.append(executor.submit(study, index))
            assert started[index].wait(60)
        for index in (first_to_end, 1 - first_to_end):
            may_end[index].set()
            studies[index].result()
    assert seen[-1] == 1  # the study that went on alone set the limit again, for its next chunk
    assert pool.num_threads == 4
