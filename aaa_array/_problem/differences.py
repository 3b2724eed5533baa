"""J from differences of F, with widths that adapt to the scale of x and of F."""

import math

import numpy as np

from .._vectors.arrays import Array, Host
from .gate import RESIZE, RESIZES, STRAIGHT, Gate
from .point import Point


class Differences:
    """v -> J v. The first product settles the width, and its sign at the edge of the domain."""

    def __init__(self, gate: Gate, point: Point, unit_directions: bool) -> None:
        self.gate, self.point, self.unit_directions = gate, point, unit_directions
        self._width = 0.0

    def _first_change(self, v: Array, length: float) -> Array:
        gate, base = self.gate, self.gate.width(self.point)
        point = self.point = gate.with_room(self.point, base)
        for resizes in range(RESIZES):
            self._width = base * RESIZE**resizes
            change = gate.change_along(point, v, self._width / length)
            size = gate.space.norm(change)
            if size == math.inf:
                self._width = -self._width
                return gate.change_along(point, v, self._width / length)
            if gate.is_resolved(size, point.norm):
                break
        return change

    def __call__(self, v: Array) -> Array:
        length = 1.0 if self.unit_directions else self.gate.length(v)
        if not 0 < length < math.inf:
            return v
        if self._width:
            return self.gate.change_along(self.point, v, self._width / length, length / self._width)
        change = self._first_change(v, length)
        change *= length / self._width
        return change


def _column(gate: Gate, point: Point, f: Host, direction: Array, width: float, is_blind: bool) -> Host:
    """One column of J, from the other side if F is not finite, and wider if rounding hides the change.

    With `is_blind`, nothing has told the unknown's scale, so a large change is checked by a narrower one.
    """

    def slope(h: float) -> Host:
        change = gate.space.gather(gate.change(point, h * direction))
        return (
            change / h
            if np.isfinite(change).all()
            else gate.space.gather(gate.change(point, -h * direction)) / -h
        )

    column, sizes, unit, was_blind = slope(width), np.abs(f), math.sqrt(gate.precision), is_blind
    for _ in range(RESIZES + 1):
        changes = np.abs(column) * width
        if not np.isfinite(column).all():
            width /= RESIZE
            column = slope(width)
        elif not gate.is_resolved(changes, sizes).any():
            # A tiny unknown that F does not feel tells nothing of its scale.
            is_blind = width * RESIZE < unit and not was_blind
            width, was_blind = unit if is_blind else width * RESIZE, True
            column = slope(width)
        elif is_blind and ((sizes > 0) & (sizes < RESIZE * changes)).any():
            width /= RESIZE
            narrow = slope(width)
            if not narrow.any() or (np.abs(narrow - column) <= STRAIGHT * np.abs(column)).all():
                break
            column = narrow
        else:
            break
    return column


def difference_matrix(gate: Gate, point: Point, typical: Host) -> Host:
    """All of a small J, on the host. `typical` holds the least size of each unknown, or 0 if unknown."""
    space = gate.space
    sizes, f = np.maximum(np.abs(space.gather(point.x)), typical), space.gather(point.f)
    widths = math.sqrt(gate.precision) * np.where(sizes > 0, sizes, 1.0)
    columns = [_column(gate, point, f, space.unit(j), float(h), not sizes[j]) for j, h in enumerate(widths)]
    return np.nan_to_num(np.array(columns).T, nan=0.0, posinf=0.0, neginf=0.0)


def is_holomorphic(gate: Gate, start: Point, rng: np.random.Generator) -> bool:
    """Test J(i v) = i J v with three evaluations: near the start, since at 0 itself |z|^2 z would pass."""
    space = gate.space
    v = space.random(rng) + 1j * space.random(rng)
    v = v * ((space.norm(start.x) or 1.0) / space.norm(v))
    near, width = gate.evaluate(start.x + 0.1 * v), math.sqrt(space.eps)
    along, across = gate.change(near, width * v), gate.change(near, 1j * width * v)
    return space.norm(across - 1j * along) < math.sqrt(width) * space.norm(along)
