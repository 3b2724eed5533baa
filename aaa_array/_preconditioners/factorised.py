"""Complete and incomplete LU by SuperLU, on the host."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from .._vectors.arrays import Array, Host
from .._vectors.maps import Map, Scaling
from .._vectors.matrices import host_csr, matrix_map
from .._vectors.space import Space

Recipe = dict[str, Any]  # the options of spilu if it has a drop_tol, and otherwise those of splu

# The diagonal is sound if its entries have this share of the largest in their rows.
_SOUND = 0.01
# Other pivots then multiply the fill, so they are a last resort. The updates mend the digits that are lost.
_LEAST_PIVOT = 1e-6
# Ordering A + A^T and keeping to the diagonal halves the fill on a mesh, and takes a third of the time.
_SYMMETRIC: Recipe = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": _LEAST_PIVOT,
    "relax": 4,
    "panel_size": 4,
    "options": {"SymmetricMode": True},
}
# The relative shift that makes a singular matrix fit for LU.
_SINGULAR_SHIFT = 1e-8


def _peaks(matrix: Any) -> Host:
    """The largest modulus in each row of a CSR matrix, or column of a CSC one; 1 if there is none."""
    peaks, is_filled = np.zeros(matrix.shape[0]), np.diff(matrix.indptr) > 0
    peaks[is_filled] = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1][is_filled])
    return np.where(peaks > np.finfo(float).tiny, peaks, 1.0)


def equilibrated(matrix: Any) -> tuple[Any, Host, Host]:
    """R A C with rows, then columns, scaled to a largest entry of 1; and the diagonals of R and C."""
    rows = 1 / _peaks(matrix)
    scaled = scipy.sparse.csc_array(scipy.sparse.diags_array(rows) @ matrix)
    columns = 1 / _peaks(scaled)
    scaled.data *= np.repeat(columns, np.diff(scaled.indptr))
    return scaled, rows, columns


def keeps_to_diagonal(matrix: Any) -> bool:
    """Whether the pivots can be the diagonal's. A dense row would make that ordering take n^2 steps."""
    lengths = np.diff(matrix.indptr)
    is_weak = np.abs(matrix.diagonal()) < _SOUND * _peaks(matrix)
    return bool(is_weak.mean() <= _SOUND and lengths.max() <= 10 * np.sqrt(len(lengths)))


def recipe_for(is_symmetric: bool, drop: float = 0.0, most_fill: float | None = None) -> Recipe:
    """SuperLU enforces `most_fill`, a multiple of A's entries, by dropping far more than `drop` asks."""
    rule: Recipe = {"drop_rule": "basic"} if most_fill is None else {"fill_factor": most_fill}
    return (_SYMMETRIC if is_symmetric else {}) | ({"drop_tol": drop} | rule if drop else {})


class Factorised(Map):
    """Vectors visit the host. cupyx could solve on the device, but repeats its analysis at every call."""

    def __init__(self, space: Space, matrix: Any, recipe: Recipe) -> None:
        super().__init__(space)
        self.matrix, self.recipe = matrix, recipe
        scaled, self._rows, self._columns = equilibrated(matrix)
        factorise = scipy.sparse.linalg.spilu if "drop_tol" in recipe else scipy.sparse.linalg.splu
        self._factors = factorise(scaled, **recipe)

    def apply(self, v: Array) -> Array:
        return self.space.upload(self._columns * self._factors.solve(self._rows * self.space.to_host(v)))

    def adjoint(self, v: Array) -> Array:
        return self.space.upload(self._rows * self._factors.solve(self._columns * self.space.to_host(v), "H"))


def _is_structurally_singular(matrix: Any) -> bool:
    """SuperLU prints errors of BLAS on some such matrices, before it gives up."""
    if matrix.diagonal().all():
        return False
    # A matching of rows to columns, as a flow. SciPy's structural_rank can take minutes.
    (rows, columns), n = matrix.nonzero(), matrix.shape[0]
    source, sink, each = 2 * n, 2 * n + 1, np.arange(n)
    tails = np.concatenate((np.full(n, source), rows, each + n), dtype=np.int32)
    heads = np.concatenate((each, columns + n, np.full(n, sink)), dtype=np.int32)
    graph = scipy.sparse.csr_array((np.ones(len(tails), np.int32), (tails, heads)), (sink + 1, sink + 1))
    return bool(scipy.sparse.csgraph.maximum_flow(graph, source, sink).flow_value < n)


def _attempt(space: Space, matrix: Any, recipe: Recipe) -> Map | None:
    if not np.isfinite(matrix.data).all() or _is_structurally_singular(matrix):
        return None
    try:
        return Factorised(space, matrix, recipe)
    except RuntimeError as error:  # a zero pivot, unless it says otherwise
        if "alloc" in str(error).lower() or "memory" in str(error).lower():
            raise MemoryError(f"SuperLU ran out of memory: {error}") from error
    return None


def inverted(linear: Map) -> Map | None:
    """The exact inverse of a matrix, or None if it is singular."""
    space = linear.space
    if isinstance(linear, Scaling):
        return Scaling(space, 1 / linear.factor) if 0 < abs(linear.factor) < np.inf else None
    if linear.entries == "sparse":
        return _attempt(space, host_csr(linear), {})
    inverse = space.inverse(linear.to_dense())
    return None if inverse is None else matrix_map(space, inverse)


def factorised(jacobian: Map, recipe: Recipe, may_shift: bool) -> Map | None:
    """None if there is no such factorisation, even of the matrix with a small shift."""
    space = jacobian.space
    if jacobian.entries == "dense" and "drop_tol" not in recipe and (exact := inverted(jacobian)):
        return exact
    matrix = host_csr(jacobian)
    if (found := _attempt(space, matrix, recipe)) or not may_shift:
        return found
    return _attempt(
        space, (matrix + scipy.sparse.diags_array(_SINGULAR_SHIFT * _peaks(matrix))).tocsr(), recipe
    )
