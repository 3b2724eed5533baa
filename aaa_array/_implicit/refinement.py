"""Iterative refinement of J^H w = g, until every equation holds to the rounding of its own terms.

A small residual norm says nothing of the entries of w that are far below the largest, and so nothing of a
sample whose loss is small. Each correction is therefore for the equations that are still unmet.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._driver.result import Result
from .._problem.point import Point
from .._termination.probes import Probes
from .._termination.subject import Single, Subject
from .._vectors.arrays import Array
from .._vectors.maps import Map

# The terms of the equations are fit to be their scales once each holds to this share of them.
_ROUGHLY = 0.1
# A tail is resolved down to this share of the smallest entry of g. Each decade costs as much as the first.
_TAIL = 1e-30
# A correction cuts the residual this many times further than the worst equation needs.
_MARGIN = 4.0

# From the equations' scales, a residual and the share of it to leave, to the step and the solve behind it.
Correct = Callable[[Array, Array, float], tuple[Array, Result]]


class Refined(NamedTuple):
    """`w` is None if it failed. `result` is the last solve."""

    w: Array
    result: Result


class _Equations(Subject):
    def __init__(self, transpose: Map, g: Array) -> None:
        self.members, self.b, self._transpose = Single(transpose.space), g, transpose
        self.matrix = transpose if transpose.entries else None

    def change(self, point: Point, shift: Array, flags: bool) -> Array:
        return self._transpose.apply(self.members.space.cast(shift))


class Refinement:
    """`precision` is the relative error of a product, and `gains` the size of that with a vector of ones."""

    def __init__(self, transpose: Map, precision: float, gains: Array, g: Array) -> None:
        self.space, self._transpose, self._precision = transpose.space, transpose, precision
        self._gains, self._g, self._equations = gains, g, _Equations(transpose, g)

    def solve(self, rows: Array, correct: Correct) -> Refined:
        """`rows` are the units of the equations. The level is the largest unmet residual in those units."""
        space, xp, g, given = self.space, self.space.xp, self._g, abs(self._g)
        negligible, level = self._negligible(rows), space.peak(g / rows)
        tolerance, fallback = self._precision**0.75, self._precision**0.5  # once that has proved out of reach
        w, scales, rhs, share = space.zeros(), rows, g, fallback
        while True:
            step, result = correct(scales, rhs, share)
            w = w + step
            residual = g - self._transpose.apply(space.copy(w))
            sizes, last = xp.abs(residual), level
            terms = self._terms(w, residual, (sizes - negligible) / tolerance - given) + given
            for tolerance in (tolerance, fallback):  # noqa: B020
                allowed = tolerance * terms + negligible
                if (level := space.peak(space.only(~(sizes <= allowed), sizes / rows))) < last / 2:
                    break
            else:
                return Refined(None, result)
            if not level:
                left = space.only(sizes > negligible, residual)
                return Refined(w if self._is_determined(w, left, terms, correct, rows) else None, result)
            scales, rhs, share = self._next(rows, residual, allowed / tolerance, allowed, level)

    def _is_determined(self, w: Array, residual: Array, terms: Array, correct: Correct, rows: Array) -> bool:
        """Where J is singular, w grows along a null vector until its terms excuse any residual.

        So where the residual or the rounding rivals g, in an equation and in those that it is coupled to,
        one more correction must show that they move w only a little.
        """
        space, xp, share, given = self.space, self.space.xp, self._precision**0.25, abs(self._g)
        if not space.anywhere((given > 0) & (xp.abs(residual) + self._precision * terms > share**2 * given)):
            return True
        terms = xp.maximum(terms, self._terms(w, residual, terms / share))  # the first probes may have missed
        rounding = self._precision * terms * space.signs(np.random.default_rng(0))
        left = xp.where(xp.abs(residual) > xp.abs(rounding), residual, rounding)  # a sum might cancel
        coupled = self._terms(space.only(terms > 0, w * (given / terms)), left, 0 * terms)
        is_suspect = (given > 0) & (xp.abs(left) > share * xp.maximum(given, coupled))
        if not space.anywhere(is_suspect):
            return True
        step, result = correct(rows, space.only(is_suspect, left), share**2)
        allowed = space.only(is_suspect, share * terms)
        is_moved = is_suspect & ~(self._terms(step, left, allowed) <= allowed)
        return result.success and not space.anywhere(is_moved)

    def _next(
        self, rows: Array, residual: Array, terms: Array, allowed: Array, level: float
    ) -> tuple[Array, Array, float]:
        """The scales, the residual and the share for the next correction.

        Equations that are met, yet would hide the others, are left out. That gains half the digits at a time.
        Where more are needed, scales gain them at once, but they cost a symmetric J its symmetry.
        """
        space, sizes, precision = self.space, self.space.xp.abs(residual), self._precision
        kept = space.only(precision**0.25 * sizes <= level * rows, residual)
        aim = 1 / space.peak(space.only(sizes > allowed, rows / allowed))
        share = aim / (_MARGIN * space.peak(kept / rows))
        if share < precision**0.5 and not space.anywhere(sizes > _ROUGHLY * terms):
            rows, kept, share = terms, residual, 1 / (_MARGIN * space.peak(sizes / allowed))
        return rows, kept, max(share, precision**0.5)

    def _terms(self, w: Array, residual: Array, wanted: Array) -> Array:
        """|J^H| |w|. Without entries it is a lower bound, raised while it is below `wanted`."""
        return Probes(self._equations, Point(w, residual, math.nan, math.nan)).response(w, wanted, True)[0]

    def _negligible(self, rows: Array) -> Array:
        """The residuals that underflow, or lie so far below all of g that only a decaying tail has them."""
        space, sizes = self.space, self.space.xp.abs(self._g)
        smallest = 1 / (space.peak(space.only(sizes > 0, rows / sizes)) or math.inf)
        return _TAIL * smallest * rows + space.tiny / space.sqrt_eps * (1 + self._gains)
