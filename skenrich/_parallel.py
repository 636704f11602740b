"""Running tasks under any joblib backend, with the same results as in one process."""

from collections.abc import Callable, Generator, Sequence
from functools import cache
from typing import Any, TypeVar

from joblib import effective_n_jobs, wrap_non_picklable_objects
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

# Where results cannot be streamed, each worker gets this many tasks between two returns.
_ROUND = 16


def run_tasks(
    function: Callable[[Any], T], items: Sequence[Any], n_jobs: int | None
) -> Generator[T, None, None]:
    """`function` of each item, in order. Workers keep scikit-learn's global configuration."""
    n_workers = effective_n_jobs(n_jobs)
    if n_workers == 1:
        yield from map(function, items)
        return
    # The multiprocessing backend uses plain pickle, which cannot send a closure or a lambda.
    portable = wrap_non_picklable_objects(function, keep_wrapper=False)
    try:
        parallel, step = Parallel(n_jobs, return_as="generator"), len(items)
    except ValueError:
        parallel, step = Parallel(n_jobs), _ROUND * n_workers
    with one_blas_thread():  # threads share the limit, so it must outlast them all
        for start in range(0, len(items), step):
            yield from parallel(delayed(_work)(portable, x) for x in items[start : start + step])


def one_blas_thread() -> Any:
    """A context in which BLAS starts no threads. On small matrices they only get in the way."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _work(function: Callable[[Any], T], item: Any) -> T:
    with one_blas_thread():
        return function(item)
