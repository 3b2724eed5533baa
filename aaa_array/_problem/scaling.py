"""Detect badly scaled equations or unknowns from a few evaluations of F."""

import math

import numpy as np

from .._vectors.arrays import Array
from .._vectors.maps import Diagonal
from .._vectors.space import Space
from .differences import difference_width
from .system import Point, System

_PROBES = 4
# Scaling counts as bad when the row norms spread over this many decades, as a standard deviation.
# The probes themselves add about a fifth of a decade.
_BAD_SPREAD = 1.0


def _row_norms(system: System, point: Point, sizes: Array, rng: np.random.Generator) -> Array:
    """Estimates of the row norms of J diag(sizes); 1 where there is none."""
    space, xp = system.space, system.space.xp
    width, total = math.sqrt(space.eps), 0.0
    for _ in range(_PROBES):
        total = total + xp.abs(
            system.residual(point.x + width * space.cast(sizes) * space.random(rng)) - point.f
        )
    norms = total / (width * _PROBES)
    return xp.where(xp.isfinite(norms) & (norms > space.tiny), norms, xp.ones_like(norms))


def _spread(space: Space, positive: Array) -> float:
    logs = space.xp.log10(positive)
    mean, square = space.reduce(space.xp.stack((space.xp.sum(logs), logs @ logs))).real / space.total
    return math.sqrt(max(square - mean**2, 0.0))


def equilibration(
    system: System, start: Point, point: Point, rng: np.random.Generator
) -> tuple[Diagonal, Diagonal] | None:
    """R and D that bring the rows of R J D to unit length, or None if those of J are even enough.

    D holds the sizes of the unknowns, if they explain the unevenness, and is otherwise I.
    """
    space, xp = system.space, system.space.xp
    sizes = xp.maximum(xp.abs(point.x), xp.abs(start.x))
    ones = xp.ones_like(sizes)
    rows = _row_norms(
        system, point, ones * (difference_width(system, point) / math.sqrt(space.eps * space.total)), rng
    )
    spread = _spread(space, rows)
    if spread < _BAD_SPREAD:
        return None
    sizes = xp.where(sizes > 0, sizes, ones)
    sized_rows = _row_norms(system, point, sizes, rng)
    if _spread(space, sized_rows) < spread + _BAD_SPREAD / 2:
        rows = sized_rows
    else:
        sizes = ones
    return Diagonal(space, space.cast(1 / rows)), Diagonal(space, space.cast(sizes))
