"""A per-process store of assembled surfaces and factorisations, bounded in bytes."""

import hashlib
import multiprocessing
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np

from nilearn_smfpca._typing import AnyArray

T = TypeVar("T")

_RESTING_BYTES = 2e9
# joblib restarts a worker process, with a warning, once it has grown by 300 MB.
_RESTING_BYTES_IN_WORKER = 2e8
_MAX_ENTRIES = 256


class CacheInfo(NamedTuple):
    """What the cache holds, and how many factorisations it has had to compute."""

    entries: int
    bytes: int
    factorizations: int


class Cache:
    """A least-recently-used store that threads can share."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._items: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._limits: list[float] = []
        self.factorizations = 0

    def __contains__(self, key: Hashable) -> bool:
        return key in self._items

    def get(self, key: Hashable, build: Callable[[], T], size: Callable[[T], int]) -> T:
        """Return the stored value, or build and store it."""
        with self._lock:
            if key in self._items:
                self._items.move_to_end(key)
                return self._items[key][0]
        value = build()
        entry = value, size(value)
        with self._lock:
            self._items[key] = entry
            self._trim()
        return value

    @contextmanager
    def limited_to(self, n_bytes: float) -> Iterator[None]:
        """Replace the bound while a fit runs. A lower bound evicts at once."""
        with self._lock:
            self._limits.append(n_bytes)
            self._trim()
        try:
            yield
        finally:
            with self._lock:
                self._limits.remove(n_bytes)
                self._trim()

    def clear(self) -> None:
        """Drop everything."""
        with self._lock:
            self._items.clear()
            self.factorizations = 0

    def info(self) -> CacheInfo:
        """Report the contents."""
        with self._lock:
            return CacheInfo(len(self._items), self._bytes(), self.factorizations)

    def _bytes(self) -> int:
        return sum(size for _, size in self._items.values())

    def _trim(self) -> None:
        resting = _RESTING_BYTES
        if multiprocessing.parent_process() is not None:
            last_fit = sum(size for _, size in list(self._items.values())[-2:])  # surface, factors
            resting = min(resting, max(_RESTING_BYTES_IN_WORKER, last_fit))
        limit = max(self._limits, default=resting)
        while self._items and (len(self._items) > _MAX_ENTRIES or self._bytes() > limit):
            self._items.popitem(last=False)


CACHE = Cache()


def fingerprint(*arrays: AnyArray) -> bytes:
    """Digest the contents of arrays, so that equal geometry gives an equal key."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(f"{array.shape}{array.dtype}".encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.digest()


def clear_cache() -> None:
    """Free the factorisations that this process keeps for later fits.

    Fits on the same geometry share their factorisations, which makes grid searches
    fast. Between fits the cache holds at most 2 GB.

    See Also
    --------
    cache_info : Describe the cache of factorisations.

    Examples
    --------
    >>> from nilearn_smfpca import cache_info, clear_cache
    >>> clear_cache()
    >>> cache_info()
    CacheInfo(entries=0, bytes=0, factorizations=0)
    """
    CACHE.clear()


def cache_info() -> CacheInfo:
    """Describe this process's cache of factorisations.

    Returns
    -------
    info : named tuple
        The ``entries`` and ``bytes`` held now, and the number of ``factorizations``
        computed for the cache since it was last cleared.

    See Also
    --------
    clear_cache : Empty the cache of factorisations.

    Examples
    --------
    >>> from nilearn_smfpca import cache_info
    >>> cache_info().bytes >= 0
    True
    """
    return CACHE.info()
