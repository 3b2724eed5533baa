"""One V-cycle of algebraic multigrid on the device, over a hierarchy that PyAMG builds on the host.

The smoother is two steps of Chebyshev's iteration, multiplied out into one sparse matrix:

    S = a D^-1 - b D^-1 A D^-1

D has the sums of the moduli in A's rows, with the signs of its diagonal, so the eigenvalues of D^-1 A lie in
the unit disc whatever A is. S is used on the way down and up, so the adjoint is the cycle of the adjoints.
"""

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._vectors.arrays import Array, Host, optional_module
from .._vectors.maps import Map
from .._vectors.matrices import host_csr
from .._vectors.space import Space
from .survey import skew

# The smoother damps the eigenvalues from this up to 1. 0.2 to 0.4 give like counts.
_SMOOTHED = 0.25
# The coarsest matrix is inverted if it is no larger than the second. Coarsening aims at sqrt(n), within both.
_COARSEST = 10, 500
# Counting only negative entries as strong suits quadratic elements. The default interpolation prints to the
# terminal on unsuitable matrices.
_CLASSICAL = {"strength": ("classical", {"theta": 0.25, "norm": "min"}), "interpolation": "direct"}
# With convection or jumps, a second pass of coarsening saves three updates in four. Above this skew it
# fills the coarse levels in, and multigrid does little good with it or without.
MOST_SKEW = 0.75


class Level(NamedTuple):
    """S, A, and the ways to the next level and back. The last has S alone, which may be a dense inverse."""

    smoother: Any
    matrix: Any = None
    down: Any = None
    up: Any = None


class Cycle(Map):
    """Made from levels on the host."""

    def __init__(self, space: Space, levels: list[Level]) -> None:
        super().__init__(space)
        self.levels = [
            Level(*(self._uploaded(part) for part in level if part is not None)) for level in levels
        ]

    def _uploaded(self, matrix: Any) -> Map:
        space = self.space
        if not scipy.sparse.issparse(matrix):
            return space.dense_kind(space, space.upload(matrix))
        if space.is_single or space.reads_wait:  # a device also needs the indices sorted
            parts = space.rounded(matrix.data), matrix.indices.copy(), matrix.indptr
            matrix = scipy.sparse.csr_array(parts, matrix.shape)
            matrix.sum_duplicates()
        return space.sparse_kind.uploaded(space, matrix)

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


def _refilled(matrix: Any, values: Host) -> Any:
    return scipy.sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def _row_sizes(matrix: Any) -> Host:
    """D."""
    sums, diagonal = _refilled(matrix, np.abs(matrix.data)) @ np.ones(matrix.shape[0]), matrix.diagonal()
    return np.where(sums > 0, sums, 1.0) * np.where(diagonal == 0, 1, np.sign(diagonal))


def _smoother(matrix: Any) -> Any:
    """S, on A's own indices where it can be."""
    middle, spread = (1 + _SMOOTHED) / 2, (1 - _SMOOTHED) / math.sqrt(8)
    b = 1 / (middle**2 - spread**2)  # I - S A has its roots at middle +- spread
    a, scales, lengths = 2 * middle * b, 1 / _row_sizes(matrix), np.diff(matrix.indptr)
    values = np.repeat(-b * scales, lengths)
    values *= matrix.data
    values *= scales[matrix.indices]
    on_diagonal = np.flatnonzero(matrix.indices == np.repeat(np.arange(len(scales), dtype=np.int32), lengths))
    if len(on_diagonal) < len(scales):
        return (_refilled(matrix, values) + scipy.sparse.diags_array(a * scales)).tocsr()
    values[on_diagonal] += a * scales
    return _refilled(matrix, values)


def _coarse_inverse(matrix: Any, eps: float) -> Host:
    """A^-1, but D^-1 on a null space such as Neumann's. It is Hermitian if A is."""
    roots = np.sqrt(np.abs(_row_sizes(matrix)))
    balanced = matrix.toarray() / roots[:, None] / roots
    with contextlib.suppress(np.linalg.LinAlgError):  # a tenth of the cost
        if np.linalg.norm(inverse := np.linalg.inv(balanced)) * math.sqrt(eps) < 1:
            return inverse / roots[:, None] / roots
    left, values, right = np.linalg.svd(balanced)
    is_null, right = values < math.sqrt(eps), right.conj().T
    left[:, is_null], values[is_null] = right[:, is_null], 1.0
    return (right / values) @ left.conj().T / roots[:, None] / roots


def _hierarchy(matrix: Any) -> list[Any]:
    """Classical coarsening, or smoothed aggregation for a complex matrix. It ends before a level with NaN."""
    pyamg = optional_module("pyamg", 'M="amg"', "pyamg")
    matrix.indices, matrix.indptr = (
        part.astype(np.int32, copy=False) for part in (matrix.indices, matrix.indptr)
    )
    most = int(np.clip(math.sqrt(matrix.shape[0]), *_COARSEST))
    options = {"presmoother": None, "postsmoother": None, "max_levels": 30, "max_coarse": most}
    if np.iscomplexobj(matrix):
        # The default weighting estimates a spectral radius with NumPy's global random state.
        made = pyamg.smoothed_aggregation_solver(matrix, smooth=("jacobi", {"weighting": "local"}), **options)
    else:
        splitting = "RS", {"second_pass": skew(matrix) < MOST_SKEW}
        made = pyamg.ruge_stuben_solver(matrix, CF=splitting, **_CLASSICAL, **options)
    is_sound = [bool(np.isfinite(level.A.data).all()) for level in made.levels]
    return made.levels[: [*is_sound, False].index(False)]


def multigrid(jacobian: Map) -> Map | None:
    space, matrix = jacobian.space, host_csr(jacobian)
    if not np.isfinite(matrix.data).all():
        return None
    # PyAMG interpolates from the entries whose sign is opposite to that of a positive diagonal.
    is_negative = matrix.diagonal().real.sum() < 0
    *upper, last = _hierarchy(-matrix if is_negative else matrix)
    own = [scipy.sparse.csr_array(-level.A if is_negative else level.A) for level in (*upper, last)]
    levels = [Level(_smoother(a), a, level.R.tocsr(), level.P.tocsr()) for a, level in zip(own, upper)]
    coarsest = _coarse_inverse(own[-1], space.eps) if own[-1].shape[0] <= _COARSEST[1] else _smoother(own[-1])
    return Cycle(space, [*levels, Level(coarsest)])
