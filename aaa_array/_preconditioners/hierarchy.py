"""The levels of algebraic multigrid, built on the host, one after the other and within a budget."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._vectors.arrays import Host
from . import coarsening, csr, systems

# Coarsening aims at sqrt(n) unknowns, within these. The coarsest matrix is inverted if it is no larger.
COARSEST = 10, 500
# The multiplications of a level, for each of its entries. Smoothed aggregation on a mesh takes about 10.
_MOST_WORK = 40
# The entries of all levels, as a multiple of A's. Beyond it only plain aggregation is used, which adds none.
_MOST_COMPLEXITY = 5


class Level(NamedTuple):
    """`down` is the restriction to the next level, and `up` the adjoint of the prolongator from it."""

    square: csr.Square
    up: Any = None
    down: Any = None


class _Unknowns(NamedTuple):
    """The component of each, or -1 if it is fixed. With a near-null space, also its node and those modes."""

    components: Host
    nodes: Host | None = None
    modes: Host | None = None


Transfers = tuple[Any, Any, _Unknowns]


def _classical(level: csr.Square, unknowns: _Unknowns) -> Transfers:
    strong = coarsening.weights(level.matrix, level.diagonal, unknowns.components)
    up, is_coarse = coarsening.classical(strong)
    return up, up, _Unknowns(unknowns.components[is_coarse])


def _aggregated(level: csr.Square, unknowns: _Unknowns, budget: csr.Budget | None) -> Transfers:
    """With convection, aggregates come from A + A^T, and A^T smooths the restriction (Sala and Tuminaro)."""
    components, matrix, diagonal = unknowns.components, level.matrix, level.diagonal
    strong = both = coarsening.weights(matrix, diagonal, components)
    if not level.is_hermitian_where_free:
        transpose = matrix.T.tocsr()
        both = coarsening.weights(matrix + transpose, diagonal, components)
    owners, count = coarsening.aggregates(both)
    up = down = tentative = csr.placed(owners, count)
    if budget:
        up = down = coarsening.smoothed(strong, tentative, budget)
    if budget and not level.is_hermitian_where_free:
        down = coarsening.smoothed(coarsening.weights(transpose, diagonal, components), tentative, budget)
    coarse = np.empty(count + 1, np.int32)  # the last takes those of no aggregate
    coarse[owners] = components
    return up, down, _Unknowns(coarse[:-1])


def _fitted(level: csr.Square, unknowns: _Unknowns, budget: csr.Budget | None) -> Transfers:
    """Whole nodes are aggregated, and the coarse unknowns are the amplitudes of the modes."""
    (components, nodes, modes), is_free = unknowns, unknowns.components >= 0
    assert nodes is not None and modes is not None
    graph = systems.between_nodes(level.matrix, nodes, is_free)
    ones = np.ones(graph.shape[0])
    owners, count = coarsening.aggregates(coarsening.weights(graph, ones, np.zeros(len(ones), np.int32)))
    if not count:
        nothing = csr.placed(np.full_like(components, -1), 0)
        return nothing, nothing, unknowns
    up, modes, nodes = systems.fitted(np.where(is_free, owners[nodes], -1), count, modes)
    if budget:
        up = systems.smoothed(level.matrix, np.where(level.diagonal == 0, np.inf, level.diagonal), up, budget)
    return up, up, _Unknowns(np.zeros_like(nodes), nodes, modes)


def _galerkin(matrix: Any, transfers: Transfers, budget: csr.Budget) -> tuple[Any, Transfers]:
    """The coarse matrix, and the transfers as a `Level` has them."""
    prolongator, other, unknowns = transfers
    up = csr.adjoint(prolongator)
    down = up if other is prolongator else csr.adjoint(other)
    return budget.product(down, budget.product(matrix, prolongator)), (up, down, unknowns)


def _coarsened(
    level: csr.Square, unknowns: _Unknowns, is_classical: bool, room: float
) -> tuple[Any, Transfers]:
    """By the best way that keeps to the budget. The last always does, as on a graph with hubs."""
    matrix = level.matrix
    width = 1 if unknowns.modes is None else unknowns.modes.shape[1]

    def aggregated(budget: csr.Budget | None) -> Transfers:
        if unknowns.modes is None:
            return _aggregated(level, unknowns, budget)
        return _fitted(level, unknowns, budget)

    ways = [lambda _: _classical(level, unknowns)] * is_classical + [aggregated]
    for way in ways * (room > 0):
        budget = csr.Budget(_MOST_WORK * width**2 * matrix.nnz, width * room)
        with contextlib.suppress(csr.OverBudget):
            return _galerkin(matrix, way(budget), budget)
    return _galerkin(matrix, aggregated(None), csr.Budget(math.inf, width**2 * matrix.nnz))


def levels(
    level: csr.Square, is_classical: bool, modes: Host | None, block_size: int | None
) -> Iterator[Level]:
    """From the finest on, so that each can be let go of. The last has no transfers."""
    nodes, components = systems.find_nodes(level.matrix, block_size)
    components[~level.is_free | (level.diagonal == 0)] = -1  # these are left to the smoother
    unknowns = _Unknowns(components, nodes, modes)
    smallest, room = np.clip(math.sqrt(level.size), *COARSEST), _MOST_COMPLEXITY * level.matrix.nnz
    while level.size > smallest:
        room -= level.matrix.nnz
        coarse, (up, down, unknowns) = _coarsened(level, unknowns, is_classical, room)
        if not (0 < coarse.shape[0] < 0.9 * level.size and np.isfinite(coarse.data).all()):
            break
        yield Level(level, up, down)
        is_hermitian = level.is_hermitian_where_free
        level = csr.Square(coarse, is_hermitian)
        level.is_hermitian_where_free = is_hermitian
    yield Level(level)
