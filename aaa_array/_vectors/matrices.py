"""Dense and sparse matrices, as maps. Their subclasses for each library are in `libraries`."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from .arrays import Array, Host
from .compiled import packed
from .maps import Map
from .space import Function, Space


class Matrix(Map):
    """A dense matrix. One more precise than the vectors keeps its precision in products."""

    entries = "dense"

    def __init__(self, space: Space, matrix: Any) -> None:
        super().__init__(space)
        self._dtype = space.dtype
        if space.is_wide(matrix.dtype):
            self._dtype = space.xp.complex128 if space.is_complex else space.xp.float64
        self.matrix = self._prepared(matrix)

    def _prepared(self, matrix: Any) -> Any:
        return self.space.xp.astype(matrix, self._dtype, copy=False)

    @cached_property
    def _transpose(self) -> Any:
        return self.matrix.T

    def _product(self, matrix: Any, v: Array) -> Array:
        return self.space.matmul(matrix, v)

    def _times(self, matrix: Any, v: Array) -> Array:
        return self._product(matrix, v if v.dtype == self._dtype else self.space.xp.astype(v, self._dtype))

    def apply_precisely(self, v: Array) -> Array:
        return self._times(self.matrix, v)

    def apply(self, v: Array) -> Array:
        return self.space.cast(self._times(self.matrix, v))

    def adjoint(self, v: Array) -> Array:
        space = self.space
        return space.conj(space.cast(self._times(self._transpose, space.conj(v))))

    def to_host(self) -> Any:
        return self.space.to_host(self.matrix)

    def magnitudes(self) -> Map:
        return type(self)(self.space, abs(self.matrix))

    def to_dense(self) -> Array:
        return self.space.cast(self.matrix)

    def own_block(self) -> "Matrix":
        """The same matrix, on this rank alone."""
        return type(self)(self.space.among(None), self.matrix)


class Sparse(Matrix):
    """A sparse matrix with SciPy's interface. Those without it override what differs."""

    entries = "sparse"

    @classmethod
    def uploaded(cls, space: Space, matrix: Any) -> "Sparse":
        """From a canonical SciPy CSR matrix in the space's precision."""
        return cls(space, matrix)

    def _prepared(self, matrix: Any) -> Any:
        if matrix.format not in ("csr", "csc"):
            matrix = matrix.tocsr()
        self.stored = matrix.nnz
        if matrix.dtype != self._dtype:
            matrix = matrix.copy().astype(self._dtype)  # astype sums duplicates in place
        return matrix

    def _with_values(self, matrix: Any, function: Function) -> Any:
        """abs() and its kin would sum the duplicates of the user's matrix in place."""
        other = copy.copy(matrix)
        other.data = function(matrix.data)
        return other

    def _sum(self, one: Any, other: Any) -> Any:
        """With no duplicates."""
        return one + other

    def magnitudes(self) -> "Sparse":
        return type(self)(self.space, self._with_values(self.matrix, abs))

    def refilled(self, values: Array) -> "Sparse":
        """The same pattern with other values, in the order of those that it was uploaded with."""
        return type(self)(self.space, self._with_values(self.matrix, lambda _: values))

    def hermitian_transpose(self) -> "Sparse":
        return type(self)(self.space, self._with_values(self._transpose, lambda values: values.conj()))

    def minus(self, other: "Sparse") -> "Sparse":
        negative = self._with_values(other.matrix, lambda values: -values)
        return type(self)(self.space, self._sum(self.matrix, negative))

    def column_squares(self) -> Array:
        """The squared lengths of the columns, if no entry is stored twice."""
        squares = type(self)(self.space, self._with_values(self.matrix, lambda values: abs(values) ** 2))
        return self.space.xp.abs(squares.adjoint(self.space.zeros() + 1))

    def _positions(self) -> tuple[Array, Array]:
        """The row and the column of each stored value."""
        entries = self.matrix.tocoo()
        return entries.row, entries.col

    def diagonal(self) -> Array:
        space, (rows, columns) = self.space, self._positions()
        kept = self._with_values(self.matrix, lambda values: values * (rows == columns))
        return space.cast(self._times(kept, space.zeros() + 1))

    def to_sparse(self) -> "Sparse":
        return self

    def to_dense(self) -> Array:
        return self.space.cast(self.matrix.toarray())

    def _fetched(self) -> Any:
        """In any of SciPy's forms."""
        return self.matrix

    def to_host(self) -> Any:
        matrix = scipy.sparse.csr_array(self._fetched())
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        return matrix


def matrix_map(space: Space, matrix: Any) -> Matrix:
    """The map of a matrix that belongs to the space's library."""
    return (space.sparse_kind if space.is_sparse(matrix) else space.dense_kind)(space, matrix)


def uploaded(space: Space, matrix: Any) -> Matrix:
    """The map of a host matrix of any shape, dense or CSR, in the space's precision."""
    if not scipy.sparse.issparse(matrix):
        return space.dense_kind(space, space.upload(matrix))
    if space.is_single or space.reads_wait:  # a device also needs the indices sorted
        parts = space.rounded(matrix.data), matrix.indices.copy(), matrix.indptr.copy()
        matrix = scipy.sparse.csr_array(parts, matrix.shape)
        matrix.sum_duplicates()
    return space.sparse_kind.uploaded(space, matrix)


def host_csr(linear: Map) -> Any:
    """The entries as a canonical SciPy matrix, as the kernels take it. It may share the user's arrays."""
    matrix = scipy.sparse.csr_array(linear.to_host(), dtype=linear.space.host_dtype)
    if max(matrix.nnz, *matrix.shape) < 2**31:
        matrix.indices, matrix.indptr = packed(matrix.indices, np.int32), packed(matrix.indptr, np.int32)
    matrix.data = packed(matrix.data, matrix.dtype)
    return matrix


def diagonal_of(linear: Map) -> Array:
    """On the device, for a map that holds its entries."""
    if linear.entries == "sparse":
        return linear.to_sparse().diagonal()
    return linear.space.xp.reshape(linear.to_dense(), (-1,))[:: linear.space.size + 1]


def column_distances(one: Map, other: Map) -> Array:
    """The squared lengths of the columns of `one - other`, computed on the device."""
    if one.entries == other.entries == "sparse":
        return one.to_sparse().minus(other.to_sparse()).column_squares()
    xp = one.space.xp
    return xp.sum(xp.abs(one.to_dense() - other.to_dense()) ** 2, axis=0)


def check_structure(matrix: Any, name: str) -> None:
    """Refuse index arrays that would lead a product outside its memory. SciPy's products do not look."""
    if not scipy.sparse.issparse(matrix):
        return
    fault = None
    if matrix.format == "coo":
        indices, size = matrix.col, matrix.shape[1]
        if matrix.nnz and not 0 <= matrix.row.min() <= matrix.row.max() < matrix.shape[0]:
            indices, size = matrix.row, matrix.shape[0]
    elif matrix.format in ("csr", "csc", "bsr"):
        height, width = getattr(matrix, "blocksize", (1, 1))
        major, minor = matrix.shape[:: -1 if matrix.format == "csc" else 1]
        starts, size = matrix.indptr, minor // width
        if starts.dtype.kind not in "iu" or matrix.indices.dtype.kind not in "iu":
            fault = "indptr and indices must hold integers"
        elif starts.shape != (major // height + 1,) or starts[0] or (starts[1:] < starts[:-1]).any():
            fault = "indptr must rise from 0, with one entry more than the matrix has rows"
        elif starts[-1] > min(len(matrix.indices), len(matrix.data)):
            fault = "indptr points beyond indices or data"
        indices = matrix.indices[: 0 if fault else starts[-1]]
    else:
        return
    if indices.size and not 0 <= indices.min() <= indices.max() < size:
        fault = f"it has an index outside 0 to {size - 1}"
    if fault:
        raise ValueError(f"{name} is a malformed {matrix.format.upper()} matrix: {fault}")


class HostMatrix(Map):
    """A small matrix on the host, acting on the whole of a vector that may be distributed."""

    def __init__(self, space: Space, matrix: Host) -> None:
        super().__init__(space)
        self.matrix = matrix

    def apply(self, v: Array) -> Array:
        return self.space.scatter(self.matrix @ self.space.gather(v))

    def adjoint(self, v: Array) -> Array:
        return self.space.scatter(self.matrix.conj().T @ self.space.gather(v))
