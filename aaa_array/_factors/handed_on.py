"""An earlier run's operator as M. Each run adds a factor, so the last ones are merged to keep it shallow."""

import functools

import numpy as np

from .._vectors.arrays import Host
from .._vectors.maps import Chain, Deferred, Map, OnWhole, Scaling, compose
from .._vectors.rows import allocate
from . import small
from .lowrank import LowRank

# Factors that cannot be merged may pile up to this many. After that a run hands out its M as it was.
_MOST_FACTORS = 8


def _factors(linear: Map) -> list[Map]:
    """From the one that is applied last to the one that is applied first."""
    if isinstance(linear, Deferred) and linear.is_transparent:
        return _factors(linear.built)
    return [*_factors(linear.outer), *_factors(linear.inner)] if isinstance(linear, Chain) else [linear]


def depth(linear: Map) -> int:
    wrapped = (getattr(factor, "wrapped", None) for factor in _factors(linear))
    return sum(1 if inner is None else depth(inner) for inner in wrapped)


def is_too_deep(linear: Map) -> bool:
    return depth(linear) > _MOST_FACTORS


def shallow(linear: Map, modes: int) -> Map:
    """The same operator, less all but the `modes` that its last low-rank factors change most."""
    factors = _factors(linear)
    if isinstance(factors[0], OnWhole) and len(factors) == 1:
        return OnWhole(linear.space, shallow(factors[0].inner, modes))
    tail: list[Map] = []
    while factors and isinstance(factors[-1], Scaling | LowRank):
        tail.insert(0, factors.pop())
    if sum(isinstance(factor, LowRank) for factor in tail) > 1:
        tail = [_merged(tail, modes)]
    return functools.reduce(compose, factors + tail)


def _merged(factors: list[Map], most: int) -> Map:
    """Their product E is alpha I on all but the span of their left rows, which it keeps.

    Let Q span the modes there that are furthest from alpha. Then alpha I + Q (Q^H E Q - alpha I) Q^H has
    their eigenvalues and alpha. So it is no nearer to singular than E, and is Hermitian if E is.
    """
    space, layers = factors[0].space, [factor for factor in factors if isinstance(factor, LowRank)]
    rows = [(layer.left, layer.start + i) for layer in layers for i in range(len(layer.core))]
    alpha = np.prod([getattr(factor, "factor", getattr(factor, "alpha", 1.0)) for factor in factors]).item()
    no_rows = allocate(space, 0)
    empty = LowRank(alpha, no_rows, np.zeros((0, 0)), no_rows)  # not a Scaling, so that the next merges too
    if not (rows and most):
        return empty
    count, stop, basis = len(rows), len(rows), allocate(space, len(rows))
    for index, (source, row) in enumerate(rows):
        basis.put(index, source.get(row))
    product: Host = np.eye(count, dtype=space.host_dtype)  # E / alpha, on weights of the rows
    for layer in reversed(layers):
        size = len(layer.core)
        if size:
            overlaps = layer.right.gram(layer.start, layer.start + size, basis, 0, count)
            product[stop - size : stop] += layer.core @ overlaps @ product / layer.alpha
        stop -= size
    if not np.isfinite(product).all():
        return empty
    gram = basis.gram(0, count, basis, 0, count)
    lengths = np.sqrt(np.maximum(gram.diagonal().real, space.tiny))
    squares, turn = np.linalg.eigh(gram / lengths / lengths[:, None])
    is_clear = squares > np.sqrt(space.eps)
    weights = turn[:, is_clear] / np.sqrt(squares[is_clear]) / lengths[:, None]  # of an orthonormal basis
    product = weights.conj().T @ gram @ product @ weights
    kept = small.orthonormal(
        small.modes(product, most, lambda values: -np.abs(np.log(values + 0j))), len(product)
    )
    modes = allocate(space, kept.shape[1])
    for index, column in enumerate((weights @ kept).T):
        modes.put(index, basis.combine(0, column))
    return LowRank(alpha, modes, alpha * (kept.conj().T @ product @ kept - np.eye(modes.count)), modes)
