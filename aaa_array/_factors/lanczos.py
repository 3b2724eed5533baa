"""The step of least residual when T is real, symmetric and tridiagonal, from a few vectors.

Rotations make T triangular, with the diagonals (epsilon, delta, gamma), and turn the directions v into
orthonormal ones, of which w is the last. x is the step along those (Paige and Saunders's SYMMLQ), and
x + e is the step of least residual. That is MINRES's, without its error of the squared condition number.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._vectors.arrays import Array, Host
from .._vectors.maps import Map
from .._vectors.space import Space

# The updates that a device makes between two reads. Each holds two vectors until then.
AHEAD = 7


class Scalars(NamedTuple):
    """The last two of each: T's subdiagonal, the rotations, and the weights of x. |phi| is the residual."""

    old_beta: float
    beta: float
    old_cosine: float = 1.0
    old_sine: float = 0.0
    cosine: float = 1.0
    sine: float = 0.0
    old_zeta: float = 0.0
    zeta: float = -1.0
    phi: float = 0.0


class Columns(NamedTuple):
    """Columns of T that are yet to be taken: alpha and the square of the next beta, and each next direction.

    `gram` has the plain inner products of r and those directions, if r is held.
    """

    entries: list[list[float]]
    vectors: list[Array]
    gram: Host | None


@dataclass
class Lanczos:
    """`r` is the residual, or None where |phi| is its length. The vectors are changed in place."""

    scalars: Scalars
    x: Array
    w: Array
    e: Array
    r: Array

    def advance(self, alpha: float, next_beta: float, v: Array, flat: float) -> bool:
        """Take T's next column, and the next direction, of length `next_beta`.

        Refuses if |J r| / |r| is at most `flat`: r is then in the null space, and x would drift along it.
        """
        _, beta, old_c, old_s, c, s, old_zeta, zeta, phi = self.scalars
        epsilon, delta, pivot = old_s * beta, c * old_c * beta + s * alpha, c * alpha - s * old_c * beta
        if not flat < math.hypot(pivot, c * next_beta) < math.inf:
            return False
        gamma, old_c, old_s = math.hypot(pivot, next_beta), c, s
        c, s = pivot / gamma, next_beta / gamma
        old_zeta, zeta = zeta, -(delta * zeta + epsilon * old_zeta) / gamma
        self.scalars = Scalars(beta, next_beta, old_c, old_s, c, s, old_zeta, zeta, -s * phi)
        along = (zeta / gamma) * v
        self.e *= s * s
        self.e -= along
        self.x += along
        del along
        self.x += (zeta * c) * self.w
        self.w *= -s
        self.w += (c / (next_beta or 1.0)) * v
        if self.r is not None:
            self.r *= s * s
            self.r -= (c * phi / gamma) * v
        return True

    def catch_up(self, space: Space, columns: Columns, enough: float, flat: float) -> list[float]:
        """`advance` on coordinates, then on the vectors by one product. Returns |r| after each it took."""
        held = [self.x, self.w, self.e] + ([] if self.r is None else [self.r])
        units, norms = np.eye(len(held) + len(columns.vectors)), []
        x, w, e, r = units[:4].copy()
        light = Lanczos(self.scalars, x, w, e, None if self.r is None else r)
        for (alpha, square), unit in zip(columns.entries, units[len(held) :]):
            if not (square >= 0 and light.advance(alpha, math.sqrt(square), unit, flat)):
                break
            if columns.gram is None:
                norms.append(abs(light.scalars.phi))
            else:
                used = len(norms) + 2
                norms.append(math.sqrt(abs(r[3:][:used] @ columns.gram[:used, :used] @ r[3:][:used])))
            if not norms[-1] > enough:
                break
        weights = np.array([x, w, e, r])[: len(held), : len(held) + len(norms)]
        block = space.matmul(space.upload(weights), space.xp.stack(held + columns.vectors[: len(norms)]))
        self.scalars, self.x, self.w, self.e = light.scalars, block[0, :], block[1, :], block[2, :]
        self.r = None if self.r is None else block[3, :]
        return norms


def run_ahead(
    matrix: Map, scale: float, metric: Map | None, last: tuple[Array, Array], state: Lanczos, count: int
) -> Columns:
    """Lanczos's recurrence for scale A M from its `last` two directions, with its numbers on the device.

    There is one read, at the end. A breakdown leaves NaN in the columns after it.
    """
    space, xp = matrix.space, matrix.space.xp
    real = xp.real if space.is_complex else lambda number: number
    old_beta, beta = state.scalars[:2]
    old_q, q = last[0] / old_beta, last[1] / beta
    z, numbers, vectors = metric.apply(q) if metric else q, [], []
    for _ in range(count):
        v = matrix.apply(z) if scale == 1 else scale * matrix.apply(z)
        v -= beta * old_q
        alpha = real(space.inner(z, v))
        v -= alpha * q
        z = metric.apply(v) if metric else v
        square = real(space.inner(z, v))
        beta = xp.sqrt(square)
        old_q, q = q, v / beta
        z = z / beta if metric else q
        numbers += [alpha, square]
        vectors.append(v)
    found = xp.stack(numbers)
    if state.r is not None:
        block = xp.stack([state.r, *vectors])
        found = xp.concat((found, xp.reshape(real(space.matmul(block, space.conj(block).T)), (-1,))))
    entries, gram = np.split(space.reduce(found).real, [2 * count])
    return Columns(
        entries.reshape(count, 2).tolist(), vectors, gram.reshape(count + 1, -1) if gram.size else None
    )
