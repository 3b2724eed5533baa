"""NumPy and SciPy: arithmetic without temporaries, and the compiled kernels."""

import math
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from .. import compiled
from ..arrays import Array, Host, host_array, library
from ..compiled import Fused, packed
from ..matrices import Matrix, Sparse
from ..rows import Rows
from ..space import Space

# Rows are recombined in pieces of this many bytes, which stay in the cache and need no second block.
_PIECE_BYTES = 2**20
# With fewer rows than this, a transpose is quicker row by row.
_FEW_ROWS = 8
# Up to this many, Python's own arithmetic is quicker than a call of NumPy.
_FEW_ENTRIES = 16
_SUMS = {0: "i...,i...->...", -1: "...i,...i->...", -2: "...ij,...ij->...j"}


class _NumPyRows(Rows):
    """The same operations without temporaries.

    They use NumPy's BLAS alone. SciPy's wheels carry a second one, and alternating between the two
    thread pools is several times slower than either.
    """

    is_on_host = True

    view = staticmethod(np.ascontiguousarray)  # type: ignore[assignment]

    def put(self, index: int, v: Array, scale: float = 1.0) -> None:
        if scale == 1.0:
            self.data[index] = v
        else:
            np.multiply(v, scale, out=self.data[index])

    def inner(self, start: int, stop: int, v: Array) -> Host:
        space, block = self.space, self.data[start:stop]
        dots = block.dot(v.conj()).conj() if space.is_complex else block.dot(v)
        return dots.astype(space.host_dtype) if space.is_single else dots

    def dots(self, start: int, stop: int, v: Array) -> Host:
        return self.space.sum_ranks(self.inner(start, stop, v))

    def gram(self, start: int, stop: int, other: Rows, first: int, last: int) -> Host:
        total = np.zeros((stop - start, last - first), self.space.host_dtype)
        for piece in self._pieces(stop - start):
            total += self.data[start:stop, piece] @ self.space.conj(other.data[first:last, piece]).T
        return self.space.sum_ranks(total.conj())

    def fold(self, start: int, weights: Host) -> Array:
        block = self.data[start : start + len(weights)]
        block[-1] = v = self.space.upload(weights).dot(block)
        return v

    def mix(self, start: int, weights: Host) -> None:
        made, used = weights.shape
        weights = self.space.upload(weights)
        for piece in self._pieces(used):
            self.data[:made, piece] = weights @ self.data[start : start + used, piece]

    def _pieces(self, height: int) -> list[slice]:
        width = 256 * max(1, _PIECE_BYTES // (256 * self.space.itemsize * max(height, 1)))
        return [slice(left, left + width) for left in range(0, self.space.size, width)]


class _CompiledRows(_NumPyRows):
    """The same by the kernels, which leaves BLAS's threads asleep. BLAS is better at tall blocks."""

    def __init__(self, space: Space, count: int) -> None:
        super().__init__(space, count)
        self.fusing = space if space.fuses else None

    def inner(self, start: int, stop: int, v: Array) -> Host:
        space = self.space
        dots = np.empty(stop - start, space.host_dtype)
        space.kernels.gram(self.data[start:stop], np.ascontiguousarray(v, space.dtype), dots, space.threads)
        return dots

    def gram(self, start: int, stop: int, other: Rows, first: int, last: int) -> Host:
        space = self.space
        if stop - start > space.kernels.MOST_MIXED:
            return super().gram(start, stop, other, first, last)
        gram = np.empty((last - first, stop - start), space.host_dtype)
        space.kernels.gram(self.data[start:stop], other.data[first:last], gram, space.threads)
        return space.sum_ranks(gram.T)

    def _sum(self, start: int, weights: Host, copy: Array) -> Array:
        space, block = self.space, self.data[start : start + len(weights)]
        v = np.empty(space.size, space.dtype)
        space.kernels.combine(block, np.ascontiguousarray(weights, space.host_dtype), v, copy, space.threads)
        return v

    def combine(self, start: int, weights: Host) -> Array:
        return self._sum(start, weights, None)

    def fold(self, start: int, weights: Host) -> Array:
        return self._sum(start, weights, self.data[start + len(weights) - 1])

    def mix(self, start: int, weights: Host) -> None:
        space, (made, used) = self.space, weights.shape
        if used > space.kernels.MOST_MIXED:
            return super().mix(start, weights)
        weights = np.ascontiguousarray(weights, space.host_dtype)
        space.kernels.mix(self.data[start : start + used], self.data[:made], weights, space.threads)


class _HostSparse(Sparse):
    """SciPy's own, whose products the kernels can take over."""

    def __init__(self, space: Space, matrix: Any) -> None:
        super().__init__(space, matrix)
        matrix, self._arrays = self.matrix, None
        # A subclass may have its own product.
        if space.kernels and self._dtype == space.dtype and type(matrix).__module__.startswith("scipy."):
            matrix = matrix.tocsr()
            index = np.int32 if matrix.indptr.dtype == matrix.indices.dtype == np.int32 else np.int64
            self._arrays = Fused(
                packed(matrix.indptr, index), packed(matrix.indices, index), packed(matrix.data, space.dtype)
            )
            self.fused = self._arrays if matrix.shape == (space.size, space.size) else None

    def apply(self, v: Array) -> Array:
        space, (height, width) = self.space, self.matrix.shape
        if self._arrays is None:
            return self.matrix @ v if v.dtype == self._dtype == space.dtype else super().apply(v)
        image, v = np.empty(height, space.dtype), np.ascontiguousarray(v, space.dtype)
        space.kernels.product(image, width, v, space.threads, *self._arrays.source())
        return image

    def diagonal(self) -> Array:
        return self.space.cast(self.matrix.diagonal())

    def apply_precisely(self, v: Array) -> Array:
        return self.apply(v) if self.fused else super().apply_precisely(v)


class NumPySpace(Space):
    dense_kind, sparse_kind, reads_wait = Matrix, _HostSparse, False

    def _configure(self, dtype: Any, size: int) -> None:
        super()._configure(dtype, size)
        self.kernels = compiled.load()
        is_long = self.kernels and size > compiled.SHORT
        self.threads = compiled.thread_count(self.comm is not None) if is_long else 1
        self.fuses = self.kernels is not None and self.comm is None  # a kernel cannot sum over the ranks
        self.row_kind = _CompiledRows if self.kernels else _NumPyRows

    @staticmethod
    def namespace(array: Array) -> Any:
        """NumPy 2 follows the standard itself, and is quicker without the compatibility layer."""
        return np

    @staticmethod
    def to_host(array: Array) -> Host:
        return np.asarray(array)

    @staticmethod
    def is_sparse(thing: Any) -> bool:
        return bool(scipy.sparse.issparse(thing))

    @staticmethod
    def operator_base() -> type:
        return LinearOperator

    @classmethod
    def convert(cls, value: Any, name: str) -> Array:
        return host_array(value, name)

    @classmethod
    def vector_like(cls, matrix: Any) -> Array:
        return np.zeros(0, getattr(matrix, "dtype", None))

    def take_in(self, value: Any, name: str) -> Array:
        if library(value) != "numpy":
            self.check_library(value, name)
        return host_array(value, name)

    def receive(self, value: Any, name: str) -> Array:
        if type(value) is not np.ndarray or value.dtype != self.dtype:
            value = self.take_in(value, name)
        if value.shape != (self.size,):
            value = self._flat(value, name)
        flags = value.flags
        return value.copy() if self.kernels and not (flags.c_contiguous and flags.aligned) else value

    def is_wide(self, dtype: Any) -> bool:
        return dtype.itemsize > 2 if dtype.kind in "iu" else super().is_wide(dtype)

    def upload(self, values: Host) -> Array:
        return values.astype(self.dtype, copy=False)

    def own(self, values: Host) -> Array:
        return values

    def copy(self, v: Array) -> Array:
        return v.copy()

    def transposed(self, matrix: Array) -> Array:
        return np.stack(list(matrix), axis=1) if len(matrix) < _FEW_ROWS else matrix.T.copy()

    def summed_products(self, a: Array, b: Array, axis: int) -> Array:
        return np.einsum(_SUMS[axis], a, b)

    def overwritten(self, array: Array, mask: Array, other: Array) -> Array:
        np.copyto(array, other, where=mask)
        return array

    def replaced(self, whole: Array, index: Array, part: Array, axis: int) -> Array:
        whole = whole.copy()
        whole[(..., index) if axis == -1 else index] = part
        return whole

    def dot(self, u: Array, v: Array) -> complex:
        if self.fuses and u.dtype == v.dtype and u.flags.carray and v.flags.carray:
            return self.kernels.dot(u, v, self.threads)
        return np.vdot(u, v).item() if self.comm is None else super().dot(u, v)

    def dots(self, u: Array, others: tuple[Array, ...]) -> list[complex]:
        return [self.dot(u, v) for v in others] if self.comm is None else super().dots(u, others)

    def anywhere(self, mask: Array) -> bool:
        found = bool(np.count_nonzero(mask))
        return found if self.comm is None else self.any_rank(found)

    def count(self, mask: Array) -> int:
        return int(np.count_nonzero(mask)) if self.comm is None else super().count(mask)

    def only(self, mask: Array, v: Array) -> Array:
        return np.where(mask, v, 0)

    def norm(self, v: Array) -> float:
        if self.size <= _FEW_ENTRIES and self.comm is None and v.ndim == 1 and v.dtype.kind == "f":
            norm = math.hypot(*v.tolist())
            return norm if norm < math.inf else math.inf
        return super().norm(v)

    def _largest(self, v: Array) -> float:
        sizes = np.abs(v)
        return float(sizes.flat[sizes.argmax()])  # which costs a short vector a third of max()
