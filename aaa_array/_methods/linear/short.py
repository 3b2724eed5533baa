"""The short recurrence as a solver, and the test of whether a matrix suits it."""

import math

import numpy as np

from ..._factors import small
from ..._factors.memory import FIRST, Memory
from ..._factors.recurrence import Recurrence
from ..._vectors.arrays import Array, Host
from ..._vectors.maps import Map
from .correction import Correction

# This many directions tell whether J is Hermitian.
_TELLING = 3


def _in_own_basis(memory: Memory, gram: Host) -> tuple[Host, Host] | None:
    """Weights that make V orthonormal, for the upper half of V^H M V; and T in that basis, if Hermitian."""
    factor = small.cholesky(gram)
    if factor is None:
        return None
    basis = np.linalg.inv(factor)
    t = factor @ memory.hessenberg @ basis[:-1, :-1]
    return (basis, t) if small.is_hermitian(t[:-1], memory.space.eps) else None


class GramRecorder(Map):
    """A M, which notes the inner products V^H M V of a first cycle while J looks Hermitian in them."""

    def __init__(self, memory: Memory, matrix: Map, metric: Map, updates: int) -> None:
        super().__init__(memory.space)
        self.memory, self.matrix, self.metric = memory, matrix, metric
        self._gram: Host | None = np.zeros((updates + 1,) * 2, self.space.host_dtype)

    def apply(self, v: Array) -> Array:
        z = self._note(v)
        return self.matrix.apply(z if self.matrix.entries else self.space.copy(z))

    def _note(self, v: Array) -> Array:
        z, gram, j = self.metric.apply(v), self._gram, self.memory.fresh
        if gram is not None:
            gram[: j + 1, j] = self.memory.rows.dots(FIRST, FIRST + j + 1, z)
            if j == _TELLING and _in_own_basis(self.memory, gram[: j + 1, : j + 1]) is None:
                self._gram = None
        return z

    def gram(self) -> Host | None:
        if self._gram is not None:
            self._note(self.space.copy(self.memory.rows.get(self.memory.residual_row)))
        return self._gram


class ShortCorrection:
    """Takes over from a `Correction` in its first cycle, and has the same interface."""

    def __init__(self, correction: Correction, recurrence: Recurrence) -> None:
        self.recurrence, self._unit = recurrence, correction.unit
        self._floor = recurrence.space.eps * correction.rho * correction.unit
        self.updates, self.residual_norm = correction.updates, correction.residual_norm
        self.is_exhausted, self.is_finite = False, True  # the full memory finds out what went wrong
        self._progress_unit = correction.residual_norm / (recurrence.minimised or 1.0)
        correction.memory.clear()

    @property
    def progress(self) -> float:
        """Goes on from the residual at the take-over. With an M, the residual itself can rise for long."""
        return self._progress_unit * self.recurrence.minimised

    def update(self, count: int, tolerance: float) -> list[float]:
        norms, is_valid = self.recurrence.extend(count, max(tolerance, self._floor) / self._unit)
        norms = [self._unit * norm for norm in norms] or [self.residual_norm]
        self.updates, self.residual_norm = self.updates + len(norms), norms[-1]
        self.is_exhausted = not (is_valid and self._floor < norms[-1] < math.inf)
        return norms

    def has_reached(self, tolerance: float) -> bool:
        return self.residual_norm <= tolerance

    def least_step(self) -> tuple[Array, float]:
        step = self.recurrence.step()
        step *= self._unit * self.recurrence.scale
        return step, self.residual_norm


def shortened(correction: Correction, matrix: Map, metric: Map) -> ShortCorrection | None:
    """The short recurrence, if the first cycle shows that J is Hermitian, and M positive.

    V is only nearly orthonormal, so its inner products are measured even without M.
    """
    memory, gram, stop = correction.memory, None, correction.memory.residual_row + 1
    if isinstance(correction.product, GramRecorder):
        gram = correction.product.gram()
    elif small.is_hermitian(memory.hessenberg[:-1], memory.space.eps**0.5):
        gram = memory.rows.gram(FIRST, stop, memory.rows, FIRST, stop)
    found = None if gram is None else _in_own_basis(memory, gram)
    if found is None:
        return None
    memory.end_cycle()
    return ShortCorrection(correction, Recurrence(memory, correction.rho, *found, matrix, metric))
