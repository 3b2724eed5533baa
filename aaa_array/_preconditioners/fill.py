"""The likely cost of a sparse LU, from breadth-first searches, whose time is linear in the entries."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from .._vectors.arrays import Host
from . import csr
from .factorised import SYMMETRIC

# The unknowns of the ball that is factorised as a sample: at most this many, and one in so many of all.
_BALL, _BALL_SHARE = 3000, 25
# The estimate is about twice as generous on so small a mesh. A ball can mislead, so the share has a floor.
_SMALLNESS, _LEAST_SHARE = 2.0, 0.25


def _searched(graph: Any, roots: Host, parts: Host) -> tuple[Host, Host]:
    """The order of a search from one root in each connected part, part by part; and each vertex's parent."""
    n, columns = len(parts), np.concatenate((graph.indices, roots), dtype=np.int32)
    starts = np.append(graph.indptr, len(columns)).astype(np.int32)
    joined = scipy.sparse.csr_array((np.ones(len(columns)), columns, starts), (n + 1, n + 1))
    order, parents = scipy.sparse.csgraph.breadth_first_order(joined, n)
    parents[roots] = roots
    return order[1:][np.argsort(parts[order[1:]], kind="stable")], parents[:n]


def _fronts(graph: Any) -> tuple[Host, Host]:
    """The rows that each step of a banded elimination changes: the queue of a search from a far vertex.

    Also returns the order of that search.
    """
    count, parts = scipy.sparse.csgraph.connected_components(graph, connection="strong")
    roots = np.empty(count, np.int32)
    roots[parts] = np.arange(len(parts))
    order = _searched(graph, roots, parts)[0]
    order, parents = _searched(graph, order[np.cumsum(np.bincount(parts)) - 1], parts)
    return np.cumsum(np.bincount(parents, minlength=len(parts))[order] - 1) + 1.0, order


def _fill_and_flops(fronts: Host, entries: int) -> tuple[float, float]:
    """The widest front stands for the largest separator, as in nested dissection. A band costs less."""
    widest = fronts.max()
    fill = entries + min(2 * fronts.sum(), 40 * widest**2 + 6 * len(fronts) * np.log2(widest + 1))
    return fill, min(float(fronts @ fronts), 25 * widest**3 + fill)


def _share(graph: Any, centre: int) -> float:
    """The true fill over the estimate, from the LU of a ball. Fronts are thick with high-order elements."""
    size = min(graph.shape[0] // _BALL_SHARE, _BALL)
    ball = np.sort(scipy.sparse.csgraph.breadth_first_order(graph, centre)[0][:size])
    if len(ball) < _BALL / 10:
        return 1.0
    graph = graph[ball][:, ball]
    dominant = (graph + len(ball) * scipy.sparse.eye_array(len(ball))).tocsc()
    true = scipy.sparse.linalg.splu(dominant, **SYMMETRIC).nnz
    return float(
        np.clip(_SMALLNESS * true / _fill_and_flops(_fronts(graph)[0], graph.nnz)[0], _LEAST_SHARE, 1)
    )


def estimate(matrix: Any, must_pivot: bool) -> tuple[float, float, float]:
    """A generous figure for the fill, to guard the memory; and the likely fill and flops."""
    pattern = csr.refilled(matrix, np.ones(matrix.nnz, bool))
    graph = (pattern + pattern.T).tocsr()
    fronts, order = _fronts(graph)
    fill, flops = _fill_and_flops(fronts, matrix.nnz)
    share = (
        2.0 if must_pivot else _share(graph, order[fronts.argmax()])
    )  # the order must allow for any pivots
    return max(share, 1) * fill, share * fill, share**2 * flops
