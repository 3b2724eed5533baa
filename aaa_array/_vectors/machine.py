"""The memory and the cores that this process may use."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

_ROOT = Path("/")


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of Linux's cgroups, of either version, from the process's own up: each may set a limit."""
    with contextlib.suppress(OSError, ValueError):
        for line in (_ROOT / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                mount, own = _ROOT / "sys/fs/cgroup" / (controllers and controller), Path(path.lstrip("/"))
                yield from (mount / folder for folder in (own, *own.parents))


def _limits(controller: str, *forms: tuple[str, ...]) -> Iterator[list[int]]:
    """The numbers in each set of files that has a limit. Without one they say "max" or -1."""
    for group in _control_groups(controller):
        for names in forms:
            with contextlib.suppress(OSError, ValueError):
                numbers = [int(word) for name in names for word in (group / name).read_text().split()]
                if min(numbers) > 0:
                    yield numbers


@functools.cache
def _fixed_limit() -> float:
    limits = [
        math.inf,
        *(limit for (limit,) in _limits("memory", ("memory.max",), ("memory.limit_in_bytes",))),
    ]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return float(min(limits))


def host_memory() -> float:
    """Bytes: the least of the machine's, its container's and the process's limit; inf if none is known."""
    try:
        import resource
    except ImportError:
        return _fixed_limit()
    own = resource.getrlimit(resource.RLIMIT_AS)[0]
    return _fixed_limit() if own == resource.RLIM_INFINITY else min(_fixed_limit(), own)


@functools.cache
def _quotas() -> list[int]:
    """In whole cores. Helpers spin between passes, so one more would have all of them throttled."""
    found = _limits("cpu", ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))
    return [max(quota // period, 1) for quota, period in found]


def host_cores() -> int:
    """Those that the process may run on, within its container's CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *_quotas()])
