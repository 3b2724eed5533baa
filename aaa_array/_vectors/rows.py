"""A preallocated block of long vectors, touched only through matrix products."""

import numpy as np

from .arrays import Array, Host
from .compiled import packed
from .space import Function, Space


class Rows:
    """`count` vectors of a space, one to a row. Coefficients come from and go to the host."""

    is_on_host = False
    # If the kernels may work on `data` by themselves, the NumPy space of its rows.
    fusing: Space | None = None

    def __init__(self, space: Space, count: int) -> None:
        self.space, self.count = space, count
        self.data = self._allocate()

    def _allocate(self) -> Array:
        space = self.space
        return space.xp.empty((self.count, space.size), dtype=space.dtype, device=space.device)

    def get(self, index: int) -> Array:
        """A row, valid until the block next changes."""
        return self.data[index, :]

    def view(self, v: Array) -> Host:
        """A vector as the kernels take it, where the rows are on the host."""
        return packed(self.space.to_host(v), self.data.dtype)

    def block(self, start: int, stop: int) -> Array:
        return self.data[start:stop, :]

    def put(self, index: int, v: Array, scale: float = 1.0) -> None:
        self.data[index, :] = v if scale == 1.0 else v * scale

    def inner(self, start: int, stop: int, v: Array) -> Array:
        """This rank's part of `dots`, left on the device."""
        space = self.space
        return space.conj(space.matmul(self.block(start, stop), space.conj(v)))

    def dots(self, start: int, stop: int, v: Array) -> Host:
        """row^H v for each row in the range: one pass and one read."""
        return self.space.reduce(self.inner(start, stop, v))

    def gram(self, start: int, stop: int, other: "Rows", first: int, last: int) -> Host:
        """row^H other_row for two ranges: one read."""
        space = self.space
        return space.reduce(
            space.matmul(self.block(start, stop), space.conj(other.block(first, last)).T)
        ).conj()

    def combine(self, start: int, weights: Host) -> Array:
        """A new vector, the weighted sum of the rows from `start` on: one pass."""
        return self.space.matmul(self.space.upload(weights), self.block(start, start + len(weights)))

    def fold(self, start: int, weights: Host) -> Array:
        """`combine`, which also replaces the last of those rows."""
        v = self.combine(start, weights)
        self.put(start + len(weights) - 1, v)
        return v

    def mix(self, start: int, weights: Host) -> None:
        """Overwrite the first rows with `weights @` the rows from `start` on."""
        made, used = weights.shape
        self.data[:made, :] = self.space.matmul(self.space.upload(weights), self.block(start, start + used))

    def relay(self, start: int, core: Host, source: "Rows") -> Function:
        """v -> combine(core @ source.dots(v)), with no read unless there are ranks to sum over."""
        if not self.is_on_host and self.space.comm is None:
            return self._relay(start, core, source)
        return lambda v: self.combine(start, core @ source.dots(start, start + len(core), v))

    def _relay(self, start: int, core: Host, source: "Rows") -> Function:
        times, stop, weights = self.space.matmul, start + len(core), self.space.upload(core)
        return lambda v: times(times(weights, source.inner(start, stop, v)), self.block(start, stop))


def allocate(space: Space, count: int) -> Rows:
    """The rows that suit the space's library."""
    return space.row_kind(space, count)


def dots_together(count: int, *pairs: tuple[Rows, Array]) -> Host:
    """`dots` over the first rows of several blocks, each with its own vector, in one read."""
    space = pairs[0][0].space
    if pairs[0][0].is_on_host:
        return np.array([rows.dots(0, count, v) for rows, v in pairs])
    return space.reduce(space.xp.stack([rows.inner(0, count, v) for rows, v in pairs]))[:, :count]


def require_room(space: Space, vectors: int, what: str, small_side: int = 0) -> None:
    """Refuse long vectors, and host matrices of side `small_side`, that exceed the whole memory."""
    needed = vectors * space.size * space.itemsize + 8 * small_side**2 * np.dtype(space.host_dtype).itemsize
    capacity = space.capacity()
    if space.any_rank(needed > capacity):
        raise ValueError(
            f"{what} needs {needed / 2**30:,.1f} GiB for {vectors:,} vectors of {space.size:,} entries, "
            f"and the device has {capacity / 2**30:,.1f} GiB. Pass a smaller memory."
        )
