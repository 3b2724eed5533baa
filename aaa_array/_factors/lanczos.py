"""The step of least residual when T is real, symmetric and tridiagonal, from a few vectors.

Rotations make T triangular, with the diagonals (epsilon, delta, gamma), and turn the directions v into
orthonormal ones, of which w is the last. x is the step along those (Paige and Saunders's SYMMLQ), and
x + e is the step of least residual. That is MINRES's, without its error of the squared condition number.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from .._vectors.arrays import Array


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
