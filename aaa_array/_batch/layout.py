"""Arithmetic for each member of a batch, on whichever order of axes keeps the inner loops long."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import array_api_compat as compat
import numpy as np

from .._vectors.arrays import Array, Host
from .._vectors.space import Space, uneven_signs

# Up to this many unknowns, the members run along the last axis. The kernels take no more.
_SHORT = 16


class Layout:
    """A vector has two axes, and a number has the same with length 1 for the unknowns, so both broadcast.

    A block is a stack of vectors, and its weights a stack of numbers. All are real.
    It has the reductions of the termination test's `Members`.
    """

    def __init__(self, space: Space, n: int) -> None:
        self.space, self.xp, self.n = space, space.xp, n
        self.axis, self.member_axis = (-2, -1) if n <= _SHORT else (-1, -2)

    def from_rows(self, rows: Array) -> Array:
        """A new vector from an array with one row for each member."""
        return self.space.copy(rows) if self.axis == -1 else self.space.transposed(rows)

    to_rows = from_rows

    def constant(self, values: Host) -> Array:
        """The same vector for every member."""
        return self.space.upload(values[None, :] if self.axis == -1 else values[:, None])

    def signs(self, rng: np.random.Generator) -> Array:
        return self.constant(uneven_signs(rng, self.n))

    def unit(self, index: int) -> Array:
        return self.constant(np.arange(self.n) == index)

    def block(self, count: int, like: Array) -> Array:
        """Where `matmul` would otherwise copy it, it is stored with each member's vectors together."""
        zeros = partial(self.xp.zeros, dtype=like.dtype, device=self.space.device)
        if self.space.copies_strided and self.axis == -1 and like.ndim == 2:
            return self._swapped(zeros((like.shape[0], count, like.shape[1])))
        return zeros((count, *like.shape))

    def as_vector(self, weights: Array) -> Array:
        """n weights as the entries of a vector."""
        return weights[:, :, 0].T if self.axis == -1 else weights[:, 0, :]

    def as_weights(self, v: Array) -> Array:
        return v.T[:, :, None] if self.axis == -1 else v[:, None, :]

    def entry(self, block: Array, index: int) -> Array:
        """Of each vector, as weights."""
        return block[..., index : index + 1] if self.axis == -1 else block[:, index : index + 1, :]

    # Entry by entry

    def where(self, mask: Array | bool, a: Array | float, b: Array | float) -> Array:
        if isinstance(mask, bool):
            return a if mask else b
        return self.xp.where(mask, self._scalar(a) if isinstance(a, float) and isinstance(b, float) else a, b)

    def quotient(self, a: Array, b: Array) -> Array:
        return a / b

    def log(self, a: Array) -> Array:
        return self.xp.log(a)

    def number(self, mask: Array) -> Array:
        """1 or 0. To multiply by it is quicker than to choose, for what is finite."""
        return self.xp.astype(mask, self.space.dtype)

    def at_least(self, a: Array, floor: float) -> Array:
        return self.xp.maximum(a, self._scalar(floor))

    def at_most(self, a: Array, ceiling: float) -> Array:
        return self.xp.minimum(a, self._scalar(ceiling))

    def _scalar(self, value: float) -> Array:
        return self.space.upload(np.array([value]))

    def finite(self, a: Array, fill: float = 0.0) -> Array:
        is_finite = self.xp.isfinite(a)
        return a if self.everyone(is_finite) else self.xp.where(is_finite, a, fill)

    # Over the unknowns

    def dot(self, u: Array, v: Array) -> Array:
        return self.xp.expand_dims(self.space.summed_products(u, v, self.axis), axis=self.axis)

    def norm(self, v: Array) -> Array:
        """For a vector that has been scaled to lie within the square root of the range."""
        return self.xp.sqrt(self.dot(v, v))

    def safe_norm(self, v: Array) -> Array:
        """At any scale; inf if an entry is not finite."""
        peak = self.at_least(self.peak(v), self.space.tiny)
        return self.finite(peak * self.norm(v / peak), math.inf)

    def peak(self, v: Array) -> Array:
        return self.xp.max(self.xp.abs(v), axis=self.axis, keepdims=True)

    def all(self, mask: Array) -> Array:
        return self.xp.all(mask, axis=self.axis, keepdims=True)

    def any(self, mask: Array) -> Array:
        return self.xp.any(mask, axis=self.axis, keepdims=True)

    def count(self, mask: Array) -> Array:
        return self.xp.sum(self.number(mask), axis=self.axis, keepdims=True)

    def one_by_one(self, mask: Array) -> Iterator[Array]:
        ones = self.xp.astype(mask, self.xp.int32)
        ranks = ones * self.xp.cumulative_sum(ones, axis=self.axis, dtype=self.xp.int32)
        return (ranks == rank for rank in range(1, self.n + 1))

    def positive(self, sizes: Array) -> Array:
        """Sizes that can be divided by: the largest, or 1, stands in for those that are 0."""
        peak = self.peak(sizes)
        return self.where(sizes > self.space.tiny / self.space.eps, sizes, self.where(peak > 0, peak, 1.0))

    def dots(self, block: Array, v: Array) -> Array:
        if self.axis == -2:
            return self.dot(block, v)
        swap = self._swapped
        return swap(self.space.matmul(swap(block), v[:, :, None]))

    def combine(self, block: Array, weights: Array) -> Array:
        if self.axis == -2:
            return self.space.summed_products(block, weights, 0)
        return self.space.matmul(self.xp.permute_dims(weights, (1, 2, 0)), self._swapped(block))[:, 0, :]

    def _swapped(self, block: Array) -> Array:
        return self.xp.permute_dims(block, (1, 0, 2))

    # Over the members. Each of these waits for the device.

    def indices(self, mask: Array) -> Array:
        """Ascending. The standard lets a library do without `nonzero`."""
        xp, mask = self.xp, self.xp.reshape(mask, (-1,))
        return xp.argsort(xp.astype(~mask, xp.int8), stable=True)[: self.space.count(mask)]

    def picked(self, whole: Any, index: Array) -> Any:
        """Those members of an array, or of the arrays in a named tuple."""
        if isinstance(whole, tuple):
            return type(whole)(*(self.picked(part, index) for part in whole))
        return self.space.picked(whole, index, self.member_axis) if compat.is_array_api_obj(whole) else whole

    def anyone(self, mask: Array | bool) -> bool:
        return mask if isinstance(mask, bool) else bool(self.xp.any(mask))

    def everyone(self, mask: Array) -> bool:
        return bool(self.xp.all(mask))
