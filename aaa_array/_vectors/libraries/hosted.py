"""Rows for a library whose device is the CPU. NumPy shares its buffers, so the kernels make the passes."""

import numpy as np

from .. import compiled
from ..arrays import Array, Host
from ..rows import Rows, allocate
from ..space import Space
from .numpy import NumPySpace


def can_host(space: Space) -> bool:
    return space.comm is None and compiled.load() is not None


class HostedRows(Rows):
    is_on_host = True

    def _allocate(self) -> Host:
        like = self.space.rounded(np.zeros(0))
        self.fusing = NumPySpace(like, like.dtype, self.space.size)
        self._rows = allocate(self.fusing, self.count)
        return self._rows.data

    def get(self, index: int) -> Array:
        return self.space.upload(self.data[index])

    def put(self, index: int, v: Array, scale: float = 1.0) -> None:
        self._rows.put(index, self.view(v), scale)

    def dots(self, start: int, stop: int, v: Array) -> Host:
        return self._rows.dots(start, stop, self.view(v))

    def gram(self, start: int, stop: int, other: Rows, first: int, last: int) -> Host:
        return self._rows.gram(start, stop, other, first, last)

    def combine(self, start: int, weights: Host) -> Array:
        return self.space.own(self._rows.combine(start, weights))

    def fold(self, start: int, weights: Host) -> Array:
        return self.space.own(self._rows.fold(start, weights))

    def mix(self, start: int, weights: Host) -> None:
        self._rows.mix(start, weights)
