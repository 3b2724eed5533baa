"""An orthonormal basis that grows by the vectors shown to it, so that a method can work in coordinates."""

import math

import numpy as np

from .._vectors.arrays import Array, Host
from .._vectors.rows import Rows, allocate
from .._vectors.space import Space
from . import small


class Span:
    """Up to `capacity` orthonormal rows. Coordinates always have that length, padded with zeros."""

    def __init__(self, space: Space, capacity: int) -> None:
        self.space, self.capacity = space, capacity
        self.rows = allocate(space, capacity + 1)
        self.size = 0
        self._staged: Array = None

    def measure(self, v: Array) -> float:
        """|v|, from the same pass and read that `absorb(v)` would start with."""
        square = self._stage(v, 1.0)
        if self.space.is_safe_square(square):
            return math.sqrt(square)
        norm = self.space.norm(v)
        if 0 < norm < math.inf:
            self._stage(v, self.space.reciprocal(norm))
        return norm

    def _stage(self, v: Array, scale: float) -> float:
        """Put v in the next row, and take its inner products. Returns that with itself."""
        space, size = self.space, self.size
        self._staged, self._scale = v, scale
        if host := self.rows.fusing:
            self._dots = np.empty(size + 1, space.host_dtype)
            return host.kernels.stage(
                self.rows.data, size, self._dots, host.threads, self.rows.view(v), scale
            )
        self.rows.put(size, v, scale)
        self._dots = self.rows.dots(0, size + 1, v if scale == 1 else v * scale)
        return self._dots[-1].real

    def absorb(self, v: Array) -> Host:
        """The coordinates of a finite v, after adding the part of it that is new."""
        if v is not self._staged:
            self.measure(v)
        self._staged = None
        rows, p, eps = self.rows, self.size, self.space.eps
        coordinates: Host = np.zeros(self.capacity, self.space.host_dtype)
        dots, length = self._dots, 1 / self._scale
        if host := rows.fusing:
            self.size += host.kernels.absorb(rows.data, p, dots, host.threads, length, coordinates)
            return coordinates
        for attempt in range(2):  # Gram-Schmidt: twice is enough
            h, square = dots[:-1], dots[-1].real
            coordinates[:p] += length * h
            old = np.vdot(h, h).real
            if attempt and old <= eps**1.4 * square and abs(square - 1) <= eps**0.7:
                break
            if not square > 0 or p == self.space.total or (attempt and old > square / 2):
                return coordinates
            beta = math.sqrt(max(square - old, eps * square))
            new = rows.fold(0, np.concatenate((h, (-1.0,))) * (-1 / beta))
            length *= beta
            if attempt or old < square / 2:
                break
            dots = rows.dots(0, p + 1, new)
        coordinates[p] = length
        self.size += 1
        return coordinates

    def vector(self, coordinates: Host) -> Array:
        return self.rows.combine(0, coordinates[: self.size]) if self.size else self.space.zeros()

    def basis(self, needed: Host) -> tuple[Host, Rows]:
        """Orthonormal columns of coordinates whose span holds those needed, and the same as long vectors."""
        return np.eye(self.capacity, self.size, dtype=self.space.host_dtype), self.rows

    @property
    def has_room(self) -> bool:
        """For two more vectors."""
        return self.size + 2 <= self.capacity

    def shrink(self, needed: Host, rank: int) -> Host:
        """Keep the span of the columns of `needed`, of at most `rank`. Returns old to new coordinates."""
        needed = needed[: self.size]
        if needed.shape[1] <= rank:
            basis = small.basis(needed)
        else:
            basis = np.linalg.svd(needed / small.column_norms(needed), full_matrices=False)[0][:, :rank]
        self.rows.mix(0, basis.T)
        change = np.zeros((self.capacity, self.capacity), basis.dtype)
        change[: basis.shape[1], : self.size] = basis.conj().T
        self.size, self._staged = basis.shape[1], None
        return change


class WholeSpan(Span):
    """The standard basis, for vectors on the host that are short enough to be their own coordinates."""

    has_room = True

    def __init__(self, space: Space) -> None:
        self.space, self.capacity, self.size = space, space.size, space.size
        self.measure = space.norm  # type: ignore[method-assign]

    def absorb(self, v: Array) -> Host:
        return v.astype(self.space.host_dtype)

    def vector(self, coordinates: Host) -> Array:
        return coordinates.astype(self.space.dtype)

    def basis(self, needed: Host) -> tuple[Host, Rows]:
        basis = small.basis(needed) if needed.size else needed
        rows = allocate(self.space, basis.shape[1] + 1)
        for index, column in enumerate(basis.T):
            rows.put(index, self.vector(column))
        return basis, rows
