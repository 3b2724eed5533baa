"""Scales for the equations and the unknowns, from a few evaluations of F."""

import math

import numpy as np

from .._vectors.arrays import Array
from .._vectors.space import Space
from .gate import RESIZE, Gate
from .point import Point
from .system import LinearSystem

# With three probes, few rows are underrated by more than a factor of three.
_PROBES = 3
# Scaling counts as bad when the row norms spread over this many decades, as a standard deviation.
# The probes themselves add about a fifth of a decade.
BAD_SPREAD = 1.0


def positive(space: Space, sizes: Array) -> Array:
    """Sizes that can be divided by: the largest, or 1, stands in for those that are 0 or not finite."""
    xp = space.xp
    is_sound = xp.isfinite(sizes) & (sizes > space.tiny / space.eps)
    return xp.where(is_sound, sizes, xp.full_like(sizes, space.peak(space.only(is_sound, sizes)) or 1.0))


def row_sizes(gate: Gate, point: Point, sizes: Array, rng: np.random.Generator) -> Array:
    """Estimates of the row norms of J diag(sizes)."""
    space, width, total = gate.space, math.sqrt(gate.precision), 0.0
    for _ in range(_PROBES):
        total = total + space.xp.abs(gate.change(point, width * space.cast(sizes) * space.signs(rng)))
    return total / (width * _PROBES)


def spread(space: Space, sizes: Array) -> float:
    """The standard deviation, in decades, of those sizes that are finite and not 0."""
    xp = space.xp
    is_sound = xp.isfinite(sizes) & (sizes > 0)
    logs, count = space.only(is_sound, xp.log10(sizes)), xp.sum(xp.astype(is_sound, sizes.dtype))
    count, total, square = space.reduce(xp.stack((count, xp.sum(logs), space.matmul(logs, logs)))).real
    return math.sqrt(max(square / count - (total / count) ** 2, 0.0)) if count else 0.0


def is_uneven(space: Space, sizes: Array, decades: float) -> bool:
    """Whether the `spread` reaches that. It is at most half of the range, which is quicker to rule out."""
    peak = space.peak(sizes)
    if not (peak and space.anywhere((sizes > 0) & (sizes <= peak * 100.0**-decades))):
        return False
    return spread(space, sizes) >= decades


def _even_rows(gate: Gate, point: Point, rng: np.random.Generator) -> tuple[Array, Array]:
    """The row sizes when all unknowns have one size, and that size."""
    space = gate.space
    even = space.xp.abs(space.zeros()) + (space.norm(point.x) or 1.0) / math.sqrt(space.total)
    return row_sizes(gate, point, even, rng), even


def uneven_scales(gate: Gate, point: Point, rng: np.random.Generator) -> tuple[Array, Array] | None:
    """The sizes of the equations and of the unknowns, or None if the rows of J are even enough.

    The unknowns keep one size, unless their own sizes explain the unevenness.
    """
    space, sizes = gate.space, gate.space.xp.abs(point.x)
    if not gate.rescalings:  # one probe overrates the spread, so it can rule it out
        change = gate.change(point, gate.random_shift(point, rng))
        if spread(space, space.xp.abs(change)) < BAD_SPREAD:
            return None
    rows, even = _even_rows(gate, point, rng)
    if spread(space, rows) < BAD_SPREAD:
        return None
    if spread(space, sizes) >= BAD_SPREAD:
        sized_rows = row_sizes(gate, point, sizes, rng)
        if spread(space, sized_rows) < spread(space, rows) + BAD_SPREAD / 2:
            return positive(space, sized_rows), positive(space, sizes)
    return positive(space, rows), even


def own_scales(gate: Gate, point: Point, rng: np.random.Generator) -> tuple[Array, Array]:
    """The sizes of the terms of each equation, and of the unknowns.

    Where the rows of J are even, the unknowns take the sizes of the equations, which keeps J's spectrum.
    """
    space, xp = gate.space, gate.space.xp
    sizes = xp.abs(point.x)
    rows, even_rows = row_sizes(gate, point, sizes, rng) + xp.abs(point.f), _even_rows(gate, point, rng)[0]
    rows = positive(space, xp.where(rows > 0, rows, even_rows))
    if spread(space, even_rows) < BAD_SPREAD:
        return rows, rows * ((space.peak(sizes) or 1.0) / space.peak(rows))
    return rows, positive(space, sizes)


def matrix_scales(system: LinearSystem, point: Point, is_first: bool) -> tuple[Array, Array]:
    """The sizes of the terms of each equation, and of a change in each unknown that would rival them.

    At first, x may be wrong wherever large rows hid small ones. Then the norms of the rows stand in.
    """
    space, xp, magnitudes = system.space, system.space.xp, system.matrix.magnitudes()
    rows = positive(space, xp.abs(magnitudes.apply(space.zeros() + (space.peak(point.x) or 1.0))))
    if not (is_first and space.peak(rows) * space.peak(1 / rows) > RESIZE):
        terms = xp.abs(magnitudes.apply(space.cast(xp.abs(point.x)))) + xp.abs(system.b)
        rows = positive(space, xp.where(terms > 0, terms, rows))
    return rows, 1 / positive(space, xp.abs(magnitudes.adjoint(space.cast(1 / rows))))
