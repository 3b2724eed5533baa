"""Powell's hybrid method for small members: J by differences, the dogleg, and Broyden's update."""

import math

from .._methods.default.dense import POOR, WILD
from .._problem.differences import NONLINEARITY, WIDENING, WIDENINGS
from .._vectors.arrays import Array
from .algebra import algebra_for
from .method import BatchMethod

# An equation is scaled only if its terms are this many times below the largest. To even out them all
# ends at more local minima.
_UNEVEN = 30.0


class Dogleg(BatchMethod):
    """A new J follows every n + 1 trials. As in MINPACK, each unknown is measured by its steepest column."""

    takes_full_steps = False
    accuracy = 1e-10  # about one more trial, which leaves the residuals that `fsolve` would
    inverse: Array = None
    typical: Array  # the least size of each unknown
    sides: Array  # the relative width of its difference, with a sign
    slopes: Array
    earned: Array  # the radius after the first trial with the last J
    _uneven = _UNEVEN

    def rescale(self, is_own: bool) -> None:
        """J will tell the sizes of the terms."""
        self._uneven = 1.0

    @property
    def _width(self) -> float:
        """Of a difference, relative to x. The usual one would reach across a multiple root."""
        return self.space.eps_3_4 if self.aims.repeats > 1 else self.space.sqrt_eps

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
            terms = xp.sum(xp.abs(changes), axis=0) / self._width + xp.abs(self.f)
            peak = layout.peak(terms)
            self.scale_rows(1 / xp.minimum(self._uneven * terms + peak * layout.number(terms == 0), peak))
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
        if box := self.group.box:
            shifts = layout.where(box.turned(self.x, shifts), -shifts, shifts)
        ends = self.group.clipped(self.x, shifts, self.active)
        self.widths = ends - self.x
        changes = layout.block(layout.n, self.x)
        for j in range(layout.n):
            changes = space.with_row(
                changes, j, self.group.evaluate(layout.where(layout.unit(j) > 0, ends, self.x))
            )
        changes -= self.f
        return changes

    def _first_differences(self) -> Array:
        """They are taken again while some leave the domain, are lost in rounding or, at x = 0, rival F."""
        layout, xp, sizes, f = self.layout, self.xp, self.problem.sizes(self.x), self.xp.abs(self.f)
        self.typical = layout.at_most(sizes + layout.number(sizes == 0), 1.0)
        self.sides = xp.full_like(self.merit, self._width)
        for resizes in range(WIDENINGS + 1):
            moved = xp.abs(changes := self._differences())
            is_lost = self.active & layout.as_vector(layout.all(moved <= self.space.eps_3_4 * f))
            is_wide = self.active & (sizes == 0) & ~is_lost
            if layout.anyone(is_wide):
                is_slight = (moved > 0) & (moved < NONLINEARITY * f)
                is_wide &= layout.as_vector(layout.any((f > 0) & (moved != 0)) & ~layout.any(is_slight))
            is_outside = self._turn_back(changes)
            if resizes == WIDENINGS or not layout.anyone(is_lost | is_wide | is_outside):
                break
            # A tiny unknown that F does not feel tells nothing of its scale.
            wider = xp.maximum(
                WIDENING * xp.maximum(self.typical, sizes), layout.number(sizes > 0) * min(resizes, 1)
            )
            narrower = layout.where(is_wide, self.typical / WIDENING, self.typical)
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
        prediction, share = self.merit - left, self.share(step)
        if layout.anyone(is_limited := share < 1):
            step, length, prediction = share * step, share * length, share * prediction
        trial = self.attempt(step)
        gain, merit = self.merit - trial.merit, trial.merit
        is_usable, is_borne_out = merit < WILD * self.merit, is_limited & (gain > prediction / 2)
        self.widen(is_borne_out)
        moves, is_poor = gain > 0, gain < POOR * prediction
        if self.takes_full_steps and not age:
            moves, is_poor = merit < math.inf, merit == math.inf
        self.radius = xp.maximum(self.radius, 2 * length * layout.number(gain > prediction / 2))
        if layout.anyone(is_poor):
            shorter = layout.where(is_usable, 0.5, layout.at_least(xp.sqrt(self.merit / merit), 1 / WILD))
            self.radius = layout.where(is_poor, length * shorter, self.radius)
        if not age:
            self.earned = self.radius
        if age < layout.n:
            self.inverse = algebra.update(
                self.inverse, self.slopes, trial.step, trial.g - self.g, (is_usable | moves) & ~is_borne_out
            )
        self.move(moves, trial, counts=~is_borne_out)


class FullStepDogleg(Dogleg):
    """The step after each new J is taken even if it goes uphill, which may leave a local minimum of |F|."""

    takes_full_steps = True
