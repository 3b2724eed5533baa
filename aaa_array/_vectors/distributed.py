"""A sparse matrix whose rows are spread over the ranks, each holding those of its own slice."""

import copy
from typing import Any

import numpy as np
import scipy.sparse

from .arrays import Array, Host
from .maps import Map, OwnRows
from .matrices import Sparse
from .space import Space


class Halo:
    """Which entries of a vector each rank needs from the others. `ghosts` are this rank's, in rising order.

    It uses a collective, which cannot be confused with the user's own messages on the communicator.
    """

    def __init__(self, space: Space, ghosts: Host) -> None:
        comm, self.ghosts = space.comm, ghosts
        ends = np.empty(comm.Get_size(), np.int64)
        comm.Allgather(np.array([space.offset + space.size], np.int64), ends)
        self._comm, self._taken = comm, np.diff(np.searchsorted(ghosts, ends), prepend=0).astype(np.int64)
        self._given = np.empty_like(self._taken)
        comm.Alltoall(self._taken, self._given)
        self._wanted = self._exchange(ghosts, self._taken, self._given) - space.offset

    def _exchange(self, values: Host, sent: Host, received: Host) -> Host:
        arrived = np.empty(received.sum(), values.dtype)
        self._comm.Alltoallv((np.ascontiguousarray(values), sent), (arrived, received))
        return arrived

    def fetch(self, v: Host) -> Host:
        return self._exchange(v[self._wanted], self._given, self._taken)

    def add_back(self, values: Host, v: Host) -> None:
        """The adjoint of `fetch`, added to v."""
        np.add.at(v, self._wanted, self._exchange(values, self._taken, self._given))


class RowBlock(Map):
    """This rank's rows. Seen as a matrix, as preconditioners see it, it is their block on the diagonal."""

    entries = "sparse"

    def __init__(self, space: Space, rows: Any, name: str) -> None:
        super().__init__(space)
        hints, rows = getattr(rows, "hints", ()), scipy.sparse.csr_array(rows)
        self._given, first, stop = OwnRows(space, rows, *hints), space.offset, space.offset + space.size
        indices, self.stored = rows.indices[: rows.nnz], rows.nnz
        ghosts = np.unique(indices[(indices < first) | (indices >= stop)]).astype(np.int64)
        known = space.halos.get(name)  # jac gives new rows at every step, but seldom a new pattern
        if space.any_rank(known is None or not np.array_equal(known.ghosts, ghosts)):
            space.halos[name] = Halo(space, ghosts)
        self._halo, outer = space.halos[name], rows[:, ghosts]
        self._edge = np.flatnonzero(np.diff(outer.indptr))  # the rows that have ghosts
        self._own, self._outer = (
            space.sparse_kind(space, part) for part in (rows[:, first:stop], outer[self._edge])
        )

    def apply_precisely(self, v: Array) -> Array:
        ghosts, image = self._halo.fetch(v), self._own.apply_precisely(v)
        image[self._edge] += self._outer.apply_precisely(ghosts)
        return image

    def apply(self, v: Array) -> Array:
        return self.space.cast(self.apply_precisely(v))

    def adjoint(self, v: Array) -> Array:
        image = self._own.adjoint(v)
        self._halo.add_back(self._outer.adjoint(v[self._edge]), image)
        return image

    def magnitudes(self) -> Map:
        other = copy.copy(self)
        other._own, other._outer = self._own.magnitudes(), self._outer.magnitudes()
        return other

    def own_rows(self) -> OwnRows:
        rows = self._given.matrix
        if not rows.has_canonical_format:
            (rows := rows.copy()).sum_duplicates()
        return self._given._replace(matrix=rows)

    def to_sparse(self) -> Sparse:
        return self._own
