"""The members whose residual vanishes only as x goes far, found as in `_driver/runaway.py`."""

import math

from .._driver.runaway import BISECTIONS, NEARBY, TINY
from .._problem.gate import STRAIGHT
from .._vectors.arrays import Array
from .probes import Probes

# Multiples of the last step, ahead of x. A regular root is passed by the first, and any by the last.
_AHEAD = (4, 30, 1 / NEARBY)
# A step keeps pace only if |F| had fallen to this share before it.
_FALLEN = 1e-4
# Each unknown that grew costs an evaluation. A member is allowed these, or one for each of its moves.
_FEW = 8


class Runaways:
    """Each method gives a mask of the members."""

    def __init__(self, probes: Probes, x0: Array, f0: Array) -> None:
        self.probes, self.layout, self.xp, self.space = probes, probes.layout, probes.xp, probes.space
        self.x, self.f, self.x0, self.f0, self.way = probes.x, probes.f, x0, f0, x0 - probes.x
        self._is_map = probes.group.problem.is_map

    def lead_on(self, mask: Array, step: Array, before: Array, norm: Array, first: Array) -> Array:
        """Steps kept their pace while F faded, and F stays as low ahead, with the same sign."""
        layout, xp = self.layout, self.xp
        is_long = xp.abs(step) > xp.maximum(
            NEARBY * xp.abs(self.way), self.probes.rtol / STRAIGHT * xp.abs(self.x)
        )
        is_long &= (step > 0) == (self.way < 0)
        mask = mask & (before <= _FALLEN * first) & layout.any(is_long)
        for multiple in _AHEAD:
            if layout.anyone(mask):
                ahead = self.f + self.probes.change(multiple * step * layout.number(is_long), mask)
                keeps_sign = layout.dot(ahead / before, self.f / before) >= 0
                mask = mask & (layout.safe_norm(ahead) < norm / 2) & keeps_sign
        return mask

    def have_faded_equations(self, suspects: Array) -> Array:
        """Some of the suspect equations are exactly 0, all around, by underflow or cancellation."""
        layout, xp, way, blur = self.layout, self.xp, self.way, self.probes.grain
        suspects = suspects & (self.f == 0) & (self.f0 != 0)
        if self._is_map:  # each equation has an unknown of its own
            way = way * layout.number(suspects)
        for share in (NEARBY, NEARBY**2):  # from a far start, the first may hit another root
            if layout.anyone(suspects):
                suspects &= ~(xp.abs(self.probes.change(share * way, layout.any(suspects))) > blur)
        if not layout.anyone(mask := layout.any(suspects)):
            return mask
        has_faded = self._fade(mask, way, layout.where(suspects, xp.zeros_like(way) + blur, math.inf))
        if not self._is_map:
            return has_faded
        sizes = xp.abs(self.x)
        is_lost = (self.probes.rtol * sizes > xp.abs(self.f0)) & (NEARBY * sizes > xp.abs(self.x0))
        return has_faded | layout.any(suspects & is_lost)

    def have_faded_unknowns(self, mask: Array, terms: Array, nit: Array) -> Array:
        """Some unknown has grown until the equations, which felt it, have ceased to."""
        layout, xp, found = self.layout, self.xp, mask & False
        has_grown = (1 - STRAIGHT) * xp.abs(self.x) > xp.abs(self.x0)
        if layout.n > _FEW:  # of too many, only the one that went furthest
            ways = xp.abs(self.way) * layout.number(has_grown)
            are_few = layout.count(has_grown) <= layout.at_least(layout.number(nit), _FEW)
            has_grown &= are_few | (layout.ranks(ways == layout.peak(ways)) == 1)
        has_grown &= mask
        if layout.n == 1 or not layout.anyone(has_grown):
            return found
        blur = 2 * self.probes.grain
        level = layout.peak(layout.finite((xp.abs(self.f) + blur) / terms)) + self.space.loose
        unnoticed, ranks = level / STRAIGHT**2 * terms + blur, layout.ranks(has_grown)
        for rank in range(1, layout.n + 1):
            if not layout.anyone(chosen := ranks == rank):
                break
            back, tried = self.way * layout.number(chosen), layout.any(chosen)
            is_unfelt = tried & layout.all(xp.abs(self.probes.change(-back, tried)) <= unnoticed)
            if layout.anyone(is_unfelt):
                found = found | self._fade(is_unfelt, back, unnoticed)
        return found

    def _fade(self, mask: Array, way: Array, unnoticed: Array) -> Array:
        """F, on the way back to the start, is tiny or has hardly grown just beyond where it stirs."""
        layout, xp = self.layout, self.xp
        end = layout.where(mask & (way != 0), self.x0, self.x)

        def change(t: Array) -> Array:
            return xp.abs(self.probes.change(-t * way, mask, end))

        stirs, rests = 0 * layout.number(mask), 1 + 0 * layout.number(mask)
        far = change(stirs)
        watched = mask & (far > unnoticed)
        for _ in range(BISECTIONS):
            if not layout.anyone(is_open := layout.any(watched) & (rests - stirs >= NEARBY * rests)):
                break
            middle = layout.where(stirs > 0, xp.sqrt(stirs * rests), rests * NEARBY)
            is_stirred = layout.any(watched & (change(middle) > unnoticed))
            stirs = layout.where(is_open & is_stirred, middle, stirs)
            rests = layout.where(is_open & ~is_stirred, middle, rests)
        if not layout.anyone(watched):
            return layout.any(watched)
        beyond = change(stirs * (1 - NEARBY / STRAIGHT))
        is_gentle = (STRAIGHT * beyond <= unnoticed) & (STRAIGHT**2 * far > unnoticed)
        return layout.any(watched & (is_gentle | (beyond <= TINY * far)))
