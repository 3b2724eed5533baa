"""The memory that this process may use."""

import contextlib
import functools
import math
import os
from pathlib import Path

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def _fixed_limit() -> float:
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(ValueError, OSError):  # it says "max" if there is none
            limits.append(int(Path(path).read_text()))
    return float(min(limits))


def host_memory() -> float:
    """Bytes: the least of the machine's, its container's and the process's limit; inf if none is known."""
    try:
        import resource
    except ImportError:
        return _fixed_limit()
    own = resource.getrlimit(resource.RLIMIT_AS)[0]
    return _fixed_limit() if own == resource.RLIM_INFINITY else min(_fixed_limit(), own)
