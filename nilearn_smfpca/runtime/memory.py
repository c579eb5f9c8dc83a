"""Find how much memory this process may use."""

import itertools
import os
import re
from contextlib import suppress
from pathlib import Path

# For versions 2 and 1: the controller's name, its folder, the limit's file, and the use's field.
_CGROUPS = [
    ("", "/sys/fs/cgroup", "memory.max", "anon"),
    ("memory", "/sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss"),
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
    for controller, root, limit, use in _CGROUPS:
        for group in _own_groups(controller):
            with suppress(OSError, ValueError):
                used = _field(f"{root}{group}/memory.stat", use + " ")
                limits.append(_field(f"{root}{group}/{limit}", "") - used)
    return min(limits)


def _own_groups(controller: str) -> list[str]:
    """List this process's control group and those above it. SLURM limits the job, not the task."""
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controller in controllers.split(","):
                return ["", *itertools.accumulate(f"/{each}" for each in group.split("/") if each)]
    return [""]


def _field(path: str, name: str) -> int:
    match = re.search(rf"^{name}\s*(\d+)", Path(path).read_text(), re.MULTILINE)
    if match is None:
        raise ValueError(f"No number for {name!r} in {path}.")
    return int(match[1])
