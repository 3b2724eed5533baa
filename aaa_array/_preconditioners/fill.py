"""The likely cost of a sparse LU, from breadth-first searches. Their time is linear in the entries."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from .._vectors.arrays import Host


def _searched(graph: Any, roots: Host, parts: Host) -> tuple[Host, Host]:
    """The order of a search from one root in each connected part, part by part; and each vertex's parent."""
    n, columns = len(parts), np.concatenate((graph.indices, roots), dtype=np.int32)
    starts = np.append(graph.indptr, len(columns)).astype(np.int32)
    joined = scipy.sparse.csr_array((np.ones(len(columns)), columns, starts), (n + 1, n + 1))
    order, parents = scipy.sparse.csgraph.breadth_first_order(joined, n)
    parents[roots] = roots
    return order[1:][np.argsort(parts[order[1:]], kind="stable")], parents[:n]


def _fronts(matrix: Any) -> Host:
    """The rows that each step of a banded elimination changes: the queue of a search from a far vertex."""
    pattern = scipy.sparse.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)
    graph = (pattern + pattern.T).tocsr()
    count, parts = scipy.sparse.csgraph.connected_components(graph, connection="strong")
    roots = np.empty(count, np.int32)
    roots[parts] = np.arange(len(parts))
    order = _searched(graph, roots, parts)[0]
    order, parents = _searched(graph, order[np.cumsum(np.bincount(parts)) - 1], parts)
    return np.cumsum(np.bincount(parents, minlength=len(parts))[order] - 1) + 1.0


def fill_and_flops(matrix: Any, must_pivot: bool) -> tuple[float, float]:
    """The widest front stands for the largest separator, as in nested dissection. A narrow band costs less.

    On meshes in one to three dimensions the fill is one to three times SuperLU's. On networks it is far more.
    """
    n, fronts = matrix.shape[0], _fronts(matrix)
    widest, more = fronts.max(), 1 + must_pivot  # the ordering must then allow for any pivots
    fill = matrix.nnz + min(2 * fronts.sum(), 40 * widest**2 + 6 * n * np.log2(widest + 1))
    return more * fill, more**2 * min(fronts @ fronts, 25 * widest**3 + fill)
