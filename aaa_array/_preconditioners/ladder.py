"""The preconditioners that a name stands for, from the weakest to the strongest.

Costs are estimates from counts, in units of one entry of a sparse product. They were fitted to within a
factor of two on meshes in two and three dimensions, and on finite-element and circuit matrices.
"""

import importlib.util
import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from .._vectors.machine import host_memory
from .._vectors.maps import Diagonal, Map, Scaling
from .._vectors.matrices import diagonal_of, host_csr
from .._vectors.space import Space
from .factorised import factorised, keeps_to_diagonal, recipe_for
from .multigrid import MOST_SKEW, multigrid
from .survey import Survey, survey

NAMES = ("auto", "jacobi", "ilu", "lu", "amg")
# The digits that a solve is taken to need.
DIGITS = 8
# The cost of an update beside its products: for each unknown, and in Python.
_PASSES, _FIXED = 30, 50_000
# With each diagonal entry this many times the rest of its row, Jacobi gains a digit in a few updates.
_DOMINANT, _DOMINANT_PATIENCE = 1.2, 30
# The least patience: for the whole matrix, and for a rank's block, which no rung can make up for.
_LEAST_PATIENCE, _BLOCK_PATIENCE = 4, 40
# The most for ILU, since the fill of a network's LU is much overrated.
_ILU_PATIENCE = 60
# A graph that fewer products cross is a network, whose coarse levels would fill in.
_MESH_DEPTH = 10
# The bytes that SuperLU needs for an entry of the factors, with its room to grow; and their share of memory.
_ENTRY_BYTES, _MEMORY_SHARE = 24, 0.5
# Where the fill must be capped, it is at most this many times A's entries, and of no use below that.
_MOST_FILL, _LEAST_FILL = 30, 2
# Dropping entries below 1e-2 pays only where the whole factorisation costs more than this for each of A's.
_DEAR_LU = 4000


class Rung(NamedTuple):
    """`build` may give None. Above `patience` updates for a digit, the next rung is the cheaper way."""

    name: str | None
    build: Callable[[Map], Map | None]
    patience: float = math.inf
    remark: str = ""


class _Offer(NamedTuple):
    """A rung, and its costs: to build, for an update, and the updates that a solve is likely to need."""

    rung: Rung
    setup: float
    update: float
    updates: float


def _jacobi(jacobian: Map) -> Map:
    xp, reciprocals = jacobian.space.xp, 1 / diagonal_of(jacobian)
    is_sound = xp.isfinite(reciprocals) & (reciprocals != 0)
    return Diagonal(jacobian.space, xp.where(is_sound, reciprocals, xp.ones_like(reciprocals)))


def _complete(jacobian: Map) -> Map | None:
    is_symmetric = jacobian.entries == "sparse" and keeps_to_diagonal(host_csr(jacobian))
    return factorised(jacobian, recipe_for(is_symmetric), may_shift=True)


_NONE = Rung(None, lambda jacobian: Scaling(jacobian.space))
_JACOBI, _AMG, _LU = Rung("jacobi", _jacobi), Rung("amg", multigrid), Rung("lu", _complete)


def _factorisations(facts: Survey, space: Space) -> list[_Offer]:
    """Those that fit in memory. If the fill of LU may not, every one has a cap on its own."""
    ranks = space.comm.Get_size() if space.comm else 1  # they may share one machine
    room = min(_MEMORY_SHARE * host_memory() / (ranks * _ENTRY_BYTES * (1 + space.is_complex)), 2**30)
    room = -space.max_ranks(np.array([-room]))[0]
    entries, passes = max(facts.entries, 1), _PASSES * facts.size + _FIXED
    whole = 30 * facts.fill + 0.3 * facts.flops
    cap = None if facts.fill <= room else min(room / entries, _MOST_FILL)
    if cap is not None and cap < _LEAST_FILL:
        return []

    def incomplete(drop: float, setup: float, fill: float, updates: float) -> _Offer:
        build = partial(factorised, recipe=recipe_for(not facts.must_pivot, drop, cap), may_shift=drop < 1e-4)
        return _Offer(Rung("ilu", build), min(whole, setup), min(2 * facts.fill, 4 * fill) + passes, updates)

    offers = [incomplete(1e-2, 1500 * entries, 4 * entries, 50)] * bool(
        whole > _DEAR_LU * entries and not facts.must_pivot
    )
    offers.append(incomplete(1e-4, 20_000 * entries, 15 * entries, 8))
    if cap is None:
        return [*offers, _Offer(_LU, whole, 2 * facts.fill + passes, 1)]
    return [*offers, incomplete(1e-8, math.inf, cap * entries, 4)]


def _simplest(block: Map, space: Space) -> tuple[Rung, bool]:
    """Jacobi, unless the diagonal is even or has a zero; and whether it dominates. No download is needed."""
    xp, diagonal = space.xp, diagonal_of(block)
    sizes = xp.abs(diagonal)
    rest = xp.abs(block.to_matrix().magnitudes().apply(block.space.zeros() + 1)) - sizes
    is_dominant = not space.anywhere(~(sizes > _DOMINANT * rest))
    is_even = (
        space.norm(diagonal) ** 2 <= 1.01 * abs(space.dot(diagonal, space.zeros() + 1)) ** 2 / space.total
    )
    return _NONE if is_even or space.anywhere(sizes == 0) else _JACOBI, is_dominant


def _with_patience(offers: list[_Offer], solves: float, space: Space) -> list[Rung]:
    least = _LEAST_PATIENCE if space.total == space.max_ranks(np.array([space.size]))[0] else _BLOCK_PATIENCE
    rungs = [
        offer.rung._replace(patience=max(_cost(after, solves) / (solves * DIGITS * offer.update), least))
        for offer, after in itertools.pairwise(offers)
    ]
    rungs = [r._replace(patience=min(r.patience, _ILU_PATIENCE)) if r.name == "ilu" else r for r in rungs]
    return [*rungs, offers[-1].rung] if offers else [_JACOBI]


def _cost(offer: _Offer, solves: float) -> float:
    return offer.setup + solves * offer.updates * offer.update


def _worthwhile(offers: list[_Offer], solves: float) -> list[_Offer]:
    """A weaker rung is tried only if it is likely to be cheaper than every stronger one."""
    costs = [_cost(offer, solves) for offer in offers]
    return [offer for i, offer in enumerate(offers) if all(costs[i] < later for later in costs[i + 1 :])]


def _surveyed(block: Map, space: Space) -> Survey:
    return Survey(*space.max_ranks(np.array(survey(host_csr(block)), float)))


def _automatic(block: Map, space: Space, solves: float) -> Iterator[Rung]:
    simplest, is_dominant = _simplest(block, space)
    if is_dominant:  # which saves the survey
        yield simplest._replace(patience=_DOMINANT_PATIENCE)
    if space.any_rank(block.entries == "dense"):
        n = space.max_ranks(np.array([space.size]))[0]
        product = n * n + _FIXED
        offers = [_Offer(simplest, 0.0, product, 50), _Offer(_LU, n**3 / 10, product, 1)]
        offers = offers[: 1 if space.any_rank(4 * n * n * space.itemsize > space.capacity()) else 2]
        yield from _with_patience(_worthwhile(offers, solves), solves, space)
        return
    facts = _surveyed(block, space)
    entries, size = facts.entries, facts.size
    # Its count of updates is the least certain, so that is overrated: twice, or more if nothing bounds it.
    updates = (12 if facts.is_unlike_diffusion else 3) * facts.depth + 50
    offers = [_Offer(simplest, 0.0, entries + 3 * size + _FIXED / 10, updates)] * (not is_dominant)
    if not facts.is_unlike_diffusion and facts.depth > _MESH_DEPTH and facts.skew < MOST_SKEW:
        setup = 400 * (1 + 2 * facts.skew) * entries + 200 * _FIXED
        offers.append(_Offer(_AMG, setup, 20 * entries + _PASSES * size + _FIXED, 10))
    offers += _factorisations(facts, space)
    remark = ""
    if space.any_rank(importlib.util.find_spec("pyamg") is None):
        would_help = any(offer.rung is _AMG for offer in _worthwhile(offers, solves))
        remark = "PyAMG would probably have been quicker: pip install pyamg." * would_help
        offers = [offer for offer in offers if offer.rung is not _AMG]
    yield from (
        rung._replace(remark=remark) for rung in _with_patience(_worthwhile(offers, solves), solves, space)
    )


def rungs(name: str, block: Map, space: Space, solves: float) -> Iterator[Rung]:
    """For about that many solves with matrices like `block`, which is this rank's. All ranks get the same."""
    if name == "auto":
        return _automatic(block, space, solves)
    if name == "ilu":
        return iter(_with_patience(_factorisations(_surveyed(block, space), space), solves, space))
    return iter([{"jacobi": _JACOBI, "lu": _LU, "amg": _AMG}[name]])
