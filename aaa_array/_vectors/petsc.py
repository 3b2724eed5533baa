"""petsc4py's objects as NumPy's and SciPy's. It is never imported for that: whoever has one has done so."""

import sys
from typing import Any

import numpy as np
import scipy.sparse

from .arrays import Host, host_array

MODULE = "petsc4py.PETSc"
# The kinds of Mat whose entries can be had, by a part of their names.
_ASSEMBLED = ("aij", "dense", "nest", "sell")


def is_petsc(thing: Any) -> bool:
    petsc = sys.modules.get(MODULE)
    return petsc is not None and isinstance(thing, petsc.Mat | petsc.PC | petsc.Vec)


def free_dropped(comm: Any) -> None:
    """Python drops an object when it likes, and PETSc then sets it aside. This frees those that all have."""
    petsc = sys.modules[MODULE]
    if hasattr(petsc, "garbage_cleanup") and comm.size > 1:
        petsc.garbage_cleanup(comm)


def from_petsc(thing: Any) -> Any:
    """A copy of this rank's part of a Vec or a Mat; or an operator, for a PC or a Mat with no entries."""
    petsc = sys.modules[MODULE]
    if isinstance(thing, petsc.Vec):
        return host_array(thing, "a Vec")
    if isinstance(thing, petsc.PC):
        return Operator(thing.getOperators()[1].createVecRight(), thing.apply, thing.applyTranspose)
    if not any(kind in thing.getType() for kind in _ASSEMBLED):
        return Operator(thing.createVecRight(), thing.mult, thing.multTranspose)
    is_plain = thing.getType() in ("seqaij", "mpiaij")
    plain = thing if is_plain else thing.convert("aij", petsc.Mat())
    rows = scipy.sparse.csr_array(plain.getValuesCSR()[::-1], (thing.getLocalSize()[0], thing.getSize()[1]))
    if not is_plain:
        plain.destroy()
    near = thing.getNearNullSpace()
    modes = [from_petsc(mode) for mode in near.getVecs()] if near else []
    modes += [np.ones(rows.shape[0])] * bool(modes and near.hasConstant())
    rows.hints = np.stack(modes, axis=1) if modes else None, thing.getBlockSize()
    return rows


class Operator:
    """Products of PETSc's with vectors that are laid out like `vector`, which it overwrites."""

    def __init__(self, vector: Any, product: Any, transposed: Any = None) -> None:
        free_dropped(vector.getComm())
        self._product, self._transposed, self._given, self._image = (
            product,
            transposed,
            vector,
            vector.duplicate(),
        )
        self.shape, self.dtype = (vector.getLocalSize(),) * 2, np.dtype(sys.modules[MODULE].ScalarType)

    def _apply(self, product: Any, v: Host) -> Host:
        if np.iscomplexobj(v) and self.dtype.kind != "c":
            return self._apply(product, v.real) + 1j * self._apply(product, v.imag)
        self._given.array[:] = v
        product(self._given, self._image)
        return from_petsc(self._image)

    def matvec(self, v: Host) -> Host:
        return self._apply(self._product, v)

    def rmatvec(self, v: Host) -> Host:
        return self._apply(self._transposed, v.conj()).conj()
