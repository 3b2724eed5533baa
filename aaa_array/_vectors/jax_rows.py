"""Rows for JAX, whose arrays are immutable and whose every new shape is compiled.

Each operation takes the whole block, with zero weights on the rows not meant, and so compiles once.
Writes donate the block, which JAX then updates in place.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import Array, Host
from .rows import Rows


def _finite(array: Array) -> Array:
    """The block must stay finite, since a zero weight does not silence a NaN."""
    return jnp.where(jnp.isfinite(array), array, 0)


@jax.jit
def _get(data: Array, index: int) -> Array:
    return data[index]


@partial(jax.jit, donate_argnums=0)
def _put(data: Array, index: int, v: Array, scale: float) -> Array:
    return data.at[index].set(_finite(v * scale))


@jax.jit
def _inner(data: Array, other: Array) -> Array:
    return jnp.matmul(data, other.conj().T, precision="highest").conj()


@jax.jit
def _combine(weights: Array, data: Array) -> Array:
    return jnp.matmul(weights, data, precision="highest")


@partial(jax.jit, donate_argnums=1)
def _mix(weights: Array, data: Array) -> Array:
    return _finite(_combine(weights, data))


class JaxRows(Rows):
    def _allocate(self) -> Array:
        return self.space.zeros(self.count, self.space.size)

    def get(self, index: int) -> Array:
        return _get(self.data, index)

    def put(self, index: int, v: Array, scale: float = 1.0) -> None:
        self.data = _put(self.data, index, v, scale)

    def dots(self, start: int, stop: int, v: Array) -> Host:
        return self.space.reduce(_inner(self.data, v))[start:stop]

    def gram(self, start: int, stop: int, other: Rows, first: int, last: int) -> Host:
        return self.space.reduce(_inner(self.data, other.data))[start:stop, first:last]

    def combine(self, start: int, weights: Host) -> Array:
        padded = np.zeros(self.count, weights.dtype)
        padded[start : start + len(weights)] = weights
        return _combine(self.space.upload(padded), self.data)

    def mix(self, start: int, weights: Host) -> None:
        made, used = weights.shape
        padded = np.eye(self.count, dtype=weights.dtype)
        padded[:made] = 0
        padded[:made, start : start + used] = weights
        self.data = _mix(self.space.upload(padded), self.data)
