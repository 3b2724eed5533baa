"""J from finite differences: its products, or all of it."""

import math

import numpy as np

from .._vectors.arrays import Array, Host
from .differences import NONLINEARITY, WIDENING, WIDENINGS, Differences
from .point import Point


class DifferenceProducts:
    """v -> J v. The first product settles the width, and its sign at the edge of the domain."""

    def __init__(self, differences: Differences, point: Point, unit_directions: bool) -> None:
        self.differences, self.point, self.unit_directions = differences, point, unit_directions
        self._width, self._length = 0.0, differences.problem.length

    def _first_change(self, v: Array, length: float) -> Array:
        differences, base = self.differences, self.differences.width(self.point)
        point = self.point = differences.with_room(self.point, base)
        for resizes in range(WIDENINGS):
            self._width = base * WIDENING**resizes
            change = differences.change_along(point, v, self._width / length)
            size = differences.space.norm(change)
            if size == math.inf:
                self._width = -self._width
                return differences.change_along(point, v, self._width / length)
            if differences.is_resolved(size, point.norm):
                break
        return change

    def __call__(self, v: Array) -> Array:
        length = 1.0 if self.unit_directions else self._length(v)
        if not 0 < length < math.inf:
            return v
        if self._width:
            return self.differences.change_along(self.point, v, self._width / length, length / self._width)
        change = self._first_change(v, length)
        change *= length / self._width
        return change


def _column(
    differences: Differences, point: Point, f: Host, direction: Array, width: float, is_blind: bool
) -> Host:
    """One column of J, from the other side if F is not finite, and wider if rounding hides the change.

    With `is_blind`, nothing has told the unknown's scale, so a large change is checked by a narrower one.
    """

    def slope(h: float) -> Host:
        change = differences.space.gather(differences.change(point, h * direction))
        return (
            change / h
            if np.isfinite(change).all()
            else differences.space.gather(differences.change(point, -h * direction)) / -h
        )

    column, sizes, unit, was_blind = slope(width), np.abs(f), math.sqrt(differences.precision), is_blind
    for _ in range(WIDENINGS + 1):
        changes = np.abs(column) * width
        if not np.isfinite(column).all():
            width /= WIDENING
            column = slope(width)
        elif not differences.is_resolved(changes, sizes).any():
            # A tiny unknown that F does not feel tells nothing of its scale.
            is_blind = width * WIDENING < unit and not was_blind
            width, was_blind = unit if is_blind else width * WIDENING, True
            column = slope(width)
        elif is_blind and ((sizes > 0) & (sizes < WIDENING * changes)).any():
            width /= WIDENING
            narrow = slope(width)
            if not narrow.any() or (np.abs(narrow - column) <= NONLINEARITY * np.abs(column)).all():
                break
            column = narrow
        else:
            break
    return column


def difference_matrix(differences: Differences, point: Point, typical: Host) -> Host:
    """All of a small J, on the host. `typical` holds the least size of each unknown, or 0 if unknown."""
    space = differences.space
    sizes, f = np.maximum(np.abs(space.gather(point.x)), typical), space.gather(point.f)
    widths = math.sqrt(differences.precision) * np.where(sizes > 0, sizes, 1.0)
    columns = [
        _column(differences, point, f, space.unit(j), float(h), not sizes[j]) for j, h in enumerate(widths)
    ]
    return np.nan_to_num(np.array(columns).T, nan=0.0, posinf=0.0, neginf=0.0)


def is_holomorphic(differences: Differences, start: Point, rng: np.random.Generator) -> bool:
    """Test J(i v) = i J v with three evaluations: near the start, since at 0 itself |z|^2 z would pass."""
    space = differences.space
    v = space.random(rng) + 1j * space.random(rng)
    v = v * ((space.norm(start.x) or 1.0) / space.norm(v))
    near, width = differences.problem.evaluate(start.x + 0.1 * v), space.sqrt_eps
    along, across = differences.change(near, width * v), differences.change(near, 1j * width * v)
    return space.norm(across - 1j * along) < math.sqrt(width) * space.norm(along)
