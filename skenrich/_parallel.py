"""Running tasks under any joblib backend, with the same results as in one process."""

import os
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from threading import Lock
from typing import Any, TypeVar

from joblib import effective_n_jobs, wrap_non_picklable_objects
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

# If the backend cannot stream results, tasks run in rounds of this many for each worker.
_ROUND = 16
_LOCKS: dict[int, Lock] = {}


def run_tasks(
    function: Callable[[Any], T], items: Sequence[Any], n_jobs: int | None
) -> Generator[T, None, None]:
    """Yield `function(item)` for each item, in order. Workers keep scikit-learn's global configuration."""
    n_workers = effective_n_jobs(n_jobs)
    if n_workers == 1:
        yield from map(function, items)
        return
    # The multiprocessing backend uses plain pickle, which cannot send a closure or a lambda.
    portable = wrap_non_picklable_objects(function, keep_wrapper=False)
    try:
        parallel = Parallel(n_jobs, return_as="generator")
        step = len(items)
    except ValueError:
        parallel = Parallel(n_jobs)
        step = _ROUND * n_workers
    with one_blas_thread():  # threads share the limit, so it must outlast them all
        for start in range(0, len(items), step):
            yield from parallel(delayed(_work)(portable, x) for x in items[start : start + step])


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, since more only slow it down on small matrices.

    The limit may be shared by all Python threads. A thread that finds it already set must leave it
    alone, or it could later "restore" the limit after the thread that set it has lifted it.
    """
    with ExitStack() as limits:
        with _limit_lock():
            pools = _thread_pools().select(user_api="blas")
            unlimited = [pool["filepath"] for pool in pools.info() if pool["num_threads"] != 1]
            if unlimited:
                limits.enter_context(pools.select(filepath=unlimited).limit(limits=1))
        yield


def _limit_lock() -> Lock:
    """Return this process's own lock, since a forked worker could inherit its parent's while it is held."""
    return _LOCKS.setdefault(os.getpid(), Lock())


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _work(function: Callable[[Any], T], item: Any) -> T:
    with one_blas_thread():
        return function(item)
