"""The matrix that preconditioners are built from. Each fact about it is found once, when first asked for."""

from functools import cached_property

import numpy as np

from .._vectors.arrays import Array, Host
from .._vectors.maps import Map
from .._vectors.matrices import diagonal_of, host_csr
from . import csr
from .patches import is_elliptic
from .saddle import find_constraints
from .spread import Spread


class Entries:
    """`linear` is this rank's block of `matrix`. The others are the hints of the public `preconditioner`."""

    def __init__(self, matrix: Map, modes: Host | None = None, block_size: int | None = None) -> None:
        self.matrix, self.modes, self.block_size = matrix, modes, block_size
        self.linear = matrix if matrix.space.comm is None else matrix.to_matrix().own_block()
        self.space = self.linear.space

    @cached_property
    def spread(self) -> Spread | None:
        """All of the matrix, if its rows are spread over the ranks."""
        rows = self.matrix.own_rows()
        return rows and Spread(rows, self.modes, self.block_size)

    @cached_property
    def diagonal(self) -> Array:
        """On the device."""
        return diagonal_of(self.linear)

    @cached_property
    def whole(self) -> csr.Square:
        """On the host. It may share the user's arrays."""
        return csr.Square(host_csr(self.linear))

    @cached_property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.whole.matrix.data).all())

    @cached_property
    def is_elliptic(self) -> bool:
        return is_elliptic(self.whole)

    @cached_property
    def constraints(self) -> Host | None:
        return find_constraints(self.whole)
