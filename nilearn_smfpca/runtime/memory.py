"""Find how much memory this process may use."""

import os
import re
from contextlib import suppress
from pathlib import Path

_CGROUP_FILES = [
    ("memory.max", "memory.stat", "anon"),
    ("memory/memory.limit_in_bytes", "memory/memory.stat", "total_rss"),
]


def available_bytes() -> float:
    """Find how much more memory this process may use; infinite if that is unknown."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError):
        limits.append(1024 * _field("/proc/meminfo", "MemAvailable:"))
    with suppress(OSError, ValueError):
        used = 1024 * _field("/proc/self/status", "VmSize:")
        limits.append(_field("/proc/self/limits", "Max address space") - used)
    for limit, usage, name in _CGROUP_FILES:
        with suppress(OSError, ValueError):
            used = _field(f"/sys/fs/cgroup/{usage}", name)
            limits.append(_field(f"/sys/fs/cgroup/{limit}", "") - used)
    return min(limits)


def _field(path: str, name: str) -> int:
    match = re.search(rf"^{name}\s*(\d+)", Path(path).read_text(), re.MULTILINE)
    if match is None:
        raise ValueError(f"No number for {name!r} in {path}.")
    return int(match[1])
