"""Complete and incomplete LU by SuperLU, on the host."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from .._vectors.arrays import Host
from .._vectors.maps import Map, Scaling
from .._vectors.matrices import host_csr, matrix_map
from .._vectors.space import Space
from . import csr
from .entries import Entries
from .on_host import OnHost

Recipe = dict[str, Any]  # the options of spilu if it has a drop_tol, and otherwise those of splu

# The diagonal is usable if its entries have this share of the largest in their rows.
_SOUND = 0.01
# Other pivots then multiply the fill, so they are a last resort. The updates mend the digits that are lost.
_LEAST_PIVOT = 1e-6
# Ordering A + A^T and keeping to the diagonal halves the fill on a mesh, and takes a third of the time.
SYMMETRIC: Recipe = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": _LEAST_PIVOT,
    "relax": 4,
    "panel_size": 4,
    "options": {"SymmetricMode": True},
}
# The relative shift that makes a singular matrix fit for LU, and a saddle point for pivots on its diagonal.
_SINGULAR_SHIFT = 1e-8
# The shift of a saddle point is of use if its factors still cut a residual to this share.
_ACCURATE = 1e-2


def _peaks(matrix: Any) -> Host:
    """The largest modulus in each row of a CSR matrix, or column of a CSC one; 1 if there is none."""
    peaks = csr.row_peaks(matrix, np.abs(matrix.data))
    return np.where(peaks > np.finfo(float).tiny, peaks, 1.0)


def equilibrated(matrix: Any) -> tuple[Any, Host, Host]:
    """R A C with rows, then columns, scaled to a largest entry of 1; and the diagonals of R and C."""
    rows = 1 / _peaks(matrix)
    scaled = scipy.sparse.csc_array(scipy.sparse.diags_array(rows) @ matrix)
    columns = 1 / _peaks(scaled)
    scaled.data *= np.repeat(columns, np.diff(scaled.indptr))
    return scaled, rows, columns


def must_pivot(entries: Entries) -> bool:
    """Whether the pivots cannot be the diagonal's. A dense row would make that ordering take n^2 steps."""
    square = entries.whole
    if csr.lengths(square.matrix).max() > 10 * np.sqrt(square.size):
        return True
    is_weak = np.abs(square.diagonal) < _SOUND * _peaks(square.matrix)
    return bool(is_weak.mean() > _SOUND and entries.constraints is None)


class Factorised(OnHost):
    """cupyx could solve on the device, but repeats its analysis at every call."""

    def __init__(self, space: Space, matrix: Any, recipe: Recipe) -> None:
        super().__init__(space)
        self.matrix, self.recipe = matrix.copy(), recipe
        scaled, self._rows, self._columns = equilibrated(matrix)
        self.is_complete = "drop_tol" not in recipe
        factorise = scipy.sparse.linalg.splu if self.is_complete else scipy.sparse.linalg.spilu
        self._factors = factorise(scaled, **recipe)
        self.stored = self._factors.nnz

    def solve(self, b: Host) -> Host:
        """For a vector, or for several as rows."""
        x = self._factors.solve((self._rows * b).T).T
        x *= self._columns
        return x

    def _product(self, v: Host, is_adjoint: bool) -> Host:
        return self._rows * self._factors.solve(self._columns * v, "H") if is_adjoint else self.solve(v)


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


def _attempt(space: Space, matrix: Any, recipe: Recipe) -> Factorised | None:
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


def _regularised(entries: Entries, recipe: Recipe) -> Map | None:
    """A saddle point with a small C is quasi-definite, and has factors in any symmetric order (Vanderbei)."""
    square, constraints = entries.whole, entries.constraints
    assert constraints is not None
    matrix, scales = (
        square.matrix,
        1 / np.where(constraints | (square.diagonal == 0), np.inf, square.diagonal),
    )
    shifts = -_SINGULAR_SHIFT * constraints * (matrix.multiply(matrix.T) @ scales)
    shifted = (matrix + scipy.sparse.diags_array(shifts)).tocsr()
    made = _attempt(entries.space, shifted, recipe | SYMMETRIC | {"diag_pivot_thresh": 0.0})
    b = matrix @ np.random.default_rng(0).standard_normal(square.size)
    return (
        made if made and np.linalg.norm(matrix @ made.solve(b) - b) < _ACCURATE * np.linalg.norm(b) else None
    )


def _factorised(entries: Entries, recipe: Recipe, may_shift: bool, is_exact: bool = False) -> Map | None:
    """None if there is no such factorisation, even of the matrix with a small shift."""
    space, matrix = entries.space, entries.whole.matrix
    if entries.is_finite and not must_pivot(entries):
        if entries.constraints is None:
            recipe = recipe | SYMMETRIC
        elif not is_exact and (found := _regularised(entries, recipe)):
            return found
    if (found := _attempt(space, matrix, recipe)) or not may_shift:
        return found
    shifted = matrix + scipy.sparse.diags_array(_SINGULAR_SHIFT * _peaks(matrix))
    return _attempt(space, shifted.tocsr(), recipe)


def complete(entries: Entries, is_exact: bool = False) -> Map | None:
    """Unless it `is_exact`, a saddle point is shifted, which can take a quarter of the time."""
    exact = inverted(entries.linear) if entries.linear.entries == "dense" else None
    return exact or _factorised(entries, {}, may_shift=True, is_exact=is_exact)


def thresholded(entries: Entries, drop: float, most_fill: float | None) -> Map | None:
    """SuperLU enforces `most_fill`, a multiple of A's entries, by dropping far more than `drop` asks."""
    rule: Recipe = {"drop_rule": "basic"} if most_fill is None else {"fill_factor": most_fill}
    return _factorised(entries, {"drop_tol": drop} | rule, may_shift=drop < 1e-4)
