"""Tell a root from a residual that vanishes only as x goes far, as exp(-x) does."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from .._problem.gate import DIGIT, STRAIGHT, Gate
from .._problem.point import Point
from .._vectors.arrays import Array
from .probes import grain

# x is watched over this many falls of the residual, each by a decade at least. Near a root of order p it
# moves 10^(1/p) times less in each, so it has slowed to half by then for any p up to 9.
_DECADES = 4
# A share of the way back to the start: past the rounding of a root, and still far from the start.
NEARBY = 1e-3
# A hundredth of the way past its edge, max(x, 0)^2 has ten times this share of its value at the start.
TINY = 1e-5
# Enough to find the edge of a flat region to that share, anywhere over a hundred decades.
BISECTIONS = 50


class _Mark(NamedTuple):
    x: Array
    norm: float


class Trail:
    """How far x has moved for each decade that the residual fell."""

    def __init__(self, gate: Gate, start: Point) -> None:
        self.gate, self._start = gate, start
        self._mark = _Mark(start.x, start.norm)
        self._behind: _Mark | None = None
        self._paces: deque[float] = deque(maxlen=_DECADES)
        self._largest = start.norm

    def add(self, point: Point) -> None:
        mark = self._mark
        self._largest = max(self._largest, point.norm)
        if 0 < point.norm < mark.norm / DIGIT:
            decades = math.log10(mark.norm) - math.log10(point.norm)
            self._paces.append(self.gate.space.norm(point.x - mark.x) / decades)
            self._behind, self._mark = mark if self.keeps_pace else None, _Mark(point.x, point.norm)

    @property
    def keeps_pace(self) -> bool:
        return len(self._paces) == _DECADES and self._paces[-1] >= max(self._paces) / 2

    def leads_on(self, point: Point) -> bool:
        """Whether F stays low as far again ahead, where past a root it would come back. One evaluation."""
        assert self._behind is not None
        ahead = point.f + self.gate.change(point, point.x - self._behind.x)
        return self.gate.space.norm(ahead) < self._behind.norm / 2

    def swallows(self, point: Point) -> bool:
        """Whether x has grown until x - g(x), at its largest, would keep under a quarter of its digits."""
        space = self.gate.space
        if not self.gate.system.equations.is_fixed_point:
            return False
        size = space.norm(point.x)
        return space.tight * size > self._largest and NEARBY * size > space.norm(self._start.x)


def has_faded_equation(gate: Gate, start: Point, point: Point, suspects: Array) -> bool:
    """Whether some of the suspect equations are exactly 0, all around, by underflow or cancellation."""
    space, xp, way = gate.space, gate.space.xp, start.x - point.x
    suspects, blur = suspects & (point.f == 0) & (start.f != 0), grain(gate, point)
    if not space.anywhere(suspects):
        return False
    is_map, sizes = gate.system.equations.is_fixed_point, xp.abs(point.x)
    way = space.only(suspects, way) if is_map else way  # each equation of a map has an unknown of its own
    for share in (NEARBY, NEARBY**2):  # from a far start, the first may hit another root
        if space.anywhere(suspects):
            suspects = suspects & (xp.abs(gate.change(point, share * way)) <= blur)
    is_lost = (math.sqrt(space.eps) * sizes > xp.abs(start.f)) & (NEARBY * sizes > xp.abs(start.x))
    if is_map and space.anywhere(suspects & is_lost):
        return True
    unnoticed = xp.where(suspects, blur, xp.full_like(blur, math.inf))
    return space.anywhere(suspects) and _fades(gate, start, point, way, unnoticed)


def has_faded_unknown(gate: Gate, start: Point, point: Point, terms: Array, is_rounded: bool) -> bool:
    """Whether some unknown has grown until the equations, which felt it, have ceased to.

    `terms` is their response to a relative change of sqrt(eps) in x. Unless F `is_rounded`, True is only a
    suspicion. Each unknown that grew costs an evaluation, so none is looked at if they would add half.
    """
    space, xp, way = gate.space, gate.space.xp, start.x - point.x
    has_grown = (1 - STRAIGHT) * xp.abs(point.x) > xp.abs(start.x)
    if space.total == 1 or not 0 < space.count(has_grown) <= gate.system.counts.nfev / 2:
        return False
    blur = 2 * grain(gate, point)
    level = (space.peak(space.only(terms > 0, (xp.abs(point.f) + blur) / terms)) + space.loose) / STRAIGHT**2
    unnoticed = level * terms + blur
    for index in np.flatnonzero(space.gather(xp.astype(has_grown, terms.dtype))):
        back = space.unit(int(index)) * way
        if space.anywhere(~(xp.abs(gate.change(point, -back)) <= unnoticed)):
            continue
        if _fades(gate, start, point, back, unnoticed, is_sure=is_rounded):
            return True
    return False


def _fades(
    gate: Gate, start: Point, point: Point, way: Array, unnoticed: Array, is_sure: bool = True
) -> bool:
    """Whether F, on the way back to the start, is tiny or has hardly grown just beyond where it stirs.

    At the edge of a region of true roots, as that of max(x, 0), it has a slope. Unless `is_sure`, it is
    enough that F stirs at all.
    """
    space, xp = gate.space, gate.space.xp
    end = xp.where(way == 0, point.x, start.x)

    def change(t: float) -> Array:
        return xp.abs(gate.system.residual(end - t * way) - point.f)

    far = change(0.0)
    watched = far > unnoticed
    if not (is_sure and space.anywhere(watched)):
        return space.anywhere(watched)
    stirs, rests = 0.0, 1.0
    for _ in range(BISECTIONS):
        middle = math.sqrt(stirs * rests) or rests * NEARBY
        is_stirred = space.anywhere(watched & (change(middle) > unnoticed))
        stirs, rests = (middle, rests) if is_stirred else (stirs, middle)
        if rests - stirs < NEARBY * rests:
            break
    beyond = change(stirs * (1 - NEARBY / STRAIGHT))
    is_gentle = (STRAIGHT * beyond <= unnoticed) & (STRAIGHT**2 * far > unnoticed)
    return space.anywhere(watched & (is_gentle | (beyond <= TINY * far)))
