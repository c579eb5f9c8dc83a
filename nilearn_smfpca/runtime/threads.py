"""Threads for one fit.

BLAS is held to one thread and the work is split in the same pieces whatever the
number of threads, so cores are never oversubscribed and results never depend on it.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

from nilearn_smfpca.runtime.progress import progress_bar

T = TypeVar("T")
R = TypeVar("R")

_MAX_DEFAULT_THREADS = 8
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")  # joblib sets both in its workers
_local, _blas_lock = threading.local(), threading.Lock()
_blas_limits: list[Any] = []  # each restores what the one before it set


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def _serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread. Its limit is global, so only the last of several fits lifts it."""
    with _blas_lock:
        _blas_limits.append(_blas().limit(limits=1))
    try:
        yield
    finally:
        with _blas_lock:
            _blas_limits.pop().restore_original_limits()


def count_threads(n_jobs: int | None) -> int:
    """Resolve ``n_jobs``. None follows BLAS, which joblib lowers inside its workers."""
    if n_jobs is None:
        allowed = [library["num_threads"] for library in _blas().info()]
        if not allowed:  # threadpoolctl cannot see some, such as Apple's Accelerate
            stated = [os.environ.get(name, "") for name in _THREAD_VARIABLES]
            allowed = [max(int(each), 1) for each in stated if each.isdecimal()]
        return min(*allowed, joblib.cpu_count(), _MAX_DEFAULT_THREADS)
    return n_jobs if n_jobs > 0 else max(joblib.cpu_count() + 1 + n_jobs, 1)


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Give :func:`parallel_map` this many threads."""

    def enlist() -> None:
        _local.team = pool, count, True  # this thread is one of the pool's

    with _serial_blas(), ThreadPoolExecutor(count, initializer=enlist) as pool:
        outer = getattr(_local, "team", None)
        _local.team = (pool, count, False) if count > 1 else None
        try:
            yield
        finally:
            _local.team = outer


def parallel_map(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Map in order. Calls may be nested: threads that run out of work help with the inner ones."""
    items, team = list(items), getattr(_local, "team", None)
    if team is None or len(items) < 2:
        return [function(item) for item in items]
    pool, size, is_member = team
    futures: list[Future[R]] = [Future() for _ in items]
    tasks = deque(zip(futures, (partial(function, item) for item in items), strict=True))
    try:
        for _ in range(min(size, len(items)) - is_member):
            pool.submit(_work_off, tasks)
        if is_member:  # if it only waited, every thread might end up waiting
            _work_off(tasks)
        return [future.result() for future in futures]
    finally:
        tasks.clear()


def map_with_progress(title: str, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Map in parallel, with a bar if that takes long."""
    with progress_bar(title, len(items)) as bar:
        return parallel_map(lambda item: (function(item), bar.update())[0], items)


def together(*calls: Callable[[], Any]) -> list[Any]:
    """Make independent calls side by side, and return their results."""
    return parallel_map(lambda call: call(), calls)


def _work_off(tasks: "deque[tuple[Future[R], partial[R]]]") -> None:
    while True:
        try:
            future, call = tasks.popleft()
        except IndexError:
            return
        try:
            future.set_result(call())
        except BaseException as error:
            tasks.clear()  # all later than this one, whose error is raised first
            future.set_exception(error)


def slices(length: int, step: int) -> list[slice]:
    """Cut ``range(length)`` into consecutive slices."""
    step = max(step, 1)
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]
