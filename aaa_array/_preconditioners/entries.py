"""The matrix that preconditioners are built from. Each fact about it is found once, when first asked for."""

from functools import cached_property

import numpy as np

from .._vectors.arrays import Array, Host
from .._vectors.maps import Map
from .._vectors.matrices import diagonal_of, host_csr
from . import csr
from .patches import is_elliptic
from .saddle import find_constraints


class Entries:
    """`linear` is this rank's block. The other two are the hints of the public `preconditioner`."""

    def __init__(self, linear: Map, modes: Host | None = None, block_size: int | None = None) -> None:
        self.linear, self.space, self.modes, self.block_size = linear, linear.space, modes, block_size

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
