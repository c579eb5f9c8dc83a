"""Threads for one fit.

BLAS is held to one thread and the work is split in the same pieces whatever the
number of threads, so cores are never oversubscribed and results never depend on it.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

_MAX_DEFAULT_THREADS = 8
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")  # joblib sets both in its workers
_local = threading.local()


class _Team(NamedTuple):
    pool: ThreadPoolExecutor
    size: int
    is_member: bool  # whether the present thread is one of the pool's


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """BLAS's limit is global, so only the last of several concurrent fits lifts it."""

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit.enter_context(_blas().limit(limits=1))
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


_SERIAL_BLAS = _SerialBlas()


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
        _local.team = _Team(pool, count, is_member=True)

    with _SERIAL_BLAS, ThreadPoolExecutor(count, initializer=enlist) as pool:
        outer = getattr(_local, "team", None)
        _local.team = _Team(pool, count, is_member=False) if count > 1 else None
        try:
            yield
        finally:
            _local.team = outer


def parallel_map(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Map in order. Calls may be nested: threads that run out of work help with the inner ones."""
    items, team = list(items), getattr(_local, "team", None)
    if team is None or len(items) < 2:
        return [function(item) for item in items]
    futures: list[Future[R]] = [Future() for _ in items]
    tasks = deque(zip(futures, (partial(function, item) for item in items), strict=True))
    try:
        for _ in range(min(team.size, len(items)) - team.is_member):
            team.pool.submit(_work_off, tasks)
        if team.is_member:  # if it only waited, every thread might end up waiting
            _work_off(tasks)
        return [future.result() for future in futures]
    finally:
        tasks.clear()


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
