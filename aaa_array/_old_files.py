"""Open files of format 1, in which the user's M is part of the one pickle, and can take the rest down."""

import io
import os
import pickle
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ._driver.result import Result

# All that a stored result names, beside its M.
_OURS = "aaa_array", "numpy", "builtins", "_codecs"


def accept_older_scipy() -> None:
    """From 1.18 on, SciPy refuses the operators that earlier versions pickled. Supply what they lack."""
    original = getattr(LinearOperator, "__setstate__", None)
    if original is None or original.__module__ == __name__:
        return

    def __setstate__(self: LinearOperator, state: dict[str, Any]) -> None:
        original(self, {"_xp": np.empty(0), "ndim": 2} | state)

    LinearOperator.__setstate__ = __setstate__


class Missing:
    """Stands for any part of an M that does not open, and lets pickle do anything to it."""

    def __init__(self, *args: Any, **options: Any) -> None:
        pass

    def __call__(self, *args: Any) -> "Missing":
        return self

    def __getattr__(self, name: str) -> "Missing":
        return self

    __setitem__ = __call__


class _WithoutM(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return super().find_class(module, name) if module.partition(".")[0] in _OURS else Missing


def load(file: str | os.PathLike[str] | IO[bytes]) -> Result:
    """Open a pickled `Result`, even one of format 1 whose `M` no longer opens.

    Its operator then raises when it is applied. Later formats need only `pickle.load`. Like that, this can
    run code from the file.

    Examples
    --------
    >>> import io, pickle
    >>> from aaa_array import load, solve
    >>> load(io.BytesIO(pickle.dumps(solve([[2.0]], [1.0])))).x
    array([0.5])
    """
    data = Path(file).read_bytes() if isinstance(file, str | os.PathLike) else file.read()
    try:
        result = pickle.loads(data)
    except Exception:  # whatever M raised. If the fault is elsewhere, it comes again.
        result = _WithoutM(io.BytesIO(data)).load()
    if not isinstance(result, Result):
        raise TypeError(f"the file must hold one Result, not a {type(result).__name__}")
    return result
