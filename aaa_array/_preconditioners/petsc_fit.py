"""Whether the installed PETSc can serve a run. To load one that was built for another MPI may abort it."""

import ctypes
import functools
import importlib
import os
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np

from .._vectors.petsc import MODULE
from .._vectors.space import Space

# What would have helped, by the number that the ranks agree on.
_REMEDIES = (
    "",
    "a petsc4py built with 64-bit indices",
    "a petsc4py built for this scalar type",
    "petsc4py 3.18 or later",
    "a petsc4py that can be imported with this NumPy",
    "`from petsc4py import PETSc` on every rank of COMM_WORLD first, since comm has only some of them",
    "a petsc4py built for the MPI that mpi4py uses",
    "petsc4py installed",
)
_FITS, _INDICES, _SCALARS, _TOO_OLD, _BROKEN, _NOT_STARTED, _OTHER_MPI, _ABSENT = range(len(_REMEDIES))
# An extension names the libraries that it needs within its first bytes.
_HEADER_BYTES, _MPI_LIBRARY = 2**22, re.compile(rb"\0([\w@./-]*libmpi[\w.]*\.(?:so|dylib)[\d.]*)(?=\0)")


def _address_of_mpi(library: str) -> int | None:
    """Of a function of the MPI that a library uses; None if it is not loaded."""
    try:
        return ctypes.cast(ctypes.CDLL(library, os.RTLD_NOLOAD).MPI_Comm_rank, ctypes.c_void_p).value
    except (OSError, AttributeError):
        return None


def _unstarted(loader: Any) -> Any:
    """The extension, with no trace that would keep a later import from starting PETSc."""
    if MODULE in sys.modules:
        return sys.modules[MODULE]
    petsc = loader.ImportPETSc()
    del sys.modules[MODULE]
    delattr(sys.modules["petsc4py"], "PETSc")
    return petsc


@functools.cache
def _installation() -> tuple[int, Any]:
    """What is wrong with it, and the extension if nothing is."""
    try:
        loader = importlib.import_module("petsc4py.lib")
    except ImportError:
        return _ABSENT, None
    try:
        with next(Path(*loader.getPathArchPETSc()).glob("PETSc*.so")).open("rb") as extension:
            needed = {name.decode() for name in _MPI_LIBRARY.findall(extension.read(_HEADER_BYTES))}
        ours = _address_of_mpi(str(sys.modules["mpi4py.MPI"].__file__))
        if ours is None or ours not in map(_address_of_mpi, needed):
            return _OTHER_MPI, None
        petsc = _unstarted(loader)
    except Exception:
        return _BROKEN, None
    return _FITS if hasattr(petsc, "garbage_cleanup") else _TOO_OLD, petsc


def _check_run(petsc: Any, space: Space, entries: int) -> int:
    limits = np.finfo(petsc.ScalarType)
    if np.issubdtype(petsc.ScalarType, np.complexfloating) != space.is_complex or limits.eps > space.eps:
        return _SCALARS
    if max(space.total, entries + space.size) > np.iinfo(petsc.IntType).max:
        return _INDICES
    mpi = sys.modules["mpi4py.MPI"]
    is_whole = space.comm.Get_size() == mpi.COMM_WORLD.Get_size()
    return _FITS if is_whole or petsc.Sys.isInitialized() else _NOT_STARTED  # to start it takes every rank


def misfit(space: Space, entries: int) -> str:
    """What PETSc lacks on any rank, for a matrix with that many entries here. If nothing, it is started."""
    found, petsc = _installation()
    found = int(space.max_ranks(np.array([found or _check_run(petsc, space, entries)]))[0])
    if not found:
        importlib.import_module(MODULE)
    return _REMEDIES[found]
