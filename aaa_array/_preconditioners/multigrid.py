"""One V-cycle of algebraic multigrid: with Gauss-Seidel where the kernels can sweep, and else Chebyshev."""

import contextlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._vectors import compiled
from .._vectors.arrays import Host
from .._vectors.maps import Map
from .._vectors.space import Space
from . import chebyshev, csr, hierarchy
from .on_host import OnHost
from .triangles import Triangles, single

# Gauss-Seidel can diverge unless A is Hermitian. A pivot is then at least this share of the rest of its row.
_DOMINANCE = 0.7
# With rows this short, as of a five-point stencil, classical coarsening stays light and takes fewer updates.
_SHORT_ROW = 5


class Smoothed(NamedTuple):
    """A level, with the transfers of `hierarchy.Level`. These have the scales of the sweeps in them, and are
    multiplied by gain^-1/2, which keeps their entries in the range of single precision.
    """

    triangles: Triangles
    up: Any
    down: Any
    gain: float


class GaussSeidelCycle(OnHost):
    """A forward sweep on the way down, and a backward one on the way up.

    `coarsest` is a dense inverse, or the triangles of a level that could not be coarsened.
    """

    def __init__(self, space: Space, levels: list[Smoothed], coarsest: Host | Triangles) -> None:
        super().__init__(space)
        self.levels = [level._replace(triangles=level.triangles.astype(self.dtype)) for level in levels]
        self.coarsest = coarsest.astype(self.dtype)
        self.stored = sum(2 * level.triangles.entries + level.up.nnz + level.down.nnz for level in levels)
        self.stored += coarsest.entries if isinstance(coarsest, Triangles) else coarsest.size

    def _product(self, v: Host, is_adjoint: bool, depth: int = 0) -> Host:
        if depth == len(self.levels):
            last = self.coarsest
            if isinstance(last, Triangles):
                return (last.adjoint() if is_adjoint else last).solve(v)
            return (v.conj() @ last).conj() if is_adjoint else last @ v
        triangles, up, down, gain = self.levels[depth]
        if is_adjoint:
            triangles, up, down = triangles.adjoint(), down, up
        x, coarse = triangles.descend(v, down)
        return triangles.ascend(v, x, up, self._product(gain * coarse, is_adjoint, depth + 1))


def _triangles(square: csr.Square) -> Triangles:
    matrix, diagonal, is_hermitian = square.matrix, square.diagonal, square.is_hermitian
    if square.is_hermitian_where_free and diagonal.all():
        return Triangles.of(matrix, diagonal, is_hermitian)
    sizes = np.abs(diagonal)
    least = np.maximum(sizes, _DOMINANCE * (square.row_moduli - sizes))
    pivots = np.where(least > 0, least, 1.0) * csr.phases(diagonal)
    return Triangles.of(
        matrix, pivots, is_hermitian, 1 - diagonal / pivots if (least != sizes).any() else None
    )


def _coarse_inverse(level: csr.Square, eps: float) -> Host | None:
    """A^-1, but D^-1 on a null space such as Neumann's. It is Hermitian if A is. None if A is too large."""
    if level.size > hierarchy.COARSEST[1]:
        return None
    roots, least = np.sqrt(np.abs(chebyshev.row_sizes(level))), eps ** (2 / 3)
    balanced, inverse = level.matrix.toarray() / roots[:, None] / roots, None
    with contextlib.suppress(np.linalg.LinAlgError):  # a tenth of the cost
        inverse = np.linalg.inv(balanced)
    if inverse is None or not np.linalg.norm(inverse) * least < 1:
        left, values, right = np.linalg.svd(balanced)
        is_null, right = values < least, right.conj().T
        left[:, is_null], values[is_null] = right[:, is_null], csr.phases(level.diagonal.real.sum())
        inverse = (right / values) @ left.conj().T
    inverse = (inverse + inverse.conj().T) / 2 if level.is_hermitian else inverse
    return inverse / roots[:, None] / roots


def _smoothed(level: hierarchy.Level) -> Smoothed:
    triangles = _triangles(level.square)
    unit = float(np.abs(triangles.right).min())

    def folded(transfer: Any, scales: Host) -> Any:
        return single(csr.refilled(transfer, (unit / scales)[transfer.indices] * transfer.data))

    up = down = folded(level.up, triangles.right)
    if level.down is not level.up or not np.array_equal(triangles.left, triangles.right):
        down = folded(level.down, triangles.left)
    return Smoothed(triangles, up, down, 1 / unit / unit)


def _for_chebyshev(level: hierarchy.Level) -> chebyshev.Level:
    matrix = level.square.matrix.copy()  # the finest may be the user's
    return chebyshev.Level(chebyshev.smoother(level.square), matrix, level.down, csr.adjoint(level.up))


def _cycle(space: Space, levels: Iterable[hierarchy.Level]) -> Map:
    can_sweep = space.row_kind.is_on_host and compiled.load() is not None
    upper: list[Any] = []
    for level in levels:
        if level.up is not None:
            upper.append(_smoothed(level) if can_sweep else _for_chebyshev(level))
    inverse = _coarse_inverse(level.square, space.eps)
    if can_sweep:
        return GaussSeidelCycle(space, upper, _triangles(level.square) if inverse is None else inverse)
    last = chebyshev.smoother(level.square) if inverse is None else inverse
    return chebyshev.ChebyshevCycle(space, [*upper, chebyshev.Level(last)])


def prefers_classical(square: csr.Square, modes: Host | None = None) -> bool:
    return modes is None and square.matrix.nnz <= _SHORT_ROW * square.size


def multigrid(
    space: Space,
    square: csr.Square,
    is_classical: bool,
    modes: Host | None = None,
    block_size: int | None = None,
) -> Map:
    return _cycle(space, hierarchy.levels(square, is_classical, modes, block_size))


def relaxation(space: Space, square: csr.Square) -> Map:
    """The smoother alone."""
    return _cycle(space, [hierarchy.Level(square)])
