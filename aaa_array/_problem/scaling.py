"""Scales for the equations and the unknowns, from a few evaluations of F."""

import math

import numpy as np

from .._vectors.arrays import Array
from .._vectors.space import Space
from .differences import Differences
from .point import Point
from .system import LinearSystem

# With three probes, few rows are underrated by more than a factor of three.
_PROBES = 3
# Scaling counts as bad when the row norms spread over this many decades, as a standard deviation.
# The probes themselves add about a fifth of a decade.
BAD_SPREAD = 1.0
# Rows whose norms differ by this factor may have hidden each other from the residual norm.
_UNEVEN_ROWS = 1e4


def positive(space: Space, sizes: Array) -> Array:
    """Sizes that can be divided by: the largest, or 1, stands in for those that are 0 or not finite."""
    xp = space.xp
    is_usable = xp.isfinite(sizes) & (sizes > space.tiny / space.eps)
    return xp.where(is_usable, sizes, xp.full_like(sizes, space.peak(space.only(is_usable, sizes)) or 1.0))


def row_sizes(differences: Differences, point: Point, sizes: Array, rng: np.random.Generator) -> Array:
    """Estimates of the row norms of J diag(sizes)."""
    space, width, total = differences.space, math.sqrt(differences.precision), 0.0
    for _ in range(_PROBES):
        total = total + space.xp.abs(differences.change(point, width * space.cast(sizes) * space.signs(rng)))
    return total / (width * _PROBES)


def spread(space: Space, sizes: Array) -> float:
    """The standard deviation, in decades, of those sizes that are finite and not 0."""
    xp = space.xp
    is_usable = xp.isfinite(sizes) & (sizes > 0)
    logs, count = space.only(is_usable, xp.log10(sizes)), xp.sum(xp.astype(is_usable, sizes.dtype))
    count, total, square = space.reduce(xp.stack((count, xp.sum(logs), space.matmul(logs, logs)))).real
    return math.sqrt(max(square / count - (total / count) ** 2, 0.0)) if count else 0.0


def is_uneven(space: Space, sizes: Array, decades: float) -> bool:
    """Whether the `spread` reaches that. It is at most half of the range, which is quicker to rule out."""
    peak = space.peak(sizes)
    if not (peak and space.anywhere((sizes > 0) & (sizes <= peak * 100.0**-decades))):
        return False
    return spread(space, sizes) >= decades


def _even_rows(differences: Differences, point: Point, rng: np.random.Generator) -> tuple[Array, Array]:
    """The row sizes when all unknowns have one size, and that size."""
    space = differences.space
    even = space.xp.abs(space.zeros()) + (space.norm(point.x) or 1.0) / math.sqrt(space.total)
    return row_sizes(differences, point, even, rng), even


def uneven_scales(
    differences: Differences, point: Point, rng: np.random.Generator
) -> tuple[Array, Array] | None:
    """The sizes of the equations and of the unknowns, or None if the rows of J are even enough.

    The unknowns keep one size, unless their own sizes explain the unevenness.
    """
    space, sizes = differences.space, differences.space.xp.abs(point.x)
    if not differences.problem.rescalings:  # one probe overrates the spread, so it can rule it out
        change = differences.change(point, differences.random_shift(point, rng))
        if spread(space, space.xp.abs(change)) < BAD_SPREAD:
            return None
    rows, even = _even_rows(differences, point, rng)
    if spread(space, rows) < BAD_SPREAD:
        return None
    if spread(space, sizes) >= BAD_SPREAD:
        sized_rows = row_sizes(differences, point, sizes, rng)
        if spread(space, sized_rows) < spread(space, rows) + BAD_SPREAD / 2:
            return positive(space, sized_rows), positive(space, sizes)
    return positive(space, rows), even


def own_scales(
    differences: Differences, point: Point, rng: np.random.Generator, rows: Array = None
) -> tuple[Array, Array]:
    """The sizes of the terms of each equation, unless `rows` gives them, and of the unknowns.

    Where the rows of J are even, the unknowns take the sizes of the equations, which keeps J's spectrum.
    """
    space, xp = differences.space, differences.space.xp
    sizes = xp.abs(point.x)
    rows = row_sizes(differences, point, sizes, rng) + xp.abs(point.f) if rows is None else rows
    even_rows = _even_rows(differences, point, rng)[0]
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
    if not (is_first and space.peak(rows) * space.peak(1 / rows) > _UNEVEN_ROWS):
        terms = xp.abs(magnitudes.apply(space.cast(xp.abs(point.x)))) + xp.abs(system.b)
        rows = positive(space, xp.where(terms > 0, terms, rows))
    return rows, 1 / positive(space, xp.abs(magnitudes.adjoint(space.cast(1 / rows))))
