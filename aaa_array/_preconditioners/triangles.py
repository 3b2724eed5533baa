"""Sweeps through the two triangles of a matrix on the host: for Gauss-Seidel, and for ILU(0).

With diagonal scales, left A right = L + (I - E) + U. The excess E is 0 unless the sweeps are damped. L and U
are held in single precision, while the arithmetic stays in that of the vectors, so each sweep is linear.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .._vectors.arrays import Host
from . import csr

# Beside a unit diagonal, a smaller entry is an assembler's rounding error.
_NEGLIGIBLE = 1e-14


def single(matrix: Any) -> Any:
    return csr.refilled(matrix, matrix.data.astype(np.complex64 if np.iscomplexobj(matrix) else np.float32))


def _triangle(matrix: Any, left: Host, right: Host, is_lower: bool) -> Any:
    if kernels := csr.kernels_for(matrix):
        parts = csr.room(len(left), matrix.nnz + 1, np.complex64 if np.iscomplexobj(left) else np.float32)
        kernels.triangle(left, right, *csr.arrays(matrix), is_lower, _NEGLIGIBLE, *parts)
        return csr.filled(parts, len(left))
    rows, columns = csr.row_of_entries(matrix), matrix.indices
    values = left[rows] * right[columns] * matrix.data
    is_kept = (columns < rows if is_lower else columns > rows) & ~(np.abs(values) <= _NEGLIGIBLE)
    return single(csr.selected(csr.refilled(matrix, values), is_kept))


class Triangles(NamedTuple):
    """`upper` is U^H, which is `lower` itself for a Hermitian matrix. The scales have the vectors' dtype."""

    lower: Any
    upper: Any
    left: Host
    right: Host
    excess: Host | None = None

    @classmethod
    def of(cls, matrix: Any, pivots: Host, is_hermitian: bool, excess: Host | None = None) -> "Triangles":
        """Those of the matrix with `pivots` for its diagonal."""
        right = (np.abs(pivots) ** -0.5).astype(matrix.dtype)
        signs = csr.phases(pivots.real if is_hermitian else pivots)
        left = right * signs.conj()
        lower = _triangle(matrix, left, right, is_lower=True)
        if is_hermitian and (signs == signs[0]).all():
            return cls(lower, lower, left, right, excess)
        return cls(lower, csr.adjoint(_triangle(matrix, left, right, is_lower=False)), left, right, excess)

    @property
    def entries(self) -> int:
        return int(self.lower.nnz + self.upper.nnz + len(self.left))

    def astype(self, dtype: Any) -> "Triangles":
        left, right = self.left.astype(dtype, copy=False), self.right.astype(dtype, copy=False)
        return Triangles(*self[:2], left, right, None if self.excess is None else self.excess.astype(dtype))

    def adjoint(self) -> "Triangles":
        excess = None if self.excess is None else self.excess.conj()
        return Triangles(self.upper, self.lower, self.right.conj(), self.left.conj(), excess)

    def _arguments(self) -> tuple[Any, ...]:
        return *csr.arrays(self.lower), *csr.arrays(self.upper), *self[2:]

    def _substitute(self, b: Host, is_forward: bool) -> Host:
        """(I + L)^-1 b or (I + U)^-1 b, for want of the kernels."""
        triangle = self.lower if is_forward else self.upper.conj().T
        whole = (triangle.astype(b.dtype) + scipy.sparse.eye_array(len(b), dtype=b.dtype)).tocsc()
        return scipy.sparse.linalg.spsolve_triangular(whole, b, lower=is_forward, unit_diagonal=True)

    def _excess_of(self, x: Host) -> Host | float:
        return 0.0 if self.excess is None else self.excess * x

    def solve(self, b: Host) -> Host:
        """right (I + U)^-1 (I + L)^-1 left b."""
        if kernels := csr.kernels_for(self.lower):
            kernels.solve(b, x := np.empty_like(b), *self._arguments())
            return x
        return self.right * self._substitute(self._substitute(self.left * b, True), False)

    def descend(self, b: Host, down: Any) -> tuple[Host, Host]:
        """A forward sweep from 0. Returns x / right, and `down` times the scaled residual."""
        if kernels := csr.kernels_for(self.lower, down):
            x, coarse = np.empty_like(b), np.empty(down.shape[0], b.dtype)
            kernels.descend(b, x, *self._arguments(), np.empty_like(b), *csr.arrays(down), coarse)
            return x, coarse
        x = self._substitute(self.left * b, True)
        return x, down @ (self._excess_of(x) - self.upper.conj().T @ x)

    def ascend(self, b: Host, x: Host, up: Any, coarse: Host) -> Host:
        """Add up^H `coarse` to what `descend` gave, which is overwritten, and sweep backwards."""
        if kernels := csr.kernels_for(self.lower, up):
            kernels.ascend(b, x, *self._arguments(), np.empty_like(b), *csr.arrays(up), coarse)
            return x
        x += up.conj().T @ coarse
        return self.right * self._substitute(self.left * b + self._excess_of(x) - self.lower @ x, False)
