"""A preconditioner that works on the host, whatever the device of the vectors."""

import numpy as np

from .._vectors.arrays import Array, Host
from .._vectors.compiled import packed
from .._vectors.maps import Map
from .._vectors.space import Space


class OnHost(Map):
    """The vectors of a CPU are not copied."""

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        self.dtype = space.rounded(np.zeros(0)).dtype

    def _product(self, v: Host, is_adjoint: bool) -> Host:
        """A new array."""
        raise NotImplementedError

    def _visit(self, v: Array, is_adjoint: bool) -> Array:
        product = self._product(packed(self.space.to_host(v), self.dtype), is_adjoint)
        return self.space.own(packed(product, self.dtype))

    def apply(self, v: Array) -> Array:
        return self._visit(v, is_adjoint=False)

    def adjoint(self, v: Array) -> Array:
        return self._visit(v, is_adjoint=True)
