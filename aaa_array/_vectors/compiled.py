"""Whether the compiled kernels are in use, on how many threads, and the form in which they take a matrix."""

import contextlib
import ctypes
import importlib
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .arrays import Host
from .machine import host_cores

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
    return min(host_cores(), _MOST_THREADS)


def _allowed_threads() -> int:
    return min(thread_count(), ctypes.CDLL(_kernels.__file__).aaa_array_thread_limit(0))


def _join_threadpoolctl() -> None:
    """On import, since its limits reach only the libraries that it knew when they were set."""
    import threadpoolctl

    class Controller(threadpoolctl.LibController):
        user_api = internal_api = "aaa_array"
        filename_prefixes, check_symbols = ("_kernels",), ("aaa_array_thread_limit",)

        def get_num_threads(self) -> int:
            return _allowed_threads()

        def set_num_threads(self, count: int) -> None:
            """It ends a limit by setting the count that it first read, which must leave none."""
            self.dynlib.aaa_array_thread_limit(count if count < thread_count() else 2**30)

        def get_version(self) -> None:
            return None

    threadpoolctl.register(Controller)


if _kernels is not None:
    with contextlib.suppress(ImportError, AttributeError):  # it is absent, or older than 3.2
        _join_threadpoolctl()


def kernel_info() -> dict[str, Any]:
    """Tell which code a solve on NumPy arrays would run now.

    torch and JAX arrays on one CPU device use the same kernels for the passes over the memory, and all
    others take the portable path. The environment variable ``AAA_ARRAY_PORTABLE=1`` forces that path, and
    ``OMP_NUM_THREADS`` sets the threads. Both are read at the start of each solve. threadpoolctl can lower
    the threads at any time.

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
    return {"path": "compiled", "instructions": instructions, "threads": _allowed_threads()}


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
