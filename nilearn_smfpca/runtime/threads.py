"""Threads for one fit.

BLAS is held to one thread and the work is split in the same pieces whatever the
number of threads, so cores are never oversubscribed and results never depend on it.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import joblib
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

_MAX_DEFAULT_THREADS = 8
_local = threading.local()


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
        return min(*allowed, joblib.cpu_count(), _MAX_DEFAULT_THREADS)
    return n_jobs if n_jobs > 0 else max(joblib.cpu_count() + 1 + n_jobs, 1)


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Give :func:`parallel_map` this many threads."""
    with _SERIAL_BLAS, ThreadPoolExecutor(count) as pool:
        outer = getattr(_local, "pool", None)
        _local.pool = pool if count > 1 else None
        try:
            yield
        finally:
            _local.pool = outer


def parallel_map(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Map in order. A call from inside another one's function runs serially."""
    items, pool = list(items), getattr(_local, "pool", None)
    if pool is None or len(items) < 2:
        return [function(item) for item in items]
    return list(pool.map(function, items))


@contextmanager
def meanwhile(function: Callable[[T], object], items: Iterable[T]) -> Iterator[None]:
    """Do optional work during the block, if there is a thread to spare, and wait for it."""
    pool = getattr(_local, "pool", None)
    futures = [pool.submit(function, item) for item in items] if pool else []
    _local.pool = None if futures else pool
    try:
        yield
    finally:
        _local.pool = pool
    for future in futures:
        future.result()


def slices(length: int, step: int) -> list[slice]:
    """Cut ``range(length)`` into consecutive slices."""
    step = max(step, 1)
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]
