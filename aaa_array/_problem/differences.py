"""J from differences of F, with widths that adapt to the scale of x and of F."""

import math
from collections.abc import Callable

import numpy as np

from .._vectors.arrays import Array, Host
from .system import Point, System

# Factors on the width of a difference, tried in turn while the change in F is lost in its rounding.
_WIDENINGS = (1.0, 1e4, 1e8)
# A difference that multiplies the residual by this has overshot the root by as much.
_FAR_TOO_LONG = 1e3


def _is_resolved(change: Array, residual: Array, eps: float) -> Array:
    """Whether a difference of F has kept a quarter of its digits."""
    return eps**0.75 * residual < change


def difference_width(system: System, point: Point) -> float:
    return math.sqrt(system.space.eps) * max(system.space.norm(point.x), system.typical)


def probe(
    system: System, point: Point, direction: Array, measure: Callable[[Array], float]
) -> tuple[Point, float]:
    """A point at a difference's distance along a unit direction, and that distance.

    At x = 0 only F can tell the scale of x, so a probe that F finds far too long lowers `system.typical`.
    """
    space = system.space

    def at(widening: float) -> tuple[Point, float]:
        width = widening * difference_width(system, point)
        return system.evaluate(point.x + width * direction, measure), width

    near, width = at(1.0)
    while (
        near.norm > _FAR_TOO_LONG * point.norm
        and system.typical > space.tiny**0.25
        and not space.peak(point.x)
    ):
        system.typical /= _FAR_TOO_LONG**2
        near, width = at(1.0)
    for widening in _WIDENINGS[1:]:
        is_clear = _is_resolved(abs(near.norm - point.norm), point.norm, space.eps)  # this costs no read
        if is_clear or _is_resolved(space.norm(near.f - point.f), point.norm, space.eps):
            break
        near, width = at(widening)
    return near, width


class Differences:
    """v -> J v. The first product settles the width, and its sign at the edge of the domain."""

    def __init__(self, system: System, point: Point, unit_directions: bool) -> None:
        self.system, self.point, self.unit_directions = system, point, unit_directions
        self._width = 0.0

    def _change(self, v: Array, t: float) -> Array:
        shifted = v * t
        shifted += self.point.x
        return self.system.residual(shifted) - self.point.f

    def _first_change(self, v: Array, length: float) -> Array:
        space, base = self.system.space, difference_width(self.system, self.point)
        for widening in _WIDENINGS:
            self._width = base * widening
            change = self._change(v, self._width / length)
            size = space.norm(change)
            if size == math.inf:
                self._width = -self._width
                return self._change(v, self._width / length)
            if _is_resolved(size, self.point.norm, space.eps):
                break
        return change

    def __call__(self, v: Array) -> Array:
        length = 1.0 if self.unit_directions else self.system.space.norm(v)
        if not 0 < length < math.inf:
            return v
        change = self._change(v, self._width / length) if self._width else self._first_change(v, length)
        change *= length / self._width
        return change


def _column(system: System, point: Point, f: Host, direction: Array, width: float, central: bool) -> Host:
    """One column of J, from the other side if F is not finite, and wider if rounding hides the change."""
    space = system.space
    for widening in _WIDENINGS:
        h = width * widening
        change = space.gather(system.residual(point.x + h * direction)) - f
        if central or not np.isfinite(change).all():
            backward = f - space.gather(system.residual(point.x - h * direction))
            sides = [side for side in (change, backward) if np.isfinite(side).all()]
            if not sides:
                return np.zeros_like(f)
            change = np.mean(sides, axis=0)
        if _is_resolved(np.abs(change), np.abs(f), space.eps).any():
            break
    return change / h


def difference_matrix(system: System, point: Point, typical: Host, central: bool) -> Host:
    """All of a small J, on the host. Each difference has a width that suits its own unknown."""
    space = system.space
    widths = space.eps ** (1 / 3 if central else 1 / 2) * np.maximum(np.abs(space.gather(point.x)), typical)
    f = space.gather(point.f)
    columns = [_column(system, point, f, space.unit(j), float(h), central) for j, h in enumerate(widths)]
    return np.nan_to_num(np.array(columns).T, nan=0.0, posinf=0.0, neginf=0.0)


def is_holomorphic(system: System, start: Point, rng: np.random.Generator) -> bool:
    """Test J(i v) = i J v with three evaluations: near the start, since at 0 itself |z|^2 z would pass."""
    space = system.space
    v = space.random(rng) + 1j * space.random(rng)
    v = v * ((space.norm(start.x) or 1.0) / space.norm(v))
    x, width = start.x + 0.1 * v, math.sqrt(space.eps)
    f = space.copy(system.residual(x))
    along = system.residual(x + width * v) - f
    across = system.residual(x + 1j * width * v) - f
    return space.norm(across - 1j * along) < math.sqrt(width) * space.norm(along)
