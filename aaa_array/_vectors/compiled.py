"""Whether the compiled kernels are in use, on how many threads, and the form in which they take a matrix."""

import importlib
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .arrays import Host

try:
    _kernels: Any = importlib.import_module("._kernels", __package__)
except ImportError:
    _kernels = None

_INSTRUCTIONS = ("baseline", "avx2", "avx512")
# Passes are bound by the speed of the memory, which this many cores use up.
_MOST_THREADS = 8
# Vectors up to this length are never shared between threads.
SHORT = 3072
# Set by the launchers of Open MPI, MPICH, Intel MPI and Slurm.
_LAUNCHED = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "PMIX_RANK")


def load() -> Any:
    """The compiled module, or None on the portable path."""
    return _kernels if os.environ.get("AAA_ARRAY_PORTABLE", "0") in ("", "0") else None


def thread_count(is_distributed: bool = False) -> int:
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if asked.isdecimal() and int(asked):
        return int(asked)
    if is_distributed or any(name in os.environ for name in _LAUNCHED):
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MOST_THREADS)


def kernel_info() -> dict[str, Any]:
    """Tell which code a solve on NumPy arrays would run now.

    The environment variable ``AAA_ARRAY_PORTABLE=1`` forces the portable path, which every other array
    library takes. ``OMP_NUM_THREADS`` sets the threads. Both are read at the start of each solve.

    Returns
    -------
    dict
        "path" is "compiled" or "portable". If compiled, "instructions" names the vector instructions, and
        "threads" is the most that a large problem uses. Otherwise both are None.

    Examples
    --------
    >>> from aaa_array import kernel_info
    >>> kernel_info()["path"] in ("compiled", "portable")
    True
    """
    if load() is None:
        return {"path": "portable", "instructions": None, "threads": None}
    instructions = _INSTRUCTIONS[_kernels.instructions(None)]
    return {"path": "compiled", "instructions": instructions, "threads": thread_count()}


def packed(array: Host, dtype: Any) -> Host:
    """The array as the kernels take it: itself, or a copy."""
    array = np.ascontiguousarray(array, dtype)
    return array if array.flags.aligned else array.copy()


class Fused(NamedTuple):
    """A map that the kernels can apply on their own: L A R, or a polynomial in that.

    A is in CSR form, and L and R are diagonals or None. `tally` is told the number of products with A.
    """

    indptr: Host
    indices: Host
    data: Host
    left: Host | None = None
    right: Host | None = None
    steps: Host | None = None
    tally: Callable[[int], None] | None = None

    def source(self) -> tuple[Any, ...]:
        """The arguments that stand for it in a call of a kernel, with room to work in."""
        work = None if self.steps is None else np.empty((2, len(self.indptr) - 1), self.data.dtype)
        return None, *self[:-1], work

    def record(self, applications: int) -> None:
        if self.tally:
            self.tally(applications * (1 if self.steps is None else len(self.steps)))
