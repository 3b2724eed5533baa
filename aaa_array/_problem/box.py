"""Bounds on the unknowns, and where a step or a difference goes that would cross them."""

import math
from typing import Any

import numpy as np

from .._vectors.arrays import Array, is_complex, library
from .._vectors.libraries import as_array
from .._vectors.space import Space

COMPLEX_UNKNOWNS = (
    "bounds need real unknowns, but x0, the function or its derivative is complex. Solve for the real and "
    "imaginary parts."
)
# A step that would cross a bound leaves at most this share of the distance to it. 0.01 to 0.5 do alike.
_LEFT = 0.1


class Box:
    """`lower` and `upper` are vectors, or have no axes."""

    def __init__(self, space: Space, lower: Array, upper: Array) -> None:
        self.space, self.xp, self.lower, self.upper = space, space.xp, lower, upper
        self.is_met = False
        self._met = upper < lower  # a mask of the unknowns that some step would have taken outside

    def _is_within(self, x: Array) -> Array:
        return (self.lower <= x) & (x <= self.upper)

    def holds(self, x: Array) -> bool:
        """NaN is outside."""
        return not self.space.anywhere(~self._is_within(x))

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
        slack, way = space.tight * space.peak(origin), x - origin
        room = (1 - _LEFT) * xp.abs(edge - origin) + slack
        excess = max(space.peak(space.only(xp.abs(x - edge) > slack, way / room)), 1.0)
        return self.land(origin, origin + way / excess)

    def share(self, origin: Array, way: Array) -> float:
        """The largest share of the way, up to 1, that stays inside for the unknowns that have any room."""
        room = self.xp.abs(self.clip(origin + way) - origin)
        return 1 / max(self.space.peak(self.space.only(room > 0, way / room)), 1.0)

    def turned(self, x: Array, shift: Array) -> Array:
        """A mask of the entries of a shift that do not fit, and have more room the other way."""
        xp = self.xp
        ahead, behind = (xp.abs(self.clip(end) - x) for end in (x + shift, x - shift))
        return ~self._is_within(x + shift) & (behind > ahead)

    def inset(self, x: Array, margins: Array | float) -> Array:
        """The nearest point with those margins, or midway between bounds that are too close for them."""
        xp = self.xp
        margins = xp.minimum(xp.zeros_like(x) + margins, (self.upper - self.lower) / 2)
        return self.clip(xp.minimum(xp.maximum(x, self.lower + margins), self.upper - margins))

    def is_in_the_way(self, start: Array, x: Array) -> bool:
        """Whether some unknown that was turned back is near a bound, for its size or for the way it came."""
        xp = self.xp
        gap = xp.minimum(x - self.lower, self.upper - x)
        near = math.sqrt(self.space.loose) * xp.abs(x - start) + self.space.loose * xp.abs(x)
        return self.space.anywhere(self._met & (gap <= near))


def read_bounds(bounds: Any, space: Space, x0: Array) -> Box | None:
    """`(lower, upper)` or SciPy's Bounds, checked against the start. None if nothing is bounded."""
    with space.together():
        sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
        if not isinstance(sides, tuple | list | np.ndarray) or len(sides) != 2:
            raise ValueError("bounds must be a pair (lower, upper), or a scipy.optimize.Bounds")
        if space.is_complex:
            raise ValueError(COMPLEX_UNKNOWNS)
        shape = tuple(x0.shape)
        lower, upper = _side(sides[0], -math.inf, space, shape), _side(sides[1], math.inf, space, shape)
    box, x = Box(space, lower, upper), space.adopt(x0, "x0")
    everywhere = space.xp.ones_like(x, dtype=space.xp.bool)
    if count := space.count(everywhere & ~(lower <= upper)):
        raise ValueError(
            f"bounds are crossed or NaN for {count} of {space.total} unknowns. They are (lower, upper), with "
            "inf for no bound, and not a pair for each unknown."
        )
    if count := space.count((x < lower) | (x > upper)):
        raise ValueError(f"x0 is outside the bounds in {count} of {space.total} unknowns")
    return box if space.anywhere(everywhere & ((lower > -math.inf) | (upper < math.inf))) else None


def _side(value: Any, default: float, space: Space, shape: tuple[int, ...]) -> Array:
    """Host arrays serve on any device, since Bounds holds no others."""
    xp, name = space.xp, "each side of bounds"
    array = as_array(default if value is None else value, name)
    given = tuple(array.shape)
    if is_complex(array.dtype):
        raise ValueError("bounds must be real")
    is_flat = given == (space.size,) and not _broadcasts(given, shape)
    if not (is_flat or math.prod(given) == 1 or _broadcasts(given, shape)):
        raise ValueError(f"{name} must be a number or fit the shape of x0, {shape}, but has shape {given}")
    array = space.upload(array) if library(array) == "numpy" else space.cast(space.take_in(array, name))
    if math.prod(given) == 1:
        return space.copy(xp.reshape(array, ()))
    return space.copy(space.receive(array if is_flat else xp.broadcast_to(array, shape), name))


def _broadcasts(given: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    return len(given) <= len(shape) and all(
        a in (1, b) for a, b in zip(given[::-1], shape[::-1], strict=False)
    )
