"""A V-cycle of sparse products alone, which runs on any device.

The smoother is two steps of Chebyshev's iteration, multiplied out into one sparse matrix:

    S = a D^-1 - b D^-1 A D^-1

D has the sums of the moduli in A's rows, with the signs of its diagonal, so the eigenvalues of D^-1 A lie in
the unit disc whatever A is. S is used on the way down and up, so the adjoint is the cycle of the adjoints.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._vectors.arrays import Array, Host
from .._vectors.maps import Map
from .._vectors.matrices import uploaded
from .._vectors.space import Space
from . import csr

# The smoother damps the eigenvalues from this up to 1. 0.2 to 0.4 give like counts.
_SMOOTHED = 0.25


class Level(NamedTuple):
    """S, A, and the ways to the next level and back. The last has S alone, which may be a dense inverse."""

    smoother: Any
    matrix: Any = None
    down: Any = None
    up: Any = None


class ChebyshevCycle(Map):
    """Made from levels on the host."""

    def __init__(self, space: Space, levels: list[Level]) -> None:
        super().__init__(space)
        self.levels = [
            Level(*(uploaded(space, part) for part in level if part is not None)) for level in levels
        ]
        self.stored = sum(part.size for level in levels for part in (*level, *level[:2]) if part is not None)

    def apply(self, v: Array) -> Array:
        return self._descend(0, v, "apply")

    def adjoint(self, v: Array) -> Array:
        return self._descend(0, v, "adjoint")

    def _descend(self, depth: int, b: Array, product: str) -> Array:
        smoother, matrix, down, up = self.levels[depth]
        smooth = getattr(smoother, product)
        x = smooth(b)
        if matrix is None:
            return x
        times = getattr(matrix, product)
        down, up = (down.apply, up.apply) if product == "apply" else (up.adjoint, down.adjoint)
        excess = times(x)
        excess -= b
        x -= up(self._descend(depth + 1, down(excess), product))
        excess = times(x)
        excess -= b
        x -= smooth(excess)
        return x


def row_sizes(square: csr.Square) -> Host:
    """D."""
    return np.where(square.row_moduli > 0, square.row_moduli, 1.0) * csr.phases(square.diagonal)


def smoother(square: csr.Square) -> Any:
    """S. With convection it is two Jacobi steps, since Chebyshev's would amplify complex eigenvalues."""
    least = _SMOOTHED if square.is_hermitian_where_free else 1.0
    middle, spread = (1 + least) / 2, (1 - least) / math.sqrt(8)
    b = 1 / (middle**2 - spread**2)  # I - S A has its roots at middle +- spread
    a, scales, matrix = 2 * middle * b, 1 / row_sizes(square), square.matrix
    made = csr.scaled_rows(matrix, -b * scales).copy()
    made.data *= scales[matrix.indices]
    on_diagonal = np.flatnonzero(matrix.indices == csr.row_of_entries(matrix))
    if len(on_diagonal) < len(scales):
        return (made + scipy.sparse.diags_array(a * scales)).tocsr()
    made.data[on_diagonal] += a * scales
    return made
