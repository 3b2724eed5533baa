"""Finite differences of F, with widths that suit its noise and its curvature, and keep to the bounds."""

import math
from collections.abc import Callable

import numpy as np

from .._vectors.arrays import Array
from .point import Point
from .scaled import ScaledProblem

# F counts as linear over a distance where its second difference is below this share of its first.
NONLINEARITY = 0.1
# A difference is good enough at this relative error, which leaves a linear solve three digits.
_ACCURATE = 1e-3
# A difference that is out of range is tried again at this multiple of its width, or this fraction.
WIDENING = 1e4
# Enough of those tries to cross 16 decades, beyond which the difference would be lost in rounding.
WIDENINGS = 4
# No wider difference is sought once the error is eps to this power: a few times eps^(3/4).
_PRECISE = 0.7
# A difference that an objective refuses is this many times narrower, which leaves it four digits.
_THIN = 1e3


class Differences:
    """`precision` is the relative error in F: that of the dtype, until noise has been measured."""

    def __init__(self, problem: ScaledProblem) -> None:
        self.problem, self.space, self.box = problem, problem.space, problem.box
        self.system, self._objective = problem.system, problem.objective
        self.precision = self.space.eps
        self._narrowing, self._narrowed_at = 1.0, 0  # where F is strongly curved; and under which scales

    @property
    def relative_width(self) -> float:
        """The share of x at which a difference has like errors from noise and from curvature."""
        is_current = self._narrowed_at == self.problem.rescalings
        return math.sqrt(self.precision) * (self._narrowing if is_current else 1.0)

    def width(self, point: Point) -> float:
        return self.relative_width * self.problem.size(point)

    def is_resolved(self, change: Array, residual: Array) -> Array:
        """Whether a difference of F has kept a quarter of its digits."""
        return self.space.eps_3_4 * residual < change

    def change(self, point: Point, shift: Array) -> Array:
        """F(x + shift) - F(x). What would cross a bound is taken backwards, in an evaluation of its own."""
        space, box, residual, x = self.space, self.box, self.system.residual, point.x + shift
        if box is None or box.holds(x):
            if self._objective is None or math.isfinite(self._objective.level(x)):
                return residual(x) - point.f
            return (residual(point.x + shift / _THIN) - point.f) * _THIN  # as where weights must add up to 1
        turned, change = box.turned(point.x, shift), space.zeros()
        for sign, part in ((1, space.only(~turned, shift)), (-1, space.only(turned, -shift))):
            if space.peak(part):
                t = box.share(point.x, part)
                change += (residual(box.clip(point.x + t * part)) - point.f) * (sign / t)
        return change

    def change_along(self, point: Point, v: Array, t: float, gain: float = 1.0) -> Array:
        """`gain` times the `change` for the shift t v, with one vector less."""
        space, x = self.space, self.space.shifted(point.x, t, v)
        if self.box and not self.box.holds(x):
            return gain * self.change(point, t * v)
        return space.difference(self.system.residual(x), point.f, gain)

    def with_room(self, point: Point, width: float) -> Point:
        """A point near this one, from which each difference of that width takes only one evaluation."""
        if self.box is None:
            return point
        x = self.box.inset(point.x, self.problem.columns.apply(self.space.zeros() + width))
        if not self.space.anywhere(x != point.x):
            return point
        near = self.system.evaluate(x)
        return near if near.norm < math.inf else point

    def first_and_second(self, point: Point, shift: Array) -> tuple[Array, Array]:
        return first_and_second(lambda part: self.change(point, part), shift)

    def random_shift(self, point: Point, rng: np.random.Generator) -> Array:
        signs = self.space.signs(rng)
        return self.problem.columns.apply(signs * (self.width(point) / math.sqrt(self.space.total)))

    def nearby(
        self, point: Point, direction: Array, measure: Callable[[Array], float]
    ) -> tuple[Point, float]:
        """A point a short way along a unit direction, and that distance.

        It makes a secant pair, which need not be as short as a difference, and so stands clear of noise.
        """
        space, problem = self.space, self.problem
        width = self.precision**0.25 * problem.size(point)
        for tries in range(WIDENINGS + 1):
            x = point.x + width * direction
            near = problem.evaluate(self.box.land(point.x, x) if self.box else x, measure)
            is_clear = self.is_resolved(abs(near.norm - point.norm), point.norm)  # this costs no read
            # At x = 0 only F can tell the scale of x.
            is_blind = abs(near.merit - point.merit) > point.merit / 2 and not space.peak(point.x)
            if tries == WIDENINGS:
                break
            if is_blind or near.merit > WIDENING * point.merit:
                width /= WIDENING
                problem.shrink_typical(WIDENING if is_blind else 1.0)
            elif is_clear or self.is_resolved(space.norm(near.f - point.f), point.norm):
                break
            else:
                width *= WIDENING
        return near, width

    def calibrate(self, point: Point, rng: np.random.Generator, is_precise: bool = False) -> None:
        """Find a width over which F is linear: in two evaluations, if the present one will do.

        Noise is outgrown by a wider difference, and curvature is escaped by a narrower one. With
        `is_precise`, it goes on widening for as long as that makes differences more accurate.
        """
        space, rows, shift = self.space, self.problem.rows, self.random_shift(point, rng)
        usual = self.relative_width / space.sqrt_eps  # the width, over that for a clean F
        chosen, least, factor, resize = 1.0, math.inf, 1.0, 0.0
        for _ in range(2 * WIDENINGS):
            change, second = map(space.norm, map(rows.apply, self.first_and_second(point, factor * shift)))
            error = second / change if 0 < change < math.inf else math.inf
            if error > least / 2 or (factor == 1 and change == math.inf):
                break
            if error < NONLINEARITY:
                chosen, least = factor, error
            is_curved = error > _ACCURATE and NONLINEARITY * change > point.merit
            resize = resize or WIDENING ** (-0.5 if is_curved else 0.5)
            factor *= resize
            is_in_range = space.eps < (usual * factor) ** 2 < 1 / space.eps
            if error < (space.eps**_PRECISE if is_precise and resize > 1 else _ACCURATE) or not is_in_range:
                break
        self.precision, self._narrowing = space.eps * max(usual * chosen, 1.0) ** 2, min(usual * chosen, 1.0)
        self._narrowed_at = self.problem.rescalings


def first_and_second(change: Callable[[Array], Array], shift: Array) -> tuple[Array, Array]:
    """A difference, and a second one. The sides are unequal, lest any odd F look linear."""
    first = change(shift)
    return first, first + 2 * change(-0.5 * shift)
