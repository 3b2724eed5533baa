"""torch's sparse matrices: CSR, or plain tensors on a device that has none."""

import warnings
from functools import cached_property
from typing import Any, NamedTuple

import scipy.sparse
import torch

from ..arrays import Array
from ..matrices import Sparse
from ..space import Function, Space

_TRANSFORMED = (
    "{} is being traced by torch.vmap, torch.func.grad or a like transform. The solver is a Python loop that "
    "reads its residuals, so call it outside the transform. Use aaa_array.batch for a batch, and "
    "aaa_array.implicit with backward() for a gradient."
)


def untraced(tensor: Array, name: str) -> Array:
    """A dense tensor that a transform has wrapped has no memory of its own."""
    if type(tensor) is torch.Tensor:
        try:
            tensor.data_ptr()
        except RuntimeError:
            raise TypeError(_TRANSFORMED.format(name)) from None
    return tensor


def _csr(starts: Array, columns: Array, values: Array, shape: tuple[int, ...]) -> Array:
    """MKL and cuSPARSE take 32-bit indices, to which torch would convert others at every product."""
    index = torch.int32 if max(len(values), *shape) < 2**31 else torch.int64
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # torch calls the layout beta
        return torch.sparse_csr_tensor(
            starts.to(index), columns.to(index), values, shape, device=values.device, check_invariants=False
        )


class Compressed(Sparse):
    """Always CSR, whose product is twenty times as fast as that of the other layouts."""

    @classmethod
    def uploaded(cls, space: Space, matrix: Any) -> Sparse:
        indices = (torch.as_tensor(part, device=space.device) for part in (matrix.indptr, matrix.indices))
        return cls(space, _csr(*indices, space.upload(matrix.data), matrix.shape))  # type: ignore[call-arg]

    def _prepared(self, matrix: Any) -> Any:
        matrix = matrix.detach()
        if matrix.layout != torch.sparse_csr:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                matrix = matrix.to_sparse_coo().coalesce().to_sparse_csr()
        self.stored = untraced(matrix.values(), "the matrix").numel()
        return self._with_values(matrix, lambda values: values.to(self._dtype))

    def _with_values(self, matrix: Any, function: Function) -> Any:
        values = function(matrix.values().detach()).resolve_conj()
        return _csr(matrix.crow_indices(), matrix.col_indices(), values, matrix.shape)

    def _sum(self, one: Any, other: Any) -> Any:
        return one.to_sparse_coo() + other.to_sparse_coo()

    @cached_property
    def _transpose(self) -> Any:
        return self._prepared(self.matrix.to_sparse_coo().t())

    def _positions(self) -> tuple[Array, Array]:
        return self.matrix.to_sparse_coo()._indices().unbind()

    def to_dense(self) -> Array:
        return self.space.cast(self.matrix.to_dense())

    def _fetched(self) -> Any:
        parts = self.matrix.values(), self.matrix.col_indices(), self.matrix.crow_indices()
        return scipy.sparse.csr_array(tuple(map(self.space.to_host, parts)), tuple(self.matrix.shape))


class _Entries(NamedTuple):
    rows: Array
    columns: Array
    values: Array
    shape: tuple[int, ...]

    @property
    def dtype(self) -> Any:
        return self.values.dtype


class Coordinates(Sparse):
    """A product is a gather and a scatter, which every device has."""

    @classmethod
    def uploaded(cls, space: Space, matrix: Any) -> Sparse:
        entries = matrix.tocoo()
        rows, columns = (
            torch.as_tensor(part, dtype=torch.int64, device=space.device) for part in entries.coords
        )
        return cls(space, _Entries(rows, columns, space.upload(entries.data), matrix.shape))

    def _prepared(self, matrix: Any) -> Any:
        if not isinstance(matrix, _Entries):
            matrix = matrix.detach().to_sparse_coo().coalesce()
            rows, columns = matrix.indices()
            matrix = _Entries(rows, columns, untraced(matrix.values(), "the matrix"), tuple(matrix.shape))
        self.stored = len(matrix.values)
        return self._with_values(matrix, lambda values: values.to(self._dtype))

    def _product(self, matrix: Any, v: Array) -> Array:
        return v.new_zeros(matrix.shape[0]).index_add_(0, matrix.rows, matrix.values * v[matrix.columns])

    def _with_values(self, matrix: Any, function: Function) -> Any:
        return matrix._replace(values=function(matrix.values))

    def _sum(self, one: Any, other: Any) -> Any:
        total = self._on_host(one) + self._on_host(other)
        return self.uploaded(self.space, total).matrix

    @cached_property
    def _transpose(self) -> Any:
        rows, columns, values, shape = self.matrix
        return _Entries(columns, rows, values, shape[::-1])

    def _positions(self) -> tuple[Array, Array]:
        return self.matrix.rows, self.matrix.columns

    def to_dense(self) -> Array:
        rows, columns, values, shape = self.matrix
        return self.space.cast(values.new_zeros(shape).index_put_((rows, columns), values))

    def _on_host(self, matrix: Any) -> Any:
        rows, columns, values = map(self.space.to_host, matrix[:3])
        return scipy.sparse.csr_array((values, (rows, columns)), matrix.shape)

    def _fetched(self) -> Any:
        return self._on_host(self.matrix)
