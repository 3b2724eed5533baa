"""CuPy and cupyx. Kernels, copies and new arrays all use the current device, whatever they are given."""

import contextlib
import importlib
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import cupy

from ..arrays import Array, Host
from ..matrices import Matrix, Sparse
from ..rows import Rows
from ..space import Space


class _CuPySparse(Sparse):
    """Always CSR. cuSPARSE multiplies CSC as a transpose, by atomic additions."""

    @classmethod
    def uploaded(cls, space: Space, matrix: Any) -> Sparse:
        matrix = importlib.import_module("cupyx.scipy.sparse").csr_matrix(matrix)
        matrix.has_canonical_format = True  # to find that out costs a read
        return cls(space, matrix)

    def _prepared(self, matrix: Any) -> Any:
        matrix = super()._prepared(matrix.tocsr())
        if not matrix.has_canonical_format:  # a product would mend the user's matrix in place
            matrix = matrix.copy()
            matrix.sum_duplicates()
        return matrix

    @cached_property
    def _transpose(self) -> Any:
        transpose = self.matrix.T.tocsr()
        transpose.has_canonical_format = True
        return transpose

    def to_dense(self) -> Array:
        """toarray() would wait for the device."""
        return self.space.cast(self.matrix @ cupy.eye(self.space.size, dtype=self._dtype))

    def _fetched(self) -> Any:
        return self.matrix.get()


class CuPySpace(Space):
    row_kind, dense_kind, sparse_kind = Rows, Matrix, _CuPySparse
    is_accelerated = copies_strided = True

    @staticmethod
    def operator_base() -> type:
        return importlib.import_module("cupyx.scipy.sparse.linalg").LinearOperator

    @staticmethod
    def to_host(array: Array) -> Host:
        return array.get()

    @staticmethod
    def is_sparse(thing: Any) -> bool:
        return hasattr(thing, "tocsr")

    @classmethod
    def _stack(cls, items: Any, sample: Array, name: str) -> Array:
        with sample.device:
            return super()._stack(items, sample, name)

    @staticmethod
    def _device_of(thing: Any) -> Any:
        """An operator tells only if it wraps a matrix."""
        if not hasattr(thing, "tocsr"):
            thing = getattr(thing, "A", thing)
        return getattr(thing.data if hasattr(thing, "tocsr") else thing, "device", None)

    @classmethod
    def vector_like(cls, matrix: Any) -> Array:
        with cupy.cuda.Device(cls._device_of(matrix)):
            return cupy.zeros(0, matrix.dtype)

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        """The user's functions run on that device too."""
        with super().working(), self.device:
            yield

    def capacity(self) -> float:
        return float(self.device.mem_info[1])

    def picked(self, whole: Array, index: Array, axis: int) -> Array:
        if whole.ndim == 3 and axis == -2:  # a batch's block keeps each member's vectors together
            return whole.transpose(1, 0, 2)[index].transpose(1, 0, 2)
        return whole[..., index] if axis == -1 else whole[..., index, :]

    def replaced(self, whole: Array, index: Array, part: Array, axis: int) -> Array:
        whole = whole.copy()
        whole[(..., index) if axis == -1 else index] = part
        return whole

    def _count(self, mask: Array) -> Array:
        return mask.sum()
