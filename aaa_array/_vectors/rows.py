"""A preallocated block of long vectors, touched only through matrix products."""

import os

import numpy as np

from .arrays import Array, Host
from .space import Space

# NumPy recombines rows in pieces of this many bytes, which stay in the cache and need no second block.
_PIECE_BYTES = 2**20


class Rows:
    """`count` vectors of a space, one to a row. Coefficients come from and go to the host."""

    def __init__(self, space: Space, count: int) -> None:
        self.space, self.count = space, count
        self.data = self._allocate()

    def _allocate(self) -> Array:
        space = self.space
        return space.make(space.xp.empty, (self.count, space.size))

    def get(self, index: int) -> Array:
        """A row, valid until the block next changes."""
        return self.data[index, :]

    def block(self, start: int, stop: int) -> Array:
        return self.data[start:stop, :]

    def put(self, index: int, v: Array, scale: float = 1.0) -> None:
        self.data[index, :] = v if scale == 1.0 else v * scale

    def dots(self, start: int, stop: int, v: Array) -> Host:
        """row^H v for each row in the range: one pass and one read."""
        space = self.space
        return space.reduce(self.block(start, stop) @ space.conj(v)).conj()

    def gram(self, start: int, stop: int, other: "Rows", first: int, last: int) -> Host:
        """row^H other_row for two ranges: one read."""
        space = self.space
        return space.reduce(self.block(start, stop) @ space.conj(other.block(first, last)).T).conj()

    def combine(self, start: int, weights: Host) -> Array:
        """A new vector, the weighted sum of the rows from `start` on: one pass."""
        return self.space.upload(weights) @ self.block(start, start + len(weights))

    def fold(self, start: int, weights: Host) -> Array:
        """`combine`, which also replaces the last of those rows."""
        v = self.combine(start, weights)
        self.put(start + len(weights) - 1, v)
        return v

    def mix(self, start: int, weights: Host) -> None:
        """Overwrite the first rows with `weights @` the rows from `start` on."""
        made, used = weights.shape
        self.data[:made, :] = self.space.upload(weights) @ self.block(start, start + used)


class _NumPyRows(Rows):
    """The same operations without temporaries.

    They use NumPy's BLAS alone. SciPy's wheels carry a second one, and alternating between the two
    thread pools is several times slower than either.
    """

    def put(self, index: int, v: Array, scale: float = 1.0) -> None:
        if scale == 1.0:
            self.data[index] = v
        else:
            np.multiply(v, scale, out=self.data[index])

    def dots(self, start: int, stop: int, v: Array) -> Host:
        space, block = self.space, self.data[start:stop]
        dots = block.dot(v.conj()).conj() if space.is_complex else block.dot(v)
        return space.sum_ranks(dots.astype(space.host_dtype) if space.is_single else dots)

    def gram(self, start: int, stop: int, other: Rows, first: int, last: int) -> Host:
        total = np.zeros((stop - start, last - first), self.space.host_dtype)
        for piece in self._pieces(stop - start):
            total += self.data[start:stop, piece] @ self.space.conj(other.data[first:last, piece]).T
        return self.space.sum_ranks(total.conj())

    def fold(self, start: int, weights: Host) -> Array:
        block = self.data[start : start + len(weights)]
        block[-1] = v = self.space.upload(weights).dot(block)
        return v

    def mix(self, start: int, weights: Host) -> None:
        made, used = weights.shape
        weights = self.space.upload(weights)
        for piece in self._pieces(used):
            self.data[:made, piece] = weights @ self.data[start : start + used, piece]

    def _pieces(self, height: int) -> list[slice]:
        width = 256 * max(1, _PIECE_BYTES // (256 * self.space.itemsize * max(height, 1)))
        return [slice(left, left + width) for left in range(0, self.space.size, width)]


class _CompiledRows(_NumPyRows):
    """The same by the kernels, which leaves BLAS's threads asleep. BLAS is better at tall blocks."""

    def dots(self, start: int, stop: int, v: Array) -> Host:
        space = self.space
        dots = np.empty(stop - start, space.host_dtype)
        space.kernels.gram(self.data[start:stop], np.ascontiguousarray(v, space.dtype), dots, space.threads)
        return space.sum_ranks(dots)

    def gram(self, start: int, stop: int, other: Rows, first: int, last: int) -> Host:
        space = self.space
        if stop - start > space.kernels.MOST_MIXED:
            return super().gram(start, stop, other, first, last)
        gram = np.empty((last - first, stop - start), space.host_dtype)
        space.kernels.gram(self.data[start:stop], other.data[first:last], gram, space.threads)
        return space.sum_ranks(gram.T)

    def _sum(self, start: int, weights: Host, copy: Array) -> Array:
        space, block = self.space, self.data[start : start + len(weights)]
        v = np.empty(space.size, space.dtype)
        space.kernels.combine(block, np.ascontiguousarray(weights, space.host_dtype), v, copy, space.threads)
        return v

    def combine(self, start: int, weights: Host) -> Array:
        return self._sum(start, weights, None)

    def fold(self, start: int, weights: Host) -> Array:
        return self._sum(start, weights, self.data[start + len(weights) - 1])

    def mix(self, start: int, weights: Host) -> None:
        space, (made, used) = self.space, weights.shape
        if used > space.kernels.MOST_MIXED:
            return super().mix(start, weights)
        weights = np.ascontiguousarray(weights, space.host_dtype)
        space.kernels.mix(self.data[start : start + used], self.data[:made], weights, space.threads)


def allocate(space: Space, count: int) -> Rows:
    """The rows that suit the space's library."""
    if space.library == "jax":
        from .jax_rows import JaxRows

        return JaxRows(space, count)
    if space.kernels:
        return _CompiledRows(space, count)
    return (_NumPyRows if space.library == "numpy" else Rows)(space, count)


def require_room(space: Space, vectors: int, what: str, small_side: int = 0) -> None:
    """Refuse long vectors, and host matrices of side `small_side`, that exceed the whole memory."""
    needed = vectors * space.size * space.itemsize + 8 * small_side**2 * np.dtype(space.host_dtype).itemsize
    capacity = _capacity(space)
    if space.any_rank(needed > capacity):
        raise ValueError(
            f"{what} needs {needed / 2**30:,.1f} GiB for {vectors:,} vectors of {space.size:,} entries, "
            f"and the device has {capacity / 2**30:,.1f} GiB. Pass a smaller memory."
        )


def _capacity(space: Space) -> float:
    """Bytes on the space's device, or inf if its library does not tell."""
    if space.library == "cupy":
        return float(space.device.mem_info[1])
    if space.library == "torch" and space.device.type == "cuda":
        import torch

        return float(torch.cuda.mem_get_info(space.device)[1])
    if space.library == "jax" and getattr(space.device, "platform", "cpu") != "cpu":
        return float((space.device.memory_stats() or {}).get("bytes_limit", np.inf))
    try:
        return float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        return np.inf
