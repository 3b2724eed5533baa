"""For members with one unknown: look for a change of sign, outwards from the start."""

import math
from typing import NamedTuple

from .._vectors.arrays import Array
from .lockstep import Lockstep
from .problem import Problem

# The first probe is this share of x away. The next is so many times as far, and that factor is raised to
# this power each time. No probe lands on 0, where many an F is singular.
_FIRST_DISTANCE, _FIRST_GROWTH, _ACCELERATION = 0.3, 3.0, 1.4
# The probes on each side. They span ten decades, and then one goes to the bound. More may be made to find
# the edge of the domain.
_PROBES, _MOST_PROBES = 8, 16
# Rounding may leave |F| this many times lower beside a plateau than on it.
_DIP = 4.0


class Bracket(NamedTuple):
    """F changes sign between `a`, the newer end, and `b`. Where there is no bracket, they are equal."""

    a: Array
    fa: Array
    b: Array
    fb: Array
    is_flat: Array  # in a bracket, F is a staircase of rounding errors. With none, |F| is least on a plateau.


def size_of(problem: Problem, x0: Array) -> Array:
    return problem.layout.xp.abs(x0) + problem.layout.number(x0 == 0)


class _Side(NamedTuple):
    x: Array  # the furthest point
    f: Array
    way: Array  # from the start to the next
    growth: Array
    limit: Array  # the bound, or a point outside the domain
    tries: Array
    is_beyond: Array  # the limit is outside the domain


class Search(Lockstep):
    """Each probe is on the side where |F| is less, which is `near`. The upper side is first."""

    def __init__(self, problem: Problem, mask: Array, last_evaluation: float) -> None:
        x0, f0 = problem.x0, problem.f0
        super().__init__(problem, Bracket(x0, f0, x0, f0, mask & False), mask, last_evaluation)
        self.x0, self.f0, box = self.group.pick(x0), self.group.pick(f0), self.group.box
        self.found = Bracket(self.x0, self.f0, self.x0, self.f0, self.active & False)
        self.sign, self.least, zeros = (
            self.xp.sign(self.f0),
            self.xp.abs(self.f0),
            self.xp.zeros_like(self.x0),
        )
        first, growth = _FIRST_DISTANCE * size_of(problem, self.x0), zeros + _FIRST_GROWTH
        self.near, self.far = (
            _Side(self.x0, self.f0, way, growth, zeros + limit, zeros, self.found.is_flat)
            for way, limit in (
                (first, box.upper if box else math.inf),
                (-first, box.lower if box else -math.inf),
            )
        )
        self.plateau = zeros + math.inf  # |F|, where the last two probes before a bound agreed

    def outcome(self) -> Bracket:
        return self.found._replace(
            is_flat=(self.found.a == self.found.b) & (self.plateau <= _DIP * self.least)
        )

    def _is_open(self, side: _Side) -> Array:
        has_room = (side.tries < _PROBES) | self.xp.isfinite(side.limit)
        return (side.x != side.limit) & (side.tries < _MOST_PROBES) & has_room

    def _choose_side(self) -> None:
        xp, near, far = self.xp, self.near, self.far
        here, there, is_open, may_turn = (
            xp.abs(near.f),
            xp.abs(far.f),
            self._is_open(near),
            self._is_open(far),
        )
        self.active = self.active & (is_open | may_turn)
        turns = may_turn & (~is_open | (there < here) | ((there == here) & (far.tries < near.tries)))
        if self.layout.anyone(turns := turns & self.active):
            self.near, self.far = (
                _Side(*(xp.where(turns, b, a) for a, b in zip(*pair))) for pair in ((near, far), (far, near))
            )

    def shrink(self) -> None:
        super().shrink()
        self._choose_side()

    def advance(self) -> None:
        layout, xp, (last, before, way, growth, limit, tries, is_beyond) = self.layout, self.xp, self.near
        if not layout.anyone(self.active):
            return
        x = self.x0 + way
        x = layout.where(((x > limit) == (way > 0)) | (tries >= _PROBES), limit, x)
        if layout.anyone(is_beyond):
            x = xp.where(is_beyond, last / 2 + limit / 2, x)
        self.active = self.active & xp.isfinite(x)
        f = self.group.evaluate(x := layout.where(self.active, x, self.x0))
        # An exact 0 may be saturation, unless x has shrunk towards a bound, and so cannot be running away.
        is_zero = (f == 0) & (xp.abs(x) < xp.abs(self.x0)) & xp.isfinite(limit)
        is_found = self.active & ((f * self.sign < 0) | is_zero)
        news = zip((x, f, last, before), self.found)
        self.found = Bracket(*(xp.where(is_found, *pair) for pair in news), self.found.is_flat)  # type: ignore[call-arg]
        self.active = self.active & ~is_found
        if layout.anyone(is_outside := xp.isnan(f)):
            is_beyond, limit = is_beyond | is_outside, xp.where(is_outside, x, limit)
            x, f = xp.where(is_outside, last, x), xp.where(is_outside, before, f)
        self.least = layout.where(f == 0, self.least, xp.minimum(self.least, xp.abs(f)))
        if layout.anyone(is_level := self.active & (x == limit) & (f == before) & (f != 0)):
            self.plateau = xp.where(is_level, xp.minimum(xp.abs(f), self.plateau), self.plateau)
        self.near = _Side(x, f, way * growth, growth**_ACCELERATION, limit, tries + 1, is_beyond)
