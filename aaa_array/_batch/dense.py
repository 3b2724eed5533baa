"""Dense steps for small members: J by differences, Powell's dogleg, and Broyden's update between two Js."""

import math

from .._problem.gate import REACH, RESIZE, RESIZES, STRAIGHT
from .._vectors.arrays import Array
from .algebra import algebra_for
from .stage import Stage

# An equation gets a weight only if its terms are this many times below the largest. To even out them all
# ends at more local minima.
_UNEVEN = 30.0


class DenseStage(Stage):
    """A new J follows every n + 1 trials. As in MINPACK, each unknown is measured by its steepest column."""

    is_bold = False
    accuracy = 1e-10  # about one more trial, which leaves the residuals that `fsolve` would
    inverse: Array = None
    typical: Array  # the least size of each unknown
    sides: Array  # the relative width of its difference, with a sign
    slopes: Array
    earned: Array  # the radius after the first trial with the last J
    _uneven = _UNEVEN

    def weigh(self, is_own: bool) -> None:
        """J will tell the sizes of the terms."""
        self._uneven = 1.0

    def advance(self) -> None:
        self._algebra = algebra_for(self.layout)
        self._differentiate()
        for age in range(self.layout.n + 1):
            if self.goes_on:
                self.shrink()
                self._try(age)

    def _differentiate(self) -> None:
        layout, xp, is_first = self.layout, self.xp, self.inverse is None
        if not is_first:
            self._turn_back(changes := self._differences())
        changes = layout.finite(self._first_differences() if is_first else changes)
        if is_first:
            terms = xp.sum(xp.abs(changes), axis=0) / math.sqrt(self.space.eps) + xp.abs(self.f)
            peak = layout.peak(terms)
            self.reweigh(1 / xp.minimum(self._uneven * terms + peak * layout.number(terms == 0), peak))
        changes *= self.rows
        self.changes, self.inverse = changes, self._algebra.invert(changes, self.widths)
        slopes = layout.finite(layout.as_vector(layout.norm(changes)) / xp.abs(self.widths))
        if is_first:
            self.slopes, self.radius = slopes, 2 * (layout.norm(self.x * slopes) + self.merit)
        else:  # what an updated J has failed at says little of a new one
            self.slopes, self.radius = (
                xp.maximum(self.slopes, slopes),
                xp.maximum(self.radius, self.earned / 2),
            )

    def _differences(self) -> Array:
        layout, space, sizes = self.layout, self.space, self.problem.sizes(self.x)
        shifts = self.sides * self.xp.maximum(sizes, self.typical)
        self.widths = self.group.moved(self.x, shifts, self.active) - self.x
        changes = layout.block(layout.n, self.x)
        for j in range(layout.n):
            changes = space.with_row(changes, j, self.group.evaluate(self.x + self.widths * layout.unit(j)))
        changes -= self.f
        return changes

    def _first_differences(self) -> Array:
        """They are taken again while some leave the domain, are lost in rounding or, at x = 0, rival F."""
        layout, xp, sizes, f = self.layout, self.xp, self.problem.sizes(self.x), self.xp.abs(self.f)
        self.typical = layout.at_most(sizes + layout.number(sizes == 0), 1.0)
        self.sides = xp.full_like(self.merit, math.sqrt(self.space.eps))
        for resizes in range(RESIZES + 1):
            moved = xp.abs(changes := self._differences())
            is_lost = self.active & layout.as_vector(layout.all(moved <= self.space.tight * f))
            is_wide = self.active & (sizes == 0) & ~is_lost
            if layout.anyone(is_wide):
                is_slight = (moved > 0) & (moved < STRAIGHT * f)
                is_wide &= layout.as_vector(layout.any((f > 0) & (moved != 0)) & ~layout.any(is_slight))
            is_outside = self._turn_back(changes)
            if resizes == RESIZES or not layout.anyone(is_lost | is_wide | is_outside):
                break
            # A tiny unknown that F does not feel tells nothing of its scale.
            wider = xp.maximum(
                RESIZE * xp.maximum(self.typical, sizes), layout.number(sizes > 0) * min(resizes, 1)
            )
            narrower = layout.where(is_wide, self.typical / RESIZE, self.typical)
            self.typical = layout.where(is_lost, wider, narrower)
        return changes

    def _turn_back(self, changes: Array) -> Array:
        """The unknowns whose differences left the domain. Their next are taken on the other side."""
        layout = self.layout
        if layout.everyone(is_finite := self.xp.isfinite(changes)):
            return self.active & False
        is_outside = self.active & ~layout.as_vector(layout.all(is_finite))
        self.sides = layout.where(is_outside, -self.sides, self.sides)
        return is_outside

    def _try(self, age: int) -> None:
        layout, xp, algebra = self.layout, self.xp, self._algebra
        step, length, left = algebra.dogleg(
            self.changes, self.inverse, self.widths, self.slopes, self.g, self.radius
        )
        f, g, merit = self.attempt(step)
        gain, promise, is_sound = self.merit - merit, self.merit - left, merit < REACH * self.merit
        moves, is_poor = gain > 0, gain < STRAIGHT * promise
        if self.is_bold and not age:
            moves, is_poor = merit < math.inf, merit == math.inf
        self.radius = xp.maximum(self.radius, 2 * length * layout.number(gain > promise / 2))
        if layout.anyone(is_poor):
            shorter = layout.where(is_sound, 0.5, layout.at_least(xp.sqrt(self.merit / merit), 1 / REACH))
            self.radius = layout.where(is_poor, length * shorter, self.radius)
        if not age:
            self.earned = self.radius
        if age < layout.n:
            self.inverse = algebra.update(self.inverse, self.slopes, step, g - self.g, is_sound | moves)
        self.move(moves, step, f, g, merit)


class BoldStage(DenseStage):
    """The step after each new J is taken even if it goes uphill, which may leave a hollow in |F|."""

    is_bold = True
