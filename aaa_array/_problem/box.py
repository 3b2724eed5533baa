"""Bounds on the unknowns, and where a step or a difference goes that would cross them."""

import math
from collections.abc import Callable

from .._vectors.arrays import Array
from .._vectors.space import Space
from .point import Point

# A step that would cross a bound leaves at most this share of the distance to it. 0.01 to 0.5 do alike.
_LEFT = 0.1
COMPLEX_UNKNOWNS = (
    "bounds need real unknowns, but x0, the function or its derivative is complex. Solve for the real and "
    "imaginary parts."
)


class Box:
    """`lower` and `upper` are vectors, or have no axes."""

    def __init__(self, space: Space, lower: Array, upper: Array) -> None:
        self.space, self.xp, self.lower, self.upper = space, space.xp, lower, upper
        self.is_met = False
        self._met = upper < lower  # a mask of the unknowns that some step would have taken outside

    def is_within(self, x: Array) -> Array:
        return (self.lower <= x) & (x <= self.upper)

    def holds(self, x: Array) -> bool:
        """NaN is outside."""
        return not self.space.anywhere(~self.is_within(x))

    def clip(self, x: Array) -> Array:
        return self.xp.minimum(self.xp.maximum(x, self.lower), self.upper)

    def land(self, origin: Array, x: Array) -> Array:
        """Where a step to x ends, if each unknown that would cross a bound is turned back on its own.

        A slight overshoot is mirrored, so a root on the bound is reached as fast as any other. None lands on
        the bound, where F may be infinite, a map may stick, and a positive unknown would lose its scale.
        """
        xp, edge = self.xp, self.clip(x)
        crossed, back = edge != x, origin - edge
        self.is_met = self.is_met or self.space.anywhere(crossed)
        self._met = self._met | crossed
        return edge + xp.sign(back) * xp.minimum(xp.abs(x - edge), _LEFT * xp.abs(back))

    def shorten(self, origin: Array, x: Array) -> Array:
        """The same if the step is cut as a whole, which keeps its direction but for negligible entries."""
        space, xp, edge = self.space, self.xp, self.clip(x)
        slack, way = space.eps_3_4 * space.peak(origin), x - origin
        room = (1 - _LEFT) * xp.abs(edge - origin) + slack
        excess = max(space.peak(space.only(xp.abs(x - edge) > slack, way / room)), 1.0)
        return self.land(origin, origin + way / excess)

    def share(self, origin: Array, way: Array) -> float:
        """The largest share of the way, up to 1, that stays inside for the unknowns that have any room."""
        return 1 / max(self.space.peak(self.excess(origin, way)), 1.0)

    def excess(self, origin: Array, way: Array) -> Array:
        """Each entry of the way over the room for it; 0 if there is none."""
        room = self.xp.abs(self.clip(origin + way) - origin)
        return self.space.only(room > 0, way / room)

    def turned(self, x: Array, shift: Array) -> Array:
        """A mask of the entries of a shift that do not fit, and have more room the other way."""
        xp = self.xp
        ahead, behind = (xp.abs(self.clip(end) - x) for end in (x + shift, x - shift))
        return ~self.is_within(x + shift) & (behind > ahead)

    def inset(self, x: Array, margins: Array | float) -> Array:
        """The nearest point with those margins, or midway between bounds that are too close for them."""
        xp = self.xp
        margins = xp.minimum(xp.zeros_like(x) + margins, (self.upper - self.lower) / 2)
        return self.clip(xp.minimum(xp.maximum(x, self.lower + margins), self.upper - margins))

    def is_in_the_way(self, start: Array, point: Point, change: Callable[[Point, Array], Array]) -> bool:
        """Whether steps were turned back at bounds that x is now near, and |F| falls towards them.

        Near is for an unknown's size, or for the way that it came. `change` is a difference of F.
        """
        space, xp, x = self.space, self.xp, point.x
        below, above = x - self.lower, self.upper - x
        near = math.sqrt(space.eps_1_4) * xp.abs(x - start) + space.eps_1_4 * xp.abs(x)
        is_active = self._met & (xp.minimum(below, above) <= near)
        if not space.anywhere(is_active):
            return False
        width = xp.maximum(near, space.zeros() + space.eps_1_4 * (space.peak(near) or 1.0))
        inwards = space.only(is_active, xp.where(below <= above, width, -width))
        rise, half = [space.norm(point.f + change(point, t * inwards)) - point.norm for t in (1.0, 0.5)]
        return 0 < rise < 3 * half  # from a minimum of its own, |F| would rise as the square
