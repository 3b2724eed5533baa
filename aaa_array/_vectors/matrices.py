"""Dense and sparse matrices of each library, as maps."""

import importlib
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from .arrays import Array, Host, library, to_host
from .compiled import Fused, packed
from .maps import Map
from .space import Space


def is_sparse(thing: Any) -> bool:
    owner = library(thing)
    if owner == "torch":
        return "sparse" in str(getattr(thing, "layout", ""))
    if owner == "jax":
        return hasattr(thing, "todense")
    if owner == "cupy":
        return hasattr(thing, "tocsr")
    return bool(scipy.sparse.issparse(thing))


class Matrix(Map):
    """A dense matrix. One more precise than the vectors keeps its precision in products."""

    entries = "dense"

    def __init__(self, space: Space, matrix: Any) -> None:
        super().__init__(space)
        xp = space.xp
        self._dtype = space.dtype
        is_wide_integer = xp is np and matrix.dtype.kind in "iu" and matrix.dtype.itemsize > 2
        if is_wide_integer or matrix.dtype in (xp.float64, xp.complex128):
            self._dtype = xp.complex128 if space.is_complex else xp.float64
        self.matrix = self._prepared(matrix)

    def _prepared(self, matrix: Any) -> Any:
        return self.space.xp.astype(matrix, self._dtype, copy=False)

    @cached_property
    def _transpose(self) -> Any:
        return self.matrix.T

    def _times(self, matrix: Any, v: Array) -> Array:
        return matrix @ (v if v.dtype == self._dtype else self.space.xp.astype(v, self._dtype))

    def apply_precisely(self, v: Array) -> Array:
        return self._times(self.matrix, v)

    def apply(self, v: Array) -> Array:
        return self.space.cast(self._times(self.matrix, v))

    def adjoint(self, v: Array) -> Array:
        space = self.space
        return space.conj(space.cast(self._times(self._transpose, space.conj(v))))

    def to_host(self) -> Any:
        return to_host(self.matrix)

    def magnitudes(self) -> Map:
        return type(self)(self.space, self._moduli())

    def _moduli(self) -> Any:
        return abs(self.matrix)

    def to_dense(self) -> Array:
        return self.space.cast(self.matrix) if self.entries == "dense" else super().to_dense()


class _SciPySparse(Matrix):
    """SciPy's sparse matrices, and cupyx's copy of their interface."""

    entries = "sparse"

    def _prepared(self, matrix: Any) -> Any:
        if matrix.format not in ("csr", "csc"):
            matrix = matrix.tocsr()
        self.stored = matrix.nnz
        if matrix.dtype != self._dtype:
            matrix = matrix.copy().astype(self._dtype)  # astype sums duplicates in place
        if self.space.library == "cupy" and not matrix.has_canonical_format:
            matrix = matrix.copy()  # and so does cupyx's product
        return matrix

    def _moduli(self) -> Any:
        """abs() would sum the duplicates of the user's matrix in place."""
        matrix = self.matrix
        return type(matrix)((abs(matrix.data), matrix.indices, matrix.indptr), shape=matrix.shape)

    def to_host(self) -> Any:
        matrix = self.matrix.get() if self.space.library == "cupy" else self.matrix
        matrix = scipy.sparse.csr_array(matrix, copy=True)
        matrix.sum_duplicates()
        return matrix


class _HostSparse(_SciPySparse):
    """SciPy's own, whose products the kernels can take over."""

    def __init__(self, space: Space, matrix: Any) -> None:
        super().__init__(space, matrix)
        matrix = self.matrix
        # A subclass may have its own product.
        if space.kernels and self._dtype == space.dtype and type(matrix).__module__.startswith("scipy."):
            matrix = matrix.tocsr()
            index = np.int32 if matrix.indptr.dtype == matrix.indices.dtype == np.int32 else np.int64
            self.fused = Fused(
                packed(matrix.indptr, index), packed(matrix.indices, index), packed(matrix.data, space.dtype)
            )

    def apply(self, v: Array) -> Array:
        space = self.space
        if self.fused is None:
            return self.matrix @ v if v.dtype == self._dtype == space.dtype else super().apply(v)
        image = np.empty(space.size, space.dtype)
        space.kernels.product(
            np.ascontiguousarray(v, space.dtype), image, space.threads, *self.fused.source()
        )
        return image

    def apply_precisely(self, v: Array) -> Array:
        return self.apply(v) if self.fused else super().apply_precisely(v)


def check_structure(matrix: Any, name: str) -> None:
    """Refuse index arrays that would lead a product outside its memory. SciPy's products do not look."""
    if not scipy.sparse.issparse(matrix):
        return
    fault = None
    if matrix.format == "coo":
        indices, size = np.concatenate((matrix.row, matrix.col)), matrix.shape[0]
    elif matrix.format in ("csr", "csc", "bsr"):
        height, width = getattr(matrix, "blocksize", (1, 1))
        starts, size = matrix.indptr, matrix.shape[0] // width
        if starts.dtype.kind not in "iu" or matrix.indices.dtype.kind not in "iu":
            fault = "indptr and indices must hold integers"
        elif (
            starts.shape != (matrix.shape[0] // height + 1,) or starts[0] or (starts[1:] < starts[:-1]).any()
        ):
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


class _TorchSparse(Matrix):
    entries = "sparse"

    def _prepared(self, matrix: Any) -> Any:
        matrix = matrix.detach().to(self._dtype)
        matrix = matrix if str(matrix.layout) == "torch.sparse_csr" else matrix.to_sparse_coo().coalesce()
        self.stored = matrix.values().numel()
        return matrix

    @cached_property
    def _transpose(self) -> Any:
        return self.matrix.to_sparse_coo().t().coalesce()

    def to_host(self) -> Any:
        coo = self.matrix.to_sparse_coo().coalesce()
        return scipy.sparse.csr_array(
            (to_host(coo.values()), tuple(to_host(coo.indices()))), tuple(coo.shape)
        )


class _JaxSparse(Matrix):
    entries = "sparse"

    def _prepared(self, matrix: Any) -> Any:
        sparse = importlib.import_module("jax.experimental.sparse")
        if isinstance(matrix, sparse.BCSR):
            matrix = matrix.to_bcoo()
        if not isinstance(matrix, sparse.BCOO):
            raise TypeError(f"JAX's {type(matrix).__name__} format is not supported; use BCOO or BCSR")
        if matrix.n_batch or matrix.n_dense:
            matrix = matrix.update_layout(n_batch=0, n_dense=0)
        self.stored = matrix.nse
        return sparse.BCOO((matrix.data.astype(self._dtype), matrix.indices), shape=matrix.shape)

    def _moduli(self) -> Any:
        return type(self.matrix)((abs(self.matrix.data), self.matrix.indices), shape=self.matrix.shape)

    def to_host(self) -> Any:
        values, indices = to_host(self.matrix.data), to_host(self.matrix.indices)
        stored = (indices < self.space.size).all(axis=1)  # BCOO pads with indices out of range
        return scipy.sparse.csr_array((values[stored], tuple(indices[stored].T)), self.matrix.shape)


def matrix_map(space: Space, matrix: Any) -> Matrix:
    """The map of a square matrix that belongs to the space's library."""
    if not is_sparse(matrix):
        return Matrix(space, matrix)
    kinds = {"numpy": _HostSparse, "torch": _TorchSparse, "jax": _JaxSparse}
    return kinds.get(space.library, _SciPySparse)(space, matrix)


def dense_inverse(space: Space, matrix: Array) -> Array | None:
    """The inverse on the device, or None if there is none. CuPy and JAX do not raise for that."""
    try:
        inverse = space.xp.linalg.inv(matrix)
    except (np.linalg.LinAlgError, RuntimeError):
        return None
    return inverse if bool(space.xp.all(space.xp.isfinite(inverse))) else None


def device_solver(space: Space, factors: Any) -> Any:
    """`solve(v, trans)` on the space's vectors, for factors that SuperLU made on the host.

    cupyx solves on the device. No other library can, so its vectors visit the host.
    """
    if space.library == "cupy":
        solver = importlib.import_module("cupyx.scipy.sparse.linalg").SuperLU(factors)
        wide = space.host_dtype
        return lambda v, trans: space.cast(solver.solve(v.astype(wide), trans))
    return lambda v, trans: space.upload(factors.solve(to_host(v).astype(space.host_dtype), trans))


class HostMatrix(Map):
    """A small matrix on the host, acting on the whole of a vector that may be distributed."""

    def __init__(self, space: Space, matrix: Host) -> None:
        super().__init__(space)
        self.matrix = matrix

    def apply(self, v: Array) -> Array:
        return self.space.scatter(self.matrix @ self.space.gather(v))

    def adjoint(self, v: Array) -> Array:
        return self.space.scatter(self.matrix.conj().T @ self.space.gather(v))
