"""Any other library of the Array API standard, which has no sparse matrices."""

from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from ..matrices import Matrix, Sparse
from ..rows import Rows
from ..space import Space


class _Gathering:
    """A product by `take`. Rows of like length form a group, padded to at most twice its entries."""

    def __init__(self, space: Space, matrix: Any) -> None:
        self.xp, lengths = space.xp, np.diff(matrix.indptr)
        classes = np.ceil(np.log2(np.maximum(lengths, 1)))
        values, columns = np.append(matrix.data, 0), np.append(matrix.indices, 0).astype(np.int64)
        self._groups = []
        for kind in np.unique(classes):
            rows = np.flatnonzero(classes == kind)
            steps = np.arange(max(lengths[rows].max(), 1))
            places = np.where(steps < lengths[rows, None], matrix.indptr[rows, None] + steps, -1)
            indices = space.xp.asarray(columns[places].ravel(), device=space.device)
            self._groups.append((space.upload(values[places]), indices))
        self._order = space.xp.asarray(np.argsort(np.argsort(classes, kind="stable")), device=space.device)

    def __call__(self, v: Array) -> Array:
        xp = self.xp
        sums = [
            xp.sum(values * xp.reshape(xp.take(v, at), values.shape), axis=1) for values, at in self._groups
        ]
        return xp.take(xp.concat(sums), self._order)


class _Gathered(Sparse):
    """A SciPy matrix of the package's own making, whose products run on the device."""

    def __init__(self, space: Space, matrix: Any) -> None:
        self.space, self.matrix, self.stored, self._dtype = space, matrix.tocsr(), matrix.nnz, space.dtype

    def refilled(self, values: Array) -> Sparse:
        return super().refilled(self.space.to_host(values))

    def diagonal(self) -> Array:
        return self.space.upload(self.matrix.diagonal())

    def to_dense(self) -> Array:
        return self.space.upload(self.matrix.toarray())

    @cached_property
    def _forward(self) -> _Gathering:
        return _Gathering(self.space, self.matrix)

    @cached_property
    def _backward(self) -> _Gathering:
        return _Gathering(self.space, self.matrix.T.tocsr())

    def _product(self, matrix: Any, v: Array) -> Array:
        return self._forward(v) if matrix is self.matrix else self._backward(v)


class StandardSpace(Space):
    row_kind, dense_kind, sparse_kind = Rows, Matrix, _Gathered
