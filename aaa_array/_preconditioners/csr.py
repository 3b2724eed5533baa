"""SciPy's CSR matrices on the host, in double precision, as every set-up works on them."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from .._vectors import compiled
from .._vectors.arrays import Host

# Entries of A and A^H that differ by a smaller share than this differ by the rounding of an assembly.
_ROUNDING = 1e-10
# An unknown is fixed if the rest of its row adds up to less than this share of the diagonal.
FIXED = 0.1


def kernels_for(*matrices: Any) -> Any:
    """The compiled module, or None. Its indices have 32 bits."""
    return compiled.load() if all(matrix.indices.dtype == np.int32 for matrix in matrices) else None


def arrays(matrix: Any) -> tuple[Host, Host, Host]:
    """As the kernels take a matrix."""
    return matrix.indptr, matrix.indices, matrix.data


def room(height: int, entries: int, dtype: Any) -> list[Host]:
    """The `arrays` for a kernel to write."""
    return [np.zeros(height + 1, np.int32), np.empty(entries, np.int32), np.empty(entries, dtype)]


def filled(parts: list[Host], width: int) -> Any:
    """The matrix that a kernel wrote. What is left of its room is given back."""
    starts, columns, values = parts
    for part in (columns, values):
        part.resize(starts[-1], refcheck=False)
    return scipy.sparse.csr_array((values, columns, starts), (len(starts) - 1, width))


def refilled(matrix: Any, values: Host) -> Any:
    return scipy.sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def sample(n: int) -> Host:
    """Some of n rows, enough to tell a property that many have."""
    return np.random.default_rng(0).integers(n, size=200)


def lengths(matrix: Any) -> Host:
    return np.diff(matrix.indptr)


def row_of_entries(matrix: Any) -> Host:
    return np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), lengths(matrix))


def scaled_rows(matrix: Any, scales: Host) -> Any:
    return refilled(matrix, np.repeat(scales, lengths(matrix)) * matrix.data)


def row_sums(matrix: Any) -> Host:
    return matrix @ np.ones(matrix.shape[1])


def row_moduli(matrix: Any) -> Host:
    """The 1-norm of each row."""
    return row_sums(refilled(matrix, np.abs(matrix.data)))


def row_peaks(matrix: Any, values: Host) -> Host:
    """The largest in each row of those values, one for each entry; 0 in an empty row."""
    peaks, is_filled = np.zeros(len(matrix.indptr) - 1), lengths(matrix) > 0
    peaks[is_filled] = np.maximum.reduceat(values, matrix.indptr[:-1][is_filled])
    return peaks


def selected(matrix: Any, is_kept: Host) -> Any:
    """With only some of its entries."""
    starts = np.concatenate(([0], np.cumsum(is_kept)))[matrix.indptr].astype(matrix.indptr.dtype)
    return scipy.sparse.csr_array((matrix.data[is_kept], matrix.indices[is_kept], starts), matrix.shape)


def phases(values: Host) -> Host:
    """values / |values|, and 1 for 0."""
    signs = np.sign(values)
    signs += signs == 0
    return signs


def adjoint(matrix: Any) -> Any:
    return matrix.T.tocsr().conj(copy=False)


class OverBudget(Exception):
    """A product would take more time or memory than its set-up may."""


class Budget:
    """The multiplications that are left for some products, and the entries that any one may have."""

    def __init__(self, work: float, entries: float) -> None:
        self.work, self.entries = work, entries

    def product(self, a: Any, b: Any) -> Any:
        """A B, with unsorted columns."""
        (height, width), dtype = (a.shape[0], b.shape[1]), np.result_type(a.dtype, b.dtype)
        size = int(min(self.entries, height * width)) + width + 1
        if (kernels := kernels_for(a, b)) and size < 2**31:
            a, b, parts = a.astype(dtype, copy=False), b.astype(dtype, copy=False), room(height, size, dtype)
            work = kernels.multiply(a.data, *arrays(a), *arrays(b), width, self.work, *parts)
            made = filled(parts, width) if work >= 0 else None
        else:
            work = lengths(b)[a.indices].sum()
            made = a @ b if work <= self.work else None
        if made is None or made.nnz > self.entries:
            raise OverBudget
        self.work -= work
        return made


def placed(columns: Host, width: int, values: Host | None = None) -> Any:
    """A matrix with one entry in each row, or none where the column is negative. They are 1 by default."""
    is_filled, starts = columns >= 0, np.zeros(len(columns) + 1, np.int32)
    np.cumsum(is_filled, out=starts[1:])
    values = np.ones(starts[-1]) if values is None else values[is_filled]
    return scipy.sparse.csr_array(
        (values, columns[is_filled].astype(np.int32), starts), (len(columns), width)
    )


class Square:
    """A square matrix, and what is known of it. Each fact is found when it is first asked for."""

    def __init__(self, matrix: Any, is_hermitian: bool | None = None) -> None:
        self.matrix, self.size = matrix, matrix.shape[0]
        if is_hermitian is not None:
            self.is_hermitian = is_hermitian

    @cached_property
    def diagonal(self) -> Host:
        return self.matrix.diagonal()

    @cached_property
    def row_moduli(self) -> Host:
        return row_moduli(self.matrix)

    @cached_property
    def is_free(self) -> Host:
        """False where a Dirichlet condition or a penalty fixes an unknown."""
        return self.row_moduli > (1 + FIXED) * np.abs(self.diagonal)

    @cached_property
    def is_hermitian(self) -> bool:
        return self._is_hermitian_on(True)

    @cached_property
    def is_hermitian_where_free(self) -> bool:
        """An assembler may clear the rows of fixed unknowns, and leave their columns."""
        return self.is_hermitian or (not self.is_free.all() and self._is_hermitian_on(self.is_free))

    def _is_hermitian_on(self, mask: Host | bool) -> bool:
        """By A v and A^H v for one v, on the scale of the diagonal."""
        roots = np.sqrt(np.abs(self.diagonal) if self.diagonal.all() else self.row_moduli)
        scales = mask / np.where(roots > 0, roots, 1.0)
        probe = scales * np.random.default_rng(0).uniform(-1, 1, self.size)
        forward, backward = scales * (self.matrix @ probe), scales * (self.matrix.T @ probe).conj()
        return bool(np.abs(forward - backward).max() <= _ROUNDING * np.abs(forward).max())
