"""What a look at a sparse matrix tells of the cost of each preconditioner. It takes a few dozen products."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._vectors.arrays import Host
from .factorised import keeps_to_diagonal

# In a matrix like diffusion's, at most this share of the weight off the diagonal has the diagonal's sign.
_WRONG_SIGN = 1 / 3


class Survey(NamedTuple):
    """Larger is worse in each, so that the largest over the ranks holds for all."""

    size: float = 0.0
    entries: float = 0.0
    depth: float = 0.0  # the products that it takes to cross the graph
    fill: float = 0.0  # of L and U together
    flops: float = 0.0  # of the factorisation
    must_pivot: float = False
    is_unlike_diffusion: float = False
    skew: float = 0.0  # of the entries off the diagonal; for convection, half the cell's Peclet number


def _fronts(matrix: Any) -> Host:
    """The rows that each step of a banded elimination changes, in the reverse Cuthill-McKee order."""
    n = matrix.shape[0]
    pattern = scipy.sparse.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)
    graph = (pattern + pattern.T + scipy.sparse.eye_array(n, dtype=bool)).tocsr()
    places = np.empty(n, graph.indices.dtype)
    places[reverse_cuthill_mckee(graph, symmetric_mode=True)] = np.arange(n)
    first = np.minimum.reduceat(places[graph.indices], graph.indptr[:-1])
    return np.cumsum(np.bincount(first, minlength=n) - 1) + 1.0


def _is_like_diffusion(matrix: Any) -> bool:
    diagonal = matrix.diagonal().real
    if not ((diagonal > 0).all() or (diagonal < 0).all()):
        return False
    weights = matrix.data / np.repeat(diagonal, np.diff(matrix.indptr))
    wrong, whole = np.maximum(weights.real, 0).sum() - len(diagonal), np.abs(weights).sum() - len(diagonal)
    return bool(wrong <= _WRONG_SIGN * whole)


def skew(matrix: Any) -> float:
    """|A - A^H| over |A + A^H| off the diagonal, on one vector."""
    probe = np.random.default_rng(0).standard_normal(matrix.shape[0])
    own = matrix.diagonal() * probe
    forward, backward = matrix @ probe - own, (matrix.T @ probe - own).conj()
    return float(np.abs(forward - backward).sum() / (np.abs(forward + backward).sum() or 1.0))


def survey(matrix: Any) -> Survey:
    """The widest front s stands for the largest separator, as in nested dissection. A narrow band costs less.

    On meshes in one to three dimensions the fill is one to three times SuperLU's. On networks it is far more.
    """
    n = matrix.shape[0]
    if not n:
        return Survey()
    fronts = _fronts(matrix)
    widest, must_pivot = fronts.max(), not keeps_to_diagonal(matrix)
    fill = matrix.nnz + min(2 * fronts.sum(), 40 * widest**2 + 6 * n * np.log2(widest + 1))
    flops = min(fronts @ fronts, 25 * widest**3 + fill)
    more = 1 + must_pivot  # the ordering must then allow for any pivots
    signs = not _is_like_diffusion(matrix), skew(matrix)
    return Survey(n, matrix.nnz, n / fronts.mean(), more * fill, more**2 * flops, must_pivot, *signs)
