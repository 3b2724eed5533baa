"""ILU(0), or for a Hermitian matrix IC(0): the factors that have A's own pattern. The kernels make them."""

from typing import Any

import numpy as np

from .._vectors.arrays import Host
from .._vectors.maps import Map
from .._vectors.space import Space
from . import csr
from .entries import Entries
from .on_host import OnHost
from .triangles import Triangles

# A pivot that has cancelled to this share of its terms has no digit left, and is replaced.
_LEAST_PIVOT = 1e-13
# After a breakdown, the diagonal grows by these shares of the rest of its row (Manteuffel). The last makes it
# dominant, and then there can be none.
_SHIFTS = 0.0, 0.01, 0.04, 0.2, 1.0
# The substitutions are unstable if A M lengthens a random vector by this factor (Chow and Saad).
_UNSTABLE = 1e4


class Incomplete(OnHost):
    """The triangles are those of A with its rows and columns in that `order`, if there is one."""

    def __init__(self, space: Space, triangles: Triangles, order: Host | None) -> None:
        super().__init__(space)
        self.triangles, self.order, self.stored = triangles.astype(self.dtype), order, triangles.entries

    def _product(self, v: Host, is_adjoint: bool) -> Host:
        solve = (self.triangles.adjoint() if is_adjoint else self.triangles).solve
        if self.order is None:
            return solve(v)
        x = np.empty_like(v)
        x[self.order] = solve(v[self.order])
        return x


def _is_stable(matrix: Any, triangles: Triangles) -> bool:
    probe = np.random.default_rng(0).uniform(-1, 1, matrix.shape[0])
    image = triangles.left * (matrix @ triangles.solve(probe / triangles.left))
    return bool(np.linalg.norm(image) < _UNSTABLE * np.linalg.norm(probe))


def incomplete(entries: Entries) -> Map | None:
    """The constraints of a saddle point go last, where the elimination fills their diagonal."""
    square, constraints, order = entries.whole, entries.constraints, None
    if constraints is not None and not constraints[constraints.argmax() :].all():
        order = np.argsort(constraints, kind="stable")
        square = csr.Square(square.matrix[order][:, order].sorted_indices(), square.is_hermitian)
    matrix, diagonal = square.matrix, square.diagonal
    if not (kernels := csr.kernels_for(matrix)):
        return None
    values, signs = np.empty_like(matrix.data), csr.phases(diagonal)
    is_cholesky = square.is_hermitian and constraints is None
    for shift in _SHIFTS:
        pivots = diagonal + (shift and shift * signs * (square.row_moduli - np.abs(diagonal)))
        kernels.factorise(pivots, *csr.arrays(matrix), _LEAST_PIVOT, values)
        if is_cholesky and not ((pivots * signs).real > 0).all():
            continue
        triangles = Triangles.of(csr.refilled(matrix, values), pivots, square.is_hermitian)
        if _is_stable(matrix, triangles):
            return Incomplete(entries.space, triangles, order)
    return None
